"""Fitting each species alone. It is a model of its own, and the first stage of asSAM."""

import numpy as np

from jaxem.assam.checking.prediction import Field
from jaxem.assam.species import cutpoints
from jaxem.assam.species.batches import fit_each
from jaxem.assam.species.fields import EachAlone
from jaxem.assam.species.result import StackedFit
from jaxem.assam.survey.reading import Survey, read_survey, split_arguments, with_family
from jaxem.base.messages import listed
from jaxem.base.status import Status
from jaxem.base.types import ColumnLike, Numbers, TableLike
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import ConvergenceWarning, DataWarning, FitError, warn
from jaxem.frontend.results import Starts
from jaxem.glm import Family
from jaxem.glm.ordinal import shares_dispersion
from jaxem.glm.sites import Sites


def stacked(
    X: TableLike,
    Y: TableLike,
    *,
    family: str | Family = "bernoulli",
    formula: str | None = None,
    offset: Numbers | None = None,
    trials: Numbers | None = None,
    species_effects: TableLike | str | None = None,
    coordinates: TableLike | None = None,
    n_basis: int | None = None,
    time: Numbers | None = None,
    missing: str = "raise",
    sample_weight: ColumnLike | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> StackedFit:
    """Fit a separate generalised linear model to each species, by maximum likelihood.

    At site i, with link g, species j has

        g(mean_ij) = intercept_j + x_i' coef_j

    A species whose estimates would run away, because it is never seen, always seen or separated by the
    covariates, gets a weak ridge and is named in a `DataWarning`. The others are left alone.

    Args:
        X: The covariates, (N, d), without an intercept; with `formula`, a data frame.
        Y: The responses, (N, J), a column for each species.
        family: As in `fit`.
        formula: Builds the covariates from `X`, as in `"~ bs(depth, df=4) + substrate"`. `"~ 1"` fits only
            an intercept. A term `(1 | site)` gives each species random intercepts, and `s(depth)` a smooth with its
            own smoothness.
        offset: Added to the linear predictor: a number, (N,) or (N, J).
        trials: The binomial's numbers of trials: a number, (N,) or (N, J).
        species_effects: Covariates whose slopes each species keeps to itself, such as the survey or the
            effort: names of columns of `X`, a formula on `X`, or a table (N, e).
        coordinates: The sites' positions, (N, 2). They give each species a Matérn spatial field.
        n_basis: The rank of those fields. The default is 64, or a third of the distinct sites if that is
            less.
        time: Each site's time, such as its year. It gives each species an autoregression.
        missing: "skip" takes NaN in `Y` to mean that the species was not surveyed there; "raise" refuses it.
        sample_weight: How many times each site counts.
        progress: Whether to show a bar on long work. By default, only in a terminal or notebook.
        memory_budget: Bytes, or a size such as "2 GB". The default is half of the machine's memory.

    Returns:
        The fit, with `coef` of shape (J, d).

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> X, Y = mites.environment[["SubsDens", "WatrCont"]], mites.counts
        >>> assam.stacked(X, Y, family="negative_binomial").table().head(3).round(3)
          species       term  estimate  std_error  ridged
        0  Brachy  intercept     3.490      0.572   False
        1  Brachy   SubsDens    -0.003      0.013   False
        2  Brachy   WatrCont    -0.003      0.001   False

    References:
        Hui, Menendez, Foster and Woolley. Scalable finite mixture of regression models for community ecology.
        Slides on the R package assam, https://github.com/fhui28/assam.

        Kubinec (2023). Ordered beta regression: a parsimonious, well-fitting model for continuous data with lower
        and upper bounds. Political Analysis 31, 519–536.
    """
    survey, run = split_arguments(locals())
    return fit_stacked(read_survey(**survey), **run)


def fit_stacked(
    survey: Survey, *, memory_budget: float | str | None = None, progress: bool | None = None
) -> StackedFit:
    """Fit every species of a checked survey, and warn about those that needed help."""
    options = RunOptions(0, 0, progress=progress, memory_budget=memory_budget)
    curves = survey.design.curves

    def fit_all(family: Family, sites: Sites) -> EachAlone:
        return fit_each(family, sites, survey.terms, options, curves=curves)

    is_settled = True
    if shares_dispersion(survey.family):
        family, found, is_settled = cutpoints.fit_on_host(
            survey.family, survey.sites, survey.terms, curves, fit_all
        )
        survey = with_family(survey, family)
    else:
        found = fit_all(survey.family, survey.sites)
    fits, fields, smooths = found
    names = np.array(survey.design.species_names or range(len(fits.theta)), object)
    if not fits.converged.any():
        raise FitError(
            f"No species' {survey.family.name} fit converged, even with a ridge. Check that the offset is on "
            "the scale of the link, and that the covariates have no wild values."
        )
    if fits.ridged.any():
        warn(
            f"{fits.ridged.sum()} of {len(names)} species have no finite or well-determined estimates, as "
            "when a species is never seen, always seen or separated by the covariates: "
            f"{listed(names[fits.ridged])}. A weak ridge keeps them finite; `ridged` marks them all.",
            DataWarning,
        )
    if not fits.converged.all():
        warn(
            f"The fits of these species did not converge: {listed(names[~fits.converged])}.",
            ConvergenceWarning,
        )
    if not is_settled:
        warn(
            "The cutpoints did not converge. Merge rare classes, or use hierarchical=True.",
            ConvergenceWarning,
        )

    status = Status.CONVERGED if fits.converged.all() and is_settled else Status.MAX_ITER
    n_iter = int(fits.n_iter.max())
    loglik = np.array([fits.maxima.sum(dtype=np.float64)])
    return StackedFit(
        design=survey.design,
        field=None if fields is None else Field(theta=fits.theta, **fields._asdict()),
        own=fits.theta[:, : survey.sites.n_own(survey.family)],
        theta=fits.theta,
        information=fits.information,
        maxima=fits.maxima,
        ridged=fits.ridged,
        species_converged=fits.converged,
        weights=None if survey.sites.weights is None else np.array(survey.sites.weights),
        _smooths=smooths and tuple(map(np.asarray, smooths)),
        n_iter=n_iter,
        status=status,
        trace=loglik,
        starts=Starts(objective=loglik, status=np.array([status]), n_iter=np.array([n_iter])),
    )

"""The stacked model: each species fitted alone. It is a fit of its own, and the first stage of asSAM."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxem import glm
from jaxem.assam.community import CommunityFit
from jaxem.assam.prediction import Field
from jaxem.assam.refit import Refit, build_refit
from jaxem.assam.spatial import FieldModel, Fields, fit_fields
from jaxem.assam.survey import Survey, read_survey
from jaxem.em import plan
from jaxem.em.numerics import count_bytes
from jaxem.em.programs import compiler_options
from jaxem.em.progress import Progress
from jaxem.em.status import Status
from jaxem.em.threads import for_each
from jaxem.errors import ConvergenceWarning, DataWarning, FitError
from jaxem.glm.sites import batch_width, take_species
from jaxem.glm.species import workspace
from jaxem.io.messages import listed
from jaxem.results import Starts, record, warn

if TYPE_CHECKING:
    import pandas as pd


@record("assam.StackedFit")
class StackedFit(CommunityFit):
    """A separate generalised linear model for each species.

    Attributes:
        theta: Each species' parameters for standardised covariates: dispersion, intercept, effects, slopes.
        information: The observed information of `theta`, (J, p, p).
        maxima: Each species' log-likelihood; with a spatial field, the marginal one.
        ridged: Whether each species' plain fit ran away, so that it was given a weak ridge.
        species_converged: Whether each species' fit converged.
        weights: The weight of each site, (1, N), or of each species at each site, (J, N); None if all are 1.
    """

    theta: np.ndarray
    information: np.ndarray
    maxima: np.ndarray
    ridged: np.ndarray
    species_converged: np.ndarray
    weights: np.ndarray | None

    @property
    def n_own(self) -> int:
        """The number of columns of `theta` before the slopes."""
        return self.own.shape[1]

    @property
    def n_own_df(self) -> int:
        """The parameters of a species besides its slopes: `n_own`, and a field's variance and range."""
        return self.n_own + 2 * (self.field is not None)

    @property
    def coef(self) -> np.ndarray:
        """Each species' slopes, (J, d)."""
        return (self.theta[:, self.n_own :] / self.design.scaling.x_scale).astype(self.theta.dtype)

    @property
    def loglik(self) -> float:
        """The log-likelihood of all species."""
        return float(self.maxima.sum(dtype=np.float64))

    @property
    def df(self) -> int:
        """The number of parameters."""
        return self.coef.size + len(self.theta) * self.n_own_df

    @property
    def bic(self) -> float:
        """−2 loglik + df log J, as for an archetype model."""
        return -2 * self.loglik + self.df * math.log(len(self.theta))

    def _archetypes(self) -> tuple[np.ndarray, None]:
        return self.theta[:, self.n_own :], None

    def _headline(self) -> dict[str, Any]:
        return {**self.design._headline(), "loglik": self.loglik, "n_ridged": int(self.ridged.sum())}

    def table(self) -> pd.DataFrame:
        """One row for each species and coefficient, with its `estimate`, `std_error` and whether it is `ridged`."""
        import pandas as pd

        scaling, q = self.design.scaling, self.design.distribution.n_dispersion
        scales = np.r_[1, scaling.effect_scale, scaling.x_scale]
        to_user = np.diag(1 / scales)
        to_user[0, 1:] = -np.r_[scaling.effect_center, scaling.x_center] / scales[1:]
        covariance = np.linalg.inv(self.information.astype(np.float64))[:, q:, q:]
        terms = [
            "intercept",
            *(self.effect_names or (f"effect {i}" for i in range(len(scaling.effect_scale)))),
            *(self.feature_names or map(str, range(len(scaling.x_scale)))),
        ]
        columns = {
            "species": np.repeat(self.species_names or np.arange(len(self.theta)), len(terms)),
            "term": terms * len(self.theta),
            "estimate": np.c_[self.intercept, self.species_effects, self.coef].ravel(),
            "std_error": np.sqrt(np.sum((to_user @ covariance) * to_user, axis=2)).ravel(),
            "ridged": np.repeat(self.ridged, len(terms)),
        }
        return pd.DataFrame(columns)

    def resampler(
        self,
        X: Any,
        offset: Any = None,
        trials: Any = None,
        species_effects: Any = None,
        coordinates: Any = None,
    ) -> Refit:
        """A pure function `(theta, key)` that simulates the survey at the fit's own sites and refits it."""
        new = self.design.read_sites(X, offset, trials, species_effects, coordinates)
        return build_refit(self.design, self.field, self.weights, new)


def stacked(
    X: Any,
    Y: Any,
    *,
    family: str | glm.Family = "bernoulli",
    formula: str | None = None,
    offset: Any = None,
    trials: Any = None,
    species_effects: Any = None,
    coordinates: Any = None,
    n_basis: int | None = None,
    missing: str = "raise",
    sample_weight: Any = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> StackedFit:
    """Fit a separate generalised linear model to each species, by maximum likelihood.

    A species whose estimates would run away, because it is never seen, always seen or separated by the
    covariates, gets a weak ridge and is named in a `DataWarning`. The others are left alone.

    Args:
        X: The covariates, (N, d), without an intercept; with `formula`, a data frame.
        Y: The responses, (N, J), a column for each species.
        family: "bernoulli", "binomial", "poisson", "negative_binomial", "gaussian", "gamma", "beta" or
            "tweedie".
        formula: Builds the covariates from `X`, as in `"~ bs(depth, df=4) + substrate"`.
        offset: Added to the linear predictor: a number, (N,) or (N, J).
        trials: The binomial's numbers of trials: a number, (N,) or (N, J).
        species_effects: Covariates whose slopes each species keeps to itself, such as the survey or the
            effort: names of columns of `X`, a formula on `X`, or a table (N, e).
        coordinates: The sites' positions, (N, 2). They give each species a Matérn spatial field.
        n_basis: The rank of those fields. The default is 64, or a third of the distinct sites if that is
            less.
        missing: "skip" takes NaN in `Y` to mean that the species was not surveyed there; "raise" refuses it.
        sample_weight: How many times each site counts.
        progress: Whether to show a bar on long work. By default, only in a terminal or notebook.
        memory_budget: Bytes, or a size such as "2 GB". The default is half of the machine's memory.

    Returns:
        The fit, with `coef` of shape (J, d).

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> fit = assam.stacked(mites.environment, mites.counts, family="poisson", formula="~ WatrCont")
        >>> fit.coef.shape
        (35, 1)
    """
    survey = read_survey(
        X,
        Y,
        family=family,
        formula=formula,
        offset=offset,
        trials=trials,
        species_effects=species_effects,
        coordinates=coordinates,
        n_basis=n_basis,
        missing=missing,
        sample_weight=sample_weight,
    )
    return fit_stacked(survey, memory_budget=memory_budget, progress=progress)


def fit_stacked(
    survey: Survey, *, memory_budget: float | str | None = None, progress: bool | None = None
) -> StackedFit:
    """Fit every species of a checked survey, and warn about those that needed help."""
    fits, fields = _fit_in_batches(survey, memory_budget, progress)
    names = np.array(survey.design.species_names or range(len(fits.theta)), object)
    if not fits.converged.any():
        raise FitError(
            f"No species' {survey.family.name} fit converged, even with a ridge. Check that the offset is on "
            "the scale of the link, and that the covariates have no wild values."
        )
    if fits.ridged.any():
        warn(
            f"{fits.ridged.sum()} of {len(names)} species have no finite or well-determined estimates, as when a "
            f"species is never seen, always seen or separated by the covariates: {listed(names[fits.ridged])}. "
            "A weak ridge keeps them finite; `ridged` marks them.",
            DataWarning,
        )
    if not fits.converged.all():
        warn(
            f"The fits of these species did not converge: {listed(names[~fits.converged])}.",
            ConvergenceWarning,
        )

    status = Status.CONVERGED if fits.converged.all() else Status.MAX_ITER
    n_iter, loglik = int(fits.n_iter.max()), np.array([fits.maxima.sum(dtype=np.float64)])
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
        n_iter=n_iter,
        status=status,
        trace=loglik,
        starts=Starts(objective=loglik, status=np.array([status]), n_iter=np.array([n_iter])),
    )


def _fit_batch(
    family: glm.Family, sites: glm.Sites, model: FieldModel | None
) -> tuple[glm.SpeciesFits, Fields | None]:
    return (glm.fit_species(family, sites), None) if model is None else fit_fields(family, sites, model)


@functools.cache
def _program(platform: str) -> Callable[..., Any]:
    return jax.jit(_fit_batch, compiler_options=compiler_options(platform))


def _fit_in_batches(
    survey: Survey, memory_budget: float | str | None, progress: bool | None
) -> tuple[Any, Any]:
    """A compiled call for each batch of species, on every core. Between calls the work can be interrupted."""
    family, model, n_species = survey.family, survey.field_model, survey.sites.n_species
    n_basis = 0 if model is None else model.basis.shape[1]
    data, batch = count_bytes((survey.sites, model)), workspace(family, survey.sites, n_basis)
    budget, platform = plan.budget_bytes(memory_budget), plan.local_devices()[0].platform
    detail = f"{plan.format_bytes(data)} of data and {plan.format_bytes(batch)} to fit a batch of species"
    plan.check_fits(data + batch, budget, detail, "use fewer sites, covariates or basis functions")

    width = batch_width(survey.sites, n_basis)
    sites, program, found = take_species(survey.sites, np.asarray), _program(platform), {}
    firsts = range(0, n_species, width)
    with Progress(n_species, progress, unit="species") as bar:

        def fit_from(first: int, _: Any = None) -> None:
            # The last batch overlaps the one before it, so that it has the same shape.
            start = min(first, n_species - width)
            result = program(family, take_species(sites, lambda rows: rows[start : start + width]), model)
            found[first] = jax.tree.map(lambda rows: np.asarray(rows)[first - start :], result)
            bar.update(width - (first - start))

        threads = min(plan.count_cores(), len(firsts), (budget - data) // batch) if platform == "cpu" else 1
        for_each(fit_from, firsts, threads)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(found[first] for first in firsts))

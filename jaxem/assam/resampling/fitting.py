"""The bootstraps of a species archetype model. Every replicate is a lane."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.assam.fitting import MAX_ITER, TOL
from jaxem.assam.hierarchical.result import HierarchicalFit
from jaxem.assam.resampling.bias import estimate_bias, remove_bias, times_biased
from jaxem.assam.resampling.hierarchical import bootstrap_hierarchical
from jaxem.assam.resampling.lanes import run_fast, run_full, run_sites
from jaxem.assam.resampling.result import Bootstrap
from jaxem.assam.resampling.simulation import check_same_sites
from jaxem.assam.resampling.surveys import Resampler, read_survey_again
from jaxem.assam.resampling.verdicts import find_lost, order_by_species, warn_of_correlation, warn_of_lost
from jaxem.assam.result import Fit
from jaxem.assam.search.lanes import Quadratics
from jaxem.assam.search.sizes import close_capacities
from jaxem.assam.survey.design import NewSites
from jaxem.base.matching import nearest_order
from jaxem.base.numerics import as_key
from jaxem.base.options import check_choice, check_runs
from jaxem.base.status import is_sound
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.em.result import Result
from jaxem.em.runtime.options import RunOptions


def bootstrap(
    fit: Fit,
    X: TableLike | None = None,
    Y: TableLike | None = None,
    *,
    n_boot: int = 200,
    method: str = "fast",
    groups: ColumnLike | None = None,
    offset: Numbers | None = None,
    trials: Numbers | None = None,
    species_effects: TableLike | str | None = None,
    coordinates: TableLike | None = None,
    time: Numbers | None = None,
    key: KeyLike = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Bootstrap:
    """Refit resampled or simulated surveys, for intervals. For a real survey, use `method="sites"`.

    That method draws the sites with replacement and repeats every stage of the fit, so it allows for species that
    are correlated within a site. Its archetypes are matched to the fit's by the species that they hold.

    The other two are parametric, and draw the species independently. A replicate gives every species a random
    archetype k, drawn from `fit.mixing`. With θ_jk for the species' parameters in it, and I_j for their information,
    the fast method then draws its estimates as

        t_j ~ N(θ_jk, I_j⁻¹)

    Its archetypes are matched by their coefficients, and its memberships are those of the *observed* species under
    its parameters. Full and penalised replicates are shifted to take out the bias that they reveal, so that their
    percentiles cover. A replicate of a hierarchical fit draws every species' parameters around its archetype's, and
    is shifted only under a penalty.

    Every refit starts at the fit, and keeps its K, bounds, penalty and strength, and the variances of the
    archetypes' curves and of traits' effects. Each replicate shrinks those towards its own draw from their prior, so
    that intervals allow for the shrinkage. A `DataWarning` says if the species are
    too correlated for a parametric method, or if an archetype loses its identity in many replicates.

    Args:
        fit: From `fit` or `select`. Parametric replicates of an exact fit are drawn from it, and refitted by asSAM.
        X: The fit's covariates. The fast bootstrap does not need them. Any others are refused.
        Y: For `"sites"`, the fit's responses. The fit remembers its `sample_weight`.
        n_boot: How many replicates.
        method: `"sites"` resamples the sites. `"fast"` draws the species' estimates from their normal
            approximations. `"full"` simulates the responses and repeats every stage, which also captures the
            approximation's error.
        groups: For `"sites"`, a label for each site, such as its transect or spatial block. Whole groups are then
            drawn.
        offset: For `"sites"` and `"full"`, as given to the fit.
        trials: Likewise.
        species_effects: Likewise.
        coordinates: Likewise.
        time: Likewise.
        key: An int or a JAX key.
        tol: As in `fit`.
        max_iter: As in `fit`.
        progress: As in `fit`.
        memory_budget: As in `fit`.

    Raises:
        FitError: Every replicate failed. If only some fail or stop early, one warning counts them.

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> X, Y = mites.environment[["SubsDens", "WatrCont"]], mites.counts
        >>> fit = assam.fit(X, Y, n_archetypes=3, family="negative_binomial")
        >>> assam.bootstrap(fit, X, Y, method="sites").table().head(2).round(3)
          parameter         term   mean     sd  lower  upper
        0      coef  0, SubsDens  0.065  0.022  0.031  0.112
        1      coef  0, WatrCont -0.012  0.001 -0.015 -0.009

    References:
        Hui, Menendez, Foster and Woolley. Scalable finite mixture of regression models for community ecology.
        Slides on the R package assam, https://github.com/fhui28/assam.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of assam.fit or assam.select, got {type(fit).__name__}.")
    n_boot = check_runs("n_boot", n_boot)
    method = check_choice("method", method, ("fast", "full", "sites"))
    if method == "sites" and (X is None or Y is None):
        raise ValueError('method="sites" refits the survey, so it needs X and Y: bootstrap(fit, X, Y, ...).')
    if method != "sites" and (Y is not None or groups is not None):
        raise ValueError(
            f'method="{method}" simulates its own responses, and has no use for {"Y" if groups is None else "groups"}. '
            'Leave it out, or pass method="sites".'
        )
    if method == "full" and X is None:
        raise ValueError('method="full" simulates the survey again, so it needs X: bootstrap(fit, X, ...).')
    sites = {
        "offset": offset,
        "trials": trials,
        "species_effects": species_effects,
        "coordinates": coordinates,
        "time": time,
    }
    if X is None and (given := [name for name, value in sites.items() if value is not None]):
        raise ValueError(
            f"The fast bootstrap has no use for {given[0]}. Leave it out: new sites go to the result's "
            "predict_interval."
        )
    new = None if X is None else fit.design.read_sites(X, **sites)
    weights = fit._weights if isinstance(fit, HierarchicalFit) else fit.species.weights
    if new is not None:
        check_same_sites(fit.design, weights, new, whole=method != "fast")
    if method != "fast":
        fit.design._check_family()

    options = RunOptions(tol, max_iter, True, progress, memory_budget)
    if new is not None and Y is not None:
        observed = read_survey_again(fit.design, weights, new, Y)
        resampler = Resampler(fit.design, observed, new, groups, n_boot, as_key(key))
        boot = _resample(fit, resampler, n_boot, as_key(key), options)
    else:
        boot = _simulate(fit, new if method == "full" else None, n_boot, as_key(key), options)
        warn_of_correlation(fit)
    boot = dataclasses.replace(boot, lost=find_lost(boot.posterior, fit.posterior))
    warn_of_lost(fit, boot)
    return boot


def _resample(
    fit: Fit, resampler: Resampler, n_boot: int, key: PRNGKeyArray, options: RunOptions
) -> Bootstrap:
    """The replicates of `method="sites"`."""
    if isinstance(fit, HierarchicalFit):
        return bootstrap_hierarchical(fit, resampler, n_boot, key, options)
    quadratics = Quadratics.of(fit.species, fit.n_archetypes, fit.bounds, options, close_capacities)
    ends, refitted, posterior, species_converged = run_sites(fit, quadratics, resampler, n_boot, key)
    status = resampler.judge(ends.status, species_converged)
    coef, own, mixing = ends.params[0]
    order = np.tile(np.arange(fit.n_archetypes), (n_boot, 1))
    for replicate in np.flatnonzero(is_sound(status)):
        order[replicate] = order_by_species(posterior[replicate], fit.posterior)
    matched = np.arange(n_boot)[:, None], order
    return Bootstrap(
        coef=quadratics.coef(coef[matched]),
        mixing=mixing[matched],
        posterior=quadratics.cast(np.take_along_axis(posterior, order[:, None], axis=2)),
        own=quadratics.cast(own + quadratics.origin),
        bias=np.zeros_like(fit.coef),
        method="sites",
        status=status,
        n_iter=ends.n_iter,
        design=fit.design,
        field=fit.field,
        _refitted=quadratics.cast(refitted),
        _fitted_coef=fit.coef,
    )


def _simulate(
    fit: Fit, new: NewSites | None, n_boot: int, key: PRNGKeyArray, options: RunOptions
) -> Bootstrap:
    """The replicates of the full bootstrap at `new` sites, or else of the fast one."""
    if isinstance(fit, HierarchicalFit):
        return bootstrap_hierarchical(fit, new, n_boot, key, options)
    quadratics = Quadratics.of(fit.species, fit.n_archetypes, fit.bounds, options)
    if new is None:
        return _collect(quadratics, fit, run_fast(fit, quadratics, n_boot, key), None)
    found = run_full(fit, quadratics, new, n_boot, key)
    return _collect(quadratics, fit, found.ends, found.own)


def _collect(quadratics: Quadratics, fit: Fit, lanes: Result, refitted: np.ndarray | None) -> Bootstrap:
    """Match parametric replicates' archetypes to the fit's, and take out the bias. Only full ones come `refitted`."""
    (coef, own, mixing), membership, _ = lanes.params
    sound = is_sound(lanes.status)
    truth = fit._archetypes()[0]
    own = own + quadratics.origin
    order = np.tile(np.arange(fit.n_archetypes), (len(sound), 1))
    for replicate in np.flatnonzero(sound):
        order[replicate] = nearest_order(coef[replicate].astype(np.float64), truth)
    matched = (np.arange(len(sound))[:, None], order)
    method = "fast" if refitted is None else "full"
    coef = coef[matched]
    mixing = mixing[matched]
    bias = np.zeros_like(truth)

    if method == "full" or fit.penalty is not None:
        coef, bias = remove_bias(fit, coef, mixing, sound)
        if refitted is None:
            own = own - times_biased(fit) * estimate_bias(own[sound] - fit.own)
    if refitted is None:  # there are no responses to refit on, so take the fit's own correction
        refitted = shifted = own + (fit._own.astype(np.float64) - fit.own)
        if (limits := fit._dispersion_limits) is not None:
            dispersion = shifted[..., : limits.shape[2]]
            dispersion.clip(limits[:, 0], limits[:, 1], out=dispersion)
    return Bootstrap(
        coef=quadratics.coef(coef),
        mixing=mixing,
        posterior=np.ascontiguousarray(membership[matched].mT),
        own=quadratics.cast(own),
        bias=quadratics.cast(bias / fit.design.scaling.x_scale),
        method=method,
        status=lanes.status,
        n_iter=lanes.n_iter,
        design=fit.design,
        field=fit.field,
        _refitted=quadratics.cast(refitted),
        _fitted_coef=fit.coef,
    )

"""From the search's optima to a hierarchical fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.correlation import measure_correlation
from jaxem.assam.checking.prediction import Field
from jaxem.assam.hierarchical.layout import Layout
from jaxem.assam.hierarchical.path import follow_path
from jaxem.assam.hierarchical.prior import Community, Prior
from jaxem.assam.hierarchical.result import HierarchicalFit
from jaxem.assam.hierarchical.search import HierarchicalOptimum, Searched, search
from jaxem.assam.hierarchical.starts import pooled
from jaxem.assam.result import is_empty, largest_first
from jaxem.assam.search.arguments import Choices
from jaxem.assam.search.lanes import count_observations, count_shared, criteria, within_bounds
from jaxem.assam.search.optima import Given
from jaxem.assam.search.verdicts import warn_of_result
from jaxem.assam.survey.reading import Survey
from jaxem.assam.terms.posterior import Posterior, posterior_means
from jaxem.base.status import Status
from jaxem.errors import FitError
from jaxem.glm.ordinal import shares_dispersion
from jaxem.glm.species import RIDGE


def fit_hierarchical(
    surveys: Sequence[Survey], inits: Sequence[str | Given], choices: Choices
) -> list[HierarchicalFit]:
    """Fit one survey, or several folds of one."""
    folds = search(surveys, inits, choices)
    return [_finish(survey, fold, choices) for survey, fold in zip(surveys, folds, strict=True)]


def _finish(survey: Survey, fold: Searched, choices: Choices) -> HierarchicalFit:
    design = survey.design
    layout = fold.layout
    weights = survey.sites.weights
    n_cutpoints = design.n_cutpoints if shares_dispersion(survey.family) else 0

    last: list[Any] = [None, None]

    def community_of(optimum: HierarchicalOptimum) -> Community:
        """The last one is kept, since with many columns it is slow and is asked for again."""
        if last[0] is not optimum:
            last[:] = optimum, layout.community(optimum.quadratic, optimum.prior)
        return last[1]

    def score(optimum: HierarchicalOptimum) -> dict[str, Any]:
        prior = optimum.prior
        # Each of a species' own parameters has a mean and a variance, but a cutpoint has only the one value.
        df = (
            count_shared(design, prior.mean[:, layout.n_own :])
            + 2 * (layout.n_own - n_cutpoints)
            + design.n_lines
        )
        df += sum(
            len(each)
            for each in (prior.terms, prior.curve_variance, prior.trait_variance)
            if each is not None
        )
        loglik = float(community_of(optimum).loglik) - optimum.cost
        return criteria(loglik, df, design.n_species, count_observations(design, weights))

    def describe(count: int, optimum: HierarchicalOptimum | None) -> dict[str, Any]:
        if optimum is None:
            return {"n_archetypes": count, "status": "failed"}
        n_empty = int(is_empty(np.exp(optimum.prior.log_weight), design.n_species).sum())
        status = str(optimum.run["status"])
        return {"n_archetypes": count, **score(optimum), "n_empty": n_empty, "status": status}

    if not any(fold.optima):
        raise FitError(
            "Every start failed, at every number of archetypes. Check the data's values and scale."
        )
    rows = [describe(*pair) for pair in zip(choices.counts, fold.optima, strict=True)]
    chosen = int(np.nanargmin([row.get(choices.criterion, np.nan) for row in rows]))
    best = fold.optima[chosen]
    scores = rows[chosen]
    path = None
    assert best is not None
    if choices.penalty is not None:
        path = follow_path(fold, best, choices, score)
        best = path.best
        scores = score(path.best)
    posterior, membership, _ = community_of(best)
    order = np.arange(len(best.prior.mean))
    if isinstance(choices.init, str):
        order = largest_first(membership)
    posterior = posterior._make(leaf[:, order] for leaf in posterior)
    quadratic = best.quadratic._make(leaf[:, order] for leaf in best.quadratic)
    best = best._replace(prior=best.prior.reorder(order), quadratic=quadratic)

    def in_user_units(slopes: np.ndarray) -> np.ndarray:
        return layout.cast(within_bounds(slopes / design.scaling.x_scale, choices.bounds))

    result = HierarchicalFit(
        coef=in_user_units(best.prior.mean[:, layout.n_own :] * layout.unit),
        **_estimates(survey, layout, best, posterior, membership[:, order]),
        **{name: scores[name] for name in ("loglik", "df", "bic")},
        **best.run,
        **({} if path is None else path.fields(choices.penalty, order, in_user_units)),
        design=design,
        bounds=choices.bounds,
        selection=pd.DataFrame(rows) if choices.selecting else None,
        _weights=None if weights is None else np.array(weights),
    )
    statuses = [one.run["status"] if one else Status.NON_FINITE for one in fold.optima]
    warn_of_result(result, statuses, choices)
    return result


def _estimates(
    survey: Survey, layout: Layout, optimum: HierarchicalOptimum, posterior: Posterior, membership: np.ndarray
) -> dict[str, Any]:
    """The fields of a fit that come from the species' posteriors."""
    prior = optimum.prior
    scale = layout.whole_scale
    means = posterior_means(posterior)
    ridge = np.full(len(prior.variance), RIDGE)
    if layout.curves is not None:
        ridge = np.where(
            layout.curves.owners.any(axis=0), layout.curves.precision(prior.curve_variance)[0], ridge
        )
    covariances = _covariances(posterior, membership, prior.variance, ridge, layout.n_own)
    mean = np.einsum("jk,jkp->jp", membership, means)
    squares = np.diagonal(covariances, axis1=2, axis2=3) + (means - mean[:, None]) ** 2
    arrays = {
        "mixing": np.exp(prior.log_weight),
        "posterior": membership,
        "own": (mean * scale)[:, : layout.n_own],
        "spread": layout.coef(np.sqrt(prior.variance)),
        "species_coef": layout.coef(mean),
        "species_coef_sd": layout.coef(np.sqrt(np.einsum("jk,jkp->jp", membership, squares))),
        "smooth_sd": None if prior.curve_variance is None else np.sqrt(prior.curve_variance) * layout.unit,
        "trait_coef": layout.trait_coef(prior),
    }
    field = None
    if layout.terms is not None:
        theta, coef = np.split(mean * scale, [len(layout.scale)], axis=1)
        field = Field.fixed(*layout.cast((term_scales(layout, prior), theta, coef)))
    lanes = {"prior": tuple(prior), "quadratic": tuple(pooled(optimum.quadratic, membership))}
    return layout.cast(arrays) | {
        "field": field,
        "_correlation": tuple(measure_correlation(survey, mean * scale, membership)),
        "_means": means * scale,
        "_covariances": covariances * np.outer(scale, scale),
        "_lanes": {"scale": layout.scale, "limits": layout.limits, **lanes},
    }


def term_scales(layout: Layout, prior: Prior) -> np.ndarray:
    """The scales of the terms, on the working scale."""
    assert layout.terms is not None
    return prior.scales(layout.terms) + np.log(layout.unit) * layout.terms.is_sd


def _covariances(
    posterior: Posterior, membership: np.ndarray, variance: np.ndarray, ridge: np.ndarray, q: int
) -> np.ndarray:
    """The species' posterior covariances, with what they inherit from the error in the prior's means."""
    count = membership.shape[1]
    p = len(variance)
    n_coef = count * (p - q)
    # Each archetype's means among all the means: the q that they share, and then each one's slopes.
    places = np.c_[np.tile(np.arange(q), (count, 1)), q + np.arange(n_coef).reshape(count, p - q)]
    blocks = places[:, :, None], places[:, None]
    values, vectors = np.linalg.eigh(
        np.einsum("jk,jkab->kab", membership, posterior.information[..., :p, :p])
    )
    # The ridge bounds the error of an archetype that holds no species, and is small beside any that does.
    information = np.diag(np.r_[ridge[:q], np.tile(ridge[q:], count)])
    np.add.at(information, blocks, (vectors * values.clip(0)[:, None]) @ vectors.mT)
    follows = posterior.covariance[..., :p] / variance
    return posterior.covariance + follows @ np.linalg.inv(information)[blocks] @ follows.mT

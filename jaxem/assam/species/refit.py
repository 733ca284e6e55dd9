"""Each species' own parameters again, on its true likelihood, given the archetypes and its memberships.

A species' quadratic is poor far from its estimates, and that is where its archetype's slopes take it. The own
parameters that the quadratic gives there overstate a rare species and can throw a dispersion anywhere. So each
species maximises Σ_k τ_k log f(y | own, slopes_k), with its ridge if it had one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxem.assam.species.batches import host_batch, in_batches
from jaxem.assam.species.fields import Fields
from jaxem.em.runtime.options import RunOptions
from jaxem.glm import Family, newton
from jaxem.glm.blocks import Likelihood
from jaxem.glm.expansion import Expansion, add_ridge
from jaxem.glm.newton import Rows
from jaxem.glm.sites import Sites
from jaxem.glm.special import Either
from jaxem.glm.species import set_up

# An archetype is left out for a species if it holds less than this share of its membership and of its total.
LEAST_SHARE = 1e-5
# The Newton decrement at which to take one last step, which ends within about this many standard errors.
TOLERANCE = 1e-6


class Alone(NamedTuple):
    """What the refit needs of the species' own fits."""

    theta: np.ndarray
    ridged: np.ndarray
    fields: Fields | None


class Refitted(NamedTuple):
    """The species' own parameters, on the working scale."""

    own: np.ndarray  # (J, n_own)
    converged: np.ndarray  # (J,)
    limits: np.ndarray  # the least and greatest dispersion, (J, 2, q)


def refit_own(
    family: Family,
    sites: Sites,
    basis: np.ndarray | None,
    alone: Alone,
    mixture: tuple[np.ndarray, np.ndarray, np.ndarray],
    options: RunOptions,
) -> Refitted:
    """Refit the species of one survey, or of several surveys of the same sites one after another.

    Args:
        family: The response distribution.
        sites: The data.
        basis: The columns of the fields and random intercepts, or None. Those are held where the quadratic put them.
        alone: The species' own fits.
        mixture: The quadratics' own parameters, (J, n_own); each survey's slopes, (surveys, K, d); and the
            memberships, (J, K).
        options: What the work may use.
    """
    own, slopes, posterior = mixture
    survey = np.arange(len(own)) * len(slopes) // len(own)
    matters = _share_of_total(family, sites, slopes, survey, posterior) > LEAST_SHARE
    share = np.where(matters | (posterior > LEAST_SHARE), posterior, 0)
    columns = np.concatenate([sites.columns(), *([] if basis is None else [basis])], axis=1)

    def refit(batch: Sites, rows: slice) -> Refitted:
        species, archetype = np.nonzero(share[rows])
        held = slopes[survey[rows][species], archetype]
        fields = alone.fields
        theta = alone.theta[rows]
        at_theta = None
        if fields is not None:
            moved = np.c_[own[rows][species], held] - theta[species]
            follow = np.einsum("jmp,jp->jm", fields.shift[rows][species], moved)
            held = np.c_[held, fields.coef[rows][species] + follow]
            at_theta = np.c_[theta, fields.coef[rows]]
        pairs = _Pairs(species, share[rows][species, archetype].astype(theta.dtype), held.astype(theta.dtype))
        return _maximise(family, batch, columns, pairs, own[rows], theta, alone.ridged[rows], at_theta)

    return in_batches(refit, sites, *host_batch(family, sites), options)


class _Pairs(NamedTuple):
    """Each species with each archetype that it may be in, in the order of the species."""

    species: np.ndarray
    share: np.ndarray
    held: np.ndarray  # the slopes, then the field's coefficients


def _share_of_total(
    family: Family, sites: Sites, slopes: np.ndarray, survey: np.ndarray, posterior: np.ndarray
) -> np.ndarray:
    """About how much of each species' expected total each archetype gives: steep slopes give more."""
    if family.link == "identity":
        return posterior
    X = np.asarray(sites.X if sites.weights is None else sites.X[sites.weights.any(axis=0)])
    peaks = np.stack([(X @ each.T).max(axis=0) for each in slopes])
    with np.errstate(divide="ignore"):
        logs = np.log(posterior) + peaks[survey]
    return np.exp(logs - logs.max(axis=1, keepdims=True))


@np.errstate(all="ignore")
def _maximise(
    family: Family,
    sites: Sites,
    columns: np.ndarray,
    pairs: _Pairs,
    start: np.ndarray,
    theta: np.ndarray,
    ridged: Either,
    at_theta: np.ndarray | None,
) -> Refitted:
    setup = set_up(family, sites)
    q = family.n_dispersion
    n_own = sites.n_own(family)
    likelihood = Likelihood(family, setup.informative_only(family, sites), columns, n_own - q)
    plain, anchor, ridge, lower, upper = (
        np.asarray(part)[:, :n_own]
        for part in (setup.start, setup.anchor, setup.ridges(ridged), *setup.bounds(family, ridged))
    )
    determinant_slope = np.zeros_like(plain)
    if at_theta is not None and q:
        # With the field's coefficients held, the fit looks tighter than it is, which would bias the dispersion.
        # Laplace's determinant offsets that. Its slope is the one that made the species' own estimate a maximum.
        at = likelihood.expand(at_theta, np.arange(len(theta)))
        determinant_slope[:, :q] = add_ridge(at, theta[:, :n_own] - anchor, ridge).gradient[:, :q]

    def evaluate(own: np.ndarray, _: None, rows: Rows) -> tuple[Expansion, None]:
        chosen = np.isin(pairs.species, rows)
        species = pairs.species[chosen]
        share = pairs.share[chosen]
        parts = likelihood.expand(np.c_[own[np.searchsorted(rows, species)], pairs.held[chosen]], species)
        firsts = np.searchsorted(species, rows)
        value, gradient, information = (np.add.reduceat((part.T * share).T, firsts) for part in parts)
        at = Expansion(
            value - np.sum(determinant_slope[rows] * own, axis=1),
            gradient - determinant_slope[rows],
            information,
        )
        return add_ridge(at, own - anchor[rows], ridge[rows]), None

    # A count's own dispersion may lie at the Poisson limit, where the likelihood is too flat to come back from.
    own = np.c_[(plain if family.discrete else theta)[:, :q], start[:, q:]].astype(plain.dtype)
    converged = np.zeros(len(own), bool)
    for begin in (own, plain):
        given: Any = {"running": ~converged, "n_scales": q, "bounds": (lower, upper), "tolerance": TOLERANCE}
        end = newton.maximise(evaluate, begin.clip(lower, upper), **given)
        last = np.where((end.converged & (end.decrement < TOLERANCE))[:, None], end.trial, end.theta)
        own = np.where(converged[:, None], own, last)
        converged = converged | end.converged
    return Refitted(own, np.asarray(converged), np.stack([lower[:, :q], upper[:, :q]], axis=1))

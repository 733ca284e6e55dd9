"""Where a hierarchical fit starts. All of it works on NumPy arrays and on traced ones."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxem.assam.hierarchical.prior import LEAST_VARIANCE, Prior
from jaxem.assam.terms.columns import START_SD, Terms
from jaxem.assam.terms.posterior import Posterior, Quadratic, times
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.glm import Family
from jaxem.glm.sites import Sites
from jaxem.glm.special import Either, namespace
from jaxem.glm.species import Setup

# Every variance starts at this, beyond that of the species' moments: slopes with an sd of a half.
FIRST_VARIANCE = 0.25
# The first quadratics have this many priors' information, which keeps the first Newton step near the moments.
FIRST_INFORMATION = 100
# A start gives this share of the slopes' variance to the species, and leaves the rest to tell archetypes apart.
SHARE_WITHIN = 0.25
# A quadratic is not believed along a direction in which it promises more than this many nats.
MOST_GAIN = 12.5
# Distinct optima of each K that are finished, since the quadratics can misjudge the order of close ones.
FINISHED = 2


class Units(NamedTuple):
    """What takes a species' working parameters θ to the lanes' θ / `scale`, which are of order 1 in any units."""

    scale: Float[Either, " p"]
    limits: Float[Either, "2 p"]  # the least and greatest means


def is_unfit(family: Family, sites: Sites, informative: Bool[Either, " J"]) -> Bool[Either, " J"]:
    """Which species are constant measurements, whose dispersion would run to 0 and take the others' with it."""
    n_measured = sites.weigh(namespace(sites.Y).ones_like(sites.Y[:1])).sum(axis=1)
    return ~informative & (n_measured > 1) & (not family.has_zeros)


def find_units(setup: Setup, n_dispersion: int) -> Units:
    """The units and limits that suit the species whose responses vary."""
    xp = namespace(setup.start)
    kept = setup.informative
    unit = xp.mean(setup.unit, where=kept)
    scale = xp.where(xp.arange(setup.start.shape[1]) < n_dispersion, 1, unit)
    lower = xp.where(kept[:, None], setup.lower, np.inf).min(axis=0)
    upper = xp.where(kept[:, None], setup.upper, -np.inf).max(axis=0)
    return Units(scale, xp.stack([lower, upper]))


def intercept_shift(taken: Float[Either, " J"], scale: Float[Either, " p"], q: int) -> Float[Either, "J p"]:
    """The prior is for intercepts as they were before centring took `taken` out of each species' own."""
    xp = namespace(scale)
    return xp.where((xp.arange(len(scale)) == q)[None], (taken - taken.mean())[:, None], 0) / scale[None]


def first_guess(
    setup: Setup, scale: Float[Either, " p"], shift: Float[Either, "J p"], terms: Terms | None
) -> tuple[Prior, Quadratic]:
    """One archetype, and a quadratic for each species, at the moments of the species' responses."""
    xp = namespace(setup.start)
    kept = setup.informative[:, None]
    start = setup.start / scale[None]
    mean = xp.mean(start + shift, axis=0, where=kept)[None]
    variance = xp.mean((start + shift - mean) ** 2, axis=0, where=kept) + FIRST_VARIANCE
    scales = None if terms is None else xp.asarray(START_SD**2 * terms.is_sd, mean.dtype)
    prior = Prior(mean, variance, xp.zeros(1, mean.dtype), scales)

    center, variances = prior.of_species(shift, terms)
    moments = xp.pad(start, ((0, 0), (0, center.shape[2] - len(scale))))
    center = xp.where(kept[:, None], moments[:, None], center)
    information = xp.tile(xp.diag(FIRST_INFORMATION / variances[0, 0]), (len(start), 1, 1, 1))
    zeros = xp.zeros_like(center)
    return prior, Quadratic(center, zeros[..., 0], zeros, information, zeros)


def pooled(quadratic: Quadratic, membership: Float[Either, "J K"]) -> Quadratic:
    """Each species' quadratic in its likeliest archetype, given a maximum so that it serves under any prior.

    The likelihood of sparse counts can be flat or convex in some direction. A quadratic that rose for ever along it
    would reward ever larger variances. There the squared slope, another estimate of the information, stands in.
    """
    xp = namespace(membership)
    at = xp.arange(len(membership)), membership.argmax(axis=1)
    chosen = jax.tree.map(lambda leaf: leaf[at][:, None], quadratic)
    values, vectors = xp.linalg.eigh(chosen.information)
    slope = xp.abs(times(vectors.mT, chosen.gradient)) + xp.abs(times(vectors.mT, chosen.log_det_gradient))
    values = xp.where(slope**2 > 2 * MOST_GAIN * values, slope**2, values)
    return chosen._replace(information=(vectors * values[..., None, :]) @ vectors.mT)


def at_own_parameters(fitted: Quadratic, prior: Prior, n_own: int, p: int) -> Quadratic:
    """A start for other data on the same species. It says nothing of the slopes, so it rules out no archetype."""
    xp = namespace(fitted.center)
    rest = (0, p - n_own)
    center = xp.pad(fitted.center[..., :n_own], ((0, 0), (0, 0), rest))
    information = xp.diag(xp.pad(FIRST_INFORMATION / prior.variance[:n_own], rest))
    zeros = xp.zeros_like(center)
    return Quadratic(center, zeros[..., 0], zeros, xp.tile(information, (len(center), 1, 1, 1)), zeros)


def narrowed(single: Prior, n_own: int, curves: Shrinkage | None) -> Prior:
    """The prior of one archetype, with the variances that a start of several has."""
    xp = namespace(single.variance)
    if curves is not None:  # archetypes' curves may differ as much as the species' do
        between = curves.owners @ single.variance / curves.owners.sum(axis=1)
        single = single._replace(curve_variance=single.curve_variance + between)
    within = xp.maximum(SHARE_WITHIN * single.variance[n_own:], LEAST_VARIANCE)
    return single._replace(variance=xp.concatenate([single.variance[:n_own], within]))


def shrunken_slopes(
    posterior: Posterior, n_own: int, p: int
) -> tuple[Float[Either, "J p"], Float[Either, "J p p"]]:
    """What K-medoids compares: each species' slopes in the one archetype and their precision, after `n_own` zeros."""
    xp = namespace(posterior.mode)
    slopes = slice(n_own, p)
    front = (n_own, 0)
    precision = xp.pad(xp.linalg.inv(posterior.covariance[:, 0, slopes, slopes]), ((0, 0), front, front))
    own = xp.diag((xp.arange(p) < n_own).astype(precision.dtype))
    return xp.pad(posterior.mode[:, 0, slopes], ((0, 0), front)), precision + own[None]

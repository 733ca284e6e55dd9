"""The quadratic approximation to each species' log-likelihood: all that the EM steps know of a survey.

Each species' parameters split into its own (dispersion, intercept, species effects) and the slopes that
it shares with its archetype. Its information splits the same way, into A (own), B (own by slopes) and
C (slopes), and D = B'A⁻¹B is the information on the slopes that the own parameters use up.
"""

import dataclasses
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxem.assam.quadratic.penalties import Bounds, Penalty
from jaxem.assam.terms.posterior import Quadratic
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.base.numerics import full_precision
from jaxem.glm import get_family
from jaxem.glm.family import Family
from jaxem.glm.sites import standardise
from jaxem.glm.special import Either, namespace
from jaxem.glm.species import fit_species


class Data(eqx.Module):
    """The species' own fits, arranged so that both EM steps are a few matrix products.

    Attributes:
        own: Each species' estimate of its own parameters.
        slopes: Each species' estimate of the slopes.
        maxima: Each species' largest log-likelihood.
        root: The upper Cholesky factor of the information, own parameters first.
        loading: The slopes' columns of `root`, with the species last so that the E-step runs along them.
        regression: A⁻¹B, by which the best own parameters fall as the slopes rise.
        profile: C − D, the information on the slopes when the own parameters are free.
        coupling: D.
        target: `loading` times `slopes`.
        score_at_zero: `profile` times `slopes`.
        scale: The covariates' standard deviations: slopes are for covariates divided by them.
        active: Which archetypes are in use, or None for all. It is traced, so K can differ by lane.
        present: Which species are real, or None for all. They come first, and the others are padding.
        penalty: The penalty on the archetypes' coefficients, if any.
        bounds: The bounds on them, if any.
        curves: The prior on those that belong to smooths, if any.
        curve_variance: Its variances.
    """

    own: Float[Array, "J q"]
    slopes: Float[Array, "J d"]
    maxima: Float[Array, " J"]
    root: Float[Array, "J p p"]
    loading: Float[Array, "d p J"]
    regression: Float[Array, "J q d"]
    profile: Float[Array, "J d d"]
    coupling: Float[Array, "J d d"]
    target: Float[Array, "p J"]
    score_at_zero: Float[Array, "J d"]
    scale: Float[Array, " d"] | None = None
    active: Bool[Array, " K"] | None = None
    penalty: Penalty | None = None
    bounds: Bounds | None = None
    present: Bool[Array, " J"] | None = None
    curves: Shrinkage | None = None
    curve_variance: Float[Array, " T"] | None = None


def prepare(
    X: Float[ArrayLike, "N d"],
    Y: Float[ArrayLike, "N J"],
    *,
    family: str | Family = "bernoulli",
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    species_effects: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Data:
    """Fit each species alone, and return the data of `Model`. It is traceable and checks no values.

    The covariates are standardised, so `params.coef / data.scale` is in the units of `X`.

    Args:
        X: The covariates, without an intercept.
        Y: The responses, a column for each species.
        family: The name of the responses' distribution, or a `glm.Family`.
        offset: Added to the linear predictor: a number, (N,) or (N, J).
        trials: For the binomial family: a number, (N,) or (N, J).
        species_effects: Covariates whose coefficients belong to each species, (N, e).
        sample_weight: How many times each site counts: (N,) or (N, J).
    """
    family = get_family(family)
    sites, scaling = standardise(
        X, Y, family, offset=offset, trials=trials, effects=species_effects, weights=sample_weight
    )
    fits = fit_species(family, sites)
    data = _approximate(fits.theta, fits.information, fits.maxima, sites.n_own(family))
    return dataclasses.replace(data, scale=scaling["x_scale"])


@full_precision
def approximate(theta: Either, information: Either, maxima: Either, q: int) -> Data:
    """Arrange the species' fits for the EM steps.

    NumPy input is worked on in NumPy, which lets the front door factorise in float64 and compile nothing.

    Args:
        theta: Each species' estimates, (J, p).
        information: The observed information at them, (J, p, p), positive definite.
        maxima: The log-likelihood at them, (J,).
        q: How many entries of `theta`, the first ones, are the species' own.
    """
    xp: Any = jnp if isinstance(theta, jax.Array) else np
    root = xp.linalg.cholesky(information).mT
    upper = root[:, :q, q:]
    lower = root[:, q:, q:]
    loading = root[:, :, q:].T
    profile = lower.mT @ lower
    target, score_at_zero = _products(xp, loading, profile, theta[:, q:])
    return Data(
        own=theta[:, :q],
        slopes=theta[:, q:],
        maxima=maxima,
        root=root,
        loading=loading,
        regression=xp.linalg.solve(root[:, :q, :q], upper),
        profile=profile,
        coupling=upper.mT @ upper,
        target=target,
        score_at_zero=score_at_zero,
    )


_approximate = jax.jit(approximate, static_argnums=3)


@full_precision
def with_estimates(data: Data, own: Float[Array, "J q"], slopes: Float[Array, "J d"]) -> Data:
    """The same information around other estimates."""
    target, score_at_zero = _products(jnp, data.loading, data.profile, slopes)
    return dataclasses.replace(data, own=own, slopes=slopes, target=target, score_at_zero=score_at_zero)


def estimate_curves(
    theta: Either, information: Either, curves: Either, q: int, unit: Either
) -> tuple[Shrinkage, Float[Either, " T"]]:
    """The prior of the archetypes' curves. A species' curves are its archetype's, so they tell its variances."""
    xp = namespace(theta)
    owners = xp.pad(xp.asarray(curves, theta.dtype), ((0, 0), (theta.shape[1] - curves.shape[1], 0)))
    at = Quadratic(theta, 0 * theta[:, 0], 0 * theta, information, 0 * theta)
    variance = Shrinkage.of(owners).estimate(at, xp.ones(len(owners), theta.dtype) * unit**2, unit)
    return Shrinkage.of(owners[:, q:]), variance


def _products(xp: ModuleType, loading: Either, profile: Either, slopes: Either) -> tuple[Either, Either]:
    return xp.einsum("dpj,jd->pj", loading, slopes), xp.einsum("jde,je->jd", profile, slopes)

"""Simulated communities of species that fall into archetypes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.base.numerics import as_key, full_precision
from jaxem.base.options import check_count, check_level, check_nonnegative, check_positive
from jaxem.base.types import KeyLike
from jaxem.em.runtime.compiling import jitted
from jaxem.glm import Family, get_family
from jaxem.study.arguments import check_size, warn_if_idle

# Moderate noise in each family: a size, a standard deviation, a shape, a precision, and Tweedie's φ.
_DISPERSION = {"negative_binomial": 2.0, "gaussian": 1.0, "gamma": 3.0, "beta": 8.0, "tweedie": 1.0}
_DISPERSION["ordered_beta"] = _DISPERSION["beta"]
_CUTPOINT = 2.0  # the ordered beta's lie this far each side of 0, so that both ends occur
_POWER = 1.5  # midway between the Poisson and the gamma
# The search for an intercept covers this far each way: exp of it, and its square, stay finite in float32.
_INTERCEPT_RANGE = 40.0
# Halvings of that range, which leave an error of about 1e-10.
_BISECTIONS = 40


class Community(NamedTuple):
    """One simulated survey.

    Attributes:
        X: The sites' covariates, independent standard normals.
        Y: The response of each species at each site.
        coef: The slopes of each archetype.
        intercept: The intercept of each species.
        labels: The archetype of each species, from 0.
    """

    X: Float[Array, "N d"]
    Y: Float[Array, "N J"]
    coef: Float[Array, "K d"]
    intercept: Float[Array, " J"]
    labels: Int[Array, " J"]


def community(
    key: KeyLike,
    *,
    n_sites: int,
    n_species: int,
    n_archetypes: int,
    n_covariates: int = 3,
    family: str | Family = "bernoulli",
    prevalence: float | tuple[float, float] = 0.3,
    effect_size: float = 1.0,
    dispersion: float | None = None,
    power: float = _POWER,
    trials: int | None = None,
) -> Community:
    """Simulate a survey from a species archetype model. Traceable in `key`.

    With the family's link function g, species j at site i has

        g(mean of Y_ij) = intercept_j + X_i coef[labels_j]

    Species are dealt evenly to the archetypes, in random order, so no archetype is empty.

    Args:
        key: A JAX key or an int.
        n_sites: Rows of `X` and `Y`.
        n_species: Columns of `Y`.
        n_archetypes: Groups of species that share their slopes.
        n_covariates: Columns of `X`.
        family: Any family of `assam.fit`.
        prevalence: The share of sites at which a species is expected to be present, which sets its
            intercept; or a range, within which each species draws its own. For the families that are never
            zero (gaussian, gamma and beta) it is the mean response.
        effect_size: Slopes are normal, with this typical length for each archetype's vector of them.
        dispersion: The negative binomial size (2 by default), gaussian standard deviation (1), gamma
            shape (3), beta precision (8) or Tweedie φ (1). The ordered beta's cutpoints are −2 and 2.
        power: The Tweedie power, between 1 and 2.
        trials: The number of binomial trials.

    Examples:
        >>> from jaxem import study
        >>> data = study.community(0, n_sites=50, n_species=12, n_archetypes=3, n_covariates=2)
        >>> print(data.Y.shape, data.coef.shape)
        (50, 12) (3, 2)

    References:
        Dunstan, Foster and Darnell (2011). Model based grouping of species across environmental gradients.
        Ecological Modelling 222, 955–963.
    """
    family = get_family(family)
    shape = (
        check_count("n_sites", n_sites),
        check_count("n_species", n_species),
        check_count("n_archetypes", n_archetypes),
        check_count("n_covariates", n_covariates),
    )
    if n_archetypes > n_species:
        raise ValueError(f"n_archetypes is {n_archetypes}, more than the {n_species} species.")
    check_size("n_sites * n_species", shape[0] * shape[1])
    check_size("(n_sites + n_species) * n_covariates", (shape[0] + shape[1]) * shape[3])
    warn_if_idle(
        "power", check_positive("power", power), _POWER, family.name == "tweedie", "family='tweedie'"
    )
    given: Any = prevalence if np.ndim(prevalence) else [prevalence] * 2
    ends = [check_level("prevalence", end) for end in given]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"prevalence must be a number or a pair (lowest, highest), got {prevalence}.")
    if family.has_trials != (trials is not None):
        raise ValueError(f"The {family.name} family {'needs' if family.has_trials else 'takes no'} trials.")
    numbers = (
        ends,
        check_nonnegative("effect_size", effect_size),
        _free_dispersion(family, dispersion, power),
        None if trials is None else check_count("trials", trials),
    )
    return _simulate(as_key(key), family, shape, *(x if x is None else np.asarray(x, float) for x in numbers))


def _free_dispersion(family: Family, dispersion: float | None, power: float) -> list[float]:
    """The family's unconstrained parameters."""
    if family.n_dispersion == 0:
        if dispersion is not None:
            raise ValueError(f"The {family.name} family has no dispersion; leave it out.")
        return []
    value = (
        _DISPERSION.get(family.name, 1.0) if dispersion is None else check_positive("dispersion", dispersion)
    )
    if family.name == "ordered_beta":
        return [math.log(value), -_CUTPOINT, math.log(2 * math.sinh(_CUTPOINT))]
    if family.name != "tweedie":
        return [math.log(value)] * family.n_dispersion
    if not 1 < power < 2:
        raise ValueError(f"power must lie strictly between 1 and 2, got {power}.")
    return [math.log(value), math.log((power - 1) / (2 - power))]


@jitted
@full_precision
def _simulate(
    key: PRNGKeyArray,
    family: Family,
    shape: tuple[int, int, int, int],
    ends: Array,
    effect_size: Array,
    dispersion: Array,
    trials: Array | None,
) -> Community:
    n_sites, n_species, n_archetypes, n_covariates = shape
    # Each call of jax.random is slow to compile, so one call draws both coef and X, and one both order and share.
    keys = jax.random.split(key, 3)
    coef, X = jnp.split(jax.random.normal(keys[0], (n_archetypes + n_sites, n_covariates)), [n_archetypes])
    coef *= effect_size / n_covariates**0.5
    order, share = jax.random.uniform(keys[1], (2, n_species))
    labels = jnp.argsort(order) % n_archetypes
    target = ends[0] + share * (ends[1] - ends[0])
    slopes = X @ coef[labels].T
    dispersion = dispersion[:, None, None]

    def expected(intercept: Array) -> Array:
        eta = intercept[None] + slopes
        if family.discrete or family.name in ("tweedie", "ordered_beta"):
            return -jnp.expm1(family.log_density(jnp.zeros((1, 1)), eta, dispersion, trials)).mean(axis=0)
        return family.mean(eta).mean(axis=0)

    def halve(step: Array, intercept: Array) -> Array:
        direction = jnp.where(expected(intercept) < target, 1, -1)
        return intercept + direction * _INTERCEPT_RANGE * 0.5 ** (step + 1)

    intercept = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros(n_species))
    return Community(
        X, family.sample(keys[2], intercept[None] + slopes, dispersion, trials), coef, intercept, labels
    )

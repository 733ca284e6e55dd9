"""The Gibbs steps. Each draws some of the unknowns from their posterior given all the others.

    k_j ~ φ_j,    b_j ~ N(μ_jk, v_jk)                                   `Draw`, as the rule of a sweep
    an effect's place, among the variants that are 0                    `relocate`
    π ~ Dirichlet(1 + m_1, ¼ + m_2, ..., ¼ + m_K)                       `draw_prior`
    σ² ~ InverseGamma((n − 1 + m) / 2, (‖r‖² + Σ_j b_j² / s_j) / 2)     `draw_prior`

Here m_k effects are in component k, m are not 0, and s_j is the variance of b_j's component. The steps are given
their random numbers, since one call for all of a sweep's is much faster than a call for each step.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.mrash import model
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.designs.rule import Arithmetic, Prepared

# The Dirichlet prior's counts: for the first component, and for each of the others.
FIRST_COUNT = 1.0
OTHER_COUNT = 0.25
# No drawn weight is below this, so that no column's densities all underflow.
LEAST_WEIGHT = 1e-12
# A gamma variate takes the first of so many candidates that is accepted, as each is at least 95% of the time.
CANDIDATES = 6
UNIFORMS_PER_GAMMA = 2 * CANDIDATES + 1
UNIFORMS_PER_RELOCATION = 5
# Effects whose s times the median w is well above this are equally likely to be relocated. Sweeps move the others.
STUCK = 16.0
# `_pick` chooses among groups of this many, and then within one.
GROUP = 32

_UPDATE = model.Update(with_variance=True)


class State(NamedTuple):
    """One draw of all the unknowns."""

    effects: Float[Array, " p"]
    variances: Float[Array, " p"]  # the s_j
    fitted: Array
    mixing: Float[Array, " K"]
    sigma2: Float[Array, ""]


def uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Numbers strictly between 0 and 1, which are the same in either precision."""
    return jax.random.uniform(key, shape, jnp.float32) + np.float32(2.0**-24)


def normal(uniform: Array) -> Array:
    """From uniform numbers strictly between 0 and 1."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


class Column(NamedTuple):
    """What `Draw` needs of a column."""

    w: Array
    uniform: Array
    normal: Array


class Noted(NamedTuple):
    """An effect's posterior given the others, and the variance of the component that was drawn."""

    mean: Array
    square: Array  # its mean square
    first: Array  # φ_1
    variance: Array


def _effect(z: Array, spread: Array, sigma2: Array, normal: Array) -> Array:
    """A draw from N(μ, v), for a component whose w s is `spread`."""
    share = spread / (1 + spread)
    return share * z + jnp.sqrt(sigma2 * share) * normal


@dataclasses.dataclass(frozen=True)
class Draw:
    """`model.Update`, with a draw in place of the mean."""

    def prepare(self, arithmetic: Arithmetic, column: Column, *prior: Array) -> tuple[Array, Column]:
        return _UPDATE.prepare(arithmetic, column.w, *prior), column

    def __call__(
        self,
        arithmetic: Arithmetic,
        z: Array,
        prepared: tuple[Prepared, Column],
        mixing: Array,
        grid: Array,
        sigma2: Array,
    ) -> tuple[Array, Noted, None]:
        w, uniform, normal = map(arithmetic.read, prepared[1])
        mean, moments, likelihoods = _UPDATE(arithmetic, z, prepared[0], mixing, grid, sigma2)
        weights = [weight * likelihood for weight, likelihood in zip(mixing, likelihoods, strict=True)]
        variance = grid[-1]
        wider = jnp.zeros_like(z)
        for k in reversed(range(1, len(weights))):
            wider += weights[k]
            variance = jnp.where(uniform * moments.marginal < wider, variance, grid[k - 1])
        between, within = moments.variances(z)
        noted = Noted(
            mean,
            mean**2 + between + sigma2 * within,
            weights[0] / moments.marginal,
            jnp.broadcast_to(variance, z.shape),
        )
        return _effect(z, w * variance, sigma2, normal), noted, None


def _pick(weights: Float[Array, " p"], uniforms: Float[Array, " 2"]) -> Int[Array, ""]:
    """A place, with a probability in proportion to its weight. Two short running sums cost less than a long one."""

    def among(weights: Array, uniform: Array) -> Array:
        totals = jnp.cumsum(weights)
        return jnp.argmax((totals >= uniform * totals[-1]) & (weights > 0)).astype(jnp.int32)

    groups = jnp.pad(weights, (0, -len(weights) % GROUP)).reshape(-1, GROUP)
    group = among(groups.sum(axis=1), uniforms[0])
    return group * GROUP + among(groups[group], uniforms[1])


def relocate(data: Data, state: State, uniforms: Float[Array, " 5"]) -> State:
    """Take out one effect and draw its place and size again.

    A sweep alone cannot move a large effect between correlated columns: it would have to pass through 0. The choice
    of the effect depends only on its component, which the move keeps, and so leaves the posterior as it is.
    """
    design = data.design
    to_coef = inverse(design.norms)
    places = jnp.arange(len(design.w), dtype=jnp.int32)
    spreads = state.variances * (design.dof / design.base_grid)
    old = _pick((spreads / (spreads + STUCK)) ** 2, uniforms[:2])
    variance = state.variances[old]
    fitted = state.fitted - design.column(old) * (state.effects[old] * to_coef[old])

    z = design.products(data.y, fitted)
    a = 1 / (1 + design.w * variance)
    is_free = (design.w > 0) & ((state.variances == 0) | (places == old))
    exponents = jnp.where(is_free, (1 - a) * z**2 / (2 * state.sigma2), -jnp.inf)
    new = _pick(jnp.sqrt(a) * jnp.exp(exponents - exponents.max()), uniforms[2:4])
    effect = _effect(z[new], design.w[new] * variance, state.sigma2, normal(uniforms[4]))

    def moved(values: Array, value: Array) -> Array:
        return jnp.where(places == new, value, jnp.where(places == old, 0, values))

    return state._replace(
        effects=moved(state.effects, effect),
        variances=moved(state.variances, variance),
        fitted=fitted + design.column(new) * (effect * to_coef[new]),
    )


def gamma(shapes: Float[Array, " m"], uniforms: Float[Array, "m 13"]) -> Float[Array, " m"]:
    """Gamma variates, by the method of Marsaglia and Tsang (2000). JAX's own loops over them one by one."""
    d = shapes[:, None] + 2 / 3  # for a shape greater by 1, which the last factor takes back
    x = normal(uniforms[:, :CANDIDATES])
    v = jnp.maximum(1 + x / jnp.sqrt(9 * d), 0) ** 3
    is_accepted = jnp.log(uniforms[:, CANDIDATES:-1]) < x**2 / 2 + d * (1 - v + jnp.log(v))
    chosen = jnp.ones_like(shapes)
    for k in range(CANDIDATES):
        chosen = jnp.where(is_accepted[:, k], v[:, k], chosen)
    return d[:, 0] * chosen * uniforms[:, -1] ** (1 / shapes)


def prior_counts(size: int) -> np.ndarray:
    return np.r_[FIRST_COUNT, np.full(size - 1, OTHER_COUNT)]


def draw_prior(
    data: Data, state: State, grid: Float[Array, " K"], dof: Array, uniforms: Float[Array, "K+1 13"]
) -> tuple[Float[Array, " K"], Float[Array, ""]]:
    """π and σ²."""
    design = data.design
    counts = jnp.sum(
        (state.variances[None] == grid[:, None]) & (design.w > 0)[None], axis=1, dtype=data.dtype
    )
    n_effects = counts.sum(where=grid > 0)
    shapes = jnp.append(counts + prior_counts(len(grid)).astype(data.dtype), (dof + n_effects) / 2)
    variates = gamma(shapes, uniforms)
    misfit = design.misfit(data.y, state.effects * inverse(design.norms), state.fitted) + data.leftover
    squares = misfit + jnp.sum(state.effects**2 * inverse(design.w * state.variances))
    return (
        jnp.maximum(variates[:-1] / variates[:-1].sum(), LEAST_WEIGHT),
        jnp.maximum(squares / (2 * variates[-1]), data.noise_floor),
    )

"""The random-effects model's steps.

With W = U S Vᵀ, the rows of Uᵀy are independent, with variances σ²_e + σ²_u s². What U leaves of y has the
variance σ²_e and is reduced to p + 1 more rows. So a step costs nothing that grows with n.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.base.numerics import choose, full_precision
from jaxem.base.types import AnyArray
from jaxem.classic.common.mixtures import ratio

# The least σ²_e, as a share of y's residual variance. Without one, data with no noise have no maximum.
NOISE_FLOOR = 1e-10
# Random effects that explain less than this share of any direction's variance are tried at exactly 0.
NEAR_BOUNDARY = 1e-4


class Data(NamedTuple):
    y: Float[Array, " m"]
    X: Float[Array, "m p"]
    s: Float[Array, " m"]
    dimensions: Float[Array, " m"]  # how many observations each row stands for
    basis: Float[Array, "c r"] | None  # V; for groups it is the identity
    n_obs: Float[Array, ""]
    variance: Float[Array, ""]  # of y about its least squares fit


class Params(NamedTuple):
    """The fixed effects, with the intercept first, and the two variances."""

    fixed: Float[AnyArray, " p"]
    sigma2_u: Float[AnyArray, ""]
    sigma2_e: Float[AnyArray, ""]


class Stats(NamedTuple):
    """The posterior of Vᵀu / σ_u, which stays defined when σ_u is 0."""

    mean: Float[Array, " m"]
    variance: Float[Array, " m"]


def _least_squares(X: Array, y: Array, weights: ArrayLike = 1.0) -> Array:
    weighted = X.T * jnp.atleast_2d(weights)
    return jnp.linalg.solve(weighted @ X, weighted @ y)


@functools.partial(jax.jit, static_argnames=("n_groups", "intercept"))
@full_precision
def _rotate(
    W: Array,
    y: Array,
    covariates: ArrayLike | None,
    weights: ArrayLike | None,
    n_groups: int | None,
    intercept: bool,
) -> Data:
    y = y.astype(jnp.result_type(y, float))
    weights = jnp.ones_like(y) if weights is None else jnp.asarray(weights, y.dtype)
    parts = [jnp.ones_like(y)] if intercept else []
    parts += [y] if covariates is None else [covariates, y]
    root = jnp.sqrt(weights)[:, None]
    columns = jnp.column_stack(parts).astype(y.dtype)
    if W.ndim == 1:
        sizes = jax.ops.segment_sum(weights, W, n_groups)
        means = ratio(jax.ops.segment_sum(weights[:, None] * columns, W, n_groups), sizes[:, None], 0)
        s = jnp.sqrt(sizes)
        basis = None
        counted = sizes > 0
        top = s[:, None] * means
        rest = root * (columns - means[W])
    else:
        left, s, right = jnp.linalg.svd(root * W.astype(y.dtype), full_matrices=False)
        basis = right.T
        counted = jnp.ones(len(s), bool)
        top = left.T @ (root * columns)
        # If U is square, nothing lies outside its span but rounding.
        rest = root * columns - left @ top if len(s) < len(y) else jnp.zeros_like(columns)
    # An SVD has no derivative where a column vanishes, as the intercept's does here. But any basis that spans the
    # columns gives the same likelihood, so it is held fixed.
    left, values, right = jnp.linalg.svd(jax.lax.stop_gradient(rest[:, :-1]), full_matrices=False)
    along = left.T @ rest[:, -1]
    outside = rest[:, -1] - left @ along
    squares = outside @ outside
    remainder = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    change = rest[:, :-1] - jax.lax.stop_gradient(rest[:, :-1])  # 0, with the columns' first derivative
    inside = values[:, None] * right + left.T @ change
    X = jnp.vstack([top[:, :-1], inside, ratio(outside @ change, remainder, 0)[None]])
    y = jnp.hstack([top[:, -1], along, remainder])
    spare = weights.sum() - counted.sum(dtype=y.dtype)
    single = jnp.hstack([counted, jnp.arange(len(along), dtype=y.dtype) < spare]).astype(y.dtype)
    dimensions = jnp.append(single, jnp.maximum(spare - len(along), 0))
    variance = jnp.sum((y - X @ _least_squares(X, y)) ** 2) / weights.sum()
    return Data(y, X, jnp.pad(s, (0, len(along) + 1)), dimensions, basis, weights.sum(), variance)


def prepare(
    W: ArrayLike,
    y: ArrayLike,
    covariates: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    intercept: bool = True,
    n_groups: int | None = None,
) -> Data:
    """The data for `Model`, from a matrix W or from group numbers counted from 0. Unchecked.

    It is traceable, in group numbers too if `n_groups` is given.
    """
    if np.ndim(W) == 1 and n_groups is None:
        n_groups = int(np.max(np.asarray(W))) + 1
    return _rotate(jnp.asarray(W), jnp.asarray(y), covariates, sample_weight, n_groups, intercept)


class Model(eqx.Module):
    """The random-effects model's steps, for `jaxem.em`.

    Attributes:
        expand: Take parameter-expanded steps (Liu, Rubin and Wu 1998), with the fixed effects by generalised
            least squares. The textbook steps need millions of iterations when σ²_u is 0.
        mapping: A matrix by which `estimates` multiplies the fixed effects, or None.
    """

    expand: bool = eqx.field(static=True, default=True)
    mapping: Float[AnyArray, "p p"] | None = None

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Least squares, with its residual variance split at random."""
        share = jax.random.uniform(key, (), jnp.float32, 0.02, 0.98).astype(data.y.dtype)
        sigma2_u = share * data.variance * data.n_obs / jnp.sum(data.s**2)
        return Params(_least_squares(data.X, data.y), sigma2_u, (1 - share) * data.variance)

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Stats, Float[Array, ""]]:
        """The posterior of the effects, and the log-likelihood."""
        residuals = data.y - data.X @ params.fixed
        signal = params.sigma2_u * data.s**2
        total = params.sigma2_e + signal
        deviance = data.n_obs * jnp.log(2 * math.pi * params.sigma2_e)
        deviance += jnp.sum(jnp.log1p(signal / params.sigma2_e) + residuals**2 / total)
        mean = jnp.sqrt(params.sigma2_u) * data.s * residuals / total
        return Stats(mean, params.sigma2_e / total), -deviance / 2

    @full_precision
    def m_step(self, data: Data, stats: Stats, params: Params) -> Params:
        """Each variance is an expected mean square."""
        squares = stats.mean**2 + stats.variance
        seen = data.s > 0
        n_seen = seen.sum(dtype=squares.dtype)
        if self.expand:
            # Regressing on the effects rescales them. Directions that W cannot see need no imputing.
            residuals = data.y - data.X @ params.fixed
            n_effects = n_seen
            scale = jnp.sum(data.s * stats.mean * residuals) / jnp.sum(data.s**2 * squares)
            residuals -= scale * data.s * stats.mean
            fixed = params.fixed
        else:
            scale = jnp.sqrt(params.sigma2_u)
            n_effects = self._count_effects(data)
            fixed = _least_squares(data.X, data.y - scale * data.s * stats.mean)
            residuals = data.y - scale * data.s * stats.mean - data.X @ fixed
        sigma2_u = scale**2 * (jnp.sum(squares, where=seen) + (n_effects - n_seen)) / n_effects
        sigma2_e = jnp.sum(residuals**2 + (scale * data.s) ** 2 * stats.variance) / data.n_obs
        sigma2_e = jnp.maximum(sigma2_e, NOISE_FLOOR * data.variance)
        if not self.expand:
            return Params(fixed, sigma2_u, sigma2_e)
        fixed = _least_squares(data.X, data.y, 1 / (sigma2_e + sigma2_u * data.s**2))
        return self._handle_boundary(data, Params(fixed, sigma2_u, sigma2_e))

    @full_precision
    def estimates(self, data: Data, params: Params) -> dict[str, Array]:
        """The parameters as a fit reports them."""
        fixed = params.fixed if self.mapping is None else self.mapping @ params.fixed
        return {"fixed": fixed, "sigma2_u": params.sigma2_u, "sigma2_e": params.sigma2_e}

    @full_precision
    def effects(self, data: Data, params: Params) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The posterior mean and standard deviation of each effect, given the parameters."""
        mean, variance = (part[: -data.X.shape[1] - 1] for part in self.e_step(data, params)[0])
        if data.basis is not None:
            # With more effects than rows, the part of each that lies outside V keeps its prior variance.
            unseen = jnp.maximum(1 - jnp.sum(data.basis**2, axis=1), 0) if len(data.basis) > len(mean) else 0
            mean = data.basis @ mean
            variance = data.basis**2 @ variance + unseen
        return jnp.sqrt(params.sigma2_u) * mean, jnp.sqrt(params.sigma2_u * variance)

    def to_free(self, params: Params) -> tuple[Array, Array, Array]:
        return params.fixed, jnp.log(params.sigma2_u), jnp.log(params.sigma2_e)

    def from_free(self, free: tuple[Array, Array, Array]) -> Params:
        return Params(free[0], jnp.exp(free[1]), jnp.exp(free[2]))

    @full_precision
    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """New effects and noise, drawn in the rotated rows."""
        keys = jax.random.split(key)
        last = data.dimensions[-1]
        noise = data.dimensions * jax.random.normal(keys[0], data.y.shape, data.y.dtype)
        remainder = jax.random.chisquare(keys[1], jnp.where(last > 0, last, 1), dtype=data.y.dtype)
        noise = noise.at[-1].set(jnp.where(last > 0, jnp.sqrt(remainder), 0))
        y = data.X @ params.fixed + jnp.sqrt(params.sigma2_e + params.sigma2_u * data.s**2) * noise
        return data._replace(y=y)

    def workspace(self, data: Data) -> int:
        return (8 + data.X.shape[1]) * data.y.size * data.y.dtype.itemsize

    def _count_effects(self, data: Data) -> int:
        return len(data.y) - data.X.shape[1] - 1 if data.basis is None else len(data.basis)

    def _handle_boundary(self, data: Data, params: Params) -> Params:
        """Near σ²_u = 0, go to it if the likelihood falls from there. Otherwise step off it, as EM cannot."""
        fixed = _least_squares(data.X, data.y)
        squares = (data.y - data.X @ fixed) ** 2
        sigma2_e = squares.sum() / data.n_obs
        largest = jnp.max(data.s**2)
        gradient = jnp.sum(data.s**2 * (squares - sigma2_e))
        # A scoring step, shortened to where the likelihood is still close to linear in σ²_u.
        inward = jnp.clip(gradient / jnp.sum(data.s**4), 0, NEAR_BOUNDARY * sigma2_e / largest)
        near = params.sigma2_u * largest < NEAR_BOUNDARY * params.sigma2_e
        moves = near & ((gradient <= 0) | (params.sigma2_u == 0))
        return choose(moves, Params(fixed, inward, sigma2_e), params)

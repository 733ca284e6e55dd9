"""The Gaussian mixture's steps."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxem.base.blocks import Blocks
from jaxem.base.matching import best_order
from jaxem.base.numerics import full_precision
from jaxem.base.options import check_choice, check_count, check_positive
from jaxem.base.types import AnyArray
from jaxem.classic.common import centers as seeding
from jaxem.classic.common.centers import Data
from jaxem.classic.common.mixtures import from_logits, safe_log, to_logits
from jaxem.classic.common.rows import RowModel
from jaxem.classic.gaussian_mixture.moments import Moments, cholesky, moments, pivots

# A standard deviation of 1e-4 of the data's is about the least that float32 still resolves.
VARIANCE_FLOOR = 1e-8
# Squaring before centring leaves float64 six digits of a variance this small, and float32 none.
SMALLEST_EXPANDED = 1e-10
# With more columns than this, their pairwise products outgrow the cache.
WIDEST_EXPANDED = 24
# A few k-means steps cost less than the EM steps they save; many would make all the starts alike.
LLOYD_STEPS = 2
# A start that holds fewer numbers than this matters to no budget, and counting it would narrow the batch.
NEGLIGIBLE_START = 2**19


class Params(NamedTuple):
    """The parameters of a Gaussian mixture.

    Attributes:
        mixing: The weights, shape (K,).
        means: Shape (K, d).
        scales: Lower Cholesky factors of the covariances, shape (K, d, d) if full and (1, d, d) if tied; or
            standard deviations, shape (K, d) if diagonal and (K, 1) if spherical.
    """

    mixing: Float[AnyArray, " k"]
    means: Float[AnyArray, "k d"]
    scales: Float[AnyArray, "..."]


def check_covariance(covariance: str) -> str:
    """The name of a covariance structure. scikit-learn's "diag" is understood too."""
    name = check_choice("covariance", covariance, ("full", "tied", "diagonal", "diag", "spherical"))
    return "diagonal" if name == "diag" else name


class Model(RowModel):
    """The Gaussian mixture's steps, for `jaxem.em`.

    Attributes:
        n_components: The number of components.
        covariance: "full", "tied", "diagonal" or "spherical".
        variance_floor: The least variance of a component along a column, given the earlier columns, as a
            share of that column's variance in the data.
        keep_collapsed: Whether a run that reaches the floor goes on. Otherwise it is degenerate.
    """

    n_components: int = eqx.field(static=True, converter=lambda value: check_count("n_components", value))
    covariance: str = eqx.field(static=True, default="full", converter=check_covariance)
    variance_floor: float = eqx.field(
        static=True, default=VARIANCE_FLOOR, converter=lambda value: check_positive("variance_floor", value)
    )
    keep_collapsed: bool | np.ndarray = False

    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Equal components around k-means++ centres, found on standardised columns."""
        return self._start(data, key, self.n_components)

    @full_precision
    def _start(self, data: Data, key: PRNGKeyArray, used: int | Array) -> Params:
        """A start in which only the first `used` centres take points."""
        variance = self._pooled(data.variance) * jnp.ones_like(data.variance)
        # In float32: a start needs few digits, and costs as much as several EM steps.
        points = (data.points / jnp.sqrt(variance)[:, None]).astype(jnp.float32)
        shares = (data.weights / data.weights.sum()).astype(jnp.float32)

        def lloyd(centers: Array, _: None) -> tuple[Array, Array]:
            real = jnp.arange(len(centers)) < used
            labels, distances = seeding.nearest(points, jnp.where(real[:, None], centers, centers[:1]))
            labels = jnp.where(labels < used, labels, 0)
            return seeding.cluster_means(points, shares, labels, centers)[0], distances @ shares

        centers = seeding.seed(key, points, shares, self.n_components, used)
        centers, inertia = jax.lax.scan(lloyd, centers, length=LLOYD_STEPS)
        within = jnp.maximum(inertia[-1].astype(variance.dtype) / self._n_columns(data), self.variance_floor)
        scales = jnp.sqrt(self._pooled(variance * within))
        scales = jnp.diag(scales) if self.covariance in ("full", "tied") else scales
        return Params(
            jnp.full(self.n_components, 1 / self.n_components, variance.dtype),
            data.center[None] + centers.astype(variance.dtype) * jnp.sqrt(variance)[None],
            jnp.repeat(scales[None], 1 if self.covariance == "tied" else self.n_components, axis=0),
        )

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Moments, Float[Array, ""]]:
        """Each component's moments under the posterior, and the log-likelihood."""
        means = params.means - data.center[None]
        scales = self._full_scales(params)
        constants = self._log_mixing(params.mixing) - self._n_columns(data) * math.log(2 * math.pi) / 2
        return moments(data, self._blocks(data), constants, means, scales, expand=self._expands(data))

    @full_precision
    def m_step(self, data: Data, stats: Moments, params: Params) -> Params:
        """The components take their moments. One that has lost all its points keeps its shape."""
        mixing = stats.counts / stats.counts.sum()
        floor = self._floor(data)
        if self.covariance == "tied":
            scales = cholesky(jnp.sum(mixing[:, None, None] * stats.spread, axis=0, keepdims=True), floor)
        elif self.covariance == "full":
            scales = jnp.where(mixing[:, None, None] > 0, cholesky(stats.spread, floor), params.scales)
        else:
            scales = jnp.sqrt(jnp.maximum(self._pooled(stats.spread), floor[None, : params.scales.shape[1]]))
            scales = jnp.where(mixing[:, None] > 0, scales, params.scales)
        return Params(mixing, data.center[None] + stats.means, scales)

    def collapsed(self, data: Data, params: Params) -> Bool[Array, " k"]:
        """Which components have reached the floor, where the likelihood has no maximum of its own."""
        return (pivots(self._full_scales(params)) ** 2 <= 1.001 * self._floor(data)[None]).any(axis=1)

    def is_sound(self, data: Data, params: Params) -> Bool[Array, ""]:
        return ~self.collapsed(data, params).any() | self.keep_collapsed

    def estimates(self, data: Data, params: Params) -> dict[str, Array]:
        """The parameters as a fit reports them. They may have leading axes, and be NumPy's."""
        scales = params.scales
        single = {"tied": -3, "spherical": -1}.get(self.covariance)
        covariances = scales @ scales.mT if self.covariance in ("full", "tied") else scales**2
        covariances = covariances if single is None else covariances.squeeze(single)
        return {"mixing": params.mixing, "means": params.means, "covariances": covariances}

    def to_free(self, params: Params) -> tuple[Array, ...]:
        free = to_logits(params.mixing), params.means, safe_log(pivots(params.scales))
        if params.scales.ndim == 2:
            return free
        return *free, params.scales[:, *np.tril_indices(params.means.shape[1], -1)]

    def from_free(self, free: tuple[Array, ...]) -> Params:
        logits, means, log_pivots, *below = free
        scales = jnp.exp(log_pivots)
        d = means.shape[1]
        if below:
            positions = np.diag(1 + np.arange(d))
            positions[np.tril_indices(d, -1)] = 1 + d + np.arange(below[0].shape[1])
            scales = jnp.concatenate([jnp.zeros_like(scales[:, :1]), scales, *below], axis=1)[:, positions]
        return Params(from_logits(logits), means, scales)

    @full_precision
    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """A new point for each row."""
        d, n = data.points.shape
        scales = self._full_scales(params)
        # With a key for each column, no draw depends on how many rows, columns or components follow it.
        keys = jax.random.split(key, 1 + d)
        labels = jax.random.choice(keys[0], self.n_components, (n,), p=params.mixing)
        noise = jax.vmap(lambda key: jax.random.normal(key, (n,), data.points.dtype))(keys[1:])

        def place(k: Array, points: Array) -> Array:
            spread = scales[k] @ noise if scales.ndim == 3 else scales[k][:, None] * noise
            return jnp.where(labels == k, (params.means[k] - data.center)[:, None] + spread, points)

        return data._replace(points=jax.lax.fori_loop(0, self.n_components, place, noise))

    def align(self, params: Params, reference: Params) -> Params:
        """Match components by the Bhattacharyya distances of their margins."""
        return self.reorder(params, best_order(self._mismatch(params, reference)))

    def reorder(self, params: Params, order: Array | np.ndarray) -> Params:
        scales = params.scales if self.covariance == "tied" else params.scales[order]
        return Params(params.mixing[order], params.means[order], scales)

    def workspace(self, data: Data) -> int:
        d, n = data.points.shape
        k = self.n_components
        matrix = d * d if self.covariance in ("full", "tied") else d
        each = 2 * k + 1 + d + (matrix + d) // 2 if self._expands(data) else k * (4 + 3 * d)
        step = self._blocks(data).size * each + 4 * k * matrix
        start = n * (k + 8)
        n_numbers = step + start if start > NEGLIGIBLE_START else step
        return n_numbers * data.points.dtype.itemsize

    def _mismatch(self, params: Params, reference: Params) -> Float[Array, "k k"]:
        ours = self._variances(params)[None]
        theirs = self._variances(reference)[:, None]
        gap = (params.means[None] - reference.means[:, None]) ** 2 / (ours + theirs)
        return (gap + 2 * jnp.log(ours + theirs) - jnp.log(ours) - jnp.log(theirs)).sum(axis=2)

    def _blocks(self, data: Data) -> Blocks:
        return Blocks.of(data.weights.shape[0])

    def _n_columns(self, data: Data) -> int | Array:
        return len(data.points)

    def _log_mixing(self, mixing: Array) -> Array:
        return safe_log(mixing)

    def _expands(self, data: Data) -> bool:
        narrow = len(data.points) <= WIDEST_EXPANDED or self.covariance in ("diagonal", "spherical")
        return narrow and data.points.dtype == np.float64 and self.variance_floor >= SMALLEST_EXPANDED

    def _pooled(self, variances: Array) -> Array:
        return variances.mean(axis=-1, keepdims=True) if self.covariance == "spherical" else variances

    def _floor(self, data: Data) -> Array:
        return self.variance_floor * self._pooled(data.variance)

    def _full_scales(self, params: Params) -> Array:
        """The scales, spelled out for every component and column."""
        xp = np if isinstance(params.scales, np.ndarray) else jnp
        return xp.broadcast_to(params.scales, (*params.means.shape, *params.scales.shape[2:]))  # type: ignore[return-value]

    def _variances(self, params: Params) -> Float[Array, "k d"]:
        squares = self._full_scales(params) ** 2
        return squares.sum(axis=2) if squares.ndim == 3 else squares

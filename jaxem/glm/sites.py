"""A survey on the working scale: standardised covariates, and a row of responses for each species."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxem.base import scaling
from jaxem.base.devices import on_cpu
from jaxem.base.numerics import full_precision, is_traced
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.glm.family import Family
from jaxem.glm.special import Either, namespace

T = TypeVar("T")

# Cells of Y worked on at once. On a CPU they stay in cache, and a slow species holds up few others.
CPU_CELLS = 2**16
# An accelerator wants few, large steps.
ACCELERATOR_CELLS = 2**23
# With fewer species than this the matrix products are bound by memory.
FEWEST_SPECIES = 16
# The lowest rung for a species' distinct responses. Cover from 80 points, or in whole percent, fits within it.
LEAST_DISTINCT = 128


class Sites(NamedTuple):
    """The data of all species' fits.

    A species' parameters are ordered as its dispersion, then one for each column of `effects` and of `X`.
    `offset`, `trials` and `weights` have one row if all species share them.
    """

    effects: Float[Array, "N e"]  # the intercept, then the covariates whose slopes no archetype shares
    X: Float[Array, "N d"]
    Y: Float[Array, "J N"]
    offset: Float[Array, "#J N"] | None = None
    trials: Float[Array, "#J N"] | None = None
    weights: Float[Array, "#J N"] | None = None
    tally: Float[Array, "J 2 U"] | None = None  # from `with_tally`: the distinct responses, and their weights

    @property
    def n_species(self) -> int:
        return self.Y.shape[0]

    @property
    def n_slopes(self) -> int:
        return self.X.shape[1]

    def n_own(self, family: Family) -> int:
        """How many parameters come before the slopes."""
        return family.n_dispersion + self.effects.shape[1]

    def columns(self) -> Float[Array, "N e+d"]:
        """The design matrix."""
        return namespace(self.X).concatenate([self.effects, self.X], axis=1)

    def without_last(self, count: int) -> "Sites":
        """The sites without this many of the last columns of `X`."""
        return self._replace(X=self.X[:, : self.n_slopes - count]) if count else self

    def for_normaliser(self) -> "Sites":
        """The cells over which to sum the terms that need no linear predictor."""
        return self if self.tally is None else self._replace(Y=self.tally[:, 0], weights=self.tally[:, 1])

    def weigh(self, terms: Float[Either, "J N"]) -> Float[Either, "J N"]:
        """Terms times their weights. One of weight 0 vanishes even if it overflowed."""
        if self.weights is None:
            return terms
        return namespace(terms).where(self.weights > 0, self.weights * terms, 0)

    def predictor(
        self, coefficients: Float[Either, "J m"], columns: Float[Either, "N m"]
    ) -> Float[Either, "J N"]:
        """The linear predictor, offset included."""
        eta = coefficients @ columns.T
        return eta if self.offset is None else eta + self.offset


@full_precision
def standardise(
    X: Either,
    Y: Either,
    family: Family,
    *,
    offset: Either = None,
    trials: Either = None,
    effects: Either = None,
    weights: Either = None,
    dtype: DTypeLike | None = None,
    n_unscaled: int = 0,
) -> tuple[Sites, dict[str, Any]]:
    """Centre and scale a survey, and say what was taken out. Traceable; NumPy input is worked on in float64.

    Args:
        X: Covariates, (N, d), without an intercept.
        Y: Responses, (N, J). They may be anything, NaN included, where the weight is 0.
        family: The response distribution.
        offset: A scalar, (N,) or (N, J).
        trials: Likewise, for the binomial.
        effects: Covariates whose slopes belong to each species, (N, e).
        weights: Frequencies, a scalar, (N,) or (N, J).
        dtype: The precision of the result. By default that of `X`, or JAX's if `X` is not of floats.
        n_unscaled: How many of the last columns of `X` are only centred, since their prior gives them a scale.
    """
    if family.has_trials != (trials is not None):
        raise ValueError(f"family {family.name!r} {'needs' if family.has_trials else 'takes no'} trials.")
    traced = is_traced((X, Y, offset, trials, effects, weights))
    xp: Any = jnp if traced else np
    X = xp.asarray(X)
    Y = xp.asarray(Y)
    if X.ndim != 2 or Y.ndim != 2 or len(X) != len(Y):
        raise ValueError(
            f"X and Y must be matrices with a row a site; their shapes are {X.shape} and {Y.shape}."
        )
    if dtype is None:
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if X.dtype == np.float32 else np.float64)
    exact = dtype if traced else np.float64
    n_sites, n_species = Y.shape

    def by_species(value: Either) -> Either:
        value = xp.asarray(value, exact)
        rows = value.T if value.ndim == 2 else value.reshape(1, -1)
        return xp.broadcast_to(rows, (len(rows), n_sites))

    offset, trials, weights = (None if a is None else by_species(a) for a in (offset, trials, weights))
    cell_weights = xp.ones((1, n_sites), exact) if weights is None else weights
    Y = Y.T if weights is None else xp.where(weights > 0, Y.T, family.placeholder)

    def center(rows: Either) -> Either:
        total = cell_weights.sum(axis=1)
        return (cell_weights * rows).sum(axis=1) / xp.where(total > 0, total, 1)

    y_center = offset_center = xp.zeros(n_species, exact)
    if family.link == "identity":
        y_center = center(Y)
        Y = Y - y_center[:, None]
    if offset is not None:
        middle = (
            center(offset) if len(offset) > 1 else xp.average(offset[0], weights=cell_weights.max(0))[None]
        )
        offset = offset - middle[:, None]
        offset_center = offset_center + middle

    taken = {"y_center": y_center, "offset_center": offset_center}
    X, taken["x_center"], taken["x_scale"] = scaling.standardise(X.astype(exact), cell_weights.max(0))
    if n_unscaled:
        kept = xp.where(xp.arange(X.shape[1]) < X.shape[1] - n_unscaled, 1, taken["x_scale"])
        X = X * kept[None]
        taken["x_scale"] = taken["x_scale"] / kept
    effects = xp.zeros((n_sites, 0), exact) if effects is None else xp.asarray(effects, exact)
    effects, taken["effect_center"], taken["effect_scale"] = scaling.standardise(effects, cell_weights.max(0))
    effects = xp.concatenate([xp.ones((n_sites, 1), exact), effects], axis=1)

    def cast(value: Either) -> Either:
        return value.astype(dtype) if traced else np.asarray(value, dtype, order="C")

    sites = jax.tree.map(cast, Sites(effects, X, Y, offset, trials, weights))
    sites = sites._replace(Y=family.inside(sites.Y))
    return sites, taken


def batch_width(n_species: int, n_sites: int, depth: int = 0) -> int:
    """How many species to work on at once, if each cell of Y costs `depth` more. The batches are even."""
    cells_each = n_sites * (1 + depth)
    cells = CPU_CELLS if on_cpu() else ACCELERATOR_CELLS
    n_batches = -(-n_species // max(FEWEST_SPECIES, cells // cells_each))
    return -(-n_species // n_batches)


def padded(sites: Sites, n_species: int, n_sites: int, n_effects: int, n_slopes: int) -> Sites:
    """NumPy sites filled up to capacities, with copies of the last species, sites of weight 0 and columns of 0."""
    weights = np.ones((1, len(sites.X)), sites.Y.dtype) if sites.weights is None else sites.weights

    def cells(rows: Either, fill: Any = "edge") -> Either:
        if rows is None:
            return None
        return pad(pad(rows, None, n_sites, fill=fill), n_species if len(rows) > 1 else None, fill="edge")

    Y = pad(sites.Y, n_species, n_sites, fill="edge")
    columns: Any = pad(sites.effects, n_sites, n_effects), pad(sites.X, n_sites, n_slopes)
    return Sites(*columns, Y, cells(sites.offset), cells(sites.trials), cells(weights, 0))  # type: ignore[arg-type]


def count_distinct(family: Family, sites: Sites) -> int:
    """A capacity for each species' distinct responses; 0 where a tally of them would save nothing."""
    if not family._has_series:
        return 0
    most = capacity(max(len(np.unique(y)) for y in sites.Y), LEAST_DISTINCT)
    return most if most < len(sites.X) else 0


def tally(y: Either, weights: Either) -> tuple[np.ndarray, np.ndarray]:
    """One species' distinct responses and their total weights. Most of a survey is zeros, and cover is rounded."""
    values, places = np.unique(y, return_inverse=True)
    return values, np.bincount(places, weights).astype(values.dtype)


def with_tally(sites: Sites, size: int) -> Sites:
    """NumPy sites with a tally of this size, so that a slow normaliser is computed once for each response."""
    if not size:
        return sites
    weights = np.broadcast_to(1.0 if sites.weights is None else sites.weights, sites.Y.shape)
    rows: Either = np.array(
        [[pad(part, size) for part in tally(*each)] for each in zip(sites.Y, weights, strict=True)]
    )
    return sites._replace(tally=rows)


def take_species(sites: Sites, take: Callable[[Either], Either]) -> Sites:
    """Apply `take` to every array that has a row for each species."""
    rows = {name: getattr(sites, name) for name in ("Y", "offset", "trials", "weights", "tally")}
    return sites._replace(**{name: take(a) for name, a in rows.items() if a is not None and len(a) > 1})


def map_species(function: Callable[..., T], sites: Sites, *by_species: Any, width: int) -> T:
    """Call `function(sites, *by_species)` on `width` species at a time, and join its results."""
    n_species = sites.n_species
    if width >= n_species:
        return function(sites, *by_species)

    def batch(first: Array) -> T:
        def take(rows: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(rows, first, width)

        return function(take_species(sites, take), *jax.tree.map(take, by_species))

    # The last batch overlaps the one before it, which saves a padded copy of the data.
    firsts = np.minimum(np.arange(0, n_species, width), n_species - width)
    overlap = len(firsts) * width - n_species

    def join(batches: Array) -> Array:
        return jnp.concatenate([jax.lax.collapse(batches[:-1], 0, 2), batches[-1, overlap:]])

    return jax.tree.map(join, jax.lax.map(batch, firsts))

"""From X and y to a design's data, under `jit` and `vmap`."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxem.base import scaling
from jaxem.base.numerics import MISSING_CALL, full_precision
from jaxem.base.options import check_flag
from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.designs.columns import Columns
from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.design import Data, Unshrunk, inverse, root
from jaxem.mrash.designs.eigen import principal_axes
from jaxem.mrash.designs.rows import Rows, length_left


class Preparation(eqx.Module):
    """All that follows from X, the covariates and the weights, and so serves any response.

    Attributes:
        counts: The rows' weights.
        rows: Those and the covariates.
        covariate_means: Zeros without an intercept.
        per_column: As in `Unshrunk`, and so is `scales`.
        axes: For a background, the rotation's U.
    """

    design: DenseDesign
    counts: Float[Array, " n"]
    rows: Rows
    covariate_means: Float[Array, " c"]
    per_column: Float[Array, "1+c p"]
    scales: Float[Array, " p"] | None
    axes: Float[Array, "n m"] | None
    intercept: bool = eqx.field(static=True)

    @full_precision
    def data(self, y: Float[Array, " n"]) -> Data:
        """The regression of this response."""
        y, mean = _centre(y, self.counts, self.intercept)
        covariate_coef = self.rows.regress(y)
        alone = jnp.concatenate([(mean - self.covariate_means @ covariate_coef)[None], covariate_coef])
        if self.axes is None:
            data = self.design.regression(y)
        else:
            left = self.rows.project(y)
            left = jnp.where(length_left(left @ left, jnp.sum(self.rows.scale(y) ** 2)) == 0, 0, left)
            rotated = left @ self.axes
            data = self.design.regression(rotated, jnp.sum((left - self.axes @ rotated) ** 2))
        return dataclasses.replace(data, unshrunk=Unshrunk(alone, self.per_column, self.scales))

    @jax.jit
    @full_precision
    def cases(self, y: Float[Array, " n"], covariates: Array | None) -> Cases:
        """The data of this binary trait, with an intercept. Its `unshrunk.alone` is for the fit to find."""
        fixed = jnp.ones((len(y), 1), y.dtype)
        if covariates is not None:
            fixed = jnp.hstack([fixed, covariates.reshape(len(y), -1)])
        rows = Rows.of(self.counts, fixed)
        design = self.design
        per_column = self.per_column
        if self.axes is None:  # whose X is only centred
            design = dataclasses.replace(design, rows=rows)
            means = per_column[0] + self.covariate_means @ per_column[1:]
            per_column = jnp.zeros_like(per_column).at[0].set(means)
        unshrunk = Unshrunk(jnp.zeros_like(fixed[0]), per_column, self.scales)
        return Cases(design, jnp.where((y == 0) | (y == 1), y, jnp.nan), fixed, rows, self.axes, unshrunk)


def _centre(values: Array, counts: Array, intercept: bool) -> tuple[Array, Array]:
    return scaling.centre(values, counts) if intercept else (values, jnp.zeros_like(values[0]))


@functools.partial(jax.jit, static_argnames=("intercept", "standardize", "polygenic"))
@full_precision
def prepare_columns(
    X: Array,
    covariates: Array | None,
    weights: Array | None,
    prior_scale: Array | None,
    *,
    intercept: bool,
    standardize: bool,
    polygenic: bool,
) -> Preparation:
    counts = jnp.ones(len(X), X.dtype) if weights is None else weights
    n_rows = jnp.sum(counts > 0, dtype=X.dtype)
    X, x_means = _centre(X, counts, intercept)
    covariate_means = jnp.zeros(0, X.dtype)
    if covariates is not None:
        covariates, covariate_means = _centre(covariates.reshape(len(X), -1), counts, intercept)
    rows = Rows.of(weights, covariates)
    by_covariate = jax.vmap(rows.regress, 1, 1)(X)
    per_column = jnp.concatenate([(x_means - covariate_means @ by_covariate)[None], by_covariate])
    dof = rows.dof(counts.sum(), n_rows, 0)
    if not polygenic:
        design = DenseDesign.of(Columns.of(X), rows, counts.sum(), dof, standardize=standardize).scaled(
            prior_scale
        )
        return Preparation(design, counts, rows, covariate_means, per_column, None, None, intercept)

    # As in REML, the intercept's direction is not counted: it holds no data, and would invent a background.
    dof -= int(intercept) * jnp.minimum(1, counts.sum() / n_rows)
    columns = rows.project(X.T)
    norms = length_left(jnp.sum(columns**2, axis=1), jnp.sum(rows.scale(X.T) ** 2, axis=1))
    scales = (norms != 0).astype(X.dtype)
    if standardize:
        scales = root(jnp.maximum(dof + (intercept - 1), 1)) * inverse(norms)
    if prior_scale is not None:
        scales *= prior_scale
    columns *= scales[:, None]
    eigenvalues, axes = principal_axes(columns.T)
    design = DenseDesign.rotated(
        Columns.of((columns @ axes).T), eigenvalues, dof, of_columns=True, sweeps=True
    )
    return Preparation(design, counts, rows, covariate_means, per_column, scales, axes, intercept)


def as_traced_floats(values: Array, dtype: jnp.dtype) -> Array:
    """Floats, with NaN for the missing calls of int8 genotypes, which would otherwise pass for numbers."""
    floats = values.astype(dtype)
    return jnp.where(values == MISSING_CALL, jnp.nan, floats) if values.dtype == jnp.int8 else floats


def as_arrays(
    X: ArrayLike, y: ArrayLike, covariates: ArrayLike | None, sample_weight: ArrayLike | None
) -> tuple[Array, Array, Array | None, Array | None]:
    """The same four as floats of one precision, with their shapes checked."""
    X = jnp.asarray(X)
    y = jnp.asarray(y)
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(
            f"X must have the shape (n, p) and y (n,); got {X.shape} and {y.shape}. For many responses, "
            "vmap over y or call mrash.fit."
        )
    dtype = jnp.result_type(X, y, float)
    covariates, weights = (None if a is None else jnp.asarray(a, dtype) for a in (covariates, sample_weight))
    for name, array in (("covariates", covariates), ("sample_weight", weights)):
        if array is not None and array.shape[:1] != y.shape:
            raise ValueError(f"{name} has the shape {array.shape} but y has {len(y)} rows; they must match.")
    return as_traced_floats(X, dtype), as_traced_floats(y, dtype), covariates, weights


def as_scale(prior_scale: ArrayLike | None, p: int, dtype: jnp.dtype) -> Float[Array, " p"] | None:
    """The argument `prior_scale`, with its shape checked."""
    if prior_scale is None:
        return None
    scale = jnp.asarray(prior_scale, dtype)
    if scale.shape != (p,):
        raise ValueError(
            f"prior_scale has the shape {scale.shape} but there are {p} variants. Give one for each."
        )
    return scale


def prepare(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    *,
    covariates: Float[ArrayLike, "n c"] | None = None,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    intercept: bool = True,
    standardize: bool = False,
    polygenic: bool = False,
    prior_scale: Float[ArrayLike, " p"] | None = None,
) -> Data:
    """The data of `Model`. It works under `jit` and `vmap`, so it checks shapes but not values.

    The arguments mean what they do in `fit`. With `polygenic=True` the parameters have a `tau`, and their `coef`
    leaves out the background; with `standardize` or `prior_scale` too, it is for the scaled columns.
    """
    arrays = as_arrays(X, y, covariates, sample_weight)
    return _prepare(
        *arrays,
        as_scale(prior_scale, arrays[0].shape[1], arrays[0].dtype),
        intercept,
        standardize,
        check_flag("polygenic", polygenic),
    )


def prepare_cases(
    X: ArrayLike,
    y: ArrayLike,
    *,
    covariates: ArrayLike | None,
    standardize: bool,
    polygenic: bool,
    prior_scale: ArrayLike | None,
) -> Cases:
    """`prepare`, for a binary trait. A y that is neither 0 nor 1 is taken for NaN, and so fails its fit."""
    X, y, covariates, _ = as_arrays(X, y, covariates, None)
    options = {"intercept": True, "standardize": standardize, "polygenic": check_flag("polygenic", polygenic)}
    scale = as_scale(prior_scale, X.shape[1], X.dtype)
    return prepare_columns(X, covariates, None, scale, **options).cases(y, covariates)


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _prepare(
    X: Array,
    y: Array,
    covariates: Array | None,
    weights: Array | None,
    prior_scale: Array | None,
    intercept: bool,
    standardize: bool,
    polygenic: bool,
) -> Data:
    options = {"intercept": intercept, "standardize": standardize, "polygenic": polygenic}
    return prepare_columns(X, covariates, weights, prior_scale, **options).data(y)

"""Designs that are known only through products: sparse matrices and linear operators."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxem.base.options import check_count
from jaxem.base.types import ColumnLike
from jaxem.em.runtime.memory import check_fits
from jaxem.frontend.convert import is_sparse
from jaxem.frontend.tables import as_matrix, as_vector

# Columns formed at a time when their lengths have to be measured.
COLUMN_BATCH = 32
# (X b)ᵀr and bᵀ(Xᵀr) may differ by this share of their scale: loose enough for reduced-precision products.
ADJOINT_TOLERANCE = 1e-2
# X in any form that a user may give: an array, a SciPy or JAX sparse matrix, or any object with products.
AnyMatrix: TypeAlias = Any


class Sparse(eqx.Module):
    """A matrix as the positions and values of its entries, each position once."""

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def n_temporaries(self) -> int:
        return self.values.shape[0]

    def matvec(self, coef: Float[Array, " p"]) -> Float[Array, " n"]:
        return jax.ops.segment_sum(self.values * coef[self.columns], self.rows, self.shape[0])

    def rmatvec(self, rows: Float[Array, " n"]) -> Float[Array, " p"]:
        return jax.ops.segment_sum(self.values * rows[self.rows], self.columns, self.shape[1])

    def column_squares(self, weights: Float[Array, " n"] | None) -> Float[Array, " p"]:
        squares = self.values**2 if weights is None else self.values**2 * weights[self.rows]
        return jax.ops.segment_sum(squares, self.columns, self.shape[1])

    def row_squares(self, weights: Float[Array, " p"]) -> Float[Array, " n"]:
        return jax.ops.segment_sum(self.values**2 * weights[self.columns], self.rows, self.shape[0])


class Operator(eqx.Module):
    """A design matrix given by its products, for `fit(method="gradient")`.

    Arrays that a plain function closes over are compiled in as constants. To pass large ones as arguments,
    and to reuse compiled code when they change, bind them with `jax.tree_util.Partial`.

    Args:
        matvec: A linear JAX function from coefficients (p,) to X b, (n,).
        shape: (n, p).
        rmatvec: The function from r (n,) to Xᵀr. By default JAX derives it from `matvec`.
        column_squares: Each column's sum of squares before centring, (p,). Without it, or when rows are weighted, the
            columns are measured with p products.
        dtype: The precision of those measurements. `fit` sets it to that of the data.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None
    squares: Any
    shape: tuple[int, int] = eqx.field(static=True)
    dtype: DTypeLike = eqx.field(static=True)

    def __init__(
        self,
        matvec: Callable[[Array], Array],
        shape: tuple[int, int],
        *,
        rmatvec: Callable[[Array], Array] | None = None,
        column_squares: ColumnLike | None = None,
        dtype: DTypeLike = float,
    ) -> None:
        if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
            raise TypeError("matvec and rmatvec must be functions of one vector. Pass a matrix as X itself.")
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, columns); got {shape!r}.")
        self.shape = (check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1]))
        self.forward = matvec
        self.backward = rmatvec
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        self.squares = (
            None if column_squares is None else _read_squares(column_squares, self.shape[1], self.dtype)
        )

    def matvec(self, coef: Float[Array, " p"]) -> Float[Array, " n"]:
        """X b."""
        return jnp.asarray(self.forward(coef), coef.dtype)

    def rmatvec(self, rows: Float[Array, " n"]) -> Float[Array, " p"]:
        """Xᵀr."""
        if self.backward is not None:
            return jnp.asarray(self.backward(rows), rows.dtype)
        return jax.vjp(self.matvec, jnp.zeros(self.shape[1], rows.dtype))[1](rows)[0]

    def column_squares(self, weights: Float[Array, " n"] | None) -> Float[Array, " p"]:
        """Each column's sum of squares, with the rows weighted."""
        if weights is None and self.squares is not None:
            return jnp.asarray(self.squares)

        def measure(column: Array) -> Array:
            squares = self.matvec(jax.nn.one_hot(column, self.shape[1], dtype=self.dtype)) ** 2
            return squares.sum() if weights is None else squares @ weights

        return jax.lax.map(measure, jnp.arange(self.shape[1]), batch_size=COLUMN_BATCH)

    def row_squares(self, weights: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's sum of squares, with the columns weighted."""

        def measure(row: Array) -> Array:
            return self.rmatvec(jax.nn.one_hot(row, self.shape[0], dtype=self.dtype)) ** 2 @ weights

        return jax.lax.map(measure, jnp.arange(self.shape[0]), batch_size=COLUMN_BATCH)


def _read_squares(value: ColumnLike, n_columns: int, dtype: DTypeLike) -> np.ndarray:
    squares = as_vector(value, "column_squares").values
    if len(squares) != n_columns or squares.min() < 0:
        raise ValueError(
            f"column_squares must hold a sum of squares for each of the {n_columns} columns; got "
            f"{len(squares)} values, the least of them {squares.min()}."
        )
    return squares.astype(dtype)


def _is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _is_jax_sparse(value: object) -> bool:
    return any(_is_instance(value, "jax.experimental.sparse", name) for name in ("BCOO", "BCSR"))


def is_operator(X: AnyMatrix) -> bool:
    """Whether X offers only products. A SciPy sparse matrix is a table too, so it does not count."""
    return _is_jax_sparse(X) or (hasattr(X, "matvec") and hasattr(X, "shape"))


def as_operator(X: AnyMatrix, dtype: DTypeLike) -> Sparse | Operator:
    """Check a sparse matrix or an operator, and return it as a pytree that computes in `dtype`."""
    if _is_jax_sparse(X):
        X = _to_scipy(X)
    if is_sparse(X):
        entries = as_matrix(X, "X", allow_sparse=True).values.tocoo()  # type: ignore[attr-defined]
        arrays = entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data.astype(dtype)
        return Sparse(*map(jnp.asarray, arrays), shape=tuple(map(int, entries.shape)))  # type: ignore[arg-type]
    if isinstance(X, Operator):
        forward = X.forward
        backward = X.backward
        squares = X.squares
    else:
        forward = X.matvec
        backward = getattr(X, "rmatvec", None)
        squares = getattr(X, "column_squares", None)
        squares: Any = squares(None) if callable(squares) else squares
        if _is_instance(X, "scipy.sparse.linalg", "LinearOperator"):
            forward = _OnHost(X, transposed=False)
            backward = _OnHost(X, transposed=True)
    operator = Operator(forward, X.shape, rmatvec=backward, column_squares=squares, dtype=dtype)
    _check_products(operator)
    return operator


def write_out(X: AnyMatrix, dtype: np.dtype, budget: int) -> np.ndarray:
    """An operator's entries, from a product for each column or for each row, whichever are fewer."""
    n, p = X.shape
    check_fits(
        n * p * dtype.itemsize, budget, "the entries of the operator X", "fit without a polygenic background"
    )
    matrix = as_operator(X, dtype)
    product, count = (matrix.matvec, p) if p <= n else (matrix.rmatvec, n)
    found = jax.lax.map(
        lambda j: product(jax.nn.one_hot(j, count, dtype=dtype)), jnp.arange(count), batch_size=COLUMN_BATCH
    )
    return np.asarray(found).T if p <= n else np.asarray(found)


def apply_operator(X: AnyMatrix, coef: Float[np.ndarray, " p"]) -> Float[np.ndarray, " n"]:
    """X b on the host, for prediction."""
    X = _to_scipy(X) if _is_jax_sparse(X) else X
    if is_sparse(X):
        return as_matrix(X, "X", allow_sparse=True).values @ coef.astype(np.float64)
    product = X.matvec(
        coef if _is_instance(X, "scipy.sparse.linalg", "LinearOperator") else jnp.asarray(coef)
    )
    return np.asarray(product, np.float64)


def _to_scipy(matrix: Any) -> Any:
    from scipy import sparse

    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.ndim != 2 or matrix.n_sparse != 2:
        raise ValueError(f"A JAX sparse X must have two sparse dimensions and no others; got {matrix}.")
    indices = np.asarray(matrix.indices)
    stored = (indices < matrix.shape).all(axis=1)  # JAX pads with indices that are out of range
    return sparse.coo_array((np.asarray(matrix.data)[stored], tuple(indices[stored].T)), shape=matrix.shape)


class _OnHost(eqx.Module):
    """A product with a SciPy operator, which JAX cannot trace and has to call back for."""

    operator: Any = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    def on_host(self, vectors: Any) -> np.ndarray:
        vectors = np.asarray(vectors)
        product = self.operator.rmatvec if self.transposed else self.operator.matvec
        return np.apply_along_axis(product, -1, vectors).astype(vectors.dtype)

    def __call__(self, vector: Array) -> Array:
        if not isinstance(vector, jax.core.Tracer):  # type: ignore[attr-defined]
            return jnp.asarray(self.on_host(vector))
        result = jax.ShapeDtypeStruct((self.operator.shape[self.transposed],), vector.dtype)
        return jax.pure_callback(self.on_host, result, vector, vmap_method="expand_dims")


def _check_products(operator: Operator) -> None:
    """Try the operator on random vectors. A wrong transpose or length would give a wrong fit in silence."""
    rng = np.random.default_rng(0)
    rows, coef = (jnp.asarray(rng.normal(size=size), operator.dtype) for size in operator.shape)
    image = _try_product("matvec", operator.matvec, coef, len(rows))
    back = _try_product("rmatvec", operator.rmatvec, rows, len(coef))
    forward = image @ np.asarray(rows)
    backward = back @ np.asarray(coef)
    if abs(forward - backward) > ADJOINT_TOLERANCE * np.linalg.norm(image):
        raise ValueError(
            f"X's rmatvec is not the transpose of its matvec, or matvec is not linear: for random b and r, "
            f"(X b)ᵀr is {forward:.6g} but bᵀ(Xᵀr) is {backward:.6g}."
        )
    if operator.squares is not None:
        column = int(operator.squares.argmax())
        unit = jnp.asarray(np.arange(len(coef)) == column, operator.dtype)
        found = np.sum(np.asarray(operator.matvec(unit)) ** 2)
        if not np.isclose(found, operator.squares[column], rtol=ADJOINT_TOLERANCE, atol=0):
            raise ValueError(
                f"column_squares is {operator.squares[column]:.6g} for column {column}, whose sum of squares "
                f"is {found:.6g}. Give the sums before centring, or leave them out to have them measured."
            )


def _try_product(name: str, product: Callable[[Array], Array], vector: Array, length: int) -> np.ndarray:
    try:
        shape = jax.eval_shape(product, vector).shape
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"X's {name} cannot be traced by JAX. Write it with jax.numpy, or wrap NumPy code in a "
            "scipy.sparse.linalg.LinearOperator."
        ) from error
    if shape != (length,):
        raise ValueError(f"X's {name} returns the shape {shape}, but X's shape asks for ({length},).")
    result = np.asarray(product(vector), np.float64)
    if not np.isfinite(result).all():
        raise ValueError(f"X's {name} returns NaN or infinity for a finite vector; X must be finite.")
    return result

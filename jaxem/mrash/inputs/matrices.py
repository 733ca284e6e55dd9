"""Checks of a matrix of cross products or correlations, and of the vectors that go with it."""

import numpy as np

from jaxem.base.messages import listed
from jaxem.base.types import TableLike
from jaxem.em.runtime.memory import check_fits
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import Table, as_matrix, check_finite
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.inputs.names import by_name, labels_of

# Correlations rounded to three decimals are off by this much. Matrices further from valid are refused.
ROUNDED_ENTRY = 5e-4
# Errors below this many roundings of the input's precision pass without a word.
SILENT_ROUNDINGS = 100
# Statistics disagree with the matrix when what it rules out exceeds this many standard errors, in length.
DISAGREEMENT = 1.0
# The share of yᵀy by which rounding may make the fitted squares exceed it.
EXCESS = 1e-6
# An eigendecomposition holds this many matrices in float64: its input, its result and LAPACK's workspace.
SQUARES_HELD = 5


def check_pair(matrix: TableLike, name: str, vectors: TableLike, other: str) -> tuple[Table, Table]:
    gram = as_matrix(matrix, name, allow_nan=True)
    values = gram.values
    remedy = f"Drop such variants from both {name} and {other}."
    if values.shape[0] != values.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {values.shape}.")
    if np.isnan(values.sum()):
        # Some programs put 1 on the diagonal whatever the variant.
        if (empty := np.flatnonzero(np.isnan(values).sum(axis=1) >= max(len(values) - 1, 2))).size:
            names = empty.tolist() if gram.columns is None else [gram.columns[j] for j in empty]
            raise ValueError(
                f"{name} is NaN all along the rows and columns {listed(names)}. A variant that is constant in "
                f"the sample, or has a missing call, has no correlations. {remedy}"
            )
        check_finite(gram, name, remedy=remedy)
    products = as_matrix(vectors, other, if_missing=remedy)
    check_rows(**{name: gram, other: products})
    if gram.rows is None and gram.columns is not None and (labels := labels_of(products)) is not None:
        ordered = by_name(products.values.T, labels, gram.columns, other).T
        products = Table(ordered, products.columns)
    diagonal = np.diagonal(values)
    if diagonal.min() < 0:
        raise ValueError(
            f"{name} is not positive semi-definite: its diagonal is negative in row {diagonal.argmin()}."
        )
    uneven = np.abs(values - values.T) > 2 * ROUNDED_ENTRY * np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} must be symmetric, but [{i}, {j}] is {values[i, j]:g} and [{j}, {i}] {values[j, i]:g}."
        )
    return gram, products


def variant_names(gram: Table, products: Table) -> tuple[str, ...] | None:
    if (
        gram.columns is None
        and products.rows is not None
        and all(isinstance(row, str) for row in products.rows)
    ):
        return tuple(products.rows)
    return gram.columns


def check_definite(gram: Table, name: str) -> tuple[Factor, str | None]:
    """Its factor, and a warning to give if it has negative eigenvalues that rounding can explain."""
    eps = float(np.finfo(gram.values.dtype).eps)
    values = gram.values.astype(np.float64)
    factor = Factor.of((values + values.T) / 2, eps)
    lowest = factor.values[-1]
    cause = f"{name} is not positive semi-definite: as correlations, its lowest eigenvalue is {lowest:.3g}."
    # Independent errors in the entries move an eigenvalue by at most about 2√p of one.
    if lowest < -2 * np.sqrt(len(values)) * ROUNDED_ENTRY:
        raise ValueError(
            f"{cause} Compute it from one set of complete rows, not pair by pair or thresholded."
        )
    if is_rounded(gram, factor):
        return factor, f"{cause} That is small enough to be rounding, so such eigenvalues were set to 0."
    return factor, None


def is_rounded(gram: Table, factor: Factor) -> bool:
    """Whether a matrix has negative eigenvalues beyond those that its own precision brings."""
    return factor.values[-1] < -SILENT_ROUNDINGS * np.finfo(gram.values.dtype).eps * factor.values[0]


def check_room(matrix: TableLike, name: str, budget: int, remedy: str) -> None:
    """Refuse, from its shape alone, a square matrix that is too large to check and decompose."""
    shape = getattr(matrix, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1]:
        side = shape[0]
        detail = f"the decomposition of {name}, a matrix of {side:,} × {side:,}"
        check_fits(SQUARES_HELD * 8 * side**2, budget, detail, remedy)

"""Check the arguments of `ash.fit`, and choose each problem's units and grid."""

import math
from typing import Any

import numpy as np

from jaxem.base.types import TableLike
from jaxem.frontend.aligning import check_rows, match_columns
from jaxem.frontend.columns import check_simplex
from jaxem.frontend.tables import Table, as_matrix, refuse

# Variances besides 0. A fixed number lets new data reuse compiled code, and this many are at least as close
# as ashr's (a factor of √2 in sd) over a 30,000-fold range.
GRID_SIZE = 31
# Where even a factor of 2 in sd would not span the range, the grid is lengthened.
WIDEST_SPACING = 2.0
# As in Stephens (2017): from a tenth of the least standard error to twice the largest excess over the noise,
# and over an eightfold range at least.
NARROWEST = 0.1
WIDEST = 2.0
LEAST_RANGE = 8.0
# The share of a warm start that is spread evenly, so that no estimate begins with a vanishing likelihood.
START_SPREAD = 1e-3


def read_estimates(estimates: TableLike, standard_errors: TableLike | float) -> tuple[Table, Table]:
    """Both arguments as checked tables with a column a problem. The standard errors may have just one."""
    table = as_matrix(estimates, "estimates", allow_nan=True, allow_inf=True)
    n_estimates, n_problems = table.values.shape
    if np.isscalar(standard_errors) or getattr(standard_errors, "shape", None) == ():
        standard_errors = np.full(n_estimates, standard_errors)
    errors = as_matrix(standard_errors, "standard_errors", allow_nan=True, allow_inf=True)
    check_rows(estimates=table, standard_errors=errors)
    if errors.values.shape[1] not in (1, n_problems):
        raise ValueError(
            f"estimates has {n_problems} columns but standard_errors has {errors.values.shape[1]}; "
            "give as many, or one for all."
        )
    if errors.values.shape[1] > 1 and set(errors.columns or ()) & set(table.columns or ()):
        errors = match_columns(
            errors, "standard_errors", table.columns, n_problems, allow_nan=True, allow_inf=True
        )
    refuse(errors, errors.values < 0, "standard_errors must not be negative")
    lacking = ~np.isfinite(table.values) & np.isfinite(errors.values)
    refuse(table, lacking, "estimates must be finite unless a standard error of NaN leaves it out")
    return table, errors


def read_start(mixing: Any, shape: tuple[int, int]) -> np.ndarray:
    """Starting weights for every problem, from one set for all or a set each."""
    values = as_matrix(mixing, "init").values.astype(np.float64)
    values = values.T if values.shape == (shape[1], 1) else values
    if values.shape not in (shape, (1, shape[1])):
        raise ValueError(
            f"init has weights of shape {np.shape(mixing)}, but there are {shape[0]} problem(s) with "
            f"{shape[1]} grid variances each. Give one weight a variance."
        )
    values = check_simplex(values, "init", relative=True)
    return np.broadcast_to((1 - START_SPREAD) * values + START_SPREAD / shape[1], shape)


def is_informative(standard_errors: np.ndarray) -> np.ndarray:
    """Whether each estimate takes part in fitting the prior."""
    return (standard_errors > 0) & np.isfinite(standard_errors)


def choose_units(standard_errors: np.ndarray) -> np.ndarray:
    """For each problem a power of two near its typical standard error, so that dividing by it is exact."""
    used = is_informative(standard_errors)
    exponents = np.frexp(np.where(used, standard_errors, 0))[1]
    return np.ldexp(1.0, exponents.sum(axis=-1, keepdims=True) // used.sum(axis=-1, keepdims=True).clip(1))


def automatic_grid(estimates: np.ndarray, standard_errors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each problem, 0 and then variances in geometric progression that span its `used` estimates."""
    least = np.where(used, standard_errors, np.inf).min(axis=1)
    narrowest = NARROWEST * np.where(used.any(axis=1), least, 1)
    excess = (np.where(used, estimates, 0) ** 2 - np.where(used, standard_errors, 0) ** 2).max(axis=1)
    widest = np.maximum(WIDEST * np.sqrt(excess.clip(0)), LEAST_RANGE * narrowest)
    steps = np.log(widest / narrowest).max() / math.log(WIDEST_SPACING)
    size = GRID_SIZE * math.ceil((steps + 1) / GRID_SIZE)
    return np.pad(np.geomspace(narrowest, widest, size, axis=1) ** 2, ((0, 0), (1, 0)))


def check_range(name: str, scaled: np.ndarray, dtype: np.dtype, *, also_small: bool = False) -> None:
    """Refuse values, in units of the typical standard error, whose squares and ratios `dtype` cannot hold."""
    limit = float(np.finfo(dtype).max) ** 0.22  # a ratio of two squares is a fourth power
    sizes = np.abs(scaled[np.isfinite(scaled) & (scaled != 0)])
    if sizes.size and (sizes.max() > limit or (also_small and sizes.min() < 1 / limit)):
        remedy = "Check the values" + (
            ", or use float64 data with jax_enable_x64" if dtype == np.float32 else ""
        )
        raise ValueError(
            f"{name} runs from {sizes.min():.3g} to {sizes.max():.3g} typical standard errors, beyond the "
            f"factor of {limit:.1g} that {dtype} allows. {remedy}. A standard error of exactly 0 or "
            "infinity is allowed."
        )

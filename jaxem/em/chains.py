"""What samplers share: whether their chains agree, and the way to ArviZ."""

import importlib
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

A = TypeVar("A", Array, np.ndarray)


def optional(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: pip install '{package}'.") from error


def compare_halves(means: A, variances: A, length: int) -> tuple[A, A]:
    """The split R-hat and the effective sample size, from each half of each chain along the first axis.

    The size is the number of independent draws whose mean would be as precise as the halves show theirs to be.
    Both are NaN for what never moves.
    """
    xp = means.__array_namespace__()
    within = xp.maximum(variances, 0).mean(axis=0)
    between = means.var(axis=0, ddof=1)
    whole = xp.where(within + between > 0, within + between, np.nan)
    rhat = xp.sqrt((length - 1) / length * whole / xp.maximum(within, xp.finfo(whole.dtype).eps * whole))
    return rhat, len(means) * whole / xp.maximum(between, whole / length)


def compare_chains(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`compare_halves`, for draws that lead with the chain and the draw."""
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2:], np.nan), np.full(draws.shape[2:], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]) - draws[0, 0]
    return compare_halves(halves.mean(axis=1), halves.var(axis=1), half)


def to_arviz(groups: dict[str, dict[str, np.ndarray]], **labels: Any) -> Any:
    """ArviZ's own object, with these `dims` and `coords`."""
    arviz = optional("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)

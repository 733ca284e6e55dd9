"""Checks of scalar options. Each returns the value as a plain Python object."""

import math
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

from jaxem.base.messages import suggestion

T = TypeVar("T")

# Far above real use, yet low enough that a few numbers for each run fit in any memory.
MOST_RUNS = 10**7


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        count = None if _is_flag(value) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(f"{name} must be an integer, got {_show(value)}.")
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}.")
    return count


def check_runs(name: str, value: object, minimum: int = 1) -> int:
    """Return a number of starts, replicates or draws, refusing one that no machine would finish."""
    if (count := check_count(name, value, minimum)) > MOST_RUNS:
        raise ValueError(f"{name} must be at most {MOST_RUNS:,}, got {count:,}. Ask for fewer a call.")
    return count


def check_choice(name: str, value: object, choices: Iterable[T]) -> T:
    """Return the member of `choices` that equals `value`."""
    choices = tuple(choices)
    if getattr(value, "ndim", 0) == 0:
        for choice in choices:
            if value is choice or value == choice:
                return choice
    listing = ", ".join(map(repr, choices))
    raise ValueError(f"{name} must be one of {listing}; got {_show(value)}.{suggestion(value, choices)}")


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool, refusing what is merely truthy, such as "no"."""
    if not _is_flag(value):
        raise TypeError(f"{name} must be True or False, got {_show(value)}.")
    return bool(value)


def check_switch(name: str, value: object) -> bool:
    """As `check_flag`, where None, 0 and 1 are taken too."""
    return bool(value) if value in (None, 0, 1) else check_flag(name, value)


def check_positive(name: str, value: object) -> float:
    """Return `value` as a finite float above 0."""
    number = _as_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}.")
    return number


def check_nonnegative(name: str, value: object) -> float:
    """Return `value` as a finite float of at least 0."""
    number = _as_number(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {number}.")
    return number


def check_level(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = _as_number(name, value)
    if not 0 < number < 1:
        hint = f" For {number:g}% write {number / 100:g}." if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number}.{hint}")
    return number


def _kind(value: object) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool) or (_kind(value) == "b" and value.ndim == 0)


def _as_number(name: str, value: Any) -> float:
    looks_real = not isinstance(value, str | bytes) and _kind(value) not in ("c", "U", "S")
    if looks_real and not _is_flag(value) and getattr(value, "ndim", 0) == 0:
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must be a number, got {_show(value)}.")


def _show(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"an array of shape {tuple(value.shape)}"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."

"""Labels that were probably meant to be the same, and are not."""

import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from jaxem.base.messages import is_number, listed
from jaxem.errors import DataWarning, warn


def as_text(label: object) -> str:
    """A label as text that is the same whether it was read as 2, 2.0 or "2"."""
    return str(int(label)) if isinstance(label, float | np.floating) and label.is_integer() else str(label)


def spelling(label: object) -> str:
    """What is left of a label without its type, case, spaces and encoding."""
    text = " ".join(unicodedata.normalize("NFKC", as_text(label)).casefold().split()).rstrip(".")
    return text.removesuffix(".0")


def _value(label: Any) -> float | str:
    """A label's value, which is the same for 1, True and "01"."""
    is_numeric = is_number(label) if isinstance(label, str) else isinstance(label, Real | np.bool_)
    return float(label) if is_numeric else str(label)


def _kind(label: object) -> tuple[bool, bool]:
    return isinstance(label, str), isinstance(label, bool | np.bool_)


def is_declared(column: object) -> bool:
    """Whether the user made the column categorical, so that its levels are meant as they stand."""
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))


def warn_of_alike(levels: Iterable[object], name: str) -> None:
    """Warn of distinct levels that differ only in their spelling."""
    if np.asarray(levels).dtype.kind not in "OUT":
        return
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        spellings.setdefault(spelling(level), []).append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        warn(
            f"{name} has the levels {listed(alike)}, which differ only in case, spaces, type or encoding. Each "
            "is fitted as its own level. Correct them or, if they do differ, make the column categorical.",
            DataWarning,
        )


def find_labels(labels: np.ndarray, known: np.ndarray, name: str) -> np.ndarray:
    """Where each of `labels` stands among the distinct `known`, or -1 if it is new.

    One that is a known label in another type is refused, and one in another spelling gets a warning.
    """
    import pandas as pd

    found = pd.Index(known).get_indexer(pd.Index(labels))
    if not len(new := np.asarray(labels)[found < 0]):
        return found
    values, twins = ({key(label): label for label in known} for key in (_value, spelling))
    equal = [(label, values[_value(label)]) for label in new if _value(label) in values]
    pairs = [(label, twins[spelling(label)]) for label in new if spelling(label) in twins]
    if retyped := [pair for pair in equal if _kind(pair[0]) != _kind(pair[1])]:
        given, meant = zip(*retyped, strict=True)
        raise ValueError(
            f"{name} has {listed(given)} in place of {listed(meant)}: they differ only in type. "
            "Convert one side, with .astype(str) for example."
        )
    if pairs:
        given, meant = zip(*pairs, strict=True)
        warn(
            f"{name} has {listed(given)}, which differ from {listed(meant)} only in case, spaces or "
            "encoding. They are taken as new. If they are the same, correct them.",
            DataWarning,
        )
    return found

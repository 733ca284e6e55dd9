"""Names for the types of frames and their labels, which a module can use without importing pandas."""

from typing import TYPE_CHECKING, Any, Optional, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = Any
"""A frame or series of pandas or of narwhals. They share no base class: `is_pandas` tells them apart."""

RowLabels: TypeAlias = Optional["pd.Index"]
"""The index of a pandas object, or None for data that have no row labels."""

"""Rows as CSV text that reads back exactly, and that a spreadsheet can open safely."""

import csv
import io
import re
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from jaxem.base.messages import is_number
from jaxem.study.rows import Rows

# A spreadsheet runs such text as a formula, unless an apostrophe goes before it. Text that already begins so
# gets one more, which makes the step reversible.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def write_csv(frame: pd.DataFrame, file: BinaryIO) -> None:
    """Write `frame` to a binary file."""
    safe = frame.copy(deep=False)
    for name, column in frame.items():
        if column.dtype.kind == "O" and any(map(_is_formula, column.unique())):
            safe[name] = pd.Series(map(_escape, column), column.index, dtype=object)
    safe.to_csv(file, index=False, header=list(map(_escape, frame.columns)), lineterminator="\r\n")


def read_rows(content: bytes, n_settings: int) -> Rows:
    """The columns after the settings, which the caller knows."""
    # Python's float reads back exactly what was written, which the default parser of older pandas does not.
    columns = list(zip(*csv.reader(io.StringIO(content.decode(), newline="")), strict=True))
    return {_unescape(name): _typed(name, cells) for name, *cells in columns[n_settings:]}


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value)) and not is_number(value)


def _escape(value: object) -> Any:
    return f"'{value}" if _is_formula(value) else value


def _unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _is_formula(text[1:]) else text


def _typed(name: str, cells: list[str]) -> np.ndarray:
    if name == "status":
        return np.array(cells)
    if cells[0] in ("True", "False"):
        return np.array(cells) == "True"
    if cells[0].removeprefix("-").isdigit():
        return np.array(list(map(int, cells)), dtype=np.int64)
    return np.array([float(cell or "nan") for cell in cells])

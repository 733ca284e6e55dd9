"""Wording for input errors: where a value sits, and why a column of text is not a column of numbers."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Enough names to recognise the problem, few enough to read.
_MAX_LISTED = 6
# A cause shows in the first few thousand distinct values if it shows at all.
_MAX_INSPECTED = 5000
# Text within this many rows of the top, above numbers, may be part of the file's header.
_HEADER_ROWS = 3

_MISSING_MARKS = frozenset(
    ["", "-", "--", ".", "?", "–", "—", "na", "n/a", "n.a.", "nd", "n.d.", "null", "none", "missing", "#n/a"]
)
_CAUSES = (
    (
        r".*[;\t|].*",
        "The file may have been read with the wrong separator: pass sep= to read_csv, "
        "and decimal=',' if it has decimal commas.",
    ),
    (
        r"[-+]?[1-9]\d{0,2}(,\d{3})+",
        "The comma is a decimal comma or a thousands separator: "
        "read the file with decimal=',' or thousands=','.",
    ),
    (
        r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?",
        "That looks like a decimal comma: read the file with decimal=',' (polars: decimal_comma=True).",
    ),
    (
        r"[-+]?\d{1,3}([,.'\s]\d{3})+([.,]\d+)?",
        "That looks like a thousands separator: name it with thousands= when reading the file.",
    ),
    (r"#[A-Z/0]+[!?]", "That is a spreadsheet's error: mend the cell, or list it in na_values=."),
    (
        r"\([\d.,]+\)|[\d.,]+-",
        "That looks like an accountant's negative number: write it with a leading '-'.",
    ),
    (r"[−–]\s*[\d.,]+([eE][-+−]?\d+)?", "Its minus sign is a typographic one: replace it with '-'."),
    (
        r"[<>≤≥]=?\s*[-+]?[\d.,]+",
        "That looks like a detection limit: replace it with a number, or drop the row.",
    ),
    (
        r"\d{4}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d{2,4}",
        "That looks like a date: convert it to a number, such as days since the start.",
    ),
    (
        r"[$€£¥]\s*[-+]?[\d.,]+|[-+]?[\d.,]*\d\s*[^\d\s.,][^\d]{0,7}",
        "That looks like a number with a unit or symbol: strip it, then convert with pandas.to_numeric.",
    ),
    (
        r"([-+]?[\d.]+([eE][-+]?\d+)?\s+)+[-+]?[\d.]+([eE][-+]?\d+)?",
        r"The file may be separated by spaces: pass sep=r'\s+' to read_csv.",
    ),
)
CATEGORY_ADVICE = (
    "If the column is a category, encode it with pandas.get_dummies(..., drop_first=True) or a formula; "
    "if it labels the rows, make it the index or leave it out."
)


def listed(names: Iterable[object]) -> str:
    """Quote the first few names and count the rest."""
    names = list(names)
    shown = ", ".join(quoted(name) for name in names[:_MAX_LISTED])
    return shown if len(names) <= _MAX_LISTED else f"{shown} and {len(names) - _MAX_LISTED} more"


def quoted(value: Any) -> str:
    """The repr of a value, without NumPy's wrapper and cut to fit a message."""
    text = repr(value.item() if getattr(value, "shape", None) == () else value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(name: object, names: Iterable[object]) -> str:
    """A sentence that offers the nearest of `names`, or nothing if none is near."""
    texts = {text.casefold(): text for text in names if isinstance(text, str)}
    close = difflib.get_close_matches(name.casefold(), texts, 1) if isinstance(name, str) else []
    return f" Did you mean {texts[close[0]]!r}?" if close else ""


def place(row: int, column: int | None, rows: Any, columns: Sequence[str] | None) -> str:
    """Describe a cell by position, counted from 0, and by label where it has one."""
    where = f"row {row}"
    if rows is not None and quoted(rows[row]) != str(row):
        where += f" (label {quoted(rows[row])})"
    if column is None:
        return where
    return f"column {quoted(columns[column]) if columns else column}, {where}"


def is_number(text: str) -> bool:
    """Whether Python reads `text` as a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def explain_text(cells: Sequence[object], column_name: str | None) -> tuple[int, str]:
    """Pick the most telling text cell of a column, and say what probably made it text.

    Returns:
        The cell's row, and a sentence with the likely cause and its remedy.
    """
    first_row: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if isinstance(cell, str | bytes):
            first_row.setdefault((cell if isinstance(cell, str) else cell.decode("latin-1")).strip(), row)
    odd = {text: row for text, row in first_row.items() if not is_number(text)}
    if not odd:
        return min(first_row.values()), "The numbers are stored as text: convert them with pandas.to_numeric."
    last_odd = max(odd.values())
    if last_odd < _HEADER_ROWS and len(first_row) > 2 * len(odd):
        header = " If it belongs to a title, a second header or a row of units, skip that with skiprows=."
    else:
        header = ""
    row, cause = _cause(odd, len(first_row), column_name)
    return row, cause + header


def _cause(odd: dict[str, int], n_distinct: int, column_name: str | None) -> tuple[int, str]:
    """`odd` maps each text that is not a number to its first row."""
    words = [(text, row) for text, row in odd.items() if text.lower() not in _MISSING_MARKS][:_MAX_INSPECTED]
    if not words:
        return min(odd.values()), (
            "That looks like a mark for a missing value: list it in na_values= when reading the file, "
            "then drop or fill those rows."
        )
    for text, row in words:
        if text == column_name:
            return row, "That is the column's own name: the header line is repeated among the data."
    for pattern, cause in _CAUSES:
        hits = [row for text, row in words if re.fullmatch(pattern, text)]
        # One value such as "1,250" is ambiguous; others in its column can settle it.
        if 2 * len(hits) > len(words) and (len(hits) == len(words) or "comma or a" not in cause):
            return hits[0], cause
    if n_distinct > 2 * len(odd):
        return words[0][1], (
            "Most of the column is numbers, so this may be a typing error or a note: "
            "correct or drop that row."
        )
    return words[0][1], CATEGORY_ADVICE

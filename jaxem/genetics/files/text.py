"""Tables in text files, compressed or not, whose header may lie below comments."""

import contextlib
import csv
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxem.base.messages import explain_text, quoted
from jaxem.base.types import PathLike

# A header is sought among this many lines. A VCF's comments list every contig.
HEADER_LINES = 10_000
# Rows held as text at a time.
CHUNK_ROWS = 100_000
WHITESPACE = r"\s+"
_MISSING = ("", ".", "NA", "NAN", "-NAN", "#NA", "N/A", "#N/A", "NULL", "NONE", "-")


class Header(NamedTuple):
    """A table's column names, and how its rows are written."""

    names: list[str]
    separator: str
    skipped: int  # lines before the first row


@contextlib.contextmanager
def _reader(path: PathLike, **options: Any) -> Iterator[Any]:
    """pandas' reader of every cell as text, with errors that name the file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # which it gives as it drops cells
            reader: Any = pd.read_csv(
                file,
                compression="gzip" if file.suffix.lower() == ".bgz" else "infer",
                encoding="utf-8-sig",
                encoding_errors="replace",
                header=None,
                index_col=False,
                dtype=object,
                na_filter=False,
                iterator=True,
                **options,
            )
            with reader:
                yield reader
    except pd.errors.EmptyDataError:
        raise ValueError(f"{path} is empty.") from None
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise ValueError(
            f"{path} is not a regular table of text: {str(error).strip()} Mend that line. If the file is "
            "compressed, its name must end in .gz, .bgz, .bz2, .xz, .zip or .zst."
        ) from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is not what its ending says ({error})."
        ) from None


def first_lines(path: PathLike) -> list[str]:
    options = {"sep": "\x1f", "names": ["line"], "quoting": csv.QUOTE_NONE, "skip_blank_lines": False}
    with _reader(path, nrows=HEADER_LINES, chunksize=HEADER_LINES, **options) as reader:
        lines = [line for chunk in reader for line in chunk["line"].fillna("")]
    if lines and "\ufffd" in lines[0][:2]:
        raise ValueError(
            f"{path} is not plain text. Save it as UTF-8, or if it is compressed, end its name in .gz or the like."
        )
    return lines


def split(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == WHITESPACE else next(csv.reader([line], delimiter=separator), [])
    return [cell.strip().strip('"') for cell in cells]


def find_header(lines: list[str], count_known: Callable[[list[str]], int], fewest: int) -> Header | None:
    """The line above the first row of numbers that has the most known names, if it has at least `fewest`."""
    best = None
    for number, line in enumerate(lines):
        for separator in ("\t", ",", ";", "|", WHITESPACE):
            names = split(re.sub(r"^#+ *", "", line), separator)
            if (count := count_known(names)) >= fewest:
                best = Header(names, separator, number + 1)
                fewest = count + 1
        if best is not None and not line.startswith("#"):
            break
    return best


def read_rows(path: PathLike, header: Header, lines: list[str]) -> Iterator[pd.DataFrame]:
    """The rows as text, without comments and repeats of the header. Columns are numbered like the header's names."""
    width = len(header.names)
    first = next((line for line in lines[header.skipped :] if line.strip() and line[0] != "#"), "")
    cells = split(first, header.separator)
    has_row_names = len(cells) == width + 1 and cells[-1] != ""  # as R's write.table leaves them
    names = range(-int(has_row_names), width + 1)  # with room for a separator at the end of a line
    options = {"sep": header.separator, "names": names, "skiprows": header.skipped, "skipinitialspace": True}
    with _reader(path, chunksize=CHUNK_ROWS, **options) as reader:
        for chunk in reader:
            chunk = chunk.fillna("")
            leading = chunk[names[0]]
            marks = [cell for cell in leading.unique() if cell[:1] == "#" and cell.upper() not in _MISSING]
            is_row = ~leading.isin(marks) & (chunk[1] != header.names[1])
            if (is_blank := is_row & (leading == "")).any():
                is_row[is_blank] = (chunk[is_blank] != "").any(axis=1).to_numpy()
            chunk = chunk[is_row]
            uneven = chunk[width] != ""
            if header.separator == WHITESPACE:  # where an empty cell would shift those after it
                uneven |= chunk[width - 1] == ""
            if uneven.any():
                row = " ".join(chunk[uneven].iloc[0]).strip()
                raise ValueError(
                    f"{path} has {width} columns, but not in the row {quoted(row)}. Mend or drop it."
                )
            yield chunk


def as_numbers(cells: pd.Series, where: str, decimal_commas: bool = False) -> np.ndarray:
    """A column of numbers or of their text, with NaN for the usual marks of a missing one."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    numbers = np.array(pd.to_numeric(cells, errors="coerce"), float)
    odd = np.flatnonzero(np.isnan(numbers) & cells.notna().to_numpy())
    texts = pd.Series(cells.to_numpy(object)[odd], dtype=object).astype(str).str.strip()
    if decimal_commas:
        numbers[odd] = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    if (unread := np.isnan(numbers[odd]) & ~texts.str.upper().isin(_MISSING).to_numpy()).any():
        text = texts[unread].iloc[0]
        cause = explain_text([text], None)[1] if re.search(r"\d", text) else ""
        remedy = cause.partition(":")[0] + ". " if cause.startswith(("That", "The comma", "Its")) else ""
        raise ValueError(
            f"{where} must hold numbers, but it has {quoted(text)}. {remedy}Mend or drop that row."
        )
    return numbers

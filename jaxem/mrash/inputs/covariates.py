"""The `covariates` argument: numbers stay as they are, and a factor becomes indicators of its levels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxem.base.messages import CATEGORY_ADVICE, explain_text, listed, quoted
from jaxem.base.scaling import centre
from jaxem.base.types import TableLike
from jaxem.em.runtime.memory import check_fits
from jaxem.frontend.aligning import match_columns, select_columns
from jaxem.frontend.convert import as_frame, check_unique, column_names, is_pandas, is_sparse
from jaxem.frontend.labels import find_labels, is_declared, warn_of_alike
from jaxem.frontend.tables import Table, as_labels, as_matrix

_IF_MISSING = 'Pass missing="skip" to leave such rows out, or fill in the values.'
_IF_MISSING_LATER = 'Pass missing="skip" to give each its mean in the fit, or fill in the values.'


class Coding(NamedTuple):
    """How the user's columns became the fit's. A fit holds it as a dict."""

    columns: tuple[str, ...] | None
    levels: tuple[np.ndarray | None, ...]  # of each column, or None for numbers
    whole: int = -1  # the factor that keeps its first level, where there is no intercept to stand for it
    means: np.ndarray | None = None  # of the fit's columns

    def _kept(self, j: int) -> range:
        return range(int(j != self.whole), len(self.levels[j]))  # type: ignore[arg-type]

    def label(self, j: int, level: object = None) -> str:
        name = str(j) if self.columns is None else self.columns[j]
        return name if level is None else f"{name}[T.{level}]"

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of the fit's columns."""
        if all(levels is None for levels in self.levels):
            return self.columns
        return tuple(
            self.label(j, level)
            for j, levels in enumerate(self.levels)
            for level in ([None] if levels is None else levels[self._kept(j)])
        )

    def expand(self, codes: np.ndarray) -> np.ndarray:
        """The fit's columns, from numbers and levels' positions. NaN stays NaN."""
        parts = [
            column if levels is None else np.where(np.isnan(column), np.nan, column == self._kept(j))
            for j, (column, levels) in enumerate(zip(codes.T[:, :, None], self.levels, strict=True))
        ]
        return np.hstack(parts, dtype=np.float64)

    def members(self, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each level's name and rows, from the fit's columns."""
        first = 0
        for j, levels in enumerate(self.levels):
            width = 1 if levels is None else len(self._kept(j))
            marks = values[:, first : first + width] == 1
            first = first + width
            if levels is not None:
                rows = marks.T if j == self.whole else [~marks.any(axis=1), *marks.T]
                yield from zip((self.label(j, level) for level in levels), rows, strict=True)


class Covariates(NamedTuple):
    """Numbers and levels' positions, with NaN where missing."""

    codes: Table
    levels: tuple[np.ndarray | None, ...]


def _with_labels(value: TableLike) -> tuple[Any, tuple[str, ...] | None, bool] | None:
    """A pandas copy, its columns' names and whether its rows have labels; None if it holds only numbers."""
    frame = None if isinstance(value, Table) else as_frame(value, "covariates")
    if frame is None:
        if isinstance(value, Table | np.ma.MaskedArray) or is_sparse(value):
            return None
        if not is_declared(value):
            if (
                not isinstance(value, list | tuple)
                and getattr(value, "dtype", np.dtype(float)).kind not in "OUT"
            ):
                return None
            value = np.asarray(value, object)
            if value.ndim not in (1, 2) or not any(isinstance(cell, str) for cell in value.flat):
                return None
    import pandas as pd

    if frame is None:
        return pd.DataFrame(value).infer_objects(), None, False
    names = column_names(frame)
    table = frame.to_frame() if len(frame.shape) == 1 else frame
    check_unique(names or (), "covariates")
    if is_pandas(table):
        return None if all(dtype.kind in "biuf" for dtype in table.dtypes) else (table.copy(), names, True)
    if all(dtype.is_numeric() for dtype in table.schema.values()):
        return None

    def convert(column: Any) -> Any:
        order = column.dtype.categories if str(column.dtype).startswith("Enum") else None
        return pd.Series(column.to_list(), dtype=pd.CategoricalDtype(order) if is_declared(column) else None)

    return pd.DataFrame({column.name: convert(column) for column in table.iter_columns()}), names, False


def _is_factor(column: Any, name: str) -> bool:
    """Text that looks like misread numbers is refused, since it would give each number its own level."""
    if is_declared(column):
        return True
    cells = [] if column.dtype.kind in "biufcmM" else column.dropna().tolist()
    if not any(isinstance(cell, str) for cell in cells):
        return False
    row, cause = explain_text(cells, name)
    if not cause.startswith(CATEGORY_ADVICE) or not all(isinstance(cell, str) for cell in cells):
        cause = "It mixes text with numbers." if cause.startswith(CATEGORY_ADVICE) else cause
    elif 2 * len(set(cells)) > max(len(cells), 4):
        cause = "Most of its values occur once. If it labels the rows, make it the index or leave it out."
    else:
        warn_of_alike(sorted(set(cells)), f"Column {quoted(name)} of covariates")
        return True
    raise ValueError(
        f"Column {quoted(name)} of covariates has the text {quoted(cells[row])}. {cause} "
        'If it is a factor, say so with .astype("category").'
    )


def _as_codes(frame: Any, names: tuple[str, ...] | None, has_rows: bool, **options: Any) -> Table:
    table = as_matrix(frame, "covariates", **options)
    return Table(table.values, names, table.rows if has_rows else None)


def read_covariates(value: TableLike, skip: bool) -> Covariates:
    """The covariates of a fit."""
    options: dict[str, Any] = {"allow_nan": skip, "if_missing": _IF_MISSING}
    if (labelled := _with_labels(value)) is None:
        table = as_matrix(value, "covariates", **options)
        return Covariates(table, (None,) * table.values.shape[1])
    frame = labelled[0]
    levels = []
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        found = None
        if (seen := column.notna().to_numpy()).any() and _is_factor(column, str(column.name)):
            codes = np.full(len(frame), np.nan)
            codes[seen], found = as_labels(column[seen], "covariates")
            frame.isetitem(j, codes)
        levels.append(found)
    return Covariates(_as_codes(*labelled, **options), tuple(levels))


def encode(given: Covariates, weights: np.ndarray, intercept: bool, budget: int) -> tuple[np.ndarray, Coding]:
    """The fit's columns, with the levels of the rows that have weight. Gaps in the other rows take means."""
    codes = given.codes.values.astype(np.float64)
    levels = list(given.levels)
    factors = [j for j, found in enumerate(levels) if found is not None]
    for j in factors:
        used = np.unique(codes[weights > 0, j])
        levels[j] = levels[j][used.astype(int)]  # type: ignore[index]
        codes[:, j] = np.where(np.isin(codes[:, j], used), np.searchsorted(used, codes[:, j]), np.nan)
    if factors:
        size = 8 * len(codes) * sum(len(levels[j]) for j in factors)  # type: ignore[arg-type]
        check_fits(size, budget, "a column for each level in covariates", "merge levels")
    coding = Coding(given.codes.columns, tuple(levels), factors[0] if factors and not intercept else -1)
    values = coding.expand(codes)
    means = centre(np.nan_to_num(values), weights)[1]
    return np.where(np.isnan(values), means, values), coding._replace(means=means)


def in_order(value: TableLike, coding: Coding) -> Any:
    """The columns that the fit had, by name where both sides have names."""
    frame = as_frame(value, "covariates")
    if frame is None or coding.columns is None or column_names(frame) in (None, coding.columns):
        return value
    return select_columns(frame, "covariates", coding.columns)


def encode_new(value: TableLike, coding: Coding, skip: bool) -> Table:
    """The fit's columns for new rows."""
    options: dict[str, Any] = {}
    if coding.means is not None:
        options = {"allow_nan": skip, "if_missing": _IF_MISSING_LATER}
    if all(levels is None for levels in coding.levels):
        table = match_columns(value, "covariates", coding.columns, len(coding.levels), **options)
    else:
        import pandas as pd

        value = in_order(value, coding)
        if (labelled := _with_labels(value)) is None:  # a declared factor's levels can be numbers
            table = as_matrix(value, "covariates", allow_nan=True)
            labelled = pd.DataFrame(table.values, table.rows, table.columns), None, table.rows is not None
        frame = labelled[0]
        if frame.shape[1] != len(coding.levels):
            raise ValueError(f"covariates has {frame.shape[1]} columns but the fit had {len(coding.levels)}.")
        for j, levels in enumerate(coding.levels):
            if levels is not None:
                frame.isetitem(j, _positions(frame.iloc[:, j], levels, coding.label(j)))
        table = _as_codes(*labelled, **options)
    values = coding.expand(table.values)
    filled = values if coding.means is None else np.where(np.isnan(values), coding.means, values)
    return Table(filled, None, table.rows)


def _positions(column: Any, levels: np.ndarray, name: str) -> np.ndarray:
    seen = column.notna().to_numpy()
    where = f"Column {quoted(name)} of covariates"
    cells = column[seen].to_numpy()
    positions = np.full(len(column), np.nan)
    positions[seen] = found = find_labels(cells, levels, where)
    if (found < 0).any():
        raise ValueError(
            f"{where} has {listed(dict.fromkeys(cells[found < 0]))}, but the fit's levels are {listed(levels)}. "
            'Correct them, or make them missing and pass missing="skip".'
        )
    return positions

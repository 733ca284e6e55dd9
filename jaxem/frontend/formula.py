"""Design matrices from formulas, with factors, interactions and splines.

formulaic parses the user's text once, and codes the terms. In between, `expressions` computes each factor,
so that a saved formula is data: it is never parsed by formulaic again, nor evaluated as Python.
"""

import copy
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.messages import explain_text, listed, place, quoted
from jaxem.base.types import TableLike
from jaxem.frontend.aligning import row_labels, select_columns
from jaxem.frontend.convert import as_frame, column_names, is_pandas
from jaxem.frontend.frames import Frame, RowLabels
from jaxem.frontend.labels import is_declared, warn_of_alike
from jaxem.frontend.misreads import blaming_units_row, check_empty_end
from jaxem.frontend.results import Record, record
from jaxem.frontend.tables import Table, as_labels, as_matrix, as_vector, check_finite

if TYPE_CHECKING:
    import pandas as pd

# Far more coefficients than any survey has sites to estimate them from.
MOST_COLUMNS = 10_000
# formulaic visits every subset of a term's categorical factors, several times over.
MOST_CROSSED = 8
_NUMBER_LIKE = re.compile(r"\s*[<>≤≥]?\s*[-+−–$€£]?[\d.,'\s]*\d([eE][-+]?\d+)?\s*%?\s*")


@record("Formula")
class Formula(Record):
    """A formula with all that it learnt from the data: enough to build the same columns for new rows.

    Attributes:
        text: The formula as written.
        columns: The names of the design's columns.
        data_columns: All columns of the first data, which name those of a bare array later.
        variables: The columns of the data that it reads.
        categorical: Those of `variables` that were text or categories.
        terms: Each term, as the names of the factors that it multiplies.
        factors: The expression of each factor.
        levels: The levels of each categorical factor, the reference first.
        states: The knots, centres and scales of each stateful call, in order of evaluation.
    """

    text: str
    columns: tuple[str, ...]
    data_columns: tuple[str, ...]
    variables: tuple[str, ...]
    categorical: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, str]
    levels: dict[str, tuple[Any, ...]]
    states: tuple[dict[str, Any], ...]

    def __post_init__(self) -> None:
        from jaxem.frontend import expressions

        # Refuse an expression that is not allowed as it is loaded, not at the first prediction.
        for source in self.factors.values():
            expressions.variables(source)

    def _headline(self) -> dict[str, Any]:
        return {"text": self.text, "n_columns": len(self.columns)}

    @property
    def smooths(self) -> dict[str, np.ndarray]:
        """Each smooth's penalised columns. They come after all the others."""
        return _penalised_columns(self.factors, self.columns)

    @property
    def varying_slopes(self) -> list[str]:
        """The smooths that have a `by`."""
        states = [state for state in self.states if "projection" in state]
        return [label for label, state in zip(self.smooths, states, strict=True) if "by_center" in state]

    def per_unit(self) -> "Formula":
        """The formula whose smooths with `by` give the columns of a slope, and not of its product with `by`."""
        states = tuple(state | {"per_unit": True} if "by_center" in state else state for state in self.states)
        return dataclasses.replace(self, states=states)

    def apply(self, frame: TableLike, name: str = "X") -> Table:
        """Build the design for new rows, with the levels, knots and centres of the first data."""
        if as_frame(frame, name) is None:
            frame = _name_columns(frame, name, self.data_columns)
        frame = _as_data(frame, name)
        data = _read(frame, name, self.variables, self.categorical)
        table = _design(self, frame, name, data, dict(self.levels), iter(copy.deepcopy(self.states)))
        if table.columns != self.columns:
            raise ValueError(
                f"The formula gives the columns {listed(table.columns or ())} for {name}, "
                f"but gave {listed(self.columns)} when it was fitted."
            )
        return table


def build_design(
    formula: str, frame: TableLike, name: str = "X", *, allow_smooths: bool = False
) -> tuple[Table, Formula]:
    """Build a design matrix with no intercept column, its factors coded for a model that has an intercept.

    Args:
        formula: The right-hand side, such as `"~ bs(depth, df=4) + substrate * shade"`. `"~ 1"` gives no column.
        frame: A data frame, or a dict of columns. Missing values are errors: no row is ever dropped.
        name: The argument's name, for error messages.
        allow_smooths: Whether the caller can penalise the columns of `s(...)`.

    Returns:
        The design, and the formula that builds the same columns for new data.
    """
    from jaxem.frontend import expressions
    from jaxem.frontend.terms import parse

    frame = _as_data(frame, name)
    terms, factors = parse(formula, column_names(frame) or (), allow_smooths)
    variables = tuple(dict.fromkeys(v for source in factors.values() for v in expressions.variables(source)))
    data = _read(frame, name, variables, None)
    categorical = tuple(variable for variable in variables if not isinstance(data[variable], np.ndarray))
    for variable in categorical:
        if is_declared(_column(frame, name, variable)):
            continue
        warn_of_alike(data[variable].categories, f"Column {quoted(variable)} of {name}")
        users = [source for source in factors.values() if variable in expressions.variables(source)]
        if not all(source.startswith("C(") for source in users):
            _refuse_misread_numbers(frame, name, variable, data[variable])
    draft = Formula(
        text=formula,
        columns=(),
        data_columns=column_names(frame) or (),
        variables=variables,
        categorical=categorical,
        terms=terms,
        factors=factors,
        levels={},
        states=(),
    )
    levels: dict[str, tuple[Any, ...]] = {}
    states: list[dict[str, Any]] = []

    def blank_states() -> Iterator[dict[str, Any]]:
        while True:
            states.append({})
            yield states[-1]

    table = _design(draft, frame, name, data, levels, blank_states())
    return table, dataclasses.replace(draft, columns=table.columns, levels=levels, states=tuple(states))


def _as_data(value: TableLike, name: str) -> Frame:
    frame = as_frame(value, name)
    if frame is None:
        raise TypeError(
            f"A formula reads columns by name, so {name} must be a data frame or a dict of columns, "
            f"not {type(value).__name__}."
        )
    frame = frame.to_frame() if len(frame.shape) == 1 else frame
    if is_pandas(frame) and min(frame.shape) > 1 and frame.iloc[:, -1].isna().all():
        check_empty_end(str(frame.columns[-1]), frame.index, name, is_used=False)
    return frame


def _column(frame: Frame, name: str, variable: str) -> Frame:
    chosen = select_columns(frame, name, [variable])
    return chosen.iloc[:, 0] if is_pandas(chosen) else chosen[variable]


def _name_columns(value: Any, name: str, columns: tuple[str, ...]) -> Any:
    import pandas as pd

    is_text = isinstance(value, list | tuple) or getattr(value, "dtype", np.dtype(float)).kind in "OSUT"
    array = np.asarray(value, dtype=object) if is_text else as_matrix(value, name, allow_nan=True).values
    array = array[:, None] if array.ndim == 1 else array
    if array.shape[1:] != (len(columns),):
        raise ValueError(
            f"{name} has no column names, so it must have the {len(columns)} columns that the formula was "
            f"fitted to ({listed(columns)}), but its shape is {array.shape}. Better, pass a data frame."
        )
    return pd.DataFrame(array, columns=list(columns)).infer_objects()


def _read(
    frame: Frame, name: str, variables: tuple[str, ...], categorical: tuple[str, ...] | None
) -> dict[str, Any]:
    """Each variable as float64 or as a pandas categorical; its own dtype decides if `categorical` is None."""
    import pandas as pd

    chosen = select_columns(frame, name, variables)
    data = {}
    for j, variable in enumerate(variables):
        series = chosen.iloc[:, j] if is_pandas(chosen) else chosen[variable]
        with blaming_units_row(frame, name):
            if _holds_labels(series) if categorical is None else variable in categorical:
                codes, uniques = as_labels(series, f"Column {quoted(variable)} of {name}")
                data[variable] = pd.Categorical.from_codes(
                    codes, pd.Index(list(map(_level, uniques)), dtype=object)
                )
            else:
                data[variable] = as_vector(series, name).values.astype(np.float64)
    return data


def _holds_labels(series: Frame) -> bool:
    import narwhals as nw

    if not is_pandas(series):
        return series.dtype in (nw.String, nw.Categorical, nw.Enum)
    is_text = series.dtype.kind in "OSUT" and any(isinstance(cell, str) for cell in series)
    return is_text or series.dtype.name == "category"


def _level(value: object) -> bool | int | float | str:
    """A level as a plain value that can be saved, and that is the same whether it was read as 2 or 2.0."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float) else str(value)


def _refuse_misread_numbers(frame: Frame, name: str, variable: str, values: "pd.Categorical") -> None:
    """A column of numbers that was read as text would silently become a factor with a level for each row."""
    number_like = sum(bool(_NUMBER_LIKE.fullmatch(str(level))) for level in values.categories)
    if 2 * number_like > len(values.categories):
        row, cause = explain_text(list(values), variable)
        where = place(row, 0, row_labels(frame), [variable])
        raise ValueError(
            f"{name} has the text {quoted(values[row])} in {where}. {cause} "
            "If the column is meant as a factor, wrap it in C(...)."
        )


def _design(
    formula: Formula,
    frame: Frame,
    name: str,
    data: dict[str, Any],
    levels: dict[str, tuple[Any, ...]],
    states: Iterator[dict[str, Any]],
) -> Table:
    """Build the matrix. Factors that `levels` lacks are learnt from the data and added to it."""
    import pandas as pd
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    from jaxem.frontend import expressions

    rows = row_labels(frame)
    # Keys of our own, since a column of the data may have any name, "1" and "Intercept" included.
    keys = {label: f"\0{label}\0" for label in formula.factors}
    terms = [Term([Factor(keys[label], eval_method="lookup") for label in term]) for term in formula.terms]
    intercept = Term([Factor("1", eval_method="literal")])
    context = {}
    for label, source in formula.factors.items():
        try:
            value = expressions.evaluate(source, data, states)
            context[keys[label]] = _code(value, label, levels, len(frame), rows)
        except (ArithmeticError, LookupError, RuntimeError, StopIteration, TypeError, ValueError) as error:
            raise ValueError(f"The formula's {label} cannot be computed from {name}: {error}") from error
    _check_width(formula, {label: context[key] for label, key in keys.items()}, levels)
    spec = ModelSpec(SimpleFormula([intercept, *terms], _ordering="none"), na_action="ignore", output="numpy")  # pyright: ignore[reportArgumentType]
    try:
        matrix: Any = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(len(frame))), context=context)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"formula {formula.text!r} cannot be coded for {name}: {error}") from error
    columns = tuple(column.replace("\0", "") for column in matrix.model_spec.column_names[1:])
    is_penalised = np.zeros(len(columns), bool)
    for places in _penalised_columns(formula.factors, columns).values():
        is_penalised[places] = True
    order = np.argsort(is_penalised, kind="stable")
    values = np.asarray(matrix).take(1 + order, axis=1).astype(np.float64, copy=False)
    table = Table(values, tuple(columns[j] for j in order), rows)
    check_finite(table, f"The design that the formula builds from {name}")
    return table


def _penalised_columns(factors: dict[str, str], columns: tuple[str, ...]) -> dict[str, np.ndarray]:
    from jaxem.frontend.expressions import is_smooth

    return {
        label: np.flatnonzero([bool(re.fullmatch(rf"{re.escape(label)}\[\d+\]", name)) for name in columns])
        for label, source in factors.items()
        if is_smooth(source)
    }


def _check_width(formula: Formula, values: dict[str, Any], levels: dict[str, tuple[Any, ...]]) -> None:
    """Refuse an absurd design before it is built."""

    def width(label: str) -> int:
        value = values[label]
        if label in levels:
            return len(levels[label])
        return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])

    sizes = {":".join(term): math.prod(map(width, term)) for term in formula.terms}
    crossed = max((sum(label in levels for label in term) for term in formula.terms), default=0)
    if crossed > MOST_CROSSED:
        raise ValueError(
            f"formula {formula.text!r} crosses {crossed} factors in one term; the limit is {MOST_CROSSED}."
        )
    if sum(size for size in sizes.values() if size > 1) > MOST_COLUMNS:
        widest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"formula {formula.text!r} codes its factors and splines in more than {MOST_COLUMNS:,} columns, "
            f"which is the limit. {widest} alone has {sizes[widest]:,}. Leave out identifiers, or merge levels."
        )


def _code(value: Any, label: str, levels: dict[str, tuple[Any, ...]], n: int, rows: RowLabels) -> Any:
    """Hand a computed factor to formulaic: numbers as they are, and categories with their levels fixed."""
    import pandas as pd
    from formulaic.transforms import C

    from jaxem.frontend.expressions import Categories

    if isinstance(value, dict):
        return value
    factor = value if isinstance(value, Categories) else Categories(value)
    if np.shape(factor.values)[:1] != (n,):
        raise ValueError("it must depend on a column of the data.")
    if not isinstance(value, Categories) and value.dtype.kind in "biuf":
        return value if value.dtype.kind == "f" else value.astype(np.float64)
    codes, uniques = as_labels(factor.values, "it")
    seen = [_level(level) for level in uniques]
    known = levels.setdefault(label, tuple(seen if factor.levels is None else map(_level, factor.levels)))
    if unseen := [code for code, level in enumerate(seen) if level not in known]:
        row = int(np.isin(codes, unseen).argmax())
        raise ValueError(
            f"the level {quoted(seen[codes[row]])} in {place(row, None, rows, None)} is new. "
            f"The known levels are {listed(known)}."
        )
    if len(known) < 2:
        raise ValueError(f"its only level is {listed(known)}, so it has no effect to estimate. Leave it out.")
    return C(
        pd.Series(np.array(seen, dtype=object)[codes], dtype=object), factor.contrasts, levels=list(known)
    )

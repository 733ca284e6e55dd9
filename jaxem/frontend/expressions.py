"""Work out one factor of a formula, such as `bs(log(depth), df=4)`, without Python's `eval`.

A formula can come from a saved file, so its text is never run. This walks its syntax tree and knows only
arithmetic, comparisons and the functions listed here. Each of them acts row by row or keeps what it learnt
from the first data, so a prediction never depends on the other rows being predicted.
"""

import ast
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxem.errors import DataWarning, warn
from jaxem.frontend.smooths import smooth

_UNARY = (
    "abs arccos arcsin arcsinh arctan ceil cos cosh deg2rad exp exp2 expm1 floor log log10 log1p log2 "
    "sign sin sinh sqrt square tan tanh"
)
# Each function with its number of arguments. NumPy would take one more as `out`, and write over the data.
_ROW_WISE: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2) for name in ("arctan2", "hypot", "maximum", "minimum", "power")},
    "clip": (np.clip, 3),
    "where": (np.where, 3),
    "I": (lambda x: x, 1),
}
_STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("bs", "center", "poly", "scale", "standardize")},
    # Uncentred, these bases sum to one and would duplicate the intercept.
    **{name: functools.partial(TRANSFORMS[name], constraints="center") for name in ("cc", "cr", "cs")},
}
# Each basis's leading arguments after the data, and their limits. Smooth curves need df of 3 to 20.
_SIZES = {"bs": ("df", "knots", "degree"), "poly": ("degree",), **dict.fromkeys(("cc", "cr", "cs"), ("df",))}
MOST_DF = 1000
MOST_DEGREE = 50
# The arguments of a cubic spline after the data, in order.
_CUBIC_ARGUMENTS = ("df", "knots", "lower_bound", "upper_bound")
_CONTRASTS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("Diff", "Helmert", "Poly", "Sum", "Treatment")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")
    },
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclasses.dataclass(frozen=True)
class Categories:
    """What `C(...)` gives: values to be coded as a factor."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def quote_backticks(text: str) -> str:
    """Make `text` Python syntax by writing each name in backticks as `Q('name')`."""
    return STRING_OR_BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", text)


def variables(source: str) -> list[str]:
    """The columns that an expression reads. Raises `ValueError` if it uses anything that is not allowed."""
    return list(dict.fromkeys(_variables(_parse(source))))


def is_smooth(source: str) -> bool:
    """Whether an expression is a call of `s`."""
    return _is_smooth(_parse(source))


def _is_smooth(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and _name(node.func) == "s"


def _variables(node: ast.expr) -> Iterator[str]:
    if (column := _column(node)) is not None:
        yield column
    for child in _operands(node):
        if _is_smooth(child):
            raise ValueError(f"{ast.unparse(node)} is not allowed: a smooth must be a term of its own.")
        yield from _variables(child)


def _parse(source: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except SyntaxError:
        raise ValueError(f"{source!r} is not a valid expression.") from None


def _column(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _name(node: ast.expr) -> str:
    return ast.unparse(node).removeprefix("np.")


def _contrast(node: ast.expr) -> ast.expr:
    """Read a bare `contr.sum` or `Sum` as a call."""
    return ast.Call(node, [], []) if _name(node) in _CONTRASTS else node


def _operands(node: ast.expr) -> list[ast.expr]:
    """The expressions that `node` is computed from. This is the one place that decides what is allowed."""
    if _column(node) is not None or ast.unparse(node) == "np.pi":
        return []
    match node:
        case ast.Constant(value=None | bool() | int() | float() | str()):
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return [operand]
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            if type(op) in _OPERATORS or isinstance(op, ast.Eq | ast.NotEq):
                return [left, right]
            if isinstance(op, ast.BitXor):
                raise ValueError(f"{ast.unparse(node)} is not allowed: write a power with **.")
        case ast.Call(func=func, args=args, keywords=keywords):
            name = _name(func)
            operands = [*args, *(keyword.value for keyword in keywords)]
            if name in _ROW_WISE:
                if keywords or len(args) != _ROW_WISE[name][1]:
                    raise ValueError(f"{name} takes {_ROW_WISE[name][1]} unnamed argument(s) in a formula.")
                return operands
            if all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords):
                if name == "C":
                    return [*operands[:1], *map(_contrast, operands[1:])]
                if name in _STATEFUL or name in _CONTRASTS or name == "s":
                    return operands
    raise ValueError(
        f"{ast.unparse(node)} is not allowed in a formula. Compute it as a column of the data, or use "
        f"arithmetic, comparisons and these functions: C, {', '.join([*_STATEFUL, *_ROW_WISE])}."
    )


def evaluate(source: str, columns: dict[str, np.ndarray], states: Iterator[dict[str, Any]]) -> Any:
    """Compute an expression.

    Args:
        source: Its text.
        columns: The data, by name.
        states: Yields a dict for each stateful call in turn: empty to learn from the data, or as learnt.
    """
    with np.errstate(all="ignore"):
        return _evaluate(_parse(source), columns, states)


def _evaluate(node: ast.expr, columns: dict[str, np.ndarray], states: Iterator[dict[str, Any]]) -> Any:
    if (column := _column(node)) is not None:
        return columns[column]
    values = [_evaluate(child, columns, states) for child in _operands(node)]
    match node:
        case ast.Constant(value=value):
            return value
        case ast.Attribute():
            return np.pi
        case ast.List() | ast.Tuple():
            return values
        case ast.Compare(ops=[ast.Eq() | ast.NotEq() as op]):
            return (np.asarray(values[0], dtype=object) == values[1]) == isinstance(op, ast.Eq)
        case ast.UnaryOp(op=op) | ast.BinOp(op=op) | ast.Compare(ops=[op]):
            return _OPERATORS[type(op)](*map(_numbers, values))
    assert isinstance(node, ast.Call)
    name = _name(node.func)
    args = values[: len(node.args)]
    options = {
        str(keyword.arg): value for keyword, value in zip(node.keywords, values[len(args) :], strict=True)
    }
    if name in _ROW_WISE:
        return _ROW_WISE[name][0](*(args if name in ("I", "where") else map(_numbers, args)))
    if name == "s":
        options |= {"by": _numbers(options["by"])} if "by" in options else {}
        return smooth(list(map(_numbers, args)), options, next(states))
    if name not in _STATEFUL:
        return (Categories if name == "C" else _CONTRASTS[name])(*args, **options)
    _check_size(name, args, options)
    x = _numbers(args[0])
    if not np.isfinite(x).all():
        raise ValueError(f"{ast.unparse(node.args[0])} is not finite in row {np.isfinite(x).argmin()}.")
    state = next(states)
    is_first_data = not state
    basis = _STATEFUL[name](x, *args[1:], **options, _state=state)
    if is_first_data and state.get("cyclic"):
        given = dict(zip(_CUBIC_ARGUMENTS, args[1:], strict=False)) | options
        if given.get("lower_bound") is None or given.get("upper_bound") is None:
            _warn_of_period(ast.unparse(node), state["lower_bound"], state["upper_bound"])
    return basis


def _warn_of_period(call: str, lower: float, upper: float) -> None:
    warn(
        f"{call} takes its period from the data, as {upper - lower:g}, so {lower:g} and {upper:g} count as the "
        "same point of the cycle. Give the ends of one whole cycle, as in cc(month, df=4, lower_bound=0.5, "
        "upper_bound=12.5) or cc(hour, df=4, lower_bound=0, upper_bound=24).",
        DataWarning,
    )


def _check_size(name: str, args: list[Any], options: dict[str, Any]) -> None:
    given = dict(zip(_SIZES.get(name, ()), args[1:], strict=False)) | options
    for option, most in (("df", MOST_DF), ("degree", MOST_DEGREE)):
        if given.get(option) is not None and np.max(_numbers(given[option])) > most:
            raise ValueError(f"its {option} is {np.max(given[option]):,.0f}, and the limit is {most:,}.")


def _numbers(value: Any) -> np.ndarray:
    array = np.asarray(getattr(value, "__wrapped__", value))
    if array.dtype.kind not in "biuf":
        example = f", such as {array.flat[0]!r}" if array.size and isinstance(array.flat[0], str) else ""
        raise ValueError(f"it needs numbers, but is given text or a factor{example}.")
    return array.astype(np.float64, copy=False)

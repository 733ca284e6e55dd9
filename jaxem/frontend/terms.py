"""Read a formula's text into terms. formulaic parses it, with operators that refuse slips and absurd sizes."""

import ast
import itertools
import re
from collections.abc import Callable
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from jaxem.base.messages import suggestion
from jaxem.frontend.expressions import STRING_OR_BACKTICKS, is_smooth, quote_backticks

# All pairs of 60 columns stay below this. Coding takes seconds here, and each `*` doubles the count.
MOST_TERMS = 2000
# Products of terms are tried in pairs, most of which may be repeats; this many take a fraction of a second.
_MOST_PAIRS = 25 * MOST_TERMS

_SMOOTH = "Write cr(x, df=4) or bs(x, df=4), with the degrees of freedom fixed."
_FROM_R = {
    "offset": "Pass the offset as its own argument, as in offset=np.log(X['area']).",
    **dict.fromkeys(("factor", "as.factor", "ordered"), "Write C(x)."),
    "relevel": "Write C(x, contr.treatment('reference')).",
    **dict.fromkeys(("s", "te"), _SMOOTH),
    "ns": "Write cr(x, df=4) for a natural cubic spline.",
}
_R_CALL = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, _FROM_R))})\s*\(")


class _Refusal(Exception):
    """Why a formula is refused. `parse` puts "formula <text>" before the message."""


def _check_size(count: int, most: int = MOST_TERMS) -> None:
    if count > most:
        raise _Refusal(
            f"expands to more than {MOST_TERMS:,} interactions, which is the limit. `a * b * c` gives every "
            "interaction of its columns; `a + b + c` gives none, and `(a + b + c)**2` only those of pairs."
        )


def _refuse_square(term: Term) -> None:
    if len(term.factors) == 1:
        raise _Refusal(
            f"crosses {term} with itself, which in a formula is only {term} again. For a power write "
            f"I({term}**2) or poly({term}, 2)."
        )


def _product(multiply: Callable[..., Any]) -> Callable[..., Any]:
    def checked(left: OrderedSet, right: OrderedSet) -> Any:
        if len(left) == 1 and list(left) == list(right):
            _refuse_square(*left)
        _check_size(len(left) * len(right), _MOST_PAIRS)
        _check_size(len(terms := multiply(left, right)))
        return terms

    return checked


def _power(base: OrderedSet, exponent: OrderedSet) -> Any:
    """Expand `(a + b)**n` by one product at a time. formulaic would visit every sequence of n terms."""
    if not re.fullmatch(r"[1-9]\d*", text := " + ".join(map(str, exponent))):
        raise _Refusal(
            f"has the power {text}, which is no order of interaction. For a power write I(x**{text})."
        )
    if len(base) == 1:
        _refuse_square(*base)
    terms = base
    for _ in range(min(ast.literal_eval(text), len(base)) - 1):
        _check_size(len(terms) * len(base), _MOST_PAIRS)
        terms = OrderedSet(left * right for left, right in itertools.product(terms, base))
        _check_size(len(terms))
    return terms


def _difference(columns: tuple[str, ...]) -> Callable[..., Any]:
    def checked(left: OrderedSet, right: OrderedSet) -> Any:
        for factor in (factor for term in right for factor in term.factors):
            if factor.eval_method.value == "lookup" and factor.expr not in columns:
                raise _Refusal(
                    f"removes {factor.expr!r}, which is no column.{suggestion(factor.expr, columns)}"
                )
        return left - right

    return checked


class _Operators(DefaultOperatorResolver):
    columns: tuple[str, ...] = ()

    @property
    def operators(self) -> list[Operator]:
        return [self._checked(operator) for operator in super().operators]

    def _checked(self, usual: Operator) -> Operator:
        product = _product(usual.to_terms)
        checked = {"*": product, ":": product, "**": _power, "^": _power, "-": _difference(self.columns)}
        if usual.arity != 2 or usual.symbol not in checked:
            return usual
        rules: dict[str, Any] = {"precedence": usual.precedence, "associativity": usual.associativity}
        return Operator(usual.symbol, arity=2, to_terms=checked[usual.symbol], **rules)


def parse(
    text: str, columns: tuple[str, ...], allow_smooths: bool
) -> tuple[tuple[tuple[str, ...], ...], dict[str, str]]:
    """Each term but the intercept, as the names of its factors; and each factor's expression."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be text, such as '~ depth + substrate'; got {type(text).__name__}.")
    if not text.strip("~ \t\n"):
        raise ValueError(f"formula {text!r} has no terms; name a column, or write '~ 1' for none.")
    if re.match(r"\s*[^~\s](`[^`]*`|[^~`'\"])*~", text) and not re.match(r"[^~]*[({`][^)}`]*~", text):
        raise ValueError(
            f"formula {text!r} has a left-hand side. Remove it: the response is its own argument."
        )
    for call in _R_CALL.findall(STRING_OR_BACKTICKS.sub("", text)):
        if not (allow_smooths and call == "s"):
            remedy = "Write s(x1, x2)." if allow_smooths and call == "te" else _FROM_R[call]
            raise ValueError(f"formula {text!r} uses R's {call}(). {remedy}")
    operators = _Operators()
    operators.columns = columns
    context = {"__formulaic_variables_available__": list(columns)}
    try:
        parsed = formulaic.Formula(text, _parser=DefaultFormulaParser(operators), _context=context)  # pyright: ignore[reportAbstractUsage]
    except _Refusal as refusal:
        raise ValueError(f"formula {text!r} {refusal}") from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"formula {text!r} cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"formula {text!r} has several parts; it must be one sum of terms.")
    terms = [term for term in parsed if term.degree > 0]
    if len(terms) == len(parsed):
        raise ValueError(
            f"formula {text!r} removes the intercept, but the model always has its own: leave it in."
        )
    factors = {
        factor.expr: f"Q({factor.expr!r})"
        if factor.eval_method.value == "lookup"
        else quote_backticks(factor.expr)
        for term in terms
        for factor in term.factors
    }
    for term in terms:
        if term.degree > 1 and any(is_smooth(factors[factor.expr]) for factor in term.factors):
            raise ValueError(
                f"formula {text!r} crosses a smooth in {term}. For covariates that interact write s(x1, x2), and "
                "for a slope of z that varies, z + s(x, by=z)."
            )
    return tuple(tuple(factor.expr for factor in term.factors) for term in terms), factors

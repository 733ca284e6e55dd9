"""Replace equations of a traced function, however deep in its loops and calls."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
from jax.extend import core

# From an equation to itself, or to another with the same inputs and outputs.
Change = Callable[[core.JaxprEqn], core.JaxprEqn]


def _rewrite(node: Any, change: Change) -> Any:
    """A program, or an equation's parameter. Unchanged parts are kept."""
    if isinstance(node, core.Jaxpr):
        equations = [_rewrite_equation(equation, change) for equation in node.eqns]
        return node if _same(equations, node.eqns) else node.replace(eqns=equations)
    if isinstance(node, core.ClosedJaxpr):
        inner = _rewrite(node.jaxpr, change)
        return node if inner is node.jaxpr else node.replace(jaxpr=inner)
    if isinstance(node, tuple) and not _same(parts := [_rewrite(part, change) for part in node], node):
        return type(node)(*parts) if hasattr(node, "_fields") else tuple(parts)
    return node


def _rewrite_equation(equation: core.JaxprEqn, change: Change) -> core.JaxprEqn:
    params = {name: _rewrite(value, change) for name, value in equation.params.items()}
    return change(
        equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)
    )


def _same(these: Iterable[object], those: Iterable[object]) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def rewritten(function: Callable[..., Any], change: Change) -> Callable[..., Any]:
    """`function`, with `change` applied to every equation. Call it inside `jit`."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        program, shapes, rest = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()  # type: ignore[misc]
        results = core.jaxpr_as_fun(_rewrite(program, change))()
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), rest)

    return wrapped

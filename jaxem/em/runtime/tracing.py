"""A function's equations, and their hash. Only they show when a user's function has changed behind its name."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxem.base.numerics import is_traced
from jaxem.base.settings import without_debugging
from jaxem.base.types import AnyArray
from jaxem.em.runtime.outline import Outline, abstract, arrays_of

# These hold functions for their derivatives only, and their own values are jaxprs.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


class _Opaque(Exception):
    """The program holds Python code, such as a callback, that its equations do not show."""


class Traced(NamedTuple):
    """A function's equations. The arrays that it closes over are arguments, and are not compiled in."""

    jaxpr: core.Jaxpr
    consts: list[AnyArray]
    output: Outline

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any) -> "Traced":
        """Trace `function` afresh, on arguments whose arrays may be abstract."""
        arguments = Outline.of(args)
        outputs = []

        def flat(*arrays: Any) -> list[AnyArray]:
            result = function(*arguments.fill(arrays))
            outputs.append(Outline.of(result))
            return arrays_of(result)

        with without_debugging():
            closed = jax.make_jaxpr(flat)(*arrays_of(args))
        return cls(closed.jaxpr, list(closed.consts), outputs[-1])

    @property
    def shapes(self) -> PyTree:
        """The result, with abstract arrays."""
        return self.output.fill(self.output.shapes)

    def to_keep(self) -> "Traced":
        """A copy that holds none of the user's arrays."""
        return self._replace(consts=[_without_value(const) for const in self.consts])

    def flat(self, *arrays: Any) -> list[AnyArray]:
        """Apply the equations to values for `consts`, followed by the arguments' arrays."""
        count = len(self.consts)
        results = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, arrays[:count]))(*arrays[count:])
        return [result if isinstance(result, jax.Array) else jnp.asarray(result) for result in results]

    def __call__(self, consts: list[AnyArray], *args: Any) -> Any:
        return self.output.fill(self.flat(*consts, *arrays_of(args)))

    def digest(self) -> str | None:
        """A hash of the equations that is the same in any process; None if they do not tell the whole story."""
        try:
            return hashlib.sha256("\0".join(_words(self.jaxpr)).encode()).hexdigest()
        except _Opaque:
            return None


class Equations(eqx.Module):
    """A traced function as a pytree, whose leaves are the arrays that it closed over."""

    apply: Callable[..., Any]
    consts: list[AnyArray]

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any) -> "Equations":
        traced = Traced.of(function, *args)
        kept = traced.to_keep()
        return cls(lambda consts, *args: kept(consts, *args), traced.consts)

    def __call__(self, *args: Any) -> Any:
        return self.apply(self.consts, *args)


def _without_value(const: AnyArray) -> jax.ShapeDtypeStruct:
    return const if isinstance(const, jax.ShapeDtypeStruct) else abstract(jax.typeof(const))


def _words(jaxpr: core.Jaxpr) -> Iterator[str]:
    for part in parts(jaxpr):
        if isinstance(part, np.ndarray):
            yield hashlib.sha256(part.tobytes()).hexdigest()
        elif is_traced(part) or (_is_code(part) and not isinstance(part, type | jax.sharding.Mesh)):
            raise _Opaque
        else:
            yield part if isinstance(part, str) else repr(part)


def _is_code(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def parts(value: Any, has_rules: bool = False) -> Iterator[Any]:
    """All that a jaxpr holds, in order: text for its structure, NumPy arrays, and its steps' other parameters."""
    if isinstance(value, core.Jaxpr):
        yield from _equations(value)
    elif isinstance(value, core.ClosedJaxpr):
        yield from parts((value.jaxpr, value.consts))
    elif hasattr(value, "random_bits"):  # a kind of key, which is a tuple of functions but has a name
        yield value.name
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from parts(item, has_rules)
    elif hasattr(value, "shape") and hasattr(value, "__array__") and not is_traced(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield f"{value.dtype}{value.shape}"
        yield np.asarray(jax.random.key_data(value) if is_key else value)
    elif isinstance(value, str | int | float | complex):
        yield repr(value)
    elif not (has_rules and _is_code(value)):
        yield value


@functools.lru_cache(1024)  # a program has thousands of variables, of a few types
def _type_word(aval: Hashable) -> str:
    return str(aval)


def _is_own_kernel(equation: core.JaxprEqn) -> bool:
    """Whether its rule for `vmap` is that of `kernels.lanes_last`, which runs the same kernel on all lanes."""
    rule = getattr(equation.params.get("rule"), "rule", None)
    return getattr(rule, "__module__", None) == "jaxem.em.runtime.kernels"


def _equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    numbers: dict[core.Var, int] = {}

    def atoms(variables: Sequence[Any]) -> Iterator[Any]:
        yield f"({len(variables)}"
        for atom in variables:
            yield _type_word(atom.aval)
            if isinstance(atom, core.Literal):
                yield from parts(atom.val)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    context = None
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name
        # Its context holds settings, such as `threefry_partitionable`, that act only when it is compiled.
        if equation.ctx is not context:
            context = equation.ctx
            yield repr(context)
        yield from atoms([*equation.invars, *equation.outvars])
        yield from parts(sorted(equation.params.items()), name in _WITH_RULES or _is_own_kernel(equation))
    yield from atoms(jaxpr.outvars)

"""What every public function does first. Above all, it answers a mistyped option with the nearest right name."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from jaxem.base import patches
from jaxem.base.devices import refuse_fork
from jaxem.base.messages import suggestion
from jaxem.base.settings import without_debugging

F = TypeVar("F", bound=Callable[..., Any])

# The packages whose calls honour `jax.disable_jit` and `jax.debug_nans`. The others use NaN and infinity as data.
_RUN_USERS_CODE = ("jaxem.em", "jaxem.study")
# The packages whose calls may reach JAX before they ask for a device, which is where a forked process is refused.
_USE_JAX_AT_ONCE = ("jaxem.em", "jaxem.ash", "jaxem.assam", "jaxem.classic", "jaxem.mrash")


def keyword_names(function: Callable[..., Any]) -> list[str] | None:
    """The keywords that a function takes; None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if not hasattr(function, "_forwarded") and any(p.kind is p.VAR_KEYWORD for p in parameters):
        return None
    own = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return [name for name in own if name != "self"] + getattr(function, "_forwarded", [])


def forwards(target: Any, without: Iterable[str] = ()) -> Callable[[F], F]:
    """Declare that a function's `**options` are these names, or the arguments of the function `target`."""

    def mark(function: Any) -> Any:
        names = keyword_names(target) if callable(target) else target
        function._forwarded = [name for name in names or () if name not in without]
        return function

    return mark


def check_keywords(caller: str, keywords: Iterable[str], known: list[str] | None) -> None:
    """Refuse the first of `keywords` that is not `known`."""
    if known is not None and (unknown := [name for name in keywords if name not in known]):
        hint = suggestion(unknown[0], known) or f" Its arguments are {', '.join(known) or 'none'}."
        raise TypeError(f"{caller}() got an unexpected keyword argument {unknown[0]!r}.{hint}")


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, refusing unknown keywords and a forked process. A built-in model's ignores JAX's debugging."""
    known = keyword_names(function)
    runs_users_code = function.__module__.startswith(_RUN_USERS_CODE)
    uses_jax = function.__module__.startswith(_USE_JAX_AT_ONCE)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        check_keywords(function.__name__, keywords, known)
        if uses_jax:
            refuse_fork()
        if runs_users_code:
            return function(*args, **keywords)
        with without_debugging():
            return function(*args, **keywords)

    return call


def guard_exports(namespace: dict[str, Any]) -> None:
    """Guard the functions in a module's `__all__`, and those of the modules in it. Call it last."""
    _guard(namespace)
    patches.record()


def _guard(namespace: dict[str, Any]) -> None:
    for name in namespace["__all__"]:
        if inspect.ismodule(member := namespace[name]):
            _guard(vars(member))
        elif inspect.isfunction(member):
            namespace[name] = guarded(member)
            namespace[name].__module__ = namespace["__name__"]  # where pickle finds it
    patches.forget(namespace["__name__"])

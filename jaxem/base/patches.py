"""Notice when a function, method or constant of jaxem has been replaced since it was imported.

jaxem's own programs are known by the names of its classes and functions, and a patch changes what a name means.
"""

import inspect
import sys
from types import ModuleType
from typing import Any, NamedTuple

# The kinds of value that a patch can replace. Lists, dictionaries and the like change in ordinary use.
_CONSTANTS = (bool, int, float, str, tuple, frozenset)
_ABSENT = object()

# What each of jaxem's modules and classes held when it was first seen.
_originals: dict[Any, dict[str, Any]] = {}


class Patch(NamedTuple):
    """A name in a module or class, and the identity of its new value."""

    owner: str
    name: str
    value: int


def _is_code_or_constant(value: object) -> bool:
    return callable(value) or isinstance(value, _CONSTANTS) or hasattr(type(value), "__get__")


def record() -> None:
    """Note the contents of the modules imported since the last call. Each public package ends with one."""
    for name, module in list(sys.modules.items()):
        if not name.startswith("jaxem.") or not inspect.ismodule(module) or module in _originals:
            continue
        if getattr(module.__spec__, "_initializing", False):
            continue
        classes = [
            value for value in vars(module).values() if isinstance(value, type) and value.__module__ == name
        ]
        for owner in (module, *classes):
            _originals[owner] = dict(vars(owner))


def forget(module: str) -> None:
    """Have the next `record` note this module again, after jaxem itself has changed it."""
    _originals.pop(sys.modules.get(module), None)


def _changes(owner: type | ModuleType) -> list[Patch]:
    original = _originals.get(owner)
    if original is None:
        return []
    present = dict(vars(owner))
    changed = [name for name, value in original.items() if present.get(name, _ABSENT) is not value]
    changed = [name for name in changed if _is_code_or_constant(original[name])]
    if isinstance(owner, type):  # a method that is added hides an inherited one
        added = present.keys() - original.keys()
        changed += [
            name for name in added if not name.startswith("__") and _is_code_or_constant(present[name])
        ]
    return [Patch(owner.__name__, name, id(present.get(name))) for name in changed]


def find_patches() -> list[Patch]:
    """Every patch that is in force. It takes a millisecond or two."""
    record()
    return [change for owner in list(_originals) for change in _changes(owner)]


def is_patched(cls: type) -> bool:
    """Whether a class or one of its bases has a patch. It takes a few microseconds."""
    return any(
        base in _originals and vars(base) != _originals[base] and _changes(base) for base in cls.__mro__
    )

"""Follow a function to everything that it reads, and hash each variable on the way.

The user's functions and classes are read in whichever module they lie. Those of installed libraries are known by
name. Any other object is known by its class and by the state that pickling would keep.
"""

import collections
import contextlib
import copyreg
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import io
import os
import random
import re
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxem.study.fingerprint import contents, origins
from jaxem.study.fingerprint.bytecode import Use, behaviour_of, find_references

CODE = "its code"
"""The label of the function itself, among those of its variables."""

_PLAIN = frozenset([type(None), type(...), bool, int, float, complex, str, bytes, range])
_CONTAINERS = (list, dict, set, collections.deque)
# Methods of a container that change it and return nothing.
_WRITERS = frozenset(
    ["add", "append", "appendleft", "clear", "discard", "extend", "insert", "remove", "update"]
)
# Loggers, progress bars and locks hold nothing that a result depends on.
_IGNORED_PACKAGES = frozenset(["logging", "tqdm", "threading", "_thread", "_abc"])
# Members of libraries whose values differ from one process to the next.
_PROCESS_STATE = frozenset([("os", "environ"), ("os", "getenv"), ("sys", "argv"), ("absl.flags", "FLAGS")])
_METHODS = (types.MethodType, types.BuiltinMethodType)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
SHARED_GENERATORS = (np.random.random.__self__, random.random.__self__)  # pyright: ignore
# A seed this large came from the operating system, and differs in every process.
_LARGEST_SEED = 2**64
_SEEDING = re.compile("seed|set_?state")
_FILE_NAME = re.compile(r"[^\n\0]{1,250}\.\w{1,8}")


class Dependencies:
    """What a function depends on. With `data=False` the contents of arrays, tables and files are skipped.

    Attributes:
        hashes: For the function's code, and each variable that it reads, by label.
        files: The same for each file that it names, which it may read or write.
        written: Containers and counters that it both reads and changes, such as caches.
        opaque: Variables that hold something whose state cannot be read.
        deep: Variables that hold more than `first_fingerprint` sees, so a folder of format 1 cannot vouch for them.
        generators: NumPy's and Python's random generators within its reach, each with its label.
        libraries: The installed packages that it uses.
        seeds: Whether it seeds a generator that outlives the call.
        sets_state: Whether it may seed one by any means, such as `torch.manual_seed` or a new global generator.
        makes_unseeded_generator: Whether its code has a call such as `default_rng()`.
    """

    def __init__(self, function: Callable[..., Any], data: bool = True) -> None:
        self.hashes: dict[str, str] = {}
        self.files: dict[str, str] = {}
        self.written: set[str] = set()
        self.opaque: set[str] = set()
        self.deep: set[str] = set()
        self.generators: dict[Any, str] = {}
        self.libraries = {"jax", "jaxem"}
        self.seeds = False
        self.sets_state = False
        self.makes_unseeded_generator = False
        self._data = data
        self._home_module = _home_module(function)
        self._labels: dict[Any, str] = {}
        self._counts = collections.Counter[str]()
        self._stored: set[Any] = set()
        self._waiting = collections.deque([(CODE, function)])
        self._seen: dict[int, tuple[Any, bytes]] = {}  # with the object, so that its id is not reused
        while self._waiting:
            self._label, value = self._waiting.popleft()
            self.hashes[self._label] = hashlib.sha256(self._digest(value)).hexdigest()[:16]
        self.written = {label for place, label in self._labels.items() if place in self._stored}
        self.deep |= self.written
        self.name = hashlib.sha256(repr(self.hashes).encode()).hexdigest()[:16]
        self._seen.clear()

    def _digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            if isinstance(value, str) and _FILE_NAME.fullmatch(value):
                self._note_file(value)
            return hex(value).encode() if type(value) is int else repr(value).encode()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"cycle %d" % len(self._seen)
            try:
                pieces = [self._digest(part) for part in self._parts(value)]
            except Exception:  # an object may refuse to be pickled in any way that it likes
                self.opaque.add(self._label)
                pieces = [type(value).__name__.encode()]
            self._seen[id(value)] = value, hashlib.sha256(b"\0".join(pieces)).digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """Smaller things that together identify `value`."""
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *value.keys(), *value.values()]
        if contents.is_array(value):
            return ["array", *contents.array_parts(value)] if self._data else []
        if kind is types.CodeType:
            return behaviour_of(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, _GENERATORS):
            return self._generator(value)
        if isinstance(value, _METHODS):
            owner = value.__self__
            if isinstance(owner, _GENERATORS):
                self.generators.setdefault(owner, self._label)
            return [getattr(value, "__func__", value.__name__), owner]
        if kind is functools.partial:
            return [value.func, value.args, value.keywords]
        if kind is types.FunctionType and not self._is_library(value.__globals__.get("__name__")):
            return self._function(value)
        if callable(value) and self._is_named(value):
            return [origins.package_of(value.__module__), getattr(value, "__name__", None)]
        is_wrapper = callable(value) and kind is not types.FunctionType and "__wrapped__" in dir(value)
        if is_wrapper and self._is_library(kind.__module__):  # jit, a cache or a custom derivative
            return [getattr(value, name, None) for name in ("__wrapped__", "jvp", "fwd", "bwd")]
        self.deep.add(self._label)
        return self._object(value)

    def _object(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, set | frozenset):
            # A set's order differs between processes. `_digest` numbers objects as it meets them, so sort first.
            return ["set", *sorted(self._digest(item) for item in sorted(value, key=_order))]
        if contents.is_table(value):
            return ["table", *contents.table_parts(value)] if self._data else []
        if kind is types.FunctionType:  # made by a library, as an optimiser's steps are
            cells = [held for cell in value.__closure__ or () for held in _held(cell)]
            return [value.__code__.co_qualname, value.__defaults__, value.__kwdefaults__, *cells]
        if isinstance(value, type):
            return [value.__name__, value.__bases__, _members(vars(value))]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, classmethod | staticmethod | functools.cached_property):
            return [value.func if isinstance(value, functools.cached_property) else value.__func__]
        if isinstance(value, enum.Enum):
            return [kind, value.name, value.value]
        if isinstance(value, Path):
            self._note_file(value)
            if value.is_dir():
                self.opaque.add(self._label)
            return ["path", value.as_posix()]
        is_output = isinstance(value, io.IOBase) and (value.closed or not value.readable())
        if is_output or (
            origins.package_of(kind.__module__) in _IGNORED_PACKAGES and kind is not threading.local
        ):
            return ["bystander"]  # this word is part of the hashes in existing folders
        if isinstance(value, Iterator) or kind.__name__ == "LazyFrame":
            raise TypeError("What it will give is not known until it is asked.")
        return [kind, *self._state(value)]

    def _state(self, value: Any) -> list[Any]:
        registered = copyreg.dispatch_table.get(type(value))
        recipe: Any = registered(value) if registered else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe]
        _, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        if isinstance(state, dict):
            # scikit-learn stamps its version on every estimator.
            state = {name: state[name] for name in sorted(state, key=str) if name != "_sklearn_version"}
        # A class can keep from pickle what its methods still use.
        hidden = None if self._is_library(type(value).__module__) else getattr(value, "__dict__", None)
        return [arguments, state, list(items or ()), list(pairs or ()), sorted((hidden or {}).items())]

    def _generator(self, value: Any) -> list[Any]:
        """Its seed, where it keeps one. Its state moves with every draw."""
        if value in SHARED_GENERATORS:  # every distribution of SciPy holds one, whether or not it draws
            return ["shared generator"]
        self.generators.setdefault(value, self._label)
        self.opaque.add(self._label)
        sequence = getattr(getattr(value, "bit_generator", value), "seed_seq", None)
        seed: Any = getattr(sequence, "entropy", None)
        is_chosen = seed is not None and not (isinstance(seed, int) and seed >= _LARGEST_SEED)
        return [type(value), [seed, getattr(sequence, "spawn_key", None)] if is_chosen else None]

    def _function(self, function: types.FunctionType) -> list[Any]:
        code = function.__code__
        namespace = function.__globals__
        found = find_references(code)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        self.seeds |= "seed" in found.names
        self.sets_state |= any(map(_SEEDING.search, found.names)) or any(use.rebinds for use in found.uses)
        self.makes_unseeded_generator |= found.makes_unseeded_generator
        if namespace.get("__name__") != self._home_module:
            self.deep.add(self._label)
        labels = []
        for use in found.uses:
            if not use.is_global:
                for held in _held(cells[use.name]):
                    labels.append(self._use(use, id(cells[use.name]), held))
            elif use.name in namespace:
                labels.append(self._use(use, id(namespace), namespace[use.name]))
            elif use.name in ("globals", "eval", "exec", "__import__"):
                self.opaque.add(f"{use.name}()")
        for name, level in found.imports:
            labels += self._import("." * level + name, namespace.get("__package__"), found.names)
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [*behaviour_of(code, function.__doc__), *defaults, _members(vars(function)), labels]

    def _use(self, use: Use, scope: int, value: Any) -> str | None:
        """Queue what one mention of a variable reads, and return its label; None if it only writes."""
        name = use.name
        shown = use.name
        attributes = list(use.attributes)
        while isinstance(value, types.ModuleType):
            if self._is_library(value.__name__):
                self._note_library_state(shown, value, attributes)
                return value.__name__
            if not attributes or attributes[0] not in vars(value):
                break
            name = attributes.pop(0)
            scope = id(vars(value))
            value = vars(value)[name]
            shown = f"{shown}.{name}"
            self.deep.add(shown)
        is_container = isinstance(value, _CONTAINERS)
        method = attributes[0] if attributes else None
        is_write = use.is_store or (is_container and method in _WRITERS)
        if use.rebinds or (is_container and (is_write or method in ("pop", "setdefault"))):
            self._stored.add((scope, name))
        return None if is_write else self._queue((scope, name), shown, value)

    def _note_library_state(self, shown: str, value: Any, attributes: list[str]) -> None:
        """Look for the few members of a library that are not the same in every process."""
        for name in attributes:
            if not isinstance(value, types.ModuleType):
                return
            if (value.__name__, name) in _PROCESS_STATE:
                self.opaque.add(f"{shown}.{name}")
            value = vars(value).get(name)
            if isinstance(value, _METHODS) and isinstance(value.__self__, _GENERATORS):  # np.random.normal
                self.generators.setdefault(value.__self__, shown)
            shown += f".{name}"

    def _queue(self, place: tuple[int, str], name: str, value: Any) -> str:
        if place not in self._labels:
            self._counts[name] += 1
            self._labels[place] = name if self._counts[name] == 1 else f"{name} ({self._counts[name]})"
            self._waiting.append((self._labels[place], value))
        return self._labels[place]

    def _import(self, name: str, package: str | None, names: frozenset[str]) -> list[str]:
        """Queue what a function names in a module that it imports itself, and in that module's own."""
        try:
            name = importlib.util.resolve_name(name, package)
            if self._is_library(name):
                return []
            module = importlib.import_module(name)
        except ImportError:  # it may exist only on the workers
            self.opaque.add(name)
            return []
        labels = []
        for member in sorted(names):
            inner = f"{name}.{member}"
            if hasattr(module, "__path__") and member.isidentifier() and importlib.util.find_spec(inner):
                labels += self._import(inner, None, names)
            elif member in vars(module):
                labels.append(self._queue((id(vars(module)), member), inner, vars(module)[member]))
                self.deep.add(labels[-1])
        return labels

    def _module(self, module: types.ModuleType) -> list[Any]:
        if self._is_library(module.__name__):
            return [module.__name__]
        # It is handed on whole, as to getattr, so any member may be used.
        self.deep.add(self._label)
        return [_members(vars(module))]

    def _is_library(self, module: str | None) -> bool:
        package = origins.package_of(module)
        # A study that is itself installed is still the user's.
        is_own = package == origins.package_of(self._home_module) and package != "jaxem"
        if is_own or not origins.is_installed(package):
            return False
        self.libraries.add(package)
        return True

    def _is_named(self, value: Any) -> bool:
        """Whether `value` is a library's own class or function."""
        if not self._is_library(getattr(value, "__module__", None)):
            return False
        return not origins.is_generated(value) if isinstance(value, type) else origins.is_exported(value)

    def _note_file(self, name: str | Path) -> None:
        with contextlib.suppress(OSError, ValueError):
            if self._data and os.path.isfile(name) and str(name) not in self.files:
                self.files[str(name)] = contents.file_digest(Path(name))


def _home_module(function: Any) -> str | None:
    """The module that the study's function was written in."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _home_module(function.func)
    return function.__module__ if isinstance(function, types.FunctionType | types.MethodType) else None


def _held(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # the variable has not been assigned yet
        return []


def _members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """A namespace without Python's own bookkeeping, such as `__doc__` and `__file__`."""
    methods = types.FunctionType | classmethod | staticmethod
    return {
        name: member
        for name, member in sorted(namespace.items())
        if not name.startswith("__") or isinstance(member, methods)
    }


def _order(item: object) -> str:
    return re.sub(r"0x[0-9a-f]+", "", repr(item))

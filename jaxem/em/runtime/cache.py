"""What has been traced or compiled, kept for later calls: the recent in memory, and programs also on disk."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxem.base import settings
from jaxem.base.devices import on_cpu
from jaxem.base.patches import Patch, find_patches
from jaxem.em.runtime import store, xla

T = TypeVar("T")

# A fit uses about six entries. A program holds some 4 MB and 40 memory maps, of the 65,530 that Linux allows.
MOST_KEPT = 128

_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
# Threads that want the same entry wait for the first to build it.
_building: dict[Hashable, threading.Lock] = {}
# The entries that were built while jaxem's code was patched, and those patches.
_built_with: dict[Hashable, list[Patch]] = {}


def remember(key: tuple[Hashable, ...], build: Callable[[], T], *, stored: bool = False) -> T:
    """What `build` gave for this key, under JAX's present settings. A key that holds None is never reused."""
    if None in key:
        return build()
    compiler = on_cpu(), os.environ.get("XLA_FLAGS"), *xla.CPU_OPTIONS.items()
    name = key, compiler, *settings.current(settings.OF_PROGRAMS).values()
    with _lock:
        if (value := _kept.get(name)) is not None:
            _kept.move_to_end(name)
            return value
        turn = _building.setdefault(name, threading.Lock())
    try:
        with turn:
            value = _kept.get(name)
            if value is None:
                value = _read_or_build(name, build, stored)
            with _lock:
                _kept[name] = value
                _kept.move_to_end(name)
                while len(_kept) > MOST_KEPT:
                    _kept.popitem(last=False)
            return value
    finally:
        _building.pop(name, None)


def _read_or_build(name: Hashable, build: Callable[[], T], stored: bool) -> T:
    # The store's names cover the source as it is on disk, so a process with patches neither reads nor writes it.
    patches = [patch for patch in find_patches() if patch.owner != store.__name__]
    with _lock:
        for stale in [entry for entry, built_with in _built_with.items() if built_with != patches]:
            del _built_with[stale]
            _kept.pop(stale, None)
        if patches:
            _built_with[name] = patches
    if patches or not stored:
        return build()
    value = store.read(str(name))
    if value is None:
        value = build()
        store.write(str(name), value)
    return value


def clear() -> None:
    """Release everything that is held in memory."""
    with _lock:
        _kept.clear()

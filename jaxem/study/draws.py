"""Notice random numbers that do not come from a replicate's key.

Tracing runs a function's Python once, so a draw from NumPy or `random` would be a constant that all replicates
share. A seeded design is such a constant on purpose. What tells them apart is whether a second trace agrees.
"""

import contextlib
import itertools
import pickle
import random
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.extend import core

from jaxem.base.messages import listed
from jaxem.em.runtime.tracing import parts
from jaxem.errors import DataWarning, warn
from jaxem.study.fingerprint.walk import SHARED_GENERATORS, Dependencies

_REMEDY = (
    "Draw with jax.random from key, or seed a generator from it inside the function: "
    "numpy.random.default_rng(numpy.asarray(jax.random.key_data(key)))."
)
# Two traces can agree by chance on a discrete draw. Where code makes an unseeded generator, this many must.
_TRACES_IF_UNSEEDED = 20
# Another thread may use a shared generator during one trace, but hardly during this many in a row.
_TRACES_IF_STATE_CHANGES = 5

# A cell that seeds a shared generator must not meet another's draws. Tracing holds the GIL, so little is lost.
_tracing = threading.RLock()


class HostDrawsError(ValueError):
    """The function draws outside JAX, so its replicates cannot be lanes."""


def trace_deterministic(
    trace: Callable[[], core.ClosedJaxpr], function: Callable[..., Any]
) -> core.ClosedJaxpr:
    """What `trace` gives, if it gives the same every time. Each call of it must trace `function` afresh."""
    dependencies = Dependencies(function, data=False)
    with _tracing if dependencies.seeds or dependencies.generators else contextlib.nullcontext():
        generators = list(dict.fromkeys([*SHARED_GENERATORS, *dependencies.generators]))
        before = _states(generators)
        first = trace()
        states = _states(generators)
        moved = [g for g, old, new in zip(generators, before, states, strict=True) if old != new]
        n_traces = 1
        n_moves = 0
        while True:
            is_same = _agree(first, trace())
            n_traces = n_traces + 1
            previous = states
            states = _states(generators)
            n_moves = n_moves + 1 if states != previous else 0
            if not is_same or n_moves == _TRACES_IF_STATE_CHANGES:
                raise HostDrawsError(
                    "function computes something else at each call with one key, as when it draws from "
                    "numpy.random or reads a clock. As lanes, all replicates would share one such value. "
                    f"{_REMEDY} The second way needs traceable=False, as does any other use of NumPy's numbers."
                )
            if not n_moves and (n_traces >= _TRACES_IF_UNSEEDED or not dependencies.makes_unseeded_generator):
                break
    if not dependencies.seeds and (
        labels := [dependencies.generators[g] for g in moved if g in dependencies.generators]
    ):
        warn(
            f"function drew from {listed(labels)} at its first call only, as code under jax.jit or a cache does. "
            f"All replicates share those numbers, so their spread leaves that source out. {_REMEDY}",
            DataWarning,
        )
    return first


def shares_state(function: Callable[..., Any]) -> bool:
    """Whether calls of `function` in two threads could take each other's random numbers."""
    dependencies = Dependencies(function, data=False)
    return dependencies.sets_state or bool(dependencies.generators)


def warn_of_repeats(function: Callable[..., Any], occasion: str) -> None:
    """Warn if `function` has a generator of its own, which starts afresh on `occasion`."""
    dependencies = Dependencies(function, data=False)
    if dependencies.generators and not dependencies.seeds:
        warn(
            f"function can draw from {listed(dict.fromkeys(dependencies.generators.values()))}, which key does not "
            f"seed. {occasion}, its numbers can repeat, and replicates with them. {_REMEDY}",
            DataWarning,
        )


def _states(generators: Iterable[Any]) -> list[bytes]:
    def state(generator: Any) -> Any:
        if isinstance(generator, random.SystemRandom):
            return None
        if isinstance(generator, random.Random):
            return generator.getstate()
        if isinstance(generator, np.random.RandomState):
            return generator.get_state(legacy=False)
        bits = getattr(generator, "bit_generator", generator)
        return bits.state, getattr(bits.seed_seq, "n_children_spawned", None)

    return [pickle.dumps(state(generator)) for generator in generators]


def _agree(one: core.ClosedJaxpr, other: core.ClosedJaxpr) -> bool:
    """Whether two traces hold the same steps and numbers. Callbacks and the like are new objects in each."""
    for ours, theirs in itertools.zip_longest(parts(one), parts(other), fillvalue=""):
        if isinstance(ours, np.ndarray):
            if not np.array_equal(ours, theirs, equal_nan=isinstance(theirs, np.ndarray)):
                return False
        elif isinstance(ours, str) and not (isinstance(theirs, str) and ours == theirs):
            return False
    return True

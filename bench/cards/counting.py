"""Launches and stalls, from the text of a program compiled for CUDA and the trips of its loops on a CPU.

A fusion or a custom call is a launch. A loop of unknown length waits for the host at every test, and so does a branch.
"""

import functools
import itertools
import re
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxem.em.runtime.rewriting import rewritten

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r" (fusion|custom-call|while|conditional|call|async-start)\(")
_TAG = re.compile(r'op_name="[^"]*loop#(\d+)\)*/while"')


def _numbered(function: Callable[..., Any], change: Callable[[Any, int], Any]) -> Callable[..., Any]:
    numbers = itertools.count()
    return rewritten(
        function, lambda eqn: change(eqn, next(numbers)) if eqn.primitive.name == "while" else eqn
    )


def with_tags(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each loop's number in its name, where the compiled text shows it."""

    def tag(loop: Any, number: int) -> Any:
        names = loop.source_info.name_stack.extend(f"loop#{number}")
        return loop.replace(source_info=loop.source_info.replace(name_stack=names))

    return _numbered(function, tag)


def with_counters(function: Callable[..., Any], trips: Counter[int]) -> Callable[..., Any]:
    """`function`, which adds each loop's trips to `trips` under its number."""
    lock = threading.Lock()

    def note(number: int, goes_on: np.ndarray) -> np.ndarray:
        with lock:  # under vmap, a loop's body repeats its test
            trips[number] += np.asarray(goes_on).any() / (2 if goes_on.ndim else 1)
        return goes_on

    def count(loop: Any, number: int) -> Any:
        test = loop.params["cond_jaxpr"]

        def counted(*arguments: Any) -> Any:
            (goes_on,) = core.jaxpr_as_fun(test)(*arguments)
            return jax.pure_callback(functools.partial(note, number), goes_on, goes_on)

        return loop.replace(params={**loop.params, "cond_jaxpr": jax.make_jaxpr(counted)(*test.in_avals)})

    return _numbered(function, count)


def tally(text: str, calls: float, trips: dict[int, float]) -> Counter[str]:
    """The `launches` and `stalls` of so many calls, and the `unseen` loops, which are taken to make one trip.

    A branch is charged for its longest arm.
    """
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}
    copies = Counter()
    for line in text.splitlines():
        if " while(" in line and (tag := _TAG.search(line)):
            copies[int(tag[1])] += 1

    def visit(name: str, times: float) -> Counter[str]:
        total: Counter[str] = Counter()
        for line in bodies[name].splitlines():
            if (step := _STEP.search(line)) is None:
                continue
            inner = dict(re.findall(r"(body|condition|to_apply|calls)=%?([\w.\-]+)", line))
            if step[1] in ("fusion", "custom-call"):
                total["launches"] += times
            elif step[1] == "conditional":
                arms = re.findall(r"%([\w.\-]+)", line.partition("_computation")[2])
                total += max(
                    (visit(arm, times) for arm in arms if arm in bodies), key=lambda c: c["launches"]
                )
                total["stalls"] += times
            elif step[1] != "while":
                total += visit(inner.get("to_apply") or inner["calls"], times)
            elif known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                total += visit(inner["body"], times * int(known[1]))
            else:
                tag = _TAG.search(line)
                made = trips.get(int(tag[1]), 0) / copies[int(tag[1])] if tag else times
                total += visit(inner["body"], made) + visit(inner["condition"], made + times)
                total += Counter(stalls=made + times, unseen=0 if tag else times)
        return total

    # The host waits for each call's results too.
    return visit(next(name for entry, name, _ in found if entry), calls) + Counter(stalls=calls)

"""Warm calls beside an earlier release. Two processes take turns, so the machine's drift falls on both alike."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench import harness, regressions
from bench.jobs import problems
from bench.jobs.processes import Call, Options, as_tuples, empty_store, judge, worker
from tests.reference import answers

# Each side's time is the best of this many turns, or of the lower number once it has had TURN_SECONDS.
TURNS = (4, 15)
TURN_SECONDS = 3
# An ELBO this far below another, in nats, is another optimum.
LOWER = 0.1


@contextlib.contextmanager
def _sides(earlier: Path) -> Iterator[list[Any]]:
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(worker(["mrash"], stack.enter_context(empty_store()), checkout))[0]
            for checkout in (earlier, harness.ROOT)
        ]


def _race(sides: list[Any], calls: list[Call], options: Options) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each side's best seconds for `calls`, and its objectives."""
    for ask in sides:
        ask("loop", as_tuples(calls[:1]))
    turns: list[list[Any]] = []
    seconds = np.zeros((0, 2))
    while len(turns) < TURNS[0] or (
        len(turns) < options.at_most(TURNS[1]) and seconds.sum() < 2 * TURN_SECONDS
    ):
        turns.append([ask("loop", as_tuples(calls)) for ask in sides])
        seconds = np.array([[sum(found["seconds"]) for found in turn] for turn in turns])
    return seconds.min(axis=0), [np.ravel(found["objectives"]) for found in turns[-1]]


def _sweep(sides: list[Any], name: str, X: np.ndarray, Y: np.ndarray, options: Options) -> None:
    Y = np.ascontiguousarray(Y[:, : options.count])
    print(f"Mr.ASH, {name}: n = {len(X)}, p = {X.shape[1]}, {Y.shape[1]} traits")
    theirs = None
    if name == "genotypes":
        theirs = np.array(answers("mrash_genotypes_64_traits")["elbo"][: Y.shape[1]])
    elif options.all_peers and (peer := regressions.time_peer(X, Y)) is not None:
        theirs = peer.elbo.to_numpy()
    ways = {
        "batch": ([Call("mrash.fit", (X, Y), {})], 2.3),
        "single": ([Call("mrash.fit", (X, y.copy()), {}) for y in Y.T], 1.5),
    }
    for way, (calls, target) in ways.items():
        (before, after), (old, new) = _race(sides, calls, options)
        judge(f"{way}: times as fast ({before:.3f} s to {after:.3f} s)", before / after, least=target)
        moved = f"{np.sum(new > old + LOWER)} higher, {np.sum(new < old - LOWER)} lower"
        judge(f"{way}: mean ELBO less the release's ({moved})", np.mean(new - old), least=-LOWER)
        if theirs is not None:
            below = [np.sum(elbo < theirs - LOWER) for elbo in (old, new)]
            judge(f"{way}: traits over {LOWER} below R's", below[1], most=below[0])
    if theirs is None and not options.all_peers:
        print("  R's ELBOs for these traits need --all-peers.")


def release(options: Options) -> None:
    if options.release is None:
        print("Skipped: this part needs --release.")
        return
    data = {"genotypes": regressions.genotypes, "wheat": problems.wheat, "mouse chromosome 1": problems.mice}
    with _sides(options.release) as sides:
        for name in filter(options.wants, data):
            if (found := data[name]()) is not None:
                _sweep(sides, name, *found, options)
        print("The other benchmarks: warm time over the release's")
        for name, call in problems.other_benchmarks():
            if options.wants(name):
                (before, after), _ = _race(sides, [call], options)
                judge(f"{name} ({before:.3f} s to {after:.3f} s)", after / before, most=1.2)

"""Whole jobs beside an earlier release, in the same run: `python -m bench.against 6bc9d39 [job ...]`.

The release is unpacked from git. It and this checkout take turns at each job, in new processes on the same cores.
With `--python`, the release runs in that environment: `bench.against . --python old/bin/python` compares two JAXes.

empty   a new process, imports included, with an empty store of programs
stored  another new process, with the store that the first one filled
warm    the fastest later call in the first process

A ratio is this checkout's time over the release's, so below 1 is faster. The exit status is 1 if a ratio is above
--limit or a job fails in this checkout.
"""

import argparse
import compileall
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from bench import harness
from bench.jobs.processes import empty_store, worker

STAGES = ("empty", "stored", "warm")
# Each side makes at least the first number of warm calls, and up to the second while both have had under WARM_SECONDS.
WARM_CALLS = (2, 15)
WARM_SECONDS = 3


class JobFailed(Exception):
    """The job raised in one of the checkouts."""

    def __init__(self, checkout: "Checkout", message: str) -> None:
        super().__init__(message)
        self.is_ours = checkout == OURS


class Checkout(NamedTuple):
    folder: Path
    python: str


OURS = Checkout(harness.ROOT, sys.executable)


class Side(NamedTuple):
    """What one checkout made of a job."""

    seconds: dict[str, list[float]]  # by stage
    results: list[float]
    compilations: list[int]  # of each process with an empty store


@contextlib.contextmanager
def unpacked(release: str) -> Iterator[Path]:
    """A folder with the package as it was at a commit. A folder that already holds one is used as it is."""
    if (Path(release) / "jaxem" / "__init__.py").exists():
        yield Path(release)
        return
    archive = subprocess.run(["git", "archive", release, "jaxem"], cwd=harness.ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"{release} is neither a commit nor a checkout of jaxem: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory(prefix="jaxem-release-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def take_turns(request: tuple[Any, ...], checkouts: list[Checkout], sides: list[Side], given: Any) -> None:
    """Time one job at every stage in each checkout, and add the figures to `sides`."""

    def start(store: str, checkout: Checkout) -> Any:
        return worker([], store, checkout.folder, given.cores, not given.float32, checkout.python)

    def call(ask: Any, checkout: Checkout) -> dict[str, Any]:
        found = ask("job", *request)
        if "error" in found:
            raise JobFailed(checkout, found["error"])
        return found

    with contextlib.ExitStack() as stores_in_use:
        stores = [stores_in_use.enter_context(empty_store()) for _ in checkouts]
        with contextlib.ExitStack() as processes:
            asks = []
            for checkout, store, side in zip(checkouts, stores, sides, strict=True):
                ask, _ = processes.enter_context(start(store, checkout))
                asks.append(ask)
                found = call(ask, checkout)
                side.seconds["empty"].append(found["imports"][given.clock] + found[given.clock])
                side.results.append(found["result"])
                side.compilations.append(found["compilations"])
            spent = 0.0
            for turn in range(WARM_CALLS[1]):
                if turn >= WARM_CALLS[0] and spent > WARM_SECONDS:
                    break
                for ask, checkout, side in zip(asks, checkouts, sides, strict=True):
                    side.seconds["warm"].append(call(ask, checkout)[given.clock])
                    spent += side.seconds["warm"][-1]
        for checkout, store, side in zip(checkouts, stores, sides, strict=True):
            with start(store, checkout) as (ask, _):
                found = call(ask, checkout)
            side.seconds["stored"].append(found["imports"][given.clock] + found[given.clock])


def compare(name: str, job: Any, release: Path, given: Any) -> list[str]:
    """Print a job's row. Returns what is wrong with it: stages that are too slow, or a failure."""
    request = job.function, job.data(), job.options or {}
    old, new = (Side({stage: [] for stage in STAGES}, [], []) for _ in range(2))
    try:
        for repeat in range(given.repeats):
            order = 1 if repeat % 2 == 0 else -1  # so that neither always goes first
            take_turns(request, [Checkout(release, given.python), OURS][::order], [old, new][::order], given)
    except JobFailed as failure:
        print(f"{name:<27}failed in {'this checkout' if failure.is_ours else 'the release'}: {failure}")
        return [f"{name} (failed)"] if failure.is_ours else []
    cells = []
    faults = []
    for stage in STAGES:
        before = min(old.seconds[stage])
        after = min(new.seconds[stage])
        is_slower = after > given.limit * before
        cells.append(f"{before:7.3f} {after:7.3f} {after / before:5.2f}{'!' if is_slower else ' '}")
        if is_slower:
            faults.append(f"{name} ({stage})")
    counts = f"{old.compilations[0]:3} {new.compilations[0]:3}"
    results = (
        f"{job.result} {old.results[0]:.8g}, {new.results[0]:.8g} ({new.results[0] - old.results[0]:+.2g})"
    )
    print(f"{name:<27}{' | '.join([*cells, counts, results])}")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("release", help="a commit, or a folder that holds a checkout")
    parser.add_argument("jobs", nargs="*", metavar="job", help="those whose names begin so; by default, all")
    parser.add_argument("--python", default=sys.executable, help="the one that runs the release")
    parser.add_argument("--list", action="store_true", help="name the jobs, and run none")
    parser.add_argument("--repeats", type=int, default=1, help="take the best of this many rounds")
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--float32", action="store_true", help="JAX's default precision, instead of float64")
    parser.add_argument("--limit", type=float, default=1.1, help="a higher ratio is marked with !")
    given = parser.parse_intermixed_args()
    if given.repeats < 1 or given.cores < 1:
        parser.error("--repeats and --cores must be at least 1")

    sys.stdout.reconfigure(line_buffering=True)
    harness.start(given.cores, x64=not given.float32)
    from bench.jobs.catalogue import JOBS  # it imports NumPy, which must wait for the cores to be set

    if unknown := [start for start in given.jobs if not any(name.startswith(start) for name in JOBS)]:
        parser.error(f"no job's name begins with {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    names = [name for name in JOBS if name.startswith(tuple(given.jobs) or "")]
    if given.list:
        print("\n".join(names))
        return

    began = time.perf_counter()
    faults = []
    with unpacked(given.release) as release:
        for checkout in (release, harness.ROOT):
            compileall.compile_dir(checkout / "jaxem", quiet=2)  # as installing does
        print(f"Seconds ({given.clock}) in {given.release}, then in this checkout, then their ratio.")
        print(f"{'job':<27}{' | '.join(f'{stage:^22}' for stage in STAGES)} | compiles | result")
        for name in names:
            if harness.has_shared(*JOBS[name].needs):
                faults += compare(name, JOBS[name], release, given)
    print(f"{time.perf_counter() - began:.0f} s in all.")
    if faults:
        sys.exit(f"Above {given.limit:g}, or failed: {', '.join(faults)}. Noise shrinks with --repeats.")


if __name__ == "__main__":
    main()

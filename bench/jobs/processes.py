"""Start new processes on a checkout and a store of programs, and report figures beside their targets."""

import compileall
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from bench import harness

# Read on import, before this process pins itself to one of them.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]


class Options(NamedTuple):
    """What the command line asks of a part."""

    release: Path | None
    count: int | None
    match: str
    all_peers: bool

    def at_most(self, full: int) -> int:
        return min(full, self.count or full)

    def wants(self, name: str) -> bool:
        return self.match.lower() in name.lower()


class Call(NamedTuple):
    name: str  # below jaxem, such as "mrash.fit"
    args: tuple[Any, ...]
    options: dict[str, Any]


class Run(NamedTuple):
    """Some calls in a process of their own. No time includes the making of data."""

    each: list[float]  # seconds
    imports: float
    process: float  # from its start to its exit
    objectives: list[Any]
    compilations: int
    footprints: list[Any]

    @property
    def with_imports(self) -> float:
        return self.imports + sum(self.each)


def as_tuples(calls: list[Call]) -> list[tuple[Any, ...]]:
    """For a worker, which cannot import this module to unpickle a `Call`."""
    return list(map(tuple, calls))


def empty_store() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="jaxem-store-")


@contextlib.contextmanager
def worker(
    modules: list[str],
    store: str,
    checkout: Path = harness.ROOT,
    cores: int = 1,
    x64: bool = True,
    python: str = sys.executable,
) -> Iterator[tuple[Callable[..., Any], float]]:
    """A process that has imported these parts of jaxem. Gives a function to ask it, and the seconds of import."""
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= dict.fromkeys(harness.THREAD_VARIABLES, str(cores))
    environment |= {
        "PYTHONPATH": str(checkout.resolve()),
        "JAXEM_CACHE_DIR": store,
        "JAX_ENABLE_X64": str(x64),
    }
    script = Path(__file__).with_name("worker.py")
    command = [python, "-P", str(script), ",".join(map(str, CORES[-cores:])), *modules]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as process:

        def answer() -> Any:
            try:
                return pickle.load(process.stdout)
            except EOFError:
                raise RuntimeError(f"The process on {checkout} ended with status {process.wait()}.") from None

        def ask(task: str, *arguments: Any) -> Any:
            pickle.dump((task, *arguments), process.stdin)
            process.stdin.flush()
            return answer()

        imports, source = answer()
        if Path(source).resolve().parents[1] != checkout.resolve():
            raise RuntimeError(f"The process imported {source}, which is not in {checkout}.")
        yield ask, imports


def run(
    calls: list[Call],
    store: str,
    *more: Any,
    task: str = "loop",
    checkout: Path = harness.ROOT,
    cores: int = 1,
) -> Run | None:
    """Make `calls` in a new process. None if that jaxem cannot do the task."""
    compileall.compile_dir(checkout / "jaxem", quiet=2)  # as installing does
    modules = sorted({call.name.rpartition(".")[0] for call in calls})
    began = time.perf_counter()
    with worker(modules, store, checkout, cores) as (ask, imports):
        found = ask(task, as_tuples(calls), *more)
    if found is None:
        return None
    whole = time.perf_counter() - began - found["preparing"]
    return Run(
        found["seconds"],
        imports,
        whole,
        found["objectives"],
        found["compilations"],
        found.get("footprints", []),
    )


def judge(what: str, value: float, *, least: float | None = None, most: float | None = None) -> None:
    """Print a figure beside its target."""
    is_met = value >= least if most is None else value <= most
    target = f"at least {least:g}" if most is None else f"at most {most:g}"
    print(f"  {what:<66}{value:9.2f}   target {target:<14} {'met' if is_met else 'MISSED'}", flush=True)

"""A new process that times the calls it is sent, with whichever jaxem is on its path.

Its arguments are the cores to use and the modules to import. Requests and answers are pickles on its standard
input and output. It imports nothing of `bench`, of which an earlier release has its own.
"""

import functools
import importlib
import importlib.util
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

_compilations: list[str] = []
# The wall and processor seconds that this process took to import JAX and jaxem.
_imports: dict[str, float] = {}


def prepare(name: str, args: tuple[Any, ...]) -> tuple[Callable[..., Any], list[Any]]:
    """The function, and its arguments. One that is callable stands for the array that it makes."""
    module, _, function = name.rpartition(".")
    found = getattr(importlib.import_module(f"jaxem.{module}"), function)
    return found, [argument() if callable(argument) else argument for argument in args]


def objective(fit: Any) -> Any:
    import numpy as np

    return np.array(fit.elbo if hasattr(fit, "elbo") else fit.loglik)


def footprint() -> tuple[int, int] | None:
    """Resident bytes and memory maps, on Linux."""
    own = Path("/proc/self")
    if not (own / "maps").exists():
        return None
    pages = int((own / "statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE"), (own / "maps").read_bytes().count(b"\n")


def loop(calls: list[Any], watch_memory: bool = False) -> dict[str, Any]:
    """Make each call in turn."""
    seconds = []
    objectives = []
    footprints = []
    preparing = 0.0
    before = len(_compilations)
    for name, args, options in calls:
        began = time.perf_counter()
        function, args = prepare(name, args)
        ready = time.perf_counter()
        objectives.append(objective(function(*args, **options)))
        seconds.append(time.perf_counter() - ready)
        preparing += ready - began
        footprints.append(footprint() if watch_memory else None)
    return {
        "seconds": seconds,
        "objectives": objectives,
        "footprints": footprints,
        "preparing": preparing,
        "compilations": len(_compilations) - before,
    }


def many(calls: list[Any]) -> dict[str, Any] | None:
    """Hand the calls' problems to `mrash.fit_many`, if there is one."""
    from jaxem import mrash

    if not hasattr(mrash, "fit_many"):
        return None
    began = time.perf_counter()
    before = len(_compilations)
    problems = [tuple(prepare(name, args)[1]) for name, args, _ in calls]
    ready = time.perf_counter()
    objectives = [objective(fit) for fit in mrash.fit_many(iter(problems))]
    return {
        "seconds": [time.perf_counter() - ready],
        "objectives": objectives,
        "preparing": ready - began,
        "compilations": len(_compilations) - before,
    }


@functools.cache
def public_calls() -> Any:
    spec = importlib.util.spec_from_file_location("public_calls", Path(__file__).with_name("public_calls.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def job(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """Make one call of a function of `public_calls.py`."""
    function = getattr(public_calls(), name)
    before = len(_compilations)
    wall = time.perf_counter()
    cpu = time.process_time()
    try:
        result = float(function(*args, **options))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return {
        "wall": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "imports": _imports,
        "result": result,
        "compilations": len(_compilations) - before,
    }


def main(cores: str, *modules: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, map(int, cores.split(",")))
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    began = time.perf_counter()
    cpu = time.process_time()
    import jax

    import jaxem

    for module in modules:
        importlib.import_module(f"jaxem.{module}")
    _imports.update(wall=time.perf_counter() - began, cpu=time.process_time() - cpu)
    answer: Any = _imports["wall"], jaxem.__file__

    def count(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            _compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    warnings.simplefilter("ignore")
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        try:
            task, *arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer = {"loop": loop, "many": many, "job": job}[task](*arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])

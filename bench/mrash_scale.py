"""How Mr.ASH scales with lanes, cores, rows and variants, in time and memory. Memory figures need Linux.

python -m bench.mrash_scale [lanes] [cores] [sizes] [memory]

Each measurement runs in a new process. `lanes` also draws docs/img/lanes.png if matplotlib is installed.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import harness, regressions
from bench.jobs.processes import judge

LANES = (1, 2, 4, 8, 16, 32, 64, 128, 256, 1024)
# Rows, variants and lanes. Each of the others has ten times as much of one.
SIZES = {
    "base": (500, 2000, 64),
    "rows": (5000, 2000, 64),
    "variants": (500, 20_000, 64),
    "lanes": (500, 2000, 640),
}
BOOTSTRAP_BUDGET = 500e6


def measure(name: str, *args: Any) -> Any:
    return harness.in_new_process("bench.mrash_scale", "--measure", name, *args)


def time_lanes(count: str, cores: str) -> dict[str, float]:
    """`count` lanes a call on the genotypes, over all 64 traits, and the products alone for as many sweeps."""
    harness.start(int(cores))
    import jax

    from jaxem import mrash
    from jaxem.mrash.methods.lasso import PATH_LENGTH

    X, Y = regressions.genotypes()
    lanes = int(count)
    calls = np.split(np.tile(Y, max(1, lanes // 64)), max(1, 64 // lanes), axis=1)
    first = harness.timed(lambda: mrash.fit(X, calls[0]), repeats=0).first
    run = harness.timed(lambda: [np.sum(mrash.fit(X, y).n_iter + PATH_LENGTH) for y in calls])
    products = harness.timed(
        functools.partial(jax.jit(lambda X, r: (r @ X) @ X.T), *jax.device_put((X, calls[0].T))), 20
    )
    floor = products.seconds * sum(run.value) / (lanes * len(calls))
    return {"first": first, "seconds": run.seconds / len(calls), "floor": floor}


def fit_of_size(n: str, p: str, count: str) -> Callable[..., Any]:
    harness.start(1)
    import jaxem

    warnings.simplefilter("ignore", jaxem.ConvergenceWarning)
    warnings.simplefilter("ignore", jaxem.DataWarning)  # a fit that is stopped so early may leave no noise
    rng = np.random.default_rng(0)
    X = rng.normal(size=(int(n), int(p)))
    return functools.partial(jaxem.mrash.fit, X, regressions.traits(X, [20] * int(count), rng), tol=0)


def time_size(*size: str) -> float:
    fit = fit_of_size(*size)
    short, long = (harness.timed(functools.partial(fit, max_iter=k), repeats=2).seconds for k in (1, 11))
    return (long - short) / 10


def weigh_size(*size: str) -> int:
    harness.return_freed_memory()
    fit = functools.partial(fit_of_size(*size), max_iter=2)
    fit()
    return harness.extra_bytes(fit)


def large_design() -> dict[str, Any]:
    harness.start(2, x64=False)
    from jaxem import mrash

    rng = np.random.default_rng(0)
    fits = []
    X = rng.standard_normal((5000, 50_000), np.float32)
    y = regressions.traits(X, [20], rng)
    run = harness.timed(lambda: harness.extra_bytes(lambda: fits.append(mrash.fit(X, y))), repeats=0)
    return {"share": run.value / X.nbytes, "seconds": run.first, "status": str(fits[0].status)}


def many_replicates() -> dict[str, Any]:
    harness.start(2)
    from jaxem import mrash

    X, Y = regressions.genotypes()
    boots = []
    fit = mrash.fit(X, Y[:, 1])

    def resample() -> None:
        boots.append(
            mrash.bootstrap(fit, X, Y[:, 1], n_boot=10_000, memory_budget=BOOTSTRAP_BUDGET).converged.sum()
        )

    first = harness.extra_bytes(resample)
    run = harness.timed(lambda: harness.extra_bytes(resample), repeats=0)
    return {"first": first, "bytes": run.value, "seconds": run.first, "converged": int(boots[-1])}


def lanes() -> None:
    rows = [measure("time_lanes", count, 1) for count in LANES]
    print("\nlanes  first call (s)  later call (s)  a fit (ms)  share of the matrix-product floor")
    for count, row in zip(LANES, rows, strict=True):
        seconds = row["seconds"]
        print(
            f"{count:5}{row['first']:16.2f}{seconds:16.3f}{1e3 * seconds / count:12.1f}{row['floor'] / seconds:8.0%}"
        )
    peer = regressions.time_peer(*regressions.genotypes())
    if peer is not None:
        print(f"mr.ash.alpha: {1e3 * peer.seconds.mean():.0f} ms a fit")
    draw(rows, None if peer is None else peer.seconds.mean())


def draw(rows: list[dict[str, float]], peer: float | None) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("matplotlib is not installed, so nothing is drawn.")
        return
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    if peer is not None:
        ax.plot(LANES, peer * np.array(LANES), color="C3", label="mr.ash.alpha (mean time a fit × lanes)")
    ax.plot(LANES, [row["first"] for row in rows], "o--", color="C0", label="jaxem, first call")
    ax.plot(LANES, [row["seconds"] for row in rows], "o-", color="C0", label="jaxem, later calls")
    ax.plot(LANES, [row["floor"] for row in rows], ":", color="gray", label="jaxem's matrix products alone")
    ax.set(xscale="log", yscale="log", xlabel="lanes (traits in one call)", ylabel="seconds on one core")
    ax.legend(frameon=False)
    figure.savefig(harness.ROOT / "docs" / "img" / "lanes.png", dpi=110)


def cores() -> None:
    for count in (64, 256):
        # In turns, since a shared machine's speed drifts.
        turns = [[measure("time_lanes", count, cores)["seconds"] for cores in (1, 2)] for _ in range(3)]
        one, two = np.min(turns, axis=0)
        print(f"{count} lanes: {one:.3f} s on one core, {two:.3f} s on two, {one / two:.2f} times as fast")
    judge("256 lanes: two cores against one", one / two, least=1.7)


def sizes() -> None:
    turns = [[measure("time_size", *size) for size in SIZES.values()] for _ in range(3)]
    rows = {
        name: {"seconds": seconds, "bytes": measure("weigh_size", *size)}
        for (name, size), seconds in zip(SIZES.items(), np.median(turns, axis=0), strict=True)
    }
    base = rows.pop("base")
    print(
        f"rows, variants, lanes = {SIZES['base']}: {1e3 * base['seconds']:.1f} ms a sweep, {base['bytes'] / 1e6:.0f} MB"
    )
    for name, row in rows.items():
        time, memory = (row[field] / base[field] for field in ("seconds", "bytes"))
        print(f"ten times the {name}: {time:.1f} times the time a sweep, {memory:.1f} times the memory")
        judge(f"ten times the {name}: the time a sweep", time, most=11)


def memory() -> None:
    row = measure("large_design")
    print(
        f"float32 X of 5,000 x 50,000: {row['share']:.2f} times its size beyond the caller's copy, compilation "
        f"included; {row['status']} in {row['seconds']:.0f} s"
    )
    row = measure("many_replicates")
    print(
        f"10,000 replicates on the genotypes, budget {BOOTSTRAP_BUDGET / 1e6:.0f} MB: {row['bytes'] / 1e6:.0f} MB "
        f"({row['first'] / 1e6:.0f} MB with compilation); {row['converged']} converged in {row['seconds']:.0f} s"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lanes, cores, sizes, memory)}
    if sys.argv[1:2] == ["--measure"]:
        measures = {
            part.__name__: part for part in (time_lanes, time_size, weigh_size, large_design, many_replicates)
        }
        print(json.dumps(measures[sys.argv[2]](*sys.argv[3:])))
    elif set(sys.argv[1:]) <= set(parts):
        harness.start(cores=2)
        for name in sys.argv[1:] or parts:
            parts[name]()
    else:
        sys.exit(__doc__)

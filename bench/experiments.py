"""The experiments of Kim, Wang, Carbonetto and Stephens: Mr.ASH against penalised regression and SuSiE.

Run as `python -m bench.experiments`, or with `--setting full --path FOLDER`, which takes days of CPU time and
resumes where it stopped. It draws docs/img/experiments-*.png and rewrites the table of running times in
docs/study-results.md. Each method is one study, on a core of its own; all see the same data sets.
"""

import argparse
import functools
import importlib.util
import itertools
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from bench import harness
from bench.experiments_methods import METHODS, Tuning, fit_timed

Cell = dict[str, Any]

STARTS = ("Mr.ASH, from zero", "Mr.ASH, from CV lasso")
# The slowest to run come first, so that the cores finish together.
ORDER = ("Mr.ASH, gradient", "Mr.ASH", "elastic net", "SCAD", "MCP", "SuSiE")


class Panel(NamedTuple):
    """Cells that differ in the setting `x` (and in those that follow from it)."""

    title: str
    x: str
    cells: list[Cell]


class Setting(NamedTuple):
    n_replicates: int
    tuning: Tuning
    panels: dict[str, list[Panel]]  # by experiment


def panel(title: str, x: str, values: Any, **fixed: Any) -> Panel:
    """`n_effects="p"` makes every coefficient non-zero."""
    defaults = {"design": "independent", "n_effects": 20, "pve": 0.5, "effects": "normal", "noise": "normal"}
    cells = [{**defaults, **fixed, x: value} for value in values]
    return Panel(title, x, [{**c, "n_effects": c["p"]} if c["n_effects"] == "p" else c for c in cells])


def quick() -> Setting:
    size = {"n": 200, "p": 400}
    counts = (1, 20, 400)
    designs = ("independent", "equicorrelated", "genotypes")
    sparsity = [panel(design, "n_effects", counts, design=design, **size) for design in designs]
    panels = {
        "sparsity": sparsity,
        "pve": [panel("20 effects", "pve", (0.1, 0.5, 0.9), **size)],
        "effects": [
            panel("20 effects", "effects", ("t2", "laplace", "normal", "uniform", "constant"), **size)
        ],
        "predictors": [panel("20 effects", "p", (64, 400, 1000), n=200)],
        "noise": [panel("20 effects", "noise", ("t2", "laplace", "normal", "uniform"), **size)],
        "small": [panel("p < n, all effects non-zero", "p", (4, 16, 64), n=200, n_effects="p")],
        "starts": sparsity,
    }
    return Setting(4, Tuning(n_folds=5, n_penalties=15), panels)


def full() -> Setting:
    wide = {"n": 500, "p": 10_000}
    size = {"n": 500, "p": 2000}
    counts = (1, 5, 20, 100, 500, 2000, 10_000)
    tails = ("t1", "t2", "t4", "t8", "laplace", "normal", "uniform")
    both = (("20 effects", 20), ("2000 effects", 2000))
    sparsity = [
        panel("independent", "n_effects", (1, 2, 5, 10, 20, 50, 100, 200), n=500, p=200),
        panel("independent", "n_effects", counts, **wide),
        panel("equicorrelated", "n_effects", counts, design="equicorrelated", **wide),
        panel("genotypes", "n_effects", counts[:5], design="genotypes", n=287, p=1001),
    ]
    panels = {
        "sparsity": sparsity,
        "pve": [panel(title, "pve", [i / 10 for i in range(10)], n_effects=s, **size) for title, s in both],
        "effects": [panel(title, "effects", (*tails, "constant"), n_effects=s, **size) for title, s in both],
        "predictors": [panel("20 effects", "p", (20, 50, 200, 500, 2000, 20_000), n=500)],
        "noise": [panel("20 effects", "noise", tails, **size)],
        "small": [panel("p < n, all effects non-zero", "p", (2, 4, 8, 16, 32, 64), n=200, n_effects="p")],
        "starts": sparsity[1:],
    }
    return Setting(20, Tuning(n_folds=10, n_penalties=100), panels)


def experiment(key: Any, method: str, tuning: Tuning, **cell: Any) -> dict[str, Any]:
    import numpy as np

    from jaxem import study

    for part in ("effects", "noise"):
        if cell[part][1:].isdigit():  # "t4" is t with 4 degrees of freedom
            cell[f"{part}_df"] = int(cell[part][1:])
            cell[part] = "t"
    data = study.regression(key, **cell)
    fit = fit_timed(method, np.array(data.X), np.array(data.y), tuning)
    predicted = np.asarray(data.X_test) @ fit.coef + fit.intercept
    row = {"rmse": study.scaled_rmse(data.y_test, predicted, data.sigma, cell["pve"]), "seconds": fit.seconds}
    if fit.selected is not None:
        row["power"] = study.power(data.coef, fit.selected)
        row["fdr"] = study.false_discovery_rate(data.coef, fit.selected)
    return row if fit.status is None else {**row, "status": fit.status}


def run_method(method: str, setting: Setting, path: Path | None) -> Any:
    from jaxem import study

    began = time.perf_counter(), time.process_time()
    panels = setting.panels["starts"] if method in STARTS else itertools.chain(*setting.panels.values())
    cells = {tuple(sorted(cell.items())): cell for each in panels for cell in each.cells}.values()
    grid = [
        {"method": method, **cell} for cell in cells if method != "least squares" or cell["p"] < cell["n"]
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the statuses are printed below
        table = study.run(
            functools.partial(experiment, tuning=setting.tuning),
            grid,
            n_replicates=setting.n_replicates,
            paired="method",
            traceable=False,
            progress=False,
            path=path and path / "-".join(method.replace(",", "").lower().split()),
        )
    tally = ", ".join(f"{count} {status}" for status, count in table.status.value_counts().items())
    wall = time.perf_counter() - began[0]
    cpu = time.process_time() - began[1]
    print(f"{method}: {tally} in {wall:.0f} s ({cpu:.0f} s of CPU)", flush=True)
    return table


def take_a_core(cores: Any) -> None:
    core = cores.get()
    if hasattr(os, "sched_setaffinity"):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), [core])
    harness.start(cores=1)


def installed_methods() -> list[str]:
    absent = [] if harness.r_has("susieR") else ["SuSiE"]
    if importlib.util.find_spec("skglm") is None:
        print("skglm is not installed (pip install skglm), so MCP and SCAD are left out.")
        absent += ["MCP", "SCAD"]
    return [method for method in METHODS if method not in absent]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--setting", choices=["quick", "full"], default="quick")
    parser.add_argument("--path", type=Path, help="a folder for the rows, from which a later run resumes")
    parser.add_argument("--docs", type=Path, default=harness.ROOT / "docs", help="where the report goes")
    parser.add_argument("--cores", type=int, default=2, help="methods that run at once")
    arguments = parser.parse_args()
    began = time.perf_counter()
    setting = {"quick": quick, "full": full}[arguments.setting]()
    methods = installed_methods()

    context = multiprocessing.get_context("spawn")
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(arguments.cores)
    cores = context.Queue()
    for core in allowed[: arguments.cores]:
        cores.put(core)
    # NumPy reads these as a worker imports it, which is before the worker can pin itself.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    queue = sorted(methods, key=lambda method: (*ORDER, method).index(method))
    with ProcessPoolExecutor(len(allowed[: arguments.cores]), context, take_a_core, (cores,)) as pool:
        running = {method: pool.submit(run_method, method, setting, arguments.path) for method in queue}
        tables = [running[method].result() for method in methods]

    from bench.experiments_report import report

    report(tables, setting.panels, arguments.setting, setting.n_replicates, arguments.docs)
    print(f"\nThe {arguments.setting} setting took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()

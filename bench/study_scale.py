"""10,000 Mr.ASH fits, each on its own data, in one study on two cores: the time, and whether memory is flat.

Run as `python -m bench.study_scale`. Each size runs in a new process, so its time includes compilation.
"""

import argparse
import json
import sys
import tempfile
import time
from typing import Any

from bench import harness

N_FITS = 10_000
TARGET_SECONDS = 60
# Memory is compared with a study this much smaller.
SMALL_SHARE = 10
# Keeping each replicate's X would add 1.4 GB between the two sizes; the allocator alone moves by tens of MB.
FLAT_MEGABYTES = 100


def experiment(key: Any, n: int, p: int, n_effects: int) -> dict[str, Any]:
    from jaxem import mrash, study

    data = study.regression(key, n=n, p=p, n_effects=n_effects, n_test=0)
    fit = mrash.solve(data.X, data.y)
    # With independent standard normal columns this is the test RMSE over σ, without drawing a test set.
    excess = (p * study.rmse(data.coef, fit.coef) ** 2 + fit.intercept**2) / data.sigma**2
    return {"rmse": (1 + excess) ** 0.5, "n_iter": fit.n_iter, "status": fit.status}


def measure(n_fits: int, x64: bool) -> None:
    """Run one study and print its figures as JSON."""
    began = time.perf_counter()
    harness.start(cores=2, x64=x64)
    from jaxem import study

    with tempfile.TemporaryDirectory() as folder:
        table = study.run(experiment, {"n": 200, "p": 100, "n_effects": 10}, n_replicates=n_fits, path=folder)
    seconds = time.perf_counter() - began
    figures = {"seconds": seconds, "cpu": time.process_time(), "megabytes": harness.peak_bytes() / 1e6}
    print(json.dumps({**figures, "converged": int((table.status == "ok").sum()), "rmse": table.rmse.mean()}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="JAX's default precision, instead of float64")
    parser.add_argument("--only", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        measure(arguments.only, not arguments.float32)
        return
    harness.start(cores=2, x64=not arguments.float32)
    print("n = 200, p = 100, 10 effects; imports, compilation and writing included")
    runs = []
    for n_fits in (N_FITS // SMALL_SHARE, N_FITS):
        runs.append(run := harness.in_new_process("bench.study_scale", *sys.argv[1:], "--only", n_fits))
        print(
            f"{n_fits:>6} fits: {run['seconds']:5.1f} s ({run['cpu']:.1f} s of CPU), "
            f"peak {run['megabytes']:.0f} MB, {run['converged']} converged, mean RMSE / σ {run['rmse']:.4f}"
        )
    growth = runs[1]["megabytes"] - runs[0]["megabytes"]
    print(f"within {TARGET_SECONDS} s: {'met' if runs[1]['seconds'] <= TARGET_SECONDS else 'MISSED'}")
    print(f"memory flat ({growth:+.0f} MB): {'met' if growth <= FLAT_MEGABYTES else 'MISSED'}")


if __name__ == "__main__":
    main()

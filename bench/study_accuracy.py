"""Mr.ASH's test RMSE beside the results that Kim, Wang, Carbonetto and Stephens published.

Run as `python -m bench.study_accuracy`. The design is independent normal, with n = 500, a PVE of 0.5 and
normal effects. A cell passes if it is below the published mean or within Monte Carlo error of it. It
rewrites its table in docs/study-results.md.
"""

import argparse
import time
from typing import Any

from bench import harness
from bench.study_page import write_block

# Mean test RMSE over σ by p and number of effects: Mr.ASH's, then the lasso's.
PUBLISHED = {
    (200, 1): (1.002, 1.032),
    (200, 2): (1.006, 1.039),
    (200, 5): (1.010, 1.051),
    (200, 10): (1.018, 1.056),
    (200, 20): (1.040, 1.077),
    (200, 50): (1.097, 1.136),
    (200, 100): (1.148, 1.173),
    (200, 200): (1.176, 1.238),
    (10_000, 1): (0.999, 1.039),
    (10_000, 5): (1.012, 1.081),
    (10_000, 20): (1.082, 1.168),
    (10_000, 100): (1.333, 1.380),
    (10_000, 500): (1.411, 1.412),
}
# The published means are themselves of 20 replicates, so their error counts too.
PUBLISHED_REPLICATES = 20
# Standard errors of the difference that count as Monte Carlo error.
MARGIN = 2


def experiment(key: Any, p: int, n_effects: int) -> dict[str, Any]:
    from jaxem import mrash, study

    data = study.regression(key, n=500, p=p, n_effects=n_effects)
    fit = mrash.fit(data.X, data.y, progress=False)
    return {"rmse": study.rmse(data.y_test, fit.predict(data.X_test)) / data.sigma, "status": fit.status}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--path", help="a folder to keep the rows in, so that a later run can add to them")
    arguments = parser.parse_args()
    harness.start(cores=2)
    from jaxem import study

    began = time.perf_counter()
    grid = [{"p": p, "n_effects": n_effects} for p, n_effects in PUBLISHED]
    table = study.run(
        experiment, grid, n_replicates=arguments.replicates, path=arguments.path, traceable=False
    )
    print(f"{len(table)} fits in {time.perf_counter() - began:.0f} s ({time.process_time():.0f} s of CPU)")
    print(table.status.value_counts().to_string())
    lines = ["| p | effects | jaxem | published Mr.ASH | z | published lasso |", "| --- " * 6 + "|"]
    n_passed = 0
    for row in study.summarize(table).itertuples():
        published, lasso = PUBLISHED[row.p, row.n_effects]
        z = (row.mean - published) / (row.mcse**2 + row.sd**2 / PUBLISHED_REPLICATES) ** 0.5
        n_passed += z <= MARGIN and row.n_failed == 0
        ours = f"{row.mean:.3f} ± {row.mcse:.3f}"
        lines.append(f"| {row.p:,} | {row.n_effects} | {ours} | {published:.3f} | {z:+.1f} | {lasso:.3f} |")
    verdict = (
        f"With {arguments.replicates} replicates a cell, {n_passed} of {len(PUBLISHED)} cells have z at most "
        f"{MARGIN} and no failed fit."
    )
    write_block(harness.ROOT / "docs", "bench.study_accuracy", "\n".join([*lines, "", verdict, ""]))


if __name__ == "__main__":
    main()

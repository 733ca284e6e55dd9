"""Mr.ASH's test RMSE beside the results that Kim, Wang, Carbonetto and Stephens published.

Run as `python -m bench.study_accuracy`. The design is independent normal, with n = 500, a PVE of 0.5 and
normal effects. A cell passes if it is below the published mean or within Monte Carlo error of it.
"""

import argparse
import time
from typing import Any

from bench import harness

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
    print(f"{len(table)} fits in {time.perf_counter() - began:.0f} s\n")
    print("     p  effects   jaxem ± mcse   published  (lasso)      z  used")
    missed = 0
    for row in study.summarize(table).itertuples():
        published, lasso = PUBLISHED[row.p, row.n_effects]
        z = (row.mean - published) / (row.mcse**2 + row.sd**2 / PUBLISHED_REPLICATES) ** 0.5
        passed = z <= MARGIN and row.n_failed == 0
        missed += not passed
        print(
            f"{row.p:>6} {row.n_effects:>8}   {row.mean:.3f} ± {row.mcse:.3f}  {published:9.3f}  ({lasso:.3f})"
            f"  {z:+5.1f}  {row.n_used:>4}{'' if passed else '  MISSED'}"
        )
    print(f"\n{len(PUBLISHED) - missed} of {len(PUBLISHED)} cells have z at most {MARGIN}.")


if __name__ == "__main__":
    main()

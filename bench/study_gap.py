"""A closer look at the one published cell that Mr.ASH falls short of: p = 10,000 with 100 effects.

Run as `python -m bench.study_gap`. It fits 60 data sets, and the first of them with mr.ash.alpha too, started from
glmnet's cross-validated lasso as in the paper. It rewrites its table in docs/study-results.md.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from bench import harness
from bench.study_accuracy import PUBLISHED
from bench.study_page import write_block

N = 500
P = 10_000
N_EFFECTS = 100


def with_jaxem(X: Any, y: Any) -> tuple[Any, Any, dict[str, Any]]:
    from jaxem import mrash

    fit = mrash.fit(X, y, progress=False)
    return fit.coef, fit.intercept, {"status": fit.status}


def with_r(X: Any, y: Any) -> tuple[Any, Any, dict[str, Any]]:
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([X.ravel(order="F"), y]).tofile(file := Path(folder) / "data")
        fit = harness.run_r("mrash_from_lasso.R", file, *X.shape)
    return np.array(fit["coef"]), fit["intercept"], {}


def experiment(key: Any, method: str) -> dict[str, Any]:
    import numpy as np

    from jaxem import study

    data = study.regression(key, n=N, p=P, n_effects=N_EFFECTS, n_test=0)
    coef, intercept, rest = {"jaxem": with_jaxem, "R": with_r}[method](np.asarray(data.X), np.asarray(data.y))
    # On independent standard normal columns this is the RMSE of an endless test set, so it has less noise.
    excess = np.sum((coef - data.coef) ** 2) + intercept**2
    return {"rmse": np.sqrt(1 + excess / data.sigma**2), **rest}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--in-r", type=int, default=8, help="how many of the data sets R fits too")
    parser.add_argument(
        "--path", type=Path, help="a folder to keep the rows in, so that a later run can add to them"
    )
    arguments = parser.parse_args()
    harness.start(cores=2)
    from jaxem import study

    def errors(method: str, count: int) -> Any:
        options = {"paired": "method", "traceable": False, "path": arguments.path and arguments.path / method}
        table = study.run(experiment, {"method": [method]}, n_replicates=count, **options)
        print(method, table.status.value_counts().to_dict(), flush=True)
        return table.rmse

    rows = {"jaxem": (ours := errors("jaxem", arguments.replicates))}
    if (
        (count := min(arguments.in_r, len(ours)))
        and harness.r_has("mr.ash.alpha")
        and harness.r_has("glmnet")
    ):
        theirs = errors("R", count)
        rows[f"jaxem, on the first {count}"] = ours[:count]
        rows[f"mr.ash.alpha, on the same {count}"] = theirs
        rows["jaxem minus mr.ash.alpha"] = ours[:count] - theirs
    lines = ["| | data sets | RMSE over σ |", "| --- " * 3 + "|"]
    lines.append(f"| published Mr.ASH | | {PUBLISHED[P, N_EFFECTS][0]:.3f} |")
    lines += [
        f"| {name} | {len(x)} | {x.mean(skipna=False):.3f} ± {x.sem():.3f} |" for name, x in rows.items()
    ]
    write_block(harness.ROOT / "docs", "bench.study_gap", "\n".join([*lines, ""]))


if __name__ == "__main__":
    main()

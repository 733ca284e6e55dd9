"""How often 95% bootstrap intervals hold the truth: 500 replicates of 200 bootstrap draws, for both lead models.

Run as `python -m bench.coverage`. Each study runs as lanes, in float32, and is timed with its compilation.
"""

import argparse
import time
from pathlib import Path
from typing import Any

from bench import harness


def regression(key: Any) -> dict[str, Any]:
    import jax

    from jaxem import mrash, study

    for_data, for_draws = jax.random.split(key)
    data = study.regression(for_data, n=200, p=20, n_effects=4, n_test=0)
    fit, boot = mrash.solve_bootstrap(data.X, data.y, n_boot=200, key=for_draws)
    lower, upper = boot.interval("coef")
    covered, real = (lower <= data.coef) & (data.coef <= upper), data.coef != 0
    return {
        "effects": covered.mean(where=real),
        "nulls": covered.mean(where=~real),
        "sigma2": study.coverage(data.sigma**2, *boot.interval("sigma2")),
        "failed_draws": boot.n_failed,
        "status": fit.status,
    }


def archetypes(key: Any) -> dict[str, Any]:
    import jax

    from jaxem import assam, study

    for_data, for_draws = jax.random.split(key)
    data = study.community(for_data, n_sites=300, n_species=30, n_archetypes=3, n_covariates=2)
    fit, boot = assam.solve_bootstrap(data.X, data.Y, 3, n_starts=8, n_boot=200, key=for_draws)
    lower, upper = boot.interval("coef")
    order = study.match_archetypes(data.coef, fit.coef)
    return {
        "slopes": study.coverage(data.coef, lower[order], upper[order]),
        "failed_draws": boot.n_failed,
        "status": fit.status,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--path", type=Path, help="a folder for the rows, which several processes can share")
    arguments = parser.parse_args()
    harness.start(cores=2, x64=False)
    from jaxem import study

    for experiment in (regression, archetypes):
        name = experiment.__name__
        began = time.perf_counter()
        used = time.process_time()
        path = arguments.path and arguments.path / name
        table = study.run(experiment, n_replicates=arguments.replicates, traceable=True, path=path)
        print(
            f"{name}: {time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} s of processor time"
        )
        print(study.summarize(table).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()

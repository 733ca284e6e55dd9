"""How asSAM's time and memory grow with species, sites and lanes: `python -m bench.assam_scale`.

Each size is a simulated presence-absence survey, fitted by `fit` in a process of its own. Times are processor
times on one core, with compilation apart. `fit_mb` is what a fit holds beyond the caller's data, and
`peak_mb` the most that the whole process held, with JAX, the compiler and those data.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np

from bench import harness

BASE = (200, 1_000, 32)  # species, sites, starts
TENFOLD = {"species": (2_000, 1_000, 32), "sites": (200, 10_000, 32), "lanes": (200, 1_000, 320)}
LARGEST = (2_000, 10_000, 32)
N_ARCHETYPES = 14
N_COVARIATES = 9
EM_ITERATIONS = 60


def simulate(n_species: int, n_sites: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_sites, N_COVARIATES))
    coef = rng.normal(0, 0.5, (N_ARCHETYPES, N_COVARIATES))
    truth = rng.integers(N_ARCHETYPES, size=n_species)
    Y = np.empty((n_sites, n_species))
    for j, k in enumerate(truth):
        Y[:, j] = rng.logistic(size=n_sites) < rng.uniform(-3, 0) + X @ coef[k]
    return X, Y, truth


def measure(n_species: int, n_sites: int, n_starts: int) -> dict[str, float]:
    harness.start(cores=1)
    from jaxem import assam
    from jaxem.errors import ConvergenceWarning

    X, Y, truth = simulate(n_species, n_sites)

    def fit(**options: Any) -> assam.Fit:
        return assam.fit(X, Y, N_ARCHETYPES, n_starts=n_starts, **options)

    whole = harness.timed(fit, repeats=1)
    peak = harness.peak_bytes()
    found = whole.value.archetype
    recovered = sum(np.bincount(found[truth == k], minlength=1).max() for k in range(N_ARCHETYPES))
    figures = {
        "fit_s": whole.cpu,
        "fit_mb": harness.extra_bytes(fit) / 1e6,
        "peak_mb": peak / 1e6,
        "recovered": recovered / n_species,
    }
    if (n_species, n_sites, n_starts) == LARGEST:
        return figures

    species = harness.timed(lambda: assam.stacked(X, Y), repeats=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        short, long = (
            harness.timed(lambda cap=cap: fit(tol=0, max_iter=cap), repeats=1).cpu
            for cap in (1, 1 + EM_ITERATIONS)
        )
    return figures | {
        "newton_iteration_ms": 1e3 * species.cpu / species.value.n_iter,
        "em_iteration_ms": 1e3 * (long - short) / EM_ITERATIONS,
    }


def main() -> None:
    harness.start(cores=1)
    results = {}
    for size in (BASE, *TENFOLD.values(), LARGEST):
        results[size] = harness.in_new_process("bench.assam_scale", *size)
        figures = ", ".join(f"{name} {value:.4g}" for name, value in results[size].items())
        print(f"{size[0]} species, {size[1]} sites, {size[2]} starts: {figures}", flush=True)
    for what, size in TENFOLD.items():
        names = ("fit_s", "newton_iteration_ms", "em_iteration_ms", "fit_mb", "peak_mb")
        ratios = ", ".join(f"{name} x{results[size][name] / results[BASE][name]:.1f}" for name in names)
        print(f"ten times the {what}: {ratios}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*map(int, sys.argv[1:]))))
    else:
        main()

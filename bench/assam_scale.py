"""How asSAM's time and memory grow with species and sites: `python -m bench.assam_scale`.

Each size is a simulated presence-absence survey, fitted by the default `fit` in a process of its own, so that
its peak memory is its own. Times are processor times on one core, with compilation apart.
"""

import json
import resource
import subprocess
import sys

import numpy as np

from bench import harness

SIZES = [(200, 1_000), (2_000, 1_000), (200, 10_000), (2_000, 10_000)]  # species, sites
N_ARCHETYPES, N_COVARIATES = 14, 9
EM_ITERATIONS = 100


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(n_species: int, n_sites: int) -> dict[str, float]:
    harness.start(cores=1)
    import jax

    from jaxem import assam, em

    idle = peak_megabytes()
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(n_sites, N_COVARIATES)), rng.normal(0, 0.5, (N_ARCHETYPES, N_COVARIATES))
    truth = rng.integers(N_ARCHETYPES, size=n_species)
    Y = np.empty((n_sites, n_species))
    for j, k in enumerate(truth):
        Y[:, j] = rng.logistic(size=n_sites) < rng.uniform(-3, 0) + X @ coef[k]
    whole = harness.timed(lambda: assam.fit(X, Y, N_ARCHETYPES), repeats=1)
    peak, fit = peak_megabytes(), whole.value
    recovered = sum(np.bincount(fit.archetype[truth == k], minlength=1).max() for k in range(N_ARCHETYPES))

    species = harness.timed(lambda: assam.prepare(X, Y), repeats=1)
    model, data = assam.Model(N_ARCHETYPES, solver="blocks"), species.value
    start = jax.jit(model.init)(data, jax.random.key(0))
    steps = harness.timed(lambda: em.run(model, data, start, tol=0, max_iter=EM_ITERATIONS))
    return {
        "fit_s": whole.cpu,
        "species_s": species.cpu,
        "iteration_ms": 1e3 * steps.cpu / EM_ITERATIONS,
        "peak_mb": peak,
        "above_idle_mb": peak - idle,
        "recovered": recovered / n_species,
    }


def main() -> None:
    results = {}
    for size in SIZES:
        command = [sys.executable, "-m", "bench.assam_scale", *map(str, size)]
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
        if not results:
            print(lines[0])
        results[size] = json.loads(lines[-1])
        figures = ", ".join(f"{name} {value:.4g}" for name, value in results[size].items())
        print(f"{size[0]} species at {size[1]} sites: {figures}")
    for what, small, large in (("species", SIZES[2], SIZES[3]), ("sites", SIZES[1], SIZES[3])):
        names = ("fit_s", "species_s", "iteration_ms", "above_idle_mb")
        ratios = ", ".join(f"{name} x{results[large][name] / results[small][name]:.1f}" for name in names)
        print(f"ten times the {what}: {ratios}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*map(int, sys.argv[1:]))))
    else:
        main()

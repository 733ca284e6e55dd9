"""How far asSAM's bootstraps can be trusted on real surveys: `python -m bench.assam_intervals [part ...]`.

| part | measures |
| --- | --- |
| `beetle`, `mites`, `fungi` | how often 95% intervals exclude 0, for covariates of pure noise and for the real ones |
| `beetle-hierarchical` and so on | the same for hierarchical fits; not run by default |
| `independent` | how often the parametric bootstrap warns of species that are in truth independent |
| `speed` | the processor time of 200 replicates of the beetles, beside that of 200 fits to resampled rows |
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bench import harness

SURVEYS = ("beetle", "mites", "fungi")
N_ARCHETYPES = 3
N_NOISE = 3
N_TRIALS = 25  # each gives 9 intervals for noise
N_BOOT = 200
N_SIMULATED = 100
# The timing takes turns in this many rounds, so that a change in the machine's load falls on both sides.
N_ROUNDS = 4


def load(name: str) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """A survey's sites and responses, and its options."""
    from jaxem import datasets
    from tests.assam import surveys

    if name == "mites":
        Y, X = datasets.mites()
        formula = "SubsDens + WatrCont"
    else:
        X, Y, formula = surveys.load(harness.shared_file("data").parent, name)
    return X, Y, {"formula": formula, "family": "bernoulli" if Y.max(axis=None) == 1 else "negative_binomial"}


def is_warned(fit: Any) -> bool:
    """Whether the parametric bootstrap says that the species are too correlated for it."""
    from jaxem import assam

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assam.bootstrap(fit, n_boot=2)
    return any("correlated" in str(each.message) for each in caught)


def noise(name: str, hierarchical: bool) -> None:
    from jaxem import assam

    X, Y, options = load(name)
    names = [f"noise{j}" for j in range(N_NOISE)]
    options["formula"] = " + ".join([options["formula"], *names])
    excludes: dict[str, list[np.ndarray]] = {"fast": [], "sites": []}
    n_failed = 0
    n_warned = 0
    for trial in range(N_TRIALS):
        columns = np.random.default_rng([1, trial]).normal(size=(N_NOISE, len(X)))
        noisy = X.assign(**dict(zip(names, columns, strict=True)))
        fit = assam.fit(noisy, Y, N_ARCHETYPES, hierarchical=hierarchical, **options)
        n_warned += is_warned(fit)
        for method, data in (("fast", ()), ("sites", (noisy, Y))):
            boot = assam.bootstrap(fit, *data, method=method, n_boot=N_BOOT, key=trial)
            lower, upper = boot.interval("coef")
            excludes[method].append((lower > 0) | (upper < 0))
            n_failed += boot.n_failed
    print(f"{name}{', hierarchical' if hierarchical else ''}: {len(Y)} sites, {Y.shape[1]} species")
    for method, found in excludes.items():
        real, false = np.split(np.array(found), [-N_NOISE], axis=2)
        # The intervals of one trial are not independent, so the error is taken between trials.
        error = false.mean(axis=(1, 2)).std(ddof=1) / N_TRIALS**0.5
        print(
            f"  {method}: 0 is outside {false.mean():.1%} (se {error:.1%}) of {false.size} intervals for noise, "
            f"and {real.mean():.1%} of {real.size} for the real covariates"
        )
    print(
        f"  warned of correlation in {n_warned} of {N_TRIALS} fits; {n_failed} replicates failed", flush=True
    )


def independent() -> None:
    from jaxem import assam

    for name in SURVEYS:
        X, Y, options = load(name)
        source = assam.fit(X, Y, N_ARCHETYPES, **options)
        for hierarchical in (False, True) if name == "beetle" else (False,):
            surveys = (source.simulate(X, key=key) for key in range(N_SIMULATED))
            fits = (
                assam.fit(X, each, N_ARCHETYPES, hierarchical=hierarchical, **options) for each in surveys
            )
            label = f"{name}{', hierarchical' if hierarchical else ''}"
            print(
                f"{label}: warned in {sum(map(is_warned, fits))} of {N_SIMULATED} simulated surveys",
                flush=True,
            )


def speed() -> None:
    from jaxem import assam

    X, Y, options = load("beetle")
    fit = assam.fit(X, Y, N_ARCHETYPES, **options)
    rng = np.random.default_rng(0)

    def resampled(count: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        for rows in rng.integers(len(X), size=(count, len(X))):
            yield X.iloc[rows].reset_index(drop=True), Y.iloc[rows].reset_index(drop=True)

    def seconds_for(count: int, **more: Any) -> float:
        surveys = list(resampled(count))
        began = time.process_time()
        for survey in surveys:
            assam.fit(*survey, N_ARCHETYPES, **options, **more)
        return time.process_time() - began

    def seconds_for_lanes(key: int) -> float:
        began = time.process_time()
        assam.bootstrap(fit, X, Y, method="sites", n_boot=N_BOOT, key=key)
        return time.process_time() - began

    first = seconds_for_lanes(0)
    seconds_for(1, init=fit)
    share = N_BOOT // N_ROUNDS
    rounds = [
        (seconds_for_lanes(key), seconds_for(share), seconds_for(share, init=fit)) for key in range(N_ROUNDS)
    ]
    lanes, separate, from_fit = np.sum(rounds, axis=0) / [N_ROUNDS, 1, 1]
    print(
        f"{N_BOOT} replicates of the beetles: {lanes:.2f} s of processor time; {first:.2f} s with compilation"
    )
    print(f"{N_BOOT} separate fits: {separate:.1f} s, a ratio of {lanes / separate:.3f}")
    print(f"the same with init=fit, and so one start: {from_fit:.1f} s, a ratio of {lanes / from_fit:.3f}")


def main(*parts: str) -> None:
    harness.start(cores=1)
    warnings.simplefilter("ignore", UserWarning)  # of ridges and lost archetypes; failures are counted
    for part in parts or (*SURVEYS, "independent", "speed"):
        name, _, kind = part.partition("-")
        if name in SURVEYS and kind in ("", "hierarchical"):
            noise(name, bool(kind))
        else:
            {"independent": independent, "speed": speed}[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])

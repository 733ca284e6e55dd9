"""The time and memory of `jaxem.genetics` on large files. Each fit has a new process.

python -m bench.genetics_scale [packed] [cohort] [genome]

`packed` fits 5,000 people at 20,000 variants from a .bed file and from an array. `cohort` fits 20,000 at 100,000.
`genome` goes from association results to written weights, for 100,000 variants and a million, with a panel of 500.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench import cohorts, harness
from bench.jobs.processes import judge

STUDY_SIZE = 30_000
# Variants on each simulated chromosome of `genome`: about as dense as HapMap 3's.
CHROMOSOME = 10_000


def _write_cohort(folder: Path, n: int, p: int) -> None:
    from jaxem import genetics

    real = cohorts.repeated(cohorts.founders(), p)
    cohorts.write_set(folder / "cohort", real, n, 0)
    weights = real.variants.assign(weight=cohorts.effects(real, 50, 0.4, 0)).query("weight != 0")
    values = genetics.score(weights, genetics.read_plink(folder / "cohort")).scores
    (values + np.random.default_rng(0).normal(0, 0.6**0.5, n)).to_csv(folder / "trait.csv")


def _fit_cohort(folder: Path, form: str, repeats: int) -> dict[str, Any]:
    from bed_reader import open_bed

    from jaxem import genetics, mrash

    def fit() -> Any:
        y = pd.read_csv(folder / "trait.csv", index_col=0).iloc[:, 0]
        if form == "packed":
            return mrash.fit(genetics.read_plink(folder / "cohort"), y)
        return mrash.fit(open_bed(folder / "cohort.bed").read(dtype="int8"), y.to_numpy())

    timing = harness.timed(fit, repeats)
    np.save(folder / f"{form}.npy", timing.value.coef)
    facts = {name: float(getattr(timing.value, name)) for name in ("elbo", "pve", "n_iter", "converged")}
    return {"first": timing.first, "warm": timing.seconds, "GB": harness.peak_bytes() / 1e9, **facts}


def packed(folder: Path) -> None:
    _write_cohort(folder, 5000, 20_000)
    runs = {
        form: harness.in_new_process("bench.genetics_scale", "fit", folder, form, 1)
        for form in ("packed", "dense")
    }
    print(pd.DataFrame(runs).T.round(3).to_string())
    ours, dense = (np.load(folder / f"{form}.npy") for form in runs)
    print(
        f"the coefficients differ by at most {np.abs(ours - dense).max() / np.abs(dense).max():.1g} of the largest"
    )
    for stage in ("first", "warm"):
        judge(f"packed over dense, {stage}", runs["packed"][stage] / runs["dense"][stage], most=1.5)


def cohort(folder: Path) -> None:
    _write_cohort(folder, 20_000, 100_000)
    run = harness.in_new_process("bench.genetics_scale", "fit", folder, "packed", 0)
    print(run)
    judge("GB for 20,000 people at 100,000 variants", run["GB"], most=2)


def _write_genome(folder: Path, p: int) -> None:
    """Every chromosome has its own effects and panel, on the same variants. Together they explain a half."""
    count = p // CHROMOSOME
    real = cohorts.founders(CHROMOSOME)
    coef = np.column_stack([cohorts.effects(real, 100, 0.005, seed) for seed in range(count)])
    whole = cohorts.repeated(real, p)
    results = pd.concat(cohorts.studies(real, coef, STUDY_SIZE, 0), ignore_index=True)
    whole.variants.join(results[["beta", "se", "n"]]).to_csv(folder / "results.tsv", sep="\t", index=False)
    cohorts.write_set(folder / "panel", whole, 500, 2)


def _fit_genome(folder: Path) -> dict[str, Any]:
    from jaxem import genetics

    began = time.perf_counter()
    gwas = genetics.read_gwas(folder / "results.tsv")
    fit = genetics.fit_gwas(gwas, genetics.read_plink(folder / "panel"), progress=True)
    genetics.write_weights(fit, folder / "weights.txt")
    facts = {"blocks": int(fit.weights["block"].nunique()), "n_iter": fit.model.n_iter, "pve": fit.pve}
    return {
        "seconds": time.perf_counter() - began,
        "GB": harness.peak_bytes() / 1e9,
        "converged": fit.converged,
        **facts,
    }


def genome(folder: Path) -> None:
    runs = {}
    for p in (100_000, 1_000_000):
        _write_genome(folder, p)
        runs[p] = harness.in_new_process("bench.genetics_scale", "score", folder)
        print(f"{p:,} variants: {runs[p]}", flush=True)
    judge("GB for a million variants", runs[1_000_000]["GB"], most=4)
    judge(
        "the time of ten times the variants", runs[1_000_000]["seconds"] / runs[100_000]["seconds"], most=11
    )


def main(parts: list[str]) -> None:
    harness.start(1, x64=False)
    warnings.simplefilter("ignore")
    if parts[:1] == ["fit"]:
        print(json.dumps(_fit_cohort(Path(parts[1]), parts[2], int(parts[3]))))
    elif parts[:1] == ["score"]:
        print(json.dumps(_fit_genome(Path(parts[1]))))
    else:
        shows = {"packed": packed, "cohort": cohort, "genome": genome}
        for part in parts or shows:
            print(f"\n{part}")
            with tempfile.TemporaryDirectory() as folder:
                shows[part](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])

"""Polygenic scores by `genetics.fit_gwas` with its defaults, beside LDpred2-auto.

python -m bench.scores [files] [simulated]

A score is judged by its r² with the true genetic values of 1,000 other people, and by their slope on it, which is 1
if the weights have the right size. `files` takes chromosome 22's three sets of results, also with 1% of the signs
flipped. `simulated` makes new studies, panels and cohorts, on other variants.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bench import cohorts, harness
from bench.jobs.processes import judge

TARGETS = {"causal10": 0.87, "causal100": 0.80, "causal2000": 0.58}
FLIPPED = 0.01
VARIANTS = 8000
STUDY_SIZE = 30_000
# For each size of the panel: the causal variants, and the share of the variance that they explain.
SCENARIOS = {
    500: [(count, pve) for pve in (0.01, 0.1) for count in (3, 30, 300, VARIANTS)],
    150: [(30, 0.1), (VARIANTS, 0.1)],
    3000: [(30, 0.1), (VARIANTS, 0.1)],
}


def ldpred2(studies: list[pd.DataFrame], prefix: Path) -> list[tuple[pd.DataFrame, float]]:
    """Each study's table of weights, and its seconds. The studies have the same variants, under the panel's names."""
    from jaxem import genetics

    if not harness.r_has("bigsnpr"):
        return []
    variants = genetics.read_plink(prefix).variants
    variants = variants[variants["id"].isin(studies[0]["id"])]
    tables = []
    for trait, study in enumerate(studies):
        study = study.set_index("id").loc[variants["id"]]
        signs = np.where(study["effect_allele"].to_numpy() == variants["effect_allele"].to_numpy(), 1, -1)
        columns = {"beta": signs * study["beta"], "beta_se": study["se"], "n_eff": study["n"]}
        tables.append(pd.DataFrame(columns).assign(trait=trait, column=variants.index + 1))
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(tables).to_csv(path := Path(folder) / "results.csv", index=False)
        ends = harness.run_r("ldpred2.R", f"{prefix}.bed", path)
    return [(variants.assign(weight=end["weights"]), end["seconds"]) for end in ends]


def compare(studies: list[pd.DataFrame], panel: Path, cohort: Path, truths: list[np.ndarray]) -> pd.DataFrame:
    from jaxem import genetics

    people = genetics.read_plink(cohort)
    ours = []
    for study in studies:
        began = time.perf_counter()
        fit = genetics.fit_gwas(study, genetics.read_plink(panel))
        ours.append((fit, time.perf_counter() - began))
    table = {}
    for name, ends in (("jaxem", ours), ("LDpred2", ldpred2(studies, panel))):
        for k, (weights, seconds) in enumerate(ends):
            scores = genetics.score(weights, people).scores
            r = np.corrcoef(scores, truths[k])[0, 1]
            facts = {"r²": r**2, "slope": r * np.std(truths[k]) / np.std(scores), "seconds": seconds}
            table.setdefault(k, {}).update({f"{name} {fact}": value for fact, value in facts.items()})
    return pd.DataFrame(table).T.assign(
        converged=[fit.converged for fit, _ in ours], pve=[fit.pve for fit, _ in ours]
    )


def _check_plink2(study: pd.DataFrame, panel: Path, cohort: Path) -> None:
    from jaxem import genetics

    if shutil.which("plink2") is None:
        print("plink2 is not installed, so it does not repeat the scores.")
        return
    fit = genetics.fit_gwas(study, genetics.read_plink(panel))
    ours = genetics.score(fit, genetics.read_plink(cohort)).scores
    with tempfile.TemporaryDirectory() as folder:
        genetics.write_weights(fit, f"{folder}/weights.txt")
        command = [
            "plink2",
            "--bfile",
            cohort,
            "--score",
            "weights.txt",
            "1",
            "2",
            "3",
            "header-read",
            "cols=+scoresums",
        ]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        theirs = pd.read_csv(f"{folder}/plink2.sscore", sep="\t", index_col="IID")["score_SUM"]
    print(f"plink2's scores differ by at most {(theirs - ours).abs().max() / ours.std():.1g} of their sd")


def files() -> None:
    from jaxem import genetics

    folder = harness.shared_file("chr22")
    truth = pd.read_csv(folder / "cohort_truth.csv", index_col="IID")
    truth = truth.loc[genetics.read_plink(folder / "cohort").people["IID"]]
    studies = [genetics.read_gwas(folder / f"{trait}.glm.linear.gz") for trait in TARGETS]
    rng = np.random.default_rng(0)
    flipped = [
        one.assign(beta=np.where(rng.random(len(one)) < FLIPPED, -1, 1) * one["beta"]) for one in studies
    ]
    truths = 2 * [truth[trait].to_numpy() for trait in TARGETS]
    table = compare(studies + flipped, folder / "panel", folder / "cohort", truths)
    table.index = [*TARGETS, *(f"{trait}, flipped" for trait in TARGETS)]
    print(table.round(3).to_string())
    for trait, target in TARGETS.items():
        r2 = table["jaxem r²"]
        judge(f"r² of {trait}", r2[trait], least=target)
        judge("the share of it that flipped signs leave", r2[f"{trait}, flipped"] / r2[trait], least=0.9)
    _check_plink2(studies[0], folder / "panel", folder / "cohort")


def simulated() -> None:
    real = cohorts.founders(VARIANTS, seed=1)
    traits = SCENARIOS[500]
    coef = np.column_stack([cohorts.effects(real, *trait, seed) for seed, trait in enumerate(traits)])
    studies = dict(zip(traits, cohorts.studies(real, coef, STUDY_SIZE, 10), strict=True))
    truths = dict(zip(traits, cohorts.genetic_values(real, coef, 1000, 20).T, strict=True))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cohorts.write_set(folder / "cohort", real, 1000, 20)
        for size, chosen in SCENARIOS.items():
            cohorts.write_set(folder / "panel", real, size, size)
            table = compare(
                [studies[trait] for trait in chosen],
                folder / "panel",
                folder / "cohort",
                [truths[t] for t in chosen],
            )
            table.index = pd.MultiIndex.from_tuples(chosen, names=["causal", "true pve"])
            print(f"a panel of {size}\n{table.round(3).to_string()}", flush=True)


def main(parts: list[str]) -> None:
    harness.start(1, x64=False)
    warnings.simplefilter("ignore")
    shows = {"files": files, "simulated": simulated}
    for part in parts or shows:
        print(f"\n{part}")
        shows[part]()


if __name__ == "__main__":
    main(sys.argv[1:])

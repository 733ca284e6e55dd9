"""Scores from the association results of chromosome 22, with R from a panel, and with flipped alleles.

python -m bench.association [scores] [flips]

A score is judged by its squared correlation with the true genetic values of another cohort. The variants that the
results, the panel and the cohort share are cut into 18 equal blocks.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bench import harness

TRAITS = ("causal10", "causal100", "causal2000")
BLOCKS = 18
FLIPPED = (0, 0.01, 0.1, 1 / 3)


class Study(NamedTuple):
    z: np.ndarray  # (variants, traits), for the panel's first allele
    R: list[np.ndarray]
    n: int
    panel_size: int
    cohort: np.ndarray
    truth: np.ndarray

    def fit(self, z: np.ndarray, **options: Any) -> Any:
        from jaxem import mrash

        return mrash.fit_z_scores(z, self.R, self.n, panel_size=self.panel_size, **options)

    def r2(self, fit: Any) -> np.ndarray:
        scores = fit.predict(self.cohort, standardize=True)
        return np.diagonal(np.corrcoef(scores.T, self.truth.T), len(TRAITS)) ** 2


def read_calls(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The counts of each variant's first allele, and those alleles."""
    from bed_reader import open_bed

    bed = open_bed(harness.shared_file(f"chr22/{name}.bed"))
    return pd.DataFrame(bed.read(dtype="float64"), bed.iid, bed.sid), pd.Series(bed.allele_1, bed.sid)


def read_study() -> Study:
    panel, alleles = read_calls("panel")
    cohort, cohort_alleles = read_calls("cohort")
    results = [
        pd.read_csv(harness.shared_file(f"chr22/{trait}.glm.linear.gz"), sep="\t", index_col="ID")
        for trait in TRAITS
    ]
    variants = panel.columns[panel.std() > 0].intersection(results[0].dropna().index, sort=False)
    alleles = alleles[variants]
    z = np.column_stack(
        [np.where(one.A1[variants] == alleles, 1, -1) * one.T_STAT[variants] for one in results]
    )
    calls = np.where(cohort_alleles[variants] == alleles, cohort[variants], 2 - cohort[variants])
    R = [np.corrcoef(part) for part in np.array_split(panel[variants].to_numpy().T, BLOCKS)]
    truth = pd.read_csv(harness.shared_file("chr22/cohort_truth.csv"), index_col=0).loc[
        cohort.index, list(TRAITS)
    ]
    return Study(z, R, int(results[0].OBS_CT.median()), len(panel), calls, truth.to_numpy())


def show_scores(study: Study) -> None:
    fine = np.r_[0, np.geomspace(0.1, 2 * np.max(study.z**2), 19) / study.n]
    for name, options in {
        "plain": {},
        "a finer grid": {"grid": fine},
        "polygenic": {"polygenic": True},
    }.items():
        fit = study.fit(study.z, **options)
        print(
            f"{name:<14} r² {study.r2(fit).round(3)}  ELBO {fit.elbo.round(1)}  left out {fit.left_out.sum(axis=1)}"
        )


def show_flips(study: Study) -> None:
    rng = np.random.default_rng(0)
    for share in FLIPPED:
        flipped = rng.random(len(study.z)) < share
        z = np.where(flipped[:, None], -study.z, study.z)
        fit = study.fit(z)
        strong = flipped & (np.abs(z.T) > 4)
        print(
            f"{share:.0%} flipped: r² {study.r2(fit).round(3)}, with a background "
            f"{study.r2(study.fit(z, polygenic=True)).round(3)}, unchecked "
            f"{study.r2(study.fit(z, drop_disagreeing=False)).round(3)}; left out {np.sum(fit.left_out & strong)} of "
            f"{strong.sum()} flips with |z| > 4, and {np.sum(fit.left_out & ~flipped)} sound of {z.size}"
        )


def main(parts: list[str]) -> None:
    harness.start(1, x64=False)
    warnings.filterwarnings("ignore", "z does not fit")
    study = read_study()
    shows = {"scores": show_scores, "flips": show_flips}
    for part in parts or shows:
        print(f"\n{part}")
        shows[part](study)


if __name__ == "__main__":
    main(sys.argv[1:])

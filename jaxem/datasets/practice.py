"""A geneticist's files to practise on."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

# The simulated association study: its people, its causal variants, and the share of the variance that they explain.
STUDY_SIZE = 20_000
STUDY_EFFECTS = 20
STUDY_PVE = 0.05
SPACING = 1000  # base pairs between variants


def write(folder: Path, centred: pd.DataFrame) -> None:
    from bed_reader import to_bed

    rng = np.random.RandomState(1)  # the legacy generator, whose stream NumPy never changes
    n, p = centred.shape
    people = pd.Index([f"id{i}" for i in range(n)], name="IID")
    calls = (centred - centred.min()).round(3)
    calls = calls.where(calls.isin([0, 1, 2])).to_numpy(copy=True)  # the others were missing calls
    positions = SPACING * np.arange(1, p + 1)
    alleles = np.array([("A", "G"), ("C", "T"), ("G", "T"), ("C", "A")])[rng.randint(4, size=p)]
    labels = {"fid": people, "iid": people, "sid": centred.columns, "chromosome": ["1"] * p}
    places = {"bp_position": positions, "allele_1": alleles[:, 0], "allele_2": alleles[:, 1]}
    to_bed(folder / "cohort.bed", calls, properties=labels | places)

    X = centred.set_axis(people)
    measured = rng.permutation(n)[:500]
    expression = pd.DataFrame(rng.normal(size=(n, 3)), people, ["A", "B", "C"])
    expression["A"] += 0.7 * X["snp2"]
    expression["B"] += 0.6 * X["snp403"] - 0.8 * X["snp653"]
    expression.iloc[measured].round(2).to_csv(folder / "expression.csv")
    genes = pd.DataFrame({"gene": ["A", "B", "C"], "chromosome": 1, "position": [50_000, 530_000, 850_000]})
    genes.to_csv(folder / "genes.csv", index=False)

    sds = X.std(ddof=0).to_numpy()
    effects = np.zeros(p)
    effects[rng.choice(p, STUDY_EFFECTS, replace=False)] = rng.normal(size=STUDY_EFFECTS)
    effects *= np.sqrt(STUDY_PVE) / np.std(X.to_numpy() @ effects)
    traits = pd.DataFrame({"sex": rng.choice(["F", "M"], n)}, people)
    traits["height"] = 165 + 12 * (traits["sex"] == "M") + X @ rng.normal(0, 0.3, p) + rng.normal(0, 4, n)
    traits["ldl_genetic"] = X @ effects
    traits.iloc[measured].round(3).to_csv(folder / "traits.csv")

    # The marginal effects of a study whose genotypes are correlated as these are.
    noise = rng.normal(size=n) * np.sqrt(n / STUDY_SIZE)
    beta = X.to_numpy().T @ (traits["ldl_genetic"].to_numpy() + noise) / (n * sds**2)
    se = 1 / (sds * np.sqrt(STUDY_SIZE))
    counted = rng.randint(2, size=p)
    beta *= 1 - 2 * counted
    names = {
        "#CHROM": "chr1",
        "POS": positions,
        "ID": centred.columns,
        "REF": alleles[:, 1],
        "ALT": alleles[:, 0],
    }
    test = {"A1": alleles[np.arange(p), counted], "TEST": "ADD", "OBS_CT": STUDY_SIZE}
    estimates = {"BETA": beta, "SE": se, "T_STAT": beta / se, "P": 2 * ndtr(-np.abs(beta / se))}
    pd.DataFrame(names | test | estimates).to_csv(
        folder / "ldl.glm.linear", sep="\t", index=False, float_format="%.6g"
    )

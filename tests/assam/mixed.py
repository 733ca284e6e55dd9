"""Small surveys with repeated sites, and glmmTMB's fits of them.

`python -m tests.assam.mixed species` records its fit of each species, and `... hierarchical` that of all at once.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

ANSWERS = Path(__file__).parents[1] / "reference" / "glmmtmb_species.json"
HIERARCHICAL_ANSWERS = ANSWERS.with_name("glmmtmb_hierarchical.json")
N_SITES = 120
N_SPECIES = 3
# Each case's family, glmmTMB's name for it, and formula.
CASES = {
    "presences": ("bernoulli", "binomial", "depth + (1 | site)"),
    "counts": ("negative_binomial", "nbinom2", "depth + (1 | site) + (1 | year)"),
    "cover": ("ordered_beta", "ordbeta", "depth"),
    "cover_by_site": ("ordered_beta", "ordbeta", "depth + (1 | site)"),
}
# Each hierarchical case's family, glmmTMB's name for it, and its grouping factors.
HIERARCHICAL_CASES = {
    "presences": ("bernoulli", "binomial", ["site"]),
    "counts": ("poisson", "poisson", ["site", "year"]),
}


def survey(family):
    # The legacy generator, whose stream NumPy never changes.
    rng = np.random.RandomState(0)
    site, year = np.arange(N_SITES) // 10, np.arange(N_SITES) % 4
    X = pd.DataFrame(
        {"depth": rng.normal(2, 1, N_SITES), "site": [f"s{s}" for s in site], "year": 2020 + year}
    )
    eta = np.outer(X.depth - 2, [0.8, -0.6, 0.5]) + np.array([-1, 0.3, 0])
    eta += rng.normal(0, 1, (12, N_SPECIES))[site] + rng.normal(0, 0.6, (4, N_SPECIES))[year]
    latent = eta + rng.logistic(size=eta.shape)
    if family == "ordered_beta":
        between = rng.beta(6 * expit(eta), 6 * expit(-eta)).clip(1e-4, 1 - 1e-4)
        Y = np.where(latent < -1.5, 0, np.where(latent > 2, 1, between))
    else:
        Y = latent > 0 if family == "bernoulli" else rng.negative_binomial(2, 2 / (2 + np.exp(eta + 1)))
    return X, pd.DataFrame(Y.astype(float), columns=list("abc"))


def community(family, n_species=12):
    """Species whose intercepts, slopes and random intercepts all vary. Depth is standardised, as jaxem's prior is."""
    rng = np.random.RandomState(1)
    X = survey("bernoulli")[0]
    X["depth"] = (X.depth - X.depth.mean()) / X.depth.std(ddof=0)
    eta = rng.normal(-0.3, 0.9, n_species) + np.outer(X.depth, rng.normal(0.5, 0.6, n_species))
    eta += rng.normal(0, 0.8, (12, n_species))[np.arange(N_SITES) // 10]
    eta += rng.normal(0, 0.4, (4, n_species))[X.year - 2020]
    Y = rng.rand(*eta.shape) < expit(eta) if family == "bernoulli" else rng.poisson(np.exp(eta))
    return X, pd.DataFrame(Y.astype(float), columns=list("abcdefghijkl"[:n_species]))


def glmmtmb(table, formula, family, *extras):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "long.csv")
        command = ["Rscript", Path(__file__).with_name("glmmtmb.R"), path, f"y ~ {formula}", family, *extras]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def record_species():
    answers = {}
    for case, (family, theirs, formula) in CASES.items():
        X, Y = survey(family)
        answers[case] = [glmmtmb(X.assign(y=Y[name]), formula, theirs) for name in Y]
    ANSWERS.write_text(json.dumps(answers) + "\n")


def record_hierarchical():
    answers = {}
    for case, (family, theirs, groups) in HIERARCHICAL_CASES.items():
        X, Y = community(family)
        long = X.join(Y).melt(list(X), var_name="species", value_name="y")
        terms = ["depth", "diag(1 + depth | species)", *(f"(1 | species:{name})" for name in groups)]
        answers[case] = glmmtmb(long, " + ".join(terms), theirs, "modes")
    HIERARCHICAL_ANSWERS.write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    {"species": record_species, "hierarchical": record_hierarchical}[sys.argv[1]]()

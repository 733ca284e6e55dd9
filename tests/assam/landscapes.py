"""Surveys with curves, ordered classes and extra zeros, and R's fits of them.

`python -m tests.assam.landscapes` records those fits.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxem.frontend.formula import build_design

ANSWERS = Path(__file__).parents[1] / "reference" / "landscapes.json"
# The basis that mgcv was given.
SMOOTH = "s(x, k=8)"
CUTPOINTS = np.array([0, 0.8, 2.0])
# Each family, and R's name for it.
SMOOTHS = {"bernoulli": "binomial", "poisson": "poisson"}
INFLATED = {"zero_inflated_poisson": "poisson", "zero_inflated_negative_binomial": "nbinom2"}


def curves(x):
    """Three archetypes over −1 to 1: a hump, a wave and a threshold."""
    return np.stack([2.5 * np.exp(-5 * x**2), 1.2 * np.sin(np.pi * x), 1.2 * np.tanh(-6 * (x - 0.3))], axis=1)


def curved(seed, family="bernoulli", n_sites=250, n_species=30, spread=0.2):
    """The sites, the responses and each species' archetype. Species differ a little from theirs, in slope and shape."""
    rng = np.random.RandomState(seed)  # the legacy generator, whose stream NumPy never changes
    x = rng.uniform(-1, 1, n_sites)
    labels = np.arange(n_species) % 3
    shapes = curves(x) - curves(x).mean(axis=0)
    own = np.c_[x, np.cos(np.pi * x)] @ rng.normal(0, spread, (2, n_species))
    eta = rng.normal(-0.5, 0.5, n_species) + shapes[:, labels] + own
    Y = rng.rand(*eta.shape) < expit(eta) if family == "bernoulli" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"x": x}), Y.astype(float), labels


def survey(family, n_species):
    """One standardised covariate, and species whose intercepts and slopes vary."""
    rng = np.random.RandomState(0)
    x = rng.normal(size=120)
    x = (x - x.mean()) / x.std()
    eta = rng.normal(0.8, 0.6, n_species) + np.outer(x, rng.normal(0.4, 0.6, n_species))
    if family == "ordinal":
        Y = ((eta + rng.logistic(size=eta.shape))[..., None] > CUTPOINTS).sum(axis=2)
    else:
        noise = 1 if family == "zero_inflated_poisson" else rng.gamma(3, 1 / 3, eta.shape)
        Y = rng.poisson(np.exp(eta + 1) * noise) * (rng.rand(*eta.shape) > 0.3)
    return pd.DataFrame({"x": x}), pd.DataFrame(Y.astype(float), columns=list("abcdefghijkl"[:n_species]))


def in_r(table, model):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv")
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, model]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def record():
    answers = {}
    for family, theirs in SMOOTHS.items():
        X, Y, _ = curved(0, family, n_species=3)
        basis = pd.DataFrame(build_design(SMOOTH, X, allow_smooths=True)[0].values[:, 1:]).add_prefix("z")
        answers[family] = [in_r(X.join(basis).assign(y=y), theirs) for y in Y.T]
    for family, theirs in INFLATED.items():
        X, Y = survey(family, 3)
        answers[family] = [in_r(X.assign(y=Y[name]), theirs) for name in Y]
    X, Y = survey("ordinal", 12)
    for model in ("clm", "clmm"):
        answers[model] = in_r(X.join(Y).melt("x", var_name="species", value_name="y"), model)
    ANSWERS.write_text(json.dumps(answers) + "\n")


def answers(name):
    return json.loads(ANSWERS.read_text())[name]


if __name__ == "__main__":
    record()

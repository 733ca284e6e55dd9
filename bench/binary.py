"""Cases and controls: held-out log scores beside glmnet's logistic lasso and ridge, and hits on null traits.

python -m bench.binary [scores] [null] [sampled]

A simulated trait's cases have the highest liabilities, of which the variants explain half. All methods get the
same five folds, and glmnet chooses its penalty in five inner ones.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bench import harness, real_traits, regressions
from bench.sampler import rival

FOLDS = 5
# The numbers of effects and the shares of cases, each with this many traits.
ARCHITECTURES = (3, 0.5), (3, 0.1), (30, 0.3)
TRAITS = 2
NULL_TRAITS = 100


def _highest(values: np.ndarray, share: float) -> np.ndarray:
    return (values > np.quantile(values, 1 - share, axis=0)).astype(float)


def traits() -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    X = regressions.genotypes()[0]
    simulated = {}
    for count, share in ARCHITECTURES:
        for k in range(TRAITS):
            genetic = X[:, rng.choice(X.shape[1], count, replace=False)] @ rng.normal(size=count)
            liabilities = genetic / genetic.std() + rng.normal(size=len(X))
            simulated[f"{count} effects, {share:.0%} cases, {k + 1}"] = _highest(liabilities, share)
    yield X, pd.DataFrame(simulated)
    X, yields = real_traits.wheat()
    yield X, pd.DataFrame(_highest(yields.to_numpy(), 0.3), columns="wheat, top 30% of " + yields.columns)


def _log_scores(
    X: np.ndarray, cases: pd.DataFrame, methods: dict[str, dict], rivals: dict[str, int]
) -> pd.DataFrame:
    from jaxem import mrash

    Y = cases.to_numpy()
    folds = np.random.default_rng(0).permutation(len(X)) % FOLDS
    found = {}
    for name, options in methods.items():
        cv = mrash.cross_validate(X, Y, folds=folds, family="bernoulli", **options)
        found[name] = cv.log_score
        print(f"{name}: {np.sum(cv.status == 1)} of {cv.status.size} fits converged", flush=True)
    parts = [(r, folds == k) for r, k in np.ndindex(Y.shape[1], FOLDS)]
    for name, alpha in rivals.items():
        if ends := rival("glmnet", [(X[~new], Y[~new, r]) for r, new in parts], alpha):
            odds = np.empty(Y.shape)
            for (r, new), end in zip(parts, ends, strict=True):
                odds[new, r] = end["intercept"] + X[new] @ end["coef"]
            found[name] = np.mean(Y * odds - np.logaddexp(0, odds), axis=0)
    return pd.DataFrame(found, index=cases.columns)


def scores(methods: dict[str, dict], rivals: dict[str, int]) -> None:
    """The log scores with each of these options, and of glmnet with each of these alphas."""
    table = pd.concat([_log_scores(X, cases, methods, rivals) for X, cases in traits()])
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


def null() -> None:
    """Hits at an lfsr of 0.05, among 2,000 independent variants with 2 to 20 carriers in 1,000 people."""
    from jaxem import mrash

    rng = np.random.default_rng(0)
    X = (rng.random((1000, 2000)).argsort(axis=0) < rng.integers(2, 21, 2000)).astype(float)
    noise = rng.normal(size=(len(X), NULL_TRAITS))
    cases = _highest(noise, 0.05)
    fits = {
        "normal traits": mrash.fit(X, noise),
        "5% cases, taken as Gaussian": mrash.fit(X, cases),
        "5% cases": mrash.fit(X, cases, family="bernoulli"),
    }
    for name, fit in fits.items():
        print(
            f"{name:<32}{np.sum(fit.lfsr < 0.05):>5} hits; {fit.converged.sum()} of {NULL_TRAITS} converged"
        )


def main(parts: list[str]) -> None:
    harness.start(1)
    warnings.simplefilter("ignore")
    shows = {
        "scores": lambda: scores({"VEB": {}, "polygenic": {"polygenic": True}}, {"lasso": 1, "ridge": 0}),
        "null": null,
        "sampled": lambda: scores({"sampled": {"method": "gibbs"}}, {}),
    }
    for part in parts or shows:
        print(f"\n{part}")
        shows[part]()


if __name__ == "__main__":
    main(sys.argv[1:])

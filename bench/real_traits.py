"""Held-out R² on real traits: Mr.ASH with and without a polygenic background, GBLUP and the lasso.

python -m bench.real_traits [wheat] [mice] [sparse] [null] [cost] [intervals]

All methods get the same five folds. GBLUP is fitted by REML with no code of jaxem's, and the lasso is
scikit-learn's, with its penalty chosen in five inner folds. The mice's traits are taken less their sex's mean.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bench import harness, regressions

FOLDS = 5
# Traits with each number of effects, for `sparse`.
SPARSE_TRAITS = 16


def wheat() -> tuple[np.ndarray, pd.DataFrame]:
    markers, traits = (
        pd.read_csv(harness.shared_file(f"wheat_{name}.csv.gz"), index_col=0)
        for name in ("markers", "traits")
    )
    return markers.to_numpy(np.int8), traits.filter(like="yield")


def mice() -> tuple[np.ndarray, pd.DataFrame]:
    markers, traits = (
        pd.read_csv(harness.shared_file(f"mice_{name}.csv.gz"), index_col=0) for name in ("markers", "traits")
    )
    values = traits.filter(regex="Obesity|Biochem")
    return markers.to_numpy(np.int8), values - values.groupby(traits.GENDER).transform("mean")


def gblup(K: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Predictions for rows with the kinship `new` to the fitted ones, with a generalised least squares mean."""
    from scipy.optimize import minimize_scalar

    d, U = np.linalg.eigh(K)
    ones = U.sum(axis=0)
    rotated = y @ U

    def at(log_ratio: float) -> tuple[float, float, np.ndarray]:
        w = 1 / (1 + np.exp(log_ratio) * np.maximum(d, 0) / d.mean())
        mean = (w * ones) @ rotated / (w @ ones**2)
        left = rotated - mean * ones
        deviance = (len(y) - 1) * np.log(w @ left**2) - np.log(w).sum() + np.log(w @ ones**2)
        return deviance, mean, np.exp(log_ratio) / d.mean() * (U @ (w * left))

    _, mean, weights = at(minimize_scalar(lambda x: at(x)[0], bounds=(-9, 9), method="bounded").x)
    return mean + new @ weights


def lasso(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    # Smaller penalties than these are slow, and never chosen here.
    search = LassoCV(eps=0.05, alphas=20, tol=1e-3, cv=KFold(FOLDS, shuffle=True, random_state=0))
    search.fit(X.astype(np.float32), y.astype(np.float32))
    if search.alpha_ == search.alphas_[-1]:
        search.set_params(eps=0.005, alphas=35).fit(X.astype(np.float32), y.astype(np.float32))
    return search.predict(new)


def held_out(X: np.ndarray, traits: pd.DataFrame, peers: bool = True) -> pd.DataFrame:
    """Each trait's R², pooled over the folds, by each method."""
    from jaxem import mrash

    Y = traits.to_numpy(float)
    folds = np.random.default_rng(0).permutation(len(X)) % FOLDS

    def by_fold(predict: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        predictions = np.empty(Y.shape)
        for r, k in np.ndindex(Y.shape[1], FOLDS):
            rows = (folds != k) & ~np.isnan(Y[:, r])
            predictions[folds == k, r] = predict(rows, Y[rows, r], folds == k)
        return predictions

    found = {}
    if peers:
        centred = X - X.mean(axis=0)
        K = centred @ centred.T
        found["GBLUP"] = by_fold(lambda rows, y, new: gblup(K[np.ix_(rows, rows)], y, K[np.ix_(new, rows)]))
        found["lasso"] = by_fold(lambda rows, y, new: lasso(X[rows], y, X[new]))
    for name, polygenic in (("Mr.ASH", False), ("polygenic", True)):
        found[name] = mrash.cross_validate(X, Y, folds=folds, missing="skip", polygenic=polygenic).predictions
    scores = {
        name: 1 - np.nanmean((Y - values) ** 2, axis=0) / np.nanvar(Y, axis=0)
        for name, values in found.items()
    }
    return pd.DataFrame(scores, index=traits.columns)


def show_real(X: np.ndarray, traits: pd.DataFrame) -> None:
    table = held_out(X, traits)
    shortfall = (table[["GBLUP", "Mr.ASH"]].max(axis=1) - table.polygenic).max()
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())
    print(f"polygenic is at most {shortfall:.3f} behind the better of GBLUP and Mr.ASH")


def show_sparse() -> None:
    X = regressions.genotypes()[0]
    effects = np.repeat([1, 5, 20, 100], SPARSE_TRAITS)
    table = held_out(
        X, pd.DataFrame(regressions.traits(X, list(effects), np.random.default_rng(0))), peers=False
    )
    print(table.groupby(pd.Index(effects, name="effects")).mean().round(4).to_string())


def show_null() -> None:
    from jaxem import mrash

    rng = np.random.default_rng(0)
    for n, p in ((150, 1000), (100, 10_000)):
        fit = mrash.fit(rng.binomial(2, 0.3, (n, p)), rng.normal(size=(n, 200)), polygenic=True)
        shares = fit.background_pve
        print(
            f"n = {n}, p = {p}: {np.mean(shares > 0):.0%} of 200 null traits get a background, "
            f"mean share {shares.mean():.3f}"
        )


def show_intervals(X: np.ndarray, traits: pd.DataFrame) -> None:
    """The share of held-out records that 95% prediction intervals cover."""
    from jaxem import mrash

    Y = traits.to_numpy(float)
    folds = np.random.default_rng(0).permutation(len(X)) % FOLDS
    covered = {}
    for name, polygenic in (("Mr.ASH", False), ("polygenic", True)):
        count = np.zeros(Y.shape[1])
        for k in range(FOLDS):
            new = folds == k
            fit = mrash.fit(X[~new], Y[~new], missing="skip", polygenic=polygenic, keep_covariance=True)
            lower, upper = fit.predict_interval(X[new], 0.95)
            count += np.sum((lower <= Y[new]) & (Y[new] <= upper), axis=0)
        covered[name] = count / traits.count()
    print(pd.DataFrame(covered).round(3).to_string())


def show_cost(X: np.ndarray, traits: pd.DataFrame) -> None:
    """Warm fits of all traits at once and of each alone, with the time in the decomposition taken out."""
    import time
    from unittest import mock

    from jaxem import mrash
    from jaxem.mrash.arrangements import rotated

    rotate = rotated.Rotation
    spent = []

    def timed_rotation(*args: Any, **options: Any) -> Any:
        began = time.process_time()
        rotation = rotate(*args, **options)
        spent.append(time.process_time() - began)
        return rotation

    complete = traits.notna().all(axis=1).to_numpy()
    X = X[complete]
    traits = traits[complete]
    for name, y in {"all at once": traits, **dict(traits.items())}.items():
        plain = harness.timed(lambda y=y: mrash.fit(X, y), repeats=1).cpu
        with mock.patch.object(rotated, "Rotation", timed_rotation):
            whole = harness.timed(lambda y=y: mrash.fit(X, y, polygenic=True), repeats=1).cpu
        print(
            f"{name}: plain {plain:.2f} s, decomposition {spent[-1]:.2f} s, "
            f"the rest {(whole - spent[-1]) / plain:.1f} plain fits"
        )


def main(parts: list[str]) -> None:
    harness.start(1, x64=False)
    warnings.filterwarnings("ignore", "Objective did not converge")
    shows = {
        "wheat": lambda: show_real(*wheat()),
        "mice": lambda: show_real(*mice()),
        "sparse": show_sparse,
        "null": show_null,
        "cost": lambda: (show_cost(*wheat()), show_cost(*mice())),
        "intervals": lambda: (show_intervals(*wheat()), show_intervals(*mice())),
    }
    for part in parts or shows:
        print(f"\n{part}")
        shows[part]()


if __name__ == "__main__":
    main(sys.argv[1:])

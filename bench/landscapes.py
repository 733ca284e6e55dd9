"""Smooths, time, traits and ordered classes, on real surveys and in simulations.

python -m bench.landscapes [maps] [curves] [forecast] [traits] [cover] [scale]

`maps` fits 1,000 sites of three surveys and scores 4,000 others, beside mgcv and a random forest. `curves` simulates
three curved archetypes. `forecast` holds out the kelp's last years, `traits` a fifth of the species at a time, and
`cover` the shore's plots. `scale` gives time and memory, each in a new process.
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
from scipy.special import expit

from bench import harness
from bench.jobs.processes import judge

FITTED = 1000
SCORED = 4000
FEWEST_PRESENCES = 3
FOLDS = 5
COMMUNITIES = 20
HIERARCHY = {"n_archetypes": 1, "hierarchical": True}


def load(name: str) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    from tests.assam import surveys

    return surveys.load(harness.shared_file("data").parent, name)


def smooths(covariates: list[str]) -> str:
    return " + ".join(f"s({name})" for name in [*covariates, ", ".join(covariates)])


def log_score(Y: pd.DataFrame, chances: Any) -> float:
    return float(np.nanmean(Y * np.log(chances) + (1 - Y) * np.log1p(-chances)))


def maps() -> None:
    for name in ("swiss", "zealand", "ontario"):
        X, Y, _ = load(name)
        Y = Y.loc[:, Y[:FITTED].sum() >= FEWEST_PRESENCES]
        _map(name, X[: FITTED + SCORED], Y[: FITTED + SCORED])


def _map(name: str, X: pd.DataFrame, Y: pd.DataFrame) -> None:
    from sklearn.ensemble import RandomForestRegressor

    from jaxem import assam

    places = X[["x", "y"]]
    options = {"formula": smooths(list(X.columns[2:])), "coordinates": places[:FITTED], **HIERARCHY}
    first, seconds, _, fit = harness.timed(lambda: assam.fit(X[:FITTED], Y[:FITTED], **options), 2)
    ours = fit.score(X[FITTED:], Y[FITTED:], coordinates=places[FITTED:]).log_score.mean()
    forest = RandomForestRegressor(300, min_samples_leaf=5, max_features=0.4, random_state=0)
    chances = forest.fit(X[:FITTED], Y[:FITTED]).predict(X[FITTED:]).clip(1 / FITTED / 2, 1 - 1 / FITTED / 2)
    print(f"{name}, {Y.shape[1]} species: a constant {log_score(Y[FITTED:], Y[:FITTED].mean()):.4f}")
    print(f"  forest {log_score(Y[FITTED:], chances):.4f}")
    print(f"  jaxem {ours:.4f}, {fit.status}, in {seconds:.2f} s; {first:.1f} s at first")
    if harness.r_has("mgcv"):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder) / f"{part}.csv" for part in ("sites", "species")]
            for table, path in zip((X, Y), paths, strict=True):
                table.to_csv(path, index=False)
            theirs = harness.run_r("mgcv.R", *paths, FITTED)
        print(f"  mgcv {theirs['log_score']:.4f}, in {theirs['seconds']:.1f} s")
        judge("  times as fast as mgcv", theirs["seconds"] / seconds, least=10)


def curves() -> None:
    from jaxem import assam
    from jaxem.base.matching import nearest_order
    from tests.assam import landscapes

    grid = pd.DataFrame({"x": np.linspace(-0.95, 0.95, 39)})
    for hierarchical in (True, False):
        counts = []
        covered: dict[str, list[float]] = {"fast": [], "sites": []}
        for seed in range(1, COMMUNITIES + 1):
            X, Y, _ = landscapes.curved(seed)
            options = {"formula": "s(x)", "hierarchical": hierarchical}
            fit = assam.select(X, Y, range(1, 7), **options)
            counts.append(fit.n_archetypes)
            fit = fit if fit.n_archetypes == 3 else assam.fit(X, Y, 3, **options)
            truth = landscapes.curves(grid.x.to_numpy()) - landscapes.curves(X.x.to_numpy()).mean(axis=0)
            truth = truth[:, nearest_order(truth.T, fit.predict_term("s(x)", grid, by="archetype").T)]
            for method, data in (("fast", ()), ("sites", (X, Y))):
                boot = assam.bootstrap(fit, *data, method=method, n_boot=100, key=seed)
                # The truth has no intercept, so each replicate's curve is centred likewise.
                link = boot.predict(pd.concat([grid, X]), by="archetype", scale="link")
                shapes = link[:, : len(grid)] - link[:, len(grid) :].mean(axis=1, keepdims=True)
                lower, upper = np.quantile(shapes, [0.025, 0.975], axis=0)
                covered[method].append(np.mean((lower <= truth) & (truth <= upper)))
        shares = ", ".join(f"{method} {np.mean(share):.3f}" for method, share in covered.items())
        print(
            f"hierarchical={hierarchical}: K = 3 in {counts.count(3)} of {counts}; 95% bands cover: {shares}"
        )


def forecast() -> None:
    from jaxem import assam

    X, Y, formula = load("kelp")
    late = X.YEAR.max() - 3 < X.YEAR
    Y = (Y > 0).where(Y.notna()).astype(float)
    model = {"formula": f"{formula} + (1 | SITE/TRANSECT)", "missing": "skip", **HIERARCHY}
    transects = X.groupby(["SITE", "TRANSECT"]).ngroup()
    past = Y[~late].groupby(transects)
    frequency = ((past.sum() + 0.5) / (past.count() + 1)).reindex(transects[late]).set_axis(Y.index[late])
    cells = Y[late] * np.log(frequency) + (1 - Y[late]) * np.log1p(-frequency)
    print(f"each transect's past frequency {cells.mean().mean():.4f}")
    for name, options in (("without time", {}), ("with time", {"time": X.YEAR})):
        found = assam.cross_validate(assam.fit, X, Y, held_out=late, **model, **options)
        print(f"{name} {found.log_score:.4f}, converged: {found.folds.converged.all()}")


def traits() -> None:
    from sklearn.metrics import roc_auc_score

    from jaxem import assam
    from tests.assam import surveys

    for name in ("beetle", "fungi"):
        X, Y, formula = load(name)
        Y = Y > 0
        table = surveys.traits(harness.shared_file("data").parent, name).loc[Y.columns].iloc[:, :10]
        folds = np.arange(Y.shape[1]) % FOLDS
        found: dict[str, list[float]] = {"with traits": [], "without": []}
        for fold in range(FOLDS):
            known = Y.loc[:, folds != fold]
            fit = assam.fit(X, known, formula=formula, traits=table, **HIERARCHY)
            chances = fit.predict(X, traits=table[folds == fold], as_frame=True)
            typical = assam.fit(X, known, formula=formula, **HIERARCHY).predict(X, by="archetype")[:, 0]
            for species in chances.columns[Y[chances.columns].nunique() > 1]:
                found["with traits"].append(roc_auc_score(Y[species], chances[species]))
                found["without"].append(roc_auc_score(Y[species], typical))
        print(
            f"{name}: held-out species' mean AUC",
            ", ".join(f"{k} {np.mean(v):.3f}" for k, v in found.items()),
        )


def cover() -> None:
    from jaxem import assam
    from tests.assam import surveys

    X, Y, formula = load("shore")
    folds = np.arange(len(Y)) % FOLDS
    found = assam.cross_validate(assam.fit, X, Y, folds=folds, family="ordinal", formula=formula, **HIERARCHY)
    print(
        f"ordinal {found.log_score:.4f}; each species' class frequencies {surveys.class_frequencies(Y, folds):.4f}"
    )


def one_size(n_sites: int, n_species: int) -> None:
    """The swiss sites, with species simulated from smooth responses."""
    from jaxem import assam

    X = load("swiss")[0][:n_sites]
    rng = np.random.default_rng(0)
    z = ((X - X.mean()) / X.std()).to_numpy()
    features = np.c_[z[:, 2:], np.sin(z), z[:, 2] * z[:, 3]]
    eta = rng.normal(-2, 1, n_species) + features @ rng.normal(0, 0.4, (features.shape[1], n_species))
    Y = rng.random(eta.shape) < expit(eta)
    options = {"formula": smooths(list(X.columns[2:])), "coordinates": X[["x", "y"]], **HIERARCHY}
    timing = harness.timed(lambda: assam.fit(X, Y, **options), 1)
    print(json.dumps([timing.seconds, harness.peak_bytes() / 1e9, str(timing.value.status)]))


def scale() -> None:
    harness.shared_file("data")
    times = {}
    for size in ((1000, 50), (10_000, 50), (1000, 5), (1000, 20), (1000, 200)):
        times[size], peak, status = harness.in_new_process("bench.landscapes", "one", *size)
        print(f"{size[0]:,} sites x {size[1]} species: {times[size]:.1f} s, {peak:.2f} GB, {status}")
    judge("ten times the sites", times[10_000, 50] / times[1000, 50], most=11)
    judge("ten times the species", max(times[1000, 10 * n] / times[1000, n] for n in (5, 20)), most=11)


def main(parts: list[str]) -> None:
    harness.start(1)
    warnings.simplefilter("ignore")
    if parts[:1] == ["one"]:
        one_size(*map(int, parts[1:]))
        return
    shows = {show.__name__: show for show in (maps, curves, forecast, traits, cover, scale)}
    for part in parts or shows:
        print(f"\n{part}")
        began = time.perf_counter()
        shows[part]()
        print(f"({time.perf_counter() - began:.0f} s)")


if __name__ == "__main__":
    main(sys.argv[1:])

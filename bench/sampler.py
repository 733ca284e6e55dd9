"""The Gibbs sampler beside the variational fit, susieR and glmnet.

python -m bench.sampler [calibration] [genes[:method,...]] [speed]

`calibration` simulates traits on the shipped genotypes. The other two take chromosome 22's genes that have a |z|
above 4.5: `genes` gives the held-out R² in five folds, and `speed` the time of a whole gene.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bench import harness, regressions
from bench.jobs import problems
from bench.jobs.processes import judge

# The numbers of effects, with the share of the variance that they explain.
ARCHITECTURES = {1: 0.1, 3: 0.2, 10: 0.4, 100: 0.5}
TRAITS = 50
FOLDS = 5
LEAST_Z = 4.5
RIVALS = ("susieR", "glmnet")
METHODS = ("accelerated", "accelerated+scale", "gibbs", "gibbs+scale", *RIVALS)


class Gene(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    prior_scale: np.ndarray


def rival(
    package: str, data: list[tuple[np.ndarray, np.ndarray]], *options: float
) -> list[dict[str, Any]] | None:
    """Its fit of each X and y: `seconds`, `intercept`, `coef` and `sets`. None if it is not installed."""
    if not harness.r_has(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.bin"
        with path.open("wb") as file:
            file.write(np.float64(len(data)).tobytes())
            for X, y in data:
                file.write(np.r_[X.shape, y, X.ravel(order="F")].astype(np.float64).tobytes())
        return harness.run_r("rivals.R", package, path, *options)


def _count_sets(sets: list[list[list[int]]], coef: np.ndarray) -> tuple[int, int]:
    """How many of the traits' sets there are, and how many hold an effect."""
    holds = [bool(truth[members].any()) for own, truth in zip(sets, coef, strict=True) for members in own]
    return len(holds), sum(holds)


def calibration() -> None:
    from jaxem import mrash

    X = regressions.genotypes()[0]
    centred = X - X.mean(axis=0)
    rng = np.random.default_rng(1)
    rows = []
    for count, pve in ARCHITECTURES.items():
        coef = np.zeros((TRAITS, X.shape[1]))
        for row in coef:
            row[rng.choice(len(row), count, replace=False)] = rng.normal(size=count)
        coef *= np.sqrt(pve / np.var(centred @ coef.T, axis=0))[:, None]
        values = centred @ coef.T
        Y = values + np.sqrt(1 - pve) * rng.normal(size=values.shape)
        found: dict[str, float] = {"effects": count}
        fits = {"VEB": mrash.fit(X, Y), "sampled": mrash.fit(X, Y, method="gibbs")}
        for name, fit in fits.items():
            hits = fit.lfsr < 0.05
            found[f"{name}: error"] = np.mean((centred @ fit.coef.T - values) ** 2) / pve
            found[f"{name}: hits"] = hits.sum()
            found[f"{name}: hits with no effect"] = np.sum(hits & (coef == 0))
        fit = fits["sampled"]
        lower, upper = fit.predict_interval(X, noise=False)
        found["sampled: Xb covered"] = np.mean((lower <= values) & (values <= upper))
        found["sampled: converged"] = np.mean(fit.converged)
        table = fit.credible_sets()
        ours = [
            [members.feature.tolist() for _, members in table[table.response == r].groupby("set")]
            for r in range(TRAITS)
        ]
        found["sampled: sets"], found["sampled: sets with an effect"] = _count_sets(ours, coef)
        if susie := rival("susieR", [(X, y) for y in Y.T]):
            found["susieR: sets"], found["susieR: sets with an effect"] = _count_sets(
                [end["sets"] for end in susie], coef
            )
        rows.append(found)
    print(pd.DataFrame(rows).set_index("effects").T.round(3).to_string())


def strong_genes() -> Iterator[Gene]:
    genotypes, regions = problems.real_genes()
    for region, distances in zip(regions, problems.distances_to_genes(), strict=True):
        X = genotypes[:, region.columns]
        r = np.corrcoef(region.y, X.T)[0, 1:]
        if np.abs(r).max() * np.sqrt(len(X)) > LEAST_Z:
            yield Gene(X, region.y, (1 + distances[region.columns] / 10_000) ** -0.5)


def genes(*methods: str) -> None:
    from jaxem import mrash

    chosen = list(strong_genes())
    folds = np.arange(len(chosen[0].y)) % FOLDS
    parts = [(gene, folds == k) for gene in chosen for k in range(FOLDS)]
    truths = np.array([gene.y for gene in chosen])

    def report(name: str, fits: list[tuple[float, np.ndarray]]) -> None:
        predictions = np.empty(truths.shape)
        for i, ((gene, new), (intercept, coef)) in enumerate(zip(parts, fits, strict=True)):
            predictions[i // FOLDS, new] = intercept + gene.X[new] @ coef
        scores = 1 - np.mean((truths - predictions) ** 2, axis=1) / truths.var(axis=1)
        print(f"{name:<32}{scores.mean():.4f}", flush=True)

    print(f"mean held-out R² of {len(chosen)} genes")
    for name in methods or METHODS:
        if name in RIVALS:
            if ends := rival(name, [(gene.X[~new], gene.y[~new]) for gene, new in parts]):
                report(name, [(end["intercept"], np.array(end["coef"])) for end in ends])
            continue
        method, _, scaled = name.partition("+")
        fits = [
            mrash.fit(
                gene.X[~new], gene.y[~new], method=method, prior_scale=gene.prior_scale if scaled else None
            )
            for gene, new in parts
        ]
        report(name, [(fit.intercept, fit.coef) for fit in fits])


def speed() -> None:
    from jaxem import mrash

    chosen = list(strong_genes())
    for gene in {gene.X.shape[1].bit_length(): gene for gene in chosen}.values():
        mrash.fit(gene.X, gene.y, method="gibbs")
    began = time.perf_counter()
    fits = [mrash.fit(gene.X, gene.y, method="gibbs") for gene in chosen]
    seconds = (time.perf_counter() - began) / len(chosen)
    print(f"a gene takes {seconds:.3f} s; {sum(fit.converged for fit in fits)} of {len(fits)} converge")
    if ends := rival("susieR", [gene[:2] for gene in chosen]):
        theirs = np.mean([end["seconds"] for end in ends])
        print(f"susieR takes {theirs:.3f} s")
        judge("a gene's time over susieR's", seconds / theirs, most=1)


def main(parts: list[str]) -> None:
    harness.start(1)
    warnings.simplefilter("ignore")
    shows = {"calibration": calibration, "genes": genes, "speed": speed}
    for part in parts or shows:
        print(f"\n{part}")
        name, _, methods = part.partition(":")
        shows[name](*filter(None, methods.split(",")))


if __name__ == "__main__":
    main(sys.argv[1:])

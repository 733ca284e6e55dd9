"""Seeded problems for the whole jobs."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from bench import classic, harness, reef, regressions
from bench.jobs.processes import Call
from jaxem import datasets

# The batches on the wheat and the mice are filled up to this many traits with simulated ones.
BATCH = 32
EFFECTS = [1, 5, 20, 100]
# A gene is fitted on the variants within this many bases of it.
WINDOW = 500_000


@functools.cache
def genotypes() -> np.ndarray:
    return np.ascontiguousarray(datasets.genotypes().X)


class Region(NamedTuple):
    """Some people and adjacent variants of a matrix of genotypes, and a trait."""

    rows: np.ndarray
    columns: np.ndarray
    y: np.ndarray

    def call(self, source: np.ndarray | None = None) -> Call:
        """Its fit. The source is by default the shipped genotypes."""
        source = genotypes() if source is None else source
        # Cut out by the process that fits it, since a thousand regions would take gigabytes.
        X = functools.partial(operator.getitem, source, np.ix_(self.rows, self.columns))
        return Call("mrash.fit", (X, self.y), {})


def between(rng: np.random.Generator, low: int, high: int) -> int:
    return int(rng.integers(low, high + 1))


def region(rng: np.random.Generator, n: int, p: int) -> Region:
    """A part of the shipped genotypes, with a trait of three effects."""
    X = genotypes()
    rows = np.sort(rng.choice(len(X), n, replace=False))
    columns = between(rng, 0, X.shape[1] - p) + np.arange(p)
    return Region(rows, columns, regressions.traits(X[np.ix_(rows, columns)], [3], rng)[:, 0])


def simulated_genes(count: int) -> list[Region]:
    rng = np.random.default_rng(0)
    return [region(rng, between(rng, 480, 574), between(rng, 400, 1000)) for _ in range(count)]


def real_genes() -> tuple[np.ndarray, list[Region]]:
    """Chromosome 22's genotypes, and each gene's window with its expression's normal scores less the covariates."""
    from bed_reader import open_bed

    bed = open_bed(harness.shared_file("chr22/people.bed"))
    expression, covariates = (
        pd.read_csv(harness.shared_file(f"chr22/{name}.csv.gz"), index_col="IID").loc[bed.iid]
        for name in ("expression", "covariates")
    )
    genes = pd.read_csv(harness.shared_file("chr22/genes.csv"))
    scores = ndtri((expression[genes.gene].rank().to_numpy() - 0.5) / len(expression))
    Z = np.c_[np.ones(len(scores)), covariates]
    traits = scores - Z @ np.linalg.lstsq(Z, scores)[0]
    people = np.arange(len(traits))
    windows = (np.flatnonzero(np.abs(bed.bp_position - position) <= WINDOW) for position in genes.position)
    regions = [Region(people, window, y.copy()) for window, y in zip(windows, traits.T, strict=True)]
    return bed.read(dtype="float64", order="C"), regions


def distances_to_genes() -> np.ndarray:
    """From each gene of `real_genes` to each variant, in base pairs."""
    from bed_reader import open_bed

    genes = pd.read_csv(harness.shared_file("chr22/genes.csv"))
    return np.abs(
        open_bed(harness.shared_file("chr22/people.bed")).bp_position - genes.position.to_numpy()[:, None]
    )


def distinct_regions(count: int) -> list[Region]:
    """No two of one shape, with 100 to 574 rows and 50 to 1,000 columns."""
    rng = np.random.default_rng(0)
    shape = (475, 951)
    rows, columns = np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape)
    return [region(rng, 100 + n, 50 + p) for n, p in zip(rows, columns, strict=True)]


def _regression(rng: np.random.Generator, rows: int, columns: int, traits: int, covariates: int) -> Call:
    X = region(rng, rows, columns).call().args[0]()
    Z = rng.normal(size=(rows, covariates))
    Y = regressions.traits(X, [3] * traits, rng) + Z @ rng.normal(0, 0.2, (covariates, traits))
    return Call("mrash.fit", (X, Y), {"covariates": Z})


def _survey(rng: np.random.Generator, sites: int, species: int, covariates: int, archetypes: int) -> Call:
    X = rng.normal(size=(sites, covariates))
    slopes = rng.normal(0, 0.6, (covariates, archetypes))
    chance = expit(rng.normal(-1, 0.7, species) + (X @ slopes)[:, np.arange(species) % archetypes])
    return Call("assam.fit", (X, (rng.random(chance.shape) < chance).astype(float), archetypes), {})


def normal_means(rng: np.random.Generator, estimates: int, problems: int | None = None) -> Call:
    shape = (estimates,) if problems is None else (estimates, problems)
    errors = rng.uniform(0.5, 2, shape)
    effects = rng.normal(0, 2, shape) * (rng.random(shape) < 0.2)
    return Call("ash.fit", (rng.normal(effects, errors), errors), {})


def _mixture(rng: np.random.Generator, points: int, dimensions: int, components: int) -> Call:
    X = classic.simulate_points(points, dimensions, components, 3.0, seed=between(rng, 0, 2**30))
    return Call("classic.gaussian_mixture.fit", (X, components), {})


# Each size runs from the figure here to twice that.
VARYING = {
    "Mr.ASH": (_regression, {"rows": 280, "columns": 500, "traits": 3, "covariates": 5}),
    "asSAM": (_survey, {"sites": 150, "species": 40, "covariates": 3, "archetypes": 3}),
    "ash": (normal_means, {"estimates": 5000, "problems": 3}),
    "Gaussian mixture": (_mixture, {"points": 1000, "dimensions": 3, "components": 3}),
}


def varying(model: str, count: int) -> list[Call]:
    rng = np.random.default_rng(0)
    make, least = VARYING[model]
    return [
        make(rng, **{name: between(rng, low, 2 * low) for name, low in least.items()}) for _ in range(count)
    ]


def _reef() -> tuple[np.ndarray, ...] | None:
    return (
        tuple(part.to_numpy(float) for part in reef.load()[:2]) if harness.has_shared(*reef.FILES) else None
    )


def first_fits() -> Iterator[tuple[str, Call]]:
    trait = datasets.genotypes().y.iloc[:, 0].to_numpy()
    yield "mrash.fit, the genotypes", Call("mrash.fit", (genotypes(), trait), {})
    counts, environment = datasets.mites()
    mites = environment[["SubsDens", "WatrCont"]].to_numpy(float), counts.to_numpy(float), 3
    yield "assam.fit, the mites", Call("assam.fit", mites, {"family": "negative_binomial"})
    if survey := _reef():
        yield "assam.fit, the reef at K = 14", Call("assam.fit", (*survey, 14), {})


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(harness.shared_file(f"{name}.csv.gz"), dtype={"chr": str})


def _filled(markers: pd.DataFrame, real: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    X = np.ascontiguousarray(markers, float)
    effects = (EFFECTS * BATCH)[: BATCH - real.shape[1]]
    return X, np.hstack([real.to_numpy(float), regressions.traits(X, effects, np.random.default_rng(0))])


def wheat() -> tuple[np.ndarray, np.ndarray] | None:
    if not harness.has_shared("wheat_markers.csv.gz", "wheat_traits.csv.gz"):
        return None
    return _filled(_read("wheat_markers").drop(columns="line"), _read("wheat_traits").filter(like="yield"))


def mice() -> tuple[np.ndarray, np.ndarray] | None:
    """Chromosome 1, with the real traits that every mouse has."""
    if not harness.has_shared(*(f"mice_{part}.csv.gz" for part in ("markers", "map", "traits"))):
        return None
    variants = _read("mice_map").query("chr == '1'").snp_id
    markers = pd.read_csv(harness.shared_file("mice_markers.csv.gz"), usecols=list(variants))
    return _filled(markers, _read("mice_traits").filter(regex="^(Obesity|Biochem)").dropna(axis=1))


def other_benchmarks() -> Iterator[tuple[str, Call]]:
    """The calls that the other scripts of this folder time. The paper's size has 4 data sets of its 20."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1000))
    yield "Mr.ASH, independent columns", Call("mrash.fit", (X, regressions.traits(X, EFFECTS * 8, rng)), {})
    yield "Mr.ASH, dense effects", Call("mrash.fit", (X, regressions.traits(X, [1000] * 32, rng)), {})
    X = np.sqrt(0.5) * (X + rng.normal(size=(500, 1)))
    yield "Mr.ASH, equicorrelated", Call("mrash.fit", (X, regressions.traits(X, EFFECTS * 8, rng)), {})
    X = rng.normal(size=(4, 500, 10_000))
    Y = np.hstack([regressions.traits(x, [count], rng) for x, count in zip(X, EFFECTS, strict=True)])
    yield "Mr.ASH, the paper's size", Call("mrash.fit", (X, Y), {})
    X, Y = regressions.genotypes()
    yield "gradient VEB", Call("mrash.fit", (X, Y[:, :32]), {"method": "gradient"})
    x = np.linspace(0, 1, 10_000)
    series = np.abs(x - 0.3) - 2 * np.abs(x - 0.7) + rng.normal(0, 0.1, len(x))
    yield "trend filtering", Call("mrash.trend_filter", (series,), {"order": 1})
    yield "ash, 20,000 estimates", normal_means(rng, 20_000)
    yield "ash, 1,000 problems of 500", normal_means(rng, 500, 1000)
    if survey := _reef():
        yield "asSAM, K = 14", Call("assam.fit", (*survey, 14), {})
        yield "asSAM, K from 2 to 20", Call("assam.select", (*survey, range(2, 21)), {"n_starts": 8})
        yield "exact SAM", Call("assam.fit", (*survey, 14), {"exact": True})
    faithful = datasets.faithful().to_numpy(float)
    mixtures: list[tuple[str, Any, int, int]] = [
        ("Old Faithful, K = 2", faithful, 2, 256),
        ("Old Faithful, K = 3", faithful, 3, 256),
        ("overlapping", classic.simulate_points(10_000, 8, 5, 1.0), 5, 16),
        ("separated", classic.simulate_points(10_000, 8, 8, 3.0), 8, 16),
    ]
    for name, points, k, n_starts in mixtures:
        yield f"mixture, {name}", Call("classic.gaussian_mixture.fit", (points, k), {"n_starts": n_starts})
    labels = classic.simulate_labels(20_000, 200, 4, 5)
    yield "Dawid-Skene", Call("classic.crowd.fit", tuple(labels.to_numpy().T), {})

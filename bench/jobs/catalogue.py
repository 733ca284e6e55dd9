"""The fixed list of jobs that `bench.against` times, and the data of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench import classic, harness, panels, real_traits, reef, regressions
from bench.jobs import problems
from jaxem import datasets
from tests.assam import surveys
from tests.mrash.regions import PEOPLE, draw_region, haplotypes

WHEAT = ("wheat_markers.csv.gz", "wheat_traits.csv.gz")
MICE = ("mice_markers.csv.gz", "mice_traits.csv.gz")
SURVEYS = ("surveys",)
MITES = {"family": "negative_binomial", "formula": "SubsDens + WatrCont"}
PANEL_SIZE = 500


class Job(NamedTuple):
    """A function of `public_calls.py`, with its arguments."""

    function: str
    result: str  # what the number that it returns is
    data: Callable[[], tuple[Any, ...]]
    options: dict[str, Any] | None = None
    needs: tuple[str, ...] = ()  # files beside the checkout


def _genotypes(traits: int | slice) -> tuple[np.ndarray, np.ndarray]:
    X, Y = regressions.genotypes()
    return X, np.ascontiguousarray(Y[:, traits])


def _genes() -> tuple[np.ndarray, list[tuple[np.ndarray, ...]]]:
    return problems.genotypes(), [tuple(region) for region in problems.simulated_genes(100)]


def _independent(n: int, p: int, effects: list[int]) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, regressions.traits(X, effects, rng)


def _series() -> tuple[np.ndarray]:
    x = np.linspace(0, 1, 10_000)
    return (np.abs(x - 0.3) - 2 * np.abs(x - 0.7) + np.random.default_rng(0).normal(0, 0.1, len(x)),)


def _wheat() -> tuple[np.ndarray, np.ndarray]:
    X, traits = real_traits.wheat()
    return X, traits.to_numpy(float)


def _mice() -> tuple[np.ndarray, np.ndarray]:
    X, traits = real_traits.mice()
    return X, traits.dropna(axis=1).iloc[:, :2].to_numpy(float)


def _blocks() -> tuple[list[Any], int]:
    n = 300_000
    z, blocks, _ = panels.genome(40, n)
    return [(z, blocks)], n


def _panels() -> tuple[list[Any], int]:
    rng = np.random.default_rng(0)
    regions = [draw_region(lambda count: haplotypes(rng, count, 200), [PANEL_SIZE], rng) for _ in range(4)]
    return [(region.z, region.panels[PANEL_SIZE]) for region in regions], PEOPLE


def _mites(*more: Any) -> tuple[Any, ...]:
    counts, environment = datasets.mites()
    return environment, counts, *more


def _reef(*more: Any) -> tuple[Any, ...]:
    X, Y, _ = reef.load()
    return X, Y, *more


def _beetles(*more: Any) -> tuple[Any, ...]:
    X, Y, formula = surveys.load(harness.shared_file("data").parent, "beetle")
    return X[formula.split(" + ")], (Y > 0).astype(int), *more


def _crowd() -> tuple[np.ndarray, ...]:
    return tuple(classic.simulate_labels(20_000, 200, 4, 5).to_numpy().T)


def _normal_means(*shape: int) -> tuple[np.ndarray, ...]:
    return problems.normal_means(np.random.default_rng(0), *shape).args


POLYGENIC = {"polygenic": True}
HIERARCHICAL = {"hierarchical": True}
JOBS = {
    "mrash-single": Job("mrash_fit", "ELBO", lambda: _genotypes(1)),
    "mrash-gene-loop": Job("mrash_loop", "ELBO", _genes),
    "mrash-fit-many": Job("mrash_many", "ELBO", _genes),
    "mrash-64-traits": Job("mrash_fit", "ELBO", lambda: _genotypes(slice(64))),
    "mrash-tall": Job("mrash_fit", "ELBO", lambda: _independent(20_000, 250, [10] * 8)),
    "mrash-wide": Job("mrash_fit", "ELBO", lambda: _independent(500, 10_000, [20])),
    "mrash-bootstrap": Job("mrash_bootstrap", "total sd", lambda: _genotypes(1), {"n_boot": 200}),
    "mrash-gradient": Job("mrash_fit", "ELBO", lambda: _genotypes(slice(16)), {"method": "gradient"}),
    "mrash-trend": Job("trend_filter", "ELBO", _series),
    "polygenic-wheat": Job("mrash_fit", "ELBO", _wheat, POLYGENIC, WHEAT),
    "polygenic-wheat-folds": Job("mrash_held_out", "held-out R²", _wheat, POLYGENIC, WHEAT),
    "polygenic-mice": Job("mrash_fit", "ELBO", _mice, POLYGENIC, MICE),
    "z-blocks": Job("z_scores", "ELBO", _blocks),
    "z-panel": Job("z_scores", "ELBO", _panels, {"panel_size": PANEL_SIZE}),
    "assam-mites": Job("assam_fit", "loglik", lambda: _mites(3), MITES),
    "assam-reef": Job("assam_fit", "loglik", lambda: _reef(14), needs=reef.FILES),
    "assam-bootstrap": Job("assam_bootstrap", "median sd", lambda: _mites(3, "fast", 200), MITES),
    "assam-bootstrap-full": Job("assam_bootstrap", "median sd", lambda: _mites(3, "full", 50), MITES),
    "assam-select": Job("assam_select", "BIC", lambda: _reef(range(2, 21)), {"n_starts": 8}, reef.FILES),
    "assam-exact": Job("assam_fit", "loglik", lambda: _reef(14), {"exact": True}, reef.FILES),
    "assam-spatial": Job(
        "assam_fit",
        "loglik",
        lambda: _mites(3),
        MITES | {"family": "poisson", "coordinates": datasets.mites().environment[["x", "y"]]},
    ),
    "assam-random-intercepts": Job(
        "assam_stacked", "loglik", _mites, MITES | {"formula": "SubsDens + WatrCont + (1 | Substrate)"}
    ),
    "hierarchical-mites": Job("assam_fit", "loglik", lambda: _mites(3), MITES | HIERARCHICAL),
    "hierarchical-beetles": Job("assam_fit", "loglik", lambda: _beetles(1), HIERARCHICAL, SURVEYS),
    "hierarchical-beetles-folds": Job(
        "assam_held_out", "held-out log score", _beetles, HIERARCHICAL | {"n_archetypes": 2}, SURVEYS
    ),
    "hierarchical-reef": Job(
        "assam_fit", "loglik", lambda: _reef(14), HIERARCHICAL | {"n_starts": 1}, reef.FILES
    ),
    "classic-faithful": Job("gaussian_mixture", "loglik", lambda: (datasets.faithful().to_numpy(), 3, 256)),
    "classic-mixture": Job(
        "gaussian_mixture", "loglik", lambda: (classic.simulate_points(10_000, 8, 5, 1.0), 5, 16)
    ),
    "classic-crowd": Job("crowd", "loglik", _crowd),
    "ash-single": Job("ash_fit", "loglik", lambda: _normal_means(20_000)),
    "ash-many": Job("ash_fit", "loglik", lambda: _normal_means(500, 200)),
    "study-mrash": Job("compiled_study", "RMSE", lambda: ("mrash", 512)),
    "study-assam": Job("compiled_study", "loglik", lambda: ("assam", 128)),
}

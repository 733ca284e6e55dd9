"""Draw the README's figure and the gallery: `python docs/img/draw.py [name ...]`."""

import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from PIL import Image

from jaxem import assam, datasets, mrash, plot, study
from jaxem.classic import binomial_mixture, gaussian_mixture

# One panel, in inches.
WIDTH, HEIGHT = 4.6, 3.3

GENOTYPES, TRAITS, CAUSAL = datasets.genotypes()
COUNTS, ENVIRONMENT = datasets.mites()
SOIL = ENVIRONMENT[["SubsDens", "WatrCont"]].set_axis(["substrate density", "water content"], axis=1)


@functools.cache
def regression() -> mrash.Fit:
    return mrash.fit(GENOTYPES, TRAITS["trait1"], n_starts=16)


@functools.cache
def community() -> tuple[assam.Fit, assam.Bootstrap]:
    fit = assam.fit(SOIL, COUNTS, 3, family="negative_binomial")
    return fit, assam.bootstrap(fit, SOIL, COUNTS, method="sites")


def panels(*rows: str, heights: tuple[float, ...] = (1, 1)) -> dict[str, Any]:
    """Axes by the name of the plot that each shows. A name given twice takes two places."""
    layout, axes = np.array([row.split() for row in rows]), {}
    figure = plt.figure(figsize=(WIDTH * layout.shape[1], HEIGHT * np.sum(heights)), layout="constrained")
    grid = figure.add_gridspec(*layout.shape, height_ratios=heights)
    for name in np.unique(layout):
        down, across = np.nonzero(layout == name)
        panel = figure.add_subfigure(grid[down[0] : down[-1] + 1, across[0] : across[-1] + 1])
        panel.suptitle(name, family="monospace", weight="bold")
        axes[name] = panel.subplots()
    return axes


def readme() -> None:
    _, (left, right) = plt.subplots(1, 2, figsize=(2.3 * WIDTH, HEIGHT), layout="constrained")
    plot.coefficients(regression(), ax=left)
    left.set(title="Mr.ASH: a simulated trait on real genotypes", xlabel="variant", ylabel="effect")
    fit, boot = community()
    plot.response_curves(fit, SOIL, "water content", boot, ax=right)
    right.set(title="asSAM: 35 mite species in 3 archetypes", ylabel="count of a typical species")


def shrinkage() -> None:
    fit, ax = (
        regression(),
        panels("coefficients prior", "shrinkage penalty", "trend trend", heights=(1, 1, 0.8)),
    )
    plot.coefficients(fit, top=6, mark=CAUSAL["trait1"], mark_label="causal", ax=ax["coefficients"])
    plot.prior(fit, ax=ax["prior"])
    plot.shrinkage(fit, ax=ax["shrinkage"])
    plot.penalty(fit, ax=ax["penalty"])
    y = np.interp(np.arange(400), [0, 100, 160, 300, 399], [0, 3, -1, 0, 4])
    y += 0.5 * np.random.default_rng(0).normal(size=400)
    plot.trend(mrash.trend_filter(y, order=1), y, ax=ax["trend"])


def archetypes() -> None:
    fit, boot = community()
    ax = panels(
        "archetypes memberships",
        "response_curves memberships",
        "penalty_path residuals",
        "prediction_map site_map",
        heights=(0.85, 0.85, 0.85, 0.65),
    )
    plot.archetypes(fit, boot, ax=ax["archetypes"])
    plot.memberships(fit, ax=ax["memberships"])
    plot.response_curves(fit, SOIL, "water content", boot, scale="link", ax=ax["response_curves"])
    plot.penalty_path(assam.fit(SOIL, COUNTS, 3, family=fit.family, penalty="bar"), ax=ax["penalty_path"])
    plot.residuals(fit, SOIL, COUNTS, ax=ax["residuals"])
    places = ENVIRONMENT[["y", "x"]]
    plot.prediction_map(fit, SOIL, places, archetype=0, ax=ax["prediction_map"])
    plot.site_map(fit.residuals(SOIL, COUNTS)[:, 0], places, label="residual", signed=True, ax=ax["site_map"])


def mixtures() -> None:
    ax = panels("mixture_density ellipses", "likelihood_surface lower_bounds")
    geyser, heads = datasets.faithful(), [5, 9, 8, 4, 7]
    fit, coins = gaussian_mixture.fit(geyser, 2), binomial_mixture.fit(heads, 10, 2, mixing=[0.5, 0.5])
    plot.mixture_density(fit, geyser, feature="waiting", ax=ax["mixture_density"])
    plot.ellipses(fit, geyser, ax=ax["ellipses"])
    plot.likelihood_surface(coins, heads, 10, ax=ax["likelihood_surface"])
    plot.lower_bounds(coins, heads, 10, ax=ax["lower_bounds"])


def experiment(key: Any, n_effects: int, pve: float) -> dict[str, Any]:
    data = study.regression(key, n=100, p=50, n_effects=n_effects, pve=pve)
    return {"power": study.power(data.coef, mrash.fit(data.X, data.y).lfsr < 0.05)}


def runs() -> None:
    ax = panels("trace starts", "selection study_results")
    plot.trace(regression(), ax=ax["trace"])
    plot.starts(regression(), ax=ax["starts"])
    plot.selection(assam.select(SOIL, COUNTS, range(2, 9), family="negative_binomial"), ax=ax["selection"])
    grid = {"n_effects": [1, 5, 20], "pve": [0.3, 0.8]}
    table = study.run(experiment, grid, n_replicates=30, traceable=False)
    plot.study_results(table, "n_effects", "power", ax=ax["study_results"])


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
    figures = {draw.__name__: draw for draw in (readme, runs, shrinkage, archetypes, mixtures)}
    for name in sys.argv[1:] or figures:
        figures[name]()
        path = Path(__file__).with_name(f"{name}.png")
        plt.savefig(path, dpi=100)
        plt.close()
        # A palette makes the files a third of the size.
        Image.open(path).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(path, optimize=True)

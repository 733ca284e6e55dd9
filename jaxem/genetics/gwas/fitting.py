"""`fit_gwas`."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.keywords import forwards
from jaxem.base.types import PathLike
from jaxem.em.runtime.memory import check_fits
from jaxem.errors import DataWarning, warn
from jaxem.frontend.tables import working_dtype
from jaxem.genetics.files.associations import as_gwas
from jaxem.genetics.genotypes import Genotypes, check_genotypes
from jaxem.genetics.gwas import blocks as blocking
from jaxem.genetics.gwas.result import GwasFit
from jaxem.genetics.gwas.screening import Screened, require_some, screen
from jaxem.genetics.steps import Steps
from jaxem.genetics.variants import COLUMNS
from jaxem.mrash.inputs.matrices import SQUARES_HELD
from jaxem.mrash.inputs.names import Names
from jaxem.mrash.inputs.statistics import DeferredBlock, Statistics
from jaxem.mrash.summary_statistics import fit_blocks, read_options

# The prior's variances run from this many squared standard errors to so many times the largest z², in so many steps.
NARROWEST = 1.0
WIDEST = 2.0
COMPONENTS = 12
# Below this, a panel's correlations are mostly error.
FEWEST_PEOPLE = 30
# A warning tells of these shares: of the matched variants that were then dropped, and of the fitted ones that
# disagree with their neighbours.
MANY_DROPPED = 0.2
MANY_DISAGREE = 0.005


@forwards(("polygenic", "grid", "n_starts", "key", "tol", "max_iter"))
def fit_gwas(
    gwas: pd.DataFrame | PathLike,
    panel: Genotypes,
    *,
    blocks: pd.DataFrame | PathLike | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
    **options: Any,
) -> GwasFit:
    """Fit the weights of a polygenic score to association results, with correlations from a reference panel.

    Variants are matched by position and alleles, and screened. The model is that of `mrash.fit_z_scores`, with a
    polygenic background, a grid that spans the study's z, and the correction for the panel's size. A standardised
    effect b becomes the weight b × se × √(z² + n − 2).

    Args:
        gwas: What `read_gwas` returns, another table with the usual names, or a file for it to read.
        panel: What `read_plink` returns: people of the study's ancestry, on its genome build.
        blocks: Stretches that are taken as uncorrelated: a table or a file with `chromosome`, `start` and `end`.
            By default they are cut where the panel's correlations are weakest.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: As in `mrash.fit`.
        **options: `polygenic`, `grid`, `n_starts`, `key`, `tol` and `max_iter`, as in `mrash.fit`.

    Raises:
        ValueError: The files are on different genome builds, or no variant is left.

    Examples:
        >>> import jaxem
        >>> from jaxem import genetics
        >>> folder = jaxem.datasets.plink_files("practice")
        >>> gwas = genetics.read_gwas(folder / "ldl.glm.linear")
        >>> fit = genetics.fit_gwas(gwas, genetics.read_plink(folder / "cohort"))
        >>> print(len(fit.weights), fit.converged)
        1001 True
    """
    check_genotypes("panel", panel)
    if len(panel) < FEWEST_PEOPLE:
        raise ValueError(
            f"panel has {len(panel)} people, and needs at least {FEWEST_PEOPLE}. Several hundred serve well."
        )
    options = {"polygenic": True, "sigma2": 1.0, "keep_covariance": False, **options}
    read = functools.partial(read_options, progress=progress, memory_budget=memory_budget)
    budget = read(**options).run.budget
    bounds = None if blocks is None else blocking.read_bounds(blocks)
    table = as_gwas(gwas)
    if "n" not in table:
        raise ValueError(
            "gwas does not say how many people it is from. Give read_gwas n=, or n_cases= and n_controls=."
        )

    steps = Steps(len(table), "in gwas")
    screened = screen(table, panel, steps)
    if bounds is None:
        owners = blocking.cut_blocks(panel._take(columns=screened.columns), progress)
    else:
        owners = blocking.given_blocks(bounds, panel._take(columns=screened.columns).variants)
        steps.keep_among("in a block", screened.rows, owners >= 0)
        require_some(steps)
        screened = screened.only(owners >= 0)
        owners = owners[owners >= 0]
    panel = panel._take(columns=screened.columns)
    call = read(**{"grid": _grid(screened), **options})
    model = fit_blocks(_statistics(screened, panel, owners, budget), len(panel), True, call)

    assert model.left_out is not None
    agrees = ~model.left_out
    steps.keep_among("agrees with its neighbours", screened.rows, agrees)
    _warn_of_losses(steps, agrees)
    weights = panel.variants.assign(
        frequency=screened.frequency, weight=model.coef * screened.per_allele, pip=model.pip, block=owners
    )
    return GwasFit(
        weights=weights.loc[agrees],
        steps=steps.table(),
        dropped=steps.dropped(table.loc[:, COLUMNS]),
        n_swapped=int(screened.swapped[agrees].sum()),
        n_flipped=int(screened.flipped[agrees].sum()),
        model=model,
    )


def _grid(screened: Screened) -> np.ndarray:
    widest = WIDEST * max(np.max(screened.z**2), 10 * NARROWEST)
    return np.r_[0, np.geomspace(NARROWEST, widest, COMPONENTS - 1)] / np.median(screened.n)


def _statistics(screened: Screened, panel: Genotypes, owners: np.ndarray, budget: int) -> Statistics:
    edges = np.r_[0, 1 + np.flatnonzero(np.diff(owners)), len(owners)].tolist()
    largest = int(np.diff(edges).max())
    detail = f"the decomposition of a block of {largest:,} variants"
    check_fits(SQUARES_HELD * 8 * largest**2, budget, detail, "give smaller blocks")
    blocks = [
        DeferredBlock(
            f"R of block {owners[span.start]}",
            functools.partial(blocking.correlations, panel, span),
            screened.z[span, None],
            screened.n[span],
        )
        for span in map(slice, edges[:-1], edges[1:])
    ]
    return Statistics(blocks, Names(None, None), working_dtype())


def _warn_of_losses(steps: Steps, agrees: np.ndarray) -> None:
    matched = steps.table().set_index("step")["kept"]["position in the panel"]
    if steps.kept.sum() < (1 - MANY_DROPPED) * matched:
        warn(
            f"The fit uses only {steps.kept.sum():,} of the {matched:,} variants whose positions the panel has. They "
            f"were dropped so: {steps.losses()}. Check that the panel is of the study's ancestry.",
            DataWarning,
        )
    elif np.mean(~agrees) > MANY_DISAGREE:
        warn(
            f"{np.sum(~agrees):,} of {len(agrees):,} variants disagree with their neighbours, as after a flipped "
            "allele, and were left out. The fit's dropped lists them. Check the study's alleles, and that the panel "
            "is of its ancestry.",
            DataWarning,
        )

"""Association results matched to a panel, without the variants that would mislead a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxem.genetics.genotypes import Genotypes, Moments, rarer
from jaxem.genetics.matching import Match, match
from jaxem.genetics.steps import Steps
from jaxem.genetics.variants import UNKNOWN, own_places
from jaxem.mrash.inputs.statistics import FEW_PEOPLE

# With fewer copies of an allele, or calls in a smaller share of the panel, a variant's correlations are mostly error.
FEWEST_COPIES = 5
FEWEST_CALLED = 0.8
# Frequencies in the study and the panel are of different variants if they differ by this, and by so many
# standard errors.
FREQUENCY_GAP = 0.2
FREQUENCY_ERRORS = 5.0
# A standard error implies the genotype's sd, up to a constant. It must be within this factor of the panel's.
SD_FACTOR = 2.0
# Fewer variants than this cannot tell whose frequencies a study gives.
ENOUGH = 20


class Screened(NamedTuple):
    """The variants that are left, in the order of their places. Statistics are of the panel's effect allele."""

    rows: np.ndarray  # in the study's table
    columns: np.ndarray  # in the panel
    z: np.ndarray
    n: np.ndarray
    per_allele: np.ndarray  # sd(y) / sd(x), which turns a standardised effect into a weight
    frequency: np.ndarray  # in the panel
    swapped: np.ndarray
    flipped: np.ndarray

    def only(self, kept: np.ndarray) -> "Screened":
        return Screened(*(values[kept] for values in self))


def screen(gwas: pd.DataFrame, panel: Genotypes, steps: Steps) -> Screened:
    """Each step is noted in `steps`. What is left does not depend on the rows' order or on which allele they count."""
    n = gwas["n"].to_numpy()
    se = gwas["se"].to_numpy() if "se" in gwas else None
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (
            gwas["z"].to_numpy()
            if se is None
            else gwas["beta"].to_numpy() / np.where(np.isfinite(se), se, np.nan)
        )
    is_named = (gwas[["chromosome", "effect_allele", "other_allele"]] != UNKNOWN).all(axis=1) & (
        gwas["position"] > 0
    )
    steps.keep("position and alleles given", is_named.to_numpy())
    steps.keep("estimate given", np.isfinite(z) & np.isfinite(n) & (n > 2))
    require_some(steps)
    found = match(gwas, panel, steps, "gwas", "the panel")
    z = z * found.signs
    rows = np.flatnonzero(steps.kept)
    rows = steps.keep_among("one result", rows, _are_single(found.columns[rows], z[rows], n[rows]))
    require_some(steps)
    rows = rows[np.lexsort((found.columns[rows], own_places(panel.variants)[found.columns[rows]]))]

    moments = panel._take(columns=found.columns[rows])._moments()
    copies = 2 * moments.counts * rarer(moments.means / 2)
    is_usable = (copies >= FEWEST_COPIES) & (moments.counts >= FEWEST_CALLED * len(panel)) & (moments.sds > 0)
    rows = steps.keep_among("common and called in the panel", rows, is_usable)
    require_some(steps)
    moments = Moments(*(values[is_usable] for values in moments))
    per_allele = 1 / moments.sds if se is None else se[rows] * np.hypot(z[rows], np.sqrt(n[rows] - 2))
    screened = Screened(
        rows,
        found.columns[rows],
        z[rows],
        n[rows],
        per_allele,
        moments.means / 2,
        found.signs[rows] < 0,
        found.flipped[rows],
    )
    implied = per_allele * moments.sds / np.median(per_allele * moments.sds)
    steps.keep_among("frequency like the panel's", rows, _frequencies_agree(gwas, found, rows, moments))
    steps.keep_among("standard error like the panel's", rows, np.abs(np.log(implied)) < np.log(SD_FACTOR))
    steps.keep_among("most of the people", rows, n[rows] >= FEW_PEOPLE * np.median(n[rows]))
    require_some(steps)
    return screened.only(steps.kept[rows])


def require_some(steps: Steps) -> None:
    if not steps.kept.any():
        raise ValueError(f"No variant of gwas is left to fit. They were dropped so: {steps.losses()}.")


def _are_single(columns: np.ndarray, z: np.ndarray, n: np.ndarray) -> np.ndarray:
    """A variant's repeated rows count once if they agree, and otherwise not at all."""
    table = pd.DataFrame({"column": columns, "z": z, "n": n})
    is_first = ~table.duplicated().to_numpy()
    distinct = table.loc[is_first, "column"]
    return is_first & ~np.isin(columns, distinct[distinct.duplicated()])


def _frequencies_agree(gwas: pd.DataFrame, found: Match, rows: np.ndarray, moments: Moments) -> np.ndarray:
    if "frequency" not in gwas:
        return np.ones(len(rows), bool)
    study = found.signs[rows] * (gwas["frequency"].to_numpy()[rows] - 0.5)
    panel = moments.means / 2 - 0.5
    if np.sum(study * panel < -(FREQUENCY_GAP**2)) > max(ENOUGH, np.sum(study * panel > FREQUENCY_GAP**2)):
        raise ValueError(
            "The frequencies in gwas are those of its other allele, by the panel's. If its alleles were taken the "
            "wrong way round, every weight would have the wrong sign: name them with read_gwas's columns=. If only "
            "the frequencies are, drop that column."
        )
    error = moments.sds / (2 * np.sqrt(moments.counts))
    return ~(np.abs(study - panel) > np.maximum(FREQUENCY_GAP, FREQUENCY_ERRORS * error))

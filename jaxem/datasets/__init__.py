"""Small public data sets for examples. `data/NOTICE.md`, beside this file, gives their origin and terms."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["dyestuff", "faithful", "genotypes", "mites"]


class Genotypes(NamedTuple):
    """Real genotypes with simulated traits.

    Attributes:
        X: 574 people by 1001 centred variants, `snp1` to `snp1001`.
        y: The traits `trait1` and `trait2`.
        causal: For each trait, the names of the three variants that have an effect.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    causal: dict[str, tuple[str, ...]]


class Mites(NamedTuple):
    """A survey of oribatid mites.

    Attributes:
        counts: 70 soil cores by 35 species.
        environment: For each core, substrate density `SubsDens`, water content `WatrCont`, the factors
            `Substrate`, `Shrub` and `Topo`, and the coordinates `x` and `y`.
    """

    counts: pd.DataFrame
    environment: pd.DataFrame


def genotypes() -> Genotypes:
    """Genotypes of 574 people at 1001 highly correlated variants, and two simulated traits.

    This is `N3finemapping` from the R package susieR (Wang, Sarkar, Carbonetto and Stephens 2020; MIT
    licence). 98 of the variants duplicate another.
    """
    causal = {"trait1": ("snp403", "snp653", "snp773"), "trait2": ("snp474", "snp614", "snp795")}
    return Genotypes(_read("genotypes.csv.gz"), _read("genotype_traits.csv"), causal)


def mites() -> Mites:
    """Counts of 35 mite species in 70 soil cores, with the cores' environment and position.

    Collected by Borcard and Legendre (1994), as distributed in the R package vegan. The two data files are
    under the GPL, version 2.
    """
    return Mites(_read("mite_counts.csv"), _read("mite_environment.csv"))


def faithful() -> pd.DataFrame:
    """272 eruptions of Old Faithful: their length, `eruptions`, and the `waiting` time, both in minutes.

    From Azzalini and Bowman (1990), as distributed in R's datasets package.
    """
    return _read("faithful.csv")


def dyestuff() -> pd.DataFrame:
    """The `Yield` of dyestuff in five preparations from each `Batch` of six.

    From Davies and Goldsmith (1972), as distributed in the R package lme4.
    """
    return _read("dyestuff.csv")


def _read(name: str) -> pd.DataFrame:
    import pandas as pd

    with resources.as_file(resources.files(__name__) / "data" / name) as path:
        # "None" is a level of the mites' Shrub factor, not a missing value. The copy joins the columns into
        # one block, so that a fit can use the numbers in place.
        return pd.read_csv(path, keep_default_na=False).copy()

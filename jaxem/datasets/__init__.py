"""Small public data sets for examples. `data/NOTICE.md`, beside this file, gives their origin and terms."""

from __future__ import annotations

from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxem.base.types import PathLike

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["dyestuff", "faithful", "genotypes", "mites", "plink_files"]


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


def plink_files(folder: PathLike) -> Path:
    """Write files for trying `jaxem.genetics` into a new or empty folder, and return its path. It needs bed-reader.

    The calls are those of `genotypes`. Their positions and alleles are made up, and all else is simulated.

    | file | holds |
    | --- | --- |
    | `cohort.bed`, `.bim`, `.fam` | 574 people at 1,001 variants |
    | `traits.csv` | for 500 of them: `sex`; `height`, which every variant affects; and the true `ldl_genetic` |
    | `ldl.glm.linear` | plink2's layout of a study of LDL in 20,000 others |
    | `expression.csv`, `genes.csv` | three genes: A depends on snp2, B on snp403 and snp653, and C on nothing |
    """
    from jaxem.datasets import practice

    path = Path(folder).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    if any(path.iterdir()):
        raise FileExistsError(
            f"{folder} is not empty, and its files might be overwritten. Name a new folder."
        )
    practice.write(path, genotypes().X)
    return path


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

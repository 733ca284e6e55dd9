"""The fits of many genes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.base import text
from jaxem.base.messages import quoted, suggestion
from jaxem.frontend import results


@results.record("genetics.GeneFit")
class GeneFit(results.Record):
    """One gene's part of `GeneFits`, which is what a run that can be resumed stores."""

    status: str
    note: str
    n_people: int
    pve: float
    cv_r2: float
    cv_p: float
    weight: np.ndarray
    pip: np.ndarray
    lfsr: np.ndarray
    sets: np.ndarray  # each variant's credible set, or −1

    def _headline(self) -> dict[str, Any]:
        return {"n_variants": len(self.weight), "cv_r2": self.cv_r2, "status": text.Summary(self.status)}

    def table(self) -> pd.DataFrame:
        """A row for each variant of the window."""
        return pd.DataFrame({"weight": self.weight, "pip": self.pip, "lfsr": self.lfsr, "set": self.sets})

    def summary(self) -> str:
        """The main facts and the top of `table()`."""
        return self._summarise(self.table())


@results.record("genetics.GeneFits")
class GeneFits(results.Record):
    """Weights for each gene.

    Attributes:
        genes: A row for each `gene`: its `chromosome`, `start` and `end`; `n_variants` and `n_people`; `pve`, the
            share of the variance beyond the covariates that the fit explains; `cv_r2`, the share that it predicts
            in held-out people, with the one-sided `cv_p` of their correlation; its `status`, and any `note`.
        variants: Those of all the windows, with the effect allele's `frequency`.
        method: That of the fits.
    """

    genes: pd.DataFrame
    variants: pd.DataFrame
    method: str
    _by_weight: dict[str, np.ndarray]  # of all genes in turn: the `variant`'s row, and `GeneFit`'s arrays

    def _headline(self) -> dict[str, Any]:
        counts = self.genes["status"].value_counts()
        status = text.Summary(", ".join(f"{count} {name}" for name, count in counts.items()))
        return {"n_genes": len(self.genes), "method": self.method, "status": status}

    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.genes), dtype=np.int32), self.genes["n_variants"])

    def _rows(self, chosen: Any, names: tuple[str, ...]) -> pd.DataFrame:
        table = self.variants.iloc[self._by_weight["variant"][chosen]].reset_index(drop=True)
        table.insert(
            0, "gene", pd.Categorical.from_codes(self._owners()[chosen], pd.Index(self.genes["gene"]))
        )
        return table.assign(**{name: self._by_weight[name][chosen] for name in names})

    def weights(self, gene: str | None = None) -> pd.DataFrame:
        """A row for each variant of a gene, or of every gene: the `weight` of its effect allele, `pip` and `lfsr`."""
        names = self.genes["gene"].tolist()
        if gene is not None and gene not in names:
            raise ValueError(f"There is no gene {quoted(gene)} among these fits.{suggestion(gene, names)}")
        return self._rows(
            ... if gene is None else self._owners() == names.index(gene), ("weight", "pip", "lfsr")
        )

    def credible_sets(self) -> pd.DataFrame:
        """A row for each variant of each gene's 95% credible sets, with the `set`'s number. It needs the sampler."""
        if self.method != "gibbs":
            raise ValueError('Credible sets need the exact posterior. Fit the genes with method="gibbs".')
        table = self._rows(self._by_weight["set"] >= 0, ("set", "weight", "pip"))
        return table.sort_values(["gene", "set", "pip"], ascending=[True, True, False], ignore_index=True)

    def table(self) -> pd.DataFrame:
        """A copy of `genes`."""
        return self.genes.copy()

    def summary(self) -> str:
        """The main facts, and the genes that are predicted best."""
        table = self.genes.sort_values("cv_r2", ascending=False, kind="stable")
        return self._summarise(table.loc[:, ["gene", "n_variants", "pve", "cv_r2", "cv_p", "status"]])

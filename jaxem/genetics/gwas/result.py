"""A fit to association results."""

from typing import Any

import pandas as pd

from jaxem.base import text
from jaxem.frontend import results
from jaxem.mrash.result import Fit

# A summary shows this many of the variants.
SHOWN = 5


@results.record("genetics.GwasFit")
class GwasFit(results.Record):
    """Weights for a polygenic score, and an account of the variants that have none.

    Attributes:
        weights: A row for each variant of the score, as the panel names it: `chromosome`, `position`, `id`,
            `effect_allele`, `other_allele`, its `frequency` in the panel, the `weight` of one copy of the effect
            allele, its `pip` and its `block`. Weights are in the units of the study's effects, or from z alone
            in the trait's sd.
        steps: A row for each `step` that a variant must pass, with how many it `dropped` and `kept`.
        dropped: The variants that went, as the study names them, with the `step` that each failed.
        n_swapped: How many of the score's variants the study counts the other allele of.
        n_flipped: How many it has on the other strand.
        model: The `mrash.Fit`, for standardised genotypes. The index of `weights` gives each variant's column.
    """

    weights: pd.DataFrame
    steps: pd.DataFrame
    dropped: pd.DataFrame
    n_swapped: int
    n_flipped: int
    model: Fit

    @property
    def pve(self) -> float:
        """The share of the trait's variance that these variants explain."""
        return self.model.pve

    @property
    def status(self) -> Any:
        """Why the fit stopped."""
        return self.model.status

    @property
    def converged(self) -> bool:
        """Whether it met its tolerance."""
        return self.model.converged

    def _headline(self) -> dict[str, Any]:
        counts = {"n_variants": len(self.weights), "n_blocks": self.weights["block"].nunique()}
        return {**counts, "pve": self.pve, "status": self.status}

    def table(self) -> pd.DataFrame:
        """A copy of `weights`."""
        return self.weights.copy()

    def summary(self) -> str:
        """The main facts, the steps, and the variants that add the most to the score."""
        weights = self.weights
        variances = weights["weight"] ** 2 * weights["frequency"] * (1 - weights["frequency"])
        top = weights.loc[
            pd.Series(variances).nlargest(SHOWN).index, ["id", "effect_allele", "weight", "pip"]
        ]
        facts = self._facts() | {"n_swapped": self.n_swapped, "n_flipped": self.n_flipped}
        return text.summarise(self._kind, facts, top, [self.steps])

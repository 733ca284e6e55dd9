"""The result of sampling the binomial mixture's posterior."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.options import check_level
from jaxem.em import chains
from jaxem.frontend import results


@results.record("binomial_mixture.Draws")
class Draws(results.Record):
    """Draws from the posterior, after warm-up.

    Attributes:
        probs: Shape (chain, draw, K).
        mixing: Shape (chain, draw, K).
        diverging: Whether each draw's trajectory diverged, shape (chain, draw). Only HMC's can.
        method: The sampler.
    """

    probs: np.ndarray
    mixing: np.ndarray
    diverging: np.ndarray
    method: str

    @property
    def posterior(self) -> dict[str, np.ndarray]:
        """The draws by name, in the layout that ArviZ reads."""
        return {"probs": self.probs, "mixing": self.mixing}

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own object. ArviZ must be installed."""
        groups = {"posterior": self.posterior, "sample_stats": {"diverging": self.diverging}}
        return chains.to_arviz(groups, dims={name: ["component"] for name in self.posterior})

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter and coin: `mean`, `sd`, a central interval and the split `rhat`."""
        tail = (1 - check_level("level", level)) / 2
        parts = []
        for name, draws in self.posterior.items():
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=(0, 1))
            columns = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
            columns |= {"lower": lower, "upper": upper, "rhat": chains.compare_chains(draws)[0]}
            parts.append(pd.DataFrame({"parameter": name, "component": range(draws.shape[2]), **columns}))
        return pd.concat(parts, ignore_index=True)

    def summary(self, level: float = 0.95) -> str:
        """The main facts and `table(level)`, as text."""
        return self._summarise(self.table(level))

    def _headline(self) -> dict[str, Any]:
        n_chains, n_draws = self.diverging.shape
        return {"method": self.method, "n_chains": n_chains, "n_draws": n_draws}

"""The result of sampling the binomial mixture's posterior."""

import importlib
from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.options import check_level
from jaxem.frontend import results


def optional(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: pip install '{package}'.") from error


def split_rhat(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    moves = np.ptp(halves, axis=(0, 1)) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(moves, np.sqrt((half - 1) / half + between / within), np.nan)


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
        arviz = optional("arviz", "arviz")
        groups = {"posterior": self.posterior, "sample_stats": {"diverging": self.diverging}}
        dims = {name: ["component"] for name in self.posterior}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter and coin: `mean`, `sd`, a central interval and the split `rhat`."""
        tail = (1 - check_level("level", level)) / 2
        parts = []
        for name, draws in self.posterior.items():
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=(0, 1))
            columns = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
            columns |= {"lower": lower, "upper": upper, "rhat": split_rhat(draws)}
            parts.append(pd.DataFrame({"parameter": name, "component": range(draws.shape[2]), **columns}))
        return pd.concat(parts, ignore_index=True)

    def summary(self, level: float = 0.95) -> str:
        """The main facts and `table(level)`, as text."""
        return self._summarise(self.table(level))

    def _headline(self) -> dict[str, Any]:
        n_chains, n_draws = self.diverging.shape
        return {"method": self.method, "n_chains": n_chains, "n_draws": n_draws}

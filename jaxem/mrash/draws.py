"""What a fit keeps of its chains."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.em.chains import compare_chains
from jaxem.frontend import results
from jaxem.mrash.signals import Signal

if TYPE_CHECKING:
    import pandas as pd


@results.record("mrash.Draws")
class Draws(results.Record):
    """The draws after the warm-up. With R responses, each array has a leading R axis.

    Attributes:
        sigma2: The noise variance, (chain, draw).
        n_effects: How many coefficients are not 0, (chain, draw).
    """

    sigma2: np.ndarray
    n_effects: np.ndarray
    _shape: tuple[int, ...]  # of `coef`, which is mostly 0
    _places: np.ndarray
    _values: np.ndarray
    _signals: tuple[tuple[Signal, ...], ...]  # each response's

    @classmethod
    def _of(
        cls,
        sigma2: np.ndarray,
        n_effects: np.ndarray,
        coef: np.ndarray,
        signals: tuple[tuple[Signal, ...], ...],
    ) -> Draws:
        places = np.flatnonzero(coef)
        return cls(
            sigma2=sigma2,
            n_effects=n_effects,
            _shape=coef.shape,
            _places=places,
            _values=coef.flat[places],
            _signals=signals,
        )

    @property
    def coef(self) -> np.ndarray:
        """The coefficients without any background, (chain, draw, p): about 160 draws in all, unless `keep_draws`."""
        coef = np.zeros(self._shape, self._values.dtype)
        coef.flat[self._places] = self._values
        return coef

    def _headline(self) -> dict[str, Any]:
        return dict(zip(("n_chains", "n_draws"), self.sigma2.shape[-2:], strict=True))

    def table(self) -> pd.DataFrame:
        """A row for `sigma2` and for `n_effects` of each response: `mean`, `sd`, the split `rhat` and `ess`."""
        import pandas as pd

        parts = []
        for name in ("sigma2", "n_effects"):
            draws = np.moveaxis(getattr(self, name).reshape(-1, *self.sigma2.shape[-2:]), 0, -1)
            columns = {"response": np.arange(draws.shape[-1])} if self.sigma2.ndim == 3 else {}
            rhat, ess = compare_chains(draws)
            moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
            parts.append(pd.DataFrame({**columns, "parameter": name, **moments, "rhat": rhat, "ess": ess}))
        return pd.concat(parts, ignore_index=True)

    def summary(self) -> str:
        """The numbers of chains and draws and `table()`, as text."""
        return self._summarise(self.table())

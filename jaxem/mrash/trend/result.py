"""A fitted trend."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.types import FloatOrArray
from jaxem.frontend import results

if TYPE_CHECKING:
    import pandas as pd


@results.record("mrash.TrendFit")
class TrendFit(results.Fit):
    """A fitted trend. With R series, every estimate has a leading R axis.

    Attributes:
        trend: The posterior mean of the trend, (n,).
        coef: Its differences, `np.diff(trend, order + 1)`, (n − order − 1,).
        posterior_sd: Their posterior standard deviations.
        pip: The posterior probability that each is not 0: that the trend has a knot there.
        lfsr: Their local false sign rates.
        mixing: The prior's weights, (K,).
        grid: The prior's variances in units of `sigma2`, (K,).
        sigma2: The noise variance.
        elbo: The evidence lower bound.
        n_obs: The number of points used, or their total weight. None in a file that lacks it.
        order: The degree of the trend's polynomial pieces.
        response_names: The names of y's columns if there are several, or None.
    """

    trend: np.ndarray
    coef: np.ndarray
    posterior_sd: np.ndarray
    pip: np.ndarray
    lfsr: np.ndarray
    mixing: np.ndarray
    grid: np.ndarray
    sigma2: FloatOrArray
    elbo: FloatOrArray
    order: int
    response_names: tuple[str, ...] | None
    n_obs: Any = None

    def _headline(self) -> dict[str, Any]:
        facts = {"n_points": self.trend.shape[-1], "order": self.order}
        if self.trend.ndim > 1:
            return {"n_responses": len(self.trend), **facts}
        return {**facts, "n_knots": int(np.sum(self.pip > 0.5)), "elbo": self.elbo, "sigma2": self.sigma2}

    def table(self) -> pd.DataFrame:
        """One row a point: its `trend`, and the difference that ends there, which the first points lack."""
        import pandas as pd

        count, n = np.atleast_2d(self.trend).shape
        columns = {"response": np.repeat(self.response_names or np.arange(count), n)} if count > 1 else {}
        columns |= {"position": np.tile(np.arange(n), count), "trend": self.trend.ravel()}
        for name in ("coef", "posterior_sd", "pip", "lfsr"):
            values = np.atleast_2d(getattr(self, name))
            columns[name] = np.pad(values, ((0, 0), (self.order + 1, 0)), constant_values=np.nan).ravel()
        return pd.DataFrame(columns)

    def summary(self) -> str:
        """The main facts, and the likeliest knots."""
        return self._summarise(self.table().sort_values("pip", ascending=False, kind="stable"))

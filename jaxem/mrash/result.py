"""A fitted Mr.ASH model."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxem.ash import posterior
from jaxem.ash.result import check_draws
from jaxem.base import text
from jaxem.base.numerics import as_key
from jaxem.base.options import check_flag, check_level, check_positive
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.frontend import results
from jaxem.frontend.tables import as_array
from jaxem.mrash import prediction, sampled
from jaxem.mrash.estimates import Estimates
from jaxem.mrash.methods.gradient import penalty

if TYPE_CHECKING:
    import pandas as pd

_quantile = jax.jit(posterior.quantile)
_sample = jax.jit(posterior.sample, static_argnums=5)


@results.record("mrash.Fit")
class Fit(Estimates):
    """A Mr.ASH fit. With R responses, every estimate has a leading R axis.

    Attributes:
        coef: Posterior means, (p,).
        intercept: The intercept.
        covariate_coef: The covariates' least squares coefficients given `coef`, (c,).
        mixing: The prior's weights, (K,).
        grid: The prior's variances in units of `sigma2`, (K,).
        sigma2: The noise variance. For a binary trait it is 1.
        elbo: The evidence lower bound.
        posterior_sd: Posterior standard deviations, (p,).
        pip: Posterior probabilities that each coefficient is not 0, (p,).
        lfsr: Local false sign rates, min(P(b ≥ 0), P(b ≤ 0)), (p,).
        n_obs: The number of rows used, or their total weight.
        pve: The share of y's variance, beyond the covariates, that X and any background explain: 1 − σ² /
            variance where σ² is estimated. Like the next two, it is None in a file that lacks it. For a binary
            trait it is a share of the liability's variance.
        background_pve: The part of `pve` that is the polygenic background's, or 0.
        background_variance: Its τσ²: the prior variance of each variant's background effect, or what multiplies
            the kinship.
        background_coef: With `polygenic=True`, the part of `coef` that is the background's. Otherwise None.
        left_out: In a fit to z-scores, whether each variant was left out for disagreeing with its neighbours.
            Otherwise None.
        variants: If X came from `genetics.read_plink`, its table of variants. Otherwise None.
        rhat: From the sampler, each coefficient's split R-hat, (p,). Like the next two, it is otherwise None.
        ess: The effective number of draws behind each posterior mean, (p,).
        draws: The chains' `Draws`.
        link: The scale of the coefficients: `"identity"`, or for a binary trait `"logit"` or the sampler's `"probit"`.
        predictor_variance: For a binary trait, the posterior variance of a typical new row's log odds or probit,
            over which `predict` averages. Otherwise None.
        prior_scale: What multiplies the prior's sd in each column: the option of that name, and with
            `standardize` one over the column's sd.
        is_batch: Whether the fields have a leading axis for the response.
        feature_names: The names of X's columns, or None.
        response_names: The names of y's columns, or None.
        covariate_names: The names of the covariates, with one for each level of a factor but its first, or None.
    """

    def predict(
        self,
        X: TableLike,
        *,
        covariates: TableLike | None = None,
        kinship: TableLike | None = None,
        genetic: bool = False,
        missing: str | None = None,
        absent: str = "raise",
        standardize: bool = False,
    ) -> np.ndarray:
        """Predict new rows. Columns are matched by name where both sides have names.

        For a binary trait that is the probability of a case, and a genetic score is on the scale of the `link`.

        Args:
            X: (m, p), or (R, m, p) to give each response its own rows.
            covariates: (m, c), if the fit had any.
            kinship: The new rows' kinship to the n fitted ones, (m, n), if the fit had a kinship.
            genetic: Give the genetic score alone: X b and any background, with no intercept and no covariates.
            missing: `"skip"` gives a missing value of X or of a covariate its mean in the fit, and `"raise"`
                refuses it. The default is the fit's own choice.
            absent: `"mean"` takes a column that X lacks at its mean in the fit. By default that is an error.
                A warning counts the columns used when many are lacking.
            standardize: Scale each column of X by its own mean and sd first, as a fit to z-scores needs of raw
                calls. Without it such a fit refuses them.

        Returns:
            (m,), or (m, R) with R responses.
        """
        request = prediction.read_request(self, X, covariates, kinship, genetic, missing, absent, standardize)
        predictions = prediction.as_responses(self, request, prediction.means(self, request), averaged=True)
        return predictions if self.is_batch else predictions[:, 0]

    def predict_interval(
        self,
        X: TableLike,
        level: float = 0.95,
        *,
        noise: bool | None = None,
        covariates: TableLike | None = None,
        kinship: TableLike | None = None,
        self_kinship: ColumnLike | None = None,
        genetic: bool = False,
        missing: str | None = None,
        absent: str = "raise",
        standardize: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Normal intervals around `predict`, from the posterior's variance. The other arguments are those of `predict`.

        A background's share is exact. The effects that stand out are taken as independent, or from the sampler's
        kept draws, and σ² and τ as known. A missing or absent variant counts as if its mean had been seen.

        Args:
            X: The new rows.
            level: The share of values that the intervals should cover.
            noise: True for a new observation, which is the default. False is for its expected value, or with
                `genetic=True` for the genetic score. For that, and for a binary trait's probability, it is the only
                choice.
            self_kinship: Each new row's kinship to itself, (m,), if the fit had a kinship.

        Returns:
            The lower and upper ends, shaped like `predict`'s result.
        """
        level = check_level("level", level)
        is_binary = self.settings._is_binary
        noise = not (genetic or is_binary) if noise is None else check_flag("noise", noise)
        request = prediction.read_request(self, X, covariates, kinship, genetic, missing, absent, standardize)
        if noise and genetic:
            raise ValueError("A genetic score has no noise. Leave out noise=True or genetic=True.")
        if noise and is_binary:
            raise ValueError(
                "A new case or control is 1 or 0. Leave out noise=True for its probability's interval."
            )
        variances = prediction.variances(self, request, self_kinship) + noise * np.ravel(self.sigma2)
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variances)
        centre = prediction.means(self, request)
        lower, upper = prediction.as_responses(
            self, request, np.stack([centre - half, centre + half]), averaged=False
        )
        return (lower, upper) if self.is_batch else (lower[:, 0], upper[:, 0])

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed credible intervals, shaped like `coef`.

        Among correlated columns the variational ones are too short. The sampler's are from its kept draws.
        """
        tail = (1 - check_level("level", level)) / 2
        if self.draws is not None:
            lower, upper = np.quantile(
                sampled.resample(self, None, 0), [tail, 1 - tail], axis=0, method="weibull"
            )
            return lower, upper
        lower = self._each_posterior(lambda _, *problem: _quantile(*problem, tail))
        return lower, self._each_posterior(lambda _, *problem: _quantile(*problem, 1 - tail))

    def sample(self, n_draws: int = 1000, *, key: KeyLike = 0) -> np.ndarray:
        """Draws from the variational posterior, in which coefficients are independent: (n_draws, ...).

        A background's are in truth correlated, so for the uncertainty of a prediction use `predict_interval`.
        The sampler's fit picks among its kept draws instead, and repeats them if they are too few.
        """
        n_draws = check_draws(n_draws, self.coef.size)
        if self.draws is not None:
            return sampled.resample(self, n_draws, key)
        key = as_key(key)
        return self._each_posterior(
            lambda r, *problem: _sample(*problem, jax.random.fold_in(key, r), n_draws)
        )

    def credible_sets(self, level: float = 0.95) -> pd.DataFrame:
        """Groups of correlated variants that each hold an effect with this probability. It needs `method="gibbs"`.

        Returns:
            A row for each variant of each set: the `set`'s number, the `feature`, its `coef` and `pip`, and the
            set's `size`, `coverage` and `purity`. The purity is the least absolute correlation between two of its
            variants, and is at least 0.5. With several responses, a first column names the response.
        """
        return sampled.credible_sets(self, level)

    def to_arviz(self) -> Any:
        """The sampler's draws for ArviZ, which must be installed. The coefficients' need `keep_draws`."""
        return sampled.to_arviz(self)

    def _curve(self, function: Callable[..., Any], values: Numbers, name: str, w: float | None) -> np.ndarray:
        points = as_array(np.asarray(values).ravel(), name).values.astype(self.coef.dtype)
        squares = np.atleast_2d(self.column_norms * self.prior_scale) ** 2
        curves = []
        for r, (mixing, grid) in enumerate(
            zip(np.atleast_2d(self.mixing), np.atleast_2d(self.grid), strict=True)
        ):
            typical = np.median(squares[r, squares[r] > 0]) if w is None else check_positive("w", w)
            curves.append(function(points, float(typical), mixing, grid, float(np.ravel(self.sigma2)[r])))
        return np.reshape(curves, self.coef.shape[:-1] + np.shape(values))

    def shrinkage(self, z: Numbers, *, w: float | None = None) -> np.ndarray:
        """The posterior mean of a coefficient whose least squares estimate is `z`.

        Args:
            z: Estimates, of any shape. They are for a column whose `prior_scale` is 1.
            w: The column's sum of squares. The default is the median column's.
        """
        return self._curve(penalty.shrinkage, z, "z", w)

    def penalty(self, coef: Numbers, *, w: float | None = None) -> np.ndarray:
        """The penalty ρ for which this fit minimises ½‖y − Xb‖² + Σ ρ(b_j). Arguments are as in `shrinkage`."""
        return self._curve(penalty.penalty, coef, "coef", w)

    def _headline(self) -> dict[str, Any]:
        facts = {"n_features": self.coef.shape[-1], "method": self.settings.method}
        if self.settings._is_binary:
            facts["link"] = self.link
        if self.is_batch:
            return {"n_responses": len(self.coef), **facts}
        return {**facts, "elbo": self.elbo, **self._noise_facts()}

    def _noise_facts(self) -> dict[str, Any]:
        return {} if self.settings._is_binary else {"sigma2": self.sigma2}

    def table(self) -> pd.DataFrame:
        """One row a coefficient, in X's order: `feature`, `coef`, `posterior_sd`, `pip` and `lfsr`.

        The sampler adds `rhat` and `ess`. With several responses, a first column names the response.
        """
        import pandas as pd

        count, p = np.atleast_2d(self.coef).shape
        columns = {"response": np.repeat(self.response_names or np.arange(count), p)} if self.is_batch else {}
        columns["feature"] = np.tile(self.feature_names or np.arange(p), count)
        numbers = {
            name: getattr(self, name).ravel()
            for name in ("coef", "posterior_sd", "pip", "lfsr", "rhat", "ess")
            if getattr(self, name) is not None
        }
        return pd.DataFrame({**columns, **numbers})

    def summary(self) -> str:
        """The main facts, n, `pve` and the covariates' effects, and the coefficients whose sign is surest."""
        import pandas as pd

        table = self.table()
        count = np.size(self.status)
        table = table.iloc[np.lexsort((-np.abs(self.coef.ravel()), self.lfsr.ravel()))]
        shares = {"pve": self.pve, "background_pve": self.background_pve if self.settings.polygenic else None}
        facts = {"n": self.n_obs} | {name: value for name, value in shares.items() if value is not None}
        effects = np.reshape(self.covariate_coef, (count, self.covariate_coef.shape[-1]))
        covariates = pd.DataFrame(
            {
                "covariate": np.tile(self.covariate_names or np.arange(effects.shape[1]), count),
                "coef": effects.ravel(),
            }
        )
        if not self.is_batch:
            top = self._facts() | facts
            parts = [covariates]
        else:
            responses = self.response_names or np.arange(count)
            covariates.insert(0, "response", np.repeat(responses, effects.shape[1]))
            top = self._facts()
            parts = [pd.DataFrame({"response": responses, **facts, **self._noise_facts()}), covariates]
        return text.summarise(self._kind, top, table, [part for part in parts if len(part)])

"""Mr.ASH's residual and pairs bootstraps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxem.base.numerics import host_generator
from jaxem.base.options import check_choice, check_count, check_runs
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.mrash.arrangements.arrangement import Variation, Vary
from jaxem.mrash.arrangements.rotated import RotatedArrangement
from jaxem.mrash.batch import Batch
from jaxem.mrash.inputs.people import match_people
from jaxem.mrash.inputs.same_data import fitted_values, same_kinship, same_sample
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.job import Start
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.result import Fit

# A pairs replicate holds about 63% of the rows, and starts to interpolate well before p reaches that.
PAIRS_COLUMNS_PER_ROW = 0.5


@results.record("mrash.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Bootstrap replicates of a Mr.ASH fit: its estimates, each with a leading `n_boot` axis.

    Attributes:
        method: `"residual"` or `"pairs"`.
        n_obs: The fit's. None in a file that lacks it.
        background_pve: None unless the fit has a polygenic background, as is `background_variance`.
    """

    coef: np.ndarray
    intercept: np.ndarray
    covariate_coef: np.ndarray
    sigma2: np.ndarray
    mixing: np.ndarray
    grid: np.ndarray
    elbo: np.ndarray
    posterior_sd: np.ndarray
    pip: np.ndarray
    lfsr: np.ndarray
    n_iter: np.ndarray
    method: str
    feature_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    covariate_names: tuple[str, ...] | None
    n_obs: Any = None
    pve: Any = None
    background_pve: Any = None
    background_variance: Any = None

    def _headline(self) -> dict[str, Any]:
        return {"method": self.method, "n_features": self.coef.shape[-1]}

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        by_field = dict.fromkeys(("coef", "posterior_sd", "pip", "lfsr"), self.feature_names)
        names = {**by_field, "covariate_coef": self.covariate_names}.get(field)
        return (self.response_names, names) if self.status.ndim == 2 else (names,)


def _draws(weights: np.ndarray) -> int:
    """How many observations the rows stand for: at least one each, if the weights are too small for counts."""
    return max(round(weights.sum()), np.count_nonzero(weights))


def _pairs(sample: Sample, key: KeyLike) -> Vary:
    weights = sample.row_weights
    draws = _draws(weights)
    shares = weights / weights.sum()
    per_count = np.divide(1, draws * shares, out=np.zeros_like(shares), where=shares > 0)

    def vary(replicates: np.ndarray, responses: np.ndarray) -> Variation:
        # Responses share a replicate's rows, which keeps their correlation.
        return Variation(
            counts=np.stack([host_generator(key, b).multinomial(draws, shares) for b in replicates])
            * per_count
        )

    return vary


def _residuals(fit: Fit, sample: Sample, y_means: np.ndarray, fitted: np.ndarray, key: KeyLike) -> Vary:
    sigma2 = np.ravel(fit.sigma2)

    def replicate(b: int, r: int) -> tuple[np.ndarray, float]:
        weights = sample.response_weights(r)
        rows = np.flatnonzero(weights)
        y = fitted[r] - y_means[r]
        if rows.size == 0:
            return y, 0.0
        weights = weights[rows]
        generator = host_generator(key, b)
        shares = weights / weights.sum()
        residuals = sample.Y[r, rows] - fitted[r, rows]
        residuals -= shares @ residuals
        # A fit's own residuals are too small, most of all when p > n, so they are rescaled to its σ².
        spread = np.sqrt(shares @ residuals**2)
        residuals *= np.sqrt(sigma2[r] * min(1, weights.mean())) / spread if spread > 0 else 0
        # A row of weight w is the mean of w observations. Their scatter about it is the leftover.
        y[rows] += generator.choice(residuals, len(rows), p=shares) / np.sqrt(weights)
        repeats = weights.sum() - len(rows)
        return y, sigma2[r] * generator.chisquare(repeats) if repeats > 0 else 0.0

    def vary(replicates: np.ndarray, responses: np.ndarray) -> Variation:
        ys, leftovers = zip(*map(replicate, replicates, responses), strict=True)
        return Variation(y=np.stack(ys), leftover=np.array(leftovers))

    return vary


def _liabilities(fit: Fit, fitted: np.ndarray, key: KeyLike) -> Vary:
    """A binary trait's replicates: its predictors and the link's noise."""

    def vary(replicates: np.ndarray, responses: np.ndarray) -> Variation:
        generators = (host_generator(key, b) for b in replicates)
        noise = [(g.logistic if fit.link == "logit" else g.normal)(size=fitted.shape[1]) for g in generators]
        return Variation(y=fitted[responses] + noise, leftover=np.zeros(len(noise)))

    return vary


def _warn_lost_covariates(spent: np.ndarray, fit: Fit) -> None:
    """`spent` is how much of n the covariates took in each replicate, which follows their rank."""
    expected = spent.max(axis=0) if fit._dof is None else np.ravel(fit.n_obs - fit._dof)
    if lost := np.count_nonzero((spent < expected - 0.5).any(axis=1)):
        warn(
            f"{lost} of {len(spent)} replicates drew no row of a rare level or value of covariates, and give it a "
            'coefficient of 0, so the intervals of covariate_coef are wrong. Use method="residual", or merge levels.',
            DataWarning,
        )


def bootstrap(
    fit: Fit,
    X: TableLike,
    y: TableLike,
    *,
    n_boot: int = 200,
    method: str = "residual",
    kinship: TableLike | None = None,
    covariates: TableLike | None = None,
    sample_weight: ColumnLike | None = None,
    optimizer: Optimizer = None,
    key: KeyLike = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Bootstrap:
    """Repeat a fit, with its options, on resampled data.

        y* = ŷ + e*,    where e* is drawn with replacement from the residuals, rescaled to the variance σ²

    `fit` gives the model and its paper.
    Each replicate starts afresh, so it may choose another of several correlated columns. The intervals show
    how much the shrunken estimates vary; they do not undo the shrinkage.

    Args:
        fit: The fit to repeat.
        X: The predictors that it was given. Other data than the fit's are refused.
        y: Its responses.
        n_boot: How many replicates.
        method: `"residual"` adds resampled residuals, rescaled to the fit's σ², to its fitted values. For
            a binary trait it draws new cases from those.
            `"pairs"` resamples rows, which is valid only when p is well below n.
        kinship: The fit's, if it had one.
        covariates: Its covariates.
        sample_weight: Its weights.
        optimizer: Its optimizer, if it had one.
        key: An int or a JAX key.
        tol: As in `fit`. The default is the fit's own.
        max_iter: Likewise.
        progress: As in `fit`.
        memory_budget: As in `fit`.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> boot = mrash.bootstrap(mrash.fit(X, y), X, y, n_boot=100)
        >>> lower, upper = boot.interval("coef")
        >>> print(f"{lower[0]:.2f} to {upper[0]:.2f}")
        0.81 to 1.09
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a result of mrash.fit, got {type(fit).__name__}. Call bootstrap(fit, X, y)."
        )
    n_boot = check_runs("n_boot", n_boot)
    method = check_choice("method", method, ("residual", "pairs"))
    if method == "pairs" and fit.link == "probit":
        raise ValueError(
            'method="pairs" weights the rows, which the sampler of a binary trait cannot. Use method="residual".'
        )
    options = fit.settings._run_options(progress, memory_budget)
    options = options if tol is None else options.but(tol=tol)
    options = options if max_iter is None else options.but(max_iter=check_count("max_iter", max_iter))
    X, y, covariates, sample_weight, kinship = match_people(
        X, y, covariates=covariates, sample_weight=sample_weight, kinship=kinship
    )
    sample = same_sample(fit, X, y, covariates, sample_weight, options.budget)
    related = same_kinship(fit, kinship, X, y, sample, options.budget)
    varied = "weights" if method == "pairs" else "y"
    batch = Batch.of_rows(sample, fit.settings, options, key, optimizer, varied=varied, kinship=related)
    arrangement = batch.arrangement
    if method == "residual":
        fitted = fitted_values(fit, sample, related)
        if fit.settings._is_binary:
            vary, noise = _liabilities(fit, fitted, batch.key), fit._noise
        else:
            vary, noise = _residuals(fit, sample, arrangement.y_means, fitted, batch.key), fit.sigma2
        if isinstance(arrangement, RotatedArrangement):
            arrangement.redrawn = np.ravel(fit.background_variance / noise), np.ravel(noise)
    else:
        vary = _pairs(sample, batch.key)
        n = _draws(sample.row_weights)
        columns = arrangement.p + sample.covariates.shape[1]
        if related is not None or columns >= PAIRS_COLUMNS_PER_ROW * n:
            cause = f"{columns} columns and {n} rows" if related is None else "a kinship"
            warn(
                f"With {cause}, a pairs bootstrap repeats rows that the model then fits "
                'too closely, so sigma2 and the intervals are wrong. Use the residual bootstrap, method="residual".',
                DataWarning,
            )
    lanes = batch.solve(n_boot, Start() if fit.from_zero else None, vary)
    for name in ("_kinship_coef", "_noise", "predictor_variance"):
        lanes.params.pop(name, None)
    _warn_lost_covariates(lanes.params.pop("n_obs") - lanes.params.pop("_dof"), fit)
    fields = {**lanes.params, "elbo": lanes.objective, "n_iter": lanes.n_iter, "status": lanes.status}
    return Bootstrap(
        **{name: value if fit.is_batch else value[:, 0] for name, value in fields.items()},
        method=method,
        n_obs=fit.n_obs,
        feature_names=fit.feature_names,
        response_names=fit.response_names,
        covariate_names=fit.covariate_names,
    )

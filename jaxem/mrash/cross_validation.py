"""K-fold cross-validation, with folds as lanes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.keywords import forwards
from jaxem.base.messages import listed
from jaxem.base.options import check_choice
from jaxem.base.status import is_sound, status_names
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.frontend.folds import read_folds
from jaxem.mrash.arrangements.arrangement import Variation
from jaxem.mrash.batch import Batch
from jaxem.mrash.binary import links
from jaxem.mrash.inputs.kinship import read_kinship
from jaxem.mrash.inputs.people import match_people
from jaxem.mrash.inputs.products import linear_predictor
from jaxem.mrash.inputs.sample import Sample, check_sample
from jaxem.mrash.inputs.starts import check_start
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.settings import Settings, check_settings

if TYPE_CHECKING:
    import pandas as pd


@results.record("mrash.CrossValidation")
class CrossValidation(results.Record):
    """Held-out predictions. With R responses, each field but `folds` has a further axis for them.

    Attributes:
        predictions: Each row's prediction by the fit without its fold, (n,). NaN where that fit failed.
        rmse: Their root mean squared error. NaN if any fold's fit failed.
        fold_rmse: The same within each fold, (n_folds,).
        folds: Each row's fold, from 0.
        fold_names: The label of each fold.
        coef: Each fold's coefficients, (n_folds, p).
        status: Each fold's `Status` code.
        response_names: The names of y's columns, or None.
        n_obs: The number of rows scored, or their total weight. None in a file that lacks it.
        log_score: For a binary trait, whose predictions are probabilities, the mean log probability of what each
            row was. Higher is better. Otherwise it is None, as is the next.
        fold_log_score: The same within each fold, (n_folds,).
    """

    predictions: np.ndarray
    rmse: Any
    fold_rmse: np.ndarray
    folds: np.ndarray
    fold_names: tuple[str, ...]
    coef: np.ndarray
    status: np.ndarray
    response_names: tuple[str, ...] | None
    n_obs: Any = None
    log_score: Any = results.added()
    fold_log_score: np.ndarray | None = results.added()

    def _headline(self) -> dict[str, Any]:
        scores = {} if self.log_score is None else {"log_score": self.log_score}
        return {"n_folds": len(self.status), "rmse": self.rmse, **scores}

    def table(self) -> pd.DataFrame:
        """One row a fold, and response if there are several, with its `rmse`, any `log_score`, and `status`."""
        import pandas as pd

        count = self.status[0].size
        columns: dict[str, Any] = {"fold": np.repeat(self.fold_names, count)}
        if self.status.ndim == 2:
            columns["response"] = np.tile(self.response_names or np.arange(count), len(self.status))
        columns["rmse"] = self.fold_rmse.ravel()
        if self.fold_log_score is not None:
            columns["log_score"] = self.fold_log_score.ravel()
        return pd.DataFrame({**columns, "status": status_names(self.status.ravel())})

    def summary(self) -> str:
        """The overall error and the top of `table()`, as text."""
        return self._summarise(self.table())


def _warn_lone_levels(sample: Sample, folds: np.ndarray) -> None:
    if sample.coding is None:
        return
    used = sample.row_weights > 0
    members = sample.coding.members(sample.covariates[used])
    if lone := [label for label, rows in members if np.ptp(folds[used][rows]) == 0]:
        warn(
            f"In covariates, the levels {listed(lone)} each lie in one fold, whose fit cannot estimate them and "
            "predicts those rows as of another level. Merge rare levels, or choose folds that share them.",
            DataWarning,
        )


@forwards(Settings)
def cross_validate(
    X: TableLike,
    y: TableLike,
    *,
    folds: int | ColumnLike = 5,
    init: str = "lasso",
    kinship: TableLike | None = None,
    covariates: TableLike | None = None,
    sample_weight: ColumnLike | None = None,
    optimizer: Optimizer = None,
    key: KeyLike = 0,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
    **options: Any,
) -> CrossValidation:
    """Predict each fold from a fit to the others.

        rmse² = mean_i (y_i − ŷ_i)²,    where ŷ_i is from the fit without row i's fold

    `fit` gives the model and its paper. The folds share one X, but with a polygenic background each has its
    own eigendecomposition.

    Args:
        X: As in `fit`.
        y: As in `fit`.
        folds: How many random folds, or each row's fold label, such as its family.
        init: `"lasso"` or `"zero"`. An earlier fit would carry the held-out rows into the start.
        kinship: As in `fit`, among all the rows.
        covariates: As in `fit`.
        sample_weight: As in `fit`; it weights the errors too.
        optimizer: As in `fit`.
        key: An int or a JAX key.
        progress: As in `fit`.
        memory_budget: As in `fit`.
        **options: The other options of `fit`, except `n_starts`.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> cv = mrash.cross_validate(X, y, folds=5)
        >>> print(f"R² = {1 - cv.rmse**2 / y.var():.2f}")
        R² = 0.67
    """
    settings = check_settings(**options)
    run = settings._run_options(progress, memory_budget)
    check_choice("init", init, ("lasso", "zero"))
    X, y, covariates, sample_weight, kinship, folds = match_people(
        X, y, covariates=covariates, sample_weight=sample_weight, kinship=kinship, folds=folds
    )
    sample = check_sample(X, y, covariates, sample_weight, settings, run.budget)
    codes, labels = read_folds(folds, sample.row_weights, key, y=y)
    _warn_lone_levels(sample, codes)
    settings = settings._matched(options, sample.names, sample.X.shape[-1])._with_kinship(kinship)
    related = read_kinship(kinship, X, y, len(codes), run.budget)
    batch = Batch.of_rows(sample, settings, run, key, optimizer, varied="weights", kinship=related)
    lanes = batch.solve(
        len(labels),
        check_start(init, batch.arrangement),
        lambda k, _: Variation(counts=codes != k[:, None]),
        "fold",
    )

    fields = lanes.params
    predictions = np.empty(sample.Y.T.shape)
    is_array = isinstance(sample.X, np.ndarray)
    for k in range(len(labels)):
        rows = codes == k
        coef = fields["coef"][k]
        effects = linear_predictor(
            sample.X[..., rows, :] if is_array else sample.X,
            coef,
            settings._fill(batch.arrangement.column_means),
        )
        effects = effects if is_array else effects[rows]
        effects += fields["intercept"][k] + sample.covariates[rows] @ fields["covariate_coef"][k].T
        if related is not None:
            effects += related.values[rows] @ fields["_kinship_coef"][k].T
        if settings._is_binary:
            effects = links.probabilities(settings._link, effects, fields["predictor_variance"][k])
        predictions[rows] = np.where(is_sound(lanes.status[k]), effects, np.nan)
    weights = sample.response_weights(slice(None)).T
    response = slice(None) if sample.batched else 0

    def means(values: np.ndarray) -> tuple[Any, np.ndarray]:
        """Over all the rows, and over each fold's."""
        weighted = np.where(weights > 0, weights * values, 0)
        parts = [slice(None), *(codes == k for k in range(len(labels)))]
        found = np.stack([weighted[rows].sum(axis=0) / weights[rows].sum(axis=0) for rows in parts])
        return found[0] if sample.batched else float(found[0, 0]), found[1:, response]

    # A fold in which a response is never observed has no score, and a certain mistake has one of −∞.
    with np.errstate(invalid="ignore", divide="ignore"):
        square, fold_squares = means((predictions - sample.Y.T) ** 2)
        likelihoods = np.where(sample.Y.T == 1, predictions, 1 - predictions)
        log_score, fold_log_score = means(np.log(likelihoods)) if settings._is_binary else (None, None)
    return CrossValidation(
        predictions=predictions[:, response],
        rmse=np.sqrt(square) if sample.batched else math.sqrt(square),
        fold_rmse=np.sqrt(fold_squares),
        log_score=log_score,
        fold_log_score=fold_log_score,
        n_obs=weights.sum(axis=0)[response],
        folds=codes,
        fold_names=tuple(map(str, labels)),
        coef=fields["coef"][:, response],
        status=lanes.status[:, response],
        response_names=sample.names.responses,
    )

"""A fit's own data, given again for its bootstrap."""

from typing import NoReturn

import numpy as np

from jaxem.base.messages import listed, quoted
from jaxem.base.types import ColumnLike, TableLike
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import as_frame, column_names
from jaxem.mrash.inputs import signature
from jaxem.mrash.inputs.centring import column_means
from jaxem.mrash.inputs.covariates import in_order
from jaxem.mrash.inputs.kinship import Kinship, read_kinship
from jaxem.mrash.inputs.products import linear_predictor
from jaxem.mrash.inputs.sample import Sample, check_sample, reading
from jaxem.mrash.inputs.stored import StoredCalls, of_fit
from jaxem.mrash.result import Fit

# How far the total weight may differ from the fit's, relatively: float32's rounding of a long sum.
SAME_TOTAL = 1e-5
# A converged fit's mean squared residual is below its σ². Another trait's is refused beyond this multiple.
WORST_RESIDUALS = 1.5


def _fill(fit: Fit) -> np.ndarray | None:
    return fit.settings._fill(fit.column_means)


def fitted_values(fit: Fit, sample: Sample, kinship: Kinship | None = None) -> np.ndarray:
    """The fit's predictions of its own rows, (R, n)."""
    effects = linear_predictor(sample.X, np.atleast_2d(fit.coef), _fill(fit)) + fit.intercept
    if kinship is not None:
        effects += kinship.values @ np.atleast_2d(fit._kinship_coef).T
    return (effects + sample.covariates @ np.atleast_2d(fit.covariate_coef).T).T


def _refuse(fit: Fit, what: str, response: int | None = None) -> NoReturn:
    where = ""
    if response is not None and what.startswith("y") and (fit.is_batch or fit.response_names):
        where = f" for the response {quoted((fit.response_names or range(response + 1))[response])}"
    raise ValueError(
        f"{what} is not what the fit was given{where}. Pass the same data as to fit, or fit these data first."
    )


def same_sample(
    fit: Fit,
    X: TableLike,
    y: TableLike,
    covariates: TableLike | None,
    sample_weight: ColumnLike | None,
    budget: int,
) -> Sample:
    """The data with their columns in the fit's order. Other data than the fit's are refused."""
    count, p = np.atleast_2d(fit.coef).shape
    settings = fit.settings
    if isinstance(X, StoredCalls):
        X = of_fit(X, fit.feature_names, fit.variants)
    elif fit.feature_names is not None and as_frame(X, "X") is not None:
        X = match_columns(X, "X", fit.feature_names, p, **reading("X", settings))
    frame = as_frame(y, "y")
    # A single response may have been renamed, so its values decide.
    by_name = count > 1 or (frame is not None and len(column_names(frame) or ()) > 1)
    y = match_columns(y, "y", fit.response_names if by_name else None, count, **reading("y", settings))
    if (coding := fit._covariate_coding(covariates)) is not None and covariates is not None:
        covariates = in_order(covariates, coding)
    sample = check_sample(X, y, covariates, sample_weight, settings, budget)
    if sample.X.shape[-1] != p:
        raise ValueError(f"X has {sample.X.shape[-1]} columns but the fit has {p}.")
    totals = sample.response_weights(slice(None)).sum(axis=1)
    if not np.allclose(totals, fit.n_obs, rtol=SAME_TOTAL):
        raise ValueError(
            f"The fit used {np.max(fit.n_obs):g} observations but X and y hold {totals.max():g}. Pass the same "
            "rows as to fit, and the same sample_weight."
        )
    if sample.covariates.shape[1] != fit.covariate_coef.shape[-1]:
        _refuse(fit, "covariates")
    if fit._signature is None:
        _check_against_estimates(fit, sample)
    elif found := signature.difference(
        fit._signature, signature.sign(sample, fit.column_norms, _fill(fit)), len(sample.row_weights)
    ):
        _refuse(fit, *found)
    return sample


def same_kinship(
    fit: Fit, kinship: TableLike | None, X: TableLike, y: TableLike, sample: Sample, budget: int
) -> Kinship | None:
    """The fit's own kinship, with its rows in the fit's order."""
    fit._check_has_kinship(kinship, "the same matrix")
    related = read_kinship(kinship, X, y, sample.Y.shape[1], budget)
    if related is not None and not (
        len(related.values) == fit._kinship_coef.shape[-1]
        and np.allclose(related.probe(sample.Y), fit._kinship_probe, rtol=SAME_TOTAL, atol=0)
    ):
        _refuse(fit, "kinship, or the order of the rows,")
    return related


def _check_against_estimates(fit: Fit, sample: Sample) -> None:
    """What can be told for a fit that holds no signature of its data."""
    names = sample.names.responses
    if names and fit.response_names and names != fit.response_names:
        raise ValueError(
            f"y is named {listed(names)}, but the fit is of {listed(fit.response_names)}. Pass the same data as "
            "to fit. If it was only renamed, pass it as .to_numpy()."
        )
    if not fit.column_means.any():  # from summary statistics, whose scale need not be the rows'
        return
    means = fit.column_means
    sds = fit.column_norms / np.sqrt(np.asarray(fit.n_obs))[..., None]
    if sample.is_dense and not sample.has_own_designs:
        slack = signature.SAME_MOMENT * np.atleast_2d(sds).max(axis=0) + signature.ROUNDING * np.abs(means)
        if np.any((np.abs(column_means(sample.X, sample.row_weights) - means) > slack) & (slack > 0)):
            _refuse(fit, "X")
    weights = sample.response_weights(slice(None))
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    Y = np.nan_to_num(sample.Y)
    sigma2 = np.ravel(fit.sigma2)
    residuals = Y - fitted_values(fit, sample)
    y_means = np.sum(shares * Y, axis=1)
    spread = np.sqrt(np.sum(shares * (Y - y_means[:, None]) ** 2, axis=1))
    slack = signature.SAME_MOMENT * spread + signature.ROUNDING * np.abs(y_means)
    differs = fit.settings.intercept & (np.abs(np.sum(shares * residuals, axis=1)) > slack)
    if fit.settings.sigma2 is None:
        differs |= np.sum(shares * residuals**2, axis=1) > WORST_RESIDUALS * sigma2 + slack**2
    if (differs := differs & np.ravel(fit.converged)).any():
        _refuse(fit, "y", int(differs.argmax()))

"""A fit's predictions of new rows, and their posterior variances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxem.base.options import check_choice, check_flag
from jaxem.base.status import is_sound
from jaxem.base.types import ColumnLike, TableLike
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import as_vector, refuse
from jaxem.mrash import sampled
from jaxem.mrash.binary import links
from jaxem.mrash.covariance import Covariance, NewRows, Posterior, variance
from jaxem.mrash.estimates import Estimates
from jaxem.mrash.inputs import cohort
from jaxem.mrash.inputs.covariates import encode_new
from jaxem.mrash.inputs.kinship import read_new_kinship
from jaxem.mrash.inputs.people import rows_for
from jaxem.mrash.inputs.stored import StoredCalls, of_fit


class Request(NamedTuple):
    """The checked arguments of a prediction."""

    X: cohort.Cohort
    covariates: np.ndarray | None  # None for a genetic score
    kinship: np.ndarray | None


def read_request(
    fit: Estimates,
    X: TableLike,
    covariates: TableLike | None,
    kinship: TableLike | None,
    genetic: bool,
    missing: str | None,
    absent: str,
    standardize: bool,
) -> Request:
    missing = fit.settings.missing if missing is None else missing
    skip = check_choice("missing", missing, ("raise", "skip")) == "skip"
    fill_absent = check_choice("absent", absent, ("raise", "mean")) == "mean"
    if check_flag("genetic", genetic) and covariates is not None:
        raise ValueError("A genetic score has no covariates. Leave out covariates= or genetic=True.")
    coding = (
        None if genetic else fit._covariate_coding(covariates, ", or genetic=True for a score without them")
    )
    fit._check_has_kinship(kinship, "that of the new rows to the fitted ones")
    if isinstance(X, StoredCalls):
        covariates = rows_for(X._labels(), covariates, "covariates")
        kinship = rows_for(X._labels(), kinship, "kinship")
        X = of_fit(X, fit.feature_names, fit.variants)
    effects = cohort.Effects(
        np.atleast_2d(fit.coef),
        fit.column_means,
        fit.feature_names,
        np.atleast_2d(fit.column_norms),
        fit._of_z_scores or fit._had_standardized_columns,
        fit._of_z_scores,
    )
    new = cohort.read(
        X, effects, skip=skip, fill_absent=fill_absent, standardize=check_flag("standardize", standardize)
    )
    related = None
    if kinship is not None:
        related = read_new_kinship(kinship, fit._kinship_names, fit._kinship_coef.shape[-1], new.rows)
        check_rows(X=new.rows, kinship=related)
    others = None if genetic else np.zeros((len(new.rows), 0))
    if coding is not None and covariates is not None:
        table = encode_new(covariates, coding, skip)
        check_rows(X=new.rows, covariates=table)
        others = table.values
    return Request(new, others, None if related is None else related.values)


def means(fit: Estimates, request: Request) -> np.ndarray:
    """The predictions on the link's scale, (m, R)."""
    predictions = request.X.scores()
    if request.kinship is not None:
        predictions += request.kinship @ np.atleast_2d(fit._kinship_coef).T
    if request.covariates is not None:
        predictions += request.covariates @ np.atleast_2d(fit.covariate_coef).T
        predictions += fit.intercept
    return predictions


def as_responses(fit: Estimates, request: Request, predictions: np.ndarray, *, averaged: bool) -> np.ndarray:
    """For a binary trait probabilities, which may be `averaged` over a new row's predictor. A score stays as it is."""
    if not fit.settings._is_binary or request.covariates is None:
        return predictions
    return links.probabilities(fit.link, predictions, averaged * np.ravel(fit.predictor_variance))


def _read_self_kinship(self_kinship: ColumnLike | None, request: Request) -> np.ndarray | None:
    if (self_kinship is None) != (request.kinship is None):
        raise ValueError(
            "The fit has no kinship, so leave self_kinship= out."
            if request.kinship is None
            else "The fit has a kinship, so pass self_kinship= too: each new row's kinship to itself."
        )
    if self_kinship is None:
        return None
    table = as_vector(self_kinship, "self_kinship")
    check_rows(X=request.X.rows, self_kinship=table)
    refuse(table, table.values < 0, "self_kinship must not be negative")
    return table.values.astype(np.float64)


def _covariances(fit: Estimates, tau: np.ndarray) -> tuple[Covariance, ...]:
    """The fit's, if they hold all that it needs."""
    covariances = fit._covariances
    if covariances is None:
        if fit.covariate_coef.size:
            raise ValueError("This fit was saved without its covariates' covariance. Fit it again.")
        covariances = (Covariance.of_intercept(np.arange(len(tau))),)
    if any(part.rotated is None and np.any(tau[part.responses] > 0) for part in covariances):
        raise ValueError(
            "The intervals of a fit with a background need its posterior covariance, which this fit did not keep. "
            "Fit it with keep_covariance=True."
        )
    return covariances


def variances(fit: Estimates, request: Request, self_kinship: ColumnLike | None) -> np.ndarray:
    """The posterior variances of the `means`. Those of a response whose fit failed are NaN."""
    own = _read_self_kinship(self_kinship, request)
    sigma2 = np.ravel(fit.sigma2).astype(np.float64)
    sound = np.ravel(is_sound(np.asarray(fit.status)))
    if (
        fit.settings._is_binary
    ):  # as for a Gaussian response whose rows are all as informative as the average one
        sigma2 = np.ravel(fit._noise).astype(np.float64)
    tau = np.where(sound, np.ravel(fit.background_variance if fit.settings.polygenic else 0) / sigma2, 0)
    covariances = _covariances(fit, tau)
    if fit.draws is None:
        spreads = np.atleast_2d(fit._standing_out_sd).astype(np.float64) ** 2
    else:
        spreads = sampled.standing_out(fit).swapaxes(0, 1)
    column_means = np.broadcast_to(fit.column_means, (len(sigma2), fit.coef.shape[-1]))
    n_obs = np.ravel(fit.n_obs)
    found = np.full((len(request.X.rows), len(sigma2)), np.nan)
    for covariance in covariances:
        for place, r in enumerate(covariance.responses):
            if not sound[r]:
                continue
            posterior = Posterior(
                spreads[r],
                float(sigma2[r]),
                float(tau[r]),
                float(n_obs[r]),
                column_means[r],
                fit.settings.intercept,
            )
            for rows, X in request.X.slabs(r):
                others = (None if part is None else part[rows] for part in (*request[1:], own))
                found[rows, r] = variance(covariance, place, posterior, NewRows(X, *others))
    return found

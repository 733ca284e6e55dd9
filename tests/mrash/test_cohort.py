"""Scoring a new cohort, and what `summary()` shows."""

import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import mrash
from tests.mrash.textbook import N, close, simulate

pytestmark = pytest.mark.filterwarnings("error")
VALUES, Y, _ = simulate(responses=3)
X, Z = pd.DataFrame(VALUES).add_prefix("rs"), pd.DataFrame({"age": np.arange(N) % 7.0})
Y = pd.DataFrame(Y + 2 * Z.to_numpy(), columns=["a", "b", "c"])


def test_the_genetic_score_has_no_intercept_and_no_covariates():
    fit = mrash.fit(X, Y, covariates=Z)
    close(fit.predict(X, genetic=True), VALUES @ fit.coef.T)
    with pytest.raises(ValueError, match=r"pass covariates= too.*genetic=True"):
        fit.predict(X)


@pytest.mark.parametrize("y", [Y, Y.a], ids=["three", "one"])
def test_a_variant_that_the_cohort_lacks_is_taken_at_its_mean(y):
    fit = mrash.fit(X, y, covariates=Z)
    lacking = list(X.columns[np.abs(np.atleast_2d(fit.coef)[0]).argsort()[-2:]])
    cohort, filled = (
        X[:9].drop(columns=lacking).iloc[:, ::-1].assign(extra=1.0),
        X[:9].assign(**X[lacking].mean()),
    )
    with pytest.warns(jaxem.DataWarning, match="use 38 of the fit's 40"):
        close(fit.predict(cohort, covariates=Z[:9], absent="mean"), fit.predict(filled, covariates=Z[:9]))
    with pytest.raises(ValueError, match='absent="mean"'):
        fit.predict(cohort, genetic=True)


@pytest.mark.parametrize(
    ("cohort", "message"),
    [
        (VALUES[:, 1:], "X has no column names"),
        (X.add_prefix("chr1:"), "none of the fit's columns"),
        (X.rename(columns={"rs3": "RS3"}), "'RS3'.*only in spaces or case"),
    ],
    ids=["no names", "other names", "case"],
)
def test_names_that_cannot_be_matched_are_not_taken_for_absent(cohort, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(X, Y.a, covariates=Z).predict(cohort, genetic=True, absent="mean")


def test_the_summary_shows_n_pve_and_the_covariates_effects():
    fit = mrash.fit(X, Y.a, covariates=Z)
    left = np.linalg.lstsq(np.c_[np.ones(N), Z], Y.a)[1][0]
    assert fit.pve == pytest.approx(1 - fit.sigma2 * (N - 1) / left, abs=0.005)
    shown = {words[0]: words[1] for words in map(str.split, fit.summary().splitlines()) if len(words) == 2}
    numbers = [float(shown[name]) for name in ("n", "pve", "age")]
    assert numbers == pytest.approx([N, fit.pve, fit.covariate_coef[0]], rel=1e-3)
    several = mrash.fit(X, Y, covariates=Z)
    rows = [line.split() for line in several.summary().splitlines()]
    assert ["b", "age", f"{several.covariate_coef[1, 0]:.4g}"] in rows
    assert ["b", str(N), f"{several.pve[1]:.4g}", f"{several.sigma2[1]:.4g}"] in rows

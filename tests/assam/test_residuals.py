"""Residuals of a right model are standard normal, though its fields and random intercepts were fitted to them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxem
from jaxem import assam
from jaxem.assam.checking import residuals

N, J = 120, 16
RNG = np.random.default_rng(1)
X = pd.DataFrame({"depth": RNG.normal(size=N), "plot": np.arange(N) // 3, "year": np.arange(N) % 5})
FORMULA = "depth + (1 | plot) + (1 | year)"


def predictor(rng, intercept, sd):
    intercepts = rng.normal(0, sd, (N // 3, J))[X["plot"]] + rng.normal(0, 0.5, (5, J))[X.year]
    return intercept + np.outer(X.depth, np.tile([0.6, -0.6], J // 2)) + intercepts


def assert_standard_normal(values):
    """To about three standard errors."""
    values = values[~np.isnan(values)]
    assert abs(values.mean()) < 0.07 and abs(values.std() - 1) < 0.05
    assert stats.kstest(values, "norm").pvalue > 0.001 and np.abs(values).max() < 4.5


@pytest.mark.parametrize(("intercept", "sd"), [(2, 1), (-1.5, 2.5)], ids=["common", "patchy"])
@pytest.mark.parametrize("kind", ["stacked", "plain", "hierarchical"])
def test_counts_with_crossed_random_intercepts(kind, intercept, sd):
    rng = np.random.default_rng(0)
    Y = rng.poisson(np.exp(predictor(rng, intercept, sd)))
    options = {"family": "poisson", "formula": FORMULA}
    if kind == "stacked":
        fit = assam.stacked(X, Y, **options)
    else:
        fit = assam.fit(X, Y, 2, hierarchical=kind == "hierarchical", **options)
    assert_standard_normal(fit.residuals(X, Y))
    # A model that misses the counts' overdispersion is still shown up.
    assert fit.residuals(X, rng.poisson(np.exp(predictor(rng, 2, 1) + rng.normal(size=(N, J))))).std() > 1.5


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_precise_measurements_at_fitted_and_new_levels(dtype, monkeypatch):
    rng = np.random.default_rng(0)
    Y, other = (predictor(rng, 1e6, 3) + rng.normal(0, 0.1, (N, J)) for _ in range(2))
    fit = assam.stacked(X, Y, family="gaussian", formula=FORMULA)
    found = fit.residuals(X, np.where(np.eye(N, J), np.nan, Y), missing="skip")
    assert_standard_normal(found)
    np.testing.assert_array_equal(np.isnan(found), np.eye(N, J))
    for most in (1000, 40):  # in one set of rows, and in several
        monkeypatch.setattr(residuals, "MOST_COLUMNS", most)
        with pytest.warns(jaxem.DataWarning, match="has not seen"):
            assert_standard_normal(fit.residuals(X.assign(plot=X["plot"] + 100), other))


def test_responses_that_no_intercepts_make_possible_are_named():
    rng = np.random.default_rng(0)
    Y = rng.poisson(np.exp(predictor(rng, 2, 1)))
    fit = assam.stacked(X, Y, family="poisson", formula=FORMULA)
    with pytest.warns(jaxem.DataWarning) as caught:
        found = fit.residuals(X, Y, offset=np.where(np.arange(J) == 3, 1e4, np.zeros((N, 1))))
    assert "residuals of species 3 are NaN" in str(caught[-1].message)
    np.testing.assert_array_equal(np.isnan(found).any(axis=0), np.arange(J) == 3)


def test_counts_with_a_spatial_field():
    rng = np.random.default_rng(0)
    places = rng.random((N, 2))
    waves = np.cos(places @ rng.normal(0, 5, (2, 30)) + rng.uniform(0, 7, 30))
    Y = rng.poisson(np.exp(1 + waves @ rng.normal(0, 0.25, (30, J))))
    fit = assam.stacked(X[["depth"]], Y, family="poisson", coordinates=places)
    assert_standard_normal(fit.residuals(X, Y, coordinates=places))

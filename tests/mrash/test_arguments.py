"""Each optional argument of a result's methods, for each kind of fit, changes the answer or is refused."""

import functools
import inspect

import numpy as np
import pandas as pd
import pytest

from jaxem import mrash
from jaxem.sklearn import MrASHRegressor
from tests.mrash.textbook import N, P, simulate

pytestmark = pytest.mark.filterwarnings("error")
VALUES, Y, _ = simulate(responses=3)
X, y = pd.DataFrame(VALUES).add_prefix("v"), Y[:, 0]
Z = np.random.default_rng(0).normal(size=(N, 2))
DENSE, K = y + VALUES.sum(axis=1) - 2 * VALUES[:, ::2].sum(axis=1), VALUES @ VALUES.T
HOLED = X.mask(np.eye(N, P, dtype=bool))


def from_z_scores():
    r = np.corrcoef(VALUES.T, y)[-1, :-1]
    return mrash.fit_z_scores(r * np.sqrt((N - 2) / (1 - r**2)), X.corr(), N)


# Each kind of fit, and the optional arguments that its `predict` cannot do without.
MODES = {
    "plain": (lambda: mrash.fit(X, y), {}),
    "responses": (lambda: mrash.fit(X, Y), {}),
    "covariates": (lambda: mrash.fit(X, y, covariates=Z), {"covariates": Z}),
    "skip": (lambda: mrash.fit(HOLED, y, missing="skip"), {}),
    "standardize": (lambda: mrash.fit(X, y, standardize=True), {}),
    "z-scores": (from_z_scores, {}),
    "sampled": (lambda: mrash.fit(X, y, method="gibbs"), {}),
    "polygenic": (lambda: mrash.fit(X, DENSE, polygenic=True), {}),
    "kinship": (lambda: mrash.fit(X, DENSE, kinship=K, keep_covariance=True), {"kinship": K}),
}
# For each method and argument: a call's other arguments, and a value that is not the default.
CHANGES = {
    "predict": {
        "covariates": lambda fit: ({"X": X}, Z[::-1]),
        "kinship": lambda fit: ({"X": X}, K[::-1]),
        "genetic": lambda fit: ({"X": X}, True),
        "standardize": lambda fit: ({"X": X}, True),
        "absent": lambda fit: ({"X": X.iloc[:, 1:]}, "mean"),
        "missing": lambda fit: ({"X": HOLED}, "raise" if fit.settings.missing == "skip" else "skip"),
    },
    "interval": {"level": lambda fit: ({}, 0.5)},
    "sample": {"n_draws": lambda fit: ({}, 3), "key": lambda fit: ({"n_draws": 3}, 1)},
    "credible_sets": {"level": lambda fit: ({}, 0.3)},
    "shrinkage": {"w": lambda fit: ({"z": [0.2]}, 5.0)},
    "penalty": {"w": lambda fit: ({"coef": [0.2]}, 5.0)},
}
CHANGES["predict_interval"] = CHANGES["predict"] | {
    "level": lambda fit: ({"X": X}, 0.5),
    "noise": lambda fit: ({"X": X}, False),
    "self_kinship": lambda fit: ({"X": X}, 2 * np.diagonal(K)),
}


@functools.cache
def fitted(mode):
    return MODES[mode][0]()


def optional(method):
    return {
        name for name, one in inspect.signature(method).parameters.items() if one.default is not one.empty
    }


def answer(method, arguments):
    try:
        return np.asarray(method(**arguments))
    except ValueError as error:
        return str(error)


def test_the_table_holds_every_optional_argument():
    methods = inspect.getmembers(mrash.Fit, inspect.isfunction)
    found = {name: optional(method) for name, method in methods if not name.startswith("_")}
    assert {name: names for name, names in found.items() if names} == {m: set(a) for m, a in CHANGES.items()}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("method", "name"), [(m, name) for m, names in CHANGES.items() for name in names])
def test_an_argument_changes_the_answer_or_is_refused(mode, method, name):
    fit = fitted(mode)
    others, value = CHANGES[method][name](fit)
    others = (MODES[mode][1] if method.startswith("predict") else {}) | others
    if (mode, method) == ("kinship", "predict_interval"):
        others["self_kinship"] = np.diagonal(K)
    before, after = (answer(getattr(fit, method), others | change) for change in ({}, {name: value}))
    if (mode, method, name) == (
        "z-scores",
        "predict",
        "genetic",
    ):  # there is no intercept and no covariate to leave out
        np.testing.assert_allclose(after, VALUES @ fit.coef)
    elif method == "credible_sets":  # whose answer is a table
        assert ("level" if mode == "sampled" else 'method="gibbs"') in after
    elif isinstance(after, str):
        assert name in after and not isinstance(before, str)
    elif isinstance(before, str):
        assert name in before and np.isfinite(after).all()
    else:
        assert np.isfinite(after).all() and (before.shape != after.shape or not np.allclose(before, after))


def test_so_do_those_of_a_bootstraps_intervals():
    boot = mrash.bootstrap(fitted("plain"), X, y, n_boot=3)
    assert optional(boot.interval) == {"level"}
    for level in (0.5, 0.95):
        expected = np.quantile(boot.coef, [(1 - level) / 2, (1 + level) / 2], axis=0)
        np.testing.assert_allclose(boot.interval("coef", level=level), expected)


def test_so_do_the_weights_of_the_estimators_score():
    estimator, weights = MrASHRegressor().fit(X, y), np.arange(N) % 3
    assert optional(estimator.score) == {"sample_weight"} and not optional(estimator.predict)
    squares = weights @ (y - estimator.predict(X)) ** 2
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    assert estimator.score(X, y, sample_weight=weights) == pytest.approx(1 - squares / total)

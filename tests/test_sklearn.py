import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import cluster, mixture
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxem
from jaxem import datasets, mrash
from jaxem.classic import gaussian_mixture, kmeans
from jaxem.sklearn import GaussianMixture, KMeans, MrASHClassifier, MrASHRegressor


# The checks fit noise, constants and a handful of points, which the models rightly warn about.
@pytest.mark.filterwarnings("ignore::jaxem.DataWarning", "ignore::jaxem.ConvergenceWarning")
@pytest.mark.parametrize(
    "estimator",
    [MrASHRegressor(), MrASHClassifier(), GaussianMixture(2, accelerate=False), KMeans(2)],
    ids=lambda one: type(one).__name__,
)
def test_every_check_of_scikit_learn_passes(estimator):
    checks = check_estimator(estimator, on_skip=None, on_fail=None)
    others = {check["check_name"]: check["exception"] for check in checks if check["status"] != "passed"}
    # scikit-learn skips this one unless SciPy was imported in its array API mode.
    others.pop("check_array_api_input", None)
    assert not others
    assert len(checks) > 40


@pytest.mark.parametrize(
    ("estimator", "fit"),
    [
        (MrASHRegressor, mrash.fit),
        (MrASHClassifier, mrash.fit),
        (GaussianMixture, gaussian_mixture.fit),
        (KMeans, kmeans.fit),
    ],
)
def test_parameters_have_the_names_and_defaults_of_the_models_fit(estimator, fit):
    ours, theirs = estimator().get_params(), inspect.signature(fit).parameters
    for name in ours.keys() - {"random_state", "progress", "n_components", "n_clusters"}:
        assert ours[name] == theirs[name].default, name


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(103, 10))).add_prefix("v")
    return X, 2 * X["v1"] - X["v4"] + 5 + rng.normal(size=103)


@pytest.fixture(scope="module")
def geyser():
    return datasets.faithful()[:250]


CALLS = np.array([0, 1, -127, 2, 1, 0], np.int8)
AGES = np.array([30.0, 41, 52, 33, 64, 45])
WITH_A_GAP = {
    "pandas": lambda: pd.DataFrame({"age": AGES, "snp": CALLS}),
    "nullable": lambda: pd.DataFrame({"age": AGES, "snp": pd.array(CALLS, "Int8")}),
    "wider integers": lambda: pd.DataFrame({"age": AGES.astype(np.int16), "snp": CALLS}),
    "polars": lambda: pl.DataFrame({"age": AGES, "snp": CALLS}),
    "rows of int8": lambda: list(np.column_stack([AGES.astype(np.int8), CALLS])),
    "masked": lambda: np.ma.masked_equal(np.column_stack([AGES, np.where(CALLS < 0, 7, CALLS)]), 7),
}


@pytest.mark.parametrize("table", WITH_A_GAP.values(), ids=WITH_A_GAP)
def test_a_missing_value_is_not_lost_in_scikit_learns_conversion(table):
    for estimator in (MrASHRegressor(), GaussianMixture(), KMeans(2)):
        with pytest.raises(ValueError, match=r"X has a missing value .* row 2"):
            estimator.fit(table(), AGES)
    with pytest.raises(ValueError, match=r"y has a missing value .* row 2"):
        MrASHRegressor().fit(AGES[:, None], table())


def test_a_missing_call_is_refused_in_new_rows_but_the_same_float_is_a_number(regression):
    X, y = regression
    estimator = MrASHRegressor(tol=1e-9).fit(X, y)
    new = X.head(6).assign(v1=CALLS)
    with pytest.raises(ValueError, match=r"missing value .* 'v1', row 2"):
        estimator.predict(new)
    assert_allclose(
        estimator.predict(new.astype(float)), new.to_numpy() @ estimator.coef_ + estimator.intercept_
    )


def test_the_regressor_is_the_front_doors_fit_with_its_names(regression, tmp_path):
    X, y = regression
    estimator, direct = MrASHRegressor(tol=1e-9).fit(X, y), mrash.fit(X, y, tol=1e-9)
    assert_allclose(estimator.coef_, direct.coef, atol=1e-4)
    assert_allclose(estimator.predict(X), direct.predict(X), atol=1e-3)
    assert estimator.result_.n_obs == pytest.approx(103)
    jaxem.save(estimator.result_, tmp_path / "fit.npz")
    assert_allclose(jaxem.load(tmp_path / "fit.npz").predict(X.iloc[:, ::-1]), estimator.predict(X))
    assert_allclose(MrASHRegressor(tol=1e-9).fit(sparse.csr_array(X), y).coef_, direct.coef, atol=1e-4)


def test_rows_whose_labels_disagree_are_refused(regression):
    X, y = regression
    with pytest.raises(ValueError, match="row labels"):
        MrASHRegressor().fit(X, y[::-1])
    with pytest.raises(ValueError, match="row labels"):
        KMeans(2).fit(X, sample_weight=y[::-1].abs())


def test_a_search_over_a_pipeline_learns_that_the_intercept_is_needed(regression):
    pipeline = make_pipeline(StandardScaler(), MrASHRegressor())
    search = GridSearchCV(pipeline, {"mrashregressor__intercept": [False, True]}, cv=3, error_score="raise")
    assert search.fit(*regression).best_params_ == {"mrashregressor__intercept": True}
    assert search.best_score_ > 0.7


def test_folds_of_unequal_size_compile_nothing_new(regression, compilations):
    MrASHRegressor().fit(*regression)
    with compilations() as count:
        cross_val_score(MrASHRegressor(), *regression, cv=4, error_score="raise")
    assert count() == 0


def test_the_mixture_agrees_with_scikit_learns(geyser):
    ours = GaussianMixture(2, tol=1e-9).fit(geyser)
    theirs = mixture.GaussianMixture(2, tol=1e-12, reg_covar=0, random_state=0).fit(geyser)
    order = np.argsort(theirs.means_[:, 0])
    for name in ("weights_", "means_", "covariances_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[order], rtol=1e-4)
    for name in ("score", "aic", "bic"):
        assert getattr(ours, name)(geyser) == pytest.approx(getattr(theirs, name)(geyser))
    assert_array_equal(order[ours.result_.labels], theirs.predict(geyser))
    points, labels = ours.sample(4000)
    assert_allclose(points[labels == 1].mean(axis=0), ours.means_[1], rtol=0.02)


def test_a_search_finds_the_geysers_two_components(geyser):
    pipeline, folds = make_pipeline(StandardScaler(), GaussianMixture()), KFold(3)
    search = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2]}, cv=folds, error_score="raise")
    assert search.fit(geyser).best_params_ == {"gaussianmixture__n_components": 2}


def test_kmeans_agrees_with_scikit_learns_in_a_search(geyser):
    def search(estimator):
        pipeline = make_pipeline(StandardScaler(), estimator)
        return GridSearchCV(pipeline, {"kmeans__n_clusters": [1, 2]}, cv=3, error_score="raise").fit(geyser)

    ours, theirs = search(KMeans()), search(cluster.KMeans(n_init=10, tol=0, random_state=0))
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    assert ours.best_estimator_[-1].inertia_ == pytest.approx(theirs.best_estimator_[-1].inertia_)
    assert_allclose(np.sort(ours.transform(geyser)), np.sort(theirs.transform(geyser)))

import jax
import numpy as np
import pytest

import jaxem
from jaxem import em
from tests.classic.cases import CASES

pytestmark = pytest.mark.filterwarnings("error")

CASE = CASES["kmeans"]
X = CASE.data["X"]


def test_labels_are_the_nearest_centres():
    fit = CASE.fit()
    np.testing.assert_array_equal(fit.labels, np.linalg.norm(X[:, None] - fit.centers, axis=2).argmin(axis=1))
    np.testing.assert_array_equal(fit.predict(X[:9]), fit.labels[:9])
    np.testing.assert_array_equal(fit.sizes, np.bincount(fit.labels))


def test_many_clusters_in_many_dimensions_end_at_a_fixed_point():
    points = np.random.default_rng(0).normal(size=(200, 17))
    fit = CASE.fit(X=points, n_clusters=17, n_starts=1)
    np.testing.assert_allclose(
        fit.centers, [points[fit.labels == k].mean(axis=0) for k in range(17)], atol=1e-12
    )
    assert fit.trace[-1] == pytest.approx(-fit.inertia, rel=1e-12)


def test_empty_clusters_are_put_to_use(dtype):
    fit = CASE.fit(init={"centers": [[0, 0], [1e3, 0], [0, 1e3]]}, n_starts=16)
    assert fit.starts.objective[0] == pytest.approx(CASE.maximum[1], rel=1e-6)


def test_a_start_that_is_not_finite_loses_to_the_others(dtype):
    fit = CASE.fit(init={"centers": np.full((3, 2), np.finfo(dtype).max ** 0.75)}, n_starts=16)
    assert fit.starts.status[0] == em.Status.NON_FINITE
    assert fit.converged and fit.inertia == pytest.approx(-CASE.maximum[1], rel=1e-6)


def test_too_few_distinct_rows_are_reported(dtype):
    with pytest.warns(jaxem.DataWarning, match="Only 2 of the 3 clusters"):
        fit = CASE.fit(X=X[np.arange(len(X)) % 2])
    assert fit.inertia < 1e-6 and np.isfinite(fit.centers).all()


def test_other_units_give_the_same_fit(dtype):
    fit, other = CASE.fit(), CASE.fit(X=(X + 7) * 1e-9)
    np.testing.assert_allclose(other.centers * 1e9 - 7, fit.centers, atol=1e-5)
    assert other.inertia * 1e18 == pytest.approx(fit.inertia, rel=1e-6)


def test_float32_far_from_zero_gives_the_float64_answer():
    far = (X + 1e4).astype(np.float32)
    expected = CASE.fit(X=far.astype(np.float64))
    with jax.enable_x64(False):
        np.testing.assert_allclose(CASE.fit(X=far).centers, expected.centers, atol=1e-5, rtol=0)

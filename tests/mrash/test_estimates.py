import numpy as np
import pytest

from jaxem import mrash
from tests.mrash.textbook import N, simulate

X, y, _ = simulate()


def test_pve_is_the_share_of_the_variance_that_the_covariates_leave():
    Z = np.c_[np.ones(N), X[:, :2]]
    fit = mrash.fit(X[:, 2:], y, covariates=X[:, :2], tol=1e-10)
    assert fit.pve == pytest.approx(1 - fit.sigma2 * (N - 2) / np.linalg.lstsq(Z, y)[1][0], abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"polygenic": True}], ids=str)
def test_both_methods_find_the_same_point_normal_prior(options):
    options = {"prior": "point_normal", "tol": 1e-10, **options}
    fit = mrash.fit(X, y, **options)
    other = mrash.fit(X, y, method="gradient", init=fit, **options)
    assert fit.converged and fit.elbo == pytest.approx(other.elbo, abs=1e-6)
    np.testing.assert_allclose(
        np.r_[fit.grid, fit.mixing, fit.coef], np.r_[other.grid, other.mixing, other.coef], atol=1e-4
    )

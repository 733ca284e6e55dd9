import numpy as np
import pytest
from scipy.stats import linregress

import jaxem
from jaxem import mrash
from tests.mrash.textbook import N, P, close, simulate

pytestmark = pytest.mark.filterwarnings("error")
X, y, _ = simulate()
Z = np.array([(line := linregress(x, y)).slope / line.stderr for x in X.T])
R = np.corrcoef(X.T)


@pytest.mark.parametrize("shape", [{}, {"n": 30, "responses": 3}], ids=["tall", "wide batch"])
def test_cross_products_give_the_fit_of_the_rows(dtype, shape):
    X, y, _ = simulate(**shape)
    x, r = X - X.mean(0), y - y.mean(0)
    fit = mrash.fit_summary_statistics(
        x.T @ x, x.T @ r, np.sum(r**2, 0), len(y), x_mean=X.mean(0), y_mean=y.mean(0)
    )
    expected = mrash.fit(X, y)
    for name in ("coef", "posterior_sd", "intercept", "sigma2", "elbo"):
        close(getattr(fit, name), getattr(expected, name), dtype, 4)


def test_z_scores_give_the_fit_of_the_standardised_rows(dtype):
    expected = mrash.fit(X / X.std(0, ddof=1), y / y.std(ddof=1))
    fit = mrash.fit_z_scores(Z, R, N)
    close(fit.coef, expected.coef, dtype)
    close(fit.elbo, expected.elbo, dtype, 4)


def test_an_indefinite_matrix_is_refused_and_a_rounded_one_warns(dtype):
    broken = R.copy()
    broken[0, 1:3] = broken[1:3, 0] = 0.95
    broken[1, 2] = broken[2, 1] = -0.9
    with pytest.raises(ValueError, match="R is not positive semi-definite"):
        mrash.fit_z_scores(Z, broken, N)
    X, y, _ = simulate(n=30)
    z = np.array([(line := linregress(x, y)).slope / line.stderr for x in X.T])
    with pytest.warns(jaxem.DataWarning, match="small enough to be rounding"):
        fit = mrash.fit_z_scores(z, np.corrcoef(X.T).round(7), 30)
    assert fit.converged


def test_statistics_that_do_not_fit_the_matrix_are_named(dtype):
    with pytest.raises(ValueError, match="z does not fit R"):
        mrash.fit_z_scores(np.full(P, 20.0) * (-1) ** np.arange(P), R, N)
    columns = np.r_[Z.argmax(), np.arange(P)][:P]
    assert Z.argmax() < P - 1
    flipped = Z[columns] * np.r_[-1, np.ones(P - 1)]  # a duplicate variant, counted by the other allele
    with pytest.warns(jaxem.DataWarning, match="impossible under these correlations"):
        mrash.fit_z_scores(flipped, R[np.ix_(columns, columns)], N * 100, drop_disagreeing=False)
    with pytest.warns(jaxem.DataWarning, match="disagree with their neighbours"):
        assert mrash.fit_z_scores(flipped, R[np.ix_(columns, columns)], N * 100).left_out.sum() == 1


@pytest.mark.parametrize(
    ("z", "matrix", "message"),
    [
        (Z[1:], R, "40 rows but z has 39"),
        (Z, 2 * R, "correlation matrix"),
        (Z, np.triu(R), "symmetric"),
        (Z, R[:, 1:], "square"),
    ],
    ids=["length", "diagonal", "symmetry", "shape"],
)
def test_bad_statistics_name_their_cause(z, matrix, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit_z_scores(z, matrix, N)

import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from jaxem import mrash
from jaxem.mrash.designs.operators import apply_operator, as_operator
from tests.mrash.test_gradient import N, P

RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.1, size=(N, P)).astype(float)
Y = 3 + X[:, :3] @ [2.0, -1.5, 1.0] + RNG.normal(size=N)


def times_x(coef):
    return jnp.asarray(X) @ coef


KINDS = {
    "csr": lambda: sparse.csr_array(X),
    "coo with repeats": lambda: sparse.coo_matrix(
        (np.tile(X[X > 0] / 2, 2), np.tile(X.nonzero(), 2)), X.shape
    ),
    "bcoo with padding": lambda: BCOO.fromdense(X, nse=X.size // 2),
    "bcsr": lambda: BCSR.from_scipy_sparse(sparse.csr_array(X)),
    "scipy operator": lambda: aslinearoperator(X),
    "derived transpose": lambda: mrash.Operator(times_x, X.shape, column_squares=np.sum(X**2, axis=0)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_products_and_column_lengths_match_the_dense_matrix(kind):
    given, coef, weights = KINDS[kind](), np.arange(P) / P, np.arange(N) % 3.0
    operator = as_operator(given, np.float64)
    np.testing.assert_allclose(operator.matvec(jnp.asarray(coef)), X @ coef)
    np.testing.assert_allclose(apply_operator(given, coef), X @ coef)
    np.testing.assert_allclose(operator.rmatvec(jnp.asarray(Y)), X.T @ Y)
    np.testing.assert_allclose(operator.column_squares(None), np.sum(X**2, axis=0))
    np.testing.assert_allclose(operator.column_squares(jnp.asarray(weights)), weights @ X**2)


@pytest.mark.parametrize("kind", ["csr", "derived transpose"])
def test_the_fit_equals_the_dense_one(kind):
    given, dense = KINDS[kind](), mrash.fit(X, Y, method="gradient")
    fit = mrash.fit(given, Y, method="gradient")
    assert fit.converged and fit.elbo == pytest.approx(dense.elbo, abs=1e-5)
    np.testing.assert_allclose(fit.predict(given), dense.predict(X), atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rmatvec": lambda r: 2 * r @ X}, ValueError, "not the transpose"),
        ({"matvec": lambda b: times_x(b) + 1}, ValueError, "not linear"),
        ({"matvec": lambda b: X @ np.asarray(b)}, TypeError, "cannot be traced"),
        ({"matvec": lambda b: times_x(b) * np.nan}, ValueError, "NaN"),
        ({"matvec": X}, TypeError, "must be functions"),
        ({"shape": (N + 1, P)}, ValueError, r"asks for \(151,\)"),
        ({"column_squares": np.ones(P)}, ValueError, "column_squares is 1 for column 0"),
        ({"column_squares": [1, 2]}, ValueError, "each of the 120 columns"),
    ],
)
def test_a_faulty_operator_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        as_operator(mrash.Operator(**{"matvec": times_x, "shape": X.shape, **arguments}), np.float64)

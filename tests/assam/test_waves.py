"""Starts that cannot catch up stop early, and the best optimum is found all the same."""

import numpy as np
import pytest

from jaxem import assam
from jaxem.assam.search import optima
from jaxem.em import Status


def survey(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 3))
    slopes = rng.normal(0, 0.7, (3, 8))
    eta = rng.normal(-0.5, 0.5, 60) + (X @ slopes)[:, rng.integers(8, size=60)]
    return X, (rng.logistic(size=eta.shape) < eta).astype(float)


@pytest.mark.parametrize("seed", range(3))
def test_waves_find_the_best_of_all_starts_in_fewer_iterations(seed, monkeypatch):
    X, Y = survey(seed)
    fit = assam.fit(X, Y, 6, init="random")
    monkeypatch.setattr(optima, "FIRST_WAVE", 32)
    full = assam.fit(X, Y, 6, init="random")
    assert fit.converged and fit.loglik == pytest.approx(full.loglik, abs=1e-4)
    assert fit.starts.n_iter.sum() < full.starts.n_iter.sum()
    # A start that is called converged has reached its optimum.
    ended = fit.starts.status == Status.CONVERGED
    assert not ended.all()
    np.testing.assert_allclose(fit.starts.objective[ended], full.starts.objective[ended], atol=0.02)


@pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")
def test_a_tolerance_of_0_gives_up_no_start():
    assert np.all(assam.fit(*survey(0), 6, init="random", tol=0, max_iter=30).starts.n_iter == 30)

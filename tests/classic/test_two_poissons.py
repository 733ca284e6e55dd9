"""SQUAREM on a user's own model: two Poissons on Hasselblad's death notices."""

import numpy as np
from scipy import optimize, stats

from jaxem import em
from tests.em.models import DATA, START, TwoPoissons


def loglik(weight, *rates):
    return DATA[1] @ np.log(stats.poisson.pmf(DATA[0][:, None], rates) @ [weight, 1 - weight])


def score(point):
    weight, *rates = point
    each = stats.poisson.pmf(DATA[0][:, None], rates)
    slopes = np.column_stack([each[:, 0] - each[:, 1], each * (DATA[0][:, None] / rates - 1)])
    return DATA[1] / (each @ [weight, 1 - weight]) @ slopes


def test_squarem_needs_at_most_a_tenth_of_the_e_steps():
    optimum = optimize.root(score, [0.36, 1.26, 2.66], tol=1e-13).x
    assert round(loglik(*optimum), 3) == -1989.946
    plain, fast = (
        em.run(TwoPoissons(), DATA, START, tol=0, max_iter=3000, accelerate=flag) for flag in (False, True)
    )
    reached = [np.flatnonzero(run.trace > loglik(*optimum) - 1e-6)[0] + 1 for run in (plain, fast)]
    assert 10 * reached[1] <= reached[0]

    # The same for the parameters: SQUAREM is there at a count whose tenfold leaves plain EM short.
    def distance(max_iter, accelerate):
        params = em.run(TwoPoissons(), DATA, START, tol=0, max_iter=max_iter, accelerate=accelerate).params
        return np.abs(np.r_[params["mixing"][0], params["rates"]] - optimum).max()

    assert distance(150, True) < 1e-6 < distance(1500, False)

import jax.numpy as jnp
import numpy as np

from jaxem import mrash
from jaxem.mrash.designs import panel
from jaxem.mrash.designs.statistics import TracedStatistics
from tests.mrash.regions import t_statistics
from tests.mrash.textbook import simulate

# Few variances make a small program.
GRID = np.array([0, 0.5])


def plain(dtype):
    X, y, _ = simulate()
    return mrash.Model(), mrash.prepare(X.astype(dtype), y.astype(dtype))


def weighted_in_parallel(dtype):
    X, y, _ = (array.astype(dtype) for array in simulate())
    data = mrash.prepare(X[:, 2:], y, covariates=X[:, :2], sample_weight=np.arange(len(y)) % 3)
    return mrash.Model(sweep="parallel"), data


def gradient(dtype):
    return mrash.GradientModel(), plain(dtype)[1]


def polygenic(dtype):
    X, y, _ = simulate()
    y = y + X @ np.random.default_rng(1).normal(scale=0.1, size=X.shape[1])
    return mrash.Model(GRID.astype(dtype)), mrash.prepare(X.astype(dtype), y.astype(dtype), polygenic=True)


def polygenic_gradient(dtype):
    return mrash.GradientModel((GRID / 10).astype(dtype)), polygenic(dtype)[1]


def blocks_of_a_panel(dtype):
    X, y, _ = simulate(n=400, correlation=0.05)
    blocks = [jnp.asarray(np.corrcoef(part.T), dtype) for part in np.split(X[:200], [25], axis=1)]
    z = jnp.asarray(t_statistics(X, y), dtype)
    statistics = TracedStatistics.of(
        z, blocks, jnp.full_like(z, len(y)), 200, polygenic=False, prior_scale=None
    )
    people = panel.effective_people(statistics.n, statistics.largest_shares(), 200)
    return mrash.Model((GRID / 5).astype(dtype), sigma2=np.ones((), dtype)), statistics.data(people)


CASES = {
    "mrash": plain,
    "mrash weighted, parallel sweep": weighted_in_parallel,
    "mrash gradient": gradient,
    "mrash polygenic": polygenic,
    "mrash polygenic, gradient": polygenic_gradient,
    "mrash panel": blocks_of_a_panel,
}

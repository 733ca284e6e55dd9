import numpy as np

from jaxem import ash


def normal_means(dtype):
    rng = np.random.default_rng(0)
    estimates = rng.normal(size=200) * np.where(rng.random(200) < 0.3, 3, 1)
    return ash.Model(), ash.prepare(estimates.astype(dtype), np.ones(200, dtype), [0, 1, 4, 16, 64])


CASES = {"ash": normal_means}

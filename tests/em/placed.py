"""Fits seven lanes of each lead model on whatever devices this process is given, and saves the results.

Usage: python -m tests.em.placed OUTPUT [PORT RANK]
"""

import sys

import jax
import numpy as np


def fit_lanes():
    from jaxem import assam, mrash
    from tests.mrash.textbook import simulate

    X, Y, _ = simulate(responses=7)
    regression = mrash.fit(X, Y)
    archetypes = assam.fit(X[:, :2], Y - Y.mean(axis=0) > 0, n_archetypes=2, family="bernoulli", n_starts=7)
    return {
        "coef": regression.coef,
        "trace": regression.trace,
        "n_iter": regression.n_iter,
        "logliks": archetypes.starts.objective,
        "means": archetypes.predict(X[:, :2]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    np.savez(sys.argv[1], **fit_lanes(), devices=jax.device_count())

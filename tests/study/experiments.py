"""Study functions that other processes import."""

import time

import jax

GRID = {"n": [30, 70], "scale": [0.5]}


def least_squares(key, n, scale):
    x, noise = jax.random.normal(key, (2, n))
    y = x + scale * noise
    slope = (x @ y) / (x @ x)
    return {"slope": slope, "n_positive": (y > 0).sum(), "above": slope > 1}


def slow_least_squares(key, n, scale):
    """The same, taking long enough for a worker to be lost on the way."""
    jax.debug.callback(lambda: time.sleep(0.05))
    return least_squares(key, n, scale)

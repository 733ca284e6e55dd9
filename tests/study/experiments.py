"""Study functions that other processes import."""

import os
import signal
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


def _note(u, log, fatal_above):
    with open(log, "a") as file:
        file.write(f"{os.getpid()} {float(u)!r}\n")
    if u > fatal_above:
        os.kill(os.getpid(), signal.SIGKILL)


def _wait(seconds, until):
    time.sleep(seconds)
    while until is not None and not os.path.exists(until):
        time.sleep(0.01)


def noted(key, log, fatal_above=1, seconds=0, until=None):
    """Writes its process and its draw to a file each time that it is computed. A high draw kills the process."""
    u = jax.random.uniform(key)
    jax.debug.callback(lambda u: (_note(u, log, fatal_above), _wait(seconds, until)), u)
    return {"u": u}

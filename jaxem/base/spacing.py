"""Well-spread points among a set."""

import numpy as np


def spread_out(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Take the place farthest from those already taken, `count` times. Also returns those distances."""
    centred = places - places.mean(axis=0)
    chosen = []
    gaps = []
    nearest = np.linalg.norm(centred, axis=1)
    for index in range(count):
        # On a grid many places tie; the first is taken whatever the rounding of the user's units.
        chosen.append(int(np.argmax(nearest >= nearest.max() * (1 - 1e-6))))
        gaps.append(nearest.max())
        distance = np.linalg.norm(centred - centred[chosen[-1]], axis=1)
        nearest = np.minimum(nearest, distance) if index else distance
    return places[chosen], np.array(gaps)

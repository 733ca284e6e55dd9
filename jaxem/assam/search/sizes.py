"""The capacities that the lanes are compiled for, and the species' quadratics filled up to them.

Padding is inert. A padded species has no membership, a padded archetype no weight, and a padded parameter is
estimated as exactly 0 by every species, with unit information and no tie to the others.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxem.assam.quadratic.approximation import Data, approximate
from jaxem.em.runtime.sizes import capacity, pad


class Sizes(NamedTuple):
    """The sizes of a fit, or capacities that hold them."""

    species: int
    own: int
    slopes: int
    archetypes: int


# Most surveys fit one of these, so that a session needs one or two programs. Either runs 32 starts in a small
# part of the time that it takes to compile.
COMMON = ((64, 6, 8), (256, 10, 16))  # species, slopes and archetypes


def capacities(true: Sizes) -> Sizes:
    """What to compile for."""
    own = capacity(true.own)
    for species, slopes, archetypes in COMMON:
        if true.species <= species and true.slopes <= slopes and true.archetypes <= archetypes:
            return Sizes(species, own, slopes, archetypes)
    return Sizes(
        capacity(max(true.species, true.archetypes), 256, fine_from=1024),
        own,
        capacity(true.slopes, 10, rungs=2),
        capacity(true.archetypes, 20, rungs=2),
    )


def close_capacities(true: Sizes) -> Sizes:
    """What to compile for when hundreds of lanes each bring their own data, so that padding costs more."""
    species = capacity(max(true.species, true.archetypes), 64, fine_from=1024)
    return Sizes(
        species, capacity(true.own), capacity(true.slopes, 4, rungs=2), capacity(true.archetypes, 4, rungs=2)
    )


def arrange(theta: np.ndarray, information: np.ndarray, n_own: int, sizes: Sizes, dtype: DTypeLike) -> Data:
    """The lanes' data, factorised in float64. Log-likelihoods are measured from the species' maxima."""
    n, p = theta.shape
    width = sizes.own + sizes.slopes
    at = np.r_[:n_own, sizes.own : sizes.own + p - n_own]
    wide = np.zeros((n, width))
    matrices = np.tile(np.eye(width), (n, 1, 1))
    wide[:, at] = theta
    matrices[:, at[:, None], at] = information
    data = approximate(wide, matrices, np.zeros(n), sizes.own)

    def fill(name: str) -> np.ndarray:
        array = getattr(data, name)
        shape = (*array.shape[:-1], sizes.species) if name in ("loading", "target") else (sizes.species,)
        # The least information over the species must stay a real one's.
        return np.ascontiguousarray(pad(array, *shape, fill="edge" if name == "profile" else 0), dtype)

    names = [field.name for field in dataclasses.fields(data) if getattr(data, field.name) is not None]
    filled: Any = {name: fill(name) for name in names} | {"present": np.arange(sizes.species) < n}
    return Data(**filled)

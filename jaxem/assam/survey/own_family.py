"""What a fit remembers of a user's own family, so that no later family can take its place.

A file holds no code. It holds the instance's plain fields, and a few values of its density to know it by.
"""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxem.glm import Family, get_family

# Responses, linear predictors and dispersions at which to evaluate a family. Every support holds some of them.
_PROBES = np.array([[0, 0.25, 1, 3, 7], [-0.7, 0.4, 1.1, 0.6, 1.9], [0.3, -0.2, 0.1, 0.7, 0.5]])
_TRIALS = 9.0


def describe(family: Family) -> dict[str, Any]:
    """What `restore` needs, in values that can be saved."""
    values = {field.name: getattr(family, field.name) for field in dataclasses.fields(family)}
    fields = {name: copy.deepcopy(value) for name, value in values.items() if _is_plain(value)}
    return {"class": type(family).__qualname__, "fields": fields, "probe": _probe(family)}


def restore(name: str, description: dict[str, Any]) -> Family:
    """The family of that name that this process knows, with the fields that it had in the fit."""
    family = copy.deepcopy(get_family(name))
    if type(family).__qualname__ == description["class"]:
        for field in dataclasses.fields(family):
            if field.name in description["fields"]:
                value = description["fields"][field.name]
                present = getattr(family, field.name)
                is_jax = isinstance(present, jax.Array)
                object.__setattr__(family, field.name, jnp.asarray(value) if is_jax else value)
    check_unchanged(family, description)
    return family


def check_unchanged(family: Family, description: dict[str, Any]) -> None:
    """Refuse a family whose density is not the fit's, as after an edit of a method or a global."""
    # The tolerance allows for a fit in one precision that is used in the other.
    if not np.allclose(_probe(family), description["probe"], rtol=1e-4, atol=1e-5, equal_nan=True):
        raise ValueError(
            f"The family {family.name!r} has another density or link than the {description['class']} that was "
            "fitted. Pass the original to jaxem.glm.get_family, undo the change, or fit again."
        )


def _is_plain(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return getattr(value.dtype, "kind", "O") in "biuf"
    return isinstance(value, bool | int | float | str | None)


def _probe(family: Family) -> np.ndarray:
    y, eta, dispersion = (jnp.asarray(row[None]) for row in _PROBES)
    dispersion = jnp.broadcast_to(dispersion, (family.n_dispersion, *y.shape))
    trials = jnp.full_like(y, _TRIALS) if family.has_trials else None
    density = family.log_density(y, eta, dispersion, trials)
    return np.r_[np.ravel(density), family.mean(_PROBES[1])].astype(np.float64)

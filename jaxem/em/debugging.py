"""A run as a plain Python loop, for `jax.disable_jit` and `jax.debug_nans`. A model's steps then see values."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxem.base import settings
from jaxem.em import step
from jaxem.em.protocol import DeclaredModel, as_model

# The methods in which a NaN is a fault. An accelerated step, by `leap` or `from_free`, may give one and be rejected.
_CHECKED_METHODS = ("init", "e_step", "m_step", "simulate", "reweight")


class _Checked(eqx.Module):
    """A model whose own methods run under JAX's checks for NaN and infinity, while the engine's code does not."""

    _model: DeclaredModel
    _checks: dict[str, bool]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._model, name)
        return settings.applied(self._checks)(attribute) if name in _CHECKED_METHODS else attribute


def with_checks(model: DeclaredModel) -> DeclaredModel:
    """The model, which keeps this thread's present checks wherever it is called."""
    return as_model(_Checked(model, settings.current(settings.CHECKS)))


def on_device(tree: PyTree) -> PyTree:
    """The pytree with JAX's arrays for NumPy's, as compiled code would see it."""
    with settings.without_debugging():
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


def run_eagerly(
    model: DeclaredModel, data: PyTree, start: PyTree, tol: ArrayLike, max_iter: int, accelerate: bool
) -> tuple[step.State, np.ndarray]:
    """The last state of a run, and the objective that it held after each E-step, the start's included."""
    model, data = on_device((model, data))
    checked = with_checks(model)
    objectives: list[Array] = []
    with settings.without_debugging(), jax.disable_jit():
        state = step.begin(checked, data, start, accelerate)
        while step.is_running(state):
            # An extrapolated point may lie outside the parameter space, and a NaN there is no fault.
            stepping = model if state.is_tentative else checked
            state = step.iterate(stepping, data, state, jnp.asarray(tol, float), max_iter, accelerate)
            objectives.append(state.objective)
    return state, np.array(objectives)

"""What the engine asks of a model."""

import copy
import enum
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxem.base.numerics import count_bytes

# Unless a model says otherwise, a lane's temporaries are taken to be this many times the size of its data.
WORKSPACE_PER_DATA = 8


@runtime_checkable
class Model(Protocol):
    """Any object with these three pure methods is a model. Data, parameters and statistics are pytrees.

    Optional methods earn more:

    | method | tells the engine | earns |
    | --- | --- | --- |
    | `to_free(params)`, `from_free(free)` | unconstrained parameters | standard errors; valid SQUAREM steps |
    | `reweight(data, weights)` | how to set the rows' weights | the nonparametric bootstrap |
    | `row_weights(data)` | the rows' present weights | that bootstrap on a frequency table |
    | `simulate(data, params, key)` | how to draw new data | the parametric bootstrap |
    | `align(params, reference)` | how to reorder components | bootstrap summaries of a mixture |
    | `is_sound(data, params)` | whether parameters are usable | the status `DEGENERATE` |
    | `leap(data, stats, params)` | a bolder step than `m_step` | its use in place of SQUAREM |
    | `has_converged(data, stats, params, tol)` | when to stop | steps that may lower the objective |
    | `workspace(data)` | bytes of temporaries a lane | batches and chunks of the right size |
    | `smooth_step(data, params)` | a differentiable step and objective | derivatives of a fit whose steps have none |
    """

    def init(self, data: PyTree, key: PRNGKeyArray, /) -> PyTree:
        """Starting parameters."""
        ...

    def e_step(self, data: PyTree, params: PyTree, /) -> tuple[PyTree, Float[Array, ""]]:
        """Sufficient statistics, and the objective at `params`: a log-likelihood or ELBO, to be raised."""
        ...

    def m_step(self, data: PyTree, stats: PyTree, params: PyTree, /) -> PyTree:
        """The next parameters."""
        ...


class Kind(enum.Flag):
    """How the engine drives a model. `LEAPING | OPTIMISER` is a kind too.

    Attributes:
        EM: No step lowers the objective. A run stops at a small gain, and SQUAREM accelerates it.
        LEAPING: An accelerated run tries `leap`, and falls back on `m_step` where that lowers the objective.
        OPTIMISER: A step may lower the objective, as in a line search. A run stops when `has_converged` says so.
    """

    EM = 0
    LEAPING = enum.auto()
    OPTIMISER = enum.auto()


class DeclaredModel(eqx.Module):
    """A model as the engine sees it: one that declares its kind, and has a default for each optional method.

    Subclasses write `init`, `e_step` and `m_step`, and what their kind calls for. `as_model` adapts any other model.

    Attributes:
        kind: How the engine drives the model.
        has_differentiable_steps: Whether JAX can differentiate `e_step`, `m_step` and `leap`. If not, the model
            needs a `smooth_step`, and a run that stops short of a fixed point has NaN for its derivative.
    """

    kind: ClassVar[Kind] = Kind.EM
    has_differentiable_steps: ClassVar[bool] = True

    def init(self, data: PyTree, key: PRNGKeyArray, /) -> PyTree:
        """Starting parameters."""
        raise NotImplementedError

    def e_step(self, data: PyTree, params: PyTree, /) -> tuple[PyTree, Float[Array, ""]]:
        """Sufficient statistics, and the objective at `params`."""
        raise NotImplementedError

    def m_step(self, data: PyTree, stats: PyTree, params: PyTree, /) -> PyTree:
        """The next parameters."""
        raise NotImplementedError

    if TYPE_CHECKING:  # only the kinds that need these have them

        def leap(self, data: PyTree, stats: PyTree, params: PyTree, /) -> PyTree:
            """A bolder step than `m_step`."""

        def has_converged(
            self, data: PyTree, stats: PyTree, params: PyTree, tol: Array, /
        ) -> Bool[Array, ""]:
            """Whether less than `tol` is left to gain."""
            ...

    def is_last_step(
        self, data: PyTree, stats: PyTree, params: PyTree, stepped: PyTree, tol: Array, /
    ) -> Bool[Array, ""]:
        """`has_converged`, given `m_step`'s result. An optimiser that judges by its step need not take it twice."""
        return self.has_converged(data, stats, params, tol)

    def is_sound(self, data: PyTree, params: PyTree, /) -> Bool[Array, ""]:
        """Whether the parameters are usable."""
        return jnp.asarray(True)

    def to_free(self, params: PyTree, /) -> PyTree:
        """The parameters in a form that has no constraints."""
        return params

    def from_free(self, free: PyTree, /) -> PyTree:
        """The inverse of `to_free`."""
        return free

    def align(self, params: PyTree, reference: PyTree, /) -> PyTree:
        """`params`, with its components in the order of those of `reference`."""
        return params

    def workspace(self, data: PyTree, /) -> int:
        """Bytes of temporaries for one lane."""
        return WORKSPACE_PER_DATA * count_bytes(data)

    def smooth_step(self, data: PyTree, params: PyTree, /) -> tuple[PyTree, Float[Array, ""]]:
        """The next parameters and the objective at `params`, by a differentiable map with the run's fixed points.

        A converged run's derivative comes from this map alone. So it must compute afresh any leaf that the steps
        only update, such as a running product X b, and return bookkeeping under `jax.lax.stop_gradient`.
        An entry that it returns unchanged keeps the derivative that it had at the start.
        """
        stats, objective = self.e_step(data, params)
        return self.m_step(data, stats, params), objective


def _own_or_default(name: str) -> Any:
    """A method of `_Adapted` that calls the adapted model's method of this name, if it has one."""

    def method(self: "_Adapted", *args: Any) -> Any:
        own = getattr(self.model, name, None)
        return getattr(DeclaredModel, name)(self, *args) if own is None else own(*args)

    return method


class _Adapted(DeclaredModel):
    """A model that declares nothing, with the kind that its methods imply and defaults for those it lacks."""

    model: Any
    kind: Kind = eqx.field(static=True)  # type: ignore[assignment]
    has_differentiable_steps: bool = eqx.field(static=True)  # type: ignore[assignment]

    init = _own_or_default("init")
    e_step = _own_or_default("e_step")
    m_step = _own_or_default("m_step")
    is_sound = _own_or_default("is_sound")
    to_free = _own_or_default("to_free")
    from_free = _own_or_default("from_free")
    align = _own_or_default("align")
    workspace = _own_or_default("workspace")
    smooth_step = _own_or_default("smooth_step")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)


class _PlainObject(eqx.Module):
    """An ordinary Python object as a pytree.

    Compiled code is then keyed on its class and attributes, not on its identity: an equal instance compiles
    nothing, a changed attribute is noticed, and its arrays are arguments rather than constants.
    """

    _class: type = eqx.field(static=True)
    _attributes: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        instance = self._class.__new__(self._class)  # type: ignore[call-overload]
        vars(instance).update(self._attributes)
        return getattr(instance, name)


def check_model(model: object) -> DeclaredModel:
    """`as_model` for a user's argument, which may lack a method."""
    missing = [name for name in ("init", "e_step", "m_step") if not callable(getattr(model, name, None))]
    if missing:
        raise TypeError(
            f"model ({type(model).__name__}) has no {' or '.join(missing)} method. A model needs "
            "init(data, key), e_step(data, params) and m_step(data, stats, params)."
        )
    return as_model(model)


def as_model(model: object) -> DeclaredModel:
    """Any model as a declared one, in a form that `jit` takes."""
    kind = Kind.EM
    if hasattr(model, "leap"):
        kind |= Kind.LEAPING
    if hasattr(model, "has_converged"):
        kind |= Kind.OPTIMISER
    # A user's subclass of a declared model may add one of those methods and declare nothing.
    if isinstance(model, DeclaredModel) and kind in model.kind:
        return model
    differentiable = getattr(model, "has_differentiable_steps", not hasattr(model, "smooth_step"))
    is_plain = jax.tree_util.all_leaves([model]) and hasattr(model, "__dict__")
    if is_plain and not (inspect.isclass(model) or inspect.ismodule(model)):
        model = _PlainObject(type(model), copy.copy(vars(model)))
    return _Adapted(model=model, kind=kind, has_differentiable_steps=differentiable)


def require(model: Any, method: str, purpose: str) -> None:
    """Refuse a model that lacks an optional method."""
    if not hasattr(model, method.split("(")[0]):
        raise TypeError(f"{purpose} needs the model to have a method {method}. Add one to the model.")


def flatten_free(
    model: DeclaredModel, params: PyTree
) -> tuple[Float[Array, " free"], Callable[[Array], PyTree]]:
    """The parameters as a vector, unconstrained if the model knows how, and the way back."""
    free, fixed = eqx.partition(model.to_free(params), eqx.is_inexact_array)
    vector, unravel = ravel_pytree(free)

    def restore(vector: Array) -> PyTree:
        return model.from_free(eqx.combine(unravel(vector), fixed))

    return vector, restore

"""One iteration of one lane: evaluate, keep or reject, decide whether to stop, and propose."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxem.base.numerics import choose, full_precision, has_nan
from jaxem.base.settings import is_jit_disabled
from jaxem.base.status import Status
from jaxem.base.types import PyTreeDef
from jaxem.em import squarem
from jaxem.em.packing import Packed
from jaxem.em.protocol import DeclaredModel, Kind

# An accelerated step can gain little by overshooting, so it takes this many small gains in a row to stop.
ACCELERATED_PATIENCE = 2
# An objective near zero is still a sum of large terms; its rounding is judged as if it were this large.
SMALLEST_SCALE = 100.0
# Two values of an objective within this many roundings are equal.
TIE_ROUNDINGS = 16


class State(NamedTuple):
    """One lane between two E-steps."""

    best: Packed  # the best sound parameters so far
    objective: Float[Array, ""]  # at `best`
    fallback: Packed  # the M-step from `best`, which is tried next if an accelerated step is rejected
    trial: Packed  # what the next E-step evaluates
    is_tentative: Bool[Array, ""]  # whether `trial` is an accelerated step, which may be rejected
    checkpoint: Float[Array, ""]  # the highest objective at which convergence was judged
    small_gains: Int[Array, ""]  # judgements in a row that found a gain below `tol`
    n_iter: Int[Array, ""]  # E-steps after the one that evaluates the start
    status: Int[Array, ""]
    cycle: squarem.Cycle | None

    @property
    def params(self) -> PyTree:
        """The best sound parameters so far."""
        return self.best.unpack()

    @property
    def stepped(self) -> PyTree:
        """The plain step from them."""
        return self.fallback.unpack()


def _uses_squarem(model: DeclaredModel, accelerate: bool) -> bool:
    return accelerate and model.kind == Kind.EM


def _cast_like(tree: PyTree, template: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), tree, template)


@full_precision
def _evaluate(model: DeclaredModel, data: PyTree, params: PyTree) -> tuple[PyTree, Array, PyTree]:
    stats, objective = model.e_step(data, params)
    stepped = jax.tree.map(jnp.asarray, model.m_step(data, stats, params))
    return stats, jnp.asarray(objective), stepped


def _outline(tree: PyTree) -> tuple[PyTreeDef, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]


@full_precision
def begin(model: DeclaredModel, data: PyTree, params: PyTree, accelerate: bool) -> State:
    """The state before the start is evaluated. The start takes the dtypes that the M-step returns."""
    params = jax.tree.map(jnp.asarray, params)
    if is_jit_disabled():  # someone is debugging, and must not meet tracers
        _, objective, stepped = _evaluate(model, data, params)
    else:
        objective, stepped = eqx.filter_eval_shape(lambda *args: _evaluate(*args)[1:], model, data, params)
    if objective.shape != ():
        raise ValueError(f"e_step must return a scalar objective; got shape {objective.shape}. Sum it.")
    if _outline(params) != _outline(stepped):
        raise ValueError(
            f"The starting params have the structure and shapes {_outline(params)}, but m_step returns "
            f"{_outline(stepped)}. Give params in the form that m_step returns."
        )
    params = _cast_like(params, stepped)
    lowest = jnp.asarray(-jnp.inf, objective.dtype)
    packed = Packed.of(params)
    return State(
        best=packed,
        objective=lowest,
        fallback=packed,
        trial=packed,
        is_tentative=jnp.asarray(False),
        checkpoint=lowest,
        small_gains=jnp.int32(0),
        n_iter=jnp.int32(-1),
        status=jnp.int32(Status.RUNNING),
        cycle=squarem.begin(model, params) if _uses_squarem(model, accelerate) else None,
    )


@full_precision
def iterate(
    model: DeclaredModel, data: PyTree, state: State, tol: Array, max_iter: int | Array, accelerate: bool
) -> State:
    """Take one E-step and one M-step. A lane that has stopped keeps its result."""
    running = is_running(state)
    point = state.trial.unpack()

    def pack(params: PyTree) -> Packed:
        return Packed.of(_cast_like(params, point))

    # Evaluate the trial point.
    stats, objective, stepped = _evaluate(model, data, point)
    objective = objective.astype(state.objective.dtype)
    is_free_of_nan = ~has_nan(state.trial)
    finite = jnp.isfinite(objective) & is_free_of_nan
    usable = model.is_sound(data, point)
    sound = finite & usable

    # Keep or reject it. A plain EM step is kept unless it lowers the objective by more than rounding explains.
    eps = jnp.finfo(objective.dtype).eps
    may_stop = tol > 0
    tol = jnp.maximum(tol.astype(objective.dtype), eps * jnp.abs(objective))
    slack = jnp.maximum(tol, jnp.sqrt(eps) * (jnp.abs(objective) + SMALLEST_SCALE))
    is_optimiser = Kind.OPTIMISER in model.kind
    may_reject = state.is_tentative | is_optimiser
    fell = may_stop & ~may_reject & (objective < state.objective - slack)
    accepted = running & sound & ~fell & (~may_reject | (objective >= state.objective))
    converged = model.is_last_step(data, stats, point, stepped, tol) if is_optimiser else None
    if converged is not None:
        # An optimiser's last steps can gain less than the dtype shows, so its own verdict breaks a tie.
        tied = objective >= state.objective - TIE_ROUNDINGS * eps * jnp.abs(objective)
        accepted |= running & sound & may_stop & converged & tied
        objective = jnp.where(accepted, jnp.maximum(objective, state.objective), objective)
    judged = accepted  # whether this iteration's gain counts towards convergence
    if state.cycle is not None:
        # An extrapolated point may lie outside the parameter space, so only the step from it is kept.
        accepted &= state.cycle.phase != squarem.EXTRAPOLATED
        judged = accepted & (state.cycle.phase != squarem.FIRST)
    plain = pack(stepped)
    best, highest, fallback = choose(
        accepted, (state.trial, objective, plain), (state.best, state.objective, state.fallback)
    )

    # Propose the next trial point.
    cycle = None
    trial = plain
    is_tentative = jnp.asarray(False)
    if state.cycle is not None:
        cycle, extrapolated = squarem.advance(model, state.cycle, point, stepped, sound, accepted)
        trial = choose(cycle.phase == squarem.EXTRAPOLATED, pack(extrapolated), plain)
        trial = choose(cycle.phase == squarem.ORIGIN, fallback, trial)
        is_tentative = cycle.phase >= squarem.EXTRAPOLATED
    elif accelerate and Kind.LEAPING in model.kind:
        trial = choose(accepted, pack(model.leap(data, stats, point)), fallback)
        is_tentative = accepted

    # Decide whether to stop.
    small = highest - state.checkpoint < tol
    small_gains = jnp.where(judged, jnp.where(small, state.small_gains + 1, 0), state.small_gains)
    if converged is None:
        converged = small_gains >= (ACCELERATED_PATIENCE if accelerate else 1)

    n_iter = state.n_iter + running.astype(jnp.int32)
    status = jnp.int32(Status.RUNNING)
    for condition, code in (  # later rows take precedence
        (n_iter >= max_iter, Status.MAX_ITER),
        (may_stop & sound & converged, Status.CONVERGED),
        (fell, Status.DECREASED),
        (~state.is_tentative & ~finite, Status.NON_FINITE),
        (~state.is_tentative & ~usable & is_free_of_nan, Status.DEGENERATE),
    ):
        status = jnp.where(condition, jnp.int32(code), status)
    status = jnp.where(running, status, state.status)
    # A lane that has stopped still steps with its batch, so park it where its steps are well defined.
    trial = choose(status == int(Status.RUNNING), trial, best)
    checkpoint = jnp.where(judged, jnp.maximum(highest, state.checkpoint), state.checkpoint)
    following = State(
        best, highest, fallback, trial, is_tentative, checkpoint, small_gains, n_iter, status, cycle
    )
    return _cast_like(following, state)


def is_running(state: State) -> Bool[Array, "..."]:
    """Whether each lane still has steps to take."""
    return state.status == int(Status.RUNNING)

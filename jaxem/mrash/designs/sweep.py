"""The updates within one block of columns, which need only the columns' correlations with each other."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxem.mrash.designs.rule import PLAIN, Form, Rule

# The parallel form has settled when its step is within this many roundings of the block's scale.
SETTLED = 8
# It seldom settles in fewer rounds than this, and each test makes an accelerator wait for the host.
UNTESTED = 2
# The hasty form takes this many. The ELBO holds at any estimates, so the engine sees if they were too few.
HASTY_ROUNDS = 3

# The estimates z, the new effects, and the rule's notes and likelihoods.
Updated = tuple[Array, Array, PyTree, Array | None]


def update_block(
    form: Form,
    rule: Rule,
    values: PyTree,
    correlations: Float[Array, "size size"],
    z: Float[Array, " size"],
    old: Float[Array, " size"],
    parameters: tuple[Array, ...],
) -> Updated:
    """Update the effects `old` in turn. `z` are their estimates before any of them has moved."""
    prepared = jax.vmap(lambda value: rule.prepare(PLAIN, value, *parameters))(values)
    arguments = prepared, correlations, z, old, parameters
    sequential = functools.partial(_sequential, rule)
    parallel = functools.partial(_parallel, rule)
    if form == "hasty":
        estimates = functools.reduce(
            lambda at, _: at + _newton_step(rule, at, *arguments), range(HASTY_ROUNDS), z
        )
        return estimates, *_update_all(rule, estimates, prepared, parameters)
    if form == "auto":
        return jax.lax.platform_dependent(*arguments, cpu=sequential, default=parallel)
    return (parallel if form == "parallel" else sequential)(*arguments)


def _sequential(
    rule: Rule, prepared: Array, correlations: Array, z: Array, old: Array, parameters: tuple[Array, ...]
) -> Updated:
    def update(z: Array, column: tuple[Array, ...]) -> tuple[Array, PyTree]:
        j, prepared, later, old = column
        estimate = jax.lax.dynamic_index_in_dim(z, j, keepdims=False, allow_negative_indices=False)
        updated = rule(PLAIN, estimate, prepared, *parameters)
        return z - later * (updated[0] - old), updated

    z, updated = jax.lax.scan(update, z, (jnp.arange(len(z)), prepared, correlations, old))
    return z, *updated


def _update_all(rule: Rule, estimates: Array, prepared: Array, parameters: tuple[Array, ...]) -> PyTree:
    return jax.vmap(lambda z, prepared: rule(PLAIN, z, prepared, *parameters))(estimates, prepared)


def _newton_step(
    rule: Rule,
    estimates: Array,
    prepared: Array,
    correlations: Array,
    z: Array,
    old: Array,
    parameters: tuple[Array, ...],
) -> Array:
    """Towards the estimates that the sequential form would meet."""
    new, slopes = jax.jvp(
        lambda at: _update_all(rule, at, prepared, parameters)[0], [estimates], [jnp.ones_like(z)]
    )
    gap = z - (new - old) @ correlations - estimates
    # With slopes of at most 1 the step is at most twice the gap, however correlated the columns.
    coupling = jnp.minimum(slopes, 1)[:, None] * correlations
    return jax.lax.linalg.triangular_solve(coupling, gap[None], unit_diagonal=True)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _parallel(
    rule: Rule, prepared: Array, correlations: Array, z: Array, old: Array, parameters: tuple[Array, ...]
) -> Updated:
    """The same result, by Newton's method on a triangular system. Round k makes the first k effects exact."""
    scale = jnp.max(jnp.abs(z) + jnp.abs(old))

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, estimates, _ = carry
        step = _newton_step(rule, estimates, prepared, correlations, z, old, parameters)
        return rounds + 1, estimates + step, jnp.max(jnp.abs(step)) > SETTLED * jnp.finfo(z.dtype).eps * scale

    carry = jax.lax.fori_loop(
        0, UNTESTED, lambda _, carry: refine(carry), (jnp.int32(0), z, jnp.asarray(True))
    )
    estimates = jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < len(z)), refine, carry)[1]
    return estimates, *_update_all(rule, estimates, prepared, parameters)


@_parallel.defjvp
def _parallel_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Updated, Updated]:
    """Both forms are the same function, and only the sequential one has a reverse mode."""
    return jax.jvp(functools.partial(_sequential, rule), primals, tangents)

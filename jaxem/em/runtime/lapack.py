"""Keep batches of matrices too small for jaxlib to spread over its threads.

On a CPU, jaxlib splits a batched factorisation among the threads of XLA's pool and waits for them, often on one
of those very threads. As many such calls at once as there are cores wait for each other for ever. Lanes already
use every core, so programs that jaxem compiles loop over such a batch in pieces instead, whoever wrote the model.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jaxtyping import Array

from jaxem.base.releases import LAPACK_CAN_DEADLOCK
from jaxem.em.runtime.outline import abstract
from jaxem.em.runtime.rewriting import rewritten

# jaxlib splits a batch from about this many operations.
SPLIT_FROM = 200_000
# For an m × n matrix, each routine takes at most this many times m n max(m, n) operations.
OPERATIONS = {"cholesky": 1, "lu": 1, "triangular_solve": 2, "qr": 10, "eigh": 40, "eig": 40, "svd": 40}


def _in_pieces(equation: core.JaxprEqn) -> core.JaxprEqn:
    """An equation with the same inputs and outputs, which no longer hands LAPACK a large batch."""
    if equation.primitive.name not in OPERATIONS:
        return equation
    operands = [abstract(var.aval) for var in equation.invars]
    batch = operands[0].shape[:-2]
    sides = [operand.shape[-2:] for operand in operands]
    cost = OPERATIONS[equation.primitive.name] * max(m * n * max(m, n) for m, n in sides)
    count = math.prod(batch)
    most = max(1, (SPLIT_FROM - 1) // max(cost, 1))
    if count <= most:
        return equation
    pieces = -(-count // most)
    size = -(-count // pieces)

    def cut(operand: Array) -> Array:
        flat = operand.reshape(count, *operand.shape[-2:])
        padded = jax.numpy.concatenate([flat, flat[: pieces * size - count]])
        return padded.reshape(pieces, size, *flat.shape[1:])

    def join(result: Array) -> Array:
        return result.reshape(pieces * size, *result.shape[2:])[:count].reshape(*batch, *result.shape[2:])

    @jax.jit
    def looped(*operands: Array) -> list[Array]:
        routine = functools.partial(equation.primitive.bind, **equation.params)
        return jax.tree.map(join, jax.lax.map(lambda piece: routine(*piece), [cut(x) for x in operands]))

    return jax.make_jaxpr(looped)(*operands).eqns[0].replace(invars=equation.invars, outvars=equation.outvars)


def unsplit(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`function`, safe to run on every core at once. Apply it outside `vmap` and inside `jit`."""
    return rewritten(function, _in_pieces) if platform == "cpu" and LAPACK_CAN_DEADLOCK else function

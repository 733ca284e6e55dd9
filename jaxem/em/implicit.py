"""The derivative of a fixed point, by the implicit function theorem.

If x = step(x, args), then dx = J dx + B d(args), where J and B are the derivatives of `step` in its two arguments.
GMRES solves for dx from products with J alone, so no matrix is formed, and JAX transposes that solve for reverse mode.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxem.base.numerics import full_precision
from jaxem.em.gmres import gmres
from jaxem.em.runtime.compiling import jitted
from jaxem.em.runtime.outline import Outline
from jaxem.em.runtime.tracing import Equations
from jaxem.em.tangents import nan_unless, only_if, uneven, varied_leaves, with_tangent, without_derivative

# From a point and the arguments to the next point.
Step = Callable[[PyTree, PyTree], PyTree]


def fixed_point(
    step: Step,
    point: PyTree,
    args: PyTree,
    converged: Bool[ArrayLike, ""] = True,
) -> PyTree:
    """`point`, with the derivative in `args` that follows from `point = step(point, args)`.

    It works in forward and reverse mode, under `jit` and `vmap`. Unless someone differentiates, it compiles to nothing.

    Args:
        step: A differentiable map, such as one Newton step.
        point: Its fixed point, found by any means from `without_derivative(args)`. Integer and boolean leaves, and
            entries that `step` returns unchanged, are held fixed.
        args: Any pytree.
        converged: Whether the search succeeded. If not, the derivative is NaN.
    """
    point = jax.tree.map(jnp.asarray, without_derivative(point))
    # JAX asks for a derivative later, when the traced values that a closure holds are gone.
    function = step if Outline.of(step).text() else Equations.of(step, point, args)
    return with_tangent(_identity, _point_tangent, point, (function, args), jnp.asarray(converged))


def _identity(point: PyTree, *_: Any) -> PyTree:
    return point


@jitted
@full_precision
def _point_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...], point: PyTree) -> PyTree:
    _, problem, converged = primals
    values, values_dot, rebuild = varied_leaves(problem, tangents[1])

    def step(point: PyTree, values: list[Array]) -> PyTree:
        function, args = rebuild(values)
        return function(point, args)

    linearised = Linearised(step, point, values)
    defined = converged & linearised.is_finite
    point_dot = only_if(defined, linearised.tangent(only_if(defined, values_dot)))
    return nan_unless(defined, point_dot, values_dot)


class Linearised:
    """A step's derivatives at its fixed point.

    Attributes:
        point: The fixed point, with any weight of 0 moved just off that boundary.
        is_finite: Whether the step has finite derivatives there.
    """

    def __init__(self, step: Step, point: PyTree, args: list[Array]) -> None:
        floats, others = eqx.partition(point, eqx.is_inexact_array)
        self._point, self._unravel = ravel_pytree(floats)

        def flat_step(x: Array, args: list[Array]) -> Array:
            return self._ravel(step(eqx.combine(self._unravel(x), others), args))

        x, self._can_transpose = _off_boundary(lambda x: flat_step(x, args), self._point)
        self.point = eqx.combine(self._unravel(x), others)
        _, self._along_point = jax.linearize(lambda x: flat_step(x, args), x)
        _, self._along_args = jax.linearize(lambda args: flat_step(x, args), args)

        # Moving every number by about its own size shows which entries the step returns unchanged, and how large
        # a change of each leaf is in its own units.
        self._movable = jnp.isfinite(self._point)
        nudge = jnp.where(self._movable, uneven(x) * jnp.maximum(jnp.abs(x), _negligible(x)), 0)
        args_nudge = [jnp.where(jnp.isfinite(leaf), -uneven(leaf) * leaf, 0) for leaf in args]
        nudge, args_nudge = without_derivative((nudge, args_nudge))
        own_response = without_derivative(self._along_point(nudge))
        response = own_response + without_derivative(self._along_args(args_nudge))
        # An entry that copies an argument, as one on a bound does, may be moved by the same amount as that argument.
        self._unchanged = self._movable & (response == nudge) & (own_response == nudge)
        self._solved = self._movable & ~self._unchanged
        self.is_finite = jnp.all(jnp.isfinite(response) | ~self._solved)
        sizes = self._unravel(jnp.where(self._solved, jnp.maximum(nudge, jnp.abs(response)), 0))
        units = self._ravel(jax.tree.map(lambda leaf: jnp.full_like(leaf, leaf.max(initial=0)), sizes))
        self._units = jnp.where(units > 2 * _negligible(x), units, 1)

    def _ravel(self, tree: PyTree) -> Array:
        """The leaves at the places of the point's floating-point ones, as a vector."""
        floats = self._unravel(self._point)
        leaves = jax.tree.map(
            lambda like, leaf: None if like is None else jnp.asarray(leaf, like.dtype),
            floats,
            tree,
            is_leaf=lambda leaf: leaf is None,
        )
        return ravel_pytree(leaves)[0]

    def holds_start(self, start: PyTree) -> Bool[Array, ""]:
        """Whether every entry that the step returns unchanged has its value from `start`.

        If one has moved, as the mean of a component that has emptied, it depends on the path of the search.
        """
        close = jnp.isclose(self._point, self._ravel(start), jnp.finfo(self._point.dtype).eps ** 0.5, atol=0)
        return jnp.all(close | ~self._unchanged)

    def tangent(self, args_dot: list[Array], start_dot: PyTree = None) -> PyTree:
        """The point's tangent. Unchanged entries take theirs from `start_dot`."""
        pushed = self._along_args(args_dot)
        kept = jnp.zeros_like(pushed) if start_dot is None else self._ravel(start_dot)
        target = jnp.where(self._solved, pushed, jnp.where(self._unchanged, kept, 0))

        def i_minus_j(scaled: Array) -> Array:
            following = self._along_point(jnp.where(self._movable, scaled * self._units, 0))
            return scaled - jnp.where(self._solved, following, 0) / self._units

        transposed = gmres if self._can_transpose else None
        x_dot = self._units * jax.lax.custom_linear_solve(i_minus_j, target / self._units, gmres, transposed)
        return self._unravel(jnp.where(self._movable, x_dot, 0))


def _negligible(like: Array) -> float:
    """A size that changes no sum, and whose inverse square is still finite."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


def _off_boundary(step: Callable[[Array], Array], x: Float[Array, " n"]) -> tuple[Float[Array, " n"], bool]:
    """`x`, moved by a negligible amount where `step` has no derivative, and whether `step` has a reverse mode.

    A step takes the logarithm of a weight, or divides by it. At 0 that has no derivative, but it has a limit.
    """
    small = _negligible(x)
    x = jnp.where(jnp.isneginf(x), jnp.log(jnp.asarray(small, x.dtype)), x)
    _, pull_back = jax.vjp(step, without_derivative(x))
    try:
        (slopes,) = pull_back(uneven(x))
    except (ValueError, NotImplementedError):  # as for a while loop
        return x, False
    return jnp.where((jnp.abs(x) < small) & ~jnp.isfinite(slopes), small, x), True

"""Standard errors from the observed information, by automatic differentiation of the objective."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxem.base.numerics import count_bytes, full_precision, is_traced
from jaxem.base.types import AnyArray
from jaxem.em.protocol import WORKSPACE_PER_DATA, Model, as_model, check_model, flatten_free
from jaxem.em.result import named_leaves
from jaxem.em.runtime.compiling import compiled
from jaxem.errors import DataWarning, warn

# The information is a dense matrix, decomposed twice: this many parameters already take minutes.
MOST_PARAMETERS = 5000
# Its columns are computed in batches whose temporaries take about this much memory.
BATCH_BYTES = 2**26
# At an interior maximum the curvature is the same a Newton step away. On a boundary it falls by a factor of e.
CURVATURE_DRIFT = 0.25
# An error is withheld when doubtful directions carry more than this share of its variance.
DOUBTFUL_SHARE = 0.01
# Parameters further than this many standard errors from a stationary point are not estimates.
FURTHEST = 1.0


@full_precision
def delta_method(
    model: Any, data: PyTree, params: PyTree, of: Callable[[PyTree, PyTree], PyTree] | None
) -> tuple[PyTree, Float[Array, ""]]:
    """The standard errors, NaN where undefined, and the distance in standard errors to a stationary point."""
    model = as_model(model)
    vector, restore = flatten_free(model, params)
    if not 0 < vector.size <= MOST_PARAMETERS:
        raise ValueError(
            f"Standard errors need from 1 to {MOST_PARAMETERS} free floating-point parameters, but the model "
            f"has {vector.size}. Use the bootstrap."
        )
    limits = jnp.finfo(vector.dtype)
    # The logarithm of an exact 0 has no derivatives; that of a negligible number does.
    vector = jnp.where(jnp.isinf(vector), -2 * np.log(limits.eps) * jnp.sign(vector), vector)

    def reported(vector: Array) -> PyTree:
        return eqx.filter(restore(vector) if of is None else of(data, restore(vector)), eqx.is_inexact_array)

    score = jax.grad(lambda vector: model.e_step(data, restore(vector))[1])
    batch = max(1, BATCH_BYTES // max(model.workspace(data), WORKSPACE_PER_DATA * count_bytes(data), 1))

    def examine(point: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        gradient, along = jax.linearize(score, point)
        basis = jnp.eye(point.size, dtype=point.dtype)
        information = -jax.lax.map(along, basis, batch_size=min(batch, point.size))
        inverse_root, flat = _directions(information)
        scaled_gradient = gradient @ inverse_root  # in standard errors
        return point + inverse_root @ scaled_gradient, (
            information,
            inverse_root,
            flat,
            jnp.linalg.norm(scaled_gradient),
        )

    # A scan compiles the derivatives once for both points: the estimate, and a Newton step from it.
    _, (information, inverse_root, flat, distance) = jax.lax.scan(examine, vector, length=2)
    inverse_root = inverse_root[0]
    flat = flat[0]
    drift = inverse_root.T @ (information[1] - information[0]) @ inverse_root
    drift, rotation = jnp.linalg.eigh(jnp.where(jnp.isfinite(drift), drift, 0))

    # A probability that has rounded to 1 no longer shows that it depends on its logit, so the logit is clipped.
    limit = -np.log(limits.eps) / 2
    unsaturated = jnp.where(jnp.diag(information[0]) == 0, jnp.clip(vector, -limit, limit), vector)
    jacobian = jax.jacfwd(lambda vector: ravel_pytree(reported(vector))[0])(unsaturated)
    parts = (jacobian @ inverse_root @ rotation) ** 2
    variance = parts.sum(axis=1)
    doubtful = parts @ (jnp.abs(drift) > CURVATURE_DRIFT).astype(parts.dtype)
    doubtful += jnp.sum((jacobian @ flat) ** 2, axis=1)
    defined = (doubtful <= DOUBTFUL_SHARE * variance) & jnp.isfinite(information).all()
    return ravel_pytree(reported(vector))[1](jnp.where(defined, jnp.sqrt(variance), jnp.nan)), distance[0]


def _directions(information: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """Columns `B` with `B Bᵀ` the inverse information where it is positive, and the remaining directions."""
    limits = jnp.finfo(information.dtype)
    information = jnp.where(jnp.isfinite(information), information, 0)
    # Scaled to a unit diagonal, so that the parameters' units do not decide what counts as flat.
    diagonal = jnp.abs(jnp.diag(information))
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    curvature, axes = jnp.linalg.eigh(information * scale * scale[:, None])
    # On a ridge, stopping short of the top leaves a curvature well above rounding.
    curved = curvature > limits.eps**0.5 / 4
    axes *= scale[:, None]
    return jnp.where(curved, axes * jax.lax.rsqrt(jnp.abs(curvature)), 0), jnp.where(curved, 0, axes)


def report(errors: PyTree, distance: Float[AnyArray, "..."], *, constrained: bool = True) -> None:
    """Refuse parameters that are no maximum, and warn about errors that are undefined."""
    if np.max(distance) > FURTHEST:
        remedy = (
            "Run EM to convergence first, on the same data."
            if constrained
            else "Run EM to convergence first. If it has converged, the parameters are constrained, as are "
            "weights that sum to 1 or lie on a boundary: give the model to_free(params) and from_free(free)."
        )
        raise ValueError(
            f"The parameters are about {np.max(distance):.3g} standard errors from a stationary point of the "
            f"objective, so its curvature says nothing about their precision. {remedy}"
        )
    undefined = [
        f"{name} ({count} of {leaf.size})"
        for name, leaf in named_leaves(errors).items()
        if (count := np.isnan(leaf).sum())
    ]
    if undefined:
        warn(
            f"The observed information is singular, so these standard errors are NaN: {', '.join(undefined)}. "
            "Those estimates lie on a boundary or a saddle, or the data do not identify them. "
            "Simplify the model, or use the bootstrap.",
            DataWarning,
        )


def standard_errors(
    model: Model, data: PyTree, params: PyTree, *, of: Callable[[PyTree, PyTree], PyTree] | None = None
) -> PyTree:
    """Standard errors at a maximum of the likelihood, from the observed information.

        se = √diag(J H⁻¹ Jᵀ),    H = −∂² objective / ∂free²,    J = ∂params / ∂free

    The objective of `e_step` is differentiated twice with respect to `to_free(params)`, and the delta method
    carries the result back. A model without `to_free` is differentiated with respect to `params` itself, which
    is right when no parameter is determined by the others.

    Args:
        model: A model whose objective is a log-likelihood.
        data: What the model's steps take as data.
        params: The fitted parameters.
        of: A function `of(data, params)`, to get the errors of what it returns instead.

    Returns:
        Errors in the structure of `params`. One that is undefined, as on a boundary or for a parameter that
        the data do not identify, is NaN, and a `DataWarning` names it. Under `jit` or `vmap` there is no
        warning, and all errors are NaN where the `ValueError` would be raised.

    Raises:
        ValueError: `params` is not at a stationary point of the objective.

    Examples:
        >>> from jaxem import em
        >>> from jaxem.classic import linkage
        >>> model, data = linkage.Model(), linkage.prepare([125, 18, 20, 34])
        >>> params = em.restarts(model, data, n_starts=8).params
        >>> print(f"{em.standard_errors(model, data, params).psi:.3f}")
        0.051
    """
    arguments = check_model(model), data, jax.tree.map(jnp.asarray, params), of
    if is_traced(arguments):
        errors, distance = delta_method(*arguments)
        return jax.tree.map(lambda leaf: jnp.where(distance > FURTHEST, jnp.nan, leaf), errors)
    errors, distance = jax.device_get(compiled(delta_method)(*arguments))
    report(errors, distance, constrained=hasattr(model, "to_free"))
    return errors

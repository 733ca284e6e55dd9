"""Eigendecompositions under `jit`, whose derivatives survive the repeated zeros of a matrix that lacks full rank."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxem.mrash.designs.design import inverse, root


@jax.custom_jvp
def decompose(gram: Float[Array, "m m"]) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The eigenvalues from the largest down, with 0 for those that are only rounding, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(gram)
    noise = jnp.maximum(-2 * values[0], jnp.finfo(gram.dtype).eps * values[-1])
    return jnp.where(values <= noise, 0, values)[::-1], vectors[:, ::-1]


@decompose.defjvp
def _decompose_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Any basis of the directions with the eigenvalue 0 serves, so they need not turn among themselves."""
    values, vectors = decompose(*primals)
    turned = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    is_free = jnp.eye(len(values), dtype=bool) | ((values == 0)[None] & (values == 0)[:, None])
    per_gap = jnp.where(is_free, 0, 1 / jnp.where(is_free, 1, values[None] - values[:, None]))
    return (values, vectors), (jnp.where(values == 0, 0, jnp.diagonal(turned)), vectors @ (turned * per_gap))


def principal_axes(X: Float[Array, "n p"]) -> tuple[Float[Array, " m"], Float[Array, "n m"]]:
    """The d and U of XXᵀ = U diag(d) Uᵀ, from the smaller of XXᵀ and XᵀX."""
    n, p = X.shape
    if n <= p:
        return decompose(X @ X.T)
    values, vectors = decompose(X.T @ X)
    return values, (X @ vectors) * inverse(root(values))[None]

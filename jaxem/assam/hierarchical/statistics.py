"""The E-step's statistics: the marginal likelihood's score and information in the prior's parameters.

Each is a sum over the species of moments of their posteriors, weighted by their memberships.

The prior's free parameters form one vector: each archetype's means, the variances, the terms' scales, and the log
weights. A mean that all archetypes share has its entry in the first one's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxem.assam.hierarchical.prior import Data, Prior
from jaxem.assam.terms.columns import LEAST_INFORMATION
from jaxem.assam.terms.posterior import Posterior, marginal_gradient


class Derivatives(NamedTuple):
    """The log marginal likelihood's derivatives in the free parameters."""

    score: Float[Array, " n"]  # exact
    observed: Float[Array, "n n"]  # the observed information, by Louis's identity
    complete: Float[Array, "n n"]  # the expected information if the memberships were known


def flatten(prior: Prior) -> Float[Array, " n"]:
    """The free parameters."""
    scales = [] if prior.terms is None else [prior.terms]
    return jnp.concatenate([prior.mean.ravel(), prior.variance, *scales, prior.log_weight])


def unflatten(vector: Float[Array, " n"], like: Prior) -> Prior:
    """The inverse of `flatten`."""
    count, p = like.mean.shape
    mean, variance, scales, log_weight = jnp.split(vector, [count * p, count * p + p, len(vector) - count])
    return Prior(mean.reshape(count, p), variance, log_weight, None if like.terms is None else scales)


def differentiate(
    data: Data,
    prior: Prior,
    posterior: Posterior,
    membership: Float[Array, "J K"],
    mixing: Float[Array, " K"],
) -> Derivatives:
    """The score, and informations that leave out how the species' own curvatures move."""
    count, p = prior.mean.shape
    terms = data.terms

    def term_variances(scales: Array) -> Array:
        assert terms is not None
        return prior._replace(terms=scales).term_variances(terms)

    def to_components(values: Array) -> Array:
        """From derivatives in each column's variance, on the last axis, to those in the variances and scales."""
        if terms is None:
            return values
        by_scales = jnp.tensordot(values[..., p:], jax.jacfwd(term_variances)(prior.terms), axes=1)
        return jnp.concatenate([values[..., :p], by_scales], axis=-1)

    def to_free(parts: Array) -> Array:
        """From each archetype's own means, variances and log weight, on the last two axes, to the free parameters."""
        means = parts[..., :p]
        is_first = jnp.broadcast_to((jnp.arange(count) == 0)[:, None], means.shape)
        shared = jnp.where(is_first, means.sum(axis=-2, keepdims=True), 0)
        means = jnp.where(jnp.broadcast_to(data.is_slope, means.shape), means, shared)
        flat = means.reshape(*means.shape[:-2], -1)
        return jnp.concatenate([flat, parts[..., p:-1].sum(axis=-2), parts[..., -1]], axis=-1)

    def matrix_to_free(blocks: Array) -> Array:
        """The same for a matrix from each archetype."""
        apart = jnp.eye(count, dtype=blocks.dtype)[:, None, :, None] * blocks[:, :, None, :]
        return to_free(jnp.moveaxis(to_free(apart), 2, 0))

    def assemble(cross: Array, of_variances: Array, of_weights: Array) -> Array:
        """Each archetype's information on its own means, variances and log weight."""
        cross = to_components(cross[:, :p])
        of_variances = to_components(to_components(of_variances).mT)
        inner = jnp.block([[of_means[:, :p, :p], cross], [cross.mT, of_variances]])
        return jnp.pad(inner, ((0, 0), (0, 1), (0, 1))).at[:, -1, -1].set(of_weights)

    # Each pair's score in its archetype's own parameters. The score of the whole is their expectation.
    by_mean, by_variance = marginal_gradient(posterior, prior.of_species(data.shift, terms)[1])
    ones = jnp.ones_like(by_mean[..., :1])
    scores = jnp.concatenate([by_mean[..., :p], to_components(by_variance), ones], axis=2)
    weighted = membership[..., None] * scores
    of_species = to_free(weighted)
    size = membership.sum(axis=0)
    expected_size = size.sum() * mixing
    score = of_species.sum(axis=0).at[-count:].add(-expected_size)

    information = posterior.information
    residual = posterior.score
    weighted_residual = membership[..., None] * residual
    of_means = jnp.einsum("jk,jkab->kab", membership, information)
    expected = 0.5 * jnp.einsum("jk,jkab->kab", membership, information**2)
    cross = jnp.einsum("jkb,jkab->kab", weighted_residual, information)
    seen = jnp.sum(weighted_residual[..., :, None] * residual[..., None, :] * information, axis=0)
    complete = matrix_to_free(assemble(jnp.zeros_like(cross), expected, jnp.maximum(size, expected_size)))
    # Louis's identity: the information with the memberships known, less the variance of the score over them.
    known = assemble(cross, seen - expected, expected_size)
    observed = (
        matrix_to_free(known - jnp.einsum("jka,jkb->kab", weighted, scores)) + of_species.T @ of_species
    )

    if terms is not None and terms.spectrum is not None:  # a field's variances are not linear in its range
        by_column = jnp.einsum("jk,jkm->m", membership, by_variance[..., p:])
        curvature = jax.hessian(lambda scales: by_column @ term_variances(scales))(prior.terms)
        least = jnp.diag(jnp.asarray(LEAST_INFORMATION * ~terms.is_sd, score.dtype))
        at = slice(count * p + p, -count)
        observed = observed.at[at, at].add(least - curvature)
        complete = complete.at[at, at].add(least)
    return Derivatives(score, observed, complete)

"""The E-step's statistics: the marginal likelihood's score and information in the prior's parameters.

Each is a sum over the species of moments of their posteriors, weighted by their memberships.

The prior's free parameters form one vector: each archetype's means, the variances, the terms' scales, the log
weights, and the traits' effects. A mean that all archetypes share has its entry in the first one's, and the variance of
a smooth in its first column's.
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
    effects = [] if prior.trait_coef is None else [prior.trait_coef.ravel()]
    return jnp.concatenate([prior.mean.ravel(), prior.variance, *scales, prior.log_weight, *effects])


def unflatten(vector: Float[Array, " n"], like: Prior) -> Prior:
    """The inverse of `flatten`."""
    count, p = like.mean.shape
    if like.trait_coef is not None:
        vector, effects = jnp.split(vector, [len(vector) - like.trait_coef.size])
        like = like._replace(trait_coef=effects.reshape(like.trait_coef.shape))
    mean, variance, scales, log_weight = jnp.split(vector, [count * p, count * p + p, len(vector) - count])
    terms = None if like.terms is None else scales
    return like._replace(mean=mean.reshape(count, p), variance=variance, log_weight=log_weight, terms=terms)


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
        own = values[..., :p] if data.curves is None else jnp.tensordot(values[..., :p], data.ties, axes=1)
        if terms is None:
            return own
        by_scales = jnp.tensordot(values[..., p:], jax.jacfwd(term_variances)(prior.terms), axes=1)
        return jnp.concatenate([own, by_scales], axis=-1)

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
    by_mean, by_variance = marginal_gradient(posterior, data.of_species(prior)[1])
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

    if terms is not None and not terms.is_sd.all():  # variances are not linear in a range
        by_column = jnp.einsum("jk,jkm->m", membership, by_variance[..., p:])
        curvature = jax.hessian(lambda scales: by_column @ term_variances(scales))(prior.terms)
        least = jnp.diag(jnp.asarray(LEAST_INFORMATION * ~terms.is_sd, score.dtype))
        at = slice(count * p + p, -count)
        observed = observed.at[at, at].add(least - curvature)
        complete = complete.at[at, at].add(least)
    if data.traits is None or prior.trait_coef is None:
        return Derivatives(score, observed, complete)

    # A trait moves a species' first w means, so its derivatives are those in the means, times the trait.
    w = prior.trait_coef.shape[1]
    traits = data.traits.values
    is_moved = data.traits.shrinkage.owners.sum(axis=0)[:w]
    weight = membership[..., None, None] * is_moved[None, None, :, None]
    rows = weight * information[:, :, :w]
    by_shift = jnp.sum(weighted[..., :w], axis=1) * is_moved[None]

    def bordered(inner: Array, rows: Float[Array, "J K w own"], with_free: Array, with_shift: Array) -> Array:
        cross = jnp.einsum("jt,jwn->twn", traits, to_free(rows.swapaxes(1, 2)) + with_free).reshape(
            -1, len(inner)
        )
        among = rows[..., :w].sum(axis=1) * is_moved[None, None] + with_shift
        corner = jnp.einsum("jt,ju,jab->taub", traits, traits, among).reshape(len(cross), len(cross))
        return jnp.block([[inner, cross.T], [cross, corner]])

    with_variances = to_components(rows * residual[:, :, None, :])
    known_rows = jnp.concatenate([rows[..., :p], with_variances, 0 * rows[..., :1]], axis=3)
    observed = bordered(
        observed,
        known_rows - weight * scores[..., :w, None] * scores[:, :, None, :],
        by_shift[:, :, None] * of_species[:, None, :],
        by_shift[:, :, None] * by_shift[:, None, :],
    )
    zero = jnp.zeros((), score.dtype)
    complete = bordered(complete, known_rows.at[..., p:].set(0), zero, zero)
    return Derivatives(jnp.concatenate([score, (traits.T @ by_shift).ravel()]), observed, complete)

"""The normal priors on the archetypes' curves and on the traits' effects, as a hierarchical fit uses them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxem.assam.hierarchical.prior import Data, Prior
from jaxem.assam.hierarchical.statistics import Derivatives, flatten
from jaxem.assam.terms.posterior import Quadratic
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.glm.special import Either, namespace

# The variances of the first run, which are wide: of a curve, and of one sd of a trait's effect on a slope.
FIRST_CURVE_VARIANCE = 0.25
FIRST_TRAIT_VARIANCE = 0.02
# They are estimated after each of this many rough runs, which stop when a step promises less than this many nats.
ROUGH_RUNS = 2
ROUGH_TOL = 2.0


class Renewal(NamedTuple):
    """What the end of a lane says of those priors."""

    curve_variance: Float[Either, " T"] | None  # the estimates, for the next run
    trait_variance: Float[Either, " 2"] | None
    cost: Float[Either, ""]  # of integrating the coefficients out, at the lane's own variances

    def of(self, prior: Prior) -> Prior:
        """A prior with the new estimates."""
        return prior._replace(curve_variance=self.curve_variance, trait_variance=self.trait_variance)


class _Block(NamedTuple):
    name: str  # of its variances in a `Prior`
    shrinkage: Shrinkage
    variance: Array
    coef: Float[Array, "rows p"]
    counts: Array  # whether each row is in use
    span: slice  # among the free parameters


def _blocks(data: Data, prior: Prior) -> Iterator[_Block]:
    if data.curves is not None and prior.curve_variance is not None:
        span = slice(prior.mean.size)
        yield _Block("curve_variance", data.curves, prior.curve_variance, prior.mean, data.active, span)
    if data.traits is not None and prior.trait_coef is not None and prior.trait_variance is not None:
        coef = prior.trait_coef.reshape(1, -1)
        span = slice(-coef.size, None)
        yield _Block(
            "trait_variance", data.traits.shrinkage, prior.trait_variance, coef, jnp.ones(1, bool), span
        )


def with_first_variances(prior: Prior, curves: Shrinkage | None, n_traits: int, n_shifted: int) -> Prior:
    """The prior from which a fit with these curves and traits starts."""
    xp = namespace(prior.mean)
    dtype = prior.mean.dtype
    if curves is not None:
        prior = prior._replace(curve_variance=xp.full(len(curves.owners), FIRST_CURVE_VARIANCE, dtype))
    if not n_traits:
        return prior
    return prior._replace(
        trait_coef=xp.zeros((n_traits, n_shifted), dtype),
        trait_variance=xp.full(2, FIRST_TRAIT_VARIANCE, dtype),
    )


def with_drawn_priors(
    data: Data, fitted: Prior, noise: Callable[[int, tuple[int, ...]], Either], is_simulated: bool
) -> Data:
    """A replicate's data, whose ridges pull towards a draw from the priors. `noise(i, shape)` gives the i-th normals.

    Simulated data are centred on the fit, which is already shrunk, so their ridges are centred on it too.
    """
    if data.curves is not None:
        drawn = data.curves.drawn(
            fitted.curve_variance, noise(0, fitted.mean.shape), is_simulated * fitted.mean
        )
        data = data._replace(curves=drawn)
    if data.traits is not None and fitted.trait_coef is not None:
        coef = fitted.trait_coef.reshape(1, -1)
        drawn = data.traits.shrinkage.drawn(fitted.trait_variance, noise(1, coef.shape), is_simulated * coef)
        data = data._replace(traits=data.traits._replace(shrinkage=drawn))
    return data


def ridge_cost(data: Data, prior: Prior) -> Float[Array, ""] | float:
    """What the ridges take off the log-likelihood."""
    costs = (jnp.where(b.counts, b.shrinkage.cost(b.variance, b.coef), 0).sum() for b in _blocks(data, prior))
    return sum(costs, 0.0)


def add_ridges(data: Data, prior: Prior, derivatives: Derivatives) -> Derivatives:
    """The derivatives of the log-likelihood less that cost."""
    for block in _blocks(data, prior):
        precision = jnp.where(block.counts[:, None], block.shrinkage.precision(block.variance), 0)
        pull = precision * (block.coef - block.shrinkage.anchor)
        ridge = jnp.diag(jnp.zeros_like(flatten(prior)).at[block.span].set(precision.ravel()))
        score, observed, complete = derivatives
        derivatives = Derivatives(score.at[block.span].add(-pull.ravel()), observed + ridge, complete + ridge)
    return derivatives


def renew(data: Data, prior: Prior, derivatives: Derivatives) -> Renewal | None:
    """The estimates and the cost, from the log-likelihood's quadratic at this prior. None if nothing is shrunk."""
    found: dict[str, Either] = dict.fromkeys(("curve_variance", "trait_variance"))
    costs = []
    for block in _blocks(data, prior):
        rows, p = block.coef.shape
        coef = jnp.where(block.counts[:, None], block.coef, 0)
        whole = derivatives.complete[block.span, block.span].reshape(rows, p, rows, p)
        information = whole[jnp.arange(rows), :, jnp.arange(rows)]
        score = derivatives.score[block.span].reshape(rows, p)
        at = Quadratic(coef, 0 * coef[:, 0], score, information, 0 * coef)
        found[block.name] = block.shrinkage.estimate(at, block.variance)
        costs.append(block.shrinkage.total_cost(block.variance, coef, information))
    return Renewal(**found, cost=sum(costs)) if costs else None

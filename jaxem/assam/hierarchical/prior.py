"""The parameters of a hierarchical model, which are the prior of the species' parameters, and its data."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxem.assam.quadratic.approximation import Data as Points
from jaxem.assam.quadratic.penalties import Penalty
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.posterior import Posterior, Quadratic, condition
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.glm.sites import Sites
from jaxem.glm.special import Either, namespace

# An sd of a ten-thousandth of the linear predictor's unit is none to speak of.
LEAST_VARIANCE = 1e-8


class Prior(NamedTuple):
    """The distribution of a species' p parameters: dispersion, intercept, effects and slopes.

    The coefficients of any `Terms` follow those p, with a mean of 0. A lane holds the last two fields fixed.
    """

    mean: Float[Either, "K p"]  # the rows differ only in the slopes
    variance: Float[Either, " p"]  # the columns of a smooth have one between them
    log_weight: Float[Either, " K"]  # up to a constant
    terms: Float[Either, " S"] | None = None  # their scales, with a variance in place of each log sd
    # How traits shift the first w means: all but the curves.
    trait_coef: Float[Either, "traits w"] | None = None
    curve_variance: Float[Either, " T"] | None = None  # of the archetypes' curves about 0
    trait_variance: Float[Either, " 2"] | None = None  # of the traits' effects on intercepts, and on slopes

    def scales(self, terms: Terms) -> Float[Either, " S"]:
        """The terms' scales, as `Terms` takes them."""
        xp = namespace(self.terms)
        return xp.where(terms.is_sd, 0.5 * xp.log(xp.where(terms.is_sd, self.terms, 1)), self.terms)

    def term_variances(self, terms: Terms) -> Float[Either, " m"]:
        """The variance of each of the terms' coefficients."""
        return namespace(self.terms).exp(terms.log_variances(self.scales(terms)))

    def of_species(
        self, shift: Float[Either, "J p"], terms: Terms | None, traits: "TraitData | None" = None
    ) -> tuple[Float[Either, "J K p+m"], Float[Either, "1 1 p+m"]]:
        """The means and variances of every species' parameters in every archetype."""
        xp = namespace(self.mean)
        mean = self.mean[None] - shift[:, None]
        if self.trait_coef is not None:
            assert traits is not None
            moved = traits.values @ self.trait_coef
            mean += xp.pad(moved, ((0, 0), (0, mean.shape[2] - moved.shape[1])))[:, None]
        if terms is None:
            return mean, self.variance[None, None]
        variance = xp.concatenate([self.variance, self.term_variances(terms)])
        return xp.pad(mean, ((0, 0), (0, 0), (0, terms.n_columns))), variance[None, None]

    def reorder(self, order: Either) -> "Prior":
        """The same prior with its archetypes in this order."""
        return self._replace(mean=self.mean[order], log_weight=self.log_weight[order])


class TraitData(NamedTuple):
    """The species' standardised traits, and the prior of their effects, flattened to one row."""

    values: Float[Either, "J traits"]
    shrinkage: Shrinkage

    @classmethod
    def of(cls, values: Float[Either, "J traits"], n_dispersion: int, n_shifted: int) -> "TraitData":
        """Traits that shift the first `n_shifted` parameters, but for the dispersion."""
        place = np.tile(np.arange(n_shifted), values.shape[1])
        owners = np.stack([place == n_dispersion, place > n_dispersion])
        return cls(values, Shrinkage.of(namespace(values).asarray(owners, values.dtype)))


class Starts(NamedTuple):
    """What starts are drawn from."""

    base: Prior  # all but the archetypes' slopes
    points: Points  # the species' shrunken slopes, with zeros in the places of their other parameters


class Data(NamedTuple):
    """A survey, which may be filled up to capacities.

    Without `sites`, the quadratics stand in for the species' log-likelihoods. With them, they are only where the
    search for each mode starts.
    """

    sites: Sites | None
    quadratic: Quadratic  # one a species, (J, 1, ...)
    shift: Float[Either, "J p"]  # what centring took out of each species' parameters
    limits: Float[Either, "2 p"]  # the least and greatest means; for the slopes, the user's bounds
    is_slope: Bool[Either, " p"]
    present: Bool[Either, " J"]
    active: Bool[Either, " K"]
    terms: Terms | None = None
    penalty: Penalty | None = None  # on the archetypes' slopes; its curvature has the shape of the means
    starts: Starts | None = None
    curves: Shrinkage | None = None  # the prior of the means that belong to smooths
    traits: TraitData | None = None
    # What has no variance between species: ordered classes' cutpoints.
    is_shared: Bool[Either, " p"] | None = None

    def of_species(self, prior: Prior) -> tuple[Float[Either, "J K p+m"], Float[Either, "1 1 p+m"]]:
        """As `Prior.of_species`, for these species."""
        return prior.of_species(self.shift, self.terms, self.traits)

    def community(self, quadratic: Quadratic, prior: Prior) -> "Community":
        """As `condition_all`, for data with no padding."""
        return condition_all(quadratic, prior, self.shift, self.terms, self.traits)

    @property
    def ties(self) -> Float[Either, "p p"]:
        """For each parameter, 1 at the one whose variance it has: itself, or the first column of its smooth."""
        assert self.curves is not None
        owners = self.curves.owners
        firsts = owners * (owners.cumsum(axis=1) == 1).astype(owners.dtype)
        return namespace(owners).diag(1 - owners.sum(axis=0)) + owners.T @ firsts

    @property
    def is_coef(self) -> Bool[Either, "K p"]:
        """Which of the prior's means are the slopes of archetypes in use."""
        return self.active[:, None] & self.is_slope[None]


class Community(NamedTuple):
    """All species under one prior."""

    posterior: Posterior  # of each species in each archetype
    membership: Float[Either, "J K"]
    loglik: Float[Either, ""]


def condition_all(
    quadratic: Quadratic, prior: Prior, shift: Either, terms: Terms | None, traits: TraitData | None = None
) -> Community:
    """The species' posteriors and memberships, and the log-likelihood, from values with no padding."""
    xp = namespace(prior.mean)
    log_sum = jax.nn.logsumexp if isinstance(prior.mean, jax.Array) else xp.logaddexp.reduce
    posterior = condition(quadratic, *prior.of_species(shift, terms, traits))
    joint = posterior.marginal + (prior.log_weight - log_sum(prior.log_weight))[None]
    loglik = log_sum(joint, axis=1, keepdims=True)
    return Community(posterior, xp.exp(joint - loglik), loglik.sum())

"""The species archetype model with its true likelihood:

    Σ_j log Σ_k mixing_k Π_i f(y_ij | own_j, slopes_k).

An E-step visits every site for every species and archetype, so it brings back second derivatives as well.
A species that needed a ridge when fitted alone keeps it here.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxem.assam.exact import arrowhead
from jaxem.assam.exact.arrowhead import Limits, Move
from jaxem.assam.quadratic.steps import normalise
from jaxem.base.numerics import choose, full_precision
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family, newton
from jaxem.glm.expansion import (
    Columns,
    Expansion,
    add_ridge,
    count_pair_cells,
    diagonal_matrices,
    dispersion_of,
    expand_dispersion,
)
from jaxem.glm.sites import Sites, batch_width, map_species
from jaxem.glm.special import Either, namespace
from jaxem.glm.species import set_up

# A step that has not gained at a millionth of its length is left untaken.
MOST_HALVINGS = 20
# EM steps on the quadratics for each visit to the sites. Together they cost about a third of that visit.
INNER_STEPS = 12


class ExactParams(NamedTuple):
    """The parameters on the working scale."""

    own: Float[Array, "J n_own"]  # dispersion, intercept, species effects
    slopes: Float[Array, "K d"]
    mixing: Float[Array, " K"]


class ExactData(NamedTuple):
    """A survey, with what the species' own fits found out about it."""

    sites: Sites
    theta: Float[Array, "J p"]  # each species fitted alone
    ridge: Float[Array, "J p"]  # 0 for a species that needed none
    anchor: Float[Array, "J p"]
    dispersion_bounds: tuple[Float[Array, "J q"], Float[Array, "J q"]]
    limits: Limits | None
    present: Bool[Array, " J"]  # false for a species that is padding


class ExactStats(NamedTuple):
    """What an E-step finds."""

    membership: Float[Array, "J K"]
    quadratics: Expansion  # (J, K, ...): the kernel of each log-likelihood, in the coefficients
    dispersion: Expansion  # (J, ...): the normaliser, with the expected log-likelihood's derivatives


def prepare_exact(
    family: Family,
    sites: Sites,
    theta: Either,
    ridged: Either,
    limits: Limits | None = None,
    present: Either = None,
) -> ExactData:
    """The data of `ExactModel`, from each species' own estimates and whether it was ridged."""
    sites = jax.tree.map(namespace(ridged).asarray, sites)  # `ridged` may be traced where the sites are not
    setup = set_up(family, sites)
    q = family.n_dispersion
    lower, upper = setup.bounds(family, ridged)
    present = namespace(ridged).ones_like(ridged) if present is None else present
    sites = setup.informative_only(family, sites)
    bounds = (lower[:, :q], upper[:, :q])
    return ExactData(sites, theta, setup.ridges(ridged), setup.anchor, bounds, limits, present)


class ExactModel(DeclaredModel):
    """Exact SAM as a model for the engine."""

    kind: ClassVar[Kind] = Kind.LEAPING

    family: Family
    n_archetypes: int = eqx.field(static=True)

    def init(self, data: ExactData, key: PRNGKeyArray) -> ExactParams:
        """Archetypes at the slopes of species drawn at random."""
        k = self.n_archetypes
        n_own = data.sites.n_own(self.family)
        slopes = jax.random.choice(key, data.theta[:, n_own:], (k,), replace=False)
        return self.within(data, ExactParams(data.theta[:, :n_own], slopes, jnp.full(k, 1 / k, slopes.dtype)))

    @full_precision
    def e_step(self, data: ExactData, params: ExactParams) -> tuple[ExactStats, Float[Array, ""]]:
        """The memberships, the log-likelihood to second order, and its value."""
        columns = Columns.of(data.sites.columns())

        def batch(sites: Sites, own: Array, ridge: Array, anchor: Array) -> tuple[ExactStats, Array]:
            return self._expand(sites, columns, params._replace(own=own), ridge, anchor)

        width = batch_width(*data.sites.Y.shape)
        stats, loglik = map_species(batch, data.sites, params.own, data.ridge, data.anchor, width=width)
        stats = stats._replace(membership=jnp.where(data.present[:, None], stats.membership, 0))
        return stats, jnp.where(data.present, loglik, 0).sum()

    @full_precision
    def m_step(self, data: ExactData, stats: ExactStats, params: ExactParams) -> ExactParams:
        """A Newton step on the expected log-likelihood, halved until it gains."""
        move = arrowhead.solve(stats.quadratics, stats.membership, params.slopes, data.limits)
        dispersion_step = self._dispersion_step(data, stats, params)
        params = params._replace(mixing=_mixing(data, stats.membership))
        before = stats.quadratics.value + stats.dispersion.value[:, None]

        def expected(values: Array) -> Array:
            return jnp.sum(jnp.where(stats.membership > 0, stats.membership * values, 0))

        def trial(halvings: Array) -> ExactParams:
            length = jnp.asarray(0.5, before.dtype) ** halvings.astype(before.dtype)
            return self._moved(
                data, params, *jax.tree.map(lambda step: length * step, (dispersion_step, move))
            )

        # Each species' sum is rounded apart, so their errors add in quadrature.
        rounding = 4 * jnp.finfo(before.dtype).eps * jnp.sqrt(expected(before**2))

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            after = self.log_likelihoods(*without_derivative((data, trial(state[0]))))
            gained = expected(after - before) >= -rounding
            return jnp.where(gained, state[0], state[0] + 1), gained

        halvings, gained = jax.lax.while_loop(
            lambda state: ~state[1] & (state[0] <= MOST_HALVINGS), attempt, (jnp.int32(0), jnp.asarray(False))
        )
        return choose(gained, trial(halvings), params)

    @full_precision
    def smooth_step(self, data: ExactData, params: ExactParams) -> tuple[ExactParams, Float[Array, ""]]:
        """The whole Newton step, which at a fixed point needs no halving."""
        stats, objective = self.e_step(data, params)
        move = arrowhead.solve(stats.quadratics, stats.membership, params.slopes, data.limits)
        params = params._replace(mixing=_mixing(data, stats.membership))
        return self._moved(data, params, self._dispersion_step(data, stats, params), move), objective

    @full_precision
    def leap(self, data: ExactData, stats: ExactStats, params: ExactParams) -> ExactParams:
        """Several EM steps on the E-step's quadratics, which need no further visit to the sites."""

        def inner(_: Array, state: tuple[Move, Array]) -> tuple[Move, Array]:
            moved, mixing = state
            quadratics = arrowhead.shift(stats.quadratics, moved)
            membership = jnp.where(data.present[:, None], _memberships(quadratics.value, mixing)[0], 0)
            move = arrowhead.solve(quadratics, membership, params.slopes + moved.slopes, data.limits)
            return jax.tree.map(jnp.add, moved, move), _mixing(data, membership)

        still = Move(jnp.zeros_like(params.own[:, self.family.n_dispersion :]), jnp.zeros_like(params.slopes))
        move, mixing = jax.lax.fori_loop(0, INNER_STEPS, inner, (still, params.mixing))
        return self._moved(
            data, params._replace(mixing=mixing), self._dispersion_step(data, stats, params), move
        )

    @full_precision
    def log_likelihoods(self, data: ExactData, params: ExactParams) -> Float[Array, "J K"]:
        """Each species' log-likelihood in each archetype, less its ridge."""
        family = self.family

        def batch(sites: Sites, own: Array) -> Array:
            dispersion = dispersion_of(family, own)
            base = sites.predictor(own[:, family.n_dispersion :], sites.effects)

            def kernel(shared: Array) -> Array:
                terms = family.kernel(sites.Y, base + shared[None], dispersion, sites.trials)
                return sites.weigh(terms).sum(axis=1)

            normaliser = sites.weigh(family.normaliser(sites.Y, dispersion, sites.trials))
            return jax.lax.map(kernel, params.slopes @ sites.X.T).T + normaliser.sum(axis=1, keepdims=True)

        values = map_species(batch, data.sites, params.own, width=batch_width(*data.sites.Y.shape))
        return values - self._ridges(data, params)

    def assess(self, data: ExactData, params: ExactParams) -> tuple[Float[Array, "J K"], Float[Array, " J"]]:
        """The memberships, and each species' log-likelihood without any ridge."""
        values = self.log_likelihoods(data, params)
        plain = _memberships(values + self._ridges(data, params), params.mixing)[1]
        return _memberships(values, params.mixing)[0], plain

    def workspace(self, data: ExactData) -> int:
        """Bytes of temporaries a lane."""
        n_species, p = data.theta.shape
        n_sites = len(data.sites.X)
        k = self.n_archetypes
        batch = self.family.temporaries * batch_width(*data.sites.Y.shape) * n_sites + count_pair_cells(
            n_sites, p
        )
        return (batch + 5 * n_species * k * p * p + 4 * (k * p) ** 2) * data.theta.dtype.itemsize

    def _ridges(self, data: ExactData, params: ExactParams) -> Float[Array, "J K"]:
        gap = arrowhead.pair_up(params.own, params.slopes) - data.anchor[:, None]
        return 0.5 * jnp.sum(data.ridge[:, None] * gap**2, axis=2)

    def _expand(
        self, sites: Sites, columns: Columns, params: ExactParams, ridge: Array, anchor: Array
    ) -> tuple[ExactStats, Float[Array, " J"]]:
        family = self.family
        q = self.family.n_dispersion
        Y = sites.Y
        trials = sites.trials
        dispersion = dispersion_of(family, params.own)
        base = sites.predictor(params.own[:, q:], sites.effects)

        def in_archetype(archetype: tuple[Array, Array]) -> tuple[Expansion, Expansion]:
            slopes, shared = archetype
            eta = base + shared[None]
            score, curvature = family.derivatives(Y, eta, dispersion, trials)
            own = expand_dispersion(sites, lambda at: family.kernel(Y, eta, at, trials), dispersion)
            # Only the beta's curvature can be negative; without those sites the step is sure to go uphill.
            at = Expansion(
                own.value,
                sites.weigh(score) @ columns.matrix,
                columns.gram(sites.weigh(jnp.maximum(curvature, 0))),
            )
            gap = arrowhead.pair_up(params.own[:, q:], slopes[None])[:, 0] - anchor[:, q:]
            return add_ridge(at, gap, ridge[:, q:]), own

        found = jax.lax.map(in_archetype, (params.slopes, params.slopes @ sites.X.T))
        # An archetype that overflows for a species has no share in it, and must leave no NaN behind.
        sound = jnp.isfinite(found[0].value + found[0].information.sum(axis=(2, 3)))
        quadratics, own = jax.tree.map(
            lambda a: jnp.where(sound.reshape(*sound.shape, *[1] * (a.ndim - 2)), a, 0).swapaxes(0, 1), found
        )
        quadratics = quadratics._replace(value=jnp.where(sound.T, quadratics.value, -jnp.inf))
        membership, loglik = _memberships(quadratics.value, params.mixing)

        rest = expand_dispersion(sites, lambda at: family.normaliser(Y, at, trials), dispersion)
        rest = add_ridge(rest, params.own[:, :q] - anchor[:, :q], ridge[:, :q])
        gradient = rest.gradient + jnp.sum(membership[:, :, None] * own.gradient, axis=1)
        information = rest.information + jnp.sum(membership[:, :, None, None] * own.information, axis=1)
        stats = ExactStats(membership, quadratics, Expansion(rest.value, gradient, information))
        return stats, loglik + rest.value

    def _dispersion_step(
        self, data: ExactData, stats: ExactStats, params: ExactParams
    ) -> Float[Array, "J q"]:
        """A capped Newton step for each species' dispersion, taken apart from the coefficients'."""
        _, gradient, information = stats.dispersion
        if not (q := self.family.n_dispersion):
            return gradient
        held = newton.on_bound(params.own[:, :q], gradient, data.dispersion_bounds) | ~data.present[:, None]
        gradient = jnp.where(held, 0, gradient)
        information = newton.hold(information, held)
        root = jnp.linalg.cholesky(information)
        step = jax.scipy.linalg.cho_solve((root, True), gradient[:, :, None])[:, :, 0]
        size = jnp.abs(information * diagonal_matrices(jnp.ones_like(gradient))).sum(axis=2)
        uphill = gradient / jnp.maximum(size, jnp.finfo(size.dtype).eps)
        step = newton.by_row(jnp.isfinite(step).all(axis=1), step, uphill)
        longest = jnp.abs(step).max(axis=1, keepdims=True)
        return step * (newton.LONGEST_LOG_STEP / jnp.maximum(longest, newton.LONGEST_LOG_STEP))

    def _moved(self, data: ExactData, params: ExactParams, dispersion_step: Array, move: Move) -> ExactParams:
        own = params.own + jnp.concatenate([dispersion_step, move.own], axis=1)
        return self.within(data, ExactParams(own, params.slopes + move.slopes, params.mixing))

    def within(self, data: ExactData, params: ExactParams) -> ExactParams:
        """The nearest parameters that respect the bounds."""
        q = self.family.n_dispersion
        own = jnp.concatenate(
            [jnp.clip(params.own[:, :q], *data.dispersion_bounds), params.own[:, q:]], axis=1
        )
        slopes = params.slopes if data.limits is None else jnp.clip(params.slopes, *data.limits)
        return ExactParams(own, slopes, params.mixing)


def _mixing(data: ExactData, membership: Float[Array, "J K"]) -> Float[Array, " K"]:
    return membership.sum(axis=0) / data.present.sum(dtype=membership.dtype)


def _memberships(values: Float[Array, "J K"], mixing: Float[Array, " K"]) -> tuple[Array, Float[Array, " J"]]:
    return normalise(values + jnp.log(mixing)[None], axis=1)

"""Mr.ASH by coordinate ascent: the start, the E-step, the M-step and the accelerated step."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import rel_entr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.base.numerics import full_precision
from jaxem.base.options import check_choice
from jaxem.em.protocol import Kind
from jaxem.mrash import model
from jaxem.mrash import prior as priors
from jaxem.mrash.background import Spread, profile
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.designs.rule import ExactForm, Form, Swept
from jaxem.mrash.methods.lasso import Path, lasso_path
from jaxem.mrash.methods.variational import REVIVAL, Outcome, Prior, Variational, first, fitted_start

# A leap takes this many longer steps on the weights alone. With momentum they do the work of about 20 plain ones.
LONGER_STEPS = 4
# Momentum changes a weight by at most this factor.
MOMENTUM_LIMIT = 10.0
# A leap leaves each component at least this many expected columns, so that it can come back.
FEWEST_COLUMNS = 1e-6
# τ waits until a step of the weights gains less than this many nats. Under equal weights the posterior is so wide
# that τ would grow tenfold, and the next sweep would lose the effects that the start had found.
SETTLED_WEIGHTS = 1.0
# Arrays of K values for each column that one lane holds at a time.
TABLES_IN_WORKSPACE = 2


class Momentum(NamedTuple):
    """Where the last leap set out from, and how many leaps in a row were kept."""

    coef: Float[Array, " p"]
    fitted: Float[Array, " n"]
    mixing: Float[Array, " K"]
    streak: Float[Array, ""]


class Params(NamedTuple):
    """Mr.ASH's parameters. They hold X b, so for another X build new ones with `Model.start`."""

    coef: Float[Array, " p"]
    mixing: Float[Array, " K"]
    grid: Float[Array, " K"]
    sigma2: Float[Array, ""]
    fitted: Float[Array, " n"]
    estimates: Float[Array, " p"]  # each z of the last sweep, for columns of unit length
    momentum: Momentum
    tau: Float[Array, ""] | None = None  # of a polygenic background


class Stats(NamedTuple):
    """What a sweep leaves."""

    coef: Float[Array, " p"]
    fitted: Float[Array, " n"]
    estimates: Float[Array, " p"]
    mixing: Float[Array, " K"]  # the mean responsibilities
    refitted: Float[Array, " K"]  # the weights after the longer steps, for a leap
    squares: Float[Array, ""]  # ‖r‖² + bᵀ(z − b)
    spread: Spread | None = None  # for τ, and for the point-normal prior's width


class Model(Variational):
    """Mr.ASH's steps. `em.run` takes the textbook iterates, and with `accelerate=True` the fast ones.

    Attributes:
        grid: Prior variances in units of σ², increasing. By default the grid follows the data, and
            accelerated runs stretch it when the effects outgrow it.
        mixing: Weights to hold fixed.
        sigma2: A noise variance to hold fixed.
        sigma2_rule: `"package"` updates σ² as mr.ash.alpha does, and `"paper"` as in Kim et al.'s algorithm.
            They have the same fixed points.
        sweep: `"sequential"` updates a block's coordinates one by one, and `"parallel"` all at once until
            they settle. The iterates are the same; `"auto"` takes the first on CPUs and the second elsewhere.
        prior: `"ash"`, or `"point_normal"`: a point mass and one normal, whose variance is estimated.
    """

    kind: ClassVar[Kind] = Kind.LEAPING

    sigma2_rule: model.Sigma2Rule = eqx.field(static=True, default="package")
    sweep: ExactForm = eqx.field(static=True, default="auto")
    prior: Prior = eqx.field(static=True, default="ash")
    # A fit that will not leap sets this to 0, and is spared their cost.
    _longer_steps: int = eqx.field(static=True, default=LONGER_STEPS)
    # Set only by a caller that will run a lane again if it fails.
    _is_hasty: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_choice("sigma2_rule", self.sigma2_rule, ("package", "paper"))
        check_choice("sweep", self.sweep, ("auto", "sequential", "parallel"))

    @property
    def _form(self) -> Form:
        return "hasty" if self._is_hasty else self.sweep

    @full_precision
    def start(
        self,
        data: Data,
        coef: ArrayLike | None = None,
        *,
        mixing: ArrayLike | None = None,
        sigma2: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> Params:
        """Parameters from given values. The defaults are no effects, equal weights and the residual variance."""
        if mixing is not None:
            mixing = first(data, mixing)
            mixing = jnp.where(mixing.min() > 0, mixing, (1 - REVIVAL) * mixing + REVIVAL / len(mixing))
        return self._assemble(
            data, *fitted_start(data, coef), self._first_tau(data, coef), mixing, sigma2, grid
        )

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Params:
        """The end of a short lasso path. A key perturbs its penalties, so that restarts differ."""
        tau = self._first_tau(data, None)
        path = lasso_path(data.at(tau), self._form, key, jitter)
        return self._assemble(data, path.coef, path.fitted, tau)

    def _lasso_path(self, data: Data) -> Path:
        return lasso_path(data.at(self._first_tau(data, None)), self._form)

    def _assemble(
        self,
        data: Data,
        coef: Array,
        fitted: Array,
        tau: Array | None,
        mixing: ArrayLike | None = None,
        sigma2: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> Params:
        effects = coef * data.design.norms
        weighted = data.at(tau)
        sigma2 = first(data, sigma2, weighted.residual_variance(coef, fitted))
        sigma2 = first(data, self.sigma2, jnp.maximum(sigma2, data.noise_floor))
        grid = first(data, self.grid, grid, self._first_grid(data, effects, sigma2))
        mixing = first(data, self.mixing, mixing, jnp.full(len(grid), 1 / len(grid)))
        momentum = Momentum(coef, fitted, mixing, jnp.zeros_like(sigma2))
        return Params(coef, mixing, grid, sigma2, fitted, coef * weighted.design.norms, momentum, tau)

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Stats, Float[Array, ""]]:
        """One sweep, and the ELBO at its end."""
        data = data.at(params.tau)
        design = data.design
        sigma2 = params.sigma2
        grid = priors.occupied(params.grid, params.mixing)
        update = model.Update(with_variance=params.tau is not None or self._learns_width)
        effects = params.coef * design.norms
        swept = design.sweep(
            data.y, effects, params.fitted, self._form, update, design.w, params.mixing, grid, sigma2
        )

        z = swept.estimates
        coef = swept.effects * inverse(design.norms)
        swept = swept._replace(fitted=design.without_drift(coef, swept.fitted))
        shrunk = swept.notes.shrunk(z)
        misfit = design.misfit(data.y, coef, swept.fitted)
        varies = design.w > 0
        log_marginals = model.log_marginal(
            jnp.where(varies, swept.notes.marginal, 1), z, 1 / (1 + design.w * grid[-1]), sigma2
        )
        elbo = model.elbo(data.log_likelihood(misfit, sigma2), log_marginals, shrunk, sigma2, varies)
        elbo -= design.mixing_surplus(params.mixing)

        mixing, refitted = design.update_mixing(swept.likelihoods, params.mixing, self._longer_steps)
        squares = misfit + data.leftover + jnp.sum(swept.effects * shrunk)
        spread = _spread(data, swept) if update.with_variance else None
        return Stats(coef, swept.fitted, z, mixing, refitted, squares, spread), elbo

    @full_precision
    def m_step(self, data: Data, stats: Stats, params: Params) -> Params:
        """The EM updates of the weights and of σ², and of any τ and width."""
        design = data.design
        n_effects = design.n_varying * stats.mixing.sum(where=params.grid > 0)

        def noise(squares: Array) -> Array:
            sigma2 = model.update_sigma2(squares, design.dof, params.sigma2, n_effects, self.sigma2_rule)
            return jnp.maximum(sigma2, data.noise_floor)

        mixing = stats.mixing if self.mixing is None else params.mixing
        tau = params.tau
        squares = stats.squares
        if design.background is not None:
            assert stats.spread is not None and tau is not None
            by_tau = profile(
                design.background, stats.spread, design.dof, noise if self.sigma2 is None else params.sigma2
            )
            weights_gain = design.n_varying * rel_entr(mixing, params.mixing).sum()
            tau = jnp.where(
                weights_gain < SETTLED_WEIGHTS, data.or_zero(design.background.peak(by_tau.elbo)), tau
            )
            squares = design.background.interpolate(by_tau.squares, tau)
        sigma2 = noise(squares) if self.sigma2 is None else params.sigma2
        grid = params.grid
        if self._learns_width:
            assert stats.spread is not None
            second_moments = stats.coef**2 + stats.spread.between + sigma2 * stats.spread.within
            width = model.update_width(
                second_moments * design.norms**2 * inverse(design.w), sigma2, n_effects
            )
            # With no effects left it is not defined.
            grid = grid.at[1].set(jnp.where(width > 0, width, grid[1]))
        momentum = Momentum(stats.coef, stats.fitted, mixing, jnp.zeros_like(sigma2))
        return Params(stats.coef, mixing, grid, sigma2, stats.fitted, stats.estimates, momentum, tau)

    @full_precision
    def leap(self, data: Data, stats: Stats, params: Params) -> Params:
        """The M-step, then more steps on the weights, momentum, and a wider grid if the effects need one."""
        plain = self.m_step(data, stats, params)
        last = params.momentum
        push = last.streak / (last.streak + 1)
        refitted = mixing = plain.mixing
        if self.mixing is None:
            floor = jnp.minimum(plain.mixing, FEWEST_COLUMNS / data.design.n_varying)
            refitted = jnp.maximum(stats.refitted, floor)
            growth = jnp.clip(refitted * inverse(last.mixing), 1 / MOMENTUM_LIMIT, MOMENTUM_LIMIT)
            mixing = refitted * growth**push
            mixing = jnp.maximum(mixing / mixing.sum(), floor)
            mixing /= mixing.sum()
        return plain._replace(
            coef=plain.coef + push * (plain.coef - last.coef),
            fitted=plain.fitted + push * (plain.fitted - last.fitted),
            mixing=mixing,
            grid=self._stretched(data, plain.grid, plain.coef * data.design.norms, plain.sigma2),
            momentum=Momentum(plain.coef, plain.fitted, refitted, last.streak + 1),
        )

    @full_precision
    def smooth_step(self, data: Data, params: Params) -> tuple[Params, Float[Array, ""]]:
        """A plain step and its ELBO, with X b found afresh, for the derivative of a fit."""
        params = params._replace(fitted=data.design.times(params.coef))
        stats, elbo = self.e_step(data, params)
        return self.m_step(data, stats, params), elbo

    def outcome(self, data: Data, params: Params, stepped: Params) -> Outcome:
        """The posterior whose ELBO the E-step at `params` reported. `stepped` is the M-step after it."""
        return Outcome(stepped.coef, stepped.estimates, params.mixing, params.grid, params.sigma2, params.tau)

    def workspace(self, data: Data) -> int:
        """Bytes of temporaries for one lane."""
        return TABLES_IN_WORKSPACE * self.n_components * data.design.w.shape[0] * data.dtype.itemsize


def _spread(data: Data, swept: Swept[model.Moments]) -> Spread:
    design = data.design
    between, within = (jnp.where(design.w > 0, part, 0) for part in swept.notes.variances(swept.estimates))
    residuals, beside = (None, 0.0) if design.background is None else design.residuals(data.y, swept.fitted)
    rest = beside + data.leftover + jnp.sum(swept.effects * swept.notes.shrunk(swept.estimates) - between)
    to_coef = inverse(design.norms) ** 2
    return Spread(residuals, rest, between * to_coef, within * to_coef)  # type: ignore[arg-type]

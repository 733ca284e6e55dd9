"""Mr.ASH by gradient ascent on the ELBO: a model that touches X only through products."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxem.base.numerics import choose, full_precision
from jaxem.base.options import check_choice, check_count
from jaxem.em.protocol import Kind
from jaxem.mrash.designs.design import Data, inverse, root
from jaxem.mrash.methods.gradient.lasso import proximal_path
from jaxem.mrash.methods.gradient.objective import Evaluation, Form, Objective, Point
from jaxem.mrash.methods.gradient.optimiser import MEMORY, Descent, LineSearch, Optimizer, moved, unrounded
from jaxem.mrash.methods.gradient.penalty import invert, shrink
from jaxem.mrash.methods.gradient.swaps import FINAL, REMOVED, ROUGH_TOL, Search
from jaxem.mrash.methods.variational import REVIVAL, Outcome, Prior, Variational, first, fitted_start

# EM steps that fit the starting weights to the starting coefficients.
WEIGHT_STEPS = 10
# Arrays of K values for each column that one evaluation holds at a time.
TABLES_IN_WORKSPACE = 4


class Params(NamedTuple):
    """The point to evaluate, and the optimiser's state. For other data build new ones with `start`."""

    point: Point
    grid: Float[Array, " K"]
    guess: Float[Array, " p"] | None  # the direct form's last z
    climb: LineSearch | Descent
    search: Search | None


class Stats(NamedTuple):
    """The ELBO at a point, and its gradient in the optimiser's coordinates."""

    at: Evaluation
    gradient: Float[Array, " round"]


class GradientModel(Variational):
    """Gradient-based variational empirical Bayes (Banerjee, Carbonetto and Stephens), for `em.run`.

    An E-step evaluates the ELBO and its gradient, and an M-step is one update of the optimiser. A step may go
    downhill; the engine returns the highest point.

    Attributes:
        grid: Prior variances in units of σ², increasing, to hold fixed. By default the grid follows the
            data, and stretches when the effects outgrow it.
        mixing: Weights to hold fixed.
        sigma2: A noise variance to hold fixed.
        prior: `"ash"`, or `"point_normal"`: a point mass and one normal, whose variance is estimated.
        form: `"compound"` varies each column's least squares estimate, and `"direct"` its coefficient.
        optimizer: An `optax.GradientTransformation`. The default is L-BFGS with backtracking.
        n_swaps: How many effects the default optimiser tries to hand to a correlated column.
    """

    kind: ClassVar[Kind] = Kind.OPTIMISER

    prior: Prior = eqx.field(static=True, default="ash")
    form: Form = eqx.field(static=True, default="compound")
    optimizer: Optimizer = eqx.field(static=True, default=None)
    n_swaps: int = eqx.field(static=True, default=24)

    def __check_init__(self) -> None:
        check_choice("form", self.form, ("compound", "direct"))
        check_count("n_swaps", self.n_swaps, minimum=0)
        if self.optimizer is not None and not all(
            hasattr(self.optimizer, name) for name in ("init", "update")
        ):
            raise TypeError(
                "optimizer must be an optax.GradientTransformation, such as optax.adam(0.1), or None for "
                f"L-BFGS; got {self.optimizer!r}."
            )

    @property
    def has_differentiable_steps(self) -> bool:  # type: ignore[override]
        """A user's optimiser may hold a line search, which has no reverse mode."""
        return self.optimizer is None

    def objective(self, data: Data, grid: Float[Array, " K"]) -> Objective:
        """The function that the optimiser climbs."""
        return Objective(data, grid, self.mixing, self.sigma2, self.form, self._learns_width)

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
        """Parameters from given values. The defaults are no effects, and a prior and σ² that suit `coef`."""
        return self._assemble(data, coef, self._first_tau(data, coef), mixing, sigma2, grid)

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Params:
        """The end of a short lasso path. A key perturbs its penalties, so that restarts differ."""
        tau = self._first_tau(data, None)
        return self._assemble(data, proximal_path(data.at(tau), key, jitter), tau)

    def _assemble(
        self,
        data: Data,
        coef: ArrayLike | None,
        tau: Array | None,
        mixing: ArrayLike | None = None,
        sigma2: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> Params:
        log_tau = None
        if tau is not None and data.design.background is not None:
            tau = data.design.background.within_range(tau)
            log_tau = jnp.log(tau)
            tau = data.or_zero(tau)
        weighted = data.at(tau)
        design = weighted.design
        coef, fitted = fitted_start(weighted, coef)
        effects = coef * design.norms
        floor = data.noise_floor
        sigma2 = first(data, sigma2, weighted.residual_variance(coef, fitted))
        sigma2 = first(data, self.sigma2, jnp.maximum(sigma2, 2 * floor))
        sigma = jnp.sqrt(sigma2)
        if self.grid is None and grid is None:
            grid = self._first_grid(data, coef * data.design.norms, sigma2)
            grid = self._stretched(weighted, grid, effects, sigma2)
        grid = first(data, self.grid, grid)
        if mixing is not None:
            mixing = jnp.maximum(first(data, mixing), REVIVAL / (len(grid) * design.n_varying))
        elif self.mixing is None:
            mixing = _fit_weights((effects + design.products(data.y, fitted)) / sigma, design.w, grid)
        mixing = first(data, self.mixing, mixing)

        z = sigma * invert(effects / sigma, design.w, mixing, grid)
        log_noise = jnp.log(jnp.maximum(sigma2 - floor, floor))
        compound = Point(z, root(mixing), jnp.zeros_like(sigma), log_noise, log_tau)
        point = compound._replace(columns=effects) if self.form == "direct" else compound
        guess = z if self.form == "direct" else None
        origin = jnp.zeros(self.objective(data, grid).n_coordinates, data.dtype)
        if self.optimizer is not None:
            return Params(point, grid, guess, Descent.begin(self.optimizer, origin), None)
        return Params(point, grid, guess, LineSearch.begin(point, origin), Search.begin(compound, grid))

    def _stretched(self, data: Data, grid: Array, effects: Array, sigma2: Array) -> Float[Array, " K"]:
        """A derivative holds the stretch fixed. It follows the optimiser's passing points, so is jagged in the data."""
        stretched = jax.lax.stop_gradient(super()._stretched(data, grid, effects, sigma2))
        held = jax.lax.stop_gradient(grid)
        return stretched + (grid - held) * (stretched * inverse(held))

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Stats, Float[Array, ""]]:
        """The ELBO and its gradient."""
        objective = self.objective(data, params.grid)
        at = objective.evaluate(params.point, params.guess)
        return Stats(at, objective.round_gradient(at)), at.elbo

    @full_precision
    def m_step(self, data: Data, stats: Stats, params: Params) -> Params:
        """One update of the optimiser, unless the grid stretches or the search for a better optimum moves."""
        at = stats.at
        objective = self.objective(data, params.grid)
        grid = self._stretched(objective.weighted(params.point), params.grid, at.effects, at.sigma2)
        if isinstance(params.climb, Descent):
            assert self.optimizer is not None
            climb, point = params.climb.step(self.optimizer, objective, params.point, at, stats.gradient)
            return Params(point, grid, None if params.guess is None else at.compound.columns, climb, None)

        assert params.search is not None
        climb, point = params.climb.step(objective, params.point, at, stats.gradient)
        levelled = params.climb.has_settled(at, stats.gradient, ROUGH_TOL)
        search, jumps, target = params.search.advance(at, params.grid, levelled, self.n_swaps)
        stretches = (grid[-1] > params.grid[-1]) & params.climb.accepts(at) & (params.search.phase != REMOVED)
        search, (target, grid) = choose(stretches, (params.search, (at.compound, grid)), (search, target))
        jumps |= stretches
        landing = self.objective(data, grid).from_compound(target)
        point, grid, z = choose(
            jumps, (landing, grid, target.columns), (point, params.grid, at.compound.columns)
        )
        return Params(point, grid, None if params.guess is None else z, climb.restarted(jumps), search)

    @full_precision
    def has_converged(self, data: Data, stats: Stats, params: Params, tol: Array) -> Bool[Array, ""]:
        """Whether no move is left to try, and the gradient promises less than `tol`."""
        settled = params.climb.has_settled(stats.at, stats.gradient, unrounded(tol, stats.at))
        weighted = self.objective(data, params.grid).weighted(params.point)
        settled &= (
            self._stretched(weighted, params.grid, stats.at.effects, stats.at.sigma2)[-1] == params.grid[-1]
        )
        return settled if params.search is None else settled & (params.search.phase == FINAL)

    @full_precision
    def smooth_step(self, data: Data, params: Params) -> tuple[Params, Float[Array, ""]]:
        """A step along the round gradient, with no line search or memory, for the derivative of a fit."""
        objective = self.objective(data, params.grid)
        stats, elbo = self.e_step(data, params)
        change, _ = objective.frame(stats.at)(stats.gradient)
        return jax.lax.stop_gradient(params)._replace(
            point=moved(params.point, change), grid=params.grid
        ), elbo

    @full_precision
    def outcome(self, data: Data, params: Params, stepped: Params | None = None) -> Outcome:
        """The posterior whose ELBO the E-step at `params` reports."""
        objective = self.objective(data, params.grid)
        scores = objective.scores(params.point, params.guess)
        (coef, _), _ = objective.posterior(params.point, scores)
        mixing, grid, sigma2 = objective.prior(params.point)
        return Outcome(coef, jnp.sqrt(sigma2) * scores, mixing, grid, sigma2, objective.tau(params.point))

    def workspace(self, data: Data) -> int:
        """Bytes of temporaries for one lane."""
        per_column = TABLES_IN_WORKSPACE * self.n_components + 2 * MEMORY
        return (per_column * data.design.w.shape[0] + data.design.n_temporaries) * data.dtype.itemsize


def _fit_weights(scores: Array, w: Array, grid: Array) -> Float[Array, " K"]:
    """A few EM steps from equal weights, which leave each at least a hundredth of a column's worth."""
    uniform = jnp.full_like(grid, 1 / len(grid))
    active = (w > 0).astype(w.dtype)
    likelihoods = shrink(scores, w, uniform, grid).ratios

    def step(_: int, mixing: Array) -> Array:
        counts = mixing * (likelihoods @ (active / (mixing @ likelihoods))) + uniform / 100
        return counts / counts.sum()

    return jax.lax.fori_loop(0, WEIGHT_STEPS, step, uniform)

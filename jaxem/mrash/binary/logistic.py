"""Logistic regression by variational empirical Bayes, as a run of Gaussian fits with weighted rows.

Under the variational posterior a row's log odds η_i are about normal, with the mean m_i and the variance v_i. So

    ELBO = Σ_i E log p(y_i | η_i) − KL(posterior, prior)

is found by quadrature. At any posterior it has the slopes of a Gaussian regression's ELBO, whose rows have

    the weight W_i = E σ′(η_i)    and the response m_i + (y_i − E σ(η_i)) / W_i,    with σ(η) = 1 / (1 + exp(−η))

An iteration takes a few steps of either method on that regression, and finds the weights and responses again.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxem.base.numerics import choose, full_precision, normal_nodes
from jaxem.base.status import Status
from jaxem.em.loop import run_to_end
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.em.step import SMALLEST_SCALE, TIE_ROUNDINGS
from jaxem.mrash.binary.cases import Cases, genetic_values
from jaxem.mrash.binary.summary import describe_cases
from jaxem.mrash.designs.design import Data, root
from jaxem.mrash.designs.rows import RowDesign
from jaxem.mrash.methods.lasso import Path
from jaxem.mrash.methods.variational import Outcome, Variational
from jaxem.mrash.summary import describe, summarise

NODES = 24
# No weight is below this share of the mean one, or a confident mistake would have a response without bound.
LEAST_WEIGHT = 1e-3
# A step that lowers the ELBO is halved and tried again, unless it is this short. One that is kept grows by this factor.
SHORTEST_STEP = 2.0**-8
GROWTH = 1.5
# Probabilities are kept this far from 0 and 1 where their probits are taken.
SUREST = 1e-6
# Vectors of rows that one lane holds at a time, for each node.
VECTORS_PER_NODE = 3


class Working(NamedTuple):
    """The rows of a Gaussian regression, in the form in which a step mixes two of them."""

    weights: Float[Array, " n"]
    pulls: Float[Array, " n"]  # the weights times the responses


class Round(NamedTuple):
    """The end of one Gaussian fit."""

    fitted_to: Working
    outcome: Outcome  # whose σ² is one over the mean weight
    aim: Working  # the regression that has the ELBO's slopes there
    elbo: Float[Array, ""]
    has_converged: Bool[Array, ""]


class Params(NamedTuple):
    last: Round  # the last that was kept
    step: Float[Array, ""]  # how far to go towards its aim
    change: Float[Array, ""]  # in the ELBO, over the length of the last step


class Moments(NamedTuple):
    """Of each row's log odds, and the mean of Xb and any background in the design's form."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    genetic: Array

    def expect(self) -> tuple[Array, Array, Array]:
        """E log(1 + exp η), E σ(η) and E σ′(η)."""
        nodes, weights = (jnp.asarray(part, self.mean.dtype) for part in normal_nodes(NODES))
        eta = self.mean[None] + nodes[:, None] * root(self.variance)[None]
        odds = jnp.exp(-jnp.abs(eta))  # of the less likely class
        return (
            weights @ (jnp.maximum(eta, 0) + jnp.log1p(odds)),
            weights @ (jnp.where(eta > 0, 1, odds) / (1 + odds)),
            weights @ (odds / (1 + odds) ** 2),
        )


def _softened(cases: Cases) -> Float[Array, " n"]:
    """y with one more observation, spread over all rows, that is a case as often as they are.

    Where a column or a covariate separates the cases from the controls, the likelihood then still has a peak.
    """
    return cases.y + (cases.mean(cases.y) - cases.y) / (1 + cases.counts.sum())


def _working(cases: Cases, moments: Moments) -> Working:
    _, probabilities, weights = moments.expect()
    weights = cases.usable(jnp.maximum(weights, LEAST_WEIGHT * cases.mean(weights)))
    return Working(weights, weights * moments.mean + _softened(cases) - probabilities)


def _without_effects(cases: Cases) -> Working:
    share = jnp.where(cases.has_both, cases.mean(cases.y), 0.5)
    mean = jnp.full_like(cases.y, logit(share))
    mean -= cases.rows.project(mean) / jnp.where(
        cases.counts > 0, root(cases.counts), 1
    )  # without an intercept
    return _working(cases, Moments(mean, jnp.zeros_like(mean), mean))


def _moments(cases: Cases, working: Working, data: Data, outcome: Outcome) -> Moments:
    design = data.design
    assert isinstance(design, RowDesign)
    genetic = genetic_values(data, design.times(outcome.coef), outcome.tau)
    variances = summarise(data.at(outcome.tau), outcome)["posterior_sd"] ** 2
    if design.background is None or outcome.tau is None:
        by_row = design.row_variances(variances)
    else:
        total = design.background.total_variance(outcome.tau, outcome.sigma2, variances)
        by_row = jnp.full_like(cases.y, total / cases.counts.sum())
    return Moments(cases.predictor(data, working.pulls / working.weights, genetic), by_row, genetic)


class Logistic(DeclaredModel):
    """Its `start`, `init` and `outcome` stand in for those of a Gaussian model. Any grid is of log odds.

    Attributes:
        gaussian: The model of the working regressions.
        tol: Their tolerance.
        n_steps: The most steps that one of them takes.
        accelerate: Whether those leap.
    """

    kind: ClassVar[Kind] = Kind.OPTIMISER

    gaussian: Variational
    tol: ArrayLike
    n_steps: int = eqx.field(static=True)
    accelerate: bool = eqx.field(static=True)

    def _regression(self, cases: Cases, working: Working) -> tuple[Variational, Data]:
        """The weights' mean goes into σ², so that the design keeps its scale."""
        weight = cases.mean(working.weights)
        grid = None if self.gaussian.grid is None else self.gaussian.grid * weight
        model = dataclasses.replace(self.gaussian, sigma2=1 / weight, grid=grid)
        return model, cases.regression(working.pulls / working.weights, working.weights / weight)

    def _first(self, model: Variational, data: Data, working: Working, params: PyTree) -> Params:
        lowest = jnp.asarray(-jnp.inf, data.dtype)
        last = Round(working, model.outcome(data, params, params), working, lowest, jnp.asarray(False))
        return Params(last, jnp.ones_like(lowest), -lowest)

    @full_precision
    def start(
        self,
        cases: Cases,
        coef: ArrayLike | None = None,
        *,
        mixing: ArrayLike | None = None,
        sigma2: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> Params:
        """An earlier fit's `sigma2` has no use here, and `grid` is in units of the first regression's."""
        working = _without_effects(cases)
        model, data = self._regression(cases, working)
        return self._first(model, data, working, model.start(data, coef, mixing=mixing, grid=grid))

    @full_precision
    def init(self, cases: Cases, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Params:
        working = _without_effects(cases)
        model, data = self._regression(cases, working)
        return self._first(model, data, working, model.init(data, key, jitter))

    def _lasso_path(self, cases: Cases) -> Path:
        model, data = self._regression(cases, _without_effects(cases))
        return model._lasso_path(data)  # type: ignore[attr-defined]

    @full_precision
    def e_step(self, cases: Cases, params: Params) -> tuple[Round, Float[Array, ""]]:
        """A Gaussian fit a step further on, and the ELBO of its posterior."""
        last = params.last
        working = jax.tree.map(lambda old, new: old + params.step * (new - old), last.fitted_to, last.aim)
        model, data = self._regression(cases, working)
        grid = last.outcome.grid * last.outcome.sigma2 / model.sigma2
        start = model.start(data, last.outcome.coef, mixing=last.outcome.mixing, grid=grid)
        end, _ = run_to_end(model, data, start, jnp.asarray(self.tol), self.n_steps, self.accelerate)
        outcome = model.outcome(data, end.params, end.stepped)
        moments = _moments(cases, working, data, outcome)

        # The Gaussian ELBO has the same divergence from the prior.
        misfit = data.design.misfit(data.y, outcome.coef, moments.genetic) / outcome.sigma2
        divergence = -end.objective - (misfit + (cases.counts * working.weights) @ moments.variance) / 2
        elbo = cases.counts @ (_softened(cases) * moments.mean - moments.expect()[0]) - divergence
        # A step so long that its fit fails is only a step to take back.
        elbo = jnp.where(jnp.isfinite(elbo) | (params.step <= SHORTEST_STEP), elbo, last.elbo - 1)
        return Round(
            working, outcome, _working(cases, moments), elbo, end.status == int(Status.CONVERGED)
        ), elbo

    def m_step(self, cases: Cases, stats: Round, params: Params) -> Params:
        gain = stats.elbo - params.last.elbo
        rounding = TIE_ROUNDINGS * jnp.finfo(cases.dtype).eps * (jnp.abs(stats.elbo) + SMALLEST_SCALE)
        is_kept = (gain >= -rounding) | (params.step <= SHORTEST_STEP)
        step = jnp.where(gain >= -rounding, jnp.minimum(GROWTH * params.step, 1), params.step / 2)
        change = jnp.maximum(jnp.abs(gain) - rounding, 0) / params.step
        return Params(choose(is_kept, stats, params.last), jnp.maximum(step, SHORTEST_STEP), change)

    def is_last_step(
        self, cases: Cases, stats: Round, params: Params, stepped: Params, tol: Array
    ) -> Bool[Array, ""]:
        """Whether two steps in a row have hardly changed the ELBO, for their length."""
        return stats.has_converged & (params.change < tol) & (stepped.change < tol)

    def is_sound(self, cases: Cases, params: Params) -> Bool[Array, ""]:
        return cases.has_both & jnp.any(cases.design.w != 0)

    def workspace(self, cases: Cases) -> int:
        by_row = VECTORS_PER_NODE * NODES * len(cases.y) * cases.dtype.itemsize
        return by_row + 2 * self.gaussian.workspace(cases)  # type: ignore[arg-type]

    @full_precision
    def report(self, cases: Cases, stepped: Params) -> dict[str, Array]:
        """The estimates in log odds, as those of a regression whose σ² is 1."""
        working, outcome = stepped.last[:2]
        _, data = self._regression(cases, working)
        moments = _moments(cases, working, data, outcome)
        fields = describe(data, outcome)
        fields["grid"] = outcome.grid * outcome.sigma2 if self.gaussian.grid is None else self.gaussian.grid  # type: ignore[assignment]
        fields["sigma2"] = jnp.ones_like(outcome.sigma2)
        fields["column_norms"] /= jnp.sqrt(outcome.sigma2)
        values = working.pulls / working.weights
        variance = cases.mean(moments.variance)
        return describe_cases(cases, fields, "logit", values, moments.genetic, variance, outcome.sigma2)

    @full_precision
    def outcome(self, cases: Cases, params: Params, stepped: Params) -> Outcome:
        """The posterior in probits, for the sampler to set out from. A grid that was given stays as it is."""
        working, outcome = stepped.last[:2]
        moments = _moments(cases, working, self._regression(cases, working)[1], outcome)
        probabilities = jnp.clip(moments.expect()[1], SUREST, 1 - SUREST)
        predictor = ndtri(probabilities)
        # The ratio of the two links' information is the square of that of their small effects.
        weights = probabilities * (1 - probabilities)
        ratio = cases.mean(norm.pdf(predictor) ** 2 / weights) / cases.mean(weights)
        noise = outcome.sigma2 / ratio
        return Outcome(
            outcome.coef / jnp.sqrt(ratio),
            outcome.estimates / jnp.sqrt(ratio),
            outcome.mixing,
            outcome.grid * noise if self.gaussian.grid is None else jnp.asarray(self.gaussian.grid),
            jnp.ones_like(noise),
            None if outcome.tau is None else outcome.tau * noise,
            predictor,
            noise,
        )

"""Logistic regression by variational empirical Bayes, as a run of Gaussian fits with weighted rows.

Under the variational posterior a row's log odds η_i are about normal, with the mean m_i and the variance v_i. So

    ELBO = Σ_i E log p(y_i | η_i) − KL(posterior, prior)

is found by quadrature. At any posterior it has the slopes of a Gaussian regression's ELBO, whose rows have

    the weight W_i = E σ′(η_i)    and the response m_i + (y_i − E σ(η_i)) / W_i,    with σ(η) = 1 / (1 + exp(−η))

An iteration takes a few steps of either method on that regression, and finds the weights and responses again.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxem.base.numerics import choose, count_bytes, full_precision, normal_nodes
from jaxem.base.status import Status
from jaxem.em.loop import run_to_end
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.em.step import SMALLEST_SCALE, TIE_ROUNDINGS
from jaxem.mrash.binary.cases import Cases, genetic_values
from jaxem.mrash.binary.summary import describe_cases
from jaxem.mrash.designs.design import Data, root
from jaxem.mrash.methods import coordinate
from jaxem.mrash.methods.lasso import Path
from jaxem.mrash.methods.variational import Outcome, Variational
from jaxem.mrash.summary import describe, summarise

NODES = 24
# No weight is below this share of the mean one, or a confident mistake would have a response without bound.
LEAST_WEIGHT = 1e-3
# A step goes part of the way to the new weights and responses. The first, from a linear fit, is apt to overshoot.
FIRST_STEP = 0.5
GROWTH = 1.25
# One that lowers the ELBO halves the next, down to this length. A fit that was cut short can lower it at any length.
SHORT_STEP = 1 / 8
# No step is longer than this over the number that have lowered it, so that a run cannot swing for ever.
FALLS = 4
# One that loses more than this many nats is taken back and halved, unless it is as short as that.
WORST_FALL = 5.0
SHORTEST_STEP = 2.0**-8
# Probabilities are kept this far from 0 and 1 where their probits are taken.
SUREST = 1e-6
# Vectors of rows that one lane holds at a time, for each node.
VECTORS_PER_NODE = 3
# Copies of a background's design and axes that one lane holds while it rotates them.
ROTATIONS_HELD = 3


class Working(NamedTuple):
    """The rows of a Gaussian regression, in the form in which a step mixes two of them."""

    weights: Float[Array, " n"]
    pulls: Float[Array, " n"]  # the weights times the responses

    @property
    def responses(self) -> Float[Array, " n"]:
        return self.pulls / self.weights


class Round(NamedTuple):
    """The end of one Gaussian fit."""

    fitted_to: Working
    outcome: Outcome  # whose σ² is one over the mean weight
    aim: Working  # the regression that has the ELBO's slopes there
    elbo: Float[Array, ""]
    has_converged: Bool[Array, ""]
    probabilities: Float[Array, " n"]
    # To report. They are found here, since a background's rotation costs too much to repeat.
    fields: dict[str, Array]


class Params(NamedTuple):
    last: Round  # the last that was kept
    step: Float[Array, ""]  # how far to go towards its aim
    change: Float[Array, ""]  # in the ELBO, over the length of the last step
    n_falls: Float[Array, ""]


def _expect(mean: Float[Array, " n"], variance: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """E log(1 + exp η), E σ(η) and E σ′(η)."""
    nodes, weights = (jnp.asarray(part, mean.dtype) for part in normal_nodes(NODES))
    eta = mean[None] + nodes[:, None] * root(variance)[None]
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


def _without_effects(cases: Cases) -> Working:
    share = jnp.where(cases.has_both, cases.mean(cases.y), 0.5)
    weight = share * (1 - share)
    return Working(jnp.full_like(cases.y, weight), weight * logit(share) + _softened(cases) - share)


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

    def _model(self, weight: Array) -> Variational:
        """The rows' mean weight goes into σ², so that the design keeps its scale."""
        grid = None if self.gaussian.grid is None else self.gaussian.grid * weight
        return dataclasses.replace(self.gaussian, sigma2=1 / weight, grid=grid)

    def _grid(self, outcome: Outcome, scale: Array) -> Float[Array, " K"]:
        """The variances of its effects, times `scale`. A grid that was given stays as it is."""
        return outcome.grid * scale if self.gaussian.grid is None else jnp.asarray(self.gaussian.grid)

    def _first(self, cases: Cases, begin: Callable[[Variational, Data], PyTree]) -> Params:
        working = _without_effects(cases)
        model = self._model(working.weights[0])
        data = cases.regression(working.responses)
        start = begin(model, data)
        outcome = model.outcome(data, start, start)
        lowest = jnp.asarray(-jnp.inf, cases.dtype)
        shapes = eqx.filter_eval_shape(self._round, cases, cases, working, data, outcome, lowest)
        last = jax.tree.map(jnp.zeros_like, shapes)
        last = last._replace(fitted_to=working, outcome=outcome, aim=working, elbo=lowest)
        return Params(last, jnp.ones_like(lowest), -lowest, jnp.zeros_like(lowest))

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
        return self._first(cases, lambda model, data: model.start(data, coef, mixing=mixing, grid=grid))

    @full_precision
    def init(self, cases: Cases, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Params:
        return self._first(cases, lambda model, data: model.init(data, key, jitter))

    def _lasso_path(self, cases: Cases) -> Path:
        working = _without_effects(cases)
        return self._model(working.weights[0])._lasso_path(cases.regression(working.responses))  # type: ignore[attr-defined]

    @full_precision
    def e_step(self, cases: Cases, params: Params) -> tuple[Round, Float[Array, ""]]:
        """A Gaussian fit a step further on, and the ELBO of its posterior."""
        last = params.last
        working = jax.tree.map(lambda old, new: old + params.step * (new - old), last.fitted_to, last.aim)
        weight = cases.mean(working.weights)
        weighted = cases.reweighted(working.weights / weight)
        data = weighted.regression(working.responses)
        model = self._model(weight)
        ratio = last.outcome.sigma2 * weight  # of the last σ² to this one
        start = model.start(
            data, last.outcome.coef, mixing=last.outcome.mixing, grid=last.outcome.grid * ratio
        )
        if isinstance(start, coordinate.Params) and (tau := last.outcome.tau) is not None:
            # From GBLUP's τ, a few sweeps would never settle.
            assert data.design.background is not None
            start = start._replace(
                tau=jnp.where(tau > 0, data.design.background.within_range(tau * ratio), 0)
            )
        end, _ = run_to_end(model, data, start, jnp.asarray(self.tol), self.n_steps, self.accelerate)
        outcome = model.outcome(data, end.params, end.stepped)
        found = self._round(cases, weighted, working, data, outcome, end.objective)
        # A step so long that its fit fails is only a step to take back.
        counts = jnp.isfinite(found.elbo) | (params.step <= SHORTEST_STEP)
        elbo = jnp.where(counts, found.elbo, last.elbo - 2 * WORST_FALL)
        return found._replace(elbo=elbo, has_converged=end.status == int(Status.CONVERGED)), elbo

    def _round(
        self,
        cases: Cases,
        weighted: Cases,
        working: Working,
        data: Data,
        outcome: Outcome,
        gaussian_elbo: Array,
    ) -> Round:
        summary = summarise(data.at(outcome.tau), outcome)
        genetic = genetic_values(data, data.design.times(outcome.coef), outcome.tau)
        mean = weighted.predictor(working.responses, genetic)
        variance = weighted.row_variances(summary["posterior_sd"] ** 2, outcome.tau, outcome.sigma2)
        normalisers, probabilities, weights = _expect(mean, variance)
        weights = jnp.maximum(weights, LEAST_WEIGHT * cases.mean(weights))
        y = _softened(cases)

        # The Gaussian ELBO has the same divergence from the prior.
        squares = data.design.misfit(data.y, outcome.coef, genetic) + weighted.counts @ variance
        divergence = -gaussian_elbo - squares / (2 * outcome.sigma2)
        elbo = cases.counts @ (y * mean - normalisers) - divergence

        # The estimates are reported as those of a regression whose σ² is 1.
        fields = describe(data, outcome, summary)
        fields["grid"] = self._grid(outcome, outcome.sigma2)
        fields["sigma2"] = jnp.ones_like(outcome.sigma2)
        fields["column_norms"] /= jnp.sqrt(outcome.sigma2)
        if "row_coef" in fields:
            fields["row_coef"] = cases.row_coef_of(weighted, fields["row_coef"])
        fields = describe_cases(cases, fields, "logit", mean, cases.mean(variance), outcome.sigma2)
        aim = Working(weights, weights * mean + y - probabilities)
        return Round(working, outcome, aim, elbo, jnp.asarray(False), probabilities, fields)

    def m_step(self, cases: Cases, stats: Round, params: Params) -> Params:
        gain = stats.elbo - params.last.elbo
        rounding = TIE_ROUNDINGS * jnp.finfo(cases.dtype).eps * (jnp.abs(stats.elbo) + SMALLEST_SCALE)
        is_kept = (gain > -WORST_FALL) | (params.step <= SHORTEST_STEP)
        step = jnp.select(
            [jnp.isinf(params.last.elbo), gain >= -rounding, is_kept],
            [FIRST_STEP, GROWTH * params.step, jnp.maximum(params.step / 2, SHORT_STEP)],
            params.step / 2,
        )
        change = jnp.maximum(jnp.abs(gain) - rounding, 0) / params.step
        n_falls = params.n_falls + (gain < -rounding)
        step = jnp.minimum(step, FALLS / jnp.maximum(n_falls, FALLS))
        return Params(choose(is_kept, stats, params.last), step, change, n_falls)

    def is_last_step(
        self, cases: Cases, stats: Round, params: Params, stepped: Params, tol: Array
    ) -> Bool[Array, ""]:
        """Whether two steps in a row have hardly changed the ELBO, for their length."""
        return stats.has_converged & (params.change < tol) & (stepped.change < tol)

    def is_sound(self, cases: Cases, params: Params) -> Bool[Array, ""]:
        return cases.has_both & jnp.any(cases.design.w != 0)

    def workspace(self, cases: Cases) -> int:
        by_row = VECTORS_PER_NODE * NODES * len(cases.y) * cases.dtype.itemsize
        rotation = 0 if cases.axes is None else ROTATIONS_HELD * count_bytes((cases.design, cases.axes))
        return by_row + rotation + 2 * self.gaussian.workspace(cases)  # type: ignore[arg-type]

    @full_precision
    def outcome(self, cases: Cases, params: Params, stepped: Params) -> Outcome:
        """The posterior in probits, for the sampler to set out from."""
        outcome = stepped.last.outcome
        probabilities = jnp.clip(stepped.last.probabilities, SUREST, 1 - SUREST)
        predictor = ndtri(probabilities)
        # The ratio of the two links' information is the square of that of their small effects.
        weights = probabilities * (1 - probabilities)
        ratio = cases.mean(norm.pdf(predictor) ** 2 / weights) / cases.mean(weights)
        noise = outcome.sigma2 / ratio
        return Outcome(
            outcome.coef / jnp.sqrt(ratio),
            outcome.estimates / jnp.sqrt(ratio),
            outcome.mixing,
            self._grid(outcome, noise),
            jnp.ones_like(noise),
            None if outcome.tau is None else outcome.tau * noise,
            predictor,
            noise,
        )

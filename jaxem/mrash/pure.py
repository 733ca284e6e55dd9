"""A whole Mr.ASH fit as one pure function, for use inside `jit`, `vmap` and simulation studies."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.base.numerics import as_key, full_precision
from jaxem.base.options import check_choice, check_flag, check_runs
from jaxem.base.status import Status, is_sound
from jaxem.base.types import KeyLike
from jaxem.em.loop import run_to_end
from jaxem.em.nesting import map_lanes
from jaxem.em.result import take
from jaxem.em.runtime.compiling import jitted
from jaxem.em.runtime.kernels import loop
from jaxem.em.runtime.options import RunOptions
from jaxem.em.verdicts import rank_starts
from jaxem.mrash.background import PRICE, choose_run
from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.binary.logistic import Logistic
from jaxem.mrash.designs import panel
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.designs.preparing import as_scale, prepare, prepare_cases
from jaxem.mrash.designs.statistics import TracedStatistics
from jaxem.mrash.inputs.statistics import as_traced_statistics
from jaxem.mrash.job import Start, report, set_out
from jaxem.mrash.methods.gibbs.chain import Sampler, Target
from jaxem.mrash.methods.gibbs.pooling import pool
from jaxem.mrash.methods.variational import Outcome, Variational
from jaxem.mrash.settings import check_settings
from jaxem.mrash.solutions import FullSolution, LogitSolution, ProbitSolution, Solution

T = TypeVar("T")


class Solver(eqx.Module):
    """The checked options of a pure fit."""

    model: Variational | Logistic
    start: Start | None
    key: PRNGKeyArray
    tol: Float[Array, ""]
    max_iter: int = eqx.field(static=True)
    n_starts: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    sampler: Sampler | None = None
    n_chains: int = eqx.field(static=True, default=0)
    strides: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls,
        p: int,
        dtype: jnp.dtype,
        method: str,
        init: str | ArrayLike,
        n_starts: int,
        key: KeyLike,
        tol: ArrayLike | None,
        max_iter: int | None,
        **options: Any,
    ) -> "Solver":
        settings = check_settings(method=method, max_iter=max_iter, **options)
        tol = settings.tol if tol is None else tol
        RunOptions(tol, settings.max_iter)  # type: ignore[arg-type]
        if isinstance(init, str):
            start = Start() if check_choice("init", init, ("lasso", "zero")) == "zero" else None
        elif (coef := jnp.asarray(init)).shape == (p,):
            start = Start(coef.astype(dtype))
        else:
            raise ValueError(f"init has the shape {coef.shape} but X has {p} columns.")
        model = settings._whole_model(dtype, None, jnp.asarray(tol, dtype))
        return cls(
            model,
            start,
            as_key(key),
            jnp.asarray(tol, float),
            settings.max_iter,
            check_runs("n_starts", n_starts),
            method,
            settings._sampler(as_key(key)) if method == "gibbs" else None,
            settings.n_chains or 0,
            settings._strides,
        )

    def afresh(self) -> "Solver":
        """The solver of a replicate: one start, and no given coefficients."""
        start = self.start if self.start is None or self.start.coef is None else None
        return dataclasses.replace(self, start=start, n_starts=1)

    def fields(self, data: Data | Cases) -> dict[str, Array]:
        """The estimates of the best start, or of chains from there, in the design's own terms."""
        fields = self._best_start(data)
        if self.sampler is None:
            return fields
        sampled, status = _sample(self.sampler, self.n_chains, self.strides, data, fields.pop("_outcome"))
        return fields | sampled | {"status": jnp.where(is_sound(fields["status"]), status, fields["status"])}

    def _best_start(self, data: Data | Cases) -> dict[str, Any]:
        if self.n_starts == 1:
            return self._one_start(data, None)
        ends = map_lanes(lambda number: self._one_start(data, number), self.n_starts)
        return take(ends, rank_starts(ends["elbo"], ends["status"])[0])

    def _one_start(self, data: Data | Cases, number: Array | None) -> dict[str, Array]:
        if data.design.background is None:
            return self._run(data, number)
        ends = jax.lax.map(
            lambda held: self._run(dataclasses.replace(data, holds_tau=held), number),
            jnp.array([True, False]),
        )
        return take(ends, choose_run(ends["elbo"], ends["status"], PRICE))

    def _run(self, data: Any, number: Array | None) -> dict[str, Array]:
        params = set_out(self.model, data, self.start, number, self.key)
        # The sweep that evaluates the start moves it too, so it counts.
        state, _ = run_to_end(
            self.model, data, params, self.tol, self.max_iter - 1, self.method in ("accelerated", "gibbs")
        )
        fields: dict[str, Any] = report(self.model, data, state, self.method == "em")
        if self.sampler is not None:
            fields["_outcome"] = self.model.outcome(data, state.params, state.stepped)
        return fields | {"elbo": state.objective, "n_iter": state.n_iter + 1, "status": state.status}

    def starting_from(self, change: Callable[[Array], Array]) -> "Solver":
        """With any given coefficients changed into the design's."""
        if self.start is None or self.start.coef is None:
            return self
        return dataclasses.replace(self, start=Start(change(jnp.asarray(self.start.coef))))


def _sample(
    sampler: Sampler, n_chains: int, strides: tuple[int, ...], data: Data | Cases, origin: Outcome
) -> tuple[dict[str, Array], Array]:
    """The pooled estimates and the status of chains that take the first stride at which they agree, or the last."""

    @jax.jit  # or finding the shapes would trace it a second time
    def pooled(attempt: Array) -> tuple[dict[str, Array], Array]:
        stride = jnp.asarray(strides, jnp.int32)[attempt]

        def run(number: Array) -> dict[str, Array]:
            target = Target(data, origin, jnp.stack([jnp.zeros_like(number), number]), stride)
            end = loop(
                stride * sampler.n_steps,
                lambda _, chain: sampler.e_step(target, chain)[0],
                sampler.init(target),
            )
            return sampler.report(target, end)

        return take(pool(take(map_lanes(run, n_chains), None)), 0)

    origin = _without_derivative(
        'method="gibbs" has no derivative: its draws jump between components. Use another method.', origin
    )
    nothing = jax.tree.map(jnp.zeros_like, pooled.eval_shape(jnp.int32(0))[0])
    return jax.lax.while_loop(
        lambda carry: (carry[0] < len(strides)) & (carry[2] == int(Status.MAX_ITER)),
        lambda carry: (carry[0] + 1, *pooled(carry[0])),
        (jnp.int32(0), nothing, jnp.int32(Status.MAX_ITER)),
    )[1:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(message: str, values: T) -> T:
    return values


@_without_derivative.defjvp
def _refuse_derivative(message: str, *_: Any) -> Any:
    raise TypeError(message)


def solve(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    *,
    family: str = "gaussian",
    method: str = "accelerated",
    init: str | ArrayLike = "lasso",
    polygenic: bool = False,
    covariates: Float[ArrayLike, "n c"] | None = None,
    n_chains: int | None = None,
    n_draws: int | None = None,
    n_warmup: int | None = None,
    n_starts: int = 1,
    key: KeyLike = 0,
    standardize: bool = False,
    prior_scale: Float[ArrayLike, " p"] | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
) -> Solution | FullSolution | LogitSolution:
    """Fit one response inside `jax.jit` or `jax.vmap`. It gives no warning, so check `status`.

    The model and the arguments are those of `fit`; `init` is `"lasso"`, `"zero"` or coefficients. With
    `polygenic=True` or `covariates`, which must be numbers, the result is a `FullSolution`. For a binary trait it
    has those fields and `predictor_variance`, predicts probabilities, and has no derivative.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> solutions = jax.vmap(lambda y: mrash.solve(X, y))(np.stack([y, -y]))
        >>> print(np.round(solutions.coef[:, 0].tolist(), 2))
        [ 0.98 -0.98]

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression, and connections with penalized regression. Journal of Machine Learning Research 25(185).
    """
    columns = {
        "covariates": covariates,
        "standardize": standardize,
        "polygenic": polygenic,
        "prior_scale": prior_scale,
    }
    data = (prepare_cases if family == "bernoulli" else prepare)(X, y, **columns)
    options = {"polygenic": polygenic, "n_chains": n_chains, "n_draws": n_draws, "n_warmup": n_warmup}
    solver = Solver.of(
        len(data.design.w), data.dtype, method, init, n_starts, key, tol, max_iter, family=family, **options
    )
    return _solve_cases(solver, data) if isinstance(data, Cases) else solve_rows(solver, data)


def _in_users_terms(solver: Solver, data: Data | Cases) -> dict[str, Array]:
    assert data.unshrunk is not None
    scales = data.unshrunk.scales
    if scales is None:
        fields = solver.fields(data)
    else:
        fields = solver.starting_from(lambda coef: coef * inverse(scales)).fields(data)
        fields |= {name: fields[name] * scales for name in ("coef", "posterior_sd", "background_coef")}
    alone = fields["covariate_coef"] if isinstance(data, Cases) else data.unshrunk.alone
    unshrunk = alone - data.unshrunk.per_column @ fields["coef"]
    return fields | {"intercept": unshrunk[0], "covariate_coef": unshrunk[1:]}


@jitted
@full_precision
def solve_rows(solver: Solver, data: Data) -> Solution | FullSolution:
    """`solve`, on prepared data."""
    fields = _in_users_terms(solver, data)
    if data.design.background is None and len(fields["covariate_coef"]) == 0:
        return Solution(*(fields[name] for name in Solution._fields))
    return _full_solution(fields)


@jitted
@full_precision
def _solve_cases(solver: Solver, cases: Cases) -> LogitSolution:
    cases = _without_derivative('family="bernoulli" has no derivative. Take finite differences.', cases)
    fields = _in_users_terms(solver, cases)
    kind = LogitSolution if solver.sampler is None else ProbitSolution
    return kind(*_full_solution(fields), fields["predictor_variance"])


def _full_solution(fields: dict[str, Array]) -> FullSolution:
    zero = jnp.zeros_like(fields["sigma2"])
    none = {
        "background_pve": zero,
        "background_variance": zero,
        "background_coef": jnp.zeros_like(fields["coef"]),
    }
    return FullSolution(*((none | fields)[name] for name in FullSolution._fields))


def solve_z_scores(
    z: Float[ArrayLike, " p"],
    R: Float[ArrayLike, "p p"] | Sequence[ArrayLike],
    n: ArrayLike,
    *,
    panel_size: ArrayLike | None = None,
    method: str = "accelerated",
    init: str | ArrayLike = "lasso",
    polygenic: bool = False,
    prior_scale: Float[ArrayLike, " p"] | None = None,
    n_chains: int | None = None,
    n_draws: int | None = None,
    n_warmup: int | None = None,
    n_starts: int = 1,
    key: KeyLike = 0,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
) -> FullSolution:
    """`fit_z_scores` for one response, inside `jax.jit` or `jax.vmap`. It checks shapes but not values.

    The model and the arguments are those of `fit_z_scores` and `solve`. `z` and `n` are given whole, not as lists.
    No variant is left out for disagreeing with its neighbours, so pass real statistics through `check_z_scores`.
    Each block of R adds to the compiled program, so fit a genome with `fit_z_scores`.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> R = 0.95 ** abs(np.arange(50) - np.arange(50)[:, None])
        >>> solve = jax.vmap(lambda z: mrash.solve_z_scores(z, R, n=10_000, panel_size=500))
        >>> print(np.round(solve(np.stack([12 * R[20], -8 * R[20]])).coef[:, 20].tolist(), 2))
        [ 0.12 -0.08]

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression, and connections with penalized regression. Journal of Machine Learning Research 25(185).
    """
    z, blocks, n, panel_size = as_traced_statistics(z, R, n, panel_size)
    options = {"polygenic": polygenic, "n_chains": n_chains, "n_draws": n_draws, "n_warmup": n_warmup}
    sigma2 = 1 if len(blocks) > 1 else None
    solver = Solver.of(len(z), z.dtype, method, init, n_starts, key, tol, max_iter, sigma2=sigma2, **options)
    scale = as_scale(prior_scale, len(z), z.dtype)
    return _solve_blocks(solver, z, blocks, n, panel_size, check_flag("polygenic", polygenic), scale)


@jitted
@full_precision
def _solve_blocks(
    solver: Solver,
    z: Array,
    blocks: list[Array],
    n: Array,
    panel_size: Array | None,
    polygenic: bool,
    prior_scale: Array | None,
) -> FullSolution:
    statistics = TracedStatistics.of(z, blocks, n, panel_size, polygenic, prior_scale)
    solver = solver.starting_from(lambda coef: statistics.spread(coef) / statistics.multipliers)

    def fit(people: Array) -> dict[str, Array]:
        data = statistics.data(people)
        fields = solver.fields(data)
        sigma2 = 1 if data.omits_constant else None
        fields["elbo"] += panel.to_everyone(
            data.design.n_obs, jnp.median(statistics.n), data.design.dof, sigma2
        )
        return fields

    def revise(people: Array, _: None) -> tuple[Array, dict[str, Array]]:
        assert panel_size is not None
        fields = fit(people)
        shares = jnp.where(is_sound(fields["status"]), statistics.block_sums(fields["block_variances"]), 0)
        revised = panel.effective_people(
            statistics.n, jnp.maximum(statistics.largest_shares(), shares), panel_size
        )
        return jnp.where(panel.has_moved(people, revised), revised, people), fields

    if panel_size is None:
        fields = fit(statistics.n)
    else:
        people = panel.effective_people(statistics.n, statistics.largest_shares(), panel_size)
        fields = take(jax.lax.scan(revise, people, length=1 + panel.REVISIONS)[1], -1)
    for name in fields.keys() & {"coef", "posterior_sd", "background_coef"}:
        fields[name] *= statistics.multipliers
    for name in fields.keys() & {"coef", "posterior_sd", "pip", "lfsr", "background_coef"}:
        fields[name] = fields[name][statistics.positions]
    return _full_solution(fields | {"intercept": jnp.zeros_like(fields["sigma2"])})

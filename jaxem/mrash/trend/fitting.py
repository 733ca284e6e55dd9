"""Trend filtering: Mr.ASH on the differences of a series, at a cost linear in its length."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxem.base.devices import on_tpu
from jaxem.base.numerics import as_key, host_generator
from jaxem.base.options import check_choice, check_count, check_runs
from jaxem.base.releases import enable_x64
from jaxem.base.status import is_sound
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.em.result import arrange, shift
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.memory import check_fits
from jaxem.em.step import State
from jaxem.em.verdicts import keep_best, warn_unconverged
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.tables import Table, as_matrix, working_dtype
from jaxem.mrash.designs.design import Data
from jaxem.mrash.designs.rows import RowDesign, Rows
from jaxem.mrash.inputs.names import Names, by_name
from jaxem.mrash.inputs.sample import IF_MISSING, check_range
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.settings import Settings, check_settings
from jaxem.mrash.summary import summarise
from jaxem.mrash.trend import differences
from jaxem.mrash.trend.result import TrendFit

# The default grid begins where the longest column's prior sd equals its standard error, and spans at least this
# factor in variance.
LEAST_GRID_SPAN = 1e3
# Long columns cancel one another. float32 is kept while their rounding stays below this many noise sds.
FLOAT32_ERROR = 3e-3
# What is left of a polynomial after subtracting its own fit is below this share of its size.
POLYNOMIAL_ROUNDING = 1e-13
# Arrays as long as the series that each start holds: its values, weights and differences, and five results.
SERIES_IN_START = 8


class _Lane(NamedTuple):
    """One start of one series, without its polynomial part and in units of its own scale."""

    y: differences.Values
    weights: differences.Values
    coef: differences.Values


class _Series(Job):
    polynomials: Any
    order: int = eqx.field(static=True)

    def begin(self, lane: _Lane) -> tuple[Data, Any]:
        rows = Rows.of(lane.weights, self.polynomials)
        n_obs = lane.weights.sum()
        dof = rows.dof(n_obs, jnp.sum(lane.weights > 0, dtype=n_obs.dtype), 1)
        design = RowDesign.of(differences.Integration(self.order), rows, n_obs, dof, standardize=False)
        data = design.regression(lane.y)
        grid = None
        if self.model.prior == "ash":
            # Columns differ in length by up to n^(order + ½), which Mr.ASH's own grid does not expect.
            narrowest = 1 / design.w.max()
            sigma2 = data.residual_variance(lane.coef, design.times(lane.coef))
            needed = jnp.max(lane.coef**2) / jnp.maximum(sigma2, jnp.finfo(sigma2.dtype).eps)
            widest = jnp.maximum(needed, LEAST_GRID_SPAN * narrowest)
            grid = jnp.pad(jnp.geomspace(narrowest, widest, self.model.n_components - 1), (1, 0))
        return data, self.model.start(data, lane.coef, grid=grid)

    def finish(self, data: Data, state: State) -> dict[str, Array]:
        outcome = self.model.outcome(data, state.params)
        spline = data.design.times(outcome.coef)
        trend = spline + self.polynomials @ data.design.covariate_coef(data.y, spline)
        return {
            "trend": trend,
            "n_obs": data.design.n_obs,
            "dof": data.design.dof,
            **summarise(data, outcome),
        }


def trend_filter(
    y: TableLike,
    *,
    order: int = 1,
    init: str | TrendFit | TableLike = "knots",
    sample_weight: ColumnLike | None = None,
    missing: str = "raise",
    grid: ColumnLike | None = None,
    mixing: ColumnLike | None = None,
    sigma2: Numbers | None = None,
    prior: str = "ash",
    form: str = "compound",
    optimizer: Optimizer = None,
    n_starts: int = 1,
    key: KeyLike = 0,
    tol: float = 1e-4,
    max_iter: int = 2000,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> TrendFit:
    """Fit a piecewise polynomial trend to an evenly spaced series, learning how many knots it has.

        y = trend + e,    e ~ N(0, σ²I),    diff(trend, order + 1)_j ~ Σ_k π_k N(0, σ² s_k)

    The differences of order `order + 1` get Mr.ASH's prior, and a polynomial of degree `order` is not penalised.
    Arguments not listed are as in `fit`.

    Args:
        y: The series, (n,), or R of them, (n, R). With R above 1 every field gains a leading R axis.
        order: 0 for steps, 1 for joined lines, 2 for a quadratic spline.
        init: `"knots"` searches for them by least squares. Otherwise an earlier fit, or a trend shaped like `y`.
        missing: `"skip"` leaves out NaN values, and carries the trend across them. By default they are an error.
        n_starts: Starts for each series. The first is `init`; the others perturb the search for knots.

    Returns:
        For each series, the best start among those that did not fail.

    Raises:
        ValueError: An argument is unusable, or every series is exactly a polynomial of degree `order`.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> y = np.repeat([0.0, 2.0, 1.0], 100) + 0.2 * np.random.default_rng(0).normal(size=300)
        >>> steps = mrash.trend_filter(y, order=0)
        >>> print(steps.trend[[50, 150, 250]].round(1))
        [0. 2. 1.]

    References:
        Banerjee, Carbonetto and Stephens (2024). Gradient-based optimization for variational empirical Bayes
        multiple regression. arXiv:2411.14570.
    """
    order = check_choice("order", check_count("order", order, minimum=0), (0, 1, 2))
    n_starts = check_runs("n_starts", n_starts)
    key = as_key(key)
    options = {"grid": grid, "mixing": mixing, "sigma2": sigma2, "prior": prior, "form": form}
    settings = check_settings(method="gradient", missing=missing, tol=tol, max_iter=max_iter, **options)
    table = as_matrix(
        y,
        "y",
        allow_nan=settings.missing == "skip",
        if_missing=IF_MISSING.format("carry the trend across them"),
    )
    check_range(table, working_dtype(table))
    settings = settings._matched({"sigma2": sigma2}, Names(responses=table.columns), len(table))
    settings._check_sigma2(table.values.shape[1])
    run = settings._run_options(progress, memory_budget)
    # The starts are found on the host, before the engine can plan.
    needed = SERIES_IN_START * 8 * table.values.size * n_starts
    check_fits(needed, run.budget, f"{n_starts:,} starts of each series", "lower n_starts")
    weights = as_weights(sample_weight, table) * ~np.isnan(table.values.T)
    series, baselines, scales = _detrend(table.values.T, weights, order, settings)
    coef = _start(init, table.columns, series, weights, scales, order, n_starts, key)
    lanes = _Lane(np.repeat(series, n_starts, axis=0), np.repeat(weights, n_starts, axis=0), coef)

    dtype = working_dtype(table)
    if dtype == np.float32 and not on_tpu() and _needs_float64(lanes, order):
        dtype = np.dtype(np.float64)
    with enable_x64(dtype == np.float64):
        model = dataclasses.replace(settings.model(dtype, optimizer), n_swaps=0)  # the start has made them
        ends = run_lanes(
            _Series(model, differences.polynomials(len(table), order).astype(dtype), order),
            _Lane(*(part.astype(dtype) for part in lanes)),
            run,
        )
    ends = arrange(ends, len(series), n_starts)
    result = keep_best(shift(ends, -ends.params.pop("dof") * np.log(scales)))
    fields = dict(result.params, elbo=result.objective, sigma2=result.params["sigma2"] * scales[:, 0] ** 2)
    fields |= {name: fields[name] * scales for name in ("trend", "coef", "posterior_sd")}
    fields["trend"] += baselines
    fields["elbo"] = np.where(is_sound(result.status), fields["elbo"], np.nan)
    several = len(series) > 1
    if not several:
        fields, result = jax.tree.map(lambda leaf: leaf[0], (fields, result))
    warn_unconverged(result.status, "series")
    names = table.columns if several else None
    return TrendFit(**results.plain(fields), **results.run_fields(result), order=order, response_names=names)


def _polynomial_fits(Y: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    basis = differences.polynomials(Y.shape[1], order)
    solved = [np.linalg.lstsq(basis * r[:, None], y * r)[0] for y, r in zip(Y, np.sqrt(weights), strict=True)]
    return np.array(solved) @ basis.T


def _detrend(Y: np.ndarray, weights: np.ndarray, order: int, settings: Settings) -> tuple[np.ndarray, ...]:
    """Each series less its polynomial fit and over its scale; that fit; and that scale."""
    counts = np.count_nonzero(weights, axis=1)
    if counts.min() < order + 3:
        where = f" in column {counts.argmin()}" if len(Y) > 1 else ""
        raise ValueError(
            f"y has {counts.min()} usable values{where}, but a trend "
            f"of order {order} needs at least {order + 3}."
        )
    Y = np.where(weights > 0, Y, 0).astype(np.float64)
    baselines = _polynomial_fits(Y, weights, order)
    left = np.where(weights > 0, Y - baselines, 0)
    varies = np.abs(left).max(axis=1, keepdims=True) > POLYNOMIAL_ROUNDING * np.abs(Y).max(
        axis=1, keepdims=True
    )
    if not varies.any():
        raise ValueError(
            f"y is constant, or exactly a polynomial of degree {order}, so nothing is left to fit."
        )
    variances = np.average(left**2, axis=1, weights=weights) if settings.sigma2 is None else settings.sigma2
    scales = np.where(varies, np.sqrt(variances)[:, None], 1)
    return varies * left / scales, baselines, scales


def _start(
    init: str | TrendFit | TableLike,
    names: tuple[str, ...] | None,
    series: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    order: int,
    n_starts: int,
    key: Array,
) -> np.ndarray:
    """Coefficients for each start of each series."""
    from jaxem.mrash.trend.knots import find_knots, fit_spline  # SciPy's solvers take a while to import

    given = None
    if isinstance(init, str):
        check_choice("init", init, ("knots",))
    else:
        table = (
            Table(np.atleast_2d(init.trend).T, init.response_names)
            if isinstance(init, TrendFit)
            else as_matrix(init, "init")
        )
        rows = np.arange(table.values.shape[1])
        if len(rows) > 1 and set(table.columns or ()) & set(names or ()):
            rows = by_name(rows, table.columns, names, "init")
        trends = table.values.T[rows]
        if trends.shape != series.shape:
            raise ValueError(f"init has trends of the shape {trends.T.shape}, but y has {series.T.shape}.")
        # A fit's own differences are exact, where those of its trend have been rounded.
        if isinstance(init, TrendFit) and init.order == order:
            given = np.atleast_2d(init.coef)[rows] / scales
        else:
            given = np.diff(trends.astype(float), order + 1) / scales
    coef = np.empty((len(series), n_starts, series.shape[1] - order - 1))
    for r, start in np.ndindex(coef.shape[:2]):
        if given is not None and start == 0:
            coef[r, start] = given[r]
            continue
        rng = host_generator(key, start) if start else None
        coef[r, start] = fit_spline(
            series[r], weights[r], find_knots(series[r], weights[r], order, rng), order
        )
    return coef.reshape(-1, coef.shape[-1])


def _needs_float64(lanes: _Lane, order: int) -> bool:
    left = lanes.y - differences.integrate(lanes.coef, order)
    noise = np.average((left - _polynomial_fits(left, lanes.weights, order)) ** 2, 1, lanes.weights)
    sizes = [
        differences.column_squares(weights, order) @ coef**2 for _, weights, coef in zip(*lanes, strict=True)
    ]
    return bool(np.any(np.finfo(np.float32).eps * np.sqrt(sizes) > FLOAT32_ERROR * np.sqrt(noise)))

"""Mr.ASH from summary statistics."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxem.base.keywords import forwards
from jaxem.base.numerics import as_key
from jaxem.base.options import check_flag, check_positive, check_runs
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import Table, as_vector, working_dtype
from jaxem.mrash import fitting
from jaxem.mrash.arrangements.blocks import BlockArrangement
from jaxem.mrash.arrangements.rows import Summarised
from jaxem.mrash.batch import Batch, check_results
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.inputs.blocks import find_disagreeing, warn_left_out
from jaxem.mrash.inputs.consistency import find_mismatch, impossible_length
from jaxem.mrash.inputs.matrices import (
    DISAGREEMENT,
    EXCESS,
    check_definite,
    check_pair,
    check_room,
    variant_names,
)
from jaxem.mrash.inputs.names import Names, by_name, labels_of, per_response
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.inputs.starts import Init
from jaxem.mrash.inputs.statistics import (
    Statistics,
    check_panel_size,
    read_statistics,
    warn_few_people,
)
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.result import Fit
from jaxem.mrash.settings import Settings, check_settings, check_variances


@forwards(fitting.fit, without=("X", "y"))
def fit_summary_statistics(
    XtX: TableLike,
    Xty: TableLike,
    yty: Numbers,
    n: float,
    *,
    x_mean: ColumnLike | None = None,
    y_mean: Numbers | None = None,
    **options: Any,
) -> Fit:
    """Fit Mr.ASH from the cross-products of centred data. The result equals `fit(X, y)`.

    The model of `fit` depends on the data only through

        ‖y − Xb‖² = yᵀy − 2 bᵀXᵀy + bᵀXᵀXb

    Args:
        XtX: XᵀX, (p, p).
        Xty: Xᵀy, (p,), or (p, R) for R responses.
        yty: yᵀy, one for each response.
        n: The number of observations, less the number of covariates that were taken out.
        x_mean: The columns' means, for the intercept. Without these and `y_mean` it is 0.
        y_mean: The mean of each response.
        **options: Those of `fit`, except the ones about rows: `covariates`, `sample_weight`, `intercept`,
            `missing` and `kinship`.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> X, y = X - X.mean(axis=0), y - y.mean()
        >>> fit = mrash.fit_summary_statistics(X.T @ X, X.T @ y, y @ y, n=200)
        >>> print(fit.coef[:2].round(2))
        [ 0.98 -0.93]

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression, and connections with penalized regression. Journal of Machine Learning Research 25(185).
    """
    call = read_options(**options)
    check_room(XtX, "XtX", call.run.budget, "fit fewer columns")
    gram, products = check_pair(XtX, "XtX", Xty, "Xty")
    p, count = products.values.shape
    call.check_results(p, count, working_dtype(gram, products))
    squares = _per_response(check_variances(per_response(yty, products.columns, "yty"), "yty"), "yty", count)
    if (x_mean is None) != (y_mean is None):
        raise ValueError("The intercept needs both x_mean and y_mean. Pass both, or neither.")
    means = None
    if x_mean is not None:
        y_mean = per_response(y_mean, products.columns, "y_mean")
        columns = as_vector(x_mean, "x_mean")
        check_rows(XtX=gram, x_mean=columns)
        means = (
            by_name(columns.values, labels_of(columns), variant_names(gram, products), "x_mean"),
            _per_response(as_vector(np.atleast_1d(np.asarray(y_mean)), "y_mean").values, "y_mean", count),
        )
    n = check_positive("n", n)
    factor, complaint = check_definite(gram, "XtX")
    if complaint:
        warn(complaint, DataWarning)
    _check_products(products, squares, n, factor)
    names = Names(variant_names(gram, products), products.columns)
    fit = _fit_factor(factor, products.values.T, squares, n, working_dtype(gram, products), names, call)
    if means is None:
        return fit
    intercept = means[1] - fit.coef.reshape(count, p) @ means[0]
    return dataclasses.replace(
        fit, intercept=intercept if fit.is_batch else float(intercept[0]), column_means=np.array(means[0])
    )


@forwards(fitting.fit, without=("X", "y"))
def fit_z_scores(
    z: TableLike,
    R: TableLike,
    n: Numbers,
    *,
    panel_size: float | None = None,
    drop_disagreeing: bool = True,
    **options: Any,
) -> Fit:
    """Fit Mr.ASH from each variant's own t statistic. Coefficients are for X and y scaled to sd 1.

    This is the model of `fit`, on the cross-products

        XᵀX = (n − 1) R,    Xᵀy = (n − 1) z / √(z² + n − 2),    yᵀy = n − 1

    With R from a panel of m people, a block that explains the share h of the variance keeps its correlations
    with y, and is fitted as if from n / (1 + n h / m) people. That correction is not part of the paper.

    Args:
        z: The statistics, (p,), or a column for each response.
        R: The variants' correlations (linkage disequilibrium as r, not r²), with the same alleles counted: a
            matrix, or a list of its diagonal blocks. Blocks share one prior, and σ² is held at 1 unless `sigma2`
            is given. `z` and `n` follow their order, whole or as lists.
        n: The number of observations, less the number of covariates that the statistics are adjusted for, or
            one for each variant. A block is fitted as if from its median.
        panel_size: How many people R is from, if they are not the sample. Their error then counts as noise.
        drop_disagreeing: Leave out, with a warning, the variants that `check_z_scores` lists: one flipped allele
            can ruin a score. Their `coef` is 0, and the fit's `left_out` marks them. False skips the check.
        **options: As in `fit_summary_statistics`.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> R = 0.95 ** abs(np.arange(50) - np.arange(50)[:, None])
        >>> z = 12 * R[20]  # variant 20 has an effect, and its neighbours echo it
        >>> fit = mrash.fit_z_scores(z, R, n=10_000)
        >>> print(np.flatnonzero(fit.lfsr < 0.05), f"{fit.coef[20]:.2f}")
        [20] 0.12

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression, and connections with penalized regression. Journal of Machine Learning Research 25(185).
    """
    panel_size = check_panel_size(panel_size)
    call = read_options(**options)
    drop_disagreeing = check_flag("drop_disagreeing", drop_disagreeing)
    statistics = read_statistics(z, R, n, call.run.budget)
    blocks = statistics.blocks
    call.check_results(sum(len(block.z) for block in blocks), blocks[0].z.shape[1], statistics.dtype)
    warn_few_people(statistics)
    if panel_size is None and len(blocks) == 1:
        fit = _fit_own_block(statistics, drop_disagreeing, call)
    else:
        fit = fit_blocks(statistics, panel_size, drop_disagreeing, call)
    warn_left_out(statistics, np.atleast_2d(fit.left_out), panel_size)  # type: ignore[arg-type]
    return fit


class Call(NamedTuple):
    """The options of `fit`, checked."""

    settings: Settings
    run: RunOptions
    given: dict[str, Any]
    init: Init
    n_starts: int
    key: Any
    optimizer: Optimizer
    keep_covariance: bool | None

    def check_results(self, p: int, n_responses: int, dtype: np.dtype) -> None:
        """Refuse too many runs before any matrix is decomposed."""
        check_results(self.n_starts * n_responses, p, dtype, self.run.budget)


def read_options(
    *,
    init: Init = "lasso",
    n_starts: int = 1,
    key: KeyLike = 0,
    optimizer: Optimizer = None,
    keep_covariance: bool | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
    **options: Any,
) -> Call:
    for name in options.keys() & {"covariates", "sample_weight", "intercept", "missing"}:
        raise TypeError(f"{name} needs the rows themselves. Apply it when computing the statistics.")
    if options.pop("kinship", None) is not None:
        raise TypeError(
            "kinship needs the rows themselves. Use fit, or polygenic=True for a background on the variants."
        )
    settings = check_settings(**options)
    if settings._is_binary:
        raise ValueError(
            'family="bernoulli" needs the rows themselves. Leave it out, and for the z-scores of cases and controls '
            "give n as 4 / (1 / cases + 1 / controls)."
        )
    n_starts = check_runs("n_starts", n_starts)
    run = settings._run_options(progress, memory_budget)
    return Call(settings, run, options, init, n_starts, key, optimizer, fitting.check_keep(keep_covariance))


def fit_blocks(statistics: Statistics, panel_size: float | None, drop_disagreeing: bool, call: Call) -> Fit:
    """The fit of checked blocks. It is for the caller to say what was `left_out`."""
    p = sum(len(block.z) for block in statistics.blocks)
    settings = call.settings._matched(call.given, statistics.names, p)
    if len(statistics.blocks) > 1 and settings.sigma2 is None:
        if settings.sigma2_rule != "package":
            raise ValueError(
                "sigma2_rule says how σ² is updated, but blocks of R hold it fixed. Leave it out."
            )
        # What each block explains by chance adds up, over a genome, to more than all of y's variance.
        settings = dataclasses.replace(settings, sigma2=np.ones(1))
    arrangement = BlockArrangement(
        statistics,
        settings,
        call.run.budget,
        as_key(call.key),
        panel_size,
        drop_disagreeing,
        call.run.progress,
    )
    fit = fitting.fit_batch(
        Batch(arrangement, call.run, call.key, call.optimizer), call.init, call.n_starts, call.keep_covariance
    )
    return dataclasses.replace(fit, left_out=arrangement.left_out.reshape(fit.coef.shape), _of_z_scores=True)


def _fit_own_block(statistics: Statistics, drop_disagreeing: bool, call: Call) -> Fit:
    """One R of the study's own is a Gram matrix, whose factor's rows sweep faster than a block does."""
    block = statistics.blocks[0].loaded()
    factor, complaint = check_definite(block.R, block.name)
    if drop_disagreeing and find_disagreeing(block, factor, None).any():
        return fit_blocks(statistics, None, True, call)
    for message in filter(None, (complaint, find_mismatch(block, factor, 1))):
        warn(message, DataWarning)
    n = block.size
    squares = np.full(block.z.shape[1], n - 1)
    factor = factor._replace(norms=factor.norms * np.sqrt(n - 1))
    fit = _fit_factor(factor, (n - 1) * block.r.T, squares, n, statistics.dtype, statistics.names, call)
    return dataclasses.replace(fit, left_out=np.zeros(fit.coef.shape, bool), _of_z_scores=True)


def _per_response(values: np.ndarray, name: str, count: int) -> np.ndarray:
    if len(values) != count:
        raise ValueError(f"{name} has {len(values)} values but Xty has {count} columns; give one for each.")
    return values


def _check_products(products: Table, squares: np.ndarray, n: float, factor: Factor) -> None:
    """Refuse, or warn of, an Xᵀy that no sample with this XᵀX has."""
    Xty = products.values.T.astype(np.float64)
    _, leftover = factor.reduce(Xty, squares, factor.rank)
    remedy = "Check n, and that both come from the same sample, with the same order, signs and centring."
    if np.any(leftover < -EXCESS * squares):
        explained = np.max(1 - leftover / squares)
        raise ValueError(
            f"Xty does not fit XtX: together they explain {explained:.3g} times the variance of y. {remedy}"
        )
    impossible = impossible_length(factor.rotate(Xty) / np.sqrt(squares / n)[:, None], factor)
    if impossible > DISAGREEMENT:
        warn(
            f"Xty does not fit XtX: a part of it, {impossible:.3g} standard errors long, is impossible under these "
            f"correlations and was left out. {remedy}",
            DataWarning,
        )


def _fit_factor(
    factor: Factor, Xty: np.ndarray, squares: np.ndarray, n: float, dtype: np.dtype, names: Names, call: Call
) -> Fit:
    """The fit on the rows of XᵀX's factor. `Xty` has a row for each response."""
    p = len(factor.norms)
    count = int(n) if factor.rank <= n < p else p
    u, leftover = factor.reduce(Xty.astype(np.float64), squares, count)
    sample = Sample(
        X=factor.rows(count),
        Y=u,
        covariates=np.zeros((count, 0)),
        weights=None,
        batched=len(u) > 1,
        dtype=dtype,
        names=names,
    )
    settings = call.settings._matched(call.given, names, p)
    batch = Batch.of_rows(
        sample,
        settings,
        call.run,
        call.key,
        call.optimizer,
        summarised=Summarised(n, np.maximum(leftover, 0)),
    )
    return dataclasses.replace(
        fitting.fit_batch(batch, call.init, call.n_starts, call.keep_covariance), column_means=np.zeros(p)
    )

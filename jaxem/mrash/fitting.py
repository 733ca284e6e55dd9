"""`mrash.fit`: its checks, its run and its warnings."""

import dataclasses
import functools

import jax
import numpy as np

from jaxem.base.messages import listed
from jaxem.base.options import check_flag, check_runs
from jaxem.base.status import Status, is_sound
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.em.result import Result
from jaxem.em.verdicts import keep_best, warn_unconverged
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.mrash.arrangements.arrangement import Arrangement
from jaxem.mrash.batch import Batch
from jaxem.mrash.covariance import Allowance, of_covariates
from jaxem.mrash.draws import Draws
from jaxem.mrash.inputs.kinship import read_kinship
from jaxem.mrash.inputs.people import match_people
from jaxem.mrash.inputs.resident import keep_in_place
from jaxem.mrash.inputs.sample import Sample, check_sample
from jaxem.mrash.inputs.signature import sign
from jaxem.mrash.inputs.starts import Init, check_start
from jaxem.mrash.inputs.stored import StoredCalls
from jaxem.mrash.methods.gibbs.pooling import DRAWS
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.result import Fit
from jaxem.mrash.settings import Settings, check_settings
from jaxem.mrash.signals import find_signals

# A fixed grid is too narrow when an effect's square is this many times its widest variance: the excess then
# costs several nats and inflates σ².
TOO_NARROW = 10.0
# With cases rarer than this, two or three of them among a rare variant's carriers pass for an effect.
FEW_CASES = 0.1
# No measured trait has less noise than this share of what its many small effects explain.
NO_NOISE = 1e-3


def fit(
    X: TableLike,
    y: TableLike,
    *,
    family: str = "gaussian",
    method: str = "accelerated",
    init: Init = "lasso",
    polygenic: bool = False,
    kinship: TableLike | None = None,
    covariates: TableLike | None = None,
    sample_weight: ColumnLike | None = None,
    intercept: bool = True,
    standardize: bool = False,
    prior_scale: ColumnLike | None = None,
    missing: str = "raise",
    grid: ColumnLike | None = None,
    mixing: ColumnLike | None = None,
    sigma2: Numbers | None = None,
    sigma2_rule: str = "package",
    order: str | ColumnLike = "given",
    prior: str = "ash",
    form: str = "compound",
    optimizer: Optimizer = None,
    n_chains: int | None = None,
    n_draws: int | None = None,
    n_warmup: int | None = None,
    keep_draws: bool = False,
    n_starts: int = 1,
    key: KeyLike = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    keep_covariance: bool | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit a linear regression that learns from the data how much to shrink its coefficients.

        y = Xb + e,    e ~ N(0, σ²I),    b_j ~ Σ_k π_k N(0, σ² s_k)

    The variances s_k lie on a grid. The weights π, σ² and an independent posterior for each b_j are chosen to
    maximise the evidence lower bound (ELBO) on the log-likelihood, which is variational empirical Bayes.

    Args:
        X: Predictors, (n, p): an array, a data frame or a sparse matrix. With the shape (R, n, p), each
            response has its own. The gradient method keeps a sparse X sparse, and also takes an `Operator`.
            `genetics.read_plink`'s genotypes are held at 2 bits a call, and matched to y's people by identifier.
        y: The response, (n,), or R of them, (n, R). With R above 1 every field gains a leading R axis.
        family: `"gaussian"`, or `"bernoulli"` for a y of 1 in cases and 0 in controls. Xb is then their log odds,
            or with `method="gibbs"` their probit, σ² is 1, and `predict` gives probabilities.
        method: `"accelerated"` coordinate ascent; `"em"`, its textbook iterates, which from `init="zero"`
            are those of mr.ash.alpha; `"gradient"`, which uses only products with X; or `"gibbs"`, which goes on
            from the accelerated fit to sample the exact posterior.
        init: `"lasso"`, `"zero"`, coefficients, an earlier fit, or a dict with any of `coef`, `mixing` and
            `sigma2`.
        polygenic: Add a background, u_j ~ N(0, τσ²), to every effect. It is integrated out exactly, and the ELBO
            chooses τ for each response. `coef` includes it; `pip` and `lfsr` are of what stands out from it.
        kinship: A relationship matrix K, (n, n), for a background N(0, τσ²K) on the rows in its place. `coef`
            excludes that, and `predict` needs the new rows' kinship to these.
        covariates: Predictors that are not shrunk, (n, c). Text and categorical columns are factors. Each
            independent column takes one observation from the n that estimates σ².
        sample_weight: How many observations each row stands for.
        intercept: Whether to fit one.
        standardize: Put the prior on the effects of columns scaled to sd 1. Results keep the user's scale.
        prior_scale: A positive c_j for each column, which multiplies the prior sd of its effect and of any
            polygenic background's. With the default grid only their ratios matter. A series is matched by name.
        missing: `"skip"` leaves a response's missing rows out of its own fit, and rows with a missing covariate
            out of all. A missing value of X, which in int8 is −127, gets its column's mean. By default they
            are an error.
        grid: The prior variances s_k, increasing, in units of σ². The default has 20, starts at 0, and
            stretches when the effects outgrow it, except under `method="em"`.
        mixing: Weights π to hold fixed.
        sigma2: A noise variance to hold fixed, or one for each response.
        sigma2_rule: `"package"` updates σ² as mr.ash.alpha does, and `"paper"` as the paper's algorithm does.
        order: In which order sweeps visit the columns: `"given"`, `"random"` (drawn once), `"lasso"` (as they
            enter its path), or their positions.
        prior: `"ash"`, or `"point_normal"`: a point mass and one normal, whose variance is estimated.
        form: For the gradient method, `"compound"` or `"direct"`.
        optimizer: For the gradient method, an `optax.GradientTransformation`. The default is L-BFGS.
        n_chains: For the sampler, how many chains. The default is 16.
        n_draws: Each chain's draws, one a sweep. The default is 100, and then chains that disagree are run again
            with 4 sweeps for each draw, and if need be with 16.
        n_warmup: The least number of draws to discard before those. The default is 50.
        keep_draws: Keep every draw of the coefficients. By default about 160 are kept, and sums of the rest.
        n_starts: Starts for each response. The first is `init`; the others follow perturbed lasso paths.
        key: An int or a JAX key.
        tol: Stop when an iteration raises the ELBO by less than this. The default suits the method.
        max_iter: The most sweeps or gradient evaluations. The default is 1000 sweeps or 5000 evaluations.
            For a binary trait it counts reweightings of the rows, each with several of those.
        keep_covariance: Whether a fit with a background keeps what `predict_interval` needs, which is as large as
            X, and any kinship. By default it keeps up to 256 MB, unless it has a kinship or is from `fit_many`.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: Bytes, or a size such as `"2 GB"`. The default is half of the memory.

    Returns:
        For each response, the start with the highest ELBO among those that did not fail.

    Raises:
        ValueError: An argument is unusable.
        MemoryError: The request cannot fit in the budget.
        FitError: Every start of every response failed.

    Examples:
        >>> import numpy as np
        >>> from jaxem import mrash
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 50))
        >>> y = X[:, 0] - X[:, 1] + rng.normal(size=200)
        >>> fit = mrash.fit(X, y)
        >>> print(np.flatnonzero(fit.lfsr < 0.05), fit.coef[:2].round(2))
        [0 1] [ 0.98 -0.93]

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression, and connections with penalized regression. Journal of Machine Learning Research 25(185).

        Banerjee, Carbonetto and Stephens (2024). Gradient-based optimization for variational empirical Bayes
        multiple regression. arXiv:2411.14570.
    """
    given = locals()
    settings = check_settings(**{field.name: given[field.name] for field in dataclasses.fields(Settings)})
    n_starts = check_runs("n_starts", n_starts)
    keep_covariance = check_keep(keep_covariance)
    if kinship is not None:  # a loop over regions would keep a copy of it for each
        keep_covariance = bool(keep_covariance)
    options = settings._run_options(progress, memory_budget)
    X, y, covariates, sample_weight, kinship = match_people(
        X, y, covariates=covariates, sample_weight=sample_weight, kinship=kinship
    )
    # A background's decomposition is done on the host.
    predictors = X if polygenic or kinship is not None else keep_in_place(X)
    sample = check_sample(predictors, y, covariates, sample_weight, settings, options.budget)
    settings = settings._matched(given, sample.names, sample.X.shape[-1])._with_kinship(kinship)
    related = read_kinship(kinship, X, y, sample.Y.shape[1], options.budget)
    is_lone = n_starts == len(sample.Y) == 1 and method != "gibbs"
    batch = Batch.of_rows(sample, settings, options, key, optimizer, kinship=related, is_lone=is_lone)
    result = fit_batch(batch, init, n_starts, keep_covariance)
    if not settings._is_binary:
        _warn_few_cases(sample)
    if isinstance(X, StoredCalls):
        result = dataclasses.replace(result, variants=X.variants.copy())
    if related is not None:
        result = dataclasses.replace(
            result, _kinship_names=related.names, _kinship_probe=related.probe(sample.Y)
        )
    return dataclasses.replace(
        result, _signature=sign(sample, result.column_norms, settings._fill(result.column_means))
    )


def check_keep(keep_covariance: bool | None) -> bool | None:
    return None if keep_covariance is None else check_flag("keep_covariance", keep_covariance)


def fit_batch(batch: Batch, init: Init, n_starts: int, keep_covariance: bool | None) -> Fit:
    """Run a batch's starts, keep each response's best, and warn."""
    arrangement = batch.arrangement
    sample = arrangement.sample
    if arrangement.settings.polygenic:
        arrangement.allowance = Allowance(keep_covariance, batch.options.budget)
    lanes = batch.solve(n_starts, check_start(init, arrangement))
    if np.all(lanes.status == Status.DEGENERATE):
        raise ValueError(
            "Nothing is left to fit: y, or every column of X, is constant or fully explained by the covariates. "
            f"If X does vary, its squares lie outside the range of {sample.dtype}: rescale it."
        )
    best = keep_best(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1) if sample.batched else leaf[:, 0], lanes))
    draws = _collect_draws(best, arrangement) if arrangement.settings.method == "gibbs" else None
    none = np.zeros(np.shape(best.objective))
    covariances = tuple(
        part.needed_by(best.params["background_variance"]) for part in arrangement.covariances
    )
    if not covariances and sample.covariates.size:
        covariances = of_covariates(sample, arrangement.settings.intercept)
    result = Fit(
        **results.plain(
            {"background_pve": none, "background_variance": none, **best.params, "elbo": best.objective}
        ),
        **results.run_fields(best),
        column_means=arrangement.column_means,
        feature_names=sample.names.features,
        response_names=sample.names.responses,
        covariate_names=sample.names.covariates,
        settings=arrangement.settings,
        _coding=None if sample.coding is None else sample.coding._asdict(),
        _covariances=covariances or None,
        draws=draws,
        from_zero=isinstance(init, str) and init == "zero",
    )
    warn_unconverged(result.status, "responses", remedy=result.settings._remedy)
    _warn_narrow_grid(result)
    _warn_no_noise(result, sample)
    return result


def _collect_draws(best: Result, arrangement: Arrangement) -> Draws:
    """Take the draws out of the best starts' estimates, and find the signals while X is at hand."""
    sigma2, n_effects, largest, effects = (best.params.pop(name) for name in DRAWS)
    norms = best.params["column_norms"][..., None, None]
    coef = np.moveaxis(effects / np.where(norms > 0, norms, np.inf), -3, -1)
    by_response = largest.reshape(arrangement.n_responses, -1, largest.shape[-1])
    signals = tuple(
        find_signals(places, functools.partial(arrangement.correlate, r)) if is_sound(status) else ()
        for r, (places, status) in enumerate(zip(by_response, np.ravel(best.status), strict=True))
    )
    return Draws._of(sigma2, n_effects, coef, signals)


def _warn_few_cases(sample: Sample) -> None:
    """Warn of responses that take two values, one of them seldom."""
    first = np.sort(sample.Y[:, :3], axis=1)
    if sample.weights is None and first.shape[1] == 3 and np.all(first[:, 1:] > first[:, :-1]):
        return  # as a rule three rows settle it
    weights = sample.response_weights(slice(None))
    ends = (
        np.where(weights > 0, sample.Y, np.inf).min(axis=1),
        np.where(weights > 0, sample.Y, -np.inf).max(axis=1),
    )
    low, high = (end[:, None] == sample.Y for end in ends)
    cases = np.minimum(np.sum(weights * low, axis=1), np.sum(weights * high, axis=1))
    totals = weights.sum(axis=1)
    two_valued = np.all(low | high | (weights == 0), axis=1)
    if (few := np.flatnonzero(two_valued & (cases < FEW_CASES * totals))).size:
        names = few.tolist() if sample.names.responses is None else [sample.names.responses[r] for r in few]
        r = few[np.argmin(cases[few] / totals[few])]
        subject = f"y, in the responses {listed(names)}," if sample.batched else "y"
        fewest = f"as few as {cases[r]:g}" if len(few) > 1 else f"{cases[r]:g}"
        warn(
            f"{subject} takes only two values and has few cases "
            f"({fewest} of {totals[r]:g}). Its noise is far from normal, so lfsr "
            "and pip are not calibrated, and rare variants give false hits. Code the cases as 1 and the others "
            'as 0, and pass family="bernoulli".',
            DataWarning,
        )


def _warn_no_noise(fit: Fit, sample: Sample) -> None:
    """Warn where σ² is on its boundary, because a background or as many effects as rows can match any y."""
    if fit.settings.sigma2 is not None or fit.settings._is_binary:
        return
    weights = None if sample.weights is None else sample.response_weights(slice(None))
    rows = fit.n_obs if weights is None else np.count_nonzero(weights, axis=1)
    noise = np.ravel(1 - fit.pve)
    is_saturated = (noise < NO_NOISE) & (np.ravel(fit.pip.sum(axis=-1)) > np.ravel(rows) / 2)
    is_saturated |= noise < NO_NOISE * np.ravel(fit.background_pve)
    cause = (
        "With few rows for so many columns, the data can hardly tell small effects from noise, and allow a far "
        "lower pve too. Trust neither pve nor the intervals: check the fit by cross_validate, or pass sigma2."
    )
    if weights is not None:
        # A row of weight 2 is two observations that agree exactly, which a flexible fit can take for no noise.
        is_flexible = fit.settings.polygenic | (sample.X.shape[-1] >= rows - 1)
        has_repeats = is_flexible & (weights.sum(axis=1) > rows + 0.5) & (noise < NO_NOISE)
        if has_repeats.any():
            is_saturated |= has_repeats
            cause = (
                "That is probably because sample_weight counts observations, and repeated ones agree exactly. If "
                "the weights are precisions, or the rows are means, scale the weights to a mean of 1."
            )
    if (found := np.flatnonzero(is_saturated & np.ravel(is_sound(np.asarray(fit.status))))).size:
        warn(
            f"The fit matches every row and leaves no noise{_for_responses(fit, found)}: its pve is on the "
            f"boundary of 1. {cause}",
            DataWarning,
        )


def _for_responses(fit: Fit, responses: np.ndarray) -> str:
    """The words that name some of a batch's responses."""
    names = responses.tolist() if fit.response_names is None else [fit.response_names[r] for r in responses]
    return f" for the responses {listed(names)}" if fit.is_batch else ""


def _warn_narrow_grid(fit: Fit) -> None:
    if fit.settings.stretches:
        return
    needed = np.max((fit._standing_out / fit.prior_scale) ** 2, axis=-1) / fit.sigma2
    narrow = np.flatnonzero((needed > TOO_NARROW * fit.grid[..., -1]) & is_sound(np.asarray(fit.status)))
    if narrow.size:
        warn(
            f"The grid is too narrow{_for_responses(fit, narrow)}: the largest effect "
            f"needs a variance near {np.ravel(needed)[narrow].max():.3g} or more, so it is shrunk and sigma2 is "
            'too large. Pass a wider grid, or use the default grid with method="accelerated", which stretches it.',
            DataWarning,
        )

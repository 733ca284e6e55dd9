"""The front door: `fit` for one number of archetypes, and `select` to choose among many."""

from collections.abc import Iterable

from jaxem.assam.result import Fit
from jaxem.assam.search.arguments import N_STARTS, BoundsLike
from jaxem.assam.stages import analyse
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.glm.family import Family

TOL = 1e-5  # nats; a statistically meaningful difference is about 1
MAX_ITER = 2000  # runs take tens of iterations, but hundreds when K is too large and archetypes overlap


def fit(
    X: TableLike,
    Y: TableLike,
    n_archetypes: int,
    *,
    family: str | Family = "bernoulli",
    formula: str | None = None,
    offset: Numbers | None = None,
    trials: Numbers | None = None,
    species_effects: TableLike | str | None = None,
    coordinates: TableLike | None = None,
    n_basis: int | None = None,
    time: Numbers | None = None,
    traits: TableLike | None = None,
    missing: str = "raise",
    sample_weight: ColumnLike | None = None,
    bounds: BoundsLike | None = None,
    penalty: str | None = None,
    strength: float | Iterable[float] | None = None,
    criterion: str = "bic",
    exact: bool = False,
    hierarchical: bool = False,
    init: str | TableLike | Fit = "kmedoids",
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Cluster species into archetypes that respond to the environment alike.

    Species j is in archetype k with probability mixing_k. At site i, with link g, it then has

        g(mean_ij) = intercept_j + x_i' coef_k

    Each species is first fitted alone, which gives its estimates t_j, their information I_j and its maximum m_j.
    With θ_jk for its intercept, its dispersion and coef_k, EM then maximises the approximate log-likelihood (asSAM)

        Σ_j m_j + Σ_j log Σ_k mixing_k exp(−½ (θ_jk − t_j)' I_j (θ_jk − t_j))

    Last, each species' intercept and dispersion are refitted on its true likelihood. With `hierarchical=True` a
    species has slopes of its own instead, drawn from N(coef_k, diag(spread²)).

    Args:
        X: The covariates at N sites, (N, d), without an intercept; with `formula`, a data frame.
        Y: The responses, (N, J), a column for each species.
        n_archetypes: K, at most J.
        family: `"bernoulli"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gaussian"`, `"gamma"`,
            `"beta"`, `"ordered_beta"`, `"tweedie"`, `"ordinal"`, `"zero_inflated_poisson"` or
            `"zero_inflated_negative_binomial"`.
        formula: The archetypes' terms, such as `"s(depth) + substrate"`. A term `(1 | site)` gives each species
            random intercepts. `s(x)` is a penalised spline, and `s(x1, x2, ...)` a kernel. Their options are `k`,
            the size of the basis; `period`, for a cycle; `by`, a covariate whose slope the smooth varies; and
            `scale=False`, for covariates in the same units, such as coordinates.
        offset: Added to the linear predictor: (N,) or (N, J).
        trials: For the binomial family: a number, (N,) or (N, J).
        species_effects: Covariates whose coefficients belong to each species, such as survey or effort:
            names of columns of `X`, a formula on `X`, or a table (N, e).
        coordinates: The sites' positions. They give each species a spatial field.
        n_basis: The number of basis functions in a field.
        time: Each site's time, such as its year. It gives each species an autoregression and, with `coordinates`,
            a field that changes through time.
        traits: For a hierarchical fit, a row for each species, named by the index or a column `species`. They
            shift the prior of its intercept and slopes.
        missing: `"skip"` reads NaN in `Y` as a site where that species was not surveyed.
        sample_weight: How many times each site counts.
        bounds: Limits on the archetypes' coefficients: `(lower, upper)`, each None, a number or one for each
            covariate; or a dict from covariates' names to such pairs.
        penalty: `"bar"` (broken adaptive ridge), `"lasso"` or `"scad"`, to set coefficients to exactly 0.
        strength: The penalty's strength, or several to choose from. By default a whole path is tried.
        criterion: What chooses the strength: `"bic"` charges log J a parameter, `"bic_sites"` log NJ and
            `"aic"` 2.
        exact: Go on to maximise the true likelihood, and report on the approximation in `.approximation`.
            After a penalty, its zeros stay and the other coefficients are refitted without it.
        hierarchical: Give each species its own slopes, drawn around its archetype's, and shrink its intercept and
            dispersion too. It usually predicts best, and returns a `HierarchicalFit`.
        init: `"kmedoids"`, `"random"`, or a first start of your own: coefficients (K, d) or an earlier fit.
        n_starts: How many starts: by default 32, or 1 with a start of your own.
        key: The random seed: an int or a JAX key.
        tol: Stop when an iteration gains less than this in log-likelihood.
        max_iter: The most iterations of a start.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: Bytes, or a size such as `"2 GB"`. The default is half of the memory.

    Returns:
        The best start's fit.

    Raises:
        ValueError: The input is unusable; the message says where.
        FitError: Every start failed.

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> X, Y = mites.environment[["SubsDens", "WatrCont"]], mites.counts
        >>> fit = assam.fit(X, Y, n_archetypes=3, family="negative_binomial")
        >>> fit.table().round(3)
           archetype  mixing   feature   coef
        0          0   0.429  SubsDens  0.062
        1          0   0.429  WatrCont -0.012
        2          1   0.344  SubsDens  0.001
        3          1   0.344  WatrCont -0.003
        4          2   0.227  SubsDens -0.044
        5          2   0.227  WatrCont  0.006

    References:
        Hui, Menendez, Foster and Woolley. Scalable finite mixture of regression models for community ecology.
        Slides on the R package assam, https://github.com/fhui28/assam.

        Dunstan et al. (2011), for the exact model. https://doi.org/10.1016/j.ecolmodel.2010.11.030
    """
    return analyse(**locals(), selecting=False)


def select(
    X: TableLike,
    Y: TableLike,
    n_archetypes: Iterable[int] | None = None,
    *,
    family: str | Family = "bernoulli",
    formula: str | None = None,
    offset: Numbers | None = None,
    trials: Numbers | None = None,
    species_effects: TableLike | str | None = None,
    coordinates: TableLike | None = None,
    n_basis: int | None = None,
    time: Numbers | None = None,
    traits: TableLike | None = None,
    missing: str = "raise",
    sample_weight: ColumnLike | None = None,
    bounds: BoundsLike | None = None,
    penalty: str | None = None,
    strength: float | Iterable[float] | None = None,
    criterion: str = "bic",
    exact: bool = False,
    hierarchical: bool = False,
    init: str = "kmedoids",
    n_starts: int = N_STARTS // 2,
    key: KeyLike = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Choose the number of archetypes.

    With J species, the default is the K that has the lowest

        BIC = −2 loglik + df log J

    The species are fitted only once. K is chosen without `penalty` and `exact`, which then apply at that K.

    The arguments are those of `fit`, except that `n_archetypes` lists the numbers to try (by default 1 to 20,
    or to J if that is less), `criterion` chooses K as well as the strength, `n_starts` is the number at each
    K, and `init` is `"kmedoids"` or `"random"`.

    Returns:
        The fit with the lowest criterion. Its `.selection` has a row for every K. A warning says if the
        chosen K lies at an end of the range.

    Examples:
        >>> from jaxem import assam, datasets
        >>> mites = datasets.mites()
        >>> X, Y = mites.environment[["SubsDens", "WatrCont"]], mites.counts
        >>> assam.select(X, Y, range(1, 9), family="negative_binomial").n_archetypes
        5

    References:
        Hui, Menendez, Foster and Woolley. Scalable finite mixture of regression models for community ecology.
        Slides on the R package assam, https://github.com/fhui28/assam.
    """
    return analyse(**locals(), selecting=True)

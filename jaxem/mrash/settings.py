"""The options that define a Mr.ASH fit. They are saved with it, so that a bootstrap can repeat it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.base.devices import on_cpu
from jaxem.base.numerics import host_generator
from jaxem.base.options import check_choice, check_count, check_flag, check_nonnegative, check_runs
from jaxem.base.types import ColumnLike, KeyLike, Numbers
from jaxem.em.runtime.options import RunOptions
from jaxem.em.verdicts import MORE_ITERATIONS
from jaxem.frontend.columns import check_grid, check_simplex
from jaxem.frontend.results import Record, added, record
from jaxem.frontend.tables import as_vector, refuse
from jaxem.mrash.background import PRICE
from jaxem.mrash.binary.logistic import Logistic
from jaxem.mrash.binary.probit import ProbitSampler
from jaxem.mrash.inputs.names import Names, by_name, labels_of, per_response
from jaxem.mrash.methods.coordinate import LONGER_STEPS, Model
from jaxem.mrash.methods.gibbs.chain import STRIDES, Sampler
from jaxem.mrash.methods.gibbs.pooling import WORST_RHAT
from jaxem.mrash.methods.gradient.model import GradientModel
from jaxem.mrash.methods.gradient.optimiser import TOL as GRADIENT_TOL
from jaxem.mrash.methods.gradient.optimiser import Optimizer
from jaxem.mrash.methods.variational import Variational
from jaxem.mrash.prior import DEFAULT_GRID

# Nats. Plain EM creeps, so that a gain of 1e-3 can leave a whole nat. Accelerated runs leave about 0.01.
DEFAULT_TOL = {"accelerated": 5e-3, "em": 1e-8, "gradient": GRADIENT_TOL, "gibbs": 5e-3}
DEFAULT_MAX_ITER = {"accelerated": 1000, "em": 1000, "gradient": 5000, "gibbs": 1000}
# The most steps of each Gaussian fit within a binary trait's. A gradient run that is cut short loses its memory.
WORKING_STEPS = {"accelerated": 8, "em": 20, "gradient": 1000, "gibbs": 8}
# The sampler's defaults, and the least that it takes. Sixteen chains are one batch of a CPU's lanes.
CHAINS = {"n_chains": (16, 1), "n_draws": (None, 4), "n_warmup": (50, 0)}
DEFAULT_DRAWS = 100
# Fifty times the default grid, beyond which more variances change nothing that the data could tell.
MOST_COMPONENTS = 1000
# Within this factor of 1, a prior scale's square times a column's sum of squares stays within float32's range.
SCALE_RANGE = 1e10

# Making a model takes as long as a sweep of a small problem.
_plain_model = functools.cache(Model)


@record("mrash.Settings")
class Settings(Record):
    """The options of `mrash.fit`, which describes them."""

    method: str = "accelerated"
    grid: np.ndarray | None = None
    mixing: np.ndarray | None = None
    sigma2: np.ndarray | None = None
    sigma2_rule: str = "package"
    intercept: bool = True
    standardize: bool = False
    order: str | np.ndarray = "given"
    missing: str = "raise"
    prior: str = "ash"
    form: str = "compound"
    tol: Any = None
    max_iter: Any = None
    polygenic: bool = False
    prior_scale: np.ndarray | None = added()
    n_chains: int | None = added()
    n_draws: int | None = added()
    n_warmup: int | None = added()
    keep_draws: bool = added(False)
    family: str = added("gaussian")

    @property
    def n_components(self) -> int:
        if self.grid is not None:
            return len(self.grid)
        return 2 if self.prior == "point_normal" else len(DEFAULT_GRID)

    @property
    def stretches(self) -> bool:
        """Whether the grid follows the effects."""
        if self.prior == "point_normal":
            return self.grid is None
        return self.method != "em" and self.grid is None and self.mixing is None

    @property
    def _is_binary(self) -> bool:
        return self.family == "bernoulli"

    @property
    def _link(self) -> str:
        if not self._is_binary:
            return "identity"
        return "probit" if self.method == "gibbs" else "logit"

    @property
    def _accelerates(self) -> bool:
        return self.method in ("accelerated", "gibbs")

    @property
    def _draws(self) -> int:
        return self.n_draws or DEFAULT_DRAWS

    @property
    def _strides(self) -> tuple[int, ...]:
        return STRIDES if self.n_draws is None else STRIDES[:1]

    @property
    def _remedy(self) -> str:
        """What to do about the status `max_iter`."""
        if self.method != "gibbs":
            return MORE_ITERATIONS
        return (
            f" The chains disagree, with an R-hat above {WORST_RHAT:g}. Raise n_draws and n_warmup, which came to "
            f"{self._strides[-1] * self._draws:,} and {self._strides[-1] * (self.n_warmup or 0):,} sweeps."
        )

    @property
    def _has_no_effects(self) -> bool:
        """Whether π is held at the point mass."""
        at_zero = self.grid is None or self.grid[0] == 0
        return self.mixing is not None and at_zero and not self.mixing[1:].any()

    def _matched(self, given: Mapping[str, Any], names: Names, p: int) -> "Settings":
        """With the `given` options that have labels put in the order of the responses and of the p columns."""
        changes = {}
        if labels_of(sigma2 := given.get("sigma2")) is not None:
            changes["sigma2"] = check_variances(per_response(sigma2, names.responses, "sigma2"), "sigma2")
        if self.prior_scale is not None:
            scale = by_name(self.prior_scale, labels_of(given["prior_scale"]), names.features, "prior_scale")
            if len(scale) != p:
                raise ValueError(
                    f"prior_scale has {len(scale):,} values but there are {p:,} variants. Give one for each."
                )
            changes["prior_scale"] = scale
        return dataclasses.replace(self, **changes) if changes else self

    def _with_kinship(self, kinship: object) -> "Settings":
        """A kinship implies a background."""
        return self if kinship is None else dataclasses.replace(self, polygenic=True)

    def _check_sigma2(self, n_responses: int, name: str = "y") -> None:
        if self.sigma2 is not None and len(self.sigma2) not in (1, n_responses):
            raise ValueError(f"sigma2 has {len(self.sigma2)} values but {name} has {n_responses} responses.")

    def _fill(self, column_means: np.ndarray) -> np.ndarray | None:
        """What stands in for missing values of X, if it may have any."""
        return column_means if self.missing == "skip" else None

    def _run_options(self, progress: bool | None, memory_budget: float | str | None) -> RunOptions:
        return RunOptions(self.tol, self.max_iter, self._accelerates, progress, memory_budget)

    @property
    def _price(self) -> float:
        """What a background must add to the ELBO. Without other effects the fit is GBLUP, whose τ is REML's."""
        return 0.0 if self._has_no_effects else PRICE

    @property
    def _has_lasso_order(self) -> bool:
        return isinstance(self.order, str) and self.order == "lasso"

    def _visits(self, p: int, key: KeyLike) -> np.ndarray | None:
        """The columns' positions in the order that all lanes visit them, unless it is their own or the lasso's."""
        if isinstance(self.order, str):
            return host_generator(key).permutation(p) if self.order == "random" else None
        if len(self.order) != p:
            raise ValueError(f"order has {len(self.order)} positions but X has {p} columns.")
        return self.order

    def model(self, dtype: np.dtype, optimizer: Optimizer, *, fused: bool = False) -> Variational:
        """The model for responses in units of their own scale, in which a fixed σ² is 1.

        `fused` is kept for earlier programs. It changes no iterate, since the design now chooses the kernel.
        """
        if optimizer is not None and self.method != "gradient":
            raise ValueError('optimizer is used only by method="gradient". Set that, or leave it out.')
        fixed = {"grid": self.grid, "mixing": self.mixing, "sigma2": None if self.sigma2 is None else 1}
        arrays = {name: np.asarray(value, dtype) for name, value in fixed.items() if value is not None}
        if self.method == "gradient":
            return GradientModel(**arrays, prior=self.prior, form=self.form, optimizer=optimizer)  # type: ignore[arg-type]
        make = cast(Callable[..., Model], Model if arrays else _plain_model)
        return make(
            **arrays,
            sigma2_rule=self.sigma2_rule,  # type: ignore[arg-type]
            sweep="sequential" if on_cpu() else "parallel",
            prior=self.prior,  # type: ignore[arg-type]
            _longer_steps=LONGER_STEPS if self._accelerates else 0,
        )

    def _whole_model(self, dtype: np.dtype, optimizer: Optimizer, tol: Any) -> Variational | Logistic:
        """`model`, within a binary trait's if need be."""
        model = self.model(dtype, optimizer)
        return (
            Logistic(model, tol, WORKING_STEPS[self.method], self._accelerates) if self._is_binary else model
        )

    def _sampler(self, key: PRNGKeyArray, n_kept: int = 0, n_largest: int = 0) -> Sampler:
        assert self.n_warmup is not None
        return (ProbitSampler if self._is_binary else Sampler)(
            jax.random.key_data(key),
            n_warmup=self.n_warmup,
            n_draws=self._draws,
            n_kept=n_kept,
            n_largest=n_largest,
            keeps_grid=self.grid is not None or self.mixing is not None or self.prior != "ash",
            holds_mixing=self.mixing is not None,
            holds_sigma2=self.sigma2 is not None or self._is_binary,
            is_centred=self.intercept and not self.polygenic,
            form="sequential" if on_cpu() else "parallel",
        )


def check_settings(**options: Any) -> Settings:
    given = Settings(**options)
    method = check_choice("method", given.method, DEFAULT_TOL)
    settings = Settings(
        method=method,
        family=check_choice("family", given.family, ("gaussian", "bernoulli")),
        grid=None if given.grid is None else check_grid(given.grid),
        mixing=None if given.mixing is None else check_mixing(given.mixing, "mixing"),
        sigma2=None if given.sigma2 is None else check_variances(given.sigma2, "sigma2"),
        sigma2_rule=check_choice("sigma2_rule", given.sigma2_rule, ("package", "paper")),
        intercept=check_flag("intercept", given.intercept),
        standardize=check_flag("standardize", given.standardize),
        polygenic=check_flag("polygenic", given.polygenic),
        **_check_chains(given, method),
        prior_scale=None if given.prior_scale is None else _check_scale(given.prior_scale),
        order=_check_order(given.order),
        missing=check_choice("missing", given.missing, ("raise", "skip")),
        prior=check_choice("prior", given.prior, ("ash", "point_normal")),
        form=check_choice("form", given.form, ("compound", "direct")),
        tol=DEFAULT_TOL[method] if given.tol is None else check_nonnegative("tol", given.tol),
        max_iter=DEFAULT_MAX_ITER[method]
        if given.max_iter is None
        else check_count("max_iter", given.max_iter),
    )
    other = "accelerated" if method == "gradient" else "gradient"
    for name in ("sigma2_rule", "order") if method == "gradient" else ("form",):
        if not np.array_equal(getattr(settings, name), getattr(Settings, name)):
            raise ValueError(
                f'{name} has no meaning for method="{method}". Drop it, or use method="{other}".'
            )
    for name in ("sigma2", "sigma2_rule") if settings._is_binary else ():
        if not np.array_equal(getattr(settings, name), getattr(Settings, name)):
            raise ValueError(
                f'{name} has no meaning for family="bernoulli", which has no noise variance. Drop it.'
            )
    if settings.sigma2 is not None and settings.sigma2_rule != "package":
        raise ValueError("sigma2_rule says how σ² is updated, but sigma2 holds it fixed. Drop one of them.")
    if settings.n_components > MOST_COMPONENTS:
        raise ValueError(
            f"grid must hold at most {MOST_COMPONENTS:,} variances; got {settings.n_components:,}. The default "
            "has 20."
        )
    if settings.grid is not None and not settings.grid.any():
        raise ValueError("grid must hold a variance above 0, or every coefficient is 0.")
    if settings.mixing is not None and len(settings.mixing) != settings.n_components:
        raise ValueError(
            f"mixing has {len(settings.mixing)} weights but the grid has {settings.n_components} variances. "
            "Give one weight for each, or a grid of that length."
        )
    return settings


def check_mixing(mixing: ColumnLike, name: str) -> np.ndarray:
    return check_simplex(as_vector(mixing, name).values.astype(np.float64), name)


def check_variances(sigma2: Numbers, name: str) -> np.ndarray:
    values = as_vector(np.atleast_1d(np.asarray(sigma2)), name).values.astype(np.float64)
    if values.min() <= 0:
        raise ValueError(f"{name} must be positive; got {values.min():g}.")
    return values


def _check_chains(given: Settings, method: str) -> dict[str, Any]:
    keep_draws = check_flag("keep_draws", given.keep_draws)
    counts = {name: count for name in CHAINS if (count := getattr(given, name)) is not None}
    if method != "gibbs":
        for name in [*counts, *["keep_draws"] * keep_draws]:
            raise ValueError(f'{name} has no meaning for method="{method}". Drop it, or use method="gibbs".')
        return {}
    defaults = {name: usual for name, (usual, _) in CHAINS.items()}
    checked = {name: check_runs(name, count, CHAINS[name][1]) for name, count in counts.items()}
    return {**defaults, **checked, "keep_draws": keep_draws}


def _check_scale(prior_scale: ColumnLike) -> np.ndarray:
    table = as_vector(prior_scale, "prior_scale")
    refuse(
        table, table.values <= 0, "prior_scale must be positive, so drop a variant that can have no effect"
    )
    refuse(
        table,
        (table.values < 1 / SCALE_RANGE) | (table.values > SCALE_RANGE),
        f"prior_scale must lie between {1 / SCALE_RANGE:g} and {SCALE_RANGE:g}",
    )
    return table.values.astype(np.float64)


def _check_order(order: str | ColumnLike | None) -> str | np.ndarray:
    if order is None or isinstance(order, str):
        return check_choice("order", order or "given", ("given", "random", "lasso"))
    values = as_vector(order, "order").values
    if not np.array_equal(np.sort(values), np.arange(len(values))):
        raise ValueError(
            f"order must hold each of the positions 0 to {len(values) - 1} once, counting from 0."
        )
    return values.astype(np.int32)

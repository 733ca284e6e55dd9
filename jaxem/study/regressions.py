"""Simulated linear regressions, as in the experiments of Kim, Wang, Carbonetto and Stephens."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem import datasets
from jaxem.base.numerics import as_key, full_precision
from jaxem.base.options import check_choice, check_count, check_nonnegative, check_positive
from jaxem.base.types import KeyLike, TableLike
from jaxem.frontend.tables import as_matrix
from jaxem.study.arguments import check_size, warn_if_idle

_DESIGNS = ("independent", "equicorrelated", "genotypes")
_NOISES = ("normal", "uniform", "laplace", "t")
_EFFECTS = (*_NOISES, "constant")
# The default correlation and degrees of freedom, as in Kim and others' experiments.
_CORRELATION = 0.95
_DF = 4


class Regression(NamedTuple):
    """One simulated data set, with y = X coef + noise.

    Attributes:
        X: The training design.
        y: The training responses.
        X_test: The test design.
        y_test: The test responses.
        coef: The true coefficients.
        sigma: The standard deviation of the noise.
    """

    X: Float[Array, "n p"]
    y: Float[Array, " n"]
    X_test: Float[Array, "m p"]
    y_test: Float[Array, " m"]
    coef: Float[Array, " p"]
    sigma: Float[Array, ""]


def regression(
    key: KeyLike,
    *,
    n: int,
    p: int,
    n_effects: int,
    pve: float = 0.5,
    design: str | TableLike = "independent",
    correlation: float = _CORRELATION,
    effects: str = "normal",
    effects_df: float = _DF,
    noise: str = "normal",
    noise_df: float = _DF,
    n_test: int | None = None,
) -> Regression:
    """Simulate a sparse regression with a test set. Traceable in `key`.

    The model is

        y = X coef + sigma noise

    The noise variance is `var(X @ coef) * (1 - pve) / pve`, with the variance taken over the training rows.

    Args:
        key: A JAX key or an int.
        n: Training rows.
        p: Predictors.
        n_effects: Non-zero coefficients, at random places.
        pve: The proportion of variance explained, from 0 to below 1. At 0 every coefficient is zero.
        design: `"independent"` or `"equicorrelated"` standard normal columns; `"genotypes"`, those of
            `datasets.genotypes()`; or a matrix of your own. From a real matrix come `p` adjacent columns
            of those that vary, standardised, and distinct random rows for training and testing.
        correlation: Between any two equicorrelated columns.
        effects: `"normal"`, `"uniform"`, `"laplace"`, `"t"`, or `"constant"` for effects that all equal 1.
        effects_df: The degrees of freedom of t effects.
        noise: `"normal"`, `"uniform"`, `"laplace"` or `"t"`, each scaled to the variance above.
        noise_df: The degrees of freedom of t noise. At 2 or below it has no variance, so the draws
            themselves are scaled to it.
        n_test: Test rows. By default `n`, or with a real matrix as many of those as are left.

    Examples:
        >>> from jaxem import study
        >>> data = study.regression(0, n=100, p=50, n_effects=10)
        >>> print(data.X.shape, (data.coef != 0).sum())
        (100, 50) 10

    References:
        Kim, Wang, Carbonetto and Stephens (2024). A flexible empirical Bayes approach to multiple linear
        regression and connections with penalized regression. Journal of Machine Learning Research 25(185).
    """
    n = check_count("n", n, 2)
    p = check_count("p", p)
    n_effects = check_count("n_effects", n_effects, 0)
    pve = _check_share("pve", pve)
    correlation = _check_share("correlation", correlation)
    if n_effects > p:
        raise ValueError(f"n_effects is {n_effects}, more than the {p} predictors.")
    if n_effects == 0 and pve > 0:
        raise ValueError(f"With n_effects=0 nothing can explain pve={pve} of the variance: pass pve=0.")
    real = None
    if not isinstance(design, str):
        real = _standardise(as_matrix(design, "design").values)
        design = "genotypes"
    elif check_choice("design", design, _DESIGNS) == "genotypes":
        real = _genotypes()
    if n_test is None:
        n_test = n if real is None else min(n, max(len(real) - n, 0))
    n_test = check_count("n_test", n_test, 0)
    if real is not None and (n + n_test > real.shape[0] or p > real.shape[1]):
        raise ValueError(
            f"The design has {real.shape[0]} rows and {real.shape[1]} columns that vary, "
            f"too few for n + n_test = {n + n_test} and p = {p}."
        )
    check_size("(n + n_test) * p", (n + n_test) * p)
    effects_df = check_positive("effects_df", effects_df)
    effects = check_choice("effects", effects, _EFFECTS)
    noise_df = check_positive("noise_df", noise_df)
    noise = check_choice("noise", noise, _NOISES)
    warn_if_idle(
        "correlation", correlation, _CORRELATION, design == "equicorrelated", "design='equicorrelated'"
    )
    warn_if_idle("effects_df", effects_df, _DF, effects == "t", "effects='t'")
    warn_if_idle("noise_df", noise_df, _DF, noise == "t", "noise='t'")
    # One split for all, since each call of the generator is slow to compile.
    keys = jax.random.split(as_key(key), (3, 2))
    X, X_test = _design(keys[0], real, correlation if design == "equicorrelated" else None, n, n_test, p)
    coef = _effects(keys[1], n_effects if pve else 0, effects_df, effects, p)
    y, y_test, sigma = _respond(keys[2], X, X_test, coef, pve, noise_df, noise)
    return Regression(X, y, X_test, y_test, coef, sigma)


def _check_share(name: str, value: float) -> float:
    if (share := check_nonnegative(name, value)) >= 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {share}.")
    return share


@functools.cache
def _genotypes() -> np.ndarray:
    return _standardise(datasets.genotypes().X.to_numpy())


def _standardise(X: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and variance 1. Constant ones could carry no effect, and are left out."""
    X = X[:, np.ptp(X, axis=0) > 0].astype(np.float64, copy=False)
    return (X - X.mean(axis=0)) / X.std(axis=0)


@functools.partial(jax.jit, static_argnames=("n", "n_test", "p"))
def _design(
    keys: PRNGKeyArray, real: Array | None, correlation: float | None, n: int, n_test: int, p: int
) -> tuple[Array, Array]:
    first, second = keys
    if real is not None:
        rows = _shuffle(first, len(real))[: n + n_test]
        start = jax.random.randint(second, (), 0, real.shape[1] - p + 1)
        X = jax.lax.dynamic_slice_in_dim(real, start, p, axis=1)[rows]
        return X[:n], X[n:]

    def normal(key: PRNGKeyArray, rows: int) -> Array:
        if correlation is None:
            return jax.random.normal(key, (rows, p))
        draws = jax.random.normal(key, (rows, p + 1))
        return jnp.sqrt(1 - correlation) * draws[:, 1:] + jnp.sqrt(correlation) * draws[:, :1]

    return normal(first, n), normal(second, n_test)


def _shuffle(key: PRNGKeyArray, size: int) -> Array:
    return jnp.argsort(jax.random.bits(key, (size,), jnp.uint32))


def _draw(key: PRNGKeyArray, distribution: str, df: float, size: int) -> Array:
    """Draws with mean 0 and variance 1; t draws keep their own scale."""
    match distribution:
        case "normal":
            return jax.random.normal(key, (size,))
        case "uniform":
            return jax.random.uniform(key, (size,), minval=-(3**0.5), maxval=3**0.5)
        case "laplace":
            return jax.random.laplace(key, (size,)) / 2**0.5
        case "t":
            return jax.random.t(key, df, (size,))
    return jnp.ones(size)


@functools.partial(jax.jit, static_argnames=("distribution", "p"))
def _effects(keys: PRNGKeyArray, n_effects: int, df: float, distribution: str, p: int) -> Array:
    places, sizes = keys
    return jnp.where(_shuffle(places, p) < n_effects, _draw(sizes, distribution, df, p), 0)


@functools.partial(jax.jit, static_argnames="distribution")
@full_precision
def _respond(
    keys: PRNGKeyArray, X: Array, X_test: Array, coef: Array, pve: float, df: float, distribution: str
) -> tuple[Array, Array, Array]:
    def noise(key: PRNGKeyArray, size: int) -> Array:
        draws = _draw(key, distribution, df, size)
        if distribution != "t" or size == 0:
            return draws
        return draws / jnp.sqrt(jnp.where(df > 2, df / (df - 2), jnp.mean(draws**2)))

    train, test = keys
    signal = X @ coef
    sigma = jnp.where(pve > 0, jnp.sqrt(signal.var() * (1 - pve) / pve), 1)
    return signal + sigma * noise(train, len(X)), X_test @ coef + sigma * noise(test, len(X_test)), sigma

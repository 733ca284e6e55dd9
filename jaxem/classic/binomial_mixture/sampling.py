"""The posterior of a binomial mixture under Beta priors, by data augmentation or Hamiltonian Monte Carlo."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxem.base.numerics import as_key, full_precision
from jaxem.base.options import check_choice, check_positive, check_runs
from jaxem.base.types import ColumnLike, KeyLike, Numbers
from jaxem.classic.binomial_mixture.draws import Draws
from jaxem.classic.binomial_mixture.fitting import is_exchangeable, make_problem, read_rows
from jaxem.classic.binomial_mixture.model import Data, Model, Params, log_joint, sufficient_statistics
from jaxem.classic.common import inputs
from jaxem.classic.common.mixtures import safe_log
from jaxem.em.chains import compare_chains, optional
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.memory import budget_bytes, check_fits
from jaxem.em.runtime.progress import Progress
from jaxem.errors import ConvergenceWarning, warn

# Draws in one compiled call. Between calls the progress bar moves and an interrupt is noticed.
ROUND = 100
# A mixture's posterior narrows sharply where a weight is large, which takes smaller steps than usual.
TARGET_ACCEPTANCE = 0.9
# Above this split R-hat the chains plainly disagree (Gelman and others, Bayesian Data Analysis).
LARGEST_RHAT = 1.1


class _Posterior(NamedTuple):
    model: Model
    data: Data
    beta: Float[Array, "k 2"]
    dirichlet: Float[Array, ""]

    def log_density(self, free: tuple[Array, Array]) -> Array:
        """The log posterior of the logits. Their Jacobian cancels the −1 in the priors' exponents."""
        params = self.model.from_free(free)
        prior = self.beta[:, 0] * jax.nn.log_sigmoid(free[0]) + self.beta[:, 1] * jax.nn.log_sigmoid(-free[0])
        _, loglik = self.model.e_step(self.data, params)
        return loglik + jnp.sum(prior + self.dirichlet * safe_log(params.mixing))


def _start(posterior: _Posterior, key: PRNGKeyArray, n_warmup: int) -> Any:
    return posterior.model.init(posterior.data, key)


def _augment(posterior: _Posterior, key: PRNGKeyArray, params: Params) -> tuple[Params, tuple[Params, Any]]:
    """Tanner and Wong's (1987) two steps: impute each row's coin, then draw the parameters."""
    model, data, beta, dirichlet = posterior
    keys = jax.random.split(key)
    coins = jax.random.categorical(keys[0], log_joint(data, params), axis=0)
    stats = sufficient_statistics(data, jax.nn.one_hot(coins, model.n_components, dtype=beta.dtype, axis=0))
    shapes = jnp.stack([beta[:, 0] + stats.successes, beta[:, 1] + stats.failures, dirichlet + stats.rows])
    heads, tails, rows = jax.random.loggamma(keys[1], shapes, dtype=beta.dtype)
    params = Params(jax.nn.sigmoid(heads - tails), model._mixing(jax.nn.softmax(rows)))
    return params, (params, False)


def _tune(posterior: _Posterior, key: PRNGKeyArray, n_warmup: int) -> Any:
    blackjax = optional("blackjax", "jaxem[mcmc]")
    keys = jax.random.split(key)
    warmup = blackjax.window_adaptation(
        blackjax.nuts, posterior.log_density, target_acceptance_rate=TARGET_ACCEPTANCE
    )
    start = posterior.model.to_free(posterior.model.init(posterior.data, keys[0]))
    state, tuned = warmup.run(keys[1], start, n_warmup)[0]
    return state, tuned["step_size"], tuned["inverse_mass_matrix"]


def _nuts(posterior: _Posterior, key: PRNGKeyArray, chain: PyTree) -> tuple[Any, tuple[Params, Any]]:
    state, *tuned = chain
    state, info = optional("blackjax", "jaxem[mcmc]").nuts(posterior.log_density, *tuned).step(key, state)
    return (state, *tuned), (posterior.model.from_free(state.position), info.is_divergent)


@full_precision
def _begin(start: Callable[..., Any], posterior: _Posterior, key: PRNGKeyArray, n_chains: int, n: int) -> Any:
    keys = jax.vmap(lambda chain: jax.random.split(jax.random.fold_in(key, chain)))(jnp.arange(n_chains))
    return keys[:, 0], jax.vmap(lambda key: start(posterior, key, n))(keys[:, 1])


@full_precision
def _advance(
    step: Callable[..., Any], posterior: _Posterior, keys: PRNGKeyArray, chains: PyTree, first: Array
) -> Any:
    def run(key: PRNGKeyArray, chain: PyTree) -> Any:
        draws = first + jnp.arange(ROUND)
        return jax.lax.scan(lambda chain, i: step(posterior, jax.random.fold_in(key, i), chain), chain, draws)

    return jax.vmap(run)(keys, chains)


def sample_posterior(
    successes: ColumnLike,
    trials: Numbers,
    n_components: int,
    *,
    method: str = "augmentation",
    prior: Numbers = (1.0, 1.0),
    mixing: ColumnLike | None = None,
    mixing_prior: float = 1.0,
    known: ColumnLike | None = None,
    sample_weight: ColumnLike | None = None,
    n_chains: int = 8,
    n_draws: int = 1000,
    n_warmup: int = 500,
    key: KeyLike = 0,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Draws:
    """Sample the posterior, with all chains in one batch.

    The likelihood is that of `fit`, and the priors are

        probs_k ~ Beta(a, b)        mixing ~ Dirichlet(mixing_prior)

    Where nothing tells the coins apart (no `known`, equal priors, weights estimated or equal), the coins of
    each draw are sorted by probability. A `ConvergenceWarning` reports chains that disagree or diverge.

    Args:
        successes: As for `fit`.
        trials: As for `fit`.
        n_components: As for `fit`.
        method: "augmentation" imputes each row's coin. "hmc" runs NUTS on the likelihood with the coins
            summed out, and needs the extra `jaxem[mcmc]`.
        prior: The Beta prior (a, b) of every coin's probability, or one such pair for each coin.
        mixing: As for `fit`.
        mixing_prior: The concentration of the symmetric Dirichlet prior on weights that are not fixed.
        known: As for `fit`.
        sample_weight: How many times each row counts. Data augmentation needs whole numbers.
        n_chains: The number of chains.
        n_draws: The draws kept from each chain.
        n_warmup: The draws discarded before those, in which HMC tunes itself.
        key: An int or a JAX key.
        progress: Whether long work shows a bar.
        memory_budget: Bytes, or a size such as `"2 GB"`. The default is half of the memory.

    Examples:
        >>> from jaxem.classic import binomial_mixture
        >>> draws = binomial_mixture.sample_posterior([5, 9, 8, 4, 7], 10, 2, mixing=[0.5, 0.5])
        >>> print(draws.probs.mean(axis=(0, 1)).round(1))
        [0.5 0.8]

    References:
        Tanner and Wong (1987). The calculation of posterior distributions by data augmentation. Journal of
        the American Statistical Association 82, 528–540.

        Hoffman and Gelman (2014). The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte
        Carlo. Journal of Machine Learning Research 15, 1593–1623.
    """
    hmc = check_choice("method", method, ("augmentation", "hmc")) == "hmc"
    n_chains = check_runs("n_chains", n_chains)
    n_draws = check_runs("n_draws", n_draws)
    n_warmup = check_runs("n_warmup", n_warmup, minimum=int(hmc))
    rows = read_rows(successes, trials, n_components, known, sample_weight)
    problem = make_problem(rows, n_components, mixing, repeat=not hmc)
    beta = inputs.as_shaped(prior, "prior", (2,) if np.asarray(prior).ndim < 2 else (n_components, 2))
    check_positive("prior", beta.min())
    beta = np.broadcast_to(beta, (n_components, 2))
    priors = problem.cast((beta, check_positive("mixing_prior", mixing_prior)))
    if mixing is not None and mixing_prior != 1:
        raise ValueError(
            "mixing_prior would have no effect, since mixing holds the weights fixed. Leave it out."
        )
    # Each draw is held by round, then joined, sorted and converted.
    kept = 4 * 8 * (n_warmup + n_draws + ROUND) * (2 * n_components + 1)
    check_fits(
        n_chains * (kept + problem.model.workspace(problem.data)),
        budget_bytes(memory_budget),
        f"{n_chains:,} chains of {n_warmup + n_draws:,} draws",
        "lower n_chains or n_draws",
    )
    posterior = _Posterior(problem.model, problem.data, *priors)

    start = _tune if hmc else _start
    step = _nuts if hmc else _augment
    skipped = 0 if hmc else n_warmup  # HMC's warm-up happens within `_tune`
    firsts = range(0, skipped + n_draws, ROUND)
    rounds = []
    with Progress(len(firsts), progress) as bar:
        keys, chains = compiled(_begin)(start, posterior, as_key(key), n_chains, n_warmup - skipped)
        advance = compiled(_advance).bind(step, posterior, keys, chains, np.asarray(0, np.int32))
        for first in firsts:
            chains, drawn = advance(step, posterior, keys, chains, np.asarray(first, np.int32))
            rounds.append(jax.device_get(drawn))
            bar.update(1, f"draw {first + ROUND}")
    params, diverging = jax.tree.map(lambda *parts: np.hstack(parts)[:, skipped : skipped + n_draws], *rounds)
    if is_exchangeable(problem.model) and (beta == beta[0]).all():
        order = np.argsort(params.probs, axis=2)
        params = Params(*(np.take_along_axis(values, order, axis=2) for values in params))
    probs, weights = (values.astype(np.float64) for values in params)
    rhat = np.nan_to_num(np.concatenate([compare_chains(probs)[0], compare_chains(weights)[0]]), nan=1).max()
    rhat = rhat if np.isfinite(probs + weights).all() else np.inf
    if rhat > LARGEST_RHAT or diverging.any():
        warn(
            f"The draws may not represent the posterior: the largest R-hat is {rhat:.3g}, and "
            f"{diverging.sum()} trajectories diverged. Raise n_warmup and n_draws, or try the other method.",
            ConvergenceWarning,
        )
    return Draws(probs=probs, mixing=weights, diverging=diverging, method=method)

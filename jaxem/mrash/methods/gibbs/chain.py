"""One Markov chain as a model of the engine, so that chains are lanes. It keeps sums, and only a few draws."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxem.base.numerics import THREEFRY, full_precision
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.mrash import prior as priors
from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.designs.rule import ExactForm
from jaxem.mrash.methods.gibbs import moves
from jaxem.mrash.methods.gibbs.moves import State
from jaxem.mrash.methods.variational import Outcome
from jaxem.mrash.summary import describe

# The default grid, in units of 1 / median(w). Narrower components would pass for 0, and only slow a chain.
GRID = np.r_[0, 4.0 ** np.arange(7)]
# Sweeps in one of the engine's iterations. The warm-up is lengthened to make whole ones.
SWEEPS_PER_STEP = 10
# A sweep is followed by a relocation for each effect that is clear in the variational fit, within these limits.
RELOCATIONS = 2, 16
# An effect of that fit is clear if it is this many standard errors from 0.
CLEAR = 2.0
# A drawn effect counts towards a credible set from this many. Smaller ones are strewn over any long run of variants.
COUNTED = 1.0
# Sweeps for each draw. By default, chains that disagree are run again with the next of these.
STRIDES = 1, 4, 16
# Vectors of coefficients that one lane holds at a time, beside its state.
VECTORS_IN_WORKSPACE = 24


class Target(NamedTuple):
    """What a chain samples: a regression, and the variational fit that it sets out from."""

    data: Data | Cases
    origin: Outcome
    stream: Int[Array, " 2"]  # the numbers of the problem and of the chain
    stride: Int[Array, ""]


class Tally(NamedTuple):
    """What is kept of the draws. Each table has a last row for what is not."""

    moments: Float[Array, "2 2 p"]  # the effects' means and mean squares, in each half of the chain
    shares: Float[Array, "3 p"]  # the mean φ_1, and the shares of the draws that are above and below 0
    numbers: Float[Array, "draws+1 2+K"]  # σ², the number of effects, and π
    largest: Int[Array, "draws+1 most"]  # the places of the largest effects that are `COUNTED`, and then −1
    effects: Float[Array, "kept+1 p"]


class Chain(NamedTuple):
    state: State
    grid: Float[Array, " K"]
    n_sweeps: Int[Array, ""]
    tally: Tally
    latent: Any = None  # what a binary trait adds


class Sampler(DeclaredModel):
    """Its objective counts the sweeps, so the engine keeps every step.

    Attributes:
        key_data: The key's numbers, since the engine compares models' arrays to merge their lanes.
        n_kept: How many of the draws of all the effects to keep, evenly spaced.
        n_largest: How many of each draw's largest effects to note.
        keeps_grid: Whether the grid is the variational fit's. Otherwise it is `GRID`, stretched if need be.
        is_centred: Whether the design's `dof` still counts the intercept's direction.
    """

    kind: ClassVar[Kind] = Kind.OPTIMISER

    key_data: UInt32[Array, " 2"]
    n_warmup: int = eqx.field(static=True)
    n_draws: int = eqx.field(static=True)
    n_kept: int = eqx.field(static=True)
    n_largest: int = eqx.field(static=True)
    keeps_grid: bool = eqx.field(static=True)
    holds_mixing: bool = eqx.field(static=True)
    holds_sigma2: bool = eqx.field(static=True)
    is_centred: bool = eqx.field(static=True)
    form: ExactForm = eqx.field(static=True)

    @property
    def n_steps(self) -> int:
        """With a stride of 1."""
        return -(-(self.n_warmup + self.n_draws) // SWEEPS_PER_STEP)

    def _regression(self, target: Target) -> Data:
        assert isinstance(target.data, Data)
        return target.data.at(target.origin.tau)

    def _draw(self, target: Target, chain: Chain) -> Int[Array, ""]:
        """The number of the draw that the next sweep is for. It is below 0 in the warm-up."""
        return chain.n_sweeps // target.stride - (self.n_steps * SWEEPS_PER_STEP - self.n_draws)

    @full_precision
    def init(self, target: Target, key: PRNGKeyArray | None = None) -> Chain:
        """The variational fit's means, with its weights gathered on the chain's grid."""
        origin = target.origin
        data = self._regression(target)
        design = data.design
        effects = origin.coef * design.norms
        grid = origin.grid
        mixing = origin.mixing
        if not self.keeps_grid:
            grid = jnp.asarray(GRID, data.dtype) * design.base_grid / design.dof
            grid = priors.stretch(grid, jnp.max(effects**2 * inverse(design.w)) / origin.sigma2)
            nearest = jnp.abs(jnp.sqrt(origin.grid)[None] - jnp.sqrt(grid)[:, None]).argmin(axis=0)
            mixing = jnp.zeros_like(grid).at[nearest].add(mixing)
        if not self.holds_mixing:
            counts = design.n_varying * mixing + moves.prior_counts(len(grid)).astype(data.dtype)
            mixing = counts / counts.sum()
        p = len(effects)
        tally = Tally(
            jnp.zeros((2, 2, p), data.dtype),
            jnp.zeros((3, p), data.dtype),
            jnp.zeros((self.n_draws + 1, 2 + len(grid)), data.dtype),
            jnp.zeros((self.n_draws + 1, min(self.n_largest, p)), jnp.int32),
            jnp.zeros((self.n_kept + 1, p), data.dtype),
        )
        state = State(effects, jnp.zeros_like(effects), data.nothing_fitted(), mixing, origin.sigma2)
        return Chain(state, grid, jnp.int32(0), tally)

    @full_precision
    def e_step(self, target: Target, chain: Chain) -> tuple[Chain, Float[Array, ""]]:
        """A few sweeps."""
        origin = target.origin
        data = self._regression(target)
        design = data.design
        n_clear = jnp.sum((origin.coef * design.norms) ** 2 > CLEAR**2 * origin.sigma2, dtype=jnp.int32)
        key = jax.random.wrap_key_data(self.key_data, impl=THREEFRY)
        key = jax.random.fold_in(jax.random.fold_in(key, target.stream[0]), target.stream[1])

        def sweep(chain: Chain, _: None) -> tuple[Chain, None]:
            own = jax.random.fold_in(key, chain.n_sweeps)
            return self._sweep(target, data, chain, jnp.clip(n_clear, *RELOCATIONS), own), None

        # Xb is found afresh, or its rounding would build up.
        state = chain.state._replace(fitted=design.times(chain.state.effects * inverse(design.norms)))
        chain = jax.lax.scan(sweep, chain._replace(state=state), length=SWEEPS_PER_STEP)[0]
        is_finite = jnp.isfinite(chain.tally.moments.sum() + chain.state.sigma2)
        return chain, jnp.where(is_finite, chain.n_sweeps.astype(data.dtype), jnp.nan)

    def m_step(self, target: Target, stats: Chain, chain: Chain) -> Chain:
        return stats

    def has_converged(self, target: Target, stats: Chain, chain: Chain, tol: Array) -> Bool[Array, ""]:
        """Whether the chain has all its draws. Whether they suffice is for several chains to say."""
        return stats.n_sweeps >= self.n_steps * SWEEPS_PER_STEP * target.stride

    def workspace(self, target: Target) -> int:
        return VECTORS_IN_WORKSPACE * target.origin.coef.shape[0] * target.data.dtype.itemsize

    def _sweep(
        self, target: Target, data: Data, chain: Chain, n_relocations: Array, key: PRNGKeyArray
    ) -> Chain:
        design = data.design
        state = chain.state
        shapes = (
            (RELOCATIONS[1], moves.UNIFORMS_PER_RELOCATION),
            (len(chain.grid) + 1, moves.UNIFORMS_PER_GAMMA),
            (len(design.w), 2),  # last, so that padding changes no number
        )
        for_relocations, for_prior, for_columns = _uniforms(key, shapes)
        columns = moves.Column(
            design.w, for_columns[:, 0].astype(data.dtype), moves.normal(for_columns[:, 1]).astype(data.dtype)
        )
        prior = state.mixing, priors.occupied(chain.grid, state.mixing), state.sigma2
        swept = design.sweep(data.y, state.effects, state.fitted, self.form, moves.Draw(), columns, *prior)
        variances = jnp.where(design.w > 0, swept.notes.variance, 0)
        state = jax.lax.fori_loop(
            jnp.int32(0),
            n_relocations,
            lambda k, state: moves.relocate(data, state, for_relocations[k].astype(data.dtype)),
            state._replace(effects=swept.effects, variances=variances, fitted=swept.fitted),
        )
        dof = jnp.maximum(design.dof - int(self.is_centred), 1)
        mixing, sigma2 = moves.draw_prior(data, state, chain.grid, dof, for_prior.astype(data.dtype))
        state = state._replace(
            mixing=state.mixing if self.holds_mixing else mixing,
            sigma2=state.sigma2 if self.holds_sigma2 else sigma2,
        )
        tally = self._add(chain.tally, self._draw(target, chain), target.stride, state, swept.notes)
        return chain._replace(state=state, n_sweeps=chain.n_sweeps + 1, tally=tally)

    def _add(self, tally: Tally, draw: Array, stride: Array, state: State, noted: moves.Noted) -> Tally:
        """Count a sweep of a draw, unless that has a number below 0. A draw is the last sweep of its stride.

        The sums are of all the sweeps, and of moments given the other effects, which vary less than draws do.
        """
        dtype = state.effects.dtype
        half = self.n_draws // 2
        in_halves = jnp.stack([(draw >= 0) & (draw < half), draw >= half]).astype(dtype)
        weights = in_halves / (stride.astype(dtype) * jnp.asarray([half, self.n_draws - half], dtype))
        shares = jnp.stack([noted.first, *((sign * state.effects > 0).astype(dtype) for sign in (1, -1))])
        numbers = jnp.append(
            jnp.stack([state.sigma2, jnp.sum(state.effects != 0, dtype=dtype)]), state.mixing
        )
        row = jnp.where(draw >= 0, draw, self.n_draws)
        tally = tally._replace(
            moments=tally.moments + weights[:, None, None] * jnp.stack([noted.mean, noted.square])[None],
            shares=tally.shares + weights.sum() / 2 * shares,
            numbers=tally.numbers.at[row].set(numbers),
        )
        if self.n_largest:
            sizes, places = jax.lax.top_k(jnp.abs(state.effects).astype(jnp.float32), tally.largest.shape[1])
            largest = jnp.where(sizes.astype(dtype) ** 2 > COUNTED**2 * state.sigma2, places, -1)
            tally = tally._replace(largest=tally.largest.at[row].set(largest))
        if self.n_kept:  # each row ends as the last of its stretch of draws
            row = jnp.minimum(row // (self.n_draws // self.n_kept), self.n_kept)
            tally = tally._replace(effects=tally.effects.at[row].set(state.effects))
        return tally

    def report(self, target: Target, chain: Chain) -> dict[str, Array]:
        """A chain's estimates, for `pooling.pool`."""
        origin = target.origin
        design = self._regression(target).design
        tally = chain.tally
        to_coef = inverse(design.norms)
        mean, square = tally.moments.mean(axis=0)
        numbers = tally.numbers[:-1]
        outcome = origin._replace(
            coef=mean * to_coef,
            mixing=numbers[:, 2:].mean(axis=0),
            grid=chain.grid,
            sigma2=numbers[:, 0].mean(),
        )
        summary = {
            **{name: getattr(outcome, name) for name in ("coef", "mixing", "grid", "sigma2")},
            "posterior_sd": jnp.sqrt(jnp.maximum(square - mean**2, 0)) * to_coef,
            "pip": jnp.where(
                design.w > 0, jnp.clip(1 - jnp.where(chain.grid[0] == 0, tally.shares[0], 0), 0, 1), 0
            ),
        }
        return self._describe(target, chain, outcome, summary) | {
            "halves": tally.moments,
            "signs": tally.shares[1:],
            "sigma2_draws": numbers[:, 0],
            "count_draws": numbers[:, 1],
            "largest_draws": tally.largest[:-1],
            "effect_draws": tally.effects[:-1],
        }

    def _describe(
        self, target: Target, chain: Chain, outcome: Outcome, summary: dict[str, Array]
    ) -> dict[str, Array]:
        assert isinstance(target.data, Data)
        return describe(target.data, outcome, summary)


def _uniforms(key: PRNGKeyArray, shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    """Several tables of `moves.uniforms`, from one call."""
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    numbers = moves.uniforms(key, (int(ends[-1]),))
    return [part.reshape(shape) for part, shape in zip(jnp.split(numbers, ends[:-1]), shapes, strict=True)]

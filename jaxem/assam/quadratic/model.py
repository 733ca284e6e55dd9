"""asSAM as a model for the engine."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxem.assam.quadratic import starts, steps
from jaxem.assam.quadratic.approximation import Data, with_estimates
from jaxem.assam.quadratic.steps import Params
from jaxem.base.matching import nearest_order
from jaxem.base.numerics import full_precision
from jaxem.base.options import check_choice, check_count
from jaxem.em.protocol import DeclaredModel


class Model(DeclaredModel):
    """An approximate species archetype model, for `jaxem.em` and your own `jit` and `vmap`.

    Its data come from `prepare`. The statistics of its E-step are the membership probabilities, (K, J).

    Attributes:
        n_archetypes: K. Where the data carry a mask of active archetypes, the most that can be active.
        start: `"kmedoids"`, or `"random"` for the slopes of K species drawn at random.
        solver: `"joint"` is the closed-form M-step, one Kd × Kd system. `"blocks"` solves K systems of
            d × d for a lower bound on it: far cheaper, with the same fixed points. `fit` uses it.
    """

    n_archetypes: int = eqx.field(static=True)
    start: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(self, n_archetypes: int, *, start: str = "kmedoids", solver: str = "joint") -> None:
        self.n_archetypes = check_count("n_archetypes", n_archetypes)
        self.start = check_choice("start", start, starts.STARTS)
        self.solver = check_choice("solver", solver, ("joint", "blocks"))

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Draw a start."""
        starts.check_enough_species(self.n_archetypes, len(data.slopes))
        return starts.draw(data, key, self.n_archetypes, self.start == "kmedoids")

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Float[Array, "K J"], Float[Array, ""]]:
        """The membership probabilities, and the log-likelihood less any penalty."""
        membership, loglik = steps.e_step(data, params)
        if data.penalty is None and data.curves is None:
            return membership, loglik
        cost = (
            jnp.zeros_like(params.mixing)
            if data.penalty is None
            else data.penalty.value(params.coef).sum(axis=1)
        )
        if data.curves is not None:
            cost += data.curves.cost(data.curve_variance, params.coef)
        return membership, loglik - (cost if data.active is None else jnp.where(data.active, cost, 0)).sum()

    @full_precision
    def m_step(self, data: Data, stats: Float[Array, "K J"], params: Params) -> Params:
        """The next parameters. Penalties, bounds and smooths always go by blocks."""
        is_joint = (
            self.solver == "joint" and data.penalty is None and data.bounds is None and data.curves is None
        )
        step = steps.joint_step if is_joint else steps.block_step
        return steps.complete(data, stats, step(data, stats, params.coef))

    def to_free(self, params: Params) -> Params:
        """The parameters with the weights as K − 1 log ratios to the first."""
        tiny = jnp.finfo(params.mixing.dtype).tiny
        logs = jnp.log(jnp.maximum(params.mixing, tiny))
        # A weight of 0 stands still, so that unused archetypes do not lengthen an accelerated step.
        return params._replace(mixing=jnp.where(params.mixing[1:] > 0, logs[1:] - logs[0], jnp.log(tiny)))

    def from_free(self, free: Params) -> Params:
        """The inverse of `to_free`."""
        return free._replace(mixing=jax.nn.softmax(jnp.pad(free.mixing, (1, 0))))

    @full_precision
    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """The fast bootstrap's draw: each species' archetype, then its estimates from N(θ_jk, I_j⁻¹)."""
        q = data.own.shape[1]
        first, second = jax.random.split(key)
        archetype = jax.random.choice(first, self.n_archetypes, (len(data.own),), p=params.mixing)
        noise = jax.random.normal(second, (*data.root.shape[:2], 1), data.root.dtype)
        error = solve_triangular(data.root, noise)[..., 0]
        if data.curves is not None:
            noise = jax.random.normal(jax.random.fold_in(key, 2), params.coef.shape, params.coef.dtype)
            data = dataclasses.replace(
                data, curves=data.curves.drawn(data.curve_variance, noise, params.coef)
            )
        return with_estimates(data, params.own + error[:, :q], params.coef[archetype] + error[:, q:])

    def align(self, params: Params, reference: Params) -> Params:
        """Reorder the archetypes to lie closest to those of `reference`."""
        order = nearest_order(params.coef, reference.coef)
        return Params(params.coef[order], params.own, params.mixing[order])

    def workspace(self, data: Data) -> int:
        """Bytes of temporaries a lane: the whitened gaps, a few tables of memberships, and the system."""
        d, p, n_species = data.loading.shape
        k = self.n_archetypes
        system = k * k * (n_species + 3 * d * d) if self.solver == "joint" else 3 * k * d * d
        return (k * n_species * (p + 4) + system) * data.loading.dtype.itemsize

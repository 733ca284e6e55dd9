import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxem import assam, glm
from jaxem.assam.hierarchical import model as hierarchical
from jaxem.assam.hierarchical import pure, starts
from jaxem.assam.quadratic.penalties import Bounds, Penalty
from jaxem.assam.terms.columns import Terms
from jaxem.glm.sites import standardise
from jaxem.glm.species import set_up
from tests.assam.archetypes import quadratics


def _plain(dtype):
    return assam.Model(3), quadratics(0, sharpness=4).data(dtype)


def _blocks(dtype):
    return assam.Model(3, solver="blocks"), quadratics(0, sharpness=4).data(dtype)


def _scad_within_bounds(dtype):
    model, data = _blocks(dtype)
    penalty = Penalty("scad", np.asarray(20, dtype), np.full((3, 3), 150, dtype))
    bounds = Bounds(np.full(3, -0.7, dtype), np.full(3, np.inf, dtype))
    return model, dataclasses.replace(data, penalty=penalty, bounds=bounds)


def _hierarchical(dtype):
    """Counts on their true likelihood, with random intercepts and a lasso."""
    rng = np.random.default_rng(0)
    X, levels = rng.normal(size=(60, 2)), np.eye(6)[np.arange(60) % 6]
    slopes = np.repeat([[0.8, 0], [-0.6, 0.7]], 8, axis=0) + 0.2 * rng.normal(size=(16, 2))
    Y = rng.poisson(np.exp(rng.normal(1, 0.5, 16) + X @ slopes.T + levels @ rng.normal(0, 0.3, (6, 16))))
    family = glm.get_family("poisson")
    sites = jax.tree.map(jnp.asarray, standardise(X, Y, family, dtype=dtype)[0])
    terms = Terms(jnp.asarray(levels, dtype), None, jnp.ones((1, 6), dtype))
    data = pure.prepare(family, sites, jnp.zeros(16, dtype))[0]._replace(terms=terms)
    prior, quadratic = starts.first_guess(set_up(family, sites), jnp.ones(3, dtype), data.shift, terms)
    quadratic = quadratic._replace(center=quadratic.center.at[:, 0, 1:3].set(jnp.asarray(slopes / 3, dtype)))
    penalty = Penalty("lasso", jnp.asarray(5, dtype), jnp.ones((2, 3), dtype))
    return hierarchical.Model(family), pure.with_starts(data, prior, quadratic, 2, 1)._replace(
        penalty=penalty
    )


CASES = {
    "assam": _plain,
    "assam_blocks": _blocks,
    "assam_scad_within_bounds": _scad_within_bounds,
    "assam_hierarchical": _hierarchical,
}

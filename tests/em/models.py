"""A user's own model, written as plainly as a user would."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

NOTICES = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0])
DATA = (np.arange(10.0), NOTICES)
START = {"mixing": np.array([0.5, 0.5]), "rates": np.array([1.0, 3.0])}


class TwoPoissons:
    def init(self, data, key):
        return {"mixing": jnp.full(2, 0.5), "rates": jax.random.uniform(key, (2,), minval=0.5, maxval=5)}

    def e_step(self, data, params):
        values, weights = data
        joint = jnp.log(params["mixing"]) + poisson.logpmf(values[:, None], params["rates"])
        return jax.nn.softmax(joint) * weights[:, None], weights @ jax.nn.logsumexp(joint, axis=1)

    def m_step(self, data, stats, params):
        return {"mixing": stats.sum(0) / stats.sum(), "rates": data[0] @ stats / stats.sum(0)}

    def reweight(self, data, weights):
        return data[0], weights

    def row_weights(self, data):
        return data[1]

    def align(self, params, reference):
        order = jnp.argsort(params["rates"])[jnp.argsort(jnp.argsort(reference["rates"]))]
        return jax.tree.map(lambda leaf: leaf[order], params)

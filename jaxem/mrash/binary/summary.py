"""What is reported of a binary trait beside the estimates of its working regression."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.designs.design import inverse, root

# The variance of the noise that each link adds to a predictor, in a liability whose sign is the trait.
LIABILITY_NOISE = {"logit": math.pi**2 / 3, "probit": 1.0}
# A fitted row's own trait is taken to remove at most this share of its predictor's variance.
MOST_LEVERAGE = 0.9


def describe_cases(
    cases: Cases,
    fields: dict[str, Array],
    link: str,
    predictor: Float[Array, " n"],
    variance: Array,
    noise: Array,
) -> dict[str, Array]:
    """The `fields` of a working regression, with shares of the liability's variance.

    Args:
        cases: The trait.
        fields: What `describe` found.
        link: Whose scale they are on.
        predictor: Each row's posterior mean.
        variance: Its variance, in an average fitted row.
        noise: One over an average row's information about its predictor.
    """
    design = cases.design
    explained = jnp.sum(cases.rows.project(predictor) ** 2) / design.dof + variance
    whole = explained + LIABILITY_NOISE[link]
    fields = fields | {
        "pve": explained / whole,
        "predictor_variance": variance / (1 - jnp.minimum(variance / noise, MOST_LEVERAGE)),
        "_noise": noise,
    }
    if design.background is None:
        return fields | {"_prior_scale": jnp.where(design.w > 0, root(design.w) * inverse(design.norms), 1)}
    background = fields["background_variance"] * design.background.eigenvalues.sum() / design.dof
    return fields | {
        "background_pve": jnp.minimum(background, explained) / whole,
        "covariate_coef": cases.rows.regress(predictor),  # the rotated X has no part along them
    }

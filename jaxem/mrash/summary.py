"""What is reported of the posterior that a run ends at."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxem.ash import posterior
from jaxem.mrash.designs.design import Data, inverse, root
from jaxem.mrash.methods.variational import Outcome


def summarise(data: Data, outcome: Outcome) -> dict[str, Array]:
    """The estimates that every result has. `data` has the weights of the outcome's τ."""
    design = data.design
    varies = design.norms > 0
    sd = jnp.sqrt(outcome.sigma2)
    # In units of σ, with columns as long as the prior takes them to be, this is a normal means problem.
    lengths = jnp.sqrt(jnp.where(varies, design.w, 1))
    summary = design.by_column(
        lambda scores, variances: posterior.summarise(scores, variances, outcome.mixing, outcome.grid),
        outcome.estimates / (sd * lengths),
        lengths**-2,
    )
    return {
        "coef": outcome.coef,
        "mixing": outcome.mixing,
        "grid": outcome.grid,
        "sigma2": outcome.sigma2,
        "posterior_sd": summary.sd * sd * lengths * inverse(design.norms),
        "pip": jnp.where(varies, 1 - summary.lfdr, 0),  # a constant column's coefficient is certainly 0
        "lfsr": jnp.where(varies, summary.lfsr, 1),
    }


def describe(data: Data, outcome: Outcome, summary: dict[str, Array] | None = None) -> dict[str, Array]:
    """All that is reported of a regression, with any background's part. A sampler brings its own `summary`."""
    design = data.design
    weighted = data.at(outcome.tau)
    fitted = design.times(outcome.coef)

    def share(coef: Array, fitted: Array) -> Array:
        """A part's covariance with y, over y's variance. For the whole, that is 1 − σ² / variance."""
        return design.covariance(data.y, coef, fitted) * inverse(data.variance)

    fields = summarise(weighted, outcome) if summary is None else dict(summary)
    fields["covariate_coef"] = design.covariate_coef(data.y, fitted)
    fields["estimates"] = outcome.estimates * inverse(weighted.design.norms)
    fields["column_norms"] = weighted.design.norms
    pve = share(outcome.coef, fitted)
    if design.background is None or outcome.tau is None:
        return fields | {"pve": jnp.clip(pve, 0, 1)}

    tau = outcome.tau
    eigenvalues = design.background.eigenvalues
    residuals, _ = design.residuals(data.y, fitted)
    # The background's posterior mean is d times these in the rotated rows, and Xᵀ times them in the columns.
    row_coef = jnp.where(eigenvalues > 0, tau * design.background.weights(tau) * residuals, 0)
    background_coef = design.transposed(row_coef)
    background_pve = share(background_coef, eigenvalues * row_coef)
    fields["pve"] = jnp.clip(pve + background_pve, 0, 1)
    fields["background_pve"] = jnp.clip(background_pve, 0, fields["pve"])
    fields["background_variance"] = tau * outcome.sigma2
    if not design.background.of_columns:
        return fields | {"row_coef": row_coef}
    # Given b_j, its background effect is normal with the variance τσ² kept, and makes up for 1 − kept of it.
    kept = jnp.clip(1 - tau * weighted.design.w, 0, 1)
    variances = (kept * fields["posterior_sd"]) ** 2 + tau * outcome.sigma2 * kept
    fields["posterior_sd"] = root(jnp.where(design.w > 0, variances, 0))
    return fields | {"coef": outcome.coef + background_coef, "background_coef": background_coef}

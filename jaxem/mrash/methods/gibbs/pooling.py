"""From several chains' estimates to the posterior's, in NumPy or under `jit`."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from jaxem.base.status import Status
from jaxem.em.chains import compare_halves

A = TypeVar("A", Array, np.ndarray)
# Chains disagree when the R-hat of σ² or of any coefficient is above this.
WORST_RHAT = 1.2
DRAWS = ("sigma2_draws", "count_draws", "largest_draws", "effect_draws")


def pool(chains: dict[str, A]) -> tuple[dict[str, A], A]:
    """The estimates and the status. The arrays lead with the problem and the chain, and the `DRAWS` still do."""
    xp = chains["coef"].__array_namespace__()
    fields: dict[str, Any] = {
        name: values if name in DRAWS else values.mean(axis=1) for name, values in chains.items()
    }
    variances = xp.mean(chains["posterior_sd"] ** 2, axis=1) + xp.var(chains["coef"], axis=1)
    fields["posterior_sd"] = xp.sqrt(variances)
    signs = fields.pop("signs")
    total = signs.sum(axis=1)
    likelier = xp.where(total > 0, signs.max(axis=1) / xp.where(total > 0, total, 1), 0.5)
    fields["lfsr"] = 1 - fields["pip"] * likelier

    del fields["halves"]
    count, n_chains, n_draws = chains["sigma2_draws"].shape
    half = n_draws // 2
    means, squares = xp.moveaxis(chains["halves"].reshape(count, 2 * n_chains, 2, -1), (2, 1), (0, 1))
    fields["rhat"], fields["ess"] = compare_halves(means, squares - means**2, half)
    halves = xp.moveaxis(chains["sigma2_draws"][..., : 2 * half].reshape(count, 2 * n_chains, half), 1, 0)
    halves = halves - halves[:1, :, :1]  # so that a σ² that is held has no variance at all
    of_sigma2, _ = compare_halves(halves.mean(axis=-1), halves.var(axis=-1), half)
    disagree = xp.any(fields["rhat"] > WORST_RHAT, axis=1) | (of_sigma2 > WORST_RHAT)
    status = xp.where(disagree, int(Status.MAX_ITER), int(Status.CONVERGED))
    is_finite = xp.isfinite(variances.sum(axis=1) + fields["sigma2"])
    return fields, xp.where(is_finite, status, int(Status.NON_FINITE)).astype(np.int32)

"""The penalty path of a hierarchical fit. Every strength is a lane that starts from the unpenalised fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxem.assam.hierarchical.model import FROM_NEAR, Model
from jaxem.assam.hierarchical.search import (
    FromPriors,
    HierarchicalOptimum,
    Lane,
    Searched,
    best_of,
    run_batch,
)
from jaxem.assam.hierarchical.starts import pooled
from jaxem.assam.search.arguments import Choices
from jaxem.assam.search.path import Path, choose_strength, plan_path
from jaxem.assam.terms.posterior import times
from jaxem.base.numerics import count_bytes
from jaxem.base.status import is_sound
from jaxem.em.result import take
from jaxem.glm.species import RIDGE

# Bytes of lanes' quadratics that are held at once. Only the chosen strength's are kept.
GROUP_BYTES = 2**27


def follow_path(
    fold: Searched,
    free: HierarchicalOptimum,
    choices: Choices,
    score: Callable[[HierarchicalOptimum], dict[str, Any]],
) -> Path[HierarchicalOptimum]:
    """Fit at every strength, or along a path of our own, and keep the one whose `score` has the lowest criterion."""
    layout = fold.layout
    kind = choices.penalty
    assert kind is not None
    count = len(free.prior.mean)
    slopes = slice(layout.n_own, len(layout.scale))
    posterior, membership, _ = layout.community(free.quadratic, free.prior)
    coef = free.prior.mean[:, slopes] * layout.unit
    information = posterior.information[:, :, slopes, slopes] / layout.unit**2
    # As in a plain fit, a species that says nothing about a slope is credited with the ridge.
    diagonal = np.maximum(np.einsum("jk,jkdd->jd", membership, information), RIDGE / layout.unit**2)
    score_at_zero = np.einsum(
        "jk,jkd->jd", membership, times(information, np.tile(coef, (len(diagonal), 1, 1)))
    )
    strengths, curvature = plan_path(kind, choices.strengths, coef, membership, diagonal, score_at_zero)

    data = layout.data(pooled(free.quadratic, membership), count, fold.sites)
    job = FromPriors(Model(layout.design.distribution))
    size = max(1, GROUP_BYTES // (count_bytes(data.quadratic) * len(data.active)))
    rows = []
    coefs = []
    statuses = []
    best = free
    for first in range(0, len(strengths), size):
        penalties = [
            layout.penalty(kind, strength, curvature) for strength in strengths[first : first + size]
        ]
        lanes = [Lane.of(layout, data._replace(penalty=each), free.prior, FROM_NEAR) for each in penalties]
        ends = run_batch(job, len(lanes), lanes.__getitem__, choices.options)
        for lane, status in enumerate(ends.status):
            end = best_of(layout, take(ends, [lane]), count)
            scores = score(end) if is_sound(status) else dict.fromkeys(score(free), np.nan)
            rivals = [row[choices.criterion] for row in rows]
            if is_sound(status) and not np.less_equal(rivals, scores[choices.criterion]).any():
                best = end._replace(run=end.run | {"starts": free.run["starts"]})
            rows.append(scores)
            coefs.append(end.prior.mean[:, slopes] * layout.unit)
            statuses.append(status)
    table, chosen = choose_strength(strengths, rows, np.stack(coefs), np.array(statuses), choices.criterion)
    return Path(best, float(strengths[chosen]), table, np.stack(coefs), curvature)

"""The warnings that a finished search may call for."""

import numpy as np

from jaxem.assam.result import Fit
from jaxem.assam.search.arguments import Choices
from jaxem.base.messages import listed
from jaxem.base.status import Status
from jaxem.em.verdicts import warn_unconverged
from jaxem.errors import DataWarning, warn


def warn_of_result(result: Fit, statuses: list[Status], choices: Choices) -> None:
    """Warn of runs that stopped short, archetypes that mean nothing, and a choice at the end of its range."""
    if result.converged and len(statuses) > 1:
        # A K that stopped short may have lost the comparison for that reason alone.
        warn_unconverged(np.array(statuses), "numbers of archetypes")
    else:
        warn_unconverged(result.status)
    count = result.n_archetypes
    counts = choices.counts
    strengths = choices.strengths
    if count > 1 and not result.coef.size:
        warn(
            f"The formula has no covariates, so the {count} archetypes are alike and the memberships mean nothing. "
            "Ask for one archetype.",
            DataWarning,
        )
    if result.empty.any():
        empty = np.flatnonzero(result.empty).tolist()
        warn(
            f"{len(empty)} of {count} archetypes ended empty ({listed(empty)}): no species "
            "belongs to them, and their coefficients mean nothing. Ask for fewer, or use assam.select.",
            DataWarning,
        )
    _warn_at_end("n_archetypes", count, counts, count > 1, count < result.n_obs)
    if strengths is not None:  # a path of our own runs from keeping everything to keeping nothing
        can_weaken = strengths[0] > 0 and not result.coef.all()
        _warn_at_end("strength", result.strength, list(strengths), can_weaken, result.coef.any())


def _warn_at_end(name: str, chosen: float | None, tried: list, can_fall: object, can_rise: object) -> None:
    if len(tried) > 1 and ((chosen == tried[0] and can_fall) or (chosen == tried[-1] and can_rise)):
        end, beyond = ("smallest", "smaller") if chosen == tried[0] else ("largest", "larger")
        warn(
            f"The chosen {name}, {chosen:g}, is the {end} that was tried, so a {beyond} one may be better. "
            f"Widen the range of {name}.",
            DataWarning,
        )

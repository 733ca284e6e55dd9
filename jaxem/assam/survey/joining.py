"""From a survey's bases and groups to the arrays of its Gaussian terms."""

import numpy as np
from jax.typing import DTypeLike

from jaxem.assam.survey.basis import Basis
from jaxem.assam.survey.groups import Groups
from jaxem.assam.survey.timeline import Timeline
from jaxem.assam.terms.columns import Terms
from jaxem.em.runtime.sizes import pad
from jaxem.frontend.formula import Formula


def own_curves(formula: Formula | None, dtype: DTypeLike) -> np.ndarray | None:
    """For each smooth, 1 at its own among the penalised columns. None if there is no smooth."""
    if formula is None or not (smooths := formula.smooths):
        return None
    return np.repeat(np.eye(len(smooths), dtype=dtype), list(map(len, smooths.values())), axis=1)


def join_terms(
    field: tuple[Basis | None, np.ndarray | None],
    autoregression: tuple[Timeline | None, np.ndarray | None],
    intercepts: tuple[Groups | None, np.ndarray | None],
    dtype: DTypeLike,
    position: float = 0,
) -> Terms | None:
    """Each pair is what describes a term, and the sites' spatial basis, times or levels."""
    basis, spatial = field
    timeline, time = autoregression
    groups, codes = intercepts
    columns = []
    rows = dict.fromkeys(Terms._fields[1:])

    def after_those_so_far(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, 0), (sum(part.shape[1] for part in columns), 0)))

    if basis is not None and spatial is not None:
        columns.append(spatial)
        rows["spectrum"] = basis.spectrum
    if timeline is not None and time is not None:
        of_time, of_space = timeline.products
        sizes = [timeline.functions.shape[1]]
        if basis is not None:
            sizes.append(len(of_space))
            rows["spectrum"] = np.c_[
                pad(basis.spectrum, None, basis.spectrum.shape[1] + sizes[0]), basis.spectrum[:, of_space]
            ]
        rows["time_spectrum"] = after_those_so_far(np.c_[timeline.spectrum, timeline.spectrum[:, of_time]])
        rows["others"] = after_those_so_far(np.repeat(np.eye(len(sizes)), sizes, axis=1))
        columns.append(timeline.at(time, spatial, position))
    if groups is not None and codes is not None:
        rows["groups"] = after_those_so_far(np.eye(len(groups.terms))[:, groups.owners])
        columns.append(groups.indicators(codes))
    if not columns:
        return None
    joined = np.concatenate(columns, axis=1, dtype=dtype)
    rest = (
        None if each is None else pad(each, None, joined.shape[1]).astype(dtype) for each in rows.values()
    )
    return Terms(joined, *rest)

"""Warnings of random intercepts whose variance the sites cannot tell from something else in the model."""

import itertools

import numpy as np

from jaxem.assam.survey.groups import Groups
from jaxem.base.blas import blas_threads_for
from jaxem.base.messages import listed
from jaxem.errors import DataWarning, warn
from jaxem.glm import Family
from jaxem.glm.sites import Sites

# The fixed effects repeat a grouping factor if they leave less than this share of its indicators' squares. A single
# site that breaks the pattern leaves far more, and covariates that were rounded to float32 far less.
LEAST_UNEXPLAINED = 1e-8


def warn_of_confounding(
    family: Family, sites: Sites, groups: Groups, codes: np.ndarray, species_names: tuple[str, ...] | None
) -> None:
    """Check the sites at which each species was surveyed. `codes` are the sites' levels, (N, terms)."""
    counted = np.ones((1, len(codes)), bool) if sites.weights is None else np.asarray(sites.weights) > 0
    is_binary = np.zeros_like(counted[:1])
    if family.discrete:
        trials = None if sites.trials is None else np.asarray(sites.trials)
        is_binary = ~family.allows(np.full(counted[:1].shape, 2.0), trials)
        counted = counted if trials is None else counted & (trials > 0)
    counted, is_binary = np.broadcast_arrays(counted, is_binary)
    alike: dict[tuple[bytes, bool], list[int]] = {}  # species with the same sites share their findings
    for j in np.flatnonzero(counted.any(axis=1)):
        alike.setdefault((counted[j].tobytes(), bool(is_binary[j, counted[j]].all())), []).append(int(j))

    columns = np.asarray(sites.columns(), np.float64)
    found: dict[str, list[int]] = {}
    for (_, all_binary), species in alike.items():
        rows = counted[species[0]]
        for finding in _findings(family, all_binary, columns[rows], codes[rows], groups.names):
            found.setdefault(finding, []).extend(species)
    for finding, species in found.items():
        names = [species_names[j] if species_names else j for j in sorted(species)]
        whose = "" if len(species) == counted.any(axis=1).sum() else f"For species {listed(names)}, "
        warn(whose + finding, DataWarning)


def _findings(
    family: Family, is_binary: bool, columns: np.ndarray, codes: np.ndarray, names: tuple[str, ...]
) -> list[str]:
    """What is wrong with each term, at one species' sites."""
    terms = [f"(1 | {name})" for name in names]
    levels = [np.unique(column, return_inverse=True)[1] for column in codes.T]
    with blas_threads_for(columns):
        basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, values**2 > LEAST_UNEXPLAINED**2 * values[0] ** 2]
    findings = []
    for term, level in zip(terms, levels, strict=True):
        explained = sum(np.sum(np.bincount(level, direction) ** 2) for direction in basis.T)
        has_single_rows = level.max() + 1 == len(level)
        if explained > (1 - LEAST_UNEXPLAINED) * len(level):
            findings.append(
                f"{term} is confounded with the fixed effects, which already give each of its levels a mean of its "
                "own. So its sd cannot be identified, and a new level's uncertainty will be wrong. Leave out the "
                "term, or the factor or covariates that repeat it."
            )
        elif has_single_rows and is_binary:
            findings.append(
                f"{term} has one row for each level, and a single presence or absence cannot vary more than its mean "
                "says. So the sd cannot be identified. Leave the term out, or group more coarsely."
            )
        elif has_single_rows and family.n_dispersion:
            findings.append(
                f"{term} has one row for each level, so its sd is confounded with the dispersion of family "
                f"{family.name!r}, and neither can be trusted. Leave the term out, or group more coarsely."
            )
    for (first, one), (second, other) in itertools.combinations(zip(terms, levels, strict=True), 2):
        if len(np.unique(one * len(other) + other)) == one.max() + 1 == other.max() + 1:
            findings.append(
                f"{first} and {second} group the sites in the same way, so only the sum of their variances can be "
                "identified. Leave one out."
            )
    return findings

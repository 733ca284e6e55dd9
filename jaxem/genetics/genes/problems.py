"""One gene as regressions, to everyone and without each fold, and what their fits say of it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxem.genetics.genes.result import GeneFit
from jaxem.mrash.many import Failure
from jaxem.mrash.result import Fit

# A fit needs this many people beyond the number of covariates, in every fold.
FEWEST_SPARE = 10


class Gene(NamedTuple):
    """A gene's data, for the people in whom it was measured."""

    X: np.ndarray  # with means for missing calls
    y: np.ndarray
    covariates: np.ndarray
    folds: np.ndarray | None
    prior_scale: np.ndarray | None

    def held_out(self) -> list[np.ndarray]:
        """The people that each regression leaves out: nobody, and then each fold."""
        nobody = np.zeros(len(self.y), bool)
        return [nobody, *([] if self.folds is None else (self.folds == k for k in np.unique(self.folds)))]

    def obstacle(self) -> str | None:
        """Why it cannot be fitted."""
        if not self.X.shape[1]:
            return "No variant lies in its window."
        if min(np.sum(~rows) for rows in self.held_out()) < self.covariates.shape[1] + FEWEST_SPARE:
            return f"It was measured in only {len(self.y)} people."
        return "Its expression is constant." if np.ptp(self.y) == 0 else None

    def regressions(self) -> Iterator[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
        for rows in self.held_out():
            covariates = self.covariates[~rows]
            varies = np.ptp(covariates, axis=0) > 0  # which a rare level need not, without its fold
            own = {
                "covariates": covariates[:, varies] if varies.any() else None,
                "prior_scale": self.prior_scale,
            }
            yield self.X[~rows], self.y[~rows], own


def unfitted(n_people: int, note: str) -> GeneFit:
    none = np.zeros(0, np.float32)
    numbers = dict.fromkeys(("pve", "cv_r2", "cv_p"), np.nan)
    arrays = {"weight": none, "pip": none, "lfsr": none, "sets": none.astype(np.int16)}
    return GeneFit(status="not_fitted", note=note, n_people=n_people, **numbers, **arrays)


def _held_out_r2(gene: Gene, fits: Sequence[Fit]) -> tuple[float, float]:
    """With y and its held-out predictions both less their fit by the covariates: R², and their correlation's p."""
    predicted = np.zeros(len(gene.y))
    centred = gene.X - gene.X.mean(axis=0)
    for rows, fit in zip(gene.held_out()[1:], fits, strict=True):
        predicted[rows] = centred[rows] @ fit.coef
    fixed = np.c_[np.ones(len(gene.y)), gene.covariates - gene.covariates.mean(axis=0)]
    fixed /= np.maximum(np.linalg.norm(fixed, axis=0), np.finfo(float).tiny)
    both = np.c_[gene.y, predicted]
    coef, _, rank, _ = np.linalg.lstsq(fixed, both)
    y, predicted = (both - fixed @ coef).T
    lengths = np.linalg.norm(y) * np.linalg.norm(predicted)
    r = np.clip(y @ predicted / lengths, -1 + 1e-15, 1 - 1e-15) if lengths > 0 else 0.0
    dof = len(y) - rank - 1
    return float(1 - np.sum((y - predicted) ** 2) / (y @ y)), float(
        stdtr(dof, -r * np.sqrt(dof / (1 - r**2)))
    )


def conclude(gene: Gene, fits: Sequence[Fit | Failure], notes: Sequence[str]) -> GeneFit:
    """From the fits of its `regressions`, and the warnings that they gave."""
    whole, *folds = fits
    if isinstance(whole, Failure):
        return unfitted(len(gene.y), str(whole.error))
    sound = [fit for fit in folds if isinstance(fit, Fit)]
    cv_r2, cv_p = _held_out_r2(gene, sound) if sound and len(sound) == len(folds) else (np.nan, np.nan)
    sets = np.full(len(whole.coef), -1, np.int16)
    if whole.draws is not None:
        members = whole.credible_sets()[::-1]  # a variant that is in two counts for the first
        sets[np.asarray(members["feature"], int)] = members["set"]
    return GeneFit(
        status=str(whole.status),
        note=" ".join(dict.fromkeys(notes)),
        n_people=len(gene.y),
        pve=float(whole.pve),
        cv_r2=cv_r2,
        cv_p=cv_p,
        weight=whole.coef,
        pip=whole.pip.astype(np.float32),
        lfsr=whole.lfsr.astype(np.float32),
        sets=sets,
    )

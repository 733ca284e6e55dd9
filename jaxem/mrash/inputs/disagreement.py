"""The variants of a block whose z disagrees with their neighbours', as it does after a flipped allele.

With P = R⁻¹, the other variants imply the score s_j − c_j (Ps)_j for variant j, with the variance c_j = 1 / P_jj.
The *gap* between its score and that one is noise, plus c_j times any effect of its own.

Many flips hide each other. So signs are first turned until the block is as likely as it can be, and each turned
variant is then judged against those that were not.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxem.base.numerics import MEDIAN_SQUARE
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.inputs.consistency import DIRECTIONS_PER_EFFECT, LEAST_RIDGE, TAILS

# R's diagonal gains this many people's worth of a panel, and at least `LEAST_RIDGE`.
PANEL_RIDGE = 5.0
# A variant disagrees if its gap is this many standard deviations, whether or not its other sign would fit.
DEVIATION = 5.0
# At most this share of a block can disagree with the rest.
MOST_LISTED = 0.5
# The search turns a sign if that gains this many nats.
TURNING_PRICE = 2.0
# Below this size a panel's error often turns a score's sign. Such variants are still judged: two near copies of
# opposite signs can draw a fit's effects apart without end, however small their scores.
CLEAR_SIGN = 1.5
# If more than this share of the clear signs are turned, all are weighed so many times, from this share of flips.
MANY_FLIPS = 0.05
WEIGHINGS = 8
FIRST_SHARE = 0.4
# The share of variants that is taken to be flipped, until more are found.
RARE_FLIPS = 1e-4
# The share of variants that is taken to have an effect as large as the block's largest score.
OWN_EFFECTS = 0.01


class Disagreement(NamedTuple):
    variant: int  # its position in the block
    expected: float  # the score that the others imply
    deviation: float  # its gap, in standard deviations


class Neighbours:
    """What one block's correlations imply for its scores, √(n − 1) times the variants' correlations with y."""

    def __init__(self, factor: Factor, panel_size: float | None) -> None:
        self._vectors = factor.vectors.copy()  # in the order that BLAS is fast for
        self._values = np.maximum(factor.values, 0)
        self._ridge = LEAST_RIDGE if panel_size is None else max(LEAST_RIDGE, PANEL_RIDGE / panel_size)

    def disagreements(self, scores: np.ndarray) -> list[list[Disagreement]]:
        """Those of each response, for scores of the shape (responses, variants)."""
        # A sound response is cleared by these few products with vectors, without forming P.
        weights = 1 / (self._values + self._ridge)
        variances = 1 / (weights @ self._vectors**2)
        gaps = (scores @ self._vectors.T * weights) @ self._vectors * variances
        gains = 2 * scores * (gaps - scores) / variances
        deviations = gaps / _spread(variances, 1, np.max(scores**2, axis=1, keepdims=True))
        is_suspect = np.any((gains > 2 * TURNING_PRICE) | (np.abs(deviations) > DEVIATION), axis=1)
        return [self._find(row) if suspect else [] for row, suspect in zip(scores, is_suspect, strict=True)]

    def _inverse(self, values: np.ndarray) -> np.ndarray:
        """That of the matrix with R's eigenvectors and these eigenvalues."""
        half = self._vectors / np.sqrt(values)[:, None]
        return half.T @ half

    @functools.cached_property
    def _precision(self) -> np.ndarray:
        return self._inverse(self._values + self._ridge)

    def _find(self, scores: np.ndarray) -> list[Disagreement]:
        turned = self._likeliest_signs(scores)
        flips = _judge_flips(scores, turned, self._precision)
        return flips + _outliers(scores, self._precision, [flip.variant for flip in flips])

    def _likeliest_signs(self, scores: np.ndarray) -> np.ndarray:
        """The scores with signs turned, as if from N(0, R + vR²): effects of the variance v everywhere."""
        values = self._values
        v = max(np.mean(scores**2) - 1, 0) / np.mean(values**2)  # which no sign changes
        variances = values + v * values**2
        precision = self._inverse(variances + self._ridge)
        turned = _turn_signs(scores, scores, precision)
        is_turned = (turned != scores)[np.abs(scores) > CLEAR_SIGN]
        if is_turned.sum() <= max(1, MANY_FLIPS * len(is_turned)):
            return turned
        covariance = self._inverse(1 / (variances + self._ridge))
        return _turn_signs(_weigh_signs(scores, covariance), scores, precision)


def _weigh_signs(scores: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The scores with their more probable signs, when many are flipped.

    Turning one sign at a time then goes astray, since flipped neighbours hold each other in place. Here each sign
    has a probability, and the doubt about it counts as noise in what its variant implies for the others.
    """
    share = FIRST_SHARE
    mean_signs = np.full(len(scores), 1 - 2 * share)
    for _ in range(WEIGHINGS):
        means = mean_signs * scores
        doubts = scores**2 - means**2
        precision = np.linalg.inv(covariance + np.diag(doubts))
        variances = 1 / np.diagonal(precision)
        expected = means - precision @ means * variances
        log_odds = np.log((1 - share) / share) + 2 * scores * expected / (variances - doubts)
        mean_signs = np.tanh(log_odds / 2)
        share = np.clip(np.mean(1 - mean_signs) / 2, RARE_FLIPS, FIRST_SHARE)
    return np.where(mean_signs < 0, -scores, scores)


def _turn_signs(start: np.ndarray, given: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Turn whichever sign raises the likelihood most, until none does. A sign that is not as given has a price."""
    scores = start.copy()
    products = precision @ scores
    own_terms = np.diagonal(precision) * scores**2
    while True:
        prices = np.where(scores == given, TURNING_PRICE, -TURNING_PRICE)
        gains = 2 * (scores * products - own_terms) - prices
        j = int(np.argmax(gains))
        if not gains[j] > 1e-6:
            return scores
        products -= 2 * scores[j] * precision[j]
        scores[j] *= -1


def _noise(gaps: np.ndarray, variances: np.ndarray) -> float:
    """By how much the typical gap's variance exceeds its c, as with a panel's error."""
    if len(gaps) <= DIRECTIONS_PER_EFFECT:
        return 1.0
    return max(1.0, float(np.median(gaps**2 / variances)) / MEDIAN_SQUARE)


def _spread(variances: np.ndarray, noise: float, largest_square: np.ndarray | float) -> np.ndarray:
    """The sd of a gap, if the variant's own effect is as large as the block's largest score."""
    return np.sqrt(noise * variances + variances**2 * largest_square)


def _judge_flips(scores: np.ndarray, turned: np.ndarray, precision: np.ndarray) -> list[Disagreement]:
    """The turned variants that are more probably flipped than not."""
    variants = np.flatnonzero(turned != scores)
    products = precision @ turned
    noise = _noise(products / np.diagonal(precision), 1 / np.diagonal(precision))
    # Only the variants that were not turned may testify: those that were would vouch for each other.
    covariance = np.linalg.inv(precision[np.ix_(variants, variants)])
    variances = np.diagonal(covariance)
    turned_gaps = covariance @ products[variants]
    expected = turned[variants] - turned_gaps
    gaps = scores[variants] - expected
    narrow = np.sqrt(noise * variances)
    wide = _spread(variances, noise, np.max(scores**2))

    def log_density(gaps: np.ndarray) -> np.ndarray:
        """Up to a constant: Student's t for noise alone, or a normal with an effect of the variant's own."""
        without_effect = -(TAILS + 1) / 2 * np.log1p((gaps / narrow) ** 2 / TAILS) - np.log(narrow)
        return np.logaddexp(without_effect, np.log(OWN_EFFECTS) - (gaps / wide) ** 2 / 2 - np.log(wide))

    # The more flips are found, the less evidence the next one needs.
    evidence = log_density(turned_gaps) - log_density(gaps)
    ranked = np.argsort(-evidence)[: int(MOST_LISTED * len(scores))]
    shares = np.maximum(np.arange(len(ranked)) / len(scores), RARE_FLIPS)
    flipped = ranked[np.logical_and.accumulate(evidence[ranked] > -np.log(shares))]
    return [Disagreement(int(variants[i]), float(expected[i]), float(gaps[i] / wide[i])) for i in flipped]


def _outliers(scores: np.ndarray, precision: np.ndarray, flipped: list[int]) -> list[Disagreement]:
    """Other variants that are far from what the rest imply. Each is left out in turn, which clears its neighbours."""
    kept = np.ones(len(scores), bool)

    def without(variants: list[int], precision: np.ndarray) -> np.ndarray:
        kept[variants] = False
        rows = precision[variants]
        return precision - rows.T @ np.linalg.solve(rows[:, variants], rows)

    if flipped:
        precision = without(flipped, precision)
    found = []
    while len(flipped) + len(found) < MOST_LISTED * len(scores):
        variances = 1 / np.where(kept, np.diagonal(precision), 1)
        gaps = kept * (precision @ scores) * variances
        deviations = gaps / _spread(variances, _noise(gaps[kept], variances[kept]), np.max(scores**2))
        if not (is_far := np.abs(deviations) > DEVIATION).any():
            break
        j = int(np.argmax(is_far * gaps**2 / variances))
        found.append(Disagreement(j, scores[j] - gaps[j], deviations[j]))
        precision = without([j], precision)
    return found

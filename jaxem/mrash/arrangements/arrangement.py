"""What a batch asks of its input, whatever design that is for."""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxem.em.result import Result
from jaxem.frontend.missing import as_floats
from jaxem.mrash.covariance import Allowance, Covariance
from jaxem.mrash.designs.parts import Shared
from jaxem.mrash.inputs.centring import centre_filled
from jaxem.mrash.inputs.resident import Resident
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.settings import Settings

# The results that have an entry for each column, and so are padded like X.
BY_COLUMN = (
    "coef",
    "posterior_sd",
    "pip",
    "lfsr",
    "estimates",
    "column_norms",
    "background_coef",
    "rhat",
    "ess",
    "effect_draws",
    "_prior_scale",
)


class Variation(NamedTuple):
    """How some problems differ from their responses' own data. None leaves a part as it is."""

    y: np.ndarray | None = None  # centred, in the response's units; a binary trait's cases are those above 0
    counts: np.ndarray | None = None  # multipliers of the rows' weights
    leftover: np.ndarray | None = None


# From problems' repeats and responses to how they differ.
Vary = Callable[[np.ndarray, np.ndarray], Variation]


class Group(NamedTuple):
    """Problems whose lanes share a design, or its makings.

    Attributes:
        problems: Their numbers. Problem i is repeat i // R of response i % R.
        shared: What they share.
        own: From places in `problems` to what those bring, in units of their responses' `scales`.
        pad: From coefficients of the user's columns to those of the design's.
        restore: From the problems' ends, already in the responses' units, to their ends in the user's terms.
        width: How many lanes suit a CPU at a time.
        lengths: The true lengths of the padded results.
    """

    problems: np.ndarray
    shared: Shared
    own: Callable[[np.ndarray], PyTree]
    pad: Callable[[np.ndarray], np.ndarray]
    restore: Callable[[Result], Result]
    width: int | None = None
    lengths: dict[str, int] | None = None


def scale_back(fields: dict[str, np.ndarray], multipliers: np.ndarray) -> None:
    """Change, in place, the estimates for columns that were multiplied by these into the user's columns'."""
    for name in fields.keys() & {"coef", "posterior_sd", "estimates", "background_coef"}:
        fields[name] *= multipliers
    if "column_norms" in fields:
        fields["column_norms"] /= np.where(multipliers > 0, multipliers, 1)


class Arrangement(abc.ABC):
    """Checked input, ready to be handed to lanes.

    Attributes:
        scales: Each response's sd, or its fixed σ. Lanes work in these units, so the user's cannot matter.
        y_means: What was taken from each response to centre it.
        column_means: They stand in for missing values of X.
        allowance: Set by a caller who wants `covariances`, before the groups are run.
        covariances: Those of the groups so far, if they have a background.
    """

    sample: Sample
    settings: Settings
    p: int
    scales: np.ndarray
    y_means: np.ndarray
    column_means: np.ndarray
    _centred: bool
    allowance: Allowance | None = None
    covariances: tuple[Covariance, ...] = ()

    @property
    def n_responses(self) -> int:
        return len(self.sample.Y)

    def _centre_responses(self, n_obs: float, leftover: np.ndarray) -> np.ndarray:
        """Find `y_means` and `scales`, and return the centred responses with no gaps. Binary ones stay as they are."""
        weights = self.sample.row_weights
        if self.settings._is_binary:
            self.y_means = np.zeros(self.n_responses)
            self.scales = np.ones(self.n_responses)
            return np.nan_to_num(self.sample.Y)
        Y, self.y_means = centre_filled(self.sample.Y.T, weights, self._centred)
        self._scale_responses((Y.T**2 @ weights + leftover) / n_obs)
        return Y.T

    def _scale_responses(self, variances: np.ndarray) -> None:
        self.settings._check_sigma2(self.n_responses)
        variances = variances if self.settings.sigma2 is None else self.settings.sigma2
        self.scales = np.broadcast_to(np.sqrt(np.where(variances > 0, variances, 1)), self.n_responses)

    def correlate(self, response: int, variants: np.ndarray) -> Callable[[int], np.ndarray]:
        """A function from a place among these columns to its correlations with them all, in a response's rows."""
        X = self.sample.X.values if isinstance(self.sample.X, Resident) else self.sample.X
        weights = self.sample.response_weights(response)
        columns = as_floats(np.asarray((X[response] if X.ndim == 3 else X)[:, variants]))
        columns = centre_filled(columns, weights, self._centred)[0].T * np.sqrt(weights)
        columns /= np.linalg.norm(columns, axis=1, keepdims=True)
        return lambda place: columns @ columns[place]

    @abc.abstractmethod
    def groups(self, n_repeats: int, vary: Vary | None) -> Iterator[Group]:
        """Each group is run and restored before the next is asked for, and a later fit of a problem replaces an
        earlier one. A problem that is in no group has nothing to fit."""

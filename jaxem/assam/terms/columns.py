"""The columns of a survey's fields, autoregression and random intercepts, and the variances of their coefficients.

A term is a set of columns whose coefficients share one variance. A field is a term whose range shares that variance
out among its columns, and each grouping factor is a term with a column for each level.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxem.em.runtime.sizes import capacity, pad
from jaxem.glm.special import Either, namespace

# A term's standard deviation, in units of the linear predictor, starts here.
START_SD = 0.5
# Beyond this standard deviation, on a logit or log scale, Laplace's approximation is not to be trusted.
GREATEST_SD = 5.0
# Added to the information on a range, which the data say nothing about where there is no field.
LEAST_INFORMATION = 1e-2
# The lowest capacity for the terms' columns.
LEAST_COLUMNS = 16
# The most basis functions, and the most levels. Such a basis takes minutes to build, and a fit grows as its square.
MOST_COLUMNS = 1000


class TimePlaces(NamedTuple):
    """Where the scales of time stand among those of `Terms`."""

    position: int  # of the autoregression's range
    sd: int
    changing_sd: int  # of the part of a field that changes, if there is a field

    @classmethod
    def of(cls, has_field: bool) -> "TimePlaces":
        first = 2 if has_field else 0
        return cls(first, first + 1, first + 2)


class Terms(NamedTuple):
    """A `Basis` at the surveyed sites, then a `Timeline`, then a column for each level of the random intercepts.

    Their scales are the field's log sd and the position of its range, from −1 to 1; the position of the
    autoregression's range; and a log sd for each of the `others` and each grouping factor. A stacked fit has scales
    for each species, and a hierarchical fit one set for all.
    """

    basis: Float[Either, "N m"]
    spectrum: Float[Either, "powers m"] | None  # as in `Basis`; None without a spatial field
    groups: Float[Either, "G m"] | None = None  # 1 at each grouping factor's levels
    time_spectrum: Float[Either, "powers m"] | None = None
    # 1 at the columns of the autoregression, of the changing field, and in a stacked fit of each smooth.
    others: Float[Either, "A m"] | None = None

    @property
    def n_columns(self) -> int:
        return self.basis.shape[1]

    @property
    def capacity(self) -> int:
        """The number of columns to compile for."""
        return capacity(self.n_columns, LEAST_COLUMNS, rungs=4)

    @property
    def is_sd(self) -> np.ndarray:
        """Which scales are log sds."""
        of_field = [] if self.spectrum is None else [True, False]
        of_time = [] if self.time_spectrum is None else [False]
        return np.array(of_field + of_time + [True] * sum(map(len, self._owners())))

    def _owners(self) -> list[Either]:
        return [rows for rows in (self.others, self.groups) if rows is not None]

    def log_variances(self, scales: Float[Either, " S"]) -> Float[Either, " m"]:
        """The log prior variance of each column's coefficient."""
        total = 0 if self.spectrum is None else 2 * scales[0]
        if self._owners():
            owners = namespace(self.basis).concatenate(self._owners())
            total = total * (1 - owners.sum(axis=0)) + 2 * scales[-len(owners) :] @ owners
        spectra = [rows for rows in (self.spectrum, self.time_spectrum) if rows is not None]
        for spectrum, place in zip(spectra, np.flatnonzero(~self.is_sd).tolist(), strict=True):
            total = total + functools.reduce(lambda value, row, at=scales[place]: value * at + row, spectrum)
        return total

    def after(self, columns: Float[Either, "N c"], owners: Float[Either, "T c"]) -> "Terms":
        """These smooths' columns, followed by the terms'. Their sds are the last of the `others`."""
        xp = namespace(columns)
        moved = Terms(
            xp.concatenate([columns, self.basis], axis=1),
            *(None if rows is None else xp.pad(rows, ((0, 0), (columns.shape[1], 0))) for rows in self[1:]),
        )
        owners = xp.pad(xp.asarray(owners, columns.dtype), ((0, 0), (0, self.n_columns)))
        return moved._replace(
            others=owners if moved.others is None else xp.concatenate([moved.others, owners])
        )

    def padded(self, n_sites: int) -> "Terms":
        """The terms filled up to their capacity with rows and columns of zeros, which change nothing."""
        rest = (None if rows is None else pad(rows, None, self.capacity) for rows in self[1:])
        return Terms(pad(self.basis, n_sites, self.capacity), *rest)

"""What a pure fit is given besides its sites."""

from typing import NamedTuple

from jaxtyping import Float

from jaxem.assam.terms.columns import Terms
from jaxem.glm.special import Either


class Structure(NamedTuple):
    """A survey's Gaussian terms and traits. Each may be None."""

    curves: Float[Either, "T c"] | None = None  # which smooth each of the last c columns of X belongs to
    terms: Terms | None = None
    traits: Float[Either, "J traits"] | None = None  # standardised

    @property
    def n_curves(self) -> int:
        return 0 if self.curves is None else self.curves.shape[1]

"""What a pure fit is given besides its sites."""

from typing import NamedTuple

from jaxtyping import Float

from jaxem.assam.terms.columns import Terms
from jaxem.glm.special import Either


def check_traits_allowed(hierarchical: bool) -> None:
    """Refuse traits in a model whose species have no slopes of their own."""
    if not hierarchical:
        raise ValueError(
            "traits needs hierarchical=True: they shift a species' own slopes, and otherwise it has its archetype's."
        )


def count_curves(curves: Either) -> int:
    """How many penalised columns the smooths have."""
    return 0 if curves is None else curves.shape[1]


class Structure(NamedTuple):
    """A survey's Gaussian terms and traits. Each may be None."""

    curves: Float[Either, "T c"] | None = None  # which smooth each of the last c columns of X belongs to
    terms: Terms | None = None
    traits: Float[Either, "J traits"] | None = None  # standardised

    @property
    def n_curves(self) -> int:
        return count_curves(self.curves)

"""Families by name."""

from jaxem.base.messages import suggestion
from jaxem.glm.continuous import Beta, Gamma, Gaussian
from jaxem.glm.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxem.glm.family import Family
from jaxem.glm.inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxem.glm.ordered_beta import OrderedBeta
from jaxem.glm.ordinal import Ordinal
from jaxem.glm.tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    family.name: family()
    for family in (
        Bernoulli,
        Binomial,
        Poisson,
        NegativeBinomial,
        Gaussian,
        Gamma,
        Beta,
        OrderedBeta,
        Tweedie,
        Ordinal,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
    )
}
_BUILT_IN = frozenset(FAMILIES)


def is_built_in(family: Family) -> bool:
    """Whether this is one of jaxem's own families."""
    return family.name in _BUILT_IN


def get_family(family: str | Family) -> Family:
    """The family of that name, or the given one.

    A saved fit holds its family's name and fields, but no code. So an instance of your own `Family` subclass is
    remembered under its `name`, and must pass through here before a saved fit can predict in another process.
    """
    if isinstance(family, Family):
        if family.name in _BUILT_IN and type(family) is not type(FAMILIES[family.name]):
            raise ValueError(f"family {type(family).__name__} needs a name of its own, not {family.name!r}.")
        if not is_built_in(family):
            FAMILIES[family.name] = family
        return family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    raise ValueError(
        f"family must be one of {', '.join(map(repr, FAMILIES))}, or an instance of a subclass of "
        f"jaxem.glm.Family; got {family!r}.{suggestion(family, FAMILIES)}"
    )

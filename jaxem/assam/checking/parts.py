"""One part of the linear predictor by itself: a smooth, a species' field, or its autoregression."""

import numpy as np

from jaxem.assam.checking.prediction import Mixture
from jaxem.assam.survey.design import NewSites, SurveyDesign
from jaxem.base.options import check_choice
from jaxem.base.types import TableLike
from jaxem.frontend.smooths import LINE


def part_names(design: SurveyDesign) -> tuple[str, ...]:
    """What `predict_term` can give."""
    own = {"field": design.basis, "time": design.timeline}
    smooths = () if design.formula is None else design.formula.smooths
    return *smooths, *(name for name, basis in own.items() if basis is not None)


def check_part(design: SurveyDesign, term: str) -> None:
    """Refuse a term that the fit lacks."""
    if not part_names(design):
        raise ValueError("The fit has no smooth, field or autoregression, so there is no term to predict.")
    check_choice("term", term, part_names(design))


def predict_part(
    mixture: Mixture, species_slopes: np.ndarray, term: str, X: TableLike, new: NewSites, by: str
) -> np.ndarray:
    """`CommunityFit.predict_term` describes this."""
    design = mixture.design
    is_own = term in ("field", "time")
    by = check_choice(
        "by", by, ("species",) if is_own or mixture.posterior is None else ("species", "archetype")
    )
    given = {"coordinates": new.basis, "time": new.time}
    needed = {"field": "coordinates", "time": "time"}.get(term)
    if needed and given[needed] is None:
        raise ValueError(f"term={term!r} needs {needed}= for these sites.")
    if term != "field" and (spare := [name for name in given if name != needed and given[name] is not None]):
        raise ValueError(f"term={term!r} has no use for {spare[0]}. Leave it out.")
    if is_own:
        assert mixture.field is not None
        coef = mixture.field.coef
        if mixture.means is None:
            coef = mixture.field.at(np.c_[mixture.own, species_slopes], slice(None))
        values = mixture.in_space_and_time(new.basis, new.time, slice(None), coef)
        return (
            values - mixture.in_space_and_time(None, new.time, slice(None), coef)
            if term == "field"
            else values
        )

    assert design.formula is not None
    places = design.formula.smooths[term]
    if (line := f"{term}[{LINE}]") in design.formula.columns:
        places = np.r_[design.formula.columns.index(line), places]
    columns = new.X[:, places]
    if term in design.formula.varying_slopes:
        columns = design.formula.per_unit().apply(X).values[:, places]
    return columns @ (mixture.slopes if by == "archetype" else species_slopes)[:, places].T

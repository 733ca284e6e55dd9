"""Surveys simulated at a fit's own sites: the site-level half of the full bootstrap."""

from collections.abc import Sequence

import numpy as np

from jaxem.assam.checking.draws import Sampler, choose
from jaxem.assam.result import Fit
from jaxem.assam.survey.design import NewSites, SurveyDesign, fingerprint
from jaxem.assam.terms.columns import Terms
from jaxem.em.runtime.memory import check_host
from jaxem.glm.sites import Sites, take_species
from jaxem.glm.special import Either

# As a share of a fingerprint's size. The same values in another precision agree far more closely.
SAME_SITES = 1e-4
# A fit without fingerprints still knows its covariates' means and variances, to this many standard deviations.
SAME_MOMENTS = 1e-2


def check_same_sites(design: SurveyDesign, weights: np.ndarray | None, new: NewSites, *, whole: bool) -> None:
    """Refuse other sites than the fit's. Unless `whole`, only the arguments that were given are compared."""
    if len(new.X) != design.n_sites:
        raise ValueError(
            f"X has {len(new.X)} rows but the fit had {design.n_sites}; pass the fit's own sites."
        )
    if new.offset is not None and not design.has_offset and new.offset.any():
        raise ValueError("The fit had no offset, so leave offset out.")
    trials = new.trials
    if whole:
        design.require(new)
        trials = design.trials_at(new)
    given = {"X": new.X, "species_effects": new.effects, "trials": trials, "coordinates": new.basis}
    given["grouping"] = None if new.groups is None else np.maximum(new.groups, -1)
    if new.time is not None and design.timeline is not None:
        given["time"] = new.time[:, None] - design.timeline.times[0]
    given["offset"] = new.offset if design.has_offset else None
    if design._fingerprints is None:
        share = np.ones(len(new.X)) if weights is None else weights.max(axis=0).astype(np.float64)
        moments = np.r_[share @ new.X / share.sum(), share @ new.X**2 / share.sum() - 1]
        other = ["X"] if (np.abs(moments) > SAME_MOMENTS).any() else []
    else:
        prints = (
            (n, fingerprint(values), design._fingerprints[n])
            for n, values in given.items()
            if values is not None
        )
        other = [
            n
            for n, ours, theirs in prints
            if not np.allclose(ours, theirs, 0, SAME_SITES * theirs[-1:].sum())
        ]
    if other:
        raise ValueError(
            f"{other[0]} is not the {other[0]} that was fitted: its values or their order differ. The bootstrap "
            "repeats the fit's own survey. For intervals at new sites, use the result's predict_interval."
        )


def working_sites(design: SurveyDesign, new: NewSites) -> Sites:
    """Sites as the fit's species were fitted on them, with no responses or weights yet."""
    effects = design.require(new)
    trials = design.trials_at(new)
    center = design.scaling.offset_center
    offset = None if new.offset is None else new.offset - (center if np.ptp(center) else center[:1])

    def cast(array: Either) -> Either:
        return None if array is None else np.asarray(array, design.dtype, order="C")

    return Sites(
        effects=cast(effects),
        X=cast(new.X),
        Y=cast(np.zeros((design.n_species, len(new.X)))),
        offset=cast(None if offset is None else offset.T),
        trials=cast(None if trials is None else trials.T),
    )


def lay_out(design: SurveyDesign, weights: np.ndarray | None, new: NewSites) -> tuple[Sites, Terms | None]:
    """The sites of a simulated survey, with no responses yet."""
    frequencies = np.ones(design.n_sites) if weights is None else weights.max(axis=0)
    if (frequencies != np.round(frequencies)).any():
        raise ValueError(
            'A survey cannot be simulated with a sample_weight that is not a whole number. Use method="fast".'
        )
    total = frequencies.sum(dtype=np.float64)
    what = f"sample_weight sums to {total:,.0f} sites, and a simulated survey of so many"
    check_host(total * design.n_species * 8, what, 'Use method="fast".')
    # A site of weight 3 stands for three independent sites.
    rows = np.repeat(np.arange(design.n_sites), frequencies.astype(int))
    chosen = new.rows(rows)
    sites = working_sites(design, chosen)
    if weights is not None and len(weights) > 1:
        sites = sites._replace(weights=np.asarray(weights[:, rows] > 0, design.dtype, order="C"))
    return sites, design.field_model(chosen.basis, chosen.groups, chosen.time)


def simulate(fit: Fit, sites: Sites, terms: Terms | None, generators: Sequence[np.random.Generator]) -> Sites:
    """A survey for each generator, with their species one after another.

    Each species draws an archetype from the fit's weights, and a new field and random intercepts if the fit has any.
    """
    family = fit.design.distribution
    own = fit._own.astype(np.float64)
    slopes = fit._archetypes()[0]
    q = family.n_dispersion
    etas = []
    base = sites.predictor(own[:, q:], sites.effects)
    shared = slopes @ sites.X.T
    trials = None if sites.trials is None else sites.trials.T
    for rng in generators:
        eta = base + shared[choose(rng, np.tile(fit.mixing, (len(own), 1)))]
        if fit.field is not None and terms is not None:
            sd = np.exp(0.5 * np.stack([terms.log_variances(scales) for scales in fit.field.scales]))
            eta += (sd * rng.standard_normal(sd.shape)) @ terms.basis.T
        if sites.weights is not None:
            eta = np.where(sites.weights > 0, eta, 0)
        etas.append(eta.T)
    surveys = [Y.T for Y in Sampler(family).surveys(generators, etas, own[:, :q].T[:, None], trials)]
    repeated = take_species(sites, lambda rows: np.tile(rows, (len(surveys), 1)))
    return repeated._replace(Y=family.inside(np.concatenate(surveys, dtype=sites.Y.dtype)))

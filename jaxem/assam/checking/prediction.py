"""Predictions at new sites, in NumPy and float64."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxem.assam.survey.design import NewSites, SurveyDesign
from jaxem.base.numerics import normal_nodes
from jaxem.base.options import check_choice
from jaxem.frontend.results import Record, record
from jaxem.glm.family import Family
from jaxem.glm.special import Either

# A membership below this changes no prediction, so its archetype is not evaluated for that species.
NEGLIGIBLE = 1e-12
# Gauss-Hermite nodes over an uncertain linear predictor: a probability is right to 1e-4 up to an sd of 2.
PREDICTOR_NODES = 15
# Over a mean that grows like exp(eta), and so comes mostly from far in the upper tail: enough for an sd of 7.
GROWING_NODES = 60
# Over one uncertain dispersion.
DISPERSION_NODES = 5


@record("assam.Field")
class Field(Record):
    """Each species' spatial field and random intercepts. They follow its other parameters to first order.

    Attributes:
        scales: A field's log sd and the position of its range within the basis's limits, then the log sd of each
            grouping factor, (J, S).
        theta: The parameters of each species fitted alone, (J, p).
        coef: The basis coefficients and then the random intercepts at `theta`, (J, m).
        shift: Their derivatives in `theta`, (J, m, p).
    """

    scales: np.ndarray
    theta: np.ndarray
    coef: np.ndarray
    shift: np.ndarray

    @classmethod
    def fixed(cls, scales: np.ndarray, theta: np.ndarray, coef: np.ndarray) -> "Field":
        """Coefficients that do not follow the other parameters, with scales (S,) that all species share."""
        shift = np.zeros((*coef.shape, theta.shape[1]), coef.dtype)
        return cls(scales=np.tile(scales, (len(coef), 1)), theta=theta, coef=coef, shift=shift)

    def at(self, theta: np.ndarray, species: np.ndarray | slice) -> np.ndarray:
        """These species' coefficients at other parameters."""
        return self.coef[species] + np.einsum("jmp,jp->jm", self.shift[species], theta - self.theta[species])


def _dispersion_nodes(q: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for q standard normals, (nodes, q), and their weights. For several, two on each axis and the centre."""
    if q == 1:
        nodes, weights = normal_nodes(DISPERSION_NODES)
        return nodes[:, None], weights
    square = max(q, 3)
    nodes = np.r_[np.eye(q), -np.eye(q), np.zeros((1, q))] * square**0.5
    weights = np.r_[np.full(2 * q, 0.5 / square), 1 - q / square]
    return nodes[weights > 0], weights[weights > 0]


class Component(NamedTuple):
    """A part of some species' predictive distributions, in which the linear predictor is known or normal."""

    species: np.ndarray
    share: np.ndarray  # (species,)
    eta: np.ndarray  # (n, species)
    sd: np.ndarray | None  # of `eta`
    dispersion: np.ndarray  # (q, 1, species)

    def average(self, function: Callable[..., np.ndarray], n_nodes: int = PREDICTOR_NODES) -> np.ndarray:
        """The mean of `function(eta, dispersion)`, times the share."""
        if self.sd is None:
            return self.share * function(self.eta, self.dispersion)
        nodes = zip(*normal_nodes(n_nodes), strict=True)
        return self.share * sum(w * function(self.eta + z * self.sd, self.dispersion) for z, w in nodes)


class Mixture(NamedTuple):
    """A fitted community on the working scale. Without a `posterior`, species have their own slopes."""

    design: SurveyDesign
    field: Field | None
    own: np.ndarray  # (J, n_own)
    slopes: np.ndarray  # (K, d)
    posterior: np.ndarray | None  # (J, K)
    # In a hierarchical fit, the normal posterior of each species' own parameters, slopes and terms' coefficients
    # in each archetype.
    means: np.ndarray | None = None  # (J, K, p)
    covariances: np.ndarray | None = None  # (J, K, p, p)

    def predictor(self, new: NewSites, species: np.ndarray | slice, theta: np.ndarray) -> np.ndarray:
        """The linear predictor of these species, with a row of own parameters and slopes for each.

        In a hierarchical fit each row goes on with the terms' coefficients. Otherwise those follow from the row.
        """
        design = self.design
        field = self.field
        theta, coef = np.split(theta, [self.own.shape[1] + new.X.shape[1]], axis=1)
        eta = np.c_[design.require(new), new.X] @ theta[:, design.distribution.n_dispersion :].T
        eta += (design.scaling.y_center - design.scaling.offset_center)[species]
        if new.offset is not None:
            eta += take(new.offset, species)
        if field is not None:
            coef = field.at(theta, species) if self.means is None else coef
            eta += self.in_space_and_time(new.basis, new.time, species, coef)
            if new.groups is not None and design.groups is not None:
                levels = coef[:, coef.shape[1] - len(design.groups.fitted) :]
                intercepts = np.r_[levels.T, np.zeros((1, len(coef)))]  # a level without data gets 0
                eta += sum(intercepts[np.maximum(levels, -1)] for levels in new.groups.T)
        return eta

    def in_space_and_time(
        self, basis: np.ndarray | None, time: np.ndarray | None, species: np.ndarray | slice, coef: np.ndarray
    ) -> Either:
        """These species' fields and autoregressions, from the coefficients of their terms. None leaves a part out."""
        design = self.design
        m = 0 if design.basis is None else design.basis.spectrum.shape[1]
        total = 0 if basis is None else basis @ coef[:, :m].T
        if design.timeline is not None and time is not None and self.field is not None:
            bridge = design.timeline.bridge(time, self.field.scales[species, design.time_places.position])
            for index, weight in zip(bridge.neighbours, bridge.weights, strict=True):
                columns = design.timeline.at_fitted(index, basis)
                total = total + weight * (columns @ coef[:, m : m + columns.shape[1]].T)
        return total

    def unknown_sd(self, new: NewSites, species: np.ndarray | slice = slice(None)) -> np.ndarray | None:
        """The sd of the random intercepts of levels without data, (n, species); None if there are none."""
        if self.field is None or new.groups is None or (new.groups >= 0).all():
            return None
        return np.sqrt((new.groups < 0) @ np.exp(2.0 * self.field.scales[species, -new.groups.shape[1] :]).T)

    def _unseen_variance(self, new: NewSites, species: np.ndarray) -> np.ndarray | None:
        """The variance from those levels and from times without data; None if there are neither."""
        sd = self.unknown_sd(new, species)
        timeline = self.design.timeline
        if (
            timeline is None
            or self.field is None
            or new.time is None
            or np.isin(new.time, timeline.times).all()
        ):
            return None if sd is None else sd**2
        at = self.design.time_places
        scales = self.field.scales[species]
        log_sds = scales[:, [at.sd] if new.basis is None else [at.sd, at.changing_sd]]
        unexplained = timeline.bridge(new.time, scales[:, at.position]).unexplained
        variance = unexplained * np.exp(2.0 * log_sds).sum(axis=1)
        return variance if sd is None else variance + sd**2

    @property
    def time_position(self) -> float:
        """The position of the autoregression's range that is typical of the species."""
        if self.field is None or self.design.timeline is None:
            return 0.0
        return float(np.median(self.field.scales[:, self.design.time_places.position]))

    def theta(self, species: np.ndarray, archetype: Either) -> np.ndarray:
        """These species' own parameters and slopes in these archetypes, in float64."""
        if self.means is not None:
            return self.means[species, archetype]
        slopes = self.slopes[species if self.posterior is None else np.broadcast_to(archetype, species.shape)]
        return np.c_[self.own[species], slopes].astype(np.float64)

    def components(self, new: NewSites) -> Iterator[Component]:
        """One for each archetype and, if the dispersions are uncertain, for each of a few values of them."""
        q = self.design.distribution.n_dispersion
        kept = np.ones((len(self.own), 1)) if self.posterior is None else self.posterior.astype(np.float64)
        kept = np.where(kept > NEGLIGIBLE, kept, 0)
        for k, membership in enumerate((kept / kept.sum(axis=1, keepdims=True)).T):
            if not (species := np.flatnonzero(membership)).size:
                continue
            theta = self.theta(species, k)
            share = membership[species]
            unseen = self._unseen_variance(new, species)
            if self.covariances is None:
                sd = None if unseen is None else np.sqrt(unseen)
                yield Component(species, share, self.predictor(new, species, theta), sd, theta.T[:q, None])
                continue
            root = np.linalg.cholesky(self.covariances[species, k])
            sd = np.sqrt(self._posterior_variance(new, root[:, q:, q:]) + (0 if unseen is None else unseen))
            for node, weight in zip(*_dispersion_nodes(q), strict=True):
                moved = theta + root[:, :, :q] @ node
                yield Component(
                    species, share * weight, self.predictor(new, species, moved), sd, moved.T[:q, None]
                )

    def _posterior_variance(self, new: NewSites, root: np.ndarray) -> np.ndarray:
        """That of the linear predictor, (n, species), from a root of the covariance of each one's coefficients."""
        columns = np.c_[self.design.require(new), new.X]
        if (
            terms := self.design.field_model(new.basis, new.groups, new.time, self.time_position)
        ) is not None:
            columns = np.c_[columns, terms.basis]
        if root.shape[1] < len(root):  # loop over whichever are fewer
            return np.asarray(sum((columns @ part.T) ** 2 for part in np.moveaxis(root, 2, 0)))
        return np.stack([np.square(columns @ own).sum(axis=1) for own in root], axis=1)


def take(values: Either, species: np.ndarray | slice) -> Either:
    """These species' columns of an (n, J) array. An (n, 1) array, or None, is shared by all."""
    return values if values is None or values.shape[1] == 1 else values[:, species]


@np.errstate(over="ignore")  # callers warn of a wild mean by name
def predict(mixture: Mixture, new: NewSites, by: str = "species", scale: str = "response") -> np.ndarray:
    """Predict from parameters on the working scale. `CommunityFit.predict` describes `by` and `scale`."""
    design, _, own, slopes, posterior, means, _ = mixture
    by = check_choice("by", by, ("species",) if posterior is None else ("species", "modal", "archetype"))
    on_link = check_choice("scale", scale, ("response", "link", "classes")) == "link"
    family = design.distribution
    if scale == "classes" and (not design.n_cutpoints or by == "archetype"):
        raise ValueError(
            'scale="classes" is for the species of a fit with family="ordinal". Use scale="response".'
        )
    if on_link and new.trials is not None:
        raise ValueError('trials has no effect with scale="link". Leave it out, or use scale="response".')
    if by == "archetype" and posterior is not None:
        return _typical_members(mixture, posterior, new, on_link).astype(design.dtype)

    if by == "modal" and posterior is not None:
        posterior = np.eye(len(slopes))[posterior.argmax(axis=1)]
    if on_link:
        theta = np.c_[own, slopes if posterior is None else posterior @ slopes]
        if means is not None and posterior is not None:
            theta = np.einsum("jk,jkp->jp", posterior, means)
        return mixture.predictor(new, slice(None), theta).astype(design.dtype)
    if scale == "classes":
        return _class_probabilities(mixture._replace(posterior=posterior), new).astype(design.dtype)
    mean = np.zeros((len(own), len(new.X)))
    is_exponential = family.link == "log" and type(family).expected is Family.expected
    n_nodes = GROWING_NODES if family.link == "log" else PREDICTOR_NODES
    for part in mixture._replace(posterior=posterior).components(new):
        if part.sd is not None and is_exponential:  # the lognormal's mean
            part = part._replace(eta=part.eta + part.sd**2 / 2, sd=None)
        mean[part.species] += part.average(family.expected, n_nodes).T
    return np.asarray(mean.T if new.trials is None else mean.T * new.trials, design.dtype, order="C")


def _class_probabilities(mixture: Mixture, new: NewSites) -> np.ndarray:
    """The probability of each ordered class, (n, J, classes)."""
    family = mixture.design.distribution
    up_to = np.zeros((len(new.X), len(mixture.own), mixture.design.n_cutpoints + 2))
    for part in mixture.components(new):
        for c in range(up_to.shape[2]):
            up_to[:, part.species, c] += part.average(
                lambda eta, dispersion, c=c: family.cdf(np.array(c), eta, dispersion, None)
            )
    return np.diff(up_to, prepend=0).clip(0)


def _typical_members(mixture: Mixture, posterior: np.ndarray, new: NewSites, on_link: bool) -> np.ndarray:
    design = mixture.design
    family = mixture.design.distribution
    is_given = design.effect_formula is None and design.scaling.effect_scale.size and new.effects is not None
    if is_given or new.basis is not None or new.time is not None:
        name = "species_effects" if is_given else "time" if new.basis is None else "coordinates"
        raise ValueError(
            f'by="archetype" has no use for {name}: an archetype\'s typical member has no field or '
            "autoregression, and the survey's mean species effects. Leave it out, or predict by species."
        )
    # The floor gives an empty archetype the intercept of the whole community.
    members = posterior.astype(np.float64) + NEGLIGIBLE
    members /= members.sum(axis=0)
    eta = new.X @ mixture.slopes.T + (mixture.own[:, family.n_dispersion] + design.scaling.y_center) @ members
    if new.offset is not None:
        eta += (new.offset - design.scaling.offset_center) @ members
    mean = eta if on_link else family.mean(eta)
    if not on_link and type(family).expected is not Family.expected:
        # Averaged over the members' means, since a cutpoint that has run off would spoil their average cutpoint.
        dispersion = mixture.own.T[: family.n_dispersion, None]
        mean = np.stack(
            [family.expected(x[:, None], dispersion) @ m for x, m in zip(eta.T, members.T, strict=True)], 1
        )
    if new.trials is None:
        return mean
    return mean * (new.trials if new.trials.shape[1] == 1 else new.trials @ members)

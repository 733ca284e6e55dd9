"""A fitted species archetype model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.community import CommunityFit
from jaxem.assam.species.result import StackedFit
from jaxem.base.messages import listed
from jaxem.base.options import check_choice
from jaxem.base.text import Summary
from jaxem.frontend.results import Record, added, record

EMPTY = 0.1  # an archetype that holds less than this many species, summing memberships, is empty


@record("assam.Approximation")
class Approximation(Record):
    """How far the asSAM fit that an exact fit started from was off.

    Attributes:
        loglik: Its approximate log-likelihood.
        exact_loglik: The true log-likelihood at its parameters.
        gain: How much higher the exact fit's log-likelihood is than that.
        coef: Its coefficients, (K, d), with the archetypes matched to the exact fit's.
        coef_error: The largest difference from the exact fit's coefficients.
        n_reassigned: How many species have another most likely archetype in the exact fit.
    """

    loglik: float
    exact_loglik: float
    gain: float
    coef: np.ndarray
    coef_error: float
    n_reassigned: int

    @property
    def error(self) -> float:
        """The approximate log-likelihood less the true one, at the same parameters."""
        return self.loglik - self.exact_loglik

    def _headline(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("error", "gain", "coef_error", "n_reassigned")}


@record("assam.Fit")
class Fit(CommunityFit):
    """A species archetype model, as `fit` and `select` return it.

    Archetypes are numbered from 0, from the most species to the fewest, unless `init` gave them an order.
    `intercept`, `dispersion`, `power` and `species_effects` maximise each species' true likelihood, given the
    archetypes and its memberships.

    Attributes:
        coef: The archetypes' coefficients in the units of `X`, (K, d).
        mixing: The archetypes' weights, (K,).
        posterior: The probability that each species belongs to each archetype, (J, K).
        loglik: The log-likelihood, without any penalty. It includes the species' own maxima, so it compares
            with that of exact SAM. The coefficients of smooths are integrated out.
        df: The species' own parameters, the coefficients that are not 0, and K − 1 weights. A smooth counts its
            line and its variance.
        bic: −2 loglik + df log J.
        species: The stacked model, each species fitted alone, on which the approximation rests.
        bounds: The lower and upper limits of each covariate's coefficients, or None.
        penalty: The penalty's name, or None.
        strength: The penalty's strength, or None.
        path: With a penalty, a row for each strength tried: `strength`, `n_nonzero`, `loglik`, `df`, `bic`,
            `bic_sites`, `aic` and `status`.
        path_coef: The coefficients at each row of `path`, (strengths, K, d).
        selection: From `select`, a row for each K tried: `n_archetypes`, `loglik`, `df`, `bic`, `bic_sites`,
            `aic`, `n_empty` and `status`.
        approximation: With `exact=True`, how far off asSAM was: its log-likelihood's `error`, the true one's `gain`
            from there, its `coef`, their largest `coef_error`, and the `n_reassigned` species that changed archetype.
        smooth_sd: For each of `smooth_names`, the sd of the archetypes' curves on the link scale, lines apart.
    """

    coef: np.ndarray
    mixing: np.ndarray
    posterior: np.ndarray
    loglik: float
    df: int
    bic: float
    species: StackedFit
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    penalty: str | None = None
    strength: float | None = None
    path: pd.DataFrame | None = None
    path_coef: np.ndarray | None = None
    curvature: np.ndarray | None = None  # the information on each standardised, unpenalised coefficient
    selection: pd.DataFrame | None = None
    approximation: Approximation | None = None
    smooth_sd: np.ndarray | None = added()
    _refitted: np.ndarray | None = None  # `own` on the true likelihood; None if `own` is what predicts
    _dispersion_limits: np.ndarray | None = None  # each species' least and greatest, (J, 2, q)
    _correlation: tuple[np.ndarray, np.ndarray] | None = added()  # the fields of a `Correlation`

    @property
    def n_archetypes(self) -> int:
        """K."""
        return len(self.mixing)

    @property
    def archetype(self) -> np.ndarray:
        """Each species' most likely archetype, (J,). `labels` is the same."""
        return self.posterior.argmax(axis=1)

    labels = archetype

    @property
    def empty(self) -> np.ndarray:
        """Whether each archetype holds less than a tenth of a species, (K,)."""
        return is_empty(self.mixing, self.n_obs)

    @property
    def exact(self) -> bool:
        """Whether the true likelihood was maximised."""
        return self.approximation is not None

    def _archetypes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.coef * self.design.scaling.x_scale, self.posterior

    def _headline(self) -> dict[str, Any]:
        facts = {"family": self.family, "n_species": self.n_obs, "n_archetypes": self.n_archetypes}
        if self.empty.any():
            facts["n_empty"] = int(self.empty.sum())
        if self.penalty is not None:
            facts |= {"penalty": self.penalty, "n_nonzero": int(np.count_nonzero(self.coef))}
        if self.exact:
            facts["exact"] = True
        return {**facts, "loglik": self.loglik, "bic": self.bic}

    def _covariates(self) -> list[Any]:
        return list(self.feature_names or range(self.coef.shape[1]))

    def _species(self) -> list[Any]:
        return list(self.species_names or range(self.n_obs))

    def table(self, by: str = "archetype") -> pd.DataFrame:
        """The estimates as a tidy data frame.

        Args:
            by: `"archetype"` gives a row for each archetype and covariate: `archetype`, `mixing`, `feature`
                and `coef`. `"species"` gives a row a species: `species`, its most likely `archetype`, the
                `probability` of that, and its own parameters.
        """
        if check_choice("by", by, ("archetype", "species")) == "archetype":
            k, d = self.coef.shape
            return pd.DataFrame(
                {
                    "archetype": np.repeat(np.arange(k), d),
                    "mixing": np.repeat(self.mixing, d),
                    "feature": self._covariates() * k,
                    "coef": self.coef.ravel(),
                }
            )
        columns = {
            "species": self._species(),
            "archetype": self.archetype,
            "probability": self.posterior.max(axis=1),
            "intercept": self.intercept,
        }
        if self.species_effects.size:
            names = self.effect_names or range(self.species_effects.shape[1])
            columns |= {f"effect_{n}": v for n, v in zip(names, self.species_effects.T, strict=True)}
        for name in (
            "dispersion",
            "power",
            "zero_inflation",
            "field_sd",
            "field_range",
            "time_sd",
            "time_correlation",
        ):
            if getattr(self, name) is not None:
                columns[name] = getattr(self, name)
        if (sd := self.group_sd) is not None:
            columns |= {
                f"sd_{name}": values for name, values in zip(self.group_names or (), sd.T, strict=True)
            }
        if (cuts := self.cutpoints) is not None and not self.design.n_cutpoints:
            columns |= {"lower_cutpoint": cuts[:, 0], "upper_cutpoint": cuts[:, 1]}
        return pd.DataFrame(columns)

    def summary(self) -> str:
        """The main facts, each archetype's weight and coefficients, and its most certain species."""
        wide = pd.DataFrame(
            self.coef, columns=[f"x{c}" if isinstance(c, int) else c for c in self._covariates()]
        ).iloc[:, : self.design.n_lines]
        wide.insert(0, "mixing", self.mixing, allow_duplicates=True)
        wide.insert(0, "archetype", np.arange(self.n_archetypes), allow_duplicates=True)
        lines = [
            self._summarise(wide.iloc[:0]),
            "",
            wide.to_string(index=False, float_format="{:.3g}".format),
            "",
        ]
        names = self._species()
        archetype = self.archetype
        for k in range(self.n_archetypes):
            members = [
                names[j] for j in np.argsort(-self.posterior[:, k], kind="stable") if archetype[j] == k
            ]
            count = f"archetype {k}: {len(members)} species"
            lines.append(f"{count}: {listed(members)}" if members else count)
        if self.smooth_sd is not None:
            pairs = zip(self.smooth_names or (), self.smooth_sd, strict=True)
            lines += [
                "",
                "sd of the archetypes' curves: " + ", ".join(f"{name} {sd:.3g}" for name, sd in pairs),
            ]
        if self.approximation is not None:
            lines += ["", repr(self.approximation)]
        return Summary("\n".join(lines))


def is_empty(mixing: np.ndarray, n_species: int) -> np.ndarray:
    """Whether each weight amounts to less than `EMPTY` species."""
    return mixing * n_species < EMPTY


def largest_first(posterior: np.ndarray) -> np.ndarray:
    """The archetypes by falling number of species, then by first species: rounding swaps equal weights."""
    members = posterior.argmax(axis=1)[:, None] == np.arange(posterior.shape[1])
    return np.lexsort((members.argmax(axis=0), -members.sum(axis=0)))

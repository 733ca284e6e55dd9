"""Ordinary input is accepted, slips are named, and absurd sizes are refused before any work."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxem
from jaxem import assam
from jaxem.errors import DataWarning
from jaxem.glm import Family, registry

RNG = np.random.default_rng(0)
X = pd.DataFrame({"depth": RNG.normal(size=40), "temp": RNG.normal(size=40)})
MEANS = np.exp(1 + X[["depth"]].to_numpy() * np.tile([-1, -0.3, 0.3, 1], 2))
Y = pd.DataFrame(RNG.poisson(MEANS), columns=list("abcdefgh"))
YEARS = np.repeat([1, 2, 3, 4], 10)
FITS = {
    "stacked": (assam.stacked, {}),
    "fit": (assam.fit, {"n_archetypes": 1}),
    "exact": (assam.fit, {"n_archetypes": 1, "exact": True}),
    "select": (assam.select, {"n_archetypes": [1]}),
}
every_fit = pytest.mark.parametrize("kind", FITS)


def fit(kind, X=X, Y=Y, **options):
    call, own = FITS[kind]
    return call(X, Y, **{"family": "poisson", **own, **options})


@every_fit
def test_an_intercept_alone_gives_each_species_mean(kind):
    found = fit(kind, formula="~ 1")
    assert_allclose(found.predict(X)[0], Y.mean(), rtol=1e-6)
    assert found.loglik == pytest.approx(stats.poisson.logpmf(Y, Y.mean().to_numpy()).sum())
    assert found.df == 8 and "poisson" in found.summary()


@pytest.mark.parametrize("kind", ["stacked", "fit"])
def test_a_level_in_one_fold_is_named_and_its_fold_is_still_scored(kind):
    (call, own), sites = FITS[kind], X.assign(habitat=["swamp"] * 2 + ["forest"] * 38)
    with pytest.warns(DataWarning, match="Only fold 1 has the level 'swamp' of habitat"):
        held_out = assam.cross_validate(
            call, sites, Y, folds=YEARS, family="poisson", formula="depth + habitat", **own
        )
    without = fit(kind, X[10:], Y[10:], formula="depth")
    assert_allclose(held_out.predictions[:10], without.predict(X[:10]), rtol=1e-5)


@every_fit
@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (Y.assign(all=Y.sum(axis=1)), "'all' of Y is the sum of the other columns"),
        (Y.rename(columns={"h": "Total"}), "'Total' of Y is named like a total"),
        (Y.assign(S=(Y > 0).sum(axis=1)), "'S' of Y counts the species"),
        (pd.concat([Y[:39], Y[:39].sum().to_frame(39).T]), "last row of Y looks like a total"),
    ],
)
def test_a_total_among_the_responses_is_named(kind, responses, message):
    with pytest.warns(DataWarning, match=message):
        fit(kind, Y=responses)


@every_fit
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": Y.assign(plot=[f"p{i}" for i in range(40)])}, "'plot'.*Y must hold only the species"),
        ({"offset": "area"}, r"offset takes values.*np.log\(X\['area'\]\)"),
        ({"coordinates": ["x", "y"]}, "coordinates takes values"),
        ({"sample_weight": "n"}, "sample_weight takes values"),
    ],
)
def test_a_refusal_names_the_real_cause(kind, options, message):
    with pytest.raises(ValueError, match=message):
        fit(kind, **options)


@every_fit
def test_names_that_match_in_part_are_refused(kind):
    found, renamed = fit(kind), Y.rename(columns={"a": "A"})
    for call in (
        lambda: found.predict(X.rename(columns={"temp": "Temp"})),
        lambda: found.score(X, renamed),
        lambda: found.residuals(X, renamed),
        lambda: found.predict(X, offset=0.0 * renamed),
        lambda: fit(kind, offset=0.0 * renamed),
    ):
        with pytest.raises(ValueError, match=r"'temp'|'a'"):
            call()


@pytest.mark.parametrize("kind", ["stacked", "fit", "hierarchical"])
def test_the_reported_coefficients_give_the_predictions_where_covariates_are_far_from_zero(kind):
    far = X + np.array([6.1e6, 1.6e9])
    with jax.enable_x64(False):
        if kind == "hierarchical":
            found = fit("fit", far, species_effects="depth", hierarchical=True)
        else:
            found = fit(kind, far, species_effects="depth")
    slopes = found.species_coef if kind == "hierarchical" else found.coef
    by_hand = found.intercept + np.outer(far.temp, slopes) + np.outer(far.depth, found.species_effects)
    assert_allclose(by_hand, found.predict(far, scale="link"), atol=1e-4)


def test_bounds_that_are_labelled_go_by_name():
    upper = pd.Series({"temp": 9.0, "depth": -0.5})
    assert fit("fit", bounds=(None, upper)).coef[0, 0] == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="'Temp'"):
        fit("fit", bounds=(None, upper.rename({"temp": "Temp"})))


def test_coordinates_in_other_units_are_noticed():
    metres = np.random.default_rng(0).uniform(0, 5e3, (40, 2)) + np.array([625e3, 6675e3])
    found = fit("stacked", coordinates=metres)
    found.predict(X, coordinates=metres + 100)
    with pytest.warns(DataWarning, match="same units"):
        found.predict(X, coordinates=metres / 1e3)


@pytest.mark.parametrize(("counts", "end"), [([1, 2], "2, is the largest"), ([4, 5], "4, is the smallest")])
def test_a_choice_at_the_end_of_its_range_is_noticed(counts, end):
    with pytest.warns(DataWarning, match=f"n_archetypes, {end}"):
        assam.select(X, Y, counts, family="poisson")


@every_fit
def test_an_offset_that_is_no_logarithm_and_its_huge_counts_are_noticed(kind):
    found = fit(kind, offset=np.zeros(40))
    for method in (found.predict, found.simulate, lambda X, **sites: found.score(X, Y, **sites)):
        with pytest.warns(DataWarning, match="over 1,000 times the most that was seen"):
            method(X, offset=20)


def test_a_score_that_is_not_finite_is_named_and_stays_in_the_mean():
    found = fit("stacked")
    spoiled = dataclasses.replace(found, own=np.where(np.arange(8)[:, None] == 2, np.nan, found.own))
    with pytest.warns(DataWarning, match="1 of 8 species have a score that is not finite: 'c'"):
        held_out = assam.cross_validate(lambda X, Y, **_: spoiled, X, Y, folds=YEARS)
    assert np.isnan(held_out.log_score) and held_out.scores.log_score.notna().sum() == 7


SHIFT = [0.0]


class KnownSd(Family):
    name, link, support = "known_sd", "identity", "any number"
    sd: float

    def allows(self, y, trials):
        return np.isfinite(y)

    def kernel(self, y, eta, dispersion, trials):
        return norm.logpdf(y, eta + SHIFT[0], self.sd)

    def cdf(self, y, eta, dispersion, trials):
        return stats.norm.cdf(y, eta + SHIFT[0], self.sd)

    def expected(self, eta, dispersion):
        return eta + SHIFT[0]


@pytest.fixture
def own_family():
    yield
    SHIFT[0] = 0.0
    del registry.FAMILIES["known_sd"]


@pytest.mark.parametrize("kind", ["stacked", "fit"])
def test_a_second_instance_of_a_family_leaves_the_first_fit_alone(kind, own_family, tmp_path):
    first = fit(kind, family=KnownSd(1.0))
    jaxem.save(first, tmp_path / "first.npz")
    second = fit(kind, family=KnownSd(10.0))
    for found, sd in ((first, 1), (jaxem.load(tmp_path / "first.npz"), 1), (second, 10)):
        expected = stats.norm.logpdf(Y, found.predict(X), sd).mean(axis=0)
        assert_allclose(found.score(X, Y).log_score, expected)


def test_a_family_s_edit_reaches_later_fits_and_no_earlier_one(own_family):
    first, pure = fit("stacked", family=KnownSd(1.0)), assam.prepare(X, Y, family=KnownSd(1.0))
    SHIFT[0] = 3.0
    assert_allclose(fit("stacked", family=KnownSd(1.0)).intercept, first.intercept - 3)
    assert_allclose(assam.prepare(X, Y, family=KnownSd(1.0)).own, pure.own - 3)
    with pytest.raises(ValueError, match="another density"):
        first.score(X, Y)


ABSURD = """
import resource
import numpy as np, pytest
from jaxem import assam
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(400, 2)), rng.random((400, 60)) < 0.5
fit = assam.fit(X, Y, 2, n_starts=1)
resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9,) * 2)
for word, call in [
    ("n_starts", lambda: assam.fit(X, Y, 2, n_starts=10**9)),
    ("n_starts", lambda: assam.select(X, Y, n_starts=10**9)),
    ("memory_budget", lambda: assam.select(X, Y, n_starts=10**7)),
    ("n_archetypes", lambda: assam.fit(X, Y, 10**9)),
    ("n_archetypes", lambda: assam.select(X, Y, range(1, 10**12))),
    ("strength", lambda: assam.fit(X, Y, 2, penalty="bar", strength=range(10**12))),
    ("n_basis", lambda: assam.stacked(X, Y, coordinates=X, n_basis=10**9)),
    ("n_boot", lambda: assam.bootstrap(fit, n_boot=10**9)),
    ("memory_budget", lambda: assam.bootstrap(fit, n_boot=10**7, memory_budget="2 GB")),
    ("n_boot", lambda: assam.bootstrap(fit, X, n_boot=10**7, method="full", memory_budget="2 GB")),
    ("n_draws", lambda: fit.simulate(X, n_draws=10**7)),
    ("folds", lambda: assam.cross_validate(assam.stacked, X, Y, folds=10**12)),
    ("n_folds", lambda: assam.spatial_blocks(X, 10**12)),
]:
    with pytest.raises((ValueError, MemoryError), match=word):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_absurd_sizes_are_refused_within_4_gb():
    done = subprocess.run([sys.executable, "-c", ABSURD], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

"""z-scores of which some disagree with their neighbours'."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import mrash
from tests.mrash.regions import PEOPLE, draw_region, haplotypes
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
DISAGREE = "disagree with their neighbours"


@pytest.fixture(scope="module")
def regions():
    generators = map(np.random.default_rng, range(10, 15))
    return [draw_region(lambda m, rng=rng: haplotypes(rng, m, 200), (500,), rng) for rng in generators]


def flip(z, variants):
    z = z.copy()
    z[variants] *= -1
    return z


def strongest(z, rank):
    return int(np.argsort(-np.abs(z))[rank])


@pytest.mark.parametrize("panel_size", [None, 500])
def test_sound_statistics_lose_no_variant(regions, panel_size):
    for region in regions:
        R = region.panels.get(panel_size, region.R)
        assert mrash.check_z_scores(region.z, R, PEOPLE, panel_size=panel_size).empty


@pytest.mark.parametrize("options", [{}, {"polygenic": True}], ids=["plain", "polygenic"])
@pytest.mark.parametrize("panel_size", [None, 500])
def test_a_flipped_variant_is_named_and_the_fit_is_that_without_it(regions, panel_size, options):
    region = regions[0]
    R = region.panels.get(panel_size, region.R)
    j = strongest(region.z, 2)
    z = pd.Series(flip(region.z, j), [f"rs{k}" for k in range(len(R))])
    options = {"panel_size": panel_size, "init": "zero", "tol": 1e-9, **options}
    with pytest.warns(jaxem.DataWarning, match=f"1 of the 200 variants.*{DISAGREE}.*'rs{j}'"):
        fit = mrash.fit_z_scores(z, R, PEOPLE, **options)
    kept = np.arange(len(R)) != j
    without = mrash.fit_z_scores(region.z[kept], R[np.ix_(kept, kept)], PEOPLE, **options)
    assert np.array_equal(fit.left_out, ~kept) and not without.left_out.any()
    assert (fit.coef[j], fit.pip[j], fit.lfsr[j], fit.posterior_sd[j]) == (0, 0, 1, 0)
    close(fit.coef[kept], without.coef, 1e-5)
    assert fit.elbo == pytest.approx(without.elbo, abs=1e-3)


@pytest.mark.parametrize("share", [0.02, 1 / 3])
@pytest.mark.parametrize("panel_size", [None, 500])
def test_many_flips_are_found_and_the_score_survives(regions, panel_size, share):
    rng = np.random.default_rng(0)
    for region in regions:
        flipped = rng.random(len(region.z)) < share
        flipped[strongest(region.z, 3)] = True
        R = region.panels.get(panel_size, region.R)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "z does not fit R")
            fit = mrash.fit_z_scores(flip(region.z, flipped), R, PEOPLE, panel_size=panel_size)
        assert fit.left_out[flipped & (np.abs(region.z) > 12)].all()
        # Along a stretch of weak scores most may be flipped, and nothing then tells which side is right.
        assert not fit.left_out[~flipped & (np.abs(region.z) > 5)].any()
        assert np.sum(fit.left_out & ~flipped) <= flipped.sum() / 3
        assert region.share(fit.coef) > 0.7


def test_each_response_leaves_out_its_own_variants_in_any_block(regions):
    blocks = [region.panels[500] for region in regions[:2]]
    z = np.concatenate([region.z for region in regions[:2]])
    first = strongest(regions[0].z, 2)
    second = 200 + strongest(regions[1].z, 2)
    Z = np.column_stack([flip(z, first), z, flip(z, second), flip(z, first)])
    with pytest.warns(jaxem.DataWarning, match="of the responses 0, 2.*3"):
        together = mrash.fit_z_scores(Z, blocks, PEOPLE, panel_size=500)
    assert np.argwhere(together.left_out).tolist() == [[0, first], [2, second], [3, first]]
    for r in range(3):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{DISAGREE}")
            alone = mrash.fit_z_scores(Z[:, r], blocks, PEOPLE, panel_size=500)
        close(together.coef[r], alone.coef, 1e-8)


def test_the_check_can_be_turned_off(regions):
    region = regions[0]
    z = flip(region.z, strongest(region.z, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxem.ConvergenceWarning)
        fit = mrash.fit_z_scores(z, region.panels[500], PEOPLE, panel_size=500, drop_disagreeing=False)
    assert not fit.left_out.any()


def test_a_z_that_is_wrong_but_not_flipped_is_listed_as_such(regions):
    region = regions[0]
    j = strongest(region.z, 2)
    R = np.insert(np.insert(region.R, j, region.R[j], 0), j, np.insert(region.R[j], j, 1), 1)
    table = mrash.check_z_scores(np.insert(region.z, j, region.z[j] / 2), R, PEOPLE)
    assert len(table) == 1 and table.feature[0] in (j, j + 1) and not table.flipped[0]


@pytest.mark.parametrize("sigma2", [None, 0.9])
def test_with_no_effects_the_elbo_is_the_likelihood_of_all_the_people_whatever_the_panel(regions, sigma2):
    region = regions[0]
    variance = sigma2 or (PEOPLE - 1) / PEOPLE
    expected = -(PEOPLE * np.log(2 * np.pi * variance) + (PEOPLE - 1) / variance) / 2
    for panel_size in (150, 500):
        fit = mrash.fit_z_scores(
            region.z, region.R, PEOPLE, panel_size=panel_size, grid=[0, 1], mixing=[1, 0], sigma2=sigma2
        )
        assert fit.elbo == pytest.approx(expected, abs=1e-3)

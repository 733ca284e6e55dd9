import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxem import assam, plot
from tests.fixtures import examples
from tests.plot.drawn import DOLLARS, UNDERSCORE, legend, line, rows, segments, texts


def label(fit, k):
    return f"{k} ({np.sum(fit.posterior.argmax(axis=1) == k)} species)"


def test_archetypes_are_drawn_per_sd_or_in_the_users_units(community, community_boot, survey):
    ax = plot.archetypes(community, community_boot, standardize=False, level=0.9)
    assert rows(ax) == list(community.feature_names)
    for k, bars in enumerate(ax.collections):
        assert_array_equal(line(ax, label(community, k))[0], community.coef[k])
        assert_array_equal(segments(bars)[:, :, 0].T, np.array(community_boot.interval("coef", 0.9))[:, k])
    assert len(ax.collections) == community.n_archetypes
    water = line(plot.archetypes(community), label(community, 0))[0][0]
    assert water == pytest.approx(community.coef[0, 0] * survey[0]["WatrCont"].std(ddof=0))


def test_an_empty_archetype_is_named_but_not_drawn(community):
    ax = plot.archetypes(dataclasses.replace(community, mixing=np.array([0.5, 0.5, 0])))
    assert "2 (empty)" in legend(ax)
    assert line(ax, "2 (empty)")[0].size == 0


def test_memberships_put_each_species_probabilities_beside_its_name(community):
    ax = plot.memberships(community)
    order = [community.species_names.index(name) for name in rows(ax)]
    widths = [steps.get_data().values - steps.get_data().baseline for steps in ax.patches]
    assert_allclose(np.transpose(widths), community.posterior[order], atol=1e-12)
    assert sorted(order) == list(range(35))
    assert (np.diff(community.archetype[order]) >= 0).all()


@pytest.mark.parametrize("count", [14, 25])
def test_many_archetypes_keep_distinct_colours(community, count):
    posterior = np.random.default_rng(0).dirichlet(np.ones(count), 500)
    ax = plot.memberships(dataclasses.replace(community, posterior=posterior, mixing=posterior.mean(axis=0)))
    assert len({to_hex(steps.get_facecolor()) for steps in ax.patches}) == len(legend(ax)) == count


def test_the_penalty_path_passes_through_the_fit(community):
    ax = plot.penalty_path(community, standardize=False)
    chosen = line(ax, "chosen strength")[0][0]
    crossings = [one.get_ydata()[one.get_xdata() == chosen][0] for one in ax.lines[:-1]]
    assert_allclose(crossings, community.coef.ravel())
    with pytest.raises(ValueError, match="no penalty path"):
        plot.penalty_path(dataclasses.replace(community, path=None))


def test_response_curves_hold_the_other_covariates_at_typical_values(community, community_boot, survey):
    X = survey[0]
    ax = plot.response_curves(community, X, "WatrCont", community_boot)
    water, curve = line(ax, label(community, 1))
    assert water[[0, -1]].tolist() == [X["WatrCont"].min(), X["WatrCont"].max()]
    sites = pd.DataFrame({"WatrCont": water, "SubsDens": np.sort(X["SubsDens"])[34], "Topo": "Blanket"})
    assert_allclose(curve, community.predict(sites, by="archetype")[:, 1])
    band = ax.collections[1].get_paths()[0].vertices
    ends = np.array(community_boot.predict_interval(sites, by="archetype"))[:, 0, 1]
    assert_allclose(np.unique(band[band[:, 0] == water[0], 1]), ends)
    twin = pl.DataFrame(X.to_dict("list"))
    assert_allclose(line(plot.response_curves(community, twin, "WatrCont"), label(community, 1))[1], curve)


def test_a_factor_gets_a_point_for_each_level_and_named_species(community, survey):
    ax = plot.response_curves(
        community, survey[0], "Topo", species=[UNDERSCORE, DOLLARS], scale="link", offset=0
    )
    assert legend(ax) == [UNDERSCORE, DOLLARS]
    assert {"Blanket", DOLLARS} <= set(texts(ax))
    assert np.diff(ax.lines[0].get_ydata()) == pytest.approx(community.posterior[0] @ community.coef[:, 2])
    with pytest.raises(ValueError, match="pass offset="):
        plot.response_curves(community, survey[0], "Topo", species=0)
    with pytest.raises(ValueError, match="offset must describe one site"):
        plot.response_curves(community, survey[0], "Topo", species=0, offset=np.zeros((70, 1)))
    with pytest.raises(ValueError, match=r"feature must be .*'WatrCont'"):
        plot.response_curves(community, survey[0], "depth")


def test_response_curves_take_a_stacked_fit_of_bare_arrays(survey):
    X = survey[0][["WatrCont", "SubsDens", "x"]].to_numpy()
    fit = assam.stacked(X, survey[1].to_numpy(), family="poisson", offset=0.5)
    x, eta = line(plot.response_curves(fit, X, 1, species=4, scale="link", offset=0), "4")
    assert_allclose(np.diff(eta) / np.diff(x), fit.coef[4, 1])


def test_a_map_colours_each_site_by_its_prediction(community, survey):
    X, places = survey[0], survey[0][["x", "y"]]
    ax = plot.prediction_map(community, X, places, species=DOLLARS, offset=0.5)
    assert_array_equal(ax.collections[0].get_offsets(), places)
    assert_array_equal(ax.collections[0].get_array(), community.predict(X, offset=0.5)[:, 1])
    assert DOLLARS in texts(ax)
    dots = plot.prediction_map(community, X, places, archetype=2).collections[0]
    assert_array_equal(dots.get_array(), community.predict(X, by="archetype")[:, 2])
    with pytest.raises(ValueError, match="one of archetype= and species="):
        plot.prediction_map(community, X, places)
    with pytest.raises(ValueError, match="row labels"):
        plot.prediction_map(community, X, places[::-1], archetype=0)


def test_a_signed_map_is_centred_on_zero_and_shows_unsurveyed_sites():
    ax = plot.site_map(pd.Series([-1, 3, np.nan], name=DOLLARS), [[0, 0], [1, 0], [5, 6]], signed=True)
    assert ax.collections[0].get_clim() == (-3, 3)
    assert_array_equal(ax.lines[0].get_xydata(), [[5, 6]])
    assert DOLLARS in texts(ax)


def test_a_straight_transect_has_a_map_and_a_colour_bar_of_some_breadth():
    ax = plot.site_map(np.arange(30), np.c_[np.arange(30), np.full(30, 7)])
    ax.figure.canvas.draw()
    (bar,) = ax.child_axes
    assert bar.bbox.height == pytest.approx(ax.bbox.height)
    assert ax.bbox.height > ax.bbox.width / 5


def test_residuals_are_drawn_against_normal_quantiles_or_the_predictor(community, survey):
    X, Y = survey[0], survey[1].astype(float)
    Y.iloc[0, 1] = np.nan
    options = {"offset": 0.5, "missing": "skip", "key": 3}
    expected = community.residuals(X, Y, **options)
    x, y = plot.residuals(community, X, Y, **options).lines[0].get_data()
    assert_array_equal(y, np.sort(expected.ravel())[:-1])
    assert_allclose(stats.norm.cdf(x) * len(x), np.arange(len(x)) + 0.5)
    x, y = plot.residuals(community, X, Y, against="fitted", species=DOLLARS, **options).lines[0].get_data()
    assert_array_equal([x, y], [community.predict(X, scale="link", offset=0.5)[1:, 1], expected[1:, 1]])


def test_each_archetype_has_a_panel_with_its_species_behind(community, community_boot, survey):
    axes = plot.response_panels(community, survey[0], "WatrCont", community_boot)
    assert len(axes) == community.n_archetypes
    water = axes[0].lines[0].get_xdata()
    sites = pd.DataFrame(
        {"WatrCont": water, "SubsDens": np.sort(survey[0]["SubsDens"])[34], "Topo": "Blanket"}
    )
    for k, ax in enumerate(axes):
        *species, typical = (one.get_ydata() for one in ax.lines)
        assert_allclose(
            np.transpose(species), community.predict(sites, offset=0.5)[:, community.archetype == k]
        )
        assert_allclose(typical, community.predict(sites, by="archetype")[:, k])
    assert "expected count" in texts(axes[0])
    with pytest.raises(TypeError, match="ax must hold 3"):
        plot.response_panels(community, survey[0], "Topo", ax=axes[0])


@pytest.mark.filterwarnings("error")
def test_curves_of_presence_say_so_and_average_over_random_intercepts(survey):
    X, Y = survey[0], survey[1].iloc[:, :3] > 0
    fit = assam.stacked(X, Y, formula="WatrCont + (1 | Topo)")
    ax = plot.response_curves(fit, X, "WatrCont", species=2)
    water, curve = ax.lines[0].get_data()
    eta = (
        fit.intercept[2]
        + fit.coef[2] * water[:, None]
        + fit.group_sd[2] * stats.norm.ppf(np.r_[0.0005:1:0.001])
    )
    assert_allclose(curve, stats.logistic.cdf(eta).mean(axis=1), atol=1e-3)
    assert ax.get_ylabel() == "probability of presence"


def test_a_map_spells_out_large_coordinates():
    ax = plot.site_map([1, 2, 3], [[625_754, 1_011_569], [626_654, 1_011_969], [626_000, 1_011_700]])
    assert "1011600" in texts(ax)
    assert not ax.xaxis.get_offset_text().get_text() + ax.yaxis.get_offset_text().get_text()


def test_residuals_have_an_envelope_and_name_only_outlying_species(community, survey):
    X = survey[0]
    Y = pd.DataFrame(community.simulate(X, offset=0.5), X.index, survey[1].columns)
    assert not plot.residuals(community, X, Y, offset=0.5).texts
    Y.iloc[5, 1] += 200
    ax = plot.residuals(community, X, Y, offset=0.5)
    assert len(ax.texts) == 1 and DOLLARS in texts(ax)
    band = ax.collections[0].get_paths()[0].vertices
    largest = stats.norm.ppf(np.array([0.025, 0.975]) ** (1 / Y.size))
    assert_allclose(np.unique(band[band[:, 0] == band[:, 0].max(), 1]), largest)


def test_a_smooth_is_mapped_and_drawn_with_its_species_behind():
    fit, X = examples.build("assam_smooths"), examples.X
    places, term = X[["light", "water (%)"]], fit.smooth_names[1]
    dots = plot.field_map(fit, X, places, term, archetype=1).collections[0]
    assert_array_equal(dots.get_array(), fit.predict_term(term, X, by="archetype")[:, 1])
    assert dots.norm.vmin == -dots.norm.vmax
    panels = plot.response_panels(fit, X, "depth")
    assert [len(panel.lines) - 1 for panel in panels] == np.bincount(fit.labels).tolist()
    with pytest.raises(ValueError, match="term must be"):
        plot.field_map(fit, X, places, species=0)


def test_species_curves_are_at_a_central_site_unless_given_one_and_a_map_is_centred():
    fit, X = examples.build("assam_spatial"), examples.X
    field = fit.predict_term("field", X, coordinates=examples.PLACES)[:, 0]
    dots = plot.field_map(fit, X, examples.PLACES, species=0).collections[0]
    assert_allclose(dots.get_array(), field - field.mean())
    places = examples.PLACES.to_numpy()
    central = np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()
    there = plot.response_curves(fit, X, "depth", species=0, scale="link", coordinates=places[:1]).lines[0]
    default = plot.response_curves(fit, X, "depth", species=0, scale="link").lines[0]
    assert field[0] != field[central]
    assert_allclose(there.get_ydata() - default.get_ydata(), field[0] - field[central], atol=1e-9)
    for each in (fit, examples.build("assam_landscape")):
        lines = [line.get_ydata() for panel in plot.response_panels(each, X, "depth") for line in panel.lines]
        assert len(lines) > len(each.labels) and np.isfinite(lines).all()

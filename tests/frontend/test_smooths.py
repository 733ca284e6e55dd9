"""The columns of s(...) in a formula."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

import jaxem
from jaxem.frontend.formula import build_design

RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.normal(size=(200, 3)), columns=list("abc")).assign(soil=["sand", "clay"] * 100)


def design(text, frame=SITES):
    return build_design(text, frame, allow_smooths=True)


def covariance(table, formula, label):
    columns = table.values[:, formula.smooths[label]]
    return columns @ columns.T


def test_a_spline_has_the_covariance_of_a_p_spline_less_its_line():
    table, formula = design("s(a, k=10)")
    step = np.ptp(SITES.a) / 7
    splines = BSpline.design_matrix(SITES.a, SITES.a.min() + step * np.arange(-3, 11), 3, True).toarray()
    penalty = np.diff(np.eye(10), 2, axis=0)
    line = np.c_[np.ones(200), SITES.a]
    splines -= line @ np.linalg.pinv(line) @ splines
    expected = splines @ np.linalg.pinv(penalty.T @ penalty) @ splines.T
    np.testing.assert_allclose(
        covariance(table, formula, "s(a, k=10)"), expected / np.diag(expected).mean(), atol=1e-6
    )
    np.testing.assert_array_equal(table.values[:, 0], SITES.a)


@pytest.mark.parametrize("is_scaled", [True, False])
def test_a_kernel_with_a_centre_at_every_site_has_the_matern_covariance(is_scaled):
    sites = SITES[:40].assign(b=5 * SITES.b)
    table, formula = design(text := f"s(a, b, scale={is_scaled})", sites)
    points = sites[["a", "b"]] / (sites[["a", "b"]].std() if is_scaled else 1)
    distance = cdist(points, points)
    distance *= 3**0.5 / np.median(distance[np.triu_indices(40, 1)])
    centring = np.eye(40) - 1 / 40
    expected = centring @ ((1 + distance) * np.exp(-distance)) @ centring
    np.testing.assert_allclose(
        covariance(table, formula, text), expected / np.diag(expected).mean(), atol=1e-5
    )


def test_penalised_columns_come_last_and_do_not_depend_on_units_or_the_order_of_rows():
    text = "s(a) + soil + s(b, c, k=9) + c + s(a, by=c, k=5)"
    table, formula = design(text)
    assert table.columns[:3] == ("s(a)[line]", "soil[T.sand]", "c")
    assert np.concatenate(list(formula.smooths.values())).tolist() == list(range(3, 3 + 8 + 9 + 5))
    other = design(text, SITES.assign(a=1e6 + 300 * SITES.a, c=SITES.c / 1e4)[::-1])[0]
    np.testing.assert_allclose(other.values[::-1, 3:], table.values[:, 3:], atol=1e-7)


def test_a_smooth_is_flat_beyond_the_data_and_survives_saving(tmp_path):
    jaxem.save(design("s(a) + s(b, c)")[1], tmp_path / "formula.npz")
    formula = jaxem.load(tmp_path / "formula.npz")
    edge = SITES[["a", "b", "c"]].max().to_frame().T
    np.testing.assert_array_equal(formula.apply(edge + 1e9).values, formula.apply(edge).values)
    np.testing.assert_allclose(
        formula.apply(SITES[:3]).values, design("s(a) + s(b, c)")[0].values[:3], atol=1e-10
    )


def test_a_cyclic_smooth_joins_up_smoothly_and_can_follow_a_wave():
    month = np.arange(1, 13).repeat(3)
    table, formula = design("s(month, period=12)", {"month": month})
    assert "line" not in " ".join(table.columns)
    before, at, after, later = formula.apply({"month": [-1e-3, 0, 1e-3, 36]}).values
    np.testing.assert_allclose(at, later, atol=1e-12)
    np.testing.assert_allclose(before + after, 2 * at, atol=1e-6)
    wave = np.sin(np.pi * month / 6)
    np.testing.assert_allclose(table.values @ np.linalg.lstsq(table.values, wave)[0], wave, atol=0.005)


@pytest.mark.parametrize(("n_values", "n_columns"), [(3, 1), (4, 2), (6, 4)])
def test_tied_values_leave_only_the_columns_that_they_can_estimate(n_values, n_columns):
    formula = design("s(x)", {"x": np.arange(60) % n_values})[1]
    assert len(formula.smooths["s(x)"]) == n_columns
    assert np.abs(formula.apply({"x": np.linspace(0, n_values, 50)}).values[:, 1:]).max() < 3


def test_a_varying_slope_is_its_covariate_less_its_mean_times_a_surface():
    table, formula = design("s(a, b, by=c, k=7)")
    surface = formula.per_unit().apply(SITES).values
    np.testing.assert_allclose(table.values, surface * (SITES.c - SITES.c.mean()).to_numpy()[:, None])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s(a, bs='cc')", "no option bs"),
        ("s(a, 5)", "size as k="),
        ("s(a, k=2)", "k must"),
        ("s(a, k=5000)", "limit is 1,000"),
        ("s(a, b, period=3)", "period is for a smooth of one"),
        ("s(a, period=-1)", "period must"),
        ("s(a, scale=False)", "several covariates"),
        ("s(soil)", "needs numbers"),
        ("s(a, by=soil)", "needs numbers"),
        ("s(a > 0)", "too few distinct"),
        ("s(0 * a)", "constant"),
        ("s(log(a))", "not finite in row"),
        ("s(a):soil", "crosses a smooth"),
        ("I(2 * s(a))", "term of its own"),
        ("te(a, b)", r"Write s\(x1, x2\)"),
    ],
)
def test_slips_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        design(text)

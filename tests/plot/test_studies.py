import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxem import plot
from tests.plot.drawn import DOLLARS, UNDERSCORE, legend, segments, texts


@pytest.fixture
def table():
    cells = itertools.product([100, 1, 10], [UNDERSCORE, DOLLARS], [0.5], range(4))
    table = pd.DataFrame(cells, columns=["size", "method", "pve", "replicate"]).assign(status="ok")
    return table.assign(error_rate=np.random.default_rng(0).random(24), power=1.0)


def test_each_other_setting_gets_a_line_of_means_with_monte_carlo_intervals(table):
    ax = plot.study_results(table, "size", "error_rate")
    assert legend(ax) == [UNDERSCORE, DOLLARS]
    assert ax.get_xscale() == "log"
    means, _, (bars,) = ax.containers[1]
    cells = table[table["method"] == DOLLARS].groupby("size")["error_rate"]
    assert_allclose(means.get_xydata().astype(float), np.c_[[1, 10, 100], cells.mean()])
    assert_allclose(np.ptp(segments(bars)[:, :, 1], axis=1) / 2, 1.959964 * cells.sem(), rtol=1e-6)


def test_failed_replicates_are_left_out_and_counted(table):
    table.loc[0, ["status", "error_rate"]] = "non_finite", 1e9
    ax = plot.study_results(table, "size", "error_rate")
    assert legend(ax) == [f"{UNDERSCORE} (1 failed)", DOLLARS]
    assert ax.containers[0][0].get_ydata()[-1] == pytest.approx(table["error_rate"][1:4].mean())


def test_a_text_setting_and_several_metrics_can_be_drawn(table):
    ax = plot.study_results(table, "method", ["error_rate", "power"], by=[])
    assert legend(ax) == ["error_rate", "power"]
    assert {UNDERSCORE, DOLLARS} <= set(texts(ax))
    expected = table.groupby("method", sort=False)["error_rate"].mean()
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), expected)


def test_an_unknown_column_is_named(table):
    with pytest.raises(ValueError, match=r"x must be one of 'size'.*got 'n'"):
        plot.study_results(table, "n", "power")
    with pytest.raises(ValueError, match="no column 'rmse'"):
        plot.study_results(table, "size", "rmse")

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxem import DataWarning
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.formula import build_design
from jaxem.frontend.labels import find_labels
from jaxem.frontend.tables import as_matrix

pytestmark = pytest.mark.filterwarnings("error")

LINES = ["depth,temp,light", "1.5,2,3", "2.5,1,7", "0.5,4,1"]


def read(lines, reader=pd.read_csv, **options):
    return reader(io.StringIO("\n".join(lines)), **options)


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("allow_nan", [False, True])
def test_a_trailing_separator_is_named(reader, allow_nan):
    frame = read([f"{line}," for line in LINES], reader)
    with pytest.raises(ValueError, match="separator at the end"):
        as_matrix(frame, "Y", allow_nan=allow_nan)
    assert build_design("temp", frame)[0].values.ravel().tolist() == [2, 1, 4]


def test_one_that_moves_the_columns_is_named_too():
    lines = [LINES[0], *(f"{line}," for line in LINES[1:])]
    with pytest.warns(DataWarning, match="index_col=False"):
        build_design("depth", read(lines))
    with pytest.warns(DataWarning, match="index_col=False"):
        as_matrix(read(lines), "Y", allow_nan=True)
    assert build_design("depth", read(lines, index_col=False))[0].values[0, 0] == 1.5
    build_design("depth", read(LINES).assign(notes=np.nan).iloc[[0, 2]])


@pytest.mark.parametrize("title", [["Survey 2024,,"], ["Survey 2024", ""], ["Survey,,", "by us,,"]])
def test_title_rows_under_a_formula_are_named_with_a_remedy_that_works(title):
    with pytest.raises(ValueError, match="title above its header") as caught:
        build_design("depth + light", read([*title, *LINES]))
    header = int(str(caught.value).split("header=")[1][0])
    assert build_design("depth + light", read([*title, *LINES], header=header))[0].values[0].tolist() == [
        1.5,
        3,
    ]


UNITS = ["soil,count,ph,light", ",,,lux", "sand,3,6.5,30", "clay,0,7.5,70", "sand,1,5.5,10", "clay,8,6,20"]


@pytest.mark.parametrize("formula", ["ph + light", "count", "soil", "log(ph)"])
@pytest.mark.parametrize(
    ("reader", "options"), [(pd.read_csv, {}), (pd.read_csv, {"dtype": str}), (pl.read_csv, {})]
)
def test_a_formula_blames_a_row_of_units_that_is_blank_in_the_columns_that_it_reads(formula, reader, options):
    with pytest.raises(ValueError, match=r"'lux' in column 'light', row 0.*row of units.*skiprows=\[1\]"):
        build_design(formula, read(UNITS, reader, **options))
    assert len(build_design(formula, read(UNITS, skiprows=[1]))[0]) == 4


@pytest.mark.parametrize(
    "table",
    [
        lambda: read(UNITS, dtype=str).iloc[:, 1:],
        lambda: read(UNITS, dtype=str).iloc[:, 1:].to_numpy(),
        lambda: read(UNITS, pl.read_csv, infer_schema=False)[:, 1:],
    ],
    ids=["pandas", "objects", "polars"],
)
def test_a_table_of_text_blames_its_row_of_units_and_no_valid_number(table):
    with pytest.raises(ValueError, match=r"'lux' in column .*, row 0.*row of units"):
        as_matrix(table(), "Y", allow_nan=True)


def test_a_first_row_that_holds_a_number_is_not_taken_for_units():
    with pytest.raises(ValueError, match=r"missing value.*'ph', row 0"):
        build_design("ph", read([UNITS[0], "sand,2,,lost", *UNITS[2:]]))


def test_the_wrong_separator_under_a_formula_is_named():
    with pytest.raises(ValueError, match="sep=';'"):
        build_design("depth", read([line.replace(",", ";") for line in LINES]))


def test_a_caller_gives_its_own_advice_on_categories():
    with pytest.raises(ValueError, match=r"column 'site', row 0\. Make it the index\.$"):
        as_matrix({"site": ["a", "b"], "n": [1, 2]}, "Y", if_category="Make it the index.")


def test_a_checked_table_is_matched_by_name_too():
    table = as_matrix(read(LINES), "X")
    assert match_columns(table, "X", ("light", "depth", "temp"), 3).values[0].tolist() == [3, 1.5, 2]
    with pytest.raises(ValueError, match="lacks the column 'shade'"):
        match_columns(table, "X", ("shade", "depth", "temp"), 3)


def test_a_label_that_is_nearly_known_is_not_quietly_new():
    assert find_labels([3.0, 7.0, 1.0], np.array([1, 3]), "W").tolist() == [1, -1, 0]
    with pytest.raises(ValueError, match="'3' in place of 3"):
        find_labels(["3"], np.array([1.0, 3.0]), "W")
    with pytest.warns(DataWarning, match="'north ', which differ from 'North'"):
        assert find_labels(["north ", "South"], ["North", "South"], "W").tolist() == [-1, 1]

import dataclasses

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.interpolate import BSpline

from jaxem import datasets
from jaxem.errors import DataWarning
from jaxem.frontend.archive import load, save
from jaxem.frontend.formula import build_design

FORMULAS = [
    "~ SubsDens + Substrate",
    "Shrub * Topo + WatrCont:Topo",
    "bs(WatrCont, df=4) + cr(SubsDens, df=3) + cc(x, df=3, lower_bound=0, upper_bound=3)",
    "poly(log(WatrCont), 2) + scale(SubsDens):center(y) + standardize(x)",
    "C(Shrub, contr.sum) + C(Substrate, contr.treatment('Litter')) + C(Topo, Helmert)",
    "C(Shrub, levels=['None', 'Few', 'Many']) + C(np.floor(x))",
    "I(x ** 2) + {(y > 3) & (x < 1)} + I(Topo == 'Hummock') + np.sin(2 * np.pi * y / 7)",
    "scale(scale(x) ** 2) + np.where(y > 5, 'far', 'near')",
    "(x + y + Topo) ** 2",
    "~ .",
]


@pytest.fixture(scope="module")
def sites():
    return datasets.mites().environment


def test_factors_and_interactions_equal_dummies_built_by_hand(sites):
    table, _ = build_design("~ x * Shrub", sites)
    many, none, x = sites.Shrub == "Many", sites.Shrub == "None", sites.x
    assert table.columns == ("x", "Shrub[T.Many]", "Shrub[T.None]", "x:Shrub[T.Many]", "x:Shrub[T.None]")
    np.testing.assert_array_equal(table.values, np.column_stack([x, many, none, x * many, x * none]))


def test_b_splines_equal_scipys(sites):
    table, _ = build_design("bs(y, df=5)", sites)
    knots = np.r_[[sites.y.min()] * 4, np.quantile(sites.y, [1 / 3, 2 / 3]), [sites.y.max()] * 4]
    expected = BSpline.design_matrix(sites.y, knots, 3).toarray()[:, 1:]
    np.testing.assert_allclose(table.values, expected, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "cc(hour, df=3)",
        "cc(hour, 3, None, 0)",
        "cc(hour, df=3, upper_bound=23)",
        "cr(hour, df=3, cyclic=True)",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_cyclic_spline_states_a_period_that_it_takes_from_the_data(text):
    with pytest.warns(DataWarning, match="period from the data, as 23, so 0 and 23 count as the same"):
        _, formula = build_design(text, {"hour": np.arange(24)})
    np.testing.assert_allclose(*formula.apply({"hour": [0, 23]}).values, atol=1e-12)


@pytest.mark.parametrize(
    "text", ["cc(hour, df=3, lower_bound=0, upper_bound=24)", "cc(hour, 3, None, 0, 24)"]
)
@pytest.mark.filterwarnings("error")
def test_a_cyclic_spline_with_bounds_repeats_after_their_distance(text):
    table, formula = build_design(text, {"hour": np.arange(24)})
    np.testing.assert_allclose(formula.apply({"hour": np.arange(24, 48)}).values, table.values, atol=1e-12)
    assert np.abs(table.values[0] - table.values[23]).max() > 0.05


@pytest.mark.parametrize("text", FORMULAS)
def test_new_rows_get_the_fitted_coding_before_and_after_saving(text, sites, tmp_path):
    table, formula = build_design(text, sites)
    with_intercept = np.column_stack([np.ones(len(sites)), table.values])
    if "Shrub * Topo" not in text:  # one combination of those levels does not occur
        assert np.linalg.matrix_rank(with_intercept) == with_intercept.shape[1]
    save(formula, tmp_path / "formula.npz")
    few = sites.iloc[[40, 3]]
    twins = [few, few[few.columns[::-1]], pl.DataFrame(few.to_dict("list")), few.to_dict("list")]
    twins += [few.to_numpy(), few.to_numpy().tolist()]
    for each in (formula, load(tmp_path / "formula.npz")):
        for twin in twins:
            np.testing.assert_allclose(each.apply(twin).values, table.values[[40, 3]], atol=1e-12)
        np.testing.assert_allclose(each.apply(sites.iloc[[7]]).values, table.values[[7]], atol=1e-12)


def test_a_bare_array_must_have_every_column_of_the_first_data(sites):
    _, formula = build_design("x + y", sites)
    with pytest.raises(ValueError, match=r"must have the 7 columns.*\(70, 2\)"):
        formula.apply(sites[["x", "y"]].to_numpy())
    with pytest.raises(TypeError, match="must be a data frame"):
        build_design("x + y", sites.to_numpy())


def test_a_polars_frame_gives_the_same_design(sites):
    ours, _ = build_design("~ .", pl.DataFrame(sites.to_dict("list")))
    theirs, _ = build_design("~ .", sites)
    assert ours.columns == theirs.columns
    np.testing.assert_array_equal(ours.values, theirs.values)


def test_declared_categories_set_the_reference_and_unused_ones_get_no_column():
    cells, order = ["low", "high", "low"], ["low", "medium", "high"]
    for frame in (
        pd.DataFrame({"a": pd.Categorical(cells, order)}),
        pl.DataFrame({"a": pl.Series(cells, dtype=pl.Enum(order))}),
    ):
        assert build_design("a", frame)[0].columns == ("a[T.high]",)


def test_awkward_column_names_work_in_backticks():
    frame = pd.DataFrame({"water (%)": [1.0, 2, 4], "log": [3.0, 1, 2], "Intercept": [0.0, 5, 1]})
    table, _ = build_design("`water (%)` + log(`water (%)`) + log(log) + Intercept", frame)
    water = frame["water (%)"]
    expected = np.column_stack([water, np.log(water), np.log(frame["log"]), frame["Intercept"]])
    np.testing.assert_array_equal(table.values, expected)


def test_row_labels_stay_on_the_design(sites):
    shuffled = sites.sample(frac=1, random_state=0)
    table, _ = build_design("x + Topo", shuffled)
    assert table.rows.equals(shuffled.index)
    np.testing.assert_array_equal(table.values, np.column_stack([shuffled.x, shuffled.Topo == "Hummock"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Topo": "Ridge"}, "level 'Ridge' in row 0 is new.*'Blanket', 'Hummock'"),
        ({"Topo": None}, "'Topo' of X has a missing value in row 0"),
        ({"y": np.nan}, r"missing value \(NaN\) in column 'y', row 0"),
        ({"y": "1,5"}, "text '1,5' in column 'y'.*decimal comma"),
        ({"y": 99.0}, r"bs\(y, df=4\) cannot be computed.*extrapolation"),
        ({"x": 0.0}, r"infinite value.*'log\(x\)', row 0"),
    ],
)
def test_bad_new_rows_are_errors_and_never_dropped(change, message, sites):
    _, formula = build_design("bs(y, df=4) + Topo + log(x)", sites.assign(x=sites.x + 1))
    with pytest.raises(ValueError, match=message):
        formula.apply(sites.head(3).assign(**change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("counts ~ x", "left-hand side"),
        ("log(counts) ~ x", "left-hand side"),
        ("x - 1", "removes the intercept"),
        ("~ ", "no terms"),
        ("x | y", "several parts"),
        ("x + (y", "cannot be read"),
        ("depth + x", "lacks the column 'depth'"),
        ("log(Topo)", "needs numbers"),
        ("I(x ^ 2)", r"power with \*\*"),
        ("I(x - np.mean(x))", "not allowed"),
        ("I(2)", "depend on a column"),
        ("scale(log(x - 1))", "not finite in row 0"),
        ("C(Shrub, levels=['Few', 'Many'])", "level 'None'"),
        ("C(Shrub, contr.treatment('Lots'))", "Lots"),
        ("C(x > 99)", "only level"),
    ],
)
def test_a_formula_that_cannot_work_says_why(text, message, sites):
    with pytest.raises(ValueError, match=message):
        build_design(text, sites)


def test_numbers_read_as_text_do_not_become_a_factor_unless_asked():
    frame = pd.DataFrame({"depth": ["1,5", "2,25", "3,0", "1,5"]})
    with pytest.raises(ValueError, match=r"'1,5'.*decimal comma.*C\("):
        build_design("depth", frame)
    assert build_design("C(depth)", frame)[0].values.shape == (4, 2)


@pytest.mark.parametrize(
    "source",
    [
        "open('ran', 'w')",
        "np.save('ran', x)",
        "x.tofile('ran')",
        "__import__('pathlib').Path('ran').touch()",
        "scale(x, center=open('ran', 'w'))",
        "Q('x', open('ran', 'w')).real",
        "[open('ran', 'w') for _ in x]",
        "(lambda: x)()",
        "scale(x, **{})",
        "scale(x, _state=y)",
        "log(x, y)",
        "x[0]",
        "f'{x}'",
    ],
)
def test_code_in_a_formula_is_refused_when_fitting_and_when_loading(source, sites, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"not allowed|unnamed argument|cannot be read"):
        build_design(f"I({source})", sites)
    _, formula = build_design("x", sites)
    formula.factors["x"] = source
    save(formula, "formula.npz")
    with pytest.raises(ValueError, match=r"not allowed|unnamed argument"):
        load("formula.npz")
    with pytest.raises(ValueError, match=r"not allowed|unnamed argument"):
        formula.apply(sites)
    assert [path.name for path in tmp_path.iterdir()] == ["formula.npz"]


def test_a_saved_formulas_text_and_labels_are_never_evaluated(sites, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('ran', 'w')"
    changes = {"text": f"{code} ~ .", "terms": ((code,),), "factors": {code: "x"}, "columns": (code,)}
    save(dataclasses.replace(build_design("x", sites)[1], **changes), "formula.npz")
    np.testing.assert_array_equal(load("formula.npz").apply(sites).values[:, 0], sites.x)
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("twin", ["Löss", " löss", "löss.", "lo\u0308ss"])
def test_levels_that_look_misspelt_bring_a_warning_unless_declared(twin):
    frame = pd.DataFrame({"soil": ["löss", "clay", twin]})
    with pytest.warns(DataWarning, match=r"'soil' of X has the levels .* differ only in case"):
        assert len(build_design("soil", frame)[0].columns) == 2
    build_design("soil", frame.astype("category"))


def test_an_intercept_alone_gives_no_columns(sites, tmp_path):
    table, formula = build_design("~ 1", sites)
    save(formula, tmp_path / "formula.npz")
    assert table.values.shape == (70, 0) and table.columns == ()
    for rows in (sites.head(3), pl.DataFrame(sites.head(3).to_dict("list"))):
        assert load(tmp_path / "formula.npz").apply(rows).values.shape == (3, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x + y + {square}", r"I\(x\*\*2\)") for square in ("x^2", "x**2", "x:x", "x*x")),
        ("(x + y)^0.5", r"I\(x\*\*0.5\)"),
        ("x + offset(log(y))", "offset="),
        ("factor(x)", r"C\(x\)"),
        ("as.factor(x)", r"C\(x\)"),
        ("s(x, k=4)", r"cr\(x, df=4\)"),
        ("ns(x, 3)", r"cr\(x, df=4\)"),
        (". - topo", "Did you mean 'Topo'"),
        ("bs(x, df=10**7)", "df is 10,000,000, and the limit is 1,000"),
        ("cr(x, 10000000)", "limit is 1,000"),
        ("poly(x, 10000000)", "limit is 50"),
        ("bs(x, degree=10000000)", "limit is 50"),
        ("bs(x, df=500):bs(y, df=500)", "more than 10,000 columns"),
    ],
)
def test_slips_and_absurd_bases_are_refused_with_what_to_write(text, message, sites):
    with pytest.raises(ValueError, match=message):
        build_design(text, sites)


def test_absurd_interactions_are_refused_at_once():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 24))).add_prefix("v")
    for text in ("*".join(frame), f"({'+'.join(frame)})**12", ".**1000000000"):
        with pytest.raises(ValueError, match="more than 2,000 interactions"):
            build_design(text, frame)
    with pytest.raises(ValueError, match="crosses 24 factors"):
        build_design(":".join(frame), (frame > 0).astype(str))
    assert len(build_design(".**2", frame)[0].columns) == 24 + 24 * 23 // 2


@pytest.mark.parametrize("power", [2, 3, 5])
def test_powers_give_formulaics_terms_in_its_order(power):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("dabc"))
    text = f"(c + a + d + b)**{power}"
    assert build_design(text, frame)[0].columns == tuple(formulaic.model_matrix(text, frame).columns[1:])

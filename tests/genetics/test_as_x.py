"""Genotypes in files as the X of Mr.ASH, beside the same calls in an array."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import genetics, mrash
from jaxem.mrash.arrangements import dense, rows
from jaxem.mrash.designs.packed import Packed
from jaxem.mrash.designs.padding import PaddedShape
from jaxem.mrash.inputs import stored
from jaxem.mrash.inputs.centring import fill_blocks
from tests.genetics.files import names, random_calls, swapped, write_bed, write_pgen

rng = np.random.default_rng(0)
CALLS = random_calls(101, 45, missing=0.02)
CALLS[:, 7] = 1
TRAITS = pd.DataFrame({"age": rng.normal(size=101), "sex": rng.choice(["F", "M"], 101)}, names(101))
TRAITS["y"] = np.nan_to_num(CALLS)[:, [3, 40]] @ [1, -1] + TRAITS.age + rng.normal(size=101)
SHUFFLED = TRAITS.iloc[rng.permutation(101)[:90]]
ARRAY = pd.DataFrame(CALLS, names(101), [f"rs{j}" for j in range(45)]).loc[SHUFFLED.index]


@pytest.fixture(scope="module", autouse=True)
def _always_packed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "FEW_CELLS", 0)
        patch.setattr(stored, "SLAB_CELLS", 1000)
        yield


@pytest.fixture(scope="module")
def genotypes(tmp_path_factory):
    return write_bed(tmp_path_factory.mktemp("set") / "set", CALLS)


@pytest.fixture(scope="module")
def fit(genotypes):
    return mrash.fit(genotypes, SHUFFLED.y, covariates=TRAITS[["age", "sex"]], missing="skip")


@pytest.mark.parametrize("intercept", [True, False])
def test_packed_columns_are_the_dense_ones_in_every_product(genotypes, intercept):
    shape = PaddedShape.of(101, 45, for_kernel=False, sweeps=True)
    weights = np.random.default_rng(0).uniform(size=101)
    packed, means, varies = dense.pack_blocks(genotypes, weights, intercept, shape, np.dtype(np.float32))
    assert varies and packed.codes.nbytes == shape.rows * shape.columns / 4
    np.testing.assert_allclose(
        means, fill_blocks(CALLS, weights, intercept, blocks := shape.empty(packed.dtype))
    )

    @jax.jit
    def products(values):
        ramp = np.arange(shape.columns, dtype=np.int32)
        columns = dataclasses.replace(shape.as_columns(values), extent=None).reorder(ramp[::-1])
        coef = np.cos(ramp, dtype=np.float32)
        fitted = columns.matvec(coef)
        return fitted, columns.rmatvec(fitted), columns.row_squares(coef), columns.column(40)

    for ours, expected in zip(products(packed), products(blocks), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5 * np.abs(expected).max())


def test_a_fit_is_the_dense_one_for_the_people_of_y(genotypes, fit):
    expected = mrash.fit(ARRAY, SHUFFLED.y, covariates=SHUFFLED[["age", "sex"]], missing="skip")
    assert fit.n_obs == 90 and fit.feature_names == expected.feature_names
    for name in ("coef", "covariate_coef", "intercept", "elbo", "pip", "column_means"):
        np.testing.assert_allclose(getattr(fit, name), getattr(expected, name), atol=1e-3)
    everyone = pd.DataFrame(CALLS, names(101), ARRAY.columns)
    for method in (fit.predict, fit.predict_interval):
        np.testing.assert_allclose(
            method(genotypes, covariates=TRAITS[::-1]), method(everyone, covariates=TRAITS)
        )
    np.testing.assert_allclose(
        np.diff(genetics.score(fit, genotypes).scores),
        np.diff(fit.predict(genotypes, genetic=True)),
        atol=0.1,
    )


OPTIONS = {
    "no kernel": {"order": "lasso"},
    "gradient": {"method": "gradient", "intercept": False},
    "gibbs": {"method": "gibbs", "n_draws": 20, "n_chains": 2},
    "binary": {"family": "bernoulli"},
    "polygenic": {"polygenic": True},
    "tall": {},
}


@pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_so_it_is_with_the_other_options(genotypes, name):
    y = SHUFFLED.y > 0 if name == "binary" else SHUFFLED.y
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(True):
        if name == "no kernel":
            patch.setattr(dense.trial, "is_usable", lambda: False)
        if name == "tall":
            patch.setattr(rows, "GRAM_ROWS", 0)
            patch.setattr(rows, "GRAM_RATIO", 1)
        found, expected = (mrash.fit(X, y, missing="skip", **OPTIONS[name]) for X in (genotypes, ARRAY))
    assert np.abs(found.coef).max() > 0.3
    np.testing.assert_allclose(
        np.r_[found.coef, found.intercept], np.r_[expected.coef, expected.intercept], atol=1e-6
    )


def test_it_holds_two_bits_a_call(genotypes, fit, monkeypatch):
    held = []
    monkeypatch.setattr(PaddedShape, "as_columns", lambda shape, blocks: held.append(blocks) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mrash.fit(genotypes, SHUFFLED.y, missing="skip")
    assert isinstance(held[0], Packed) and 4 * held[0].codes.nbytes == np.prod(held[0].shape)


def test_folds_are_lanes_over_the_same_packed_calls(genotypes):
    strangers = pd.concat([pd.Series({"ann": 1.0}), SHUFFLED.y])
    folds = np.arange(91) % 3
    with pytest.warns(
        jaxem.DataWarning, match="1 of the 91 people in y have no genotypes and were left out: 'ann'"
    ):
        found = mrash.cross_validate(genotypes, strangers, folds=folds, missing="skip")
    expected = mrash.cross_validate(ARRAY, SHUFFLED.y, folds=folds[1:], missing="skip")
    np.testing.assert_allclose(found.predictions, expected.predictions, atol=1e-3)


def test_other_alleles_are_not_predicted_from(tmp_path, genotypes, fit):
    other = write_bed(tmp_path / "set", CALLS, swapped(genotypes.variants, [3]))
    with pytest.raises(ValueError, match=r"other alleles than the fit did at 'rs3'\. Use genetics\.score"):
        fit.predict(other, genetic=True)
    fewer = genotypes.select(variants=np.arange(45) != 20)
    with pytest.raises(ValueError, match="lacks the column 'rs20'"):
        fit.predict(fewer, genetic=True)
    expected = fit.predict(fewer.read(), genetic=True, absent="mean")
    np.testing.assert_allclose(fit.predict(fewer, genetic=True, absent="mean"), expected)


def test_people_are_never_paired_by_guesswork(genotypes):
    for y, options, message in [
        (TRAITS.y.reset_index(drop=True), {}, "y does not say who its people are"),
        (TRAITS.y.rename(str.upper), {}, "None of the people in y is genotyped"),
        (TRAITS.y, {"covariates": SHUFFLED.age}, "covariates lacks the people"),
        (SHUFFLED.y.to_numpy(), {}, "X has 101 rows but y has 90"),
        (TRAITS.y, {"missing": "raise"}, r"a missing call, for the person 'id\d+' at the variant 'rs\d+'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mrash.fit(genotypes, y, **{"missing": "skip", **options})


def test_dosages_are_not_dropped_in_silence(tmp_path, fit):
    with pytest.warns(jaxem.DataWarning, match="only its hard calls are used"):
        fit.predict(write_pgen(tmp_path / "set", 0.99 * CALLS), genetic=True)

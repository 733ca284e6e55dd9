"""Genotypes with codes for missing calls, on another scale than the fit's, or mostly absent."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxem
from jaxem import mrash
from jaxem.sklearn import MrASHRegressor
from tests.mrash.regions import t_statistics
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(5)
CALLS = RNG.binomial(2, RNG.uniform(0.1, 0.5, 30), (120, 30))
X = pd.DataFrame(CALLS.astype(float)).add_prefix("rs")
SCALED = (X - X.mean()) / X.std()
y = X.rs3 - X.rs17 + 0.5 * RNG.normal(size=120)
HOLES = RNG.random(X.shape) < 0.03


@pytest.fixture(scope="module")
def fit():
    return mrash.fit(X, y)


@pytest.fixture(scope="module")
def z_fit():
    return mrash.fit_z_scores(t_statistics(CALLS, y.to_numpy()), X.corr(), len(y))


FORMS = {
    "frame": lambda coded: coded,
    "int8": lambda coded: coded.to_numpy(np.int8),
    "dosages": lambda coded: coded.where(HOLES, 0.95 * X + 0.02),
    "sparse": lambda coded: sparse.csr_array(coded.to_numpy()),
    "beside an age": lambda coded: coded.assign(rs0=np.linspace(20, 70, 120)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("code", [-1, 9])
def test_a_code_among_calls_is_named_wherever_x_is_read(fit, code, form):
    coded = FORMS[form](X.mask(HOLES, code))
    for call in (fit.predict, lambda X: mrash.fit(X, y), lambda X: next(iter(mrash.fit_many([(X, y)])))):
        with pytest.warns(jaxem.DataWarning, match=f"X has {code} among calls"):
            call(coded)


def test_the_estimator_names_a_code_too():
    with pytest.warns(jaxem.DataWarning, match="X has 9 among calls"):
        MrASHRegressor().fit(X.mask(HOLES, 9), y)


@pytest.mark.parametrize("other", [CALLS - 1, RNG.integers(-1, 3, X.shape), RNG.poisson(4, X.shape)])
def test_other_codings_and_counts_are_not_taken_for_codes(other):
    assert mrash.fit(other, y).converged


def test_a_fit_to_z_scores_refuses_raw_calls_and_scales_them_on_request(z_fit):
    for raw in (X, X[:1], sparse.csc_array(CALLS)):
        with pytest.raises(ValueError, match=r"calls from 0 to 2.*standardize=True"):
            z_fit.predict(raw)
    expected = SCALED.to_numpy() @ z_fit.coef
    close(z_fit.predict(SCALED), expected, 1e-12)
    for raw in (X, CALLS.astype(np.int8), sparse.csc_array(CALLS)):
        close(z_fit.predict(raw, standardize=True), expected, 1e-12)
    gappy = X.mask(HOLES).assign(rs1=1.0)
    filled = ((gappy - gappy.mean()) / gappy.std()).fillna(0)
    close(z_fit.predict(gappy, standardize=True, missing="skip"), filled.to_numpy() @ z_fit.coef, 1e-12)


def test_a_saved_fit_still_knows_its_scale(z_fit, tmp_path):
    jaxem.save(z_fit, tmp_path / "fit")
    with pytest.raises(ValueError, match="standardize=True"):
        jaxem.load(tmp_path / "fit").predict(X)


def test_any_other_change_of_scale_is_warned_of(fit, z_fit):
    with pytest.warns(jaxem.DataWarning, match="sd of about 0.6"):
        z_fit.predict(X - X.mean())
    with pytest.warns(jaxem.DataWarning, match="The fit was for standardised.*calls from 0 to 2"):
        mrash.fit(SCALED, y).predict(X)
    with pytest.warns(jaxem.DataWarning, match="centred or standardised"):
        fit.predict(SCALED)
    with pytest.raises(ValueError, match="leave it out"):
        fit.predict(X, standardize=True)


def test_the_variants_used_are_counted_when_many_or_weighty_ones_are_lacking(fit):
    with pytest.warns(jaxem.DataWarning, match="use 20 of the fit's 30 variants: X lacks 10.* 0% of"):
        fit.predict(
            X.iloc[:, :25].assign(**dict.fromkeys(X.columns[20:25], np.nan)), absent="mean", missing="skip"
        )
    squares = (fit.coef * X.std()) ** 2
    with pytest.warns(jaxem.DataWarning, match=f"use 29 .* {squares.rs3 / squares.sum():.0%} of"):
        fit.predict(X.drop(columns="rs3"), absent="mean")
    close(fit.predict(X.drop(columns="rs9"), absent="mean"), fit.predict(X.assign(rs9=X.rs9.mean())), 1e-12)


def test_a_person_with_few_calls_is_named(fit):
    cohort = X.rename(index="id{}".format)
    cohort.iloc[7, 5:] = np.nan
    with pytest.warns(jaxem.DataWarning, match="over half.*'id7'"):
        fit.predict(cohort, missing="skip")

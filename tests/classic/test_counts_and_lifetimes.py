"""The zero-inflated Poisson, the censored exponential, linkage and ABO."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxem
from jaxem.classic import abo, censored_exponential, linkage, zero_inflated_poisson
from tests.classic.cases import CASES

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.random.default_rng(0).exponential(5, 400)


def test_counts_with_too_few_zeros_end_at_the_poisson(dtype):
    y = np.random.default_rng(0).binomial(5, 0.4, 500)
    fit = zero_inflated_poisson.fit(y)
    assert fit.converged and fit.zero_prob < 1e-4
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, y.mean()).sum(), rel=1e-6)


def test_large_counts_cost_no_digits(dtype):
    y = np.random.default_rng(0).poisson(1e4, 500) * (np.arange(500) % 5 > 0)
    fit = zero_inflated_poisson.fit(y)
    np.testing.assert_allclose([fit.zero_prob, fit.rate], [0.2, y[y > 0].mean()], rtol=1e-6)
    assert fit.loglik == pytest.approx(np.log(fit.pmf(y)).sum(), rel=1e-6)


def test_boolean_counts_are_zeros_and_ones(dtype):
    y = np.arange(500) % 4 == 0
    assert zero_inflated_poisson.fit(y).loglik == zero_inflated_poisson.fit(y.astype(float)).loglik


def test_a_frequency_table_is_resampled_as_its_observations_are():
    values, seen = np.unique(CASES["zero_inflated_poisson"].data["y"], return_counts=True)
    fit = CASES["zero_inflated_poisson"].fit()
    for method in ("nonparametric", "parametric"):
        boot = zero_inflated_poisson.bootstrap(fit, values, sample_weight=seen, n_boot=400, method=method)
        for field, error in CASES["zero_inflated_poisson"].standard_errors.items():
            assert getattr(boot, field).std() == pytest.approx(error, rel=0.15)


def test_right_censoring_has_its_closed_form(dtype):
    lower, failed = np.minimum(TIMES, 6), TIMES < 6
    upper = np.where(failed, lower, np.inf)
    fit, close = censored_exponential.fit(lower, upper), 1e-6 if dtype == np.float64 else 1e-3
    assert fit.mean == pytest.approx(lower.sum() / failed.sum(), rel=close)
    error = censored_exponential.standard_errors(fit, lower, upper)["mean"]
    assert error == pytest.approx(fit.mean / np.sqrt(failed.sum()), rel=close)
    np.testing.assert_allclose(fit.survival([0, 3, np.inf]), stats.expon.sf([0, 3, np.inf], scale=fit.mean))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_lifetimes_in_other_units_give_the_same_fit(unit, dtype):
    case = CASES["censored_exponential"]
    fit, other = case.fit(), case.fit(**{name: x * unit for name, x in case.data.items()})
    assert other.mean / unit == pytest.approx(fit.mean, rel=1e-5)
    assert other.loglik + 200 * np.log(unit) == pytest.approx(fit.loglik, rel=1e-6)


def test_narrow_float32_intervals_far_from_zero_give_the_float64_answer():
    lower = (1e4 + TIMES / 5).astype(np.float32)
    expected = censored_exponential.fit(lower.astype(float), (lower + 1).astype(float))
    with jax.enable_x64(False):
        fit = censored_exponential.fit(lower, lower + 1)
    np.testing.assert_allclose([fit.mean, fit.loglik], [expected.mean, expected.loglik], rtol=1e-6)


@pytest.mark.parametrize(
    ("fit", "data", "message"),
    [
        (zero_inflated_poisson.fit, [[0, 0]], "y is 0 in every row"),
        (zero_inflated_poisson.fit, [[0, -1]], "y must hold whole numbers.*row 1"),
        (censored_exponential.fit, [[1, 2], np.inf], "With no failure"),
        (censored_exponential.fit, [[0, 0], 3], "With no time survived"),
        (censored_exponential.fit, [[1, 2], [2, 1]], "upper must not be below lower.*row 1"),
        (linkage.fit, [[1, 2, 3]], r"counts must have the shape \(4,\).*\(3,\)"),
        (abo.fit, [[[1, 2, 3, 4], [0, 0, 0, 0]]], "counts are all 0 in row 1"),
        (abo.fit, [np.empty((0, 4))], "counts has no rows"),
    ],
)
def test_data_with_no_estimate_are_refused(fit, data, message):
    with pytest.raises(ValueError, match=message):
        fit(*data)


def test_many_linkage_tables_each_solve_their_quadratic(dtype):
    rng = np.random.default_rng(0)
    counts = np.array(
        [rng.multinomial(500, np.r_[2 + p, 1 - p, 1 - p, p] / 4) for p in np.linspace(0.1, 0.9, 50)]
    )
    fit, (a, b, c, d) = linkage.fit(counts), counts.T
    middle = a - 2 * (b + c) - d
    psi = (middle + np.sqrt(middle**2 + 8 * 500 * d)) / 1000
    close = 1e-6 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose([fit.psi, fit.recombination], [psi, 1 - np.sqrt(psi)], rtol=close)
    assert fit.converged.all() and fit.trace.shape == (50, fit.n_iter.max())
    information = a / (2 + psi) ** 2 + (b + c) / (1 - psi) ** 2 + d / psi**2
    np.testing.assert_allclose(linkage.standard_errors(fit, counts)["psi"], information**-0.5, rtol=close)
    with pytest.warns(jaxem.ConvergenceWarning, match="50 of 50 tables") as caught:
        linkage.fit(counts, max_iter=1)
    assert len(caught) == 1


def test_blood_groups_are_matched_by_name_and_missing_alleles_are_zero(dtype):
    frame = pd.DataFrame(
        {"O": [7, 64, 9], "AB": [42, 0, 0], "A": [26, 36, 0], "B": [27, 0, 0]}, index=[*"xyz"]
    )
    fit = abo.fit(frame)
    expected = [[0.39723868, 0.40525997, 0.19750135], [0.2, 0, 0.8], [0, 0, 1]]
    np.testing.assert_allclose(fit.table()[["A", "B", "O"]], expected, atol=1e-4)
    assert fit.converged.all() and fit.table().table.tolist() == [*"xyz"]

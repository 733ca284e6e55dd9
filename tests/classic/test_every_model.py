"""What holds for every classic model. A new shape is a compilation, so the tests change only values."""

import jax
import numpy as np
import pytest

import jaxem
from tests.classic.cases import CASES, accuracy, objective

WITH_ROWS = [name for name in CASES if name not in ("linkage", "abo")]
WITH_LIKELIHOOD = [name for name in CASES if name != "kmeans"]
MIXTURES = ["gaussian_mixture", "kmeans", "binomial_mixture"]

pytestmark = pytest.mark.filterwarnings("error")


def rows(case):
    """The arguments that have a row for each observation. The crowd's X has one for each item."""
    return {name: x for name, x in case.data.items() if name != "X" or "items" not in case.data}


def assert_at_maximum(case, fit, maximum, dtype):
    assert fit.converged
    np.testing.assert_allclose(objective(fit), maximum[1], rtol=4 * np.finfo(dtype).eps, atol=3e-4)
    for field, value in case.unpack(maximum[0]).items():
        close = accuracy(dtype)
        np.testing.assert_allclose(getattr(fit, field), value, rtol=close, atol=close, err_msg=field)


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_what_direct_maximisation_finds(name, dtype):
    case = CASES[name]
    fit = case.fit()
    assert_at_maximum(case, fit, case.maximum, dtype)
    assert len(fit.trace) == fit.n_iter and fit.trace[-1] == pytest.approx(objective(fit), rel=1e-6)
    assert fit.starts.objective.max() == fit.trace[-1]
    assert fit.table().columns[0] in fit.summary()
    if name in WITH_LIKELIHOOD:
        assert fit.df == len(case.truth)
        assert fit.bic == pytest.approx(len(case.truth) * np.log(fit.n_obs) - 2 * case.maximum[1], abs=0.01)


@pytest.mark.parametrize("name", WITH_ROWS)
def test_weights_repeat_rows_and_a_weight_of_zero_drops_one(name, dtype):
    case, rng = CASES[name], np.random.default_rng(0)
    weights = 1 + (rng.random(len(next(iter(case.data.values())))) < 0.2) * rng.integers(1, 3, 1)
    maximum = case.maximise(**{key: x.repeat(weights, axis=0) for key, x in rows(case).items()})
    assert abs(maximum[1] - case.maximum[1]) > 10
    padded = {key: np.concatenate([1000 + x[:3], x]) for key, x in rows(case).items()}
    assert_at_maximum(case, case.fit(**padded, sample_weight=np.r_[0, 0, 0, weights]), maximum, dtype)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_array_gives_the_same_numbers(name, dtype):
    case = CASES[name]
    expected = case.fit()

    def read_only(x):
        return np.broadcast_to(x, x.shape)

    def column(x):
        return x.reshape(len(x), -1)

    for wrap in (np.ndarray.tolist, np.asfortranarray, read_only, column, lambda x: x.astype(float)):
        fit = case.fit(**{key: wrap(x) for key, x in case.data.items()})
        assert objective(fit) == pytest.approx(objective(expected), rel=10 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("name", CASES)
def test_new_values_keys_and_tolerances_compile_nothing(name, dtype, compilations):
    case = CASES[name]
    first, (argument, values) = case.fit(), list(case.data.items())[-1]
    # Were the data compiled in as constants, these would either compile or give the first fit again.
    changed = np.roll(values, 2) if argument == "labels" else values + (np.indices(values.shape)[0] % 2)
    with compilations() as count:
        second = case.fit(**{argument: changed}, key=5, tol=1e-3, max_iter=900)
    assert count() == 0 and abs(objective(second) - objective(first)) > 1e-3


@pytest.mark.parametrize("name", CASES)
def test_reaching_the_cap_warns_once(name, dtype):
    with pytest.warns(jaxem.ConvergenceWarning, match="max_iter") as caught:
        fit = CASES[name].fit(max_iter=1, tol=0)
    assert not fit.converged and fit.n_iter == 1
    assert [warning.filename.endswith("cases.py") for warning in caught] == [True]


@pytest.mark.parametrize("name", CASES)
def test_a_value_with_no_meaning_is_refused_with_its_place(name, dtype):
    case = CASES[name]
    for argument, values in case.data.items():
        is_id = argument in ("items", "workers", "labels")
        for bad in [np.nan] if is_id or argument == "upper" else [np.nan, np.inf]:
            spoilt = values.astype(dtype)
            spoilt[(2, 1)[: values.ndim]] = bad
            with pytest.raises(ValueError, match=f"^{argument} .*{'column 1, ' * (values.ndim - 1)}row 2"):
                case.fit(**{argument: spoilt})


@pytest.mark.parametrize("name", WITH_ROWS)
def test_sizes_that_disagree_are_both_given(name, dtype):
    case = CASES[name]
    for argument, values in case.data.items():
        n, shorter = len(values), {argument: values[1:]} if len(case.data) > 1 else {}
        with pytest.raises(ValueError, match=rf"(?=.*\b{n}\b)(?=.*\b{n - 1}\b)"):
            case.fit(**(shorter or {"sample_weight": np.ones(n - 1)}))
        with pytest.raises(ValueError, match=f"{argument} has no rows"):
            case.fit(**{argument: values[:0]})
    for count in case.options:
        with pytest.raises(ValueError, match=f"{count} is 3, but the data have only 2 rows"):
            case.fit(**{argument: values[:2] for argument, values in case.data.items()})


@pytest.mark.parametrize("name", WITH_LIKELIHOOD)
def test_standard_errors_match_numerical_derivatives_and_the_bootstrap(name):
    case = CASES[name]
    fit = case.fit()
    errors = case.module.standard_errors(fit, **case.data)
    boot = case.module.bootstrap(fit, **case.data, n_boot=400)
    assert boot.converged.all()
    for field, expected in case.standard_errors.items():
        np.testing.assert_allclose(errors[field], expected, rtol=5e-3, err_msg=field)
        # The sd of 400 replicates is off by 3.5%, and resampling estimates the variance afresh from the rows.
        ratios = getattr(boot, field).std(axis=0) / errors[field]
        assert np.abs(np.log(ratios)).max() < 0.35 and abs(np.log(ratios).mean()) < 0.15, field


@pytest.mark.parametrize("name", ["gaussian_mixture", "binomial_mixture", "abo", "crowd_classifier"])
def test_standard_errors_hold_in_float32(name):
    case = CASES[name]
    with jax.enable_x64(False):
        errors = case.module.standard_errors(case.fit(), **case.data)
    for field, expected in case.standard_errors.items():
        np.testing.assert_allclose(errors[field], expected, rtol=0.02, err_msg=field)


@pytest.mark.parametrize("name", MIXTURES)
def test_replicates_of_a_mixture_keep_the_fits_components(name, dtype):
    case = CASES[name]
    fit = case.fit()
    boot = case.module.bootstrap(fit, **case.data, n_boot=400)
    field = next(field for field in ("means", "centers", "probs") if hasattr(fit, field))
    lower, upper = boot.interval(field)
    assert boot.n_failed == 0 and (lower < getattr(fit, field)).all() and (getattr(fit, field) < upper).all()
    first = getattr(boot, field).reshape(400, 3, -1)[:, :, 0]
    assert (np.diff(first) > 0).all()

    model = case.module.Model(3)
    params = case.module.Params(*(np.asarray(getattr(fit, key), dtype) for key in case.module.Params._fields))
    shuffled = type(params)(*(values[[2, 0, 1]] for values in params))
    for found, expected in zip(model.align(shuffled, params), params, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", CASES)
def test_a_bootstrap_refuses_other_data_and_other_fits(name):
    case = CASES[name]
    other = {key: x[4:] for key, x in rows(case).items()} if name in WITH_ROWS else {"counts": [1, 2, 3, 4]}
    with pytest.raises(ValueError, match="fit was made on"):
        case.module.bootstrap(case.fit(), **{**case.data, **other})
    with pytest.raises(TypeError, match="fit must be a"):
        case.module.bootstrap(CASES["abo" if name == "linkage" else "linkage"].fit(), **case.data)
    with pytest.raises(ValueError, match="init has the unknown key 'rates'"):
        case.fit(init={"rates": 1})

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxem
from jaxem.classic import crowd
from tests.classic.cases import CASES, crowd_log_joint

pytestmark = pytest.mark.filterwarnings("error")

THREE, TWO = CASES["dawid_skene"], CASES["crowd_classifier"]
ITEMS, WORKERS, LABELS = THREE.data.values()
X = TWO.data["X"]


def test_the_vote_is_hard_soft_and_weighted():
    labels = ["b", "a", "b", "b", "a", "a", "a"], [1, 1, 2, 3, 2, 3, 4], [*"xyyyxyx"]
    vote = crowd.majority_vote(*labels)
    assert vote.items.tolist() == ["a", "b"] and vote.labels.tolist() == ["x", "y"]
    assert vote.tied.tolist() == [True, False]
    np.testing.assert_allclose(vote.posterior, [[1 / 2, 1 / 2], [1 / 3, 2 / 3]])
    assert crowd.majority_vote(*labels, sample_weight=[3, 1, 1, 1, 0, 1, 1]).labels.tolist() == ["y", "x"]


def test_a_feature_far_from_zero_costs_the_classifier_no_digits(dtype):
    near, far = TWO.fit(), TWO.fit(X=X + 1.7e9)
    expected = near.intercept + X @ near.coef
    np.testing.assert_allclose(far.intercept + (X + 1.7e9) @ far.coef, expected, atol=2e-3)


def test_ids_may_be_of_any_type_and_in_any_order():
    fit, order = THREE.fit(), np.random.default_rng(0).permutation(len(ITEMS))
    days, names = pd.date_range("2020-01-01", periods=600), np.array(["cat", "dog", "fox"])
    pairs = pd.Series([("w", int(worker)) for worker in WORKERS[order]])
    other = crowd.fit(days[ITEMS[order]], pairs, names[LABELS[order]])
    np.testing.assert_array_equal(other.labels, names[fit.labels])
    np.testing.assert_array_equal(other.items, days)
    assert other.workers_table().worker[2] == ("w", 2)
    joint = crowd_log_joint(other.confusion, other.mixing, ITEMS, WORKERS, LABELS)
    np.testing.assert_allclose(other.posterior, special.softmax(joint, axis=1), atol=1e-12)


@pytest.mark.parametrize("smoothing", [0, 1])
def test_workers_who_label_once_or_always_the_same_get_finite_matrices(smoothing, dtype):
    workers = np.where((WORKERS == 3) & (ITEMS > 0), 0, WORKERS)
    fit = THREE.fit(workers=workers, labels=np.where(WORKERS == 2, 1, LABELS), smoothing=smoothing)
    assert fit.converged and np.isfinite(fit.posterior).all()
    np.testing.assert_allclose(fit.confusion.sum(axis=2), 1, rtol=1e-6)
    once = (smoothing + fit.posterior[0]) / (3 * smoothing + fit.posterior[0])
    np.testing.assert_allclose(fit.confusion[3, :, LABELS[3]], once, atol=1e-3)
    assert (fit.confusion[2, :, 1] > 0.98).all()


def test_known_labels_are_held_against_the_workers(dtype):
    known = {item: (LABELS[4 * item] + (item < 5)) % 3 for item in range(50)}
    fit, truth = THREE.fit(known=known), list(known.values())
    np.testing.assert_array_equal(fit.posterior[:50], np.eye(3)[truth])
    joint = crowd_log_joint(fit.confusion, fit.mixing, ITEMS, WORKERS, LABELS)
    expected = joint[range(50), truth].sum() + special.logsumexp(joint[50:], axis=1).sum()
    assert fit.loglik == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(fit.mixing, fit.posterior.mean(axis=0), atol=1e-3)


def test_features_are_matched_to_items_by_index_and_classify_new_ones():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = TWO.fit(X=frame[::-1])
    assert fit.loglik == pytest.approx(TWO.maximum[1], abs=1e-3)
    expected = special.expit(fit.intercept + X @ fit.coef)
    np.testing.assert_allclose(fit.predict_proba(frame[["b", "a"]])[:, 1], expected)
    np.testing.assert_array_equal(fit.predict(frame), expected > 0.5)
    np.testing.assert_array_equal([fit.specificity, fit.sensitivity], fit.confusion.diagonal(0, 1, 2).T)


def test_features_in_other_units_give_the_same_fit(dtype):
    fit, scale = TWO.fit(), np.array([1e-8, 1e8])
    other = TWO.fit(X=X * scale)
    np.testing.assert_allclose(other.coef * scale, fit.coef, rtol=5e-3)
    np.testing.assert_allclose(other.posterior, fit.posterior, atol=5e-3)


def test_float32_features_far_from_zero_give_the_float64_answer():
    far = (X + 1e4).astype(np.float32)
    expected = TWO.fit(X=far.astype(float))
    with jax.enable_x64(False):
        np.testing.assert_allclose(TWO.fit(X=far).predict_proba(far), expected.predict_proba(far), atol=2e-3)


def test_features_that_separate_the_classes_are_reported(dtype):
    with pytest.warns(jaxem.DataWarning, match="separate the classes"):
        fit = TWO.fit(labels=(X[:, 0] > 1).repeat(4))
    np.testing.assert_array_equal(fit.labels, X[:, 0] > 1)


@pytest.mark.parametrize(
    ("case", "changes", "message"),
    [
        (TWO, {"X": X * [1, 0]}, "X is constant in column 1"),
        (TWO, {"X": X[:, [0, 0]]}, "X is collinear: column 1 is a combination of 0"),
        (THREE, {"X": np.arange(600)}, "needs two classes"),
        (THREE, {"known": {600: 1}}, "known has items that no worker labelled: 600"),
        (THREE, {"known": {0: "1"}}, "known has the labels '1'"),
    ],
)
def test_input_that_does_not_fit_the_labels_is_refused(case, changes, message, dtype):
    with pytest.raises(ValueError, match=message):
        case.fit(**changes)


def test_an_item_without_weight_is_dropped_with_its_features_and_its_known_label():
    data = CASES["crowd_classifier"].data
    kept, labels = data["items"] != 3, [data[name] for name in ("items", "workers", "labels")]
    expected = crowd.fit(*(x[kept] for x in labels), np.delete(data["X"], 3, axis=0), known={5: 1})
    fit = crowd.fit(**data, sample_weight=kept, known={3: 0, 5: 1})
    np.testing.assert_array_equal(fit.posterior, expected.posterior)
    errors = crowd.standard_errors(fit, **data, sample_weight=kept)
    assert 3 not in fit.items and np.isfinite(errors["coef"]).all()

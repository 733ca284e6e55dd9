"""The ordinal and zero-inflated families."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxem
from jaxem import assam, glm
from tests.assam import landscapes, surveys
from tests.assam.landscapes import CUTPOINTS

ETA = np.linspace(-3, 3, 7)
VALUES = np.arange(400.0)[:, None]
LOG_GAPS = np.log(np.diff(CUTPOINTS))
CLASSES = np.diff(expit(np.r_[-np.inf, CUTPOINTS, np.inf][:, None] - ETA), axis=0)
# Each family, its dispersion, and the probability of each of its values at each of ETA.
CASES = {
    "ordinal": (glm.Ordinal(4), LOG_GAPS, CLASSES),
    "ordinal with fixed cutpoints": (glm.Ordinal(4, LOG_GAPS), [], CLASSES),
    "poisson": (
        glm.get_family("zero_inflated_poisson"),
        [logit(0.3)],
        0.3 * (VALUES == 0) + 0.7 * stats.poisson.pmf(VALUES, np.exp(ETA)),
    ),
    "negative binomial": (
        glm.get_family("zero_inflated_negative_binomial"),
        [np.log(2), logit(0.3)],
        0.3 * (VALUES == 0) + 0.7 * stats.nbinom.pmf(VALUES, 2, 2 / (2 + np.exp(ETA))),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_family_has_its_textbook_distribution(case):
    family, dispersion, chances = CASES[case]
    dispersion = np.reshape(dispersion, (-1, 1, 1))
    y, eta = np.broadcast_arrays(VALUES[: len(chances)], ETA)
    cells = y, eta, dispersion, None
    np.testing.assert_allclose(np.exp(jax.jit(partial(family.log_density))(*cells)), chances, atol=1e-12)
    np.testing.assert_allclose(family.cdf(*cells), chances.cumsum(axis=0), atol=1e-12)
    np.testing.assert_allclose(family.expected(eta[:1], dispersion)[0], (y * chances).sum(axis=0))
    np.testing.assert_allclose(family.presence(eta[:1], dispersion, None)[0], 1 - chances[0])
    automatic = jax.jit(lambda *cells: glm.Family.derivatives(family, *cells))(*cells)
    np.testing.assert_allclose(jax.jit(partial(family.derivatives))(*cells), automatic, atol=1e-9)
    drawn = jax.jit(partial(family.sample))(jax.random.key(0), np.tile(ETA, (100_000, 1)), dispersion, None)
    np.testing.assert_allclose([np.mean(drawn == c, axis=0) for c in range(4)], chances[:4], atol=0.0065)


@pytest.mark.parametrize("family", landscapes.INFLATED)
def test_extra_zeros_agree_with_glmmtmb(family):
    X, Y = landscapes.survey(family, 3)
    fit = assam.stacked(X, Y, family=family)
    for j, theirs in enumerate(landscapes.answers(family)):
        assert fit.maxima[j] == pytest.approx(theirs["loglik"], abs=1e-6)
        np.testing.assert_allclose([fit.intercept[j], fit.coef[j, 0]], theirs["coef"], atol=1e-4)
        assert fit.zero_inflation[j] == pytest.approx(theirs["zero_inflation"], abs=1e-4)
        assert fit.dispersion is None or fit.dispersion[j] == pytest.approx(theirs["dispersion"], rel=1e-3)
    np.testing.assert_allclose(
        fit.predict(X), (1 - fit.zero_inflation) * np.exp(fit.predict(X, scale="link"))
    )


@pytest.mark.filterwarnings("ignore::jaxem.DataWarning")
def test_archetypes_with_extra_zeros_find_their_share_and_none_where_there_are_none():
    family = "zero_inflated_poisson"
    X, Y = landscapes.survey(family, 12)
    Y["l"] = np.random.default_rng(0).poisson(4, len(Y))
    assert assam.stacked(X, Y, family=family).zero_inflation[-1] < 0.02
    for hierarchical in (False, True):
        fit = assam.fit(X, Y, 3, family=family, hierarchical=hierarchical, n_starts=4)
        assert fit.converged and fit.table("species").zero_inflation[:-1].mean() == pytest.approx(
            0.3, abs=0.04
        )
    assert np.std(fit.residuals(X, Y)) == pytest.approx(1, abs=0.05)
    assert (np.diff(assam.bootstrap(fit, n_boot=8).interval("zero_inflation"), axis=0) > 0).all()


X, Y = landscapes.survey("ordinal", 12)


def test_shared_cutpoints_agree_with_clm():
    fit = assam.stacked(X, Y, family="ordinal")
    theirs = landscapes.answers("clm")
    assert fit.converged and fit.df == 2 * 12 + 2
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-5)
    np.testing.assert_allclose(
        fit.cutpoints - fit.intercept[0], np.tile(theirs["cutpoints"], (12, 1)), atol=1e-3
    )
    np.testing.assert_allclose(
        np.r_[fit.intercept[1:] - fit.intercept[0], fit.coef[:, 0]], theirs["coef"], atol=1e-3
    )
    up_to = expit(fit.cutpoints - fit.predict(X, scale="link")[..., None])
    np.testing.assert_allclose(
        fit.predict(X, scale="classes"), np.diff(up_to, prepend=0, append=1), atol=1e-12
    )


def test_a_hierarchical_fit_agrees_with_clmm(tmp_path):
    fit = assam.fit(X, Y, 1, family="ordinal", hierarchical=True)
    theirs = landscapes.answers("clmm")
    assert fit.converged and fit.df == 6 and fit.table("spread").term.tolist() == ["intercept", "x"]
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-3)
    np.testing.assert_allclose(
        np.diff(fit.cutpoints), np.tile(np.diff(theirs["cutpoints"]), (12, 1)), atol=1e-3
    )
    assert fit.coef[0, 0] == pytest.approx(theirs["coef"], abs=1e-3)

    jaxem.save(fit, tmp_path / "fit.npz")
    chances = jaxem.load(tmp_path / "fit.npz").predict(X, scale="classes")
    np.testing.assert_allclose(chances.sum(axis=2), 1)
    np.testing.assert_allclose(chances @ np.arange(4), fit.predict(X))
    seen = np.take_along_axis(chances, Y.to_numpy(int)[..., None], axis=2)[..., 0]
    np.testing.assert_allclose(fit.score(X, Y).log_score, np.log(seen).mean(axis=0), atol=1e-6)
    assert fit.predict(X, scale="classes", as_frame=True)["b", 2].tolist() == chances[:, 1, 2].tolist()
    lower, upper = assam.bootstrap(fit, X, Y, method="sites", n_boot=30).interval("cutpoints")
    assert (lower[0, 1:] < CUTPOINTS[1:]).all() and (CUTPOINTS[1:] < upper[0, 1:]).all()


@pytest.mark.filterwarnings("ignore::jaxem.DataWarning")
def test_plain_archetypes_of_classes_are_the_same_when_traced():
    fit = assam.fit(X, Y, 2, family="ordinal", n_starts=4)
    solved = jax.jit(lambda Y: assam.solve(X, Y, 2, family=glm.Ordinal(4), n_starts=4))(Y.to_numpy())
    assert solved.converged and solved.loglik == pytest.approx(fit.loglik, abs=0.01)
    np.testing.assert_allclose(np.sort(solved.coef, axis=0), np.sort(fit.coef, axis=0), atol=1e-3)
    assert np.std(fit.residuals(X, Y)) == pytest.approx(1, abs=0.05)
    assert set(np.unique(fit.simulate(X))) == {0, 1, 2, 3}
    assert assam.bootstrap(fit, X, method="full", n_boot=4).converged.all()


def test_cover_on_the_shore_is_predicted_better_than_by_each_species_classes(shared):
    X, Y, formula = surveys.load(shared, "shore")
    folds = np.arange(len(Y)) % 3
    model = {"family": "ordinal", "formula": formula, "n_archetypes": 1, "hierarchical": True}
    ours = assam.cross_validate(assam.fit, X, Y, folds=folds, **model)
    assert ours.folds.converged.all() and ours.log_score > surveys.class_frequencies(Y, folds) + 0.03


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (Y > 0, "needs three"),
        (10 * Y, "none left out"),
        (Y + 1, "none left out"),
        (Y / 2, "Y is 0.5|Y is 1.5"),
    ],
)
def test_responses_that_are_not_classes_are_refused(responses, message):
    with pytest.raises(ValueError, match=message):
        assam.stacked(X, responses, family="ordinal")


def test_classes_need_an_ordinal_fit_and_a_traced_one_needs_their_number():
    with pytest.raises(ValueError, match='is for the species of a fit with family="ordinal"'):
        assam.stacked(X, Y > 0).predict(X, scale="classes")
    with pytest.raises(ValueError, match=r"Ordinal\(n_classes\)"):
        jax.jit(lambda Y: assam.solve(X, Y, 2, family="ordinal"))(Y.to_numpy())

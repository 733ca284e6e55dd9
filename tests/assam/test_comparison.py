"""`compare`, deviance explained and labelled predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxem import assam
from tests.glm import communities
from tests.glm.communities import N_SITES, community

DATA = community("poisson")
X = pd.DataFrame(DATA.X, columns=list("abc")).rename(index="site {}".format)
Y = pd.DataFrame(DATA.Y, X.index).add_prefix("sp")
FOLDS = np.arange(N_SITES) % 4


def test_the_table_has_the_baseline_and_paired_standard_errors():
    models = {"alone": {}, "three": {"n_archetypes": 3}}
    table = assam.compare(DATA.X, DATA.Y, models, folds=FOLDS, family="poisson", n_starts=4).set_index(
        "model"
    )
    assert list(table.index) == ["three", "alone", "intercept only"]
    means = np.stack([DATA.Y[fold != FOLDS].mean(axis=0) for fold in FOLDS])
    alone = assam.cross_validate(assam.stacked, DATA.X, DATA.Y, folds=FOLDS, family="poisson")
    null, full = (stats.poisson.logpmf(DATA.Y, mean).mean(axis=1) for mean in (means, alone.predictions))
    assert_allclose(table.log_score[1:], [full.mean(), null.mean()])
    assert_allclose(table.log_score_se[1:], stats.sem([full, null], axis=1))
    assert table.auc_se["alone"] == pytest.approx(stats.sem(alone.scores.auc))
    pair = assam.compare(X, Y, {"alone": {}}, folds=FOLDS, family="poisson")
    assert_allclose(pair.difference, [0, np.mean(null - full)])
    assert_allclose(pair.difference_se, [0, stats.sem(null - full)])


def test_every_model_gets_the_same_random_folds_and_each_family_a_baseline():
    models = {
        "first": {"family": "poisson"},
        "again": {"family": "poisson"},
        "wide": {"family": "negative_binomial"},
    }
    table = assam.compare(X, Y, models, folds=2, key=3).set_index("model")
    assert {"intercept only (poisson)", "intercept only (negative_binomial)"} < set(table.index)
    expected = assam.cross_validate(assam.stacked, X, Y, folds=2, key=3, family="poisson").log_score
    assert table.log_score["first"] == table.log_score["again"] == expected


def test_the_default_models_are_the_three_kinds():
    table = assam.compare(X, Y > 0, folds=2, n_archetypes=3, n_starts=2)
    assert set(table.model[:2]) == {"asSAM", "hierarchical"}
    assert list(table.model[2:]) == ["stacked", "intercept only"]


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({"a": {"sample_weight": 1}}, {}, "same for every model"),
        ({"a": {"hierarchical": True}}, {}, "needs n_archetypes"),
        ({"a": {}}, {"n_starts": 3}, "No model uses n_starts"),
        ({"a": {"formla": "a"}}, {}, "formula"),
        ({"a": {"family": "poisson"}, "b": {"family": "tweedie"}}, {}, "do not compare"),
        ({"intercept only": {}}, {}, "taken by the baseline"),
        (["stacked"], {}, "models must map"),
    ],
)
def test_a_slip_in_the_models_is_refused_by_name(models, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        assam.compare(X, Y, models, **options)


def poisson_deviance(mean):
    return 2 * np.sum(special.xlogy(DATA.Y, DATA.Y / mean) - DATA.Y + mean, axis=0)


def test_deviance_explained_is_the_textbook_one():
    area = np.random.default_rng(0).uniform(0.5, 2, (N_SITES, 1))
    options, null = {"offset": np.log(area)}, poisson_deviance(area * DATA.Y.sum(axis=0) / area.sum())
    fit = assam.stacked(X, Y, family="poisson", **options)
    expected = 1 - poisson_deviance(fit.predict(X, **options)) / null
    assert_allclose(fit.score(X, Y, **options).deviance_explained, expected, atol=1e-7)
    held_out = assam.cross_validate(assam.stacked, X, Y, family="poisson", **options)
    assert_allclose(
        held_out.scores.deviance_explained, 1 - poisson_deviance(held_out.predictions) / null, atol=1e-7
    )
    assert np.isnan(fit.score(X, Y.assign(sp0=0), **options).deviance_explained[0])


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "negative_binomial", "gaussian", "beta"])
def test_deviance_explained_matches_brute_force(family):
    data = community(family)
    fit, y = assam.stacked(data.X, data.Y, **data.options), data.Y[:, 0]

    def density(eta):
        return communities.log_density(family, y, eta, None if fit.dispersion is None else fit.dispersion[0])

    perfect = density(np.r_[-30, -6:6:4001j, 30][:, None]).max(axis=0).sum()
    null = -optimize.minimize_scalar(lambda eta: -density(eta).sum()).fun
    expected = 1 - (perfect - fit.maxima[0]) / (perfect - null)
    assert fit.score(data.X, data.Y).deviance_explained[0] == pytest.approx(expected, abs=1e-4)


def test_predictions_come_with_the_names_of_sites_and_species_on_request():
    fit = assam.fit(X, Y, 3, family="poisson")
    lower = assam.bootstrap(fit, n_boot=10).predict_interval(X, as_frame=True)[0]
    held_out = assam.cross_validate(assam.stacked, X, Y, family="poisson")
    for frame in (
        fit.predict(X, as_frame=True),
        fit.residuals(X, Y, as_frame=True),
        lower,
        held_out.table("site"),
    ):
        assert frame.index.equals(X.index) and list(frame) == list(Y)
    assert_allclose(fit.predict(X[::-1], as_frame=True).loc[X.index], fit.predict(X))
    assert fit.predict(DATA.X, by="archetype", as_frame=True).columns.name == "archetype"
    with pytest.raises((TypeError, ValueError), match="as_frame"):
        fit.predict(X, as_frame="yes")


def test_an_array_of_covariates_goes_with_labelled_responses():
    tables = [assam.compare(x, Y, {"alone": {}}, folds=FOLDS, family="poisson") for x in (DATA.X, X)]
    assert_allclose(*(table.log_score for table in tables))


@pytest.mark.parametrize("pair", [("tweedie", "gaussian"), ("tweedie", "ordered_beta")])
def test_a_probability_at_zero_or_one_is_not_ranked_against_a_density(pair):
    with pytest.raises(ValueError, match="a probability and a density"):
        assam.compare(X, Y.clip(0, 2) / 2, {name: {"family": name} for name in pair}, folds=FOLDS)


def test_the_default_models_are_what_their_names_say():
    with pytest.raises(ValueError, match="with and without hierarchical"):
        assam.compare(X, Y, family="poisson", hierarchical=True)
    table = assam.compare(X, Y, folds=FOLDS, family="poisson", n_archetypes=3, n_starts=4, penalty="bar")
    assert set(table.model) == {"stacked", "asSAM", "hierarchical", "intercept only"}


def test_a_species_that_is_never_absent_does_not_distort_its_archetypes_cover():
    rng = np.random.default_rng(0)
    cover = rng.beta(2, 4, (N_SITES, 5)) * (rng.random((N_SITES, 5)) < [0.2, 0.2, 0.2, 0.2, 1])
    fit = assam.fit(X, cover, 1, family="ordered_beta")
    assert fit.predict(X, by="archetype").mean() == pytest.approx(cover.mean(), rel=0.1)

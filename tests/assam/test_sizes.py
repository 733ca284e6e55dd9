"""Programs are compiled for capacities, and padding changes an answer only by rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxem import assam
from jaxem.assam.exact import fitting as exact
from jaxem.assam.search import lanes
from jaxem.assam.species import batches
from jaxem.assam.survey.reading import read_survey
from jaxem.em.runtime.options import RunOptions
from jaxem.glm.species import fit_species
from tests.glm.communities import FAMILIES, community

pytestmark = pytest.mark.filterwarnings("ignore::jaxem.DataWarning")


def analysis(data, **options):
    fit = assam.fit(data.X, data.Y, 4, **data.options, **options, n_starts=4, tol=1e-9)
    found = [fit.starts.objective, fit.loglik, fit.coef, fit.posterior, fit.predict(data.X)]
    return found if fit.exact else [*found, assam.bootstrap(fit, n_boot=4, tol=1e-9).coef]


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "lasso", "strength": [0.01, 0.1], "bounds": (-0.5, None)}, {"exact": True}]
)
def test_a_padded_fit_is_the_fit_at_its_true_sizes(options, monkeypatch):
    data = community("negative_binomial")
    padded = analysis(data, **options)
    monkeypatch.setattr(lanes, "capacities", lambda true: true)
    monkeypatch.setattr(exact, "capacity", lambda size, *_, **__: size)
    for ours, theirs in zip(padded, analysis(data, **options), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-6)


def test_padded_fields_are_those_at_their_true_sizes(monkeypatch):
    places = np.random.default_rng(0).random((200, 2))
    data = community("poisson", extra=np.sin(5 * places[:, :1]))
    options = {"coordinates": places, "n_basis": 9, **data.options}
    padded = assam.stacked(data.X, data.Y[:, :16], **options)
    monkeypatch.setattr(batches, "capacity", lambda size, *_, **__: size)
    plain = assam.stacked(data.X, data.Y[:, :16], **options)
    assert_allclose(padded.maxima, plain.maxima, atol=1e-7)
    assert_allclose(padded.coef, plain.coef, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES[::3])
def test_the_host_fits_the_species_as_the_whole_program_does(family):
    data = community(family)
    data.Y[:, 0] = data.Y[0, 0]
    survey = read_survey(data.X, data.Y, **data.options)
    host = batches.fit_each(survey.family, survey.sites, None, RunOptions(0, 0)).fits
    whole = fit_species(survey.family, survey.sites)
    for name in ("theta", "information", "maxima", "ridged", "converged"):
        assert_allclose(getattr(host, name), getattr(whole, name), rtol=1e-6, atol=1e-6, err_msg=name)


def test_other_sizes_compile_nothing(compilations):
    data = community("poisson")

    def session(sites, species, covariates, archetypes, replicates, folds):
        X, Y = data.X[:sites, :covariates], data.Y[:sites, :species]
        fit = assam.fit(X, Y, archetypes, family="poisson")
        assam.select(X, Y, range(1, archetypes + 1), family="poisson")
        assam.bootstrap(fit, n_boot=replicates).predict_interval(X)
        assam.bootstrap(fit, X, n_boot=replicates // 4, method="full")
        assam.cross_validate(assam.fit, X, Y, folds=folds, n_archetypes=archetypes, family="poisson")
        return fit.simulate(X), fit.score(X, Y)

    session(200, 24, 3, 3, 20, 5)
    with compilations() as count:
        session(93, 13, 2, 5, 37, 3)
    assert count() == 0


def test_folds_as_lanes_are_the_folds_fitted_one_by_one():
    data = community("poisson")
    options = {"folds": 3, "n_archetypes": 3, "family": "poisson"}
    together = assam.cross_validate(assam.fit, data.X, data.Y, **options)
    apart = assam.cross_validate(lambda *args, **named: assam.fit(*args, **named), data.X, data.Y, **options)
    assert_allclose(together.predictions, apart.predictions, rtol=1e-7)

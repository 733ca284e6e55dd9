"""Traits that shift the species' priors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import jaxem
from jaxem import assam, glm
from jaxem.assam.hierarchical import model, pure
from jaxem.assam.hierarchical.statistics import flatten, unflatten
from jaxem.assam.survey.reading import read_survey
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.structure import Structure
from jaxem.glm.sites import standardise

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal([10, 0], [2, 1], (120, 2)), columns=["depth", "light"])
TRAITS = pd.DataFrame(
    {
        "size": RNG.normal(50, 10, 60),
        "noise": RNG.normal(size=60),
        "wings": RNG.choice(["long", "short"], 60),
    },
    pd.Index([f"sp{j}" for j in range(60)]),
)
SLOPES = np.c_[0.04 * (TRAITS["size"] - 50), np.where(TRAITS.wings == "short", 0.6, -0.4)]
ETA = RNG.normal(-0.5, 0.3, 60) + (X - X.mean()).to_numpy() @ (SLOPES + RNG.normal(0, 0.1, (60, 2))).T
EVERY = pd.DataFrame(RNG.random(ETA.shape) < expit(ETA), columns=TRAITS.index)
Y = EVERY.iloc[:, :48]


@functools.cache
def fitted():
    return assam.fit(X, Y, 1, traits=TRAITS[::-1], hierarchical=True)


def test_the_table_has_the_true_effects_and_the_bootstrap_covers_them():
    table = fitted().table("trait").set_index(["trait", "term"])
    truth = pd.Series(0.0, table.index)
    truth["size", "depth"] = 0.04
    truth["wings[T.short]", "light"] = 1
    assert fitted().converged and np.abs((table.coef - truth) * table.per_sd / table.coef).max() < 0.1
    for method, data in (("fast", ()), ("sites", (X, Y))):
        boot = assam.bootstrap(fitted(), *data, method=method, n_boot=60)
        lower, upper = np.reshape(boot.interval("trait_coef"), (2, -1))
        assert np.mean((lower < truth) & (truth < upper)) > 0.75 and (lower[truth > 0] > 0).all()
    assert "size, depth" in boot.table().term.tolist()


def test_species_that_were_never_surveyed_are_predicted_from_their_traits(tmp_path):
    jaxem.save(fitted(), tmp_path / "fit.npz")
    link = jaxem.load(tmp_path / "fit.npz").predict(X, traits=TRAITS[48:], scale="link", as_frame=True)
    assert link.columns.tolist() == TRAITS.index[48:].tolist()
    assert np.std(link.to_numpy() - ETA[:, 48:]) < 0.5 * ETA.std()
    spread = fitted().table("spread").sd.to_numpy()
    sd = np.sqrt(np.c_[np.ones(120), X - X.mean()] ** 2 @ spread**2)
    draws = link.to_numpy() + sd[:, None] * RNG.normal(size=(4000, 1, 1))
    np.testing.assert_allclose(fitted().predict(X, traits=TRAITS[48:]), expit(draws).mean(axis=0), atol=0.01)


def test_traits_are_matched_by_name_in_any_container_and_otherwise_by_position():
    def values(traits, responses=Y):
        return read_survey(X, responses, traits=traits).design.traits.values

    named = TRAITS.sample(frac=1, random_state=0).rename_axis("Species").reset_index()
    for same in (named, pl.DataFrame(named.to_dict("list")), TRAITS[:48].reset_index(drop=True)):
        np.testing.assert_allclose(values(same), fitted().design.traits.values, atol=1e-12)
    np.testing.assert_allclose(values(TRAITS[["size"]][:48].to_numpy()), values(TRAITS["size"]))


def test_solve_gives_the_same_fit_with_traced_traits():
    coded = np.c_[TRAITS[["size", "noise"]], TRAITS.wings == "short"][:48].astype(float)
    solved = jax.jit(lambda traits: assam.solve(X, Y, 1, traits=traits, hierarchical=True))(coded)
    assert solved.converged and solved.loglik == pytest.approx(fitted().loglik, abs=1e-3)
    np.testing.assert_allclose(solved.species_coef, fitted().species_coef, atol=1e-3)


def test_the_score_and_information_are_the_likelihoods_derivatives_with_traits_curves_and_terms():
    rng = np.random.default_rng(1)
    family = glm.get_family("gaussian")
    sites = jax.tree.map(
        jnp.asarray, standardise(rng.normal(size=(30, 3)), rng.normal(size=(30, 7)), family)[0]
    )
    terms = Terms(jnp.asarray(rng.normal(size=(30, 2))), None, jnp.ones((1, 2)))
    structure = Structure(jnp.ones((1, 2)), terms, jnp.asarray(rng.normal(size=(7, 2))))
    data, prior, _ = pure.prepare(family, sites, jnp.zeros(7), structure)
    roots = rng.normal(size=(7, 1, 7, 7))
    quadratic = data.quadratic._replace(center=rng.normal(size=(7, 1, 7)), information=roots @ roots.mT)
    data = data._replace(quadratic=quadratic, active=jnp.ones(2, bool), sites=None)
    prior = prior._replace(
        mean=jnp.zeros((2, 5)).at[:, 2:].set(rng.normal(0, 0.3, (2, 3))), log_weight=jnp.zeros(2)
    )

    def loglik(free):
        at = unflatten(free, prior)
        mean = jnp.where(data.is_slope, at.mean, at.mean[:1])
        effects = at.trait_coef.at[:, 0].set(0)  # which would be on the dispersion
        at = at._replace(mean=mean, variance=at.variance.at[4].set(at.variance[3]), trait_coef=effects)
        return data.community(quadratic, at).loglik

    derivatives = model.summarise(data, prior, None).derivatives
    gradient, hessian = jax.jit(lambda free: (jax.grad(loglik)(free), jax.hessian(loglik)(free)))(
        flatten(prior)
    )
    np.testing.assert_allclose(derivatives.score, gradient, atol=1e-9)
    kept = np.r_[:16, 18 : len(gradient)]  # the log weights' information has another gauge
    np.testing.assert_allclose(derivatives.observed[kept], -hessian[kept], atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: assam.fit(X, Y, 1, traits=TRAITS), "needs hierarchical=True"),
        (lambda: assam.fit(X, Y, 1, traits=TRAITS[1:]), "no row for the species 'sp0'"),
        (lambda: assam.fit(X, Y, 1, traits=pd.concat([TRAITS, TRAITS[:1]])), "several rows for 'sp0'"),
        (lambda: assam.fit(X, Y, 1, traits=np.ones((5, 2))), "5 rows, but Y has 48"),
        (lambda: assam.fit(X, Y, 1, traits=np.ones((48, 2))), "same for every species"),
        (lambda: assam.fit(X, Y, 1, traits=TRAITS.assign(noise=np.nan).iloc[:, ::-1]), "noise"),
        (lambda: fitted().predict(X, traits=TRAITS.assign(wings="none")), "'none'.* is new"),
        (lambda: fitted().predict(X, traits=TRAITS, by="archetype"), "no use for traits"),
        (lambda: assam.stacked(X, Y).predict(X, traits=TRAITS), "had no traits"),
    ],
)
def test_slips_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Simulated data for each model, with its likelihood written again from SciPy's distributions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from jaxem import classic


@dataclasses.dataclass
class Case:
    """`unpack` turns an unconstrained vector into estimates, and `truth` is the vector behind the data."""

    module: Any
    data: dict[str, np.ndarray]
    unpack: Callable
    loglik: Callable
    truth: Any
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def fit(self, **changes):
        return self.module.fit(**{**self.data, **self.options, **changes})

    def objective(self, vector, **changes):
        return self.loglik(**self.unpack(np.asarray(vector, float)), **{**self.data, **changes})

    def maximise(self, **changes):
        """The best vector and its log-likelihood, by BFGS on numerical derivatives."""
        found = optimize.minimize(lambda v: -self.objective(v, **changes), self.truth, jac="3-point")
        return found.x, -found.fun

    @functools.cached_property
    def maximum(self):
        return self.maximise()

    @functools.cached_property
    def standard_errors(self):
        """From central differences and the delta method."""
        best, steps = self.maximum[0], 1e-3 * np.eye(len(self.truth))

        def slope(function, at):
            return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-3

        covariance = np.linalg.inv(-slope(lambda at: slope(self.objective, at), best))
        slopes = {name: slope(lambda v, name=name: self.unpack(v)[name], best) for name in self.unpack(best)}
        return {name: np.sqrt(np.einsum("i...,ij,j...->...", x, covariance, x)) for name, x in slopes.items()}


def simplex(logits):
    return special.softmax(np.insert(logits, 0, 0, axis=-1), axis=-1)


def normal_log_joint(mixing, means, covariances, X):
    densities = [stats.multivariate_normal.logpdf(X, *pair) for pair in zip(means, covariances, strict=True)]
    return np.log(mixing) + np.transpose(densities)


def gaussian_mixture():
    def unpack(v):
        factors = np.zeros((3, 2, 2))
        factors[:, *np.tril_indices(2)] = v[8:].reshape(3, 3)
        return {"mixing": simplex(v[:2]), "means": v[2:8].reshape(3, 2), "covariances": factors @ factors.mT}

    def loglik(mixing, means, covariances, X):
        return special.logsumexp(normal_log_joint(mixing, means, covariances, X), axis=1).sum()

    truth = np.array([0.3, -0.2, -4, 0, 0, 3, 4, -1, 1, 0.5, 0.8, 0.9, -0.4, 0.7, 1.2, 0, 1])
    rng, (mixing, means, covariances) = np.random.default_rng(0), unpack(truth).values()
    X = np.array([rng.multivariate_normal(means[k], covariances[k]) for k in rng.choice(3, 400, p=mixing)])
    return Case(classic.gaussian_mixture, {"X": X}, unpack, loglik, truth, {"n_components": 3})


def kmeans():
    def objective(centers, X):
        return -np.sum((X[:, None] - centers) ** 2, axis=2).min(axis=1).sum()

    def unpack(v):
        return {"centers": v.reshape(3, 2)}

    truth = np.array([-6.0, 0, 0, 5, 6, -1])
    X = truth.reshape(3, 2)[np.arange(300) % 3] + np.random.default_rng(1).normal(size=(300, 2))
    return Case(classic.kmeans, {"X": X}, unpack, objective, truth, {"n_clusters": 3})


def binomial_mixture():
    def unpack(v):
        return {"probs": special.expit(v[:3]), "mixing": simplex(v[3:])}

    def loglik(probs, mixing, successes, trials, known=None):
        joint = mixing * stats.binom.pmf(successes[:, None], trials[:, None], probs)
        allowed = True if known is None else (known[:, None] < 0) | (known[:, None] == np.arange(3))
        return np.log(np.sum(joint * allowed, axis=1)).sum()

    rng, truth = np.random.default_rng(2), np.array([-1.8, 0, 1.6, 0.3, -0.3])
    trials, (probs, mixing) = rng.integers(10, 50, 300), unpack(truth).values()
    data = {"successes": rng.binomial(trials, rng.choice(probs, 300, p=mixing)), "trials": trials}
    return Case(classic.binomial_mixture, data, unpack, loglik, truth, {"n_components": 3})


def zero_inflated_poisson():
    def unpack(v):
        return {"zero_prob": special.expit(v[0]), "rate": np.exp(v[1])}

    def loglik(zero_prob, rate, y):
        return np.log(zero_prob * (y == 0) + (1 - zero_prob) * stats.poisson.pmf(y, rate)).sum()

    rng = np.random.default_rng(3)
    y = rng.poisson(2.7, 500) * (rng.random(500) > 0.3)
    return Case(classic.zero_inflated_poisson, {"y": y}, unpack, loglik, [-0.8, 1])


def censored_exponential():
    def loglik(mean, lower, upper):
        lifetime = stats.expon(scale=mean)
        between = lifetime.sf(lower) - lifetime.sf(upper)
        return np.log(np.where(lower == upper, lifetime.pdf(lower), between)).sum()

    # Half are watched, and half are inspected at the times 2, 4 and 7.
    times, visits = np.random.default_rng(4).exponential(5, 400), np.array([0, 2, 4, 7, np.inf])
    after, watched = np.searchsorted(visits, times), np.arange(400) % 2 == 0
    data = {
        "lower": np.where(watched, times, visits[after - 1]),
        "upper": np.where(watched, times, visits[after]),
    }
    return Case(classic.censored_exponential, data, lambda v: {"mean": np.exp(v[0])}, loglik, [1.6])


def linkage():
    def unpack(v):
        return {"psi": special.expit(v[0]), "recombination": 1 - special.expit(v[0]) ** 0.5}

    def loglik(psi, recombination, counts):
        return stats.multinomial.logpmf(counts, sum(counts), np.array([2 + psi, 1 - psi, 1 - psi, psi]) / 4)

    counts = np.random.default_rng(5).multinomial(600, [0.6, 0.15, 0.15, 0.1])
    return Case(classic.linkage, {"counts": counts}, unpack, loglik, [-0.4])


def abo():
    def groups(a, b, o):
        return [a * a + 2 * a * o, b * b + 2 * b * o, 2 * a * b, o * o]

    def loglik(frequencies, counts):
        return stats.multinomial.logpmf(counts, sum(counts), groups(*frequencies))

    counts = np.random.default_rng(6).multinomial(800, groups(0.3, 0.1, 0.6))
    return Case(classic.abo, {"counts": counts}, lambda v: {"frequencies": simplex(v)}, loglik, [-1.1, 0.7])


def random_effects():
    def unpack(v):
        return {"sigma2_u": np.exp(v[0]), "sigma2_e": np.exp(v[1]), "intercept": v[2], "coef": v[3:]}

    def loglik(sigma2_u, sigma2_e, intercept, coef, W, y, covariates):
        shared = W[:, None] == W if W.ndim == 1 else W @ W.T
        factor = np.linalg.cholesky(sigma2_u * shared + sigma2_e * np.eye(len(y)))
        return stats.multivariate_normal.logpdf(
            y, intercept + covariates @ coef, stats.Covariance.from_cholesky(factor)
        )

    rng = np.random.default_rng(7)
    W, covariates = np.r_[0:30, rng.integers(30, size=90)], rng.normal(1, 2, (120, 2))
    y = 3 + covariates @ [1, -0.5] + 1.5 * rng.normal(size=30)[W] + rng.normal(size=120)
    data = {"W": W, "y": y, "covariates": covariates}
    return Case(classic.random_effects, data, unpack, loglik, [0.8, 0, 3, 1, -0.5])


def crowd_log_joint(confusion, prior, items, workers, labels):
    joint = np.zeros((items.max() + 1, confusion.shape[1])) + np.log(prior)
    np.add.at(joint, items, np.log(confusion)[workers, :, labels])
    return joint


def _labelled(rng, confusion, classes):
    items, workers = np.indices((len(classes), len(confusion))).reshape(2, -1)
    labels = rng.multinomial(1, confusion[workers, classes[items]]).argmax(axis=1)
    return {"items": items, "workers": workers, "labels": labels}


def dawid_skene():
    def unpack(v):
        return {"mixing": simplex(v[:2]), "confusion": simplex(v[2:].reshape(4, 3, 2))}

    def loglik(mixing, confusion, **labels):
        return special.logsumexp(crowd_log_joint(confusion, mixing, **labels), axis=1).sum()

    rng, truth = np.random.default_rng(8), np.r_[0, 0, np.tile([-1.8, -1.8, 1.8, 0, 0, 1.8], 4)]
    data = _labelled(rng, unpack(truth)["confusion"], rng.integers(3, size=600))
    return Case(classic.crowd, data, unpack, loglik, truth)


def crowd_classifier():
    def unpack(v):
        return {"intercept": v[0], "coef": v[1:3], "confusion": simplex(v[3:].reshape(4, 2, 1))}

    def loglik(intercept, coef, confusion, X, **labels):
        prior = simplex((intercept + X @ coef)[:, None])
        return special.logsumexp(crowd_log_joint(confusion, prior, **labels), axis=1).sum()

    rng, truth = np.random.default_rng(9), np.array([-0.5, 1, -0.5, -2, 1, -1, 2, -1.5, 1.5, -0.5, 0.8])
    X = rng.normal(1, [1, 2], (500, 2))
    classes = rng.binomial(1, special.expit(truth[0] + X @ truth[1:3]))
    data = {**_labelled(rng, unpack(truth)["confusion"], classes), "X": X}
    return Case(classic.crowd, data, unpack, loglik, truth)


CASES = {
    build.__name__: build()
    for build in (
        gaussian_mixture,
        kmeans,
        binomial_mixture,
        zero_inflated_poisson,
        censored_exponential,
        linkage,
        abo,
        random_effects,
        dawid_skene,
        crowd_classifier,
    )
}


def objective(fit):
    return -fit.inertia if hasattr(fit, "inertia") else fit.loglik


def accuracy(dtype):
    """How close a default fit is to the optimum: about the root of the objective's error."""
    return 1e-3 if dtype == np.float64 else 5e-3


def assert_digits(found, printed):
    """Equal to as many decimals as each of the printed numbers has."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text

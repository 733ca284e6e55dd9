"""Each optional argument of a result's methods, in each mode, changes the result or is refused."""

import functools
import itertools

import numpy as np
import pytest

from jaxem import assam
from jaxem.assam.survey.arguments import SITE_ARGUMENTS
from tests.fixtures import interface
from tests.glm.communities import N_SITES, TRIALS, community

pytestmark = pytest.mark.filterwarnings("ignore::jaxem.DataWarning")

DATA, RNG = community("binomial"), np.random.default_rng(1)
FITTED = {
    "offset": RNG.normal(0, 0.2, N_SITES),
    "trials": np.full(N_SITES, TRIALS),
    "species_effects": RNG.normal(size=(N_SITES, 1)),
    "coordinates": RNG.random((N_SITES, 2)),
}
OTHER = {name: values + 1 if name == "trials" else values[::-1] for name, values in FITTED.items()}
OTHER |= {"key": 1, "n_draws": 2, "level": 0.5, "sample_weight": np.arange(N_SITES) % 3}
OTHER |= {"random_intercepts": False, "time": 2020, "traits": np.ones((2, 1))}
# What each kind of fit is given, besides its trials.
KINDS = {
    "plain": (assam.fit, ()),
    "stacked": (assam.stacked, ("offset", "species_effects")),
    "exact": (functools.partial(assam.fit, exact=True), ("offset", "species_effects")),
    "hierarchical": (
        functools.partial(assam.fit, hierarchical=True, n_starts=2),
        ("offset", "species_effects"),
    ),
    "spatial": (functools.partial(assam.fit, n_basis=8), ("offset", "species_effects", "coordinates")),
}
MODES = [
    {"by": by, "scale": scale}
    for by, scale in itertools.product(("species", "modal", "archetype"), ("response", "link"))
]
METHODS = ["predict", "simulate", "residuals", "score", "boot.predict", "boot.predict_interval"]


@functools.cache
def fitted(kind):
    call, names = KINDS[kind]
    sites = {name: FITTED[name] for name in names}
    count = () if kind == "stacked" else (5,)  # too many, so that memberships are uncertain
    fit = call(DATA.X, DATA.Y, *count, **DATA.options, **sites)
    return fit, None if kind == "stacked" else assam.bootstrap(fit, n_boot=10), sites


def outcome(method, *args, **options):
    try:
        return np.asarray(method(*args, **options), float)
    except ValueError as error:
        return error


def differs(first, second):
    return first.shape != second.shape or not np.allclose(first, second, 1e-9, 0, equal_nan=True)


@pytest.mark.parametrize(
    ("kind", "name"), [(k, n) for k in KINDS for n in METHODS if k != "stacked" or "boot" not in n]
)
def test_each_argument_changes_the_result_or_is_refused_by_name(kind, name):
    fit, boot, sites = fitted(kind)
    method = getattr(boot if "boot" in name else fit, name.removeprefix("boot."))
    args = (DATA.X, DATA.Y) if name in ("residuals", "score") else (DATA.X,)
    optional = {a.partition("=")[0] for a in interface.arguments(method) if "=" in a} | {*SITE_ARGUMENTS}
    modes, found = MODES if "by" in optional else [{}], []
    if kind == "hierarchical" and "boot" in name:
        assert "modal" in str(outcome(method, *args, **sites, by="modal"))
        modes = [mode for mode in modes if mode["by"] != "modal"]
    for mode in modes[:2] if kind == "stacked" else modes:
        given = {n: v for n, v in sites.items() if mode.get("by") != "archetype" or n == "offset"} | mode
        found.append(np.asarray(method(*args, **given), float))
        for argument in optional - {"by", "scale", "missing", "as_frame"}:
            changed = outcome(method, *args, **given | {argument: OTHER[argument]})
            is_refused = isinstance(changed, ValueError)
            assert argument in str(changed) if is_refused else differs(changed, found[-1]), (mode, argument)
    assert all(differs(*pair) for pair in itertools.combinations(found, 2))
    if "missing" in optional:
        holed = np.where(np.eye(*DATA.Y.shape), np.nan, DATA.Y)
        assert "missing" in str(outcome(method, DATA.X, holed, **sites))
        assert differs(outcome(method, DATA.X, holed, missing="skip", **sites), found[0])


def test_a_stacked_fit_has_no_other_mode():
    fit, _, sites = fitted("stacked")
    for by in ("modal", "archetype"):
        with pytest.raises(ValueError, match="by must be"):
            fit.predict(DATA.X, by=by, **sites)


@pytest.mark.parametrize("field", ["coef", "mixing", "intercept", "species_effects", "posterior"])
def test_the_level_of_each_interval_counts(field):
    boot = fitted("exact")[1]
    assert differs(np.array(boot.interval(field)), np.array(boot.interval(field, level=0.5)))


def test_an_archetype_s_offset_adds_to_its_predictor():
    fit = fitted("exact")[0]
    one, other = (fit.predict(DATA.X, by="archetype", scale="link", offset=value) for value in (0, 2))
    np.testing.assert_allclose(other - one, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": FITTED["offset"]}, "no use for offset"),
        ({"X": DATA.X[::-1]}, "X is not the X that was fitted"),
        ({"X": DATA.X, "method": "full", **FITTED, "coordinates": None, "offset": 0}, "not the offset"),
    ],
)
def test_a_bootstrap_refuses_other_sites_than_the_fit_s(options, message):
    with pytest.raises(ValueError, match=message):
        assam.bootstrap(fitted("exact")[0], **options)

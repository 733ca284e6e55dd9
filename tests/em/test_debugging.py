"""Someone who writes a model can see its values and find its NaN, with JAX's own switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxem import em
from jaxem.classic import censored_exponential, linkage
from tests.em.models import DATA, START, TwoPoissons

CALLS = {
    "run": lambda model: em.run(model, DATA, START, max_iter=6, accelerate=True),
    "restarts": lambda model: em.restarts(model, DATA, n_starts=2, max_iter=3),
    "bootstrap": lambda model: em.bootstrap(model, DATA, START, n_boot=2, tol=1),
}


class Watched(TwoPoissons):
    def m_step(self, data, stats, params):
        SEEN.append(float(params["rates"][0]))  # a tracer has no value
        return super().m_step(data, stats, params)


class Faulty(TwoPoissons):
    def m_step(self, data, stats, params):
        return {"mixing": params["mixing"], "rates": jnp.sqrt(params["rates"] - 4)}


SEEN = []


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_without_jit_the_steps_see_only_values_and_give_the_compiled_answer(call):
    SEEN.clear()
    with jax.disable_jit(), jax.debug_nans(True):
        eager = call(Watched())
    assert len(set(SEEN)) > 1
    for ours, compiled in zip(jax.tree.leaves(eager), jax.tree.leaves(call(TwoPoissons())), strict=True):
        np.testing.assert_allclose(ours, compiled, rtol=1e-9, strict=True)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_debug_nans_passes_a_sound_model_and_stops_at_a_faulty_line(call):
    with jax.debug_nans(True):
        assert np.isfinite(call(TwoPoissons()).objective).all()
        with pytest.raises(FloatingPointError, match="sqrt") as raised:
            call(Faulty())
    assert "m_step" in [entry.name for entry in raised.traceback]


def test_a_rejected_leap_to_nan_is_no_fault():
    class Reckless(TwoPoissons):
        def leap(self, data, stats, params):
            return params | {"rates": -params["rates"]}

    with jax.disable_jit(), jax.debug_nans(True):
        assert CALLS["run"](Reckless()).status == em.Status.MAX_ITER


@pytest.mark.parametrize("switch", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_the_built_in_fits_keep_their_answers(switch):
    with switch(True):
        assert linkage.fit([125, 18, 20, 34]).psi == pytest.approx((15 + 53809**0.5) / 394, abs=1e-4)
        assert censored_exponential.fit([1, 2, 3], [1, 2, np.inf]).mean == pytest.approx(3, abs=1e-2)

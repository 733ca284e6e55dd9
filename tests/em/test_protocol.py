"""A model's kind is declared, or follows from its methods."""

import types

import jax.numpy as jnp
import pytest

from jaxem import em
from jaxem.em.protocol import DeclaredModel, Kind, as_model


class Halving(DeclaredModel):
    def init(self, data, key):
        return 0.0

    def e_step(self, data, x):
        return None, -((x - data) ** 2)

    def m_step(self, data, stats, x):
        return (x + data) / 2


class Undeclared(Halving):
    def has_converged(self, data, stats, x, tol):
        return x > 2


class Declared(Undeclared):
    kind = Kind.OPTIMISER


def as_plain_object(model):
    names = "init", "e_step", "m_step", "has_converged"
    return types.SimpleNamespace(**{name: getattr(model, name) for name in names})


@pytest.mark.parametrize("model", [Declared(), Undeclared(), as_plain_object(Declared())])
def test_an_optimiser_stops_by_its_own_rule_whether_or_not_it_is_declared(model):
    result = em.run(model, jnp.asarray(3.0), 0.0)
    assert result.converged and result.params == 2.25


def test_a_model_is_adapted_at_most_once():
    declared = Declared()
    adapted = as_model(Undeclared())
    assert as_model(declared) is declared and as_model(adapted) is adapted
    assert as_model(Halving()).kind == Kind.EM and adapted.kind == Kind.OPTIMISER

import jax
import numpy as np
import pytest
from scipy import special

from jaxem import glm
from jaxem.assam.species.fields import fit_fields
from jaxem.assam.terms.columns import Terms
from jaxem.glm import expansion
from jaxem.glm.sites import map_species, standardise
from jaxem.glm.species import fit_species
from tests.glm.communities import community


def test_the_fit_is_traceable_in_raw_float32_data_with_a_large_mean():
    data, family = community("bernoulli"), glm.get_family("bernoulli")
    X = (data.X + 1e4).astype(np.float32)

    def slopes(X, Y):
        sites, scaling = standardise(X, Y, family)
        return fit_species(family, sites).theta[:, 1:] / scaling["x_scale"]

    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jax.vmap(slopes, (None, 0)))(X, np.stack([data.Y, 1 - data.Y])), float)
    centred = X.astype(float) - 1e4
    design, coef = np.c_[np.ones(len(X)), centred], np.zeros(4)
    for _ in range(20):
        mean = special.expit(design @ coef)
        coef += np.linalg.solve(design.T * mean * (1 - mean) @ design, design.T @ (data.Y[:, 0] - mean))
    np.testing.assert_allclose(found[:, 0], [coef[1:], -coef[1:]], atol=1e-4)


def test_batches_that_overlap_return_each_species_once():
    data, family = community("poisson"), glm.get_family("poisson")
    sites, _ = standardise(data.X, data.Y, family, offset=data.X[:, 0], weights=data.Y + 1)

    def total(batch, label):
        return batch.weigh(batch.Y + batch.offset).sum(axis=1) + label

    found = jax.jit(lambda sites, label: map_species(total, sites, label, width=7))(sites, np.arange(24.0))
    expected = ((data.Y + 1) * (data.Y + np.asarray(sites.offset).T)).sum(axis=0) + np.arange(24)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("most_cells", [0, 10**6])
def test_the_information_is_the_same_with_and_without_the_table_of_pairs(most_cells, monkeypatch):
    monkeypatch.setattr(expansion, "MOST_PAIR_CELLS", most_cells)
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(size=(30, 4)), rng.random((5, 30))

    def both(matrix, weights):
        columns = expansion.Columns.of(matrix)
        assert (columns.pairs is None) == (most_cells == 0)
        return columns.gram(weights), columns.quadratic_form(columns.gram(weights))

    gram, form = jax.jit(both)(matrix, weights)
    np.testing.assert_allclose(gram, np.einsum("jn,na,nb->jab", weights, matrix, matrix))
    np.testing.assert_allclose(form, np.einsum("jab,na,nb->jn", gram, matrix, matrix))


@pytest.mark.parametrize(
    ("name", "has_field"), [("bernoulli", False), ("tweedie", False), ("gaussian", True)]
)
def test_the_fit_lowers_for_accelerators_with_exact_products_and_no_host_call(name, has_field):
    data, family = community(name), glm.get_family(name)

    def whole(X, Y, basis):
        sites, _ = standardise(X, Y, family)
        if has_field:
            return tuple(fit_fields(family, sites, Terms(basis, basis[:3]))[0])
        return tuple(fit_species(family, sites))

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(whole), platforms=("cuda", "tpu"))(data.X, data.Y, data.eta)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xf64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxem
from jaxem import genetics, mrash
from jaxem.genetics.genes import fitting
from tests.frontend.records import assert_identical

WINDOW = 150_000


@pytest.fixture(scope="module")
def tables(practice):
    expression, traits = (
        pd.read_csv(practice / f"{name}.csv", index_col="IID") for name in ("expression", "traits")
    )
    return expression, pd.read_csv(practice / "genes.csv"), traits[["sex"]]


@pytest.fixture(scope="module")
def fits(cohort, tables):
    expression, genes, sex = tables
    return genetics.fit_genes(
        cohort, expression, genes, covariates=sex[::-1], window=WINDOW, folds=np.arange(500) % 3
    )


def test_a_gene_is_mrash_on_its_window_and_r2_is_beyond_the_covariates(cohort, tables, fits):
    expression, _, sex = tables
    near = cohort.select(region="1:380000-680000", people=expression, min_frequency=0.01)
    X = near.read().fillna(near.read().mean())
    scale = (1 + abs(near.variants.position.to_numpy() - 530_000) / 10_000) ** -0.5
    fit = mrash.fit(X, expression.B, covariates=sex, prior_scale=scale)
    weights = fits.weights("B")
    assert weights.id.tolist() == X.columns.tolist()
    np.testing.assert_allclose(weights.weight, fit.coef, atol=1e-3)
    predicted = pd.Series(0.0, X.index)
    for k in range(3):
        new = np.arange(500) % 3 == k
        fold = mrash.fit(X[~new], expression.B[~new], covariates=sex[~new], prior_scale=scale)
        predicted[new] = (X - X.mean())[new] @ fold.coef
    y, predicted = (
        values - values.groupby(sex.sex).transform("mean") for values in (expression.B, predicted)
    )
    gene = fits.genes.set_index("gene").loc["B"]
    assert gene.cv_r2 == pytest.approx(1 - np.sum((y - predicted) ** 2) / np.sum(y**2), abs=1e-3)
    assert np.log(gene.cv_p) == pytest.approx(np.log(stats.pearsonr(y, predicted).pvalue / 2), rel=0.01)
    assert (fits.genes.cv_r2 > 0.1).tolist() == [True, True, False]


def test_each_genes_score_is_its_weights_sum(cohort, fits, tmp_path):
    jaxem.save(fits, tmp_path / "fits.npz")
    assert_identical(loaded := jaxem.load(tmp_path / "fits.npz"), fits)
    scores = genetics.score(loaded, cohort).scores
    X = cohort.read().fillna(cohort.read().mean())
    for gene in "ABC":
        weights = fits.weights(gene)
        np.testing.assert_allclose(scores[gene], X[weights.id].to_numpy(float) @ weights.weight, atol=1e-5)
    pd.testing.assert_frame_equal(genetics.score(fits.weights(), cohort).scores, scores)


def test_an_interrupted_run_goes_on_and_reuses_only_what_is_unchanged(
    cohort, tables, fits, tmp_path, monkeypatch
):
    expression, genes, sex = tables
    options = {"covariates": sex, "window": WINDOW, "folds": np.arange(500) % 3, "path": tmp_path / "run"}
    conclude = fitting.conclude
    concluded = []
    stops_after = 2

    def counting(*arguments):
        if len(concluded) == stops_after:
            raise KeyboardInterrupt
        concluded.append(arguments)
        return conclude(*arguments)

    monkeypatch.setattr(fitting, "conclude", counting)
    with pytest.raises(KeyboardInterrupt):
        genetics.fit_genes(cohort, expression, genes, **options)
    stops_after = None
    assert_identical(genetics.fit_genes(cohort, expression, genes, **options), fits)
    assert len(concluded) == 3
    genetics.fit_genes(cohort, expression.assign(A=-expression.A), genes, **options)
    assert len(concluded) == 4
    genetics.fit_genes(cohort, expression, genes, tol=0.01, **options)
    assert len(concluded) == 7
    for file in (tmp_path / "run").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    with pytest.warns(jaxem.DataWarning, match="Its gene was fitted again"):
        assert_identical(genetics.fit_genes(cohort, expression, genes, **options), fits)


def test_a_gene_that_cannot_be_fitted_spoils_no_other(cohort, tables, fits):
    expression, genes, sex = tables
    expression = expression.assign(far=expression.A, flat=1.0, rare=expression.A[:6], C=expression.C[:450])
    more = pd.DataFrame({"gene": ["far", "flat", "rare"], "chromosome": [2, 1, 1], "position": 5000})
    with pytest.warns(jaxem.DataWarning, match="3 of the 6 genes were not fitted: 'far', 'flat', 'rare'"):
        found = genetics.fit_genes(
            cohort, expression, pd.concat([more, genes]), covariates=sex, window=WINDOW, folds=None
        )
    assert [note.split()[-1] for note in found.genes.note[:3]] == ["window.", "constant.", "people."]
    assert found.genes.n_people[3:].tolist() == [500, 500, 450] and found.genes.cv_r2.isna().all()
    np.testing.assert_array_equal(found.weights("A").weight, fits.weights("A").weight)
    assert genetics.score(found, cohort).scores.columns.tolist() == ["A", "B", "C"]


def test_the_sampler_gives_sets_that_hold_the_causal_variants(cohort, tables, fits):
    expression, genes, _ = tables
    options = {"window": WINDOW, "distance_scale": None, "folds": None}
    sets = genetics.fit_genes(cohort, expression, genes[1:2], method="gibbs", **options).credible_sets()
    assert sets.set.nunique() == 2 and {"snp403", "snp653"} <= set(sets.id)
    with pytest.raises(ValueError, match='method="gibbs"'):
        fits.credible_sets()


def test_tables_that_do_not_go_together_are_refused(cohort, tables):
    expression, genes, sex = tables
    for changes, message in [
        ({"expression": expression.T}, r"pass expression\.T"),
        ({"expression": expression.reset_index(drop=True)}, "does not say who its people are"),
        ({"genes": pd.concat([genes, genes])}, "more than once"),
        ({"genes": genes.drop(columns="position")}, "lacks the column 'start'"),
        ({"genes": genes.assign(chromosome=9)}, "No gene has a variant"),
        ({"covariates": sex[1:]}, "covariates lacks the people"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
    ]:
        with pytest.raises(ValueError, match=message):
            genetics.fit_genes(cohort, **{"expression": expression, "genes": genes, **changes})

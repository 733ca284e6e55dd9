import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import genetics, mrash
from tests.frontend.records import assert_identical
from tests.genetics import layouts
from tests.genetics.files import on_other_strand, swapped, write_bed

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def gwas(practice, cohort):
    table = genetics.read_gwas(practice / "ldl.glm.linear")
    is_same = table.effect_allele.to_numpy() == cohort.variants.effect_allele.to_numpy()
    return table.assign(frequency=np.where(is_same, cohort.frequencies(), 1 - cohort.frequencies()))


@pytest.fixture(scope="module")
def fit(gwas, cohort):
    return genetics.fit_gwas(gwas, cohort)


def test_the_score_is_the_genetic_value_in_the_traits_units(practice, cohort, fit, tmp_path):
    truth = pd.read_csv(practice / "traits.csv", index_col="IID").ldl_genetic
    scores = genetics.score(fit, cohort).scores[truth.index]
    assert fit.converged and scores.corr(truth) ** 2 > 0.9
    assert np.polyfit(scores, truth, 1)[0] == pytest.approx(1, abs=0.1)
    assert fit.pve == pytest.approx(0.05, abs=0.01)
    jaxem.save(fit, tmp_path / "fit.npz")
    assert_identical(jaxem.load(tmp_path / "fit.npz"), fit)


def test_it_is_fit_z_scores_with_the_bookkeeping_done(gwas, cohort):
    bounds = pd.DataFrame({"chromosome": 1, "start": [100_001, 1], "end": [220_000, 100_000]})
    fit = genetics.fit_gwas(gwas[:220], cohort, blocks=bounds)
    assert np.bincount(fit.weights.block).tolist() == [100, 120]
    rows = np.setdiff1d(np.arange(220), fit.dropped.index)
    X = cohort.read().iloc[:, rows].astype(float)
    R = [np.corrcoef(part) for _, part in X.fillna(X.mean()).T.groupby(fit.weights.block.to_numpy())]
    study = gwas.iloc[rows]
    signs = np.where(study.effect_allele.to_numpy() == cohort.variants.effect_allele.to_numpy()[rows], 1, -1)
    z = signs * (study.beta / study.se).to_numpy()
    options = {"panel_size": 574, "polygenic": True, "sigma2": 1, "grid": fit.model.settings.grid}
    by_hand = mrash.fit_z_scores(z, R, 20_000, **options).coef * study.se * np.sqrt(z**2 + 19_998)
    np.testing.assert_allclose(fit.weights.weight, by_hand, atol=1e-4 * abs(by_hand).max())
    assert (fit.n_swapped, fit.n_flipped) == (np.sum(signs < 0), 0)


@pytest.mark.parametrize("layout", layouts.LAYOUTS)
def test_no_layout_order_or_counted_allele_changes_the_scores(tmp_path, gwas, cohort, fit, layout):
    rng = np.random.default_rng(layouts.LAYOUTS.index(layout))
    table = on_other_strand(swapped(gwas, rng.random(1001) < 0.5), rng.random(1001) < 0.2)
    options = layouts.write(layout, table.iloc[rng.permutation(1001)], path := tmp_path / "results.gz")
    again = genetics.fit_gwas(genetics.read_gwas(path, **options), cohort)
    expected = genetics.score(fit, cohort).scores
    np.testing.assert_allclose(genetics.score(again, cohort).scores, expected, atol=1e-4 * expected.std())
    assert 150 < again.n_flipped < 250


def test_every_variant_that_goes_is_accounted_for(gwas, cohort, fit):
    strong = fit.weights.id[fit.weights.frequency.between(0.2, 0.8)].map(
        gwas.set_index("id").eval("abs(beta / se)")
    )
    flipped = gwas.index[gwas.id == fit.weights.id[strong.idxmax()]][0]
    table = gwas.astype({"effect_allele": object, "other_allele": object})
    faults = {
        1: ("position", 0, "position and alleles given"),
        2: ("se", np.nan, "estimate given"),
        3: ("position", 4001, "position in the panel"),
        4: ("other_allele", "ACC", "same alleles"),
        6: ("frequency", (table.frequency[6] + 0.5) % 1, "frequency like the panel's"),
        7: ("se", 3 * table.se[7], "standard error like the panel's"),
        8: ("n", 12_000, "most of the people"),
        flipped: ("beta", -table.beta[flipped], "agrees with its neighbours"),
    }
    for row, (column, value, _) in faults.items():
        table.loc[row, column] = value
    repeats = pd.concat([swapped(table.loc[[10]], [10]), table.loc[[11]].assign(beta=0.001)])
    found = genetics.fit_gwas(pd.concat([table, repeats]), cohort)
    expected = {row: fault[2] for row, fault in faults.items()} | dict.fromkeys(
        [11, 1001, 1002], "one result"
    )
    assert found.dropped.step.to_dict() == fit.dropped.step.to_dict() | expected
    assert found.steps.kept.iloc[[0, -1]].tolist() == [1003, len(found.weights)]
    assert found.steps.dropped.sum() == len(found.dropped) == 1003 - len(found.weights)


def test_z_alone_gives_weights_in_the_traits_sd_and_blocks_can_be_given(gwas, cohort, fit):
    bounds = fit.weights.groupby("block").position.agg(start="min", end="max").assign(chromosome="chr1")
    bounds.iloc[0, 0] += 1
    alone = gwas.assign(z=gwas.beta / gwas.se).drop(columns=["beta", "se"])
    found = genetics.fit_gwas(alone, cohort, blocks=bounds)
    assert found.steps.set_index("step").dropped["in a block"] == 1
    ours, expected = (genetics.score(one, cohort).scores for one in (found, fit))
    assert np.std(ours - expected) < 0.05 * expected.std()


def test_what_cannot_give_a_score_is_refused(tmp_path, gwas, cohort):
    mislabelled = gwas.rename(columns={"effect_allele": "other_allele", "other_allele": "effect_allele"})
    for table, message in [
        (gwas.drop(columns="n"), "how many people"),
        (gwas.assign(position=gwas.position + 11), "different genome builds"),
        (gwas.assign(se=np.nan), "No variant of gwas is left to fit.* 1,001 at 'estimate given'"),
        (mislabelled, "every weight would have the wrong sign"),
    ]:
        with pytest.raises(ValueError, match=message):
            genetics.fit_gwas(table, cohort)
    with pytest.raises(ValueError, match="panel has 10 people"):
        genetics.fit_gwas(gwas, write_bed(tmp_path / "set", np.ones((10, 2))))
    with pytest.raises(TypeError, match=r"panel must be what genetics\.read_plink returns"):
        genetics.fit_gwas(gwas, "cohort")

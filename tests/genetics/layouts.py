"""One table of association results, as each program writes it."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

CASES = 6000
CONTROLS = 30_000
N = 20_000  # which is 4 / (1 / CASES + 1 / CONTROLS)


def _p(t):
    return 2 * ndtr(-np.abs(t.beta / t.se))


def _ref_and_alt(t):
    counts_ref = np.arange(len(t)) % 3 == 0
    ref = np.where(counts_ref, t.effect_allele, t.other_allele)
    alt = np.where(counts_ref, t.other_allele, t.effect_allele)
    return {
        "#CHROM": t.chromosome,
        "POS": t.position,
        "ID": t.id,
        "REF": ref,
        "ALT": alt,
        "A1": t.effect_allele,
    }


def plink2(t):
    return _ref_and_alt(t) | {"TEST": "ADD", "OBS_CT": N, "BETA": t.beta, "SE": t.se, "T_STAT": t.beta / t.se}


def plink2_logistic(t):
    counts = {"CASE_ALLELE_CT": 2 * CASES, "CTRL_ALLELE_CT": 2 * CONTROLS, "OBS_CT": CASES + CONTROLS}
    estimates = {"OR": np.exp(t.beta), "LOG(OR)_SE": t.se, "P": _p(t), "ERRCODE": "."}
    return _ref_and_alt(t) | {"PROVISIONAL_REF?": "Y", "OMITTED": t.other_allele} | counts | estimates


def regenie(t):
    places = {"CHROM": t.chromosome, "GENPOS": t.position, "ID": t.id}
    alleles = {"ALLELE0": t.other_allele, "ALLELE1": t.effect_allele, "A1FREQ": t.frequency}
    counts = {"N": CASES + CONTROLS, "N_CASES": CASES, "N_CONTROLS": CONTROLS, "TEST": "ADD"}
    return places | alleles | counts | {"BETA": t.beta, "SE": t.se, "LOG10P": -np.log10(_p(t)), "EXTRA": "NA"}


def bolt(t):
    places = {"SNP": t.id, "CHR": t.chromosome, "BP": t.position, "GENPOS": t.position / 1e8}
    alleles = {"ALLELE1": t.effect_allele, "ALLELE0": t.other_allele, "A1FREQ": t.frequency}
    return places | alleles | {"F_MISS": 0, "BETA": t.beta, "SE": t.se, "P_BOLT_LMM_INF": _p(t)}


def catalog(t):
    places = {"chromosome": t.chromosome, "base_pair_location": t.position}
    alleles = {"effect_allele": t.effect_allele, "other_allele": t.other_allele}
    estimates = {"beta": "#NA", "odds_ratio": np.exp(t.beta), "standard_error": t.se, "p_value": _p(t)}
    return places | alleles | estimates | {"effect_allele_frequency": "#NA", "rsid": t.id, "n": N}


def catalog_harmonised(t):
    """The authors' own columns count the other allele, on another build."""
    places = {"hm_variant_id": "NA", "hm_rsid": t.id, "hm_chrom": t.chromosome, "hm_pos": t.position}
    ours = {"hm_other_allele": t.other_allele, "hm_effect_allele": t.effect_allele, "hm_beta": t.beta}
    theirs = {"base_pair_location": t.position + 7, "effect_allele": t.other_allele, "beta": -t.beta}
    return (
        places | ours | theirs | {"effect_allele_frequency": 1 - t.frequency, "standard_error": t.se, "n": N}
    )


def without_errors(t):
    places = {"CHR": t.chromosome, "BP": t.position, "SNP": t.id, "A1": t.effect_allele, "A2": t.other_allele}
    return places | {"BETA": t.beta, "P": _p(t), "N": N}


LAYOUTS = [plink2, plink2_logistic, regenie, bolt, catalog, catalog_harmonised, without_errors]


def write(layout, table, path):
    """Returns the arguments that `read_gwas` then needs."""
    pd.DataFrame(layout(table)).to_csv(path, sep=" " if layout is regenie else "\t", index=False)
    return {"n": N} if layout is bolt else {}

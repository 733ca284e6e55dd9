"""What the default run leaves out, to stay within 20 minutes. Each entry repeats a kind of check that it keeps.

CI runs `REPEATS` and `STAND_INS` afterwards, with `--repeats`. `ON_REQUEST` would take CI too long, and needs `--all`.
"""

import collections

# A test's file and the start of its name, then the cases' ids. A last * stands for any ending.
REPEATS = {
    "assam/test_classes_and_zeros.py::test_a_family_has_its": ["negative binomial"],
    "assam/test_groups.py::test_cover_that_never": ["float32"],
    "assam/test_hierarchical.py::test_every_family_finds": ["binomial", "poisson", "gamma"],
    "assam/test_hierarchical.py::test_the_bootstrap_has_the_widths": ["full"],
    "assam/test_hierarchical.py::test_the_likelihood_is": ["negative_binomial-0.325"],
    "assam/test_hierarchical_options.py::test_replicates_draw": ["full"],
    "assam/test_option_pairs.py::test_all_that_go": ["hierarchical"],
    "assam/test_reference.py::test_the_species_fits": ["float32-families_beta", "float32-families_tweedie"],
    "assam/test_resampling.py::test_penalised_replicates": ["full"],
    "assam/test_resampling_sites.py::test_a_replicate_is_the_fit_to_its": [
        "trials and bounds-groups1",
        "exact-None",
    ],
    "assam/test_residuals.py::test_counts_with_crossed": ["hierarchical-common"],
    "assam/test_sizes.py::test_a_padded_fit": ["options2"],
    "assam/test_sizes.py::test_the_host_fits": ["beta"],
    "assam/test_stacked_fit.py::test_a_constant_species": [
        "float32-ordered_beta",
        "float32-tweedie",
        "float64-ordered_beta",
        "float64-tweedie",
    ],
    "assam/test_stacked_fit.py::test_hard_communities": ["float32-ordered_beta", "float32-tweedie"],
    "assam/test_stacked_fit.py::test_odd_values": [
        "float32-negative_binomial",
        "float64-gamma",
        "float64-beta",
    ],
    "assam/test_time.py::test_a_forecast_fades": ["hierarchical"],
    "classic/test_binomial_mixture.py::test_a_sampler_gives": ["hmc"],
    "classic/test_capacities.py::test_padding_changes_no_start": ["full-float32", "diagonal-float64"],
    "classic/test_every_model.py::test_replicates_of_a_mixture": ["float32*"],
    "classic/test_every_model.py::test_standard_errors_match": [
        "binomial_mixture",
        "zero_inflated_poisson",
        "linkage",
        "crowd_classifier",
    ],
    "classic/test_every_model.py::test_the_fit_is_what": ["float32*"],
    "classic/test_every_model.py::test_weights_repeat": ["float32*"],
    "em/test_debugging.py::test_without_jit_the_steps": ["bootstrap"],
    "em/test_nesting.py::test_a_traced_bootstrap_has": ["parametric"],
    "manual/test_examples.py::test_a_page_shows": ["docs/guide-ecology.md"],
    "manual/test_notebooks.py::test_a_notebook_stores_what": [
        "1-getting-started",
        "2-mrash-genotypes",
        "3-gradient-and-trends",
        "4-mite-archetypes",
        "5-simulation-study",
        "7-what-jax-adds",
    ],
    "mrash/test_background.py::test_and_so_it_is": ["blocks", "polygenic"],
    "mrash/test_background.py::test_under_jit": ["tall-{'polygenic': True, 'standardize': True}"],
    "mrash/test_binary.py::test_a_background_alone": ["kinship"],
    "mrash/test_binary.py::test_separation": ["gibbs"],
    "mrash/test_capacities.py::test_a_lone_fit": ["options2", "options3"],
    "mrash/test_capacities.py::test_padding_changes_an": [
        "1-False-True-float64",
        "1-True-True-float64",
        "35-True-False-float64",
    ],
    "mrash/test_fitting.py::test_one_huge_effect_warns_on": ["float64*"],
    "mrash/test_fitting.py::test_the_gram_matrix": ["float32"],
    "mrash/test_flips.py::test_a_flipped_variant": ["None-polygenic", "500-polygenic"],
    "mrash/test_limits.py::test_in_float32_a_covariate": ["True"],
    "mrash/test_option_pairs.py::test_a_binary_trait": ["kinship", "form"],
    "mrash/test_option_pairs.py::test_options_that_go": [
        "fit-2",
        "fit-4",
        "fit-5",
        "fit-8",
        "fit_z_scores-2",
        "fit_z_scores-4",
        "fit_z_scores-5",
        "fit_z_scores-8",
    ],
    "mrash/test_panels.py::test_blocks_give_the_fit": [
        "{'order': 'random', 'method': 'em', 'tol': 0.001}-<class 'numpy.float64'>",
        "{'order': 'lasso', 'method': 'em', 'tol': 0.001}-<class 'numpy.float64'>",
        "{'method': 'gradient', 'init': 'zero', 'tol': 1e-12}-<class 'numpy.float64'>",
    ],
    "mrash/test_polygenic.py::test_with_the_point_mass": ["float32*"],
    "mrash/test_prior_scale.py::test_it_is_the_fit": ["polygenic", "kinship"],
    "mrash/test_prior_scale.py::test_z_scores_give": ["block-True"],
    "mrash/test_resampling.py::test_intervals_for_strong": ["residual-1500"],
    "mrash/test_sweep.py::test_the_kernel_sweep_of": ["8-1-1", "9-3-2"],
    "mrash/test_sweep.py::test_the_reported_elbo": [
        "{'n_starts': 3}",
        "{'order': 'random'}",
        "{'order': 'lasso'}",
    ],
    "study/test_sharing.py::test_two_processes_on_one": ["False-40-0.1"],
    "test_contract.py::test_a_whole_run_lowers": ["mrash polygenic, gradient"],
    "test_contract.py::test_float32_agrees": ["assam_hierarchical", "exact_sam_gaussian", "mrash panel"],
    "test_contract.py::test_gradients_in_the_data": [
        "binomial_mixture",
        "zero_inflated_poisson",
        "linkage",
        "random_effects",
        "dawid_skene",
        "mrash polygenic",
    ],
    "test_contract.py::test_vmap_changes": ["mrash gradient"],
    "test_every_fit.py::test_odd_values_end": [
        "abo-float64",
        "binomial_mixture-float64",
        "censored_exponential-float64",
        "crowd-float64",
        "gaussian_mixture-float64",
        "kmeans-float64",
        "linkage-float64",
        "random_effects-float64",
        "zero_inflated_poisson-float64",
        "ash-float64",
        "mrash-float64",
        "mrash_trend-float64",
        "assam_counts-float32",
        "assam_stacked-float64",
    ],
    "test_sklearn.py::test_every_check": ["MrASHClassifier", "KMeans"],
    "test_strict.py::test_every_contract_case": ["float64*"],
    "test_strict.py::test_every_variant": ["float64*"],
    "test_strict.py::test_the_species_fits": ["float64*"],
}
ON_REQUEST = {
    "assam/test_arguments.py::test_each_argument_changes": ["exact-predict"],
    "assam/test_derivatives.py::test_a_solution_s_derivative": ["False"],
    "assam/test_groups.py::test_each_species_fit_is_glmmtmb_s": ["cover_by_site"],
    "assam/test_hierarchical.py::test_every_family_finds": ["beta", "ordered_beta", "tweedie"],
    "assam/test_hierarchical_options.py::test_a_path_finds": ["scad"],
    "assam/test_option_pairs.py::test_a_smooth_goes": ["hierarchical"],
    "assam/test_refit.py::test_every_negative_binomial_score": ["float64"],
    "assam/test_resampling.py::test_95_percent_intervals": ["full-20"],
    "assam/test_resampling_sites.py::test_a_level_that_is_drawn_twice": ["True"],
    "assam/test_resampling_sites.py::test_a_pure_replicate": ["True-None"],
    "assam/test_residuals.py::test_counts_with_crossed": ["hierarchical-patchy"],
    "assam/test_selection.py::test_bar_finds": ["float64"],
    "assam/test_sizes.py::test_a_padded_fit": ["options1"],
    "assam/test_smooths.py::test_solve_gives_the_same_curves": ["True"],
    "assam/test_smooths.py::test_three_curved": ["False"],
    "assam/test_stacked_fit.py::test_hard_communities": ["float64-ordered_beta", "float64-tweedie"],
    "assam/test_stacked_fit.py::test_odd_values": ["float32-poisson", "float64-negative_binomial"],
    "classic/test_capacities.py::test_padding_changes_no_replicate": ["weighted rows"],
    "classic/test_capacities.py::test_padding_changes_no_start": ["tied-float64", "spherical-float64"],
    "em/test_cards.py::test_a_large_x_on_a_card_comes": ["kinship"],
    "genetics/test_as_x.py::test_so_it_is_with": ["gradient", "gibbs", "binary", "polygenic"],
    "genetics/test_gwas.py::test_no_layout": ["plink2", "bolt", "catalog", "without_errors"],
    "mrash/test_background.py::test_a_panels_error": ["float64"],
    "mrash/test_background.py::test_blocks_give_the_fit": ["gradient"],
    "mrash/test_binary.py::test_a_background_alone": ["tall"],
    "mrash/test_binary.py::test_the_sampler_draws": ["True"],
    "mrash/test_derivatives.py::test_a_fit_follows_x_and_y": ["polygenic"],
    "mrash/test_estimates.py::test_both_methods_find": ["{'standardize': True}", "{'polygenic': True}"],
    "mrash/test_polygenic.py::test_residual_replicates": ["kinship"],
    "mrash/test_prior_scale.py::test_the_pure_functions_agree": ["True"],
    "mrash/test_pure.py::test_a_replicate_is_a_fit": ["residual"],
    "mrash/test_resampling.py::test_intervals_for_strong": ["pairs-400"],
    "mrash/test_resampling.py::test_with_p_above_n": ["float64"],
    "mrash/test_sampler.py::test_it_gives_the_enumerated": ["float64"],
    "study/test_sharing.py::test_a_live_process_on_another": ["False"],
    "study/test_sharing.py::test_a_replicate_that_kills_the_processes": ["True-3"],
    "test_contract.py::test_float32_agrees": ["assam_blocks", "mrash polygenic, gradient"],
    "test_contract.py::test_gradients_in_the_data": [
        "abo",
        "assam_blocks",
        "assam_scad_within_bounds",
        "crowd_classifier",
        "exact_sam_gaussian",
        "mrash gradient",
        "mrash panel",
        "mrash polygenic, gradient",
        "mrash weighted, parallel sweep",
    ],
    "test_contract.py::test_vmap_changes": [
        "assam_blocks",
        "assam_hierarchical",
        "mrash polygenic, gradient",
    ],
    "test_every_fit.py::test_odd_values_end": [
        "assam-float64",
        "assam_counts-float64",
        "assam_hierarchical-float64",
    ],
}
# A whole test, and the test of its kind that the default run keeps.
STAND_INS = {
    "assam/test_derivatives.py::test_a_hierarchical_step": "assam/test_derivatives.py::test_a_solution_s_derivative",
    "assam/test_hierarchical.py::test_the_microbes": "assam/test_hierarchical.py::test_sparse_and_very",
    "assam/test_pure.py::test_a_compiled_study": "mrash/test_background.py::test_a_study_of_plain",
    "assam/test_pure.py::test_a_hierarchical_solution_is": "assam/test_smooths.py::test_solve_gives_the_same_curves",
    "em/test_cards.py::test_a_card_fits_cases": "em/test_cards.py::test_a_large_x_on_a_card_comes",
    "em/test_cards.py::test_a_card_samples_many": "em/test_cards.py::test_a_card_fits_many",
    "mrash/test_background.py::test_pure_replicates": "mrash/test_pure.py::test_a_replicate_is_a_fit",
    "mrash/test_derivatives.py::test_a_fit_to_a_panel": "mrash/test_derivatives.py::test_a_fit_follows_x_and_y",
    "mrash/test_derivatives.py::test_so_does_one": "mrash/test_derivatives.py::test_a_fit_follows_x_and_y",
    "mrash/test_prior_scale.py::test_folds_replicates": "mrash/test_covariates.py::test_folds_and_replicates",
    "mrash/test_prior_scale.py::test_the_elbo_has_a_deriv": "mrash/test_derivatives.py::test_a_fit_follows_x_and_y",
    "mrash/test_sampler.py::test_a_background_is_integrated": "mrash/test_sampler.py::test_it_gives_the_enumerated",
    "mrash/test_sampler.py::test_covariates_missing_rows": "mrash/test_sampler.py::test_it_gives_the_enumerated",
    "mrash/test_sampler.py::test_every_route": "mrash/test_background.py::test_under_jit",
    "mrash/test_trend.py::test_100000_points": "ash/test_fitting.py::test_a_million_estimates",
    "study/test_sharing.py::test_a_replicate_that_kills_d": "study/test_sharing.py::test_a_replicate_that_kills_a_p",
}


def _split(test_id):
    test, _, case = test_id.removeprefix("tests/").removesuffix("]").partition("[")
    return test, case


def _names(pattern, case):
    return case.startswith(pattern[:-1]) if pattern.endswith("*") else case == pattern


def run_of(test_id):
    """The run that takes this test: "default", "repeats" or "all"."""
    test, case = _split(test_id)
    for run, listed in (("all", ON_REQUEST), ("repeats", REPEATS)):
        if any(test.startswith(start) and _names(one, case) for start in listed for one in listed[start]):
            return run
    return "repeats" if test.startswith(tuple(STAND_INS)) else "default"


def faults(test_ids):
    """What is wrong with the lists, given the ids of all the tests in some files."""
    runs = collections.defaultdict(dict)
    for test_id in test_ids:
        test, case = _split(test_id)
        runs[test][case] = run_of(test_id)
    files = {test.partition("::")[0] for test in runs}

    def named(start):
        return [cases for test, cases in runs.items() if test.startswith(start)]

    kept = [*REPEATS.items(), *ON_REQUEST.items(), *((start, []) for start in STAND_INS.values())]
    for start, patterns in [*kept, *((start, None) for start in STAND_INS)]:
        if start.partition("::")[0] not in files:
            continue
        if len(found := named(start)) != 1:
            yield f"{start} must name one test"
        elif patterns is not None and "default" not in found[0].values():
            yield f"{start} must keep a case in the default run"
        elif not all(any(_names(one, case) for case in found[0]) for one in patterns or ()):
            yield f"{start} lacks a listed case"


def test_a_listed_test_keeps_a_case_and_is_not_listed_in_vain():
    name = "tests/em/test_debugging.py::test_without_jit_the_steps_see"
    assert [run_of(f"{name}[{case}]") for case in ("bootstrap", "run")] == ["repeats", "default"]
    assert not list(faults([f"{name}[bootstrap]", f"{name}[run]"]))
    for ids in ([f"{name}[bootstrap]"], [f"{name}[run]"], ["tests/em/test_debugging.py::test_renamed[run]"]):
        assert len(list(faults(ids))) == 1


def test_a_whole_test_is_left_out_only_while_its_stand_in_exists():
    name = "tests/ash/test_fitting.py::test_a_million_estimates"
    assert run_of("tests/mrash/test_trend.py::test_100000_points") == "repeats"
    assert run_of(name) == "default" and not list(faults([name]))
    assert len(list(faults(["tests/ash/test_fitting.py::test_renamed"]))) == 1

"""The cases that run only with `--all`. Each repeats, at length, a test that the default run takes in other cases."""

import collections

# A test's file and the start of its name, then the cases' ids.
REPEATS = {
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
    "mrash/test_background.py::test_pure_replicates": ["pairs"],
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


def is_repeat(test_id):
    test, _, case = test_id.removeprefix("tests/").removesuffix("]").partition("[")
    return any(test.startswith(start) and case in cases for start, cases in REPEATS.items())


def faults(test_ids):
    """What is wrong with the list, given the ids of all the tests in some files."""
    cases = collections.defaultdict(set)
    for test_id in test_ids:
        test, _, case = test_id.removeprefix("tests/").removesuffix("]").partition("[")
        cases[test].add(case)
    files = {test.partition("::")[0] for test in cases}
    for start, listed in REPEATS.items():
        found = [own for test, own in cases.items() if test.startswith(start)]
        if start.partition("::")[0] in files and not (len(found) == 1 and set(listed) < found[0]):
            yield f"{start} must name one test, and only some of its cases"


def test_no_test_can_lose_all_its_cases_or_be_listed_in_vain():
    name = "tests/mrash/test_pure.py::test_a_replicate_is_a_fit"
    assert is_repeat(f"{name}[residual]") and not is_repeat(f"{name}[pairs]")
    assert not list(faults([f"{name}[residual]", f"{name}[pairs]"]))
    for ids in (
        [f"{name}[residual]"],
        [f"{name}[pairs]"],
        ["tests/mrash/test_pure.py::test_renamed[residual]"],
    ):
        assert len(list(faults(ids))) == 1

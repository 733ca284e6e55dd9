"""What `--quick` runs. Keep it within 200 CPU-seconds with nothing compiled: two minutes on two cores."""

from pathlib import Path

import pytest

# How the tests' ids begin: a file, then optionally a test and its parameters.
QUICK = [
    # The engine, and what it assumes of every model
    "em/test_loop.py",
    "em/test_lanes.py::test_every_lane_gets",
    "em/test_lanes.py::test_finished_lanes",
    "em/test_lanes.py::test_shared_data",
    "em/test_lanes.py::test_an_interrupt",
    "em/test_lanes.py::test_the_bootstrap_of_a_mean",
    "em/test_results.py",
    "em/test_lapack.py::test_lanes_that_solve",  # hangs on a JAX that needs the workaround and lacks it
    "test_contract.py::test_the_engine_takes_the_models_own_steps_and_they_climb[assam]",
    "test_contract.py::test_the_engine_takes_the_models_own_steps_and_they_climb[mrash]",
    "test_strict.py::test_a_whole_regression[float32",
    # The lead models against R, and some classics against their published values
    "mrash/test_sweep.py::test_em_ends_at_the_elbo_of_r_and_the_default_no_lower[small]",
    "assam/test_reference.py::test_default_fit_is_at_least_as_good_as_r_s[mite",
    "classic/test_published_values.py::test_two_",
    # A geneticist's files
    "genetics/test_plink.py",
    "genetics/test_associations.py",
    "genetics/test_matching.py",
    "genetics/test_scores.py",
    "genetics/test_as_x.py::test_other_alleles",  # whose fit unpacks calls in the kernel
    # Releases, saved files and the layout
    "test_releases.py",
    "frontend/test_saved_results.py",
    "frontend/test_archive.py",
    "test_imports.py",
    "test_quick.py",
    # Input checks
    "frontend/test_tables.py",
    "test_every_fit.py::test_what_is_not_data",
    "test_every_fit.py::test_a_bad_option",
]


def is_quick(test_id):
    return test_id.removeprefix("tests/").startswith(tuple(QUICK))


@pytest.mark.parametrize("entry", QUICK)
def test_a_renamed_test_does_not_drop_out_of_the_list(entry):
    path, _, test = entry.partition("::")
    source = (Path(__file__).parent / path).read_text(encoding="utf-8")
    assert f"def {test.partition('[')[0]}" in source

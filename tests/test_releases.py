"""Programs and study folders of every release keep working. `tests/fixtures/write.py` records a release."""

import dataclasses
import inspect
import json
import pickle
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxem
from jaxem import study
from jaxem.frontend.results import KINDS
from tests.fixtures import interface, studies

RELEASES = sorted((Path(__file__).parent / "fixtures" / "releases").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def by_position(arguments):
    ends = [i for i, argument in enumerate(arguments) if argument.startswith("*")]
    return arguments[: min(ends, default=len(arguments))]


def broken_calls(old, new):
    """Why a call that fitted the `old` arguments could fail, or mean something else, under the `new` ones."""
    names = [argument.partition("=")[0] for argument in new]
    required = [argument for argument in new if "=" not in argument and not argument.startswith("*")]
    for position, argument in enumerate(by_position(old)):
        if argument.startswith("_"):
            break
        if [argument.partition("=")[0]] != names[: len(by_position(new))][position : position + 1]:
            yield f"{argument} has moved"
    for argument in old:
        if argument.startswith("_"):  # private, like any name with a leading underscore
            continue
        is_kept = argument in new or (argument in names and "=" not in argument)
        if not is_kept and not argument.startswith("*"):
            yield f"{argument} is gone or has another default"
        if argument.startswith("**") and not any(name.startswith("**") for name in new):
            yield f"{argument} is gone"
    yield from (f"{argument} is newly required" for argument in required if argument not in old)


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (["x", "k=2", "*", "tol=0.1", "key=0"], False),
        (["x=None", "k=2", "tol=0.1"], False),
        (["k=2", "x=None", "*", "tol=0.1"], True),
        (["x", "*", "k=2", "tol=0.1"], True),
        (["x", "k=2", "*", "tol=0.2"], True),
        (["x", "k=2"], True),
        (["x", "k=2", "*", "tol=0.1", "key"], True),
    ],
)
def test_the_check_tells_an_addition_from_a_break(new, is_broken):
    assert bool(list(broken_calls(["x", "k=2", "*", "tol=0.1"], new))) == is_broken


@each_release
def test_every_name_argument_and_field_of_a_release_is_kept(release):
    then, now = json.loads((release / "interface.json").read_text()), interface.describe(KINDS)
    assert sorted(then.keys() - now.keys()) == []
    broken = {name: list(broken_calls(old, now[name] or [])) for name, old in then.items() if old is not None}
    assert {name: reasons for name, reasons in broken.items() if reasons} == {}


@each_release
@pytest.mark.parametrize("name", studies.STUDIES)
@pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")
def test_a_study_folder_of_a_release_opens_whole_and_grows(release, name, tmp_path):
    function, grid, options = studies.STUDIES[name]
    if "name" not in options and sys.version_info[:2] != (3, 11):
        pytest.skip("the folder knows its function by the bytecode of Python 3.11")
    folder, then = shutil.copytree(release / name, tmp_path / name), jaxem.load(release / f"{name}.npz")

    def parts():
        return {path.name: path.read_bytes() for path in (folder / "parts").iterdir()}

    before = parts()
    same = study.run(function, grid, n_replicates=studies.N_REPLICATES, path=folder, **options)
    pd.testing.assert_frame_equal(same, then, check_exact=True)
    assert parts() == before

    grown = study.run(function, grid, n_replicates=studies.N_REPLICATES + 2, path=folder, **options)
    fresh = study.run(function, grid, n_replicates=studies.N_REPLICATES + 2, **options)
    pd.testing.assert_frame_equal(grown, fresh, rtol=1e-12)
    assert before.items() < parts().items()


def test_a_field_since_the_last_release_is_no_part_of_what_a_study_sees_in_an_earlier_result():
    """A study knows a result that its function reads by the pickled state. More of that would bar its folder."""
    then = json.loads((RELEASES[0].parent / "6bc9d39" / "interface.json").read_text())
    arguments = {
        member: then.get(name) for name, member in interface.public_names().items() if inspect.isclass(member)
    }
    for cls in KINDS.values():
        if old := arguments.get(cls):
            new = [
                field
                for field in dataclasses.fields(cls)
                if field.name not in {a.partition("=")[0] for a in old}
            ]
            assert [field.name for field in new if not field.metadata.get("added")] == [], cls
    fit = jaxem.load(RELEASES[0].parents[1] / "v1" / "mrash.npz")
    assert {"left_out", "_of_z_scores"}.isdisjoint(fit.__reduce_ex__(4)[2])
    assert pickle.loads(pickle.dumps(fit)).left_out is None
    assert pickle.loads(pickle.dumps(dataclasses.replace(fit, _of_z_scores=True)))._of_z_scores

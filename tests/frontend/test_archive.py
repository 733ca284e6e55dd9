import datetime
import json
import os
import pickle
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem.base.status import Status
from jaxem.frontend.archive import load, save
from jaxem.frontend.results import Record, record
from tests.fixtures import examples
from tests.frontend.records import assert_identical


@record("tests.Box")
class Box(Record):
    content: Any
    added_later: int = 7


FRAME = pd.DataFrame(
    {
        "text": ["a", None, "<b>é\0"],
        "float32": np.array([0.1, np.nan, np.inf], np.float32),
        "nullable": pd.array([1, None, 3], dtype="Int64"),
        "factor": pd.Categorical(["hi", None, "lo"], ["lo", "hi"], ordered=True),
        "when": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        "mixed": [1, "1", (None, 2.5)],
        0: pd.Series(["x", "y", "z"], dtype=object),
    }
)
CONTENTS = {
    "scalars": (None, True, 2**70, 0.1, float("nan"), -float("inf"), "é\n\udc80", Status.MAX_ITER),
    "numpy scalars": [np.float32(0.1), np.float64(2), np.int8(3), np.True_],
    "arrays": [np.zeros((0, 3)), np.asarray(2.5), np.eye(3, dtype=np.float32).T, np.array(["a", "bé"])],
    "identifiers": np.array([1, "a", (1, 2), datetime.date(2020, 1, 2)], dtype=object),
    "dicts": {1: {"type": "array"}, "1": [], (2, 3): Box(content=np.arange(2))},
    "frame": FRAME.set_axis(pd.Index(["r", "s", "r"], name="site")),
    "frames": [pd.DataFrame(), FRAME[:0], FRAME[["text", "text"]], FRAME.set_index(["nullable", 0])],
    "series and indexes": [FRAME.factor, FRAME.text[::2], pd.RangeIndex(2, 9, 3), pd.Index([3, 1])],
}


@pytest.fixture
def path(tmp_path):
    save(Box(content=np.arange(50.0)), tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["jaxem"].tobytes())
    change(header, arrays)
    np.savez(path, **{**arrays, "jaxem": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize("name", CONTENTS)
def test_every_kind_of_field_comes_back_identical(name, path):
    save(Box(content=CONTENTS[name]), path)
    assert_identical(load(path), Box(content=CONTENTS[name]))


def test_a_table_is_saved_under_exactly_the_name_given(tmp_path):
    save(FRAME, str(tmp_path / "table"))
    assert os.listdir(tmp_path) == ["table"]
    assert_identical(load(tmp_path / "table"), FRAME)


def test_numpy_alone_reads_the_arrays_by_their_field_names(path):
    with np.load(path, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["result.content"], np.arange(50.0))
        assert json.loads(archive["jaxem"].tobytes())["version"] == 1


def test_a_field_that_an_older_file_lacks_takes_its_default(path):
    rewrite(path, lambda header, arrays: header["result"]["fields"].pop("added_later"))
    assert load(path).added_later == 7


def test_what_could_not_be_loaded_is_refused_when_saving(path):
    class Unregistered(Box):
        pass

    before = path.read_bytes()
    for content in (len, object(), {1}, Unregistered(content=1), np.ma.array([1]), np.array([print])):
        with pytest.raises(TypeError, match=r"Cannot save result\.content\.1"):
            save(Box(content=[0, content]), path)
    with pytest.raises(TypeError, match="result comes first"):
        save(path, Box(content=1))
    assert path.read_bytes() == before


def test_an_interrupted_save_leaves_the_earlier_file_and_nothing_else(path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"PK half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(Box(content=1), path)
    assert os.listdir(path.parent) == [path.name]
    assert len(load(path).content) == 50


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_saving_over_a_file_keeps_its_links_and_permissions(path):
    path.chmod(0o600)
    link = path.with_name("latest.npz")
    link.symlink_to(path)
    save(Box(content=1), link)
    assert (link.is_symlink(), load(path).content, path.stat().st_mode & 0o777) == (True, 1, 0o600)


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        save(Box(content=1), tmp_path / "absent" / "fit.npz")
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        save(Box(content=1), tmp_path)


def test_a_file_cut_at_any_length_is_reported_as_truncated(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            load(path)


def test_a_flipped_bit_never_gives_other_numbers(path):
    whole, refused = path.read_bytes(), 0
    for position in range(len(whole)):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            loaded = load(path)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
        else:
            assert_identical(loaded, Box(content=np.arange(50.0)))
    assert refused > len(whole) / 2


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"a,b\n1,2\n"),
        lambda file: pickle.dump([1], file),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, coef=np.ones(3)),
    ],
)
def test_a_foreign_file_is_reported_as_such(write, path):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(ValueError, match=r"was not written by jaxem\.save"):
        load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda header, arrays: header.update(version=2),
        lambda header, arrays: header["result"].update(kind="this.Zen"),
        lambda header, arrays: header["result"]["fields"].update(novelty=1),
        lambda header, arrays: header["result"]["fields"]["content"].update(type="tensor"),
    ],
)
def test_a_newer_file_asks_for_an_upgrade_and_imports_nothing_that_it_names(change, path):
    rewrite(path, change)
    with pytest.raises(ValueError, match=r"newer.*Upgrade jaxem"):
        load(path)
    assert "this" not in sys.modules


def test_a_pickle_inside_the_file_is_not_run(path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(path.with_name("ran")),)

    rewrite(path, lambda header, arrays: arrays.update({"result.content": np.array([MakesAFolder()])}))
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    assert not path.with_name("ran").exists()


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_an_array_that_declares_more_than_it_holds_is_damaged(path, compression):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def write(shape):
        with zipfile.ZipFile(path, "w", compression) as archive:
            for name, content in members.items():
                archive.writestr(name, content.replace(b"(50,), }".ljust(30), (shape + b", }").ljust(30)))

    write(b"(50,)")
    assert load(path).content.sum() == 1225
    write(b"(1000000000000,)")
    with pytest.raises(ValueError, match=r"damaged .*declares 8,000,000,000,000 bytes"):
        load(path)


@pytest.mark.parametrize("n_rows", [4, 10**12, 10**30])
def test_so_is_a_table_that_declares_more_rows(path, n_rows):
    save(pd.DataFrame({"a": [1.0, 2.0, 3.0]}), path)
    rewrite(path, lambda header, arrays: header["result"]["index"].update(range=[0, n_rows, 1]))
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_list_of_fits_is_saved_with_its_failures(tmp_path):
    fit = jaxem.load(Path(examples.__file__).with_name("v1") / "mrash.npz")
    failures = [jaxem.mrash.Failure(1, ValueError("y is constant.")), jaxem.mrash.Failure(2, KeyError("y"))]
    jaxem.save([fit, *failures], tmp_path / "fits.npz")
    first, second, third = jaxem.load(tmp_path / "fits.npz")
    np.testing.assert_array_equal(first.coef, fit.coef)
    assert (second.position, second.converged, repr(second.error)) == (
        1,
        False,
        "ValueError('y is constant.')",
    )
    assert str(third.error) == "KeyError: 'y'"
    jaxem.save({"gene": fit}, tmp_path / "fits.npz")
    assert jaxem.load(tmp_path / "fits.npz")["gene"].elbo == fit.elbo
    with pytest.raises(TypeError, match="Collect the fits first"):
        jaxem.save(iter([fit]), tmp_path / "fits.npz")

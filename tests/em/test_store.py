"""Programs are kept on disk, and whatever is wrong with the store leads to a plain compilation."""

import errno
import importlib
import json
import os
import pickle
import pkgutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxem
from jaxem.base import patches
from jaxem.classic import linkage
from jaxem.em.runtime import cache, store, xla
from jaxem.em.runtime.compiling import compiled
from jaxem.glm import expansion
from jaxem.glm.expansion import diagonal_matrices

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes")

FITS = """
import json, jax, numpy as np
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
settings = dict(jax.config.values)
from jaxem import assam, mrash
from jaxem.em.runtime import xla
from tests.fixtures.examples import X, Y, y
xla.CPU_OPTIONS["xla_backend_optimization_level"] = 0
fits = mrash.fit(X, y), assam.fit(X, Y, 2, family="gaussian")
compiled = sum(event.endswith("backend_compile_duration") for event in events)
jax.eval_shape(lambda seed: jax.random.poisson(jax.random.wrap_key_data(seed), 1.0), np.zeros(2, np.uint32))
print(json.dumps([compiled, settings == jax.config.values, [fit.coef.tolist() for fit in fits]]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEM_CACHE_DIR", str(tmp_path / "programs"))
    installation = store._installation
    yield tmp_path / "programs"
    installation.cache_clear()  # which may have seen a patch


@pytest.fixture
def compiles(compilations):
    """Call a program as a new process would, check its answer, and say whether it was compiled."""

    def call(size=3):
        cache.clear()
        with compilations() as count:
            np.testing.assert_array_equal(compiled(diagonal_matrices)(np.ones((1, size))), [np.eye(size)])
        return count() > 0

    xla.compiler_options("cpu")
    return call


def test_processes_that_start_together_fill_the_store_and_a_later_one_compiles_nothing(folder):
    def start():
        return subprocess.Popen(
            [sys.executable, "-c", FITS], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE
        )

    first, second = (json.loads(process.communicate()[0]) for process in [start(), start()])
    later = json.loads(start().communicate()[0])
    assert first[0] + second[0] > 0 and later[0] == 0
    assert first[1:] == second[1:] == later[1:] and later[1]


def test_a_stored_program_is_not_compiled_again(folder, compiles):
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]


@pytest.mark.parametrize("word", ["off", "0", ""])
def test_the_store_can_be_turned_off(word, tmp_path, monkeypatch, compiles):
    monkeypatch.setenv("JAXEM_CACHE_DIR", word)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert compiles() and compiles() and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other cache folders")
def test_by_default_it_is_a_private_folder_in_the_users_cache(tmp_path, monkeypatch, compiles):
    monkeypatch.delenv("JAXEM_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    umask = os.umask(0)
    try:
        assert compiles() and not compiles()
    finally:
        os.umask(umask)
    assert [path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")] == [0o700, 0o600]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped"])
def test_a_damaged_entry_is_compiled_again_and_replaced(damage, folder, compiles):
    compiles(4)
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    content = entry.read_bytes()
    flipped = content[:-999] + bytes([content[-999] ^ 1]) + content[-998:]
    entry.write_bytes(
        {"empty": b"", "cut": content[:-9], "flipped": flipped, "swapped": other.read_bytes()}[damage]
    )
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("change", ["jaxlib", "processor", "source", "flags", "options", "precision"])
def test_an_entry_serves_only_what_it_was_compiled_for(change, folder, compiles, monkeypatch, tmp_path):
    source = tmp_path / "module.py"
    source.write_text("one")
    monkeypatch.setattr(store, "_IMPORTED", [(source, 0, 0)])
    monkeypatch.setattr(store, "_sources", lambda: store._IMPORTED)
    monkeypatch.setattr(store, "_installation", store._installation.__wrapped__)
    assert [compiles(), compiles()] == [True, False]
    {
        "jaxlib": lambda: monkeypatch.setattr(store.jaxlib, "__version__", "99"),
        "processor": lambda: monkeypatch.setattr(store, "_processor", lambda: "older"),
        "source": lambda: source.write_text("two"),
        "flags": lambda: monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " "),
        "options": lambda: monkeypatch.setitem(xla.CPU_OPTIONS, "xla_cpu_prefer_vector_width", 128),
        "precision": lambda: None,
    }[change]()
    with jax.enable_x64(change != "precision"):
        assert compiles()


def test_code_that_was_edited_after_its_import_stores_nothing(folder, compiles, monkeypatch):
    monkeypatch.setattr(store, "_sources", lambda: store._IMPORTED[1:])
    assert compiles() and not list(folder.iterdir())


def test_a_program_from_jaxs_own_cache_does_not_spoil_the_store(tmp_path):
    code = "from tests.em.test_store import *; print(compiled(diagonal_matrices)(np.ones((2, 3))).sum())"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for chosen in ("off", str(tmp_path / "programs"), str(tmp_path / "programs")):
        environment = os.environ | settings | {"JAXEM_CACHE_DIR": chosen}
        found = subprocess.check_output(
            [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=environment
        )
        assert float(found) == 6


def test_edited_code_does_not_read_what_the_earlier_code_stored(folder, compiles, monkeypatch):
    assert compiles() and not compiles()
    monkeypatch.setattr(store, "_sources", lambda: store._IMPORTED[1:])
    assert compiles()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_leaves_nothing_behind(code, folder, compiles, monkeypatch):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    assert compiles() and compiles() and not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_is_done_without(folder, compiles):
    folder.touch()
    assert compiles() and compiles()


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_to_is_never_read(mode, folder, compiles):
    compiles()
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="Others can write to .*chmod 700"):
        assert compiles()


@posix
def test_nor_is_such_an_entry_or_another_users_folder(folder, compiles, monkeypatch):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="Others can write"):
        assert compiles()


def test_the_store_keeps_to_its_limit_by_dropping_what_was_used_longest_ago(folder, compiles, monkeypatch):
    compiles(3)
    (folder / "notes.txt").write_text("the user's own")
    monkeypatch.setattr(store, "MOST_BYTES", 3.5 * next(folder.glob("*-program")).stat().st_size)
    for size in (4, 5, 6, 7):
        assert compiles(size) and not compiles(3)
    assert sum(path.stat().st_size for path in folder.glob("*-program")) <= store.MOST_BYTES
    assert compiles(4) and (folder / "notes.txt").exists()


def test_a_patched_module_neither_reads_nor_writes_the_store(folder, compiles):
    def call():
        return compiled(diagonal_matrices)(np.ones((1, 3)))

    assert compiles()
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            expansion, "namespace", lambda _: types.SimpleNamespace(eye=np.tri, where=jax.numpy.where)
        )
        cache.clear()
        np.testing.assert_array_equal(call(), [np.tri(3)])
    assert stored == {path: path.read_bytes() for path in folder.iterdir()}
    assert not compiles()


def test_a_patched_method_takes_effect_after_a_first_fit_and_ends_with_the_patch():
    def psi():
        return linkage.fit([125, 18, 20, 34]).psi

    usual = psi()
    with pytest.MonkeyPatch.context() as patch:
        step = linkage.Model.m_step
        patch.setattr(
            linkage.Model, "m_step", lambda *args: linkage.Params(jax.numpy.minimum(step(*args).psi, 0.6))
        )
        assert psi() == pytest.approx(0.6)
    assert psi() == usual != pytest.approx(0.6)


def test_jaxem_patches_nothing_of_its_own():
    """Or no process would use the store."""
    for module in pkgutil.walk_packages(jaxem.__path__, "jaxem."):
        importlib.import_module(module.name)
    assert patches.find_patches() == []


def test_a_stored_key_keeps_jaxs_own_generator():
    shape = jax.eval_shape(lambda: jax.random.key(0))
    assert pickle.loads(store._pickled(shape)).dtype._impl is shape.dtype._impl

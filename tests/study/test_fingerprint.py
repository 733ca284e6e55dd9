"""Each edit changes the hash, and nothing else does."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxem.study.fingerprint.walk import Dependencies


def fingerprint(function):
    return Dependencies(function).name


IMPORTS = """
import argparse, collections, dataclasses, datetime, enum, functools, io, itertools, logging, os, pathlib
import random, re, threading, types
import equinox as eqx, jax, numpy as np, optax, pandas as pd, polars as pl
from scipy import sparse, stats
from sklearn.linear_model import Lasso
from jaxem import assam, mrash
"""
# `$` stands for 1 before the edit and for 2 after it.
EDITS = {
    "namespace": "x = argparse.Namespace(noise=$)",
    "jaxem model": "x = assam.Model(1 + $)",
    "method": "class x:\n def step(self): return $",
    "inherited method": "class A:\n def step(self): return $\nclass B(A): pass\nx = B()",
    "class attribute": "class A:\n noise = $\nx = A()",
    "property": "class A:\n @property\n def noise(self): return $\nx = A()",
    "class method": "class x:\n @classmethod\n def make(cls): return $",
    "static method": "class x:\n @staticmethod\n def make(): return $",
    "global of a method": "N = $\nclass x:\n def step(self): return N",
    "slots": "class A:\n __slots__ = ('a',)\nx = A(); x.a = $",
    "state kept from pickle": "class A:\n def __getstate__(self): return {}\nx = A(); x.a = $",
    "dataclass default": "@dataclasses.dataclass\nclass x:\n a: int = $",
    "made dataclass": "x = dataclasses.make_dataclass('A', [('a', int, $)])",
    "equinox module": "class A(eqx.Module):\n a: int = eqx.field(static=True)\nx = A($)",
    "named tuple": "x = collections.namedtuple('A', 'a$ b')(0, 0)",
    "enum member": "x = enum.Enum('A', 'a b')($)",
    "enum value": "class x(enum.Enum):\n a = $",
    "frame's columns": "x = pd.DataFrame({'a$': [0.5]})",
    "frame's index": "x = pd.DataFrame({'a': [0.5], 'b': ['t']}, ['r$'])",
    "series' name": "x = pd.Series([0.5], name='a$')",
    "categories": "x = pd.Series(['a'], dtype=pd.CategoricalDtype(['a', 'b$']))",
    "dates": "x = pd.Series(pd.to_datetime(['2020-01-0$'], utc=True))",
    "polars values": "x = pl.DataFrame({'a': [$], 'b': ['t']})",
    "polars names": "x = pl.DataFrame({'a$': [None, 0.5]})",
    "sparse values": "x = sparse.csc_array(np.eye(3) * $)",
    "sparse places": "x = sparse.coo_matrix(np.eye(3, k=$))",
    "mask": "x = np.ma.masked_equal([1, 2], $)",
    "array of objects": "x = np.array([argparse.Namespace(a=$)])",
    "records": "x = np.array([(0, $)], np.dtype('i1,f8', align=True))",
    "key": "x = jax.random.key($)",
    "dtype": "x = [None, jax.numpy.float32, jax.numpy.float16][$]",
    "optimiser": "x = optax.adam(0.1 * $)",
    "schedule": "x = optax.sgd(optax.linear_schedule(1, 0, $))",
    "estimator": "x = Lasso(alpha=$)",
    "distribution": "x = stats.t($)",
    "path": "x = pathlib.Path('absent$')",
    "date": "x = datetime.date(2020, 1, $)",
    "pattern": "x = re.compile('a$')",
    "slice": "x = slice($)",
    "set of tuples": "x = {('a', $), ('b', 0), ('c', 0), frozenset('abc')}",
    "default dict": "x = collections.defaultdict(lambda: $)",
    "seed": "x = np.random.default_rng($)",
    "jitted": "@jax.jit\ndef x(a): return a + $",
    "filter_jit": "@eqx.filter_jit\ndef x(a): return a + $",
    "cached": "@functools.cache\ndef x(a): return a + $",
    "vmap's axes": "x = jax.vmap(lambda a: a, in_axes=$)",
    "grad's argument": "x = jax.grad(lambda a, b, c: b * c, argnums=$)",
    "custom derivative": "x = jax.custom_jvp(lambda a: a); x.defjvp(lambda a, t: (a, $))",
    "decorator's argument": "def by(k): return lambda g: functools.wraps(g)(lambda: k * g())\nx = by($)(lambda: 1)",
    "function's attribute": "def x(): return x.a\nx.a = $",
    "library function": "x = [None, np.mean, np.median][$]",
    "library module": "m = [None, assam, mrash][$]\ndef x(): return m.fit",
    "tree partial": "x = jax.tree_util.Partial(max, $)",
    "cycle": "x = [$]; x.append(x)",
    "object with an update": "o = optax.sgd($)\ndef x(g): return o.update(g, ())",
    "object that is also set": "o = argparse.Namespace(a=$)\ndef x(n):\n o.n = n\n return o.a",
}


def build(source, number=1):
    namespace = {"__name__": "notebook"}
    exec(f"{IMPORTS}\n{source.replace('$', str(number))}\ndef f(key): return x", namespace)
    return namespace["f"]


def all_hashes():
    return {name: fingerprint(build(source)) for name, source in EDITS.items()}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_changes_the_hash_and_running_the_cell_again_does_not(name):
    first, again, edited = (Dependencies(build(EDITS[name], number)) for number in (1, 1, 2))
    assert first.name == again.name != edited.name
    assert first.opaque == ({"x"} if name == "seed" else set())
    assert not first.written


def test_the_hashes_are_the_same_in_another_process():
    code = "import json, jax; from tests.study.test_fingerprint import all_hashes\n"
    code += "jax.config.update('jax_enable_x64', True); print(json.dumps(all_hashes()))"
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"PYTHONHASHSEED": "1"}}
    assert json.loads(subprocess.check_output([sys.executable, "-c", code], **options)) == all_hashes()


@pytest.mark.parametrize(
    ("source", "label"),
    [
        ("x = (i for i in range(3))", "x"),
        ("x = itertools.count()", "x"),
        ("x = np.random.default_rng()", "x"),
        ("x = random.Random()", "x"),
        ("x = argparse.Namespace(stream=io.StringIO('a'))", "x"),
        ("x = pl.LazyFrame({'a': [1]})", "x"),
        ("x = pathlib.Path.cwd()", "x"),
        ("def x(): return os.environ['NOISE']", "os.environ"),
        ("def x(name): return globals()[name]", "globals()"),
        ("def x(): import only_on_the_workers", "only_on_the_workers"),
    ],
)
def test_what_cannot_be_compared_is_named_and_hashes_alike_each_time(source, label):
    survey = Dependencies(build(source))
    assert survey.opaque == {label}
    assert survey.name == fingerprint(build(source))


@pytest.mark.parametrize(
    "source",
    [
        "log = [$]\ndef x(): log.append(0)",
        "seen = {0: $}\ndef x(k): seen[k] = 0",
        "n = $\ndef x():\n global n\n n += 1",
        "x = logging.getLogger('a$'), threading.Lock()",
        "class x:\n '''Version $.'''",
        "unused = $\nx = 0",
    ],
)
def test_logs_counters_and_comments_do_not_count(source):
    first, second = Dependencies(build(source, 1)), Dependencies(build(source, 2))
    assert first.name == second.name
    assert not first.opaque | first.written


@pytest.mark.parametrize(
    ("source", "sees_unused"),
    [
        ("import my_tools.noise\ndef x(): return my_tools.noise.level()", False),
        ("from my_tools.noise import level as x", False),
        ("def x():\n from my_tools import noise\n return noise.level()", False),
        ("from my_tools import noise\ndef x(name): return getattr(noise, name)()", True),
    ],
)
def test_the_users_other_modules_are_read(source, sees_unused, tmp_path, monkeypatch):
    (tmp_path / "my_tools").mkdir()
    (tmp_path / "my_tools" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def hash_with(level, unused):
        text = f"LEVEL = {level}\ndef level(): return LEVEL\ndef unused(): return {unused}"
        (tmp_path / "my_tools" / "noise.py").write_text(text)
        try:
            return fingerprint(build(source))
        finally:
            del sys.modules["my_tools"], sys.modules["my_tools.noise"]

    assert hash_with(1, 0) == hash_with(1, 0) != hash_with(2, 0)
    assert (hash_with(1, 0) != hash_with(1, 5)) == sees_unused

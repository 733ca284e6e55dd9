"""A release of JAX that the tests have not seen gets the CPU kernel if a child process finds it right and fast."""

import json
import subprocess

import pytest

from jaxem.mrash.designs.cpu_kernel import trial

SOUND = {"elbo": [-100.0, -200.0], "seconds": 1.0}


@pytest.fixture
def untested(monkeypatch):
    """The verdict of a new process on a release that is not listed, and the store that it uses."""
    stored = {}
    monkeypatch.setattr(trial, "TESTED", ())
    monkeypatch.setattr(trial.store, "read", stored.get)
    monkeypatch.setattr(trial.store, "write", stored.__setitem__)
    return trial.is_usable.__wrapped__, stored


def child_says(monkeypatch, kernel, returncode=0):
    printed = "a line of XLA's\n" + json.dumps([kernel, SOUND])
    ended = subprocess.CompletedProcess([], returncode, printed, "")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: ended)


@pytest.mark.parametrize(
    ("kernel", "returncode", "verdict"),
    [
        ({**SOUND, "seconds": 0.5}, 0, True),
        ({**SOUND, "seconds": 2.0}, 0, False),
        ({"elbo": [-100.0, -200.001], "seconds": 0.5}, 0, False),
        ({"elbo": [-100.0, float("nan")], "seconds": 0.5}, 0, False),
        ({**SOUND, "seconds": 0.5}, -6, False),
    ],
)
def test_only_a_right_and_faster_kernel_is_used_and_the_verdict_is_stored(
    kernel, returncode, verdict, untested, monkeypatch
):
    is_usable, _ = untested
    child_says(monkeypatch, kernel, returncode)
    assert is_usable() is verdict
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("It was tried again."))
    assert is_usable() is verdict


def test_a_child_that_cannot_start_gives_a_warning_and_no_verdict(untested, monkeypatch, tmp_path):
    is_usable, stored = untested
    monkeypatch.setattr("sys.executable", str(tmp_path / "absent"))
    with pytest.warns(UserWarning, match="could not be tried"):
        assert is_usable() is False
    assert not stored


def test_the_real_child_finds_the_plain_design_s_answers(monkeypatch):
    children = []
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: children.append(run(*a, **k)) or children[-1])
    trial.try_in_child()
    assert children[0].returncode == 0, children[0].stderr
    kernel, plain = json.loads(children[0].stdout)
    assert len(set(kernel["elbo"])) > 10
    assert kernel["elbo"] == pytest.approx(plain["elbo"], rel=1e-11)

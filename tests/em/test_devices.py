import ipaddress
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.em.placed import fit_lanes


@pytest.fixture(scope="module")
def on_one_device():
    return fit_lanes()


def check(commands, expected, devices, **environment):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.em.placed", *map(str, command)],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "JAX_PLATFORMS": "cpu", **environment},
        )
        for command in commands
    ]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    for output, *_ in commands:
        with np.load(output) as saved:
            assert saved["devices"] == devices
            for name, values in expected.items():
                np.testing.assert_allclose(saved[name], values, rtol=1e-8, atol=1e-9, err_msg=name)


def test_three_devices_give_the_answers_of_one(on_one_device, tmp_path):
    check([[tmp_path / "three.npz"]], on_one_device, 3, XLA_FLAGS="--xla_force_host_platform_device_count=3")


def test_two_processes_each_get_the_answers_of_one(on_one_device, tmp_path):
    try:
        own_address = socket.gethostbyname(socket.gethostname())
    except OSError:
        pytest.skip("this host's name has no address, which JAX's CPU collectives need")
    if not ipaddress.ip_address(own_address).is_loopback:
        pytest.skip("JAX's CPU collectives would listen on this host's address, which is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check([[tmp_path / f"{rank}.npz", port, rank] for rank in range(2)], on_one_device, 2)

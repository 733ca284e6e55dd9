import subprocess
import sys


def test_the_demo_reports_both_models_without_a_warning_or_an_extra(tmp_path):
    extras = ["matplotlib", "sklearn", "dask", "blackjax", "polars"]
    hide_extras = f"import sys; sys.modules.update(dict.fromkeys({extras}))"
    code = f"{hide_extras}; import runpy; runpy.run_module('jaxem.demo', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    device, rest = done.stdout.split("\nMr.ASH\n")
    variants, archetypes = rest.split("\nasSAM\n")
    assert device.startswith("Device: ")
    assert all(name in variants for name in ("snp653", "snp773", "converged", "Time:"))
    assert archetypes.count("Archetype ") == 3 and "LRUG" in archetypes and "converged" in archetypes

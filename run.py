"""Run the demo or the tests in a virtual environment of their own, made on first use.

python run.py demo
python run.py test [--quick | --repeats | --all] [pytest arguments]
python run.py dev    # only install, with the linters and the manual's tools
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)
# Each test process holds gigabytes of compiled code.
MOST_WORKERS = 4
EVERYTHING = ".[dev]"
TASKS = {
    "demo": (".", ["-m", "jaxem.demo"]),
    "test": (".[test]", ["-m", "pytest", "-n", "auto", f"--maxprocesses={MOST_WORKERS}", "--dist=worksteal"]),
    "dev": (EVERYTHING, None),
}


def stamp(requirement: str) -> Path:
    """The file that records an installation, for this `pyproject.toml` in this place."""
    digest = hashlib.sha256(f"{ROOT}{requirement}".encode() + (ROOT / "pyproject.toml").read_bytes())
    return ENVIRONMENT / f"installed-{digest.hexdigest()[:16]}"


def install(requirement: str) -> None:
    """Install the checkout, unless that is done."""
    if stamp(requirement).exists() or stamp(EVERYTHING).exists():
        return
    print(f"Installing into {ENVIRONMENT.name}; the first time takes a minute or two.", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "-e", requirement], cwd=ROOT):
        sys.exit(f"The installation failed. Remove {ENVIRONMENT} to start afresh.")
    stamp(requirement).touch()


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("jaxem needs Python {}.{} or later.".format(*OLDEST_PYTHON))
    requirement, command = TASKS[sys.argv[1]]
    install(requirement)
    return subprocess.call([PYTHON, *command, *sys.argv[2:]], cwd=ROOT) if command else 0


if __name__ == "__main__":
    sys.exit(main())

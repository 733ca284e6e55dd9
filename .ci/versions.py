"""Run the quick tests at the ends of the declared versions, each in a new virtual environment.

python .ci/versions.py lowest [pytest arguments]   # every lower bound of pyproject.toml, on this Python
python .ci/versions.py newest [pytest arguments]   # the latest releases, on the newest Python to be had
python .ci/versions.py lowest --install            # only make the environment, for the next run
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Tools of the project's own, whose versions are no promise to users.
TOOLS = ("test", "dev")
# The newest JAX needs a newer Python than jaxem does.
CONDA_PYTHON = "3.13"


def lower_bounds() -> list[str]:
    """Each requirement of the package and its extras that has a lower bound, pinned to it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [names for extra, names in project["optional-dependencies"].items() if extra not in TOOLS]
    requirements = [name for names in (project["dependencies"], *extras) for name in names]
    return [name.replace(">=", "==") for name in requirements if ">=" in name]


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for a pre-release, and for one that does not run, as pyenv's stand-ins on the path may not."""
    printed = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
    found = re.fullmatch(r"Python (\d+)\.(\d+)\.\d+\s*", printed)
    return tuple(map(int, found.groups())) if found else ()


def newer_python() -> Path | None:
    """The newest Python on the path or among pyenv's, if it is newer than this one."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    pythons = [path for folder in folders for path in folder.glob("python3.[0-9][0-9]") if path.exists()]
    version, python = max(((version_of(path), path) for path in pythons), default=((), None))
    return python if version > sys.version_info[:2] else None


def conda_python() -> Path | None:
    """conda-forge's Python, if micromamba is here to fetch it."""
    if (micromamba := shutil.which("micromamba")) is None:
        return None
    prefix = ROOT / ".venv-python"
    create = ["create", "--quiet", "--yes", "--prefix", prefix, "--override-channels", "-c", "conda-forge"]
    subprocess.run([micromamba, *create, f"python={CONDA_PYTHON}"], check=True)
    return prefix / "bin" / "python"


def call_each(*commands: list[str | Path]) -> int:
    """The first status that is not 0."""
    for command in commands:
        if code := subprocess.call(command, cwd=ROOT):
            return code
    return 0


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in ("lowest", "newest"):
        sys.exit(__doc__)
    end, arguments = sys.argv[1], sys.argv[2:]
    environment = ROOT / f".venv-{end}"
    python = environment / "bin" / "python"
    is_ready = environment / "ready"  # left by --install for the next run alone
    if is_ready.exists() and arguments != ["--install"]:
        is_ready.unlink()
    else:
        base, pins = (
            (sys.executable, lower_bounds()) if end == "lowest" else (newer_python() or conda_python(), [])
        )
        if base is None:
            print(
                "Neither a newer Python nor micromamba is installed, so the newest versions are not tested."
            )
            return 0
        if code := call_each(
            [base, "-m", "venv", "--clear", environment],
            [python, "-m", "pip", "install", "--quiet", "--no-compile", "-e", ".[test]", *pins],
        ):
            return code
    if arguments == ["--install"]:
        is_ready.touch()
        return 0
    return call_each(
        [python, "-c", "import jax, sys; print(f'Python {sys.version.split()[0]}, JAX {jax.__version__}')"],
        [python, "-m", "pytest", "--quick", "-q", "-n", "2", "--dist=worksteal", *arguments],
    )


if __name__ == "__main__":
    sys.exit(main())

"""The benchmarks have an index, and no test depends on them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
BENCH = ROOT / "bench"
INDEX = (BENCH / "README.md").read_text(encoding="utf-8")
FILES = {
    path.relative_to(BENCH).as_posix(): path
    for path in BENCH.rglob("*")
    if path.suffix in (".py", ".R") and path.name != "__init__.py"
}
# The rest of each row of the index, by the file that its first cell names.
ROWS = dict(re.findall(r"^\| `([\w/]+\.(?:py|R))` \|(.*)", INDEX, re.MULTILINE))


def test_the_index_has_a_row_for_every_file_and_for_no_other():
    assert "harness.py" in FILES
    assert sorted(ROWS) == sorted(FILES)


def test_every_script_has_its_command():
    scripts = [
        path.stem for path in BENCH.glob("*.py") if '\nif __name__ == "__main__":' in path.read_text("utf-8")
    ]
    assert "against" in scripts
    assert [name for name in scripts if not re.search(rf"\| `{name}[` ]", ROWS[f"{name}.py"])] == []


def imports_bench(source):
    """Whether any line imports it, in a function or in the text of a script too."""
    return bool(re.search(r"^\s*(from|import) bench\b", source, re.MULTILINE))


def test_no_test_imports_a_benchmark():
    assert imports_bench((BENCH / "against.py").read_text(encoding="utf-8"))
    tests = sorted((ROOT / "tests").rglob("*.py"))
    assert [path.name for path in tests if imports_bench(path.read_text(encoding="utf-8"))] == []

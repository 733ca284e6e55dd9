"""Run the Python blocks of the README and the manual, and check the manual's structure."""

import importlib
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot as plt

import jaxem

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))
BLOCK = re.compile(
    r"(?P<skip>^ *<!-- not run: .+ -->\n\s*?)?"
    r"^(?P<indent> *)```python\n(?P<code>.*?(?:\n.*?)*?)^(?P=indent)```$",
    re.MULTILINE,
)


def blocks(text):
    """The code of each block that should run, padded so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start("code")) + re.sub(f"(?m)^{match['indent']}", "", match["code"])
        for match in BLOCK.finditer(text)
        if not match["skip"]
    ]


def run_page(text, name):
    """Run a page as a new user would, without x64, and put back every JAX setting afterwards."""
    settings, namespace = dict(jax.config.values), {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)
    try:
        for code in blocks(text):
            exec(compile(code, name, "exec"), namespace)
            for number in plt.get_fignums():
                plt.figure(number).canvas.draw()
            plt.close("all")
    finally:
        plt.close("all")
        for setting, value in settings.items():
            if jax.config.values[setting] != value:
                jax.config.update(setting, value)
    return namespace


@pytest.mark.parametrize(
    "page",
    [page for page in (ROOT / "README.md", *PAGES) if blocks(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    run_page(page.read_text(encoding="utf-8"), str(page))


def test_blocks_share_a_namespace_and_leave_the_settings_alone():
    page = """
```python
import jax
seen = [str(jax.numpy.ones(1).dtype)]
```

<!-- not run: it would fail -->
```python
1 / 0
```

1. In a list:

    ```python
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_debug_nans", True)
    seen.append(str(jax.numpy.ones(1).dtype))
    ```
"""
    assert run_page(page, "page")["seen"] == ["float32", "float64"]
    with pytest.raises(ZeroDivisionError):
        run_page(page.replace("not run", "a remark"), "page")
    assert jax.config.values["jax_enable_x64"] and not jax.config.values["jax_debug_nans"]


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(page.relative_to(ROOT / "docs").as_posix() for page in PAGES)


def public_modules(module):
    yield module.__name__
    for name in module.__all__:
        if isinstance(member := getattr(module, name), type(jaxem)):
            yield from public_modules(member)


def test_the_reference_covers_every_public_module():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    extras = [importlib.import_module(f"jaxem.{name}").__name__ for name in ("plot", "sklearn")]
    assert {*public_modules(jaxem), *extras} <= set(re.findall(r"(?m)^::: (\S+)", text))

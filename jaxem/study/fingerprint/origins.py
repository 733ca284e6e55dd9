"""Tell the user's code, which is read, from an installed library's, which is known by name and version."""

import functools
import importlib.util
import site
import sys
import sysconfig
from pathlib import Path
from typing import Any

# Python's flag for a class that was made at run time.
_HEAP_TYPE = 1 << 9


def package_of(module: str | None) -> str:
    """The top of a dotted name. Libraries move their members between submodules."""
    return str(module).partition(".")[0]


def is_installed(package: str) -> bool:
    """Whether a package is jaxem, Python's own or in site-packages. An editable install is none of those."""
    if package == "jaxem" or package in sys.builtin_module_names:
        return True
    if package == "__main__":
        return False
    if package in sys.modules:
        spec = getattr(sys.modules[package], "__spec__", None)
    else:
        spec = importlib.util.find_spec(package) if package.isidentifier() else None
    if spec is None:
        return False
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    return bool(places) and all(place == "frozen" or _in_library_folder(place) for place in places)


@functools.cache
def _in_library_folder(place: str) -> bool:
    path = Path(place).resolve()
    folders = [sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), site.getusersitepackages()]
    named = not {"site-packages", "dist-packages"}.isdisjoint([*path.parts, *Path(place).parts])
    return named or any(path.is_relative_to(Path(folder).resolve()) for folder in folders)


def is_exported(value: object) -> bool:
    """Whether `value` is what its module and name lead to, and so not something that a call has made."""
    found: Any = sys.modules.get(getattr(value, "__module__", None) or "")
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    for part in str(name).split("."):
        found = getattr(found, part, None)
    return found is value


def is_generated(cls: type) -> bool:
    """Whether a class came from `exec` or `make_dataclass`, which label it as one of Python's own."""
    made = cls.__module__ in ("builtins", "types", "abc") and bool(cls.__flags__ & _HEAP_TYPE)
    return made and not is_exported(cls)


def versions(packages: set[str]) -> dict[str, str]:
    """The versions of Python and of those `packages` that state one."""
    stated = {name: getattr(sys.modules.get(name), "__dict__", {}).get("__version__") for name in packages}
    known = {name: version for name, version in sorted(stated.items()) if isinstance(version, str)}
    return {"Python": "{}.{}".format(*sys.version_info), **known}

"""What must be the same for the rows of two runs to belong in one table."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from jaxem.base.messages import listed
from jaxem.study.fingerprint.first_format import first_fingerprint
from jaxem.study.fingerprint.origins import versions
from jaxem.study.fingerprint.walk import CODE, Dependencies

Manifest = dict[str, Any]

_DIFFERENCES = {
    "key": "its key differs",
    "settings": "its settings are {theirs}, not {ours}",
    "paired": "it has paired={theirs}, not {ours}",
    "precision": "it ran in {theirs}, not {ours}",
}


class Identity:
    """One study, to be compared with the manifest of a folder.

    A manifest's `function` is the name that continues the folder: the user's own, or a hash. Beside a hash
    stand those of each variable (`reads`), of any that the run itself changed, as it left them (`left`), and
    of `files`, with the `versions` of the libraries.
    """

    def __init__(self, function: Callable[..., Any], name: str | None, options: dict[str, Any]) -> None:
        self._function = function
        self._options = options
        self._dependencies = Dependencies(function) if name is None else None
        self._name = self._dependencies.name if self._dependencies else str(name)

    def manifest(self) -> Manifest:
        """The record of this study."""
        record = {"function": self._name, **self._options}
        if dependencies := self._dependencies:
            record |= {
                "reads": dependencies.hashes,
                "files": dependencies.files,
                "versions": versions(dependencies.libraries),
            }
        return record

    def after_run(self, theirs: Manifest) -> Manifest:
        """A folder's manifest once this study has added rows to it."""
        if not self._dependencies:
            return theirs
        # An estimator that the function refits, say, is the same estimator to the next call.
        now = Dependencies(self._function)
        record = self.manifest() | theirs
        first = record["reads"] | record["files"]
        left = {label: new for label, new in (now.hashes | now.files).items() if new != first.get(label)}
        return record | {"left": left} if left or "left" in record else record

    def refusal(self, theirs: Manifest) -> str | None:
        """Why the rows of a folder are another study's, and the remedy."""
        reasons = [
            text.format(theirs=theirs.get(part), ours=self._options[part])
            for part, text in _DIFFERENCES.items()
            if theirs.get(part) != self._options[part]
        ]
        # A folder that has no record of a setting cannot be refused for it.
        reasons += [
            f"it ran with {name}={value!r}, not {self._options['jax'][name]!r}"
            for name, value in theirs.get("jax", {}).items()
            if self._options["jax"].get(name, value) != value
        ]
        remedy = "Use another path, or delete that folder."
        if how := self._how_function_differs(theirs):
            reasons.insert(0, f"its function differs, {how}")
            if upgrades := self._upgrades(theirs):
                remedy = f"It ran under {upgrades}, which alone can make such a difference. {remedy}"
            remedy += f" If the change leaves its results valid, pass name={theirs.get('function')!r}."
        return f"{'; '.join(reasons)}. {remedy}" if reasons else None

    def doubts(self, theirs: Manifest) -> list[str]:
        """What may have changed unseen since the rows of a folder that is not refused were written."""
        if not (dependencies := self._dependencies):
            return []
        found = []
        if "reads" not in theirs:
            if dependencies.deep:
                found.append(f"an earlier jaxem kept no full record of {listed(sorted(dependencies.deep))}")
        elif changed := _changed(dependencies.hashes, theirs["reads"], theirs):
            found.append(f"the function itself writes to {listed(changed)}, whose contents differ")
        if dependencies.opaque:
            found.append(f"the state of {listed(sorted(dependencies.opaque))} cannot be compared")
        if changed := _changed(dependencies.files, theirs.get("files", {}), theirs):
            found.append(f"the function names the file {listed(changed)}, whose contents differ")
        if upgrades := self._upgrades(theirs):
            found.append(f"they were computed under {upgrades}")
        return found

    def _how_function_differs(self, theirs: Manifest) -> str | None:
        dependencies = self._dependencies
        if dependencies and "reads" in theirs:
            changed = _changed(dependencies.hashes, theirs["reads"], theirs)
            edited = [label for label in changed if label not in dependencies.written]
            if CODE in edited:
                return "in its code or in the arguments bound to it"
            return f"in {listed(edited)}, which it reads" if edited else None
        name = str(theirs.get("function"))
        may_be_first_format = dependencies is not None and re.fullmatch("[0-9a-f]{16}", name)
        if name == self._name or (may_be_first_format and name == first_fingerprint(self._function)):
            return None
        return "in its code, in a value that it reads, or in the name= given to it"

    def _upgrades(self, theirs: Manifest) -> str:
        ours = versions(self._dependencies.libraries) if self._dependencies else {}
        pairs: Iterable[tuple[str, str]] = theirs.get("versions", {}).items()
        return ", ".join(
            f"{name} {old} (not {ours[name]})" for name, old in pairs if ours.get(name, old) != old
        )


def _changed(ours: dict[str, str], first: dict[str, str], theirs: Manifest) -> list[str]:
    """A label that only one side has needs no mention: whatever reads it differs too."""
    left = theirs.get("left", {})
    return [
        label for label, new in ours.items() if label in first and new not in (first[label], left.get(label))
    ]

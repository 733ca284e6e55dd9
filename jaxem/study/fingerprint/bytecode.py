"""How a function uses what lies outside it. Read from bytecode, since a prompt keeps no source."""

import dis
import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_STORES = ("STORE_SUBSCR", "STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
_GENERATORS = ("default_rng", "RandomState", "Random", "SystemRandom", "SeedSequence", "PCG64", "MT19937")
# More functions than any one study reaches.
_REMEMBERED = 1024


class Use(NamedTuple):
    """One mention of an outer variable."""

    name: str
    is_global: bool  # or else it belongs to an enclosing function
    attributes: tuple[str, ...]  # ("b", "c") for a.b.c
    is_store: bool  # as in a = 1, a += 1, a[i] = 1 or a.b = 1
    rebinds: bool  # as in the first two


class References(NamedTuple):
    """What a function, with those nested in it, takes from outside."""

    uses: tuple[Use, ...]
    imports: tuple[tuple[str, int], ...]  # each module's name, and its count of leading dots
    names: frozenset[str]  # every global and attribute
    makes_unseeded_generator: bool


def find_references(code: types.CodeType) -> References:
    """The outer variables, imports and names that `code` mentions."""
    # Code objects compare equal without regard to the names of their free variables in some versions.
    return _find_references(code, code.co_freevars)


@functools.lru_cache(_REMEMBERED)
def _find_references(code: types.CodeType, free: tuple[str, ...]) -> References:
    uses = []
    imports = []
    names = set()
    unseeded = False
    for block in _blocks(code):
        steps = [s for s in dis.get_instructions(block) if s.opname not in ("EXTENDED_ARG", "PUSH_NULL")]
        names.update(block.co_names)
        uses += [use for use in _uses(steps) if use.is_global or use.name in free]
        imports += [(s.argval, steps[i - 2].argval) for i, s in enumerate(steps) if s.opname == "IMPORT_NAME"]
        unseeded |= any(
            step.argval in _GENERATORS and after.opname in ("PRECALL", "CALL") and after.arg == 0
            for step, after in itertools.pairwise(steps)
            if isinstance(step.argval, str)
        )
    return References(tuple(uses), tuple(imports), frozenset(names), unseeded)


def behaviour_of(code: types.CodeType, docstring: str | None = None) -> list[Any]:
    """What decides the behaviour of `code`: not its comments, docstring, line numbers or local names."""
    constants = [None if constant is docstring else constant for constant in code.co_consts]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [code.co_code, code.co_exceptiontable, code.co_names, code.co_freevars, arguments, constants]


def _blocks(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _blocks(constant)


def _uses(steps: list[dis.Instruction]) -> Iterator[Use]:
    def start(step: dis.Instruction) -> tuple[Any, Any]:
        return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)

    # The target of an assignment begins where its variable does.
    targets = {start(step) for step in steps if step.opname in _STORES and None not in start(step)}
    for i, step in enumerate(steps):
        is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")
        if is_global or step.opname.endswith("DEREF"):
            chain = itertools.takewhile(lambda after: after.opname in _ATTRIBUTES, steps[i + 1 :])
            attributes = tuple(s.argval for s in chain)
            rebinds = step.opname in _STORES
            yield Use(step.argval, is_global, attributes, rebinds or start(step) in targets, rebinds)

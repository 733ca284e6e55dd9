"""Translate a result to a JSON tree plus plain arrays, and back.

Decoding only ever builds containers, arrays, pandas objects and registered records.

A file's header has `version` (of the format), `written_by` (the version of jaxem) and `result`, a tree.
In the tree, JSON's null, booleans, numbers and strings stand for themselves.
Every other node is an object with a `type`:

| `type` | other keys | stands for |
| --- | --- | --- |
| `record` | `kind`, `fields` | a result, such as `assam.Fit`, and a node for each field |
| `run` | `kind`, `fields` | an `em.Result`, `em.Replicates` or `em.Starts` |
| `named` | `kind`, `fields` | a named tuple or dataclass of yours inside a `run`, loaded as a named tuple |
| `failure` | `position`, `kind`, `value` | a `mrash.Failure`, with its error's class and message |
| `array`, `scalar` | `name` | the member of that name, as an array or a NumPy scalar |
| `code` | `name` | that member, as a status code that prints its name |
| `tuple`, `list` | `items` | a sequence of nodes |
| `dict` | `keys`, `items` | a mapping |
| `status` | `value` | a `Status`, by its lower-case name |
| `float` | `value` | `nan`, `inf` or `-inf` |
| `date`, `time` | `value` | an ISO 8601 date or timestamp |
| `missing` | | `pandas.NA` |
| `objects` | `shape`, `items` | an array of mixed values, such as identifiers |
| `frame` | `index`, `columns`, `items` | a data frame, with a node for each column |
| `series` | `index`, `name`, `values` | a series |
| `index` | `names`, `items` | row or column labels, with a node for each level |
| `range` | `range`, `name` | labels from a start, a stop and a step |
| `categorical` | `codes`, `categories`, `ordered` | a categorical column |
| `column` | `dtype`, `items` | a column of another pandas dtype, such as text or nullable integers |
"""

import collections
import dataclasses
import datetime
import importlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxem import em
from jaxem.base.status import NamedCode, Status
from jaxem.errors import FitError
from jaxem.frontend.failure import Failure
from jaxem.frontend.results import KINDS, Record

# Importing these registers every kind of record. The list is fixed, so a file cannot choose what is imported.
_MODULES_WITH_RECORDS = (
    "jaxem.frontend.formula",
    "jaxem.ash",
    "jaxem.mrash",
    "jaxem.assam",
    "jaxem.classic",
    "jaxem.genetics",
)
_RUNS = {"Result": em.Result, "Replicates": em.Replicates, "Starts": em.Starts}
_ERRORS = {kind.__name__: kind for kind in (FitError, MemoryError, RuntimeError, TypeError, ValueError)}


class UnknownContent(Exception):
    """The tree is well formed, but holds something that this version does not know."""


def encode(value: Any, arrays: dict[str, np.ndarray], where: str, in_run: bool = False) -> Any:
    """Return the JSON tree of `value`, adding its arrays to `arrays`.

    Args:
        value: What to encode.
        arrays: The archive's members so far.
        where: The path of `value` within the result, which names its arrays and locates errors.
        in_run: Whether it is part of a run of the user's own model, which may hold the user's own classes.
    """
    in_run = in_run or type(value) in _RUNS.values()

    def child(item: Any, step: str) -> Any:
        return encode(item, arrays, f"{where}.{step}", in_run)

    def children(items: Any, step: str = "") -> list[Any]:
        return [child(item, f"{step}{i}") for i, item in enumerate(items)]

    if isinstance(value, Status):
        return {"type": "status", "value": str(value)}
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.generic):
        kind = "code" if isinstance(value, NamedCode) else "scalar"
        return {**encode(np.asarray(value), arrays, where), "type": kind}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, np.ma.MaskedArray):
        array = np.asarray(value)
        if array.dtype.kind in "OT":
            return {"type": "objects", "shape": list(array.shape), "items": children(array.flat)}
        if array.dtype.kind in "biufcmMSU":
            arrays[where] = array
            return {"type": "array", "name": where}
    if isinstance(value, Record) and KINDS.get(value._kind) is type(value):
        fields = {name: child(getattr(value, name), name) for name in _field_names(value)}
        return {"type": "record", "kind": value._kind, "fields": fields}
    if isinstance(value, Failure):
        message = "\n".join([str(value.error), *getattr(value.error, "__notes__", ())])
        return {
            "type": "failure",
            "position": value.position,
            "kind": type(value.error).__name__,
            "value": message,
        }
    if in_run and (hasattr(value, "_fields") or dataclasses.is_dataclass(value)):
        fields = {name: child(getattr(value, name), name) for name in _field_names(value)}
        kind = "run" if type(value) in _RUNS.values() else "named"
        return {"type": kind, "kind": type(value).__name__, "fields": fields}
    if type(value) in (tuple, list):
        return {"type": type(value).__name__, "items": children(value)}
    if type(value) is dict:
        return {"type": "dict", "keys": children(value, "key"), "items": children(value.values())}
    if value is pd.NA:
        return {"type": "missing"}
    if isinstance(value, datetime.date):
        kind = "time" if isinstance(value, datetime.datetime) else "date"
        return {"type": kind, "value": value.isoformat()}
    if isinstance(value, pd.DataFrame):
        parts = {"index": child(value.index, "index"), "columns": child(value.columns, "columns")}
        return {"type": "frame", **parts, "items": children(_cells(column) for _, column in value.items())}
    if isinstance(value, pd.Series):
        parts = {"index": child(value.index, "index"), "name": child(value.name, "name")}
        return {"type": "series", **parts, "values": child(_cells(value), "values")}
    if isinstance(value, pd.RangeIndex):
        return {
            "type": "range",
            "range": [value.start, value.stop, value.step],
            "name": child(value.name, "name"),
        }
    if isinstance(value, pd.Index):
        by_position = value.set_names([None] * value.nlevels)  # a level may be named 0
        levels = children(_cells(by_position.get_level_values(i)) for i in range(value.nlevels))
        return {"type": "index", "names": children(value.names, "name"), "items": levels}
    if isinstance(value, pd.Categorical):
        parts = {"codes": child(value.codes, "codes"), "categories": child(value.categories, "categories")}
        return {"type": "categorical", **parts, "ordered": bool(value.ordered)}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return {"type": "column", "dtype": str(value.dtype), "items": children(value.tolist())}
    raise TypeError(
        f"Cannot save {where}, of type {type(value).__name__}: a saved file holds numbers, text, arrays, "
        "data frames and jaxem's own results, and never pickles."
    )


def _field_names(value: Any) -> Sequence[str]:
    return value._fields if isinstance(value, tuple) else [field.name for field in dataclasses.fields(value)]  # type: ignore[attr-defined]


def _cells(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild what `encode` was given."""
    if not isinstance(node, dict):
        return node

    def part(key: str) -> Any:
        return decode(node[key], arrays)

    def parts(key: str = "items") -> list[Any]:
        return [decode(item, arrays) for item in node[key]]

    def fields() -> dict[str, Any]:
        return {name: decode(item, arrays) for name, item in node["fields"].items()}

    match node["type"]:
        case "status":
            return Status[node["value"].upper()]
        case "float":
            return float(node["value"])
        case "array":
            return arrays[node["name"]]
        case "scalar":
            return arrays[node["name"]][()]
        case "code":
            return NamedCode(arrays[node["name"]])
        case "run":
            return _RUNS[node["kind"]](**fields())
        case "named":  # the user's class is never imported, so a named tuple stands in for it
            return collections.namedtuple(node["kind"], node["fields"], rename=True)(*fields().values())
        case "objects":
            return np.fromiter(parts(), dtype=object).reshape(node["shape"])
        case "record":
            return _build(node["kind"], fields())
        case "failure":
            kind = _ERRORS.get(node["kind"])
            error = kind(node["value"]) if kind else RuntimeError(f"{node['kind']}: {node['value']}")
            return Failure(node["position"], error)
        case "tuple":
            return tuple(parts())
        case "list":
            return parts()
        case "dict":
            return dict(zip(parts("keys"), parts(), strict=True))
        case "missing":
            return pd.NA
        case "date":
            return datetime.date.fromisoformat(node["value"])
        case "time":
            return pd.Timestamp(node["value"])
        case "frame":
            index = part("index")
            columns = {j: pd.Series(cells, dtype=cells.dtype) for j, cells in enumerate(parts())}
            if any(len(column) != len(index) for column in columns.values()):  # pandas would pad them
                raise ValueError(f"a table declares {len(index):,} rows, and its columns hold another number")
            frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
            return frame.set_axis(index, axis=0).set_axis(part("columns"), axis=1)
        case "series":
            cells = part("values")
            return pd.Series(cells, dtype=cells.dtype, index=part("index"), name=part("name"))
        case "range":
            return pd.RangeIndex(*node["range"], name=part("name"))
        case "index":
            pairs = zip(parts(), parts("names"), strict=True)
            levels = [
                pd.Index(cells, dtype=cells.dtype, name=name, tupleize_cols=False) for cells, name in pairs
            ]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        case "categorical":
            return pd.Categorical.from_codes(part("codes"), part("categories"), ordered=node["ordered"])
        case "column":
            return pd.array(parts(), dtype=node["dtype"])
        case other:
            raise UnknownContent(f"a value of type {other!r}")


def _build(kind: str, fields: dict[str, Any]) -> Record:
    for module in _MODULES_WITH_RECORDS:
        if kind not in KINDS:
            importlib.import_module(module)
    if kind not in KINDS:
        raise UnknownContent(f"a result of kind {kind!r}")
    if unknown := fields.keys() - {field.name for field in dataclasses.fields(KINDS[kind])}:
        raise UnknownContent(f"the field {min(unknown)!r} of {kind}")
    return KINDS[kind](**fields)

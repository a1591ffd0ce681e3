"""Values to JSON and arrays, and back, with no pickle. ``docs/storage.md`` gives the format."""

from __future__ import annotations

import datetime
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import StorageError

# Labels that are stored as text. A subclass comes before its base.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "timedelta": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}
_LISTS = {
    "tuple": ["items"],
    "dict": ["keys", "values"],
    "range": ["limits"],
    "frame": ["columns"],
    "multiindex": ["levels"],
}
_MOST_TEXT = 100_000_000  # Characters in a column that is given pandas' own type for text.


class Codec:
    """Turns values into a JSON tree whose arrays are kept in a list beside it.

    Parameters
    ----------
    records : mapping of str to type
        The dataclasses and named tuples that may occur, by their names in the file.
    arrays : list of ndarray
    """

    def __init__(self, records: Mapping[str, type], arrays: list[np.ndarray]) -> None:
        self.records = records
        self.arrays = arrays
        self._names = {record: name for name, record in records.items()}

    def encode(self, value: Any) -> Any:
        """Return the JSON form of a value."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, bool | int | str) or (
            isinstance(value, float) and math.isfinite(value)
        ):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, parts = self._take_apart(value)
        return {"type": kind, **{name: self.encode(part) for name, part in parts.items()}}

    def _take_apart(self, value: Any) -> tuple[str, dict[str, Any]]:
        if type(value) in self._names:
            names = (
                [field.name for field in fields(value)] if is_dataclass(value) else value._fields
            )
            return self._names[type(value)], {name: getattr(value, name) for name in names}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return "array", {"number": len(self.arrays) - 1}
        if isinstance(value, tuple):
            return "tuple", {"items": list(value)}
        if isinstance(value, Mapping):
            return "dict", {"keys": list(value), "values": list(value.values())}
        if isinstance(value, pd.DataFrame):
            columns = [column for _, column in value.items()]
            return "frame", {"rows": len(value), "columns": columns}
        if isinstance(value, pd.RangeIndex):
            return "range", {"limits": [value.start, value.stop, value.step], "name": value.name}
        if isinstance(value, pd.MultiIndex):
            return "multiindex", {
                "levels": [value.get_level_values(i) for i in range(value.nlevels)]
            }
        if isinstance(value, pd.Index):
            return "index", {"column": pd.Series(value)}
        if isinstance(value, pd.Series):
            return "column", {"name": value.name, **_column_parts(value)}
        return _label_parts(value)

    def decode(self, node: Any) -> Any:
        """Return the value of a JSON form."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        parts = {name: self.decode(part) for name, part in node.items() if name != "type"}
        return self._build(node["type"], parts)

    def _build(self, kind: str, parts: dict[str, Any]) -> Any:
        if kind in self.records:
            return self.records[kind](**parts)
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][2](parts["text"])
        return self.arrays[parts["number"]] if kind == "array" else _BUILDERS[kind](**parts)


class Outline(Codec):
    """Decodes with headers for arrays, and a `range` of its length for each table or index.

    That takes no memory beyond the document's, whatever sizes a damaged one claims.
    """

    def __init__(self, records: Mapping[str, type], headers: Sequence[Any]) -> None:
        super().__init__(records, [])
        self._unused = dict(enumerate(headers))
        self._ranges: list[range] = []

    def range_bytes(self, apart_from: object) -> int:
        """Return the room that the document's ranges would take as arrays of 8-byte numbers."""
        return sum(8 * len(each) for each in self._ranges if each is not apart_from)

    def _build(self, kind: str, parts: dict[str, Any]) -> Any:
        for name in _LISTS.get(kind, ()):
            if not isinstance(parts[name], list):
                raise ValueError(f"a {kind} needs a list of {name}")
        if kind in self.records or kind in ("tuple", "dict"):
            return super()._build(kind, parts)
        if kind == "array":
            if parts["number"] not in self._unused:  # Used again, it could be copied without end.
                raise ValueError(f"array {parts['number']!r:.20} is missing, or is used twice")
            return self._unused.pop(parts["number"])
        if kind == "range":
            self._ranges.append(range(*parts["limits"]))
            return self._ranges[-1]
        if kind == "column":
            if len(parts["values"].shape) != 1:
                raise ValueError("a column is not of one dimension")
            return range(len(parts["values"]))
        if kind == "index":
            return self._common([parts["column"]])
        if kind == "multiindex":
            return self._common(parts["levels"])
        if kind == "frame":
            return self._common(parts["columns"], range(parts["rows"]))
        if kind not in _AS_TEXT and kind not in _BUILDERS:
            raise ValueError(f"there is no type {kind!r:.40}")
        return None

    def _common(self, columns: list[Any], *others: range) -> range:
        lengths = {len(each) for each in (*columns, *others)}
        if len(lengths) != 1 or not all(isinstance(each, range) for each in columns):
            raise ValueError("a table's columns differ in length")
        return range(lengths.pop())


def _label_parts(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return "timestamp", {"text": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    for kind, (base, to_text, _) in _AS_TEXT.items():
        if isinstance(value, base):
            return kind, {"text": to_text(value)}
    raise StorageError(
        f"A value of type {type(value).__name__} ({value!r:.40}) cannot be saved. Convert such "
        "labels to text before the fit."
    )


def _column_parts(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return {"values": column.to_numpy()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat
        return {
            "values": labels.codes.to_numpy(),
            "labels": labels.categories,
            "ordered": labels.ordered,
        }
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return {"values": codes, "labels": list(labels), "infer": column.dtype != object}


def _column(
    name: Any, values: np.ndarray, labels: Any = None, ordered: Any = None, infer: bool = False
) -> pd.Series:
    if labels is None:
        return pd.Series(values, name=name)
    if ordered is not None:
        return pd.Series(pd.Categorical.from_codes(values, labels, ordered), name=name)  # type: ignore[arg-type]
    # That type holds a copy of its label for each row, where objects share one.
    longest = max((len(label) for label in labels if isinstance(label, str)), default=0)
    infer = infer and longest * len(values) <= _MOST_TEXT
    distinct = pd.Series(labels, dtype=None if infer else object, name=name)
    return distinct.iloc[values].reset_index(drop=True)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": lambda rows, columns: pd.DataFrame(
        {each.name: each for each in columns}, pd.RangeIndex(rows)
    ),
    "range": lambda limits, name: pd.RangeIndex(*limits, name=name),
    "multiindex": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda column: pd.Index(column, dtype=column.dtype, tupleize_cols=False),
    "column": _column,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "interval": pd.Interval,
    "period": pd.Period,
}

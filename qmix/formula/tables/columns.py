"""Columns as people bring them, made into plain numbers or labels, or refused with the cause."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from qmix.errors import DataError, listed, warn

_NUMBER_LIKE = r"[<>≤≥~]?=?\s*[-+−]?[$€£]?\s*(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?"
_DATE_LIKE = r"(1[6-9]|2[01])\d\d([-/](0[1-9]|1[0-2])\b|Q\d)|\d\d?[-/.]\w\w?\w?[-/.]\d\d"
_BLANKS = ("", ".", "?", "nan", "NaN", "<NA>", "NaT")
_PERHAPS_BLANKS = ("NA", "na", "N/A", "n/a", "#N/A", "NULL", "-")
_FEW_LEVELS = 12
_MOST_NAMES = 6  # A longer list is likelier to be labels, of the wrong length.


def as_frame(data: Any) -> pd.DataFrame:
    """Return any common kind of table as a DataFrame, without copying one that already is."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        one_row = all(isinstance(key, str) for key in data.index)
        return (
            pd.DataFrame([data.to_dict()], index=[data.name or 0]) if one_row else data.to_frame()
        )
    if hasattr(data, "to_pydict"):  # Arrow. Its own types keep integers whole beside nulls.
        return data.to_pandas(
            types_mapper=lambda kind: None if hasattr(kind, "ordered") else pd.ArrowDtype(kind)
        )
    if hasattr(data, "collect_schema") and not hasattr(data, "get_columns"):
        raise DataError("The data are a lazy Polars query. Pass its .collect().")
    if hasattr(data, "get_columns"):  # Polars, whose own conversion needs pyarrow.
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping | list) or getattr(getattr(data, "dtype", None), "names", None):
        one_row = isinstance(data, Mapping) and all(
            np.ndim(value) == 0 and not isinstance(value, Mapping) for value in data.values()
        )
        try:
            return pd.DataFrame([dict(data)] if one_row else data)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from error
    raise DataError(
        "The data must be a table with named columns (a pandas or Polars DataFrame, an Arrow "
        f"table or a dict), not {type(data).__name__}."
    )


def is_names(values: Any, n_rows: int) -> bool:
    """Tell whether values that should be one for each row are a list of columns' names instead."""
    return (
        isinstance(values, list | tuple | set)
        and 0 < len(values) <= _MOST_NAMES
        and len(values) != n_rows
        and all(isinstance(each, str) for each in values)
        and len(set(values)) == len(values)
    )


def _from_polars(column: Any) -> Any:
    if column.dtype.is_nested() or (column.dtype.is_integer() and column.null_count()):
        return pd.Series(column.to_list(), dtype=object)  # As floats, long labels would merge.
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_numpy(), categories=list(column.dtype.categories))
    return column.to_numpy()


def without_views(column: pd.Series) -> pd.Series:
    """Replace Arrow's view types, with which pandas can do nothing, not even pick rows."""
    if "_view" not in str(column.dtype):
        return column
    values = column.array.__arrow_array__().to_pylist()  # type: ignore[attr-defined]
    return pd.Series(values, column.index, object, column.name)


def plain(column: pd.Series, whole: bool) -> pd.Series:
    """Return a column that has no missing values with a numpy or categorical type.

    Integers become floats, whose powers cannot overflow in silence, unless they must stay `whole`.
    """
    column = without_views(column).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    kind = column.dtype.kind
    if kind in "mM":
        is_arrow = isinstance(column.dtype, pd.ArrowDtype)
        return plain(pd.Series(column.tolist(), name=column.name), whole) if is_arrow else column
    if kind not in "biufc":
        column = column.astype(object)
        if (found := types.infer_dtype(column)) in ("date", "datetime") and not whole:
            return pd.to_datetime(column, utc=found == "datetime" and column[0].tzinfo is not None)
        if found == "mixed" and not all(map(types.is_hashable, column)):
            odd = [value for value in column if not types.is_hashable(value)]
            raise DataError(
                f"{column.name} holds lists or tables, such as {odd[0]!r:.60}. Give each value a "
                "row of its own, as DataFrame.explode does."
            )
        kinds = {
            "boolean": "b",
            "integer": "i",
            "floating": "f",
            "mixed-integer-float": "f",
            "decimal": "f",
        }
        kind = kinds.get(found, "O")
    if kind == "b":
        return column.astype(bool)
    if kind in "iu" and whole:
        fits = not len(column) or -(2**63) <= column.min() <= column.max() < 2**63
        return column.astype(np.int64 if fits else object)
    return column.astype(float) if kind in "iuf" else column


def kind_of(column: pd.Series) -> str:
    """Return ``"number"``, ``"date"`` or ``"label"`` for a plain column."""
    kind = column.dtype.kind
    return "number" if kind in "biuf" else "date" if kind in "mM" else "label"


def _texts(column: pd.Series) -> pd.Series:
    """Return the distinct strings of a column."""
    return pd.Series([value for value in column.unique() if isinstance(value, str)], dtype=object)


def _text_message(name: str, column: pd.Series) -> str:
    texts = _texts(column)
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    odd = unreadable[~unreadable.str.strip().str.fullmatch(_NUMBER_LIKE).astype(bool)]
    if len(texts) and not len(unreadable):
        return (
            f"{name} holds text or labels, such as {listed(texts)}, where numbers are expected. A "
            "row that is not used, such as one of units under the header, can cause that. Convert "
            "the column with pandas.to_numeric(errors='coerce')."
        )
    shown = next((part for part in (odd, unreadable) if len(part)), column.unique())
    return (
        f"{name} holds text or labels, such as {listed(shown)}, where numbers are expected. Read "
        "the file with the right decimal=, thousands= and na_values=, or convert the column with "
        "pandas.to_numeric."
    )


def looks_numeric(column: pd.Series) -> bool:
    """Tell whether a column of text is, for the most part, numbers."""
    if column.dtype != object:
        return False
    codes, values = pd.factorize(column)
    like = pd.Series(values, dtype=object).astype(str).str.strip().str.fullmatch(_NUMBER_LIKE)
    like = like.to_numpy(dtype=bool)
    return bool(like.mean() > 0.5 or like[codes].mean() > 0.8)


def check_text_covariate(name: str, column: pd.Series, bare: bool) -> None:
    """Keep numbers that were read as text from becoming a factor in silence."""
    if not looks_numeric(column):
        if bare and kind_of(column) == "label":
            _check_meant_as_categories(name, column)
        return
    values = pd.Series(column.unique(), dtype=object).astype(str)
    if not bare or len(values) > _FEW_LEVELS or not values.str.fullmatch(r"-?\d+(\.\d+)?").all():
        raise DataError(f"{_text_message(name, column)} If they are categories, write C({name}).")
    warn(
        f"{name} holds numbers as text ({listed(values)}), so it is used as categories. Write "
        f"C({name}) to say so, or convert it with pandas.to_numeric to fit a slope."
    )


def _check_meant_as_categories(name: str, column: pd.Series) -> None:
    """Warn of many levels that are dates, or numbers that were read as text and made categories."""
    values = pd.Series(list(column.unique()), dtype=object)
    if len(values) <= _FEW_LEVELS:
        return
    texts = values.astype(str).str.strip()
    kind = "dates" if texts.str.match(_DATE_LIKE).mean() > 0.5 else "numbers"
    units = texts.str.extract(r"^-?[\d.,]+\s*([^\d\s]+)$")[0]
    with_unit = units.notna().all() and units.str.removesuffix("s").nunique() == 1
    many = isinstance(values[0], str) and len(values) > 50 and looks_numeric(values)
    if kind == "dates" or with_unit or many:
        warn(
            f"{name} is used as {len(values)} categories, but holds {kind} "
            f"({listed(values, 3)}). Write C({name}) to say so, or convert it to a number to fit a "
            "slope."
        )


def as_seen(label: object) -> str:
    """Return a label as a reader sees it: with no outer spaces, and one code for each letter."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return text.strip()


def seen_name(name: object) -> str | None:
    """Return a column's name as a reader sees it, with no byte-order mark, however decoded."""
    return as_seen(name.removeprefix("\xef\xbb\xbf")) if isinstance(name, str) else None


def check_labels(name: str, column: pd.Series) -> None:
    """Refuse labels that stand for a missing value or that differ only by spaces."""
    if kind_of(column) != "label":
        return
    values = pd.Series(list(column.unique()), dtype=object)
    stripped = values.map(as_seen).astype(object)
    if (blank := stripped.isin(_BLANKS)).any():
        raise DataError(
            f"{name} has the label {listed(values[blank])}, which looks like a missing value. "
            "Replace it by NaN (na_values= in read_csv) to drop those rows, or give it a name."
        )
    if (twins := stripped.duplicated(keep=False)).any():
        found = values[twins].sort_values(key=lambda _: stripped[twins])
        spaces = found.astype(str).str.strip().nunique() == stripped[twins].nunique()
        first, second = found.iloc[:2]
        cure = "astype(str).str.strip()" if spaces else f"replace({{{second!a}: {first!a}}})"
        raise DataError(
            f"{name} has labels that differ only by spaces, by type or by unseen characters: "
            f"{listed(found)}. Make them one with data[{name!r}].{cure}, or rename them."
        )
    signed = stripped.str.startswith("+").any()  # Then a dash is a minus.
    if (blank := stripped.isin(_PERHAPS_BLANKS[: -1 if signed else None])).any():
        warn(
            f"{name} has the label {listed(values[blank])}, which is kept as a label of its own. "
            "If it stands for a missing value, replace it by NaN to drop those rows."
        )
    folded = stripped.map(_folded)
    if (twins := folded.duplicated(keep=False)).any():
        by_case = stripped[twins].str.casefold().nunique() == folded[twins].nunique()
        how, cure = ("case", "str.lower()") if by_case else ("zeros", "astype(float)")
        warn(
            f"{name} has labels that differ only by {how}, and they are kept apart: "
            f"{listed(values[twins].sort_values(key=lambda _: folded[twins]))}. If they mean the "
            f"same, use data[{name!r}].{cure}."
        )


def _folded(text: str) -> str:
    return text.casefold().removesuffix(".0").removesuffix(" 00:00:00").lstrip("0")


def loosely(label: Any) -> Any:
    """Return what is left of a label without its type, case, spaces, zeros and time zone."""
    if isinstance(label, tuple):
        return tuple(map(loosely, label))
    return _folded(as_seen(label.tz_localize(None) if isinstance(label, pd.Timestamp) else label))


def check_new_labels(
    name: str | None, unknown: Iterable[Any], known: Iterable[Any], noun: str
) -> None:
    """Refuse a label in new data that is only another spelling of one in the fit."""
    fitted = {loosely(label): label for label in known}
    if twins := [label for label in unknown if loosely(label) in fitted]:
        raise DataError(
            f"{name} has the label {listed(twins)}, which differs from a {noun} of the fit only by "
            f"its type, case, spaces or leading zeros: {listed([fitted[loosely(twins[0])]])}. "
            "Write it as it was in the fit, or make a new one clearly new."
        )


def blanks(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that look like a missing value."""
    return [label for label in labels if as_seen(label) in (*_BLANKS, *_PERHAPS_BLANKS, "inf")]


def numbers(name: str, column: pd.Series) -> np.ndarray:
    """Return a column that must be numeric as floats."""
    column = plain(column, whole=False)
    if kind_of(column) == "date":
        raise DataError(f"{name} holds dates or durations. Make it a number, in the unit you want.")
    if kind_of(column) != "number":
        raise DataError(_text_message(name, column))
    return column.to_numpy(dtype=float)


def check_finite(values: np.ndarray, names: list[str], index: pd.Index) -> None:
    """Refuse infinities, and NaN that a transform has made. `values` has a column for each name."""
    if np.isfinite(values).all():
        return
    bad = ~np.isfinite(values.reshape(len(index), -1))
    column = int(bad.any(axis=0).argmax())
    rows = bad[:, column]
    raise DataError(
        f"{names[column]} is infinite or undefined in {rows.sum()} of the rows (index "
        f"{listed(index[rows])}). Look for infinities in the data, and for the logarithm or root "
        "of a value that has none. Correct those rows, or set them to NaN to have them dropped."
    )

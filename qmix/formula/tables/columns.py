"""Columns as people bring them, made into numbers or labels, or refused with the cause."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from qmix.errors import DataError, listed, warn

_NUMBER_LIKE = r"[<>≤≥~]?=?\s*[-+−]?[$€£]?\s*(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?"
_BEYOND_LIMIT = r"\s*[<>≤≥]"
_DATE_LIKE = r"(1[6-9]|2[01])\d\d([-/](0[1-9]|1[0-2])\b|Q\d)|\d\d?[-/.]\w\w?\w?[-/.]\d\d"
_FEW_LEVELS = 12  # So few distinct values may well be meant as categories.
_MANY_LEVELS = 50  # More categories that all read as numbers are hardly meant as such.
# Text is taken for numbers if over this share of its distinct values, or of its rows, reads so.
_NUMERIC_SHARE_OF_VALUES = 0.5
_NUMERIC_SHARE_OF_ROWS = 0.8
_MOST_NAMES = 6  # A longer list is likelier to be labels, of the wrong length.
# numpy's letter for each kind of number that pandas may find in a column of objects.
_NUMPY_KINDS = {
    "boolean": "b",
    "integer": "i",
    "floating": "f",
    "mixed-integer-float": "f",
    "decimal": "f",
}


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


def is_list_of_names(values: Any, n_rows: int) -> bool:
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


def simplify_dtype(column: pd.Series, keep_integers: bool) -> pd.Series:
    """Return a column that has no missing values with a numpy or categorical type.

    Integers become floats, whose powers cannot overflow in silence, unless `keep_integers`.
    """
    column = without_views(column).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    kind = column.dtype.kind
    if kind in "mM":
        is_arrow = isinstance(column.dtype, pd.ArrowDtype)
        return (
            simplify_dtype(pd.Series(column.tolist(), name=column.name), keep_integers)
            if is_arrow
            else column
        )
    if kind not in "biufc":
        column = column.astype(object)
        if (inferred := types.infer_dtype(column)) in ("date", "datetime") and not keep_integers:
            return pd.to_datetime(
                column, utc=inferred == "datetime" and column[0].tzinfo is not None
            )
        if inferred == "mixed" and not all(map(types.is_hashable, column)):
            odd = [value for value in column if not types.is_hashable(value)]
            raise DataError(
                f"{column.name} holds lists or tables, such as {odd[0]!r:.60}. Give each value a "
                "row of its own, as DataFrame.explode does."
            )
        kind = _NUMPY_KINDS.get(inferred, "O")
    if kind == "b":
        return column.astype(bool)
    if kind in "iu" and keep_integers:
        fits = not len(column) or -(2**63) <= column.min() <= column.max() < 2**63
        return column.astype(np.int64 if fits else object)
    return column.astype(float) if kind in "iuf" else column


def kind_of(column: pd.Series) -> str:
    """Return ``"number"``, ``"date"`` or ``"label"`` for a column of a simplified type."""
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
    if len(limited := unreadable[unreadable.str.match(_BEYOND_LIMIT)]) and not len(odd):
        option = "left" if limited.iloc[0].strip()[0] in "<≤" else "right"
        limit = limited.iloc[0].strip("<>≤≥= ")
        return (
            f"{name} holds text or labels, such as {listed(limited)}, where numbers are expected. "
            "For a censored response, put the limit itself there, as pandas.to_numeric("
            f"column.astype(str).str.lstrip('<>≤≥= ')) does. Then pass {option}={limit} to lqmm or "
            "nlqmm, on the scale of the formula's left side, or a column if the limits differ."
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
    return bool(
        like.mean() > _NUMERIC_SHARE_OF_VALUES or like[codes].mean() > _NUMERIC_SHARE_OF_ROWS
    )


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
    many = isinstance(values[0], str) and len(values) > _MANY_LEVELS and looks_numeric(values)
    if kind == "dates" or with_unit or many:
        warn(
            f"{name} is used as {len(values)} categories, but holds {kind} "
            f"({listed(values, 3)}). Write C({name}) to say so, or convert it to a number to fit a "
            "slope."
        )


def as_floats(name: str, column: pd.Series) -> np.ndarray:
    """Return a column that must be numeric as floats."""
    column = simplify_dtype(column, keep_integers=False)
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

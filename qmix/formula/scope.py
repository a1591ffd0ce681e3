"""The names in a formula that are not columns: the caller's functions and variables."""

from __future__ import annotations

import builtins
import copy
from collections import ChainMap
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, FormulaError, suggestion, user_frame, warn
from qmix.formula.contrasts import storable
from qmix.formula.tables.columns import seen_name, without_views
from qmix.formula.terms import Uses
from qmix.formula.transforms import BUILT_IN, IN_R

_VECTORS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray)


def callers_names() -> MutableMapping[str, Any]:
    """Return the names that the user's calling code can see."""
    frame, _ = user_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame is not None else {}


def column_of(table: pd.DataFrame, name: str) -> pd.Series | None:
    """Return the column or index level of this name, or a column whose name looks the same."""
    if name in table.index.names and name not in table.columns:
        return pd.Series(table.index.get_level_values(name), index=table.index)
    alike = (
        [name]
        if name in table.columns
        else [each for each in table if seen_name(each) == seen_name(name)]
    )
    if not alike:
        return None
    if table.columns.nlevels > 1 and isinstance(table[alike[0]], pd.DataFrame):
        raise DataError("The data's columns have several levels of names. Give each one name.")
    if len(alike) > 1 or isinstance(column := table[alike[0]], pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
    return without_views(column).rename(name)


def check_rows(table: pd.DataFrame) -> None:
    """Refuse a table with no rows, before anything is looked for in it."""
    if not len(table):
        lacks = "no rows" if table.shape[1] else "no rows and no columns"
        raise DataError(
            f"The table is empty: it has {lacks}. Check the filter, merge or file that made it."
        )


def misread(table: pd.DataFrame) -> str | None:
    """Return a hint if the table has no columns, or those of a file with another separator."""
    if not table.shape[1]:
        return "The table is empty: it has no columns."
    if table.shape[1] == 1 and any(mark in str(table.columns[0]) for mark in ";,\t|"):
        return f"Its only column is {table.columns[0]!r}: read the file with the right sep=."
    return None


def no_column(name: str, table: pd.DataFrame) -> str:
    """Return the message for a name that is not a column."""
    hint = misread(table) or suggestion(name, table.columns)
    return f"The data have no column {name!r}. {hint}".strip()


def aligned(name: str, values: Any, table: pd.DataFrame) -> pd.Series:
    """Return values given apart from the table as one of its columns."""
    # A list may be ragged, which numpy takes only as objects.
    shape = np.shape(np.array(values, object) if isinstance(values, list | tuple) else values)
    if shape != (len(table),):
        raise DataError(
            f"{name} has the shape {shape}, but needs one value for each of the {len(table)} rows."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values).set_axis(table.index)
    if values.index.equals(table.index):
        return values
    if values.index.is_unique and table.index.isin(values.index).all():
        return values.reindex(table.index)
    raise DataError(
        f"{name} has a different index from the data. Give it the same one, or pass its values "
        "with .to_numpy() if they are in the same order."
    )


def _is_data(value: Any) -> bool:
    return isinstance(value, (*_VECTORS, list)) or np.isscalar(value)


def resolve(
    used: Uses, table: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the columns that the names stand for, and whatever else they need from the caller."""
    columns, scope = {}, {}
    for name in sorted(used.bare | used.read):
        value, exact = names.get(name), name in table.columns or name in table.index.names
        # The caller's variable of just this name comes before a column that only looks like it.
        column = (
            column_of(table, name) if exact or name in used.bare or not _is_data(value) else None
        )
        vector = isinstance(value, _VECTORS) or (name in used.bare and isinstance(value, list))
        if column is not None and (exact or not vector):
            columns[name] = column
        elif vector and (name in used.bare or np.shape(value) == (len(table),)):  # type: ignore[arg-type]
            columns[name] = aligned(name, value, table)
        elif name in used.bare or not (
            name in names or name in BUILT_IN or hasattr(builtins, name)
        ):
            raise FormulaError(no_column(name, table))
        elif isinstance(value, pd.DataFrame) and len(value) == len(table):
            raise FormulaError(
                f"The formula takes columns from the table {name}, whose rows may not match the "
                "data's. Name the columns alone, and join any others to the data first."
            )
        elif name in names and value is not BUILT_IN.get(name):
            # A later change to the caller's list or array must not change predictions.
            scope[name] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
    for name in sorted(used.called):
        # math's functions take no arrays, and patsy's would forget what they learn.
        foreign = str(getattr(names.get(name), "__module__", "")).split(".")[0] in ("math", "patsy")
        if callable(names.get(name)) and not (foreign and name in BUILT_IN):
            scope[name] = names[name]
        elif name == "exp10":  # Saved files may use it, so it keeps that meaning.
            warn("In a formula, exp10(x) is x ** 10. For ten to the power x, write I(10 ** x).")
        elif name == "offset":
            raise FormulaError(
                "offset() must be a fixed term by itself, as in 'y ~ x + offset(w)'."
            )
        elif name not in BUILT_IN and not hasattr(builtins, name):
            cure = f"Define or import it where you make the model. {suggestion(name, BUILT_IN)}"
            raise FormulaError(
                f"The formula calls {name}(), which is not defined. {IN_R.get(name, cure)}"
            )
    return columns, {name: storable(value) for name, value in scope.items()}

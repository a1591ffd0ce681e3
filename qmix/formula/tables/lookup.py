"""Finding a column in a table, and matching values given apart from it to its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, suggestion
from qmix.formula.tables.columns import without_views
from qmix.formula.tables.labels import visible_name


def column_of(table: pd.DataFrame, name: str) -> pd.Series | None:
    """Return the column or index level of this name, or a column whose name looks the same."""
    if name in table.index.names and name not in table.columns:
        return pd.Series(table.index.get_level_values(name), index=table.index)
    alike = (
        [name]
        if name in table.columns
        else [each for each in table if visible_name(each) == visible_name(name)]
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


def misread_hint(table: pd.DataFrame) -> str | None:
    """Return a hint if the table has no columns, or those of a file with another separator."""
    if not table.shape[1]:
        return "The table is empty: it has no columns."
    if table.shape[1] == 1 and any(mark in str(table.columns[0]) for mark in ";,\t|"):
        return f"Its only column is {table.columns[0]!r}: read the file with the right sep=."
    return None


def no_column_message(name: str, table: pd.DataFrame) -> str:
    """Return the message for a name that is not a column."""
    hint = misread_hint(table) or suggestion(name, table.columns)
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

"""A model's limits and rounding, in the rows of a new table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import DataError
from qmix.formula.design import Layout
from qmix.formula.tables.censoring import Limits, intervals, limits_by_row
from qmix.formula.tables.columns import check_finite
from qmix.formula.tables.lookup import column_of


class Recorded(NamedTuple):
    """New rows, as `Rows.limits` and `Sample` describe the fit's."""

    y: np.ndarray
    limits: np.ndarray | None = None
    reach: np.ndarray | None = None


def limit_columns(layout: Layout) -> list[str]:
    """Return the columns that the model's limits and rounding are read from."""
    stated = () if layout.censoring is None else layout.censoring.options
    return [value for value in stated if isinstance(value, str)]


def as_recorded(
    layout: Layout, table: pd.DataFrame, places: np.ndarray, y: np.ndarray | None
) -> Recorded:
    """Return the limits of a table's rows at `places`, with any responses moved to them.

    Rows with no responses may lack a column of limits, and then have none.
    """
    unknown = np.full(len(places), np.nan)
    if (censoring := layout.censoring) is None:
        return Recorded(unknown if y is None else y)
    options: dict[str, float | pd.Series | None] = {}
    for option, value in zip(Limits._fields, censoring.options, strict=True):
        column = column_of(table, value) if isinstance(value, str) else None
        if column is not None:
            options[option] = column.iloc[places]
        elif isinstance(value, str) and y is not None:
            raise DataError(
                f"{option}= differs by row, so responses cannot be read without a column "
                f"{value!r}. Add it to the table, with NaN in rows that have none. A model made "
                "from arrays takes no such column: make it from a formula."
            )
        else:
            options[option] = None if isinstance(value, str) else value
    limits = limits_by_row(options, len(places))
    if y is None:
        return Recorded(unknown, limits)
    moved, reach = intervals(y, limits, censoring.origin)
    check_finite(moved, [layout.response], table.index[places])
    return Recorded(moved, limits, reach)

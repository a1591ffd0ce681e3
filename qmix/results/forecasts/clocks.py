"""The time of each of the fit's rows, by the name that a forecast gives."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmix.errors import OptionError
from qmix.formula.design import Design
from qmix.formula.tables.labels import visible_name
from qmix.formula.tables.lookup import column_of
from qmix.formula.tables.times import as_times, likely_times
from qmix.inference.forecasts.lessons import Clock

HOW_TO_KEEP = (
    "A model keeps the times that its formula uses, and other columns of numbers or dates that "
    "look like one. Sort the fit's table by that column, and make the model again."
)


def _tables(design: Design) -> list[pd.DataFrame]:
    """Return the tables that may hold a time: the formula's variables, and the other times."""
    if (rows := design.rows) is None:
        return []
    if rows.frame is None:
        return [pd.DataFrame(rows.restore(rows.sample.x), columns=design.layout.x_names)]
    return [rows.frame] if rows.times is None else [rows.frame, rows.times]


def column_in_fit(design: Design, name: str) -> pd.Series | None:
    """Return the fit's column of this name, if it kept one."""
    if not isinstance(name, str):
        raise OptionError(f"time= takes the name of a column, not {type(name).__name__}.")
    found = (column_of(table, name) for table in _tables(design))
    return next((column for column in found if column is not None), None)


def clock_of(design: Design, name: str) -> Clock:
    """Return the clock of this name. It has no values if the fit did not keep them."""
    column = column_in_fit(design, name)
    if column is None or design.rows is None:
        return Clock(str(visible_name(name)))
    return Clock(str(visible_name(name)), as_times(name, column)[design.rows.order])


def likely_clocks(design: Design) -> list[str]:
    """Return the names of the fit's columns that look like a time."""
    if design.rows is None:
        return []
    variables, *others = _tables(design)
    response = design.layout.response
    in_formula = likely_times(variables, np.arange(len(variables)), design.unit_codes(), [response])
    return [*in_formula, *(str(name) for table in others for name in table)]

"""The time of each of the fit's rows, by the name that a forecast gives."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmix.errors import OptionError
from qmix.formula.design import Design
from qmix.formula.tables.labels import visible_name
from qmix.formula.tables.lookup import column_of
from qmix.formula.tables.times import as_times, likely_times, time_kind
from qmix.formula.terms import uses
from qmix.inference.forecasts.lessons import Clock

HOW_TO_KEEP = (
    "A model keeps the times that its formula uses, and other columns of numbers or dates that "
    "look like one. Put 'time' in that column's name, or sort the fit's table by it, and make "
    "the model again."
)


def _tables(design: Design) -> list[pd.DataFrame]:
    """Return the tables that may hold a time: the formula's variables, and the other times."""
    if (rows := design.rows) is None:
        return []
    if rows.frame is None:
        return [pd.DataFrame(rows.restore(rows.sample.x), columns=design.layout.x_names)]
    return [rows.frame] if rows.times is None else [rows.frame, rows.times]


def _response_variables(design: Design) -> frozenset[str]:
    """Return the names on the formula's left side."""
    if design.coding is None or design.coding.response is None:
        return frozenset([design.layout.response])
    used = uses(design.coding.response)
    return used.bare | used.read


def check_time_name(design: Design, name: object) -> None:
    """Refuse a value of time= that cannot name a time."""
    if not isinstance(name, str):
        raise OptionError(f"time= takes the name of a column, not {type(name).__name__}.")
    if name == design.layout.response:
        raise OptionError(f"time={name!r} is the response. Name the column that orders the rows.")


def kind_in_fit(design: Design, name: str) -> str | None:
    """Return what the fit's time of this name held, if that is known."""
    if kind := (design.layout.time_kinds or {}).get(str(visible_name(name))):
        return kind
    column = _column_in_fit(design, name)
    return None if column is None else time_kind(column)


def _column_in_fit(design: Design, name: str) -> pd.Series | None:
    """Return the fit's column of this name, if it kept one."""
    found = (column_of(table, name) for table in _tables(design))
    return next((column for column in found if column is not None), None)


def clock_of(design: Design, name: str) -> Clock:
    """Return the clock of this name. It has no values if the fit did not keep them."""
    column = _column_in_fit(design, name)
    if column is None or design.rows is None:
        return Clock(str(visible_name(name)))
    return Clock(str(visible_name(name)), as_times(name, column)[design.rows.order])


def likely_clocks(design: Design) -> list[str]:
    """Return the names of the fit's columns that look like a time."""
    if design.rows is None:
        return []
    variables, *others = _tables(design)
    places = np.arange(len(variables))
    in_formula = likely_times(variables, places, design.unit_codes(), _response_variables(design))
    return [*in_formula, *(str(name) for table in others for name in table)]

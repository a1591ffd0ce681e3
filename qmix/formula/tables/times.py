"""Columns that hold a time. A forecast may name one that the formula did not."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

from qmix.errors import DataError, listed
from qmix.formula.tables.columns import as_floats, kind_of, simplify_dtype, without_views
from qmix.formula.tables.labels import visible_name
from qmix.formula.tables.values import LARGEST_SIZE

NUMBERS = "numbers"
DURATIONS = "durations"
DATES = "dates with no time zone"
ZONED_DATES = "dates with a time zone"

_MOST_TIMES = 5
_SCREENED_ROWS = 1000  # Enough to judge a column by, and quick however many columns there are.
_LEAST_MOVES = 0.05  # The share of a group's successive rows between which a time changes.
_ROWS_PER_VISIT = 2  # A schedule's times are shared by this many groups, on average.
_WORDS = (
    "year|yr|quarter|month|week|wk|day|hour|hr|minute|second|age|wave|period|occasion|session|"
    "cycle|order|when|elapsed|followup|t"
)
_NAMED = re.compile(rf"(?<![a-z])({_WORDS})s?(?![a-z])|time|date|visit", re.IGNORECASE)
_NEW_WORD = re.compile("(?<=[a-z])(?=[A-Z])")  # As in studyDay.


def as_times(name: str, column: pd.Series) -> np.ndarray:
    """Return a time as floats, with NaN where it is missing. Dates and durations are in days."""
    column = without_views(column)
    present = column.notna().to_numpy()
    known = _simplified(column[present])
    times = np.full(len(column), np.nan)
    if not len(known):
        return times
    if kind_of(known) == "label":
        if pd.to_numeric(known, errors="coerce").isna().all():
            raise DataError(_labels_message(name, column, known))
        as_floats(name, known)  # Most are numbers, and this names those that are not.
    if known.dtype.kind == "M":
        known = known - pd.Timestamp(0, tz=known.dt.tz).as_unit(known.dt.unit)
    times[present] = known / pd.Timedelta(days=1) if known.dtype.kind == "m" else known
    if np.isinf(times).any():
        raise DataError(f"time={name!r} is infinite in {np.isinf(times).sum()} of the rows.")
    if (np.abs(times) > LARGEST_SIZE).any():
        raise DataError(f"time={name!r} is as large as {np.nanmax(np.abs(times)):g}. Rescale it.")
    return times


def _labels_message(name: str, column: pd.Series, known: pd.Series) -> str:
    head = f"time={name!r} holds labels, such as {listed(known.unique(), 3)}"
    if getattr(column.dtype, "ordered", False):
        return (
            f"{head}, which have an order but no gaps. Give each its time in a column of numbers, "
            "also in the fit's table. If the steps are equal, .cat.codes will do."
        )
    return (
        f"{head}, which have no order and no gaps. Convert them to numbers, or with "
        "pandas.to_datetime."
    )


def _simplified(column: pd.Series) -> pd.Series:
    """Return a column that has no missing values with a numpy type, if it is any kind of time."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    try:
        column = simplify_dtype(column, keep_integers=False)
        inferred = types.infer_dtype(column) if column.dtype == object else None
        if inferred == "period":
            return pd.Series(pd.PeriodIndex(column).to_timestamp())
        return pd.to_timedelta(column) if inferred == "timedelta" else column
    except DataError:
        raise
    except (ValueError, OverflowError) as error:  # Such as dates of which only some have a zone.
        raise DataError(f"{column.name} cannot be read as a time: {error}") from error


def time_kind(column: pd.Series) -> str | None:
    """Return what a time holds, or None if nothing. Times of two kinds cannot be set in order."""
    known = _simplified(without_views(column).dropna())
    if not len(known):
        return None
    if known.dtype.kind == "M":
        return DATES if known.dt.tz is None else ZONED_DATES
    return DURATIONS if known.dtype.kind == "m" else NUMBERS


def likely_times(
    table: pd.DataFrame, places: np.ndarray, groups: np.ndarray, skipped: Collection[str] = ()
) -> dict[str, pd.Series]:
    """Return the few columns that are most like a time, the likeliest first.

    A time varies within groups. It also holds dates, is named as times are, runs one way down every
    group's rows, or is a schedule that the groups share. `places` are the table's rows that are
    used, and `groups` their groups, numbered from zero.
    """
    enough = np.cumsum(np.bincount(groups)).searchsorted(_SCREENED_ROWS)
    screened = np.flatnonzero(groups <= enough)
    screened = screened[np.argsort(groups[screened], kind="stable")][: 2 * _SCREENED_ROWS]
    groups = groups[screened]
    if not (groups[1:] == groups[:-1]).any():
        return {}
    columns = {name: column for name, column in _columns(table).items() if name not in skipped}
    signs = {}
    # The fit does not use these columns, so one that cannot be read is no fault. It is no time.
    for name, column in columns.items():
        with suppress(DataError):
            if any(own := _signs(name, column, places[screened], groups)):
                signs[name] = own
    found: dict[str, pd.Series] = {}
    for name in sorted(signs, key=signs.__getitem__, reverse=True):
        column = without_views(columns[name]).iloc[places]
        with suppress(DataError):
            as_times(name, column)
            found[name] = column
        if len(found) == _MOST_TIMES:
            break
    return found


def _signs(name: str, column: pd.Series, rows: np.ndarray, groups: np.ndarray) -> tuple[bool, ...]:
    """Return the signs of a time that some rows show, the surest first. They are in groups."""
    dated = False
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        times = column.to_numpy()[rows].astype(float)  # Ten times as quick, for a wide table.
    elif _may_be_time(column, rows):
        column = without_views(column).iloc[rows]
        times = as_times(name, column)
        dated = time_kind(column) != NUMBERS
    else:
        return ()
    follows = groups[1:] == groups[:-1]
    rises = (times[1:] > times[:-1])[follows]
    falls = (times[1:] < times[:-1])[follows]
    if (rises | falls).mean() < _LEAST_MOVES:
        return ()
    distinct, codes = np.unique(times, return_inverse=True)
    shared = _ROWS_PER_VISIT * len(distinct) <= len(times)
    schedule = shared and np.diff(np.sort(groups * len(distinct) + codes)).all()
    named = _NAMED.search(_NEW_WORD.sub(" ", name)) is not None
    return dated or named, not (rises.any() and falls.any()), bool(schedule)


def _may_be_time(column: pd.Series, rows: np.ndarray) -> bool:
    """Tell quickly whether a column could hold a time. Most that cannot are text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.categories.to_numpy()
    elif column.dtype == object:
        values = column.to_numpy()[rows]
    else:
        return column.dtype.kind in "iufmM" or isinstance(column.dtype, pd.PeriodDtype)
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "date", "timedelta", "period")
    return types.infer_dtype(values).startswith(kinds)


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns and the index's named levels, less any whose name is not its own alone."""
    levels = [
        (name, pd.Series(table.index.get_level_values(place)))
        for place, name in enumerate(table.index.names)
        if isinstance(name, str) and name not in table.columns
    ]
    named = [(visible_name(name), column) for name, column in (*table.items(), *levels)]
    twice = pd.Index([name for name, _ in named], dtype=object).duplicated(False)
    return {
        name: column
        for (name, column), repeated in zip(named, twice, strict=True)
        if name and not repeated
    }

"""Columns that hold a time. A forecast may name one that the formula did not."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from qmix.errors import DataError, listed
from qmix.formula.tables.columns import as_floats, kind_of, simplify_dtype, without_views
from qmix.formula.tables.labels import visible_name

_MOST_TIMES = 3
_SCREENED_ROWS = 1000  # Enough to judge a column by, and quick however many columns there are.
_LEAST_MOVES = 0.05  # The share of a group's successive rows between which a time changes.
_ROWS_PER_VISIT = 2  # A schedule's times are shared by this many groups, on average.
_WORDS = "time|date|year|yr|month|week|wk|day|hour|minute|age|visit|wave|period|occasion|order|t"
_NAMED = re.compile(rf"(?<![a-z])({_WORDS})s?(?![a-z])|time|date|visit", re.IGNORECASE)


def as_times(name: str, column: pd.Series) -> np.ndarray:
    """Return a time as floats, with NaN where it is missing. Dates and durations are in days."""
    present = column.notna().to_numpy()
    known = _simplified(column[present])
    times = np.full(len(column), np.nan)
    if kind_of(known) == "label" and len(known):
        if pd.to_numeric(known, errors="coerce").isna().all():
            raise DataError(
                f"time={name!r} holds labels, such as {listed(known.unique(), 3)}, which have no "
                "order and no gaps. Convert them to numbers, or with pandas.to_datetime."
            )
        as_floats(name, known)  # Most are numbers, and this names those that are not.
    if known.dtype.kind == "M":
        known = known - pd.Timestamp(0, tz=known.dt.tz).as_unit(known.dt.unit)
    times[present] = known / pd.Timedelta(days=1) if known.dtype.kind == "m" else known
    if np.isinf(times).any():
        raise DataError(f"time={name!r} is infinite in {np.isinf(times).sum()} of the rows.")
    return times


def _simplified(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return simplify_dtype(column, keep_integers=False)


def plain_times(column: pd.Series) -> pd.Series:
    """Return a column of numbers or dates with a numpy type, and its missing values as NaN."""
    present = column.notna().to_numpy()
    return (
        _simplified(column[present]).set_axis(np.flatnonzero(present)).reindex(range(len(column)))
    )


def is_dated(column: pd.Series) -> bool:
    """Tell whether a time holds dates or durations, and not plain numbers."""
    return kind_of(_simplified(column.dropna())) == "date"


def likely_times(
    table: pd.DataFrame, places: np.ndarray, groups: np.ndarray, skipped: Collection[str] = ()
) -> list[str]:
    """Return the few columns that are most like a time, the likeliest first.

    A time varies within groups. It also holds dates, is named as times are, runs one way down every
    group's rows, or is a schedule that the groups share. `places` are the table's rows that are
    used, and `groups` their groups, numbered from zero.
    """
    enough = np.cumsum(np.bincount(groups)).searchsorted(_SCREENED_ROWS)
    screened = np.flatnonzero(groups <= enough)
    screened = screened[np.argsort(groups[screened], kind="stable")][: 2 * _SCREENED_ROWS]
    groups = groups[screened]
    follows = groups[1:] == groups[:-1]
    if not follows.any():
        return []
    signs = {}
    for label, column in _columns(table):
        name = visible_name(label)
        if name is None or name in skipped or column.dtype.kind not in "iufmM":
            continue
        column = without_views(column).iloc[places[screened]]
        try:
            times = as_times(name, column)
        except DataError:  # A column with infinities is no time, and the fit does not use it.
            continue
        moves = np.diff(times)[follows]
        if (np.abs(moves) > 0).mean() < _LEAST_MOVES:
            continue
        one_way = not (moves < 0).any() or not (moves > 0).any()
        distinct = len(np.unique(times))
        never_twice = len(np.unique(groups + 1j * times)) == len(times)
        schedule = never_twice and _ROWS_PER_VISIT * distinct <= len(times)
        own = (column.dtype.kind in "mM" or bool(_NAMED.search(name)), one_way, schedule)
        if any(own):
            signs[name] = own
    return sorted(signs, key=signs.__getitem__, reverse=True)[:_MOST_TIMES]


def _columns(table: pd.DataFrame) -> list[tuple[object, pd.Series]]:
    """Return the columns and the index's named levels, less any whose name is not its own alone."""
    levels = [
        (name, pd.Series(table.index.get_level_values(place)))
        for place, name in enumerate(table.index.names)
        if name is not None and name not in table.columns
    ]
    named = [*table.items(), *levels]
    twice = pd.Index([visible_name(name) for name, _ in named], dtype=object).duplicated(False)
    return [each for each, repeated in zip(named, twice, strict=True) if not repeated]

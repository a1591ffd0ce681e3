"""From the tables of a question to arrays: the rows asked about, and their history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.sample import Covariates
from qmix.errors import DataError, OptionError, listed
from qmix.formula.arrays import array_rows
from qmix.formula.checks import measured_columns
from qmix.formula.coding import RESPONSE, Coding, NewRows
from qmix.formula.design import Layout
from qmix.formula.tables.censoring import recorded, sides
from qmix.formula.tables.columns import as_floats, as_frame, check_finite
from qmix.formula.tables.factors import Factor
from qmix.formula.tables.labels import check_labels, check_new_labels
from qmix.formula.tables.lookup import column_of, no_column_message
from qmix.formula.tables.times import NUMBERS, as_times, time_kind
from qmix.formula.tables.values import check_covariates, check_response
from qmix.inference.forecasts.lessons import Lessons
from qmix.inference.forecasts.working import UNKNOWN, Visits
from qmix.results.forecasts.clocks import check_time_name, kind_in_fit
from qmix.results.forecasts.limits import as_recorded
from qmix.results.predictor import match
from qmix.results.protocols import Forecasting

_ARRAYS = ("endog", "exog", "groups", "exog_re")
_STAND_IN_ROWS = 20  # For each typical response, when a history is checked beside the fit's values.


class Arrays(NamedTuple):
    """What a model made from arrays takes beside the fixed design."""

    endog: Any = None
    groups: Any = None
    exog_re: Any = None


class Table(NamedTuple):
    """A table's complete rows, coded. The levels of `visits` are filled in once all are read."""

    visits: Visits
    keys: list[pd.Series | None]
    places: np.ndarray  # Where each row is in the input.
    index: pd.Index  # Of the input.
    frame: pd.DataFrame  # The whole input, to look other columns up in.
    time_kind: str | None = None  # What its time holds.
    limits: np.ndarray | None = None  # As in `Rows`.
    reach: np.ndarray | None = None  # As in `Sample`, if it has responses.

    @property
    def labels(self) -> pd.Index:
        """The index of the complete rows."""
        return self.index[self.places]

    def recorded(self, layout: Layout, latent: np.ndarray) -> np.ndarray:
        """Return forecasts of the complete rows, within their limits and rounded."""
        if layout.censoring is None or self.limits is None:
            return latent
        return recorded(latent, self.limits, layout.censoring.origin)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return values for every row of the input, with NaN where it is not complete."""
        spread = np.full((len(self.index), *values.shape[1:]), np.nan)
        spread[self.places] = values
        return spread


class Question(NamedTuple):
    """The rows asked about, and any history."""

    asked: Table
    history: Table | None


def factors_of(layout: Layout) -> list[Factor]:
    """Return the grouping factors, be there one or several."""
    if layout.factors is not None:
        return layout.factors.each
    keys = list(range(layout.labels.nlevels))
    return [Factor(str(layout.group_name), layout.labels, keys, layout.z_names)]


def level_counts(layout: Layout) -> list[int]:
    """Return the number of levels of each grouping factor. An outline's layout serves too."""
    if layout.factors is None:
        return [len(layout.labels)]
    return [len(factor.labels) for factor in layout.factors.each]


def has_groups(layout: Layout) -> bool:
    """Tell whether a row shares random effects with other rows."""
    return bool(layout.z_names) and layout.group_name is not None


@contextmanager
def _in_history() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In the history: {error}") from None


def read(
    model: Forecasting,
    lessons: Lessons,
    data: Any,
    arrays: Arrays,
    *,
    history: Any,
    time: str | None,
    responses: bool,
) -> Question:
    """Code and check the tables. `responses` says whether the rows asked about need theirs."""
    layout = model.design.layout
    if data is None:
        raise OptionError("Give the rows to be forecast, as a table.")
    if time is not None:
        check_time_name(model.design, time)
    if not has_groups(layout) and (history is not None or time is not None):
        raise OptionError(
            "history= and time= need a model with random effects, and this one has no bar term. "
            "Leave them out, or add one such as (1 | id)."
        )
    # A centile with no history is in the population, whatever group the row is from.
    grouped = has_groups(layout) and not (responses and history is None and time is None)
    coding = None if model.design.coding is None else model.checked_coding()
    past = None
    if history is not None:
        with _in_history():
            if coding is not None:
                history = as_frame(history)
                coding = coding.given(history)
            past = _table(layout, coding, *_unpacked(history, coding), time, True, True)
            _check_history(model, lessons, past, time)
    asked = _table(layout, coding, data, arrays, time, responses, grouped)
    if responses:
        model.check_responses(asked.visits.y)
    if time is not None:
        kinds = {
            "the new rows": asked.time_kind,
            "the history": None if past is None else past.time_kind,
            "the fit": kind_in_fit(model.design, time),
        }
        _check_same_kind(time, {where: kind for where, kind in kinds.items() if kind})
    question = _numbered(layout, Question(asked, past))
    if history is not None or time is not None:
        _check_groups_given(layout, question.asked, "The new rows do")
    return question


def _check_same_kind(time: str, kinds: Mapping[str, str]) -> None:
    if len(set(kinds.values())) > 1:
        held = ", and ".join(f"{kind} in {where}" for where, kind in kinds.items())
        raise DataError(f"time={time!r} holds {held}. Give it in the same way in each.")


def _unpacked(history: Any, coding: Coding | None) -> tuple[Any, Arrays]:
    if coding is not None:
        return history, Arrays()
    if not (isinstance(history, Mapping) and set(_ARRAYS[:3]) <= set(history) <= set(_ARRAYS)):
        raise OptionError(
            f"For a model made from arrays, history= is a dict of {listed(_ARRAYS[:3])}, and of "
            "'exog_re' if the model has one."
        )
    return history["exog"], Arrays(history["endog"], history["groups"], history.get("exog_re"))


def _table(
    layout: Layout,
    coding: Coding | None,
    data: Any,
    arrays: Arrays,
    time: str | None,
    responses: bool,
    grouped: bool,
) -> Table:
    if coding is None:
        new, frame = _of_arrays(layout, data, arrays, responses, grouped)
    elif any(each is not None for each in arrays):
        raise OptionError(
            "endog=, groups= and exog_re= are for a model made from arrays. With a formula, put "
            "those columns in the table."
        )
    else:
        frame = as_frame(data)
        limited = layout.censoring is not None
        new = (coding.with_response() if responses else coding).code(frame, True, grouped, limited)
    count = len(new.x)
    extra = dict(new.extra)
    places = np.flatnonzero(new.complete)
    y, limits, reach = as_recorded(layout, frame, places, extra.pop(RESPONSE, None))
    assert new.z is not None
    levels = np.full((count, len(factors_of(layout))), UNKNOWN)
    visits = Visits(Covariates(new.x, new.z, extra), levels, y, np.zeros(count))
    table = Table(visits, new.keys, places, new.labels, frame, limits=limits, reach=reach)
    if time is None:
        return table
    if (column := column_of(frame, time)) is None:
        raise DataError(f"time={time!r}: {no_column_message(time, frame)}")
    table = table._replace(
        visits=visits.at(as_times(time, column)[table.places]), time_kind=time_kind(column)
    )
    return _part(table, np.flatnonzero(np.isfinite(table.visits.time)))


def _part(table: Table, rows: np.ndarray) -> Table:
    if len(rows) == len(table.visits):
        return table
    keys = [None if key is None else key.iloc[rows] for key in table.keys]
    limits, reach = (None if each is None else each[rows] for each in (table.limits, table.reach))
    table = table._replace(keys=keys, limits=limits, reach=reach)
    return table._replace(visits=table.visits.take(rows), places=table.places[rows])


def _of_arrays(
    layout: Layout, exog: Any, arrays: Arrays, responses: bool, grouped: bool
) -> tuple[NewRows, pd.DataFrame]:
    """Return the rows of a model made from arrays, and their fixed design as a table."""
    if arrays.groups is not None and not grouped:
        raise OptionError("groups= does not apply here: these rows are taken in the population.")
    new = array_rows(layout, exog, arrays.exog_re, arrays.groups, True)
    values = np.full((len(new.complete), len(layout.x_names)), np.nan)
    values[new.complete] = new.x
    frame = pd.DataFrame(values, columns=layout.x_names)
    if not responses:
        return new, frame
    if np.shape(arrays.endog) != new.complete.shape:
        raise DataError("endog= must give the response of each row.")
    indexed = isinstance(arrays.endog, pd.Series) and isinstance(exog, pd.DataFrame)
    if indexed and not arrays.endog.index.equals(exog.index):
        raise DataError(
            "endog and exog have different indexes, so their rows may not match. Align them, or "
            "pass plain arrays."
        )
    given = pd.Series(np.asarray(arrays.endog))
    complete = new.complete & given.notna().to_numpy()
    y = as_floats(layout.response, given[complete])
    if layout.censoring is None:  # Otherwise it is checked once it is moved to its limits.
        check_finite(y, [layout.response], new.labels[complete])
    kept = complete[new.complete]
    assert new.z is not None
    keys = [None if key is None else key[kept] for key in new.keys]
    return NewRows(new.x[kept], new.z[kept], {RESPONSE: y}, keys, complete, new.labels), frame


def _columns_of(factor: Factor, table: Table) -> list[pd.Series] | None:
    """Return the variables that make a factor, if the table has them all."""
    found = [table.keys[key] if key < len(table.keys) else None for key in factor.keys]
    present = [column for column in found if column is not None]
    return present if len(present) == len(found) else None


def _check_groups_given(layout: Layout, table: Table, who: str) -> None:
    factors = factors_of(layout)
    if lacking := [each.name for each in factors if _columns_of(each, table) is None]:
        raise DataError(
            f"{who} not give the groups ({', '.join(lacking)}), by which a history is matched with "
            "the rows to be forecast."
        )


def _check_history(model: Forecasting, lessons: Lessons, history: Table, time: str | None) -> None:
    """Make the checks that the fit's table had. Strays show beside values like the fit's."""
    layout = model.design.layout
    _check_groups_given(layout, history, "The rows do")
    for factor in factors_of(layout):
        for name, column in zip(
            factor.labels.names, _columns_of(factor, history) or (), strict=True
        ):
            check_labels(str(name), column)
    if not len(history.visits):
        return
    rows = history.visits.covariates
    model.check_responses(history.visits.y)
    copies = max(_STAND_IN_ROWS, len(history.visits) // len(lessons.response.typical))
    typical = np.repeat(lessons.response.typical, copies)
    if np.ptp(typical) > 0:
        measured = history.visits.y[sides(history.reach, len(history.visits)) == 0]
        check_response(f"{layout.response} in the history", np.r_[typical, measured])
    names = [*layout.x_names, *layout.z_names, *sorted(rows.extra)]
    ranges = dict(zip(names, lessons.ranges.T, strict=True))
    columns = measured_columns(layout.x_names, rows.x, rows.extra)
    beside = {
        name: np.r_[np.linspace(ranges[name][0], ranges[name][1], len(typical)), own]
        for name, own in columns.items()
    }
    if time is not None and history.time_kind == NUMBERS:
        beside.setdefault(time, history.visits.time)
    check_covariates({f"In the history, {name}": values for name, values in beside.items()})


def _as_index(columns: list[pd.Series], rows: np.ndarray) -> pd.Index:
    keys = [column[rows].astype(object) for column in columns]
    return pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0].infer_objects())


def _numbered(layout: Layout, question: Question) -> Question:
    """Give each row its levels: the fit's numbers, and then numbers that both tables share."""
    tables = [table for table in (question.history, question.asked) if table is not None]
    levels = [table.visits.levels.copy() for table in tables]
    for place, factor in enumerate(factors_of(layout)):
        seen: pd.Index | None = None
        for table, own in zip(tables, levels, strict=True):
            if (columns := _columns_of(factor, table)) is None or not len(own):
                continue
            codes = match(columns, len(own), factor.labels, factor.name, "zero")
            if (is_new := codes < 0).any():
                labels = _as_index(columns, is_new)
                fresh = labels.unique()
                if seen is not None and len(fresh := fresh[seen.get_indexer(fresh) < 0]):
                    check_new_labels(factor.name, fresh, seen, "group", "the history")
                seen = fresh if seen is None else seen.append(fresh) if len(fresh) else seen
                codes[is_new] = len(factor.labels) + seen.get_indexer(labels)
            own[:, place] = codes
    numbered = [
        table._replace(visits=replace(table.visits, levels=own))
        for table, own in zip(tables, levels, strict=True)
    ]
    return Question(numbered[-1], None if question.history is None else numbered[0])

"""The rows of a person's coming visits: their times, and what the covariates will be by then."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import DataError, OptionError, listed
from qmix.formula.tables.columns import as_frame, kind_of
from qmix.formula.tables.lookup import column_of, no_column_message
from qmix.formula.tables.times import as_times
from qmix.results.forecasts.clocks import clock_of, likely_clocks
from qmix.results.plots.people import Person, columns_in, keys_of_means
from qmix.results.plots.sheets import like

_IN_STEP = 0.98  # Of a covariate's squared changes, the share that one rate must explain.
_ONE_WAY = 0.95  # Of its changes, the share in one direction that makes a drift,
_OFTEN = 0.3  # if it changes between this share of visits. A switch, made once, is no drift.
_SURE_STEPS = 5  # Chance seldom gives a person this many changes in one direction.
_DIGITS = 9  # To which a value that is moved on is rounded, so that a whole number stays one.


class Future(NamedTuple):
    """The coming visits of one person."""

    rows: pd.DataFrame
    carried: list[str]  # The variables that are as at the last visit,
    moved: list[str]  # those that have gone on with time,
    given: list[str]  # and those that the user gave.


def future_of(result: Any, person: Person, time: str, at: Any) -> Future:
    """Return the rows to forecast. The person's visits are in order of time."""
    coding = result.model.checked_coding()
    past = person.rows
    given = _given(result, person, time, at)
    ahead = as_times(time, given[time]) - as_times(time, past[time])[-1]
    if (ahead <= 0).any():
        raise OptionError(
            f"at= must come after the last visit, at {time} = {past[time].iloc[-1]}. To forecast "
            "an earlier time, leave the later visits out of the history."
        )
    rows = past.iloc[[-1] * len(given)].reset_index(drop=True)
    groups = {*columns_in(coding, coding.group), *keys_of_means(coding)}
    variables = coding.variables(effects=True)
    future = Future(rows, [], [], [])
    for name in past:
        if name in given:
            rows[name] = given[name]
        if name == time or name in person.keys or name not in {*variables, *groups}:
            continue
        if name in given:
            future.given.append(name)
        elif name not in groups and (rate := _rate(result, person, name, time)):
            rows[name] = _later(past[name], rate * ahead)
            future.moved.append(name)
        else:
            future.carried.append(name)
    return future


def _given(result: Any, person: Person, time: str, at: Any) -> pd.DataFrame:
    """Return what ``at=`` says of this person's coming visits, in order of time."""
    if at is None:
        at = _next_visit(result, person, time)
    if isinstance(at, Mapping) and not any(map(pd.api.types.is_list_like, at.values())):
        at = {name: [value] for name, value in at.items()}
    is_table = isinstance(at, Mapping) or hasattr(at, "columns")
    table = as_frame(at) if is_table else like(at, person.rows[time], "at=").to_frame()
    if column_of(table, time) is None:
        raise DataError(f"In at=: {no_column_message(time, table)}")
    if isinstance(at, Mapping) and (unknown := [name for name in at if name not in person.rows]):
        raise OptionError(f"at= has {listed(unknown)}, which the model does not use.")
    for name, value in person.keys.items():
        if (column := column_of(table, name)) is not None:
            table = table[(column == value).to_numpy(dtype=bool, na_value=False)]
    if not len(table):
        raise DataError(f"at= has no row for {person.name}.")
    found = {name: column_of(table, name) for name in person.rows}
    columns = {
        name: like(column, person.rows[name], "at=")
        for name, column in found.items()
        if column is not None and name in {time, *_inputs(result)}
    }
    return pd.DataFrame(columns).sort_values(time, kind="stable", ignore_index=True)


def _inputs(result: Any) -> list[str]:
    coding = result.model.design.coding
    return [*coding.variables(effects=True), *columns_in(coding, coding.group)]


def _next_visit(result: Any, person: Person, time: str) -> Any:
    """Return the next level of a time that is a factor, or else one usual gap ahead."""
    column = person.rows[time]
    last = column.iloc[-1]
    if not result.model.is_continuous(time):
        coding = result.model.design.coding
        later = [
            level
            for matrix in coding.fixed
            for factor, levels in matrix.levels.items()
            if columns_in(coding, [factor]) == [time]
            for level in levels
            if not isinstance(level, str) and level > last
        ]
        if not later:
            raise OptionError(
                f"The formula takes {time} as a factor, which has no level after {last}, so there "
                "is no next visit to forecast. Leave the last visit out of the history."
            )
        return min(later)
    gaps = np.diff(np.unique(as_times(time, column)))
    pace = result.forecaster().pace(clock_of(result.model.design, time))
    if pace is None and not len(gaps):
        raise OptionError(f"Nothing shows the usual gap in {time} between visits. Give at=.")
    return _later(column, np.array([np.median(gaps) if pace is None else pace.usual_gap]))


def _later(column: pd.Series, changes: np.ndarray) -> pd.Series:
    """Return a column's last value plus these changes, which for dates are in days."""
    if kind_of(column) == "date":
        return column.iloc[-1] + pd.Series(pd.to_timedelta(changes, "D")).dt.round("us")
    return pd.Series(column.iloc[-1] + changes).round(_DIGITS)


def _steps(values: pd.Series, times: np.ndarray, groups: np.ndarray) -> tuple[Any, Any]:
    """Return the changes of a variable and of time from each visit of a group to its next."""
    order = np.lexsort([times, groups])
    if kind_of(values) == "label":  # Each label that is new to its group is a step forward.
        seen = pd.DataFrame({"group": groups[order], "label": values.to_numpy()[order]})
        moves = np.diff(pd.factorize(seen.label)[0]) != 0
        changes = moves * np.where(seen.duplicated()[1:], -1.0, 1.0)
    else:
        changes = np.diff(as_times(str(values.name), values)[order])
    gaps = np.diff(times[order])
    kept = (np.diff(groups[order]) == 0) & (gaps > 0)
    return changes[kept], gaps[kept]


def _rate(result: Any, person: Person, name: str, time: str) -> float:
    """Return how fast a covariate goes on with time, or zero if it can be carried forward.

    The fit's rows show that, or else the person's own. One that drifts at no steady rate, as a
    column of squared times does, cannot be guessed.
    """
    design = result.model.design
    of_fit = clock_of(design, time).of_fit
    is_label = kind_of(person.rows[name]) == "label"
    if of_fit is not None:
        column = result.model.variables()[name]
        changes, gaps = _steps(column, design.rows.restore(of_fit), design.unit_codes())
        is_suspect = len(changes) >= _SURE_STEPS
    else:
        times = as_times(time, person.rows[time])
        changes, gaps = _steps(person.rows[name], times, np.zeros(len(times)))
        clocks = [*likely_clocks(design), *result.forecaster().lessons.paces]
        is_suspect = name in clocks or len(changes) >= _SURE_STEPS
    if not len(changes):
        drifts = is_suspect
    elif not changes.any():
        return 0.0
    else:
        rate = float(changes @ gaps / (gaps @ gaps))
        explained = rate**2 * (gaps @ gaps) / (changes @ changes)
        # Any one change fits a rate, and a few may nearly do so by chance.
        is_exact = np.isclose(explained, 1) and (len(changes) > 1 or np.isclose(rate, 1))
        is_steady = is_exact or (is_suspect and len(changes) > 1 and explained >= _IN_STEP)
        if is_steady and not is_label:
            return rate
        signs = np.sign(changes[changes != 0])
        one_way = max((signs > 0).mean(), (signs < 0).mean() * (not is_label)) >= _ONE_WAY
        is_switch = np.unique(person.rows[name].astype(str)).size <= 2 and of_fit is None
        drifts = is_suspect and one_way and len(signs) >= _OFTEN * len(changes)
        drifts = drifts and (len(signs) == len(changes) or not is_switch)
    if drifts:
        raise OptionError(
            f"{name} moves with {time}, so it cannot be carried forward, and its rate is not known "
            f"or not steady. Give at= as a table of the coming visits, with {time} and {name}."
        )
    return 0.0

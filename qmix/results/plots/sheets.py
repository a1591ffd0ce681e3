"""What each panel of a reference chart is drawn for: its rows, and the people on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError, listed
from qmix.formula.tables.columns import kind_of
from qmix.formula.tables.times import as_times
from qmix.formula.terms import mean_calls, uses
from qmix.results.plots.drawing import variable
from qmix.results.plots.held import Held, written
from qmix.results.plots.people import MOST_PANELS, Person, keys_of_means, plain

_GRID_POINTS = 200  # Enough for the steps of a count to stand where they should.


class Sheet(NamedTuple):
    """One panel."""

    name: str
    rows: pd.DataFrame  # Along the curves.
    is_smooth: bool  # Whether the curves mean anything between the rows.
    cloud: np.ndarray | None  # Which of the fit's rows are behind them.
    people: list[tuple[Person, np.ndarray]]  # Each with which of the visits are on this panel.
    guide: Person | None  # Whose values the other variables take.
    held: dict[str, Any]
    followed: list[str]  # The variables that change from one of the guide's visits to the next.


def like(values: Any, column: pd.Series, option: str) -> pd.Series:
    """Return one value or several as a column of the same kind, reading dates from text."""
    given = pd.Series(values if pd.api.types.is_list_like(values) else [values], name=column.name)
    if given.empty or given.isna().any():
        raise OptionError(f"{option} needs a value of {column.name}, and none may be missing.")
    given = plain(given)
    if column.dtype.kind == "M" and kind_of(given) != "number":
        try:
            given = pd.to_datetime(given)
        except (TypeError, ValueError):
            raise OptionError(f"{option} needs dates, not {listed(given)}.") from None
        zone = column.dt.tz
        return given.dt.tz_convert(zone) if given.dt.tz else given.dt.tz_localize(zone)
    if kind_of(column) not in ("label", kind_of(given)):
        kind = {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")
        raise OptionError(f"{option} needs {kind} for {column.name}, not {listed(given)}.")
    return given


def given_values(at: Any, sample: pd.DataFrame, several: Sequence[Any]) -> dict[str, pd.Series]:
    """Check ``at=`` against a `sample` of the variables. Only `several` may be lists."""
    if not isinstance(at, Mapping | pd.Series | None):
        raise OptionError(f"at= takes a dict such as {{'age': 50}}, not {type(at).__name__}.")
    items = () if at is None else at.items()
    given = {str(name): like(values, variable(name, sample), "at=") for name, values in items}
    if many := [name for name in given if len(given[name]) > 1 and name not in several]:
        raise OptionError(
            f"at= has several values of {listed(many)}. Give one, or name it in by= for a panel "
            "at each."
        )
    return given


@dataclass(frozen=True)
class Planner:
    """Gives each variable the value in ``at=``, or else the subject's, or else a typical one."""

    model: Any
    names: list[str]  # Of the model's variables.
    x: str
    by: str | None
    at: dict[str, pd.Series]
    people: list[Person]
    fitted: pd.DataFrame | None  # The variables in the fit's rows, unless they were removed.

    def sheets(self) -> list[Sheet]:
        """Return a sheet for each level. People who need different curves get one each."""
        self._check_enough()
        levels = self._levels()
        by_levels = self.by is not None and self.by not in self.at
        held = None
        if self.fitted is not None:
            held = Held.of(self.model, self.x, self.by if by_levels else None)
        if self._share_curves():
            plans = [(level, self.people, "") for level in levels]
        else:
            plans = [
                (level, [person], person.name)
                for person in self.people
                for level in levels
                if self._at_level(person.rows, level).any()
            ]
        if len(plans) > MOST_PANELS + 1:
            raise OptionError(f"This chart would have {len(plans)} panels. Ask for fewer.")
        return [self._sheet(*plan, held) for plan in plans]

    @property
    def _others(self) -> list[str]:
        return [name for name in self.names if name not in (self.x, self.by)]

    def _check_enough(self) -> None:
        lacking = [name for name in self.names if name not in self.at]
        if self.fitted is None and not self.people and lacking:
            raise NotAvailableError(
                f"The data were removed from these results, so the chart needs values of "
                f"{listed(lacking, 12)}. Give subject=, or at= with the two ends of {self.x}, "
                "the levels of any by=, and a value of each other variable."
            )

    def _levels(self) -> list[Any]:
        if self.by is None:
            return [None]
        if self.by in self.at:
            levels = list(self.at[self.by].unique())
        else:
            levels = [] if self.fitted is None else _distinct(self.fitted[self.by])
        own = [level for person in self.people for level in _distinct(person.rows[self.by])]
        return list(dict.fromkeys([*levels, *own]))

    def _at_level(self, rows: pd.DataFrame, level: Any) -> np.ndarray:
        return np.ones(len(rows), bool) if self.by is None else (rows[self.by] == level).to_numpy()

    def _share_curves(self) -> bool:
        """Tell whether one set of curves applies to all of the people."""
        if len(self.people) < 2:
            return True
        rows = pd.concat([person.rows for person in self.people])
        return all(name in self.at or rows[name].nunique() == 1 for name in self._others)

    def _sheet(self, level: Any, people: list[Person], whose: str, held: Held | None) -> Sheet:
        shown = [(person, self._at_level(person.rows, level)) for person in people]
        shown = [(person, here) for person, here in shown if here.any()]
        guide = people[0] if people else None
        cloud = None
        if self.fitted is not None:
            cloud = self._at_level(self.fitted, level)
            is_measure = self.by is not None and self.fitted[self.by].nunique() > MOST_PANELS + 1
            cloud = cloud | is_measure | (not cloud.any())  # No rows stand for such a level.
        code = held.levels.index(level) if held and level in held.levels else 0
        own = [person.rows[self.x][here] for person, here in shown]
        along, is_smooth = self._along(self._span(cloud, guide, held, code), own)
        keys = keys_of_means(self.model.design.coding) if guide else ()
        constant = {}
        paths = {}
        for name in self._others:
            # Where levels have values of their own, as doses, the subject's suit only one level.
            is_by_level = held is not None and len(set(held.values[name])) > 1 and not shown
            if name in self.at:
                constant[name] = self.at[name].iloc[0]
            elif guide is None or is_by_level:
                assert held is not None
                constant[name] = held.values[name][code]
            elif guide.rows[name].nunique() == 1:
                constant[name] = guide.rows[name].iloc[0]
            else:
                glides = self.model.is_continuous(name) and name not in keys
                paths[name] = _path(guide.rows[name], guide.rows[self.x], along, glides)
        own_level = {} if self.by is None else {self.by: level}
        rows = pd.DataFrame({self.x: along, **constant, **paths, **own_level})[self.names]
        parts = [whose, *(f"{name} = {written(value)}" for name, value in own_level.items())]
        title = ", ".join(filter(None, parts))
        return Sheet(title, rows, is_smooth, cloud, shown, guide, constant, list(paths))

    def _span(
        self, cloud: np.ndarray | None, guide: Person | None, held: Held | None, code: int
    ) -> pd.Series:
        """Return values of x that the curves must reach."""
        if self.x in self.at:
            return self.at[self.x]
        if self.fitted is None or held is None:
            return pd.concat([person.rows[self.x] for person in self.people])
        coding = self.model.design.coding
        calls = mean_calls([each.text for each in coding.fixed], coding.scope) if coding else []
        # With its mean held, x within a group cannot range as it does over all of the groups.
        if any(self.x in uses(call.code).read for call in calls):
            keys = {name: held.values[name][code] for name in held.group_keys - {self.x}}
            keys |= {name: self.at[name].iloc[0] for name in keys if name in self.at}
            members = np.all([self.fitted[name] == keys[name] for name in keys], axis=0)
            span = self.fitted[self.x][members & np.ones(len(self.fitted), bool)]
            if (span := span if guide is None else guide.rows[self.x]).nunique() > 1:
                return span
        return self.fitted[self.x][cloud]

    def _along(self, span: pd.Series, own: list[pd.Series]) -> tuple[pd.Series, bool]:
        """Return the values of x for the curves. They include those of the visits."""
        if isinstance(span.dtype, pd.CategoricalDtype):
            own = [each.astype(span.dtype) for each in own]
        values = pd.Series(_distinct(pd.concat([span, *own])), name=self.x)
        is_binary = len(values) == 2 and values.isin([0, 1]).all() and self.x not in self.at
        if kind_of(values) == "label" or not self.model.is_continuous(self.x) or is_binary:
            return values, False
        if len(values) == 1:
            raise OptionError(
                f"There is only one value of {self.x} to draw the chart along. Give its two ends, "
                f"as in at={{{self.x!r}: [low, high]}}."
            )
        first, last = values.iloc[[0, -1]]
        inner = first + pd.Series(np.linspace(0, 1, _GRID_POINTS)[1:-1]) * (last - first)
        grid = pd.concat([values.iloc[[0, -1]], inner, *own])
        return pd.Series(_distinct(grid), name=self.x), True


def _distinct(column: pd.Series) -> list[Any]:
    return list(pd.factorize(column, sort=True)[1])


def _path(values: pd.Series, x: pd.Series, along: pd.Series, glides: bool) -> pd.Series:
    """Return a changing variable along the curves. At each visit it has that visit's value.

    Between visits a measure is interpolated. Anything else is as at the nearest visit.
    """
    if kind_of(along) == "label":
        visits = pd.Index(along).get_indexer(pd.Index(x)).astype(float)
        places = np.arange(len(along), dtype=float)
    else:
        visits = as_times(str(x.name), x)
        places = as_times(str(x.name), along)
    visits, firsts = np.unique(visits, return_index=True)
    values = values.iloc[firsts].reset_index(drop=True)
    is_indicator = values.isin([0, 1]).all()
    if glides and kind_of(values) == "number" and not is_indicator:
        return pd.Series(np.interp(places, visits, values.to_numpy(dtype=float)))
    nearest = np.searchsorted((visits[1:] + visits[:-1]) / 2, places)
    return values.iloc[nearest].reset_index(drop=True)

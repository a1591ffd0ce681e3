"""The law of each new row: find what it is given, and use the calibration for that."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qmix.inference.forecasts import context as contexts
from qmix.inference.forecasts import histories
from qmix.inference.forecasts.calibration import Calibration
from qmix.inference.forecasts.context import Surroundings
from qmix.inference.forecasts.lessons import (
    AHEAD,
    CONTEXT,
    NEXT,
    OTHERS,
    POPULATION,
    Clock,
    Learner,
    Lessons,
    key,
    sorting,
)
from qmix.inference.forecasts.pace import Pace
from qmix.inference.forecasts.predictive import Predictive
from qmix.inference.forecasts.summaries import Given, Summarizer, given_histories
from qmix.inference.forecasts.working import UNKNOWN, Visits, Working
from qmix.runtime.threads import serial_blas


class Part(NamedTuple):
    """The rows that have one kind of forecast, with their laws."""

    rows: np.ndarray
    kind: str
    calibration: Calibration
    predictive: Predictive


class Laws(NamedTuple):
    """The laws of some rows' responses."""

    parts: list[Part]
    gaps: np.ndarray  # Each row's time since its history. Zero if it has none, or there is no time.
    reach: float  # The longest gap that the fit's rows speak for.

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return the quantiles, shape (rows, levels)."""
        values = np.full((len(self.gaps), len(levels)), np.nan)
        with np.errstate(all="ignore"):
            for part in self.parts:
                values[part.rows] = np.column_stack([part.predictive.quantile(q) for q in levels])
        return values

    def chance_under(self, y: np.ndarray, reach: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Return the chance that each latent response is under each quantile, (rows, levels)."""
        values = np.full((len(y), len(levels)), np.nan)
        with np.errstate(invalid="ignore"):
            for part in self.parts:
                given = y[part.rows], reach[part.rows]
                chances = [part.predictive.chance_under(*given, q) for q in levels]
                values[part.rows] = np.column_stack(chances)
        return values

    def z(self, y: np.ndarray, reach: np.ndarray | None = None) -> np.ndarray:
        """Return the normal score of each row's response."""
        scores = np.full(len(y), np.nan)
        with np.errstate(invalid="ignore"):
            for part in self.parts:
                own = None if reach is None else reach[part.rows]
                scores[part.rows] = part.predictive.z(y[part.rows], own)
        return scores


class RowsNeeded(Exception):
    """These units' forecasts need the times of the fit's rows, which are not at hand."""

    def __init__(self, units: np.ndarray) -> None:
        super().__init__()
        self.units = units


class Forecaster:
    """Forecasts from lessons. With a learner it draws any lesson that it still lacks.

    Parameters
    ----------
    working : Working
    lessons : Lessons
    counts : sequence of int
        The number of the fit's levels of each factor.
    learner : Learner, optional
    """

    def __init__(
        self, working: Working, lessons: Lessons, counts: Sequence[int], learner: Learner | None
    ) -> None:
        self.working = working
        self.lessons = lessons
        self._counts = np.array(counts)
        self._learner = learner
        self._summarize = Summarizer(working, lessons.response, lessons.context)

    def pace(self, clock: Clock) -> Pace | None:
        """Return the pace of a time, unless the fit's rows cannot show it."""
        if self._learner is not None:
            with serial_blas(), np.errstate(all="ignore"):
                self._learner.learn_pace(clock)
        return self.lessons.paces.get(clock.name)

    def complete(self, clocks: Sequence[Clock], grouped: bool) -> Lessons:
        """Draw every lesson that could be needed once the rows are gone."""
        if (learner := self._learner) is None:
            return self.lessons
        with serial_blas(), np.errstate(all="ignore"):
            learner.learn(POPULATION)
            if self.lessons.context is not None:
                learner.learn(CONTEXT)
            if grouped:
                learner.learn_units()
                learner.learn(OTHERS)
                for clock in filter(self.pace, clocks):
                    learner.learn(NEXT, clock)
                    learner.learn(AHEAD, clock)
        return self.lessons

    def _calibration(self, kind: str, clock: Clock | None) -> Calibration:
        if self._learner is not None:
            self._learner.learn(kind, clock)
        return self.lessons.calibrations[key(kind, clock.name if clock else None)]

    def laws(self, rows: Visits, history: Visits | None = None, clock: Clock | None = None) -> Laws:
        """Return the law of each row, given what the fit and the history hold of its levels."""
        gaps = np.zeros(len(rows))
        parts = []
        pace = self.pace(clock) if clock else None
        with serial_blas(), np.errstate(all="ignore"):
            for places, kind, given in self._kinds(rows, history, clock, gaps):
                calibration = self._calibration(kind, clock)
                summaries = self._summarize(rows.take(places), given)
                predictive = calibration.predictive(summaries, self.lessons.response)
                parts.append(Part(places, kind, calibration, predictive))
        return Laws(parts, gaps, pace.longest_gap if pace else np.inf)

    def _kinds(
        self, rows: Visits, history: Visits | None, clock: Clock | None, gaps: np.ndarray
    ) -> Iterator[tuple[np.ndarray, str, Given]]:
        """Yield the rows of each kind of forecast, with what they are given. Fill in `gaps`."""
        lessons = self.lessons
        units = rows.levels[:, lessons.unit]
        around = None
        if lessons.context is not None and (rows.levels != UNKNOWN).any():
            timed = clock is not None
            around = contexts.surroundings(self.working, lessons.context, rows, history, timed)

        def others(places: np.ndarray) -> Surroundings | None:
            return None if around is None else Surroundings(around.evidence[places])

        summarized, pool = self._sources(units, history, clock)
        left = ~summarized
        if (places := np.flatnonzero(summarized)).size:
            if self._learner is not None:
                self._learner.learn_units()
            yield places, OTHERS, Given(lessons.units[0].take(units[places]), others=others(places))

        if pool is not None:
            pool_units = pool.levels[:, lessons.unit]
            pace = self.pace(clock) if clock else None
            if clock is None:
                runs = histories.whole(pool_units, units)
            else:
                runs = histories.earlier(pool_units, pool.time, units, rows.time)
            has_rows = left & (runs.sizes > 0)
            left &= ~has_rows
            gaps[has_rows] = (rows.time - pool.time[runs.stop - 1])[has_rows]
            far = gaps > (pace.near_gap if pace else np.inf)
            for kind, chosen in ((NEXT if pace else OTHERS, has_rows & ~far), (AHEAD, far)):
                if (places := np.flatnonzero(chosen)).size:
                    own = runs.take(places)
                    yield (
                        places,
                        kind,
                        given_histories(self.working, pool, own, pace, others(places)),
                    )

        if around is not None and (places := np.flatnonzero(left & around.informed)).size:
            left[places] = False
            yield places, CONTEXT, Given(others=others(places))
        if left.any():
            yield np.flatnonzero(left), POPULATION, Given()

    def _sources(
        self, units: np.ndarray, history: Visits | None, clock: Clock | None
    ) -> tuple[np.ndarray, Visits | None]:
        """Return which rows are given the fit's summary of their unit, and a pool for the others.

        A history stands in for the fit's rows of a unit. But rows at a level of a crossed factor
        that the fit did not have cannot be among the fit's, and are added to them.
        """
        unit = self.lessons.unit
        context = self.lessons.context
        in_fit = (units != UNKNOWN) & (units < self._counts[unit])
        named = replaced = np.zeros(len(units), dtype=bool)
        parts = []
        if history is not None:
            history = history.take(np.flatnonzero(np.isin(history.levels[:, unit], units)))
            crossed = [] if context is None else context.crossed
            familiar = (history.levels[:, crossed] < self._counts[crossed]).all(axis=1)
            named = np.isin(units, history.levels[:, unit])
            replaced = np.isin(units, history.levels[familiar, unit])
            if context is not None:
                known = contexts.of_fit_alone(context, history)
                history = contexts.net_of_crossed(self.working, context, history, known)
            parts.append(history)
        from_fit = in_fit & ~replaced
        summarized = np.zeros(len(units), dtype=bool)
        if clock is None:
            summarized = from_fit & (~named | (self._learner is None))
        if (wanted := from_fit & ~summarized).any():
            if self._learner is not None and (clock is None or clock.of_fit is not None):
                own = self._learner.rows_of(units[wanted], clock)
                parts.append(own.take(np.flatnonzero(np.isfinite(own.time))))
            elif (wanted & ~named).any():
                raise RowsNeeded(np.unique(units[wanted & ~named]))
        if not sum(map(len, parts)):
            return summarized, None
        pool = Visits.stacked(parts)
        return summarized, pool.take(sorting(self.working, pool, unit))

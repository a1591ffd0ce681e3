"""All that forecasts learn from the fit's rows. Each part is learnt when it is first needed."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.sample import Covariates, Sample
from qmix.inference.forecasts import context as contexts
from qmix.inference.forecasts import histories
from qmix.inference.forecasts.calibration import Calibration, Evidence, calibrate, uncalibrated
from qmix.inference.forecasts.context import Context, Surroundings
from qmix.inference.forecasts.effects import Fitted, fit_histories
from qmix.inference.forecasts.histories import Pairs
from qmix.inference.forecasts.pace import Pace, pace_of
from qmix.inference.forecasts.response import Response
from qmix.inference.forecasts.summaries import Given, Summaries, Summarizer, given_histories
from qmix.inference.forecasts.working import Visits, Working, WorkingLaw
from qmix.solvers.multilevel.hierarchy import Hierarchy

# The kinds of forecast, by what a row is given.
POPULATION = "population"  # Nothing.
CONTEXT = "context"  # Other units that share a level with it.
OTHERS = "others"  # Rows of its own unit, in no order.
NEXT = "next"  # Its unit's earlier rows, the last of them near.
AHEAD = "ahead"  # Its unit's earlier rows, all of them further back.
KINDS = (POPULATION, CONTEXT, OTHERS, NEXT, AHEAD)

_MOST_ROWS = 20_000  # For a calibration. They set a share to within about 0.003,
_ROWS_PER_COLUMN = 100  # unless there are very many columns.
_HIDDEN = 0.25  # The chance that a row is calibrated as if its level of another factor were new.
_RANGE_STEPS = 16  # A range is rounded outwards to about this many steps, to be no one's value.


@dataclass(frozen=True)
class Lessons:
    """What forecasts need. It holds no rows, and is saved in their place.

    Attributes
    ----------
    law : WorkingLaw
    response : Response
    ranges : ndarray, shape (2, columns)
        Of the columns of x and z, and then of the extra values in the order of their names.
    converged : bool
        Whether the median fit did.
    context : Context or None
        Given with several grouping factors.
    calibrations : dict
        By `key`.
    paces : dict
        By the name of the time. None if it does not vary within any unit.
    units : list of Fitted
        Empty, or with one record: what each unit's rows say of it.
    """

    law: WorkingLaw
    response: Response
    ranges: np.ndarray
    converged: bool
    context: Context | None = None
    calibrations: dict[str, Calibration] = field(default_factory=dict)
    paces: dict[str, Pace | None] = field(default_factory=dict)
    units: list[Fitted] = field(default_factory=list)

    @property
    def unit(self) -> int:
        """The factor whose rows make a history."""
        return 0 if self.context is None else self.context.chain[0]


class Clock(NamedTuple):
    """A time variable, with its values in the rows of the fit's sample if they are known."""

    name: str
    of_fit: np.ndarray | None = None


def key(kind: str, time: str | None = None) -> str:
    """Return the name that a calibration is kept under."""
    return f"{kind} by {time}" if kind in (NEXT, AHEAD) else kind


def all_columns(rows: Covariates, extra_names: list[str]) -> np.ndarray:
    """Return the columns that `Lessons.ranges` describes."""
    return np.column_stack([rows.x, rows.z, *(rows.extra[name] for name in sorted(extra_names))])


def _ranges(columns: np.ndarray) -> np.ndarray:
    low = columns.min(axis=0)
    high = columns.max(axis=0)
    step = 2.0 ** np.floor(np.log2(np.where(high > low, high - low, 1.0) / _RANGE_STEPS))
    return np.array([np.floor(low / step), np.ceil(high / step)]) * step


def visits_of(sample: Sample) -> Visits:
    """Return the rows of a sample."""
    groups = sample.by_row(np.arange(sample.n_groups))[:, None]
    levels = groups if sample.levels is None else sample.levels.astype(np.int64)
    covariates = Covariates(sample.x, sample.z, sample.extra)
    return Visits(covariates, levels, sample.y, np.zeros(len(sample.y)))


def sorting(working: Working, rows: Visits, unit: int) -> np.ndarray:
    """Return the order by unit and time. Ties go by values, so a table's order does not matter."""
    return np.lexsort([rows.y, working.value(rows.covariates), rows.time, rows.levels[:, unit]])


class Setting(NamedTuple):
    """What is known of a model, beside its rows and its median fit."""

    widths: tuple[int, ...]  # The effects of each factor, if there are several.
    names: list[str]  # Those factors'.
    extra_names: list[str]  # The extra values that new rows have.
    seed: int


class Learner:
    """The fit's rows, and the lessons that have been drawn from them so far."""

    def __init__(self, working: Working, sample: Sample, setting: Setting, converged: bool) -> None:
        self.working = working
        self._seed = setting.seed
        rows = visits_of(sample)
        several = len(setting.widths) > 1
        hierarchy = Hierarchy(rows.levels, setting.widths, setting.names) if several else None
        self._order = sorting(working, rows, hierarchy.chain[0] if hierarchy else 0)
        if sample.sizes.max() == 1 and not several:  # Such units are numbered in the table's order.
            self._order = np.lexsort([rows.y, working.value(rows.covariates)])
        self._rows = rows.take(self._order)
        self._weights = sample.overall_weights()[self._order]
        self._reach = None if sample.reach is None else sample.reach[self._order]
        self._others: Surroundings | None = None
        context = None
        if hierarchy is not None:
            owners = hierarchy.column_factors
            context, self._others = contexts.learn(working, self._rows, owners, hierarchy.chain)
        response = Response.of(sample.y, working.model.log_link, sample.reach)
        ranges = _ranges(all_columns(rows.covariates, setting.extra_names))
        self.lessons = Lessons(working.law, response, ranges, converged, context)
        self._units = self._rows.levels[:, self.lessons.unit]
        self._summarize = Summarizer(working, response, context)

    @cached_property
    def _net_rows(self) -> Visits:
        """The rows as histories hold them: less what other units say of their crossed effects."""
        if self.lessons.context is None or self._others is None:
            return self._rows
        return contexts.net_of_crossed(self.working, self.lessons.context, self._rows, self._others)

    def rows_of(self, units: np.ndarray, clock: Clock | None) -> Visits:
        """Return the fit's rows of these units, for a history."""
        rows = self._net_rows
        if clock is not None and clock.of_fit is not None:
            rows = rows.at(clock.of_fit[self._order])
        return rows.take(np.flatnonzero(np.isin(self._units, units)))

    def learn_units(self) -> None:
        """Summarize each unit's rows."""
        if not self.lessons.units:
            own = histories.whole(self._units, np.arange(self._units[-1] + 1))
            self.lessons.units[:] = [fit_histories(self.working, self._net_rows, own)]

    def _in_time(self, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
        """Return the order of the rows by unit and time, and each row's time."""
        assert clock.of_fit is not None
        times = clock.of_fit[self._order]
        known = np.flatnonzero(np.isfinite(times))
        return known[np.lexsort([times[known], self._units[known]])], times

    def learn_pace(self, clock: Clock) -> None:
        """Find how the rows move in this time."""
        if clock.name in self.lessons.paces or clock.of_fit is None:
            return
        self.learn_units()
        order, times = self._in_time(clock)
        rows = self._net_rows
        centre = self.working.value(rows.covariates, self.lessons.units[0].effects[self._units])
        resid = self.working.residual(rows.y, centre)
        rng = np.random.default_rng([self._seed, len(KINDS)])
        pace = pace_of(self._units[order], times[order], resid[order], rng) if order.size else None
        self.lessons.paces[clock.name] = pace

    def learn(self, kind: str, clock: Clock | None = None) -> None:
        """Calibrate a kind of forecast."""
        name = key(kind, clock.name if clock else None)
        if name in self.lessons.calibrations:
            return
        rng = np.random.default_rng([self._seed, KINDS.index(kind)])
        targets, summaries = self._examples(kind, clock, rng)
        if summaries is None:
            self.lessons.calibrations[name] = uncalibrated(self._rows.covariates.x.shape[1], 0, 0)
            return
        levels = self._rows.levels[targets]
        groupings = levels if kind == POPULATION else levels[:, [self.lessons.unit]]
        n_rows = len(np.unique(targets))
        reach = None if self._reach is None else self._reach[targets]
        evidence = Evidence(self._rows.y[targets], self._weights[targets], groupings, n_rows, reach)
        self.lessons.calibrations[name] = calibrate(
            summaries, evidence, self.lessons.response, kind == POPULATION, rng
        )

    def _examples(
        self, kind: str, clock: Clock | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, Summaries | None]:
        """Return rows of the fit, and their summaries had they been forecast in this way."""
        rows = self._rows
        pool = self._net_rows
        pace = None
        everything = np.arange(len(rows))
        pairs = Pairs(everything, everything, histories.Histories(everything, everything))
        if kind == OTHERS:
            pairs = histories.other_rows(self._units, rng)
        elif kind in (NEXT, AHEAD):
            assert clock is not None
            pace = self.lessons.paces[clock.name]
            assert pace is not None
            order, times = self._in_time(clock)
            rows = rows.at(times)
            pool = pool.at(times)
            if kind == NEXT:
                own = histories.next_rows(self._units[order], times[order], pace.near_gap)
            else:
                own = histories.later_rows(self._units[order], times[order], pace.unusual_gap, rng)
            pairs = Pairs(order[own.targets], order, own.histories)

        most = max(_MOST_ROWS, _ROWS_PER_COLUMN * rows.covariates.x.shape[1])
        if len(pairs.targets) > most:
            pairs = pairs.take(np.sort(rng.choice(len(pairs.targets), most, replace=False)))
        others = None
        if self._others is not None and kind != POPULATION:
            seen = rng.random((len(pairs.targets), rows.levels.shape[1])) > _HIDDEN
            others = Surroundings(self._others.evidence[pairs.targets] * seen[:, :, None, None])
            if kind == CONTEXT:
                informed = np.flatnonzero(others.informed)
                pairs = pairs.take(informed)
                others = Surroundings(others.evidence[informed])
        if not len(pairs.targets):
            return pairs.targets, None
        given = Given(others=others)
        if kind not in (POPULATION, CONTEXT):
            given = given_histories(
                self.working, pool.take(pairs.pool), pairs.histories, pace, others
            )
        summaries = self._summarize(rows.take(pairs.targets), given)
        usable = np.flatnonzero(summaries.finite)
        return pairs.targets[usable], summaries.take(usable) if usable.size else None

"""Cross-validation of one model or several, on the same folds, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmix.core.options import Settings
from qmix.errors import (
    DataError,
    OptionError,
    check_choice,
    check_count,
    check_jobs,
    check_seed,
    suggestion,
    warn,
)
from qmix.formula.design import Design, Rows
from qmix.inference.forecasts import histories, validation
from qmix.inference.forecasts.validation import Fold, Scores, Trial
from qmix.results.forecasts.clocks import HOW_TO_KEEP, check_time_name, clock_of, likely_clocks
from qmix.results.forecasts.reading import has_groups
from qmix.results.protocols import Forecasting

FOLDS = 5


@dataclass(frozen=True)
class Plan:
    """The options of a cross-validation."""

    hold_out: str = "groups"
    time: str | None = None
    folds: int = FOLDS
    seed: int = 0
    n_jobs: int = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("hold_out", self.hold_out, ("groups", "next"))
        check_count("folds", self.folds, least=2)
        check_seed(self.seed)
        check_jobs(self.n_jobs)
        if self.time is not None and self.hold_out != "next":
            raise OptionError(
                "time= applies only with hold_out='next'. With 'groups', no row of a group that is "
                "left out is given."
            )


class Entry(NamedTuple):
    """A model to score, with the settings of its fit at the median."""

    model: Forecasting
    settings: Settings


class Scored(NamedTuple):
    """The rows that every model forecast, with each model's scores there."""

    scores: list[Scores]
    groups: np.ndarray
    weights: np.ndarray
    copies: np.ndarray  # How many independent groups each row's group stands for.

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each column."""
        return np.average(values, axis=0, weights=self.weights)

    def error(self, values: np.ndarray) -> np.ndarray:
        """Return that mean's standard error, by a sandwich over the groups."""
        codes = np.unique(self.groups, return_inverse=True)[1]
        deviations = self.weights[:, None] * (values - self.mean(values))
        sums = np.column_stack([np.bincount(codes, column) for column in deviations.T])
        copies = np.bincount(codes, self.copies) / np.bincount(codes)
        variance = (sums**2 / copies[:, None]).sum(axis=0) * copies.sum() / max(copies.sum() - 1, 1)
        return np.sqrt(variance) / self.weights.sum()

    def table(self, place: int, quantiles: Sequence[float]) -> pd.DataFrame:
        """Return one model's scores by quantile."""
        own = self.scores[place]
        columns = {
            "share_under": self.mean(own.under),
            "share_se": self.error(own.under),
            "loss": self.mean(own.loss),
            "loss_ratio": self.mean(own.loss) / self.mean(own.plain_loss),
        }
        return pd.DataFrame(columns, pd.Index(quantiles, name="q"))


def _matching(rows: Rows, leader: Rows) -> np.ndarray:
    """Return, for each row of a sample, its place in the leader's input."""
    y = leader.restore(leader.sample.y)
    if np.array_equal(rows.restore(rows.sample.y), y):
        return rows.order
    if leader.index.is_unique and rows.index.isin(leader.index).all():
        places = leader.index.get_indexer(rows.index)[rows.order]
        if np.array_equal(y[places], rows.sample.y):
            return places
    raise DataError(
        "The models hold their rows in different orders, so they cannot share folds. Make them "
        "from the same table."
    )


def _times(leader: Design, designs: Sequence[Design], name: str | None) -> np.ndarray:
    """Return each row's time, in the leader's input. With no name, it is its place in its group."""
    assert leader.rows is not None
    if name is None:
        return pd.Series(units := leader.unit_codes()).groupby(units).cumcount().to_numpy(float)
    check_time_name(leader, name)
    for design in designs:
        assert design.rows is not None
        if (times := clock_of(design, name).of_fit) is not None:
            return times[np.argsort(_matching(design.rows, leader.rows))]
    hint = suggestion(name, likely_clocks(leader))
    raise DataError(f"The model has no time {name!r}. {hint}".strip() + f" {HOW_TO_KEEP}")


def _follows(units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Tell which rows have an earlier one in their unit."""
    known = np.flatnonzero(np.isfinite(times))
    order = known[np.lexsort([times[known], units[known]])]
    return np.isfinite(times) & (
        histories.earlier(units[order], times[order], units, times).sizes > 0
    )


def score(entries: Sequence[Entry], quantiles: Sequence[float], plan: Plan) -> Scored:
    """Score models of the same rows. The one with the fewest groups draws the folds."""
    leader = min((entry.model for entry in entries), key=lambda model: model.rows.sample.n_groups)
    rows = leader.rows
    layout = leader.design.layout
    groups = rows.group_codes()
    if plan.hold_out == "next" and layout.group_name is None:
        raise OptionError(
            "hold_out='next' needs groups, and the model has none. Add a bar term such as "
            "(1 | id), or pass groups=."
        )
    if plan.folds > rows.sample.n_groups:
        raise OptionError(
            f"folds={plan.folds} is more than the {rows.sample.n_groups} groups. Use at most that."
        )
    fold = validation.draw_folds(rows.sample.n_groups, plan.folds, plan.seed)[groups]
    times = None
    scored = np.ones(len(groups), dtype=bool)
    if plan.hold_out == "next":
        times = _times(leader.design, [entry.model.design for entry in entries], plan.time)
        if not (scored := _follows(leader.design.unit_codes(), times)).any():
            raise DataError(
                "hold_out='next' needs rows that come after others of their group, and there are "
                "none. Check the groups and time=."
            )
    scores = []
    for model, settings in entries:
        places = _matching(model.rows, rows)
        _check_kept_whole(model, fold[places], layout.group_name)
        own_times = None if times is None else times[places]
        setting = model.forecast_setting(plan.seed)
        sample = model.rows.sample
        trial = Trial(
            model, settings, sample, setting, quantiles, fold[places], scored[places], own_times
        )
        if (censoring := model.design.layout.censoring) is not None:
            trial = replace(trial, limits=model.rows.limits, origin=censoring.origin)
        outcomes = validation.run(trial, plan.folds, plan.n_jobs, plan.progress)
        _report(outcomes)
        scores.append(
            Scores(*(each[np.argsort(places)] for each in validation.scores(trial, outcomes)))
        )
    common = np.isfinite([each.loss + each.plain_loss for each in scores]).all(axis=(0, 2))
    if not common.any():
        raise DataError("There is no fold in which every model could be fitted.")
    weights = rows.restore(rows.sample.overall_weights())[common]
    frequency = layout.weighting == "frequency"
    copies = rows.sample.weights[groups[common]] if frequency else np.ones(len(weights))
    kept = [Scores(*(values[common] for values in each)) for each in scores]
    return Scored(kept, groups[common], weights, copies)


def _check_kept_whole(model: Forecasting, fold: np.ndarray, dealt: str | None) -> None:
    """Warn if the folds, which another model's groups set, cut through this one's."""
    sample = model.rows.sample
    layout = model.design.layout
    if has_groups(layout) and (fold != sample.by_row(fold[sample.offsets[:-1]])).any():
        warn(
            f"The folds leave out levels of {dealt}, which cut across those of "
            f"{layout.group_name}. So these scores are for a new {dealt}, and a model with effects "
            f"of {layout.group_name} is given its other rows. They say nothing of a new "
            f"{layout.group_name}."
        )


def _report(outcomes: Sequence[Fold | str]) -> None:
    """Raise or warn of the folds that went wrong."""
    total = len(outcomes)
    folds = [each for each in outcomes if isinstance(each, Fold)]
    if failures := [each for each in outcomes if isinstance(each, str)]:
        message = (
            f"The model could not be fitted without {len(failures)} of the {total} folds. A level "
            f"that only a few groups have can cause that. The first fit said: {failures[0]}"
        )
        if not folds:
            raise DataError(message)
        warn(f"{message} Those folds are not scored.")
    if stalled := sum(not each.converged for each in folds):
        warn(
            f"The fit did not converge in {stalled} of the {total} folds, which are scored anyway."
        )
    if any(each.simple for each in folds):
        warn(
            "There are too few groups or rows to set the level of forecasts, so they fall back on "
            "a simpler law. These scores are only a rough guide."
        )

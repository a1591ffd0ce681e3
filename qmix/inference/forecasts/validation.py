"""Forecasts scored out of sample: the model is fitted again without each fold of its groups."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from qmix.core.losses import check_loss
from qmix.core.options import Settings
from qmix.core.qr import COLLINEAR
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.formula.tables.censoring import recorded
from qmix.inference.forecasts.forecaster import Forecaster
from qmix.inference.forecasts.lessons import POPULATION, Clock, Learner, Setting, visits_of
from qmix.inference.forecasts.working import UNKNOWN, Curves, Visits, Working, WorkingLaw
from qmix.inference.parallel import progress_bar
from qmix.runtime.threads import serial_blas, with_callers_limit
from qmix.runtime.workers import Workers
from qmix.solvers.shared.ascent import MAXITER, Log
from qmix.solvers.shared.quantile_regression import regress

_TIE = 1e-9  # Of the responses' SD. A response this near its forecast counts as half under it.


class Refittable(Curves, Protocol):
    """What a fit at the median asks of a model."""

    def fit_working_law(
        self, sample: Sample, settings: Settings, rough: bool
    ) -> tuple[WorkingLaw, bool]:
        """Fit some of the rows at the median. Return the law, and whether the fit converged."""


@dataclass(frozen=True)
class Trial:
    """A model to score. The arrays have a value for each row of its sample."""

    model: Refittable
    settings: Settings
    sample: Sample
    setting: Setting
    quantiles: Sequence[float]
    fold: np.ndarray
    scored: np.ndarray  # Whether the row is forecast.
    times: np.ndarray | None  # Given if each row is forecast from its group's earlier ones.
    limits: np.ndarray | None = None  # As in `Rows`.
    origin: float | None = None  # Of the rounding's grid.


class Fold(NamedTuple):
    """The forecasts of a fold's scored rows, and plain quantile regression's, (rows, quantiles)."""

    ours: np.ndarray
    plain: np.ndarray
    converged: bool
    simple: bool  # Whether there were too few groups for a full calibration.
    under: np.ndarray | None = None  # With limits, the chance that the latent response is under.


def draw_folds(n_groups: int, folds: int, seed: int) -> np.ndarray:
    """Return each group's fold."""
    return np.random.default_rng(seed).permutation(n_groups) % folds


def run(trial: Trial, folds: int, n_jobs: int, progress: bool | None) -> list[Fold | str]:
    """Return each fold's forecasts, or why the other groups could not be fitted."""
    outcomes = []
    with (
        progress_bar(progress, "cross-validation", folds, "folds") as bar,
        Workers(n_jobs) as workers,
        closing(workers.map(with_callers_limit(_outcome), trial, range(folds))) as done,
    ):
        for outcome in done:
            outcomes.append(outcome)
            bar.update()
    return outcomes


def _outcome(trial: Trial, fold: int) -> Fold | str:
    try:
        with serial_blas():
            return _forecast(trial, fold)
    except (DataError, np.linalg.LinAlgError) as error:
        return str(error)


def _subset(sample: Sample, kept: np.ndarray, levels: np.ndarray) -> Sample:
    sizes = sample.by_group(kept.astype(int))
    return Sample(
        sample.y[kept],
        sample.x[kept],
        sample.z[kept],
        np.r_[0, np.cumsum(sizes[sizes > 0])],
        sample.weights[sizes > 0],
        {name: values[kept] for name, values in sample.extra.items()},
        None if sample.levels is None else levels[kept],
        None if sample.reach is None else sample.reach[kept],
        None if sample.row_weights is None else sample.row_weights[kept],
    )


def _renumbered(codes: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Number the levels that are kept from zero, and the others after them."""
    is_kept = np.bincount(codes[kept], minlength=codes.max() + 1) > 0
    return np.argsort(np.argsort(~is_kept, kind="stable"))[codes]


def _forecast(trial: Trial, fold: int) -> Fold:
    kept = trial.fold != fold
    rows = visits_of(trial.sample)
    levels = np.column_stack([_renumbered(codes, kept) for codes in rows.levels.T])
    sample = _subset(trial.sample, kept, levels)
    law, converged = trial.model.fit_working_law(sample, trial.settings, rough=True)
    working = Working(trial.model, law)
    with np.errstate(all="ignore"):
        learner = Learner(working, sample, trial.setting, converged)
    forecaster = Forecaster(working, learner.lessons, levels[kept].max(axis=0) + 1, learner)

    rows = replace(rows, levels=levels if working.k else np.full_like(levels, UNKNOWN))
    history = clock = None
    if trial.times is not None and working.k:
        rows = rows.at(trial.times)
        history = rows.take(np.flatnonzero(~kept & np.isfinite(trial.times)))
        clock = Clock("time", trial.times[kept])
    places = np.flatnonzero(~kept & trial.scored)
    asked = rows.take(places)
    laws = forecaster.laws(asked, history, clock)
    kinds = [part for part in laws.parts if clock is None or part.kind != POPULATION]
    simple = any(part.calibration.is_simple for part in kinds)
    plain = _plain(working, sample, asked, trial.quantiles)
    ours = laws.quantiles(trial.quantiles)
    if trial.limits is None:
        return Fold(ours, plain, converged, simple)
    ours, plain = (recorded(each, trial.limits[places], trial.origin) for each in (ours, plain))
    reach = trial.sample.reach
    under = None if reach is None else laws.chance_under(asked.y, reach[places], trial.quantiles)
    return Fold(ours, plain, converged, simple, under)


def _plain(
    working: Working, sample: Sample, asked: Visits, quantiles: Sequence[float]
) -> np.ndarray:
    """Return quantile regression's forecasts. A curve is taken as its tangent at the median."""
    working = replace(working, law=replace(working.law, log_odds=None))  # The fixed effects alone.
    fitted = working.tangent(visits_of(sample).covariates)
    new = working.tangent(asked.covariates)
    lengths = np.linalg.norm(fitted.by_params, axis=0).clip(np.finfo(float).tiny)
    _, sizes, turn = linalg.svd(fitted.by_params / lengths, full_matrices=False)
    used = sizes > COLLINEAR
    basis = turn[used].T / sizes[used] / lengths[:, None] * np.sqrt(len(sample.y))
    x = fitted.by_params @ basis
    weights = sample.overall_weights()
    slopes = [regress(sample.y - fitted.value, x, weights, q, Log(MAXITER)).beta for q in quantiles]
    return new.value[:, None] + new.by_params @ basis @ np.transpose(slopes)


class Scores(NamedTuple):
    """Each row's scores, shape (rows, quantiles). They are NaN where it was not forecast."""

    under: np.ndarray  # One, zero, a half for a tie, or a chance for an interval.
    loss: np.ndarray
    plain_loss: np.ndarray


def scores(trial: Trial, outcomes: Sequence[Fold | str]) -> Scores:
    """Return the scores of every row of the sample."""
    y = trial.sample.y
    ours, plain, chance = np.full((3, len(y), len(trial.quantiles)), np.nan)
    for fold, outcome in enumerate(outcomes):
        if isinstance(outcome, Fold):
            rows = trial.scored & (trial.fold == fold)
            ours[rows] = outcome.ours
            plain[rows] = outcome.plain
            chance[rows] = np.nan if outcome.under is None else outcome.under
    resid = y[:, None] - ours
    under = np.where(np.abs(resid) <= _TIE * y.std(), 0.5, (1 - np.sign(resid)) / 2)
    under = np.where(trial.sample.is_exact[:, None] | np.isnan(chance), under, chance)
    losses = [
        np.column_stack(
            [check_loss(y - own, q) for own, q in zip(each.T, trial.quantiles, strict=True)]
        )
        for each in (ours, plain)
    ]
    return Scores(under, *losses)

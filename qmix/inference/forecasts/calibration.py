"""One kind of forecast, calibrated on the fit's rows: with no history, say, or of the next row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from qmix.inference.forecasts.location_scale import Clusters, Columns, Targets, fit_location_scale
from qmix.inference.forecasts.predictive import Predictive
from qmix.inference.forecasts.response import Response
from qmix.inference.forecasts.shape import fit_shape, weighted_quantiles
from qmix.inference.forecasts.summaries import LEVEL, Summaries

FEW_GROUPS = 10
FEW_ROWS = 40
_LEAST_ROWS = 8  # With fewer, the working law stands as it is.
_TAILS = np.array([0.001, 0.003, 0.01, 0.025, 0.05, 0.1, 0.17, 0.25, 0.37])
_LEVELS = np.r_[_TAILS, 0.5, (1 - _TAILS[::-1]).round(3)]
_ALWAYS_REACHED = 0.25
_ROWS_BEYOND = 3  # A level is set by the data if this many rows lie beyond it,
_INDEPENDENT_BEYOND = 1  # and they are worth this many independent ones.
_HALF_TRUST = 20  # With few groups, the independent rows at which their shape counts for half.

# Prior SDs of the coefficients of standard columns, in spreads. They matter little: a third or
# three times any of them moves the mean loss over two dozen real panels by 2% at most.
_POPULATION_PRIOR = 1.0  # Slopes between groups can be far from the working model's.
_LOCATION_PRIOR = 0.3
_SPREAD_PRIOR = 0.15
_LEVEL_PRIOR = 0.5  # A spread that grows with the level is too common to doubt as much.
_SHAPE_PRIOR = 0.1
_LEAST_SD = 0.15  # A summary that varies less in the fit is not magnified to look as if it did.
_COLLINEAR = 1e-12  # An eigenvalue of the fixed columns' correlations that is rounding error.
_CONSTANT = 1e-10  # Likewise, a column's SD over its size.
_SUMMARY_MARGIN = 0.15  # Of its range, how far a summary may pass those that the fit's rows had.
_SPREAD_MARGIN = 0.3  # How far the log of a spread may pass those that the fit's rows had.


@dataclass(frozen=True)
class Calibration:
    """The coefficients that turn summaries into a law. Each set has an intercept first.

    Attributes
    ----------
    location_names, spread_names : list of str
        The summaries used.
    location, spread : ndarray
        Of the fixed columns, and then of those summaries.
    ranges : ndarray, shape (2, summaries)
        Of the location's summaries and then the spread's. A new row's are held within them, lest a
        stray value in a history be extrapolated.
    spread_limits : list of float
        The least and the greatest log of a spread over the working SD.
    shape : ndarray, shape (coefficients, levels)
        Of the fixed columns, the location's summaries and the spread's.
    levels : ndarray
        Those that the data can set.
    n_groups, n_rows : int
        What it was learnt from.
    """

    location_names: list[str]
    spread_names: list[str]
    location: np.ndarray
    spread: np.ndarray
    ranges: np.ndarray
    spread_limits: list[float]
    shape: np.ndarray
    levels: np.ndarray
    n_groups: int
    n_rows: int

    @property
    def is_simple(self) -> bool:
        """Whether there was too little to learn from, so that most summaries were dropped."""
        return self.n_groups < FEW_GROUPS or self.n_rows < FEW_ROWS

    def predictive(self, summaries: Summaries, response: Response) -> Predictive:
        """Return the law of each row's response."""
        fixed = np.column_stack([np.ones(len(summaries.sd)), summaries.fixed])
        for_location = _stacked(summaries.location, self.location_names, len(fixed))
        for_spread = _stacked(summaries.spread, self.spread_names, len(fixed))
        count = len(self.location_names)
        for_location = for_location.clip(self.ranges[0, :count], self.ranges[1, :count])
        for_spread = for_spread.clip(self.ranges[0, count:], self.ranges[1, count:])
        centre = summaries.centre + np.hstack([fixed, for_location]) @ self.location
        log_spread = (np.hstack([fixed, for_spread]) @ self.spread).clip(*self.spread_limits)
        knots = np.hstack([fixed, for_location, for_spread]) @ self.shape
        knots.sort(axis=1)  # Rearranging never takes a quantile further from the truth.
        return Predictive(response, centre, summaries.sd * np.exp(log_spread), knots, self.levels)


class Evidence(NamedTuple):
    """The rows that a calibration learns from, beside their summaries."""

    y: np.ndarray
    weights: np.ndarray
    groupings: np.ndarray  # (rows, ways): the ways in which rows depend on one another.
    n_rows: int  # The distinct ones.
    reach: np.ndarray | None = None  # As in `Sample`.


def _stacked(summaries: dict[str, np.ndarray], names: list[str], n_rows: int) -> np.ndarray:
    return np.column_stack([np.zeros((n_rows, 0)), *(summaries[name] for name in names)])


class _Block(NamedTuple):
    """Columns in standard form: ``standard = (raw - mean) @ turn``."""

    standard: np.ndarray
    mean: np.ndarray
    turn: np.ndarray

    @classmethod
    def whitened(cls, raw: np.ndarray, weights: np.ndarray) -> _Block:
        """Make the columns uncorrelated, so that how the formula codes them does not matter."""
        mean = np.average(raw, axis=0, weights=weights)
        centred = raw - mean
        sd = np.sqrt(np.average(centred**2, axis=0, weights=weights))
        per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > _CONSTANT * np.abs(mean))
        scaled = centred * per_sd
        values, vectors = np.linalg.eigh((scaled.T * weights) @ scaled / weights.sum())
        kept = values > _COLLINEAR
        turn = per_sd[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        return cls(centred @ turn, mean, turn)

    @classmethod
    def scaled(cls, raw: np.ndarray, weights: np.ndarray) -> _Block:
        """Only scale them, so that the prior shares an effect among summaries that are alike."""
        mean = weights @ raw / weights.sum()
        sd = np.sqrt(weights @ (raw - mean) ** 2 / weights.sum()).clip(_LEAST_SD)
        return cls((raw - mean) / sd, mean, np.diag(1 / sd))

    def dropped(self) -> _Block:
        """Return the block with no standard column, whose coefficients are then zero."""
        return _Block(self.standard[:, :0], self.mean, self.turn[:, :0])


def _columns(blocks: list[_Block], prior_sds: Sequence[float | list[float]]) -> Columns:
    standard = [block.standard for block in blocks]
    values = np.column_stack([np.ones(len(standard[0])), *standard])
    sds = [np.full(each.shape[1], sd) for each, sd in zip(standard, prior_sds, strict=True)]
    return Columns(values, np.concatenate(sds))


def _adaptive(columns: Columns, n_fixed: int) -> Columns:
    """Let each summary learn its prior, and the fixed columns, which come first, one for all."""
    return columns._replace(sets=(np.arange(len(columns.prior_sd)) - n_fixed + 1).clip(0))


def _for_raw(blocks: list[_Block], coefficients: np.ndarray) -> np.ndarray:
    """Return the coefficients of the raw columns, given those of the standard ones."""
    slopes = linalg.block_diag(*(block.turn for block in blocks)) @ coefficients[1:]
    intercept = coefficients[0] - np.concatenate([block.mean for block in blocks]) @ slopes
    return np.concatenate([intercept[None], slopes])


def uncalibrated(p: int, n_groups: int, n_rows: int) -> Calibration:
    """Return the working model's own normal law, for p fixed columns."""
    shape = np.zeros((1 + p, len(_LEVELS)))
    shape[0] = special.ndtri(_LEVELS)
    zeros = np.zeros(1 + p)
    return Calibration(
        [], [], zeros, zeros, np.zeros((2, 0)), [0.0, 0.0], shape, _LEVELS, n_groups, n_rows
    )


def calibrate(
    summaries: Summaries,
    evidence: Evidence,
    response: Response,
    population: bool,
    rng: np.random.Generator,
) -> Calibration:
    """Learn a kind of forecast. `population` says that its rows are given nothing."""
    count = len(evidence.y)
    weights = evidence.weights / evidence.weights.mean()
    ways = [
        Clusters(np.unique(codes, return_inverse=True)[1], weights)
        for codes in evidence.groupings.T
    ]
    clusters = min(ways, key=lambda way: way.codes.max())
    n_groups = int(clusters.codes.max()) + 1
    if evidence.n_rows < _LEAST_ROWS:
        return uncalibrated(summaries.fixed.shape[1], n_groups, evidence.n_rows)
    simple = n_groups < FEW_GROUPS or evidence.n_rows < FEW_ROWS
    location_names = [] if simple else list(summaries.location)
    spread_names = [LEVEL] if simple else list(summaries.spread)
    fixed = _Block.whitened(summaries.fixed, weights)
    raw_location = _stacked(summaries.location, location_names, count)
    raw_spread = _stacked(summaries.spread, spread_names, count)
    for_location = _Block.scaled(raw_location, weights)
    for_spread = _Block.scaled(raw_spread, weights)

    unit = float(np.median(summaries.sd))
    low, high = (
        (end - summaries.centre) / unit for end in response.interval(evidence.y, evidence.reach)
    )
    location_blocks = [fixed, for_location]
    spread_blocks = [fixed.dropped() if simple else fixed, for_spread]
    fixed_prior = _POPULATION_PRIOR if population else _LOCATION_PRIOR
    location = _columns(location_blocks, [fixed_prior, _LOCATION_PRIOR])
    by_name = [_LEVEL_PRIOR if name == LEVEL else _SPREAD_PRIOR for name in spread_names]
    spread = _columns(spread_blocks, [_SPREAD_PRIOR, by_name])
    if not (population or simple):  # Otherwise there are too few groups to learn a prior from.
        location = _adaptive(location, fixed.standard.shape[1])
        spread = _adaptive(spread, fixed.standard.shape[1])
    targets = Targets(low, high, summaries.sd / unit)
    fitted = fit_location_scale(targets, location, spread, clusters, rng)

    side = np.sign(fitted.errors - np.median(fitted.errors))
    independent = min(count / max(way.design_effect(side) for way in ways), evidence.n_rows)
    independent = max(independent, n_groups)
    shape_blocks = [fixed, for_location, for_spread]
    if simple:
        shape_blocks = [block.dropped() for block in shape_blocks]
        levels = _LEVELS
        shape = _towards_student(fitted.errors, weights, independent)[None]
    else:
        least = max(_ROWS_BEYOND / evidence.n_rows, _INDEPENDENT_BEYOND / independent)
        tails = np.minimum(_LEVELS, 1 - _LEVELS).round(3)
        levels = _LEVELS[tails >= min(least, _ALWAYS_REACHED)]
        columns = _columns(shape_blocks, [_SHAPE_PRIOR] * 3)
        shape = fit_shape(fitted.errors, columns, clusters, levels)
    log_spread = spread.values @ fitted.spread
    return Calibration(
        location_names,
        spread_names,
        _for_raw(location_blocks, fitted.location) * unit,
        _for_raw(spread_blocks, fitted.spread),
        _widened_ranges(np.hstack([raw_location, raw_spread])),
        [float(log_spread.min()) - _SPREAD_MARGIN, float(log_spread.max()) + _SPREAD_MARGIN],
        _for_raw(shape_blocks, shape),
        levels,
        n_groups,
        evidence.n_rows,
    )


def _widened_ranges(columns: np.ndarray) -> np.ndarray:
    low = columns.min(axis=0)
    high = columns.max(axis=0)
    margin = _SUMMARY_MARGIN * (high - low)
    return np.array([low - margin, high + margin])


def _towards_student(errors: np.ndarray, weights: np.ndarray, independent: float) -> np.ndarray:
    """Return the errors' quantiles, pulled towards those of Student's prediction interval."""
    mean = np.average(errors, weights=weights)
    sd = np.sqrt(np.average((errors - mean) ** 2, weights=weights))
    student = mean + sd * special.stdtrit(max(independent - 1, 2), _LEVELS)
    trust = independent / (independent + _HALF_TRUST)
    # The errors' own quantiles stop at the last of them, where a new one need not.
    own = weighted_quantiles(errors, weights, _LEVELS)
    unreached = np.minimum(_LEVELS, 1 - _LEVELS) * independent < _INDEPENDENT_BEYOND
    wider = np.where(_LEVELS < 0.5, np.minimum(own, student), np.maximum(own, student))
    return trust * np.where(unreached, wider, own) + (1 - trust) * student

"""Working correlations between a subject's rows, for estimating equations.

Two rows that are l lags apart have the correlation

    stationary: rho_l,    exchangeable: rho,    ar1: rho^l,    independence: 0.

The first is the C_i(rho) of Lu and Fan's (2020) equation 11.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.errors import DataError

CORRELATIONS = ("stationary", "exchangeable", "ar1", "independence")
BY_LAG = ("stationary", "ar1")  # The others do not use time.
_LEAST_EIGENVALUE = 0.1  # Nearer to singular, the inverse gives a few contrasts all the weight.
_FEW_PAIRS = 10  # A lag with fewer pairs than this is shrunk towards zero.
_MOST_PAIRS = 30_000_000  # Every pair is held in memory.
_MOST_LAGS = 1000  # A finer grid is irregular times in all but name.
_LAG_DECIMALS = 6  # Times that differ by less are equal but for rounding.
_MOST_AR1 = 0.95  # Keeps the matrix invertible.
_AR1_GRID_POINTS = 96  # Steps of 0.01 or 0.02, between which the parameter is interpolated.


class _Block(NamedTuple):
    """The subjects of one size. Those with the same lags share a pattern, and so a matrix."""

    rows: np.ndarray  # (subjects, size), in order of time
    weights: np.ndarray  # (subjects,)
    lags: np.ndarray  # (patterns, size, size)
    pattern: np.ndarray  # Each subject's, or a single zero if all have the same.


class _Pairs(NamedTuple):
    """The pairs of rows from which the correlation is estimated."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    lags: np.ndarray
    parameter: np.ndarray  # The one that each pair helps to estimate.
    counts: np.ndarray  # Each parameter's weighted number of pairs, and at least `_FEW_PAIRS`.


class WorkingCorrelation:
    """The lags of a sample, and the correlation last estimated on them.

    Parameters
    ----------
    sample : Sample
    kind : str
        One of `CORRELATIONS`.
    step : float
        The time of a lag of one: the least gap within any subject.

    Attributes
    ----------
    values : ndarray
        The estimate of rho, or of each rho_l. It is empty under independence.
    """

    def __init__(self, sample: Sample, kind: str, step: float) -> None:
        self.kind = kind
        self.values = np.zeros(0)
        self._inverses: list[np.ndarray] = []
        self._blocks = [] if kind == "independence" else _blocks(sample, kind, step)
        if not self._blocks:
            return
        self._pairs = _pairs(self._blocks, kind)
        if kind == "ar1":
            self._ar1_grid, self._ar1_moments = _ar1_moments(self._pairs)

    def estimate(self, standardized: np.ndarray) -> None:
        """Estimate the correlation of values of mean square one, and keep it positive definite.

        Each parameter is the mean product of its pairs, as is the paper's rho_l. Under "ar1" the
        pairs are neighbours, and rho is the value at which their mean of rho^l equals that product.
        """
        if not self._blocks:
            return
        pairs = self._pairs
        products = pairs.weights * standardized[pairs.first] * standardized[pairs.second]
        values = np.bincount(pairs.parameter, products) / pairs.counts
        if self.kind == "ar1":
            values = np.interp(values, self._ar1_moments, self._ar1_grid)
        matrices = self._matrices(values)
        if self.kind != "ar1":
            least = min(np.linalg.eigvalsh(each)[:, 0].min() for each in matrices)
            if least < _LEAST_EIGENVALUE:
                # Scaling the correlations by a takes each eigenvalue e to 1 - a (1 - e).
                values = values * (1 - _LEAST_EIGENVALUE) / (1 - least)
                matrices = self._matrices(values)
        self.values = values
        self._inverses = [np.linalg.inv(each) for each in matrices]

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Multiply each subject's rows by the inverse of its correlation matrix."""
        solved = columns.copy()
        for block, inverses in zip(self._blocks, self._inverses, strict=False):
            solved[block.rows] = inverses[block.pattern] @ columns[block.rows]
        return solved

    def _matrices(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each block's correlation matrices, one for each pattern."""
        if self.kind == "stationary":
            return [np.append(1.0, values)[block.lags.astype(int)] for block in self._blocks]
        if self.kind == "ar1":
            return [values[0] ** block.lags for block in self._blocks]
        return [np.where(block.lags == 0, 1.0, values[0]) for block in self._blocks]


def _blocks(sample: Sample, kind: str, step: float) -> list[_Block]:
    """Gather by size the subjects that have more than one row."""
    if (sample.sizes.astype(float) ** 2).sum() > _MOST_PAIRS:
        raise DataError(f"Subjects have too many rows for corr={kind!r}. Use 'independence'.")
    time = np.arange(len(sample.y), dtype=float)
    if kind in BY_LAG:
        time = sample.extra.get("time", time) / step
    blocks = []
    for size in np.unique(sample.sizes[sample.sizes > 1]):
        block = _block(sample, time, size)
        if kind == "stationary" and not _on_a_grid(block.lags):
            raise DataError(
                "corr='stationary' needs times on a regular grid. Use 'ar1' or 'exchangeable'."
            )
        blocks.append(block)
    return blocks


def _block(sample: Sample, time: np.ndarray, size: int) -> _Block:
    subjects = np.flatnonzero(sample.sizes == size)
    rows = sample.offsets[subjects, None] + np.arange(size)
    rows = np.take_along_axis(rows, time[rows].argsort(axis=1), axis=1)
    elapsed = (time[rows] - time[rows[:, :1]]).round(_LAG_DECIMALS)
    if (elapsed == elapsed[0]).all():
        patterns = elapsed[:1]
        pattern = np.zeros(1, int)
    else:
        patterns, pattern = np.unique(elapsed, axis=0, return_inverse=True)
    lags = np.abs(patterns[:, :, None] - patterns[:, None]).round(_LAG_DECIMALS)
    return _Block(rows, sample.weights[subjects], lags, pattern.ravel())


def _on_a_grid(lags: np.ndarray) -> bool:
    return bool((lags == lags.round()).all() and lags.max() <= _MOST_LAGS)


def _pairs(blocks: list[_Block], kind: str) -> _Pairs:
    """List every two rows of a subject, or under "ar1" every two neighbours."""
    tables = []
    for block in blocks:
        size = block.rows.shape[1]
        if kind == "ar1":
            i = np.arange(size - 1)
            j = i + 1
        else:
            i, j = np.triu_indices(size, 1)
        lags = block.lags[:, i, j][block.pattern]
        columns = np.broadcast_arrays(
            block.rows[:, i], block.rows[:, j], block.weights[:, None], lags
        )
        tables.append(np.reshape(columns, (len(columns), -1)))
    first, second, weights, lags = np.hstack(tables)
    parameter = lags.astype(int) - 1 if kind == "stationary" else np.zeros(len(lags), int)
    counts = np.maximum(np.bincount(parameter, weights), _FEW_PAIRS)
    return _Pairs(first.astype(int), second.astype(int), weights, lags, parameter, counts)


def _ar1_moments(pairs: _Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of rho, and at each the mean of rho^l over the pairs.

    Negative values need every lag to be one, or that mean may not be real, or not increase.
    """
    lags, which_lag = np.unique(pairs.lags, return_inverse=True)
    lowest = -_MOST_AR1 if (lags == 1).all() else 0.0
    grid = np.linspace(lowest, _MOST_AR1, _AR1_GRID_POINTS)
    powers = np.array([rho**lags for rho in grid])
    return grid, powers @ np.bincount(which_lag, pairs.weights) / pairs.counts[0]

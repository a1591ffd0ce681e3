"""Working correlations between a subject's rows, for estimating equations."""

from __future__ import annotations

import numpy as np

from qmix.core.sample import Sample
from qmix.errors import DataError

CORRELATIONS = ("stationary", "exchangeable", "ar1", "independence")
BY_LAG = ("stationary", "ar1")  # The others do not use time.
_LEAST_EIGENVALUE = 0.1
_FEW_PAIRS = 10  # A lag with fewer pairs than this is shrunk towards zero.
_MOST_PAIRS = 30_000_000
_MOST_LAGS = 1000


class Working:
    """The lags of a sample, and the correlation last estimated on them.

    A lag of one is the least gap in time within any subject. Subjects of one size are held
    together, and those with the same lags share a matrix.
    """

    def __init__(self, sample: Sample, kind: str, step: float) -> None:
        self.kind, self.values = kind, np.zeros(0)
        self._blocks, self._inverses = [], list[np.ndarray]()
        if kind == "independence":
            return
        if (sample.sizes.astype(float) ** 2).sum() > _MOST_PAIRS:
            raise DataError(f"Subjects have too many rows for corr={kind!r}. Use 'independence'.")
        time = np.arange(len(sample.y), dtype=float)
        if kind in BY_LAG:
            time = sample.extra.get("time", time) / step
        for size in np.unique(sample.sizes[sample.sizes > 1]):
            groups = np.flatnonzero(sample.sizes == size)
            rows = sample.offsets[groups, None] + np.arange(size)
            rows = np.take_along_axis(rows, time[rows].argsort(axis=1), axis=1)
            since = (time[rows] - time[rows[:, :1]]).round(6)
            same = (since == since[0]).all()
            patterns, which = (
                (since[:1], np.zeros(1, int))
                if same
                else np.unique(since, axis=0, return_inverse=True)
            )
            lags = np.abs(patterns[:, :, None] - patterns[:, None]).round(6)
            if kind == "stationary" and not (
                (lags == lags.round()).all() and lags.max() <= _MOST_LAGS
            ):
                raise DataError(
                    "corr='stationary' needs times on a regular grid. Use 'ar1' or 'exchangeable'."
                )
            self._blocks.append((rows, sample.weights[groups], lags, which.ravel()))
        self._pair_up()

    def _pair_up(self) -> None:
        """List the pairs of rows from which the correlation is estimated."""
        parts = [np.zeros((4, 0))]
        for rows, weights, lags, which in self._blocks:
            size = rows.shape[1]
            i, j = (
                (np.arange(size - 1), np.arange(1, size))
                if self.kind == "ar1"
                else np.triu_indices(size, 1)
            )
            columns = np.broadcast_arrays(
                rows[:, i], rows[:, j], weights[:, None], lags[:, i, j][which]
            )
            parts.append(np.reshape(columns, (4, -1)))
        first, second, self._weights, self._lags = np.hstack(parts)
        self._first, self._second = first.astype(int), second.astype(int)
        self._bins = self._lags.astype(int) - 1 if self.kind == "stationary" else 0 * self._first
        self._counts = np.maximum(np.bincount(self._bins, self._weights), _FEW_PAIRS)
        if self.kind == "ar1" and self._blocks:
            # The mean correlation of neighbours that each value of the parameter would give.
            lags, place = np.unique(self._lags, return_inverse=True)
            self._grid = np.linspace(-0.95 * bool((lags == 1).all()), 0.95, 96)
            self._implied = (
                np.array([value**lags for value in self._grid])
                @ np.bincount(place, self._weights)
                / self._counts[0]
            )

    def estimate(self, values: np.ndarray) -> None:
        """Estimate the correlation of values of mean square one, and keep it positive definite."""
        if not self._blocks:
            return
        products = self._weights * values[self._first] * values[self._second]
        found = np.bincount(self._bins, products) / self._counts
        if self.kind == "ar1":
            found = np.interp(found, self._implied, self._grid)
        matrices = [self._matrix(found, lags) for _, _, lags, _ in self._blocks]
        least = (
            1.0
            if self.kind == "ar1"
            else min(np.linalg.eigvalsh(each)[:, 0].min() for each in matrices)
        )
        if least < _LEAST_EIGENVALUE:
            found = found * (1 - _LEAST_EIGENVALUE) / (1 - least)
            matrices = [self._matrix(found, lags) for _, _, lags, _ in self._blocks]
        self.values, self._inverses = found, [np.linalg.inv(each) for each in matrices]

    def _matrix(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        if self.kind == "stationary":
            return np.append(1.0, values)[lags.astype(int)]
        return values[0] ** lags if self.kind == "ar1" else np.where(lags == 0, 1.0, values[0])

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Multiply each subject's rows by the inverse of its correlation matrix."""
        solved = columns.copy()
        for (rows, _, _, which), inverse in zip(self._blocks, self._inverses, strict=False):
            solved[rows] = inverse[which] @ columns[rows]
        return solved

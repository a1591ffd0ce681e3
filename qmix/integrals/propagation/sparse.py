"""A symmetric matrix whose first columns are sparse and whose last are dense.

One flat array holds its lower triangle: each sparse column with its diagonal first, then the dense
corner. The pattern has room for all fill, so that the matrix, its factorization ``L D L'`` and the
same entries of its inverse (Takahashi, Fagan and Chen 1973) can each take its place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qmix.runtime.compiled import kernel


class Pattern(NamedTuple):
    """Sparse column j has the rows ``rows[starts[j]:starts[j + 1]]``, in rising order."""

    starts: np.ndarray
    rows: np.ndarray
    dense: int  # The width of the corner.

    @property
    def sparse(self) -> int:
        """The number of sparse columns."""
        return len(self.starts) - 1

    def places(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return where these entries lie in the flat array. No row may be above its column."""
        n, size = self.sparse, self.sparse + self.dense
        keys = np.repeat(np.arange(n), np.diff(self.starts)) * size + self.rows
        in_corner = len(self.rows) + (columns - n) * self.dense + rows - n
        return np.where(columns < n, np.searchsorted(keys, columns * size + rows), in_corner)

    def diagonal(self) -> np.ndarray:
        """Return where the diagonal lies in the flat array."""
        return np.r_[self.starts[:-1], len(self.rows) + np.arange(self.dense) * (self.dense + 1)]

    def corner(self, values: np.ndarray) -> np.ndarray:
        """Return the corner as a view, in the order that LAPACK overwrites."""
        return values[len(self.rows) :].reshape(self.dense, self.dense).T


def factorize(pattern: Pattern, values: np.ndarray) -> None:
    """Replace the matrix by its factorization. One that is not positive definite gives NaN."""
    _eliminate(pattern, values)
    if pattern.dense and lapack.dpotrf(pattern.corner(values), lower=1, clean=0, overwrite_a=1)[1]:
        values[:] = np.nan


def log_pivots(pattern: Pattern, factors: np.ndarray) -> np.ndarray:
    """Return each column's share of the log-determinant."""
    return np.log(factors[pattern.diagonal()]) * np.repeat([1, 2], [pattern.sparse, pattern.dense])


def solve(pattern: Pattern, factors: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the inverse of a factorized matrix times a vector."""
    _substitute(pattern, factors, vector := vector.copy(), True)
    if pattern.dense:
        rest = vector[pattern.sparse :]
        rest[:] = lapack.dpotrs(pattern.corner(factors), rest, lower=1)[0]
    _substitute(pattern, factors, vector, False)
    return vector


def invert(pattern: Pattern, factors: np.ndarray) -> np.ndarray:
    """Return the entries of a factorized matrix's inverse that lie in the pattern."""
    inverse = factors.copy()
    if pattern.dense:
        lapack.dpotri(pattern.corner(inverse), lower=1, overwrite_c=1)
    _select(pattern, factors, inverse)
    return inverse


@kernel
def _eliminate(pattern: Pattern, values: np.ndarray) -> None:
    starts, rows, n = pattern.starts, pattern.rows, len(pattern.starts) - 1
    for j in range(n):
        pivot, end = values[starts[j]], starts[j + 1]
        for a in range(starts[j] + 1, end):
            share = values[a] / pivot
            if rows[a] < n:
                at = starts[rows[a]]
                for b in range(a, end):
                    while rows[at] < rows[b]:
                        at += 1
                    values[at] -= share * values[b]
            else:
                at = len(rows) + (rows[a] - n) * pattern.dense - n
                for b in range(np.uint64(a), np.uint64(end)):  # Unsigned indexes need no check.
                    values[np.uint64(at + rows[b])] -= share * values[b]
            values[a] = share


@kernel
def _substitute(pattern: Pattern, factors: np.ndarray, vector: np.ndarray, forward: bool) -> None:
    starts, rows, n = pattern.starts, pattern.rows, len(pattern.starts) - 1
    for step in range(n):
        j = step if forward else n - 1 - step
        value = vector[j] if forward else vector[j] / factors[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            if forward:
                vector[rows[a]] -= factors[a] * value
            else:
                value -= factors[a] * vector[rows[a]]
        vector[j] = value


@kernel
def _select(pattern: Pattern, factors: np.ndarray, inverse: np.ndarray) -> None:
    starts, rows, n = pattern.starts, pattern.rows, len(pattern.starts) - 1
    for j in range(n - 1, -1, -1):
        end, own = starts[j + 1], 1.0 / factors[starts[j]]
        for a in range(starts[j] + 1, end):
            inverse[a] = 0.0
        for a in range(starts[j] + 1, end):
            share = factors[a]
            if rows[a] < n:
                at = starts[rows[a]]
                total = share * inverse[at]
                for b in range(a + 1, end):
                    while rows[at] < rows[b]:
                        at += 1
                    total += factors[b] * inverse[at]
                    inverse[b] -= share * inverse[at]
            else:
                at = len(rows) + (rows[a] - n) * pattern.dense - n
                total = share * inverse[at + rows[a]]
                for b in range(np.uint64(a + 1), np.uint64(end)):
                    entry = inverse[np.uint64(at + rows[b])]
                    total += factors[b] * entry
                    inverse[b] -= share * entry
            inverse[a] -= total
            own -= share * inverse[a]
        inverse[starts[j]] = own

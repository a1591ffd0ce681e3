"""A symmetric matrix Q whose first columns are sparse and whose last are dense.

One flat array holds its lower triangle: each sparse column with its diagonal first, then the dense
corner. The pattern has room for all fill, so that the matrix, its factorization and the same
entries of its inverse (Takahashi, Fagan and Chen 1973) can each take its place.

The sparse columns are factorized as ``L D L'``, with D stored on L's unit diagonal. What they leave
of the corner gets LAPACK's Cholesky factor.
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
    n_dense: int  # The width of the corner.

    @property
    def n_sparse(self) -> int:
        """The number of sparse columns."""
        return len(self.starts) - 1

    def positions(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return where these entries lie in the flat array. No row may be above its column."""
        n = self.n_sparse
        size = n + self.n_dense
        keys = np.repeat(np.arange(n), np.diff(self.starts)) * size + self.rows
        in_corner = len(self.rows) + (columns - n) * self.n_dense + rows - n
        return np.where(columns < n, np.searchsorted(keys, columns * size + rows), in_corner)

    def diagonal(self) -> np.ndarray:
        """Return where the diagonal lies in the flat array."""
        in_corner = len(self.rows) + np.arange(self.n_dense) * (self.n_dense + 1)
        return np.r_[self.starts[:-1], in_corner]

    def corner(self, values: np.ndarray) -> np.ndarray:
        """Return the corner as a view, in the order that LAPACK overwrites."""
        return values[len(self.rows) :].reshape(self.n_dense, self.n_dense).T


def factorize(pattern: Pattern, values: np.ndarray) -> None:
    """Replace the matrix by its factorization. A corner that is not positive definite gives NaN."""
    _eliminate(pattern, values)
    if pattern.n_dense:
        _, failed = lapack.dpotrf(pattern.corner(values), lower=1, clean=0, overwrite_a=1)
        if failed:
            values[:] = np.nan


def log_pivots(pattern: Pattern, factorization: np.ndarray) -> np.ndarray:
    """Return each column's term of ``log det Q``. The corner holds the roots of its pivots."""
    powers = np.repeat([1, 2], [pattern.n_sparse, pattern.n_dense])
    return np.log(factorization[pattern.diagonal()]) * powers


def solve(pattern: Pattern, factorization: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return ``Q^-1 vector``: forward through the sparse columns, then the corner, then back."""
    solution = vector.copy()
    _substitute(pattern, factorization, solution, True)
    if pattern.n_dense:
        in_corner = solution[pattern.n_sparse :]
        in_corner[:] = lapack.dpotrs(pattern.corner(factorization), in_corner, lower=1)[0]
    _substitute(pattern, factorization, solution, False)
    return solution


def invert(pattern: Pattern, factorization: np.ndarray) -> np.ndarray:
    """Return the entries of ``Q^-1`` that lie in the pattern."""
    inverse = factorization.copy()
    if pattern.n_dense:
        lapack.dpotri(pattern.corner(inverse), lower=1, overwrite_c=1)
    _takahashi(pattern, factorization, inverse)
    return inverse


@kernel
def _eliminate(pattern: Pattern, values: np.ndarray) -> None:
    """Eliminate each sparse column j in turn.

    D_j = Q_jj,  L_ij = Q_ij / D_j,  Q_hi -= L_ij Q_hj  for h >= i > j
    """
    starts = pattern.starts
    rows = pattern.rows
    n = len(starts) - 1
    for j in range(n):
        pivot = values[starts[j]]
        stop = starts[j + 1]
        for a in range(starts[j] + 1, stop):  # Entry a is in row i, and entry b in row h.
            multiplier = values[a] / pivot
            if rows[a] < n:
                position = starts[rows[a]]
                for b in range(a, stop):
                    while rows[position] < rows[b]:
                        position += 1
                    values[position] -= multiplier * values[b]
            else:
                offset = len(rows) + (rows[a] - n) * pattern.n_dense - n
                for b in range(np.uint64(a), np.uint64(stop)):  # Unsigned indexes need no check.
                    values[np.uint64(offset + rows[b])] -= multiplier * values[b]
            values[a] = multiplier


@kernel
def _substitute(
    pattern: Pattern, factorization: np.ndarray, vector: np.ndarray, forward: bool
) -> None:
    """Solve in place, over the sparse columns: forward with L, or backward with ``D L'``."""
    starts = pattern.starts
    rows = pattern.rows
    n = len(starts) - 1
    for step in range(n):
        j = step if forward else n - 1 - step
        value = vector[j] if forward else vector[j] / factorization[starts[j]]
        for a in range(starts[j] + 1, starts[j + 1]):
            if forward:
                vector[rows[a]] -= factorization[a] * value
            else:
                value -= factorization[a] * vector[rows[a]]
        vector[j] = value


@kernel
def _takahashi(pattern: Pattern, factorization: np.ndarray, inverse: np.ndarray) -> None:
    """Fill in the sparse columns of ``C = Q^-1``, last to first, given its corner.

    C_ij = -sum_{h > j} C_ih L_hj  for i > j
    C_jj = 1 / D_j - sum_{i > j} L_ij C_ij
    """
    starts = pattern.starts
    rows = pattern.rows
    n = len(starts) - 1
    for j in range(n - 1, -1, -1):
        stop = starts[j + 1]
        diagonal = 1.0 / factorization[starts[j]]
        for a in range(starts[j] + 1, stop):
            inverse[a] = 0.0
        # Entry a is in row i, and entry b in row h. C_hi is stored once, and serves both sums.
        for a in range(starts[j] + 1, stop):
            multiplier = factorization[a]
            if rows[a] < n:
                position = starts[rows[a]]
                total = multiplier * inverse[position]
                for b in range(a + 1, stop):
                    while rows[position] < rows[b]:
                        position += 1
                    total += factorization[b] * inverse[position]
                    inverse[b] -= multiplier * inverse[position]
            else:
                offset = len(rows) + (rows[a] - n) * pattern.n_dense - n
                total = multiplier * inverse[offset + rows[a]]
                for b in range(np.uint64(a + 1), np.uint64(stop)):
                    entry = inverse[np.uint64(offset + rows[b])]
                    total += factorization[b] * entry
                    inverse[b] -= multiplier * entry
            inverse[a] -= total
            diagonal -= multiplier * inverse[a]
        inverse[starts[j]] = diagonal

"""What the kernels read and write, and one group's integrand.

The notation, and the order of the scores, are in `qmix.integrals.shared`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.runtime.compiled import inlined, step

LAPLACE_SLOPE = math.sqrt(2.0)  # Gives a Laplace variable a variance of one.
LOG_2PI = math.log(2.0 * math.pi)
# Relative to its diagonal entry. Rounding can take a very narrow posterior's pivot to zero or less.
_LEAST_PIVOT = 1e-15


class Panel(NamedTuple):
    """Rows sorted by group: group g has rows ``offsets[g]:offsets[g + 1]``."""

    y: np.ndarray  # (rows,)
    x: np.ndarray  # (rows, p)
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray  # (groups + 1,)
    entries: np.ndarray  # (entries, 2): the row and column of each entry of L that needs a score
    normal: bool  # Whether the effects are normal; if not, they are Laplace.
    row_weights: np.ndarray = np.zeros(0)  # (rows,): v, or empty if each is one

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.offsets) - 1

    @property
    def n_scores(self) -> int:
        """The length of a group's score."""
        return self.x.shape[1] + len(self.entries) + 1

    def most_factors(self, groups: range) -> int:
        """Return a bound on the number of factors in any of these groups."""
        sizes = np.diff(self.offsets[groups.start : groups.stop + 1])
        return int(sizes.max()) + self.z.shape[1]


class Point(NamedTuple):
    """The parameters at which the likelihood is taken."""

    beta: np.ndarray  # (p,)
    root: np.ndarray  # (k, k): L
    scale: float  # sigma
    q: float


class Moments(NamedTuple):
    """Each group's log-likelihood, score, and posterior mean and covariance of u."""

    loglik: np.ndarray  # (groups,)
    scores: np.ndarray  # (groups, n_scores)
    mean: np.ndarray  # (groups, k)
    cov: np.ndarray  # (groups, k, k)

    @classmethod
    def zeros(cls, panel: Panel) -> Moments:
        """Allocate the moments of a panel."""
        n = panel.n_groups
        k = panel.z.shape[1]
        return cls(
            np.zeros(n), np.zeros((n, panel.n_scores)), np.zeros((n, k)), np.zeros((n, k, k))
        )


class Factors(NamedTuple):
    """Scratch space for the factors of one group: its rows first, then any of the prior."""

    resid: np.ndarray  # (factors,): r_j
    loading: np.ndarray  # (factors, k): a_j
    slope_above: np.ndarray  # (factors,): the penalty is slope_above * e for e > 0
    slope_below: np.ndarray  # (factors,): and slope_below * |e| for e < 0

    @classmethod
    def empty(cls, size: int, k: int) -> Factors:
        """Allocate room for `size` factors."""
        return cls(np.zeros(size), np.zeros((size, k)), np.zeros(size), np.zeros(size))


@inlined
def row_weight(row_weights: np.ndarray, row: int) -> float:
    """Return the power v of a row's density."""
    return row_weights[row] if len(row_weights) else 1.0


@inlined
def total_weight(row_weights: np.ndarray, first: int, last: int) -> float:
    """Return the sum of v over a run of rows."""
    if not len(row_weights):
        return float(last - first)
    total = 0.0
    for row in range(first, last):
        total += row_weights[row]
    return total


@step
def load_factors(panel: Panel, point: Point, group: int, factors: Factors) -> int:
    """Fill `factors` for one group, and return how many there are.

    a row:               r = y - x' beta,  a = L' z,  slopes v q / sigma and v (1 - q) / sigma
    a Laplace effect c:  r = 0,  a = the c-th unit vector,  both slopes sqrt(2)
    """
    first = panel.offsets[group]
    k = panel.z.shape[1]
    rows = panel.offsets[group + 1] - first
    for j in range(rows):
        resid = panel.y[first + j]
        for i in range(len(point.beta)):
            resid -= panel.x[first + j, i] * point.beta[i]
        factors.resid[j] = resid
        for c in range(k):
            loading = 0.0
            for r in range(k):
                loading += panel.z[first + j, r] * point.root[r, c]
            factors.loading[j, c] = loading
        weight = row_weight(panel.row_weights, first + j)
        factors.slope_above[j] = weight * point.q / point.scale
        factors.slope_below[j] = weight * (1.0 - point.q) / point.scale
    if panel.normal:
        return rows
    for r in range(k):
        factors.resid[rows + r] = 0.0
        factors.slope_above[rows + r] = LAPLACE_SLOPE
        factors.slope_below[rows + r] = LAPLACE_SLOPE
        for c in range(k):
            factors.loading[rows + r, c] = 1.0 if r == c else 0.0
    return rows + k


@step
def log_constant(panel: Panel, point: Point, group: int) -> float:
    """Return the log of the constants of the rows' densities and of the prior.

    log C = (sum_j v_j) log(q (1 - q) / sigma) + k log(the density of one effect at zero)
    """
    rows = total_weight(panel.row_weights, panel.offsets[group], panel.offsets[group + 1])
    prior = -0.5 * LOG_2PI if panel.normal else math.log(LAPLACE_SLOPE / 2.0)
    return rows * math.log(point.q * (1.0 - point.q) / point.scale) + panel.z.shape[1] * prior


@step
def add_row_score(
    panel: Panel, row: int, psi: float, psi_u: np.ndarray, scores: np.ndarray
) -> None:
    """Add a row's term to the scores of beta and L, given E[psi] and E[psi u].

    for beta:  x E[psi]        for L[r, c]:  z_r E[psi u_c]
    """
    p = panel.x.shape[1]
    for i in range(p):
        scores[i] += panel.x[row, i] * psi
    for e in range(len(panel.entries)):
        scores[p + e] += panel.z[row, panel.entries[e, 0]] * psi_u[panel.entries[e, 1]]


@step
def cholesky(matrix: np.ndarray, lower: np.ndarray) -> float:
    """Write the Cholesky factor of `matrix` to `lower`, and return the factor's log-determinant.

    That is half the log-determinant of `matrix`, of which only the lower triangle is read.
    """
    log_det = 0.0
    for r in range(len(matrix)):
        for c in range(r + 1):
            total = matrix[r, c]
            for i in range(c):
                total -= lower[r, i] * lower[c, i]
            if r == c:
                floor = _LEAST_PIVOT * matrix[r, r]
                lower[r, r] = math.sqrt(floor if total < floor else total)
                log_det += math.log(lower[r, r])
            else:
                lower[r, c] = total / lower[c, c]
                lower[c, r] = 0.0
    return log_det

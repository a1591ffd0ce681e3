"""A group's posterior moments and score, summed over its lines.

A factor's psi takes one value before its knot and another after it. So its expectations need only
the integrals, over the part of each line that is past the knot, of the integrand f and of u f.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.exact.line import Line
from qmix.integrals.shared.group import Factors, Moments, Panel, add_row_score, row_weight
from qmix.runtime.compiled import step


class Sums(NamedTuple):
    """Scratch space for one group. Each array has one use before `finish`, and one after."""

    base: np.ndarray  # (k,): the base of the line in hand; then the log-prior's expected gradient
    psi: np.ndarray  # (factors,): the integral of f past the knot; then E[psi]
    psi_u: np.ndarray  # (factors, k): the integral of u f past the knot; then E[psi u]

    @classmethod
    def zeros(cls, size: int, k: int) -> Sums:
        """Allocate room for `size` factors."""
        return cls(np.zeros(k), np.zeros(size), np.zeros((size, k)))


@step
def add_line(
    direction: np.ndarray,
    mode: float,
    lowest: int,
    highest: int,
    line: Line,
    sums: Sums,
    mean: np.ndarray,
    second_moment: np.ndarray,
) -> float:
    """Add one line to the integrals of u f and u u' f, and to those past each knot.

    On the line, u is its value at the mode plus ``(t - mode) direction``, so the pieces' three
    moments give them all. Returns the line's mass, the integral of f.
    """
    k = len(direction)
    base = sums.base
    mass = 0.0
    first = 0.0
    second = 0.0
    for piece in range(highest, -1, -1):  # From the right, so the totals are those past a knot.
        if piece >= lowest:
            mass += line.mass[piece]
            first += line.first[piece]
            second += line.second[piece]
        if piece > 0:
            j = line.order[piece - 1]
            sums.psi[j] += mass
            for c in range(k):
                sums.psi_u[j, c] += mass * base[c] + (first + mode * mass) * direction[c]
    for r in range(k):
        mode_r = base[r] + mode * direction[r]
        mean[r] += mass * mode_r + first * direction[r]
        for c in range(k):
            mode_c = base[c] + mode * direction[c]
            second_moment[r, c] += (mass * mode_r + first * direction[r]) * mode_c
            second_moment[r, c] += (first * mode_r + second * direction[r]) * direction[c]
    return mass


@step
def finish(
    panel: Panel,
    group: int,
    factors: Factors,
    count: int,
    mass: float,
    line: Line,
    sums: Sums,
    drift: np.ndarray,
    out: Moments,
) -> None:
    """Turn the sums into the posterior mean and covariance of u, and the score.

        E[psi_j] = psi_before_j + jump_j P(past knot j)
        E[psi_j u] = psi_before_j E[u] + jump_j E[u 1(past knot j)]
        E[h_j] = r_j E[psi_j] - a_j' E[psi_j u]

    The log-posterior's gradient in u has mean zero, so what is left of that mean is quadrature
    error. It serves as a control variate: with the drift D of `louis`, ``score += D' E[gradient]``.
    """
    first = panel.offsets[group]
    k = len(sums.base)
    rows = panel.offsets[group + 1] - first
    mean = out.mean[group]
    cov = out.cov[group]
    scores = out.scores[group]
    for r in range(k):
        mean[r] /= mass
        for c in range(r + 1):
            cov[r, c] = cov[c, r] = cov[r, c] / mass - mean[r] * mean[c]

    for j in range(count):
        sums.psi[j] = line.psi_before[j] + line.jump[j] * sums.psi[j] / mass
        penalty = factors.resid[j] * sums.psi[j]
        for c in range(k):
            sums.psi_u[j, c] = line.psi_before[j] * mean[c] + line.jump[j] * sums.psi_u[j, c] / mass
            penalty -= factors.loading[j, c] * sums.psi_u[j, c]
        if j < rows:
            add_row_score(panel, first + j, sums.psi[j], sums.psi_u[j], scores)
            scores[len(scores) - 1] += penalty - row_weight(panel.row_weights, first + j)

    for c in range(k):
        sums.base[c] = -mean[c] if panel.normal else sums.psi[rows + c]
        gradient = sums.base[c]
        for j in range(rows):
            gradient += factors.loading[j, c] * sums.psi[j]
        for i in range(len(scores)):
            scores[i] += drift[c, i] * gradient

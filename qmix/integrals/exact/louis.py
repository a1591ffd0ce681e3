"""A group's observed information, by Louis' identity.

The information is the expected complete-data curvature less the variance of the complete-data
score. The curvature of a penalty is a point mass at its kink, whose expectation is the posterior
density there. On a piece the score is linear in t, so two moments of t give its variance.

When the posterior is narrow the two terms are large and nearly equal, and a small quadrature error
would swamp their difference. So we differentiate with u following the posterior mean, as
``u + drift @ (parameters - their present values)``. That change of variable leaves the integral
as it is, and removes the common part of both terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.exact.line import FLAT, Line
from qmix.integrals.shared.group import Factors, Panel, Point
from qmix.runtime.compiled import inlined, step


class Louis(NamedTuple):
    """Scratch space for one group. P is the length of a score."""

    drift: np.ndarray  # (k, P)
    effect: np.ndarray  # (factors, P + k): what a unit of pull adds to `running`
    start: np.ndarray  # (P + k,): `running` before the first knot
    running: np.ndarray  # (P + k,): the score's part that is free of u, then the sum of pull * z
    vectors: np.ndarray  # (5, P)
    total: np.ndarray  # (P, P), lower triangle: the kinks less the score's second moment

    @classmethod
    def zeros(cls, size: int, k: int, n_scores: int) -> Louis:
        """Allocate room for `size` factors."""
        wide = n_scores + k
        return cls(
            np.zeros((k, n_scores)),
            np.zeros((size, wide)),
            np.zeros(wide),
            np.zeros(wide),
            np.zeros((5, n_scores)),
            np.zeros((n_scores, n_scores)),
        )


@step
def set_drift(
    panel: Panel,
    group: int,
    factors: Factors,
    precision: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    drift: np.ndarray,
) -> None:
    """Set the derivative of the approximate posterior mean, with the sites held fixed."""
    first, p = panel.offsets[group], panel.x.shape[1]
    for c in range(len(mean)):
        for i in range(drift.shape[1]):
            drift[c, i] = 0.0
        for j in range(panel.offsets[group + 1] - first):
            gain = 0.0
            for r in range(len(mean)):
                gain -= precision[j] * cov[c, r] * factors.loading[j, r]
            for i in range(p):
                drift[c, i] += gain * panel.x[first + j, i]
            for e in range(len(panel.entries)):
                row, column = panel.entries[e, 0], panel.entries[e, 1]
                drift[c, p + e] += gain * panel.z[first + j, row] * mean[column]


@step
def begin(panel: Panel, group: int, factors: Factors, count: int, line: Line, work: Louis) -> None:
    """Prepare what all lines of a group share."""
    first, p = panel.offsets[group], panel.x.shape[1]
    k, size = work.drift.shape
    for i in range(size):
        for other in range(size):
            work.total[i, other] = 0.0
    for i in range(size + k):
        work.start[i] = 0.0
    for j in range(count):
        is_row = first + j < panel.offsets[group + 1]
        for i in range(size):
            work.effect[j, i] = panel.x[first + j, i] if is_row and i < p else 0.0
            for c in range(k):
                work.effect[j, i] += factors.loading[j, c] * work.drift[c, i]
        work.effect[j, size - 1] = factors.resid[j]
        for c in range(k):
            work.effect[j, size + c] = panel.z[first + j, c] if is_row else 0.0
        for i in range(size + k):
            work.start[i] += line.pull[j] * work.effect[j, i]


@inlined
def _add_outer(work: Louis, score: float, change: float, kink: float) -> None:
    """Add the outer products of the first three vectors, with these weights."""
    vectors = work.vectors
    for i in range(vectors.shape[1]):
        a, b, c = score * vectors[0, i], change * vectors[1, i], kink * vectors[2, i]
        for other in range(i + 1):
            work.total[i, other] += (
                a * vectors[0, other] + b * vectors[1, other] + c * vectors[2, other]
            )


@step
def add_line(
    panel: Panel,
    point: Point,
    base: np.ndarray,
    direction: np.ndarray,
    mode: float,
    lowest: int,
    highest: int,
    line: Line,
    work: Louis,
) -> None:
    """Add the pieces and the kinks of one line."""
    p, running, vectors = panel.x.shape[1], work.running, work.vectors
    k, size = work.drift.shape
    for i in range(size):  # The normal prior's share of the score, at t = 0 and per unit of t.
        vectors[3, i] = vectors[4, i] = 0.0
        if panel.normal:
            for c in range(k):
                vectors[3, i] -= work.drift[c, i] * base[c]
                vectors[4, i] -= work.drift[c, i] * direction[c]
    for i in range(size + k):
        running[i] = work.start[i]
    for piece in range(highest + 1):
        j = line.order[piece] if piece < highest else 0
        if piece >= lowest:
            mass = line.mass[piece]
            offset = line.first[piece] / mass if mass > 0.0 else 0.0
            t = mode + offset
            # Vector 0 is the score at the piece's mean, 1 its slope in t, 2 the kink's normal.
            for i in range(size):
                vectors[0, i] = running[i] + vectors[3, i] + t * vectors[4, i]
                vectors[1, i] = vectors[4, i]
                vectors[2, i] = work.effect[j, i]
            vectors[2, size - 1] = 0.0
            knot = line.knot[piece] if piece < highest else 0.0
            for e in range(len(panel.entries)):
                r, c = panel.entries[e, 0], panel.entries[e, 1]
                score = running[size + r] * (base[c] + t * direction[c])
                slope = running[size + r] * direction[c]
                vectors[0, p + e] += score
                vectors[1, p + e] += slope
                vectors[0, size - 1] -= point.root[r, c] * score
                vectors[1, size - 1] -= point.root[r, c] * slope
                vectors[2, p + e] += work.effect[j, size + r] * (base[c] + knot * direction[c])
            kink = 0.0
            if piece < highest and line.rate[j] != FLAT:
                kink = -line.height[piece] * line.jump[j] / line.rate[j]
            _add_outer(work, -mass, offset * line.first[piece] - line.second[piece], kink)
        for i in range(size + k):
            running[i] += line.jump[j] * work.effect[j, i]


@step
def finish(
    panel: Panel,
    rows: int,
    mass: float,
    pull: np.ndarray,
    scores: np.ndarray,
    prior_pull: np.ndarray,
    work: Louis,
    out: np.ndarray,
) -> None:
    """Add the smooth part of the curvature and the score's mean, and write the information.

    `pull` holds each factor's expected pull, and `prior_pull` the prior's expected gradient in u.
    """
    p, drift, mean = panel.x.shape[1], work.drift, work.vectors[0]
    k, size = drift.shape
    for i in range(size):
        mean[i] = scores[i] + (rows if i == size - 1 else 0)
    for i in range(size):
        for other in range(i + 1):
            value = work.total[i, other] / mass + mean[i] * mean[other]
            if i == size - 1:  # The rows' share of any score is proportional to 1 / scale.
                value += mean[other]
            for c in range(k):
                if i == size - 1:
                    value -= drift[c, other] * prior_pull[c]
                if panel.normal:
                    value += drift[c, i] * drift[c, other]
            out[i, other] = out[other, i] = value
    for e in range(len(panel.entries)):  # The root multiplies u, and u drifts.
        pull_z = 0.0
        for j in range(rows):
            pull_z += pull[j] * work.effect[j, size + panel.entries[e, 0]]
        for i in range(size):
            out[p + e, i] -= pull_z * drift[panel.entries[e, 1], i]
            out[i, p + e] -= pull_z * drift[panel.entries[e, 1], i]

"""A group's observed information, by Louis' (1982) identity.

With s the complete-data score, and expectations over the posterior,

    information = E[complete-data curvature] - E[s s'] + E[s] E[s]'.

The curvature of a penalty is a point mass at its kink, whose expectation is the posterior density
there. On a piece the score is linear in t, so two moments of t give E[s s'].

When the posterior is narrow the terms are large and nearly cancel, and a small quadrature error
would swamp what is left. So we differentiate with u following the posterior mean, as
``u + D (parameters - their present values)``. That change of variable leaves the integral as it is,
and removes the part that cancels. D is the *drift*. With one effect there is no quadrature error,
and D is zero.

Let g_j be minus the gradient of residual j in the parameters: x_j for beta, z_jr u_c for L[r, c],
and zero for log(sigma), all plus D' a_j. Then

    s = sum_j psi_j g_j - kappa D' u,

except that the entry for log(sigma) is the rows' sum of psi_j e_j. Its constant, -n, is left out,
since it changes no variance. `Panel.entries` must list every entry of L that is not zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.exact.line import LEAST_RATE, Line
from qmix.integrals.shared.group import Factors, Panel, Point, total_weight
from qmix.runtime.compiled import inlined, step

# The rows of `Louis.vectors`.
_SCORE = 0  # s, at the mean of t on a piece
_SCORE_SLOPE = 1  # Its derivative in t
_KINK_NORMAL = 2  # g_j, at the knot that ends the piece
_PRIOR = 3  # The normal prior's term of s, at t = 0
_PRIOR_SLOPE = 4  # Its derivative in t
_N_VECTORS = 5


class Louis(NamedTuple):
    """Scratch space for one group. P is the length of a score."""

    drift: np.ndarray  # (k, P): D
    per_psi: np.ndarray  # (factors, P + k): what a unit of psi adds to `running`
    initial: np.ndarray  # (P + k,): `running` before the first knot
    running: np.ndarray  # (P + k,): the part of s that is free of u, then the sum of psi_j z_j
    vectors: np.ndarray  # (_N_VECTORS, P)
    total: np.ndarray  # (P, P), lower triangle: the integral of the kinks' curvature less s s'

    @classmethod
    def zeros(cls, size: int, k: int, n_scores: int) -> Louis:
        """Allocate room for `size` factors."""
        width = n_scores + k
        return cls(
            np.zeros((k, n_scores)),
            np.zeros((size, width)),
            np.zeros(width),
            np.zeros(width),
            np.zeros((_N_VECTORS, n_scores)),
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
    """Set how the approximate posterior mean m follows the residuals, with the sites held fixed.

        D = -S sum_j tau_j a_j (x_j for beta, z_jr m_c for L[r, c], 0 for log(sigma))

    S and tau are those of expectation propagation. Any D gives the same integral.
    """
    first = panel.offsets[group]
    p = panel.x.shape[1]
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
                row = panel.entries[e, 0]
                column = panel.entries[e, 1]
                drift[c, p + e] += gain * panel.z[first + j, row] * mean[column]


@step
def begin(panel: Panel, group: int, factors: Factors, count: int, line: Line, sums: Louis) -> None:
    """Clear the total, and set what all lines of a group share.

        per_psi_j = (x_j for beta, 0 for L, r_j for log(sigma)) + D' a_j,  followed by z_j

    A factor of the prior has no x and no z.
    """
    first = panel.offsets[group]
    p = panel.x.shape[1]
    k, n_scores = sums.drift.shape
    for i in range(n_scores):
        for other in range(n_scores):
            sums.total[i, other] = 0.0
    for i in range(n_scores + k):
        sums.initial[i] = 0.0
    for j in range(count):
        is_row = first + j < panel.offsets[group + 1]
        for i in range(n_scores):
            sums.per_psi[j, i] = panel.x[first + j, i] if is_row and i < p else 0.0
            for c in range(k):
                sums.per_psi[j, i] += factors.loading[j, c] * sums.drift[c, i]
        sums.per_psi[j, n_scores - 1] = factors.resid[j]
        for c in range(k):
            sums.per_psi[j, n_scores + c] = panel.z[first + j, c] if is_row else 0.0
        for i in range(n_scores + k):
            sums.initial[i] += line.psi_before[j] * sums.per_psi[j, i]


@inlined
def _add_outer(sums: Louis, score_weight: float, slope_weight: float, kink_weight: float) -> None:
    """Add the outer products of the score, its slope and the kink's normal, with these weights."""
    vectors = sums.vectors
    for i in range(vectors.shape[1]):
        score = score_weight * vectors[_SCORE, i]
        slope = slope_weight * vectors[_SCORE_SLOPE, i]
        kink = kink_weight * vectors[_KINK_NORMAL, i]
        for other in range(i + 1):
            sums.total[i, other] += (
                score * vectors[_SCORE, other]
                + slope * vectors[_SCORE_SLOPE, other]
                + kink * vectors[_KINK_NORMAL, other]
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
    sums: Louis,
) -> None:
    """Add the pieces and the kinks of one line to the total.

    With s at the piece's mean of t, and its derivative ds in t:

        a piece adds      -mass s s' - (second - first^2 / mass) ds ds'
        knot j adds       f(knot_j) |jump_j / rate_j| g_j g_j'

    A kink that the line does not cross adds nothing.
    """
    p = panel.x.shape[1]
    running = sums.running
    vectors = sums.vectors
    k, n_scores = sums.drift.shape
    for i in range(n_scores):
        vectors[_PRIOR, i] = 0.0
        vectors[_PRIOR_SLOPE, i] = 0.0
        if panel.normal:
            for c in range(k):
                vectors[_PRIOR, i] -= sums.drift[c, i] * base[c]
                vectors[_PRIOR_SLOPE, i] -= sums.drift[c, i] * direction[c]
    for i in range(n_scores + k):
        running[i] = sums.initial[i]

    for piece in range(highest + 1):
        j = line.order[piece] if piece < highest else 0
        if piece >= lowest:
            mass = line.mass[piece]
            offset = line.first[piece] / mass if mass > 0.0 else 0.0
            t = mode + offset
            # The terms that L does not multiply, and then those of each entry of L.
            for i in range(n_scores):
                vectors[_SCORE, i] = running[i] + vectors[_PRIOR, i] + t * vectors[_PRIOR_SLOPE, i]
                vectors[_SCORE_SLOPE, i] = vectors[_PRIOR_SLOPE, i]
                vectors[_KINK_NORMAL, i] = sums.per_psi[j, i]
            vectors[_KINK_NORMAL, n_scores - 1] = 0.0  # The scale moves no kink.
            knot = line.knot[piece] if piece < highest else 0.0
            for e in range(len(panel.entries)):
                r = panel.entries[e, 0]
                c = panel.entries[e, 1]
                score = running[n_scores + r] * (base[c] + t * direction[c])
                slope = running[n_scores + r] * direction[c]
                vectors[_SCORE, p + e] += score
                vectors[_SCORE_SLOPE, p + e] += slope
                vectors[_SCORE, n_scores - 1] -= point.root[r, c] * score
                vectors[_SCORE_SLOPE, n_scores - 1] -= point.root[r, c] * slope
                u_at_knot = base[c] + knot * direction[c]
                vectors[_KINK_NORMAL, p + e] += sums.per_psi[j, n_scores + r] * u_at_knot
            kink = 0.0
            if piece < highest and line.rate[j] != LEAST_RATE:
                kink = -line.height[piece] * line.jump[j] / line.rate[j]
            _add_outer(sums, -mass, offset * line.first[piece] - line.second[piece], kink)
        for i in range(n_scores + k):  # Cross the knot.
            running[i] += line.jump[j] * sums.per_psi[j, i]


@step
def finish(
    panel: Panel,
    group: int,
    mass: float,
    psi: np.ndarray,
    scores: np.ndarray,
    prior_gradient: np.ndarray,
    sums: Louis,
    out: np.ndarray,
) -> None:
    """Add the smooth part of the curvature and E[s] E[s]', and write the information to `out`.

    `psi` holds each factor's E[psi], and `prior_gradient` the log-prior's expected gradient in u.
    The smooth part has three terms:

        from the normal prior                   kappa D' D
        in the row and column of log(sigma)     E[s] - D' prior_gradient
        in the row and column of L[r, c]        -(sum_j E[psi_j] z_jr) D[c]
    """
    p = panel.x.shape[1]
    rows = panel.offsets[group + 1] - panel.offsets[group]
    weight = total_weight(panel.row_weights, panel.offsets[group], panel.offsets[group + 1])
    drift = sums.drift
    mean_score = sums.vectors[_SCORE]
    k, n_scores = drift.shape
    for i in range(n_scores):
        mean_score[i] = scores[i] + (weight if i == n_scores - 1 else 0.0)
    for i in range(n_scores):
        for other in range(i + 1):
            value = sums.total[i, other] / mass + mean_score[i] * mean_score[other]
            if i == n_scores - 1:  # The rows' term of any score is proportional to 1 / scale.
                value += mean_score[other]
            for c in range(k):
                if i == n_scores - 1:
                    value -= drift[c, other] * prior_gradient[c]
                if panel.normal:
                    value += drift[c, i] * drift[c, other]
            out[i, other] = out[other, i] = value
    for e in range(len(panel.entries)):  # The root multiplies u, and u drifts.
        psi_z = 0.0
        for j in range(rows):
            psi_z += psi[j] * sums.per_psi[j, n_scores + panel.entries[e, 0]]
        for i in range(n_scores):
            out[p + e, i] -= psi_z * drift[panel.entries[e, 1], i]
            out[i, p + e] -= psi_z * drift[panel.entries[e, 1], i]

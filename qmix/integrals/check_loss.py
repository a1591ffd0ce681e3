"""Each row's check loss, averaged over the nodes of any posterior.

    E[rho_q(r_ij - z_ij' b_i) | y_i] = sum_n w_in rho_q(r_ij - z_ij' b_in)

That sum has a kink at every node. So each node is blurred by Epanechnikov's kernel, and the nodes
are drawn in towards their mean so that the posterior keeps its variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.core.error_law import CheckLoss
from qmix.core.posterior import Posterior
from qmix.integrals.shared.nodes import subtract_effects
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel

_KERNEL_HALF_WIDTH = math.sqrt(5.0)  # Of Epanechnikov's kernel of variance one.
_BLUR = 0.15  # A node's own SD, as a share of the posterior's: enough to smooth the kinks.
_LEAST_VARIANCE = 1e-300  # A row that no effect reaches must not divide by zero.


class Residuals(NamedTuple):
    """The rows whose loss is wanted: group g has rows ``offsets[g]:offsets[g + 1]``."""

    resid: np.ndarray  # (rows,): the response less the quantile's line, with no effects
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray  # (groups + 1,)
    least_blur: np.ndarray  # (rows,): the least SD by which the kink is rounded


def expected_check_loss(posterior: Posterior, rows: Residuals, q: float) -> CheckLoss:
    """Return each row's smoothed loss, score and density, averaged over its group's posterior."""
    out = np.zeros((3, len(rows.resid)))

    def task(groups: range) -> None:
        nodes = posterior.nodes(groups)
        values = np.ascontiguousarray(nodes.values)
        shifts = np.zeros(nodes.weights.shape[1])
        _average(rows, q, groups.start, values, nodes.weights, nodes.root, shifts, out)

    threads.run(task, list(posterior.chunks))
    return CheckLoss(loss=out[0], score=out[1], density=out[2])


@inlined
def row_check_loss(
    rows: Residuals, row: int, q: float, shifts: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """Return the loss, score and density of a residual that the nodes move by `shifts`.

    With h the kernel's half-width, t a node's residual over h, and s = clip(t, -1, 1), a node has

        E|residual| = h (|t - s| + 3/8 + 3/4 s^2 - 1/8 s^4)
        P(residual < 0) = 1/2 - 3/4 s + 1/4 s^3
        density at zero = 3/4 (1 - s^2) / h

    and ``rho_q(r) = |r| / 2 + (q - 1/2) r``.
    """
    mean = 0.0
    for n in range(len(shifts)):
        mean += weights[n] * shifts[n]
    variance = _LEAST_VARIANCE
    for n in range(len(shifts)):
        variance += weights[n] * (shifts[n] - mean) ** 2
    least = rows.least_blur[row] ** 2
    blur = _BLUR**2 * variance if _BLUR**2 * variance > least else least
    shrink = math.sqrt(1.0 - blur / variance) if variance > blur else 0.0
    centre = rows.resid[row] + mean
    half_width = _KERNEL_HALF_WIDTH * math.sqrt(blur)
    size = 0.0
    below = 0.0
    density = 0.0
    for n in range(len(shifts)):
        t = (centre + shrink * (shifts[n] - mean)) / half_width
        s = -1.0 if t < -1.0 else 1.0 if t > 1.0 else t
        square = s * s
        size += weights[n] * (abs(t - s) + 0.375 + square * (0.75 - 0.125 * square))
        below += weights[n] * (0.5 - s * (0.75 - 0.25 * square))
        density += weights[n] * 0.75 * (1.0 - square)
    return 0.5 * half_width * size + (q - 0.5) * centre, q - below, density / half_width


@kernel
def _average(
    rows: Residuals,
    q: float,
    first: int,
    values: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` for the rows of the run of groups that begins at `first`."""
    for g in range(len(weights)):
        for row in range(rows.offsets[first + g], rows.offsets[first + g + 1]):
            subtract_effects(0.0, rows.z, row, root, values[g], shifts)
            out[0, row], out[1, row], out[2, row] = row_check_loss(rows, row, q, shifts, weights[g])

"""Each row's check loss, averaged over the nodes of any posterior.

    E[rho_q(r_ij - z_ij' b_i) | y_i] = sum_n w_in rho_q(r_ij - z_ij' b_in)

That sum has a kink at every node. So each node is blurred by Epanechnikov's kernel, and the nodes
are drawn in towards their mean so that the posterior keeps its variance.

A response that stands for an interval has no such kinks. Its loss at each node is the expectation
over the latent response within the interval, under the errors' law.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.core.error_law import CheckLoss
from qmix.core.posterior import Posterior
from qmix.integrals.shared.nodes import subtract_effects
from qmix.integrals.shared.normal_interval import exp_of_negative, nearest_to_zero, normal_interval
from qmix.runtime import threads
from qmix.runtime.compiled import kernel, step, summing

_KERNEL_HALF_WIDTH = math.sqrt(5.0)  # Of Epanechnikov's kernel of variance one.
_BLUR = 0.15  # A node's own SD, as a share of the posterior's: enough to smooth the kinks.
_SUMS = 6  # The rows of scratch space that `interval_check_loss` needs.
_UNIFORM_WIDTH = math.sqrt(12.0)  # Of a uniform law of variance one.
_LEAST_VARIANCE = 1e-300  # A row that no effect reaches must not divide by zero.


class Latent(NamedTuple):
    """The intervals that responses stand for, and the errors' law: a mixture of normals."""

    reach: np.ndarray  # (rows, 2), finite. It has no rows if every response is exact.
    gaps: np.ndarray  # (rows, components): the response less each component's mean
    sds: np.ndarray  # (rows, components)
    log_masses: np.ndarray  # (components,)


EXACT = Latent(np.zeros((0, 2)), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))


class Residuals(NamedTuple):
    """The rows whose loss is wanted: group g has rows ``offsets[g]:offsets[g + 1]``."""

    resid: np.ndarray  # (rows,): the response less the quantile's line, with no effects
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray  # (groups + 1,)
    least_blur: np.ndarray  # (rows,): the least SD by which the kink is rounded
    latent: Latent = EXACT


def expected_check_loss(posterior: Posterior, rows: Residuals, q: float) -> CheckLoss:
    """Return each row's smoothed loss, score and density, averaged over its group's posterior."""
    out = np.zeros((3, len(rows.resid)))

    def task(groups: range) -> None:
        nodes = posterior.nodes(groups)
        values = np.ascontiguousarray(nodes.values)
        work = np.zeros((1 + _SUMS, nodes.weights.shape[1]))
        _average(rows, q, groups.start, values, nodes.weights, nodes.root, work, out)

    threads.run(task, list(posterior.chunks))
    return CheckLoss(loss=out[0], score=out[1], density=out[2])


@summing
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
    at_mean = centre / half_width
    per_shift = shrink / half_width
    size = 0.0
    below = 0.0
    density = 0.0
    for n in range(len(shifts)):
        t = at_mean + per_shift * (shifts[n] - mean)
        s = -1.0 if t < -1.0 else 1.0 if t > 1.0 else t
        square = s * s
        size += weights[n] * (abs(t - s) + 0.375 + square * (0.75 - 0.125 * square))
        below += weights[n] * (0.5 - s * (0.75 - 0.25 * square))
        density += weights[n] * 0.75 * (1.0 - square)
    return 0.5 * half_width * size + (q - 0.5) * centre, q - below, density / half_width


@step
def interval_check_loss(
    rows: Residuals, row: int, q: float, shifts: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> tuple[float, float, float]:
    """Return the same for a response that stands for an interval.

    The loss is linear on each side of the quantile. With P the probability of the interval, and
    the integrals taken over its parts under and over the quantile, a node has

        loss = ((q - 1) integral of r f(e) under + q integral of r f(e) over) / P
        P(residual < 0) = integral of f(e) under / P,    density at zero = f(quantile) / P
    """
    latent = rows.latent
    under = latent.reach[row, 0]
    over = latent.reach[row, 1]
    peak = sums[0]  # The log of the largest term. The other sums are over its exponential.
    low = sums[1]
    high = sums[2]
    loss = sums[3]
    density = sums[4]
    cut = sums[5]  # Where the quantile lies, from the response.
    for n in range(len(shifts)):
        peak[n] = -1e300
        low[n] = high[n] = loss[n] = density[n] = 0.0
        at = -(rows.resid[row] + shifts[n])
        cut[n] = -under if at < -under else over if at > over else at
    for c in range(len(latent.log_masses)):
        inverse_sd = 1.0 / latent.sds[row, c]
        for n in range(len(shifts)):
            gap = latent.gaps[row, c] + shifts[n]
            s = nearest_to_zero((gap - under) * inverse_sd, (gap + over) * inverse_sd)
            log_term = latent.log_masses[c] - 0.5 * s * s
            peak[n] = log_term if log_term > peak[n] else peak[n]
    for c in range(len(latent.log_masses)):
        sd = latent.sds[row, c]
        inverse_sd = 1.0 / sd
        log_mass = latent.log_masses[c]
        at_mean = rows.resid[row] - latent.gaps[row, c]  # The residual, were e at this mean.
        for side in range(2):
            end = over if side else -under
            total = high if side else low
            slope = q if side else q - 1.0
            for n in range(len(shifts)):
                gap = latent.gaps[row, c] + shifts[n]
                a = (gap + (end if end < cut[n] else cut[n])) * inverse_sd
                b = (gap + (cut[n] if end < cut[n] else end)) * inverse_sd
                s = nearest_to_zero(a, b)
                height = exp_of_negative(log_mass - 0.5 * s * s - peak[n])
                mass, first_moment, _ = normal_interval(a, b)
                total[n] += height * mass
                loss[n] += slope * height * (at_mean * mass + sd * first_moment)
        for n in range(len(shifts)):
            d = (latent.gaps[row, c] + shifts[n] + cut[n]) * inverse_sd
            density[n] += inverse_sd * exp_of_negative(log_mass - 0.5 * d * d - peak[n])
    mean_loss = 0.0
    below = 0.0
    mean_density = 0.0
    for n in range(len(shifts)):
        weight = weights[n] / (low[n] + high[n])
        mean_loss += weight * loss[n]
        below += weight * low[n]
        mean_density += weight * density[n] if -under < cut[n] < over else 0.0
    return mean_loss, q - below, mean_density


@kernel
def _average(
    rows: Residuals,
    q: float,
    first: int,
    values: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` for the rows of the run of groups that begins at `first`.

    An interval that is narrower than the blur would be is taken as a point.
    """
    shifts = work[0]
    reach = rows.latent.reach
    for g in range(len(weights)):
        for row in range(rows.offsets[first + g], rows.offsets[first + g + 1]):
            subtract_effects(0.0, rows.z, row, root, values[g], shifts)
            if len(reach) and reach[row, 0] + reach[row, 1] > _UNIFORM_WIDTH * rows.least_blur[row]:
                found = interval_check_loss(rows, row, q, shifts, weights[g], work[1:])
            else:
                found = row_check_loss(rows, row, q, shifts, weights[g])
            out[0, row], out[1, row], out[2, row] = found

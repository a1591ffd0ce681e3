"""The likelihood of a finite mixture of regressions, and EM on it.

In component c the centre of a row is ``w @ shared + z @ own[c]``. A vector of parameters holds
`shared`, each component's `own`, the log of the scale, and the logs of the masses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import cholesky
from qmix.runtime.compiled import inlined, kernel, step


class Units(NamedTuple):
    """Rows sorted by group, with the design in two parts."""

    y: np.ndarray
    w: np.ndarray  # (rows, m): the columns whose coefficients all components share
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray
    weights: np.ndarray


class Loss(NamedTuple):
    """Huber's loss, weighted by q above zero and 1 - q below; or the check loss.

    With a `rounding` above zero it is the check loss, whose kink is filled in by a parabola over
    that half-width. The filled loss is the larger, so its likelihood is a lower bound.
    """

    q: float
    c: float
    rounding: float


class Work(NamedTuple):
    """Scratch space, and the groups' posterior probabilities at the latest evaluation."""

    posterior: np.ndarray  # (groups, components)
    resid: np.ndarray  # (the most rows in a group, components)
    normal: np.ndarray
    lower: np.ndarray
    vectors: np.ndarray  # (6, parameters)

    @classmethod
    def empty(cls, units: Units, components: int) -> Work:
        """Allocate room for this many components."""
        size = units.w.shape[1] + components * units.z.shape[1]
        return cls(
            np.empty((len(units.weights), components)),
            np.empty((np.diff(units.offsets).max(), components)),
            np.empty((size, size)),
            np.empty((size, size)),
            np.empty((6, size + 1 + components)),
        )


@inlined
def _penalty(t: float, loss: Loss) -> float:
    """Return the loss at t. It has no branch on t, whose sign cannot be predicted."""
    size = abs(t)
    if loss.rounding > 0.0:
        inside = max(loss.rounding - size, 0.0)
        return (loss.q - 0.5) * t + 0.5 * size + inside * inside * (0.25 / loss.rounding)
    held = min(size, loss.c)
    return (0.5 + math.copysign(1.0, t) * (loss.q - 0.5)) * held * (2.0 * size - held)


@inlined
def _pull(t: float, loss: Loss) -> tuple[float, float]:
    """Return the loss's slope at t, and the curvature of the parabola that stands in for it."""
    if loss.rounding > 0.0:
        bend = 0.5 / max(abs(t), loss.rounding)
        return loss.q - 0.5 + bend * t, bend
    bend = (1.0 + math.copysign(2.0, t) * (loss.q - 0.5)) / max(abs(t) / loss.c, 1.0)
    return bend * t, bend


@inlined
def _expect(units: Units, loss: Loss, params: np.ndarray, group: int, work: Work) -> float:
    """Fill a group's residuals and posterior. Return its log-likelihood, less the constants."""
    m, k, components = units.w.shape[1], units.z.shape[1], work.posterior.shape[1]
    at_scale, first = m + components * k, units.offsets[group]
    per_scale = math.exp(-params[at_scale])
    for c in range(components):
        work.posterior[group, c] = params[at_scale + 1 + c]
    for row in range(first, units.offsets[group + 1]):
        shared = units.y[row]
        for i in range(m):
            shared -= units.w[row, i] * params[i]
        for c in range(components):
            resid = shared
            for i in range(k):
                resid -= units.z[row, i] * params[m + c * k + i]
            work.resid[row - first, c] = resid * per_scale
            work.posterior[group, c] -= _penalty(resid * per_scale, loss)
    peak, mass = -math.inf, 0.0
    for c in range(components):
        peak = work.posterior[group, c] if work.posterior[group, c] > peak else peak
    for c in range(components):
        work.posterior[group, c] = math.exp(work.posterior[group, c] - peak)
        mass += work.posterior[group, c]
    for c in range(components):
        work.posterior[group, c] /= mass
    return peak + math.log(mass) - (units.offsets[group + 1] - first) * params[at_scale]


@inlined
def _accumulate(units: Units, loss: Loss, group: int, work: Work, sums: np.ndarray) -> None:
    """Add a group to the normal equations, and to the sums for the scale and the masses."""
    m, k, components = units.w.shape[1], units.z.shape[1], work.posterior.shape[1]
    at_scale, first = m + components * k, units.offsets[group]
    for c in range(components):
        sums[at_scale + 1 + c] += units.weights[group] * work.posterior[group, c]
    for row in range(first, units.offsets[group + 1]):
        all_pull = all_bend = 0.0
        for c in range(components):
            share = units.weights[group] * work.posterior[group, c]
            if share < 1e-9:
                continue
            pull, bend = _pull(work.resid[row - first, c], loss)
            pull, bend = share * pull, share * bend
            all_pull, all_bend = all_pull + pull, all_bend + bend
            sums[at_scale] += pull * work.resid[row - first, c]
            for i in range(k):
                place, bent = m + c * k + i, bend * units.z[row, i]
                sums[place] += pull * units.z[row, i]
                for j in range(m):
                    work.normal[place, j] += bent * units.w[row, j]
                for j in range(i + 1):
                    work.normal[place, m + c * k + j] += bent * units.z[row, j]
        for i in range(m):
            sums[i] += all_pull * units.w[row, i]
            for j in range(i + 1):
                work.normal[i, j] += all_bend * units.w[row, i] * units.w[row, j]


@step
def _em_step(units: Units, loss: Loss, params: np.ndarray, work: Work, out: np.ndarray) -> float:
    """Write the next iterate to `out`, and return the log-likelihood at `params`.

    The M-step is one round of reweighted least squares.
    """
    size = len(work.normal)
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(size):
        for j in range(i + 1):
            work.normal[i, j] = 1e-9 if i == j else 0.0  # An empty component stays where it is.
    total = rows = groups = masses = 0.0
    for group in range(len(units.weights)):
        total += units.weights[group] * _expect(units, loss, params, group, work)
        _accumulate(units, loss, group, work, out)
        rows += units.weights[group] * (units.offsets[group + 1] - units.offsets[group])
        groups += units.weights[group]
    cholesky(work.normal, work.lower)
    for i in range(size):
        for j in range(i):
            out[i] -= work.lower[i, j] * out[j]
        out[i] /= work.lower[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            out[i] -= work.lower[j, i] * out[j]
        out[i] /= work.lower[i, i]
    for i in range(size):
        out[i] = params[i] + math.exp(params[size]) * out[i]
    ratio = out[size] / rows if out[size] > 0.01 * rows else 0.01
    out[size] = params[size] + (1.0 if loss.rounding > 0.0 else 0.5) * math.log(ratio)
    for i in range(size + 1, len(out)):
        masses += math.exp(params[i])
        out[i] = math.log(out[i] / groups + 1e-12)
    return total - groups * math.log(masses)


@kernel
def climb(
    units: Units, loss: Loss, params: np.ndarray, tolerance: float, work: Work, trace: np.ndarray
) -> tuple[int, bool]:
    """Run EM from `params`, in place. Return the rows of `trace` filled, and whether it settled.

    Each row of `trace` gets a log-likelihood and its parameters. Every two steps are extrapolated
    (SQUAREM: Varadhan and Roland 2008), and no step that lowers the likelihood is taken.
    """
    ahead, near, near_ahead = work.vectors[0], work.vectors[1], work.vectors[2]
    far, far_ahead = work.vectors[3], work.vectors[4]
    value, reach, calm = _em_step(units, loss, params, work, ahead), 4.0, 0
    for turn in range(len(trace)):
        trace[turn, 0] = value
        for i in range(len(params)):
            trace[turn, 1 + i] = params[i]
        if calm == 2 or turn == len(trace) - 1:
            return turn + 1, calm == 2
        near_value, length = -math.inf, 1.0
        while not near_value >= value and length > 1e-3:
            for i in range(len(params)):
                near[i] = params[i] + length * (ahead[i] - params[i])
            near_value, length = _em_step(units, loss, near, work, near_ahead), 0.5 * length
        if not near_value >= value:
            return turn + 1, math.isfinite(value)
        first = second = 1e-300
        for i in range(len(params)):
            first += (near[i] - params[i]) ** 2
            second += (near_ahead[i] - 2.0 * near[i] + params[i]) ** 2
        jump = math.sqrt(first / second)
        jump = 1.0 if jump < 1.0 else reach if jump > reach else jump
        for i in range(len(params)):
            bend = near_ahead[i] - 2.0 * near[i] + params[i]
            far[i] = params[i] + jump * (2.0 * (near[i] - params[i]) + jump * bend)
        far_value = _em_step(units, loss, far, work, far_ahead)
        leap = far_value >= near_value
        reach = 2.0 * reach if leap and jump == reach else reach if leap else 1.0 + 0.25 * jump
        for i in range(len(params)):
            params[i], ahead[i] = (far[i], far_ahead[i]) if leap else (near[i], near_ahead[i])
        gain = (far_value if leap else near_value) - value
        value, calm = far_value if leap else near_value, calm + 1 if gain < tolerance else 0
    return 0, False

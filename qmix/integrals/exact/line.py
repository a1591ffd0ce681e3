"""A group's integral along one line, ``u = base + t * direction``, in closed form.

The direction is a unit vector, orthogonal to the base. Residual j is ``rate_j (knot_j - t)``, so it
changes sign at its *knot*. Between two knots no psi_j changes, and the integrand f has

    log f(t) = constant + slope t - kappa t^2 / 2,    slope = sum_j rate_j psi_j.

The integral over such a *piece* is a difference of two tails, normal or exponential. Piece i ends
at the i-th knot in sorted order. The integrand is log-concave: we find its mode, walk outwards, and
stop where it is negligible. Nothing can overflow, and long groups stay cheap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Factors
from qmix.integrals.shared.normal_tails import normal_tail
from qmix.runtime.compiled import inlined, step

LEAST_RATE = 1e-100  # Given to a factor that is constant along the line, so that it has a knot.
_END_OF_LINE = 1e140  # Stands for infinity: beyond the knots, yet its square is finite.
# Where width * (decay + curvature) is less, two tails would cancel, and Simpson's rule is good to
# rounding.
_MOST_SIMPSON_FALL = 0.005
_FACTORS_PER_GAP = 12  # Keeps the sort's first gap small, since the knots come nearly sorted.


class Line(NamedTuple):
    """Scratch space for one line."""

    # By factor:
    rate: np.ndarray  # How fast the residual falls as t grows.
    psi_before: np.ndarray  # psi, for t before the knot.
    jump: np.ndarray  # The change of psi at the knot.
    # By knot, in sorted order:
    order: np.ndarray  # The knot's factor.
    knot: np.ndarray  # Its value of t.
    height: np.ndarray  # The integrand at the knot.
    # By piece:
    slope: np.ndarray  # Of log f, without the normal prior's term.
    mass: np.ndarray  # The integral of f.
    first: np.ndarray  # The integral of (t - mode) f.
    second: np.ndarray  # The integral of (t - mode)^2 f.

    @classmethod
    def empty(cls, size: int) -> Line:
        """Allocate room for `size` factors."""
        rate, psi_before, jump, *rest = np.zeros((9, size + 1))
        return cls(rate, psi_before, jump, np.zeros(size, dtype=np.int64), *rest)


@step
def set_direction(factors: Factors, count: int, direction: np.ndarray, line: Line) -> None:
    """Set what all parallel lines through one group share: the rates, psi, and the first slope.

    rate_j = a_j' direction
    """
    line.slope[0] = 0.0
    for j in range(count):
        rate = 0.0
        for c in range(len(direction)):
            rate += factors.loading[j, c] * direction[c]
        rate = rate if abs(rate) > LEAST_RATE else LEAST_RATE
        line.rate[j] = rate
        line.psi_before[j] = factors.slope_above[j] if rate > 0.0 else -factors.slope_below[j]
        line.jump[j] = -math.copysign(factors.slope_above[j] + factors.slope_below[j], rate)
        line.slope[0] += rate * line.psi_before[j]
        line.order[j] = j


@inlined
def _sort(knot: np.ndarray, order: np.ndarray, count: int) -> None:
    """Shell sort. The order left by the previous line is nearly right, which it exploits."""
    gap = 1
    while gap * _FACTORS_PER_GAP < count:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            value = knot[i]
            factor = order[i]
            place = i
            while place >= gap and knot[place - gap] > value:
                knot[place] = knot[place - gap]
                order[place] = order[place - gap]
                place -= gap
            knot[place] = value
            order[place] = factor
        gap //= 3


@step
def find_mode(
    factors: Factors, count: int, base: np.ndarray, curvature: float, line: Line
) -> tuple[int, float, float]:
    """Sort the knots; return the mode's piece, the mode, and the log of the integrand there.

        knot_j = (r_j - a_j' base) / rate_j
        log f(t) = -kappa (base' base + t^2) / 2 - sum_j psi_j rate_j (knot_j - t)

    The derivative, ``slope - kappa t``, only falls. The mode is where it changes sign: at a knot,
    or for normal effects perhaps within a piece, at ``t = slope``.
    """
    for i in range(count):
        j = line.order[i]
        resid = factors.resid[j]
        for c in range(len(base)):
            resid -= factors.loading[j, c] * base[c]
        line.knot[i] = resid / line.rate[j]
    _sort(line.knot, line.order, count)
    line.knot[count] = _END_OF_LINE

    piece = 0
    for i in range(count):
        j = line.order[i]
        line.slope[i + 1] = line.slope[i] + line.rate[j] * line.jump[j]
        if line.slope[i] > curvature * line.knot[i]:
            piece = i + 1
    mode = line.knot[piece - 1] if piece > 0 else -_END_OF_LINE
    if curvature > 0.0 and line.slope[piece] > mode:
        mode = line.slope[piece]

    log_peak = mode * mode
    for c in range(len(base)):
        log_peak += base[c] * base[c]
    log_peak *= -0.5 * curvature
    for i in range(count):
        j = line.order[i]
        psi = line.psi_before[j] + line.jump[j] if i < piece else line.psi_before[j]
        log_peak -= psi * line.rate[j] * (line.knot[i] - mode)
    return piece, mode, log_peak


@inlined
def _tail(decay: float, curvature: float) -> tuple[float, float, float]:
    """Return ``T_m = integral over s > 0 of s^m exp(-decay s - kappa s^2 / 2)``, m = 0, 1, 2."""
    if curvature > 0.0:
        return normal_tail(decay)
    mean = 1.0 / decay
    return mean, mean * mean, 2.0 * mean * mean * mean


@inlined
def _segment(
    decay: float, width: float, curvature: float, near: float, far: float
) -> tuple[float, float, float]:
    """Return moments 0, 1 and 2, about its near end, of a segment that falls from `near` to `far`.

    At a distance s from the near end the height is ``near exp(-decay s - kappa s^2 / 2)``. Each
    moment is that of the whole tail, less that of the tail beyond `width`. So the mass is

        near T_0(decay) - far T_0(decay + kappa width).
    """
    if width * (decay + curvature) < _MOST_SIMPSON_FALL:
        middle = math.sqrt(near * far) * (1.0 + curvature * width * width / 8.0)
        sixth = width / 6.0
        return (
            sixth * (near + 4.0 * middle + far),
            sixth * width * (2.0 * middle + far),
            sixth * width * width * (middle + far),
        )
    zeroth, first, second = _tail(decay, curvature)
    if far == 0.0:
        return near * zeroth, near * first, near * second
    beyond0, beyond1, beyond2 = _tail(decay + curvature * width, curvature)
    return (
        near * zeroth - far * beyond0,
        near * first - far * (beyond1 + width * beyond0),
        near * second - far * (beyond2 + width * (2.0 * beyond1 + width * beyond0)),
    )


@step
def integrate_pieces(
    count: int,
    piece: int,
    mode: float,
    log_peak: float,
    log_floor: float,
    curvature: float,
    line: Line,
) -> tuple[int, int]:
    """Fill the moments of the pieces where the log of the integrand is above `log_floor`.

    The integrand is scaled so that its log at the mode is `log_peak`. The walk goes left from the
    mode and then right, so that every segment falls; the mode's piece gets one from each side.
    Returns the first and the last piece filled.
    """
    peak = math.exp(log_peak)
    lowest = piece
    highest = piece
    line.mass[piece] = 0.0
    line.first[piece] = 0.0
    line.second[piece] = 0.0
    for side in range(-1, 2, 2):
        i = piece
        start = mode
        log_height = log_peak
        near = peak
        while True:
            knot = i if side > 0 else i - 1
            stop = line.knot[knot] if knot >= 0 else -_END_OF_LINE
            width = side * (stop - start)
            decay = side * (curvature * start - line.slope[i])
            decay = decay if decay > 0.0 else 0.0
            log_height -= width * (decay + 0.5 * curvature * width)
            far = math.exp(log_height) if log_height > log_floor and 0 <= knot < count else 0.0
            if width > 0.0:
                mass, first, second = _segment(decay, width, curvature, near, far)
                offset = start - mode  # From moments about `start` to moments about the mode.
                line.mass[i] += mass
                line.first[i] += side * first + offset * mass
                line.second[i] += second + offset * (2.0 * side * first + offset * mass)
            if far == 0.0:
                break
            line.height[knot] = far
            i += side
            start = stop
            near = far
            line.mass[i] = 0.0
            line.first[i] = 0.0
            line.second[i] = 0.0
        if side < 0:
            lowest = i
        else:
            highest = i
    return lowest, highest

"""A group's integral along one line, ``u = base + t * direction``, in closed form.

Each factor has a *knot*, where its residual changes sign. Between knots the log of the integrand
is linear in t, less ``t^2 / 2`` for normal effects, so a *piece* is a difference of two tails.
Piece i ends at the i-th knot in sorted order. The integrand is log-concave: we find its mode, walk
outwards, and stop where it is negligible. Nothing can overflow, and long groups stay cheap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Factors
from qmix.integrals.shared.normal_tails import normal_tail
from qmix.runtime.compiled import inlined, step

FLAT = 1e-100  # The rate given to a factor that is constant along the line.
_FAR = 1e140


class Line(NamedTuple):
    """Scratch space for one line."""

    # By factor:
    rate: np.ndarray  # How fast the residual falls as t grows.
    pull: np.ndarray  # The pull before the knot.
    jump: np.ndarray  # The change of the pull at the knot.
    # By knot, in sorted order:
    order: np.ndarray  # The knot's factor.
    knot: np.ndarray
    height: np.ndarray  # The integrand at the knot.
    # By piece:
    slope: np.ndarray
    mass: np.ndarray
    first: np.ndarray  # The integral of t - mode.
    second: np.ndarray  # The integral of its square.

    @classmethod
    def empty(cls, size: int) -> Line:
        """Allocate room for `size` factors."""
        rate, pull, jump, *rest = np.zeros((9, size + 1))
        return cls(rate, pull, jump, np.zeros(size, dtype=np.int64), *rest)


@step
def aim(factors: Factors, count: int, direction: np.ndarray, line: Line) -> None:
    """Set what all parallel lines through one group share."""
    line.slope[0] = 0.0
    for j in range(count):
        rate = 0.0
        for c in range(len(direction)):
            rate += factors.loading[j, c] * direction[c]
        rate = rate if abs(rate) > FLAT else FLAT
        line.rate[j] = rate
        line.pull[j] = factors.up[j] if rate > 0.0 else -factors.down[j]
        line.jump[j] = -math.copysign(factors.up[j] + factors.down[j], rate)
        line.slope[0] += rate * line.pull[j]
        line.order[j] = j


@inlined
def _sort(knot: np.ndarray, order: np.ndarray, count: int) -> None:
    """Shell sort. The order left by the previous line is nearly right, which it exploits."""
    gap = 1
    while gap * 12 < count:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            value, factor, place = knot[i], order[i], i
            while place >= gap and knot[place - gap] > value:
                knot[place], order[place] = knot[place - gap], order[place - gap]
                place -= gap
            knot[place], order[place] = value, factor
        gap //= 3


@step
def find_mode(
    factors: Factors, count: int, base: np.ndarray, curvature: float, line: Line
) -> tuple[int, float, float]:
    """Sort the knots; return the mode's piece, the mode, and the log of the integrand there."""
    for i in range(count):
        j = line.order[i]
        resid = factors.resid[j]
        for c in range(len(base)):
            resid -= factors.loading[j, c] * base[c]
        line.knot[i] = resid / line.rate[j]
    _sort(line.knot, line.order, count)
    line.knot[count] = _FAR
    piece = 0
    for i in range(count):
        j = line.order[i]
        line.slope[i + 1] = line.slope[i] + line.rate[j] * line.jump[j]
        if line.slope[i] > curvature * line.knot[i]:
            piece = i + 1
    mode = line.knot[piece - 1] if piece > 0 else -_FAR
    if curvature > 0.0 and line.slope[piece] > mode:
        mode = line.slope[piece]
    peak = mode * mode
    for c in range(len(base)):
        peak += base[c] * base[c]
    peak *= -0.5 * curvature
    for i in range(count):
        j = line.order[i]
        pull = line.pull[j] + line.jump[j] if i < piece else line.pull[j]
        peak -= pull * line.rate[j] * (line.knot[i] - mode)
    return piece, mode, peak


@inlined
def _tail(decay: float, curvature: float) -> tuple[float, float, float]:
    if curvature > 0.0:
        return normal_tail(decay)
    mean = 1.0 / decay
    return mean, mean * mean, 2.0 * mean * mean * mean


@inlined
def _segment(
    decay: float, width: float, curvature: float, near: float, far: float
) -> tuple[float, float, float]:
    """Return moments about its near end of a segment that falls from height `near` to `far`."""
    if width * (decay + curvature) < 0.005:
        # Two tails would cancel here, and Simpson's rule is good to rounding.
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
    count: int, piece: int, mode: float, peak: float, floor: float, curvature: float, line: Line
) -> tuple[int, int]:
    """Fill the moments of the pieces where the log of the integrand is above `floor`.

    `peak` is that log at the mode. Returns the first and the last piece filled.
    """
    top, lowest, highest = math.exp(peak), piece, piece
    line.mass[piece] = line.first[piece] = line.second[piece] = 0.0
    for side in range(-1, 2, 2):
        i, start, level, near = piece, mode, peak, top
        while True:
            knot = i if side > 0 else i - 1
            end = line.knot[knot] if knot >= 0 else -_FAR
            width, decay = side * (end - start), side * (curvature * start - line.slope[i])
            decay = decay if decay > 0.0 else 0.0
            level -= width * (decay + 0.5 * curvature * width)
            far = math.exp(level) if level > floor and 0 <= knot < count else 0.0
            if width > 0.0:
                mass, first, second = _segment(decay, width, curvature, near, far)
                offset = start - mode
                line.mass[i] += mass
                line.first[i] += side * first + offset * mass
                line.second[i] += second + offset * (2.0 * side * first + offset * mass)
            if far == 0.0:
                break
            line.height[knot] = far
            i, start, near = i + side, end, far
            line.mass[i] = line.first[i] = line.second[i] = 0.0
        if side < 0:
            lowest = i
        else:
            highest = i
    return lowest, highest

"""A standard normal within an interval, in arithmetic that vectorizes over a row's nodes."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from qmix.runtime.compiled import inlined

OPEN = 1e8  # Stands for an infinite reach in the kernels, where a difference must not be NaN.
_LEAST_EXPONENT = -40.0  # exp(-40) is lost in rounding beside the largest term, which is one.
_FURTHEST = 12.0  # In SDs. An end this far beyond the other is as good as open.
_ROOT_2PI = math.sqrt(2 * math.pi)
_KNEE = 4.0  # Mills' ratio is a polynomial in _KNEE / (_KNEE + d),
_DEGREE = 16  # of this degree, to about 1e-11.


def _mills_over_argument(centred: np.ndarray) -> np.ndarray:
    argument = (centred + 1) / 2
    d = _KNEE / argument - _KNEE
    return np.sqrt(np.pi / 2) * special.erfcx(d / np.sqrt(2)) / argument


_POINTS = chebyshev.chebpts1(_DEGREE + 1)
_MILLS = chebyshev.cheb2poly(chebyshev.chebfit(_POINTS, _mills_over_argument(_POINTS), _DEGREE))


@inlined
def exp_of_negative(x: float) -> float:
    """Return ``exp(x)`` for x <= 0, as ``exp(x / 128)^128``."""
    t = (x if x > _LEAST_EXPONENT else _LEAST_EXPONENT) / 128.0
    t = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    t *= t
    t *= t
    t *= t
    t *= t
    t *= t
    t *= t
    return t * t


@inlined
def mills_ratio(d: float) -> float:
    """Return ``(1 - Phi(d)) / phi(d)`` for d >= 0. A table would not vectorize."""
    argument = _KNEE / (_KNEE + d)
    s = 2 * argument - 1
    s2 = s * s
    s4 = s2 * s2
    c = _MILLS
    first = c[0] + s * c[1] + s2 * (c[2] + s * c[3])
    second = c[4] + s * c[5] + s2 * (c[6] + s * c[7])
    third = c[8] + s * c[9] + s2 * (c[10] + s * c[11])
    fourth = c[12] + s * c[13] + s2 * (c[14] + s * c[15])
    return argument * (first + s4 * (second + s4 * (third + s4 * (fourth + s4 * c[16]))))


@inlined
def nearest_to_zero(a: float, b: float) -> float:
    """Return the distance from zero to the interval from a to b."""
    return a if a > 0.0 else -b if b < 0.0 else 0.0


@inlined
def normal_interval(a: float, b: float) -> tuple[float, float, float]:
    """Return the integrals of 1, d and d^2 - 1 times phi(d) from a to b, each over phi(s).

    Here s is `nearest_to_zero`, so nothing underflows. With M for Mills' ratio, and the interval
    mirrored to lie mostly above zero, they are

        (phi(a) M(a) - phi(b) M(b),  phi(a) - phi(b),  a phi(a) - b phi(b)) / phi(s)

    where a first term with a < 0 is ``1 - phi(a) M(-a)``.
    """
    mirrored = a + b < 0.0
    near = -b if mirrored else a
    far = -a if mirrored else b
    size = abs(near)
    far = far if far < size + _FURTHEST else size + _FURTHEST
    s = near if near > 0.0 else 0.0
    at_near = exp_of_negative(0.5 * (s - size) * (s + size))
    at_far = exp_of_negative(0.5 * (s - far) * (s + far))
    beyond = at_near * mills_ratio(size)
    mass = (beyond if near > 0.0 else _ROOT_2PI - beyond) - at_far * mills_ratio(far)
    first = at_far - at_near if mirrored else at_near - at_far
    return mass, first, near * at_near - far * at_far

"""exp, expm1 and log, to within two units in the last place, with no branch and no call.

The C library's take one number at a time, and would cost several times the rest of a curve.
"""

from __future__ import annotations

import math

import numpy as np

from qmix.runtime.compiled import inlined

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # Added to a number, it leaves the nearest integer's bits.
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH = 0.693359375  # Short enough that its product with any exponent is exact.
_LOG_2_LOW = -2.1219444005469057e-4  # log(2) less that.
_FARTHEST = 750.0  # Beyond it, exp is zero or infinite.
_NEGLIGIBLE_ONE = 40.0  # Beyond it, expm1 is exp.
# Taylor's terms from r^2 on. Estrin's scheme sums them in runs that do not wait on each other.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))
_ATANH_SERIES = tuple(1 / power for power in range(21, 1, -2))
_SMALLEST_NORMAL = 2.0**-1022
_LIFT = 54  # A smaller number is first multiplied by this power of two.
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ONE_BITS = _EXPONENT_BIAS << _MANTISSA_BITS
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1


@inlined
def _power_of_two(n: float) -> float:
    """Return 2^n, for a whole n between -1022 and 1023."""
    bits = np.float64(n + (_ROUNDER + _EXPONENT_BIAS)).view(np.int64)
    return np.int64(bits << _MANTISSA_BITS).view(np.float64)


@inlined
def exp_and_expm1(x: float) -> tuple[float, float]:
    """Return both. With x = n log(2) + r, exp(x) = 2^n exp(r), and r is small enough for Taylor."""
    x = _FARTHEST if x > _FARTHEST else x
    x = -_FARTHEST if x < -_FARTHEST else x
    n = (x * _LOG2_E + _ROUNDER) - _ROUNDER
    r = (x - n * _LOG_2_HIGH) - n * _LOG_2_LOW
    c = _EXP_SERIES
    square = r * r
    fourth = square * square
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * square
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * square
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * square
    growth = r + square * (low + fourth * (middle + fourth * high))
    half = (0.5 * n + _ROUNDER) - _ROUNDER  # 2^n itself may be out of range.
    first = _power_of_two(half)
    second = _power_of_two(n - half)
    whole = (first + first * growth) * second
    power = first * second
    return whole, whole if x > _NEGLIGIBLE_ONE else power * growth + (power - 1)


@inlined
def log(x: float) -> float:
    """Return n log(2) + 2 atanh((m - 1) / (m + 1)), where x = 2^n m and m is near one."""
    lift = float(_LIFT) if x < _SMALLEST_NORMAL else 0.0
    bits = np.float64(x * _power_of_two(lift)).view(np.int64) + (_ONE_BITS - _ROOT_HALF_BITS)
    biased = np.int64(np.uint64(bits) >> np.uint64(_MANTISSA_BITS))
    n = np.int64(biased + _ROUNDER_BITS).view(np.float64) - (_ROUNDER + _EXPONENT_BIAS) - lift
    m = np.int64((bits & _MANTISSA_MASK) + _ROOT_HALF_BITS).view(np.float64)
    s = (m - 1) / (m + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    value: float = n * _LOG_2_HIGH + (2 * s + (2 * s * (s * s) * series + n * _LOG_2_LOW))
    value = value if x < math.inf else x
    value = -math.inf if x == 0 else value
    return math.nan if x < 0 else value

"""Moments of a normal tail, measured from the point where the tail starts.

For a decay ``d >= 0`` the m-th moment is ``T_m = integral over s > 0 of s^m exp(-d s - s^2/2)``.
``T_0`` is Mills' ratio. The recurrence ``T_(m+1) = m T_(m-1) - d T_m`` loses every digit for large
d when run upwards, so we tabulate ``T_2 / T_1`` and run it downwards, which only adds.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.runtime.compiled import inlined

_CELLS = 128  # With _DEGREE, enough to interpolate to about rounding error.
_DEGREE = 5  # `normal_tail` spells out a polynomial of this degree.
_KNEE = 4.0  # The table is uniform in _KNEE / (_KNEE + d), which maps all decays to (0, 1].
# The continued fraction converges slowly for small decays, and the form in Mills' ratio cancels
# for large ones. The fraction is used from this decay up, and has enough terms to converge there.
_LEAST_FRACTION_DECAY = 1.5
_FRACTION_DEPTH = 250


def _moment_ratio(decay: np.ndarray) -> np.ndarray:
    """Return ``R = T_2 / T_1``: by its continued fraction, or near zero from Mills' ratio.

    R = 2 / (d + 3 / (d + 4 / (d + ...))) = T_0 / (1 - d T_0) - d
    """
    fraction = np.zeros_like(decay)
    for order in range(_FRACTION_DEPTH, 1, -1):
        fraction = order / (decay + fraction)
    small = np.minimum(decay, _LEAST_FRACTION_DECAY)
    mills = np.sqrt(np.pi / 2) * special.erfcx(small / np.sqrt(2))
    return np.where(decay < _LEAST_FRACTION_DECAY, mills / (1 - small * mills) - small, fraction)


def _tabulate() -> np.ndarray:
    """Return, for each cell, the coefficients of a polynomial that interpolates ``R / argument``.

    The argument is ``_KNEE / (_KNEE + d)``. The quotient stays away from zero as d grows, so R
    keeps its relative accuracy, of about 1e-15.
    """
    chebyshev = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    argument = (np.arange(_CELLS) + chebyshev[:, None]) / _CELLS
    values = _moment_ratio(_KNEE / argument - _KNEE) / argument
    return np.ascontiguousarray(np.linalg.solve(np.vander(chebyshev, increasing=True), values).T)


_TABLE = _tabulate()


@inlined
def normal_tail(decay: float) -> tuple[float, float, float]:
    """Return ``T_0``, ``T_1`` and ``T_2``, from the tabulated ``R = T_2 / T_1``.

    T_1 = 1 / (d (d + R) + 1),    T_0 = (d + R) T_1,    T_2 = R T_1
    """
    argument = _KNEE / (_KNEE + decay)
    position = argument * _CELLS
    # Written so that a NaN, from a wild trial step, still reads inside the table.
    cell = int(position) if 0.0 <= position < _CELLS else _CELLS - 1
    t = position - cell
    low = _TABLE[cell, 0] + t * (_TABLE[cell, 1] + t * _TABLE[cell, 2])
    high = _TABLE[cell, 3] + t * (_TABLE[cell, 4] + t * _TABLE[cell, 5])
    ratio = argument * (low + t * t * t * high)
    first = 1.0 / (decay * (decay + ratio) + 1.0)
    return (decay + ratio) * first, first, ratio * first

"""The update of one site of expectation propagation: its cavity, and the tilted law.

Both are laws of one residual e. The notation is in `qmix.integrals.propagation`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from qmix.integrals.shared.normal_tails import normal_tail
from qmix.runtime.compiled import inlined

_SQRT_2PI = math.sqrt(2.0 * math.pi)
# A floor for v_j / w_j, which rounding can take to zero or below.
_LEAST_CAVITY_RATIO = 1e-14
# Below this, 1 - var * curvature starts to cancel: the factor is much narrower than the cavity.
_LEAST_RATIO_FROM_CURVATURE = 0.5


class Tilted(NamedTuple):
    """A normal law of the residual times a factor. Its integral Z is ``mass * exp(exponent)``."""

    psi: float  # E[psi]
    precision: float  # That of the site which gives the tilted variance.
    var_ratio: float  # The tilted variance over the normal law's.
    penalty: float  # E[h]
    mass: float
    exponent: float


@inlined
def cavity(
    resid_mean: float, resid_var: float, precision: float, shift: float
) -> tuple[float, float]:
    """Return the residual's mean and variance without its site.

    w_j = v_j / (1 - tau_j v_j),    c_j = m_j + w_j (tau_j m_j - nu_j)
    """
    ratio = 1.0 - precision * resid_var
    cavity_var = resid_var / (ratio if ratio > _LEAST_CAVITY_RATIO else _LEAST_CAVITY_RATIO)
    return resid_mean + cavity_var * (precision * resid_mean - shift), cavity_var


@inlined
def _scaled_tail(decay: float, scaling: float) -> tuple[float, float, float]:
    """Return the tail moments T_0, T_1 and T_2 times `scaling`, for a decay d of either sign.

    For a negative decay the scaling must be ``exp(-d^2 / 2)``, which stops the overflow in

        T_0(d) = sqrt(2 pi) exp(d^2 / 2) - T_0(-d),    T_1 = 1 - d T_0,    T_2 = T_0 - d T_1.
    """
    zeroth, first, second = normal_tail(abs(decay))
    if decay >= 0.0:
        return zeroth * scaling, first * scaling, second * scaling
    zeroth = _SQRT_2PI - zeroth * scaling
    first = scaling - decay * zeroth
    return zeroth, first, zeroth - decay * first


@inlined
def tilt(mean: float, var: float, slope_above: float, slope_below: float) -> Tilted:
    """Multiply a normal law of the residual by a factor.

    On each side of the kink the product is a normal tail (see `normal_tails`), so

        Z = exp(-mean^2 / (2 var)) (T_0(decay_above) + T_0(decay_below)) / sqrt(2 pi),
        decay_above = sd slope_above - mean / sd,    decay_below = sd slope_below + mean / sd.

    In `mean`, the first derivative of -log Z is E[psi], and the second is the `curvature`. Then

        tilted mean = mean - var E[psi],    var_ratio = 1 - var curvature,
        precision = curvature / var_ratio.
    """
    sd = math.sqrt(var)
    distance = mean / sd
    decay_above = sd * slope_above - distance
    decay_below = sd * slope_below + distance
    scaling = 1.0
    exponent = -0.5 * distance * distance
    if decay_above < 0.0:  # The decays' sum is positive, so at most one is negative.
        scaling = math.exp(-0.5 * decay_above * decay_above)
        exponent = slope_above * (0.5 * var * slope_above - mean)
    elif decay_below < 0.0:
        scaling = math.exp(-0.5 * decay_below * decay_below)
        exponent = slope_below * (0.5 * var * slope_below + mean)
    above0, above1, above2 = _scaled_tail(decay_above, scaling)
    below0, below1, below2 = _scaled_tail(decay_below, scaling)
    norm = 1.0 / (above0 + below0)
    jump = slope_above + slope_below
    curvature = jump * norm * (scaling / sd - jump * above0 * below0 * norm)
    var_ratio = 1.0 - var * curvature
    if var_ratio < _LEAST_RATIO_FROM_CURVATURE:
        var_ratio = (above2 + below2) * norm - ((above1 - below1) * norm) ** 2
        curvature = (1.0 - var_ratio) / var
    psi = (slope_above * above0 - slope_below * below0) * norm
    penalty = sd * (slope_above * above1 + slope_below * below1) * norm
    precision = curvature / var_ratio if curvature > 0.0 else 0.0
    return Tilted(psi, precision, var_ratio, penalty, (above0 + below0) / _SQRT_2PI, exponent)

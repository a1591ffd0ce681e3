"""One row's log-probability and its derivatives, at every node of its group.

`row_log_probability` is the compiled form of the error law, and the only step that reads a
response.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Panel
from qmix.integrals.shared.nodes import subtract_effects
from qmix.runtime.compiled import inlined

_LEAST_EXPONENT = -40.0  # exp(-40) is lost in rounding beside the largest term, which is one.
_BELOW_ANY_LOG = -1e300  # Finite, so that a difference from it is never NaN.


class Parameters(NamedTuple):
    """The parameters at which the likelihood is taken."""

    means: np.ndarray  # (components, p): mu
    spreads: np.ndarray  # (components, p): s
    log_masses: np.ndarray  # (components,): log pi
    floor: float  # Of a component's SD.
    root: np.ndarray  # (k, k): L


class RowTerms(NamedTuple):
    """What `row_log_probability` writes. Here d is the error in a component's standard units."""

    errors: np.ndarray  # (nodes,)
    log_scale: np.ndarray  # (nodes,): the log of the largest component's term
    scaled: np.ndarray  # (nodes,): the sum of the terms, over the largest
    distance: np.ndarray  # (components, nodes): d
    terms: np.ndarray  # (components, nodes): each term, over the largest
    inverse_sd: np.ndarray  # (components,)
    sd_slope: np.ndarray  # (components,): the derivative of the SD by x' s
    by_location: np.ndarray  # (nodes,)
    by_component: np.ndarray  # (components, 3): by the mean, the SD and the log mass

    @classmethod
    def empty(cls, components: int, nodes: int) -> RowTerms:
        """Allocate room for one row."""
        return cls(
            errors=np.zeros(nodes),
            log_scale=np.zeros(nodes),
            scaled=np.zeros(nodes),
            distance=np.zeros((components, nodes)),
            terms=np.zeros((components, nodes)),
            inverse_sd=np.zeros(components),
            sd_slope=np.zeros(components),
            by_location=np.zeros(nodes),
            by_component=np.zeros((components, 3)),
        )


def floored_sd(linear: np.ndarray, floor: float) -> np.ndarray:
    """Return an SD that is near `linear` where that is well above the floor, and never under it.

    sd(t) = (t + floor + sqrt((t - floor)^2 + floor^2)) / 2
    """
    return 0.5 * (linear + floor + np.sqrt((linear - floor) ** 2 + floor**2))


@inlined
def exp_of_negative(x: float) -> float:
    """Return ``exp(x)`` for x <= 0, as ``exp(x / 128)^128``, in arithmetic that vectorizes."""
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
def row_log_probability(
    panel: Panel,
    parameters: Parameters,
    row: int,
    u: np.ndarray,
    weights: np.ndarray,
    derivatives: bool,
    out: RowTerms,
) -> None:
    """Find a row's log-probability at each node `u`, and if asked its derivatives.

    With ``d_c = (y - z' L u - mean_c) / sd_c``, and r_c the share of component c in the sum,

        log f = log sum_c (pi_c / sd_c) exp(-d_c^2 / 2) - log(2 pi) / 2
              = log_scale + log(scaled) - log(2 pi) / 2

    which leaves it to the caller to take one log for many rows. The derivatives carry the nodes'
    `weights` w, and those by a component's mean and SD are per unit of its SD:

        by_location[n] = w_n sum_c r_c d_c / sd_c
        by_component[c] = sum_n w_n r_c (d_c, d_c^2 - 1, 1)

    Taking derivatives overwrites `scaled`.
    """
    errors = out.errors
    log_scale = out.log_scale
    scaled = out.scaled
    terms = out.terms
    distance = out.distance
    floor = parameters.floor
    subtract_effects(panel.y[row], panel.z, row, parameters.root, u, errors)
    for n in range(len(errors)):
        log_scale[n] = _BELOW_ANY_LOG
        scaled[n] = 0.0
    for c in range(len(terms)):
        mean = 0.0
        above_floor = -floor
        for i in range(panel.x.shape[1]):
            mean += panel.x[row, i] * parameters.means[c, i]
            above_floor += panel.x[row, i] * parameters.spreads[c, i]
        hypotenuse = math.sqrt(above_floor * above_floor + floor * floor)
        inverse_sd = 1.0 / (floor + 0.5 * (above_floor + hypotenuse))  # As in `floored_sd`.
        out.inverse_sd[c] = inverse_sd
        out.sd_slope[c] = 0.5 * (1.0 + above_floor / hypotenuse)
        log_height = parameters.log_masses[c] + math.log(inverse_sd)
        for n in range(len(errors)):
            d = (errors[n] - mean) * inverse_sd
            log_term = log_height - 0.5 * d * d
            distance[c, n] = d
            terms[c, n] = log_term
            log_scale[n] = log_term if log_term > log_scale[n] else log_scale[n]
    for c in range(len(terms)):
        for n in range(len(errors)):
            term = exp_of_negative(terms[c, n] - log_scale[n])
            terms[c, n] = term
            scaled[n] += term
    if not derivatives:
        return
    by_location = out.by_location
    for n in range(len(errors)):
        by_location[n] = 0.0
        scaled[n] = weights[n] / scaled[n]
    for c in range(len(terms)):
        inverse_sd = out.inverse_sd[c]
        mass = 0.0
        first_moment = 0.0
        second_moment = 0.0
        for n in range(len(errors)):
            responsibility = terms[c, n] * scaled[n]
            moment = responsibility * distance[c, n]
            mass += responsibility
            first_moment += moment
            second_moment += moment * distance[c, n]
            by_location[n] += moment * inverse_sd
        out.by_component[c, 0] = first_moment
        out.by_component[c, 1] = second_moment - mass
        out.by_component[c, 2] = mass

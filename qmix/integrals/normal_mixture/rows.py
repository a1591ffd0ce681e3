"""One row's log-probability and its derivatives, at every node of its group.

`row_terms` and `row_derivatives` are the compiled form of the error law, and the only steps that
read a response.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.nodes import subtract_effects
from qmix.integrals.shared.normal_interval import (
    OPEN,
    exp_of_negative,
    nearest_to_zero,
    normal_interval,
)
from qmix.runtime.compiled import inlined, summing

_NARROW = 1e-4  # In floors. An interval this narrow is a point, and its closed form would cancel.
_BELOW_ANY_LOG = -1e300  # Finite, so that a difference from it is never NaN.


class Panel(NamedTuple):
    """Rows sorted by group: group g has rows ``offsets[g]:offsets[g + 1]``."""

    y: np.ndarray  # (rows,)
    x: np.ndarray  # (rows, p)
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray  # (groups + 1,)
    reach: np.ndarray = np.zeros((0, 2))  # As `finite_reach` gives it.
    row_weights: np.ndarray = np.zeros(0)  # (rows,): v, or empty if each is one

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.offsets) - 1


def finite_reach(reach: np.ndarray | None, unit: float = 1.0) -> np.ndarray:
    """Return a `Sample`'s reach in this unit, as the kernels take it. With none, it has no rows."""
    return np.zeros((0, 2)) if reach is None else np.where(np.isinf(reach), OPEN, reach / unit)


class Parameters(NamedTuple):
    """The parameters at which the likelihood is taken."""

    means: np.ndarray  # (components, p): mu
    spreads: np.ndarray  # (components, p): s
    log_masses: np.ndarray  # (components,): log pi
    floor: float  # Of a component's SD.
    root: np.ndarray  # (k, k): L


class RowTerms(NamedTuple):
    """What the steps below write. Here d is the error in a component's standard units.

    The fields with an entry for each component have room for several rows, each in a *slot*. So a
    group's terms can be kept while its weights are found.
    """

    errors: np.ndarray  # (nodes,)
    log_scale: np.ndarray  # (nodes,): the log of the largest component's term
    scaled: np.ndarray  # (nodes,): the sum of the terms, over the largest
    distance: np.ndarray  # (slots * components, nodes): d, or its mean within an interval
    excess: np.ndarray  # (slots * components, nodes): the mean of d^2 - 1 within an interval
    mass: np.ndarray  # (components, nodes): the interval's probability, over its highest density
    terms: np.ndarray  # (slots * components, nodes): each term, over the largest
    inverse_sd: np.ndarray  # (slots * components,)
    sd_slope: np.ndarray  # (slots * components,): the derivative of the SD by x' s
    by_location: np.ndarray  # (nodes,)
    by_component: np.ndarray  # (components, 3): by the mean, the SD and the log mass

    @classmethod
    def empty(cls, components: int, nodes: int, slots: int = 1) -> RowTerms:
        """Allocate room for this many rows."""
        return cls(
            errors=np.zeros(nodes),
            log_scale=np.zeros(nodes),
            scaled=np.zeros(nodes),
            distance=np.empty((slots * components, nodes)),
            excess=np.empty((slots * components, nodes)),
            mass=np.zeros((components, nodes)),
            terms=np.empty((slots * components, nodes)),
            inverse_sd=np.zeros(slots * components),
            sd_slope=np.zeros(slots * components),
            by_location=np.zeros(nodes),
            by_component=np.zeros((components, 3)),
        )


def floored_sd(linear: np.ndarray, floor: float) -> np.ndarray:
    """Return an SD that is near `linear` where that is well above the floor, and never under it.

    sd(t) = (t + floor + sqrt((t - floor)^2 + floor^2)) / 2
    """
    return 0.5 * (linear + floor + np.sqrt((linear - floor) ** 2 + floor**2))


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
    """Find a row's `row_terms` in the first slot, and if asked its `row_derivatives`."""
    row_terms(panel, parameters, row, u, 0, out)
    if derivatives:
        row_derivatives(panel, parameters, row, weights, 0, out)


@inlined
def _is_interval(panel: Panel, parameters: Parameters, row: int) -> bool:
    width = panel.reach[row, 0] + panel.reach[row, 1] if len(panel.reach) else 0.0
    return width > _NARROW * parameters.floor


@inlined
def row_terms(
    panel: Panel, parameters: Parameters, row: int, u: np.ndarray, slot: int, out: RowTerms
) -> None:
    """Find a row's log-probability at each node `u`, and keep its terms in a slot.

    With ``d_c = (y - z' L u - mean_c) / sd_c``,

        log f = log sum_c (pi_c / sd_c) exp(-d_c^2 / 2) - log(2 pi) / 2
              = log_scale + log(scaled) - log(2 pi) / 2

    which leaves it to the caller to take one log for many rows. For an interval, a component's
    density becomes its probability.
    """
    errors = out.errors
    log_scale = out.log_scale
    scaled = out.scaled
    floor = parameters.floor
    components = len(parameters.log_masses)
    under = panel.reach[row, 0] if len(panel.reach) else 0.0
    over = panel.reach[row, 1] if len(panel.reach) else 0.0
    is_interval = _is_interval(panel, parameters, row)
    log_width = math.log(under + over) if under + over > 0.0 else 0.0
    subtract_effects(panel.y[row], panel.z, row, parameters.root, u, errors)
    for n in range(len(errors)):
        log_scale[n] = _BELOW_ANY_LOG
        scaled[n] = 0.0
    for c in range(components):
        at = slot * components + c
        terms = out.terms[at]
        distance = out.distance[at]
        log_mass = parameters.log_masses[c]
        mean = 0.0
        above_floor = -floor
        for i in range(panel.x.shape[1]):
            mean += panel.x[row, i] * parameters.means[c, i]
            above_floor += panel.x[row, i] * parameters.spreads[c, i]
        hypotenuse = math.sqrt(above_floor * above_floor + floor * floor)
        inverse_sd = 1.0 / (floor + 0.5 * (above_floor + hypotenuse))  # As in `floored_sd`.
        out.inverse_sd[at] = inverse_sd
        out.sd_slope[at] = 0.5 * (1.0 + above_floor / hypotenuse)
        if is_interval:
            excesses = out.excess[at]
            for n in range(len(errors)):
                a = (errors[n] - mean - under) * inverse_sd
                b = (errors[n] - mean + over) * inverse_sd
                mass, first_moment, excess = normal_interval(a, b)
                out.mass[c, n] = mass
                distance[n] = first_moment / mass
                excesses[n] = excess / mass
            for n in range(len(errors)):
                a = (errors[n] - mean - under) * inverse_sd
                d = nearest_to_zero(a, (errors[n] - mean + over) * inverse_sd)
                log_term = log_mass - 0.5 * d * d
                terms[n] = log_term
                log_scale[n] = log_term if log_term > log_scale[n] else log_scale[n]
            continue
        log_height = log_mass + math.log(inverse_sd) + log_width
        for n in range(len(errors)):
            d = (errors[n] - mean) * inverse_sd
            log_term = log_height - 0.5 * d * d
            distance[n] = d
            terms[n] = log_term
            log_scale[n] = log_term if log_term > log_scale[n] else log_scale[n]
    for c in range(components):
        terms = out.terms[slot * components + c]
        for n in range(len(errors)):
            term = exp_of_negative(terms[n] - log_scale[n])
            term *= out.mass[c, n] if is_interval else 1.0
            terms[n] = term
            scaled[n] += term


@summing
def row_derivatives(
    panel: Panel, parameters: Parameters, row: int, weights: np.ndarray, slot: int, out: RowTerms
) -> None:
    """Find the derivatives of a row whose terms are in this slot. It overwrites `scaled`.

    They carry the nodes' `weights` w, and those by a component's mean and SD are per unit of its
    SD. With r_c the share of component c in the row's probability,

        by_location[n] = w_n sum_c r_c d_c / sd_c
        by_component[c] = sum_n w_n r_c (d_c, d_c^2 - 1, 1)

    For an interval, d and d^2 become their means within it.
    """
    components = len(parameters.log_masses)
    scaled = out.scaled
    by_location = out.by_location
    for n in range(len(scaled)):
        by_location[n] = 0.0
        scaled[n] = 0.0
    for c in range(components):
        terms = out.terms[slot * components + c]
        for n in range(len(scaled)):
            scaled[n] += terms[n]
    for n in range(len(scaled)):
        scaled[n] = weights[n] / scaled[n]
    for c in range(components):
        at = slot * components + c
        terms = out.terms[at]
        distance = out.distance[at]
        inverse_sd = out.inverse_sd[at]
        mass = 0.0
        first_moment = 0.0
        second_moment = 0.0
        for n in range(len(scaled)):
            responsibility = terms[n] * scaled[n]
            moment = responsibility * distance[n]
            mass += responsibility
            first_moment += moment
            second_moment += moment * distance[n]
            by_location[n] += moment * inverse_sd
        excess = second_moment - mass
        if _is_interval(panel, parameters, row):
            excess = 0.0
            for n in range(len(scaled)):
                excess += terms[n] * scaled[n] * out.excess[at, n]
        out.by_component[c, 0] = first_moment
        out.by_component[c, 1] = excess
        out.by_component[c, 2] = mass

"""A mixture of normals of one shape, moved and stretched anew at each node of each row.

    y = location + scale e,    e ~ sum_c pi_c N(m_c, t_c^2)

The caller finds the locations and scales, so these kernels serve any curve.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import LOG_2PI
from qmix.integrals.shared.normal_interval import (
    OPEN,
    exp_of_negative,
    nearest_to_zero,
    normal_interval,
)
from qmix.runtime.compiled import inlined, kernel, step

_FURTHEST = 1e6  # In scales. A node further from its response has no weight, and must stay finite.
_NARROW = 1e-6  # In scales. A narrower interval is widened, as its closed form would cancel.
_BELOW_ANY_LOG = -1e300
_LEAST_MASS = 1e-30
_ROWS_PER_LOG = 8  # A product of so many masses cannot underflow.
_KERNEL_HALF_WIDTH = math.sqrt(5.0)  # Of Epanechnikov's kernel of variance one.
_UNIFORM_WIDTH = math.sqrt(12.0)  # Of a uniform law of variance one.


class Shape(NamedTuple):
    """The law of e. Each array has a value for each component."""

    means: np.ndarray
    sds: np.ndarray
    log_masses: np.ndarray


class Located(NamedTuple):
    """Rows sorted by group, with their law at each node. A row open both ways is left out."""

    y: np.ndarray  # (rows,)
    reach: np.ndarray  # (rows, 2), as in `Sample`
    offsets: np.ndarray  # (groups + 1,)
    location: np.ndarray  # (rows, nodes)
    log_scale: np.ndarray  # (rows, nodes)
    inverse_scale: np.ndarray  # (rows, nodes)


class Weighed(NamedTuple):
    """What `weigh` finds. Derivatives of the rows' log-probabilities carry the nodes' weights."""

    loglik: np.ndarray  # (groups,)
    weights: np.ndarray  # (groups, nodes)
    by_location: np.ndarray  # (rows, nodes)
    by_log_scale: np.ndarray  # (rows, nodes)
    curvature: np.ndarray  # (rows,): minus the second derivative by the location
    by_shape: np.ndarray  # (groups, 3, components): by m, log t and log pi


class NodeLosses(NamedTuple):
    """What `check_losses` finds. Each node's score and density carry its weight."""

    loss: np.ndarray  # (rows,)
    score: np.ndarray  # (rows, nodes): minus the loss's derivative by the node's quantile
    density: np.ndarray  # (rows, nodes)


def weigh(rows: Located, shape: Shape, log_prior: np.ndarray, derivatives: bool) -> Weighed:
    """Return each group's likelihood, ``sum_n exp(log_prior_n) prod_j f(y_j | node n)``."""
    groups, nodes = log_prior.shape
    components = len(shape.means)
    by_node = (len(rows.y) if derivatives else 0, nodes)
    out = Weighed(
        loglik=np.zeros(groups),
        weights=np.array(log_prior, order="C"),
        by_location=np.zeros(by_node),
        by_log_scale=np.zeros(by_node),
        curvature=np.zeros(by_node[0]),
        by_shape=np.zeros((groups, 3, components)),
    )
    _weigh(rows, shape, np.zeros((4, components, nodes)), np.zeros((4, nodes)), out)
    return out


def check_losses(
    rows: Located,
    shape: Shape,
    weights: np.ndarray,
    quantiles: np.ndarray,
    blur: np.ndarray,
    shrink: np.ndarray,
    q: float,
) -> NodeLosses:
    """Return ``sum_n w_n E[rho_q(y - quantiles_n)]`` for each row, over the latent y too.

    As in `qmix.integrals.check_loss`, an exact row's nodes are blurred, with the SD `blur`, and
    their distances from their mean are multiplied by `shrink`.
    """
    out = NodeLosses(np.zeros(len(rows.y)), np.zeros(quantiles.shape), np.zeros(quantiles.shape))
    _check_losses(rows, shape, weights, quantiles, blur, shrink, q, out)
    return out


@inlined
def _within(value: float, limit: float) -> float:
    return -limit if value < -limit else limit if value > limit else value


@step
def _row_terms(rows: Located, shape: Shape, row: int, work: np.ndarray, sums: np.ndarray) -> None:
    """Find a row's probability at each node, as ``exp(sums[0]) sums[1] / sqrt(2 pi)``.

    With d the error in a component's standard units, `work` gets each component's part of
    ``sums[1]``, then d and d^2 - 1, or their means within an interval.
    """
    terms = work[0]
    distance = work[1]
    excess = work[2]
    masses = work[3]
    peak = sums[0]
    total = sums[1]
    errors = sums[2]
    inverse_scale = rows.inverse_scale[row]
    location = rows.location[row]
    log_scale = rows.log_scale[row]
    y = rows.y[row]
    under = rows.reach[row, 0]
    over = rows.reach[row, 1]
    is_interval = under + over > 0.0
    for n in range(len(peak)):
        errors[n] = _within((y - location[n]) * inverse_scale[n], _FURTHEST)
        peak[n] = _BELOW_ANY_LOG
        total[n] = 0.0
    for c in range(len(terms)):
        inverse_sd = 1.0 / shape.sds[c]
        mean = shape.means[c]
        log_mass = shape.log_masses[c]
        if is_interval:
            for n in range(len(peak)):
                a = (errors[n] - mean - _within(under * inverse_scale[n], OPEN)) * inverse_sd
                b = (errors[n] - mean + _within(over * inverse_scale[n], OPEN)) * inverse_sd
                width = (under + over) * inverse_scale[n] * inverse_sd
                b = b if width > _NARROW else a + _NARROW
                mass, first_moment, second_moment = normal_interval(a, b)
                mass = mass if mass > _LEAST_MASS else _LEAST_MASS
                masses[c, n] = mass if width > _NARROW else mass * width / _NARROW
                distance[c, n] = first_moment / mass
                excess[c, n] = second_moment / mass
                terms[c, n] = log_mass - 0.5 * nearest_to_zero(a, b) ** 2
        else:
            log_height = log_mass + math.log(inverse_sd)
            for n in range(len(peak)):
                d = (errors[n] - mean) * inverse_sd
                distance[c, n] = d
                excess[c, n] = d * d - 1.0
                terms[c, n] = log_height - 0.5 * d * d - log_scale[n]
        for n in range(len(peak)):
            peak[n] = terms[c, n] if terms[c, n] > peak[n] else peak[n]
    for c in range(len(terms)):
        for n in range(len(peak)):
            term = exp_of_negative(terms[c, n] - peak[n])
            term *= masses[c, n] if is_interval else 1.0
            terms[c, n] = term
            total[n] += term


@inlined
def _is_left_out(rows: Located, row: int) -> bool:
    return rows.reach[row, 0] == math.inf and rows.reach[row, 1] == math.inf


@step
def _add_derivatives(
    rows: Located, shape: Shape, g: int, row: int, work: np.ndarray, sums: np.ndarray, out: Weighed
) -> None:
    """Turn a row's terms into derivatives, where r_c is each component's share of it.

    by location = sum_c r_c d_c / (t_c scale),  by log scale = sum_c r_c (d_c^2 - 1 + m_c d_c / t_c)
    """
    weights = out.weights[g]
    by_location = out.by_location[row]
    by_log_scale = out.by_log_scale[row]
    bend = sums[2]
    for n in range(len(weights)):
        sums[1, n] = 1.0 / sums[1, n]
        bend[n] = 0.0
    for c in range(len(shape.sds)):
        inverse_sd = 1.0 / shape.sds[c]
        mean = shape.means[c]
        by_mean = 0.0
        by_log_sd = 0.0
        by_log_mass = 0.0
        for n in range(len(weights)):
            share = work[0, c, n] * sums[1, n]
            first = share * work[1, c, n] * inverse_sd
            second = share * work[2, c, n]
            by_location[n] += first
            by_log_scale[n] += second + mean * first
            bend[n] += second * inverse_sd * inverse_sd
            by_mean += weights[n] * first
            by_log_sd += weights[n] * second
            by_log_mass += weights[n] * share
        out.by_shape[g, 0, c] += by_mean
        out.by_shape[g, 1, c] += by_log_sd
        out.by_shape[g, 2, c] += by_log_mass
    curvature = 0.0
    for n in range(len(weights)):
        weight = weights[n] * rows.inverse_scale[row, n]
        curvature += weight * rows.inverse_scale[row, n] * (by_location[n] ** 2 - bend[n])
        by_location[n] *= weight
        by_log_scale[n] *= weights[n]
    out.curvature[row] = curvature


@kernel
def _weigh(rows: Located, shape: Shape, work: np.ndarray, sums: np.ndarray, out: Weighed) -> None:
    """Fill `out`, whose weights begin as the log prior. Derivatives take a second pass."""
    product = sums[3]
    for g in range(len(out.loglik)):
        weights = out.weights[g]
        first = rows.offsets[g]
        end = rows.offsets[g + 1]
        for block in range(first, end, _ROWS_PER_LOG):
            for n in range(len(weights)):
                product[n] = 1.0
            for row in range(block, min(block + _ROWS_PER_LOG, end)):
                if not _is_left_out(rows, row):
                    _row_terms(rows, shape, row, work, sums)
                    for n in range(len(weights)):
                        weights[n] += sums[0, n] - 0.5 * LOG_2PI
                        product[n] *= sums[1, n]
            for n in range(len(weights)):
                weights[n] += math.log(product[n])
        peak = _BELOW_ANY_LOG
        for n in range(len(weights)):
            peak = weights[n] if weights[n] > peak else peak
        total = 0.0
        for n in range(len(weights)):
            weights[n] = math.exp(weights[n] - peak)
            total += weights[n]
        for n in range(len(weights)):
            weights[n] /= total
        out.loglik[g] = peak + math.log(total)
        for row in range(first, end if len(out.curvature) else first):
            if not _is_left_out(rows, row):
                _row_terms(rows, shape, row, work, sums)
                _add_derivatives(rows, shape, g, row, work, sums, out)


@step
def _interval_loss(
    rows: Located, shape: Shape, row: int, n: int, quantile: float, q: float
) -> tuple[float, float, float]:
    """Return one node's loss, score and density, as `check_loss.interval_check_loss` does."""
    inverse_scale = rows.inverse_scale[row, n]
    error = _within((rows.y[row] - rows.location[row, n]) * inverse_scale, _FURTHEST)
    low = error - _within(rows.reach[row, 0] * inverse_scale, OPEN)
    high = error + _within(rows.reach[row, 1] * inverse_scale, OPEN)
    at = (quantile - rows.location[row, n]) * inverse_scale
    cut = low if at < low else high if at > high else at
    peak = _BELOW_ANY_LOG
    for c in range(len(shape.sds)):
        s = nearest_to_zero(low - shape.means[c], high - shape.means[c]) / shape.sds[c]
        peak = max(peak, shape.log_masses[c] - 0.5 * s * s)
    total = _LEAST_MASS
    below = 0.0
    loss = 0.0
    density = 0.0
    for c in range(len(shape.sds)):
        mean = shape.means[c]
        sd = shape.sds[c]
        for side in range(2):
            a = ((cut if side else low) - mean) / sd
            b = ((high if side else cut) - mean) / sd
            if b > a:
                s = nearest_to_zero(a, b)
                height = exp_of_negative(shape.log_masses[c] - 0.5 * s * s - peak)
                mass, first_moment, _ = normal_interval(a, b)
                total += height * mass
                below += 0.0 if side else height * mass
                loss += (q if side else q - 1.0) * height * ((mean - at) * mass + sd * first_moment)
        if low < at < high:
            d = (at - mean) / sd
            density += exp_of_negative(shape.log_masses[c] - 0.5 * d * d - peak) / sd
    return loss / total / inverse_scale, q - below / total, density * inverse_scale / total


@kernel
def _check_losses(
    rows: Located,
    shape: Shape,
    all_weights: np.ndarray,
    quantiles: np.ndarray,
    blur: np.ndarray,
    shrink: np.ndarray,
    q: float,
    out: NodeLosses,
) -> None:
    """Fill `out`. A rounding step that is narrower than the blur would be is taken as a point."""
    for g in range(len(all_weights)):
        weights = all_weights[g]
        for row in range(rows.offsets[g], rows.offsets[g + 1]):
            if _is_left_out(rows, row):
                continue
            own = quantiles[row]
            score = out.score[row]
            density = out.density[row]
            loss = 0.0
            if rows.reach[row, 0] + rows.reach[row, 1] > _UNIFORM_WIDTH * blur[row]:
                for n in range(len(weights)):
                    if weights[n] > 0.0:
                        found = _interval_loss(rows, shape, row, n, own[n], q)
                        loss += weights[n] * found[0]
                        score[n] = weights[n] * found[1]
                        density[n] = weights[n] * found[2]
                out.loss[row] = loss
                continue
            mean = 0.0
            for n in range(len(weights)):
                mean += weights[n] * own[n]
            centre = rows.y[row] - mean
            factor = shrink[row]
            half_width = _KERNEL_HALF_WIDTH * blur[row]
            per_width = 1.0 / half_width
            total = 0.0
            for n in range(len(weights)):
                t = (centre - factor * (own[n] - mean)) * per_width
                s = _within(t, 1.0)
                square = s * s
                loss += weights[n] * (abs(t - s) + 0.375 + square * (0.75 - 0.125 * square))
                score[n] = weights[n] * (q - 0.5 + s * (0.75 - 0.25 * square))
                density[n] = weights[n] * 0.75 * (1.0 - square) * per_width
                total += score[n]
            for n in range(len(weights)):
                score[n] = factor * score[n] + (1.0 - factor) * weights[n] * total
            out.loss[row] = 0.5 * half_width * loss + (q - 0.5) * centre

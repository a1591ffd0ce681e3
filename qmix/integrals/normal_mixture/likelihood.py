"""Each group's log-likelihood, scores and posterior, as sums over its lattice.

    L_i = sum_n volume_n det(shape_i) phi(u_in) prod_j f(y_ij - z_ij' L u_in)^v_ij

A node's posterior weight is its share of that sum. A group's score is the posterior mean of its
rows' scores (Fisher's identity), each times any row weight v. Scores come in one order: the means'
lines, the spreads' lines, the log masses, every entry of L, and last a shift of each effect.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.core.posterior import Nodes
from qmix.integrals.normal_mixture.lattice import Lattice, Placements, follow_posterior
from qmix.integrals.normal_mixture.rows import (
    Panel,
    Parameters,
    RowTerms,
    row_derivatives,
    row_terms,
)
from qmix.integrals.shared.group import LOG_2PI, Moments, row_weight, total_weight
from qmix.integrals.shared.normal_interval import exp_of_negative
from qmix.runtime import threads
from qmix.runtime.compiled import kernel, step, summing

_MOST_MOVES = 16  # Of one group's placement in one pass, lest it swing between two peaks for ever.
_ROWS_PER_LOG = 8  # The product of more could outgrow the range of `exp_of_negative`.
_MOST_KEPT_TERMS = 2**17  # Of one group, 1 MB. Those of its further rows are found twice.
_NODES_PER_WORK_UNIT = 15  # Turns a row's nodes into the units of `threads.split`.


class _Work(NamedTuple):
    """Scratch space for one group."""

    u: np.ndarray  # (k, nodes)
    logs: np.ndarray  # (nodes,): the integrand is product * exp(logs)
    product: np.ndarray  # (nodes,)
    weights: np.ndarray  # (nodes,)
    lower: np.ndarray  # (k, k)

    @classmethod
    def empty(cls, k: int, nodes: int) -> _Work:
        return cls(
            np.zeros((k, nodes)), np.zeros(nodes), np.zeros(nodes), np.zeros(nodes), np.eye(k)
        )


class _NodesOut(NamedTuple):
    """Room for the nodes of a run of groups, or of none if their moments are wanted instead."""

    values: np.ndarray  # (groups, k, nodes)
    weights: np.ndarray  # (groups, nodes)


_NO_NODES = _NodesOut(np.zeros((0, 0, 0)), np.zeros((0, 0)))
_NO_MOMENTS = Moments(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)))


def split_groups(panel: Panel, grid: Lattice, numbers_per_group: int = 1) -> list[range]:
    """Cut the groups into runs for the threads."""
    work_per_row = 1 + len(grid.log_volumes) // _NODES_PER_WORK_UNIT
    chunks = threads.split(panel.offsets, work_per_row, numbers_per_group)
    covered = chunks[-1].stop if chunks else 0
    if covered < panel.n_groups:  # Groups with no rows, after the last row.
        chunks.append(range(covered, panel.n_groups))
    return chunks


def group_moments(
    panel: Panel, parameters: Parameters, grid: Lattice, placements: Placements, move: bool
) -> Moments:
    """Integrate. With `move`, placements that have lost their posterior follow it, in place."""
    groups, k = placements.centre.shape
    n_scores = 2 * parameters.means.size + len(parameters.means) + k * k + k
    out = Moments(
        np.zeros(groups),
        np.zeros((groups, n_scores)),
        np.zeros((groups, k)),
        np.zeros((groups, k, k)),
    )

    def task(chunk: range) -> None:
        _run(panel, parameters, grid, placements, move, chunk, out, _NO_NODES)

    threads.run(task, split_groups(panel, grid))
    return out


def group_nodes(
    panel: Panel, parameters: Parameters, grid: Lattice, placements: Placements, groups: range
) -> Nodes:
    """Return the nodes of a run of groups, with their posterior weights."""
    k, nodes = grid.nodes.shape
    out = _NodesOut(np.empty((len(groups), k, nodes)), np.empty((len(groups), nodes)))
    _run(panel, parameters, grid, placements, False, groups, _NO_MOMENTS, out)
    return Nodes(out.values, out.weights, parameters.root)


def _run(
    panel: Panel,
    parameters: Parameters,
    grid: Lattice,
    placements: Placements,
    move: bool,
    groups: range,
    moments: Moments,
    nodes: _NodesOut,
) -> None:
    """Call the kernel. One serves for both moments and nodes, since each takes long to compile."""
    work = _Work.empty(*grid.nodes.shape)
    first = groups.start
    last = groups.stop
    components = len(parameters.means)
    n_nodes = len(grid.log_volumes)
    kept = 0 if len(nodes.weights) else np.diff(panel.offsets[first : last + 1]).max(initial=0)
    slots = 1 + min(kept, _MOST_KEPT_TERMS // (components * n_nodes))
    terms = RowTerms.empty(components, n_nodes, slots)
    _integrate(panel, parameters, grid, placements, move, first, last, work, terms, moments, nodes)


@step
def _slot(terms: RowTerms, place: int) -> int:
    """Return the slot of a group's row at this place. The rows that cannot be kept share slot 0."""
    return place + 1 if (place + 1) * len(terms.by_component) < len(terms.terms) else 0


@summing
def _total(values: np.ndarray) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n]
    return total


@step
def _weigh_nodes(
    panel: Panel,
    parameters: Parameters,
    grid: Lattice,
    placements: Placements,
    g: int,
    work: _Work,
    terms: RowTerms,
) -> float:
    """Set the nodes and their posterior weights, and return the group's log-likelihood."""
    logs = work.logs
    product = work.product
    weights = work.weights
    u = work.u
    first = panel.offsets[g]
    last = panel.offsets[g + 1]
    constant = -0.5 * LOG_2PI * (total_weight(panel.row_weights, first, last) + len(u))
    for n in range(len(logs)):
        logs[n] = grid.log_volumes[n]
        product[n] = 1.0
    for r in range(len(u)):
        constant += math.log(placements.shape[g, r, r])
        for n in range(len(logs)):
            value = placements.centre[g, r]
            for c in range(r + 1):
                value += placements.shape[g, r, c] * grid.nodes[c, n]
            u[r, n] = value
            logs[n] -= 0.5 * value * value
    for row in range(first, last):
        row_terms(panel, parameters, row, u, _slot(terms, row - first), terms)
        if len(panel.row_weights):  # A power needs a log for each row.
            weight = panel.row_weights[row]
            for n in range(len(logs)):
                logs[n] += weight * (terms.log_scale[n] + math.log(terms.scaled[n]))
            continue
        for n in range(len(logs)):
            logs[n] += terms.log_scale[n]
            product[n] *= terms.scaled[n]
        if (row - first) % _ROWS_PER_LOG == _ROWS_PER_LOG - 1:
            for n in range(len(logs)):
                logs[n] += math.log(product[n])
                product[n] = 1.0
    peak = -math.inf
    for n in range(len(logs)):
        peak = logs[n] if logs[n] > peak else peak
    for n in range(len(logs)):
        weights[n] = exp_of_negative(logs[n] - peak) * product[n]
    mass = _total(weights)
    for n in range(len(logs)):
        weights[n] /= mass
    return constant + peak + math.log(mass)


@summing
def _mean_and_cov(
    values: np.ndarray, weights: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> None:
    """Set the weighted mean and covariance of `values`, which has a column for each node."""
    for r in range(len(mean)):
        total = 0.0
        for n in range(len(weights)):
            total += weights[n] * values[r, n]
        mean[r] = total
        for c in range(r + 1):
            total = 0.0
            for n in range(len(weights)):
                total += weights[n] * (values[r, n] - mean[r]) * (values[c, n] - mean[c])
            cov[r, c] = total
            cov[c, r] = total


@summing
def _add_row_scores(
    panel: Panel,
    parameters: Parameters,
    row: int,
    slot: int,
    work: _Work,
    terms: RowTerms,
    scores: np.ndarray,
) -> None:
    """Add a row's derivatives to its group's scores, by the chain rule.

    by mu_c: x E[dlog f / dmean_c]      by s_c: x sd'(x' s_c) E[dlog f / dsd_c]
    by L: z E[u' dlog f / dlocation]    by a shift of the effects: z E[dlog f / dlocation]
    """
    components, p = parameters.means.shape
    weight = row_weight(panel.row_weights, row)
    if slot == 0:
        row_terms(panel, parameters, row, work.u, slot, terms)
    row_derivatives(panel, parameters, row, work.weights, slot, terms)
    for c in range(components):
        at = slot * components + c
        by_mean = weight * terms.by_component[c, 0] * terms.inverse_sd[at]
        by_spread = weight * terms.by_component[c, 1] * terms.inverse_sd[at] * terms.sd_slope[at]
        for i in range(p):
            scores[c * p + i] += panel.x[row, i] * by_mean
            scores[(components + c) * p + i] += panel.x[row, i] * by_spread
        scores[2 * components * p + c] += weight * terms.by_component[c, 2]
    k = len(parameters.root)
    first_entry = components * (2 * p + 1)
    for c in range(k):
        total = 0.0
        for n in range(len(terms.by_location)):
            total += terms.by_location[n] * work.u[c, n]
        for r in range(k):
            scores[first_entry + r * k + c] += weight * panel.z[row, r] * total
    total = _total(terms.by_location)
    for r in range(k):
        scores[first_entry + k * k + r] += weight * panel.z[row, r] * total


@kernel
def _integrate(
    panel: Panel,
    parameters: Parameters,
    grid: Lattice,
    placements: Placements,
    move: bool,
    first: int,
    last: int,
    work: _Work,
    terms: RowTerms,
    moments: Moments,
    nodes: _NodesOut,
) -> None:
    """Fill `nodes` for a run of groups if it has room for them, and otherwise `moments`."""
    for g in range(first, last):
        loglik = 0.0
        for moves in range(_MOST_MOVES + 1):
            loglik = _weigh_nodes(panel, parameters, grid, placements, g, work, terms)
            if not move or moves == _MOST_MOVES:
                break
            _mean_and_cov(grid.nodes, work.weights, moments.mean[g], moments.cov[g])
            if not follow_posterior(placements, g, moments.mean[g], moments.cov[g], work.lower):
                break
        if len(nodes.weights):
            for n in range(len(work.weights)):
                nodes.weights[g - first, n] = work.weights[n]
                for r in range(len(work.u)):
                    nodes.values[g - first, r, n] = work.u[r, n]
            continue
        moments.loglik[g] = loglik
        _mean_and_cov(work.u, work.weights, moments.mean[g], moments.cov[g])
        for row in range(panel.offsets[g], panel.offsets[g + 1]):
            slot = _slot(terms, row - panel.offsets[g])
            _add_row_scores(panel, parameters, row, slot, work, terms, moments.scores[g])

"""Each group's log-likelihood, scores and posterior, as sums over its lattice.

    L_i = sum_n volume_n det(shape_i) phi(u_in) prod_j f(y_ij - z_ij' L u_in)

A node's posterior weight is its share of that sum. A group's score is the posterior mean of its
rows' scores (Fisher's identity). Scores come in one order: the means' lines, the spreads' lines,
the log masses, every entry of L, and last a shift of each effect.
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
    row_log_probability,
)
from qmix.integrals.shared.group import LOG_2PI, Moments
from qmix.integrals.shared.normal_interval import exp_of_negative
from qmix.runtime import threads
from qmix.runtime.compiled import kernel, step

_MOST_MOVES = 16  # Of one group's placement in one pass, lest it swing between two peaks for ever.
_ROWS_PER_LOG = 8  # The product of more could outgrow the range of `exp_of_negative`.
_NODES_PER_WORK_UNIT = 5  # Turns a row's nodes into the units of `threads.split`.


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
    work_per_row = len(grid.log_volumes) // _NODES_PER_WORK_UNIT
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
    terms = RowTerms.empty(len(parameters.means), len(grid.log_volumes))
    first = groups.start
    last = groups.stop
    _integrate(panel, parameters, grid, placements, move, first, last, work, terms, moments, nodes)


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
    constant = -0.5 * LOG_2PI * (last - first + len(u))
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
        row_log_probability(panel, parameters, row, u, weights, False, terms)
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
    mass = 0.0
    for n in range(len(logs)):
        mass += weights[n]
    for n in range(len(logs)):
        weights[n] /= mass
    return constant + peak + math.log(mass)


@step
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


@step
def _add_row_scores(
    panel: Panel, parameters: Parameters, row: int, work: _Work, terms: RowTerms, scores: np.ndarray
) -> None:
    """Add a row's derivatives to its group's scores, by the chain rule.

    by mu_c: x E[dlog f / dmean_c]      by s_c: x sd'(x' s_c) E[dlog f / dsd_c]
    by L: z E[u' dlog f / dlocation]    by a shift of the effects: z E[dlog f / dlocation]
    """
    components, p = parameters.means.shape
    row_log_probability(panel, parameters, row, work.u, work.weights, True, terms)
    for c in range(components):
        inverse_sd = terms.inverse_sd[c]
        by_mean = terms.by_component[c, 0]
        by_sd = terms.by_component[c, 1]
        for i in range(p):
            x_over_sd = panel.x[row, i] * inverse_sd
            scores[c * p + i] += x_over_sd * by_mean
            scores[(components + c) * p + i] += x_over_sd * by_sd * terms.sd_slope[c]
        scores[2 * components * p + c] += terms.by_component[c, 2]
    k = len(parameters.root)
    first_entry = components * (2 * p + 1)
    for c in range(k + 1):  # The columns of L, and then the shift.
        total = 0.0
        for n in range(len(terms.by_location)):
            total += terms.by_location[n] * (work.u[c, n] if c < k else 1.0)
        for r in range(k):
            scores[first_entry + (r * k + c if c < k else k * k + r)] += panel.z[row, r] * total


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
            _add_row_scores(panel, parameters, row, work, terms, moments.scores[g])

"""From each draw's loss and scores to a group's likelihood and posterior means.

At the points v_m of a rule with weights a_m, and u_m = centre + shape v_m, a draw weighs

    w_m = a_m exp(-loss_m - u_m'u_m / 2).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.curves.elementary import exp_and_expm1
from qmix.integrals.curves.sweep import Draws, locate
from qmix.runtime.compiled import kernel, summing


class Sums(NamedTuple):
    """What is found of each group of the sample. All but the first have weights that sum to one."""

    log_total: np.ndarray  # (groups,): log sum_m w_m
    batches: np.ndarray  # (groups, batches): the weight in each run of the draws
    squares: np.ndarray  # (groups,): sum_m w_m^2
    mean: np.ndarray  # (groups, k): of v
    second: np.ndarray  # (groups, k, k): E[v v']
    loss: np.ndarray  # (groups,)
    scores: np.ndarray  # (groups, p + k)
    by_points: np.ndarray  # (groups, k, k): E[s v'], for the scores s of the effects

    @classmethod
    def zeros(cls, n_groups: int, p: int, k: int, batches: int) -> Sums:
        """Allocate the arrays."""
        shapes = (), (batches,), (), (k,), (k, k), (), (p + k,), (k, k)
        return cls(*(np.zeros((n_groups, *shape)) for shape in shapes))


@summing
def _dot(a: np.ndarray, b: np.ndarray, c: np.ndarray, count: int) -> float:
    total = 0.0
    for m in range(count):
        total += a[m] * b[m] * c[m]
    return total


@kernel
def weigh(
    draws: Draws,
    log_rule: np.ndarray,
    groups: np.ndarray,
    swept: np.ndarray,
    work: np.ndarray,
    out: Sums,
) -> None:
    """Fill these groups' sums. In `swept`, which `sweep` made, each loss becomes its log(w_m).

    `work` has shape (3 + k, draws), and its first row is all ones.
    """
    count = len(log_rule)
    ones = work[0]
    weights = work[1]
    loss = work[2]
    u = work[3:]
    v = draws.points[0]
    k = len(u)
    n_scores = swept.shape[1] - 1
    per_batch = count // out.batches.shape[1]
    for place in range(len(groups)):
        group = groups[place]
        locate(draws, group, place, 0, count, u)
        log_weights = swept[place, 0]
        for m in range(count):
            given = log_weights[m]
            loss[m] = given if given < math.inf else 0.0
            log_weights[m] = log_rule[m] - given if given < math.inf else -math.inf
        for row in range(k):
            for m in range(count):
                log_weights[m] -= 0.5 * u[row, m] * u[row, m]
        largest = -math.inf
        for m in range(count):
            largest = log_weights[m] if log_weights[m] > largest else largest
        for m in range(count):
            weights[m] = exp_and_expm1(log_weights[m] - largest)[0]
        total = _dot(weights, ones, ones, count)
        out.log_total[group] = largest + math.log(total)
        out.squares[group] = _dot(weights, weights, ones, count) / (total * total)
        out.loss[group] = _dot(weights, loss, ones, count) / total
        for batch in range(out.batches.shape[1]):
            own = weights[batch * per_batch :]
            out.batches[group, batch] = _dot(own, ones, ones, per_batch) / total
        for row in range(k):
            out.mean[group, row] = _dot(weights, v[row], ones, count) / total
            for column in range(row + 1):
                moment = _dot(weights, v[row], v[column], count) / total
                out.second[group, row, column] = moment
                out.second[group, column, row] = moment
        for column in range(n_scores):
            score = swept[place, 1 + column]
            out.scores[group, column] = _dot(weights, score, ones, count) / total
            effect = column - (n_scores - k)
            for row in range(k if effect >= 0 else 0):
                out.by_points[group, effect, row] = _dot(weights, score, v[row], count) / total

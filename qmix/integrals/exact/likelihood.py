"""The exact likelihood of each group, with its score, posterior moments and information.

One direction is integrated in closed form (`line`). With several effects the others use a nested
rule (`rules`) centred on the EP approximation (`frame`), refined group by group until two levels
agree.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.exact import louis
from qmix.integrals.exact.directions import UNCHOSEN, Frame, place_frame
from qmix.integrals.exact.line import Line, aim, find_mode, integrate_pieces
from qmix.integrals.exact.louis import Louis
from qmix.integrals.propagation.one_factor import Propagation, Sites
from qmix.integrals.shared.group import (
    Factors,
    Moments,
    Panel,
    Point,
    add_row_score,
    load_factors,
    log_constant,
)
from qmix.integrals.shared.rules import Rule, candidate_directions, nested_rule
from qmix.runtime import threads
from qmix.runtime.compiled import kernel, step

_GUIDE_TOLERANCE = 1e-3
MOST_KEPT = 4_000_000  # Numbers that the groups' own information matrices may take.


class Integral(NamedTuple):
    """The result of one pass over the groups."""

    moments: Moments
    error: float  # An estimate of the total log-likelihood's error, on the cautious side.
    information: np.ndarray | None = None  # (n_scores, n_scores), summed with the weights
    group_information: np.ndarray | None = None  # (groups, p, p), unless that is too large


class _Plan(NamedTuple):
    """How each group is integrated. Levels only rise, so the integral settles to be smooth."""

    level: np.ndarray
    choice: np.ndarray
    change: np.ndarray  # How much the last level changed the group's log-likelihood.
    candidates: np.ndarray
    tolerance: float


class _Sums(NamedTuple):
    """Scratch space for one group's integrals, not yet divided by its mass."""

    base: np.ndarray  # (k,)
    pull: np.ndarray  # (factors,)
    pull_u: np.ndarray  # (factors, k)


class ExactLikelihood:
    """The exact likelihood of one panel.

    Parameters
    ----------
    panel : Panel
    weights : ndarray, shape (groups,)
    tolerance : float
        How much a group's log-likelihood may change from one level to the next.
    """

    def __init__(self, panel: Panel, weights: np.ndarray, tolerance: float) -> None:
        n, k = panel.n_groups, panel.z.shape[1]
        self.panel, self.weights = panel, weights
        self.propagation = Propagation(panel)
        self._rule = nested_rule(k - 1)
        self._plan = _Plan(
            level=np.full(n, min(k - 1, 1), dtype=np.int64),
            choice=np.full(n, UNCHOSEN, dtype=np.int64),
            change=np.zeros(n),
            candidates=candidate_directions(k),
            tolerance=tolerance,
        )
        nodes = int(self._rule.ends[min(k - 1, 1)])
        self._chunks = threads.split(panel.offsets, nodes, panel.n_scores**2)

    def __call__(self, point: Point, information: bool = False) -> Integral:
        """Integrate every group at `point`."""
        panel, size = self.panel, self.panel.n_scores
        p, k = panel.x.shape[1], panel.z.shape[1]
        out = Moments.zeros(panel)
        guide = self.propagation(point, _GUIDE_TOLERANCE) if k > 1 else out
        keep = information and panel.n_groups * p * p <= MOST_KEPT
        kept = np.empty((panel.n_groups, p, p)) if keep else None

        def task(groups: range) -> np.ndarray:
            most = panel.most_factors(groups)
            each = np.empty((len(groups) if information else 0, size, size))
            _integrate(
                panel,
                point,
                self.propagation.sites,
                guide,
                self._rule,
                self._plan,
                groups.start,
                groups.stop,
                Factors.empty(most, k),
                Frame.initial(most, k),
                Line.empty(most),
                _Sums(np.zeros(k), np.zeros(most), np.zeros((most, k))),
                Louis.zeros(most if information else 0, k, size),
                out,
                each,
            )
            if kept is not None:
                kept[groups.start : groups.stop] = each[:, :p, :p]
            return np.einsum("g,gij->ij", self.weights[groups.start :][: len(each)], each)

        parts = threads.run(task, self._chunks)
        change = self.weights * self._plan.change
        error = max(abs(change.sum()), math.sqrt((change**2).sum()))
        return Integral(out, error, np.sum(parts, axis=0) if information else None, kept)


@step
def _add_line(
    direction: np.ndarray,
    mode: float,
    lowest: int,
    highest: int,
    line: Line,
    sums: _Sums,
    mean: np.ndarray,
    square: np.ndarray,
) -> float:
    """Add one line to the moments of u and to the integrals past each knot. Return its mass."""
    k, base = len(direction), sums.base
    mass = first = second = 0.0
    for piece in range(highest, -1, -1):
        if piece >= lowest:
            mass += line.mass[piece]
            first += line.first[piece]
            second += line.second[piece]
        if piece > 0:
            j = line.order[piece - 1]
            sums.pull[j] += mass
            for c in range(k):
                sums.pull_u[j, c] += mass * base[c] + (first + mode * mass) * direction[c]
    for r in range(k):
        at_mode = base[r] + mode * direction[r]
        mean[r] += mass * at_mode + first * direction[r]
        for c in range(k):
            other = base[c] + mode * direction[c]
            square[r, c] += (mass * at_mode + first * direction[r]) * other
            square[r, c] += (first * at_mode + second * direction[r]) * direction[c]
    return mass


@step
def _finish(
    panel: Panel,
    group: int,
    factors: Factors,
    count: int,
    mass: float,
    line: Line,
    sums: _Sums,
    drift: np.ndarray,
    out: Moments,
) -> None:
    """Turn the sums into moments and scores. Leave the prior's expected gradient in `sums.base`."""
    first, k = panel.offsets[group], len(sums.base)
    rows = panel.offsets[group + 1] - first
    mean, cov, scores = out.mean[group], out.cov[group], out.scores[group]
    for r in range(k):
        mean[r] /= mass
        for c in range(r + 1):
            cov[r, c] = cov[c, r] = cov[r, c] / mass - mean[r] * mean[c]
    for j in range(count):
        sums.pull[j] = line.pull[j] + line.jump[j] * sums.pull[j] / mass
        penalty = factors.resid[j] * sums.pull[j]
        for c in range(k):
            sums.pull_u[j, c] = line.pull[j] * mean[c] + line.jump[j] * sums.pull_u[j, c] / mass
            penalty -= factors.loading[j, c] * sums.pull_u[j, c]
        if j < rows:
            add_row_score(panel, first + j, sums.pull[j], sums.pull_u[j], scores)
            scores[len(scores) - 1] += penalty - 1.0
    for c in range(k):
        sums.base[c] = -mean[c] if panel.normal else sums.pull[rows + c]
        # The log-posterior's gradient has mean zero, so what is left of it is quadrature error.
        imbalance = sums.base[c]
        for j in range(rows):
            imbalance += factors.loading[j, c] * sums.pull[j]
        for i in range(len(scores)):
            scores[i] += drift[c, i] * imbalance


@kernel
def _integrate(
    panel: Panel,
    point: Point,
    sites: Sites,
    guide: Moments,
    rule: Rule,
    plan: _Plan,
    first: int,
    last: int,
    factors: Factors,
    frame: Frame,
    line: Line,
    sums: _Sums,
    work: Louis,
    out: Moments,
    information: np.ndarray,
) -> None:
    """Integrate the groups from `first` to `last`, and fill `information` unless it is empty."""
    k, curvature = panel.z.shape[1], 1.0 if panel.normal else 0.0
    base, direction = sums.base, frame.direction
    for g in range(first, last):
        count = load_factors(panel, point, g, factors)
        rows = panel.offsets[g + 1] - panel.offsets[g]
        log_jacobian = 0.0
        if k > 1:
            plan.choice[g], log_jacobian = place_frame(
                factors, count, guide.mean[g], guide.cov[g], plan.candidates, plan.choice[g], frame
            )
            precision = sites.precision[sites.offsets[g] :]
            louis.set_drift(panel, g, factors, precision, guide.mean[g], guide.cov[g], work.drift)
        aim(factors, count, direction, line)
        if len(information):
            louis.begin(panel, g, factors, count, line, work)
        for j in range(count):
            sums.pull[j] = 0.0
            for c in range(k):
                sums.pull_u[j, c] = 0.0

        mass = reference = estimate = 0.0
        for level in range(len(rule.ends)):
            for node in range(rule.ends[level - 1] if level else 0, rule.ends[level]):
                for c in range(k):
                    base[c] = frame.centre[c]
                    for d in range(k - 1):
                        base[c] += frame.shape[c, d] * rule.nodes[node, d]
                piece, mode, peak = find_mode(factors, count, base, curvature, line)
                peak += rule.log_weights[node]
                if node == 0:
                    reference = peak
                if peak - reference < rule.floor:
                    continue
                lowest, highest = integrate_pieces(
                    count, piece, mode, peak - reference, rule.floor, curvature, line
                )
                mass += _add_line(
                    direction, mode, lowest, highest, line, sums, out.mean[g], out.cov[g]
                )
                if len(information):
                    louis.add_line(panel, point, base, direction, mode, lowest, highest, line, work)
            previous, estimate = estimate, math.log(mass) + rule.log_factors[level]
            plan.change[g] = estimate - previous if level else 0.0
            if level >= plan.level[g] and not abs(plan.change[g]) > plan.tolerance:
                break
        plan.level[g] = level

        out.loglik[g] = estimate + reference + log_jacobian + log_constant(panel, point, rows)
        _finish(panel, g, factors, count, mass, line, sums, work.drift, out)
        if len(information):
            louis.finish(
                panel, rows, mass, sums.pull, out.scores[g], base, work, information[g - first]
            )

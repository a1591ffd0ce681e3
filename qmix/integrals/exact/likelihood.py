"""The exact likelihood of each group, with its score, posterior moments and information.

One direction is integrated in closed form (`line`). With several effects the others use a nested
rule (`shared.rules`) centred on the EP approximation (`directions`), refined group by group until
two levels agree.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.exact import louis, moments
from qmix.integrals.exact.directions import UNCHOSEN, Axes, candidate_directions, place_axes
from qmix.integrals.exact.line import Line, find_mode, integrate_pieces, set_direction
from qmix.integrals.exact.louis import Louis
from qmix.integrals.exact.moments import Sums
from qmix.integrals.propagation.one_factor import Propagation, Sites
from qmix.integrals.shared.group import Factors, Moments, Panel, Point, load_factors, log_constant
from qmix.integrals.shared.rules import Rule, nested_rule
from qmix.runtime import threads
from qmix.runtime.compiled import kernel

_EP_TOLERANCE = 1e-3  # EP only places the nodes, so it need not settle closely.
MOST_INFORMATION_ENTRIES = 4_000_000  # Over all the groups' matrices, to bound the memory.


class Integral(NamedTuple):
    """The result of one pass over the groups."""

    moments: Moments
    error: float  # An estimate of the total log-likelihood's error, on the cautious side.
    information: np.ndarray | None = None  # (n_scores, n_scores), summed with the weights
    group_information: np.ndarray | None = None  # (groups, p, p), unless that is too large


class _Refinement(NamedTuple):
    """How each group is integrated. Levels only rise, so the integral settles to be smooth."""

    level: np.ndarray  # (groups,): the level of the rule at which the group may stop
    choice: np.ndarray  # (groups,): the direction of its lines; see `directions`
    change: np.ndarray  # (groups,): how much the last level changed its log-likelihood
    candidates: np.ndarray  # (candidates, k): the directions to choose from
    tolerance: float  # The largest change at which a group stops.


class ExactLikelihood:
    """The exact likelihood of one panel.

    Parameters
    ----------
    panel : Panel
        The rows, sorted by group.
    weights : ndarray, shape (groups,)
        The groups' weights in the total information and the total error.
    tolerance : float
        How much a group's log-likelihood may change from one level to the next.
    """

    def __init__(self, panel: Panel, weights: np.ndarray, tolerance: float) -> None:
        n = panel.n_groups
        k = panel.z.shape[1]
        self.panel = panel
        self.weights = weights
        self.propagation = Propagation(panel)
        self._rule = nested_rule(k - 1)
        first_level = min(k - 1, 1)  # Two levels give a change. One effect has only level 0.
        self._refinement = _Refinement(
            level=np.full(n, first_level, dtype=np.int64),
            choice=np.full(n, UNCHOSEN, dtype=np.int64),
            change=np.zeros(n),
            candidates=candidate_directions(k),
            tolerance=tolerance,
        )
        nodes = int(self._rule.ends[first_level])
        self._chunks = threads.split(panel.offsets, nodes, panel.n_scores**2)

    def __call__(self, point: Point, information: bool = False) -> Integral:
        """Integrate every group at `point`."""
        panel = self.panel
        n_scores = panel.n_scores
        p = panel.x.shape[1]
        k = panel.z.shape[1]
        out = Moments.zeros(panel)
        # One effect needs no approximation, but the kernel needs an argument of this type.
        approximation = self.propagation(point, _EP_TOLERANCE) if k > 1 else out
        keep = information and panel.n_groups * p * p <= MOST_INFORMATION_ENTRIES
        group_information = np.empty((panel.n_groups, p, p)) if keep else None

        def task(groups: range) -> np.ndarray:
            most_factors = panel.most_factors(groups)
            by_group = np.empty((len(groups) if information else 0, n_scores, n_scores))
            _integrate(
                panel,
                point,
                self.propagation.sites,
                approximation,
                self._rule,
                self._refinement,
                groups.start,
                groups.stop,
                Factors.empty(most_factors, k),
                Axes.initial(most_factors, k),
                Line.empty(most_factors),
                Sums.zeros(most_factors, k),
                Louis.zeros(most_factors if information else 0, k, n_scores),
                out,
                by_group,
            )
            if group_information is not None:
                group_information[groups.start : groups.stop] = by_group[:, :p, :p]
            return np.einsum("g,gij->ij", self.weights[groups.start :][: len(by_group)], by_group)

        parts = threads.run(task, self._chunks)
        total_information = np.sum(parts, axis=0) if information else None
        return Integral(out, self._error(), total_information, group_information)

    def _error(self) -> float:
        """Estimate the total log-likelihood's error from the weighted changes at the last level.

            max(|sum_i change_i|, sqrt(sum_i change_i^2))

        The first serves if the groups err alike, and the second if they err independently.
        """
        change = self.weights * self._refinement.change
        return max(abs(change.sum()), math.sqrt((change**2).sum()))


@kernel
def _integrate(
    panel: Panel,
    point: Point,
    sites: Sites,
    approximation: Moments,
    rule: Rule,
    refinement: _Refinement,
    first: int,
    last: int,
    factors: Factors,
    axes: Axes,
    line: Line,
    sums: Sums,
    louis_sums: Louis,
    out: Moments,
    information: np.ndarray,
) -> None:
    """Integrate the groups from `first` to `last`, and fill `information` unless it is empty.

        loglik = log C + log J + log(sum over nodes of weight * integral of f along the node's line)

    Every term is taken relative to the peak of the central line, so that none overflows.
    """
    k = panel.z.shape[1]
    curvature = 1.0 if panel.normal else 0.0
    base = sums.base
    direction = axes.direction
    for g in range(first, last):
        count = load_factors(panel, point, g, factors)

        # Place the lines, and clear the sums.
        log_jacobian = 0.0
        if k > 1:
            mean = approximation.mean[g]
            cov = approximation.cov[g]
            refinement.choice[g], log_jacobian = place_axes(
                factors, count, mean, cov, refinement.candidates, refinement.choice[g], axes
            )
            precision = sites.precision[sites.offsets[g] :]
            louis.set_drift(panel, g, factors, precision, mean, cov, louis_sums.drift)
        set_direction(factors, count, direction, line)
        if len(information):
            louis.begin(panel, g, factors, count, line, louis_sums)
        for j in range(count):
            sums.psi[j] = 0.0
            for c in range(k):
                sums.psi_u[j, c] = 0.0

        # Add a line for each node, a level at a time, until two levels agree.
        mass = 0.0
        log_centre = 0.0
        log_integral = 0.0
        for level in range(len(rule.ends)):
            for node in range(rule.ends[level - 1] if level else 0, rule.ends[level]):
                for c in range(k):
                    base[c] = axes.centre[c]
                    for d in range(k - 1):
                        base[c] += axes.basis[c, d] * rule.nodes[node, d]
                piece, mode, log_peak = find_mode(factors, count, base, curvature, line)
                log_peak += rule.log_weights[node]
                if node == 0:
                    log_centre = log_peak
                if log_peak - log_centre < rule.log_floor:
                    continue
                lowest, highest = integrate_pieces(
                    count, piece, mode, log_peak - log_centre, rule.log_floor, curvature, line
                )
                mass += moments.add_line(
                    direction, mode, lowest, highest, line, sums, out.mean[g], out.cov[g]
                )
                if len(information):
                    louis.add_line(
                        panel, point, base, direction, mode, lowest, highest, line, louis_sums
                    )
            previous = log_integral
            log_integral = math.log(mass) + rule.log_factors[level]
            change = log_integral - previous if level else 0.0
            refinement.change[g] = change
            # Written so that a NaN, from a wild trial step, does not raise the level.
            if level >= refinement.level[g] and not abs(change) > refinement.tolerance:
                break
        refinement.level[g] = level

        # Turn the sums into results. `base` becomes the log-prior's expected gradient.
        out.loglik[g] = log_integral + log_centre + log_jacobian + log_constant(panel, point, g)
        moments.finish(panel, g, factors, count, mass, line, sums, louis_sums.drift, out)
        if len(information):
            louis.finish(
                panel, g, mass, sums.psi, out.scores[g], base, louis_sums, information[g - first]
            )

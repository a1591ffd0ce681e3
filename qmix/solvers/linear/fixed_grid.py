"""Geraci and Bottai's (2014) estimator: maximum likelihood on a fixed grid of effects.

The objective has a kink for every row and node, and many local maxima. We round the kinks, and
follow the maximum as the rounding shrinks, starting from the exact maximum likelihood fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qmix.core.records import Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.integrals.fixed_grid import Grid, grid_likelihood
from qmix.solvers.linear.likelihood import Surface
from qmix.solvers.linear.solver import End, LinearProblem, LinearSolver
from qmix.solvers.shared.ascent import MAXITER, Log, Value, ascend, outer_inverse
from qmix.solvers.shared.coordinates import Coordinates

_ROUNDINGS = (3.0, 1.0, 0.3, 0.1, 0.01, 0.001)


class GridDetails(NamedTuple):
    """What a fit on the fixed grid reports."""

    grid_llf: float  # The grid's approximation to the log-likelihood.


@dataclass(frozen=True)
class GridSolver:
    """The options of the fixed-grid fit."""

    linear: LinearSolver
    nodes: int

    def prepare(self, sample: Sample, replicate: bool = False) -> GridProblem:
        """Return the problem for this sample."""
        exact = replace(self.linear, maxiter=MAXITER).prepare(sample, replicate)
        grid = Grid.product(self.nodes, sample.z.shape[1], self.linear.normal)
        return GridProblem(exact, grid, self.linear.maxiter)


def grid_value(
    coordinates: Coordinates, grid: Grid, q: float, rounding: float, theta: np.ndarray
) -> Value:
    """Evaluate the grid's likelihood."""
    loglik, scores = grid_likelihood(coordinates.panel, coordinates.point(theta, q), grid, rounding)
    return Value.of(theta, loglik, scores @ coordinates.chain, coordinates.weights)


@dataclass(frozen=True)
class GridProblem:
    """The fixed-grid fit on one sample."""

    exact: LinearProblem
    grid: Grid
    maxiter: int

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        coordinates, best = self.exact.coordinates, self.exact.solve(q, start, tick)
        if not best.estimates.cov_re.any():  # With no effects the grid is exact.
            return replace(best, details=GridDetails(best.llf))
        log = Log(self.maxiter, tick)
        log.begin("fixed grid")
        theta, inverse = coordinates.start(q, best.estimates), None
        for rounding in _ROUNDINGS:
            objective = partial(grid_value, coordinates, self.grid, q, rounding)
            at = objective(theta)
            inverse = outer_inverse(at, coordinates.weights) if inverse is None else inverse
            end = ascend(objective, at, inverse, 1e-4, log)
            theta, inverse = end.at.theta, end.inverse
        surface = Surface(coordinates, q)
        surface.exact(theta)
        fit = self.exact.describe(surface, End(theta, end.outcome), log)
        total = grid_value(coordinates, self.grid, q, 0.0, theta).total
        if best.derivatives is None:
            return fit
        # The grid's own curvature describes one local maximum among many, and gives errors that
        # are far too small. Its distance from the exact maximum measures what the grid adds.
        gap = fit.estimates.vector() - best.estimates.vector()
        note = (
            f"The fixed grid ends {max(best.llf - fit.llf, 0):.2f} log-likelihood units below the "
            "maximum that method='ml' finds. The analytic standard errors are those of that "
            "maximum, widened by the distance between the two fits."
        )
        return replace(
            fit,
            derivatives=replace(best.derivatives, displacement=gap),
            notes=(*best.notes, note),
            details=GridDetails(coordinates.llf(total)),
        )

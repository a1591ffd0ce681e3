"""Maximum likelihood for the nonlinear quantile mixed model.

BFGS climbs with few draws and proposals that adapt as it goes. It then goes on with more draws and
the proposals held, and Newton steps on the observed information confirm the maximum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Derivatives, Estimates, Solution, Tick, plain_loglike
from qmix.core.sample import Sample
from qmix.errors import DataError, listed
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.likelihood import CurveCoordinates, SampledSurface
from qmix.solvers.nonlinear.pooled import least_squares, quantile_regression, why_unidentified
from qmix.solvers.shared.ascent import (
    MAXITER,
    Ascent,
    Log,
    Outcome,
    ascend,
    newton_inverse,
    outer_inverse,
)
from qmix.solvers.shared.coordinates import Posterior

_SEARCH_ERROR = 0.15  # Integration errors of the log-likelihood.
LLF_ERROR = 0.07
_WEAKLY_COLLINEAR = 1e-4
_MOST_MOVES = 5
_PEAKS = (
    "For {count} of the groups, the effects could take either of two distinct values. Only the "
    "likelier is used, so their predictions are surer than they should be, and the log-likelihood "
    "is low by about {missed:.2f}."
)
_JUMPS = (
    "The curve jumps as {names} changes. The fit and its errors follow the curve's slopes, which "
    "do not show a jump, so do not rely on them. Make the step smooth, or fix its place."
)


class SamplingDetails(NamedTuple):
    """What a fit reports of its integrals."""

    points: int  # Of importance sampling, in each group.


@dataclass(frozen=True)
class NonlinearSolver:
    """The options of the nonlinear model's fit."""

    curve: Curve
    structure: Structure
    start: np.ndarray  # Of the coefficients.
    search: bool = True  # Whether `start` is rough enough to call for other starts around it.
    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> NonlinearProblem:
        """Return the problem for this sample."""
        return NonlinearProblem(self, sample, replicate)


class NonlinearProblem:
    """The nonlinear model on one sample."""

    def __init__(self, solver: NonlinearSolver, sample: Sample, replicate: bool) -> None:
        self.solver, self.sample, self.replicate = solver, sample, replicate

    @cached_property
    def _pooled(self) -> tuple[Curve, np.ndarray]:
        """The fit of the mean to all groups together, and the curve tuned to it."""
        solver, sample = self.solver, self.sample
        best = least_squares(solver.curve, sample, solver.start, solver.search)
        reasons = []
        # Pooling can lose a part of the curve that the groups show. The start may still have it.
        for beta in (best, solver.start):
            curve = solver.curve.tuned(sample, beta)
            reasons.append(why_unidentified(curve, sample, beta))
            if reasons[-1] is None:
                return curve, beta
        raise DataError(
            f"The data cannot identify the curve: {reasons[0]}. Remove or fix a parameter, or use "
            "a simpler curve. If the start is far off, correct it. If a covariate varies little "
            "for its size, centre it."
        )

    @cached_property
    def _coordinates(self) -> CurveCoordinates:
        curve, beta = self._pooled
        return CurveCoordinates(curve, self.sample, self.solver.structure, beta)

    def begin(self, q: float, start: Estimates | None) -> tuple[CurveCoordinates, np.ndarray]:
        """Return the coordinates of a fit, and where it starts."""
        coordinates = (
            self._at(start.params) if start is not None and self.replicate else self._coordinates
        )
        return coordinates, coordinates.start(q, start)

    def _at(self, beta: np.ndarray) -> CurveCoordinates:
        curve = self.solver.curve.tuned(self.sample, beta)
        return CurveCoordinates(curve, self.sample, self.solver.structure, beta)

    def assess(self, estimates: Estimates) -> Solution:
        """Return the likelihood, effects and derivatives at another method's estimates."""
        coordinates, log = self._at(estimates.params), Log(0)
        surface = SampledSurface(coordinates, estimates.q, theta := coordinates.theta(estimates))
        derivatives = None
        if not self.replicate:
            surface.refine(theta, LLF_ERROR)
            derivatives = surface.derivatives(surface(theta))
        log.add(surface.total, theta)
        return self.checked(
            replace(describe(surface, theta, log, "level"), derivatives=derivatives)
        )

    @np.errstate(all="ignore")
    def loglike(self, estimates: Estimates) -> float:
        """Return the log-likelihood at any estimates."""
        sample, q = self.sample, estimates.q
        if not estimates.cov_re.any():
            resid = sample.y - self.solver.curve.value(sample, estimates.params)
            return plain_loglike(resid, sample.by_row(sample.weights), estimates)
        coordinates = self._at(estimates.params)
        surface = SampledSurface(coordinates, q, theta := coordinates.theta(estimates))
        surface.draws *= 4
        surface.adapt(theta, 2)
        surface.refine(theta, LLF_ERROR)
        return coordinates.llf(surface.total)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        with np.errstate(all="ignore"):  # A draw or a trial step may leave the curve's domain.
            if self.sample.z.shape[1]:
                return self.checked(self._mixed(q, start, tick))
            curve, beta = (
                self._pooled
                if start is None
                else (self.solver.curve.tuned(self.sample, start.params), start.params)
            )
            return self.checked(
                quantile_regression(
                    curve, self.sample, beta, q, self.solver.maxiter, self.replicate, tick
                )
            )

    def checked(self, solution: Solution) -> Solution:
        """Add a warning if the curve jumps near the fit, or the data do not identify it there."""
        beta = solution.estimates.params
        if self.replicate or not np.isfinite(beta).all():
            return solution
        curve, alarms = self.solver.curve.tuned(self.sample, beta), list(solution.alarms)
        if names := curve.jumps(self.sample.thinned(2000), solution.estimates):
            alarms.append(_JUMPS.format(names=listed(names)))
        if why := why_unidentified(curve, self.sample, beta, _WEAKLY_COLLINEAR):
            alarms.append(
                f"The data hardly identify the curve: at the estimates, {why}. Do not rely on them."
            )
        return replace(solution, alarms=tuple(alarms))

    def _mixed(self, q: float, start: Estimates | None, tick: Tick | None) -> Solution:
        coordinates, theta = self.begin(q, start)
        surface, log = SampledSurface(coordinates, q, theta), Log(self.solver.maxiter, tick)
        end = self._climb(surface, theta, log)
        for _ in range(_MOST_MOVES):
            if end.outcome in ("exhausted", "halted") or not surface.explore(end.at.theta):
                break
            surface.draws = surface.least_draws
            end = self._climb(surface, end.at.theta, log)
        derivatives = None
        if self.replicate or end.outcome == "halted":
            theta, outcome = end.ahead, settled(end, surface.error)
        else:
            theta, outcome, derivatives = self._confirm(surface, end, log)
        solution = replace(describe(surface, theta, log, outcome), derivatives=derivatives)
        vanished = coordinates.vanished(theta, q)
        if outcome != "exhausted" and (vanished or coordinates.weak(surface.estimate.cov)):
            beta = solution.estimates.params
            plain = quantile_regression(
                coordinates.curve, self.sample, beta, q, MAXITER, self.replicate
            )
            if vanished or plain.llf > solution.llf:
                return replace(plain, n_free=solution.n_free)
        return solution

    def _climb(self, surface: SampledSurface, theta: np.ndarray, log: Log) -> Ascent:
        coordinates, q = surface.coordinates, surface.q
        log.begin("adapting")
        surface.begin_adapting()
        at = surface(theta)
        inverse = outer_inverse(at, coordinates.weights)

        def halt(trial: np.ndarray) -> bool:
            return coordinates.degenerate(trial, q)

        end = ascend(surface, at, inverse, 0.02, log, halt)
        surface.adapting = False
        if end.outcome in ("exhausted", "halted"):
            return end
        log.begin("more draws")
        surface.draws *= 1 if self.replicate else 4
        surface.adapt(end.at.theta, 1)
        if not self.replicate:
            surface.refine(end.at.theta, _SEARCH_ERROR, 16 * surface.least_draws)
        return ascend(surface, surface(end.at.theta), end.inverse, 5e-3, log, halt)

    def _confirm(
        self, surface: SampledSurface, end: Ascent, log: Log
    ) -> tuple[np.ndarray, Outcome, Derivatives]:
        """Take Newton steps until one ends near where the information was taken.

        A climb on fixed draws also climbs their error. If fresh and more numerous draws give
        another value where it ended, it goes on with those.
        """
        coordinates, q = surface.coordinates, surface.q
        for _ in range(4):
            at = surface(coordinates.snapped(end.ahead, q, 0.1))
            derivatives = surface.derivatives(at)
            information = derivatives.information / coordinates.mean_weight
            inverse, _ = newton_inverse(information, coordinates.weights.sum())
            end = ascend(surface, at, inverse, 1e-3, log)
            theta, moved = coordinates.snapped(end.at.theta, q, 0.1), end.at.theta - at.theta
            near = (
                moved @ np.linalg.solve(inverse, moved) < 0.3 or end.at.total < at.total + at.noise
            )
            surface.adapt(theta, 1)
            surface.refine(theta, LLF_ERROR)
            honest = end.at.total - surface.total < _SEARCH_ERROR * surface.allowance
            if end.outcome == "exhausted" or (near and honest):
                break
        derivatives = replace(
            derivatives, scores=end.at.scores, jacobian=coordinates.jacobian(theta)
        )
        return theta, settled(end, end.at.noise), derivatives


def settled(end: Ascent, error: float) -> Outcome:
    """Count a stall as the end if what is left to gain is lost in the integration error."""
    left = end.at.gradient @ end.inverse @ end.at.gradient / 2
    near = np.isfinite(end.at.total) and left < max(error, 0.05)
    return "level" if end.outcome == "stalled" and near else end.outcome


def describe(surface: SampledSurface, theta: np.ndarray, log: Log, outcome: Outcome) -> Solution:
    """Describe a fit from the surface's latest evaluation."""
    coordinates, found = surface.coordinates, surface.estimate
    missed = coordinates.mean_weight * float(coordinates.weights @ surface.missed)
    posterior = Posterior(surface.total, surface.error, found.mean, found.cov)
    solution = coordinates.describe(theta, surface.q, posterior, log, outcome)
    if count := int((surface.missed > 0.02).sum()):
        remark = (_PEAKS.format(count=count, missed=missed),)
        grave = missed > coordinates.mean_weight * surface.allowance
        solution = replace(solution, alarms=remark) if grave else replace(solution, notes=remark)
        solution = replace(solution, llf_error=solution.llf_error + missed)
    return replace(solution, details=SamplingDetails(surface.draws))

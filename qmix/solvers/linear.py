"""Maximum likelihood for the linear quantile mixed model.

With one effect the likelihood has a closed form, and BFGS climbs it. With several, BFGS first
climbs the EP approximation, which is ten times cheaper and has nearly the same maximum, and then
takes the last few steps on the exact likelihood. The observed information then confirms that the
point is a maximum; if it is not, the climb goes on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.covariance import Structure
from qmix.solvers.ascent import Ascent, Log, Outcome, Value, ascend, outer_inverse
from qmix.solvers.coordinates import Coordinates
from qmix.solvers.plain import MAXITER, PlainProblem
from qmix.solvers.record import Estimates, Solution, Tick
from qmix.solvers.sample import Sample
from qmix.solvers.surface import Surface, Survey

# Tolerances bound the squared distance to the maximum, in standard errors.
_CLOSED_FORM = 1e-6
_QUADRATURE = 1e-4
_HANDOVER = 1e-3
_REPLICATE = 2e-3
_UNSEEN = 300  # An ascent may aim this much more loosely, since it ends with one step unseen.
_FEW_GROUPS = 100
_WEAK_EFFECTS = 25.0  # A likelihood ratio below which the fit with no effects could be better.


class End(NamedTuple):
    """Where a search ended."""

    theta: np.ndarray
    outcome: Outcome
    survey: Survey | None = None


@dataclass(frozen=True)
class LinearSolver:
    """The options of the linear model's fit."""

    structure: Structure
    normal: bool = True  # Whether the effects are normal; if not, they are Laplace.
    exact: bool = True  # If not, stop at the maximum of the EP approximation.
    oakes: bool = False  # Whether to take the information by Oakes' identity, not Louis'.
    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> LinearProblem:
        """Return the problem for this sample."""
        return LinearProblem(self, Coordinates(sample, self.structure, self.normal), replicate)


class LinearProblem:
    """The linear model on one sample."""

    def __init__(self, solver: LinearSolver, coordinates: Coordinates, replicate: bool) -> None:
        self.solver, self.coordinates, self.replicate = solver, coordinates, replicate

    @cached_property
    def _plain(self) -> PlainProblem:
        return PlainProblem(self.coordinates.sample, MAXITER, self.replicate)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        coordinates = self.coordinates
        with np.errstate(all="ignore"):  # A trial step may overflow; the search then backs off.
            best = self._solve_from(q, coordinates.start(q, start), tick)
            few = coordinates.k > 1 and coordinates.panel.n_groups < _FEW_GROUPS
            if few and best.convergence.converged and not self.replicate:
                for theta in self._rivals(Surface(coordinates, q), best):
                    rival = self._solve_from(q, theta, tick)
                    if rival.convergence.converged and rival.llf > best.llf + best.llf_error:
                        best = rival
        return best

    def _solve_from(self, q: float, theta: np.ndarray, tick: Tick | None) -> Solution:
        surface = Surface(self.coordinates, q, coarse=self.replicate)
        log = Log(self.solver.maxiter, tick)
        end = self._search(surface, theta, log)
        vanished, survey = surface.vanished(end.theta), end.survey
        if survey is None and not self.replicate:
            survey = surface.survey(end.theta)
        if survey is not None:
            surface.moments, surface.error = survey.integral.moments, survey.integral.error
        solution = self.describe(surface, end, log)
        if end.outcome != "exhausted" and (vanished or surface.evidence() < _WEAK_EFFECTS):
            # No effects at all is a kink of the likelihood, and always a local maximum.
            plain = self._plain.solve(q, None)
            if vanished or plain.llf > solution.llf:
                return replace(plain, n_free=solution.n_free)
        if survey is None or self.replicate:
            return solution
        derivatives, notes = surface.derivatives(survey, self.solver.oakes)
        return replace(solution, derivatives=derivatives, notes=notes)

    def _search(self, surface: Surface, theta: np.ndarray, log: Log) -> End:
        several, inverse = self.coordinates.k > 1, None
        if several or not self.solver.exact:
            log.begin("expectation propagation")
            end = self._approximate(surface, theta, log)
            if not self.solver.exact or end.outcome == "exhausted":
                return End(self._snapped(surface, end.ahead), end.outcome)
            if end.outcome != "halted" and np.isfinite(end.at.total):
                theta, inverse = end.ahead, end.inverse if end.outcome == "level" else None
        log.begin("exact likelihood")
        smooth = not several and self.coordinates.panel.z.all()
        tolerance = _CLOSED_FORM if smooth else _QUADRATURE
        if inverse is None or self.replicate:
            at = surface.exact(theta)
            inverse = outer_inverse(at, self.coordinates.weights) if inverse is None else inverse
            aim = _REPLICATE if self.replicate and several else _UNSEEN * tolerance
            end = ascend(surface.exact, at, inverse, aim, log, surface.degenerate)
            if end.outcome in ("exhausted", "halted") or (
                self.replicate and end.outcome == "level"
            ):
                return End(end.ahead, end.outcome)
            theta = end.ahead
        return self._confirmed(surface, theta, tolerance, log)

    def _approximate(self, surface: Surface, theta: np.ndarray, log: Log) -> Ascent:
        at, tolerance = surface.approximate(theta), _HANDOVER if self.solver.exact else 1e-7
        inverse = outer_inverse(at, self.coordinates.weights)
        return ascend(surface.approximate, at, inverse, tolerance, log, surface.degenerate)

    def _rivals(self, surface: Surface, best: Solution) -> Iterator[np.ndarray]:
        """Yield other maxima of the EP approximation that may be higher than this one.

        With few groups, the same scatter can be put down to a small effect or to the errors, and
        the likelihood may have a maximum for each.
        """
        coordinates, q = self.coordinates, surface.q
        theta = coordinates.theta(best.estimates)
        here = self._approximate(surface, theta, Log(MAXITER)).at.total
        root = coordinates.structure.root(theta[coordinates.p : -1])
        values, vectors = np.linalg.eigh(root @ root.T)
        noise = surface.error_sd(theta) ** 2
        more, less = values + 2 * noise, np.r_[0.0, values[1:] + noise / 1000]
        for variances, stretch in ((more, 0.5), (less, 1.5)):
            spreads = coordinates.structure.params_of((vectors * variances) @ vectors.T)
            beta = coordinates.start(q, None)[: coordinates.p]
            end = self._approximate(
                surface, np.r_[beta, spreads, theta[-1] + np.log(stretch)], Log(MAXITER)
            )
            if (
                end.outcome == "level"
                and end.at.total > here - 1
                and abs(end.at.total - here) > 0.01
            ):
                yield end.ahead

    def _confirmed(self, surface: Surface, theta: np.ndarray, tolerance: float, log: Log) -> End:
        """Take Newton steps on the exact likelihood until its information shows a maximum."""
        record, idle = -np.inf, 0
        while True:
            survey = surface.survey(self._snapped(surface, theta))
            at, inverse = survey.at, survey.inverse
            log.evaluations += 1
            if not np.isfinite(at.total):
                return End(at.theta, "stalled", survey)
            if not log.exhausted:
                log.add(at.total, at.theta)
            idle = 0 if at.total > record + max(at.noise, 1e-7) else idle + 1
            record, distance = max(record, at.total), at.gradient @ inverse @ at.gradient
            if not idle and (escape := self._escape(surface, survey)) is not None:
                at, inverse = escape, outer_inverse(escape, self.coordinates.weights)
            elif distance < tolerance:
                return End(at.theta, "level", survey)
            elif idle > 1:
                # At a kink the gradient does not vanish; with quadrature it is not quite true.
                settled = survey.kinked or distance < max(1e-2, surface.error)
                return End(at.theta, "level" if settled else "stalled", survey)
            aim = tolerance if idle or survey.kinked else _UNSEEN * tolerance
            end = ascend(surface.exact, at, inverse, aim, log, surface.degenerate)
            if end.outcome in ("exhausted", "halted"):
                return End(end.at.theta, end.outcome)
            theta = end.ahead

    def _snapped(self, surface: Surface, theta: np.ndarray) -> np.ndarray:
        """Set to zero each spread that is too small for the likelihood to tell from zero."""
        theta, spreads = theta.copy(), self.coordinates.spreads
        if len(spreads) > 1:
            small = np.abs(theta[spreads]) < 0.02 * surface.resolution(theta)
            theta[spreads[small]] = 0.0
        return theta

    def _escape(self, surface: Surface, survey: Survey) -> Value | None:
        """Return a higher point if this one is a saddle."""
        if survey.upward is None:
            return None
        at, reach = survey.at, surface.resolution(survey.at.theta)
        for length in (3.0, -3.0, 1.0, -1.0, 0.3, -0.3):
            trial = surface.exact(at.theta + length * reach * survey.upward)
            if trial.total > at.total + max(at.noise, 1e-6):
                return trial
        return None

    def describe(self, surface: Surface, end: End, log: Log) -> Solution:
        """Describe the fit where the search ended, from the surface's latest evaluation."""
        coordinates, moments = self.coordinates, surface.moments
        root = coordinates.root(end.theta)
        log.totals = [coordinates.llf(total) for total in log.totals]
        return Solution(
            coordinates.estimates(end.theta, surface.q),
            llf=coordinates.llf(coordinates.weights @ moments.loglik),
            llf_error=coordinates.mean_weight * surface.error,
            n_free=len(end.theta),
            effects=moments.mean @ root.T,
            effects_cov=root @ moments.cov @ root.T,
            convergence=log.convergence(end.outcome, coordinates.trace),
            undetermined=None if self.replicate else coordinates.undetermined,
        )

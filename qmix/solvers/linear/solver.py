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

from qmix.core.covariance import Structure
from qmix.core.records import Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.solvers.linear.likelihood import Surface, Survey
from qmix.solvers.shared.ascent import MAXITER, Ascent, Log, Outcome, Value, ascend, outer_inverse
from qmix.solvers.shared.coordinates import Coordinates, Posterior
from qmix.solvers.shared.quantile_regression import PlainProblem

# Tolerances bound the squared distance to the maximum, in standard errors.
_CLOSED_FORM = 1e-6
_QUADRATURE = 1e-4
_HANDOVER = 1e-3
_REPLICATE = 2e-3
_UNSEEN = 300  # An ascent may aim this much more loosely, since it ends with one step unseen.
_FEW_GROUPS = 100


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
        vanished, survey = self.coordinates.vanished(end.theta, q), end.survey
        if survey is None and not self.replicate:
            survey = surface.survey(end.theta)
        if survey is not None:
            surface.moments, surface.error = survey.integral.moments, survey.integral.error
        solution = self.describe(surface, end, log)
        if end.outcome != "exhausted" and (vanished or self.coordinates.weak(surface.moments.cov)):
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
                return End(self.coordinates.snapped(end.ahead, surface.q), end.outcome)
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
        noise = coordinates.error_sd(theta, q) ** 2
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
            survey = surface.survey(self.coordinates.snapped(theta, surface.q))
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

    def _escape(self, surface: Surface, survey: Survey) -> Value | None:
        """Return a higher point if this one is a saddle."""
        if survey.upward is None:
            return None
        at, reach = survey.at, self.coordinates.resolution(survey.at.theta, surface.q)
        for length in (3.0, -3.0, 1.0, -1.0, 0.3, -0.3):
            trial = surface.exact(at.theta + length * reach * survey.upward)
            if trial.total > at.total + max(at.noise, 1e-6):
                return trial
        return None

    def describe(self, surface: Surface, end: End, log: Log) -> Solution:
        """Describe the fit where the search ended, from the surface's latest evaluation."""
        moments = surface.moments
        posterior = Posterior(
            self.coordinates.weights @ moments.loglik, surface.error, moments.mean, moments.cov
        )
        return self.coordinates.describe(end.theta, surface.q, posterior, log, end.outcome)

    def assess(self, estimates: Estimates) -> Solution:
        """Return the likelihood, effects and derivatives at another method's estimates."""
        surface, log = Surface(self.coordinates, estimates.q), Log(0)
        survey = surface.survey(theta := self.coordinates.theta(estimates))
        log.add(survey.at.total, theta)
        fit = self.describe(surface, End(theta, "level"), log)
        if self.replicate:
            return fit
        derivatives, notes = surface.derivatives(survey, self.solver.oakes)
        return replace(fit, derivatives=derivatives, notes=notes)

"""Maximum likelihood for the nonlinear quantile mixed model.

BFGS climbs with few draws and proposals that adapt as it goes. It then goes on with more draws and
the proposals held, and Newton steps on the observed information confirm the maximum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.losses import asymmetric_laplace_loglike
from qmix.core.records import Derivatives, Estimates, OnIteration, Solution
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.nonlinear import information
from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.diagnostics import curve_alarms, why_unidentified
from qmix.solvers.nonlinear.likelihood import (
    ADAPTATIONS_FROM_MOMENTS,
    LLF_ERROR,
    SimulatedLikelihood,
)
from qmix.solvers.nonlinear.pooled import least_squares, quantile_regression
from qmix.solvers.shared.ascent import (
    MAXITER,
    Ascent,
    Log,
    Outcome,
    ascend,
    newton_inverse,
    outer_inverse,
)

# Bounds on a step's squared length in standard errors. They tighten as the draws grow.
_ADAPTING_TOLERANCE = 0.02
_QUASI_NEWTON_TOLERANCE = 5e-3
_NEWTON_TOLERANCE = 1e-3
_INFORMATION_REACH = 0.3  # After a longer move, the information is taken again.

_ASCENT_ERROR = 0.15  # The integration error allowed while climbing, which needs less than llf.
# Multiples of the least draws: for a likelihood that is to be trusted, and the most that BFGS,
# with its many evaluations, can afford.
_MORE_DRAWS = 4
_MOST_ASCENT_DRAWS = 16
_MOST_HELD_CLIMBS = 4
_ERROR_GROWTH = 1.5
_MOST_PEAK_MOVES = 5  # Each repeats the climb, and groups could swap peaks for ever.
_MOST_NEWTON_ROUNDS = 4  # Each takes the information, at two evaluations a parameter.
_NEGLIGIBLE_SD = 0.1  # Of the least SD of an effect that the data can tell from zero.
NEGLIGIBLE_GAIN = 0.05  # Of log-likelihood: too small to sway a test.
_CUT_SHORT = ("exhausted", "halted")  # Outcomes after which BFGS does not go on.


@dataclass(frozen=True)
class NonlinearSolver:
    """The options of the nonlinear model's fit."""

    curve: Curve
    structure: Structure
    start: np.ndarray  # Of the coefficients.
    multistart: bool = True  # Whether `start` is rough enough to call for other starts around it.
    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> NonlinearProblem:
        """Return the problem for this sample."""
        return NonlinearProblem(self, sample, replicate)


class NonlinearProblem:
    """The nonlinear model on one sample."""

    def __init__(self, solver: NonlinearSolver, sample: Sample, replicate: bool) -> None:
        self.solver = solver
        self.sample = sample
        self.replicate = replicate

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Maximize sum_i log integral f(y_i | b) N(b; 0, Psi) db (Galarza's equation 20)."""
        fit = self._fit_with_effects if self.sample.z.shape[1] else self._fit_without_effects
        with np.errstate(all="ignore"):  # A draw or a trial step may leave the curve's domain.
            return self.with_curve_alarms(fit(q, start, on_iteration))

    def begin(self, q: float, start: Estimates | None) -> tuple[CurveCoordinates, np.ndarray]:
        """Return the coordinates of a fit, and the theta at which it starts."""
        if start is not None and self.replicate:
            coordinates = self._coordinates_around(start.params)
        else:
            coordinates = self._pooled_coordinates
        return coordinates, coordinates.start(q, start)

    def assess(self, estimates: Estimates) -> Solution:
        """Return the likelihood, effects and derivatives at another method's estimates."""
        likelihood, theta = self._likelihood_around(estimates)
        derivatives = None
        if not self.replicate:
            likelihood.add_draws(theta, LLF_ERROR)
            derivatives = information.derivatives(likelihood, likelihood(theta))
        log = Log(0)
        log.add(likelihood.total, theta)
        solution = likelihood.solution(theta, log, "converged")
        return self.with_curve_alarms(replace(solution, derivatives=derivatives))

    @np.errstate(all="ignore")
    def loglike(self, estimates: Estimates) -> float:
        """Return the log-likelihood at any estimates."""
        sample = self.sample
        if not estimates.cov_re.any():
            resid = sample.y - self.solver.curve.value(sample, estimates.params)
            return asymmetric_laplace_loglike(resid, sample.overall_weights(), estimates)
        likelihood, theta = self._likelihood_around(estimates)
        likelihood.draws *= _MORE_DRAWS
        likelihood.adapt(theta, ADAPTATIONS_FROM_MOMENTS)
        likelihood.add_draws(theta, LLF_ERROR)
        return likelihood.coordinates.llf(likelihood.total)

    def with_curve_alarms(self, solution: Solution) -> Solution:
        """Add a warning if the curve jumps near the fit, or the data do not identify it there."""
        if self.replicate or not np.isfinite(solution.estimates.params).all():
            return solution
        alarms = curve_alarms(self.solver.curve, self.sample, solution.estimates)
        return replace(solution, alarms=(*solution.alarms, *alarms))

    def _fit_with_effects(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None
    ) -> Solution:
        coordinates, theta = self.begin(q, start)
        likelihood = SimulatedLikelihood(coordinates, q, theta)
        log = Log(self.solver.maxiter, on_iteration)
        ascent = _quasi_newton(likelihood, theta, log, self.replicate)
        for _ in range(_MOST_PEAK_MOVES):
            if ascent.outcome in _CUT_SHORT or not likelihood.move_to_higher_peaks(
                ascent.value.theta
            ):
                break
            likelihood.draws[:] = likelihood.least_draws
            ascent = _quasi_newton(likelihood, ascent.value.theta, log, self.replicate)
        if self.replicate or ascent.outcome == "halted":
            theta = ascent.ahead
            outcome = outcome_within_error(ascent, likelihood.error)
            derivatives = None
        else:
            theta, outcome, derivatives = _newton(likelihood, ascent, log)
        solution = replace(likelihood.solution(theta, log, outcome), derivatives=derivatives)
        if outcome == "exhausted":
            return solution
        return self._or_without_effects(solution, likelihood, theta)

    def _or_without_effects(
        self, solution: Solution, likelihood: SimulatedLikelihood, theta: np.ndarray
    ) -> Solution:
        """Return the fit with no effects instead, if they vanished or are weak and do no better."""
        coordinates = likelihood.coordinates
        q = likelihood.q
        vanished = coordinates.vanished(theta, q)
        if not (vanished or coordinates.effects_are_weak(likelihood.integrals.cov)):
            return solution
        pooled = quantile_regression(
            coordinates.curve, self.sample, solution.estimates.params, q, MAXITER, self.replicate
        )
        if vanished or pooled.llf > solution.llf:
            return replace(pooled, n_free=solution.n_free)
        return solution

    def _fit_without_effects(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None
    ) -> Solution:
        if start is None:
            curve, beta = self._pooled_start
        else:
            beta = start.params
            curve = self.solver.curve.tuned(self.sample, beta)
        return quantile_regression(
            curve, self.sample, beta, q, self.solver.maxiter, self.replicate, on_iteration
        )

    @cached_property
    def _pooled_start(self) -> tuple[Curve, np.ndarray]:
        """The curve tuned to a fit of the mean to all groups together, and that fit's beta."""
        solver = self.solver
        pooled = least_squares(solver.curve, self.sample, solver.start, solver.multistart)
        reasons = []
        # Pooling can lose a part of the curve that the groups show. The start may still have it.
        for beta in (pooled, solver.start):
            curve = solver.curve.tuned(self.sample, beta)
            reasons.append(why_unidentified(curve, self.sample, beta))
            if reasons[-1] is None:
                return curve, beta
        raise DataError(
            f"The data cannot identify the curve: {reasons[0]}. Remove or fix a parameter, or use "
            "a simpler curve. If the start is far off, correct it. If a covariate varies little "
            "for its size, centre it."
        )

    @cached_property
    def _pooled_coordinates(self) -> CurveCoordinates:
        curve, beta = self._pooled_start
        return CurveCoordinates(curve, self.sample, self.solver.structure, beta)

    def _coordinates_around(self, beta: np.ndarray) -> CurveCoordinates:
        curve = self.solver.curve.tuned(self.sample, beta)
        return CurveCoordinates(curve, self.sample, self.solver.structure, beta)

    def _likelihood_around(self, estimates: Estimates) -> tuple[SimulatedLikelihood, np.ndarray]:
        """Return a likelihood whose proposals suit these estimates, and their theta."""
        coordinates = self._coordinates_around(estimates.params)
        theta = coordinates.theta(estimates)
        return SimulatedLikelihood(coordinates, estimates.q, theta), theta


def _quasi_newton(
    likelihood: SimulatedLikelihood, theta: np.ndarray, log: Log, replicate: bool
) -> Ascent:
    """Climb by BFGS while the proposals adapt, and then with them held.

    The second climb has more draws, except in a bootstrap replicate. If the integration error grows
    on the way, it has climbed that error, and is repeated on fresh draws.
    """
    coordinates = likelihood.coordinates

    def degenerate(trial: np.ndarray) -> bool:
        return coordinates.degenerate(trial, likelihood.q)

    log.begin("adapting")
    likelihood.start_adapting()
    value = likelihood(theta)
    inverse = outer_inverse(value, coordinates.weights)
    ascent = ascend(likelihood, value, inverse, _ADAPTING_TOLERANCE, log, degenerate, rough=True)
    likelihood.stop_adapting()
    if ascent.outcome in _CUT_SHORT:
        return ascent

    log.begin("more draws")
    if not replicate:
        likelihood.draws *= _MORE_DRAWS
    for _ in range(1 if replicate else _MOST_HELD_CLIMBS):
        theta = ascent.value.theta
        likelihood.adapt(theta, 1)
        if not replicate:
            likelihood.add_draws(theta, _ASCENT_ERROR, _MOST_ASCENT_DRAWS * likelihood.least_draws)
        value = likelihood(theta)
        inverse = ascent.inverse
        tolerance = _QUASI_NEWTON_TOLERANCE
        ascent = ascend(likelihood, value, inverse, tolerance, log, degenerate, rough=True)
        usual_error = max(value.noise, _ASCENT_ERROR * likelihood.allowance)
        if ascent.outcome in _CUT_SHORT or ascent.value.noise < _ERROR_GROWTH * usual_error:
            break
    return ascent


def _newton(
    likelihood: SimulatedLikelihood, ascent: Ascent, log: Log
) -> tuple[np.ndarray, Outcome, Derivatives]:
    """Climb from the observed information until a climb ends near where that was taken.

    Each climb is BFGS, with a Newton step as its first.

    A climb on fixed draws also climbs their error. So the proposals are refitted where it ends,
    which moves the draws, and more are added if the error calls for them. If these fresh draws give
    a clearly lower value, it goes on with them.
    """
    coordinates = likelihood.coordinates
    q = likelihood.q
    for _ in range(_MOST_NEWTON_ROUNDS):
        before = likelihood(coordinates.zero_negligible_spreads(ascent.ahead, q, _NEGLIGIBLE_SD))
        derivatives = information.derivatives(likelihood, before)
        curvature = derivatives.information / coordinates.mean_weight
        inverse, _ = newton_inverse(curvature, coordinates.weights.sum())
        ascent = ascend(likelihood, before, inverse, _NEWTON_TOLERANCE, log, rough=True)
        after = ascent.value
        step = after.theta - before.theta
        information_holds = (
            step @ np.linalg.solve(inverse, step) < _INFORMATION_REACH
            or after.total < before.total + before.noise
        )
        theta = coordinates.zero_negligible_spreads(after.theta, q, _NEGLIGIBLE_SD)
        likelihood.adapt(theta, 1)
        likelihood.fill_up()
        likelihood.add_draws(theta, LLF_ERROR)
        value_holds = after.total - likelihood.total < _ASCENT_ERROR * likelihood.allowance
        if ascent.outcome == "exhausted" or (information_holds and value_holds):
            break
    derivatives = replace(derivatives, scores=after.scores, jacobian=coordinates.jacobian(theta))
    return theta, outcome_within_error(ascent, after.noise), derivatives


def outcome_within_error(ascent: Ascent, error: float) -> Outcome:
    """Count a stall as convergence if what is left to gain is lost in the log-likelihood's error.

    For a gradient g, that gain is g' information^-1 g / 2.
    """
    gain = ascent.value.gradient @ ascent.inverse @ ascent.value.gradient / 2
    at_maximum = np.isfinite(ascent.value.total) and gain < max(error, NEGLIGIBLE_GAIN)
    return "converged" if ascent.outcome == "stalled" and at_maximum else ascent.outcome

"""The iterations of SAEM and Monte Carlo EM, and the check of where they end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.records import Estimates, OnIteration, Solution
from qmix.core.sample import Sample
from qmix.solvers.linear.solver import LinearProblem, LinearSolver
from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.nonlinear.likelihood import SamplingDetails, SimulatedLikelihood
from qmix.solvers.nonlinear.solver import NonlinearProblem, NonlinearSolver
from qmix.solvers.shared.ascent import Log, Outcome, newton_inverse
from qmix.solvers.stochastic.maximization import Expansion, centre_effects, maximize
from qmix.solvers.stochastic.metropolis import Chain
from qmix.solvers.stochastic.schedule import Schedule, largest_change

_SMALL_STEPS_TO_STOP = 3  # In a row, as in the papers: one alone may be luck.
# Of log-likelihood. A likelihood ratio test would about reject estimates that end further below.
_LARGEST_SHORTFALL = 2.0


class ChainDetails(NamedTuple):
    """What a fit by SAEM or Monte Carlo EM reports."""

    acceptance: float  # The fraction of the last iteration's Metropolis proposals.
    shortfall: float  # How far the log-likelihood ends below its maximum.
    points: int | None = None  # For a curve, those of the importance sampling that tells that.


@dataclass(frozen=True)
class StochasticSolver:
    """The options of SAEM or Monte Carlo EM. A `linear` model's likelihood needs no sampling."""

    model: NonlinearSolver
    schedule: Schedule
    linear: LinearSolver | None = None

    def prepare(self, sample: Sample, replicate: bool = False) -> StochasticProblem:
        """Return the problem for this sample."""
        return StochasticProblem(self, self.model.prepare(sample, replicate))


class StochasticProblem:
    """SAEM or Monte Carlo EM on one sample."""

    def __init__(self, solver: StochasticSolver, model: NonlinearProblem) -> None:
        self.solver = solver
        self.model = model

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Fit at `q`."""
        schedule = self.solver.schedule
        with np.errstate(all="ignore"):  # A draw may leave the curve's domain.
            coordinates, theta = self.model.begin(q, start)
            chain = Chain(SimulatedLikelihood(coordinates, q, theta), theta, schedule.seed)
            log = Log(schedule.maxiter, on_iteration)
            theta, outcome = _iterate(chain, schedule, theta, q, log)
            fit = self._likelihood_problem.assess(coordinates.estimates(theta, q))
        fit = replace(fit, convergence=coordinates.convergence(log, outcome))
        if fit.derivatives is None:
            return fit
        return _with_shortfall(fit, coordinates, chain.acceptance)

    @cached_property
    def _likelihood_problem(self) -> NonlinearProblem | LinearProblem:
        """The problem that gives the likelihood and its derivatives at the estimates."""
        if self.solver.linear is None:
            return self.model
        return self.solver.linear.prepare(self.model.sample, self.model.replicate)


def _iterate(
    chain: Chain, schedule: Schedule, theta: np.ndarray, q: float, log: Log
) -> tuple[np.ndarray, Outcome]:
    """Alternate E-steps and M-steps. A last E-step gives the trace its last log-likelihood."""
    coordinates = chain.coordinates
    expansion = Expansion.of(coordinates)
    statistics = None
    small_steps = 0
    log.begin("no memory" if schedule.memory else "few draws")
    for iteration in range(schedule.maxiter + 1):
        latest = chain.expect(theta, q, schedule.n_draws(iteration))
        if iteration == schedule.cut_iteration:
            log.begin("cut point")
        log.add(chain.loglik, theta)
        log.evaluations += 1
        if not all(np.isfinite(each).all() for each in latest):
            return theta, "stalled"
        if small_steps == _SMALL_STEPS_TO_STOP or iteration == schedule.maxiter:
            break

        if statistics is not None:
            latest = statistics.towards(latest, schedule.step_size(iteration))
        statistics, shift = centre_effects(coordinates, latest, expansion)
        chain.effects -= shift @ coordinates.to_effects.T
        previous = theta
        theta = maximize(coordinates, statistics)

        if iteration > schedule.cut_iteration:
            old = coordinates.estimates(previous, q)
            new = coordinates.estimates(theta, q)
            change = largest_change(coordinates, statistics.information, old, new, schedule.stop)
            small_steps = small_steps + 1 if change < schedule.tol else 0
    return theta, "converged" if small_steps == _SMALL_STEPS_TO_STOP else "exhausted"


def _with_shortfall(fit: Solution, coordinates: CurveCoordinates, acceptance: float) -> Solution:
    """Say how far below the maximum the fit ends. Small steps do not show that it is there.

    For the log-likelihood's gradient g, the shortfall is g' information^-1 g / 2.
    """
    derivatives = fit.derivatives
    assert derivatives is not None
    weights = coordinates.data.weights
    gradient = weights @ derivatives.scores
    newton_step = newton_inverse(derivatives.information, weights.sum())[0] @ gradient
    shortfall = float(newton_step @ gradient / 2)
    points = fit.details.points if isinstance(fit.details, SamplingDetails) else None
    fit = replace(fit, details=ChainDetails(acceptance, shortfall, points))
    if shortfall / coordinates.mean_weight < _LARGEST_SHORTFALL or not fit.convergence.converged:
        return fit
    reason = (
        f"Its steps became small, but it is about {shortfall:.1f} log-likelihood units below the "
        "maximum. Raise maxiter=, cut= or draws=, or use method='ml'."
    )
    return replace(fit, convergence=replace(fit.convergence, converged=False, reason=reason))

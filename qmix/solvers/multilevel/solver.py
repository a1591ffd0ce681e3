"""The linear model with nested or crossed grouping factors: the maximum of EP's likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Convergence, Estimates, OnIteration, Solution
from qmix.core.sample import Sample
from qmix.solvers.multilevel.coordinates import MultilevelCoordinates
from qmix.solvers.multilevel.effects import predicted_effects
from qmix.solvers.multilevel.likelihood import EPLikelihood, Evaluation
from qmix.solvers.multilevel.standard_errors import derivatives
from qmix.solvers.shared.ascent import MAXITER, Ascent, Log, Value, ascend

# The squared distance left to the maximum, in standard errors.
_DISTANCE_TOLERANCE = 1e-4
_REPLICATE_DISTANCE_TOLERANCE = 1e-2  # Replicates lie about a standard error apart anyway.
# The curvature changes on the way, so it is taken afresh after this many iterations, and one more
# for each parameter.
_RESTART_ITERATIONS = 12
_MOST_STALLS = 1  # A fresh curvature may cure a stall, so the first is forgiven.
_LEAST_ERROR_SD = 1e-8  # In standard form. Below it, the model fits nearly every row exactly.


@dataclass(frozen=True)
class MultilevelSolver:
    """The options of a fit with several grouping factors."""

    structure: Structure
    widths: tuple[int, ...]  # How many effects each factor has.
    cluster: int  # The factor whose levels the sandwich takes as its units.
    maxiter: int = MAXITER
    errors: bool = True

    def prepare(self, sample: Sample, replicate: bool = False) -> MultilevelProblem:
        """Return the problem for this sample."""
        coordinates = MultilevelCoordinates(sample, self.structure, self.widths)
        return MultilevelProblem(self, coordinates, replicate)


class MultilevelProblem:
    """The model on one sample."""

    def __init__(
        self, solver: MultilevelSolver, coordinates: MultilevelCoordinates, replicate: bool
    ) -> None:
        self.solver = solver
        self.coordinates = coordinates
        self.replicate = replicate

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Maximize EP's approximation to the log-likelihood at `q`.

        theta = argmax log integral prod_j p(y_j | u, theta) N(u; 0, I) du
        """
        coordinates = self.coordinates
        log = Log(self.solver.maxiter, on_iteration)
        likelihood = EPLikelihood(coordinates, q)
        theta = coordinates.start(q, start)
        log.begin("expectation propagation")
        with np.errstate(all="ignore"):  # A trial step may overflow; the line search backs off.
            ascent = self._maximize(likelihood, theta, log)
            maximum = likelihood.evaluate(coordinates.zero_negligible(ascent.ahead, q))
            outcome = ascent.outcome if maximum.converged else "stalled"
            solution = self._solution(likelihood, maximum, coordinates.convergence(log, outcome))
            if self.replicate or not self.solver.errors or not maximum.converged:
                return solution
            for_errors = derivatives(likelihood, maximum, self.solver.cluster, on_iteration)
        return replace(solution, derivatives=for_errors)

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Maximize that less ``sum_c penalty_c beta_c^2 / 2``."""
        coordinates = self.coordinates.with_penalty(penalty)
        return MultilevelProblem(self.solver, coordinates, self.replicate).solve(
            q, start, on_iteration
        )

    def rough_information(self, q: float) -> np.ndarray:
        """Return the order of size of the information on each coefficient."""
        return self.coordinates.rough_information(q)

    def loglike(self, estimates: Estimates) -> float:
        """Return the approximate log-likelihood at any estimates."""
        likelihood = EPLikelihood(self.coordinates, estimates.q)
        return self._llf(likelihood, likelihood.evaluate(self.coordinates.theta(estimates)))

    def _maximize(self, likelihood: EPLikelihood, theta: np.ndarray, log: Log) -> Ascent:
        """Run BFGS from `theta`, and restart it now and then from a fresh curvature."""
        tolerance = _REPLICATE_DISTANCE_TOLERANCE if self.replicate else _DISTANCE_TOLERANCE

        def objective(theta: np.ndarray) -> Value:
            return self.coordinates.penalized(likelihood(theta))

        value = objective(theta)
        stalls = 0
        while True:
            restart = len(log.totals) + _RESTART_ITERATIONS + len(theta)
            halt = partial(self._should_halt, likelihood.q, log, restart)
            curvature = likelihood.curvature(likelihood.evaluate(value.theta))
            inverse = np.linalg.inv(curvature + self.coordinates.stiffness)
            ascent = ascend(objective, value, inverse, tolerance, log, halt)
            value = ascent.value
            stalls += ascent.outcome == "stalled"
            if (
                ascent.outcome in ("converged", "exhausted")
                or stalls > _MOST_STALLS
                or self._scale_vanished(value.theta, likelihood.q)
            ):
                return ascent

    def _should_halt(self, q: float, log: Log, restart: int, theta: np.ndarray) -> bool:
        return len(log.totals) >= restart or self._scale_vanished(theta, q)

    def _scale_vanished(self, theta: np.ndarray, q: float) -> bool:
        return self.coordinates.error_size(theta, q) < _LEAST_ERROR_SD

    def _llf(self, likelihood: EPLikelihood, evaluation: Evaluation) -> float:
        """Return EP's value in the data's units, less the error that EP makes in the finest groups.

        That error is most of it. Without this, criteria could not be compared with those of a
        model of one factor. A bootstrap replicate has no use for them.
        """
        error = 0.0 if self.replicate else likelihood.error_in_finest(evaluation)
        return self.coordinates.llf(evaluation.value.total - error)

    def _solution(
        self, likelihood: EPLikelihood, maximum: Evaluation, convergence: Convergence
    ) -> Solution:
        """Return the fit in the data's units, without derivatives."""
        theta = maximum.value.theta
        effects = predicted_effects(likelihood, maximum)
        return Solution(
            self.coordinates.estimates(theta, likelihood.q),
            llf=self._llf(likelihood, maximum),
            llf_error=np.nan,
            n_free=len(theta),
            effects=effects.mean,
            effects_cov=effects.cov,
            convergence=convergence,
            undetermined=self.coordinates.undetermined,
            sensitivity=effects.sensitivity,
            effects_shared=effects.shared,
        )

"""Maximum likelihood for the linear quantile mixed model: the starts, and the best of the fits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Estimates, OnIteration, Solution
from qmix.core.sample import Sample
from qmix.solvers.linear.likelihood import Curvature, MarginalLikelihood
from qmix.solvers.linear.maximization import Maximum, maximize, maximize_ep
from qmix.solvers.shared.ascent import MAXITER, Log
from qmix.solvers.shared.coordinates import Coordinates, PosteriorMoments
from qmix.solvers.shared.quantile_regression import QuantileRegressionProblem

_FEW_GROUPS = 100  # With fewer, and several effects, the likelihood may have several maxima.

# Two more starts move scatter from the errors to the effects, and back: see `_other_starts`.
_ADDED_VARIANCE = 2
_LOWER_SCALE = 0.5
_VARIANCE_FLOOR_DIVISOR = 1000  # Adds just enough to keep the other eigenvalues off zero.
_HIGHER_SCALE = 1.5

# Another maximum of EP's log-likelihood is followed up unless it is lower by more than the first,
# which allows for EP's error, or within the second, and so probably the same maximum.
_MOST_EP_DEFICIT = 1
_SAME_MAXIMUM = 0.01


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
        self.solver = solver
        self.coordinates = coordinates
        self.replicate = replicate

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Maximize the log-likelihood (16) at `q`, and return the highest maximum found."""
        coordinates = self.coordinates
        with np.errstate(all="ignore"):  # A trial step may overflow; the line search backs off.
            best = self._solve_from(q, coordinates.start(q, start), on_iteration)
            may_be_multimodal = coordinates.k > 1 and coordinates.panel.n_groups < _FEW_GROUPS
            if may_be_multimodal and best.convergence.converged and not self.replicate:
                for theta in self._other_starts(q, best.estimates):
                    other = self._solve_from(q, theta, on_iteration)
                    gain = self._height(other) - self._height(best)
                    if other.convergence.converged and gain > best.llf_error:
                        best = other
        return best

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Maximize the log-likelihood less ``sum_c penalty_c beta_c^2 / 2``."""
        problem = LinearProblem(self.solver, self.coordinates.with_penalty(penalty), self.replicate)
        return problem.solve(q, start, on_iteration)

    def rough_information(self, q: float) -> np.ndarray:
        """Return the order of size of the information on each coefficient."""
        return self.coordinates.rough_information(q)

    def _height(self, solution: Solution) -> float:
        """Return the log-likelihood less any penalty."""
        penalty = self.coordinates.penalty
        return solution.llf - (0 if penalty is None else penalty @ solution.estimates.params**2 / 2)

    def assess(self, estimates: Estimates) -> Solution:
        """Return the likelihood, effects and derivatives at another method's estimates."""
        likelihood = MarginalLikelihood(self.coordinates, estimates.q)
        theta = self.coordinates.theta(estimates)
        curvature = likelihood.curvature(theta)
        log = Log(0)
        log.add(curvature.value.total, theta)
        solution = self.describe(likelihood, Maximum(theta, "converged"), log)
        return self._with_derivatives(solution, likelihood, curvature)

    def describe(self, likelihood: MarginalLikelihood, maximum: Maximum, log: Log) -> Solution:
        """Return the fit at `maximum`, with the moments of the likelihood's latest evaluation."""
        moments = likelihood.moments
        total = self.coordinates.weights @ moments.loglik
        posterior = PosteriorMoments(total, likelihood.error, moments.mean, moments.cov)
        return self.coordinates.describe(
            maximum.theta, likelihood.q, posterior, log, maximum.outcome
        )

    @cached_property
    def _without_effects(self) -> QuantileRegressionProblem:
        return QuantileRegressionProblem(self.coordinates.sample, MAXITER, self.replicate)

    def _solve_without_effects(self, q: float) -> Solution:
        if (penalty := self.coordinates.penalty) is None:
            return self._without_effects.solve(q, None)
        return self._without_effects.solve_penalized(q, None, penalty)

    def _solve_from(
        self, q: float, theta: np.ndarray, on_iteration: OnIteration | None
    ) -> Solution:
        """Fit from one start. Return the fit with no random effects if that is better."""
        coordinates = self.coordinates
        likelihood = MarginalLikelihood(coordinates, q, coarse=self.replicate)
        log = Log(self.solver.maxiter, on_iteration)
        maximum = maximize(
            likelihood, theta, log, exact=self.solver.exact, replicate=self.replicate
        )
        curvature = maximum.curvature
        if curvature is None and not self.replicate:
            curvature = likelihood.curvature(maximum.theta)
        if curvature is not None:  # Trial steps may have been evaluated since.
            likelihood.moments = curvature.integral.moments
            likelihood.error = curvature.integral.error
        solution = self.describe(likelihood, maximum, log)

        vanished = coordinates.vanished(maximum.theta, q)
        finished = maximum.outcome != "exhausted"
        if finished and (vanished or coordinates.effects_are_weak(likelihood.moments.cov)):
            # No effects at all is a kink of the likelihood, and always a local maximum.
            without_effects = self._solve_without_effects(q)
            if vanished or self._height(without_effects) > self._height(solution):
                return replace(without_effects, n_free=solution.n_free)
        return self._with_derivatives(solution, likelihood, curvature)

    def _with_derivatives(
        self, solution: Solution, likelihood: MarginalLikelihood, curvature: Curvature | None
    ) -> Solution:
        """Add what standard errors need. A replicate has none."""
        if curvature is None or self.replicate:
            return solution
        derivatives, notes = likelihood.derivatives(curvature, self.solver.oakes)
        return replace(solution, derivatives=derivatives, notes=notes)

    def _other_starts(self, q: float, estimates: Estimates) -> Iterator[np.ndarray]:
        """Yield other maxima of the EP approximation that may be higher than that at `estimates`.

        With few groups, the same scatter can be put down to a small effect or to the errors, and
        the likelihood may have a maximum for each. So EP is climbed from two starts, which change
        the eigenvalues d of the standardized Psi, with e = `Coordinates.error_size`:

            every d + 2 e^2,                              and sigma / 2
            the least d at zero, the rest d + e^2 / 1000, and 1.5 sigma

        Both take the default start's beta.
        """
        coordinates = self.coordinates
        likelihood = MarginalLikelihood(coordinates, q)
        final = not self.solver.exact
        theta = coordinates.theta(estimates)
        known_total = maximize_ep(likelihood, theta, Log(MAXITER), final).value.total

        root = coordinates.structure.root(theta[coordinates.p : -1])
        variances, axes = np.linalg.eigh(root @ root.T)
        squared_error = coordinates.error_size(theta, q) ** 2
        larger = variances + _ADDED_VARIANCE * squared_error
        singular = np.r_[0.0, variances[1:] + squared_error / _VARIANCE_FLOOR_DIVISOR]
        for trial_variances, scale_factor in ((larger, _LOWER_SCALE), (singular, _HIGHER_SCALE)):
            beta = coordinates.start(q, None)[: coordinates.p]
            alpha = coordinates.structure.params_of((axes * trial_variances) @ axes.T)
            start = np.r_[beta, alpha, theta[-1] + np.log(scale_factor)]
            ascent = maximize_ep(likelihood, start, Log(MAXITER), final)
            high_enough = ascent.value.total > known_total - _MOST_EP_DEFICIT
            distinct = abs(ascent.value.total - known_total) > _SAME_MAXIMUM
            if ascent.outcome == "converged" and high_enough and distinct:
                yield ascent.ahead

"""The step sizes, the numbers of draws and the stopping rules of SAEM and Monte Carlo EM."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.records import Estimates
from qmix.solvers.nonlinear.coordinates import CurveCoordinates

# After the cut, Monte Carlo EM's draws grow so that its noise falls below the stopping rule.
_DRAWS_GROWTH = 1.1
_MOST_DRAWS = 3000  # It bounds the time of an iteration, unless the user asks for more.
_MOST_GROWTH_STEPS = 1000  # So that the power does not overflow.


class Schedule(NamedTuple):
    """How long to run, and how much to remember. Iterations count from zero."""

    memory: bool  # SAEM averages over the iterations after the cut. Monte Carlo EM adds draws.
    maxiter: int  # W
    draws: int  # m
    cut: float  # c
    stop: str  # The rule of `largest_change`.
    tol: float
    seed: int

    @property
    def cut_iteration(self) -> int:
        """The number of iterations before the cut, c W."""
        return int(self.cut * self.maxiter)

    def step_size(self, iteration: int) -> float:
        """Return delta_k for k = iteration + 1: one up to c W, then 1 / (k - c W) (equation 7).

        In Monte Carlo EM it is always one.
        """
        return 1 / (self._since_cut(iteration) + 1) if self.memory else 1.0

    def n_draws(self, iteration: int) -> int:
        """Return m, the number of Metropolis steps in each group."""
        if self.memory:
            return self.draws
        growth = _DRAWS_GROWTH ** min(self._since_cut(iteration), _MOST_GROWTH_STEPS)
        return round(min(self.draws * growth, max(self.draws, _MOST_DRAWS)))

    def _since_cut(self, iteration: int) -> int:
        return max(iteration - self.cut_iteration, 0)


def largest_change(
    coordinates: CurveCoordinates,
    information: np.ndarray,
    old: Estimates,
    new: Estimates,
    rule: str,
) -> float:
    """Return the largest change of an estimate, by one of the two stopping rules.

        "relative":  |new - old| / (|new| + se)    (equation 18)
        "errors":    |new - old| / se              (equation 19)

    Here se is from `_complete_data_errors`. The paper guards the denominators with a constant,
    delta_1, which would depend on the data's units, and its equation 18 has |old| for |new|.
    """
    errors = _complete_data_errors(coordinates, information, new)
    size = errors if rule == "errors" else np.abs(new.vector()) + errors
    return float((np.abs(new.vector() - old.vector()) / size).max())


def _complete_data_errors(
    coordinates: CurveCoordinates, information: np.ndarray, estimates: Estimates
) -> np.ndarray:
    """Return the standard errors if the effects were observed: the smaller, and so the stricter.

    var(beta)   = the diagonal of information^-1
    var(Psi_ab) = (Psi_aa Psi_bb + Psi_ab^2) / groups
    var(sigma)  = sigma^2 / rows
    """
    weights = coordinates.weights
    to_params = coordinates.to_params
    variances = np.diag(estimates.cov_re)
    of_beta = np.diag(to_params @ np.linalg.solve(information, to_params.T))
    of_cov = (np.outer(variances, variances) + estimates.cov_re**2).ravel() / weights.sum()
    of_scale = estimates.scale**2 / (weights @ coordinates.data.sizes)
    return np.sqrt(np.r_[of_beta, of_cov, of_scale])

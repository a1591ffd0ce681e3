"""The choice of each smooth's penalty, for any solver that can take one.

Near a fit, the objective is quadratic in the coefficients. With H its information, S the penalty
and J the variance of the score, which the sandwich estimates whatever the errors' law,

    u = (H + S) beta_hat  ~  N(H beta, J).

For one smooth, profile out the other coefficients, and turn its bends to the axes along which the
roughness is the identity and H is diagonal, with entries d_a. If the true bends are N(0, tau^2),

    u_a ~ N(0, J_aa + d_a^2 tau^2).

This marginal likelihood gives tau^2. The best penalty along axis a is then ``J_aa / (d_a tau^2)``,
and lambda is their mean over the axes that it shrinks only in part. The fit is repeated with that
penalty until it settles.

The penalty's bias is ``-(H + S)^-1 S beta``. Its mean square under that law of the bends is added
to the covariance, so that bands cover on average along the curve (Nychka 1988).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qmix.core.records import (
    Estimates,
    OnIteration,
    Penalizable,
    Problem,
    Solution,
    Solver,
    Staged,
    invert_information,
)
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth, Smoothing
from qmix.inference.covariance import LEAST_CURVATURE_PER_GROUP, analytic

_MOST_ROUNDS = 8
_MOST_SWEEPS = 20  # Over the smooths, in one round.
_SETTLED_EDF = 0.2  # A round that would change no smooth's degrees of freedom by more is not made.
_SETTLED_DF = 0.01  # The same, where the user fixed them.
_SWEEP_TOLERANCE = 0.01  # In the log of a penalty.
_DAMPED_FROM = 3  # Later rounds go half way, in case a noisy curvature sends the search to and fro.
_FIRST_SHARE = 0.4  # Of a smooth's bends, which the first round leaves free.
# A penalty this many times a column's information holds it at zero, and one this much smaller
# leaves it free. Going further would only spoil the solvers' conditioning.
_STIFFEST = 1e4
_LEAST_INFORMATION = 1e-9  # Of an axis, over the largest. A kernel estimate can leave one none.
_GRID_STEP = 0.1  # In the log of tau^2.
_NO_CHOICE = (
    "The fit has no standard errors, so the smoothness of {names} could not be chosen. Give df=, "
    "or use a spline of a fixed size."
)


@dataclass(frozen=True)
class SmoothSolver:
    """A solver whose problems take a penalty, with the choice of that penalty around it."""

    inner: Solver
    smooths: Sequence[Smooth]
    frequency: bool  # Whether a weight counts independent groups.
    held: Mapping[float, np.ndarray] = field(default_factory=dict)  # By q, for the bootstrap.

    def prepare(self, sample: Sample, replicate: bool = False) -> Problem:
        """Return the problem for this sample. With no `held` penalties, any fit needs errors."""
        inner = self.inner.prepare(sample, replicate and bool(self.held))
        assert isinstance(inner, Penalizable)
        return SmoothProblem(self, inner, sample)


class _Quadratic(NamedTuple):
    """The objective near a fit, in the fixed effects alone and in the data's units."""

    information: np.ndarray  # H
    score: np.ndarray  # u
    score_cov: np.ndarray  # J

    def estimates(self, penalty: np.ndarray) -> np.ndarray:
        """Return ``(H + S)^-1 u``."""
        return self.inverse(penalty) @ self.score

    def inverse(self, penalty: np.ndarray) -> np.ndarray:
        """Return ``(H + S)^-1``."""
        return _inverse(self.information + np.diag(penalty))


class _Axes(NamedTuple):
    """One smooth's bends, along the axes of the module's docstring."""

    information: np.ndarray  # d
    score: np.ndarray  # u
    variance: np.ndarray  # The diagonal of J.

    def prior_variance(self) -> float:
        """Return the tau^2 that maximizes the marginal likelihood. It is found on a grid."""
        halves = np.log(self.variance / self.information**2)  # Where each axis is shrunk by half.
        reach = np.log(_STIFFEST)
        grid = np.exp(np.arange(halves.min() - reach, halves.max() + reach, _GRID_STEP))
        total = self.variance + np.outer(grid, self.information**2)
        deviance = (np.log(total) + self.score**2 / total).sum(axis=1)
        return float(grid[deviance.argmin()])

    def weight_for(self, prior_variance: float) -> float:
        """Return lambda for this tau^2."""
        signal = self.information**2 * prior_variance
        kept = signal / (signal + self.variance)
        noise = np.average(self.variance / self.information, weights=kept * (1 - kept))
        return float(noise / prior_variance)

    def weight_with(self, df: float) -> float:
        """Return the lambda at which ``sum_a d_a / (d_a + lambda)`` is `df`."""
        low = np.log(self.information.min() / _STIFFEST)
        high = np.log(self.information.max() * _STIFFEST)

        def excess(log_weight: float) -> float:
            return float((self.information / (self.information + np.exp(log_weight))).sum() - df)

        if excess(low) <= 0 or excess(high) >= 0:
            return float(np.exp(low if excess(low) <= 0 else high))
        return float(np.exp(optimize.brentq(excess, low, high)))


class SmoothProblem:
    """A penalized fit on one sample."""

    def __init__(self, solver: SmoothSolver, inner: Penalizable, sample: Sample) -> None:
        self.solver = solver
        self.inner = inner
        self.sample = sample
        self.smooths = [smooth for smooth in solver.smooths if len(smooth.bends)]

    def fit_first_step(
        self, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> object:
        """Do whatever work all the quantiles share."""
        if isinstance(self.inner, Staged):
            return self.inner.fit_first_step(start, on_iteration)
        return None

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Fit at `q`, and choose the penalties."""
        if self.solver.held:
            return self.inner.solve_penalized(q, start, self.solver.held[q], on_iteration)
        penalty = self._first_penalty(q)
        rounds = 0
        while True:
            rounds += 1
            solution = self.inner.solve_penalized(q, start, penalty, on_iteration)
            solution = _with_penalty(solution, penalty)
            if (quadratic := self._quadratic(solution, penalty)) is None:
                return self._unchosen(solution, penalty)
            better = self._chosen(quadratic, penalty)
            if rounds == _MOST_ROUNDS or self._has_settled(quadratic, penalty, better):
                return self._described(solution, quadratic, penalty)
            penalty = better if rounds < _DAMPED_FROM else np.sqrt(penalty * better)
            start = replace(solution.estimates, params=quadratic.estimates(penalty))

    def _first_penalty(self, q: float) -> np.ndarray:
        """Return a light penalty, from a rough information that needs no fit."""
        information = self.inner.rough_information(q)
        penalty = np.zeros(len(information))
        for smooth in self.smooths:
            roughness = smooth.bend_roughness
            at_half = roughness[int(_FIRST_SHARE * len(roughness))]
            penalty[smooth.bends] = information[smooth.bends] * (roughness / at_half).clip(
                max=_STIFFEST
            )
        return penalty

    def _quadratic(self, solution: Solution, penalty: np.ndarray) -> _Quadratic | None:
        """Return the objective near a solution, or None if it has no standard errors."""
        if (derivatives := solution.derivatives) is None:
            return None
        p = len(penalty)
        weights = self.sample.weights
        cov = analytic(solution, "sandwich", weights, self.solver.frequency).cov[:p, :p]
        if not np.isfinite(cov).all():
            return None
        floor = LEAST_CURVATURE_PER_GROUP * weights.sum()
        to_params = derivatives.jacobian[:p]
        bread = to_params @ invert_information(derivatives.information, p, floor) @ to_params.T
        total = _inverse(bread)
        score = total @ solution.estimates.params
        return _Quadratic(total - np.diag(penalty), score, total @ cov @ total)

    def _chosen(self, quadratic: _Quadratic, penalty: np.ndarray) -> np.ndarray:
        """Return the best penalty for this objective, taking the smooths in turn."""
        penalty = penalty.copy()
        limit = _STIFFEST * np.abs(np.diag(quadratic.information))
        for _ in range(_MOST_SWEEPS if len(self.smooths) > 1 else 1):
            change = 0.0
            for smooth in self.smooths:
                axes = _axes(quadratic, penalty, smooth)
                if smooth.df is None:
                    weight = axes.weight_for(axes.prior_variance())
                else:
                    weight = axes.weight_with(smooth.df - len(smooth.columns) + len(smooth.bends))
                own = np.minimum(weight * smooth.bend_roughness, limit[smooth.bends].max())
                change = max(change, abs(np.log(own[0] / penalty[smooth.bends[0]])))
                penalty[smooth.bends] = own
            if change < _SWEEP_TOLERANCE:
                break
        return penalty

    def _has_settled(self, quadratic: _Quadratic, penalty: np.ndarray, better: np.ndarray) -> bool:
        """Tell whether the `better` penalty would leave each smooth nearly its present df."""
        change = _edf(quadratic, better) - _edf(quadratic, penalty)
        for smooth in self.smooths:
            tolerance = _SETTLED_EDF if smooth.df is None else _SETTLED_DF
            if abs(change[smooth.columns].sum()) > tolerance:
                return False
        return True

    def _described(
        self, solution: Solution, quadratic: _Quadratic, penalty: np.ndarray
    ) -> Solution:
        """Add the effective degrees of freedom, and the penalty's bias."""
        prior_sd = np.zeros(len(penalty))
        for smooth in self.smooths:
            variance = _axes(quadratic, penalty, smooth).prior_variance()
            prior_sd[smooth.bends] = np.sqrt(variance / smooth.bend_roughness)
        bias = (penalty * prior_sd)[:, None] * quadratic.inverse(penalty)
        edf = _edf(quadratic, penalty)
        smoothing = Smoothing(penalty, edf, bias[penalty > 0])
        return replace(solution, smoothing=smoothing)

    def _unchosen(self, solution: Solution, penalty: np.ndarray) -> Solution:
        """Return a fit whose penalty could not be judged, marked as not converged."""
        search = solution.convergence
        if search.converged:
            reason = _NO_CHOICE.format(names=", ".join(each.name for each in self.smooths))
            search = replace(search, converged=False, reason=reason)
        p = len(penalty)
        smoothing = Smoothing(penalty, np.full(p, np.nan), np.zeros(((penalty > 0).sum(), p)))
        return replace(solution, convergence=search, smoothing=smoothing)


def _with_penalty(solution: Solution, penalty: np.ndarray) -> Solution:
    """Add the penalty to the information, which a solver gives without it."""
    if (derivatives := solution.derivatives) is None:
        return solution
    p = len(penalty)
    to_params = derivatives.jacobian[:p, :p]
    information = derivatives.information.copy()
    information[:p, :p] += (to_params.T * penalty) @ to_params
    return replace(solution, derivatives=replace(derivatives, information=information))


def _axes(quadratic: _Quadratic, penalty: np.ndarray, smooth: Smooth) -> _Axes:
    """Profile out the other coefficients, with their penalties, and turn to the smooth's axes."""
    information, score, score_cov = quadratic
    own = smooth.bends
    rest = np.setdiff1d(np.arange(len(score)), own)
    others = _inverse((information + np.diag(penalty))[np.ix_(rest, rest)])
    profile = np.eye(len(score))[own]
    profile[:, rest] = -information[np.ix_(own, rest)] @ others
    root = np.sqrt(smooth.bend_roughness)
    profile /= root[:, None]
    sizes, axes = np.linalg.eigh(profile @ information[:, own] / root)
    turn = axes.T @ profile
    variance = np.einsum("ai,ai->a", turn @ score_cov, turn)
    known = (sizes > _LEAST_INFORMATION * sizes[-1]) & (variance > 0)
    return _Axes(sizes[known], (turn @ score)[known], variance[known])


def _edf(quadratic: _Quadratic, penalty: np.ndarray) -> np.ndarray:
    """Return each column's effective degrees of freedom, the diagonal of ``I - (H + S)^-1 S``."""
    return 1 - np.diag(quadratic.inverse(penalty)) * penalty


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric matrix whose columns may have very different units."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(sizes, sizes)
    return np.linalg.inv(matrix / scale) / scale

"""Quantile regression with no random effects.

    beta = argmin sum_j w_j rho_q(y_j - x_j' beta)

The dual linear program, ``max y @ a`` subject to ``x.T @ a = (1 - q) x.T @ 1`` and ``0 <= a <= 1``,
is solved by the Frisch-Newton interior point method (Portnoy and Koenker 1997). Where the optimum
is not unique, that gives a central solution, which treats q and 1 - q alike. In that program,
each row of x and y has been multiplied by its weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.core.losses import check_loss
from qmix.core.qr import orthonormalizer
from qmix.core.records import Derivatives, Estimates, OnIteration, Solution
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.shared.ascent import MAXITER, Log, Outcome
from qmix.solvers.shared.residuals import (
    EXACT_FIT,
    bandwidth,
    density_at_zero,
    is_exact_fit,
    kink_information,
    stretch,
    typical_size,
)

_GAP_TOLERANCE = 1e-11  # The duality gap at which to stop, relative to the loss.
_ZERO_LOSS = 1e-14  # Relative to the response. A smaller loss is rounding error.
_START_SLACK = 0.1  # Of the mean residual size. The start must lie inside the boundary.
_TO_BOUNDARY = 0.9995  # The fraction of the way that a step may go, so as to stay inside it.
_SCALE_TOLERANCE = 0.01  # A penalty that is off by so little gives the same fit.
_MOST_SCALE_ROUNDS = 10
_RANK_TOLERANCE = 1e-15  # Smaller singular values, relative to the largest, are rounding error.


class Regression(NamedTuple):
    """A solution of the linear program."""

    beta: np.ndarray
    subgradient: np.ndarray  # Of each row's loss: q, q - 1, or between them if it is on the fit.
    outcome: Outcome


def regress(
    y: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    q: float,
    log: Log,
    stiffness: np.ndarray | None = None,
) -> Regression:
    """Minimize the weighted check loss, plus any ``beta' stiffness beta / 2``.

    `x` should be well conditioned. With a stiffness S, the dual's constraint becomes
    ``x.T @ a = (1 - q) x.T @ 1 + S beta``, which the start meets at a beta of zero.

    The two rows of `dual` are a and 1 - a. Those of `slack` are the negative and the positive part
    of the residual, kept off zero. The duality gap is the sum of ``dual * slack``.
    """
    # Unlike the loss, this size of a residual is not inflated by an outlier.
    robust_tolerance = _GAP_TOLERANCE * weights.sum() * typical_size(y - np.median(y))
    y = y * weights
    x = x * weights[:, None]
    beta = _solve_normal(x.T @ x, x.T @ y) if stiffness is None else np.zeros(x.shape[1])
    resid = y - x @ beta
    dual = np.repeat([[1 - q], [q]], len(y), axis=1)
    slack = np.maximum([-resid, resid], 0) + _START_SLACK * np.abs(resid).mean()
    while True:
        loss = float(check_loss(resid, q).sum())
        gap = float(np.vdot(dual, slack))
        log.add(-loss, beta)
        log.evaluations += 1
        tolerance = min(_GAP_TOLERANCE * loss, robust_tolerance)
        if gap <= tolerance or loss <= _ZERO_LOSS * np.abs(y).sum():
            return Regression(beta, q - dual[1], "converged")
        if log.exhausted or not np.isfinite(gap):
            return Regression(beta, q - dual[1], "exhausted" if log.exhausted else "stalled")
        step = _NewtonSystem(x, resid, dual, slack, stiffness).predictor_corrector(gap)
        primal_length = _longest(slack, step.slack)
        dual_length = _longest(dual, step.dual)
        if stiffness is not None:  # The constraint ties the two together.
            primal_length = dual_length = min(primal_length, dual_length)
        dual = dual + dual_length * step.dual
        slack = slack + primal_length * step.slack
        beta = beta + primal_length * step.beta
        resid = y - x @ beta


class _Step(NamedTuple):
    """A change in each variable of the linear program."""

    beta: np.ndarray
    dual: np.ndarray
    slack: np.ndarray


class _NewtonSystem:
    """The optimality conditions, linearized at one iterate."""

    def __init__(
        self,
        x: np.ndarray,
        resid: np.ndarray,
        dual: np.ndarray,
        slack: np.ndarray,
        stiffness: np.ndarray | None,
    ) -> None:
        self.x = x
        self.resid = resid
        self.dual = dual
        self.slack = slack
        self.weight = 1 / (slack / dual).sum(axis=0)
        self.normal_matrix = (x.T * self.weight) @ x + (0.0 if stiffness is None else stiffness)

    def predictor_corrector(self, gap: float) -> _Step:
        """Return Mehrotra's step. A first one, aimed at a gap of zero, tells how far to aim it.

        mu = (the first step's gap / gap)^3 gap / (2 rows)
        """
        first = self.newton_step(np.zeros_like(self.dual))
        first_gap = np.vdot(_advanced(self.dual, first.dual), _advanced(self.slack, first.slack))
        barrier = (first_gap / gap) ** 3 * gap / self.dual.size
        return self.newton_step(barrier - first.dual * first.slack)

    def newton_step(self, products: np.ndarray) -> _Step:
        """Return the step that takes ``dual * slack`` to `products`, by weighted least squares.

        W = 1 / (slack[0] / a + slack[1] / (1 - a))
        t = resid + products[0] / a - products[1] / (1 - a)
        d beta = (X' W X + S)^-1 X' W t,    d a = W (t - X d beta)
        """
        wanted_slack = products / self.dual
        target = self.resid + wanted_slack[0] - wanted_slack[1]
        d_beta = _solve_normal(self.normal_matrix, self.x.T @ (self.weight * target))
        d_dual = self.weight * (target - self.x @ d_beta) * np.array([[1.0], [-1.0]])
        return _Step(d_beta, d_dual, wanted_slack - self.slack * (1 + d_dual / self.dual))


def _solve_normal(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    # The matrix becomes singular along any direction in which the optimum is not unique.
    return np.linalg.lstsq(matrix, vector, rcond=_RANK_TOLERANCE)[0]


def _longest(values: np.ndarray, change: np.ndarray) -> float:
    """Return the longest step, up to one, that keeps the values positive."""
    return 1 / max(-(change / values).min() / _TO_BOUNDARY, 1.0)


def _advanced(values: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the values after that step."""
    return values + _longest(values, change) * change


@dataclass(frozen=True)
class QuantileRegressionSolver:
    """The options of ordinary quantile regression."""

    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> QuantileRegressionProblem:
        """Return the problem for this sample."""
        return QuantileRegressionProblem(sample, self.maxiter, replicate)


class QuantileRegressionProblem:
    """Quantile regression on one sample. Any random effects in it are held at zero."""

    def __init__(self, sample: Sample, maxiter: int, replicate: bool) -> None:
        self.sample = sample
        self.maxiter = maxiter
        self.replicate = replicate
        self.to_params = orthonormalizer(sample.x)
        self.x = sample.x @ self.to_params
        self.weights = sample.overall_weights()

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Fit at `q`, with the asymmetric Laplace scale and log-likelihood for N = sum_j w_j.

            sigma = sum_j w_j rho_q(r_j) / N,    l = N (log(q (1 - q) / sigma) - 1)

        An interior point method on a convex problem has no use for a start.
        """
        return self._solve(q, None, on_iteration)

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Maximize that log-likelihood less ``sum_c penalty_c beta_c^2 / 2``.

        Given sigma, that is the check loss plus sigma times the penalty. They are fitted in turn.
        """
        stiffness = (self.to_params.T * penalty) @ self.to_params
        scale = self._rough_scale(q) if start is None or start.q != q else start.scale
        for _ in range(_MOST_SCALE_ROUNDS):
            solution = self._solve(q, scale * stiffness, on_iteration)
            change = solution.estimates.scale / scale - 1
            scale = solution.estimates.scale
            if abs(change) < _SCALE_TOLERANCE:
                break
        return solution

    def rough_information(self, q: float) -> np.ndarray:
        """Return ``q (1 - q) sum_j w_j x_j^2 / sigma^2``, at a rough sigma."""
        return q * (1 - q) * (self.weights @ self.sample.x**2) / self._rough_scale(q) ** 2

    def _rough_scale(self, q: float) -> float:
        """Return the mean check loss about the least squares fit, moved to its q-th quantile."""
        y = self.sample.y
        resid = y - self.x @ (self.x.T @ y) / len(y)
        scale = float(
            np.average(check_loss(resid - np.quantile(resid, q), q), weights=self.weights)
        )
        if is_exact_fit(scale, y):
            raise DataError(EXACT_FIT)
        return scale

    def _solve(
        self, q: float, stiffness: np.ndarray | None, on_iteration: OnIteration | None
    ) -> Solution:
        sample = self.sample
        p = self.x.shape[1]
        k = sample.z.shape[1]
        log = Log(self.maxiter, on_iteration)
        log.begin("interior point")
        fit = regress(sample.y, self.x, self.weights, q, log, stiffness)
        count = self.weights.sum()
        scales = -np.array(log.totals) / count
        if is_exact_fit(scales[-1], sample.y):
            raise DataError(EXACT_FIT)
        log.totals = list(count * (np.log(q * (1 - q) / scales) - 1))

        def trace(betas: np.ndarray) -> np.ndarray:
            return np.column_stack([betas @ self.to_params.T, np.zeros((len(betas), k)), scales])

        return Solution(
            Estimates(q, self.to_params @ fit.beta, np.zeros((k, k)), float(scales[-1])),
            llf=float(log.totals[-1]),
            llf_error=0.0,
            n_free=p + 1,
            effects=np.zeros((sample.n_groups, k)),
            effects_cov=np.zeros((sample.n_groups, k, k)),
            convergence=log.convergence(fit.outcome, trace),
            derivatives=None if self.replicate else self._derivatives(fit, q, scales[-1]),
        )

    def _derivatives(self, fit: Regression, q: float, scale: float) -> Derivatives:
        """Return the scores and the information for beta and log sigma, with psi the subgradient.

        score_j = (x_j psi_j, rho_q(r_j) - sigma) / sigma,  summed within each group by row weight
        I = diag(sum_j w_j K_h(r_j) x_j x_j' / sigma, N)
        """
        sample = self.sample
        p = self.x.shape[1]
        k = sample.z.shape[1]
        resid = sample.y - self.x @ fit.beta
        by_row = np.column_stack([self.x * fit.subgradient[:, None], check_loss(resid, q) - scale])

        width = bandwidth(resid, self.weights, q, len(resid)) * stretch(resid, self.x, self.weights)
        total, by_group = kink_information(sample, self.x, density_at_zero(resid, width) / scale)
        information = np.zeros((p + 1, p + 1))
        information[:p, :p] = total
        information[p, p] = self.weights.sum()

        jacobian = np.zeros((p + k * k + 1, p + 1))
        jacobian[:p, :p] = self.to_params
        jacobian[p:-1] = np.nan  # A covariance that is held at zero has no standard error.
        jacobian[-1, -1] = scale
        scores = sample.by_group(sample.weighted(by_row)) / scale
        return Derivatives(scores, information, jacobian, by_group)

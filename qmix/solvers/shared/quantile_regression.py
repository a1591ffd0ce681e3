"""Quantile regression with no random effects.

The dual linear program, ``max y @ a`` subject to ``x.T @ a = (1 - q) x.T @ 1`` and ``0 <= a <= 1``,
is solved by the Frisch-Newton interior point method (Portnoy and Koenker 1997). Where the optimum
is not unique, that gives a central solution, which treats q and 1 - q alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.core.covariance import orthonormalizer
from qmix.core.records import Derivatives, Estimates, Solution, Tick, check_loss
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.shared.ascent import MAXITER, Log, Outcome
from qmix.solvers.shared.residuals import (
    EXACT_FIT,
    bandwidth,
    density_at_zero,
    kink_information,
    stretch,
    typical_size,
)

_GAP = 1e-11  # The duality gap at which to stop, relative to the loss.


class Regression(NamedTuple):
    """A solution of the linear program."""

    beta: np.ndarray
    pull: np.ndarray  # Each row's derivative of the loss: q, q - 1, or between them if on the fit.
    outcome: Outcome


def regress(y: np.ndarray, x: np.ndarray, weights: np.ndarray, q: float, log: Log) -> Regression:
    """Minimize the weighted check loss. `x` should be well conditioned."""
    # Unlike the loss, this size of a residual is not inflated by an outlier.
    enough = _GAP * weights.sum() * typical_size(y - np.median(y))
    y, x = y * weights, x * weights[:, None]
    beta = _solve_normal(x.T @ x, x.T @ y)
    resid = y - x @ beta
    # `share` is a and 1 - a. `slack` is the residual's negative and positive part, kept off zero.
    share = np.repeat([[1 - q], [q]], len(y), axis=1)
    slack = np.maximum([-resid, resid], 0) + 0.1 * np.abs(resid).mean()
    while True:
        loss, gap = float(check_loss(resid, q).sum()), float(np.vdot(share, slack))
        log.add(-loss, beta)
        log.evaluations += 1
        if gap <= min(_GAP * loss, enough) or loss <= 1e-14 * np.abs(y).sum():
            return Regression(beta, q - share[1], "level")
        if log.exhausted or not np.isfinite(gap):
            return Regression(beta, q - share[1], "exhausted" if log.exhausted else "stalled")
        weight = 1 / (slack / share).sum(axis=0)
        system = _System(x, resid, weight, (x.T * weight) @ x, share, slack)
        # Mehrotra's rule: a step that aims at a gap of zero tells how far to aim the real one.
        _, d_share, d_slack = system.direction(np.zeros_like(share))
        left = np.vdot(share + _shortened(share, d_share), slack + _shortened(slack, d_slack))
        aim = (left / gap) ** 3 * gap / share.size
        d_beta, d_share, d_slack = system.direction(aim - d_share * d_slack)
        length = _longest(slack, d_slack)
        share, slack = share + _shortened(share, d_share), slack + length * d_slack
        beta = beta + length * d_beta
        resid = y - x @ beta


class _System(NamedTuple):
    """The optimality conditions, linearized at one iterate."""

    x: np.ndarray
    resid: np.ndarray
    weight: np.ndarray
    normal: np.ndarray
    share: np.ndarray
    slack: np.ndarray

    def direction(self, aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Newton step that takes ``share * slack`` to `aim`."""
        wanted = aim / self.share
        target = self.resid + wanted[0] - wanted[1]
        d_beta = _solve_normal(self.normal, self.x.T @ (self.weight * target))
        d_share = self.weight * (target - self.x @ d_beta) * np.array([[1.0], [-1.0]])
        return d_beta, d_share, wanted - self.slack * (1 + d_share / self.share)


def _solve_normal(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    # The matrix becomes singular along any direction in which the optimum is not unique.
    return np.linalg.lstsq(matrix, vector, rcond=1e-15)[0]


def _longest(values: np.ndarray, change: np.ndarray) -> float:
    """Return the longest step, up to one, that keeps the values positive."""
    return 1 / max(-(change / values).min() / 0.9995, 1.0)


def _shortened(values: np.ndarray, change: np.ndarray) -> np.ndarray:
    return _longest(values, change) * change


@dataclass(frozen=True)
class PlainSolver:
    """The options of ordinary quantile regression."""

    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> PlainProblem:
        """Return the problem for this sample."""
        return PlainProblem(sample, self.maxiter, replicate)


class PlainProblem:
    """Quantile regression on one sample. Any random effects in it are held at zero."""

    def __init__(self, sample: Sample, maxiter: int, replicate: bool) -> None:
        self.sample, self.maxiter, self.replicate = sample, maxiter, replicate
        self.to_params = orthonormalizer(sample.x)
        self.x = sample.x @ self.to_params
        self.weights = sample.by_row(sample.weights)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`. An interior point method on a convex problem has no use for a start."""
        sample, (p, k) = self.sample, (self.x.shape[1], self.sample.z.shape[1])
        log = Log(self.maxiter, tick)
        log.begin("interior point")
        fit = regress(sample.y, self.x, self.weights, q, log)
        resid = sample.y - self.x @ fit.beta
        count = self.weights.sum()
        scales = -np.array(log.totals) / count
        if not scales[-1] > 1e-13 * np.abs(sample.y).mean():
            raise DataError(EXACT_FIT)
        log.totals = list(count * (np.log(q * (1 - q) / scales) - 1))

        def natural(betas: np.ndarray) -> np.ndarray:
            return np.column_stack([betas @ self.to_params.T, np.zeros((len(betas), k)), scales])

        return Solution(
            Estimates(q, self.to_params @ fit.beta, np.zeros((k, k)), float(scales[-1])),
            llf=float(log.totals[-1]),
            llf_error=0.0,
            n_free=p + 1,
            effects=np.zeros((sample.n_groups, k)),
            effects_cov=np.zeros((sample.n_groups, k, k)),
            convergence=log.convergence(fit.outcome, natural),
            derivatives=None if self.replicate else self._derivatives(fit, resid, q, scales[-1]),
        )

    def _derivatives(
        self, fit: Regression, resid: np.ndarray, q: float, scale: float
    ) -> Derivatives:
        sample, (p, k) = self.sample, (self.x.shape[1], self.sample.z.shape[1])
        by_row = np.column_stack([self.x * fit.pull[:, None], check_loss(resid, q) - scale])
        width = bandwidth(resid, self.weights, q, len(resid)) * stretch(resid, self.x, self.weights)
        information = np.zeros((p + 1, p + 1))
        information[:p, :p], by_group = kink_information(
            sample, self.x, density_at_zero(resid, width) / scale
        )
        information[p, p] = self.weights.sum()
        jacobian = np.zeros((p + k * k + 1, p + 1))
        jacobian[:p, :p], jacobian[p:-1], jacobian[-1, -1] = self.to_params, np.nan, scale
        return Derivatives(sample.by_group(by_row) / scale, information, jacobian, by_group)

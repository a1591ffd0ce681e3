"""Quantile regression with no random effects.

The dual linear program, ``max y @ a`` subject to ``x.T @ a = (1 - q) x.T @ 1`` and ``0 <= a <= 1``,
is solved by the Frisch-Newton interior point method (Portnoy and Koenker 1997). Where the optimum
is not unique, that gives a central solution, which treats q and 1 - q alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.covariance import orthonormalizer
from qmix.errors import DataError
from qmix.integrals.exact import MOST_KEPT
from qmix.solvers.ascent import Log, Outcome
from qmix.solvers.record import Derivatives, Estimates, Solution, Tick, check_loss
from qmix.solvers.sample import Sample

_GAP = 1e-11  # The duality gap at which to stop, relative to the loss.
MAXITER = 500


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


def typical_size(values: np.ndarray) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return quantiles that count a value of weight 2 as two values."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(reached, [q - 1e-12, q + 1e-12]).clip(max=len(values) - 1)
    return values[order[places]].mean(axis=0)


def quantile_width(q: float, count: float) -> float:
    """Return Hall and Sheather's (1988) half-width in q, for estimating a density at a quantile."""
    normal = special.ndtri(q)
    density = np.exp(-0.5 * normal**2) / np.sqrt(2 * np.pi)
    width = (1.96**2 * 1.5 * density**2 / (2 * normal**2 + 1) / count) ** (1 / 3)
    return min(width, 0.9 * min(q, 1 - q))


def bandwidth(resid: np.ndarray, weights: np.ndarray, q: float, count: float) -> float:
    """Return that half-width on the scale of the residuals."""
    width = quantile_width(q, count)
    low, high = weighted_quantile(resid, weights, np.array([0.25, 0.75]))
    spread = (high - low) / 1.349
    size = np.average(np.abs(resid), weights=weights)
    if spread < 1e-3 * typical_size(resid[np.abs(resid) > 1e-9 * size]):  # Ties fill the middle.
        spread = 1.25 * size
    return float(spread * (special.ndtri(q + width) - special.ndtri(q - width)))


def density_at_zero(resid: np.ndarray, width: float) -> np.ndarray:
    """Return each row's share of Powell's (1991) estimate, with Epanechnikov's kernel."""
    return 0.75 / width * (1 - np.minimum(np.abs(resid) / width, 1) ** 2)


def kink_information(
    sample: Sample, x: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sum each row's curvature into the information: in total, and by group if that is small."""
    curved = x * curvature[:, None]
    total = (curved.T * sample.by_row(sample.weights)) @ x
    small = sample.n_groups * x.shape[1] ** 2 <= MOST_KEPT
    return total, sample.cross(curved, x) if small else None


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
        width = bandwidth(resid, self.weights, q, len(resid))
        information = np.zeros((p + 1, p + 1))
        information[:p, :p], by_group = kink_information(
            sample, self.x, density_at_zero(resid, width) / scale
        )
        information[p, p] = self.weights.sum()
        jacobian = np.zeros((p + k * k + 1, p + 1))
        jacobian[:p, :p], jacobian[p:-1], jacobian[-1, -1] = self.to_params, np.nan, scale
        return Derivatives(sample.by_group(by_row) / scale, information, jacobian, by_group)


EXACT_FIT = (
    "The model fits every row exactly, so there is no spread of which to take a quantile. Check "
    "that the response is not computed from the covariates, and that it varies within groups."
)

"""Lu and Fan's (2020) quantile estimating equations, given the mean model's predicted effects.

The q-th quantile of a row is its effect times ``exp(x @ beta + offset)``. The sign of each residual
is smoothed over the standard error of that row's fit (induced smoothing), so beta and its
covariance are found together.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.covariance import orthonormalizer
from qmix.errors import DataError
from qmix.solvers.ascent import MAXITER, Log, Outcome
from qmix.solvers.record import Derivatives, Estimates, Solution, Tick
from qmix.solvers.residuals import quantile_width
from qmix.solvers.sample import Sample
from qmix.solvers.tweedie import fit_mean
from qmix.solvers.working import Working

_VANISHED = -7.0  # The log of a quantile over its mean, below which it is on its way to zero.
_SPURIOUS = 0.2  # The most that the signs' mean may add to a row's correlations, in all.
_FALSE_ROOT = (
    "The fit lies above {share:.0%} of the responses, so it is not the quantile asked for. "
    "Try corr='independence' or observation_effects=False."
)


@dataclass(frozen=True)
class CountSolver:
    """The options of the fit."""

    power: float
    two_levels: bool
    corr: str
    step: float  # The time of a lag of one.
    density_weights: bool
    frequency: bool  # Whether a weight counts subjects.
    maxiter: int = MAXITER

    def prepare(self, sample: Sample, replicate: bool = False) -> CountProblem:
        """Return the problem for this sample, with the mean model that all quantiles share."""
        return CountProblem(self, sample, replicate)


class Root(NamedTuple):
    """A solution of the equations. Its covariance is ``spread.T @ spread``."""

    beta: np.ndarray
    spread: np.ndarray
    outcome: Outcome
    correlation: np.ndarray


class CountProblem:
    """The count model on one sample."""

    def __init__(self, solver: CountSolver, sample: Sample, replicate: bool) -> None:
        self.solver, self.replicate = solver, replicate
        self.to_params = orthonormalizer(sample.x)
        self.sample = sample = replace(sample, x=sample.x @ self.to_params)
        self.weights = sample.by_row(sample.weights)
        with np.errstate(all="ignore"):  # A mean that runs to zero is reported by name.
            self.mean = fit_mean(
                sample, solver.power, solver.two_levels, 1e-3 if replicate else 1e-6
            )
            self.effects, self.mse = self.mean.predictors.observations(sample)
            self.base = np.log(self.effects) + sample.extra.get("offset", 0.0)
            self.logs = np.log(sample.y) - self.base  # Minus infinity for a count of zero.
        self.zeros = float(np.average(sample.y == 0, weights=self.weights))
        self.working = Working(sample, solver.corr, solver.step)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        if self.zeros >= q:
            raise DataError(f"The zeros outnumber q={q:g}, so that quantile has no logarithm.")
        sample, log = self.sample, Log(self.solver.maxiter, tick)
        if start is not None and start.q == q:
            beta = np.linalg.solve(self.to_params, start.params)
        elif start is not None and np.isnan(start.q):
            # Far from the root the signs say little of their correlation.
            log.begin("independence")
            given = self._start(q, np.linalg.solve(self.to_params, start.params))
            beta = self._root(q, given, 1.0, log, Working(sample, "independence", 1.0)).beta
        else:
            beta = self._start(q)
        log.begin("induced smoothing")
        root = self._root(q, beta, self._density(q) if self.solver.density_weights else 1.0, log)
        found, p = self.mean.predictors, len(beta)
        subject, observation, residual = found.dispersions
        convergence = log.convergence(
            root.outcome,
            lambda betas: np.column_stack(
                [betas @ self.to_params.T, np.full((len(betas), 2), np.nan)]
            ),
        )
        if not self.mean.converged:
            cure = "Try observation_effects=False." * self.solver.two_levels
            reason = f"The mean model did not settle. Look for extreme values. {cure}".strip()
            convergence = replace(convergence, converged=False, reason=reason)
        own = np.append(self.to_params @ self.mean.beta, observation)
        under = float(np.average(self.logs < sample.x @ root.beta, weights=self.weights))
        false_root = q <= 0.75 and under > 0.98 and len(sample.y) >= 50
        return Solution(
            Estimates(q, self.to_params @ root.beta, np.array([[subject]]), residual, own),
            llf=np.nan,
            llf_error=0.0,
            n_free=p,
            effects=np.log(found.subject)[:, None],
            effects_cov=(found.subject_mse / found.subject**2)[:, None, None],
            convergence=convergence,
            derivatives=Derivatives(root.spread, np.eye(p), self.to_params),
            alarms=(_FALSE_ROOT.format(share=under),) if false_root else (),
            details={
                "mean_cov": self.to_params @ self.mean.cov @ self.to_params.T,
                "correlation": root.correlation,
                "share_under": under,
            },
        )

    def _start(self, q: float, beta: np.ndarray | None = None) -> np.ndarray:
        """Move a fit, by default the mean's, to the quantile of its residuals."""
        x, beta = self.sample.x, self.mean.beta if beta is None else beta
        resid = self.logs - x @ beta
        shift = np.quantile(resid[self.sample.y > 0], (q - self.zeros) / (1 - self.zeros))
        return beta + shift * x.mean(axis=0)

    def _density(self, q: float) -> np.ndarray:
        """Return each row's density at its quantile, from fits a little above and below."""
        x, width = self.sample.x, min(quantile_width(q, len(self.logs)), 0.5 * (q - self.zeros))
        low, high = (
            x @ self._root(at, self._start(at), 1.0, Log(MAXITER)).beta
            for at in (q - width, q + width)
        )
        # Fits may cross, so no row's gap counts as less than a third of the usual one.
        gap = np.maximum(high - low, max(np.median(high - low) / 3, 1e-6))
        return 2 * width / (np.exp(self.base + low) * np.expm1(gap))

    def _root(
        self,
        q: float,
        beta: np.ndarray,
        density: np.ndarray | float,
        log: Log,
        working: Working | None = None,
    ) -> Root:
        """Update beta and its covariance together, damping both when the steps turn back."""
        sample, x, working = self.sample, self.sample.x, working or copy.copy(self.working)
        cov, previous, damping = self.mean.cov, np.zeros_like(beta), 0.8
        tolerance = 2e-2 if self.replicate else 1e-4
        while True:
            log.add(np.nan, beta)
            log.evaluations += 1
            fit = x @ beta
            if (gone := fit - x @ self.mean.beta < _VANISHED).any():
                raise DataError(
                    f"At q={q:g} the quantile of {gone.sum()} rows falls to zero: among rows like "
                    "them the zeros outnumber q, so its logarithm does not exist. Choose a higher "
                    "q, or merge the levels that are mostly zero."
                )
            # With ties and no random effect, the covariance could otherwise collapse.
            widths = np.sqrt(np.einsum("ni,ni->n", x @ (cov + 1e-3 * self.mean.cov), x)).clip(
                1e-12, 3.0
            )
            scaled = (self.logs - fit) / widths
            signs, kinks = (
                q - 1 + special.ndtr(scaled),
                np.exp(-0.5 * scaled**2) / (widths * np.sqrt(2 * np.pi)),
            )
            working.estimate(self._standardized(signs))
            slopes = x * (np.exp(self.base + fit) * density)[:, None]
            solved = working.solve(slopes)
            derivative = (solved.T * (self.weights * kinks)) @ x
            scores = sample.by_group(solved * signs[:, None])
            total = sample.weights @ scores
            # Far from the root no row is near its kink. A sliver of curvature keeps the step alive.
            inverse = np.linalg.pinv(derivative + 1e-9 * (solved.T * self.weights) @ x)
            step = inverse @ total
            spread = self._spread(scores, slopes, kinks, working) @ inverse.T
            new = spread.T @ spread
            errors = np.sqrt(np.diag(cov + 1e-3 * self.mean.cov))
            left = max(
                np.abs(step / errors).max(), np.abs((new - cov) / np.outer(errors, errors)).max()
            )
            left = max(left, (np.abs(total) / np.sqrt(self.weights @ solved**2)).max() / 10)
            if left < tolerance or log.exhausted or not np.isfinite(left):
                outcome: Outcome = (
                    "level" if left < tolerance else "exhausted" if log.exhausted else "stalled"
                )
                return Root(beta, spread, outcome, working.values)
            damping = max(0.6 * damping, 0.05) if step @ previous < 0 else min(1.1 * damping, 0.8)
            beta, previous = beta + damping * step / max(2 * np.abs(x @ step).max(), 1.0), step
            growth = np.trace(new) / min(np.trace(cov), len(cov))
            cov = cov + damping * (new / max(growth / 4, 1.0) - cov)

    def _standardized(self, signs: np.ndarray) -> np.ndarray:
        """Return the signs with a mean square of one, and no more than a small mean.

        Their plain mean is not zero even at the root, and the paper counts it as correlation. Left
        free, that feeds on itself up to a false root above most rows.
        """
        mean = np.average(signs, weights=self.weights)
        variance = np.average((signs - mean) ** 2, weights=self.weights)
        others = max(float(np.average(self.sample.sizes, weights=self.sample.weights)) - 1, 1)
        most = np.sqrt(_SPURIOUS * variance / others)
        kept = np.clip(mean, -most, most)
        return (signs - mean + kept) / np.sqrt(variance + kept**2 + 1e-12)

    def _spread(
        self, scores: np.ndarray, slopes: np.ndarray, kinks: np.ndarray, working: Working
    ) -> np.ndarray:
        """Return rows whose cross product is the paper's covariance of the equations.

        It has a part from the subjects' scores, and one from the error of the predicted effects.
        """
        sample = self.sample
        counted = (
            np.sqrt(sample.weights) if self.solver.frequency or self.replicate else sample.weights
        )
        by_effect = (
            working.solve(slopes / self.effects[:, None])
            * (kinks * np.sqrt(self.mse) * sample.by_row(counted))[:, None]
        )
        own = by_effect if self.solver.two_levels else sample.by_group(by_effect)
        return np.vstack([scores * counted[:, None], own])

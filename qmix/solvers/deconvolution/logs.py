"""Deconvolution of counts and positive amounts, as a linear model of a latent logarithm.

    log y* = offset + z' b + e,    the q-th quantile of e is x' beta

A count is the whole part of y*, so y stands for the interval from log(y) to log(y + 1), and zero is
open below. An amount is y* itself, and is seen as zero under a threshold, `least_amount`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmix.core.records import Estimates, OnIteration, Penalizable, Problem, Solution, Solver, Staged
from qmix.core.sample import Sample
from qmix.solvers.deconvolution.first_step import SELECTION
from qmix.solvers.deconvolution.remarks import in_words_of_logs
from qmix.solvers.deconvolution.solver import DeconvolutionDetails
from qmix.solvers.shared.piles import least_amount


@dataclass(frozen=True)
class LogScale:
    """How responses stand for a latent logarithm."""

    whole: bool  # Whether they are counts.
    least_amount: float  # Otherwise, any under this is taken as zero.

    @classmethod
    def of(cls, y: np.ndarray, whole: bool) -> LogScale:
        """Return the scale of these responses."""
        return cls(whole, 0.0 if whole else least_amount(y))

    def latent(self, sample: Sample) -> Sample:
        """Return the sample on the log scale, with any offset taken off."""
        if self.whole:
            counts = sample.y.round()
            logs = np.log(counts + 0.5)
            with np.errstate(divide="ignore"):
                reach = np.column_stack([logs - np.log(counts), np.log1p(counts) - logs])
        else:
            logs = np.log(np.maximum(sample.y, self.least_amount))
            below = np.where(sample.y < self.least_amount, np.inf, 0.0)
            reach = np.column_stack([below, np.zeros(len(logs))])
        logs = logs - sample.extra.get("offset", 0.0)
        return replace(sample, y=logs, extra={}, reach=reach if reach.any() else None)

    def log_jacobian(self, sample: Sample) -> float:
        """Return what turns the log-likelihood of the logs into the amounts': -sum w log y."""
        if self.whole:
            return 0.0
        exact = sample.y >= self.least_amount
        return -float(sample.overall_weights()[exact] @ np.log(sample.y[exact]))

    def observed(self, logs: np.ndarray) -> np.ndarray:
        """Return the response that each latent logarithm is seen as."""
        amounts = np.exp(logs)
        return np.floor(amounts) if self.whole else amounts * (amounts >= self.least_amount)


@dataclass(frozen=True)
class LogSolver:
    """A solver of the linear model, applied to the latent logarithm."""

    linear: Solver
    scale: LogScale

    def prepare(self, sample: Sample, replicate: bool = False) -> LogProblem:
        """Return the problem for this sample."""
        latent = self.scale.latent(sample)
        problem = self.linear.prepare(latent, replicate)
        return LogProblem(problem, latent, self.scale.log_jacobian(sample))


@dataclass(frozen=True)
class LogProblem:
    """The linear problem, with likelihoods and remarks put in terms of the responses."""

    linear: Problem
    latent: Sample
    log_jacobian: float

    def fit_first_step(
        self, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> object:
        """Take the first step, once, for all quantiles to share."""
        assert isinstance(self.linear, Staged)
        return self.linear.fit_first_step(start, on_iteration)

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Fit at `q`."""
        return self._of_responses(self.linear.solve(q, start, on_iteration))

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Fit at `q`, with a penalty on the coefficients."""
        assert isinstance(self.linear, Penalizable)
        return self._of_responses(self.linear.solve_penalized(q, start, penalty, on_iteration))

    def rough_information(self, q: float) -> np.ndarray:
        """Return the order of size of the information on each coefficient."""
        assert isinstance(self.linear, Penalizable)
        return self.linear.rough_information(q)

    def _of_responses(self, solution: Solution) -> Solution:
        details = solution.details
        assert isinstance(details, DeconvolutionDetails)
        selection = details.selection.copy()
        selection[:, SELECTION.index("llf")] += self.log_jacobian
        selection[:, SELECTION.index("bic")] -= 2 * self.log_jacobian
        trace = solution.convergence.trace.copy()
        trace[:, 0] += self.log_jacobian
        return replace(
            solution,
            llf=solution.llf + self.log_jacobian,
            convergence=replace(solution.convergence, trace=trace),
            details=details._replace(selection=selection),
            alarms=in_words_of_logs(solution.alarms, self.latent),
        )

"""EM from one start: briefly, to convergence, and with exact M-steps under the check loss."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.core.losses import check_loss
from qmix.core.records import OnIteration
from qmix.integrals.finite_mixture import LEAST_MASS, Loss, Scratch, run_em
from qmix.solvers.mixture.components import Law
from qmix.solvers.mixture.standard_form import StandardForm
from qmix.solvers.shared.ascent import MAXITER, Log
from qmix.solvers.shared.quantile_regression import regress

_BRIEF_ITERATIONS = 8  # Every start gets these, which need only rank it among the others.

# Half-widths of the check loss's rounded kink, in scales. EM crawls at a sharp one.
_ROUNDINGS = (0.3, 0.03, 0.002)
_FINEST_ROUNDING = 1e-6  # Stands in for the linear programs where they would be too large.
_NO_ROUNDING = 1e-12  # Zero would tell the kernel to use Huber's loss.

# Gains in the log-likelihood under which a run ends.
_BRIEF_TOLERANCE = 1e-3
_ROUNDED_TOLERANCE = 1e-4  # A rounded loss is only a stand-in, so more digits are of no use.
_FINAL_TOLERANCE = 1e-8
_PROGRAM_TOLERANCE = 1e-6

_MOST_STACKED = 50_000  # Rows times components. A larger linear program takes too long.
_MOST_PROGRAMS = 30  # Each is costly, and they begin close to the maximum.
_ITERATIONS_BETWEEN_PROGRAMS = 20  # These are cheap, and settle the masses and the scale.
_LEAST_ROW_WEIGHT = 1e-10  # A lighter row only makes the program larger.


class Run(NamedTuple):
    """One run of EM. Each row of `trace` has a log-likelihood and its vector of parameters."""

    trace: np.ndarray
    converged: bool

    @property
    def loglik(self) -> float:
        """The last log-likelihood, less its constants. One that is not finite ranks last."""
        loglik = float(self.trace[-1, 0])
        return loglik if loglik < math.inf else -math.inf

    @property
    def vector(self) -> np.ndarray:
        """The last parameters."""
        return self.trace[-1, 1:].copy()


class EM:
    """EM for one sample and one law. It holds scratch space, so threads cannot share it."""

    def __init__(
        self, form: StandardForm, law: Law, maxiter: int, on_iteration: OnIteration | None = None
    ) -> None:
        self.form = form
        self.law = law
        self.maxiter = maxiter
        self.on_iteration = on_iteration  # Called once a run, since runs are many and short.
        self._scratch: dict[int, Scratch] = {}

    def one_component(self) -> Run:
        """Fit one component, whose likelihood has one maximum, from least squares."""
        return self.converge(np.zeros(self.form.m + self.form.k + self.form.r + 2))

    def advance(self, start: np.ndarray | Run) -> Run:
        """Run a start briefly, or a brief run to its end."""
        if isinstance(start, Run):
            return self.converge(start)
        return self._iterate(start, _ROUNDINGS[0], _BRIEF_ITERATIONS, _BRIEF_TOLERANCE)

    def converge(self, start: np.ndarray | Run) -> Run:
        """Run EM to its end. The check loss's kink is rounded less and less on the way."""
        if self.law.c is not None:
            return self._iterate(start, 0.0, self.maxiter, _FINAL_TOLERANCE)
        # A brief run has had the widest rounding already.
        for rounding in _ROUNDINGS[1:] if isinstance(start, Run) else _ROUNDINGS:
            start = self._iterate(start, rounding, self.maxiter, _ROUNDED_TOLERANCE)
        assert isinstance(start, Run)
        return start

    def finish_exactly(self, run: Run) -> Run:
        """Finish a run under the check loss itself, with M-steps that are linear programs."""
        if self.law.c is not None or not run.converged:
            return run
        if len(self.form.rows.y) * self.form.count(run.vector) > _MOST_STACKED:
            return self._iterate(run, _FINEST_ROUNDING, self.maxiter, _ROUNDED_TOLERANCE)
        for _ in range(_MOST_PROGRAMS):
            # With no iterations, this only evaluates the likelihood.
            stepped = self._iterate(self._exact_step(run.vector), _NO_ROUNDING, 0, 0.0)
            gain = stepped.loglik - run.loglik
            if len(run.trace) > self.maxiter or not gain > 0:
                break
            run = Run(np.concatenate([run.trace, stepped.trace]), True)
            run = self._iterate(run, _NO_ROUNDING, _ITERATIONS_BETWEEN_PROGRAMS, _FINAL_TOLERANCE)
            if gain < _PROGRAM_TOLERANCE:
                break
        return run._replace(converged=True)

    def _iterate(
        self, start: np.ndarray | Run, rounding: float, iterations: int, tolerance: float
    ) -> Run:
        """Run the kernel from a vector, or go on with a run. `maxiter` bounds the whole run."""
        if isinstance(start, Run):
            earlier = start.trace[:-1]
            vector = start.vector
        else:
            earlier = np.zeros((0, 1 + len(start)))
            vector = start.copy()
        rows = self.form.rows
        count = self.form.count(vector)
        if count not in self._scratch:
            self._scratch[count] = Scratch.empty(rows, count)
        q, c = self.law
        loss = Loss(float(q), 0.0, rounding) if c is None else Loss(float(q), float(c), 0.0)
        trace = np.empty((min(iterations, self.maxiter - len(earlier)) + 1, 1 + len(vector)))
        filled, converged = run_em(rows, loss, vector, tolerance, self._scratch[count], trace)
        if self.on_iteration is not None:
            self.on_iteration()
        return Run(np.concatenate([earlier, trace[:filled]]), converged)

    def _exact_step(self, vector: np.ndarray) -> np.ndarray:
        """Return the next iterate of EM under the check loss.

        The coefficients are a quantile regression on one copy of the rows for each component:

            minimize sum_ijg tau_ig rho_q(y_ij - w_ij' shared - z_ij' location_g).

        Sigma is that minimum divided by the number of rows (equation 23), and pi_g is the mean of
        tau_ig over the groups (equation 24). Log odds are left to the kernel's next iterations.
        """
        sample = self.form.sample
        rows = self.form.rows
        q = self.law.q
        count = self.form.count(vector)
        posterior = self.form.mixture(vector, self.law).classify(sample).posterior
        weighted_posterior = posterior * rows.weights[:, None]

        weights = sample.by_row(weighted_posterior).T.ravel()
        x = np.hstack([np.tile(rows.w, (count, 1)), np.kron(np.eye(count), rows.z)])
        coefficients = vector[: x.shape[1]]
        resid = np.tile(rows.y, count) - x @ coefficients
        kept = weights > _LEAST_ROW_WEIGHT
        step = regress(resid[kept], x[kept], weights[kept], q, Log(MAXITER)).beta

        scale = np.average(check_loss(resid - x @ step, q), weights=weights)
        if self.form.r:
            return np.r_[coefficients + step, np.log(scale), vector[len(coefficients) + 1 :]]
        masses = weighted_posterior.mean(axis=0) + LEAST_MASS
        return np.r_[coefficients + step, np.log(scale), np.log(masses)]

"""The deconvolution estimator: quantile regression of the response less its effects.

The effects are not seen, so each row's check loss is averaged over its group's posterior under the
first step. Standard errors come from the estimating equations of both steps, stacked.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmix.core.covariance import Structure, orthonormalizer
from qmix.core.records import (
    Convergence,
    Derivatives,
    Estimates,
    Solution,
    Tick,
    invert_information,
)
from qmix.core.sample import Sample
from qmix.integrals.normal_mixture import Losses, Quantile
from qmix.solvers.deconvolution.error_law import ErrorLaw
from qmix.solvers.deconvolution.first_step import FirstStep, Fitted
from qmix.solvers.shared.ascent import MAXITER, Log, Outcome, Value, ascend, outer_inverse
from qmix.solvers.shared.piles import Pile, find_piles
from qmix.solvers.shared.residuals import bandwidth, kink_information, stretch, weighted_quantile

_ROUNDING = 0.02  # Of the kink, in the errors' standard deviations, where no posterior rounds it.
_TOLERANCE = 1e-4  # The squared distance to the minimum, in standard errors.
_STEP = 1e-6  # Of numerical derivatives, in standard errors.
_VANISHED = 0.02  # An effect's spread, in the errors', that the data cannot tell from zero.
_COLLAPSED = (
    "Part of the errors' law is as narrow as is allowed, as happens when responses are tied or "
    "pile up at a limit. Check the standard errors with bootstrap()."
)
_PILED = (
    "{share:.0%} of the responses are exactly {value:g}, as at a detection limit. Deconvolution "
    "takes that for a spike in the errors and shrinks the effects to fit it, which can move every "
    "quantile by several standard errors. Use method='ml', at a q clear of that value."
)
_PULLED_IN = (
    "{count} of the responses lie so far out that they were pulled in while the errors' law was "
    "fitted. A quantile that reaches them is not to be trusted."
)
_SPIKY = (
    "The errors' law has peaks too narrow to integrate well, so the sandwich errors may be far "
    "out. Use bootstrap(), and compare the fit with method='ml'."
)


class DeconvolutionDetails(NamedTuple):
    """What a fit by deconvolution reports."""

    selection: np.ndarray  # A row for each law that was tried.
    mean_row: np.ndarray  # Of x.


@dataclass(frozen=True)
class DeconvolutionSolver:
    """The options of the deconvolution estimator."""

    structure: Structure
    maxiter: int = MAXITER
    errors: bool = True  # Whether to find what the sandwich needs.

    def prepare(self, sample: Sample, replicate: bool = False) -> DeconvolutionProblem:
        """Return the problem for this sample."""
        return DeconvolutionProblem(self, sample, replicate)


class DeconvolutionProblem:
    """The estimator on one sample. The first step is taken once, for every quantile."""

    def __init__(self, solver: DeconvolutionSolver, sample: Sample, replicate: bool) -> None:
        self.solver, self.sample, self.replicate = solver, sample, replicate
        self.first = FirstStep(sample, solver.structure, solver.maxiter)
        to_x, unit = orthonormalizer(sample.x), self.first.coordinates.unit
        self.x, self.to_params = sample.x @ to_x, to_x * unit
        self.origin = self.x.T @ self.first.coordinates.sample.y / len(self.x) / unit
        self.y = sample.y / unit - self.x @ self.origin
        self.fit: Fitted | None = None
        self.selection = np.zeros((0, 6))

    def share(self, start: Estimates | None, tick: Tick | None = None) -> Fitted:
        """Take the first step. A bootstrap replicate keeps the family of its `start`."""
        if self.fit is None:
            with np.errstate(all="ignore"):  # A trial step may overflow; the search then backs off.
                if self.replicate and start is not None:
                    self.fit = self.first.refit(start, tick)
                else:
                    self.fit, self.selection = self.first.select(tick)
        return self.fit

    def _losses(self, fit: Fitted, theta: np.ndarray, line: Quantile) -> Losses:
        law, integrate = fit.family.law(theta), self.first.integrate
        return integrate.losses(law, fit.level, integrate.carried(fit.state, law), line)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`. The loss is convex, so no start can change where it ends."""
        fit, first, weights = self.share(start, tick), self.first, self.first.row_weights
        y, q = self.y.clip(-1e4, 1e4), float(q)  # Further out, a row's loss would drown the rest.
        effects = (
            first.panel.z * self.sample.by_row(fit.state.moments.mean @ fit.state.law.root.T)
        ).sum(axis=1)
        beta = self._start(y - effects, q)
        resid, rounding = y - effects - self.x @ beta, np.full(len(y), _ROUNDING * first.spread)
        width = bandwidth(resid, weights, q, len(y)) / 5**0.5 * stretch(resid, self.x, weights)
        width = np.maximum(width, rounding)
        density = self._losses(fit, fit.at.theta, Quantile(y - self.x @ beta, q, width)).density
        density += 0.1 * density.mean() + 1e-6
        size = q * (1 - q) / density.mean()  # Over this, the loss curves as a log-likelihood does.

        def objective(beta: np.ndarray) -> Value:
            found = self._losses(fit, fit.at.theta, Quantile(y - self.x @ beta, q, rounding))
            total = -float(weights @ found.loss) / size
            return Value(
                beta, total, (weights * found.pull) @ self.x / size, found.pull, 1e-13 * abs(total)
            )

        curvature = (self.x.T * (weights * density)) @ self.x / size
        log = Log(self.solver.maxiter, tick)
        end = ascend(objective, objective(beta), np.linalg.inv(curvature), _TOLERANCE, log)
        line = Quantile(self.y - self.x @ end.at.theta, q, rounding)
        found = self._losses(fit, fit.at.theta, line)
        scale = float(np.average(found.loss, weights=weights))
        root, law = first.natural(fit.family, self._snapped(fit))
        params = self.to_params @ (self.origin + end.at.theta)
        estimates = Estimates(q, params, root @ root.T, scale * first.coordinates.unit, law)
        wanted = self.solver.errors and not self.replicate
        notes, alarms = self._remarks(fit, law, q)
        return Solution(
            estimates,
            llf=first.llf(fit),
            llf_error=fit.error,
            n_free=fit.family.size,
            effects=fit.state.moments.mean @ root.T,
            effects_cov=root @ fit.state.moments.cov @ root.T,
            convergence=self._convergence(fit, log, end.outcome, estimates),
            derivatives=self._derivatives(fit, line._replace(width=width), found, scale)
            if wanted
            else None,
            undetermined=first.coordinates.undetermined,
            notes=notes,
            alarms=alarms,
            details=DeconvolutionDetails(self.selection, weights @ self.sample.x / weights.sum()),
        )

    def _remarks(
        self, fit: Fitted, law: ErrorLaw, q: float
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the notes and the alarms."""
        collapsed = self._collapsed(law)
        notes = [_COLLAPSED] if collapsed else []
        alarms = [_SPIKY] if fit.outcome == "level" and not fit.settled else []
        # A pile between the ends does harm only once a component has collapsed on it.
        if piles := [each for each in self._piles if each.at_end or collapsed]:
            largest = max(piles, key=lambda each: each.share)
            alarms.append(_PILED.format(value=largest.value, share=largest.share))
        if count := int((self.first.coordinates.sample.y != self.sample.y).sum()):
            near = count > 0.2 * min(q, 1 - q) * len(self.y)
            (alarms if near else notes).append(_PULLED_IN.format(count=count))
        return tuple(notes), tuple(alarms)

    @cached_property
    def _piles(self) -> list[Pile]:
        return find_piles(self.sample.y)

    def _collapsed(self, law: ErrorLaw) -> bool:
        """Tell whether a tenth of the rows' errors fall in components that the floor holds open."""
        held = law.at(self.sample.thinned(5000).x)[1] < 1.5 * law.floor
        return len(law.masses) > 1 and bool((held @ law.masses).mean() > 0.1)

    def _start(self, resid: np.ndarray, q: float) -> np.ndarray:
        """Fit a line to the quantile of the residuals, as their own mean and spread suggest it."""
        x, weights = self.x, self.first.row_weights
        low, high = np.quantile(resid, [0.01, 0.99])
        mean = x.T @ resid.clip(low, high) / len(x)
        spread = x.T @ np.abs(resid.clip(low, high) - x @ mean) / len(x)
        ratios = (resid - x @ mean) / (x @ spread).clip(0.1 * self.first.spread)
        return mean + weighted_quantile(ratios, weights, np.array([q]))[0] * spread

    def _snapped(self, fit: Fitted) -> np.ndarray:
        """Return the first step's coordinates, with spreads that are as good as zero made zero."""
        theta, structure = fit.at.theta.copy(), self.solver.structure
        params = theta[len(theta) - structure.n_params :]
        least = _VANISHED * self.first.spread / np.sqrt(self.sample.sizes.mean())
        params[np.abs(params) < least / max(self.sample.n_groups / 200, 1) ** 0.25] = 0.0
        return theta

    def _convergence(
        self, fit: Fitted, log: Log, outcome: Outcome, estimates: Estimates
    ) -> Convergence:
        """Join the logs. The objective is the first step's, and the coefficients the second's."""
        first, p = self.first, len(estimates.params)
        spreads = np.array(fit.log.thetas)[:, -self.solver.structure.n_params :]
        roots = first.coordinates.to_effects @ np.tensordot(spreads, self.solver.structure.basis, 1)
        before = np.pad((roots**2).sum(axis=2), ((0, 0), (p, 1)), constant_values=np.nan)
        params = (self.origin + np.array(log.thetas)) @ self.to_params.T
        held = np.tile([*np.diag(estimates.cov_re), estimates.scale], (len(params), 1))
        totals = [first.coordinates.llf(total) for total in fit.log.totals]
        joined = Log(
            log.maxiter,
            evaluations=fit.log.evaluations + log.evaluations,
            totals=totals + [first.llf(fit)] * len(params),
            thetas=[*before, *np.hstack([params, held])],
            stages={"error law": 0, "quantile": len(totals)},
        )
        return joined.convergence(outcome if fit.outcome == "level" else fit.outcome, np.asarray)

    @cached_property
    def _first_shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Axes about a standard error long; along them, groups' influences and estimates' moves."""
        fit, first = self.share(None), self.first
        theta, steps = fit.at.theta, np.linalg.cholesky(outer_inverse(fit.at, first.weights)).T

        def gradient(theta: np.ndarray) -> np.ndarray:
            return (
                steps @ first.evaluate(fit.family, theta, fit.level, fit.state, False)[0].gradient
            )

        def vector(theta: np.ndarray) -> np.ndarray:
            root, law = first.natural(fit.family, theta)
            return np.r_[(root @ root.T).ravel(), 0.0, law.vector()]

        falls = gradient(theta) - np.array([gradient(theta + _STEP * step) for step in steps])
        moves = np.array([vector(theta + _STEP * step) for step in steps]) - vector(theta)
        inverse = invert_information((falls + falls.T) / (2 * _STEP), 0, 1e-3)
        return steps, fit.at.scores @ steps.T @ inverse, moves.T / _STEP

    def _derivatives(self, fit: Fitted, line: Quantile, found: Losses, scale: float) -> Derivatives:
        """Add to each group's own scores what it does to them through the first step."""
        sample, first, (_, p) = self.sample, self.first, self.x.shape
        steps, influence, moves = self._first_shape
        line = line._replace(resid=line.resid.clip(-1e4, 1e4))

        def totals(found: Losses) -> np.ndarray:
            return np.r_[(first.row_weights * found.pull) @ self.x, first.row_weights @ found.loss]

        def moved(step: np.ndarray) -> np.ndarray:
            return totals(self._losses(fit, fit.at.theta + step, line))

        here = self._losses(fit, fit.at.theta, line)
        changes = np.array([moved(_STEP * step) - moved(-_STEP * step) for step in steps])
        own = sample.by_group(np.column_stack([self.x * found.pull[:, None], found.loss - scale]))
        scores = own + influence @ changes / (2 * _STEP)
        curvature = (self.x.T * (first.row_weights * here.density)) @ self.x
        on_beta = scores[:, :p] @ invert_information(curvature, p, 0.0)
        on_scale = (scores[:, p] - on_beta @ totals(here)[:p]) / first.row_weights.sum()
        total, by_group = self._leverage(fit.state.law.root)
        count, k = sample.weights.sum(), sample.z.shape[1]
        jacobian = np.zeros((p + len(moves), p + 1 + len(steps)))
        jacobian[:p, :p], jacobian[p:, p + 1 :] = self.to_params, moves
        jacobian[p + k * k, p] = first.coordinates.unit
        # These are each group's influences already, so any information serves that undoes itself.
        scores = np.column_stack([on_beta @ total, on_scale * count, influence * count])
        information = linalg.block_diag(total, count * np.eye(1 + len(steps)))
        return Derivatives(scores / first.coordinates.mean_weight, information, jacobian, by_group)

    def _leverage(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the mean model's information, in total and by group, which measures leverage."""
        sample, first = self.sample, self.first
        total, by_group = kink_information(sample, self.x, np.ones(len(self.x)))
        loaded = root.T @ sample.cross(first.panel.z, self.x)
        inner = root.T @ first.coordinates.z_cross @ root + first.spread**2 * np.eye(len(root))
        shrunk = np.linalg.solve(inner, loaded)
        total -= np.tensordot(loaded * sample.weights[:, None, None], shrunk, ([0, 1], [0, 1]))
        return total, None if by_group is None else by_group - loaded.mT @ shrunk

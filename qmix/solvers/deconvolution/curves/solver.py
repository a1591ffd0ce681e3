"""Deconvolution for a curve: its own parts of the two steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmix.core.records import Estimates, OnIteration, Problem, Solution
from qmix.core.sample import Sample
from qmix.solvers.deconvolution.curves import starts
from qmix.solvers.deconvolution.curves.likelihood import CurveLikelihood
from qmix.solvers.deconvolution.curves.protocols import CurveSolver
from qmix.solvers.deconvolution.curves.responses import remarks_on_wild, screened
from qmix.solvers.deconvolution.curves.rules import is_lattice
from qmix.solvers.deconvolution.curves.second_step import CurveCheckLoss, CurvePosterior, RowLosses
from qmix.solvers.deconvolution.first_step import FirstFit
from qmix.solvers.deconvolution.remarks import among_censored
from qmix.solvers.deconvolution.second_step import Minimum, minimize
from qmix.solvers.deconvolution.solver import DeconvolutionSolver, TwoSteps
from qmix.solvers.deconvolution.standard_errors import (
    FirstStepInfluence,
    SecondStepTerms,
    first_step_influence,
    mean_model_information,
)

_DIFFERENCE_STEP = 1e-4  # In standard errors. The curve's slopes are differences already.
# A squared distance in standard errors, for each parameter. Sobol's points can do no better.
_SAMPLED_TOLERANCE = 0.02

_LEFT_OUT = (
    "No parameter moves the curve in {count} of the rows, as before a dose. They are left out of "
    "the errors' law, the log-likelihood and the scale."
)
_ROUGH = (
    "The groups' effects are too far from normal, given their rows, to integrate well, so the "
    "sandwich errors may be far out. Use bootstrap(), or fewer random effects."
)


@dataclass(frozen=True)
class CurveDeconvolutionSolver:
    """The options of deconvolution, and the nonlinear family's solver, which gives the start."""

    steps: DeconvolutionSolver
    curve_solver: CurveSolver

    def prepare(self, sample: Sample, replicate: bool = False) -> Problem:
        """Return the problem for this sample."""
        return CurveDeconvolutionProblem(self, sample, replicate)


class CurveDeconvolutionProblem(TwoSteps):
    """The estimator for a curve. Both steps have the standard form of its tangent model."""

    likelihood: CurveLikelihood
    starts = starts

    def __init__(self, solver: CurveDeconvolutionSolver, sample: Sample, replicate: bool) -> None:
        super().__init__(solver.steps, sample, replicate)
        self._curve_problem = solver.curve_solver.prepare(sample, replicate)

        def begin(rows: Sample) -> Any:
            return solver.curve_solver.prepare(rows, replicate).begin(0.5, None)[0]

        with np.errstate(all="ignore"):
            rows, wild, coordinates = screened(sample, begin)
            self.likelihood = CurveLikelihood(coordinates.curve, rows, coordinates, wild)
        if not is_lattice(coordinates.k):
            self.least_tolerance = _SAMPLED_TOLERANCE * (
                coordinates.p + solver.steps.structure.n_params
            )
        self.to_params = coordinates.to_params
        self.origin = np.linalg.solve(self.to_params, coordinates.origin)

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Minimize the expected check loss over each group's posterior.

            beta = argmin sum_ij w_i E[rho_q(y_ij - f(beta + b_i)) | y_i]

        The search starts from the first step, so a fit is the same alone as in a grid.
        """
        fit = self.fit_first_step(start, on_iteration)
        root = self.likelihood.coordinates.to_effects @ fit.integrals.parameters.root
        effects = fit.integrals.moments.mean @ root.T
        with np.errstate(all="ignore"):  # A node or a trial step may leave the curve's domain.
            loss = CurveCheckLoss(self.likelihood, self._posterior, effects, q)
            minimum = minimize(
                loss, loss.start_from_fitted_law(), self.solver.maxiter, on_iteration
            )
            return self._curve_problem.with_curve_alarms(self._solution(fit, loss, minimum))

    @cached_property
    def _posterior(self) -> CurvePosterior:
        fit = self.fit_first_step(None)
        parameters, placements = fit.integrals[:2]
        return CurvePosterior(self.likelihood, parameters, fit.level, placements)

    @property
    def _level_of_differences(self) -> int:
        """A derivative needs fewer nodes than a maximum, and the sandwich takes very many."""
        return max(self.fit_first_step(None).level - 1, 0)

    @cached_property
    def _influence(self) -> FirstStepInfluence:
        fit = replace(self.fit_first_step(None), level=self._level_of_differences)
        return first_step_influence(self.likelihood, fit)

    def _remarks_on(
        self, fit: FirstFit, estimates: Estimates, loss: CurveCheckLoss, minimum: Minimum
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        left_out = int((~self.likelihood.counted).sum())
        notes = (_LEFT_OUT.format(count=left_out),) if left_out else ()
        alarms: tuple[str, ...] = (
            (_ROUGH,) if fit.outcome == "converged" and not fit.lattice_agrees else ()
        )
        # A row counts for as much as it moves the curve, however narrow its errors are.
        lengths = np.linalg.norm(loss.x, axis=1)
        density = loss.row_weights * minimum.losses.density * lengths**2
        directions = loss.x / np.where(lengths > 0, lengths, 1.0)[:, None]
        wild_notes, wild_alarms = remarks_on_wild(self.sample, self.likelihood.wild, loss.q)
        alarms += wild_alarms + among_censored(self.sample, density, directions)
        return notes + wild_notes, alarms

    def _terms(self, fit: FirstFit, loss: CurveCheckLoss, minimum: Minimum) -> SecondStepTerms:
        likelihood = self.likelihood

        def totals(found: RowLosses) -> np.ndarray:
            return loss.row_weights @ np.column_stack([found.scores, found.losses.loss])

        def totals_after(step: np.ndarray) -> np.ndarray:
            parameters = fit.family.parameters(fit.value.theta + step)
            placements = likelihood.integrator.placements_for(parameters, fit.integrals)
            posterior = CurvePosterior(
                likelihood, parameters, self._level_of_differences, placements
            )
            return totals(loss.by_row(minimum.beta, minimum.bandwidth, posterior))

        smoothed = loss.by_row(minimum.beta, minimum.bandwidth, curvature=True)
        assert smoothed.curvature is not None
        moved = np.array([totals_after(_DIFFERENCE_STEP * axis) for axis in self._influence.axes])
        sharp = loss.by_row(minimum.beta, loss.least_blur)
        excess = (sharp.losses.loss - minimum.mean_loss) * likelihood.counted
        # In the mean model, each row is divided by its own spread.
        factors = (likelihood.error_sd * likelihood.coordinates.unit / loss.scale)[:, None]
        z = factors * loss.z @ fit.integrals.parameters.root
        return SecondStepTerms(
            direct=self.sample.by_group(np.column_stack([sharp.scores, excess])),
            changes=(moved - totals_after(0 * fit.value.theta)) / _DIFFERENCE_STEP,
            gradient=totals(smoothed)[:-1],
            curvature=smoothed.curvature,
            information=mean_model_information(self.sample, likelihood, factors * loss.x, z),
        )

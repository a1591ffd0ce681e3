"""The deconvolution estimator: its two steps, joined into a solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qmix.core.covariance import Structure
from qmix.core.posterior import KeptPosterior, Posterior
from qmix.core.qr import orthonormalizer
from qmix.core.records import Convergence, Estimates, OnIteration, Problem, Solution
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth
from qmix.solvers.deconvolution import starts
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.deconvolution.first_step import SELECTION, FirstFit, FirstStep
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood
from qmix.solvers.deconvolution.protocols import Likelihood, Starts
from qmix.solvers.deconvolution.remarks import Remarks, among_censored
from qmix.solvers.deconvolution.second_step import ExpectedCheckLoss, Minimum, Penalty, minimize
from qmix.solvers.deconvolution.standard_errors import (
    FirstStepInfluence,
    SecondStepTerms,
    first_step_influence,
    stacked_derivatives,
    terms_of_lines,
)
from qmix.solvers.shared.ascent import MAXITER, Log

# An effect's spread that the data cannot tell from zero, in SDs of a group's mean error. Beyond
# this many groups it falls as their fourth root, as does the error of an SD that is truly zero.
_NEGLIGIBLE_SPREAD = 0.02
_NEGLIGIBLE_SPREAD_GROUPS = 200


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
    smooths: Sequence[Smooth] = ()

    def prepare(self, sample: Sample, replicate: bool = False) -> Problem:
        """Return the problem for this sample."""
        problem = DeconvolutionProblem(self, sample, replicate)
        problem.sketch = sample.z.shape[1] > 1  # One effect has too few nodes for it to gain.
        return problem


class TwoSteps:
    """The estimator on one sample, for any model. The first step is taken once, for every quantile.

    A model's subclass sets the attributes below, and supplies `solve`, `_remarks_on` and `_terms`.
    In the second step's standard form, ``params = to_params @ (origin + beta)``.
    """

    likelihood: Likelihood
    to_params: np.ndarray
    origin: np.ndarray
    starts: Starts = starts
    least_tolerance = 0.0
    sketch = False  # See `FirstStep`.

    def __init__(self, solver: DeconvolutionSolver, sample: Sample, replicate: bool) -> None:
        self.solver = solver
        self.sample = sample
        self.replicate = replicate
        self._fit: FirstFit | None = None
        self._selection = np.zeros((0, len(SELECTION)))

    def fit_first_step(
        self, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> FirstFit:
        """Take the first step, once, for all quantiles to share.

        A bootstrap replicate keeps the family of its `start`. Any other fit ignores `start`.
        """
        if self._fit is None:
            first_step = FirstStep(
                self.likelihood,
                self.solver.maxiter,
                self.starts,
                self.sketch,
                least_tolerance=self.least_tolerance,
            )
            with np.errstate(all="ignore"):  # A trial step may overflow; the search then backs off.
                if self.replicate and start is not None:
                    self._fit = first_step.refit(start, on_iteration)
                else:
                    self._fit, self._selection = first_step.select(
                        on_iteration, self._is_beyond_help
                    )
        return self._fit

    def _remarks_on(
        self, fit: FirstFit, estimates: Estimates, loss: Any, minimum: Minimum
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the notes and the alarms."""
        raise NotImplementedError

    def _is_beyond_help(self, fit: FirstFit) -> bool:
        """Tell whether the fit must warn of a fault that no more components could cure."""
        return False

    def _terms(self, fit: FirstFit, loss: Any, minimum: Minimum) -> SecondStepTerms:
        """Return the second step's part in the sandwich."""
        raise NotImplementedError

    @cached_property
    def _influence(self) -> FirstStepInfluence:
        return first_step_influence(self.likelihood, self.fit_first_step(None))

    def _solution(self, fit: FirstFit, loss: Any, minimum: Minimum) -> Solution:
        """Return both steps' results in the data's units."""
        coordinates = self.likelihood.coordinates
        moments = fit.integrals.moments
        root, law = self.likelihood.to_data_units(fit.family, self._without_negligible(fit))
        params = self.to_params @ (self.origin + minimum.beta)
        scale = minimum.mean_loss * coordinates.unit
        estimates = Estimates(loss.q, params, root @ root.T, scale, law)
        notes, alarms = self._remarks_on(fit, estimates, loss, minimum)
        derivatives = None
        if self.solver.errors and not self.replicate:
            terms = self._terms(fit, loss, minimum)
            derivatives = stacked_derivatives(
                self.likelihood, self._influence, terms, self.to_params, bool(self.solver.smooths)
            )
        mean_row = loss.row_weights @ self.sample.x / loss.row_weights.sum()
        return Solution(
            estimates,
            llf=self.likelihood.llf(fit.integrals),
            llf_error=fit.llf_error,
            n_free=fit.family.size,
            effects=moments.mean @ root.T,
            effects_cov=root @ moments.cov @ root.T,
            convergence=self._convergence(fit, minimum, estimates),
            derivatives=derivatives,
            undetermined=coordinates.undetermined,
            notes=notes,
            alarms=alarms,
            details=DeconvolutionDetails(self._selection, mean_row),
        )

    def _without_negligible(self, fit: FirstFit) -> np.ndarray:
        """Return theta, with the effects' parameters that are as good as zero made zero."""
        theta = fit.value.theta.copy()
        params = theta[len(theta) - self.solver.structure.n_params :]
        groups = self._groups_by_parameter()
        least = _NEGLIGIBLE_SPREAD * self.likelihood.error_sd / np.sqrt(len(self.sample.y) / groups)
        least /= np.maximum(groups / _NEGLIGIBLE_SPREAD_GROUPS, 1) ** 0.25
        params[np.abs(params) < least] = 0.0
        return theta

    def _groups_by_parameter(self) -> np.ndarray:
        """Return how many groups each of the effects' parameters describes."""
        return np.full(self.solver.structure.n_params, self.sample.n_groups)

    def _convergence(self, fit: FirstFit, minimum: Minimum, estimates: Estimates) -> Convergence:
        """Join the logs. The objective is the first step's, and the coefficients the second's.

        The first step's iterations record it with the penalty, and the second step's without.
        """
        coordinates = self.likelihood.coordinates
        structure = self.solver.structure
        spreads = np.array(fit.log.thetas)[:, -structure.n_params :]
        roots = coordinates.to_effects @ np.tensordot(spreads, structure.basis, 1)
        params_and_scale = ((0, 0), (len(estimates.params), 1))
        first_rows = np.pad((roots**2).sum(axis=2), params_and_scale, constant_values=np.nan)
        first_totals = [self.likelihood.in_data_units(total) for total in fit.log.totals]
        params = (self.origin + np.array(minimum.log.thetas)) @ self.to_params.T
        held = np.tile([*np.diag(estimates.cov_re), estimates.scale], (len(params), 1))
        joined = Log(
            minimum.log.maxiter,
            evaluations=fit.log.evaluations + minimum.log.evaluations,
            totals=first_totals + [self.likelihood.llf(fit.integrals)] * len(params),
            thetas=[*first_rows, *np.hstack([params, held])],
            stages={"error law": 0, "quantile": len(first_totals)},
        )
        outcome = minimum.outcome if fit.outcome == "converged" else fit.outcome
        return joined.convergence(outcome, np.asarray)


class DeconvolutionProblem(TwoSteps):
    """The estimator for a linear model.

    The second step has a standard form of its own, since the first may add a constant to x and
    pull responses in.
    """

    likelihood: PenalizedLikelihood

    def __init__(self, solver: DeconvolutionSolver, sample: Sample, replicate: bool) -> None:
        super().__init__(solver, sample, replicate)
        self.likelihood = self._make_likelihood()
        coordinates = self.likelihood.coordinates
        panel = coordinates.panel
        to_x = orthonormalizer(sample.x)
        x = sample.x @ to_x
        self.to_params = to_x * coordinates.unit
        self.origin = x.T @ coordinates.sample.y / len(x) / coordinates.unit
        y = sample.y / coordinates.unit - x @ self.origin
        self.rows = Sample(
            y, x, panel.z, panel.offsets, coordinates.weights, row_weights=sample.row_weights
        )
        self._remarks = Remarks(sample, coordinates.sample.y)

    def _make_likelihood(self) -> PenalizedLikelihood:
        return PenalizedLikelihood(self.sample, self.solver.structure, self.solver.smooths)

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Minimize the expected check loss over each group's posterior.

            beta = argmin sum_ij w_i E[rho_q(y_ij - x_ij' beta - z_ij' b_i) | y_i]

        The loss is convex, so only the first step has a use for `start`.
        """
        return self._solve(q, start, None, on_iteration)

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Minimize that loss, in the data's units, plus ``sum_c penalty_c beta_c^2 / 2``."""
        coordinates = self.likelihood.coordinates
        stiffness = (self.to_params.T * penalty) @ self.to_params
        stiffness /= coordinates.unit * coordinates.mean_weight
        return self._solve(q, start, Penalty(stiffness, -self.origin), on_iteration)

    def rough_information(self, q: float) -> np.ndarray:
        """Return ``f sum_j w_j x_j^2``, with f the density of normal errors at their quantile."""
        sample = self.sample
        sd = self.likelihood.error_sd * self.likelihood.coordinates.unit
        density = np.exp(-0.5 * special.ndtri(q) ** 2) / (np.sqrt(2 * np.pi) * sd)
        return density * (sample.by_row(sample.weights) @ sample.x**2)

    def _solve(
        self,
        q: float,
        start: Estimates | None,
        penalty: Penalty | None,
        on_iteration: OnIteration | None,
    ) -> Solution:
        fit = self.fit_first_step(start, on_iteration)
        latent = self.likelihood.latent(fit.integrals.parameters)
        error_sd = self.likelihood.error_sd
        loss = ExpectedCheckLoss(self._posterior, self.rows, q, error_sd, latent, penalty)
        stiffness = 0.0 if penalty is None else penalty.stiffness
        first = loss.start_from_posterior_means()
        minimum = minimize(loss, first, self.solver.maxiter, on_iteration, stiffness)
        return self._solution(fit, loss, minimum)

    @cached_property
    def _posterior(self) -> Posterior:
        fit = self.fit_first_step(None)
        return KeptPosterior(self.likelihood.posterior(fit.integrals, fit.level))

    def _remarks_on(
        self, fit: FirstFit, estimates: Estimates, loss: ExpectedCheckLoss, minimum: Minimum
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        notes, alarms = self._remarks.on(fit, NormalMixtureLines.of(estimates), loss.q)
        density = loss.row_weights * minimum.losses.density
        return notes, alarms + among_censored(self.sample, density, loss.rows.x)

    def _is_beyond_help(self, fit: FirstFit) -> bool:
        _, lines = self.likelihood.to_data_units(fit.family, fit.value.theta)
        return self._remarks.sits_on_a_limit(lines)

    def _terms(self, fit: FirstFit, loss: ExpectedCheckLoss, minimum: Minimum) -> SecondStepTerms:
        return terms_of_lines(self.sample, self.likelihood, fit, self._influence, loss, minimum)

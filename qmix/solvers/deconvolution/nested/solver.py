"""Deconvolution with two nested factors: the two steps by patient, and the results by level."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmix.core.records import Problem, Solution
from qmix.core.sample import Sample
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES
from qmix.solvers.deconvolution.first_step import FirstFit
from qmix.solvers.deconvolution.nested.likelihood import NestedLikelihood
from qmix.solvers.deconvolution.nested.nesting import Nesting
from qmix.solvers.deconvolution.nested.normal_model import NormalPosterior
from qmix.solvers.deconvolution.second_step import ExpectedCheckLoss, Minimum
from qmix.solvers.deconvolution.solver import DeconvolutionProblem, DeconvolutionSolver
from qmix.solvers.deconvolution.standard_errors import SecondStepTerms


@dataclass(frozen=True, kw_only=True)
class NestedSolver(DeconvolutionSolver):
    """The options of deconvolution with two nested factors."""

    widths: tuple[int, ...]  # How many effects each factor has.
    outermost: int  # Which of the two is the clinic.

    def prepare(self, sample: Sample, replicate: bool = False) -> Problem:
        """Return the problem for a sample whose groups are the clinics."""
        return NestedProblem(self, Nesting.of(sample, self.widths, self.outermost), replicate)


class NestedProblem(DeconvolutionProblem):
    """The estimator on one nested sample."""

    def __init__(self, solver: NestedSolver, nesting: Nesting, replicate: bool) -> None:
        self.nesting = nesting
        super().__init__(solver, nesting.patients, replicate)

    def _make_likelihood(self) -> NestedLikelihood:
        return NestedLikelihood(self.nesting, self.solver.structure, self.solver.smooths)

    def _groups_by_parameter(self) -> np.ndarray:
        nesting = self.nesting
        of_clinics = self.solver.structure.basis[:, nesting.outer].any(axis=(1, 2))
        return np.where(of_clinics, nesting.n_clinics, self.sample.n_groups)

    def _normal(self, root: np.ndarray) -> NormalPosterior:
        """Return the posterior that normal errors would give, in standard form."""
        rows = self.rows
        zz = rows.cross(rows.z, rows.z) / self.likelihood.error_sd**2
        return NormalPosterior(self.nesting, zz, root)

    def _terms(self, fit: FirstFit, loss: ExpectedCheckLoss, minimum: Minimum) -> SecondStepTerms:
        """Measure leverage by each clinic's ``X' V^-1 X`` in the nested normal model."""
        terms = super()._terms(fit, loss, minimum)
        rows = self.rows
        normal = self._normal(fit.integrals.parameters.root)
        left = normal.unabsorbed(rows, rows.x, self.likelihood.error_sd**-2)
        weights = self.sample.weights[self.nesting.firsts]
        clinics = replace(rows, offsets=rows.offsets[self.nesting.offsets], weights=weights)
        total = (left.T * clinics.by_row(weights)) @ rows.x
        by_clinic = None
        if len(weights) * total.size <= MOST_INFORMATION_ENTRIES:
            by_clinic = clinics.cross(left, rows.x)
            by_clinic = (by_clinic + by_clinic.mT) / 2
        return terms._replace(information=((total + total.T) / 2, by_clinic))

    def _solution(self, fit: FirstFit, loss: ExpectedCheckLoss, minimum: Minimum) -> Solution:
        """Give the effects a row for each level of each factor, and add up the scores by clinic."""
        solution = super()._solution(fit, loss, minimum)
        nesting = self.nesting
        derivatives = solution.derivatives
        if derivatives is not None:
            derivatives = replace(derivatives, scores=nesting.by_clinic(derivatives.scores))
        return replace(
            solution,
            effects=self._by_level(solution.effects),
            effects_cov=self._covariances_by_level(solution.effects_cov),
            sensitivity=self._by_level(self._sensitivity(fit)),
            derivatives=derivatives,
        )

    def _sensitivity(self, fit: FirstFit) -> np.ndarray:
        """Return how far the effects fall as the mean's line rises, were the errors normal."""
        coordinates = self.likelihood.coordinates
        root = fit.family.parameters(self._without_negligible(fit)).root
        cross = self.rows.cross(self.rows.z, self.sample.x) / self.likelihood.error_sd**2
        return coordinates.to_effects @ root @ self._normal(root).means(cross) / coordinates.unit

    def _by_level(self, values: np.ndarray) -> np.ndarray:
        """Split patients' values for each effect between the factors, with zeros elsewhere."""
        of_clinics = values[self.nesting.firsts]
        of_clinics[:, self.nesting.inner] = 0.0
        of_patients = values.copy()
        of_patients[:, self.nesting.outer] = 0.0
        return self._stacked(of_clinics, of_patients)

    def _covariances_by_level(self, cov: np.ndarray) -> np.ndarray:
        """Split them likewise. A patient keeps its covariance with its clinic."""
        outer = self.nesting.outer
        of_clinics = np.zeros((self.nesting.n_clinics, *cov.shape[1:]))
        of_clinics[:, outer, outer] = cov[self.nesting.firsts, outer, outer]
        of_patients = cov.copy()
        of_patients[:, outer, outer] = 0.0
        return self._stacked(of_clinics, of_patients)

    def _stacked(self, of_clinics: np.ndarray, of_patients: np.ndarray) -> np.ndarray:
        """List the levels in the sample's order, the factors one after another."""
        parts = [of_clinics, of_patients[np.argsort(self.nesting.codes)]]
        return np.concatenate(parts[::-1] if self.nesting.outer.start else parts)

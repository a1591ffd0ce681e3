"""The first step's objective for two nested factors. Its groups are the patients."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.posterior import Posterior
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth
from qmix.integrals.normal_mixture.integrator import Integrals
from qmix.integrals.normal_mixture.rows import Parameters
from qmix.solvers.deconvolution.family import Family
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood
from qmix.solvers.deconvolution.nested.integrator import NestedIntegrator
from qmix.solvers.deconvolution.nested.nesting import Nesting
from qmix.solvers.deconvolution.nested.normal_model import fit_nested_mean
from qmix.solvers.deconvolution.nested.posterior import NestedPosterior
from qmix.solvers.shared.ascent import Value
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.mean_fit import MeanFit


class NestedCoordinates(Coordinates):
    """The standard form of a sample whose groups are the patients of a `Nesting`."""

    def __init__(self, sample: Sample, structure: Structure, nesting: Nesting) -> None:
        super().__init__(sample, structure, True)  # The effects are normal.
        self._nesting = nesting

    @cached_property
    def undetermined(self) -> np.ndarray:
        """Which entries of the covariance the design leaves open, each factor by its own levels."""
        nesting = self._nesting
        of_clinics = nesting.by_clinic(self.z_cross)
        blocks = []
        for cross, own in ((of_clinics, nesting.outer), (self.z_cross, nesting.inner)):
            blocks.append(np.zeros_like(cross))
            blocks[-1][:, own, own] = cross[:, own, own]
        return self.structure.undetermined(np.concatenate(blocks), self.to_effects)

    @cached_property
    def mean_fit(self) -> MeanFit:
        """The rough fit of the nested model with normal errors, in standard form."""
        panel = self.panel
        rows = Sample(panel.y, panel.x, panel.z, panel.offsets, self.weights)
        return fit_nested_mean(self._nesting, rows)


class NestedLikelihood(PenalizedLikelihood):
    """The likelihood of two nested factors, and errors that are a mixture of normals."""

    def __init__(
        self, nesting: Nesting, structure: Structure, smooths: Sequence[Smooth] = ()
    ) -> None:
        self.nesting = nesting
        super().__init__(nesting.patients, structure, smooths)

    def _standard_form(self, sample: Sample) -> Coordinates:
        return NestedCoordinates(sample, self.structure, self.nesting)

    @cached_property
    def _integrator(self) -> NestedIntegrator:  # type: ignore[override]
        return NestedIntegrator(self.nesting, self.panel, self.error_sd**-2)

    def integrate_from_prior(self, parameters: Parameters) -> Integrals:
        """Place the coarsest nodes, starting from the posterior that normal errors would give."""
        return self._integrator(parameters, 0, self._integrator.first_placements(parameters), True)

    def evaluate(
        self, family: Family, theta: np.ndarray, level: int, near: Integrals, move: bool
    ) -> tuple[Value, Integrals]:
        """Return the same as for one factor. Some parameters rest on the clinics alone."""
        value, integrals = super().evaluate(family, theta, level, near, move)
        return value._replace(least_groups=self.nesting.n_clinics), integrals

    def effects_used(self, cov: np.ndarray) -> float:
        """Return how many rows the effects use up. A clinic's count once, not for each patient."""
        nesting = self.nesting
        used = self.weights[:, None] * (1 - np.einsum("gii->gi", cov))
        return float(used[:, nesting.inner].sum() + used[nesting.firsts, nesting.outer].sum())

    def posterior(self, integrals: Integrals, level: int) -> Posterior:
        """Return the patients' joint posterior of both factors' effects, in standard form."""
        return NestedPosterior(self._integrator, integrals, level)

    def posterior_near(self, near: Integrals, level: int, parameters: Parameters) -> Posterior:
        """Return it at other `parameters`. It is smooth in them, and so can be differenced."""
        placements = self._integrator.placements_for(parameters, near)
        return self.posterior(self._integrator(parameters, level, placements, False), level)

"""The first step's objective on one sample, in standard form, with the maps to the data's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.posterior import Posterior
from qmix.core.records import Estimates
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth, broad_columns
from qmix.integrals.check_loss import EXACT, Latent
from qmix.integrals.normal_mixture.integrator import Integrals, Integrator
from qmix.integrals.normal_mixture.lattice import Placements
from qmix.integrals.normal_mixture.posterior import LatticePosterior
from qmix.integrals.normal_mixture.rows import Panel, Parameters, finite_reach, floored_sd
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.deconvolution.family import BroadFamily, Family
from qmix.solvers.deconvolution.responses import pulled_in, rounding_step
from qmix.solvers.shared.ascent import Value
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.residuals import weighted_quantile

# Both are in units of the errors' typical SD.
_LEAST_FLOOR = 0.05  # Of a component's SD. With no floor the likelihood has no maximum.
_NARROW_SD = 0.2  # The penalty begins to resist a component this narrow.

_NORMAL_DECILE_RANGE = 2.56  # From the first decile to the ninth, in SDs.
_LEAST_SD_PER_MEAN_SIZE = 0.2  # Ties may fill that whole range.
_SPAN_TOLERANCE = 1e-6  # A design that fits a column of ones this closely has a constant.
_LATTICE_NOISE = 2e-3  # Allowed in a group's log-likelihood, which jumps when its lattice moves.


class PenalizedLikelihood:
    """The likelihood of normal effects and errors that are a mixture of normals.

    Attributes
    ----------
    coordinates : Coordinates
        The sample in standard form, with wild responses pulled in.
    error_sd : float
        The errors' typical SD, in standard form.
    floor : float
        The least SD of a component, likewise: half the step to which the response is rounded, held
        between `_LEAST_FLOOR` times `error_sd` and `error_sd` itself.
    """

    def __init__(
        self, sample: Sample, structure: Structure, smooths: Sequence[Smooth] = ()
    ) -> None:
        self.structure = structure
        # A spread needs a constant, even where the quantile has none.
        self._adds_constant = not _spans_constant(sample.x)
        x = np.column_stack([np.ones(len(sample.x)), sample.x]) if self._adds_constant else sample.x
        self.coordinates = self._standard_form(replace(sample, y=pulled_in(sample), x=x))
        self._is_broad = np.r_[
            np.ones(int(self._adds_constant), bool), broad_columns(smooths, sample.x.shape[1])
        ]
        reach = finite_reach(sample.reach, self.coordinates.unit)
        self.panel = Panel(*self.coordinates.panel[:4], reach, self.coordinates.panel.row_weights)
        self.weights = self.coordinates.weights
        self.row_weights = sample.overall_weights(self.weights)
        self._intervals = float(self.row_weights @ ~sample.is_exact)
        self.error_sd = _typical_sd(self.coordinates.mean_fit.errors, self.row_weights)
        # Components half a rounding step wide gain nothing by sitting on the rounded values.
        step = rounding_step(sample.y[sample.is_exact]) / self.coordinates.unit
        self.floor = float(np.clip(0.5 * step, _LEAST_FLOOR * self.error_sd, self.error_sd))

    def _standard_form(self, sample: Sample) -> Coordinates:
        return Coordinates(sample, self.structure, True)

    @cached_property
    def _integrator(self) -> Integrator:
        sample = self.coordinates.sample
        zx = sample.cross(sample.weighted(self.panel.z), self.panel.x)
        return Integrator(self.panel, self.coordinates.z_cross, zx, self.error_sd**-2)

    def family(self, n_components: int, free: bool, floor: float) -> Family:
        """Return a family of laws on this sample's design."""
        narrow_sd = _NARROW_SD * self.error_sd
        fields = n_components, free, self.coordinates.p, floor, narrow_sd, self.structure
        if self._is_broad.all():
            return Family(*fields)
        lines = np.linalg.inv(self.coordinates.to_params)[:, self._is_broad]
        return BroadFamily(*fields, np.linalg.qr(lines)[0])

    def integrate_from_prior(self, parameters: Parameters) -> Integrals:
        """Place each group's coarsest lattice, where no earlier point can guide it."""
        placements = Placements.prior(len(self.weights), len(parameters.root))
        return self._integrator(parameters, 0, placements, True)

    def evaluate(
        self, family: Family, theta: np.ndarray, level: int, near: Integrals, move: bool
    ) -> tuple[Value, Integrals]:
        """Return ``(sum_i w_i log L_i + penalty) / mean(w)``, with its gradient by theta.

        The lattices are of this `level`, and are placed from a point `near` theta. With `move`,
        those that have lost their posterior follow it. The groups' scores have no penalty.
        """
        parameters = family.parameters(theta)
        placements = self._integrator.placements_for(parameters, near)
        integrals = self._integrator(parameters, level, placements, move)
        moments = integrals.moments
        jacobian = family.jacobian(theta, parameters)
        noise = _LATTICE_NOISE * np.sqrt(len(self.weights))
        value = Value.of(theta, moments.loglik, moments.scores @ jacobian, self.weights, noise)
        penalty, penalty_scores = family.penalty(parameters)
        weight = 1 / self.coordinates.mean_weight
        total = value.total + weight * penalty
        gradient = value.gradient + weight * penalty_scores @ jacobian[: len(penalty_scores)]
        return value._replace(total=total, gradient=gradient), integrals

    def llf(self, integrals: Integrals) -> float:
        """Return the log-likelihood in the data's units, with no penalty."""
        return self.in_data_units(self.weights @ integrals.moments.loglik)

    def in_data_units(self, total: float) -> float:
        """Convert a log-likelihood. Unlike a density, an interval's probability has no unit."""
        return self.coordinates.llf(total + self._intervals * np.log(self.coordinates.unit))

    def effects_used(self, cov: np.ndarray) -> float:
        """Return how many rows the effects use up, given each group's ``Cov[u]``."""
        return float(self.weights @ (cov.shape[1] - np.einsum("gii->g", cov)))

    def posterior(self, integrals: Integrals, level: int) -> Posterior:
        """Return the groups' posterior at the point of these integrals, in standard form."""
        parameters, placements, moments = integrals
        return LatticePosterior(self.panel, parameters, level, placements, moments.mean)

    def posterior_near(self, near: Integrals, level: int, parameters: Parameters) -> Posterior:
        """Return it at other `parameters`. It is smooth in them, and so can be differenced."""
        placements = self._integrator.placements_for(parameters, near)
        return LatticePosterior(self.panel, parameters, level, placements)

    def latent(self, parameters: Parameters) -> Latent:
        """Return what the second step needs of responses that stand for intervals."""
        panel = self.panel
        if not len(panel.reach):
            return EXACT
        gaps = panel.y[:, None] - panel.x @ parameters.means.T
        sds = floored_sd(panel.x @ parameters.spreads.T, parameters.floor)
        return Latent(panel.reach, gaps, sds, parameters.log_masses)

    def to_data_units(
        self, family: Family, theta: np.ndarray
    ) -> tuple[np.ndarray, NormalMixtureLines]:
        """Return the root of the effects' covariance, and the errors' law."""
        coordinates = self.coordinates
        parameters = family.parameters(theta)
        constant = ((0, 0), (0 if self._adds_constant else 1, 0))
        lines = NormalMixtureLines(
            means=np.pad(parameters.means @ coordinates.to_params.T + coordinates.origin, constant),
            spreads=np.pad(parameters.spreads @ coordinates.to_params.T, constant),
            masses=np.exp(parameters.log_masses),
            floor=parameters.floor * coordinates.unit,
            free=family.free,
        )
        return coordinates.to_effects @ parameters.root, lines

    def from_data_units(self, estimates: Estimates) -> tuple[Family, Parameters]:
        """Return the family and the parameters of an earlier fit."""
        coordinates = self.coordinates
        lines = NormalMixtureLines.of(estimates)
        first = 0 if self._adds_constant else 1
        centred_means = lines.means[:, first:] - coordinates.origin
        means = np.linalg.solve(coordinates.to_params, centred_means.T).T
        spreads = np.linalg.solve(coordinates.to_params, lines.spreads[:, first:].T).T
        theta = coordinates.theta(replace(estimates, params=coordinates.origin))
        root = self.structure.root(theta[coordinates.p : -1])
        floor = float(lines.floor / coordinates.unit)
        family = self.family(len(means), lines.free, floor)
        return family, Parameters(means, spreads, np.log(lines.masses), floor, root)


def _spans_constant(x: np.ndarray) -> bool:
    """Tell whether some combination of the columns is constant."""
    scaled = x / np.abs(x).max(axis=0)
    ones = np.ones(len(scaled))
    resid = ones - scaled @ np.linalg.lstsq(scaled, ones, rcond=None)[0]
    return not np.abs(resid).max() > _SPAN_TOLERANCE


def _typical_sd(errors: np.ndarray, weights: np.ndarray) -> float:
    """Return the SD of a normal law whose outer deciles are as far apart as the errors' are."""
    low, high = weighted_quantile(errors, weights, np.array([0.1, 0.9]))
    least = _LEAST_SD_PER_MEAN_SIZE * float(np.abs(errors).mean())
    return max((high - low) / _NORMAL_DECILE_RANGE, least)

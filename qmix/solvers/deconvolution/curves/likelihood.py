"""The objective of a curve's first step on one sample, with the maps to the data's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmix.core.records import Estimates
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.curves.family import CurveFamily, Frame, Parameters
from qmix.solvers.deconvolution.curves.integrator import Integrals, Integrator
from qmix.solvers.deconvolution.curves.protocols import Curve
from qmix.solvers.deconvolution.curves.rules import is_lattice
from qmix.solvers.shared.ascent import Value, on_grid
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.residuals import typical_size

_SD_PER_MEDIAN_SIZE = 1.48  # Of a normal law.
# In the errors' typical SD, for one to four effects. The penalty begins to resist a component this
# narrow. It gives a posterior sharp ridges, which nodes resolve less well in more dimensions.
_NARROW_SD = (0.2, 0.2, 0.5, 0.8)
_NODE_NOISE = 0.5  # Of the error of as many random nodes: a likelihood's jump when its nodes move.
_LATTICE_NOISE = 0.02  # Likewise.
_LEAST_SINGULAR_VALUE = 1e-7  # Of standardized columns. Parameters may share a covariate.
_UNMOVED = 1e-12  # Of the curve's size. A smaller change is rounding.


class CurveLikelihood:
    """The likelihood of a curve with normal effects, and errors that are a mixture of normals.

    Attributes
    ----------
    coordinates : Coordinates
        Those of the linear model that is tangent to the pooled fit.
    counted : ndarray of bool
        Which rows the fit reads. At the rest no parameter moves the curve, as before a dose. They
        say nothing of it, and their errors of exactly zero would leave the likelihood no maximum.
    wild : ndarray of bool
        The counted rows that only the second step reads: see `responses`.
    sample : Sample
        In the data's units. A row that is wild or not counted reaches without limit both ways.
    reach : ndarray, shape (rows, 2)
        That of the second step, in which a wild row is exact.
    error_sd : float
        The errors' typical SD, in standard form.
    """

    floor = 0.0  # The penalty alone keeps components open.

    def __init__(
        self, curve: Curve, sample: Sample, coordinates: Coordinates, wild: np.ndarray
    ) -> None:
        self.curve = curve
        self.coordinates = coordinates
        self.counted = _is_moved(curve, sample, coordinates.origin)
        reach = np.zeros((len(sample.y), 2)) if sample.reach is None else sample.reach
        reach = np.where(self.counted[:, None], reach, np.inf)
        self.wild = wild & self.counted
        self.reach = np.where(self.wild[:, None], 0.0, reach)
        self.sample = replace(sample, reach=np.where(self.wild[:, None], np.inf, reach))
        self.weights = coordinates.weights
        self.row_weights = sample.by_row(self.weights) * self.counted
        errors = coordinates.mean_fit.errors[self.counted]
        self.error_sd = _SD_PER_MEDIAN_SIZE * typical_size(errors)
        size = typical_size(curve.value(sample, coordinates.origin)[self.counted])
        to_spread, from_spread = _spread_design(sample.x[self.counted])
        self.frame = Frame(coordinates, to_spread, from_spread, size or coordinates.unit)
        self.integrator = Integrator(curve, self.sample, coordinates.to_effects)

    def family(self, n_components: int, free: bool, floor: float) -> CurveFamily:
        """Return a family of laws. A curve's have one shape and no floor."""
        narrow_sd = _NARROW_SD[self.coordinates.k - 1] * self.error_sd
        return CurveFamily(n_components, self.frame, narrow_sd)

    def integrate_from_prior(self, parameters: Parameters) -> Integrals:
        """Place each group's nodes, where no earlier point can guide them."""
        integrals = self.integrator(parameters, 0, self.integrator.at_modes(parameters), True)
        if not np.isfinite(integrals.moments.scores).all():
            raise DataError(
                "The curve is not finite near the start for some group. Write a parameter that "
                "must be positive as exp(log_value), or change the start."
            )
        return integrals

    def evaluate(
        self, family: CurveFamily, theta: np.ndarray, level: int, near: Integrals, move: bool
    ) -> tuple[Value, Integrals]:
        """Return ``(sum_i w_i log L_i + penalty) / mean(w)``, as `PenalizedLikelihood` does."""
        if move:
            theta = on_grid(theta, self.error_sd, len(self.row_weights))
        parameters = family.parameters(theta)
        try:
            integrals = self.integrator.following(parameters, level, near, move)
        except np.linalg.LinAlgError:  # A trial step overflowed, and the search must back off.
            scores = np.zeros((len(self.weights), len(theta)))
            return Value(theta, -np.inf, np.zeros(len(theta)), scores), near
        scores = family.scores(parameters.law, integrals.moments.scores)
        noise = (_LATTICE_NOISE if is_lattice(self.coordinates.k) else _NODE_NOISE) * np.sqrt(
            self.weights**2 @ (1 / integrals.moments.effective_nodes)
        )
        value = Value.of(theta, integrals.moments.loglik, scores, self.weights, noise)
        penalty, by_theta = family.penalty(theta, parameters.law)
        weight = 1 / self.coordinates.mean_weight
        total = value.total + weight * penalty
        return value._replace(total=total, gradient=value.gradient + weight * by_theta), integrals

    def llf(self, integrals: Integrals) -> float:
        """Return the log-likelihood of the counted rows, with no penalty."""
        return self.in_data_units(self.weights @ integrals.moments.loglik)

    def in_data_units(self, total: float) -> float:
        """Convert a log-likelihood, which lacks only the weights' own size."""
        return float(self.coordinates.mean_weight * total)

    def to_data_units(
        self, family: CurveFamily, theta: np.ndarray
    ) -> tuple[np.ndarray, CurveErrors]:
        """Return the root of the effects' covariance, and a law whose e has a variance of one."""
        law, root = family.parameters(theta)
        sd = np.sqrt(law.masses @ (law.means**2 + law.sds**2))
        log_spread = np.r_[law.log_spread[0] + np.log(sd), law.log_spread[1:]]
        law = law._replace(log_spread=log_spread, means=law.means / sd, sds=law.sds / sd)
        return self.coordinates.to_effects @ root, law

    def from_data_units(self, estimates: Estimates) -> tuple[CurveFamily, Parameters]:
        """Return the family and the parameters of an earlier fit."""
        coordinates = self.coordinates
        law = CurveErrors.of(estimates)
        root = coordinates.structure.root(coordinates.theta(estimates)[coordinates.p : -1])
        return self.family(len(law.masses), False, self.floor), Parameters(law, root)


def _is_moved(curve: Curve, sample: Sample, beta: np.ndarray) -> np.ndarray:
    """Tell at which rows some parameter moves the curve.

    A row that only a long step would move, as in a lag, counts unless it lies on the curve.
    """
    values, by_params, by_effects = curve.slopes(sample, beta)
    rounding = _UNMOVED * np.abs(values).max()
    phi = curve.parameters(sample, beta)
    moved_afar = np.zeros(len(values), bool)
    for index, unit in enumerate(curve.units):
        shifted = curve.shifted(sample, phi, index, unit * np.array([[-1.0, 1.0]]))
        moved_afar |= (np.abs(shifted - values[:, None]) > rounding).any(axis=1)
    off_curve = np.abs(sample.y - values) > rounding
    return by_params.any(axis=1) | by_effects.any(axis=1) | (moved_afar & off_curve)


def _spread_design(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maps between gamma and the coefficients of an orthonormal design for it."""
    mean = x.mean(axis=0)
    varies = np.ptp(x, axis=0) > 0
    per_sd = varies / np.where(varies, x.std(axis=0), 1.0)
    _, values, axes = np.linalg.svd((x - mean) * per_sd / np.sqrt(len(x)), full_matrices=False)
    kept = values > _LEAST_SINGULAR_VALUE
    slopes = per_sd[:, None] * axes[kept].T / values[kept]
    to_spread = np.block([[np.ones(1), -mean @ slopes], [np.zeros((len(mean), 1)), slopes]])
    design = np.column_stack([np.ones(len(x)), x])
    return to_spread, (design @ to_spread).T @ design / len(x)

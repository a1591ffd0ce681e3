"""The standardized coordinates, theta, in which a curve is fitted, and where the fit starts."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.diagnostics import why_collinear
from qmix.solvers.nonlinear.modes import Modes, SmoothedLoss, find_modes
from qmix.solvers.nonlinear.peaks import MODE_TOLERANCE
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.mean_fit import MeanFit
from qmix.solvers.shared.residuals import EXACT_FIT

_START_EM_STEPS = 8  # A start need not converge.
# At the start, fractions of the pooled fit's residual variance. The effects share theirs equally,
# so that none starts out wild.
_START_EFFECTS_FRACTION = 0.5
_START_ERRORS_FRACTION = 0.25
_HUBER_SDS = 3  # The start's loss is quadratic up to this many SDs, so outliers do not sway it.
_LEAST_ERRORS_FRACTION = 1e-18  # With less of that variance left, the fit is exact.


class CurveCoordinates(Coordinates):
    """The coordinates of the linear model that is tangent to a curve at `beta`.

    Attributes
    ----------
    curve : Curve
    data : Sample
        The curve's own sample. The inherited `sample` is the tangent model's.
    """

    def __init__(
        self, curve: Curve, sample: Sample, structure: Structure, beta: np.ndarray
    ) -> None:
        tangent = curve.linearized(sample, beta)
        for block in structure.blocks:
            columns = slice(block.start, block.stop)
            if why := why_collinear(tangent.z[:, columns], curve.z_names[columns]):
                raise DataError(f"The data cannot identify the random effects: {why}. Use fewer.")
        super().__init__(tangent, structure, normal=True)
        self.curve = curve
        self.data = sample
        self.origin = beta

    def in_data_units(self, theta: np.ndarray, q: float) -> Point:
        """Return the beta, L and sigma that theta stands for."""
        beta = self.origin + self.to_params @ theta[: self.p]
        return Point(beta, self.root(theta), self.unit * float(np.exp(theta[-1])), q)

    def standard_loglik(self, loglik: np.ndarray) -> np.ndarray:
        """Return the groups' log-likelihoods for y / unit, given those for y."""
        return loglik + self.sample.weighted_sizes * np.log(self.unit)

    def scores(
        self, by_beta: np.ndarray, by_root: np.ndarray, by_log_scale: np.ndarray
    ) -> np.ndarray:
        """Return scores for theta by the chain rule, given those in the data's units."""
        by_spreads = np.tensordot(
            self.to_effects.T @ by_root, self.structure.basis, ([1, 2], [1, 2])
        )
        return np.column_stack([by_beta @ self.to_params, by_spreads, by_log_scale])

    def tangent(self, theta: np.ndarray, u: np.ndarray) -> Coordinates:
        """Return, in these coordinates, the linear model tangent to each group's curve at u.

        With X and Z the derivatives there, its response is y - eta + X (beta - origin) + Z b.
        """
        sample = self.data
        point = self.in_data_units(theta, 0.5)  # The quantile plays no part.
        effects = sample.by_row(u @ point.root.T)
        eta, x, z = self.curve.slopes(sample, point.beta, effects)
        y = sample.y - eta + x @ (point.beta - self.origin) + (z * effects).sum(axis=1)
        tangent = copy.copy(self)
        tangent.panel = self.panel._replace(
            y=np.nan_to_num(y) / self.unit,
            x=np.ascontiguousarray(x @ self.to_params / self.unit),
            z=np.ascontiguousarray(z @ self.to_effects / self.unit),
        )
        return tangent

    def _default_start(self, q: float) -> np.ndarray:
        # Moving the curve to the errors' quantile along its tangent could take it far astray.
        return np.r_[np.zeros(self.p), super()._default_start(q)[self.p :]]

    @cached_property
    def mean_fit(self) -> MeanFit:
        """A few EM steps of the normal model, with beta held and each posterior taken at its mode.

        With J = d eta / d u at the mode, b = L u and r the residuals there:

            V_i      = (I + J_i' J_i / variance)^-1
            Psi      = mean_i (b_i b_i' + L V_i L')
            variance = sum_ij r_ij^2 / (rows - sum_i (k - trace V_i))
        """
        sample = self.data
        structure = self.structure
        row_weights = sample.overall_weights(self.weights)
        n_rows = row_weights.sum()
        cov = self._start_cov()
        variance = _START_ERRORS_FRACTION * self.unit**2
        effects = np.zeros((sample.n_groups, self.k))
        for _ in range(_START_EM_STEPS):
            root = structure.root(structure.params_of(cov))
            effects, modes = self._normal_modes(root, variance, effects)
            jacobian = modes.slopes.by_effects @ self.to_effects @ root
            cov_of_u = np.linalg.inv(sample.cross(jacobian, jacobian) / variance + np.eye(self.k))
            second_moments = effects[:, :, None] * effects[:, None] + root @ cov_of_u @ root.T
            cov = structure.project(np.average(second_moments, axis=0, weights=self.weights))
            effects_df = self.weights @ (self.k - np.trace(cov_of_u, axis1=1, axis2=2))
            errors = modes.resid * np.sqrt(n_rows / max(n_rows - effects_df, 1))
            variance = float(np.average(errors**2, weights=row_weights))
            if not variance > _LEAST_ERRORS_FRACTION * self.unit**2:
                raise DataError(EXACT_FIT)
        return MeanFit(np.zeros(self.p), cov, errors / self.unit)

    def _start_cov(self) -> np.ndarray:
        """Return the covariance of independent effects that each add as much to y's variance."""
        mean_squares = np.mean(self.sample.z**2, axis=0)
        sds = self.unit / np.sqrt(self.k / _START_EFFECTS_FRACTION * mean_squares)
        root = np.linalg.solve(self.to_effects, np.diag(sds))
        return self.structure.project(root @ root.T)

    def _normal_modes(
        self, root: np.ndarray, variance: float, effects: np.ndarray
    ) -> tuple[np.ndarray, Modes]:
        """Return the standardized effects at the normal model's modes, searched from `effects`.

        At the median the smoothed loss is Huber's, r^2 / (2 omega) near zero. Multiplying the root
        by sqrt(omega / variance) gives the prior its due weight beside that.
        """
        loss = SmoothedLoss(0.5, 2 * _HUBER_SDS * np.sqrt(variance))
        factor = np.sqrt(loss.omega / variance)
        start = np.linalg.solve(root * factor, effects.T).T
        scaled_root = self.to_effects @ root * factor
        tolerance = MODE_TOLERANCE / factor**2
        modes = find_modes(self.curve, self.data, self.origin, scaled_root, loss, start, tolerance)
        return modes.u @ root.T * factor, modes

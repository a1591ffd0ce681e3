"""The coordinates in which EM runs, where no step or tolerance depends on the data's units.

The response is its least-squares residual over that residual's root mean square. The design is
orthonormal, and in two parts: z, and the part w of x that is orthogonal to z. In component g the
centre of a row is then

    w_ij' shared + z_ij' location_g.

These locations have no constraint: their mean under the masses is the part of beta along z.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.qr import orthonormalizer
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.finite_mixture import LEAST_MASS, Rows
from qmix.solvers.mixture.components import Law, Mixture
from qmix.solvers.shared.residuals import EXACT_FIT

_LEAST_RESIDUAL = 1e-13  # Of the response's size. Less is rounding, and the fit is exact.
_GROUP_RIDGE = 0.05  # A group may have fewer rows than effects.


class Coordinates(NamedTuple):
    """A vector of standard parameters, taken apart."""

    shared: np.ndarray  # (m,)
    locations: np.ndarray  # (components, k)
    log_scale: float
    log_masses: np.ndarray  # Up to a constant.

    def vector(self) -> np.ndarray:
        """Put the parts together, as the kernel takes them."""
        return np.concatenate(
            [self.shared, self.locations.ravel(), [self.log_scale], self.log_masses]
        )

    @property
    def masses(self) -> np.ndarray:
        """The masses, which add to one."""
        masses = np.exp(self.log_masses - self.log_masses.max())
        return masses / masses.sum()


class StandardForm:
    """A sample in standard form. The columns of z must lie in the span of x.

    Attributes
    ----------
    rows : Rows
        The standard response and design, with weights of mean one.
    m, k : int
        The widths of w and z.
    unit : float
        The root mean square of the least-squares residuals.
    origin : ndarray, shape (p,)
        The least-squares coefficients.
    to_params : ndarray, shape (p, p)
        Takes `shared` and the mean location to beta less `origin`.
    to_effects : ndarray, shape (k, k)
        Takes a location less the mean location to b_g.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        n = len(sample.y)
        to_x = orthonormalizer(sample.x)
        to_z = orthonormalizer(sample.z)
        x = sample.x @ to_x
        z = sample.z @ to_z
        self.k = z.shape[1]
        self.m = x.shape[1] - self.k

        least_squares = x.T @ sample.y / n
        resid = sample.y - x @ least_squares
        self.unit = float(np.sqrt(np.mean(resid**2)))
        if not self.unit > _LEAST_RESIDUAL * np.abs(sample.y).mean():
            raise DataError(EXACT_FIT)

        x_to_z = x.T @ z / n
        x_to_w = np.linalg.qr(x_to_z, mode="complete")[0][:, self.k :]
        self.origin = to_x @ least_squares
        self.to_params = to_x @ np.hstack([x_to_w, x_to_z]) * self.unit
        self.to_effects = to_z * self.unit
        self.mean_weight = float(sample.weights.mean())
        self.rows = Rows(
            resid / self.unit,
            np.ascontiguousarray(x @ x_to_w),
            np.ascontiguousarray(z),
            np.array(sample.offsets, dtype=np.int64),
            sample.weights / self.mean_weight,
        )

    def count(self, vector: np.ndarray) -> int:
        """Return the number of components that a vector has."""
        return (len(vector) - self.m - 1) // (self.k + 1)

    def coordinates(self, vector: np.ndarray) -> Coordinates:
        """Take a vector apart, into views of it."""
        count = self.count(vector)
        locations = vector[self.m : self.m + count * self.k].reshape(count, self.k)
        return Coordinates(vector[: self.m], locations, vector[-count - 1], vector[-count:])

    def mixture(self, vector: np.ndarray, law: Law) -> Mixture:
        """Return the parameters in the data's units."""
        standard = self.coordinates(vector)
        centre = standard.masses @ standard.locations
        params = self.origin + self.to_params @ np.concatenate([standard.shared, centre])
        locations = (standard.locations - centre) @ self.to_effects.T
        scale = self.unit * math.exp(standard.log_scale)
        return Mixture(law, params, locations, standard.masses, scale)

    def vector(self, mixture: Mixture) -> np.ndarray:
        """Undo `mixture`."""
        coefficients = np.linalg.solve(self.to_params, mixture.params - self.origin)
        shared, centre = np.split(coefficients, [self.m])
        locations = centre + np.linalg.solve(self.to_effects, mixture.locations.T).T
        log_scale = math.log(mixture.scale / self.unit)
        log_masses = np.log(mixture.masses.clip(LEAST_MASS))
        return Coordinates(shared, locations, log_scale, log_masses).vector()

    def centred_locations(self, mixture: Mixture) -> np.ndarray:
        """Return the b_g in standard units, where distances between them can be compared."""
        return mixture.locations @ np.linalg.inv(self.to_effects).T

    def llf(self, loglik: np.ndarray | float, law: Law) -> np.ndarray | float:
        """Return the kernel's log-likelihood in the data's units, with its constants."""
        n_rows = self.rows.weights @ self.sample.sizes
        return self.mean_weight * (loglik + n_rows * (law.log_constant - math.log(self.unit)))

    def group_locations(self, shared: np.ndarray, groups: np.ndarray | slice) -> np.ndarray:
        """Return some groups' locations as their rows alone give them, by ridge regression.

        That of group i is ``(Z_i' Z_i + ridge I)^-1 Z_i' (y_i - W_i shared)``.
        """
        return self._group_regressions[groups] @ np.append(-shared, 1.0)

    @cached_property
    def _group_regressions(self) -> np.ndarray:
        """Each group's coefficients on z, for each column of w and for y."""
        sample = self.sample
        rows = self.rows
        inverse = np.linalg.inv(sample.cross(rows.z, rows.z) + _GROUP_RIDGE * np.eye(self.k))
        return inverse @ sample.cross(rows.z, np.column_stack([rows.w, rows.y]))

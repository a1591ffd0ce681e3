"""The coordinates in which EM runs, where no step or tolerance depends on the data's units.

The response is its least-squares residual over that residual's root mean square. The design is
orthonormal, and in two parts: z, and the part w of x that is orthogonal to z. In component g the
centre of a row is then

    w_ij' shared + z_ij' location_g.

These locations have no constraint: their mean under the masses is the part of beta along z. The
covariates that predict the class are centred and orthonormal too.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.classes import class_design, log_masses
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
    log_masses: np.ndarray  # Up to a constant, and at the mean of any covariates.
    class_slopes: np.ndarray  # (r, components): how those covariates change the log masses

    def vector(self) -> np.ndarray:
        """Put the parts together, as the kernel takes them."""
        head = self.shared, self.locations.ravel(), [self.log_scale]
        return np.concatenate([*head, self.log_masses, self.class_slopes.ravel()])

    @property
    def log_odds(self) -> np.ndarray:
        """Each component's log mass and slopes, shape (components, 1 + r)."""
        return np.vstack([self.log_masses, self.class_slopes]).T

    @property
    def masses(self) -> np.ndarray:
        """The masses at the mean of any covariates. They add to one."""
        masses = np.exp(self.log_masses - self.log_masses.max())
        return masses / masses.sum()


class StandardForm:
    """A sample in standard form. The columns of z must lie in the span of x.

    Attributes
    ----------
    rows : Rows
        The standard response and design, with weights of mean one.
    m, k, r : int
        The widths of w and z, and the number of covariates that predict the class.
    unit : float
        The root mean square of the least-squares residuals.
    origin : ndarray, shape (p,)
        The least-squares coefficients.
    to_params : ndarray, shape (p, p)
        Takes `shared` and the mean location to beta less `origin`.
    to_effects : ndarray, shape (k, k)
        Takes a location less the mean location to b_g.
    to_log_odds : ndarray, shape (1 + r, 1 + r)
        Takes a component's log mass and slopes to gamma_g.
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
        v = class_design(sample.extra, sample.offsets[:-1])
        self.r = v.shape[1] - 1
        self.to_log_odds = np.eye(1 + self.r)
        if self.r:
            self.to_log_odds[:, 1:] = orthonormalizer(v)[:, 1:]
        self.rows = Rows(
            resid / self.unit,
            np.ascontiguousarray(x @ x_to_w),
            np.ascontiguousarray(z),
            np.array(sample.offsets, dtype=np.int64),
            sample.weights / self.mean_weight,
            np.ascontiguousarray(v @ self.to_log_odds),
        )

    def count(self, vector: np.ndarray) -> int:
        """Return the number of components that a vector has."""
        return (len(vector) - self.m - 1) // (self.k + 1 + self.r)

    def coordinates(self, vector: np.ndarray) -> Coordinates:
        """Take a vector apart, into views of it."""
        count = self.count(vector)
        locations = vector[self.m : self.m + count * self.k].reshape(count, self.k)
        scale_index = self.m + count * self.k
        logit = vector[scale_index + 1 :].reshape(1 + self.r, count)
        return Coordinates(vector[: self.m], locations, vector[scale_index], logit[0], logit[1:])

    def group_masses(self, standard: Coordinates) -> np.ndarray:
        """Return each group's masses, shape (groups, components)."""
        return np.exp(log_masses(self.rows.v, standard.log_odds))

    def mean_masses(self, standard: Coordinates) -> np.ndarray:
        """Return the weighted mean of the groups' masses."""
        if not self.r:
            return standard.masses
        return self.rows.weights @ self.group_masses(standard) / self.sample.n_groups

    def mixture(self, vector: np.ndarray, law: Law, masses: np.ndarray | None = None) -> Mixture:
        """Return the parameters in the data's units, centred under the mean masses or others."""
        standard = self.coordinates(vector)
        masses = self.mean_masses(standard) if masses is None else masses
        centre = masses @ standard.locations
        params = self.origin + self.to_params @ np.concatenate([standard.shared, centre])
        locations = (standard.locations - centre) @ self.to_effects.T
        scale = self.unit * math.exp(standard.log_scale)
        if not self.r:
            return Mixture(law, params, locations, masses, scale)
        log_odds = standard.log_odds @ self.to_log_odds.T
        return Mixture(law, params, locations, masses, scale, log_odds - log_odds.mean(axis=0))

    def vector(self, mixture: Mixture) -> np.ndarray:
        """Undo `mixture`. One that has other covariates of the class gives only its masses."""
        coefficients = np.linalg.solve(self.to_params, mixture.params - self.origin)
        shared, centre = np.split(coefficients, [self.m])
        locations = centre + np.linalg.solve(self.to_effects, mixture.locations.T).T
        log_scale = math.log(mixture.scale / self.unit)
        logit = np.zeros((1 + self.r, len(locations)))
        if mixture.log_odds is not None and mixture.log_odds.shape[1] == len(logit):
            logit = np.linalg.solve(self.to_log_odds, mixture.log_odds.T)
        else:
            logit[0] = np.log(mixture.masses.clip(LEAST_MASS))
        return Coordinates(shared, locations, log_scale, logit[0], logit[1:]).vector()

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

"""EP's log-likelihood for several grouping factors, as a function of the coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qmix.integrals.propagation.several_factors import Expected, Joint, Terms
from qmix.solvers.shared.ascent import Value

if TYPE_CHECKING:
    from qmix.solvers.multilevel.solver import JointCoordinates

_JITTER = 0.01  # In the errors' typical size. It changes their variance by a ten-thousandth.


class Reading(NamedTuple):
    """The likelihood at one point, with each row's part in it."""

    at: Value
    terms: Terms
    rows: Expected
    settled: bool


def left_over(
    joint: Joint,
    terms: Terms,
    x: np.ndarray,
    absorbed: np.ndarray,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """Return the part of the fixed design that the effects, or those `columns`, do not absorb."""
    left = x.copy()
    for column in range(terms.loading.shape[1]) if columns is None else columns:
        left -= terms.loading[:, column, None] * absorbed[joint.links.unknowns[:, column]]
    return left


class JointSurface:
    """The likelihood at one quantile. `joint` belongs to the latest reading."""

    def __init__(self, coordinates: JointCoordinates, q: float) -> None:
        self.coordinates, self.q = coordinates, q
        errors = coordinates.mean_fit.errors
        size = 1.25 * np.abs(errors).mean()
        self.jitter = np.full(
            len(errors), (_JITTER * min(size, 2 * np.quantile(np.abs(errors), 0.75) or size)) ** 2
        )
        self.joint = Joint(coordinates.hierarchy.links, np.full(len(errors), size**-2))
        self.tolerance = min(0.02 / np.sqrt(len(errors)), 3e-4)
        self._latest: Reading | None = None
        self._y = coordinates.panel.y

    def blur(self, variance: np.ndarray, terms: Terms) -> None:
        """From now on, spread each row's kink evenly about itself, with at least this variance.

        A jitter of variance v spreads it as that normal plus a uniform from -down v to up v.
        """
        slope = (terms.up + terms.down) ** 2 / 12
        jitter = np.maximum(
            (np.sqrt(1 + 4 * slope * variance.clip(0)) - 1) / (2 * slope), self.jitter
        )
        self._y = self._y + (jitter - self.jitter) * (terms.up - terms.down) / 2
        self.jitter = jitter

    def __call__(self, theta: np.ndarray) -> Value:
        """Evaluate the likelihood."""
        return self.read(theta).at

    def read(self, theta: np.ndarray, tolerance: float | None = None) -> Reading:
        """Bring the sites to their fixed point, where the scores are analytic."""
        if tolerance is None and self._latest and np.array_equal(theta, self._latest.at.theta):
            return self._latest
        coordinates, joint, weights = self.coordinates, self.joint, self.coordinates.row_weights
        panel, (beta, root, scale, q) = coordinates.panel, coordinates.point(theta, self.q)
        terms = Terms(
            self._y - panel.x @ beta, panel.z @ root, self.jitter, q / scale, (1 - q) / scale
        )
        before = joint.precision.copy(), joint.shift.copy()
        settled, rows = joint.settle(terms, tolerance or self.tolerance), joint.expected(terms)
        total = weights @ rows.loglik + coordinates.unknown_weights @ joint.log_prior_terms()
        by_root = coordinates.structure.basis * ((panel.z.T * weights) @ rows.pull_u)
        gradient = np.r_[
            (weights * rows.pull) @ panel.x, by_root.sum(axis=(1, 2)), weights @ (rows.penalty - 1)
        ]
        if not (settled and np.isfinite(total + gradient.sum())):
            # A wild trial step must not spoil the next reading.
            joint.precision, joint.shift = before
            total, gradient, settled = -np.inf, np.zeros(len(theta)), False
        at = Value(theta, float(total), gradient, np.zeros(0), 1e-5 + 1e-13 * len(weights))
        self._latest = Reading(at, terms, rows, settled)
        return self._latest

    def curvature(self, reading: Reading) -> np.ndarray:
        """Return a positive definite guess at the information, with the sites held fixed."""
        coordinates, joint, weights = self.coordinates, self.joint, self.coordinates.row_weights
        hierarchy, x, p = coordinates.hierarchy, coordinates.panel.x, coordinates.p
        if not reading.settled:
            return np.eye(len(reading.at.theta))
        left = left_over(joint, reading.terms, x, joint.absorbed(reading.terms, x))
        curvature = np.zeros((len(reading.at.theta),) * 2)
        curvature[:p, :p] = (left.T * (weights * joint.precision)) @ x
        root, basis = (
            coordinates.structure.root(reading.at.theta[p:-1]),
            coordinates.structure.basis,
        )
        for factor, own in enumerate(hierarchy.columns):
            # Each level's information on its effects, taken alone, sets that on their spread.
            rows = coordinates.panel.z[:, own] * np.sqrt(joint.precision)[:, None]
            seen = hierarchy.cross(factor, rows)
            inner = [f for f in np.flatnonzero(hierarchy.within[:, factor]) if f != factor]
            cov = root[own, own] @ root[own, own].T
            for f in inner:  # The effects of levels within it are noise to it.
                noise = (root[hierarchy.columns[f]] ** 2).sum()
                cov = (
                    cov + np.eye(len(cov)) * noise * hierarchy.counts[factor] / hierarchy.counts[f]
                )
            seen = np.linalg.solve(np.eye(len(cov)) + seen @ cov, seen)
            seen = np.tensordot(weights[hierarchy.firsts(factor)], seen, 1)
            curvature[p:-1, p:-1] += 1.5 * np.einsum(
                "aij,ik,bkj->ab", basis[:, own, own], seen, basis[:, own, own]
            )
        curvature[-1, -1] = 0.8 * weights.sum()
        ridge = 1e-9 * np.diag(curvature) + 0.1
        return (curvature + curvature.T) / 2 + np.diag(ridge)

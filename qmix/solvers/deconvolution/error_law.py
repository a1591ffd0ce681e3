"""The error law of the deconvolution estimator, and the coordinates in which it is fitted.

The errors are a mixture of normals, each with a mean and a standard deviation that are linear in
the covariates, as they must be if every quantile is. In the *shared* family the covariates only
shift and stretch one shape. In the *free* family each component has its own lines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Estimates
from qmix.integrals.normal_mixture import Mixed, bent
from qmix.solvers.shared.residuals import weighted_quantile

_PRIOR_ROWS = 1.0  # Each component is credited with this many rows, so that none dies out.
_PRIOR_SPREAD = 2.0  # Of the log of the ratio of two components' standard deviations.


class ErrorLaw(NamedTuple):
    """The law of a response less its effects, in the data's units.

    The lines have a constant first, and then a coefficient for each column of x.
    """

    means: np.ndarray  # (components, 1 + p)
    spreads: np.ndarray  # (components, 1 + p)
    masses: np.ndarray
    floor: float
    free: bool

    @classmethod
    def of(cls, estimates: Estimates) -> ErrorLaw:
        """Return the law of a fit by deconvolution."""
        assert isinstance(estimates.own, cls)
        return estimates.own

    def vector(self) -> np.ndarray:
        """Return each component's two lines and mass, then the floor and the family."""
        table = np.column_stack([self.means, self.spreads, self.masses])
        return np.r_[table.ravel(), self.floor, self.free]

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> ErrorLaw:
        """Undo `vector`."""
        floor, free = vector[-2:]
        width = p + 1
        table = vector[:-2].reshape(-1, 2 * width + 1)
        return cls(table[:, :width], table[:, width:-1], table[:, -1], floor, bool(free > 0.5))

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and standard deviations at these rows, shape (rows, components)."""
        means, spreads = (lines[:, 0] + x @ lines[:, 1:].T for lines in self[:2])
        return means, bent(spreads, self.floor)


@dataclass(frozen=True)
class Family:
    """Laws of `count` components on a design of p columns.

    A vector of coordinates holds the first component's two lines; the others' lines, or their
    shifts and log stretches; their log odds against the first; and the effects' parameters.
    """

    count: int
    free: bool
    p: int
    floor: float
    narrow: float  # The standard deviation at which the prior costs a component one unit.
    structure: Structure

    @property
    def size(self) -> int:
        """The number of coordinates."""
        own = 2 * self.p if self.free else 2
        return 2 * self.p + (self.count - 1) * (own + 1) + self.structure.n_params

    @property
    def _odds(self) -> slice:
        end = self.size - self.structure.n_params
        return slice(end - self.count + 1, end)

    def law(self, theta: np.ndarray) -> Mixed:
        """Return theta as the kernels take it."""
        p, lines = self.p, theta[: self._odds.start]
        if self.free:
            means, spreads = lines.reshape(self.count, 2, p).transpose(1, 0, 2).copy()
        else:
            shift, stretch = np.concatenate([[0.0, 0.0], lines[2 * p :]]).reshape(-1, 2).T
            means = lines[:p] + shift[:, None] * lines[p : 2 * p]
            spreads = np.exp(stretch)[:, None] * lines[p : 2 * p]
        odds = np.concatenate([[0.0], theta[self._odds]])
        root = np.ascontiguousarray(self.structure.root(theta[self._odds.stop :]))
        return Mixed(means, spreads, odds - np.logaddexp.reduce(odds), self.floor, root)

    def theta(self, law: Mixed) -> np.ndarray:
        """Return the coordinates of a law that is in the family."""
        lines = np.stack([law.means, law.spreads], axis=1)
        others = lines[1:]
        if not self.free:
            along = law.spreads[0] / (law.spreads[0] @ law.spreads[0])
            shifts = (law.means[1:] - law.means[0]) @ along
            others = np.column_stack([shifts, np.log(law.spreads[1:] @ along)])
        spreads = self.structure.params_of_root(law.root)
        return np.r_[
            lines[0].ravel(), others.ravel(), law.log_masses[1:] - law.log_masses[0], spreads
        ]

    def chain(self, theta: np.ndarray, law: Mixed) -> np.ndarray:
        """Return the matrix that maps the kernels' scores to theta's."""
        count, p, unit = self.count, self.p, np.eye(self.p)
        lines = np.zeros((2, count, p, self.size))
        for c in range(count):
            if self.free or c == 0:
                lines[0, c, :, 2 * c * p : (2 * c + 1) * p] = unit
                lines[1, c, :, (2 * c + 1) * p : (2 * c + 2) * p] = unit
                continue
            at = 2 * (p + c - 1)
            lines[0, c, :, :p], lines[0, c, :, p : 2 * p] = unit, theta[at] * unit
            lines[1, c, :, p : 2 * p] = np.exp(theta[at + 1]) * unit
            lines[0, c, :, at], lines[1, c, :, at + 1] = law.spreads[0], law.spreads[c]
        rest = np.zeros((count + law.root.size, self.size))
        rest[:count, self._odds] = (np.eye(count) - np.exp(law.log_masses))[:, 1:]
        rest[count:, self._odds.stop :] = self.structure.basis.reshape(-1, law.root.size).T
        return np.concatenate([lines.reshape(-1, self.size), rest])

    def penalty(self, law: Mixed) -> tuple[float, np.ndarray]:
        """Return a weak log prior, and its scores apart from the effects'.

        It keeps a component from dying out, and from closing in on a few rows that happen to agree.
        """
        squares = (law.spreads**2).sum(axis=1) + self.floor**2
        logs, narrow = 0.5 * np.log(squares), (self.narrow**2 / squares) * (self.count > 1)
        apart = (logs - logs.sum() / self.count) / _PRIOR_SPREAD
        by_spreads = ((2 * narrow - apart / _PRIOR_SPREAD) / squares)[:, None] * law.spreads
        scores = np.zeros(law.means.size), by_spreads.ravel(), np.full(self.count, _PRIOR_ROWS)
        total = _PRIOR_ROWS * law.log_masses.sum() - apart @ apart / 2 - narrow.sum()
        return total, np.concatenate(scores)


def reordered(law: Mixed) -> Mixed:
    """Put first a component that is both common and wide, since the others are measured from it."""
    sizes = np.linalg.norm(law.spreads, axis=1)
    order = np.argsort(-law.log_masses - 0.5 * np.log(sizes), kind="stable")
    return Mixed(law.means[order], law.spreads[order], law.log_masses[order], law.floor, law.root)


def starting_shape(errors: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Fit a mixture to standardized residuals, roughly. Return rows of means, SDs and masses.

    EM runs from components side by side, and from components inside one another.
    """
    edges = (1 + np.tanh(np.linspace(-5, 5, 121))) / 2
    values = weighted_quantile(errors, weights, (edges[1:] + edges[:-1]) / 2)
    shares, steps = np.diff(edges), np.linspace(-1, 1, count)
    means = np.array([0.7 * steps, 0 * steps])[:, :, None] + values[len(values) // 2]
    sds = np.array([0.6 + 0 * steps, 0.8 * 2.0**steps])[:, :, None]
    masses = np.full(sds.shape, 1 / count)
    for _ in range(25):
        terms = masses / sds * np.exp(-0.5 * ((values - means) / sds) ** 2) + 1e-300 * sds
        density = terms.sum(axis=1, keepdims=True)
        parts = terms / density * shares
        masses = parts.sum(axis=2, keepdims=True) + 1e-9
        means = parts @ values[:, None] / masses
        squares = (parts * (values - means) ** 2).sum(axis=2, keepdims=True)
        sds = np.sqrt((squares + 2e-3) / (masses + 2e-3))
    best = int(np.argmax(np.log(density[:, 0]) @ shares))
    return np.array([means[best, :, 0], sds[best, :, 0], masses[best, :, 0].clip(1e-3)])

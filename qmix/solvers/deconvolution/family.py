"""The families of laws that the first step fits, their coordinates, and their penalty.

In the *free* family each component has lines of its own. In the *shared* family the covariates
only shift and stretch one shape:

    mu_c = mu_1 + shift_c s_1,    s_c = exp(stretch_c) s_1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qmix.core.covariance import Structure
from qmix.integrals.normal_mixture.rows import Parameters

_PRIOR_ROWS = 1.0  # Each component is credited with this many rows, so that none dies out.
_PRIOR_LOG_SD_SPREAD = 2.0  # Wide, so that only components of very unequal SDs are resisted.


@dataclass(frozen=True)
class Family:
    """Laws of some number of components, on a design of p columns.

    A vector of coordinates, theta, holds the first component's two lines; the others' lines, or
    their shifts and log stretches; their log odds against the first; and the effects' parameters.
    """

    n_components: int
    free: bool
    p: int
    floor: float
    narrow_sd: float  # The SD at which the penalty costs a component one unit.
    structure: Structure

    @property
    def size(self) -> int:
        """The number of coordinates."""
        per_component = 2 * self.p if self.free else 2
        return 2 * self.p + (self.n_components - 1) * (per_component + 1) + self.structure.n_params

    @property
    def _odds(self) -> slice:
        """Where the log odds lie in theta."""
        stop = self.size - self.structure.n_params
        return slice(stop - self.n_components + 1, stop)

    def parameters(self, theta: np.ndarray) -> Parameters:
        """Return theta as the kernels take it."""
        p = self.p
        lines = theta[: self._odds.start]
        if self.free:
            means, spreads = lines.reshape(self.n_components, 2, p).transpose(1, 0, 2).copy()
        else:
            shift, stretch = np.concatenate([[0.0, 0.0], lines[2 * p :]]).reshape(-1, 2).T
            means = lines[:p] + shift[:, None] * lines[p : 2 * p]
            spreads = np.exp(stretch)[:, None] * lines[p : 2 * p]
        odds = np.concatenate([[0.0], theta[self._odds]])
        root = np.ascontiguousarray(self.structure.root(theta[self._odds.stop :]))
        return Parameters(means, spreads, odds - np.logaddexp.reduce(odds), self.floor, root)

    def theta(self, parameters: Parameters) -> np.ndarray:
        """Return the coordinates of a law that is in the family."""
        means, spreads, log_masses, _, root = parameters
        lines = np.stack([means, spreads], axis=1)
        others = lines[1:]
        if not self.free:
            projection = spreads[0] / (spreads[0] @ spreads[0])
            shifts = (means[1:] - means[0]) @ projection
            others = np.column_stack([shifts, np.log(spreads[1:] @ projection)])
        odds = log_masses[1:] - log_masses[0]
        return np.r_[lines[0].ravel(), others.ravel(), odds, self.structure.params_of_root(root)]

    def jacobian(self, theta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the derivative of the `parameters` by theta, in the order of their scores."""
        count = self.n_components
        p = self.p
        identity = np.eye(p)
        lines = np.zeros((2, count, p, self.size))
        means, spreads = lines
        for c in range(count):
            if self.free or c == 0:
                means[c, :, 2 * c * p : (2 * c + 1) * p] = identity
                spreads[c, :, (2 * c + 1) * p : (2 * c + 2) * p] = identity
                continue
            shift = 2 * (p + c - 1)
            stretch = shift + 1
            means[c, :, :p] = identity
            means[c, :, p : 2 * p] = theta[shift] * identity
            means[c, :, shift] = parameters.spreads[0]
            spreads[c, :, p : 2 * p] = np.exp(theta[stretch]) * identity
            spreads[c, :, stretch] = parameters.spreads[c]
        entries = parameters.root.size
        rest = np.zeros((count + entries, self.size))
        rest[:count, self._odds] = (np.eye(count) - np.exp(parameters.log_masses))[:, 1:]
        rest[count:, self._odds.stop :] = self.structure.basis.reshape(-1, entries).T
        return np.concatenate([lines.reshape(-1, self.size), rest])

    def penalty(self, parameters: Parameters) -> tuple[float, np.ndarray]:
        """Return a weak log prior, and its scores by the means, the spreads and the log masses.

        It keeps a component from dying out, and from closing in on a few rows that happen to agree.
        The design is orthonormal, so ``v_c = |s_c|^2 + floor^2`` is about a component's mean
        variance. With ``l_c = log(v_c) / 2``, a = `_PRIOR_ROWS` and t = `_PRIOR_LOG_SD_SPREAD`,

            a sum_c log pi_c - sum_c (l_c - mean(l))^2 / (2 t^2) - sum_c narrow_sd^2 / v_c.

        A single component is spared the last term.
        """
        variances = (parameters.spreads**2).sum(axis=1) + self.floor**2
        log_sds = 0.5 * np.log(variances)
        narrowness = (self.narrow_sd**2 / variances) * (self.n_components > 1)
        deviations = (log_sds - log_sds.sum() / self.n_components) / _PRIOR_LOG_SD_SPREAD
        on_masses = _PRIOR_ROWS * parameters.log_masses.sum()
        total = on_masses - deviations @ deviations / 2 - narrowness.sum()
        by_log_sds = 2 * narrowness - deviations / _PRIOR_LOG_SD_SPREAD
        by_means = np.zeros(parameters.means.size)
        by_spreads = (by_log_sds / variances)[:, None] * parameters.spreads
        by_log_masses = np.full(self.n_components, _PRIOR_ROWS)
        return total, np.concatenate([by_means, by_spreads.ravel(), by_log_masses])


@dataclass(frozen=True)
class BroadFamily(Family):
    """The same laws for a design with smooths, whose fine bends only the errors' mean may have.

    The spreads, and the differences between components' means, keep to the smooths' broad shapes.
    A spread with twenty coefficients would close in on single rows.
    """

    broad: np.ndarray  # (p, m): an orthonormal basis of the lines with no fine bend

    @cached_property
    def _whole(self) -> Family:
        sizes = self.n_components, self.free, self.p
        return Family(*sizes, self.floor, self.narrow_sd, self.structure)

    @cached_property
    def _embedding(self) -> np.ndarray:
        """The matrix that takes these coordinates to the `_whole` family's."""
        p = self.p
        own_lines = self.n_components if self.free else 1
        others = np.eye(self._whole.size - 2 * p * own_lines)
        matrix = linalg.block_diag(np.eye(p), *[self.broad] * (2 * own_lines - 1), others)
        for c in range(1, own_lines):
            matrix[2 * c * p : (2 * c + 1) * p, :p] = np.eye(p) - self.broad @ self.broad.T
        return matrix

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._embedding.shape[1]

    def parameters(self, theta: np.ndarray) -> Parameters:
        """Return theta as the kernels take it."""
        return self._whole.parameters(self._embedding @ theta)

    def theta(self, parameters: Parameters) -> np.ndarray:
        """Return the coordinates of the nearest law in the family."""
        return np.linalg.lstsq(self._embedding, self._whole.theta(parameters), rcond=None)[0]

    def jacobian(self, theta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the derivative of the `parameters` by theta, in the order of their scores."""
        return self._whole.jacobian(self._embedding @ theta, parameters) @ self._embedding


def reordered(parameters: Parameters) -> Parameters:
    """Put first a component that is both common and wide, since the others are measured from it."""
    means, spreads, log_masses, floor, root = parameters
    sizes = np.linalg.norm(spreads, axis=1)
    order = np.argsort(-log_masses - 0.5 * np.log(sizes), kind="stable")
    return Parameters(means[order], spreads[order], log_masses[order], floor, root)

"""The laws that a curve's first step fits, their coordinates, and their penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmix.integrals.normal_mixture import rows
from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.family import Family
from qmix.solvers.shared.coordinates import Coordinates

# Weak normal priors. A flat curve says nothing of the power, nor an additive error of the knee.
_PRIOR_POWER_SD = 2.0
# A spread that soared near zero would let any row be explained by a curve that went there.
_PRIOR_NEGATIVE_POWER_SD = 0.1
USUAL_KNEE = 0.1  # Of the curve's typical size.
_PRIOR_LOG_KNEE_SD = 2.0


class Parameters(NamedTuple):
    """The parameters at which the likelihood is taken."""

    law: CurveErrors  # In the data's units.
    root: np.ndarray  # (k, k): L, in standard form


class Frame(NamedTuple):
    """What turns theta into the data's units."""

    coordinates: Coordinates
    to_spread: np.ndarray  # (1 + p, r): gamma, for orthonormal columns with the constant first
    from_spread: np.ndarray  # (r, 1 + p)
    size: float  # The curve's typical one.


@dataclass(frozen=True)
class CurveFamily:
    """Laws of some number of components, all of one shape.

    Theta holds alpha; gamma; the power; the log of the knee; each later component's shift from the
    first, then their log SDs and log odds against it; and the effects' parameters.
    """

    n_components: int
    frame: Frame
    narrow_sd: float  # As in `Family`.
    free: bool = False  # It adds no parameter, so the first step never chooses it.

    @property
    def _cuts(self) -> np.ndarray:
        widths = [self.frame.coordinates.p, len(self.frame.from_spread), 2]
        return np.cumsum([*widths, 3 * (self.n_components - 1)])

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self._cuts[-1]) + self.frame.coordinates.structure.n_params

    def parameters(self, theta: np.ndarray) -> Parameters:
        """Return what theta stands for. The components are moved so that their mean is zero."""
        coordinates, to_spread, _, size = self.frame
        alpha, gamma, (power, log_knee), shape, effects = np.split(theta, self._cuts)
        shifts, log_sds, odds = np.column_stack([np.zeros(3), shape.reshape(3, -1)])
        masses = np.exp(odds - np.logaddexp.reduce(odds))
        log_spread = to_spread @ gamma
        log_spread[0] += np.log(coordinates.unit)
        law = CurveErrors(
            mean_params=coordinates.origin + coordinates.to_params @ alpha,
            log_spread=log_spread,
            power=float(power),
            knee=float(USUAL_KNEE * size * np.exp(log_knee)),
            size=size,
            means=shifts - masses @ shifts,
            sds=np.exp(log_sds),
            masses=masses,
        )
        return Parameters(law, coordinates.structure.root(effects))

    def theta(self, parameters: Parameters) -> np.ndarray:
        """Return the coordinates of any law, whatever its `size` and its first component's SD."""
        coordinates, _, from_spread, size = self.frame
        law = parameters.law
        first = law.sds[0]
        gamma = from_spread @ law.log_spread
        gamma[0] += np.log(first / coordinates.unit) + law.power * law.log_size(np.array(size))
        return np.r_[
            np.linalg.solve(coordinates.to_params, law.mean_params - coordinates.origin),
            gamma,
            law.power,
            np.log(law.knee / (USUAL_KNEE * size)),
            (law.means[1:] - law.means[0]) / first,
            np.log(law.sds[1:] / first),
            np.log(law.masses[1:] / law.masses[0]),
            coordinates.structure.params_of_root(parameters.root),
        ]

    def scores(self, law: CurveErrors, scores: np.ndarray) -> np.ndarray:
        """Return the groups' scores by theta, from those of the integrator."""
        coordinates, to_spread, _, _ = self.frame
        widths = [coordinates.p, len(to_spread), 2, 3 * self.n_components]
        by_alpha, by_gamma, by_growth, by_shape, by_root = np.split(scores, np.cumsum(widths), 1)
        basis = coordinates.structure.basis
        return np.hstack(
            [
                by_alpha @ coordinates.to_params,
                by_gamma @ to_spread,
                by_growth,
                _by_own_coordinates(law, by_shape),
                by_root @ basis.reshape(len(basis), -1).T,
            ]
        )

    def penalty(self, theta: np.ndarray, law: CurveErrors) -> tuple[float, np.ndarray]:
        """Return a weak log prior and its gradient.

        It is that of lines, for the components' SDs at the mean covariates and the curve's typical
        size, with normal priors for the power and the log of the knee.
        """
        level, growth, shape, end = self._cuts
        count = self.n_components
        sds = np.exp(theta[level]) * law.sds[:, None]
        lines = Family(count, False, 1, 0.0, self.narrow_sd, self.frame.coordinates.structure)
        total, scores = lines.penalty(rows.Parameters(sds, sds, np.log(law.masses), 0.0, sds))
        scores[count : 2 * count] *= sds[:, 0]
        prior_sds = np.array(
            [_PRIOR_POWER_SD if law.power > 0 else _PRIOR_NEGATIVE_POWER_SD, _PRIOR_LOG_KNEE_SD]
        )
        deviations = theta[growth:shape] / prior_sds
        gradient = np.zeros(len(theta))
        gradient[level] = scores[count : 2 * count].sum()
        gradient[growth:shape] = -deviations / prior_sds
        gradient[shape:end] = _by_own_coordinates(law, scores[None])[0]
        return total - deviations @ deviations / 2, gradient


def _by_own_coordinates(law: CurveErrors, by_shape: np.ndarray) -> np.ndarray:
    """Turn scores by m, log t and log pi into those by the later shifts, log SDs and log odds."""
    by_means, by_log_sds, by_log_masses = np.split(by_shape, 3, axis=1)
    by_all_means = by_means.sum(axis=1, keepdims=True)
    by_shifts = by_means - by_all_means * law.masses
    by_odds = by_log_masses - by_log_masses.sum(axis=1, keepdims=True) * law.masses
    by_odds -= by_all_means * law.masses * law.means
    return np.hstack([by_shifts[:, 1:], by_log_sds[:, 1:], by_odds[:, 1:]])

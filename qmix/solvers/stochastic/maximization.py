"""The M-step, with parameter expansion.

Plain EM moves a coefficient that has a random effect very slowly, since the effects hold the curves
in place. So any mean that the effects have is handed over to the coefficients (Liu, Rubin and Wu
1998), which changes no curve and no fixed point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.stochastic.expectation import Statistics

_RANK_TOLERANCE = 1e-12  # Relative. A smaller eigenvalue of a cross product is rounding error.
_SPAN_TOLERANCE = 1e-8  # Of a fixed column's size. With less left over, the effects span it.
_RIDGE = 1e-8  # Of the total variance. The chain needs a covariance that can be inverted.


class Expansion(NamedTuple):
    """The c changes of beta that a change of each group's effects can undo exactly."""

    directions: np.ndarray  # (p, c), in the standard coordinates
    loadings: np.ndarray  # (groups, k, c): the change of effects that equals each direction

    @classmethod
    def of(cls, coordinates: CurveCoordinates) -> Expansion:
        """Find the fixed columns that the same parameter's random columns span in every group."""
        curve = coordinates.curve
        sample = coordinates.data
        loadings = np.zeros((sample.n_groups, coordinates.k, coordinates.p))
        spanned = np.zeros(coordinates.p, dtype=bool)
        for owner in np.unique(curve.z_owner):
            fixed = np.flatnonzero(curve.x_owner == owner)
            random = np.flatnonzero(curve.z_owner == owner)
            z_size = np.sqrt(np.mean(sample.z[:, random] ** 2, axis=0))
            x = sample.x[:, fixed]
            z = sample.z[:, random] / z_size
            inverse = np.linalg.pinv(sample.cross(z, z), _RANK_TOLERANCE, hermitian=True)
            x_on_z = inverse @ sample.cross(z, x)
            resid = x - np.einsum("nk,nkp->np", z, sample.by_row(x_on_z))
            spanned[fixed] = np.abs(resid).max(axis=0) <= _SPAN_TOLERANCE * np.abs(x).max(axis=0)
            loadings[:, random[:, None], fixed] = x_on_z / z_size[:, None]
        directions = np.linalg.inv(coordinates.to_params)[:, spanned]
        loadings = np.linalg.solve(coordinates.to_effects, loadings[:, :, spanned])
        lengths = np.linalg.norm(directions, axis=0)
        return cls(directions / lengths, loadings / lengths)


def centre_effects(
    coordinates: CurveCoordinates, statistics: Statistics, expansion: Expansion
) -> tuple[Statistics, np.ndarray]:
    """Hand the effects' mean over to beta. Return the new statistics, and what each group lost.

    With C_i a group's loadings, the mean is fitted by generalized least squares:

        a = (sum_i C_i' Psi^-1 C_i)^-1 sum_i C_i' Psi^-1 E[b_i]

    Then b_i falls by C_i a, and beta rises by directions a.
    """
    directions, loadings = expansion
    first = statistics.first_moments
    precision = np.linalg.inv(_effects_cov(coordinates, statistics))
    weighted = (loadings * coordinates.weights[:, None, None]).transpose(0, 2, 1) @ precision
    mean = np.linalg.lstsq(
        (weighted @ loadings).sum(axis=0),
        (weighted @ first[:, :, None]).sum(axis=0)[:, 0],
        rcond=_RANK_TOLERANCE,
    )[0]
    shift = loadings @ mean
    # E[(b - s)(b - s)'] is E[b b'] less s (E[b] - s / 2)' and its transpose.
    cross = shift[:, :, None] * (first - shift / 2)[:, None]
    centred = statistics._replace(
        right_side=statistics.right_side + statistics.information @ directions @ mean,
        first_moments=first - shift,
        second_moments=statistics.second_moments - cross - cross.transpose(0, 2, 1),
    )
    return centred, shift


def maximize(coordinates: CurveCoordinates, statistics: Statistics) -> np.ndarray:
    """Return the theta that maximizes the expected complete-data log-likelihood (equation 17).

    beta = information^-1 right_side,    Psi = mean_i E[b_i b_i'],    sigma = scale

    For a curve, that beta is one Gauss-Newton step.
    """
    beta = np.linalg.solve(statistics.information, statistics.right_side)
    cov = _effects_cov(coordinates, statistics)
    return np.r_[beta, coordinates.structure.params_of(cov), np.log(statistics.scale)]


def _effects_cov(coordinates: CurveCoordinates, statistics: Statistics) -> np.ndarray:
    """Return mean_i E[b_i b_i'], within the covariance's structure and kept positive definite."""
    mean_square = np.average(statistics.second_moments, axis=0, weights=coordinates.weights)
    cov = coordinates.structure.project(mean_square)
    cov += _RIDGE * (np.trace(cov) + statistics.scale**2) * np.eye(len(cov))
    return cov

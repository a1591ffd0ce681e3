"""The observed information of a nonlinear model, by differences of its simulated scores."""

from __future__ import annotations

import copy

import numpy as np
from scipy import linalg

from qmix.core.records import Derivatives
from qmix.solvers.linear.likelihood import MarginalLikelihood
from qmix.solvers.nonlinear.likelihood import SimulatedLikelihood
from qmix.solvers.shared.ascent import Value
from qmix.solvers.shared.coordinates import Coordinates

_STEP_IN_ERRORS = 0.7  # In standard errors: wide enough to average over the draws' kinks.
_DRAWS_MULTIPLE = 4  # Of the least draws. Both sides use the same points, so much noise cancels.
_AMPLE_GROUPS = 1000  # From here on, half as many are as good: the groups average the noise.
# Differences that find less of the tangent model's curvature in beta have lost it to a bend.
_LEAST_CURVATURE_RATIO = 0.5
_LEAST_NORMAL_RATIO = 0.3  # The same for its normal approximation, which mostly overstates it.
# With fewer groups the likelihood is far from quadratic, so steps that were too short are retaken.
_MANY_GROUPS = 100
_LEAST_CURVATURE = 0.5  # For each group. It bounds the step in a flat direction.


def derivatives(likelihood: SimulatedLikelihood, value: Value) -> Derivatives:
    """Return the scores and the observed information at the latest evaluation, `value`.

    The linear model that is tangent at each group's posterior mean gives the differences their
    directions and lengths: first by a normal approximation, and if that proves far out by its
    exact information. That also stands in where the curve bends so much within a standard error
    that the differences lose the curvature.
    """
    coordinates = likelihood.coordinates
    theta = value.theta
    p = coordinates.p
    tangent_model = coordinates.tangent(theta, likelihood.integrals.mean)
    guess = _normal_information(tangent_model, theta, likelihood.q)
    by_group: np.ndarray | None
    information, by_group = _central_differences(likelihood, theta, guess)
    if not _least_ratio(information, guess, p) > _LEAST_NORMAL_RATIO:
        tangent = MarginalLikelihood(tangent_model, likelihood.q, coarse=True).curvature(theta)
        guess = np.linalg.inv(tangent.inverse)
        information, by_group = _central_differences(likelihood, theta, guess)
        if not _least_ratio(information, guess, p) > _LEAST_CURVATURE_RATIO:
            information = tangent.information
            by_group = tangent.group_information
    elif len(coordinates.weights) < _MANY_GROUPS and (
        0 < _least_ratio(information, guess, len(theta)) < _LEAST_CURVATURE_RATIO
    ):
        information, by_group = _central_differences(likelihood, theta, information)
    information = coordinates.mean_weight * information
    return Derivatives(value.scores, information, coordinates.jacobian(theta), by_group)


def _least_ratio(information: np.ndarray, guess: np.ndarray, p: int) -> float:
    """Return the least share of the guessed curvature along the first p coordinates."""
    if not np.isfinite(information + guess).all():
        return 0.0
    ratios = np.linalg.lstsq(guess[:p, :p], information[:p, :p], rcond=None)[0]
    return float(np.linalg.eigvals(ratios).real.min())


def _normal_information(model: Coordinates, theta: np.ndarray, q: float) -> np.ndarray:
    """Return a linear model's Fisher information, were its errors normal with the same precision.

    With w = q (1 - q) / sigma^2 and V = Z Psi Z' + I / w, a group has

        on beta:              X' V^-1 X
        on the root's a, b:   trace(M dPsi_a M dPsi_b) / 2,    M = Z' V^-1 Z
        on log(sigma):        the number of rows, less the effects' degrees of freedom
    """
    sample = model.sample
    weights = model.weights
    x = model.panel.x
    z = model.panel.z
    _, root, scale, _ = model.point(theta, q)
    precision = q * (1 - q) / scale**2
    zz = precision * sample.cross(sample.weighted(z), z)
    zx = precision * sample.cross(sample.weighted(z), x)
    cov_of_u = np.linalg.inv(np.eye(model.k) + root.T @ zz @ root)
    cov = root @ cov_of_u @ root.T
    on_beta = precision * (x.T * sample.overall_weights(weights)) @ x
    on_beta -= np.tensordot(zx * weights[:, None, None], cov @ zx, ([0, 1], [0, 1]))
    half = model.structure.basis @ root.T
    changes = (zz - zz @ cov @ zz)[:, None] @ (half + half.mT)
    on_root = 0.5 * np.einsum("g,gaij,gbji->ab", weights, changes, changes, optimize=True)
    effects_df = model.k - np.trace(cov_of_u, axis1=1, axis2=2)
    return linalg.block_diag(on_beta, on_root, weights @ (sample.weighted_sizes - effects_df))


def _root_of_inverse(information: np.ndarray, least: float) -> np.ndarray:
    """Return columns that are each a standard error long.

    The symmetric root moves smoothly with the data. The principal axes would swing round wherever
    two of them are nearly equal in length.
    """
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
    return (axes / np.sqrt(curvatures.clip(least))) @ axes.T


def _central_differences(
    likelihood: SimulatedLikelihood, theta: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information in total, and each group's on the fixed effects.

    For each step d that a `guess` at it gives, with s the score, and then made symmetric:

        information d = (s(theta - d) - s(theta + d)) / 2
    """
    likelihood = copy.copy(likelihood)  # The caller's keeps its draws and its latest evaluation.
    multiple = _DRAWS_MULTIPLE // (1 + (len(likelihood.draws) >= _AMPLE_GROUPS))
    likelihood.draws = np.full_like(likelihood.draws, multiple * likelihood.least_draws)
    p = likelihood.coordinates.p
    weights = likelihood.coordinates.weights
    steps = _STEP_IN_ERRORS * _root_of_inverse(guess, _LEAST_CURVATURE * weights.sum())
    total = np.zeros_like(steps)
    by_group = np.zeros((len(weights), p, p))
    for step, inverse_row in zip(steps.T, np.linalg.inv(steps), strict=True):
        change = (likelihood(theta - step).scores - likelihood(theta + step).scores) / 2
        total += np.outer(weights @ change, inverse_row)
        by_group += change[:, :p, None] * inverse_row[:p]
    return (total + total.T) / 2, (by_group + by_group.transpose(0, 2, 1)) / 2

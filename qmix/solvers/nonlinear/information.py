"""The observed information of a nonlinear model, by differences of its simulated scores."""

from __future__ import annotations

import copy

import numpy as np

from qmix.core.records import Derivatives
from qmix.solvers.linear.likelihood import MarginalLikelihood
from qmix.solvers.nonlinear.likelihood import SimulatedLikelihood
from qmix.solvers.shared.ascent import Value

_STEP_IN_ERRORS = 0.7  # In standard errors: wide enough to average over the draws' kinks.
_DRAWS_MULTIPLE = 4  # Of the least draws. Both sides use the same points, so much noise cancels.
# Differences that find less of the tangent model's curvature in beta have lost it to a bend.
_LEAST_CURVATURE_RATIO = 0.5
_LEAST_VARIANCE_RATIO = 1e-14  # Of the largest variance, so that the steps span every direction.
_LARGEST_VARIANCE = 2  # Over the number of groups. It bounds the step in a flat direction.


def derivatives(likelihood: SimulatedLikelihood, value: Value) -> Derivatives:
    """Return the scores and the observed information at the latest evaluation, `value`.

    The linear model that is tangent at each group's posterior mean has an exact information, which
    gives the differences their directions and lengths. It also stands in where the curve bends so
    much within a standard error that the differences lose the curvature.
    """
    coordinates = likelihood.coordinates
    p = coordinates.p
    tangent_model = coordinates.tangent(value.theta, likelihood.integrals.mean)
    tangent = MarginalLikelihood(tangent_model, likelihood.q, coarse=True).curvature(value.theta)
    steps = _STEP_IN_ERRORS * _principal_axes(tangent.inverse, coordinates.weights.sum())
    by_group: np.ndarray | None
    information, by_group = _central_differences(likelihood, value.theta, steps)
    ratios = np.linalg.solve(np.linalg.inv(tangent.inverse)[:p, :p], information[:p, :p])
    if not (
        np.isfinite(information).all()
        and np.linalg.eigvals(ratios).real.min() > _LEAST_CURVATURE_RATIO
    ):
        information = tangent.information
        by_group = tangent.group_information
    information = coordinates.mean_weight * information
    return Derivatives(value.scores, information, coordinates.jacobian(value.theta), by_group)


def _principal_axes(cov: np.ndarray, n_groups: float) -> np.ndarray:
    """Return a covariance's principal axes as columns, each one standard deviation long."""
    variances, axes = np.linalg.eigh(cov)
    variances = variances.clip(_LEAST_VARIANCE_RATIO * variances[-1], _LARGEST_VARIANCE / n_groups)
    return axes * np.sqrt(variances)


def _central_differences(
    likelihood: SimulatedLikelihood, theta: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information in total, and each group's on the fixed effects.

    For each column d of `steps`, with s the score, and then made symmetric:

        information d = (s(theta - d) - s(theta + d)) / 2
    """
    likelihood = copy.copy(likelihood)  # The caller's keeps its draws and its latest evaluation.
    likelihood.draws = _DRAWS_MULTIPLE * likelihood.least_draws
    p = likelihood.coordinates.p
    weights = likelihood.coordinates.weights
    total = np.zeros_like(steps)
    by_group = np.zeros((len(weights), p, p))
    for step, inverse_row in zip(steps.T, np.linalg.inv(steps), strict=True):
        change = (likelihood(theta - step).scores - likelihood(theta + step).scores) / 2
        total += np.outer(weights @ change, inverse_row)
        by_group += change[:, :p, None] * inverse_row[:p]
    return (total + total.T) / 2, (by_group + by_group.transpose(0, 2, 1)) / 2

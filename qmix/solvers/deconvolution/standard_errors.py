"""What the sandwich needs, from the estimating equations of both steps, stacked.

With s_i a group's score in the first step and H that step's information, its influence on theta is
``H^-1 s_i``. With g_i its score in the second step, G their weighted sum, and C the loss's
curvature, its influence on beta is

    C^-1 (g_i + (dG / dtheta) H^-1 s_i).

H and dG / dtheta are found by forward differences, on the coarsest lattice whose scores are good
enough. H includes the penalty, and s_i does not. C and dG / dtheta are smoothed by the second
step's `bandwidth`, and g_i only as much as the loss itself.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmix.core.error_law import CheckLoss
from qmix.core.records import Derivatives, invert_information
from qmix.core.sample import Sample
from qmix.integrals.normal_mixture.lattice import FINEST_LEVEL, SKETCH_LEVEL
from qmix.solvers.deconvolution.first_step import FirstFit, score_error
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood
from qmix.solvers.deconvolution.protocols import Likelihood
from qmix.solvers.deconvolution.second_step import MOST_RESIDUAL, ExpectedCheckLoss, Minimum
from qmix.solvers.shared.ascent import Value, outer_inverse
from qmix.solvers.shared.residuals import kink_information, rescaled_to_total

_DIFFERENCE_STEP = 1e-6  # In standard errors.
# A lattice's error tells more in a derivative of the scores than in their maximum. These bound the
# `score_error` of one that is coarser than the fit's, and of the fit's own.
_MOST_COARSER_ERROR = 0.03
_MOST_OWN_ERROR = (0.05, 0.1)  # With few groups, and with many, whose errors cancel more.
_FEW_AND_MANY = (100, 500)
_LEAST_COARSER_INFORMATION = 0.02  # Along a flatter axis, even a small error would tell.
_LEAST_INFORMATION = 1e-3  # Along an axis, where one is usual. A flatter direction is held fixed.


class FirstStepInfluence(NamedTuple):
    """The first step's part in the errors, which is the same at every quantile."""

    axes: np.ndarray  # (P, P): each row is a direction of theta, about a standard error long.
    by_group: np.ndarray  # (groups, P): each group's influence along the axes
    jacobian: np.ndarray  # The derivative along the axes of the estimates that follow `params`.
    level: int  # Of the lattice that serves for differences.


def first_step_influence(likelihood: Likelihood, fit: FirstFit) -> FirstStepInfluence:
    """Return each group's ``H^-1 s_i``, and how the estimates move with theta."""
    theta = fit.value.theta
    axes = np.linalg.cholesky(outer_inverse(fit.value, likelihood.weights)).T
    moved = [theta + _DIFFERENCE_STEP * axis for axis in axes]
    level, at_theta = _coarsest_that_serves(likelihood, fit)

    def gradient(theta: np.ndarray) -> np.ndarray:
        value, _ = likelihood.evaluate(fit.family, theta, level, fit.integrals, move=False)
        return axes @ value.gradient

    def estimates(theta: np.ndarray) -> np.ndarray:
        root, lines = likelihood.to_data_units(fit.family, theta)
        return np.r_[(root @ root.T).ravel(), 0.0, lines.vector()]  # The scale is the second's.

    falls = axes @ at_theta.gradient - np.array([gradient(each) for each in moved])
    changes = np.array([estimates(each) for each in moved]) - estimates(theta)
    information = (falls + falls.T) / (2 * _DIFFERENCE_STEP)
    if level < fit.level and not np.linalg.eigvalsh(information)[0] > _LEAST_COARSER_INFORMATION:
        return first_step_influence(likelihood, replace(fit, has_sketch=False))
    inverse = invert_information(information, 0, _LEAST_INFORMATION)
    by_group = fit.value.scores @ axes.T @ inverse
    return FirstStepInfluence(axes, by_group, changes.T / _DIFFERENCE_STEP, level)


def _coarsest_that_serves(likelihood: Likelihood, fit: FirstFit) -> tuple[int, Value]:
    """Return the coarsest level whose scores are good enough to difference, and the value on it."""

    def on(level: int) -> tuple[int, Value]:
        return level, likelihood.evaluate(fit.family, fit.value.theta, level, fit.integrals, False)[
            0
        ]

    if fit.score_error > np.interp(len(likelihood.weights), _FEW_AND_MANY, _MOST_OWN_ERROR):
        return on(min(fit.level + 1, FINEST_LEVEL))
    for level, value in map(on, range(SKETCH_LEVEL, fit.level) if fit.has_sketch else ()):
        if score_error(value, fit.value, likelihood.weights) < _MOST_COARSER_ERROR:
            return level, value
    return on(fit.level)


class SecondStepTerms(NamedTuple):
    """What a model gives the sandwich. Scores have a column for each of beta, then the loss."""

    direct: np.ndarray  # (groups, p + 1): g_i, and the group's loss less its share of the mean
    changes: np.ndarray  # (P, p + 1): the derivative of their smoothed totals along each axis
    gradient: np.ndarray  # (p,): the smoothed G
    curvature: np.ndarray  # (p, p): C
    # The mean model's information, in total and by group. It serves only to measure leverage.
    information: tuple[np.ndarray, np.ndarray | None]


def stacked_derivatives(
    likelihood: Likelihood,
    influence: FirstStepInfluence,
    terms: SecondStepTerms,
    to_params: np.ndarray,
    for_penalty: bool = False,
) -> Derivatives:
    """Return the derivatives in the coordinates beta, the mean loss, and the first step's axes.

    The mean loss is the fit's `scale`. With `for_penalty`, the information on beta is the loss's
    own curvature, in the data's units, so that a penalty can be added to it.
    """
    coordinates = likelihood.coordinates
    p = len(to_params)
    n_axes = len(influence.axes)
    both = terms.direct + influence.by_group @ terms.changes
    total, by_group = terms.information
    if for_penalty:
        unit = coordinates.unit * coordinates.mean_weight
        by_group = rescaled_to_total(by_group, total, unit * terms.curvature)
        total = unit * terms.curvature
        by_beta = unit * both[:, :p]
        on_loss = both[:, p]
    else:
        # These are influences, so any information serves if the scores are multiplied by it. The
        # mean model's lets the sandwich measure each group's leverage.
        on_beta = both[:, :p] @ invert_information(terms.curvature, p, 0.0)
        by_beta = on_beta @ total
        on_loss = both[:, p] - on_beta @ terms.gradient
    on_scale = on_loss / likelihood.row_weights.sum()
    jacobian = np.zeros((p + len(influence.jacobian), p + 1 + n_axes))
    jacobian[:p, :p] = to_params
    jacobian[p:, p + 1 :] = influence.jacobian
    jacobian[p + coordinates.k**2, p] = coordinates.unit
    count = coordinates.sample.weights.sum()
    scores = np.column_stack([by_beta, on_scale * count, influence.by_group * count])
    information = linalg.block_diag(total, count * np.eye(1 + n_axes))
    return Derivatives(scores / coordinates.mean_weight, information, jacobian, by_group)


def terms_of_lines(
    sample: Sample,
    likelihood: PenalizedLikelihood,
    fit: FirstFit,
    influence: FirstStepInfluence,
    loss: ExpectedCheckLoss,
    minimum: Minimum,
) -> SecondStepTerms:
    """Return the second step's terms for a linear model."""
    x = loss.rows.x
    weights = loss.row_weights
    resid = (loss.rows.y - x @ minimum.beta).clip(-MOST_RESIDUAL, MOST_RESIDUAL)

    def totals(losses: CheckLoss) -> np.ndarray:
        return np.r_[(weights * losses.score) @ x, weights @ losses.loss]

    def totals_after(step: np.ndarray) -> np.ndarray:
        parameters = fit.family.parameters(fit.value.theta + step)
        posterior = likelihood.posterior_near(fit.integrals, influence.level, parameters)
        latent = likelihood.latent(parameters)
        return totals(loss.by_row(resid, minimum.bandwidth, posterior, latent))

    steps = _DIFFERENCE_STEP * influence.axes
    smoothed = loss.by_row(resid, minimum.bandwidth)
    changes = np.array([totals_after(step) for step in steps]) - totals_after(0 * steps[0])
    row_scores = [x * minimum.losses.score[:, None], minimum.losses.loss - minimum.mean_loss]
    root = fit.integrals.parameters.root
    return SecondStepTerms(
        direct=loss.rows.by_group(loss.rows.weighted(np.column_stack(row_scores))),
        changes=changes / _DIFFERENCE_STEP,
        gradient=totals(smoothed)[:-1],
        curvature=loss.curvature(smoothed.density),
        information=mean_model_information(sample, likelihood, x, likelihood.panel.z @ root),
    )


def mean_model_information(
    sample: Sample, likelihood: Likelihood, x: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the information of a normal mixed model, times the errors' variance.

    It is given in total, and by group if that is small. With `z` for Z L, a group's is

        X'X - X'Z L (L' Z'Z L + error_sd^2 I)^-1 L' Z'X.
    """
    total, by_group = kink_information(sample, x, np.ones(len(x)))
    zx = sample.cross(sample.weighted(z), x)
    zz = sample.cross(sample.weighted(z), z)
    shrunk = np.linalg.solve(zz + likelihood.error_sd**2 * np.eye(z.shape[1]), zx)
    total -= np.tensordot(zx * sample.weights[:, None, None], shrunk, ([0, 1], [0, 1]))
    return total, None if by_group is None else by_group - zx.mT @ shrunk

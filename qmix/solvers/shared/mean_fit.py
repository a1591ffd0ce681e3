"""A rough fit of the linear mixed model with normal errors, from which quantile fits start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.shared.group import Panel
from qmix.solvers.shared.residuals import EXACT_FIT

# It is only a start, so it ends once a round multiplies the variance ratio by between these.
_SETTLED_LOW = 0.7
_SETTLED_HIGH = 1.4
_MOST_ROUNDS = 30
_LEAST_ERROR_VARIANCE = 1e-18  # The response has a mean square of one, so less is an exact fit.
_MOST_RATIO = 4  # Keeps the effects' variance off zero, which a quantile fit could not leave.
_LEAST_RATIO_PER_ROW = 1e-11  # Keeps Z'Z + ratio I invertible in the largest group.


class MeanFit(NamedTuple):
    """A rough fit of the mean model with normal errors."""

    beta: np.ndarray
    cov: np.ndarray  # Of the random effects.
    errors: np.ndarray  # Residuals within groups, stretched to the spread of the true errors.


def fit_mean(sample: Sample, panel: Panel, weights: np.ndarray, z_cross: np.ndarray) -> MeanFit:
    """Fit the standardized `panel`, taking the effects as independent with one variance, tau^2.

    Each round solves Henderson's equations at the ratio lambda = sigma^2 / tau^2, then updates it:

        A_i = (Z_i' Z_i + lambda I)^-1
        beta = the generalized least squares estimate
        b_i = A_i Z_i' (y_i - X_i beta)
        df = sum_i w_i tr(A_i Z_i' Z_i)
        sigma^2 = sum_i w_i |y_i - X_i beta - Z_i b_i|^2 / (sum_i w_i n_i - df)
        tau^2 = sum_i w_i |b_i|^2 / df

    The covariance returned is one EM step from there: the mean of b_i b_i' + sigma^2 A_i.
    """
    row_weights = sample.overall_weights(weights)
    xy = np.column_stack([panel.x, panel.y])
    xy_cross = (xy.T * row_weights) @ xy
    z_xy = sample.cross(sample.weighted(panel.z), xy)
    ratio = 1.0
    for _ in range(_MOST_ROUNDS):
        inverse = np.linalg.inv(z_cross + ratio * np.eye(panel.z.shape[1]))
        shrunk = inverse @ z_xy
        absorbed = np.tensordot(z_xy * weights[:, None, None], shrunk, ([0, 1], [0, 1]))
        gls_cross = xy_cross - absorbed
        beta = np.linalg.solve(gls_cross[:-1, :-1], gls_cross[:-1, -1])
        effects = shrunk @ np.r_[-beta, 1.0]

        errors = panel.y - panel.x @ beta - (panel.z * sample.by_row(effects)).sum(axis=1)
        effects_df = np.einsum("g,gij,gij->", weights, inverse, z_cross)
        errors *= np.sqrt(row_weights.sum() / (row_weights.sum() - effects_df))
        error_variance = np.average(errors**2, weights=row_weights)
        if not error_variance > _LEAST_ERROR_VARIANCE:
            raise DataError(EXACT_FIT)
        effect_variance = max(
            weights @ (effects**2).sum(axis=1) / effects_df, error_variance / _MOST_RATIO
        )

        previous_ratio = ratio
        ratio = max(error_variance / effect_variance, _LEAST_RATIO_PER_ROW * sample.sizes.max())
        if _SETTLED_LOW < ratio / previous_ratio < _SETTLED_HIGH:
            break
    second_moments = effects[:, :, None] * effects[:, None] + error_variance * inverse
    return MeanFit(beta, np.average(second_moments, axis=0, weights=weights), errors)

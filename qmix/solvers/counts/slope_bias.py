"""How far the count model's slopes are biased towards those of the mean.

A quantile's slope differs from the mean's only where the spread about a subject's mean changes
with the covariates. The equations see that spread through predicted effects, which take up part of
each row's own error and pass on part of its neighbours'. So they see a flatter spread than there
is. This is not in Lu and Fan (2020), whose theory takes the effects as known.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.solvers.counts.mean_model import Predictors

_TEST_LEVEL = 0.01  # Of the test that the spread changes. Otherwise noise would pass for bias.
_SCORING_STEPS = 12  # Plenty for a figure that only decides on a warning.
_MOST_VARIANCE = 2.0  # Past this, a gamma law's low quantiles are far under those of any count.
_LEAST_VARIANCE = 1e-12  # The gamma law's shape is its inverse.
_LEAST_SINGULAR_VALUE = 1e-8  # Centring leaves the intercept's direction with only rounding.
_SD_PER_SIZE = np.sqrt(np.pi / 2)  # Of a normal law.


def slope_bias(sample: Sample, predictors: Predictors, q: float, frequency: bool) -> np.ndarray:
    """Return a rough bias of the coefficients, apart from the level. `sample.x` is orthonormal.

    With v_j the squared coefficient of variation of row j, and a_j its weight in its subject's
    predicted effect, the residual that the equations see has the variance

        (1 - o_j)^2 [(1 - 2 a_j) v_j + sum_k a_k^2 v_k + (1 - sum_k a_k)^2 sigma^2],

    where o_j is the row's weight in its own effect. The bias is the regression on x of the change
    that this makes to a gamma law's log quantile.

    In the code, a_j = c_i p_ij is `in_subject`, o_j = nu^2 p_ij is `in_row`, v_j is `variance` and
    the formula is `seen`. v_j comes from a log-linear fit of the `sizes`, ``|e_ij| / U_i``, and is
    raised for the part of each error that U_i has absorbed.
    """
    sizes = np.abs(predictors.relative_resid) / sample.by_row(predictors.subject)
    if not _changes_with_x(sample, sizes, frequency):
        return np.zeros(sample.x.shape[1])
    in_subject = sample.by_row(predictors.subject_mse) * predictors.precision
    in_row = predictors.dispersions.observation * predictors.precision
    variance = (_SD_PER_SIZE * _log_linear_fit(sample, sizes)) ** 2 / (
        1 - np.average(in_subject, weights=sample.by_row(sample.weights))
    )
    shared = sample.by_group(in_subject**2 * variance)
    shared += (1 - sample.by_group(in_subject)) ** 2 * predictors.dispersions.subject
    seen = (1 - in_row) ** 2 * ((1 - 2 * in_subject) * variance + sample.by_row(shared))
    change = _log_quantile(seen, q) - _log_quantile(variance, q)
    weights = sample.by_row(sample.weights)
    change -= np.average(change, weights=weights)
    return np.linalg.solve((sample.x.T * weights) @ sample.x, (weights * change) @ sample.x)


def _log_quantile(variance: np.ndarray, q: float) -> np.ndarray:
    """Return the log quantile of a gamma law of mean one."""
    variance = variance.clip(_LEAST_VARIANCE, _MOST_VARIANCE)
    return np.log(special.gammaincinv(1 / variance, q) * variance)


def _changes_with_x(sample: Sample, sizes: np.ndarray, frequency: bool) -> bool:
    """Test that the sizes' mean is constant, by a score test with a variance taken by subject."""
    weights = sample.by_row(sample.weights)
    x = sample.x - np.average(sample.x, axis=0, weights=weights)
    centred = sizes - np.average(sizes, weights=weights)
    # A frequency counts independent subjects, so it enters the variance once, not squared.
    error_weights = np.sqrt(sample.weights) if frequency else sample.weights
    scores = sample.by_group(x * centred[:, None]) * error_weights[:, None]
    axes, lengths, _ = np.linalg.svd(scores, full_matrices=False)
    kept = lengths > _LEAST_SINGULAR_VALUE * np.linalg.norm(centred)
    statistic = (((sample.weights / error_weights) @ axes[:, kept]) ** 2).sum()
    return bool(kept.any() and special.chdtrc(kept.sum(), statistic) < _TEST_LEVEL)


def _log_linear_fit(sample: Sample, sizes: np.ndarray) -> np.ndarray:
    """Return the fitted means of a gamma regression with a log link, by Fisher's scoring."""
    x = sample.x
    weighted = x * sample.by_row(sample.weights)[:, None]
    regression = np.linalg.solve(weighted.T @ x, weighted.T)
    log_means = np.full(len(sizes), np.log(sizes.mean()))
    for _ in range(_SCORING_STEPS):
        step = x @ (regression @ (sizes / np.exp(log_means) - 1))
        log_means += step / max(np.abs(step).max(), 1.0)
    return np.exp(log_means)

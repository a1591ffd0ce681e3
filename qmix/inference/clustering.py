"""Whether the rows of a group are alike, judged without the working law.

Normal effects plus asymmetric Laplace errors fit most data better than those errors alone, since
their sum is the more flexible law. So the likelihood finds a variance even among independent rows.
"""

from __future__ import annotations

import numpy as np

from qmix.core.sample import Sample

_SIGNIFICANT = 2.0  # Standard deviations, one-sided.
_CLIPPED = 0.05  # The share of residuals pulled in at each end, so that no outlier hides the rest.


def groups_differ(sample: Sample, resid: np.ndarray, z: np.ndarray, q: float) -> bool:
    """Test for variance in any effect, given the residuals about the fixed part.

    With s_ij a column of z times a row's score, the statistic is the sum of ``s_ij s_ik`` over the
    pairs of rows in each group. Among independent rows its mean is zero, and its variance is twice
    the sum of ``s_ij^2 s_ik^2``. One score is the residual, which finds groups of another level.
    The other is its side of the q-th quantile, which also finds groups of another spread.
    """
    low, cut, high = np.quantile(resid, [_CLIPPED, q, 1 - _CLIPPED])
    for score in (resid.clip(low, high), 1.0 * (resid > cut)):
        total, sd = _sum_over_pairs(sample, z * _centred(sample, score)[:, None])
        if (total > _SIGNIFICANT * sd).any():
            return True
    return False


def shared_variance(sample: Sample, resid: np.ndarray) -> tuple[float, float]:
    """Return the covariance of two residuals of a group, and its error if they are independent."""
    clipped = resid.clip(*np.quantile(resid, [_CLIPPED, 1 - _CLIPPED]))
    total, sd = _sum_over_pairs(sample, _centred(sample, clipped))
    squares = sample.by_group(sample.weighted(np.ones(len(resid)), power=2))
    pairs = sample.weights @ (sample.weighted_sizes**2 - squares)
    return float(total / pairs), float(sd / pairs)


def _centred(sample: Sample, score: np.ndarray) -> np.ndarray:
    """Return each row's score less the mean, times any row weight."""
    return sample.weighted(score - np.average(score, weights=sample.row_weights))


def _sum_over_pairs(sample: Sample, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the products of two rows' scores within groups, and its SD by chance."""
    squares = sample.by_group(scores**2)
    total = sample.weights @ (sample.by_group(scores) ** 2 - squares)
    variance = 2 * sample.weights @ (squares**2 - sample.by_group(scores**4))
    return total, np.sqrt(np.maximum(variance, 0))

"""The quantiles of the standard error e, by penalized quantile regression on the summaries.

    d_q = argmin sum_j w_j rho_q^h(e_j - c_q - d_q' W_j) + a normal prior on d_q

rho^h is the check loss smoothed by a uniform kernel, which lets all levels be solved at once. c_q
is then the q-th quantile of the residuals of groups that were left out of d_q. So the share is q
whatever the smoothing and the prior did.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from qmix.inference.forecasts.location_scale import Clusters, Columns

_STEPS = 10
_BANDWIDTH = 0.7  # Half the kernel's width in probability, over the tail's, at this many rows:
_BANDWIDTH_ROWS = 500
_LEAST_SPARSITY = 0.05  # Tied errors would make it zero. A normal law's is over 3.


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return quantiles at Weibull's positions i / (n + 1), which hold for a new value."""
    order = np.argsort(values)
    own = weights[order]
    positions = (np.cumsum(own) - own / 2 + own.mean() / 2) / (own.sum() + own.mean())
    return np.interp(levels, positions, values[order])


def fit_shape(
    errors: np.ndarray, columns: Columns, clusters: Clusters, levels: np.ndarray
) -> np.ndarray:
    """Return the coefficients, shape (columns, levels). The first row is c_q."""
    weights = clusters.weights
    if columns.values.shape[1] == 1:
        return weighted_quantiles(errors, weights, levels)[None]
    tail = np.minimum(levels, 1 - levels)
    low, start, high = weighted_quantiles(errors, weights, levels + np.outer([-1, 0, 1], tail / 2))
    sparsity = ((high - low) / tail).clip(_LEAST_SPARSITY)  # 1 / f at the quantile.
    bandwidth = _BANDWIDTH * sparsity * tail * (len(errors) / _BANDWIDTH_ROWS) ** -0.2

    # In this basis the columns are orthogonal, and the prior is the identity times `penalty`.
    slopes = columns.values[:, 1:]
    precision = columns.precision(clusters, 1.0 * (errors < np.median(errors)))[1:, 1:]
    sizes, basis = linalg.eigh((slopes.T * weights) @ slopes, precision)
    design = np.column_stack([columns.values[:, 0], slopes @ basis])
    normal_density = np.exp(-(special.ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
    penalty = levels * (1 - levels) / normal_density
    penalties = np.outer(np.r_[0, np.ones(len(sizes))], penalty)
    hessian = np.r_[weights.sum(), sizes.clip(0)][:, None] / sparsity + penalties

    def objective(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value at each level, and each row's score there."""
        resid = errors[:, None] - design @ coefficients
        inside = resid.clip(-bandwidth, bandwidth)
        tilt = inside / (2 * bandwidth)
        score = tilt + (levels - 0.5)
        loss = weights @ (score * resid - tilt * inside / 2)
        return loss + (penalties * coefficients**2).sum(axis=0) / 2, score

    coefficients = np.zeros_like(hessian)
    coefficients[0] = start
    value, score = objective(coefficients)
    length = np.ones(len(levels))
    weighted = design.T * weights
    for _ in range(_STEPS):
        trial = coefficients + length * (weighted @ score - penalties * coefficients) / hessian
        new_value, new_score = objective(trial)
        fell = new_value <= value
        coefficients[:, fell] = trial[:, fell]
        np.copyto(score, new_score, where=fell)
        value = np.minimum(value, new_value)
        length[~fell] /= 2

    for level, q in enumerate(levels):
        inverse = np.diag(1 / hessian[1:, level])
        own = clusters.own_part_given(design[:, 1:], score[:, level], 1 / sparsity[level], inverse)
        resid = errors - design @ coefficients[:, level] + own
        coefficients[0, level] += weighted_quantiles(resid, weights, q)
    return np.vstack([coefficients[0], basis @ coefficients[1:]])

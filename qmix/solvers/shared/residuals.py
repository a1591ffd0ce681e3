"""What a set of residuals shows: its size, its quantiles, and its density at a kink."""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES

_EXACT_FIT_SIZE = 1e-13  # Of the response's size. Smaller residuals are rounding error.
_CUMULATIVE_ROUNDING = 1e-12  # A cumulative weight this near q is taken as equal to it.

_NORMAL_CRITICAL_VALUE = 1.96  # Hall and Sheather's width is the best for a 95% interval.
_MOST_OF_TAIL = 0.9  # Keeps q - h and q + h inside (0, 1).
_NORMAL_IQR = 1.349  # In standard deviations.
_SD_PER_MEAN_SIZE = 1.25  # Of a normal law: sqrt(pi / 2).
_ZERO_RESIDUAL = 1e-9  # Of the mean size. A smaller residual is of a row that lies on the fit.
_TIED_SPREAD = 1e-3  # Of the typical size. Quartiles so close show that ties fill the middle.

_USUAL_SPREAD = 1.5  # A spread within this factor of the typical one needs no wider kernel.
_LOG_OFFSET = 0.1  # Of the typical size. It keeps rows on the fit from dominating the logs.
_TINY = 1e-300  # Keeps the log finite if every residual is zero.

EXACT_FIT = (
    "The model fits every row exactly, so there is no spread of which to take a quantile. Check "
    "that the response is not computed from the covariates, and that it varies within groups."
)


def is_exact_fit(resid_size: float, y: np.ndarray) -> bool:
    """Tell whether residuals of this size are only the rounding error of the response."""
    return not resid_size > _EXACT_FIT_SIZE * np.abs(y).mean()


def typical_size(values: np.ndarray) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return quantiles that count a value of weight 2 as two values.

    Where the distribution function equals q between two values, the quantile is their mean.
    """
    if weights.min() == weights.max():  # Sorting values is far quicker than finding their order.
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values = values[order]
        weights = weights[order]
    cdf = np.cumsum(weights) / weights.sum()
    either_side = [q - _CUMULATIVE_ROUNDING, q + _CUMULATIVE_ROUNDING]
    places = np.searchsorted(cdf, either_side).clip(max=len(values) - 1)
    return values[places].mean(axis=0)


def quantile_width(q: float, count: float) -> float:
    """Return Hall and Sheather's (1988) half-width in q, for estimating a density at a quantile.

    h = (1.96^2 * 1.5 phi(z)^2 / (2 z^2 + 1) / count)^(1/3),  z = Phi^-1(q)

    It is at most 0.9 min(q, 1 - q).
    """
    z = special.ndtri(q)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    width = (_NORMAL_CRITICAL_VALUE**2 * 1.5 * density**2 / (2 * z**2 + 1) / count) ** (1 / 3)
    return min(width, _MOST_OF_TAIL * min(q, 1 - q))


def bandwidth(resid: np.ndarray, weights: np.ndarray, q: float, count: float) -> float:
    """Return that half-width h on the scale of the residuals, with a robust estimate of their SD.

    IQR / 1.349 * (Phi^-1(q + h) - Phi^-1(q - h))

    If ties fill the middle half, 1.25 times the residuals' mean size replaces IQR / 1.349.
    """
    width = quantile_width(q, count)
    lower, upper = weighted_quantile(resid, weights, np.array([0.25, 0.75]))
    sd = (upper - lower) / _NORMAL_IQR
    mean_size = np.average(np.abs(resid), weights=weights)
    if sd < _TIED_SPREAD * typical_size(resid[np.abs(resid) > _ZERO_RESIDUAL * mean_size]):
        sd = _SD_PER_MEAN_SIZE * mean_size
    return float(sd * (special.ndtri(q + width) - special.ndtri(q - width)))


def stretch(resid: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how many times the usual bandwidth each row needs. `x` should be well conditioned.

        exp(e) max(leverage / mean leverage, 1)^(min(e, 1) / 3),  e = max(fitted - log 1.5, 0)

    `fitted` is from the regression of the residuals' centred log sizes on x. So the factor is one,
    except where the covariates make the residuals much wider than usual. There the usual kernel
    would catch a residual or none. Logs keep an outlier from passing for that.
    """
    log_sizes = np.log(np.abs(resid) + _LOG_OFFSET * typical_size(resid) + _TINY)
    log_sizes -= weights @ log_sizes / weights.sum()
    inverse = np.linalg.pinv((x.T * weights) @ x, hermitian=True)
    excess = (x @ (inverse @ ((weights * log_sizes) @ x)) - np.log(_USUAL_SPREAD)).clip(0)
    if not excess.any():
        return np.ones(len(resid))
    # Hall and Sheather's width goes as the count to the power -1/3, and such rows may be few.
    relative_leverage = np.einsum("ij,ij->i", x @ inverse, x) * weights.sum() / x.shape[1]
    return np.exp(excess) * relative_leverage.clip(1) ** (excess.clip(0, 1) / 3)


def density_at_zero(resid: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return each row's term of Powell's (1991) estimate, with Epanechnikov's kernel.

    K_h(r) = 3 / (4 h) max(1 - (r / h)^2, 0)

    Here h is `width`, on the scale of the residuals, and not the half-width in q.
    """
    return 0.75 / width * (1 - np.minimum(np.abs(resid) / width, 1) ** 2)


def kink_information(
    sample: Sample, x: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sum the rows' curvatures c into the information on the coefficients.

        I_i = sum_j v_ij c_ij x_ij x_ij',  with v the row weights

    Return sum_i w_i I_i, and each group's I_i unless they would take too much memory.
    """
    curved = x * sample.weighted(curvature)[:, None]
    total = (curved.T * sample.by_row(sample.weights)) @ x
    small = sample.n_groups * x.shape[1] ** 2 <= MOST_INFORMATION_ENTRIES
    return total, sample.cross(curved, x) if small else None


def rescaled_to_total(
    by_group: np.ndarray | None, rough: np.ndarray, total: np.ndarray
) -> np.ndarray | None:
    """Transform the groups' informations H_g, which add up to `rough`, to add up to `total`.

    H_g becomes A H_g A',  with A = chol(total) chol(rough)^-1
    """
    try:
        transform = np.linalg.cholesky(total) @ np.linalg.inv(np.linalg.cholesky(rough))
    except np.linalg.LinAlgError:  # The point is no maximum, or some direction has no rows near.
        return None
    return None if by_group is None else transform @ by_group @ transform.T

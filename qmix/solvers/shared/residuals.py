"""What a set of residuals shows: its size, its quantiles, and its density at a kink."""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES

_USUAL = 1.5  # A spread within this factor of the typical one needs no wider kernel.
EXACT_FIT = (
    "The model fits every row exactly, so there is no spread of which to take a quantile. Check "
    "that the response is not computed from the covariates, and that it varies within groups."
)


def typical_size(values: np.ndarray) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return quantiles that count a value of weight 2 as two values."""
    if weights.min() == weights.max():  # Sorting values is far quicker than finding their order.
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    reached = np.cumsum(weights) / weights.sum()
    places = np.searchsorted(reached, [q - 1e-12, q + 1e-12]).clip(max=len(values) - 1)
    return values[places].mean(axis=0)


def quantile_width(q: float, count: float) -> float:
    """Return Hall and Sheather's (1988) half-width in q, for estimating a density at a quantile."""
    normal = special.ndtri(q)
    density = np.exp(-0.5 * normal**2) / np.sqrt(2 * np.pi)
    width = (1.96**2 * 1.5 * density**2 / (2 * normal**2 + 1) / count) ** (1 / 3)
    return min(width, 0.9 * min(q, 1 - q))


def bandwidth(resid: np.ndarray, weights: np.ndarray, q: float, count: float) -> float:
    """Return that half-width on the scale of the residuals."""
    width = quantile_width(q, count)
    low, high = weighted_quantile(resid, weights, np.array([0.25, 0.75]))
    spread = (high - low) / 1.349
    size = np.average(np.abs(resid), weights=weights)
    if spread < 1e-3 * typical_size(resid[np.abs(resid) > 1e-9 * size]):  # Ties fill the middle.
        spread = 1.25 * size
    return float(spread * (special.ndtri(q + width) - special.ndtri(q - width)))


def stretch(resid: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how many times the usual bandwidth each row needs. `x` should be well conditioned.

    It is one, except where the covariates make the residuals much wider than usual. There the
    usual kernel would catch a residual or none. Logs keep an outlier from passing for that.
    """
    logs = np.log(np.abs(resid) + 0.1 * typical_size(resid) + 1e-300)
    logs -= weights @ logs / weights.sum()
    inverse = np.linalg.pinv((x.T * weights) @ x, hermitian=True)
    excess = (x @ (inverse @ ((weights * logs) @ x)) - np.log(_USUAL)).clip(0)
    if not excess.any():
        return np.ones(len(resid))
    # Hall and Sheather's width goes as the count to the power -1/3, and such rows may be few.
    rarity = np.einsum("ij,ij->i", x @ inverse, x) * weights.sum() / x.shape[1]
    return np.exp(excess) * rarity.clip(1) ** (excess.clip(0, 1) / 3)


def density_at_zero(resid: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return each row's share of Powell's (1991) estimate, with Epanechnikov's kernel."""
    return 0.75 / width * (1 - np.minimum(np.abs(resid) / width, 1) ** 2)


def kink_information(
    sample: Sample, x: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Sum each row's curvature into the information: in total, and by group if that is small."""
    curved = x * curvature[:, None]
    total = (curved.T * sample.by_row(sample.weights)) @ x
    small = sample.n_groups * x.shape[1] ** 2 <= MOST_INFORMATION_ENTRIES
    return total, sample.cross(curved, x) if small else None

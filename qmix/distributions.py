"""The error laws of the models, as scipy distributions in the papers' parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from qmix.core.losses import LARGEST_HUBER_CONSTANT, huber_loss, huber_mass


def asymmetric_laplace_cdf(x: np.ndarray, q: np.ndarray | float) -> np.ndarray:
    """Return the distribution function of the asymmetric Laplace law of location 0 and scale 1.

    It is ``ald.cdf(x, q)`` without scipy's checks of the arguments, which are slow in a loop.

    Parameters
    ----------
    x : ndarray
    q : float or ndarray
        Strictly between 0 and 1. This is not checked.

    Returns
    -------
    ndarray
        ``q exp((1 - q) x)`` below zero, and ``1 - (1 - q) exp(-q x)`` above.
    """
    below = np.minimum(x, 0)
    above = np.maximum(x, 0)
    return q * np.exp((1 - q) * below) - (1 - q) * np.expm1(-q * above)


class AsymmetricLaplace(stats.rv_continuous):
    """The asymmetric Laplace law, whose q-th quantile is `loc` (Yu and Zhang 2005).

    Its density is ``q (1 - q) / scale * exp(-rho((y - loc) / scale))``, with the check loss
    ``rho(r) = r * (q - (r < 0))``. Use it as any scipy distribution with one shape, `q`.

    Examples
    --------
    >>> import qmix
    >>> float(qmix.ald(0.9, loc=2, scale=3).cdf(2))
    0.9
    """

    # scipy's laplace_asymmetric is this law at kappa = sqrt(q / (1 - q)) and a scale of
    # 1 / sqrt(q (1 - q)). It is not wrapped, since it draws other values from the same seed.

    def _argcheck(self, q: np.ndarray) -> np.ndarray:
        return (q > 0) & (q < 1)

    def _logpdf(self, x: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.log(q * (1 - q)) - x * (q - (x < 0))

    def _pdf(self, x: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(x, q))

    def _cdf(self, x: np.ndarray, q: np.ndarray) -> np.ndarray:
        return asymmetric_laplace_cdf(x, q)

    def _sf(self, x: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self._cdf(-x, 1 - q)

    def _ppf(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.where(p < q, np.log(p / q) / (1 - q), (np.log1p(-q) - np.log1p(-p)) / q)

    def _isf(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return -self._ppf(p, 1 - q)

    def _rvs(self, q: np.ndarray, size: Any = None, random_state: Any = None) -> np.ndarray:
        draw = random_state.standard_exponential
        return draw(size) / q - draw(size) / (1 - q)

    def _stats(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        # It is a difference of two exponentials with these means, and cumulants add.
        up = 1 / q
        down = 1 / (1 - q)
        variance = up**2 + down**2
        skewness = 2 * (up**3 - down**3) / variance**1.5
        excess_kurtosis = 6 * (up**4 + down**4) / variance**2
        return up - down, variance, skewness, excess_kurtosis

    def _entropy(self, q: np.ndarray) -> np.ndarray:
        return 1 - np.log(q * (1 - q))

    def _fitstart(self, data: np.ndarray, args: Any = None) -> tuple[float, ...]:
        return super()._fitstart(data, args=(0.5,))


class AsymmetricLeastInformative(stats.rv_continuous):
    """The asymmetric least informative law, whose q-th M-quantile is `loc`.

    Its density is proportional to ``exp(-rho((y - loc) / scale))``, where rho is twice Huber's loss
    with constant `c`, times q above zero and 1 - q below (Alfò, Salvati and Ranalli 2017). Use it
    as any scipy distribution with the shapes `q` and `c`. `c` may be infinite.
    """

    def _argcheck(self, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return (q > 0) & (q < 1) & (c > 0)

    def _normalizer(self, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return huber_mass(q, c) + huber_mass(1 - q, c)

    def _logpdf(self, x: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return -huber_loss(x, q, c) - np.log(self._normalizer(q, c))

    def _pdf(self, x: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(x, q, c))

    def _cdf(self, x: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        tail = huber_mass(np.where(x > 0, q, 1 - q), c, np.abs(x)) / self._normalizer(q, c)
        return np.where(x > 0, 1 - tail, tail)

    def _sf(self, x: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return self._cdf(-x, 1 - q, c)

    def _ppf(self, p: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Invert `huber_mass` on the side of zero where the quantile lies."""
        c = np.minimum(c, LARGEST_HUBER_CONSTANT)
        above = p > self._cdf(0 * p, q, c)
        weight = np.where(above, q, 1 - q)
        tail_mass = np.where(above, 1 - p, p) * self._normalizer(q, c)
        linear_mass = huber_mass(weight, c, c)
        quadratic_mass = (tail_mass - linear_mass).clip(0)
        erfc = quadratic_mass * 2 * np.sqrt(weight / np.pi) + special.erfc(np.sqrt(weight) * c)
        if_quadratic = special.erfcinv(erfc) / np.sqrt(weight)
        if_linear = c / 2 - np.log(2 * weight * c * tail_mass) / (2 * weight * c)
        return np.where(above, 1, -1) * np.where(tail_mass < linear_mass, if_linear, if_quadratic)

    def _isf(self, p: np.ndarray, q: np.ndarray, c: np.ndarray) -> np.ndarray:
        return -self._ppf(p, 1 - q, c)


alid = AsymmetricLeastInformative(name="alid", shapes="q, c")
ald = AsymmetricLaplace(name="ald", shapes="q")

"""The check loss and the asymmetric Huber loss, and the likelihoods that they define."""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.core.records import Estimates

LARGEST_HUBER_CONSTANT = 1e100  # Stands for infinity, and has a finite square.


def check_loss(resid: np.ndarray, q: float) -> np.ndarray:
    """Return rho_q(r) = r (q - 1{r < 0}), whose expectation is least at the q-th quantile."""
    return resid * (q - (resid < 0))


def asymmetric_laplace_loglike(
    resid: np.ndarray, weights: np.ndarray, estimates: Estimates
) -> float:
    """Return the log-likelihood of a model with no random effects, given its rows' residuals.

    sum_j w_j (log(q (1 - q) / sigma) - rho_q(r_j) / sigma)
    """
    q = estimates.q
    scale = estimates.scale
    return float(weights @ (np.log(q * (1 - q) / scale) - check_loss(resid, q) / scale))


def huber_loss(t: np.ndarray, q: np.ndarray | float, c: np.ndarray | float) -> np.ndarray:
    """Return twice Huber's loss, times q above zero and 1 - q below.

    |q - 1{t < 0}| * (t^2 if |t| <= c, else 2 c |t| - c^2)
    """
    size = np.abs(t)
    clipped = np.minimum(size, c)
    return np.where(t > 0, q, 1 - q) * clipped * (2 * size - clipped)


def huber_mass(
    q: np.ndarray | float, c: np.ndarray | float, beyond: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the integral of ``exp(-loss)`` from a = `beyond` upwards, on the side of weight q.

        sqrt(pi / q) / 2 (erfc(sqrt(q) min(a, c)) - erfc(sqrt(q) c))
            + exp(-q c (2 max(a, c) - c)) / (2 q c)

    The first term is from the loss's quadratic part, and the second from its linear part.
    """
    c = np.minimum(c, LARGEST_HUBER_CONSTANT)
    root = np.sqrt(q)
    quadratic = special.erfc(root * np.minimum(beyond, c)) - special.erfc(root * c)
    linear = np.exp(-q * c * (2 * np.maximum(beyond, c) - c)) / (2 * q * c)
    return np.sqrt(np.pi) / (2 * root) * quadratic + linear

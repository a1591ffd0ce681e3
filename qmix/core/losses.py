"""The asymmetric Huber loss, and the integral that makes a density of it."""

from __future__ import annotations

import numpy as np
from scipy import special


def huber_mass(
    q: np.ndarray | float, c: np.ndarray | float, beyond: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the integral of ``exp(-loss)`` from `beyond` upwards, on the side of weight q."""
    c = np.minimum(c, 1e100)
    root = np.sqrt(q)
    core = special.erfc(root * np.minimum(beyond, c)) - special.erfc(root * c)
    return np.sqrt(np.pi) / (2 * root) * core + np.exp(-q * c * (2 * np.maximum(beyond, c) - c)) / (
        2 * q * c
    )


def huber_loss(t: np.ndarray, q: np.ndarray | float, c: np.ndarray | float) -> np.ndarray:
    """Return twice Huber's loss, times q above zero and 1 - q below."""
    size = np.abs(t)
    held = np.minimum(size, c)
    return np.where(t > 0, q, 1 - q) * held * (2 * size - held)

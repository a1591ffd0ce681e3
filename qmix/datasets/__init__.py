"""The papers' data sets, and generators for their simulation designs."""

from qmix.datasets.catalogue import describe, names
from qmix.datasets.loading import DownloadError, load
from qmix.datasets.simulation import (
    simulate_counts,
    simulate_linear,
    simulate_logistic,
    simulate_mixture,
    simulate_nonlinear,
)

__all__ = [
    "DownloadError",
    "describe",
    "load",
    "names",
    "simulate_counts",
    "simulate_linear",
    "simulate_logistic",
    "simulate_mixture",
    "simulate_nonlinear",
]

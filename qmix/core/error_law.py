"""What a law of the errors must give, for an error that is seen exactly or only within limits.

A row's error e is its response less its effects. A censored, rounded or counted response says only
that e lies in an interval. An exact one is an interval whose limits are equal.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np


class Interval(NamedTuple):
    """What is known of each row's error: ``lower <= e <= upper``. An open end is infinite."""

    lower: np.ndarray  # (rows,)
    upper: np.ndarray  # (rows,)

    @classmethod
    def point(cls, errors: np.ndarray) -> Interval:
        """Return errors that are seen exactly."""
        return cls(errors, errors)

    @property
    def is_point(self) -> np.ndarray:
        """Whether each error is seen exactly."""
        return self.lower == self.upper


class RowScores(NamedTuple):
    """The derivatives of each row's log-probability."""

    by_location: np.ndarray  # (rows,): by a shift of the whole law, such as an effect makes
    by_parameters: np.ndarray  # (rows, parameters): by the law's own, in the order that it states


class CheckLoss(NamedTuple):
    """Each row's expected check loss about a quantile xi, with its derivatives by xi."""

    loss: np.ndarray  # E[rho_q(e - xi)]
    score: np.ndarray  # Minus the first derivative: q - P(e < xi)
    density: np.ndarray  # The second derivative: the density of e at xi


class ErrorLaw(Protocol):
    """The law of the error of each of some rows."""

    def log_probability(self, errors: Interval) -> np.ndarray:
        """Return ``log P(lower <= e <= upper)``, or for a point the log-density."""

    def scores(self, errors: Interval) -> RowScores:
        """Return the derivatives of `log_probability`."""

    def expected_check_loss(self, errors: Interval, quantile: np.ndarray, q: float) -> CheckLoss:
        """Return ``E[rho_q(e - quantile) | lower <= e <= upper]``, with its derivatives."""

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """Return ``P(e <= values)``. It may underflow, where `log_probability` may not."""

    def quantile_bounds(self, q: float) -> Interval:
        """Return finite limits between which each row's q-th quantile lies."""

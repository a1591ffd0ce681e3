"""What the shared steps ask of a model: its likelihood, with its laws, and its check loss.

A model's *parameters* are a named tuple with a ``root``. Its *integrals* are a record with those
``parameters``, and with ``moments`` that hold each group's ``loglik`` and the ``mean`` and ``cov``
of its u. Only the model reads the rest of either.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from qmix.core.error_law import CheckLoss
from qmix.core.records import Estimates, OwnEstimates
from qmix.solvers.shared.ascent import Value
from qmix.solvers.shared.coordinates import Coordinates


class Likelihood(Protocol):
    """A first step's objective. See `PenalizedLikelihood`, which is that of lines."""

    coordinates: Coordinates
    weights: np.ndarray
    row_weights: np.ndarray
    error_sd: float
    floor: float

    def family(self, n_components: int, free: bool, floor: float) -> Any:
        """Return a family of laws, as `Family` is. Its theta ends with the effects' parameters."""

    def integrate_from_prior(self, parameters: Any) -> Any:
        """Return integrals where no earlier point can guide the nodes."""

    def evaluate(
        self, family: Any, theta: np.ndarray, level: int, near: Any, move: bool
    ) -> tuple[Value, Any]:
        """Return the penalized log-likelihood, and the integrals."""

    def llf(self, integrals: Any) -> float:
        """Return the log-likelihood in the data's units."""

    def in_data_units(self, total: float) -> float:
        """Convert a log-likelihood."""

    def to_data_units(self, family: Any, theta: np.ndarray) -> tuple[np.ndarray, OwnEstimates]:
        """Return the root of the effects' covariance, and the errors' law."""

    def from_data_units(self, estimates: Estimates) -> tuple[Any, Any]:
        """Return the family and the parameters of an earlier fit."""


class Starts(Protocol):
    """Where a first step's searches start. The module `starts` is that of lines."""

    def one_component(self, likelihood: Any) -> Any:
        """Return rough parameters with normal errors."""

    def more_components(self, likelihood: Any, fit: Any, count: int) -> Any:
        """Return a fit's parameters, with a shape of `count` components."""

    def reordered(self, parameters: Any) -> Any:
        """Return the same law, with its components in the order that suits a search."""


class Loss(Protocol):
    """A second step's objective, in standard form. See `ExpectedCheckLoss`."""

    q: float
    row_weights: np.ndarray

    def __call__(self, beta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient."""

    def losses_at(self, beta: np.ndarray) -> CheckLoss:
        """Return each row's loss, score and density."""

    def curvature(self, density: np.ndarray) -> np.ndarray:
        """Return the loss's second derivative, were these the rows' densities."""

"""What only a fit of the count model has."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.options import CountOptions
from qmix.core.records import Estimates, Solution


class MeanEstimates(NamedTuple):
    """The mean model's estimates. Its other two dispersions are `cov_re` and `scale`."""

    params: np.ndarray
    observation: float  # The dispersion of a row's effect about its subject's.

    @classmethod
    def of(cls, estimates: Estimates) -> MeanEstimates:
        """Return those of a count fit."""
        assert isinstance(estimates.own, cls)
        return estimates.own

    def vector(self) -> np.ndarray:
        """Return the coefficients, and then the dispersion."""
        return np.append(self.params, self.observation)

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> MeanEstimates:
        """Undo `vector`."""
        return cls(vector[:p], vector[p:].item())


class CountDetails(NamedTuple):
    """What a count fit reports. Files of 0.2 and earlier lack the fields that have defaults."""

    mean_cov: np.ndarray
    correlation: np.ndarray
    share_under: float
    mean_robust_cov: np.ndarray | None = None
    two_levels: bool | None = None
    objection: str | None = None  # Why the working correlation was set aside, if it was.
    smoothed_share_under: float | None = None
    slope_bias: np.ndarray | None = None
    x_ranges: np.ndarray | None = None  # Of each column of x, to tell whether its bias matters.

    @classmethod
    def of(cls, solution: Solution) -> CountDetails:
        """Return those of a count fit."""
        assert isinstance(solution.details, cls)
        return solution.details


def has_two_levels(options: CountOptions, details: CountDetails) -> bool:
    """Tell whether each row has an effect of its own in a fit."""
    return options.two_levels if details.two_levels is None else details.two_levels

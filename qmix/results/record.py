"""The record of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qmix.core.options import Settings
from qmix.core.records import Solution
from qmix.formula.design import Layout
from qmix.inference.covariance import Uncertainty
from qmix.inference.forecasts.lessons import Lessons
from qmix.inference.share import Share


@dataclass(frozen=True)
class Fit:
    """All that a result holds, apart from its model."""

    solution: Solution
    uncertainty: Uncertainty
    settings: Settings
    sensitivity: np.ndarray | None = None  # See `Predictor.sensitivity`; kept when rows are not.
    has_constant: bool | None = None  # Whether the fixed design spans one; likewise.
    # Other quantiles that were asked for with this one and do not exist, each with the reason.
    missing: Mapping[float, str] = field(default_factory=dict)
    marginal_share: Share | None = None  # Found at first use, and kept when rows are not.
    # What forecasts learnt before the rows were removed, or why they could not.
    lessons: Lessons | str | None = None

    @property
    def cov_params(self) -> np.ndarray:
        """The covariance of the fixed effects."""
        p = len(self.solution.estimates.params)
        return self.uncertainty.cov[:p, :p].copy()

    def df_resid(self, layout: Layout) -> float:
        """Return the degrees of freedom of t and F tests."""
        parts = self.uncertainty.parts
        return layout.df if parts is None else float(parts[1][0])

    def df(self, layout: Layout, contrasts: np.ndarray) -> np.ndarray:
        """Return those of each row of contrasts. They differ only with several factors."""
        if self.uncertainty.parts is None:
            return np.full(len(contrasts), self.df_resid(layout))
        return self.uncertainty.df(contrasts)

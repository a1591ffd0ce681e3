"""All that a result holds, and what it asks of its model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qmix.core.options import Settings
from qmix.core.records import Solution
from qmix.inference.covariance import Uncertainty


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

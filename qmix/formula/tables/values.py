"""Values that can be fitted, but that would dominate the fit: strays and missing-value codes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qmix.errors import DataError, listed, warn
from qmix.solvers.shared.residuals import typical_size

SMALLEST_SIZE = 1e-100  # Between these, squares and their sums neither underflow nor overflow.
LARGEST_SIZE = 1e100

# A response that would dominate the scale, in typical distances from the median.
_EXTREME = 1e6  # Whatever the other values are.
_DOMINANT = 100  # If it also outweighs all the others together.
_BULK_QUANTILE = 0.9  # It must be as far beyond this quantile of the distances.

# Outlying values: the few furthest from the median, if a wide gap sets them apart.
_LEAST_GAP = 5  # Times the distance of the furthest of the other values.
_COVARIATE_GAP = 1e4  # The same for a covariate, in which doses may rise by powers of ten.
_MOST_OUTLYING_DISTANCES = 3  # A survey may have several codes, such as 97, 98 and 99.
_MOST_OUTLYING_SHARE = 0.25  # Of the rows. More are a part of the distribution.
_RARE_ROWS = 3  # Values are rare in this many rows, or in one row of so many.
_RARE_ONE_IN = 50
_LARGEST_LIKELY_REAL = 98.5  # A 97 or 98 is likely real, if over one row in so many has it.
_REAL_ONE_IN = 10
_ROWS_FOR_MEDIAN = 1000  # A rough centre will do, and every column needs one.

_CURE = "If it is an error or a code for a missing value, set it to NaN."


def is_code(value: float) -> bool:
    """Tell whether a value is one of those that often stand for a missing one, such as -999."""
    return re.fullmatch(r"(9+[789]|888+|777+)(\.9+)?", f"{abs(value):.15g}") is not None


class _Outlying(NamedTuple):
    """The values furthest from the median, if a wide gap sets them apart."""

    values: np.ndarray  # Distinct.
    counts: np.ndarray
    gap: float  # The nearest one's distance, over that of the furthest of the other values.

    def are_rare(self, n_rows: int) -> bool:
        return self.counts.sum() <= max(_RARE_ROWS, n_rows / _RARE_ONE_IN)

    def include_code(self, n_rows: int) -> bool:
        """Tell whether a code for a missing value is among them."""
        suspect = (
            (np.abs(self.values) > _LARGEST_LIKELY_REAL)
            | (self.values < 0)
            | (self.counts <= n_rows / _REAL_ONE_IN)
        )
        return any(map(is_code, self.values[suspect]))


def _outlying(values: np.ndarray, distance: np.ndarray) -> _Outlying:
    """Return the values beyond the innermost wide gap among the greatest distances."""
    edges = [distance.max()]
    for _ in range(_MOST_OUTLYING_DISTANCES):
        edges.append(distance.max(where=distance < edges[-1], initial=0))
    for edge, below in reversed(list(pairwise(edges))):
        is_gap = below > 0 and edge > _LEAST_GAP * below
        if is_gap and (far := distance >= edge).mean() < _MOST_OUTLYING_SHARE:
            distinct, counts = np.unique(values[far], return_counts=True)
            return _Outlying(distinct, counts, edge / below)
    return _Outlying(np.zeros(0), np.zeros(0), 0.0)


def _describe_stray(y: np.ndarray, distance: np.ndarray) -> str | None:
    """Describe the responses that would dominate the fit, if there are any."""
    typical = typical_size(distance)
    if (far := distance > _EXTREME * typical).any():
        return f"{listed(y[far])}, over a million times further from the median than is typical"
    if distance.max() > max(distance.sum() / 2, _DOMINANT * typical) and (
        distance.max() > _DOMINANT * np.quantile(distance, _BULK_QUANTILE)
    ):
        return f"{y[distance.argmax()]:g}, further from the median than all the others together"
    outlying = _outlying(y, distance)
    # A heavy tail gives single values far out, but does not repeat them.
    repeated = len(outlying.values) > 0 and outlying.counts.min() > 1
    if outlying.include_code(len(y)) or (repeated and outlying.are_rare(len(y))):
        return (
            f"{listed(outlying.values)} in {outlying.counts.sum()} of the rows, far from all the "
            "others"
        )
    return None


def check_response(name: str, y: np.ndarray) -> None:
    """Refuse a response that cannot be fitted, and warn of values that would dominate the fit."""
    if y.min() == y.max():
        raise DataError(
            f"The response {name} is {y[0]:g} in every row, so there is nothing to fit."
        )
    distance = np.abs(y - np.median(y))
    if not SMALLEST_SIZE < distance.max() < LARGEST_SIZE:
        raise DataError(f"The response {name} varies by {distance.max():g}. Rescale it.")
    if stray := _describe_stray(y, distance):
        warn(
            f"The response {name} has the value {stray}. It will dominate the scale and any random "
            f"effects. {_CURE}"
        )


def check_covariates(columns: Mapping[str, np.ndarray]) -> None:
    """Warn of the first column that has a stray value. Its interactions would only repeat it."""
    for name, values in columns.items():
        n_rows = len(values)
        median = np.quantile(values[:: n_rows // _ROWS_FOR_MEDIAN + 1], 0.5, method="lower")
        outlying = _outlying(values, np.abs(values - median))
        is_stray = outlying.gap > _COVARIATE_GAP and outlying.are_rare(n_rows)
        if is_stray or outlying.include_code(n_rows):
            warn(
                f"{name} has the value {listed(outlying.values)} in {outlying.counts.sum()} of the "
                f"rows, far from all the others. Those rows will dominate its effect. {_CURE}"
            )
            return

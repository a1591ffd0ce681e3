"""Values that can be fitted, but that would make the fit mislead: strays, codes and ties."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from qmix.core.records import Solution
from qmix.core.sample import Sample
from qmix.errors import DataError, listed, warn
from qmix.solvers.shared.piles import LEAST_SHARE, Limit
from qmix.solvers.shared.residuals import typical_size

if TYPE_CHECKING:
    from qmix.formula.design import Layout

_HEAVY_TIES = 0.2  # The chance that two rows have the same response.
_EXTREME = 1e6  # In typical distances from the median.
_APART = 5  # Times the distance of the furthest of the other values.
# Shares of the fitted values beyond a limit. In a censored panel of 100 groups of 6, the first
# goes with a bias of about one standard error, and the second with one of three or more.
_INTO_LIMIT = 0.02
_FAR_INTO_LIMIT = 0.15
_CLASSES_FAR_INTO_LIMIT = 0.5  # A mixture can give the groups at a limit a class of their own.
_CURE = "If it is an error or a code for a missing value, set it to NaN."


def _is_code(value: float) -> bool:
    """Tell whether a value is one of those that often stand for a missing one, such as -999."""
    return re.fullmatch(r"(9+[789]|888+|777+)(\.9+)?", f"{abs(value):.15g}") is not None


def _rare(counts: np.ndarray, rows: int) -> bool:
    return counts.sum() <= max(3, rows / 50)


def _coded(values: np.ndarray, counts: np.ndarray, rows: int) -> bool:
    """Tell whether a code is among the values. A 97 or 98 in many rows is likely real."""
    usual = (np.abs(values) > 98.5) | (values < 0) | (counts <= rows / 10)
    return any(map(_is_code, values[usual]))


def _apart(values: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the furthest values if a wide gap sets them apart: each, its count, and the gap."""
    edges = [distance.max()]
    for _ in range(3):
        edges.append(distance.max(where=distance < edges[-1], initial=0))
    for edge, below in reversed(list(pairwise(edges))):
        if below > 0 and edge > _APART * below and (far := distance >= edge).mean() < 0.25:
            return *np.unique(values[far], return_counts=True), edge / below
    return np.zeros(0), np.zeros(0), 0.0


def check_response(name: str, y: np.ndarray) -> None:
    """Refuse a response that cannot be fitted, and warn of values that would dominate the fit."""
    if y.min() == y.max():
        raise DataError(
            f"The response {name} is {y[0]:g} in every row, so there is nothing to fit."
        )
    distance = np.abs(y - np.median(y))
    if not 1e-100 < distance.max() < 1e100:
        raise DataError(f"The response {name} varies by {distance.max():g}. Rescale it.")
    typical, (apart, counts, _) = typical_size(distance), _apart(y, distance)
    if (far := distance > _EXTREME * typical).any():
        found = f"{listed(y[far])}, over a million times further from the median than is typical"
    elif distance.max() > max(distance.sum() / 2, 100 * typical) and (
        distance.max() > 100 * np.quantile(distance, 0.9)
    ):
        found = f"{y[distance.argmax()]:g}, further from the median than all the others together"
    elif _coded(apart, counts, len(y)) or (
        len(apart) and counts.min() > 1 and _rare(counts, len(y))
    ):
        found = f"{listed(apart)} in {counts.sum()} of the rows, far from all the others"
    else:
        return
    warn(
        f"The response {name} has the value {found}. It will dominate the scale and any random "
        f"effects. {_CURE}"
    )


def check_covariates(columns: Mapping[str, np.ndarray]) -> None:
    """Warn of the first column that has a stray value. Its interactions would only repeat it."""
    for name, values in columns.items():
        middle = np.quantile(values[:: len(values) // 1000 + 1], 0.5, method="lower")
        apart, counts, gap = _apart(values, np.abs(values - middle))
        if (gap > 1e4 and _rare(counts, len(values))) or _coded(apart, counts, len(values)):
            warn(
                f"{name} has the value {listed(apart)} in {counts.sum()} of the rows, far from all "
                f"the others. Those rows will dominate its effect. {_CURE}"
            )
            return


def check_response_varies(layout: Layout, sample: Sample, continuous: bool) -> None:
    """Warn of a response whose repeated values would make a fit look surer than it is."""
    y, name = sample.y, layout.response
    repeated = layout.z_names and layout.factors is None and sample.sizes.max() > 1
    if repeated and (y == sample.by_row(y[sample.offsets[:-1]])).all():
        warn(
            f"The response {name} is constant within each group of {layout.group_name}, so the "
            "errors have no spread to fit. Keep one row of each group, and leave out the bar term."
        )
    elif continuous and layout.ties > _HEAVY_TIES:
        values, counts = np.unique(y, return_counts=True)
        warn(
            f"The response {name} is {values[counts.argmax()]:g} in {counts.max() / len(y):.0%} of "
            "the rows, but the model is for a continuous one. Estimates can stick at tied values, "
            "with too small an error. For counts or amounts with zeros, use glqmm."
        )


def has_ties(layout: Layout) -> bool:
    """Tell whether responses are tied often enough for a pile, which takes a sort to find."""
    return layout.ties > (LEAST_SHARE / 2) ** 2


def _at_limit(layout: Layout, limit: Limit) -> str:
    return (
        f"The response {layout.response} is exactly {limit.value:g} in "
        f"{limit.count / layout.n_rows:.0%} of the rows, as at a limit of quantification or of a "
        "scale."
    )


def with_limits(solution: Solution, layout: Layout, limits: list[Limit]) -> Solution:
    """Add a warning of each pile at a limit. It bends a whole curve, so no quantile is clear."""
    alarms = [
        f"{_at_limit(layout, limit)} The fit takes those for measured values, which can move the "
        "estimates by several standard errors. Leaving out just those rows biases it too. Compare "
        "with a fit to the times or doses that are clear of the limit."
        for limit in limits
    ]
    return replace(solution, alarms=(*solution.alarms, *alarms))


def with_reached_limits(
    solution: Solution, layout: Layout, limits: list[Limit], fitted: np.ndarray, classes: bool
) -> Solution:
    """Add a note, or a warning, of each pile at a limit that a linear fit runs into."""
    for limit in limits:
        share = limit.reached(fitted).mean()
        remark = (
            f"{_at_limit(layout, limit)} The fitted quantile runs into that limit, which flattens "
            "the slopes and shrinks the effects. Prefer a q further from it."
        )
        if share >= (_CLASSES_FAR_INTO_LIMIT if classes else _FAR_INTO_LIMIT):
            solution = replace(solution, alarms=(*solution.alarms, remark))
        elif share >= _INTO_LIMIT:
            solution = replace(solution, notes=(*solution.notes, remark))
    return solution

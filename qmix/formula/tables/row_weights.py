"""Weights that vary within a group: their checks, their scale, and what a reader must be told."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmix.core.sample import Sample
from qmix.errors import DataError, listed
from qmix.formula.tables.columns import as_floats

_ROUNDING = 1e-12  # Weights that differ by less, for their size, are equal.
_LEAST_WEIGHT = 1e-100  # Of the largest. The square of a smaller one may underflow.
_FEW_ROWS = 5
# A few rows dominate if they bring this much of an estimate's variance, and the weights also leave
# under this share of the rows in effect. Among few rows, the first alone is no sign.
_MOST_VARIANCE_IN_FEW = 0.5
_LEAST_EFFECTIVE_SHARE = 0.5
_NEARLY_ALL = 0.9  # Of the groups.


@dataclass(frozen=True)
class RowWeighting:
    """What outlasts the rows of their weights."""

    name: str
    within: str | None  # The factor in each of whose groups they have a mean of one, if any.
    effective_rows: float  # Kish's (sum v)^2 / sum v^2
    effective_size: float  # The same for one of those groups, on average. Without them, zero.
    largest: float  # Over the mean.
    dominated: bool  # Whether a few rows outweigh the rest.
    like_dropout: bool  # Whether they were scaled within groups, and seem to be for dropout.


def scaled_row_weights(
    column: pd.Series, order: np.ndarray, sample: Sample, within: str | None, codes: np.ndarray
) -> tuple[np.ndarray, RowWeighting]:
    """Return the weights of the sample's rows, free of their unit.

    With random effects, they get a mean of one in each group of the factor `within`, whose `codes`
    are given for the sample's rows. Their size would otherwise pass for the group's number of rows,
    and bias the variances (Pfeffermann et al. 1998). With none, one factor scales them all, so that
    ``sum_ij w_i v_ij = sum_i w_i n_i``.
    """
    name = f"The row weight {column.name!r}"
    given = as_floats(name, column)[order]
    if (bad := ~(np.isfinite(given) & (given > 0))).any():
        raise DataError(f"{name} must be finite and not negative, but has {listed(given[bad])}.")
    if given.min() < _LEAST_WEIGHT * given.max():
        raise DataError(
            f"{name} runs from {given.min():g} to {given.max():g}, which is too wide a range. To "
            "leave a row out, give it a weight of zero."
        )
    given = given / given.max()
    like_dropout = False
    size = 0.0
    if within is None:
        weights = given / np.average(given, weights=sample.by_row(sample.weights))
    else:
        weights = given / (np.bincount(codes, given) / np.bincount(codes))[codes]
        if np.ptp(weights) < _ROUNDING < np.ptp(given):
            raise DataError(
                f"{name} is constant within each group of {within}, where row weights are scaled "
                "to a mean of one, so it would do nothing. A whole group's weight goes in weights=."
            )
        like_dropout = _is_like_dropout(given, codes)
        size = float(np.mean(np.bincount(codes) ** 2 / np.bincount(codes, weights**2)))
    squares = np.sort(weights**2)
    effective = float(weights.sum() ** 2 / squares.sum())
    dominated = squares[
        -_FEW_ROWS:
    ].sum() > _MOST_VARIANCE_IN_FEW * squares.sum() and effective < _LEAST_EFFECTIVE_SHARE * len(
        weights
    )
    largest = float(weights.max() / weights.mean())
    return weights, RowWeighting(
        str(column.name), within, effective, size, largest, bool(dominated), like_dropout
    )


def _is_like_dropout(weights: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether groups differ in size, and nearly all have just one row of some one weight.

    That row is the first visit, at which nobody has yet left. This does not need the rows in order.
    """
    sizes = np.bincount(codes)
    if sizes.min() == sizes.max():
        return False
    counts = pd.DataFrame({"weight": weights, "group": codes}).value_counts()
    groups_by_weight = (counts == 1).groupby("weight").sum()
    return bool(groups_by_weight.max() >= _NEARLY_ALL * len(sizes))

"""Responses known only to lie in an interval: beyond a limit, or within a rounding step."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import DataError, OptionError, listed
from qmix.formula.tables.columns import as_floats

# Relative. A limit and its responses may have been rounded apart, as by a float32.
_AT_LIMIT = 1e-7
ON_GRID = 0.02  # In steps. Thirds that were stored to two digits miss a multiple slightly.
_MOST_OFF_GRID = 0.05  # Of the rows. A few may have been recorded with more care.
_DIGEST_DIGITS = 16


class Limits(NamedTuple):
    """The options ``left=``, ``right=`` and ``rounding=``: each a number, a column or None."""

    left: Any = None
    right: Any = None
    rounding: Any = None


_ABSENT = Limits(-np.inf, np.inf, 0.0)


@dataclass(frozen=True)
class Censoring:
    """How a model's responses were recorded. Each option is its number, or its column's name."""

    left: float | str | None
    right: float | str | None
    rounding: float | str | None
    n_left: int  # The rows at or under their left limit.
    n_right: int
    n_infinite: int = 0  # Those of either kind that were infinite, as log(0) is.
    origin: float | None = 0.0  # A point of the rounding's grid. None if the rows share no grid.
    digest: str = ""  # Of the rows that are intervals, if any are.

    @property
    def options(self) -> Limits:
        """The three options."""
        return Limits(self.left, self.right, self.rounding)


class Censored(NamedTuple):
    """Responses, with what is known of the latent ones."""

    y: np.ndarray  # Moved to the limit where it is censored.
    reach: np.ndarray | None  # As in `Sample`.
    limits: np.ndarray  # (rows, 3): each row's three options, infinite or zero where it has none.
    censoring: Censoring


def is_number(value: Any) -> bool:
    """Tell whether an option is one number for all rows."""
    return isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim)


def by_row(option: str, value: float | pd.Series | None, n_rows: int) -> np.ndarray:
    """Return an option's value in each row. A missing one in a column means that it has none."""
    absent = getattr(_ABSENT, option)
    values = np.full(n_rows, absent)
    if isinstance(value, pd.Series):
        present = value.notna().to_numpy()
        if present.any():
            values[present] = as_floats(f"{option}={value.name!r}", value[present])
    elif value is not None:
        if isinstance(value, bool | np.bool_) or np.isnan(value):
            raise OptionError(f"{option}= takes a number or the name of a column, not {value!r}.")
        values[:] = value
    if option == "rounding" and (bad := ~np.isfinite(values) | (values < 0)).any():
        raise OptionError(f"rounding= is a width, and cannot be {listed(np.unique(values[bad]))}.")
    return values


def limits_by_row(options: Mapping[str, float | pd.Series | None], n_rows: int) -> np.ndarray:
    """Return each row's three options, shape (rows, 3)."""
    limits = np.column_stack([by_row(option, options[option], n_rows) for option in Limits._fields])
    if (crossed := limits[:, 0] >= limits[:, 1]).any():
        left, right = limits[crossed][0, :2]
        raise OptionError(
            f"The left limit must be under the right, but they are {left:g} and {right:g}."
        )
    return limits


def intervals(
    y: np.ndarray, limits: np.ndarray, origin: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses moved to their limits, and how far under and over each it may lie.

    With rounding, a censored row reaches inwards over all that would be rounded to the limit or
    beyond it. `origin` is a point of the grid. Without one, the limit is taken to be on it.
    """
    left, right, width = limits.T
    with np.errstate(invalid="ignore"):
        under = np.isfinite(left) & (y <= left + _AT_LIMIT * np.abs(left))
        over = np.isfinite(right) & (y >= right - _AT_LIMIT * np.abs(right))
    moved = np.where(under, left, np.where(over, right, y))
    half = width / 2
    if origin is not None and (rows := (under | over) & (width > 0)).any():
        steps = np.where(under, 1, -1)[rows] * (moved[rows] - origin) / width[rows]
        half[rows] = width[rows] * (np.floor(steps + ON_GRID) + 0.5 - steps).clip(0)
    return moved, np.column_stack([np.where(under, np.inf, half), np.where(over, np.inf, half)])


def recorded(latent: np.ndarray, limits: np.ndarray, origin: Any) -> np.ndarray:
    """Return what latent values would be recorded as. Their first axis is the rows'.

    `origin` is a point of the rounding's grid, or one for each row. With None, nothing is rounded.
    """
    left, right, width = limits.T
    values = latent.T
    if origin is not None:
        step = np.where(width > 0, width, 1.0)
        # A quotient gives 0.3 for three steps of 0.1, where a product does not.
        nearest = origin + ((values - origin) / step).round() / (1 / step)
        values = np.where((width > 0) & (left < values) & (values < right), nearest, values)
    return values.clip(left, right).T


def sides(reach: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Return -1 for each row that is censored below, 1 for one censored above, and otherwise 0."""
    return np.zeros(n_rows, int) if reach is None else np.isinf(reach) @ np.array([-1, 1])


def off_grid(y: np.ndarray, width: np.ndarray | float, origin: float) -> np.ndarray:
    """Tell which values are not a whole number of steps from the origin."""
    steps = (y - origin) / width
    return np.abs(steps - steps.round()) > ON_GRID


def _grid_origin(y: np.ndarray, width: np.ndarray) -> float | None:
    """Return a point of the grid that rounded responses share, which is zero if it can be."""
    if not len(y):
        return 0.0
    values, counts = np.unique(y, return_counts=True)
    for origin in (0.0, float(values[counts.argmax()] % width.max())):
        if off_grid(y, width, origin).mean() <= _MOST_OFF_GRID:
            return origin
    return None


def _digest(y: np.ndarray, reach: np.ndarray) -> str:
    """Return a hash of the rows that are intervals, which does not depend on their order."""
    table = np.column_stack([y + 0.0, reach])[reach.any(axis=1)]
    ordered = table[np.lexsort(table.T)].tobytes()
    return hashlib.sha256(ordered).hexdigest()[:_DIGEST_DIGITS] if len(table) else ""


def censored(name: str, y: np.ndarray, options: Mapping[str, float | pd.Series | None]) -> Censored:
    """Apply the three options to the response `name`."""
    limits = limits_by_row(options, len(y))
    under, over = np.isinf(intervals(y, limits)[1]).T
    if (under | over).all():
        raise DataError(
            f"Every value of {name} is censored, so there is nothing to fit. Limits are on the "
            f"scale of the formula's left side, where it runs from {y.min():g} to {y.max():g}."
        )
    rounded = ~(under | over) & (limits[:, 2] > 0) & np.isfinite(y)
    origin = _grid_origin(y[rounded], limits[rounded, 2])
    moved, reach = intervals(y, limits, origin)
    left, right, rounding = (
        str(value.name) if isinstance(value, pd.Series) else None if value is None else float(value)
        for value in (options[option] for option in Limits._fields)
    )
    censoring = Censoring(
        left,
        right,
        rounding,
        n_left=int(under.sum()),
        n_right=int(over.sum()),
        n_infinite=int(np.isinf(y).sum()),
        origin=origin,
        digest=_digest(moved, reach),
    )
    return Censored(moved, reach if reach.any() else None, limits, censoring)

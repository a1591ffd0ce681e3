"""Responses known only to lie in an interval: beyond a limit, or within a rounding step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import DataError, OptionError, listed
from qmix.formula.tables.columns import as_floats

_AT_LIMIT = (
    1e-7  # Relative. A limit and its responses may have been rounded apart, as by a float32.
)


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


def intervals(y: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses moved to their limits, and how far under and over each it may lie."""
    left, right, width = limits.T
    with np.errstate(invalid="ignore"):
        under = np.isfinite(left) & (y <= left + _AT_LIMIT * np.abs(left))
        over = np.isfinite(right) & (y >= right - _AT_LIMIT * np.abs(right))
    reach = np.column_stack([np.where(under, np.inf, width / 2), np.where(over, np.inf, width / 2)])
    return np.where(under, left, np.where(over, right, y)), reach


def censored(name: str, y: np.ndarray, options: Mapping[str, float | pd.Series | None]) -> Censored:
    """Apply the three options to the response `name`."""
    limits = np.column_stack([by_row(option, options[option], len(y)) for option in Limits._fields])
    if (crossed := limits[:, 0] >= limits[:, 1]).any():
        left, right = limits[crossed][0, :2]
        raise OptionError(
            f"The left limit must be under the right, but they are {left:g} and {right:g}."
        )
    moved, reach = intervals(y, limits)
    under, over = np.isinf(reach).T
    if (under | over).all():
        raise DataError(
            f"Every value of {name} is censored, so there is nothing to fit. Limits are on the "
            f"scale of the formula's left side, where it runs from {y.min():g} to {y.max():g}."
        )
    stated = [
        str(value.name) if isinstance(value, pd.Series) else None if value is None else float(value)
        for value in (options[option] for option in Limits._fields)
    ]
    censoring = Censoring(stated[0], stated[1], stated[2], int(under.sum()), int(over.sum()))
    return Censored(moved, reach if reach.any() else None, limits, censoring)

"""Whether ``left=``, ``right=`` and ``rounding=`` say what the responses show."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from qmix.errors import OptionError, listed, warn
from qmix.formula.tables.censoring import ON_GRID, Censored, by_row, off_grid
from qmix.formula.tables.values import is_code
from qmix.solvers.shared.piles import find_piles

_SIDES = (("left", 1), ("right", -1))  # Each with the sign of the way inwards.
_LEAST_PILE = 3  # Rows.
_NEAR_LIMIT = 0.02  # Of the responses' SD. A pile this near was meant by the limit.
_LEAST_GRID_ROWS = 20  # Fewer may all be even, say, by chance.
_LEAST_GRID_VALUES = 3
_MOST_STEPS = 2**53 - 1  # A float holds no larger odd number.


def check_scale(
    name: str,
    y: np.ndarray,
    raw: pd.Series,
    option: str,
    value: float | pd.Series,
    transform: Callable[[float], float],
) -> None:
    """Catch a limit on the scale of the `raw` column, of which the response is a transform."""
    limit = by_row(option, value, len(y))
    given = np.isfinite(limit)
    finite = y[np.isfinite(y)]
    if not (given.any() and len(finite)):
        return
    values = raw.to_numpy(dtype=float)
    at_limit = given & np.isclose(values, limit, atol=0) & np.isfinite(y)
    at_end = at_limit & ((values == values.min()) | (values == values.max()))
    piled = at_end.sum() >= _LEAST_PILE and not np.isclose(y, limit, atol=0).any()
    stated = limit[given]
    clear = (stated < finite.min()) | (stated > finite.max())
    within_raw = (values.min() <= stated) & (stated <= values.max())
    # log(0) lies under a left limit that no other response need reach.
    if not piled and (not (clear & within_raw).all() or np.isinf(y[given]).any()):
        return
    cure = "Transform the column in the same way."
    if not isinstance(value, pd.Series) and np.isfinite(meant := transform(value)):
        cure = f"For {raw.name} = {value:g}, pass {option}={meant:.8g}."
    message = (
        f"{option}= seems to be on the scale of {raw.name}, but limits are on that of {name}, "
        f"which runs from {finite.min():g} to {finite.max():g}. {cure}"
    )
    inwards = dict(_SIDES)[option]
    if piled or (inwards * (y - limit) <= 0).all():
        raise OptionError(message)
    warn(message)


def check_limits(name: str, y: np.ndarray, known: Censored) -> None:
    """Warn of responses `y`, as they were given, that contradict the options."""
    measured = np.ones(len(y), bool) if known.reach is None else np.isfinite(known.reach).all(1)
    for side, (option, inwards) in enumerate(_SIDES):
        limit = known.limits[:, side]
        _check_codes(name, option, y[inwards * (limit - y) > np.ptp(known.y)])
        if measured.sum() > 1:
            rows = known.limits[measured]
            _check_near_pile(name, option, y[measured], rows[:, side], rows[:, 2])
    censoring = known.censoring
    if isinstance(censoring.rounding, float) and censoring.rounding:
        _check_rounding(name, y[measured], censoring.rounding, censoring.origin)
    if (known.limits[:, 2] > 0).all():  # The solver looks for piles among exact responses only.
        for pile in find_piles(known.y):
            option = "left" if pile.is_low else "right"
            if pile.at_end and getattr(censoring, option) is None:
                warn(
                    f"The response {name} is {pile.value:g} in {pile.share:.0%} of the rows, as at "
                    f"a limit, which rounding= does not allow for. If so, pass {pile.option}."
                )


def _check_codes(name: str, option: str, far: np.ndarray) -> None:
    """Warn of codes among the responses that lie far beyond their limit."""
    if codes := [value for value in np.unique(far) if is_code(value)]:
        warn(
            f"The response {name} is {listed(codes)} in {np.isin(far, codes).sum()} of the rows, "
            f"far beyond {option}=, and is taken as censored there. If that is a code for a "
            "missing value, set it to NaN. If it stands for the limit, set it to the limit."
        )


def _check_near_pile(
    name: str, option: str, y: np.ndarray, limit: np.ndarray, width: np.ndarray
) -> None:
    """Warn of measured responses that pile up just inside their limit."""
    gaps = np.abs(y - limit)
    nearest = gaps.argmin()
    if not width[nearest] / 2 < gaps[nearest] < _NEAR_LIMIT * y.std():
        return
    if abs(gaps[nearest] - width[nearest]) < ON_GRID * width[nearest]:  # It is the next step.
        return
    count = (y == y[nearest]).sum()
    # Ties are no sign of a limit where they are usual, as among rounded values.
    others = np.unique(gaps[gaps > gaps[nearest]], return_counts=True)[1][:_LEAST_PILE]
    if count >= _LEAST_PILE * others.max(initial=1):
        warn(
            f"The response {name} is {y[nearest]:.8g} in {count} of the rows, just inside the "
            f"{option} limit of {limit[nearest]:.8g}, so those count as measured. If they are at "
            f"the limit, pass {option}={y[nearest]:.8g}."
        )


def _check_rounding(name: str, y: np.ndarray, width: float, origin: float | None) -> None:
    """Warn if the measured responses are recorded more finely than `width`, or more coarsely."""
    if origin is None:
        strays = np.unique(y[off_grid(y, width, 0.0)])
        warn(
            f"rounding={width:g} does not suit {name}, whose values, such as {listed(strays, 3)}, "
            "are not that far apart. The fit then understates the errors' spread. Give the step "
            "on the scale of the formula's left side, or a column of widths if it varies."
        )
        return
    steps = np.unique(((y - origin) / width).round())
    if len(y) < _LEAST_GRID_ROWS or len(steps) < _LEAST_GRID_VALUES:
        return
    if (multiple := np.gcd.reduce(np.diff(steps).clip(max=_MOST_STEPS).astype(np.int64))) > 1:
        warn(
            f"rounding={width:g} does not suit {name}, whose values all lie multiples of "
            f"{multiple * width:g} apart. Pass rounding={multiple * width:g}."
        )

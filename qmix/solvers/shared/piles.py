"""Responses that pile up at one value, as they do at a limit of detection or of a scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

LEAST_SHARE = 0.03  # Of the rows. A smaller pile moves the variance by under a tenth.
_LEAST_ROWS = 5  # In a small sample, fewer may tie by chance.
_TIMES_COMMONER = 2  # Than the values on either side, as rounded ones are not.
_MOST_BEYOND_LIMIT = 0.1  # Of a pile's rows. So few may be reported beyond a limit all the same.
_NEIGHBOURS = 4  # The next values inwards, whose counts show what rounding alone gives.
_ROUNDING_P_VALUE = 0.005  # That rounding alone makes so many, given the neighbours' counts.
_ONE_STEP = 1.75  # Times the next gap. On a log scale, the gaps of 1, 2, 3 have a ratio of 1.71.
_FIRST_STEPS = {(0, 1), (1, 2), (1, 3), (2, 3)}  # Of a pile and the next value, from zero.
_STEP_TOLERANCE = 0.01  # In steps. Logs that were stored to a few digits miss a multiple slightly.
_MOST_SCATTERED = 0.15  # The share of rows more than a step off, if errors are smaller than a step.
_WHOLE = 1e-6  # A count may have been a float32, or a rate times its exposure.
_FEW_LEAST = 5  # A mean of this many responses is no one's own.


class Pile(NamedTuple):
    """A value that is far commoner than its neighbours."""

    value: float
    share: float  # Of the rows.
    at_end: bool  # Whether it is the least or the greatest response.
    is_low: bool  # Whether it is in the lower half of the distinct responses.

    @property
    def option(self) -> str:
        """The option that declares a limit here."""
        return _option(self.value, self.is_low)


def _option(value: float, is_low: bool) -> str:
    """Write the value with enough digits for the pile to count as at the limit."""
    return f"{'left' if is_low else 'right'}={value:.8g}"


class Limit(NamedTuple):
    """A pile at one end of the responses."""

    value: float
    count: int  # type: ignore[assignment]
    nearest: float  # The next response towards the others. The limit lies between the two.

    @property
    def option(self) -> str:
        """The option that declares it."""
        return _option(self.value, self.value < self.nearest)

    def reached(self, fitted: np.ndarray) -> np.ndarray:
        """Tell which fitted values lie where responses are recorded as the pile's value."""
        return fitted < self.nearest if self.value < self.nearest else fitted > self.nearest


def fractions(y: np.ndarray) -> np.ndarray:
    """Tell which responses are not whole numbers."""
    return np.abs(y - y.round()) > _WHOLE * np.abs(y)


def least_amount(y: np.ndarray) -> float:
    """Return the threshold under which an amount is taken as zero. Without zeros there is none.

    It is the mean of the few least positive ones, and not the least, since a file that is saved
    without its data holds it.
    """
    least = np.sort(y[y > 0])[:_FEW_LEAST]
    if len(least) == 0 or y.min() > 0:
        return 0.0
    return float(min(least.mean(), least[-1]))  # The mean of tied values may be rounded up.


def _piled(counts: np.ndarray) -> np.ndarray:
    """Return the places of the piles, given how often each value occurs, in order of value."""
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    least = max(LEAST_SHARE * counts.sum(), _LEAST_ROWS)
    return np.flatnonzero((counts >= least) & (counts > _TIMES_COMMONER * beside))


def find_piles(y: np.ndarray) -> list[Pile]:
    """Return the piles, wherever they lie."""
    values, counts = np.unique(y, return_counts=True)
    ends = (0, len(values) - 1)
    return [
        Pile(float(values[place]), int(counts[place]) / len(y), place in ends, 2 * place < ends[1])
        for place in _piled(counts).tolist()
    ]


def find_limits(y: np.ndarray, fitted: np.ndarray) -> list[Limit]:
    """Return the piles at the low and the high end that rounding does not explain."""
    rising, rising_counts = np.unique(y, return_counts=True)
    limits = []
    for direction in (1, -1):  # Inwards from the low end, and then from the high one.
        values = rising[::direction]
        counts = rising_counts[::direction]
        for place in _piled(counts):
            count = counts[place]
            interior = counts[:place].sum() > _MOST_BEYOND_LIMIT * count
            if interior or place + _NEIGHBOURS >= len(values):
                continue
            furthest = np.argpartition(direction * fitted, count)[:count]
            if not _is_rounding(values[place:], counts[place:], len(y), y[furthest]):
                limits.append(Limit(float(values[place]), int(count), float(values[place + 1])))
    return limits


def _is_rounding(values: np.ndarray, counts: np.ndarray, rows: int, furthest: np.ndarray) -> bool:
    """Tell whether rounding explains the count of the first value. The rest lead inwards.

    `furthest` are the responses of the rows whose fitted values lie furthest towards that end.
    """
    neighbours = counts[1 : 1 + _NEIGHBOURS]
    p_value = special.pdtrc(counts[0] - 1, neighbours.mean())  # P(Poisson >= the pile's count)
    if p_value > _ROUNDING_P_VALUE:
        return True
    first_gap, second_gap = np.abs(np.diff(values[:3]))
    # A curve that levels off crowds its last few steps. A limit takes one value alone.
    crowded = neighbours[0] >= max(LEAST_SHARE * rows, _TIMES_COMMONER * neighbours[1:].mean())
    if crowded and first_gap <= _ONE_STEP * second_gap:
        return True
    # Near zero, errors that grow with the response are smaller than a step, and round to one value.
    scattered = np.abs(furthest - values[0]) > first_gap + second_gap / 2
    return bool(scattered.mean() <= _MOST_SCATTERED and _next_to_zero(values[: 1 + _NEIGHBOURS]))


@np.errstate(all="ignore")
def _next_to_zero(values: np.ndarray) -> bool:
    """Tell whether values, or what they are logs of, are the first multiples of some step."""
    for raw in (values, np.exp(values - values[0]), 10 ** (values - values[0])):
        steps = np.abs(raw) / np.abs(np.diff(raw)).min()
        whole = steps.round()
        multiples = np.allclose(steps, whole, rtol=0, atol=_STEP_TOLERANCE)
        if multiples and tuple(whole[:2]) in _FIRST_STEPS:
            return True
    return False

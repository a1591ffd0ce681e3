"""How the fit's groups move through time: their gaps, and how their residuals follow on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmix.inference.forecasts.histories import earlier, whole

_COMMON_GAPS = 0.95  # The share of the gaps between successive rows that are near,
_GAP_ALLOWANCE = 1.25  # with this much to spare, since visits are not kept to the day.
_LONG_GROUPS = 0.9  # The quantile of the groups' spans that counts as the longest gap.
_LEAST_STEP = 1e-3  # In SDs.
_SERIAL_RATIO = (
    0.85  # Of successive residuals' distance to any two's: a lag-one correlation of 0.3.
)
_CHANCE = 3.0  # Standard errors.


@dataclass(frozen=True)
class Pace:
    """What a forecast needs to know of a time variable.

    Attributes
    ----------
    usual_gap : float
        The median time from a row back to the one before it.
    near_gap : float
        A row within this of its history counts as the next one, and others as further ahead.
    longest_gap : float
        The time that the longer groups span.
    usual_step : float
        The mean size of the change between successive residuals, in SDs.
    serial : bool
        Whether successive residuals are clearly more alike than any two of their group.
    """

    usual_gap: float
    near_gap: float
    longest_gap: float
    usual_step: float
    serial: bool

    @property
    def unusual_gap(self) -> float:
        """The gap beyond which rows of the fit show how to forecast further ahead."""
        return _GAP_ALLOWANCE * self.usual_gap


def pace_of(
    groups: np.ndarray, times: np.ndarray, resid: np.ndarray, rng: np.random.Generator
) -> Pace | None:
    """Return the pace of rows sorted by group and time, or None if no row has an earlier one."""
    past = earlier(groups, times, groups, times)
    if not (later := np.flatnonzero(past.sizes > 0)).size:
        return None
    previous = past.stop[later] - 1
    gaps = times[later] - times[previous]
    near = _GAP_ALLOWANCE * float(np.quantile(gaps, _COMMON_GAPS, method="higher"))
    own = whole(groups, np.unique(groups))
    longest = float(np.quantile(times[own.stop - 1] - times[own.start], _LONG_GROUPS))

    steps = np.nan_to_num(np.abs(resid[later] - resid[previous]))
    shuffled = resid[np.lexsort([rng.random(len(groups)), groups])]
    any_two = np.nan_to_num(np.abs(shuffled[later] - shuffled[previous]))
    by_group = np.bincount(groups[later], any_two - steps)
    clear = by_group.sum() > _CHANCE * np.sqrt(len(by_group)) * by_group.std()
    serial = bool(clear and steps.sum() < _SERIAL_RATIO * any_two.sum())
    step = max(float(steps.mean()), _LEAST_STEP)
    return Pace(float(np.median(gaps)), near, max(longest, near), step, serial)

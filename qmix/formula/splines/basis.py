"""The columns of one smooth curve: a cubic spline in the form of Demmler and Reinsch (1975).

The first column is the straight line. The others are orthogonal, in the data and in the penalty
``integral f''(t)^2 dt``, and run from the smoothest to the roughest. Each has mean zero and mean
square one in the data. The spline is natural, and so straight beyond the data, or else periodic,
and then has no line.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from qmix.core.qr import triangle

_GAUSS_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2  # Exact for the square of a line on (0, 1).
_LEAST_SIZE = 1e-7  # Of a column of unit roughness, over the largest. Less is lost in rounding.


class Basis(NamedTuple):
    """One curve's columns. Its fields are plain values, which saved files hold."""

    knots: list[float]  # If periodic, the last is a period after the first.
    heights: list[list[float]]  # Each column's values at the knots, with a row for each knot.
    roughness: list[float]  # Each column's, over that of the smoothest bend.
    periodic: bool

    @classmethod
    def learn(cls, t: np.ndarray, k: int, period: float | None) -> Basis:
        """Return the basis with k knots, at quantiles of the distinct values of t."""
        periodic = period is not None
        knots = _knots(t, k, period)
        places = (knots - knots[0]) / np.ptp(knots)
        unit = np.eye(k)[np.arange(len(knots)) % k]  # One spline for each free height.
        straight = np.vander(places, 1 if periodic else 2, increasing=True)
        n_straight = straight.shape[1]

        # Take splines of unit roughness, less their regression on the straight ones.
        gaps = np.diff(places)
        nodes = (places[:-1, None] + gaps[:, None] * _GAUSS_NODES).ravel()
        curvatures = _spline(places, unit, periodic)(nodes, nu=2)
        root = np.sqrt(np.repeat(gaps / 2, 2))[:, None] * curvatures
        _, sizes, axes = np.linalg.svd(root)
        bends = unit @ axes[: k - n_straight].T / sizes[: k - n_straight]
        heights = np.column_stack([straight, bends])
        upper = triangle(_values(knots, heights, periodic, t)) / np.sqrt(len(t))
        lines = straight @ np.linalg.inv(upper[:n_straight, :n_straight])
        bends -= lines @ upper[:n_straight, n_straight:]

        # Their principal axes in the data keep the penalty diagonal.
        _, sizes, axes = np.linalg.svd(upper[n_straight:, n_straight:])
        kept = sizes > _LEAST_SIZE * sizes.max(initial=0)
        bends = bends @ axes[kept].T / sizes[kept]
        bends *= np.where(bends[0] < 0, -1, 1)  # The signs of axes differ between machines.
        roughness = np.r_[np.zeros(n_straight - 1), (sizes[:1] / sizes[kept]) ** 2]
        heights = np.column_stack([lines[:, 1:], bends])
        return cls(knots.tolist(), heights.tolist(), roughness.tolist(), periodic)

    def columns(self, t: np.ndarray) -> np.ndarray:
        """Return the columns at these values, shape (len(t), columns)."""
        return _values(np.array(self.knots), np.array(self.heights), self.periodic, t)


def distinct_values(t: np.ndarray, period: float | None) -> np.ndarray:
    """Return the sorted values of t that differ by more than rounding, within one period."""
    low = t.min()
    span = np.ptp(t) if period is None else period
    if not span:
        return t[:1]
    places = ((t - low) / span).round(6)
    if period is None:
        return np.r_[low + span * np.unique(places)[:-1], t.max()]
    return low + span * np.unique((places % 1).round(6) % 1)


def _knots(t: np.ndarray, k: int, period: float | None) -> np.ndarray:
    values = distinct_values(t, period)
    if period is None:
        return np.quantile(values, np.linspace(0, 1, k))
    return np.quantile(np.r_[values, values[0] + period], np.linspace(0, 1, k + 1))


def _spline(knots: np.ndarray, heights: np.ndarray, periodic: bool) -> CubicSpline:
    if periodic:
        heights = np.vstack([heights[:-1], heights[0]])  # scipy wants them equal to the last bit.
    return CubicSpline(knots, heights, bc_type="periodic" if periodic else "natural")


def _values(knots: np.ndarray, heights: np.ndarray, periodic: bool, t: np.ndarray) -> np.ndarray:
    """Return splines through these heights, continued along their tangents unless periodic."""
    places = (t - knots[0]) / np.ptp(knots)
    spline = _spline((knots - knots[0]) / np.ptp(knots), heights, periodic)
    values = spline(places)
    if not periodic:
        for end, beyond in ((0.0, places < 0), (1.0, places > 1)):
            values[beyond] = spline(end) + np.outer(places[beyond] - end, spline(end, nu=1))
    return values

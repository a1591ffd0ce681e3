"""Centiles on a panel: their names, their curves, and the bands between matching pairs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qmix.core.quantiles import SAME_Q

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CENTILES = "#1f5f99"
PERSON = "#b3261e"
_DEEPEST_SHADE = 0.26  # Where all the bands overlap.
_MOST_LISTED = 7


def ordinal(q: float) -> str:
    """Name a quantile as a centile, such as ``3rd`` or ``97.5th``."""
    number = f"{100 * q:.8g}"
    is_regular = "." in number or number[-2:-1] == "1"
    return number + (
        "th" if is_regular else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    )


def centiles(quantiles: Sequence[float]) -> str:
    """Such as ``10th, 50th and 90th centiles``."""
    *firsts, last = map(ordinal, quantiles)
    if not firsts:
        return f"{last} centile"
    if len(quantiles) > _MOST_LISTED:
        return f"{firsts[0]} to {last} centiles"
    return f"{', '.join(firsts)} and {last} centiles"


def is_median(q: float) -> bool:
    """Tell whether a quantile is the median, but for rounding."""
    return abs(q - 0.5) < SAME_Q


def pairs(quantiles: Sequence[float]) -> list[tuple[int, int]]:
    """Return the places of each q and 1 - q among rising quantiles, the outermost first."""
    return [
        (low, high)
        for low, q in enumerate(quantiles)
        for high in range(low + 1, len(quantiles))
        if abs(q + quantiles[high] - 1) < SAME_Q
    ]


def draw_bands(
    panel: Axes,
    places: np.ndarray,
    values: np.ndarray,
    quantiles: Sequence[float],
    *,
    colour: str,
    steps: bool,
    gid: str,
    weight: float = 1.0,
    marker: str | None = None,
) -> None:
    """Draw a curve for each column of `values`, and shade between pairs. `weight` scales lines."""
    matched = pairs(quantiles)
    for low, high in matched:
        panel.fill_between(
            places,
            values[:, low],
            values[:, high],
            step="mid" if steps else None,
            color=colour,
            alpha=_DEEPEST_SHADE / max(len(matched), 2),
            linewidth=0,
        )
    for q, curve in zip(quantiles, values.T, strict=True):
        panel.plot(
            places,
            curve,
            color=colour,
            linewidth=weight * (2.0 if is_median(q) else 1.0),
            drawstyle="steps-mid" if steps else "default",
            marker=marker,
            markersize=3,
            gid=f"{gid} {q:g}",
        )


def share_limits(axes: Sequence[Axes]) -> None:
    """Make each panel span them all, so that they can be compared."""
    corners = np.vstack([panel.dataLim.get_points() for panel in axes])
    for panel in axes:
        panel.update_datalim(corners)
        panel.autoscale_view()


def write_beside(panel: Axes, label: str, point: Any, offset: Any, **style: Any) -> None:
    """Write a small label, `offset` points from a point, so that it can be read over lines."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2.5, foreground="white")]
    style = {"fontsize": "x-small", "va": "center", "zorder": 6, **style}
    panel.annotate(label, point, offset, textcoords="offset points", path_effects=halo, **style)

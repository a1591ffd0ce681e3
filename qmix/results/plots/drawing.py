"""Panels, the horizontal axis, and the groups' profiles. matplotlib is imported on first use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmix.errors import OptionError, suggestion
from qmix.formula.tables.censoring import sides
from qmix.formula.tables.columns import kind_of
from qmix.results.plots.lettering import (
    POINTS_PER_INCH,
    is_laid_out,
    text,
    title_figure,
    title_panel,
)
from qmix.results.protocols import Plotted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PROFILES = 300
MOST_POINTS = 5000
_CLEAR_ROWS = 600  # The profiles of more rows are drawn fainter.
_SPREAD = 0.2  # Of the distance between labels.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # Its multiples fall in step with no design.
_GAPS: dict[str, Any] = {"wspace": 0.5, "hspace": 0.55}  # For labels, where no layout makes room.
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def panels(
    ax: Any, count: int, size: tuple[float, float] = (3.8, 3.0)
) -> tuple[Figure, list[Axes]]:
    """Return `count` axes: new ones, those given, or the one given divided into that many."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    if ax is None:
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    axes = list(np.ravel(ax))
    if len(axes) == 1 and count > 1 and (cell := axes[0].get_subplotspec()) is not None:
        grid = cell.subgridspec(rows, columns, **({} if is_laid_out(axes[0]) else _GAPS))
        axes[0].set_subplotspec(grid[0])
        axes += [axes[0].figure.add_subplot(grid[place]) for place in range(1, count)]
    if len(axes) < count:
        raise OptionError(f"This plot has {count} panels, but ax= has {len(axes)}.")
    return axes[0].figure.figure, axes[:count]


def thinned(count: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spaced places among `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def finish(
    figure: Figure,
    axes: Sequence[Axes],
    names: Sequence[str],
    title: str,
    caption: str,
    *,
    is_own: bool,
) -> Figure:
    """Keep the panels' numbers apart, and give them their `names`, a `title` and a `caption`.

    The title goes over the figure only if that `is_own`, and not a user's. Otherwise each panel
    carries it, under its name. A figure of qmix's own grows to hold its text.
    """
    from qmix.results.plots.ticks import number_ticks

    for panel in axes:
        number_ticks(panel.xaxis)
        number_ticks(panel.yaxis)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)  # Text is wrapped to the width that its panel will have.
    if not any(names):
        extra = title_panel(axes[0], title, caption)
    else:
        under = "" if is_own else f"{title}. {caption}".strip() if title else caption
        extra = max(title_panel(*pair, under) for pair in zip(axes, names, strict=True))
        extra += title_figure(figure, title, caption) if is_own else 0
    if is_own:
        figure.set_figheight(figure.get_figheight() + extra / POINTS_PER_INCH)
    return figure


def variable(name: str, frame: pd.DataFrame) -> pd.Series:
    """Return the column that an option names."""
    if not isinstance(name, str) or name not in frame:
        raise OptionError(f"{name!r} is not a variable of the model. {suggestion(name, frame)}")
    return frame[name]


def _profiles(model: Plotted) -> tuple[np.ndarray, np.ndarray]:
    """Return the input's rows sorted by the finest grouping factor, and where each group starts."""
    rows = model.rows
    factors = model.design.layout.factors
    if factors is None or rows.sample.levels is None:
        return rows.order, rows.sample.offsets
    codes = rows.sample.levels[:, factors.finest]
    return rows.order[np.argsort(codes, kind="stable")], np.r_[0, np.bincount(codes).cumsum()]


def horizontal(model: Plotted, x: str | None) -> pd.Series | None:
    """Return the variable `x`. By default, a number that varies within groups, as time does."""
    frame = model.variables()
    order, offsets = _profiles(model)
    if x is not None:
        return variable(x, frame)

    def merit(name: str) -> tuple[bool, ...]:
        codes = pd.factorize(frame[name])[0][order]
        within = (codes != np.repeat(codes[offsets[:-1]], np.diff(offsets))).any()
        has_slope = any(name in effect for effect in model.design.layout.z_names)
        return bool(within), kind_of(frame[name]) != "label", codes.max() > 1, has_slope

    varied = [str(name) for name in frame if frame[name].nunique() > 1]
    return frame[max(varied, key=merit)] if varied else None


def positions(column: pd.Series, panel: Axes) -> np.ndarray:
    """Return where a variable's values go on the horizontal axis, and label that axis."""
    from matplotlib.dates import date2num

    from qmix.results.plots import ticks

    panel.set_xlabel(text(column.name))
    if column.dtype.kind == "m":
        panel.set_xlabel(text(f"{column.name} (days)"))
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if kind_of(column) == "date":
        ticks.date_ticks(panel.xaxis, column.dt.tz)
        return date2num(column)
    if kind_of(column) == "number" and column.dtype.kind != "b":
        places = column.to_numpy(dtype=float)
        ticks.number_ticks(panel.xaxis, whole=bool((places % 1 == 0).all()))
        return places
    codes, levels = pd.factorize(column, sort=True)
    ticks.label_ticks(panel.xaxis, range(len(levels)), list(levels))
    panel.update_datalim([(-0.5, 0), (len(levels) - 0.5, 0)], updatey=False)
    return codes


def spread(column: pd.Series, places: np.ndarray) -> np.ndarray:
    """Return the rows' places, with those of a label spread evenly about it so that they show."""
    if kind_of(column) != "label":
        return places
    return places + _SPREAD * (np.arange(len(places)) * _GOLDEN_RATIO % 1 - 0.5)


def mark_censored(
    panel: Axes, x: np.ndarray, y: np.ndarray, side: np.ndarray, colours: Any, **style: Any
) -> None:
    """Draw the censored rows as hollow triangles that point beyond their limits."""
    style = {"facecolors": "none", "gid": "censored"} | style
    for way, marker in ((-1, "v"), (1, "^")):
        if (rows := side == way).any():
            edges = np.broadcast_to(colours, len(x))[rows].tolist()
            panel.scatter(x[rows], y[rows], marker=marker, edgecolors=edges, **style)


def mark_visits(panel: Axes, x: np.ndarray, y: np.ndarray, side: np.ndarray, colour: str) -> None:
    """Cover a person's censored visits with such triangles."""
    mark_censored(panel, x, y, side, colour, s=90, facecolors="white", linewidths=1.3, zorder=7)


def key_to_censored(axes: Sequence[Axes]) -> str:
    """Return the sentence that a caption needs, if any panel has such triangles."""
    marked = any(each.get_gid() == "censored" for panel in axes for each in panel.collections)
    return "Triangles are censored, and lie at their limits." if marked else ""


def draw_profiles(
    model: Plotted,
    places: np.ndarray,
    colours: np.ndarray,
    panel: Axes,
    chosen: np.ndarray | None = None,
    *,
    joined: bool = True,
) -> None:
    """Draw the responses of all rows or the `chosen`, at their `places` and in their `colours`.

    If `joined`, a line runs through each group's.
    """
    from matplotlib.collections import LineCollection

    order, offsets = _profiles(model)
    x = places[order]
    y = model.rows.restore(model.rows.sample.y)[order]
    colours = colours[order]
    shown = np.arange(len(x)) if chosen is None else np.flatnonzero(chosen[order])
    if joined and model.design.layout.group_name is not None:
        bounds = np.unique(np.searchsorted(shown, offsets))
        groups = [shown[slice(*bounds[g : g + 2])] for g in thinned(len(bounds) - 1, MOST_PROFILES)]
        groups = [at[np.argsort(x[at], kind="stable")] for at in groups]
        lines = [np.column_stack([x[at], y[at]]) for at in groups]
        own = [colours[at[0]] if len(set(colours[at])) == 1 else "0.5" for at in groups]
        shown = np.concatenate(groups)
        # Many lines, or long ones, would otherwise hide the curves.
        alpha = 0.22 * min(1.0, math.sqrt(_CLEAR_ROWS / min(len(shown), MOST_POINTS)))
        panel.add_collection(LineCollection(lines, colors=own, linewidths=0.6, alpha=alpha))
    shown = shown[thinned(len(shown), MOST_POINTS)]
    side = model.rows.restore(sides(model.rows.sample.reach, len(y)))[order][shown]
    mark_censored(panel, x[shown], y[shown], side, colours[shown], s=16, alpha=0.5, linewidths=0.6)
    shown = shown[side == 0]
    panel.scatter(x[shown], y[shown], c=colours[shown].tolist(), s=6, alpha=0.3, linewidths=0)
    panel.set_ylabel(text(model.design.layout.response))

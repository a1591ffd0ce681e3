"""Plots of adjusted quantiles and of their contrasts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import OptionError, suggestion
from qmix.formula.tables.columns import kind_of
from qmix.results.contrasts.grid import stated
from qmix.results.contrasts.schemes import names_of
from qmix.results.plots.drawing import GUIDE, finish, panels, positions
from qmix.results.plots.lettering import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLOURS = 10
_MOST_BARS = 15  # More values of a number are drawn as a band.
_MOST_CONTRASTS = 60  # In a panel. The labels of more could not be read.
_DODGE = 0.3  # The width over which colours are set apart, in the least gap between places.
_PANEL = (3.8, 3.2)  # Inches.
_LONE_PANEL = (5.6, 3.6)
_ROW_HEIGHT = 0.28  # Inches for each contrast.
_MARGIN_HEIGHT = 1.1  # Inches for the axis under them.
_LETTER_WIDTH = 0.075  # Inches.


class Points(NamedTuple):
    """What is drawn."""

    labels: pd.DataFrame
    values: np.ndarray
    limits: np.ndarray  # (rows, 2)


class Words(NamedTuple):
    """What is written."""

    title: str
    caption: str
    axis: str  # What the values are.
    q_name: Any  # The label that has a panel for each of its values, if any.
    alpha: float


def _split(labels: pd.DataFrame, names: list[str]) -> list[tuple[Any, np.ndarray]]:
    """Return each combination of these labels, with which rows have it."""
    keys = list(labels[names].itertuples(False, None)) if names else [()] * len(labels)
    return [(key, np.array([each == key for each in keys])) for key in dict.fromkeys(keys)]


def _finished(figure: Figure, axes: list[Axes], names: list[str], words: Words, ax: Any) -> Figure:
    caption = f"With {100 * (1 - words.alpha):g}% intervals. {words.caption}".strip()
    return finish(figure, axes, names, words.title, caption, is_own=ax is None)


def _horizontal(labels: pd.DataFrame, x: str | None, q_name: Any) -> str:
    """Return the label for the horizontal axis: the number with the most values, if any."""
    if x is not None:
        if not isinstance(x, str) or x not in labels:
            raise OptionError(f"These rows have no label {x!r}. {suggestion(x, labels)}")
        return x
    if not (names := [name for name in labels if name != q_name] or list(labels)):
        raise OptionError("There is one value, and nothing to plot it against.")
    return max(names, key=lambda name: (_is_scale(labels[name]), labels[name].nunique()))


def _is_scale(column: pd.Series) -> bool:
    return kind_of(column) != "label" and column.nunique() > 2


def profiles(points: Points, x: str | None, words: Words, ax: Any) -> Figure:
    """Draw the values against one label, with a colour for each combination of the others."""
    labels = points.labels
    x = _horizontal(labels, x, words.q_name)
    apart = [name for name in labels if name == words.q_name and name != x]
    coloured = [name for name in labels if name not in (x, *apart)]
    if len(series := _split(labels, coloured)) > _MOST_COLOURS:
        raise OptionError(
            f"The levels of {' and '.join(coloured)} need {len(series)} colours, and a plot has "
            f"{_MOST_COLOURS}. Choose fewer with at=."
        )
    column = labels[x]
    if not (is_scale := _is_scale(column)):  # The levels keep the table's order.
        names = names_of([(value,) for value in column.unique()])
        column = pd.Series(pd.Categorical.from_codes(pd.factorize(column)[0], names), name=x)
    sheets = _split(labels, apart)
    figure, axes = panels(ax, len(sheets), _PANEL if len(sheets) > 1 else _LONE_PANEL)
    legend = names_of([key for key, _ in series])
    for panel, (_, on_panel) in zip(axes, sheets, strict=True):
        places = positions(column, panel)
        gap = np.diff(np.unique(places)).min() if column.nunique() > 1 else 1.0
        handles = []
        for place, (_, in_series) in enumerate(series):
            rows = np.flatnonzero(on_panel & in_series)
            rows = rows[np.argsort(places[rows])]
            shift = _DODGE * gap * (place - (len(series) - 1) / 2) / len(series)
            drawn = Points(labels, points.values[rows], points.limits[rows])
            handles.append(_profile(panel, places[rows], shift, drawn, f"C{place}", is_scale))
        panel.set_ylabel(text(words.axis))
        if ax is None and panel is not axes[0]:
            panel.sharey(axes[0])
        if coloured and panel is axes[0]:
            title = text(" ".join(coloured))
            panel.legend(handles, map(text, legend), title=title, fontsize="small")
    if ax is None:
        axes[0].autoscale(axis="y")
    titles = [stated(dict(zip(apart, key, strict=True))) for key, _ in sheets]
    return _finished(figure, axes, titles, words, ax)


def _profile(
    panel: Axes, places: np.ndarray, shift: float, points: Points, colour: str, is_scale: bool
) -> Any:
    """Draw one colour's values, and return their line."""
    if is_scale and len(places) > _MOST_BARS:
        panel.fill_between(places, *points.limits.T, color=colour, alpha=0.2, linewidth=0)
        return panel.plot(places, points.values, color=colour)[0]
    panel.vlines(places + shift, *points.limits.T, color=colour)
    style = "o-" if is_scale else "o"
    return panel.plot(places + shift, points.values, style, color=colour, markersize=4)[0]


def forest(points: Points, null: float, words: Words, ax: Any) -> Figure:
    """Draw each contrast on a row of its own, with a line where there is no effect."""
    labels = points.labels
    apart = [name for name in labels if name == words.q_name]
    sheets = _split(labels, apart)
    own = labels[sheets[0][1]].drop(columns=apart)
    if len(own) > _MOST_CONTRASTS:
        raise OptionError(f"There are {len(own)} contrasts. A plot can show {_MOST_CONTRASTS}.")
    names = [stated(row).replace(" = ", ": ") for row in own.to_dict("records")]
    width = _PANEL[0] + _LETTER_WIDTH * max(map(len, names)) / min(len(sheets), 3)
    figure, axes = panels(ax, len(sheets), (width, _MARGIN_HEIGHT + _ROW_HEIGHT * len(own)))
    places = np.arange(len(own))
    for panel, (_, rows) in zip(axes, sheets, strict=True):
        panel.axvline(null, **GUIDE)
        panel.hlines(places, *points.limits[rows].T, color="C0")
        panel.plot(points.values[rows], places, "o", color="C0", markersize=4)
        panel.set_ylim(len(own) - 0.5, -0.5)
        panel.set_yticks(places, [text(name) for name in names])
        panel.set_xlabel(text(words.axis))
        if ax is None and (cell := panel.get_subplotspec()) is not None:
            panel.tick_params(labelleft=cell.is_first_col())
            if panel is not axes[0]:
                panel.sharex(axes[0])
    if ax is None:
        axes[0].autoscale(axis="x")
    titles = [stated(dict(zip(apart, key, strict=True))) for key, _ in sheets]
    return _finished(figure, axes, titles, words, ax)

"""Axes, and the plots that grids share with single fits. matplotlib is imported on first use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError, check_choice, suggestion
from qmix.formula.tables.columns import kind_of
from qmix.results.protocols import Plotted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PROFILES = 300
MOST_POINTS = 5000
_MOST_COLOURS = 10
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


class Fitted(Protocol):
    """The results at one quantile, as a plot of their curve needs them."""

    @property
    def q(self) -> float:
        """The quantile."""

    def predict(self, exog: Any, *, level: str) -> pd.Series:
        """Predict the quantile."""


def text(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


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
        grid = cell.subgridspec(rows, columns)
        axes[0].set_subplotspec(grid[0])
        axes += [axes[0].figure.add_subplot(grid[place]) for place in range(1, count)]
    if len(axes) < count:
        raise OptionError(f"This plot has {count} panels, but ax= has {len(axes)}.")
    return axes[0].figure.figure, axes[:count]


def thinned(count: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spaced places among `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def coefficients(tidy: pd.DataFrame, names: list[str], ax: Any) -> Figure:
    """Plot coefficients across quantiles."""
    figure, axes = panels(ax, len(names))
    for name, panel in zip(names, axes, strict=True):
        rows = tidy[tidy.term == name]
        if len(rows) > 1:
            panel.fill_between(rows.q, rows.conf_low, rows.conf_high, alpha=0.25, linewidth=0)
        else:
            panel.vlines(rows.q, rows.conf_low, rows.conf_high)
        panel.plot(rows.q, rows.estimate, marker="o", markersize=3)
        if (
            (low := rows.conf_low.min()) - (span := rows.conf_high.max() - low) / 2
            < 0
            < low + 1.5 * span
        ):
            panel.axhline(0, **GUIDE)
        panel.set(title=text(name), xlabel="Quantile")
    return figure


def _variable(name: str, frame: pd.DataFrame) -> pd.Series:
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
        return _variable(x, frame)

    def merit(name: str) -> tuple[bool, ...]:
        codes = pd.factorize(frame[name])[0][order]
        within = (codes != np.repeat(codes[offsets[:-1]], np.diff(offsets))).any()
        has_slope = any(name in effect for effect in model.design.layout.z_names)
        return bool(within), kind_of(frame[name]) != "label", codes.max() > 1, has_slope

    varied = [str(name) for name in frame if frame[name].nunique() > 1]
    return frame[max(varied, key=merit)] if varied else None


def positions(column: pd.Series, panel: Axes) -> np.ndarray:
    """Return where a variable's values go on the horizontal axis, and label that axis."""
    panel.set_xlabel(text(column.name))
    if kind_of(column) == "date":
        from matplotlib.dates import date2num

        panel.xaxis_date()
        return date2num(column)
    if kind_of(column) == "number":
        return column.to_numpy(dtype=float)
    codes, levels = pd.factorize(column, sort=True)
    panel.set_xticks(range(len(levels)), [text(level) for level in levels])
    return codes


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs: the middle number, or the commonest label."""
    if kind_of(column) == "label":
        return column.mode().iloc[0]
    return column.sort_values().iloc[(len(column) - 1) // 2]


def draw_profiles(model: Plotted, along: pd.Series, colours: np.ndarray, panel: Axes) -> np.ndarray:
    """Draw the groups' responses, each row in its colour. Return the rows' horizontal positions."""
    from matplotlib.collections import LineCollection

    order, offsets = _profiles(model)
    places = positions(along, panel)
    x = places[order]
    y = model.rows.restore(model.rows.sample.y)[order]
    colours = colours[order]
    if model.design.layout.group_name is None:
        shown = thinned(len(x), MOST_POINTS)
    else:
        groups = [np.arange(*offsets[g : g + 2]) for g in thinned(len(offsets) - 1, MOST_PROFILES)]
        groups = [at[np.argsort(x[at], kind="stable")] for at in groups]
        lines = [np.column_stack([x[at], y[at]]) for at in groups]
        own = [colours[at[0]] if len(set(colours[at])) == 1 else "0.5" for at in groups]
        panel.add_collection(LineCollection(lines, colors=own, linewidths=0.6, alpha=0.22))
        shown = np.concatenate(groups)
        shown = shown[thinned(len(shown), MOST_POINTS)]
    panel.scatter(x[shown], y[shown], c=colours[shown].tolist(), s=5, alpha=0.3, linewidths=0)
    panel.set_ylabel(text(model.design.layout.response))
    return places


def curves(
    model: Plotted, fits: Sequence[Fitted], x: str | None, by: str | None, kind: str, ax: Any
) -> Figure:
    """Plot fitted quantile curves over the data. `kind` is the level of prediction."""
    check_choice("level", kind, ("fixed", "marginal"))
    frame = model.variables()
    if (along := horizontal(model, x)) is None:
        raise NotAvailableError("The model has no covariate to plot the fit along.")
    codes, levels = (
        (np.zeros(len(frame), int), [None])
        if by is None
        else pd.factorize(_variable(by, frame), sort=True)
    )
    if len(levels) > _MOST_COLOURS:
        raise OptionError(f"by={by!r} has {len(levels)} values. A plot can show {_MOST_COLOURS}.")
    figure, (panel,) = panels(ax, 1, (7.0, 4.6))
    palette = np.array(["0.4"] if by is None else [f"C{place}" for place in range(len(levels))])
    places = draw_profiles(model, along, palette[codes], panel)
    handles = []
    ends = []
    for code, level in enumerate(levels):
        grid, at = _grid(model, frame[codes == code], str(along.name), places[codes == code])
        for place, fit in enumerate(fits):
            colour = f"C{code}"
            values = fit.predict(grid, level=kind).to_numpy()
            width = 2.4 if abs(fit.q - 0.5) < 1e-9 or len(fits) == 1 else 1.5
            (line,) = panel.plot(at, values, color=colour, linewidth=width, zorder=3)
            if len(fits) > 1 and place in thinned(len(fits), 5):
                ends.append((values[-1], at[-1], f"{fit.q:g}", colour))
        handles.append((line, text(level)))
    if by is not None:
        panel.legend(*zip(*handles, strict=True), title=text(by))
    panel.margins(x=0.07)
    _label_ends(panel, ends)
    held = [
        f"{name} = {grid[name][0]:.4g}"
        if kind_of(grid[name]) == "number"
        else f"{name} = {grid[name][0]}"
        for name in grid
        if name not in (along.name, by)
    ]
    title = "Marginal quantile" if kind == "marginal" else "Fitted quantile"
    title += f" {fits[0].q:g}" if len(fits) == 1 else "s"
    panel.set_title(
        text(f"{title} at {', '.join(held)}" if by is None and 0 < len(held) < 4 else title)
    )
    return figure


def _label_ends(panel: Axes, ends: list[tuple[float, float, str, str]]) -> None:
    """Write each curve's quantile at its right end, moved up as far as is needed to be read."""
    line = 0.032 * np.ptp(panel.get_ylim())
    previous = -np.inf
    for height, place, label, colour in sorted(ends):
        previous = max(height, previous + line)
        # An offset in points keeps the label by its curve if the user changes the axis's scale.
        offset = (3, 9 * (previous - height) / line)
        panel.annotate(
            label,
            (place, height),
            offset,
            textcoords="offset points",
            color=colour,
            va="center",
            fontsize="small",
        )


def _grid(
    model: Plotted, part: pd.DataFrame, x: str, places: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return rows along `x` with the other variables at typical values, and their positions."""
    at, firsts = np.unique(places, return_index=True)
    values: Any = part[x].iloc[firsts].reset_index(drop=True)
    if kind_of(part[x]) == "number" and model.is_continuous(x) and len(at) > 2:
        values = at = np.linspace(at[0], at[-1], 100)
    typical = {
        name: pd.Series([_typical(part[name])] * len(at), dtype=part[name].dtype) for name in part
    }
    return pd.DataFrame({**typical, x: values}), at

"""Fitted curves over the data, and coefficients across quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from qmix.errors import NotAvailableError, check_choice
from qmix.results.plots.drawing import (
    GUIDE,
    draw_profiles,
    finish,
    horizontal,
    key_to_censored,
    panels,
    positions,
    spread,
    thinned,
)
from qmix.results.plots.held import Grid, Held, written
from qmix.results.plots.lettering import LINE_HEIGHT, room, shortened, text
from qmix.results.plots.naming import Naming
from qmix.results.prediction import locate, warn_of_shares
from qmix.results.protocols import Plotted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ONE_PANEL = (7.0, 4.6)  # Inches.
ONE_OF_SEVERAL = (4.2, 3.8)
_MOST_END_LABELS = 5
_END_LABEL_ROOM = 9  # Points for each of a label's letters.
_SAME_END = 0.08  # Of the panel's width. Curves that end this near have their labels in a column.
_LONGEST_LEGEND = 0.45  # Of the panel's width.


def coefficients(
    fits: Sequence[Any], tidy: pd.DataFrame, names: list[str], alpha: float, ax: Any
) -> Figure:
    """Plot coefficients across quantiles."""
    naming = Naming.of(fits)
    whose = " of a typical group" if naming.has_effects else ""
    figure, axes = panels(ax, len(names))
    for name, panel in zip(names, axes, strict=True):
        rows = tidy[tidy.term == name]
        if len(rows) > 1:
            panel.fill_between(rows.q, rows.conf_low, rows.conf_high, alpha=0.25, linewidth=0)
        else:
            panel.vlines(rows.q, rows.conf_low, rows.conf_high)
            panel.set_xticks(rows.q)
        panel.plot(rows.q, rows.estimate, marker="o", markersize=3)
        low = rows.conf_low.min()
        span = rows.conf_high.max() - low
        if low - span / 2 < 0 < low + 1.5 * span:
            panel.axhline(0, **GUIDE)
        panel.set(xlabel=f"{naming.noun[0].upper()}{naming.noun[1:]}{whose}", ylabel="Estimate")
    title = f"Estimates for the {naming.typical}" if ax is None else ""
    caption = f"Pointwise {100 * (1 - alpha):g}% intervals."
    return finish(figure, axes, names, title, caption if ax is None else "", is_own=ax is None)


def _along(model: Plotted, x: str | None) -> pd.Series:
    if (along := horizontal(model, x)) is None:
        raise NotAvailableError("The model has no covariate to plot the fit along.")
    return along


def _draw_curve(panel: Axes, grid: Grid, values: Any, **style: Any) -> Any:
    """Draw a curve, with a mark at each place if it is known only there."""
    marker = None if grid.is_smooth else "o"
    return panel.plot(grid.places, values, marker=marker, markersize=4, zorder=3, **style)[0]


def quantiles(fits: Sequence[Any], x: str | None, by: str | None, level: str, ax: Any) -> Figure:
    """Plot fitted quantile curves over the data, at this `level` of prediction."""
    check_choice("level", level, ("fixed", "marginal"))
    model = fits[0].model
    along = _along(model, x)
    held = Held.of(model, str(along.name), by)
    warn_of_shares(fits, level)
    figure, (panel,) = panels(ax, 1, ONE_PANEL)
    colours = np.array([f"C{code}" for code in range(len(held.levels))])
    places = positions(along, panel)
    by_row = (np.array(["0.4"]) if by is None else colours)[held.codes]
    draw_profiles(model, spread(along, places), by_row, panel)
    handles = []
    ends = []
    for code, colour in enumerate(colours):
        grid = held.grid(code, places)
        exog_re = held.exog_re(grid) if level == "marginal" else None
        located = locate(fits[0].predictor, grid.rows, level, "zero", None, exog_re)
        for place, fit in enumerate(fits):
            values = located.at(fit.predictor).predicted().to_numpy()
            width = 2.4 if abs(fit.q - 0.5) < 1e-9 or len(fits) == 1 else 1.4
            line = _draw_curve(panel, grid, values, color=colour, linewidth=width)
            if len(fits) > 1 and place in thinned(len(fits), _MOST_END_LABELS):
                ends.append((values[-1], grid.places[-1], f"{fit.q:g}", colour))
        handles.append(line)
    if by is not None:
        legend(panel, handles, [written(each) for each in held.levels], by)
    naming = Naming.of(fits)
    title = naming.marginal if level == "marginal" else naming.typical
    effects = "Over the population of groups." if level == "marginal" else "Random effects at zero."
    caption = f"{effects if naming.has_effects else ''} {held.caption}".strip()
    caption = f"{caption} {key_to_censored([panel])}".strip()
    finish(figure, [panel], [""], title, caption, is_own=ax is None)
    label_ends(panel, ends)
    return figure


def classes(fit: Any, x: str | None, by: str | None, ax: Any) -> Figure:
    """Plot the curve of each class of a mixture over the data, in a panel for each level."""
    model = fit.model
    along = _along(model, x)
    held = Held.of(model, str(along.name), by)
    figure, axes = panels(ax, len(held.levels), ONE_PANEL if by is None else ONE_OF_SEVERAL)
    groups = model.rows.group_codes()
    of_group = fit.classes.to_numpy()
    colours = np.array([f"C{number}" for number in range(fit.n_components)])
    for code, panel in enumerate(axes):
        shown = held.codes == code
        places = positions(along, panel)
        draw_profiles(model, spread(along, places), colours[of_group[groups]], panel, shown)
        grid = held.grid(code, places)
        counts = np.bincount(of_group[np.unique(groups[shown])], minlength=len(colours))
        values = fit.predict_classes(grid.rows, exog_re=held.exog_re(grid)).to_numpy()
        for number, colour in enumerate(colours):
            label = f"{number} (n = {counts[number]})"
            _draw_curve(panel, grid, values[:, number], color=colour, linewidth=2.2, label=label)
        panel.legend(title="Class", fontsize="small", title_fontsize="small")
    corners = np.vstack([panel.dataLim.get_points() for panel in axes])
    for panel in axes:  # The panels are to be compared, so each spans them all.
        panel.update_datalim(corners)
        panel.autoscale_view()
    names = ["" if by is None else f"{by} = {written(level)}" for level in held.levels]
    title = f"{Naming.of([fit]).plain} of each class"
    return finish(figure, axes, names, title, held.caption, is_own=ax is None)


def legend(panel: Axes, handles: list[Any], labels: list[str], title: str) -> None:
    """Give a panel a legend, with labels cut to leave room for the plot."""
    from matplotlib.font_manager import FontProperties

    font = FontProperties(size="small")
    labels = shortened(labels, font, _LONGEST_LEGEND * room(panel)[0])
    panel.legend(handles, map(text, labels), title=text(title), prop=font, title_fontsize="small")


def label_ends(panel: Axes, ends: list[tuple[float, float, str, str]]) -> None:
    """Write each curve's quantile at its right end, moved as far as is needed to be read."""
    from matplotlib.font_manager import FontProperties

    ends = [end for end in ends if np.isfinite(end[0])]
    if not ends:
        return
    across, up = room(panel)
    longest = max(len(label) for _, _, label, _ in ends)
    panel.margins(x=min(0.25, max(0.05, _END_LABEL_ROOM * longest / across)))
    line = FontProperties(size="small").get_size_in_points() * (1 + LINE_HEIGHT) / 2
    per_unit = up / np.ptp(panel.get_ylim())
    ends.sort()
    heights = np.array([end[0] for end in ends]) * per_unit
    steps = line * np.arange(len(ends))
    bottom, top = np.array(panel.get_ylim()) * per_unit
    # The nearest heights that are a line apart, and inside the panel.
    moved = isotonic_regression(heights - steps).x.clip(bottom + line, top - line - steps[-1])
    last = max(end[1] for end in ends)
    near = _SAME_END * np.ptp(panel.get_xlim())
    for (height, end, label, colour), shift in zip(ends, moved + steps - heights, strict=True):
        place = last if last - end < near else end
        # An offset in points keeps the label by its curve if the user changes the axis's scale.
        offset = (5, shift)
        panel.annotate(
            label,
            (place, height),
            offset,
            textcoords="offset points",
            color=colour,
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.3},
        )

"""The reference chart: the population's centiles along a variable, with people drawn on them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError
from qmix.formula.tables.columns import kind_of
from qmix.results.forecasts.clocks import likely_clocks
from qmix.results.plots import bands
from qmix.results.plots.curves import ONE_PANEL, label_ends, legend
from qmix.results.plots.drawing import (
    draw_profiles,
    finish,
    horizontal,
    key_to_censored,
    mark_visits,
    panels,
    positions,
    spread,
    thinned,
    variable,
)
from qmix.results.plots.held import Grid, Held, written
from qmix.results.plots.lettering import room, text
from qmix.results.plots.people import Person, keys_of_means, people_in, population
from qmix.results.plots.sheets import Planner, Sheet, given_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ONE_OF_SEVERAL = (4.6, 4.0)  # Inches.
_COLOURS = (bands.PERSON, "k", "C1", "C2", "C4", "C5", "C6", "C8", "C9")
_MARKERS = "osD^vPX<>"  # So that people can be told apart in grey.
_MOST_END_LABELS = 9
_MOST_NUMBERED = 14  # Visits on a panel. The centiles of more would run together.
_NUMBER_OFFSETS = ((-3, 9), (-3, -10))  # Points from a visit.
_NUMBER_SIZE = (14, 9)
_FEW_POINTS = 700  # A thinner cloud is drawn darker.
_BULK = (0.02, 0.98)  # The responses between these quantiles are always in view.
_FAR_OUT = 0.5  # Of the span of those and the curves. Responses further out would squash them.


class _Number(NamedTuple):
    """A visit's centile, and where the visit is drawn."""

    x: float
    y: float
    centile: float
    colour: str


def chart(
    result: Any, x: str | None, by: str | None, subject: Any, at: Any, qs: list[float], ax: Any
) -> Figure:
    """Plot the population's centiles. The arguments are those of ``plot_chart``."""
    model = result.model
    planner = _planner(result, x, by, subject, at)
    sheets = planner.sheets()
    curves = _curves(result, planner, sheets, qs)
    # This also makes the checks of a table of responses.
    ranks = [result.centile(person.rows).centile.to_numpy() for person in planner.people]
    figure, axes = panels(ax, len(sheets), ONE_PANEL if len(sheets) == 1 else _ONE_OF_SEVERAL)
    steps = result.forecaster().lessons.response.whole
    notes = [_held(planner, sheets)]
    ends = []
    numbers = []
    for sheet, values, panel in zip(sheets, curves, axes, strict=True):
        places = _draw_cloud(planner, sheets, sheet, panel)
        marker = None if sheet.is_smooth or steps else "o"
        style: dict[str, Any] = {"colour": bands.CENTILES, "steps": steps, "marker": marker}
        bands.draw_bands(panel, places, values, qs, gid="centile", **style)
        remarks, own_numbers = _draw_people(planner, sheet, places, ranks, panel)
        notes += remarks
        numbers.append(own_numbers)
        panel.set_ylabel(text(model.design.layout.response))
        chosen = thinned(len(qs), _MOST_END_LABELS)
        ends.append(
            [(values[-1, k], places[-1], bands.ordinal(qs[k]), bands.CENTILES) for k in chosen]
        )
    bands.share_limits(axes)
    if planner.fitted is not None:
        notes.append(_frame_cloud(planner, sheets, curves, axes))
    notes.append(key_to_censored(axes))
    title = f"{bands.centiles(qs)} of the population"
    caption = " ".join(dict.fromkeys(filter(None, notes)))
    finish(figure, axes, [sheet.name for sheet in sheets], title, caption, is_own=ax is None)
    for panel, own, own_numbers in zip(axes, ends, numbers, strict=True):
        label_ends(panel, own)
        _write_numbers(panel, own_numbers)
        if steps:
            panel.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure


def _planner(result: Any, x: str | None, by: str | None, subject: Any, at: Any) -> Planner:
    model = result.model
    coding = model.design.coding
    if model.design.rows is not None:
        fitted = sample = model.variables()
        times = [name for name in likely_clocks(model.design) if name in sample]
        along = horizontal(model, times[0] if x is None and times else x)
        x = None if along is None else str(along.name)
    elif coding is None:
        raise NotAvailableError("Without its data, a chart needs a model made from a formula.")
    else:
        fitted = None
        sample = coding.probe.frame[coding.variables(effects=True)]
        times = [name for name in result.forecaster().lessons.paces if name in sample]
        if x is None and not times and sample.shape[1] > 1:
            raise OptionError("The data were removed from these results, so name the chart's x=.")
        x = next(iter(times or sample), None) if x is None else x
    if x is None:
        raise NotAvailableError("The model has no covariate to draw a chart along.")
    variable(x, sample)
    if by is not None and variable(by, sample).name == x:
        raise OptionError(f"{x!r} cannot be both x= and by=.")
    people = [] if subject is None else people_in(result, subject, "subject=", x)
    given = given_values(at, sample, [x, by])
    return Planner(model, [str(name) for name in sample], x, by, given, people, fitted)


def _curves(result: Any, planner: Planner, sheets: list[Sheet], qs: list[float]) -> list[Any]:
    """Forecast all the sheets' rows at once, so that each cause gives one warning."""
    rows = pd.concat([sheet.rows for sheet in sheets])
    rows.index = pd.Index([f"{planner.x} = {written(value)}" for value in rows[planner.x]])
    if planner.model.design.coding is None:
        exog_re = Held.of(planner.model, planner.x, None).exog_re(Grid(rows, np.zeros(0), True))
        values = result.forecast(rows, q=qs, exog_re=exog_re).to_numpy()
    else:
        visits = pd.concat([each.rows for each in planner.people]) if planner.people else None
        values = population(result, rows, qs, visits)
    return np.split(values, np.cumsum([len(sheet.rows) for sheet in sheets])[:-1])


def _draw_cloud(planner: Planner, sheets: list[Sheet], sheet: Sheet, panel: Axes) -> np.ndarray:
    """Label the horizontal axis and draw the fit's responses. Return the places of the curves."""
    parts = [each.rows[planner.x] for each in (sheet, *sheets)]  # So that labels keep their places.
    if planner.fitted is None:
        return positions(pd.concat(parts), panel)[: len(sheet.rows)]
    column = planner.fitted[planner.x]
    if isinstance(column.dtype, pd.CategoricalDtype):
        parts = [each.astype(column.dtype) for each in parts]
    elif column.dtype.kind in "iub" and not sheet.is_smooth:
        parts = [each.astype(np.result_type(column.dtype, each.dtype)) for each in parts]
    places = positions(pd.concat([*parts, column]), panel)
    of_fit = places[-len(column) :]
    own = places[: len(sheet.rows)]
    if kind_of(column) == "number" and (of_fit % 1 == 0).all() and np.ptp(own) > 1:
        panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    assert sheet.cloud is not None
    shown = sheet.cloud & (own.min() <= of_fit) & (of_fit <= own.max())
    if shown.any():
        greys = np.full(len(column), "0.25" if shown.sum() < _FEW_POINTS else "0.5")
        draw_profiles(planner.model, spread(column, of_fit), greys, panel, shown, joined=False)
    return own


def _draw_people(
    planner: Planner, sheet: Sheet, places: np.ndarray, ranks: list[np.ndarray], panel: Axes
) -> tuple[list[str], list[_Number]]:
    """Draw the visits on a sheet. Return what the caption should add, and the centiles to write."""
    notes = []
    handles = []
    numbers = []
    for person, here in sheet.people:
        number = [each is person for each in planner.people].index(True)
        on_grid = pd.Index(sheet.rows[planner.x]).get_indexer(person.rows[planner.x][here])
        order = np.flatnonzero(here)[np.argsort(on_grid, kind="stable")]
        on_grid = np.sort(on_grid)
        x = places[on_grid]
        y = person.y[order]
        colour = _COLOURS[number if sheet.guide is planner.people[0] else 0]
        marker = _MARKERS[number if sheet.guide is planner.people[0] else 0]
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5, "zorder": 5}
        handles += panel.plot(x, y, linewidth=1.3, gid="subject", **style)
        mark_visits(panel, x, y, person.sides[order], colour)
        differs = _differences(person, order, sheet.rows.iloc[on_grid])
        if (off := differs.any(axis=1).to_numpy()).any():
            panel.plot(x[off], y[off], linestyle="", mfc="white", gid="elsewhere", **style)
            causes = ", ".join(differs.columns[differs.any()])
            notes.append(
                f"Hollow points differ from the chart in {causes}: its curves do not apply."
            )
        numbers += [_Number(*each, colour) for each in zip(x, y, ranks[number][order], strict=True)]
    names = [person.name for person, _ in sheet.people]
    if any(name not in sheet.name for name in names):
        legend(panel, handles, names, "")
    if 0 < len(numbers) <= _MOST_NUMBERED:
        return ["Numbers are the visits' own centiles.", *notes], numbers
    return notes, []


def _write_numbers(panel: Axes, numbers: list[_Number]) -> None:
    """Write each visit's centile over it, or else under it. The latest have the first choice."""
    scale = np.array(room(panel)) / [np.ptp(panel.get_xlim()), np.ptp(panel.get_ylim())]
    taken: list[np.ndarray] = []
    for x, y, rank, colour in reversed(numbers):
        label = "<1" if rank < 1 else ">99" if rank > 99 else f"{rank:.0f}"
        for offset in _NUMBER_OFFSETS:
            place = scale * (x, y) + offset
            if not any((np.abs(place - other) < _NUMBER_SIZE).all() for other in taken):
                bands.write_beside(panel, label, (x, y), offset, color=colour, ha="center")
                taken.append(place)
                break


def _differences(person: Person, order: np.ndarray, rows: pd.DataFrame) -> pd.DataFrame:
    """Tell, for each visit and variable, whether the curves there are for another value."""
    own = person.rows.iloc[order]
    return pd.DataFrame(
        {
            name: own[name].to_numpy(dtype=object) != rows[name].to_numpy(dtype=object)
            for name in rows
        }
    )


def _held(planner: Planner, sheets: list[Sheet]) -> str:
    """Return sentences with the value of every other variable."""
    coding = planner.model.design.coding
    keys = set() if coding is None else keys_of_means(coding)
    items = []
    for name in dict.fromkeys(name for sheet in sheets for name in sheet.held):
        if coding is None and planner.fitted is not None and (planner.fitted[name] == 1).all():
            continue
        shown = {each.name: written(each.held[name]) for each in sheets if name in each.held}
        value = ", ".join(f"{value} ({panel})" for panel, value in shown.items())
        if len(shown) == len(sheets) and len(set(shown.values())) == 1:
            value = shown[sheets[0].name]
        items.append(f"{'the means of ' if name in keys else ''}{name} = {value}")
    sentences = [f"Held at {'; '.join(items)}."] if items else []
    if followed := dict.fromkeys(name for sheet in sheets for name in sheet.followed):
        sentences.append(
            f"The curves follow the subject's {', '.join(followed)} from visit to visit."
        )
    return " ".join(sentences)


def _frame_cloud(planner: Planner, sheets: list[Sheet], curves: list[Any], axes: list[Axes]) -> str:
    """Leave far responses out of view if they would squash the curves. Say what the points are."""
    y = planner.model.rows.sample.y
    drawn = [np.quantile(y, _BULK), *(each.y for each in planner.people), *map(np.ravel, curves)]
    values = np.concatenate(drawn)
    low = values[np.isfinite(values)].min()
    high = values[np.isfinite(values)].max()
    span = high - low
    bottom = low if y.min() < low - _FAR_OUT * span else min(low, y.min())
    top = high if y.max() > high + _FAR_OUT * span else max(high, y.max())
    note = "Grey points are the fit's responses"
    if planner.model.design.coding and any(each.held or each.followed for each in sheets):
        note += ", at all values of the other variables"
    margin = 0.07 * (top - bottom)  # Room for the number over a visit.
    if not span:
        return f"{note}."
    for panel in axes:
        panel.set_ylim(bottom - margin, top + margin)
    hidden = ((y < bottom - margin) | (y > top + margin)).sum()
    return f"{note}; {hidden} of {len(y)} are off the scale." if hidden else f"{note}."

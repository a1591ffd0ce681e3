"""A person's visits, with the forecasts that they give and that they were given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError
from qmix.results.forecasts.reading import has_groups
from qmix.results.plots import bands
from qmix.results.plots.curves import ONE_PANEL
from qmix.results.plots.drawing import finish, key_to_censored, mark_visits, panels, positions
from qmix.results.plots.future import Future, future_of
from qmix.results.plots.held import written
from qmix.results.plots.lettering import room, text
from qmix.results.plots.people import Person, in_order, people_in, population

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ONE_OF_SEVERAL = (4.6, 3.8)  # Inches.
_POPULATION = "0.55"
_WIDEST_BAR = 11.0  # Points.
_NARROWEST_BAR = 2.5  # Past visits that leave their bars less room than this get none.
_BAR_SHARE = 0.55  # Of the usual distance between visits.
_LABEL_ROOM = 42  # Points to the right of a bar, for its values.
_LABEL_HEIGHT = 9
_MOST_VALUES = 4  # That a caption lists for one variable.


class _Outlook(NamedTuple):
    """One person's past and coming visits, with the quantiles at each."""

    person: Person
    future: Future
    times: pd.Series
    own: np.ndarray  # Given the earlier visits.
    usual: np.ndarray  # In the population.


def outlook(result: Any, history: Any, time: str, at: Any, qs: list[float], ax: Any) -> Figure:
    """Plot forecasts from a history. The arguments are those of ``plot_forecast``."""
    if not isinstance(time, str):
        raise OptionError(f"time= takes the name of a column, not {type(time).__name__}.")
    if not has_groups(result.model.design.layout):
        raise NotAvailableError(
            "A forecast from a history needs a model with random effects, and this one has no bar "
            "term. Add one such as (1 | id), or use plot_chart(subject=)."
        )
    people = [in_order(each, time) for each in people_in(result, history, "the history", time)]
    outlooks = _forecast(result, people, time, at, qs)
    figure, axes = panels(ax, len(people), ONE_PANEL if len(people) == 1 else _ONE_OF_SEVERAL)
    steps = result.forecaster().lessons.response.whole
    places = [positions(each.times, panel) for each, panel in zip(outlooks, axes, strict=True)]
    for each, own_places, panel in zip(outlooks, places, axes, strict=True):
        _draw(panel, each, own_places, qs, steps)
        panel.set_ylabel(text(result.model.design.layout.response))
    bands.share_limits(axes)
    _make_room(axes)
    names = [person.name if len(people) > 1 else "" for person in people]
    title = f"Forecast {bands.centiles(qs)}" + (f" for {people[0].name}" if not names[0] else "")
    caption = f"{_caption(outlooks)} {key_to_censored(axes)}".strip()
    finish(figure, axes, names, title, caption, is_own=ax is None)
    for each, own_places, panel in zip(outlooks, places, axes, strict=True):
        _write_values(panel, each, own_places)
        if steps:
            panel.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure


def _forecast(
    result: Any, people: list[Person], time: str, at: Any, qs: list[float]
) -> list[_Outlook]:
    """Forecast everyone's past and coming visits at once, so that each cause gives one warning."""
    history = pd.concat([person.rows for person in people])
    futures = [future_of(result, person, time, at) for person in people]
    tables = [pd.concat([a.rows, b.rows]) for a, b in zip(people, futures, strict=True)]
    rows = pd.concat(tables)
    rows.index = pd.Index([f"{time} = {written(value)}" for value in rows[time]])
    cuts = np.cumsum([len(table) for table in tables])[:-1]
    own = np.split(result.forecast(rows, history=history, time=time, q=qs).to_numpy(), cuts)
    usual = np.split(population(result, rows, qs, history), cuts)
    times = [table[time] for table in tables]
    return [_Outlook(*each) for each in zip(people, futures, times, own, usual, strict=True)]


def _draw(panel: Axes, each: _Outlook, places: np.ndarray, qs: list[float], steps: bool) -> None:
    count = len(each.person.y)
    bands.draw_bands(
        panel, places, each.usual, qs, colour=_POPULATION, steps=steps, gid="population", weight=0.6
    )
    gaps = np.diff(np.unique(places))
    width = min(_WIDEST_BAR, _BAR_SHARE * room(panel)[0] * np.median(gaps) / gaps.sum())
    keys = {"Visits": _draw_visits(panel, places[:count], each.person.y)}
    mark_visits(panel, places[:count], each.person.y, each.person.sides, bands.PERSON)
    coming = slice(count, None)
    keys["Forecast"] = _bars(panel, places[coming], each.own[coming], qs, max(width, 2), "forecast")
    # A first visit has nothing before it, so its band is the population's.
    later = np.flatnonzero(places[:count] > places[0])
    if len(later) and width >= _NARROWEST_BAR:
        keys["Given earlier visits"] = _bars(
            panel, places[later], each.own[later], qs, 0.7 * width, "earlier"
        )
    keys["Population"] = _patch(_POPULATION, 0.3)
    style: dict[str, Any] = {"columnspacing": 1.0, "handlelength": 1.4, "handletextpad": 0.5}
    wide = room(panel)[0] > 350
    panel.legend(
        keys.values(),
        keys,
        loc="upper center",
        ncols=4 if wide else 2,
        fontsize="small" if wide else "x-small",
        frameon=False,
        **style,
    ).set_in_layout(False)  # Or it would squeeze a narrow panel.


def _draw_visits(panel: Axes, places: np.ndarray, y: np.ndarray) -> Any:
    style: dict[str, Any] = {"color": bands.PERSON, "marker": "o", "markersize": 4.5, "zorder": 5}
    return panel.plot(places, y, linewidth=1.3, gid="subject", **style)[0]


def _patch(colour: str, alpha: float) -> Any:
    from matplotlib.patches import Patch

    return Patch(color=colour, alpha=alpha, linewidth=0)


def _bars(
    panel: Axes, places: np.ndarray, values: np.ndarray, qs: list[float], width: float, gid: str
) -> Any:
    """Draw a bar between each pair of quantiles, and a mark at each. Return the legend's key."""
    is_coming = gid == "forecast"
    alpha = 0.5 if is_coming else 0.2
    for low, high in bands.pairs(qs):
        ends = values[:, [low, high]].T
        panel.vlines(places, *ends, color=bands.CENTILES, alpha=alpha, linewidth=width, zorder=3)
    for q, column in zip(qs, values.T, strict=True):
        panel.plot(
            places,
            column,
            color=bands.CENTILES,
            linestyle="--" if is_coming and bands.is_median(q) else "",
            linewidth=1,
            marker="_",
            markersize=width + 3 * is_coming,
            markeredgewidth=(2.4 if bands.is_median(q) else 1.2) * (1 if is_coming else 0.6),
            alpha=1 if is_coming else 0.6,
            zorder=4,
            gid=f"{gid} {q:g}",
        )
    return _patch(bands.CENTILES, alpha)


def _make_room(axes: list[Axes]) -> None:
    """Leave room for the legend above, and for the last forecast's values on the right."""
    for panel in axes:
        left, right = panel.get_xlim()
        bottom, top = panel.get_ylim()
        across = room(panel)[0]
        panel.set_xlim(left, right + (right - left) * 0.6 * _LABEL_ROOM / across)
        panel.set_ylim(bottom, top + (0.1 if across > 350 else 0.16) * (top - bottom))


def _write_values(panel: Axes, each: _Outlook, places: np.ndarray) -> None:
    """Write each forecast's values beside it, where there is room."""
    across, up = room(panel)
    count = len(each.person.y)
    free = np.diff(places[count:], append=np.inf) * across / np.ptp(panel.get_xlim())
    height = np.ptp(panel.get_ylim())
    digits = max(0, 2 - int(np.floor(np.log10(height))))
    for place, values, space in zip(places[count:], each.own[count:], free, strict=True):
        if space < _LABEL_ROOM:
            continue
        shown = "g" if (values % 1 == 0).all() else f".{digits}f"
        last = -np.inf
        for value in values[np.isfinite(values)]:
            if (value - last) * up / height >= _LABEL_HEIGHT:
                label = format(value, shown)
                bands.write_beside(panel, label, (place, value), (10, 0), color=bands.CENTILES)
                last = value


def _caption(outlooks: list[_Outlook]) -> str:
    """Say what each covariate is taken to be at the coming visits."""
    sentences = []
    for kind, words in (
        ("carried", "Carried forward"),
        ("moved", "Moved on with time"),
        ("given", "As given"),
    ):
        items = []
        for name in dict.fromkeys(n for each in outlooks for n in getattr(each.future, kind)):
            shown = {
                each.person.name: _values(each.future.rows[name])
                for each in outlooks
                if name in getattr(each.future, kind)
            }
            value = ", ".join(f"{value} ({whose})" for whose, value in shown.items())
            if len(shown) == len(outlooks) and len(set(shown.values())) == 1:
                value = shown[outlooks[0].person.name]
            items.append(f"{name} = {value}")
        sentences += [f"{words}: {'; '.join(items)}."] if items else []
    return " ".join(sentences)


def _values(column: pd.Series) -> str:
    shown = [written(value) for value in column]
    if len(set(shown)) == 1:
        return shown[0]
    return ", ".join(shown if len(shown) <= _MOST_VALUES else [shown[0], "…", shown[-1]])

"""The visits of the people who are drawn, and the population's forecasts for them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.sample import Covariates
from qmix.errors import DataError, NotAvailableError, warn
from qmix.formula.coding import RESPONSE, Coding
from qmix.formula.tables.censoring import sides
from qmix.formula.tables.columns import as_frame, simplify_dtype
from qmix.formula.tables.lookup import column_of, no_column_message
from qmix.formula.tables.times import as_times
from qmix.formula.terms import all_uses, mean_keys
from qmix.inference.forecasts.working import UNKNOWN, Visits
from qmix.results.forecasts import cautions
from qmix.results.forecasts.limits import as_recorded, limit_columns
from qmix.results.forecasts.reading import Table, factors_of
from qmix.results.plots.held import written

MOST_PANELS = 9


class Person(NamedTuple):
    """One group's complete rows."""

    name: str  # Such as "id = 7". It is empty if the table has no groups.
    keys: dict[str, Any]
    rows: pd.DataFrame
    y: np.ndarray  # On the scale of the formula's left side.
    sides: np.ndarray  # -1 where it is censored below, 1 where above, and otherwise 0.


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Pass on the warnings of several forecasts, without repeats."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warn(message, category)


def _coding_of(model: Any) -> Coding:
    """Return the coding by which a table of visits is read."""
    if model.design.coding is None:
        raise NotAvailableError(
            "A table of visits can be drawn only for a model that was made from a formula."
        )
    return model.checked_coding()


def columns_in(coding: Coding, texts: Sequence[str]) -> list[str]:
    """Return the columns that these parts of the formula read."""
    used = all_uses(texts)
    return [name for name in coding.kinds if name in used.bare | used.read]


def keys_of_means(coding: Coding) -> set[str]:
    """Return the columns that name the groups of ``within`` and ``between``."""
    return set(mean_keys([each.text for each in coding.matrices], coding.scope))


def plain(column: pd.Series) -> pd.Series:
    """Return a column with no missing values in a numpy type, whatever type it came in."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return simplify_dtype(column.astype(object) if is_categorical else column, True)


def _group_columns(result: Any, coding: Coding) -> list[str]:
    layout = result.model.design.layout
    if not coding.group:
        return [] if layout.cluster_column is None else [layout.cluster_column]
    factor = factors_of(layout)[result.forecaster().lessons.unit]
    return columns_in(coding, [coding.group[key] for key in factor.keys])


def people_in(result: Any, data: Any, option: str, along: str) -> list[Person]:
    """Split a table by the finest grouping factor. Each person's rows keep the table's index."""
    coding = _coding_of(result.model)
    layout = result.model.design.layout
    table = as_frame(data)
    try:
        if (column := column_of(table, along)) is None:
            raise DataError(no_column_message(along, table))
        new = coding.with_response().code(table, True, False, layout.censoring is not None)
        seen = as_recorded(layout, table, np.flatnonzero(new.complete), new.extra[RESPONSE])
    except DataError as error:
        raise DataError(f"In {option}: {error}") from None
    keys = [name for name in _group_columns(result, coding) if name != along]
    names = (*coding.kinds, *keys, *limit_columns(layout))
    found = {name: column_of(table, name) for name in names} | {along: column}
    columns = {name: each for name, each in found.items() if each is not None}
    keys = [name for name in keys if name in columns]
    used = np.all([new.complete, *(columns[name].notna() for name in (along, *keys))], axis=0)
    if not used.any():
        raise DataError(f"{option} has no row with the response and every variable of the model.")
    rows = pd.DataFrame(
        {
            name: plain(each[used]) if each[used].notna().all() else each[used].array
            for name, each in columns.items()
        }
    ).set_axis(table.index[used])
    for name in rows:
        if coding.kinds.get(name) != "label" and pd.api.types.infer_dtype(rows[name]) == "date":
            rows[name] = pd.to_datetime(rows[name])
    y = seen.y[used[new.complete]]
    side = sides(seen.reach, len(seen.y))[used[new.complete]]
    codes = np.zeros(len(rows), int)
    if keys:
        codes = rows.reset_index(drop=True).groupby(keys, sort=False).ngroup().to_numpy()
    if codes.max() >= MOST_PANELS:
        raise DataError(
            f"{option} has {codes.max() + 1} values of {':'.join(keys)}, and a plot can show "
            f"{MOST_PANELS}. Pass the rows of one, or of a few."
        )
    people = []
    for code in range(codes.max() + 1):
        own = {name: rows[name].iloc[np.argmax(codes == code)] for name in keys}
        name = ", ".join(f"{key} = {written(value)}" for key, value in own.items())
        people.append(Person(name, own, rows[codes == code], y[codes == code], side[codes == code]))
    return people


def in_order(person: Person, time: str) -> Person:
    """Return a person with the visits sorted by time."""
    order = np.argsort(as_times(time, person.rows[time]), kind="stable")
    return person._replace(
        rows=person.rows.iloc[order], y=person.y[order], sides=person.sides[order]
    )


def population(
    result: Any, rows: pd.DataFrame, quantiles: list[float], visits: pd.DataFrame | None
) -> np.ndarray:
    """Return the population's forecasts, shape (rows, quantiles), by the law that `centile` uses.

    `forecast` would take a group from any row that names one, as those of ``within(x, g)`` must.
    Here g gives only its means, which for a new group are those of `visits`.
    """
    coding = result.model.checked_coding()
    layout = result.model.design.layout
    new = (coding if visits is None else coding.given(visits)).code(rows, True, False)
    count = len(new.x)
    levels = np.full((count, len(factors_of(layout))), UNKNOWN)
    covariates = Covariates(new.x, new.z, dict(new.extra))
    asked = Visits(covariates, levels, np.full(count, np.nan), np.zeros(count))
    places = np.flatnonzero(new.complete)
    limits = as_recorded(layout, rows, places, None).limits
    table = Table(asked, new.keys, places, new.labels, rows, limits=limits)
    forecaster = result.forecaster()
    laws = forecaster.laws(asked)
    values = table.recorded(layout, laws.quantiles(quantiles))
    for message in (
        *cautions.of_range(layout, forecaster.lessons, table),
        *cautions.of_calibrations(laws, quantiles),
        *cautions.of_values(forecaster.lessons, table, values),
    ):
        warn(message)
    return table.spread(values)

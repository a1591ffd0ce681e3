"""The rows along which a curve is drawn, and the values at which the other variables are held."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError
from qmix.formula.tables.columns import kind_of
from qmix.results.plots.drawing import variable
from qmix.results.protocols import Plotted

_MOST_LEVELS = 10  # As many as there are colours.
_GRID_POINTS = 100
_DIGITS = 4  # Significant ones, in a caption.
_ROUNDING = 1e-8  # Relative to a column's size, a residual that is taken for none.


class Grid(NamedTuple):
    """The rows of one curve."""

    rows: pd.DataFrame  # As new data would give them.
    places: np.ndarray  # On the horizontal axis.
    is_smooth: bool  # Whether the curve means anything between them.


@dataclass(frozen=True)
class Held:
    """A model's variables apart from `x`, each at a typical value, for each level of `by`."""

    model: Plotted
    x: str
    by: str | None
    levels: list[Any]  # One, which is None, if there is no `by`.
    codes: np.ndarray  # The level of each of the fit's rows.
    values: dict[str, list[Any]]  # For each variable, its value at each level.
    group_keys: frozenset[str]  # The variables that name the groups of within() and between().

    @classmethod
    def of(cls, model: Plotted, x: str, by: str | None) -> Held:
        """Hold each variable at its median or commonest value.

        The levels share that value, so that their curves differ by `by` alone. Where some level
        has nothing like it, as a placebo arm has no dose, each level takes its own. The group of
        ``within`` and ``between`` is the one whose means are the most central.
        """
        frame = model.variables()
        codes = np.zeros(len(frame), int)
        levels = [None]
        if by is not None:
            codes, found = pd.factorize(variable(by, frame), sort=True)
            levels = list(found)
        if len(levels) > _MOST_LEVELS:
            raise OptionError(
                f"by={by!r} has {len(levels)} values. A plot can show {_MOST_LEVELS}."
            )
        values = {
            name: _values(frame[name], codes, model.is_continuous(name))
            for name in frame
            if name != x
        }
        coding = None if model.design.coding is None else model.checked_coding()
        central = coding.typical_groups(frame) if coding else {}
        groups = [central] * len(levels)
        if coding and by in central:  # Each level has groups of its own.
            groups = [coding.typical_groups(frame[codes == code]) for code in range(len(levels))]
        values |= {name: [each[name] for each in groups] for name in central if name != x}
        return cls(model, x, by, levels, codes, values, frozenset(central))

    @property
    def caption(self) -> str:
        """A sentence with every value that is held, or nothing if none is."""
        frame = self.model.variables()
        from_arrays = self.model.design.coding is None
        items = []
        for name, values in self.values.items():
            if name == self.by or (from_arrays and (frame[name] == 1).all()):
                continue
            shown = [written(value) for value in values]
            if len(set(values)) > 1:
                pairs = zip(shown, self.levels, strict=True)
                shown = [", ".join(f"{value} ({written(level)})" for value, level in pairs)]
            whose = "the means of " if name in self.group_keys else ""
            items.append(f"{whose}{name} = {shown[0]}")
        return f"Held at {'; '.join(items)}." if items else ""

    def grid(self, code: int, places: np.ndarray) -> Grid:
        """Return rows over one level's range of `x`. `places` are those of the fit's rows."""
        frame = self.model.variables()
        column = frame[self.x][self.codes == code]
        at, firsts = np.unique(places[self.codes == code], return_index=True)
        along: Any = column.iloc[firsts].reset_index(drop=True)
        is_number = kind_of(column) == "number"
        if is_smooth := is_number and self.model.is_continuous(self.x) and len(at) > 2:
            along = at = np.linspace(at[0], at[-1], _GRID_POINTS)
        others = {
            name: pd.Series([values[code]] * len(at), dtype=frame[name].dtype)
            for name, values in self.values.items()
        }
        rows = pd.DataFrame({**others, self.x: along})[list(frame)]
        return Grid(rows, at, is_smooth or len(at) > _GRID_POINTS // 4)

    def exog_re(self, grid: Grid) -> np.ndarray | None:
        """Return the random effects' design of a grid, if the model is made from arrays."""
        sample = self.model.rows.sample
        if self.model.design.coding is not None or not sample.z.shape[1]:
            return None
        size = np.abs(sample.x).max(axis=0)
        x = np.column_stack([np.ones(len(sample.x)), sample.x / size])
        loadings = np.linalg.lstsq(x, sample.z)[0]
        if (np.abs(x @ loadings - sample.z) > _ROUNDING * np.abs(sample.z).max(axis=0)).any():
            raise NotAvailableError(
                "exog_re has a column that exog does not determine, so its values along the curve "
                "are not known. Make the model from a formula."
            )
        return loadings[0] + grid.rows.to_numpy(dtype=float) / size @ loadings[1:]


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs: the middle number, or the commonest label."""
    if kind_of(column) == "label":
        return column.mode().iloc[0]
    return column.sort_values().iloc[(len(column) - 1) // 2]


def _values(column: pd.Series, codes: np.ndarray, is_continuous: bool) -> list[Any]:
    """Return the value at which each level holds a variable."""
    parts = [column[codes == code] for code in range(codes.max() + 1)]
    if kind_of(column) != "label" and is_continuous:
        middle = _typical(column)
        if all(part.min() <= middle <= part.max() for part in parts):
            return [middle] * len(parts)
    elif (shared := np.all([column.isin(part.unique()) for part in parts], axis=0)).any():
        return [_typical(column[shared])] * len(parts)
    return [_typical(part) for part in parts]


def written(value: Any) -> str:
    """Write a variable's value as a reader would: no needless digits, powers or midnights."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value)
    if not isinstance(value, float | np.floating):
        return str(value)
    if 10 ** (_DIGITS - 1) <= abs(float(value)) < 1e15:  # A year, say, keeps its fraction.
        return f"{value:.1f}".removesuffix(".0")
    return f"{value:.{_DIGITS}g}"

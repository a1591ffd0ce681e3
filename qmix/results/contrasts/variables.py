"""The variables of a formula: which are factors, their levels, and the rows that have them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import NotAvailableError, OptionError, listed, suggestion
from qmix.formula.coding import Coding
from qmix.formula.tables.columns import kind_of
from qmix.formula.terms import all_uses, mean_keys
from qmix.results.plots.sheets import like
from qmix.results.protocols import Model


@dataclass(frozen=True)
class Variables:
    """The columns that a model's curve reads. With `effects`, also those of its bar terms."""

    model: Model
    effects: bool = False

    @cached_property
    def coding(self) -> Coding:
        """The model's coding."""
        if self.model.design.coding is None:
            raise NotAvailableError(
                "This needs a formula: arrays do not say which columns belong to one variable. "
                "Make the model from a formula, or give t_test() the rows of the design."
            )
        return self.model.checked_coding()

    @cached_property
    def names(self) -> list[str]:
        """Their names."""
        return self.coding.variables(self.effects)

    @cached_property
    def of_classes(self) -> list[str]:
        """The columns that predict a mixture's class."""
        used = all_uses([matrix.text for matrix in self.coding.classes])
        return [name for name in self.coding.kinds if name in used.bare | used.read]

    @property
    def has_rows(self) -> bool:
        """Whether the results still have their data."""
        return self.model.design.rows is not None

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The fit's rows. Without them, a few made-up ones of the same types."""
        assert self.coding.probe is not None
        frame = self.model.variables() if self.has_rows else self.coding.probe.frame
        return frame[self.names].reset_index(drop=True)

    @cached_property
    def weights(self) -> np.ndarray:
        """What each of the fit's rows counts for in an average."""
        rows = self.model.rows
        return rows.restore(rows.sample.overall_weights())

    @cached_property
    def _texts(self) -> list[str]:
        matrices = (*self.coding.fixed, *(self.coding.random if self.effects else ()))
        return [matrix.text for matrix in matrices]

    @cached_property
    def group_keys(self) -> list[str]:
        """Those that name the groups of ``within`` and ``between``."""
        keys = mean_keys(self._texts, self.coding.scope)
        return [name for name in self.names if name in keys]

    @cached_property
    def offsets(self) -> list[str]:
        """Those that only an offset reads."""
        others = [text for name, text in self.coding.extra.items() if name != "offset"]
        used = all_uses([*self._texts, *others])
        return [name for name in self.names if name not in used.bare | used.read]

    def checked(self, names: Any, option: str) -> list[str]:
        """Return the one or several variables that an option names."""
        given = as_list(names)
        for name in given:
            if not isinstance(name, str) or name not in self.names:
                if isinstance(name, str) and name in self.of_classes:
                    raise OptionError(
                        f"{name!r}, in {option}, only predicts the class, and so does not move a "
                        "typical group's curve. Use adjusted(level='marginal'), or log_odds()."
                    )
                inner = [each for each in self.names if each in re.split(r"\W+", str(name))]
                hint = f"Give the columns' own names: {listed(inner)}." if inner else ""
                raise OptionError(
                    f"{name!r}, in {option}, is not a variable of the model's fixed part. "
                    f"{hint or suggestion(name, self.names)}"
                )
        return given

    def coded_levels(self, name: str) -> list[Any] | None:
        """Return a variable's levels, if some term takes it for a factor as it stands."""
        for matrix in (*self.coding.fixed, *self.coding.random):
            for factor, levels in matrix.levels.items():
                if variable_of(factor) == name:
                    return list(levels)
        return None

    def is_factor(self, name: str) -> bool:
        """Tell whether a variable has no values but its levels."""
        column = self.frame[name]
        if kind_of(column) == "label" or column.dtype == bool or name in self.group_keys:
            return True
        return self.coded_levels(name) is not None

    def is_discrete(self, name: str) -> bool:
        """Tell whether it is a factor, or a number with two values, which serves as one."""
        if self.is_factor(name):
            return True
        return self.has_rows and name not in self.offsets and self.frame[name].nunique() == 2

    def levels(self, name: str) -> list[Any] | None:
        """Return a variable's distinct values in order, or None if they went with the data."""
        if (levels := self.coded_levels(name)) is not None:
            return levels
        if self.frame[name].dtype == bool:
            return [False, True]
        if self.has_rows:
            return pd.factorize(self.frame[name], sort=True)[1].tolist()
        return self.coding.labels.get(name)

    def reference(self, name: str) -> Any:
        """Return the level whose columns are all zero, or else the first."""
        levels = self.levels(name) or []
        for matrix in self.coding.fixed:
            for factor, codes in matrix.codes.items():
                if variable_of(factor) == name and not codes.any(axis=1).all():
                    return matrix.levels[factor][int(codes.any(axis=1).argmin())]
        return levels[0]

    def mean(self, name: str) -> Any:
        """Return the weighted mean of a number or a date."""
        column = self.frame[name]
        if kind_of(column) == "number":
            return float(np.average(column, weights=self.weights))
        days = (column - column.min()) / pd.Timedelta(days=1)
        return column.min() + pd.Timedelta(days=np.average(days, weights=self.weights))

    def quantiles(self, name: str, shares: Sequence[float]) -> list[Any]:
        """Return weighted quantiles. One that falls between two numbers is their midpoint."""
        column = self.frame[name]
        order = np.argsort(column.to_numpy(), kind="stable")
        reached = np.cumsum(self.weights[order])
        low, high = (
            column.iloc[order[np.searchsorted(reached, np.multiply(shares, reached[-1]), side)]]
            for side in ("left", "right")
        )
        return [a + (b - a) / 2 for a, b in zip(low, high, strict=True)]

    def given(self, at: Any, option: str) -> dict[str, list[Any]]:
        """Return the values that an option such as ``at=`` gives to some variables."""
        if not isinstance(at, Mapping | pd.Series | None):
            raise OptionError(
                f"{option} takes a dict such as {{'age': 50}}, not {type(at).__name__}."
            )
        given = {}
        for name, values in () if at is None else at.items():
            (name,) = self.checked([name], option)
            values = like(values, self.frame[name], option).drop_duplicates().tolist()
            if self.is_factor(name) and (levels := self.levels(name)) is not None:
                if unknown := [value for value in values if value not in levels]:
                    raise OptionError(
                        f"{name} has no level {listed(unknown)}. It has {listed(levels, 12)}."
                    )
                values = [levels[levels.index(value)] for value in values]
            given[name] = values
        return given

    def tallied(self, frame: pd.DataFrame, weights: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the distinct rows of a table, and the share of the weight that each has."""
        codes = np.zeros(len(frame), int)
        if len(frame.columns):
            codes = frame.groupby(list(frame), observed=True, sort=False).ngroup().to_numpy()
        firsts = np.unique(codes, return_index=True)[1]
        return frame.iloc[firsts].reset_index(drop=True), np.bincount(
            codes, weights
        ) / weights.sum()


def variable_of(factor: str) -> str:
    """Return x for the factors ``x`` and ``C(x, ...)``. Any other is no variable's name."""
    call = re.fullmatch(r"(?:C|factor)\((`[^`]*`|[\w.]+)(?:,.*)?\)", factor)
    return (call[1] if call else factor).strip("`")


def as_list(given: Any) -> list[Any]:
    """Return nothing, one item or several as a list."""
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) else [given]


def crossed(values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return every combination of the values, with the last variable changing fastest."""
    return pd.DataFrame(list(product(*values.values())), columns=list(values))

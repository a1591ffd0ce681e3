"""Grouping factors: their levels, and whether several of them can share a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import DataError, NotAvailableError, listed
from qmix.formula.tables.columns import check_finite
from qmix.formula.tables.labels import check_labels
from qmix.solvers.multilevel.hierarchy import MOST_CROSSED, Hierarchy
from qmix.solvers.multilevel.standard_errors import cluster_of

_LARGEST_EXACT_INTEGER = 2**53  # In a float.
_LEAST_NORM = 1e-150  # Keeps a column of zeros from being divided by zero.


class FactorTerms(NamedTuple):
    """What the bar terms say of one of several grouping factors. The fields are as in `Factor`."""

    keys: list[int]
    effects: list[str]


@dataclass(frozen=True)
class Factor:
    """One of several grouping factors."""

    name: str
    labels: pd.Index
    keys: list[int]  # Which of the formula's grouping variables make it.
    effects: list[str]  # The names of its columns of z.


@dataclass(frozen=True)
class Factors:
    """The grouping factors of a model that has several, in the order of their columns of z."""

    each: list[Factor]
    outermost: int | None  # The one that holds all the others, unless they are crossed.
    cluster: int  # The one whose levels the sandwich takes as its units.
    finest: int

    @property
    def widths(self) -> tuple[int, ...]:
        """How many effects each has."""
        return tuple(len(factor.effects) for factor in self.each)

    @property
    def starts(self) -> np.ndarray:
        """Where each one's levels begin, when all are listed one after another."""
        return np.cumsum([0, *(len(factor.labels) for factor in self.each)])

    @property
    def owners(self) -> np.ndarray:
        """The factor of each column of z."""
        return np.repeat(np.arange(len(self.each)), self.widths)

    def check_resampling(self) -> None:
        """Refuse a bootstrap of crossed factors."""
        if self.outermost is None:
            raise NotAvailableError(
                "Crossed factors leave no independent groups to resample. Use the default "
                "sandwich, which allows for the crossing."
            )


def group_codes(groups: Mapping[str, pd.Series], n_rows: int) -> tuple[np.ndarray, pd.Index]:
    """Return each row's group as a number, and the groups' labels in sorted order."""
    if not groups:
        return np.arange(n_rows), pd.RangeIndex(n_rows)
    codes = []
    levels = []
    for name, column in groups.items():
        check_labels(name, column)
        code, level = pd.factorize(column, sort=True)
        if isinstance(level, pd.CategoricalIndex):
            level = level.astype(level.categories.dtype)
        if level.dtype.kind == "f":
            check_finite(column.to_numpy(), [name], column.index)
            whole = (level == np.round(level)).all()
            exact = whole and np.abs(level).max() < _LARGEST_EXACT_INTEGER
            level = level.astype(np.int64) if exact else level  # A missing label made them floats.
        codes.append(code)
        levels.append(level.rename(name))
    if len(groups) == 1:
        return codes[0], levels[0]
    combined = codes[0]
    for code, level in zip(codes[1:], levels[1:], strict=True):
        combined = pd.factorize(combined * len(level) + code, sort=True)[0]
    rows = np.empty(combined.max() + 1, dtype=np.intp)
    rows[combined] = np.arange(n_rows)
    return combined, pd.MultiIndex(levels, [code[rows] for code in codes], names=list(groups))


def build_factors(
    groups: Mapping[str, pd.Series],
    terms: Sequence[FactorTerms],
    z: np.ndarray,
    weighted: bool,
) -> tuple[Factors, np.ndarray]:
    """Return the factors, given each one's variables and effects, and each row's levels."""
    names = list(groups)
    factors = []
    levels = []
    for keys, effects in terms:
        variables = {names[key]: groups[names[key]] for key in keys}
        codes, labels = group_codes(variables, len(z))
        factors.append(Factor(":".join(variables), labels, keys, effects))
        levels.append(codes)
    widths = [len(factor.effects) for factor in factors]
    hierarchy = Hierarchy(np.column_stack(levels), widths, [factor.name for factor in factors])
    _check_identified(factors, hierarchy, z)
    if weighted and hierarchy.outermost is None:
        raise DataError(
            "weights= and row_weights= need independent groups, for their standard errors, and "
            "crossed factors leave none. Leave out the weights, or one of the factors."
        )
    cluster = cluster_of(hierarchy, weighted)
    return Factors(factors, hierarchy.outermost, cluster, hierarchy.chain[0]), hierarchy.levels


def _check_identified(each: list[Factor], hierarchy: Hierarchy, z: np.ndarray) -> None:
    """Refuse factors whose effects cannot be told apart, or are too many."""
    for place, factor in enumerate(each):
        if len(factor.labels) < 2:
            raise DataError(
                f"{factor.name} has only the group {listed(factor.labels)}, and a random effect "
                "needs several. Leave out its bar term."
            )
        for other in np.flatnonzero(
            hierarchy.within[place, :place] & hierarchy.within[:place, place]
        ):
            if set(factor.effects) & set(each[other].effects):
                raise DataError(
                    f"{each[other].name} and {factor.name} divide the rows into the same groups, "
                    "so their effects cannot be told apart. Keep one."
                )
        factor_z = z[:, hierarchy.columns[place]]
        sizes = np.bincount(hierarchy.levels[:, place])
        if sizes.max() <= factor_z.shape[1]:
            check_replicated(factor.name, sizes, hierarchy.cross(place, factor_z))
    if hierarchy.n_crossed > MOST_CROSSED:
        raise DataError(
            f"Beside the largest factor, {each[hierarchy.chain[0]].name}, those crossed with it "
            f"({listed([each[f].name for f in hierarchy.crossed])}) have {hierarchy.n_crossed:,} "
            f"effects in all. The limit is {MOST_CROSSED:,}. Merge levels or drop a slope. If "
            "their labels only repeat across groups, they are nested: write (1 | outer/inner)."
        )


def check_replicated(name: str | None, sizes: np.ndarray, z_cross: np.ndarray) -> None:
    """Refuse effects that could fit every row, which leaves nothing to tell the scale by."""
    if sizes.max() == 1:
        raise DataError(
            f"Every group of {name} has one row, so random effects cannot be told from errors. "
            "Check the grouping column, or leave out the bar term."
        )
    norms = np.sqrt(np.einsum("gii->i", z_cross)).clip(_LEAST_NORM)
    if (np.linalg.matrix_rank(z_cross / np.outer(norms, norms), hermitian=True) == sizes).all():
        raise DataError(
            f"No group of {name} has more rows than its {len(norms)} random effects, so they "
            "cannot be told from errors. Use fewer, such as an intercept alone."
        )

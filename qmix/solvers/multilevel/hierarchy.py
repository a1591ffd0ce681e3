"""How several grouping factors lie within one another, and the order of their effects.

The factor with the most effects, and a chain of factors that are nested with it, are eliminated
level by level in linear time. Whatever is crossed with them is left to a dense matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmix.integrals.propagation.several_factors import Incidence
from qmix.integrals.propagation.sparse import Pattern

MOST_CROSSED = 4000  # Effects in the dense matrix, whose cost grows as the cube.


class Hierarchy:
    """The grouping factors of a sample.

    Parameters
    ----------
    levels : ndarray, shape (rows, factors)
        Each row's level of each factor, from 0, with none unused.
    widths : sequence of int
        How many of the columns of z, in order, each factor has.
    names : sequence of str, optional
        They break ties in size, so that the order of the factors does not matter.

    Attributes
    ----------
    counts : ndarray, shape (factors,)
        Each factor's number of levels.
    columns : list of slice
        Each factor's columns of z.
    column_factors : ndarray, shape (k,)
        The factor of each column of z.
    within : ndarray of bool, shape (factors, factors)
        ``within[i, j]`` says that each level of factor i lies in one level of factor j.
    chain : list of int
        Factors that each lie within the next, the finest first. Their effects are sparse columns.
    crossed : list of int
        The other factors, whose effects form the dense matrix.
    """

    def __init__(
        self, levels: np.ndarray, widths: Sequence[int], names: Sequence[str] = ()
    ) -> None:
        factors = range(len(widths))
        stops = np.cumsum(widths).tolist()
        self.levels = levels
        self.widths = list(widths)
        self.counts = levels.max(axis=0).astype(np.int64) + 1
        self.columns = [
            slice(stop - width, stop) for stop, width in zip(stops, widths, strict=True)
        ]
        self.column_factors = np.repeat(np.arange(len(widths)), widths)
        self.within = np.array([[self._lies_in(i, j) for j in factors] for i in factors])
        self.chain = self._nested_chain(np.argsort(names).tolist() if names else factors)
        self.crossed = [factor for factor in factors if factor not in self.chain]

    def _lies_in(self, inner: int, outer: int) -> bool:
        codes = self.levels[:, outer]
        return bool((codes[self.level_rows(inner)][self.levels[:, inner]] == codes).all())

    def _nested_chain(self, factors: Sequence[int]) -> list[int]:
        """Go outwards from the finest factor within the one that has the most effects."""
        finest_first = sorted(factors, key=lambda factor: -self.counts[factor])
        largest = max(factors, key=lambda factor: self.counts[factor] * self.widths[factor])
        chain = [next(factor for factor in finest_first if self.within[factor, largest])]
        for factor in finest_first:
            if factor not in chain and self.within[chain[-1], factor]:
                chain.append(factor)
        return chain

    @property
    def outermost(self) -> int | None:
        """The factor that all the others lie in, if there is one. Its levels are independent."""
        holds_all = np.flatnonzero(self.within.all(axis=0))
        return int(holds_all[0]) if len(holds_all) else None

    @property
    def n_effects(self) -> int:
        """The number of effects of all levels of all factors: the length of u."""
        return int(self.counts @ self.widths)

    @property
    def n_crossed(self) -> int:
        """The number of effects in the dense matrix."""
        return int(sum(self.counts[factor] * self.widths[factor] for factor in self.crossed))

    def level_rows(self, factor: int) -> np.ndarray:
        """Return one row of each of a factor's levels."""
        rows = np.empty(self.counts[factor], dtype=np.int64)
        rows[self.levels[:, factor]] = np.arange(len(self.levels))
        return rows

    def columns_within(self, factor: int) -> np.ndarray:
        """Tell for each column of z whether its factor is this one, or lies within it."""
        return self.within[self.column_factors, factor]

    def by_level(self, factor: int, values: np.ndarray) -> np.ndarray:
        """Sum the columns of `values` over the rows of each level."""
        codes = self.levels[:, factor].astype(np.intp)
        count = self.counts[factor]
        return np.column_stack([np.bincount(codes, column, count) for column in values.T])

    def cross(self, factor: int, values: np.ndarray) -> np.ndarray:
        """Return each level's ``values.T @ values``."""
        products = [self.by_level(factor, values * column[:, None]) for column in values.T]
        return np.stack(products, 1)

    @cached_property
    def effects(self) -> list[np.ndarray]:
        """For each factor, the indexes in u of each level's effects, shape (levels, width)."""
        indexes = {}
        start = 0
        for factor in (*self.chain, *self.crossed):
            size = self.counts[factor] * self.widths[factor]
            indexes[factor] = np.arange(start, start + size).reshape(-1, self.widths[factor])
            start += size
        return [indexes[factor] for factor in range(len(self.widths))]

    @cached_property
    def incidence(self) -> Incidence:
        """The pattern of the effects' precision, and each row's entries in it."""
        by_factor = [
            indexes[codes] for indexes, codes in zip(self.effects, self.levels.T, strict=True)
        ]
        pattern = self._pattern(by_factor)
        effects = np.hstack(by_factor)
        triangle = np.transpose(np.tril_indices(effects.shape[1]))
        pairs = np.empty((len(effects), len(triangle)), dtype=np.uint32)
        for pair, (r, c) in enumerate(triangle):
            earlier = np.minimum(effects[:, r], effects[:, c])
            later = np.maximum(effects[:, r], effects[:, c])
            pairs[:, pair] = pattern.positions(earlier, later)
        return Incidence(pattern, effects.astype(np.uint32), pairs)

    def _pattern(self, row_effects: list[np.ndarray]) -> Pattern:
        """Return the precision's pattern, given each factor's indexes in u for each row.

        An effect in the chain is tied to those of its own level, of the levels around it, and of
        the crossed levels that share a row with it. Eliminating the finest first adds no others.
        """
        size = self.n_effects
        keys = []  # An entry's key is its column times `size`, plus its row.
        for depth, factor in enumerate(self.chain):
            effects = self.effects[factor][:, :, None]
            level_rows = self.level_rows(factor)
            around = np.hstack([row_effects[outer][level_rows] for outer in self.chain[depth:]])
            keys.append((effects * size + around[:, None])[effects <= around[:, None]])
            for other in self.crossed:
                levels, other_levels = self._cells(factor, other)
                crossing = self.effects[other][other_levels, None]
                keys.append((effects[levels] * size + crossing).ravel())
        columns, rows = np.divmod(np.sort(np.concatenate(keys)), size)
        starts = np.searchsorted(columns, np.arange(size - self.n_crossed + 1))
        return Pattern(starts, rows, self.n_crossed)

    def _cells(self, factor: int, other: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of levels of two factors that share a row, each pair once."""
        cells = np.sort(self.levels[:, factor] * self.counts[other] + self.levels[:, other])
        distinct = cells[np.r_[True, cells[1:] != cells[:-1]]]
        return np.divmod(distinct, self.counts[other])

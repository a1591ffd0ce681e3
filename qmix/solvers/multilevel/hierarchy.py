"""How several grouping factors lie within one another, and the order of their effects.

The factor with the most effects, and a chain of factors that it is nested in, are eliminated level
by level in linear time. Whatever is crossed with them is left to a dense matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qmix.integrals.propagation.several_factors import Links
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
    """

    def __init__(
        self, levels: np.ndarray, widths: Sequence[int], names: Sequence[str] = ()
    ) -> None:
        self.levels, self.widths = levels, list(widths)
        self.counts = levels.max(axis=0).astype(np.int64) + 1
        ends, factors = np.cumsum(widths).tolist(), range(len(widths))
        self.columns = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
        # `within[i, j]` says that each level of factor i lies in one level of factor j.
        self.within = np.array([[self._lies_in(i, j) for j in factors] for i in factors])
        ranked = np.argsort(names).tolist() if names else factors
        finest_first = sorted(ranked, key=lambda factor: -self.counts[factor])
        largest = max(ranked, key=lambda factor: self.counts[factor] * widths[factor])
        self.chain = [next(factor for factor in finest_first if self.within[factor, largest])]
        for factor in finest_first:
            if factor not in self.chain and self.within[self.chain[-1], factor]:
                self.chain.append(factor)
        self.crossed = [factor for factor in factors if factor not in self.chain]

    def firsts(self, factor: int) -> np.ndarray:
        """Return one row of each of a factor's levels."""
        rows = np.empty(self.counts[factor], dtype=np.int64)
        rows[self.levels[:, factor]] = np.arange(len(self.levels))
        return rows

    def _lies_in(self, inner: int, outer: int) -> bool:
        codes = self.levels[:, outer]
        return bool((codes[self.firsts(inner)][self.levels[:, inner]] == codes).all())

    @property
    def outermost(self) -> int | None:
        """The factor that all the others lie in, if there is one. Its levels are independent."""
        holds_all = np.flatnonzero(self.within.all(axis=0))
        return int(holds_all[0]) if len(holds_all) else None

    @property
    def n_crossed(self) -> int:
        """The number of effects in the dense matrix."""
        return int(sum(self.counts[factor] * self.widths[factor] for factor in self.crossed))

    def by_level(self, factor: int, values: np.ndarray) -> np.ndarray:
        """Sum the columns of `values` over the rows of each level."""
        codes, count = self.levels[:, factor].astype(np.intp), self.counts[factor]
        return np.column_stack([np.bincount(codes, column, count) for column in values.T])

    def cross(self, factor: int, values: np.ndarray) -> np.ndarray:
        """Return each level's ``values.T @ values``."""
        return np.stack([self.by_level(factor, values * each[:, None]) for each in values.T], 1)

    @cached_property
    def unknowns(self) -> list[np.ndarray]:
        """For each factor, the place of each level's effects among all, shape (levels, width)."""
        places, start = {}, 0
        for factor in (*self.chain, *self.crossed):
            size = self.counts[factor] * self.widths[factor]
            places[factor] = np.arange(start, start + size).reshape(-1, self.widths[factor])
            start += size
        return [places[factor] for factor in range(len(self.widths))]

    @cached_property
    def links(self) -> Links:
        """The pattern of the effects' precision, and each row's places in it."""
        by_row = [own[codes] for own, codes in zip(self.unknowns, self.levels.T, strict=True)]
        size, keys = int(self.counts @ self.widths), []
        for depth, factor in enumerate(self.chain):
            own, firsts = self.unknowns[factor], self.firsts(factor)
            above = np.hstack([by_row[each][firsts] for each in self.chain[depth:]])
            pairs = own[:, :, None] * size + above[:, None]
            keys.append(pairs[own[:, :, None] <= above[:, None]])
            for other in self.crossed:
                met = _distinct(self.levels[:, factor] * self.counts[other] + self.levels[:, other])
                ours, theirs = np.divmod(met, self.counts[other])
                keys.append(
                    (own[ours, :, None] * size + self.unknowns[other][theirs, None]).ravel()
                )
        columns, rows = np.divmod(np.sort(np.concatenate(keys)), size)
        starts = np.searchsorted(columns, np.arange(size - self.n_crossed + 1))
        pattern, unknowns = Pattern(starts, rows, self.n_crossed), np.hstack(by_row)
        pairs = np.tril_indices(unknowns.shape[1])
        places = np.empty((len(unknowns), len(pairs[0])), dtype=np.uint32)
        for place, pair in enumerate(zip(*pairs, strict=True)):
            ends = unknowns[:, pair[0]], unknowns[:, pair[1]]
            places[:, place] = pattern.places(np.minimum(*ends), np.maximum(*ends))
        return Links(pattern, unknowns.astype(np.uint32), places)


def _distinct(values: np.ndarray) -> np.ndarray:
    rising = np.sort(values)
    return rising[np.r_[True, rising[1:] != rising[:-1]]]

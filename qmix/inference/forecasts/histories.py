"""Which rows each row is given. A history is a run of a pool of rows that is sorted by group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_BLOCKS = 10  # A large group's rows are left out a tenth at a time, to keep the work linear.


class Histories(NamedTuple):
    """For each row, its history: the pool's rows ``start:stop``."""

    start: np.ndarray
    stop: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each."""
        return self.stop - self.start

    def take(self, rows: np.ndarray) -> Histories:
        """Return those of some of the rows."""
        return Histories(self.start[rows], self.stop[rows])


class Pairs(NamedTuple):
    """Rows of the fit, each with a history, from which a forecast's level is learnt."""

    targets: np.ndarray  # Places among the fit's rows. One may come twice, with two histories.
    pool: np.ndarray  # Likewise, the rows that the histories are runs of.
    histories: Histories

    def take(self, rows: np.ndarray) -> Pairs:
        """Return some of the pairs."""
        return Pairs(self.targets[rows], self.pool, self.histories.take(rows))


def whole(pool_groups: np.ndarray, groups: np.ndarray) -> Histories:
    """Give each row all the pool's rows of its group."""
    return Histories(pool_groups.searchsorted(groups), pool_groups.searchsorted(groups, "right"))


def earlier(
    pool_groups: np.ndarray, pool_times: np.ndarray, groups: np.ndarray, times: np.ndarray
) -> Histories:
    """Give each row those that are strictly earlier. The pool is sorted by group, then time."""
    distinct = np.unique(pool_times)
    width = len(distinct) + 1
    keys = pool_groups * width + distinct.searchsorted(pool_times)
    stop = keys.searchsorted(groups * width + distinct.searchsorted(times))
    return Histories(pool_groups.searchsorted(groups), stop)


def _log_uniform(most: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return whole numbers from 1 to `most`. Small ones are likelier: they differ the most."""
    return np.minimum(np.exp(uniform * np.log1p(most)).astype(int), most)


def other_rows(groups: np.ndarray, rng: np.random.Generator) -> Pairs:
    """Give each of the sorted rows the rest of its group, and again a random part of that rest.

    In a balanced panel the first kind all have one size, which is not a new row's. The second kind
    show how the size matters. The pool has each group twice over, so that a rest is one run.
    """
    places = np.arange(len(groups))
    own = whole(groups, groups)
    shuffled = np.lexsort([rng.random(len(groups)), groups])
    pool = np.empty(2 * len(groups), dtype=int)
    pool[places + own.start] = shuffled
    pool[places + own.stop] = shuffled

    block = -(-own.sizes // _BLOCKS)
    first = (places - own.start) // block * block
    start = 2 * own.start + np.minimum(first + block, own.sizes)
    stop = 2 * own.start + own.sizes + first
    part = _log_uniform(stop - start, rng.random(len(groups))[own.start + first])
    both = Histories(np.tile(start, 2), np.r_[stop, start + part])
    return Pairs(np.tile(shuffled, 2), pool, both).take(np.flatnonzero(both.sizes > 0))


def next_rows(groups: np.ndarray, times: np.ndarray, longest_gap: float) -> Pairs:
    """Give each of the sorted rows all its earlier rows, if the last is within `longest_gap`."""
    places = np.arange(len(groups))
    past = earlier(groups, times, groups, times)
    kept = (past.sizes > 0) & (times - times[past.stop - 1] <= longest_gap)
    return Pairs(places, places, past).take(np.flatnonzero(kept))


def later_rows(
    groups: np.ndarray, times: np.ndarray, shortest_gap: float, rng: np.random.Generator
) -> Pairs:
    """Give each, twice, its rows up to a random time that is over `shortest_gap` before it."""
    places = np.arange(len(groups))
    past = earlier(groups, times, groups, times - shortest_gap)
    targets = np.tile(np.flatnonzero(past.sizes > 0), 2)
    past = past.take(targets)
    stop = past.stop + 1 - _log_uniform(past.sizes, rng.random(len(targets)))
    return Pairs(targets, places, Histories(past.start, stop))

"""The arrays that every solver reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

_LEAST_THINNED_GROUPS = 20  # However large they are, fewer would not show how groups vary.


class Covariates(NamedTuple):
    """The rows at which a model's curve is taken."""

    x: np.ndarray
    z: np.ndarray
    extra: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Sample:
    """Rows sorted by group: group g has rows ``offsets[g]:offsets[g + 1]``.

    Attributes
    ----------
    y : ndarray, shape (rows,)
    x : ndarray, shape (rows, p)
        The design of the fixed effects.
    z : ndarray, shape (rows, k)
        The design of the random effects. It may have no columns.
    offsets : ndarray, shape (groups + 1,)
    weights : ndarray, shape (groups,)
        Positive. Each multiplies its group's log-likelihood.
    extra : mapping of str to ndarray
        Any other values by row that the model needs.
    levels : ndarray, shape (rows, factors), or None
        With several grouping factors, each row's level of each. The groups are then the levels
        of the outermost, or of the finest if they are crossed.
    reach : ndarray, shape (rows, 2), or None
        If a response stands for an interval, how far under and over y the latent one may lie. A
        censored row has an infinite reach on one side, and an exact one has zeros.
    row_weights : ndarray, shape (rows,), or None
        Positive. Each is the power of its row's density, inside the group's integral.
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    levels: np.ndarray | None = None
    reach: np.ndarray | None = None
    row_weights: np.ndarray | None = None

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.weights)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each group."""
        return np.diff(self.offsets)

    @cached_property
    def weighted_sizes(self) -> np.ndarray:
        """The sum of each group's row weights. Without them, it is the number of rows."""
        return self.sizes if self.row_weights is None else self.by_group(self.row_weights)

    @property
    def is_exact(self) -> np.ndarray:
        """Whether each response is seen exactly."""
        return np.ones(len(self.y), bool) if self.reach is None else self.reach.sum(axis=1) == 0

    @property
    def is_censored(self) -> np.ndarray:
        """Whether each response is known only to lie beyond a limit."""
        return np.zeros(len(self.y), bool) if self.reach is None else np.isinf(self.reach).any(1)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat each group's value for each of its rows."""
        return np.repeat(values, self.sizes, axis=0)

    def weighted(self, values: np.ndarray, power: float = 1.0) -> np.ndarray:
        """Multiply each row's values by this power of its row weight, if there are any."""
        return values if self.row_weights is None else (values.T * self.row_weights**power).T

    def overall_weights(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each row's weight times its group's, or times its group's among `weights`."""
        return self.weighted(self.by_row(self.weights if weights is None else weights))

    def effects_by_row(self, effects: np.ndarray) -> list[np.ndarray]:
        """Turn draws of shape (groups, k, draws) into an array (rows, draws) for each effect."""
        return [self.by_row(effects[:, effect]) for effect in range(effects.shape[1])]

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Sum the values of each group's rows."""
        return np.add.reduceat(values, self.offsets[:-1], axis=0)

    def cross(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return each group's ``left.T @ right``, with no array of rows by both widths."""
        products = np.empty((self.n_groups, left.shape[1], right.shape[1]))
        for column in range(left.shape[1]):
            products[:, column] = self.by_group(left[:, column, None] * right)
        return products

    def part(self, groups: range) -> Sample:
        """Return a run of the groups, as views."""
        offsets = self.offsets[groups.start : groups.stop + 1]
        rows = slice(offsets[0], offsets[-1])
        weights = self.weights[groups.start : groups.stop]
        extra = {name: values[rows] for name, values in self.extra.items()}
        reach = None if self.reach is None else self.reach[rows]
        own = None if self.row_weights is None else self.row_weights[rows]
        offsets = offsets - offsets[0]
        return Sample(
            self.y[rows], self.x[rows], self.z[rows], offsets, weights, extra, None, reach, own
        )

    def thinned(self, rows: int) -> Sample:
        """Return evenly spaced groups, with about this many rows in all."""
        count = max(self.n_groups * rows // len(self.y), min(self.n_groups, _LEAST_THINNED_GROUPS))
        chosen = np.linspace(0, self.n_groups - 1, count).astype(int)
        kept = np.isin(np.arange(self.n_groups), chosen)
        return self.reweighted(self.weights * kept)

    def reweighted(self, weights: np.ndarray) -> Sample:
        """Return the sample with these weights, less the groups whose weight is zero."""
        kept = weights > 0
        rows = self.by_row(kept)
        levels = self.levels
        if levels is not None:  # Number the levels that are left from zero, with no gaps.
            levels = np.column_stack(
                [np.unique(each, return_inverse=True)[1] for each in levels[rows].T]
            )
        return Sample(
            self.y[rows],
            self.x[rows],
            self.z[rows],
            np.concatenate([[0], np.cumsum(self.sizes[kept])]),
            weights[kept].astype(float),
            {name: values[rows] for name, values in self.extra.items()},
            levels,
            None if self.reach is None else self.reach[rows],
            None if self.row_weights is None else self.row_weights[rows],
        )

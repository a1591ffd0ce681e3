"""What is known of each group's effects, as nodes and weights.

    E[h(b_i) | y_i] = sum_n weights[i, n] h(b_in)

Whatever averages over effects reads only this, and so need not know which model made it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

_MOST_KEPT_NUMBERS = 1_000_000  # 8 MB, which every worker of a bootstrap may hold at once.


class Nodes(NamedTuple):
    """A discrete law of the effects for each of a run of groups: ``b_in = root @ values[i, :, n]``.

    The root is kept apart because a row can take it in once, as ``z @ root``, for all the nodes.
    """

    values: np.ndarray  # (groups, k, nodes)
    weights: np.ndarray  # (groups, nodes). Each group's add to one.
    root: np.ndarray  # (k, k)

    @classmethod
    def of_one_group(
        cls, values: np.ndarray, weights: np.ndarray, root: np.ndarray | None = None
    ) -> Nodes:
        """Return one law, from values of shape (nodes, k). With no root they are the effects."""
        if root is None:
            root = np.eye(values.shape[1])
        return cls(values.T[None], weights[None], root)

    def effects(self, group: int) -> np.ndarray:
        """Return the effects at the nodes of one group of the run, shape (nodes, k)."""
        return self.values[group].T @ self.root.T


class Posterior(Protocol):
    """The law of each group's effects, given that group's rows.

    The rows may be the fit's or new ones. A group with no rows has the law of the effects. All the
    groups' nodes may not fit in memory, so they are given a chunk at a time.
    """

    @property
    def chunks(self) -> Sequence[range]:
        """Runs that cover the groups in order. Threads may ask for several at once."""

    @property
    def numbers_per_group(self) -> int:
        """The size of one group's values and weights."""

    def nodes(self, groups: range) -> Nodes:
        """Return the nodes and weights of a run of groups."""

    def means(self) -> np.ndarray:
        """Return every group's posterior mean of its effects, shape (groups, k)."""


class KeptPosterior:
    """A posterior that is read many times. It keeps its first groups' nodes, as memory allows."""

    def __init__(self, posterior: Posterior) -> None:
        self.chunks = posterior.chunks
        self.numbers_per_group = posterior.numbers_per_group
        self._posterior = posterior
        self._kept: dict[range, Nodes] = {}

    def nodes(self, groups: range) -> Nodes:
        """Return the nodes and weights of a run of groups."""
        if groups in self._kept:
            return self._kept[groups]
        nodes = self._posterior.nodes(groups)
        if groups.stop * self.numbers_per_group <= _MOST_KEPT_NUMBERS and groups in self.chunks:
            self._kept[groups] = nodes
        return nodes

    def means(self) -> np.ndarray:
        """Return every group's posterior mean of its effects, shape (groups, k)."""
        return self._posterior.means()

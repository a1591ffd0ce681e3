"""Each group's lattice, as a `qmix.core.posterior.Posterior`."""

from __future__ import annotations

import numpy as np

from qmix.core.posterior import Nodes
from qmix.integrals.normal_mixture.lattice import Placements, lattice
from qmix.integrals.normal_mixture.likelihood import group_moments, group_nodes, split_groups
from qmix.integrals.normal_mixture.rows import Panel, Parameters

# A chunk's nodes are read as soon as they are written, so they should stay in the processor's
# cache. They get this many times less memory than `threads.split` would allow.
_CHUNK_DIVISOR = 8


class LatticePosterior:
    """The posterior of a panel's groups. `mean_u` is each one's mean of u, if that is known."""

    def __init__(
        self,
        panel: Panel,
        parameters: Parameters,
        level: int,
        placements: Placements,
        mean_u: np.ndarray | None = None,
    ) -> None:
        self._panel = panel
        self._parameters = parameters
        self._grid = lattice(len(parameters.root), level)
        self._placements = placements
        self._mean_u = mean_u
        self.numbers_per_group = self._grid.nodes.size + len(self._grid.log_volumes)
        self.chunks = split_groups(panel, self._grid, _CHUNK_DIVISOR * self.numbers_per_group)

    @classmethod
    def from_prior(cls, panel: Panel, parameters: Parameters, level: int) -> LatticePosterior:
        """Return the posterior of groups whose lattices have yet to be placed."""
        k = len(parameters.root)
        placements = Placements.prior(panel.n_groups, k)
        moments = group_moments(panel, parameters, lattice(k, level), placements, move=True)
        return cls(panel, parameters, level, placements, moments.mean)

    def nodes(self, groups: range) -> Nodes:
        """Return the nodes and weights of a run of groups."""
        if groups.step != 1 or not 0 <= groups.start < groups.stop <= self._panel.n_groups:
            raise IndexError(f"{groups} is not a run of the {self._panel.n_groups} groups.")
        return group_nodes(self._panel, self._parameters, self._grid, self._placements, groups)

    def means(self) -> np.ndarray:
        """Return every group's posterior mean of its effects, shape (groups, k)."""
        if self._mean_u is None:
            self._mean_u = group_moments(
                self._panel, self._parameters, self._grid, self._placements, move=False
            ).mean
        return self._mean_u @ self._parameters.root.T

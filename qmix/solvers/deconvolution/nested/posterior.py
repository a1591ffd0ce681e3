"""Each patient's joint posterior of the effects of both factors, as a `Posterior`."""

from __future__ import annotations

from typing import cast

import numpy as np

from qmix.core.posterior import Nodes
from qmix.integrals.normal_mixture.integrator import Integrals
from qmix.integrals.normal_mixture.lattice import Placements
from qmix.integrals.normal_mixture.posterior import LatticePosterior
from qmix.runtime import threads
from qmix.solvers.deconvolution.nested.integrator import NestedIntegrator, NestedPlacements

_NODES_PER_WORK_UNIT = 5  # Turns a row's nodes into the units of `threads.split`.
_CHUNK_DIVISOR = 4  # A chunk's nodes are held twice while they are joined.


class NestedPosterior:
    """The law ``p(v, u | y) = p(v | the clinic's rows) p(u | v, the patient's rows)``."""

    def __init__(self, integrator: NestedIntegrator, integrals: Integrals, level: int) -> None:
        placements = cast(NestedPlacements, integrals.placements)
        self._nesting = integrator.nesting
        self._placements = placements
        self._root = integrals.parameters.root
        self._mean_u = integrals.moments.mean
        self._given = [
            LatticePosterior(
                *integrator.given_clinics(integrals.parameters, v), level, Placements(centre, shape)
            )
            for v, centre, shape in zip(placements.v, *placements.patients, strict=True)
        ]
        inner = placements.patients.centre.shape[2]
        nodes = len(self._given) * self._given[0].numbers_per_group // (inner + 1)
        self.numbers_per_group = nodes * (len(self._root) + 1)
        self.chunks = threads.split(
            integrator.panel.offsets,
            nodes // _NODES_PER_WORK_UNIT,
            _CHUNK_DIVISOR * self.numbers_per_group,
        )

    def nodes(self, groups: range) -> Nodes:
        """Return the nodes and weights of a run of patients."""
        nesting = self._nesting
        given = [each.nodes(groups) for each in self._given]
        clinic = nesting.clinic[groups.start : groups.stop]
        weights = np.stack([each.weights for each in given], axis=1)
        weights *= self._placements.weights.T[clinic, :, None]
        values = np.empty((len(clinic), len(self._root), *weights.shape[1:]))
        values[:, nesting.outer] = self._placements.v.transpose(1, 2, 0)[clinic, :, :, None]
        values[:, nesting.inner] = np.stack([each.values for each in given], axis=2)
        return Nodes(
            values.reshape(*values.shape[:2], -1), weights.reshape(len(clinic), -1), self._root
        )

    def means(self) -> np.ndarray:
        """Return every patient's posterior mean of the effects, shape (patients, k)."""
        return self._mean_u @ self._root.T

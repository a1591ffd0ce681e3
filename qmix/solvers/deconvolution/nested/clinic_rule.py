"""The nodes of each clinic's integral, ``v = centre + shape @ t``, and how they follow it.

A clinic's posterior is a product over its patients, each blurred by that patient's effects, so it
is near normal. A few Gauss-Hermite nodes then do the work of a lattice. Where they do not, the
first step's comparison of levels finds it out.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from qmix.integrals.normal_mixture.lattice import Placements

_NODES = ((5, 9, 15, 25), (4, 6, 9, 12), (3, 4, 6, 8))  # On each axis, by effects and by level.
MOST_CLINIC_EFFECTS = len(_NODES)
_LEAST_MASS = 1e-9  # Of the normal law, at a node that is worth a pass over the rows.

# The sums are kept while the moments of t are this near to a standard normal's.
_MOST_SQUARED_MEAN = 0.5
_LEAST_VARIANCE = 0.6
_MOST_VARIANCE = 1.5
# Beyond these the mass is on the rim or on one node, and its moments say little.
_LOST_SQUARED_MEAN = 2.0
_LOST_VARIANCE = 0.3
_LEAST_CURVATURE = 0.1  # By t. One move widens a placement about threefold at most.


class Rule(NamedTuple):
    """Values of t, with their masses under a standard normal law."""

    nodes: np.ndarray  # (nodes, k)
    masses: np.ndarray

    def at(self, placements: Placements) -> np.ndarray:
        """Return each clinic's values of v, shape (nodes, clinics, k)."""
        return placements.centre + np.einsum("gij,mj->mgi", placements.shape, self.nodes)

    def log_weights(self, placements: Placements, v: np.ndarray) -> np.ndarray:
        """Return the log of ``mass det(shape) phi(v) / phi(t)``, shape (nodes, clinics)."""
        own = np.log(self.masses) + 0.5 * (self.nodes**2).sum(axis=1)
        log_volume = np.log(np.einsum("gii->gi", placements.shape)).sum(axis=1)
        return own[:, None] + log_volume - 0.5 * (v**2).sum(axis=2)

    def nearest(self, other: Rule) -> np.ndarray:
        """Return, for each node, the nearest of another rule."""
        return ((self.nodes[:, None] - other.nodes) ** 2).sum(axis=2).argmin(axis=1)


@cache
def clinic_rule(k: int, level: int) -> Rule:
    """Return the product Gauss-Hermite rule for k effects, less its far corners."""
    axis, masses = hermegauss(_NODES[k - 1][max(level, 0)])  # No rule is coarser than level 0.
    places = np.indices([len(axis)] * k).reshape(k, -1).T
    masses = (masses / masses.sum())[places].prod(axis=1)
    kept = masses > _LEAST_MASS
    return Rule(axis[places][kept], masses[kept])


def followed(
    rule: Rule, placements: Placements, weights: np.ndarray, gradients: np.ndarray
) -> tuple[Placements, bool]:
    """Return placements on the clinics' posteriors, and whether the given ones were near them.

    `weights` are the nodes' posterior weights, and `gradients` those of the log posterior by v.
    A placement goes to the posterior's moments. If it has lost the posterior, it takes a Newton
    step instead, with g the gradient by t, and expectations under the rule's own masses:

        cov = -E[g t']^-1,    mean = cov E[g]
    """
    t = rule.nodes
    mean = weights.T @ t
    cov = np.einsum("mg,mi,mj->gij", weights, t, t) - mean[:, :, None] * mean[:, None]
    if not np.isfinite(cov.sum() + gradients.sum()):  # A trial step that the search will refuse.
        return placements, True
    squared_mean = (mean**2).sum(axis=1)
    variances = np.linalg.eigvalsh(cov)
    near = (
        squared_mean.max() < _MOST_SQUARED_MEAN
        and _LEAST_VARIANCE < variances.min() <= variances.max() < _MOST_VARIANCE
    )
    lost = (squared_mean > _LOST_SQUARED_MEAN) | (variances[:, 0] < _LOST_VARIANCE)
    if lost.any():
        by_t = np.einsum("m,mgi,gij->mgj", rule.masses, gradients[:, lost], placements.shape[lost])
        curvature = -np.einsum("mgi,mj->gij", by_t, t)
        sizes, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
        sizes = sizes.clip(_LEAST_CURVATURE, _LEAST_CURVATURE**-4)
        cov[lost] = (axes / sizes[:, None]) @ axes.mT
        mean[lost] = np.einsum("gij,gj->gi", cov[lost], by_t.sum(axis=0))
    centre = placements.centre + np.einsum("gij,gj->gi", placements.shape, mean)
    return Placements(centre, placements.shape @ np.linalg.cholesky(cov)), bool(near)

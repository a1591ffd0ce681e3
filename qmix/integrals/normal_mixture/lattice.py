"""The nodes of each group's integral: ``u = centre + shape @ t``, with t on a fixed lattice.

A lattice, unlike a Gauss-Hermite rule, does not need the posterior to be near normal. Each group's
*placement*, its centre and shape, follows its posterior.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import cholesky
from qmix.runtime.compiled import step

FINEST_LEVEL = 2  # Of a fit. Each level has two to four times the nodes of the last.
SKETCH_LEVEL = -1  # Only good enough to lead a search most of the way.
MOST_EFFECTS = 4  # The coarsest lattice then has about 900 nodes, and the finest about 10,000.

# Lengths are in units of t, which are about a posterior SD.
# The nodes grow as gap^-k, so these have an entry for each number of effects.
_COARSEST_GAP = (0.45, 0.55, 0.9, 1.0)  # Between the planes of nodes that lie furthest apart.
_REFINEMENT = (1.6, 1.6, 1.35, 1.25)  # Each level divides the gap by this.
_SKETCH_GAP = (0.5, 0.9, 1.15, 1.25)
_NODES_AT_ONCE = 16  # Compiled loops take this many at a time, and any left over more slowly.
_LEAST_RADIUS = (6.0, 5.0, 6.0, 6.0)  # A normal posterior has next to no mass beyond.
_RADIUS_PER_LEVEL = (1.0, 0.5, 1.0, 1.0)
_EVEN_WITHIN = 3.0  # Further out, where there is little mass, the gaps grow.

# A placement stays while the moments of t are this near to a standard normal's.
_LEAST_VARIANCE = 0.6
_MOST_VARIANCE = 1.6
_MOST_COVARIANCE = 0.3
_MOST_SQUARED_MEAN = 0.5

_RIM_SQUARED = 16.0  # A mean this far out says that the mass lies beyond the lattice.
_RIM_VARIANCE = 4.0  # Added then, so that the next placement reaches further.
_NODE_VARIANCE = 0.04  # Added otherwise: mass on one node is narrower than the lattice can tell.


class Lattice(NamedTuple):
    """Values of t, with the log of the volume that each stands for."""

    nodes: np.ndarray  # (k, nodes)
    log_volumes: np.ndarray


@cache
def lattice(k: int, level: int) -> Lattice:
    """Return the trapezoid rule in v, within a ball, where ``t = a sinh(|v| / a) v / |v|``.

    The rule's error depends on the gap between planes of nodes. For a given gap, hexagons in the
    plane and centred cubes in three and four dimensions need 0.87, 0.71 and 0.5 of the nodes of
    plain cubes.
    """
    if not 1 <= k <= MOST_EFFECTS:
        raise ValueError(f"A lattice takes from 1 to {MOST_EFFECTS} effects, not {k}.")
    gap = _COARSEST_GAP[k - 1] / _REFINEMENT[k - 1] ** level if level >= 0 else _SKETCH_GAP[k - 1]
    furthest = _LEAST_RADIUS[k - 1] + level * _RADIUS_PER_LEVEL[k - 1]
    radius = _EVEN_WITHIN * np.arcsinh(furthest / _EVEN_WITHIN)
    # Each is a lattice of boxes, with a node at every corner and at every centre.
    sides = gap * np.array([[2.0], [2 / 3**0.5, 2.0]][k - 1] if k < 3 else [2**0.5] * k)
    reach = int(radius / sides.min()) + 2
    corners = np.stack(np.meshgrid(*[np.arange(-reach, reach + 1)] * k)).reshape(k, -1)
    even = sides[:, None] * np.hstack([corners, corners + 0.5])
    lengths = np.linalg.norm(even, axis=0).round(9)  # Rounded, so that ties are ties everywhere.
    count = int((lengths <= radius).sum())
    if k > 1:
        count = _NODES_AT_ONCE * round(count / _NODES_AT_ONCE)
    even = even[:, np.argsort(lengths, kind="stable")[:count]]
    angle = np.linalg.norm(even, axis=0) / _EVEN_WITHIN
    stretch = np.divide(np.sinh(angle), angle, out=np.ones_like(angle), where=angle > 0)
    volumes = sides.prod() / 2 * np.cosh(angle) * stretch ** (k - 1)
    return Lattice(np.ascontiguousarray(even * stretch), np.log(volumes))


class Placements(NamedTuple):
    """Where each group's lattice lies."""

    centre: np.ndarray  # (groups, k)
    shape: np.ndarray  # (groups, k, k), lower triangular

    @classmethod
    def prior(cls, groups: int, k: int) -> Placements:
        """Return placements that cover the prior."""
        return cls(np.zeros((groups, k)), np.tile(np.eye(k), (groups, 1, 1)))


@step
def follow_posterior(
    placements: Placements, g: int, mean: np.ndarray, cov: np.ndarray, lower: np.ndarray
) -> bool:
    """Move a placement to these moments of t, unless it is near them. Return whether it moved.

    centre += shape @ mean,  shape = shape @ cholesky(cov)
    """
    k = len(mean)
    squared_mean = 0.0
    misshapen = False
    for r in range(k):
        squared_mean += mean[r] * mean[r]
        misshapen = misshapen or not _LEAST_VARIANCE < cov[r, r] < _MOST_VARIANCE
        for c in range(r):
            misshapen = misshapen or abs(cov[r, c]) > _MOST_COVARIANCE
    if not (misshapen or squared_mean > _MOST_SQUARED_MEAN) or not math.isfinite(squared_mean):
        return False
    for r in range(k):
        cov[r, r] += _RIM_VARIANCE if squared_mean > _RIM_SQUARED else _NODE_VARIANCE
    cholesky(cov, lower)
    for r in range(k):
        for c in range(r + 1):
            placements.centre[g, r] += placements.shape[g, r, c] * mean[c]
        for c in range(r + 1):
            total = 0.0
            for i in range(c, r + 1):
                total += placements.shape[g, r, i] * lower[i, c]
            placements.shape[g, r, c] = total
    return True

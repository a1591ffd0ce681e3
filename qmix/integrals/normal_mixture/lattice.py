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
MOST_EFFECTS = 4  # The coarsest lattice then has about 900 nodes, and the finest about 10,000.

# Lengths are in units of t, which are about a posterior SD.
# The nodes grow as gap^-k, so these two have an entry for each number of effects.
_COARSEST_GAP = (0.45, 0.68, 0.9, 1.0)  # Between the planes of nodes that lie furthest apart.
_REFINEMENT = (1.6, 1.6, 1.35, 1.25)  # Each level divides the gap by this.
_LEAST_RADIUS = 6.0  # A normal posterior has next to no mass beyond. Each level adds one.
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

    The rule's error depends on the gap between planes of nodes. With three or four effects, cubes
    with a node at their centre too reach a gap with 0.7 or 0.5 of the nodes of plain cubes.
    """
    if not 1 <= k <= MOST_EFFECTS:
        raise ValueError(f"A lattice takes from 1 to {MOST_EFFECTS} effects, not {k}.")
    gap = _COARSEST_GAP[k - 1] / _REFINEMENT[k - 1] ** level
    radius = _EVEN_WITHIN * np.arcsinh((_LEAST_RADIUS + level) / _EVEN_WITHIN)
    shifts = (0.0, 0.5) if k > 2 else (0.0,)
    side = gap * np.sqrt(len(shifts))
    axis = np.arange(-int(radius / side) - 1, int(radius / side) + 1)
    corners = np.stack(np.meshgrid(*[axis] * k)).reshape(k, -1)
    even = side * np.hstack([corners + shift for shift in shifts])
    even = even[:, np.linalg.norm(even, axis=0) <= radius]
    angle = np.linalg.norm(even, axis=0) / _EVEN_WITHIN
    stretch = np.divide(np.sinh(angle), angle, out=np.ones_like(angle), where=angle > 0)
    volumes = side**k / len(shifts) * np.cosh(angle) * stretch ** (k - 1)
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

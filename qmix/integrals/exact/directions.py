"""Where a group's lines run: their direction, and the plane of nodes that they pass through.

Integrating along the lines smooths every kink that they cross, and none that they run beside. So
the direction should be as far from parallel to all kinks as it can be. Angles are measured after
whitening by the approximate posterior: with its mean m and covariance ``S = R R'``, write
``u = m + R w``. In w, the kink of factor j is a plane with the normal ``R' a_j``.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Factors, cholesky
from qmix.runtime.compiled import step

# A group's choice of direction is the index of a candidate, or one of these.
UNCHOSEN = -2
_AVERAGE = -1  # The average of the kinks' normals.

_CANDIDATES = 16  # Each costs a pass over the group's factors.
_SQUARED_COSINE_OFFSET = 0.01  # Bounds the cost of a kink that is parallel to the direction.
_LEAST_NORMALS_SUM = 1e-6  # If the normals' sum is shorter, they cancel and give no direction.
# A candidate must cut the average's cost to this fraction, since only the average follows the
# kinks as the parameters move.
_MOST_CANDIDATE_COST = 0.7
_TIE_TOLERANCE = 1e-6  # Relative. Rounding must not break a tie between candidates.


class Axes(NamedTuple):
    """Node v stands for the line ``centre + basis @ v + t * direction``."""

    direction: np.ndarray  # (k,), a unit vector
    centre: np.ndarray  # (k,), orthogonal to the direction
    basis: np.ndarray  # (k, k - 1), likewise
    # Scratch, in whitened coordinates:
    lower: np.ndarray  # (k, k): R
    normals: np.ndarray  # (factors, k): the kinks' unit normals
    whitened: np.ndarray  # (k,): the direction

    @classmethod
    def initial(cls, size: int, k: int) -> Axes:
        """Return axes with room for `size` factors. With one effect they are already right."""
        basis = np.zeros((k, k - 1))
        normals = np.zeros((size, k))
        return cls(np.ones(k), np.zeros(k), basis, np.zeros((k, k)), normals, np.zeros(k))


@cache
def candidate_directions(k: int) -> np.ndarray:
    """Return unit vectors spread over the sphere, none along an axis, shape (candidates, k)."""
    if k == 2:
        angles = np.pi * (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    stream = np.random.RandomState(0)  # This stream never changes.
    vectors = stream.standard_normal((_CANDIDATES, k))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@step
def _normalize(vector: np.ndarray) -> float:
    """Scale a vector to length one, unless it is zero, and return its former length."""
    length = 0.0
    for c in range(len(vector)):
        length += vector[c] * vector[c]
    length = math.sqrt(length)
    if length > 0.0:
        for c in range(len(vector)):
            vector[c] /= length
    return length


@step
def _roughness(normals: np.ndarray, count: int, direction: np.ndarray) -> float:
    """Return a cost that grows as `direction` comes close to running along any kink.

    sum_j 1 / ((normal_j' direction)^2 + _SQUARED_COSINE_OFFSET)
    """
    total = 0.0
    for j in range(count):
        cosine = 0.0
        for c in range(len(direction)):
            cosine += normals[j, c] * direction[c]
        total += 1.0 / (cosine * cosine + _SQUARED_COSINE_OFFSET)
    return total


@step
def _choose(count: int, candidates: np.ndarray, choice: int, axes: Axes) -> int:
    """Set the whitened direction: the kinks' average normal, or a clearly better candidate."""
    whitened = axes.whitened
    for c in range(len(whitened)):
        whitened[c] = 0.0
        for j in range(count):
            whitened[c] += axes.normals[j, c]
    usable = _normalize(whitened) > _LEAST_NORMALS_SUM
    if choice == UNCHOSEN or (choice == _AVERAGE and not usable):
        choice = _AVERAGE if usable else 0
        least_cost = (
            _MOST_CANDIDATE_COST * _roughness(axes.normals, count, whitened) if usable else math.inf
        )
        for index in range(len(candidates)):
            cost = _roughness(axes.normals, count, candidates[index])
            if cost < least_cost * (1.0 - _TIE_TOLERANCE):
                choice = index
                least_cost = cost
    if choice != _AVERAGE:
        for c in range(len(whitened)):
            whitened[c] = candidates[choice, c]
    return choice


@step
def place_axes(
    factors: Factors,
    count: int,
    mean: np.ndarray,
    cov: np.ndarray,
    candidates: np.ndarray,
    choice: int,
    axes: Axes,
) -> tuple[int, float]:
    """Fit the axes to a normal law. Return the choice of direction and the log-Jacobian.

    Let w be the whitened direction, H an orthonormal basis of the plane orthogonal to w, and P the
    projection that removes a vector's part along ``R w``. Then

        direction = R w / |R w|,    basis = P R H,    centre = P m,    J = det(R) / |R w|,

    and v is standard normal under that law. Passing the same choice again keeps the integral a
    smooth function of the parameters.
    """
    k = len(mean)
    lower = axes.lower
    whitened = axes.whitened
    direction = axes.direction

    # Choose the direction among the whitened kinks, and take it back to u.
    log_jacobian = cholesky(cov, lower)
    for j in range(count):
        for c in range(k):
            axes.normals[j, c] = 0.0
            for r in range(c, k):
                axes.normals[j, c] += factors.loading[j, r] * lower[r, c]
        _normalize(axes.normals[j])
    choice = _choose(count, candidates, choice, axes)
    for r in range(k):
        direction[r] = 0.0
        for c in range(r + 1):
            direction[r] += lower[r, c] * whitened[c]
    length = _normalize(direction)

    # H is from a Householder reflection. Its term along w is left out, since P would remove it.
    sign = math.copysign(1.0, whitened[0])
    for d in range(k - 1):
        along = 0.0
        reflect = whitened[d + 1] / (1.0 + abs(whitened[0]))
        for r in range(k):
            axes.basis[r, d] = lower[r, d + 1] - reflect * sign * lower[r, 0]
            along += axes.basis[r, d] * direction[r]
        for r in range(k):
            axes.basis[r, d] -= along * direction[r]

    along = 0.0
    for r in range(k):
        along += mean[r] * direction[r]
    for r in range(k):
        axes.centre[r] = mean[r] - along * direction[r]
    return choice, log_jacobian - math.log(length)

"""Where a group's lines run: their direction, and the plane of nodes that they pass through.

Integrating along the lines smooths every kink that they cross, and none that they run beside. So
the direction should be as far from parallel to all kinks as it can be. Angles are measured after
whitening by the approximate posterior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Factors, cholesky
from qmix.runtime.compiled import step

UNCHOSEN = -2
_AVERAGE = -1


class Frame(NamedTuple):
    """Node v stands for the line ``centre + shape @ v + t * direction``."""

    direction: np.ndarray  # (k,), a unit vector
    centre: np.ndarray  # (k,), orthogonal to the direction
    shape: np.ndarray  # (k, k - 1), likewise
    # Scratch, in whitened coordinates:
    lower: np.ndarray  # (k, k)
    normals: np.ndarray  # (factors, k)
    chosen: np.ndarray  # (k,)

    @classmethod
    def initial(cls, size: int, k: int) -> Frame:
        """Return a frame with room for `size` factors. With one effect it is already right."""
        shape, normals = np.zeros((k, k - 1)), np.zeros((size, k))
        return cls(np.ones(k), np.zeros(k), shape, np.zeros((k, k)), normals, np.zeros(k))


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
    """Return a cost that grows as `direction` comes close to running along any kink."""
    total = 0.0
    for j in range(count):
        cosine = 0.0
        for c in range(len(direction)):
            cosine += normals[j, c] * direction[c]
        total += 1.0 / (cosine * cosine + 0.01)
    return total


@step
def _choose(count: int, candidates: np.ndarray, choice: int, frame: Frame) -> int:
    """Set the whitened direction: the kinks' average normal, or a clearly better candidate."""
    chosen = frame.chosen
    for c in range(len(chosen)):
        chosen[c] = 0.0
        for j in range(count):
            chosen[c] += frame.normals[j, c]
    usable = _normalize(chosen) > 1e-6
    if choice == UNCHOSEN or (choice == _AVERAGE and not usable):
        choice = _AVERAGE if usable else 0
        least = 0.7 * _roughness(frame.normals, count, chosen) if usable else math.inf
        for index in range(len(candidates)):
            cost = _roughness(frame.normals, count, candidates[index])
            if cost < least * (1.0 - 1e-6):  # Rounding must not break a tie.
                choice, least = index, cost
    if choice != _AVERAGE:
        for c in range(len(chosen)):
            chosen[c] = candidates[choice, c]
    return choice


@step
def place_frame(
    factors: Factors,
    count: int,
    mean: np.ndarray,
    cov: np.ndarray,
    candidates: np.ndarray,
    choice: int,
    frame: Frame,
) -> tuple[int, float]:
    """Fit the frame to a normal law. Return the choice of direction and the log-Jacobian.

    Passing the same choice again keeps the integral a smooth function of the parameters.
    """
    k, lower, chosen, direction = len(mean), frame.lower, frame.chosen, frame.direction
    log_jacobian = cholesky(cov, lower)
    for j in range(count):
        for c in range(k):
            frame.normals[j, c] = 0.0
            for r in range(c, k):
                frame.normals[j, c] += factors.loading[j, r] * lower[r, c]
        _normalize(frame.normals[j])
    choice = _choose(count, candidates, choice, frame)
    for r in range(k):
        direction[r] = 0.0
        for c in range(r + 1):
            direction[r] += lower[r, c] * chosen[c]
    length = _normalize(direction)
    # A Householder reflection completes the chosen vector to an orthonormal basis.
    sign = math.copysign(1.0, chosen[0])
    for d in range(k - 1):
        along, reflect = 0.0, chosen[d + 1] / (1.0 + abs(chosen[0]))
        for r in range(k):
            frame.shape[r, d] = lower[r, d + 1] - reflect * sign * lower[r, 0]
            along += frame.shape[r, d] * direction[r]
        for r in range(k):
            frame.shape[r, d] -= along * direction[r]
    along = 0.0
    for r in range(k):
        along += mean[r] * direction[r]
    for r in range(k):
        frame.centre[r] = mean[r] - along * direction[r]
    return choice, log_jacobian - math.log(length)

"""Nested rules for the directions that are not integrated in closed form.

The integrand is close to a standard normal density, but skewed, with tails that can be as heavy as
an exponential's, and only twice differentiable. Gauss-Hermite rules spend most nodes too far out
for such a function, and share none between sizes. Each level here keeps the nodes of the last.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.integrals.shared.group import LOG_2PI

_STRETCH = 2.5  # Nodes are even near the centre, and spread out from about this many SDs.
_SPACING = 1.4
_REACH = 5.3
_LEVELS = {1: 8, 2: 5, 3: 3}  # Of the lattice, by dimension. Beyond three it has too many nodes.
_TAIL_DF = 5.0


class Rule(NamedTuple):
    """Level l uses the first ``ends[l]`` nodes, with weights times ``exp(log_factors[l])``."""

    nodes: np.ndarray  # (nodes, dimensions), the most central first
    log_weights: np.ndarray
    ends: np.ndarray
    log_factors: np.ndarray
    floor: float  # Terms whose log is this far below the centre's are dropped.


@cache
def nested_rule(dimensions: int) -> Rule:
    """Return the rule for integrals over this many dimensions."""
    if dimensions == 0:
        return Rule(np.zeros((1, 0)), np.zeros(1), np.ones(1, dtype=np.int64), np.zeros(1), -40.0)
    if dimensions in _LEVELS:
        nodes, log_weights, ends = _trapezoid(dimensions, _LEVELS[dimensions])
    else:
        nodes, log_weights, ends = _sobol(dimensions, smallest=9, largest=14)
    # Scaling each level to be exact for the normal removes an error that all groups would share.
    normal = np.exp(log_weights - 0.5 * (nodes**2).sum(axis=1) - 0.5 * dimensions * LOG_2PI)
    log_factors = -np.log(np.cumsum(normal)[ends - 1])
    return Rule(np.ascontiguousarray(nodes), log_weights, ends.astype(np.int64), log_factors, -20.0)


def _trapezoid(dimensions: int, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a lattice in a ball, stretched by sinh. Each level halves the spacing."""
    finest = 2 ** (levels - 1)
    reach = int(_REACH / _SPACING * finest)
    index = np.indices((2 * reach + 1,) * dimensions).reshape(dimensions, -1).T - reach
    radius = np.linalg.norm(index, axis=1) * _SPACING / finest
    level = sum((index % 2**power).any(axis=1).astype(int) for power in range(1, levels))
    order = np.lexsort((radius, level))
    order = order[radius[order] <= _REACH]
    scaled = np.maximum(radius[order], 1e-12) / _STRETCH
    growth = np.sinh(scaled) / scaled
    nodes = index[order] * _SPACING / finest * growth[:, None]
    log_weights = np.log(np.cosh(scaled)) + (dimensions - 1) * np.log(growth)
    return nodes, log_weights, np.cumsum(np.bincount(np.asarray(level)[order]))


def _sobol(dimensions: int, smallest: int, largest: int) -> tuple[np.ndarray, ...]:
    """Return importance points from independent Student laws, in opposite pairs.

    The scramble is part of the rule, like a table of nodes, so its seed is fixed.
    """
    from scipy.stats import qmc  # Slow to import, and few models need it.

    cube = qmc.Sobol(dimensions, seed=0).random_base2(largest - 1).clip(1e-9, 1 - 1e-9)
    # The weights' variance grows with the dimension unless the tails get lighter with it.
    df = _TAIL_DF + dimensions
    half = special.stdtrit(df, cube)
    nodes = np.stack([half, -half], axis=1).reshape(-1, dimensions)
    head = np.argsort(np.linalg.norm(nodes[: 2**smallest], axis=1), kind="stable")
    nodes[: 2**smallest] = nodes[head]
    log_weights = (df + 1) / 2 * np.log1p(nodes**2 / df).sum(axis=1)
    ends = 2 ** np.arange(smallest, largest + 1)
    for first, last in pairwise([0, *ends]):
        log_weights[first:last] = calibrated(nodes[first:last], log_weights[first:last])
    return nodes, log_weights, ends


def calibrated(nodes: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Tilt the weights until they give a standard normal its exact second moments.

    All groups use the same nodes, so an error in those moments would add up over groups.
    """
    count, dimensions = nodes.shape
    rows, columns = np.tril_indices(dimensions)
    if 16 * len(rows) > count:  # Too few nodes to match every product: match the squares.
        rows = columns = np.arange(dimensions)
    excess = nodes[:, rows] * nodes[:, columns] - (rows == columns)
    log_normal = -0.5 * (nodes**2).sum(axis=1)
    for _ in range(6):  # Newton's method, from a start that is already close.
        shares = special.softmax(log_weights + log_normal)
        tilt = np.linalg.solve((excess.T * shares) @ excess, shares @ excess)
        log_weights = log_weights - excess @ tilt
    return log_weights - special.logsumexp(log_weights + log_normal) + np.log(count)


@cache
def candidate_directions(k: int) -> np.ndarray:
    """Return unit vectors spread over the sphere, none of them along an axis, shape (16, k)."""
    if k == 2:
        angles = np.pi * (np.arange(16) + 0.5) / 16
        return np.column_stack([np.cos(angles), np.sin(angles)])
    vectors = np.random.RandomState(0).standard_normal((16, k))  # This stream never changes.
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

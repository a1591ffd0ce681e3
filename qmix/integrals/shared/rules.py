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
_COARSEST_SPACING = 1.4  # In SDs. The first level is cheap, and serves to check the second.
_LATTICE_RADIUS = 5.3  # Stretched, this is about 10 SDs, for the sake of exponential tails.
_LEAST_RADIUS = 1e-12  # Keeps sinh(x) / x defined at the centre.
_LEVELS = {1: 8, 2: 5, 3: 3}  # Of the lattice, by dimension. Beyond three it has too many nodes.

# Sobol points are balanced in powers of two, so each level doubles their number.
_FEWEST_SOBOL_LOG2 = 9
_MOST_SOBOL_LOG2 = 14
_CUBE_MARGIN = 1e-9  # A point on a face of the unit cube would have an infinite quantile.
_TAIL_DF = 5.0  # Student's tails are heavier than the integrand's, which bounds the weights.
_LEAST_NODES_PER_MOMENT = 16  # With fewer, matching the moments would distort the weights.
_CALIBRATION_STEPS = 6  # Newton's method needs few, from a start that is already close.

# The log of the smallest term that is kept, relative to the centre's.
_CLOSED_FORM_LOG_FLOOR = -40.0  # Below rounding error.
_QUADRATURE_LOG_FLOOR = -20.0  # Below the error of the rule.


class Rule(NamedTuple):
    """Nodes and weights for integrals over v. Level l uses the first ``ends[l]`` nodes.

    integral of f(v) dv ~ exp(log_factors[l]) * sum_n exp(log_weights[n]) f(nodes[n])
    """

    nodes: np.ndarray  # (nodes, dimensions), the most central first
    log_weights: np.ndarray  # (nodes,)
    ends: np.ndarray  # (levels,)
    log_factors: np.ndarray  # (levels,)
    log_floor: float  # Terms whose log is this far below the centre's are dropped.


@cache
def nested_rule(dimensions: int) -> Rule:
    """Return the rule for integrals over this many dimensions."""
    if dimensions == 0:
        ends = np.ones(1, dtype=np.int64)
        return Rule(np.zeros((1, 0)), np.zeros(1), ends, np.zeros(1), _CLOSED_FORM_LOG_FLOOR)
    if dimensions in _LEVELS:
        nodes, log_weights, ends = _trapezoid(dimensions, _LEVELS[dimensions])
    else:
        nodes, log_weights, ends = _sobol(dimensions)
    # Scaling each level to be exact for the normal removes an error that all groups would share.
    normal = np.exp(log_weights - 0.5 * (nodes**2).sum(axis=1) - 0.5 * dimensions * LOG_2PI)
    log_factors = -np.log(np.cumsum(normal)[ends - 1])
    nodes = np.ascontiguousarray(nodes)
    return Rule(nodes, log_weights, ends.astype(np.int64), log_factors, _QUADRATURE_LOG_FLOOR)


def _trapezoid(dimensions: int, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, log-weights and ends of a lattice in a ball, stretched by sinh.

    Each level halves the spacing. A lattice point s, with ``x = |s| / _STRETCH``, gives

        node = s sinh(x) / x,    weight = cosh(x) (sinh(x) / x)^(dimensions - 1),

    and that weight is the Jacobian of the stretch.
    """
    finest = 2 ** (levels - 1)
    most_steps = int(_LATTICE_RADIUS / _COARSEST_SPACING * finest)
    index = np.indices((2 * most_steps + 1,) * dimensions).reshape(dimensions, -1).T - most_steps
    radius = np.linalg.norm(index, axis=1) * _COARSEST_SPACING / finest
    level = sum((index % 2**power).any(axis=1).astype(int) for power in range(1, levels))
    order = np.lexsort((radius, level))
    order = order[radius[order] <= _LATTICE_RADIUS]
    scaled = np.maximum(radius[order], _LEAST_RADIUS) / _STRETCH
    growth = np.sinh(scaled) / scaled
    nodes = index[order] * _COARSEST_SPACING / finest * growth[:, None]
    log_weights = np.log(np.cosh(scaled)) + (dimensions - 1) * np.log(growth)
    return nodes, log_weights, np.cumsum(np.bincount(np.asarray(level)[order]))


def _sobol(dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, log-weights and ends of importance points, in opposite pairs.

    The coordinates are independent Student variables, so before it is calibrated

        weight = prod_c (1 + v_c^2 / df)^((df + 1) / 2).

    The scramble is part of the rule, like a table of nodes, so its seed is fixed.
    """
    from scipy.stats import qmc  # Slow to import, and few models need it.

    cube = qmc.Sobol(dimensions, seed=0).random_base2(_MOST_SOBOL_LOG2 - 1)
    cube = cube.clip(_CUBE_MARGIN, 1 - _CUBE_MARGIN)
    # The weights' variance grows with the dimension unless the tails get lighter with it.
    df = _TAIL_DF + dimensions
    half = special.stdtrit(df, cube)
    nodes = np.stack([half, -half], axis=1).reshape(-1, dimensions)
    ends = 2 ** np.arange(_FEWEST_SOBOL_LOG2, _MOST_SOBOL_LOG2 + 1)
    central_first = np.argsort(np.linalg.norm(nodes[: ends[0]], axis=1), kind="stable")
    nodes[: ends[0]] = nodes[central_first]
    log_weights = (df + 1) / 2 * np.log1p(nodes**2 / df).sum(axis=1)
    for first, last in pairwise([0, *ends]):
        log_weights[first:last] = calibrated(nodes[first:last], log_weights[first:last])
    return nodes, log_weights, ends


def calibrated(nodes: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Tilt the weights until they give a standard normal its exact second moments.

    Each weight w is multiplied by the exponential of a quadratic form in its node v, so that

        sum w exp(-v'v / 2) (v v' - I) = 0,    sum w exp(-v'v / 2) = the number of nodes.

    All groups use the same nodes, so an error in those moments would add up over groups.
    """
    count, dimensions = nodes.shape
    rows, columns = np.tril_indices(dimensions)
    if _LEAST_NODES_PER_MOMENT * len(rows) > count:  # Match the squares, not every product.
        rows = columns = np.arange(dimensions)
    excess = nodes[:, rows] * nodes[:, columns] - (rows == columns)
    log_normal = -0.5 * (nodes**2).sum(axis=1)
    for _ in range(_CALIBRATION_STEPS):
        probabilities = special.softmax(log_weights + log_normal)
        tilt = np.linalg.solve((excess.T * probabilities) @ excess, probabilities @ excess)
        log_weights = log_weights - excess @ tilt
    return log_weights - special.logsumexp(log_weights + log_normal) + np.log(count)

"""The nodes t of a group's integral, which is taken at ``u = centre + shape @ t``."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from qmix.integrals.normal_mixture.lattice import Lattice, lattice
from qmix.integrals.shared.group import LOG_2PI

_MOST_LATTICE_EFFECTS = 2  # With more, a lattice has too many nodes for a curve in numpy.
_LEAST_PAIRS = {3: 96, 4: 128}  # With fewer, a search can fit a narrow component to the nodes.
_REFINEMENT = 2  # Each level has this many times the nodes of the last.
# The points follow Student's law. A curve that flattens gives a posterior as long a tail as the
# prior's, and normal points would leave all of that tail's weight on one node.
_DEGREES = 2.0
_WIDENING = 1.1
_LEAST_TILT = 0.3  # It binds only far out, where a normal law has no mass to correct.


def rule(k: int, level: int) -> Lattice:
    """Return a lattice for one or two effects, and Sobol's points for more."""
    return lattice(k, level) if is_lattice(k) else _sobol_rule(k, level)


def is_lattice(k: int) -> bool:
    """Tell whether the rule for this many effects is a lattice."""
    return k <= _MOST_LATTICE_EFFECTS


@cache
def _sobol_rule(k: int, level: int) -> Lattice:
    """Return points in opposite pairs, whose volumes make a normal posterior exact.

    They are tilted, as little as may be, until its mass, its covariance and E|t|^4 come out right.
    """
    pairs = _LEAST_PAIRS[k] * _REFINEMENT**level
    digits = int(np.ceil(np.log2(pairs)))
    uniform = qmc.Sobol(k + 1, scramble=False).random_base2(digits)[:pairs] + 0.5 ** (digits + 1)
    spreads = _WIDENING * np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniform[:, 0]))
    t = spreads * special.ndtri(uniform[:, 1:]).T
    squares = (t**2).sum(axis=0)
    log_density = -0.5 * (_DEGREES + k) * np.log1p(squares / (_DEGREES * _WIDENING**2))
    log_weights = special.log_softmax(-0.5 * squares - log_density)
    weights = np.exp(log_weights)
    rows, columns = np.tril_indices(k)
    moments = np.vstack([np.ones(pairs), squares**2, t[rows] * t[columns]])
    wanted = np.r_[1, k * (k + 2), rows == columns]
    tilt = np.linalg.solve((moments * weights) @ moments.T, wanted) @ moments
    log_volumes = (
        log_weights
        + np.log(tilt.clip(_LEAST_TILT, 1 / _LEAST_TILT) / 2)
        + 0.5 * (squares + k * LOG_2PI)
    )
    return Lattice(np.hstack([t, -t]), np.tile(log_volumes, 2))

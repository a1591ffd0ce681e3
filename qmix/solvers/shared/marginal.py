"""Quantiles of a response over the population of groups, with the effects integrated out.

A row's marginal quantile is the y at which ``E_b[F(y | b)] = q``, where F is the response's
distribution function given the effects b. The law of b comes as `Nodes` of one group, as the
posterior of a group with no rows does, unless the expectation has a closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from qmix.core.error_law import ErrorLaw
from qmix.core.posterior import Nodes
from qmix.core.sample import Covariates

Cdf = Callable[[np.ndarray], np.ndarray]

_SOBOL_POINTS = 4096  # The share under a curve is then good to about 0.001.
_CHUNK_ROWS = 64  # So that an array of rows by points stays small.

_MOST_ITERATIONS = 200  # A guard: the tolerances end the search long before.
_PROBIT_TOLERANCE = 1e-10  # Small, since standard errors take differences of these quantiles.
_RELATIVE_BRACKET = 1e-14  # A narrower bracket is rounding.
_LEAST_PROBABILITY = 1e-15  # Keeps a probit finite.

_LEAST_SD = 1e-12  # In the errors' scale. Effects that have vanished must not divide by zero.
_BRACKET_SDS = 9  # A normal's tail beyond this is lost in rounding.


def invert(cdf: Cdf, q: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return where each row's `cdf` reaches q, given bounds on that place.

    This is the Illinois form of the secant method, on the probit scale, where most laws are
    nearly straight.
    """

    def gap(values: np.ndarray) -> np.ndarray:
        probability = cdf(values).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return special.ndtri(probability) - special.ndtri(q)

    old = low
    new = high
    old_gap = gap(low)
    new_gap = gap(high)
    for _ in range(_MOST_ITERATIONS):
        moving = np.abs(new_gap) > _PROBIT_TOLERANCE
        moving &= np.abs(new - old) > _RELATIVE_BRACKET * np.abs(new)
        moving &= new_gap * old_gap < 0
        if not moving.any():
            break
        fraction = np.divide(new_gap, new_gap - old_gap, out=np.zeros_like(new), where=moving)
        trial = new + fraction * (old - new)
        trial_gap = gap(trial)
        crossed = trial_gap * new_gap < 0
        old = np.where(crossed, new, old)
        old_gap = np.where(crossed, new_gap, old_gap / 2)
        new = trial
        new_gap = trial_gap
    return np.where(np.abs(new_gap) <= np.abs(gap(old)), new, old)


def of_law(q: float, law: ErrorLaw) -> np.ndarray:
    """Return each row's q-th quantile, under a law that has the effects in it already."""
    low, high = law.quantile_bounds(q)
    return invert(law.cdf, q, low, high)


def normal_and_laplace(q: float, sd: np.ndarray, scale: float) -> np.ndarray:
    """Return the q-th quantile of a centred normal b plus an asymmetric Laplace error.

    In units of the `scale`, and with ``T(r, y) = E[exp(r (y - b)); b > y]``,

        F(y) = Phi(y / sd) + q T(1 - q, y) - (1 - q) T(q, -y).
    """
    sd = (sd / scale).clip(_LEAST_SD)

    def tail(rate: float, y: np.ndarray) -> np.ndarray:
        start = (y / sd + rate * sd) / np.sqrt(2)
        with np.errstate(all="ignore"):  # Each form overflows where the other serves.
            far = np.exp(-0.5 * (y / sd) ** 2) * special.erfcx(start)
            near = np.exp(rate * y + 0.5 * (rate * sd) ** 2) * special.erfc(start)
        return 0.5 * np.where(start > 0, far, near)

    def cdf(y: np.ndarray) -> np.ndarray:
        return special.ndtr(y / sd) + q * tail(1 - q, y) - (1 - q) * tail(q, -y)

    return scale * invert(cdf, q, -_BRACKET_SDS * sd, _BRACKET_SDS * sd)


def sobol_nodes(root: np.ndarray, normal: bool, points: int = _SOBOL_POINTS) -> Nodes:
    """Return the law of ``root @ u``, where u is normal or Laplace, as nodes of equal weight."""
    weights = np.full(points, 1 / points)
    return Nodes.of_one_group(_standard_effects(len(root), normal, points), weights, root)


@cache
def _standard_effects(k: int, normal: bool, points: int) -> np.ndarray:
    """Return fixed, evenly spread values of k independent effects of variance one."""
    uniform = qmc.Sobol(k, scramble=False).random(points // 2) + 1 / points / 2
    uniform = np.concatenate([uniform, 1 - uniform])
    if normal:
        return special.ndtri(uniform)
    return -np.sign(uniform - 0.5) * np.log1p(-2 * np.abs(uniform - 0.5)) / np.sqrt(2)


def of_line(
    q: float,
    fixed: np.ndarray,
    z: np.ndarray,
    nodes: Nodes,
    scale: float,
    cdf: Cdf,
    error_quantile: float,
    own_masses: np.ndarray | None = None,
) -> np.ndarray:
    """Return each row's quantile of ``fixed + z' b + scale * error``, with b over the `nodes`.

    The error has this `cdf`, and `error_quantile` is its own q-th quantile. `own_masses`, of
    shape (rows, nodes), take the place of the nodes' own.
    """
    centres = fixed[:, None] + z @ nodes.effects(0).T
    weights = nodes.weights[0] if own_masses is None else own_masses
    return _of_mixture(q, centres, weights, scale, cdf, error_quantile)


def of_curve(
    q: float,
    curve: Callable[[Covariates, np.ndarray], np.ndarray],
    rows: Covariates,
    nodes: Nodes,
    scale: float,
    cdf: Cdf,
) -> np.ndarray:
    """Return each row's quantile of ``curve(row, b) + scale * error``, with b over the `nodes`.

    The error has this `cdf`, and its own q-th quantile is zero. Equal rows are taken once.
    """
    effects = nodes.effects(0)
    table = np.column_stack([rows.x, rows.z, *rows.extra.values()])
    _, distinct, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    quantiles = np.empty(len(distinct))
    for start in range(0, len(distinct), _CHUNK_ROWS):
        chunk = distinct[start : start + _CHUNK_ROWS]
        index = np.repeat(chunk, len(effects))
        extra = {name: values[index] for name, values in rows.extra.items()}
        repeated = Covariates(rows.x[index], rows.z[index], extra)
        with np.errstate(all="ignore"):  # A curve need not be finite at every effect.
            centres = curve(repeated, np.tile(effects, (len(chunk), 1))).reshape(len(chunk), -1)
        quantiles[start : start + _CHUNK_ROWS] = _of_mixture(
            q, centres, nodes.weights[0], scale, cdf, 0.0
        )
    return quantiles[places.ravel()]


def _of_mixture(
    q: float,
    centres: np.ndarray,
    weights: np.ndarray,
    scale: float,
    cdf: Cdf,
    error_quantile: float,
) -> np.ndarray:
    """Solve ``sum_n weights[n] cdf((y - centres[row, n]) / scale) = q`` for each row's y.

    A node whose centre is not finite is left out, and a row with no other node gets NaN.
    """
    usable = np.isfinite(centres)
    centres = np.where(usable, centres, 0.0)
    weights = usable * weights
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=1, keepdims=True)

    def mixture_cdf(y: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", weights, cdf((y[:, None] - centres) / scale))

    node_quantiles = centres + error_quantile * scale
    quantiles = invert(mixture_cdf, q, node_quantiles.min(axis=1), node_quantiles.max(axis=1))
    return quantiles + np.where(usable.any(axis=1), 0.0, np.nan)

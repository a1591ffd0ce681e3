"""Expectation propagation (EP): a normal approximation to each group's posterior.

Each factor is replaced by a *site* ``exp(shift * e - precision * e^2 / 2)`` in its residual e. In
turn, a site is removed (leaving the *cavity*), the true factor is put in its place (the *tilted*
law), and the site is reset so that the approximation has the tilted mean and variance. The factors
are log-concave, so precisions stay non-negative. Sites live on the scale of the residual, which
makes them a good start at nearby parameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import (
    LOG_2PI,
    Factors,
    Moments,
    Panel,
    Point,
    add_row_score,
    cholesky,
    load_factors,
    log_constant,
)
from qmix.integrals.shared.normal_tails import normal_tail
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel, step

_MOST_SWEEPS = 400
_FREE_SWEEPS = 6  # After these the updates are damped: in far tails full ones can cycle for ever.
# Laplace effects get this much normal precision, so that every cavity is a proper law. For them EP
# only guides the exact integral, which does not have it.
_LAPLACE_BALLAST = 0.02
_SQRT_2PI = math.sqrt(2.0 * math.pi)


class Sites(NamedTuple):
    """The sites of all groups, in the order of their factors."""

    precision: np.ndarray
    shift: np.ndarray
    offsets: np.ndarray

    @classmethod
    def flat(cls, panel: Panel) -> Sites:
        """Return sites that leave the approximation at the prior."""
        extra = 0 if panel.normal else panel.z.shape[1]
        offsets = panel.offsets + extra * np.arange(panel.n_groups + 1)
        precision = np.zeros(offsets[-1])
        precision[offsets[1:, None] - 1 - np.arange(extra)] = 1.0
        return cls(precision, np.zeros(offsets[-1]), offsets)


class _Scratch(NamedTuple):
    matrix: np.ndarray  # (k, k)
    lower: np.ndarray  # (k, k)
    spread: np.ndarray  # (k,): the covariance of u with one factor's linear predictor


class Propagation:
    """EP for one panel. It keeps its sites from one call to the next."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.sites = Sites.flat(panel)
        self._chunks = threads.split(panel.offsets, work_per_row=3)

    def __call__(self, point: Point, tolerance: float) -> Moments:
        """Sweep until no site moves its residual's law by `tolerance` standard deviations."""
        panel, k = self.panel, self.panel.z.shape[1]
        out = Moments.zeros(panel)

        def task(groups: range) -> None:
            factors = Factors.empty(panel.most_factors(groups), k)
            scratch = _Scratch(np.zeros((k, k)), np.zeros((k, k)), np.zeros(k))
            _propagate(
                panel,
                point,
                self.sites,
                tolerance,
                groups.start,
                groups.stop,
                factors,
                scratch,
                out,
            )

        threads.run(task, self._chunks)
        if not np.isfinite(out.loglik.sum()):
            self.sites = Sites.flat(panel)  # A wild trial step must not spoil the next call.
        return out


@inlined
def _side(decay: float, damping: float) -> tuple[float, float, float]:
    """Return the tail moments of one side of the kink times `damping`, for any decay.

    For a negative decay the damping must be ``exp(-decay^2 / 2)``, which stops the overflow.
    """
    zeroth, first, second = normal_tail(abs(decay))
    if decay >= 0.0:
        return zeroth * damping, first * damping, second * damping
    zeroth = _SQRT_2PI - zeroth * damping
    first = damping - decay * zeroth
    return zeroth, first, zeroth - decay * first


@inlined
def tilt(mean: float, var: float, up: float, down: float) -> tuple[float, ...]:
    """Multiply a normal law of the residual by a factor.

    Returns
    -------
    pull, precision, ratio, penalty, mass, exponent : float
        The expected pull, the site's precision, the tilted variance over `var`, and the expected
        penalty. The integral of the product is ``mass * exp(exponent)``.
    """
    sd = math.sqrt(var)
    distance = mean / sd
    above, below = sd * up - distance, sd * down + distance
    damping, exponent = 1.0, -0.5 * distance * distance
    if above < 0.0:
        damping, exponent = math.exp(-0.5 * above * above), up * (0.5 * var * up - mean)
    elif below < 0.0:
        damping, exponent = math.exp(-0.5 * below * below), down * (0.5 * var * down + mean)
    above0, above1, above2 = _side(above, damping)
    below0, below1, below2 = _side(below, damping)
    norm = 1.0 / (above0 + below0)
    jump = up + down
    curvature = jump * norm * (damping / sd - jump * above0 * below0 * norm)
    ratio = 1.0 - var * curvature
    if ratio < 0.5:  # The form above cancels when the factor is much narrower than the cavity.
        ratio = (above2 + below2) * norm - ((above1 - below1) * norm) ** 2
        curvature = (1.0 - ratio) / var
    pull = (up * above0 - down * below0) * norm
    penalty = sd * (up * above1 + down * below1) * norm
    precision = curvature / ratio if curvature > 0.0 else 0.0
    return pull, precision, ratio, penalty, (above0 + below0) / _SQRT_2PI, exponent


@step
def _combine(
    factors: Factors,
    count: int,
    precision: np.ndarray,
    shift: np.ndarray,
    prior: float,
    scratch: _Scratch,
    mean: np.ndarray,
    cov: np.ndarray,
) -> float:
    """Set `mean` and `cov` from the prior and the sites; return half the log-determinant of cov."""
    k, matrix, lower = len(mean), scratch.matrix, scratch.lower
    for r in range(k):
        linear = 0.0
        for j in range(count):
            linear += factors.loading[j, r] * (precision[j] * factors.resid[j] - shift[j])
        scratch.spread[r] = linear
        for c in range(r + 1):
            total = prior if r == c else 0.0
            for j in range(count):
                total += precision[j] * factors.loading[j, r] * factors.loading[j, c]
            matrix[r, c] = total
    log_det = cholesky(matrix, lower)
    for c in range(k):  # `matrix` becomes the inverse of the Cholesky factor.
        for r in range(c, k):
            total = 1.0 if r == c else 0.0
            for i in range(c, r):
                total -= lower[r, i] * matrix[i, c]
            matrix[r, c] = total / lower[r, r]
    for r in range(k):
        mean[r] = 0.0
        for c in range(k):
            total = 0.0
            for i in range(r if r > c else c, k):
                total += matrix[i, r] * matrix[i, c]
            cov[r, c] = total
            mean[r] += total * scratch.spread[c]
    return -log_det


@inlined
def _residual_law(
    factors: Factors, j: int, mean: np.ndarray, cov: np.ndarray, spread: np.ndarray
) -> tuple[float, float]:
    """Return the mean and variance of factor j's residual, and fill `spread`."""
    centre, var = factors.resid[j], 1e-60  # The floor serves a row that no effect reaches.
    for r in range(len(mean)):
        total = 0.0
        for c in range(len(mean)):
            total += cov[r, c] * factors.loading[j, c]
        spread[r] = total
        centre -= factors.loading[j, r] * mean[r]
        var += factors.loading[j, r] * total
    return centre, abs(var)


@inlined
def cavity(centre: float, var: float, precision: float, shift: float) -> tuple[float, float]:
    """Return the residual's mean and variance without its own site."""
    share = 1.0 - precision * var
    cavity_var = var / (share if share > 1e-14 else 1e-14)
    return centre + cavity_var * (precision * centre - shift), cavity_var


@step
def _sweep(
    factors: Factors,
    count: int,
    precision: np.ndarray,
    shift: np.ndarray,
    spread: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    damping: float,
) -> float:
    """Move each site this share of the way to its update. Return the largest squared change."""
    largest = 0.0
    for j in range(count):
        centre, var = _residual_law(factors, j, mean, cov, spread)
        cavity_mean, cavity_var = cavity(centre, var, precision[j], shift[j])
        pull, new_precision, ratio, _, _, _ = tilt(
            cavity_mean, cavity_var, factors.up[j], factors.down[j]
        )
        added = damping * (new_precision - precision[j])
        shifted = damping * (new_precision * cavity_mean - pull / ratio - shift[j])
        gain = 1.0 / (1.0 - damping + damping * var / (cavity_var * ratio))
        move = gain * (shifted - added * centre)
        for r in range(len(mean)):
            mean[r] -= move * spread[r]
            for c in range(len(mean)):
                cov[r, c] -= gain * added * spread[r] * spread[c]
        precision[j] += added
        shift[j] += shifted
        change = (move * move * var + (added * var) ** 2) / (damping * damping)
        if change > largest:
            largest = change
    return largest


@kernel
def _propagate(
    panel: Panel,
    point: Point,
    sites: Sites,
    tolerance: float,
    first: int,
    last: int,
    factors: Factors,
    scratch: _Scratch,
    out: Moments,
) -> None:
    """Bring each group's sites to their fixed point, where the scores are analytic."""
    k, spread = panel.z.shape[1], scratch.spread
    prior = 1.0 if panel.normal else _LAPLACE_BALLAST
    for g in range(first, last):
        count = load_factors(panel, point, g, factors)
        rows = panel.offsets[g + 1] - panel.offsets[g]
        precision, shift = sites.precision[sites.offsets[g] :], sites.shift[sites.offsets[g] :]
        mean, cov, scores = out.mean[g], out.cov[g], out.scores[g]
        _combine(factors, count, precision, shift, prior, scratch, mean, cov)
        for sweep in range(_MOST_SWEEPS):
            damping = 1.0 if sweep < _FREE_SWEEPS else math.sqrt(2.0 / sweep)
            change = _sweep(factors, count, precision, shift, spread, mean, cov, damping)
            if change < tolerance * tolerance:
                break
        loglik = _combine(factors, count, precision, shift, prior, scratch, mean, cov)
        loglik += log_constant(panel, point, rows) + 0.5 * k * LOG_2PI
        for r in range(k):
            loglik -= 0.5 * prior * mean[r] * mean[r]
        for j in range(count):
            centre, var = _residual_law(factors, j, mean, cov, spread)
            cavity_mean, cavity_var = cavity(centre, var, precision[j], shift[j])
            tilted = tilt(cavity_mean, cavity_var, factors.up[j], factors.down[j])
            _, _, _, penalty, mass, exponent = tilted
            pull = precision[j] * centre - shift[j]
            loglik += exponent + math.log(mass * math.sqrt(cavity_var / var))
            loglik += 0.5 * cavity_var * pull * pull
            if j < rows:
                for r in range(k):
                    spread[r] = pull * mean[r] - precision[j] * spread[r]
                add_row_score(panel, panel.offsets[g] + j, pull, spread, scores)
                scores[len(scores) - 1] += penalty - 1.0
        out.loglik[g] = loglik

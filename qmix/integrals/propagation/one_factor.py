"""Expectation propagation for one grouping factor: a normal law for each group's effects.

The notation is in `qmix.integrals.propagation`. Sites live on the scale of the residual, which
makes them a good start at nearby parameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.propagation.site import cavity, tilt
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
    row_weight,
)
from qmix.runtime import threads
from qmix.runtime.compiled import inlined, kernel, step

_MOST_SWEEPS = 400  # Bounds the work on a group whose sites do not settle.
_UNDAMPED_SWEEPS = 6  # Later updates are damped: in far tails full ones can cycle for ever.
_DAMPING_SCALE = 2.0  # Sweep s is damped by sqrt(this / s): ever more, yet never to a halt.
# Laplace effects get this much normal precision, so that every cavity is a proper law. For them EP
# only guides the exact integral, which does not have it.
_LAPLACE_PRIOR_PRECISION = 0.02
_LEAST_RESID_VAR = 1e-60  # Keeps the divisions defined for a row that no effect reaches.
_WORK_PER_ROW = 3  # In the units of `threads.split`: a row is visited in each of a few sweeps.


class Sites(NamedTuple):
    """The sites of all groups, in the order of their factors."""

    precision: np.ndarray  # (factors,): tau
    shift: np.ndarray  # (factors,): nu
    offsets: np.ndarray  # (groups + 1,)

    @classmethod
    def flat(cls, panel: Panel) -> Sites:
        """Return sites that leave the approximation at the prior."""
        prior_factors = 0 if panel.normal else panel.z.shape[1]
        offsets = panel.offsets + prior_factors * np.arange(panel.n_groups + 1)
        precision = np.zeros(offsets[-1])
        # The site of a Laplace effect starts as a normal law of the same variance.
        precision[offsets[1:, None] - 1 - np.arange(prior_factors)] = 1.0
        return cls(precision, np.zeros(offsets[-1]), offsets)


class _Scratch(NamedTuple):
    """Scratch space for one group."""

    matrix: np.ndarray  # (k, k)
    lower: np.ndarray  # (k, k)
    vector: np.ndarray  # (k,)


class Propagation:
    """EP for one panel. It keeps its sites from one call to the next."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.sites = Sites.flat(panel)
        self._chunks = threads.split(panel.offsets, _WORK_PER_ROW)

    def __call__(self, point: Point, tolerance: float) -> Moments:
        """Sweep until no site moves its residual's law by `tolerance` standard deviations."""
        panel = self.panel
        k = panel.z.shape[1]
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


@step
def _combine(
    factors: Factors,
    count: int,
    precision: np.ndarray,
    shift: np.ndarray,
    prior_precision: float,
    scratch: _Scratch,
    mean: np.ndarray,
    cov: np.ndarray,
) -> float:
    """Set `mean` and `cov` from the prior and the sites; return half the log-determinant of cov.

    S = (prior_precision I + sum_j tau_j a_j a_j')^-1,    m = S sum_j a_j (tau_j r_j - nu_j)
    """
    k = len(mean)
    matrix = scratch.matrix
    lower = scratch.lower
    for r in range(k):  # `matrix` becomes S^-1, and `scratch.vector` S^-1 m.
        linear = 0.0
        for j in range(count):
            linear += factors.loading[j, r] * (precision[j] * factors.resid[j] - shift[j])
        scratch.vector[r] = linear
        for c in range(r + 1):
            total = prior_precision if r == c else 0.0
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
            mean[r] += total * scratch.vector[c]
    return -log_det


@inlined
def _residual_law(
    factors: Factors, j: int, mean: np.ndarray, cov: np.ndarray, cov_loading: np.ndarray
) -> tuple[float, float]:
    """Return the mean and variance of factor j's residual, and write S a_j to `cov_loading`.

    m_j = r_j - a_j' m,    v_j = a_j' S a_j
    """
    resid_mean = factors.resid[j]
    resid_var = _LEAST_RESID_VAR
    for r in range(len(mean)):
        total = 0.0
        for c in range(len(mean)):
            total += cov[r, c] * factors.loading[j, c]
        cov_loading[r] = total
        resid_mean -= factors.loading[j, r] * mean[r]
        resid_var += factors.loading[j, r] * total
    return resid_mean, abs(resid_var)


@step
def _sweep(
    factors: Factors,
    count: int,
    precision: np.ndarray,
    shift: np.ndarray,
    cov_loading: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    damping: float,
) -> float:
    """Move each site the fraction `damping` of the way to its update, and m and S with it.

    The update matches the tilted law: tau_j is `Tilted.precision`, and

        nu_j = tau_j c_j - E[psi] / var_ratio.

    Steps d_tau and d_nu change the posterior by rank one. With ``gain = 1 / (1 + d_tau v_j)``,

        m -= gain (d_nu - d_tau m_j) S a_j,    S -= gain d_tau (S a_j) (S a_j)'.

    Returns the largest squared change in a residual's law, scaled up to an undamped step: that of
    its mean in standard deviations, plus the relative one of its precision.
    """
    largest = 0.0
    for j in range(count):
        resid_mean, resid_var = _residual_law(factors, j, mean, cov, cov_loading)
        cavity_mean, cavity_var = cavity(resid_mean, resid_var, precision[j], shift[j])
        tilted = tilt(cavity_mean, cavity_var, factors.slope_above[j], factors.slope_below[j])
        precision_step = damping * (tilted.precision - precision[j])
        shift_step = damping * (
            tilted.precision * cavity_mean - tilted.psi / tilted.var_ratio - shift[j]
        )
        # Written as a sum of positive terms, which cannot cancel.
        gain = 1.0 / (1.0 - damping + damping * resid_var / (cavity_var * tilted.var_ratio))
        move = gain * (shift_step - precision_step * resid_mean)
        for r in range(len(mean)):
            mean[r] -= move * cov_loading[r]
            for c in range(len(mean)):
                cov[r, c] -= gain * precision_step * cov_loading[r] * cov_loading[c]
        precision[j] += precision_step
        shift[j] += shift_step
        change = (move * move * resid_var + (precision_step * resid_var) ** 2) / (damping * damping)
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
    """Bring each group's sites to their fixed point, and take its log-likelihood and score there.

    loglik = log C + (k log(2 pi) + log|S| - prior_precision m'm) / 2
             + sum_j [log Z_j + log(w_j / v_j) / 2 + w_j E[psi_j]^2 / 2]

    E[psi_j] = tau_j m_j - nu_j,    E[psi_j u] = E[psi_j] m - tau_j S a_j
    """
    k = panel.z.shape[1]
    cov_loading = scratch.vector
    prior_precision = 1.0 if panel.normal else _LAPLACE_PRIOR_PRECISION
    for g in range(first, last):
        count = load_factors(panel, point, g, factors)
        rows = panel.offsets[g + 1] - panel.offsets[g]
        precision = sites.precision[sites.offsets[g] :]
        shift = sites.shift[sites.offsets[g] :]
        mean = out.mean[g]
        cov = out.cov[g]
        scores = out.scores[g]

        # Sweep to the fixed point.
        _combine(factors, count, precision, shift, prior_precision, scratch, mean, cov)
        for sweep in range(_MOST_SWEEPS):
            damping = 1.0 if sweep < _UNDAMPED_SWEEPS else math.sqrt(_DAMPING_SCALE / sweep)
            change = _sweep(factors, count, precision, shift, cov_loading, mean, cov, damping)
            if change < tolerance * tolerance:
                break

        # Combine afresh, without the rounding that the rank-one updates gathered.
        loglik = _combine(factors, count, precision, shift, prior_precision, scratch, mean, cov)
        loglik += log_constant(panel, point, g) + 0.5 * k * LOG_2PI
        for r in range(k):
            loglik -= 0.5 * prior_precision * mean[r] * mean[r]

        # Add each factor's term to the log-likelihood, and each row's to the score.
        for j in range(count):
            resid_mean, resid_var = _residual_law(factors, j, mean, cov, cov_loading)
            cavity_mean, cavity_var = cavity(resid_mean, resid_var, precision[j], shift[j])
            tilted = tilt(cavity_mean, cavity_var, factors.slope_above[j], factors.slope_below[j])
            psi = precision[j] * resid_mean - shift[j]
            loglik += tilted.exponent + math.log(tilted.mass * math.sqrt(cavity_var / resid_var))
            loglik += 0.5 * cavity_var * psi * psi
            if j < rows:
                for r in range(k):  # E[psi u] takes the place of S a_j.
                    cov_loading[r] = psi * mean[r] - precision[j] * cov_loading[r]
                row = panel.offsets[g] + j
                add_row_score(panel, row, psi, cov_loading, scores)
                scores[len(scores) - 1] += tilted.penalty - row_weight(panel.row_weights, row)
        out.loglik[g] = loglik

"""The likelihood of a finite mixture of regressions, and EM on it.

In component g, row j of group i has the scaled residual

    t_ijg = (y_ij - w_ij' shared - z_ij' location_g) / sigma.

A vector of parameters holds `shared`, each component's location, log sigma, and the logs of the
masses pi_g, which need not add to one. If covariates predict the class, those logs are the
intercepts of a multinomial logit, and each covariate's slopes in all the components follow them.
Equation numbers are those of Alfò, Salvati and Ranalli (2017); `qmix.solvers.mixture` gives the
notation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import cholesky
from qmix.runtime.compiled import inlined, kernel, step

LEAST_MASS = 1e-12  # Keeps the log of an empty component's mass finite.
_LEAST_POSTERIOR = 1e-9  # A group adds nothing that matters to a component less likely than this.
_RIDGE = 1e-9  # On the normal equations, so that an empty component stays where it is.
_LEAST_SCALE_RATIO = 0.01  # From a poor start the ratio may be zero or negative.
_SHORTEST_STEP = 1e-3  # Of an EM step. If none longer gains, the run is at its maximum.
_FIRST_EXTRAPOLATION = 4.0  # The bound on SQUAREM's step length, until success raises it.
_BOUND_AFTER_FAILURE = 0.25  # Of a step length that overshot, so that the next is well short of it.
_SMALL_GAINS = 2  # In a row, to end a run. One alone may be only a failed extrapolation.
_LOGIT_RIDGE = 1e-9  # For each group. Adding the same to every class's log odds changes nothing.
_LONGEST_LOGIT_STEP = 2.0  # Newton's step overshoots where a mass is near zero.
_LOGIT_GROWTH = 0.5  # Of the largest log odds, added to that bound. Separated classes need it.
_TINY = 1e-300  # Keeps 0 / 0 out of SQUAREM's step length at a fixed point.


class Rows(NamedTuple):
    """Rows sorted by group, with the design in two parts."""

    y: np.ndarray
    w: np.ndarray  # (rows, m): the columns whose coefficients all components share
    z: np.ndarray  # (rows, k)
    offsets: np.ndarray
    weights: np.ndarray  # (groups,)
    v: np.ndarray  # (groups, 1 + r): a column of ones, and the covariates that predict the class


class Loss(NamedTuple):
    """Huber's loss, weighted by q above zero and 1 - q below; or the check loss.

    With a `rounding` above zero it is the check loss, whose kink is filled in by a parabola over
    that half-width. The filled loss is the larger, so its likelihood is a lower bound.
    """

    q: float
    c: float
    rounding: float


class Scratch(NamedTuple):
    """Scratch space, and the groups' posterior probabilities at the latest evaluation."""

    posterior: np.ndarray  # (groups, components)
    resid: np.ndarray  # (the most rows in a group, components): t of the group in hand
    normal: np.ndarray  # The lower triangle of the normal equations.
    lower: np.ndarray  # Their Cholesky factor.
    vectors: np.ndarray  # (5, parameters)
    masses: np.ndarray  # (components,): those of the group in hand, if covariates predict them
    logit_normal: np.ndarray  # The lower triangle of the logit's information.
    logit_lower: np.ndarray  # Its Cholesky factor.

    @classmethod
    def empty(cls, rows: Rows, components: int) -> Scratch:
        """Allocate room for this many components."""
        size = rows.w.shape[1] + components * rows.z.shape[1]
        logit_size = components * rows.v.shape[1]
        return cls(
            np.empty((len(rows.weights), components)),
            np.empty((np.diff(rows.offsets).max(), components)),
            np.empty((size, size)),
            np.empty((size, size)),
            np.empty((5, size + 1 + logit_size)),
            np.empty(components),
            np.empty((logit_size, logit_size)),
            np.empty((logit_size, logit_size)),
        )


@inlined
def _rho(t: float, loss: Loss) -> float:
    """Return the loss at t. It has no branch on t, whose sign cannot be predicted.

    Check loss, rounded over r:   (q - 1/2) t + |t| / 2 + max(r - |t|, 0)^2 / (4 r)
    Huber's, h = min(|t|, c):     (q if t > 0 else 1 - q) h (2 |t| - h)
    """
    size = abs(t)
    if loss.rounding > 0.0:
        inside = max(loss.rounding - size, 0.0)
        return (loss.q - 0.5) * t + 0.5 * size + inside * inside * (0.25 / loss.rounding)
    clipped = min(size, loss.c)
    return (0.5 + math.copysign(1.0, t) * (loss.q - 0.5)) * clipped * (2.0 * size - clipped)


@inlined
def _psi_and_curvature(t: float, loss: Loss) -> tuple[float, float]:
    """Return psi, the loss's slope at t, and the curvature a of the parabola that stands in for it.

    Check loss, rounded over r:   a = 1 / (2 max(|t|, r)),   psi = q - 1/2 + a t
    Huber's:                      a = 2 (q if t > 0 else 1 - q) min(1, c / |t|),   psi = a t
    """
    if loss.rounding > 0.0:
        curvature = 0.5 / max(abs(t), loss.rounding)
        return loss.q - 0.5 + curvature * t, curvature
    curvature = (1.0 + math.copysign(2.0, t) * (loss.q - 0.5)) / max(abs(t) / loss.c, 1.0)
    return curvature * t, curvature


@step
def _group_masses(rows: Rows, params: np.ndarray, group: int, scratch: Scratch) -> None:
    """Fill in a group's own masses, pi_ig ~ exp(v_i' gamma_g). Its posterior gets their logs."""
    components = len(scratch.masses)
    first = len(scratch.normal) + 1
    largest = -math.inf
    for g in range(components):
        log_odds = 0.0
        for j in range(rows.v.shape[1]):
            log_odds += rows.v[group, j] * params[first + j * components + g]
        scratch.posterior[group, g] = log_odds
        largest = log_odds if log_odds > largest else largest
    total = 0.0
    for g in range(components):
        scratch.masses[g] = math.exp(scratch.posterior[group, g] - largest)
        total += scratch.masses[g]
    log_total = largest + math.log(total)
    for g in range(components):
        scratch.masses[g] /= total
        scratch.posterior[group, g] -= log_total


@inlined
def _e_step(rows: Rows, loss: Loss, params: np.ndarray, group: int, scratch: Scratch) -> float:
    """Fill a group's residuals and posterior. Return its log-likelihood, less the constants.

    With f_ig = exp(-sum_j rho(t_ijg)) / sigma^n_i, the group's term of equation 15 is
    ``log sum_g pi_g f_ig``, and equation 20 is ``tau_ig = pi_g f_ig / sum_h pi_h f_ih``.
    """
    m = rows.w.shape[1]
    k = rows.z.shape[1]
    components = scratch.posterior.shape[1]
    scale_index = m + components * k
    first = rows.offsets[group]
    inverse_scale = math.exp(-params[scale_index])
    if rows.v.shape[1] > 1:
        _group_masses(rows, params, group, scratch)
    else:
        for g in range(components):
            scratch.posterior[group, g] = params[scale_index + 1 + g]
    for row in range(first, rows.offsets[group + 1]):
        shared_resid = rows.y[row]
        for i in range(m):
            shared_resid -= rows.w[row, i] * params[i]
        for g in range(components):
            resid = shared_resid
            for i in range(k):
                resid -= rows.z[row, i] * params[m + g * k + i]
            scratch.resid[row - first, g] = resid * inverse_scale
            scratch.posterior[group, g] -= _rho(resid * inverse_scale, loss)
    largest = -math.inf
    total = 0.0
    for g in range(components):
        largest = scratch.posterior[group, g] if scratch.posterior[group, g] > largest else largest
    for g in range(components):
        scratch.posterior[group, g] = math.exp(scratch.posterior[group, g] - largest)
        total += scratch.posterior[group, g]
    for g in range(components):
        scratch.posterior[group, g] /= total
    return largest + math.log(total) - (rows.offsets[group + 1] - first) * params[scale_index]


@step
def _accumulate_logit(rows: Rows, group: int, scratch: Scratch, sums: np.ndarray) -> None:
    """Add a group's score for the log odds to `sums`, and its information to the scratch's.

    score_g = (tau_ig - pi_ig) v_i,    information_gh = pi_ig (1(g = h) - pi_ih) v_i v_i'
    """
    components = len(scratch.masses)
    first = len(scratch.normal) + 1
    for i in range(rows.v.shape[1]):
        weighted = rows.weights[group] * rows.v[group, i]
        for g in range(components):
            index = i * components + g
            sums[first + index] += weighted * (scratch.posterior[group, g] - scratch.masses[g])
            for j in range(i + 1):
                product = weighted * rows.v[group, j] * scratch.masses[g]
                scratch.logit_normal[index, j * components + g] += product
                for h in range(components):
                    scratch.logit_normal[index, j * components + h] -= product * scratch.masses[h]


@step
def _solve(normal: np.ndarray, lower: np.ndarray, values: np.ndarray, first: int) -> None:
    """Solve normal equations in place, for the right side that begins at `values[first]`."""
    size = len(normal)
    cholesky(normal, lower)
    for i in range(size):
        for j in range(i):
            values[first + i] -= lower[i, j] * values[first + j]
        values[first + i] /= lower[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            values[first + i] -= lower[j, i] * values[first + j]
        values[first + i] /= lower[i, i]


@step
def _logit_step(params: np.ndarray, n_groups: float, scratch: Scratch, out: np.ndarray) -> None:
    """Replace the logit's score in `out` by the log odds after one bounded step of Newton's."""
    first = len(scratch.normal) + 1
    for i in range(len(scratch.logit_normal)):
        scratch.logit_normal[i, i] += _LOGIT_RIDGE * n_groups
    _solve(scratch.logit_normal, scratch.logit_lower, out, first)
    longest = _TINY
    largest = 0.0
    for i in range(first, len(out)):
        longest = max(longest, abs(out[i]))
        largest = max(largest, abs(params[i]))
    length = min(1.0, (_LONGEST_LOGIT_STEP + _LOGIT_GROWTH * largest) / longest)
    for i in range(first, len(out)):
        out[i] = params[i] + length * out[i]


@inlined
def _accumulate(rows: Rows, loss: Loss, group: int, scratch: Scratch, sums: np.ndarray) -> None:
    """Add a group, times its weight, to the normal equations and to `sums`.

    With d_ijg the row's columns for `shared` and for location g, the normal equations get
    ``sum_jg tau_ig a_ijg d_ijg d_ijg'``. `sums` is laid out as the parameters are:

        coefficients   sum_jg tau_ig psi(t_ijg) d_ijg      (sigma times equations 21 and 22)
        scale          sum_jg tau_ig psi(t_ijg) t_ijg
        mass g         tau_ig, or with covariates what `_accumulate_logit` adds
    """
    m = rows.w.shape[1]
    k = rows.z.shape[1]
    components = scratch.posterior.shape[1]
    scale_index = m + components * k
    first = rows.offsets[group]
    if rows.v.shape[1] > 1:
        _accumulate_logit(rows, group, scratch, sums)
    else:
        for g in range(components):
            sums[scale_index + 1 + g] += rows.weights[group] * scratch.posterior[group, g]
    for row in range(first, rows.offsets[group + 1]):
        total_psi = 0.0
        total_curvature = 0.0
        for g in range(components):
            weight = rows.weights[group] * scratch.posterior[group, g]
            if weight < _LEAST_POSTERIOR:
                continue
            psi, curvature = _psi_and_curvature(scratch.resid[row - first, g], loss)
            psi = weight * psi
            curvature = weight * curvature
            total_psi = total_psi + psi
            total_curvature = total_curvature + curvature
            sums[scale_index] += psi * scratch.resid[row - first, g]
            for i in range(k):
                index = m + g * k + i
                weighted_z = curvature * rows.z[row, i]
                sums[index] += psi * rows.z[row, i]
                for j in range(m):
                    scratch.normal[index, j] += weighted_z * rows.w[row, j]
                for j in range(i + 1):
                    scratch.normal[index, m + g * k + j] += weighted_z * rows.z[row, j]
        for i in range(m):
            sums[i] += total_psi * rows.w[row, i]
            for j in range(i + 1):
                scratch.normal[i, j] += total_curvature * rows.w[row, i] * rows.w[row, j]


@step
def _em_step(
    rows: Rows, loss: Loss, params: np.ndarray, scratch: Scratch, out: np.ndarray
) -> float:
    """Write the next iterate to `out`, and return the log-likelihood at `params`.

    The M-step is one round of reweighted least squares, from the sums of `_accumulate`:

        coefficients += sigma (sum tau a d d')^-1 sum tau psi d
        sigma *= R under the check loss, or sqrt(R) under Huber's,   R = sum tau psi t / rows
        pi_g = sum_i tau_ig / groups

    R = 1 solves equation 23, and the masses solve equation 24. With covariates, `_logit_step` takes
    the place of that equation.
    """
    size = len(scratch.normal)
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(size):
        for j in range(i + 1):
            scratch.normal[i, j] = _RIDGE if i == j else 0.0
    for i in range(len(scratch.logit_normal)):
        for j in range(len(scratch.logit_normal)):
            scratch.logit_normal[i, j] = 0.0
    loglik = 0.0
    n_rows = 0.0
    n_groups = 0.0
    for group in range(len(rows.weights)):
        loglik += rows.weights[group] * _e_step(rows, loss, params, group, scratch)
        _accumulate(rows, loss, group, scratch, out)
        n_rows += rows.weights[group] * (rows.offsets[group + 1] - rows.offsets[group])
        n_groups += rows.weights[group]

    # The coefficients.
    _solve(scratch.normal, scratch.lower, out, 0)
    for i in range(size):
        out[i] = params[i] + math.exp(params[size]) * out[i]

    # The scale and the masses.
    ratio = out[size] / n_rows if out[size] > _LEAST_SCALE_RATIO * n_rows else _LEAST_SCALE_RATIO
    out[size] = params[size] + (1.0 if loss.rounding > 0.0 else 0.5) * math.log(ratio)
    if rows.v.shape[1] > 1:
        _logit_step(params, n_groups, scratch, out)
        return loglik
    total_mass = 0.0
    for i in range(size + 1, len(out)):
        total_mass += math.exp(params[i])
        out[i] = math.log(out[i] / n_groups + LEAST_MASS)
    return loglik - n_groups * math.log(total_mass)


@kernel
def run_em(
    rows: Rows,
    loss: Loss,
    params: np.ndarray,
    tolerance: float,
    scratch: Scratch,
    trace: np.ndarray,
) -> tuple[int, bool]:
    """Run EM from `params`, in place. Return the rows of `trace` filled, and whether it converged.

    Each row of `trace` gets a log-likelihood and its parameters. Every two steps, from theta_0 to
    theta_1 and theta_2, are extrapolated (SQUAREM: Varadhan and Roland 2008):

        r = theta_1 - theta_0,   v = theta_2 - 2 theta_1 + theta_0,   alpha = |r| / |v|,
        theta = theta_0 + 2 alpha r + alpha^2 v.

    No step that lowers the likelihood is taken.
    """
    # Each point has beside it the iterate that EM takes from there.
    params_next = scratch.vectors[0]
    stepped = scratch.vectors[1]
    stepped_next = scratch.vectors[2]
    extrapolated = scratch.vectors[3]
    extrapolated_next = scratch.vectors[4]
    loglik = _em_step(rows, loss, params, scratch, params_next)
    most_alpha = _FIRST_EXTRAPOLATION
    small_gains = 0
    for iteration in range(len(trace)):
        trace[iteration, 0] = loglik
        for i in range(len(params)):
            trace[iteration, 1 + i] = params[i]
        if small_gains == _SMALL_GAINS or iteration == len(trace) - 1:
            return iteration + 1, small_gains == _SMALL_GAINS

        # EM's own step, halved until it loses nothing.
        stepped_loglik = -math.inf
        length = 1.0
        while not stepped_loglik >= loglik and length > _SHORTEST_STEP:
            for i in range(len(params)):
                stepped[i] = params[i] + length * (params_next[i] - params[i])
            stepped_loglik = _em_step(rows, loss, stepped, scratch, stepped_next)
            length = 0.5 * length
        if not stepped_loglik >= loglik:
            return iteration + 1, math.isfinite(loglik)

        # The extrapolation.
        r_squared = _TINY
        v_squared = _TINY
        for i in range(len(params)):
            r_squared += (stepped[i] - params[i]) ** 2
            v_squared += (stepped_next[i] - 2.0 * stepped[i] + params[i]) ** 2
        alpha = math.sqrt(r_squared / v_squared)
        alpha = 1.0 if alpha < 1.0 else most_alpha if alpha > most_alpha else alpha
        for i in range(len(params)):
            v = stepped_next[i] - 2.0 * stepped[i] + params[i]
            extrapolated[i] = params[i] + alpha * (2.0 * (stepped[i] - params[i]) + alpha * v)
        extrapolated_loglik = _em_step(rows, loss, extrapolated, scratch, extrapolated_next)

        # The better of the two is kept. The bound on alpha falls after a failure.
        accepted = extrapolated_loglik >= stepped_loglik
        if not accepted:
            most_alpha = 1.0 + _BOUND_AFTER_FAILURE * alpha
        elif alpha == most_alpha:
            most_alpha = 2.0 * most_alpha
        for i in range(len(params)):
            params[i] = extrapolated[i] if accepted else stepped[i]
            params_next[i] = extrapolated_next[i] if accepted else stepped_next[i]
        new_loglik = extrapolated_loglik if accepted else stepped_loglik
        small_gains = small_gains + 1 if new_loglik - loglik < tolerance else 0
        loglik = new_loglik
    return 0, False

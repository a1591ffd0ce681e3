"""A mixture's scores and observed information, under Huber's loss."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmix.core.records import Derivatives
from qmix.solvers.mixture import logit
from qmix.solvers.mixture.components import Law
from qmix.solvers.mixture.standard_form import Coordinates, StandardForm
from qmix.solvers.shared.residuals import bandwidth

_DIFFERENCE_STEP = 1e-6  # In standard coordinates: near where rounding and truncation balance.
_LEAST_MASS_SD = 1e-6  # Masses that vary less over the groups, in some direction, are constant.


class _CompleteData(NamedTuple):
    """Each group's derivatives if it is known to belong to one component."""

    score: np.ndarray  # (groups, parameters)
    information: np.ndarray  # (groups, len(indices), len(indices))
    indices: np.ndarray  # Of the shared coefficients, the component's location and log sigma.


def derivatives(form: StandardForm, vector: np.ndarray, law: Law) -> Derivatives:
    """Return the scores and the information, in free coordinates that begin with beta's."""
    scores, information = _observed(form, vector, law)
    change = _fixed_effects_first(form, form.coordinates(vector))
    information = change.T @ information @ change
    p = form.m + form.k
    found = Derivatives(
        scores @ change,
        np.tensordot(form.sample.weights, information, 1),
        _jacobian(form, vector, law, change),
        information[:, :p, :p],
    )
    return _with_mean_masses(form, vector, law, found) if form.r else found


def _with_mean_masses(
    form: StandardForm, vector: np.ndarray, law: Law, found: Derivatives
) -> Derivatives:
    """Add the error of the mean masses that comes from which groups' covariates were drawn.

    Beta is centred under those masses, so it shares that error, as it does in the bootstrap. Each
    principal component of the groups' masses, scaled to variance one, is the score of one more
    parameter, whose information is then the number of groups.
    """
    standard = form.coordinates(vector)
    mean = form.mean_masses(standard)
    deviations = form.group_masses(standard) - mean
    shares = form.rows.weights / form.sample.n_groups
    variances, axes = np.linalg.eigh((deviations.T * shares) @ deviations)
    varying = variances > _LEAST_MASS_SD**2
    sd = np.sqrt(variances[varying])
    axes = axes[:, varying]
    differences = [
        form.mixture(vector, law, mean + step).estimates().vector()
        - form.mixture(vector, law, mean - step).estimates().vector()
        for step in _DIFFERENCE_STEP * axes.T
    ]
    by_mean = np.reshape(differences, (len(sd), len(found.jacobian))).T / (2 * _DIFFERENCE_STEP)
    return Derivatives(
        np.hstack([found.scores, deviations @ axes / sd]),
        linalg.block_diag(found.information, form.sample.weights.sum() * np.eye(len(sd))),
        np.hstack([found.jacobian, by_mean * sd]),
        found.group_information,
    )


def _observed(form: StandardForm, vector: np.ndarray, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's score and observed information, by the entries of `vector`.

    With s_ig and H_ig the complete-data score and information in component g,

        s_i = sum_g tau_ig s_ig,    I_i = sum_g tau_ig (H_ig - s_ig s_ig') + s_i s_i'.

    H_ig is from `_complete_data`, but for the log odds' block, from `logit.information`, which
    takes the place of equation 32.

    Oakes' identity (equation 33) adds, to the expected H, the expected score's derivative through
    the posterior. That term is minus the posterior variance of s_ig, which makes it Louis' too.
    """
    standard = form.coordinates(vector)
    count = len(standard.locations)
    posterior = form.mixture(vector, law).classify(form.sample).posterior
    shared_resid = form.rows.y - form.rows.w @ standard.shared
    window = _curvature_window(form, standard, shared_resid, posterior, law)
    scores = np.zeros((form.sample.n_groups, len(vector)))
    information = np.zeros((form.sample.n_groups, len(vector), len(vector)))
    for g in range(count):
        score, complete, indices = _complete_data(form, standard, shared_resid, g, law, window)
        tau = posterior[:, g, None]
        information[:, indices[:, None], indices] += tau[:, :, None] * complete
        information -= (tau * score)[:, :, None] * score[:, None]
        scores += tau * score
    information += scores[:, :, None] * scores[:, None]
    # The log odds' part of H is the same in every component.
    size = standard.log_odds.size
    information[:, -size:, -size:] += logit.information(form, standard)
    return scores, information


def _curvature_window(
    form: StandardForm,
    standard: Coordinates,
    shared_resid: np.ndarray,
    posterior: np.ndarray,
    law: Law,
) -> float:
    """Return the half-width over which psi' is spread: c, or half a bandwidth if that is more.

    A small c leaves a near kink, and the few rows within it are those that the fit chose.
    """
    assert law.c is not None
    sample = form.sample
    likeliest = sample.by_row(standard.locations[posterior.argmax(axis=1)])
    t = (shared_resid - (form.rows.z * likeliest).sum(axis=1)) / math.exp(standard.log_scale)
    return max(law.c, bandwidth(t, sample.by_row(sample.weights), law.q, len(t)) / 2)


def _complete_data(
    form: StandardForm,
    standard: Coordinates,
    shared_resid: np.ndarray,
    g: int,
    law: Law,
    window: float,
) -> _CompleteData:
    """Return the score (equations 21 to 24) and minus the Hessian (25 to 31) in component g.

    They are taken by log sigma and the log masses, where the paper has sigma and the masses. For
    the scaled residual t_j, let d_j = (w_j / sigma, z_j / sigma, t_j) be minus its gradient, and
    let e pick out log sigma. With u = sum_j psi(t_j) d_j,

        score = u - n_i e,    and (1(h = g) - pi_ih) v_i for the log odds of component h,
        information = sum_j psi'(t_j) d_j d_j' + u e' + e u' - (e' u) e e'.

    That is exact if `window` is c. If it is wider, the sum has c / `window` of psi's slope for each
    row with ``|t_j| <= window``, and the t_j in its d_j is clipped at c.
    """
    assert law.c is not None
    sample = form.sample
    rows = form.rows
    scale = math.exp(standard.log_scale)
    count = len(standard.locations)
    scale_index = form.m + count * form.k
    indices = np.r_[: form.m, form.m + g * form.k + np.arange(form.k), scale_index]

    t = (shared_resid - rows.z @ standard.locations[g]) / scale
    asymmetry = 2 * np.where(t > 0, law.q, 1 - law.q)
    psi = asymmetry * t.clip(-law.c, law.c)
    height = law.c / window if window > law.c else 1.0  # Spreading psi' keeps its integral.
    psi_slope = asymmetry * height * (np.abs(t) <= window)

    d = np.column_stack([rows.w / scale, rows.z / scale, t])
    u = sample.by_group(d * psi[:, None])
    d[:, -1] = t.clip(-law.c, law.c)  # A row beyond c stands in for one within it.
    information = sample.cross(d * psi_slope[:, None], d)
    information[:, -1] += u
    information[:, :-1, -1] += u[:, :-1]

    score = np.zeros((sample.n_groups, scale_index + 1 + standard.log_odds.size))
    score[:, indices] = u
    score[:, scale_index] -= sample.sizes
    score[:, scale_index + 1 :] = logit.score(form, standard, g)
    return _CompleteData(score, information, indices)


def _fixed_effects_first(form: StandardForm, standard: Coordinates) -> np.ndarray:
    """Return a vector's derivative by free coordinates that begin with the fixed effects.

    Those are `shared` and the mean location. The rest leave that mean where it is, and omit the
    location and log odds of the largest component, which the others determine.
    """
    m = form.m
    k = form.k
    masses = form.mean_masses(standard)
    count = len(masses)
    size = len(standard.vector())
    identity = np.eye(size)

    common_shift = np.zeros((size, k))
    common_shift[m : m + count * k] = np.tile(np.eye(k), (count, 1))
    mean_gradient = np.zeros((k, size))
    mean_gradient[:, m : m + count * k] = np.kron(masses, np.eye(k))
    first_logit = size - standard.log_odds.size
    mean_gradient[:, first_logit:] = logit.mean_location_gradient(form, standard)

    largest = int(masses.argmax())
    omitted = np.r_[m + largest * k + np.arange(k), first_logit + largest : size : count]
    rest = np.setdiff1d(np.arange(m, size), omitted)
    mean_preserving = identity - common_shift @ mean_gradient
    return np.hstack([identity[:, :m], common_shift, mean_preserving[:, rest]])


def _jacobian(form: StandardForm, vector: np.ndarray, law: Law, change: np.ndarray) -> np.ndarray:
    """Return the estimates' derivative along each column of `change`, by central differences."""
    differences = [
        form.mixture(vector + step, law).estimates().vector()
        - form.mixture(vector - step, law).estimates().vector()
        for step in _DIFFERENCE_STEP * change.T
    ]
    return np.transpose(differences) / (2 * _DIFFERENCE_STEP)

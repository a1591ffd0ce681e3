"""Each group's likelihood, posterior moments and scores, by importance sampling."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.shared.group import LOG_2PI, Point
from qmix.runtime import threads
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.proposal import (
    PosteriorApproximation,
    Proposal,
    student_points,
    tempered_moments,
    weighted_moments,
)

_CHUNK_CELLS = 16_000  # Rows times draws in one chunk, so that its arrays stay in the cache.
_BATCHES = 4  # Each quarter of the points is a rule by itself, so their spread shows the error.
# In a parameter's units. A forward difference costs one evaluation, but needs a short step.
_FORWARD_STEP = 1e-7
# Moments are tempered for the next proposal unless the draws are many and their weights even.
_MOST_DRAWS_ALWAYS_TEMPERED = 1024
_MOST_SQUARED_WEIGHTS = 0.01  # Their sum: an effective sample size of 100.


class CurveDraws(NamedTuple):
    """The curve at some draws of a chunk's effects."""

    phi: list[np.ndarray]
    eta: np.ndarray  # (rows, draws)
    resid: np.ndarray  # (rows, draws): (y - eta) / sigma
    loss: np.ndarray  # (groups, draws). It is infinite where the curve is not finite.

    @classmethod
    def evaluate(cls, curve: Curve, rows: Sample, point: Point, u: np.ndarray) -> CurveDraws:
        """Evaluate the curve at u, shape (groups, k, draws).

        loss = sum_j rho_q(resid_j),    rho_q(r) = |r| / 2 + (q - 1/2) r

        Any row weight multiplies its row's term.
        """
        phi = curve.parameters(rows, point.beta, rows.effects_by_row(point.root @ u))
        eta = curve.evaluate(rows, phi)
        resid = (rows.y[:, None] - eta) * (1 / point.scale)
        weighted = rows.weighted(resid)
        loss = 0.5 * rows.by_group(np.abs(weighted)) + (point.q - 0.5) * rows.by_group(weighted)
        return cls(phi, eta, resid, np.where(np.isnan(loss), np.inf, loss))

    def slope(self, curve: Curve, rows: Sample, index: int) -> np.ndarray:
        """Return d eta / d phi for one element of phi, with zero where there is none."""
        step = _FORWARD_STEP * curve.units[index]
        slope = (curve.shifted(rows, self.phi, index, step) - self.eta) * (1 / step)
        return slope if np.isfinite(slope.sum()) else np.where(np.isfinite(slope), slope, 0.0)


def chunks(sample: Sample, draws: int) -> Iterator[tuple[slice, Sample]]:
    """Yield runs of groups that are small enough to hold with this many draws."""
    for groups in threads.by_rows(sample.offsets, max(_CHUNK_CELLS // draws, 1)):
        yield slice(groups.start, groups.stop), sample.part(groups)


class GroupIntegrals(NamedTuple):
    """The result of one pass over the groups."""

    loglik: np.ndarray  # (groups,)
    batch_errors: np.ndarray  # (groups, batches): each batch's likelihood over their mean, less one
    mean: np.ndarray  # (groups, k): the posterior mean of u
    cov: np.ndarray  # (groups, k, k)
    next_mean: np.ndarray  # The moments that the next proposal should have.
    next_cov: np.ndarray
    by_beta: np.ndarray  # (groups, p): the scores
    by_effects: np.ndarray  # (groups, k): for a shift of b. Only the control variates use it.
    by_root: np.ndarray  # (groups, k, k)
    by_log_scale: np.ndarray  # (groups,)

    @classmethod
    def zeros(cls, n_groups: int, p: int, k: int) -> GroupIntegrals:
        """Allocate the arrays."""
        return cls(
            loglik=np.zeros(n_groups),
            batch_errors=np.zeros((n_groups, _BATCHES)),
            mean=np.zeros((n_groups, k)),
            cov=np.zeros((n_groups, k, k)),
            next_mean=np.zeros((n_groups, k)),
            next_cov=np.zeros((n_groups, k, k)),
            by_beta=np.zeros((n_groups, p)),
            by_effects=np.zeros((n_groups, k)),
            by_root=np.zeros((n_groups, k, k)),
            by_log_scale=np.zeros(n_groups),
        )

    @property
    def can_adapt(self) -> bool:
        """Whether the moments for the next proposal are finite."""
        return bool(np.isfinite(self.next_mean.sum() + self.next_cov.sum()))

    def error(self, weights: np.ndarray) -> float:
        """Return the standard error of the total log-likelihood, from the spread of the batches.

        All groups use the same points, so their errors may add up or be independent. To be
        cautious, the larger of the two variances is taken.
        """
        of_total = ((weights @ self.batch_errors) ** 2).sum()
        if_independent = (weights**2 @ self.batch_errors**2).sum()
        return float(np.sqrt(max(of_total, if_independent) / (_BATCHES * (_BATCHES - 1))))


def integrate(
    curve: Curve,
    sample: Sample,
    point: Point,
    approximation: PosteriorApproximation,
    count: int,
    scores: bool,
) -> GroupIntegrals:
    """Integrate every group with `count` draws. Without `scores`, those are left at zero.

    This is Galarza's equation 21, on the fixed points u_m = mean + shape v_m with weights a_m:

        f(y_i) = |shape| sum_m a_m N(u_m; 0, I) prod_j f(y_ij | b = L u_m)

    The terms of that sum, scaled to add up to one, weigh the draws in every posterior mean.
    """
    k = len(point.root)
    proposal = approximation.proposal(point)
    v, log_rule_weights = student_points(k, count)
    out = GroupIntegrals.zeros(sample.n_groups, len(point.beta), k)
    for groups, rows in chunks(sample, count):
        u = proposal.draws(groups, v)
        draws = CurveDraws.evaluate(curve, rows, point, u)
        log_weights = log_rule_weights - draws.loss - 0.5 * np.einsum("gkm,gkm->gm", u, u)
        weights, out.loglik[groups] = _normalize(log_weights)
        out.batch_errors[groups] = weights.reshape(len(u), _BATCHES, -1).sum(axis=2) * _BATCHES - 1
        moments = weighted_moments(v, weights)
        out.mean[groups], out.cov[groups] = moments
        if _needs_tempering(weights):
            moments = tempered_moments(v, log_weights)
        out.next_mean[groups], out.next_cov[groups] = moments
        if scores:
            _fill_scores(out, groups, curve, rows, point, u, draws, weights)
    # So far the moments are of v, and the likelihood lacks the factors that all draws share.
    for mean, cov in ((out.mean, out.cov), (out.next_mean, out.next_cov)):
        mean[:] = proposal.mean_of_u(mean)
        cov[:] = proposal.cov_of_u(cov)
    out.loglik[:] += np.linalg.slogdet(proposal.shape)[1] - 0.5 * k * LOG_2PI
    out.loglik[:] += sample.weighted_sizes * np.log(point.q * (1 - point.q) / point.scale)
    if scores:
        _subtract_control_variates(out, point.root, approximation, proposal)
    return out


def _normalize(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's weights scaled to add up to one, and the log of what they added up to."""
    largest = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    return weights, (largest + np.log(total))[:, 0]


def _needs_tempering(weights: np.ndarray) -> bool:
    few_draws = weights.shape[1] <= _MOST_DRAWS_ALWAYS_TEMPERED
    return few_draws or (weights**2).sum(axis=1).max() > _MOST_SQUARED_WEIGHTS


def _fill_scores(
    out: GroupIntegrals,
    groups: slice,
    curve: Curve,
    rows: Sample,
    point: Point,
    u: np.ndarray,
    draws: CurveDraws,
    weights: np.ndarray,
) -> None:
    """Write a chunk's scores, which are posterior means of the complete-data scores.

    With s_j = (q - [y_j < eta_j]) / sigma, the score of row j for its location:

        by beta       = E[sum_j s_j d eta_j / d beta]
        by b          = E[sum_j s_j d eta_j / d b]
        by L          = E[sum_j s_j (d eta_j / d b) u']
        by log(sigma) = E[loss] - the number of rows
    """
    mean_loss = (weights * np.where(weights > 0, draws.loss, 0)).sum(axis=1)
    out.by_log_scale[groups] = mean_loss - rows.weighted_sizes
    by_eta = rows.weighted(rows.by_row(weights / point.scale)) * (point.q - (draws.resid < 0))
    for index in range(len(curve.units)):
        by_phi = by_eta * draws.slope(curve, rows, index)
        fixed = curve.x_owner == index
        out.by_beta[groups, fixed] = rows.by_group(rows.x[:, fixed] * by_phi.sum(axis=1)[:, None])
        for effect in np.flatnonzero(curve.z_owner == index):
            by_effect = rows.by_group(by_phi * rows.z[:, effect, None])
            out.by_effects[groups, effect] = by_effect.sum(axis=1)
            out.by_root[groups, effect] = (u @ by_effect[:, :, None])[:, :, 0]


def _subtract_control_variates(
    out: GroupIntegrals, root: np.ndarray, approximation: PosteriorApproximation, proposal: Proposal
) -> None:
    """Take most of the noise out of the scores.

    The log-posterior's gradient g(u) has E[g] = 0 and E[g u'] + I = 0 (Stein's identities). What
    the draws leave of those is noise, and the linearized model says how much of it each score has:

        by beta -= w X'Z L linear_cov E[g]
        by L    -= w Z'Z L linear_cov (E[g u'] + I)
    """
    first_noise = out.by_effects @ root - out.mean
    mean_outer = out.mean[:, :, None] * out.mean[:, None]
    second_noise = root.T @ out.by_root - out.cov - mean_outer + np.eye(len(root))
    gain = root @ proposal.linear_cov
    xz_information = approximation.zx_information.transpose(0, 2, 1)
    out.by_beta[:] -= (xz_information @ gain @ first_noise[:, :, None])[:, :, 0]
    out.by_root[:] -= approximation.z_information @ gain @ second_noise

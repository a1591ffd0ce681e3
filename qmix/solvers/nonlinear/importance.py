"""Each group's likelihood, posterior moments and scores, by importance sampling."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.curves.sweep import Draws
from qmix.integrals.curves.weighing import Sums, weigh
from qmix.integrals.shared.group import LOG_2PI, Point
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.draws import Sweeper
from qmix.solvers.nonlinear.proposal import (
    PosteriorApproximation,
    Proposal,
    cautious_cov,
    enough_draws,
    student_points,
    tempered_moments,
)

_BATCHES = 4  # Each quarter of the points is a rule by itself, so their spread shows the error.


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

    @property
    def can_adapt(self) -> bool:
        """Whether the moments for the next proposal are finite."""
        return bool(np.isfinite(self.next_mean.sum() + self.next_cov.sum()))

    def error_parts(self, weights: np.ndarray) -> np.ndarray:
        """Return each group's part in the variance of the total log-likelihood, from the batches.

        All groups use the same points, so their errors may add up or be independent. To be
        cautious, the larger of the two variances is taken.
        """
        errors = weights[:, None] * self.batch_errors
        of_total = errors @ errors.sum(axis=0)
        if_independent = (errors**2).sum(axis=1)
        return max(of_total, if_independent, key=np.sum) / (_BATCHES * (_BATCHES - 1))


def integrate(
    curve: Curve,
    sample: Sample,
    point: Point,
    approximation: PosteriorApproximation,
    counts: int | np.ndarray,
    scores: bool,
) -> GroupIntegrals:
    """Integrate each group with its count of draws. Without `scores`, those are left at zero.

    This is Galarza's equation 21, on the fixed points u_m = mean + shape v_m with weights a_m:

        f(y_i) = |shape| sum_m a_m N(u_m; 0, I) prod_j f(y_ij | b = L u_m)

    The terms of that sum, scaled to add up to one, weigh the draws in every posterior mean. The
    scores are such means, of those in `qmix.integrals.curves.sweep`:

        by beta, by b = E[score],    by L = E[(score by b) u'],    by log(sigma) = E[loss] - rows
    """
    p = len(point.beta)
    k = len(point.root)
    proposal = approximation.proposal(point)
    sums, tempered = _sums(curve, sample, point, proposal, counts, scores)
    cov = sums.second - sums.mean[:, :, None] * sums.mean[:, None]
    next_mean = sums.mean.copy()
    next_cov = cautious_cov(cov, 1 / sums.squares)
    for groups, *moments in tempered:
        next_mean[groups], next_cov[groups] = moments
    loglik = sums.log_total + np.linalg.slogdet(proposal.shape)[1] - 0.5 * k * LOG_2PI
    loglik += sample.weighted_sizes * np.log(point.q * (1 - point.q) / point.scale)
    by_effects = sums.scores[:, p:]
    out = GroupIntegrals(
        loglik=loglik,
        batch_errors=sums.batches * _BATCHES - 1,
        mean=proposal.mean_of_u(sums.mean),
        cov=proposal.cov_of_u(cov),
        next_mean=proposal.mean_of_u(next_mean),
        next_cov=proposal.cov_of_u(next_cov),
        by_beta=sums.scores[:, :p],
        by_effects=by_effects,
        by_root=by_effects[:, :, None] * proposal.mean[:, None]
        + sums.by_points @ proposal.shape.mT,
        by_log_scale=sums.loss - sample.weighted_sizes,
    )
    if scores:
        _subtract_control_variates(out, point.root, approximation, proposal)
    return out


def _sums(
    curve: Curve,
    sample: Sample,
    point: Point,
    proposal: Proposal,
    counts: int | np.ndarray,
    scores: bool,
) -> tuple[Sums, list[tuple[np.ndarray, ...]]]:
    """Return the sums over the draws, and the tempered moments of groups with uneven weights."""
    k = len(point.root)
    sweeper = Sweeper(curve, sample, point, scores)
    sums = Sums.zeros(sample.n_groups, len(point.beta), k, _BATCHES)
    tempered: list[tuple[np.ndarray, ...]] = []

    def add(u: Draws, log_rule: np.ndarray, groups: np.ndarray, swept: np.ndarray) -> None:
        work = np.empty((3 + k, len(log_rule)))
        work[0] = 1
        weigh(u, log_rule, groups, swept, work, sums)
        uneven = sums.squares[groups] * enough_draws(k, len(log_rule)) > 1
        if uneven.any():
            tempered.append((groups[uneven], *tempered_moments(u.points[0], swept[uneven, 0])))

    counts = np.broadcast_to(counts, sample.n_groups)
    for count in np.unique(counts).tolist():
        v, log_rule = student_points(k, count)
        u = Draws(np.ascontiguousarray(proposal.mean), proposal.shape, v[None])
        effects = Draws(u.centre @ point.root.T, point.root @ u.shape, u.points)
        sweeper.for_each_chunk(effects, np.flatnonzero(counts == count), partial(add, u, log_rule))
    return sums, tempered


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

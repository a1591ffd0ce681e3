"""The peaks of a group's posterior. Draws around one would never show another.

A curve that is not monotone in an effect, such as a wave, can fit a group in several ways.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.integrals.shared.group import LOG_2PI, Point
from qmix.runtime import threads
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.draws import Sweeper
from qmix.solvers.nonlinear.importance import GroupIntegrals, integrate
from qmix.solvers.nonlinear.modes import SmoothedLoss, find_modes
from qmix.solvers.nonlinear.proposal import (
    PosteriorApproximation,
    student_log_density,
    student_points,
    symmetric_root,
)

MODE_TOLERANCE = 0.05  # Of the log-posterior. It is rough, for a mode that is only a start.
_PRIOR_POINTS = 128  # They cost about as much as one evaluation of the likelihood.
_ROWS_AT_ONCE = 4000  # It bounds the memory.
_PRIOR_INFLATION = 1.25  # Of the points' spread, since the prior is itself only an estimate.
_MOST_CANDIDATES = 6  # Only the highest points are tested for a valley, which costs evaluations.
_PATH_FRACTIONS = np.array([0.25, 0.5, 0.75])  # Where a valley is sought, from the known peak.
_LEAST_VALLEY_DEPTH = 1  # Of the log-posterior, so that a ripple does not count.
_LEAST_SEPARATION = 4.0  # In posterior SDs. The proposal's own draws cover anything nearer.
_CELLS_FOR_BOTH = 2**21  # Rows times draws, around each of two peaks,
_DRAWS_FOR_BOTH = (2**7, 2**15)  # with the draws kept between these.
_ADAPTATIONS = 3  # A proposal from the mode alone has only the linearized model's shape.


def approximation_at_mode(
    curve: Curve, sample: Sample, point: Point, start: np.ndarray
) -> PosteriorApproximation:
    """Approximate each group's posterior at the mode that lies uphill of its u in `start`.

    The kink is smoothed over omega = sigma / (q (1 - q)), which gives the parabola the curvature
    of a row's Fisher information. `find_modes` has no sigma, so it works on sqrt(sigma) u: its
    penalized loss is then sigma times the negative log-posterior.
    """
    loss = SmoothedLoss(point.q, point.scale / (point.q * (1 - point.q)))
    factor = np.sqrt(point.scale)
    tolerance = MODE_TOLERANCE * point.scale
    modes = find_modes(
        curve, sample, point.beta, point.root / factor, loss, start * factor, tolerance
    )
    return PosteriorApproximation.from_moments(curve, sample, point, modes.u / factor, None)


class SecondPeaks(NamedTuple):
    """The groups that have a second peak, and its moments of u."""

    groups: np.ndarray
    loglik: np.ndarray  # Of that peak alone.
    mean: np.ndarray
    cov: np.ndarray

    def swapped(self, chosen: np.ndarray, known: GroupIntegrals) -> SecondPeaks:
        """Return the same, with the `known` peak in place of each one that is `chosen`."""
        loglik, mean, cov = (each.copy() for each in self[1:])
        groups = self.groups[chosen]
        loglik[chosen] = known.loglik[groups]
        mean[chosen] = known.next_mean[groups]
        cov[chosen] = known.next_cov[groups]
        return SecondPeaks(self.groups, loglik, mean, cov)

    def take(self, chosen: np.ndarray) -> SecondPeaks:
        """Return those of some of the groups."""
        return SecondPeaks(*(each[chosen] for each in self))


def second_peaks(
    curve: Curve, sample: Sample, point: Point, known: PosteriorApproximation, count: int
) -> SecondPeaks | None:
    """Look over the whole prior for peaks apart from the `known` ones, and integrate them."""
    mean, shape, _ = known.proposal(point)
    whitener = np.linalg.inv(shape)
    starts = np.concatenate(
        [
            _start_beyond_valley(curve, sample.part(groups), point, mean[groups], whitener[groups])
            for groups in threads.by_rows(sample.offsets, _ROWS_AT_ONCE)
        ]
    )
    has_start = np.isfinite(starts[:, 0])
    if not has_start.any():
        return None
    subsample = sample.reweighted(1.0 * has_start)
    approximation = approximation_at_mode(curve, subsample, point, starts[has_start])
    for _ in range(_ADAPTATIONS):
        integrals = integrate(curve, subsample, point, approximation, count, scores=False)
        if not integrals.can_adapt:
            break
        approximation = PosteriorApproximation.from_moments(
            curve, subsample, point, integrals.next_mean, integrals.next_cov
        )
    # A start on a bent ridge comes back to the peak that is known.
    gap = (integrals.mean - mean[has_start])[:, :, None]
    distinct = np.linalg.norm(whitener[has_start] @ gap, axis=(1, 2)) > _LEAST_SEPARATION
    distinct &= np.isfinite(integrals.loglik)
    return SecondPeaks(
        groups=np.flatnonzero(has_start)[distinct],
        loglik=integrals.loglik[distinct],
        mean=integrals.next_mean[distinct],
        cov=integrals.next_cov[distinct],
    )


def loglik_of_both(
    curve: Curve, sample: Sample, point: Point, known: PosteriorApproximation, peaks: SecondPeaks
) -> np.ndarray:
    """Return the log-likelihood of the groups that have two peaks, from draws around both.

    The draws of the two proposals g_1 and g_2 are weighed by their mixture (Veach and Guibas
    1995), so that ground which both reach is counted once:

        f(y_i) = sum over both rules of a_m g(u_m) f(y_i, u_m) / (g_1(u_m) + g_2(u_m))
    """
    k = len(point.root)
    rows = sample.reweighted(1.0 * np.isin(np.arange(sample.n_groups), peaks.groups))
    count = 2 ** int(np.log2(np.clip(_CELLS_FOR_BOTH / len(rows.y), *_DRAWS_FOR_BOTH)))
    v, log_rule = student_points(k, count)
    first = known.proposal(point)
    means = np.stack([first.mean[peaks.groups], peaks.mean])[..., None]
    shapes = np.stack([first.shape[peaks.groups], symmetric_root(peaks.cov)])
    u = np.concatenate(means + shapes @ v, axis=2)
    log_densities = student_log_density(np.linalg.inv(shapes) @ (u - means))
    log_mixture = np.logaddexp(*(log_densities - np.linalg.slogdet(shapes)[1][..., None]))
    log_joint = -Sweeper(curve, rows, point, scores=False).losses(u) - 0.5 * (u**2).sum(axis=1)
    log_weights = np.tile(log_rule + student_log_density(v), 2) + log_joint - log_mixture
    constant = rows.weighted_sizes * np.log(point.q * (1 - point.q) / point.scale) - k * LOG_2PI / 2
    return special.logsumexp(log_weights, axis=1) + constant


def _start_beyond_valley(
    curve: Curve, rows: Sample, point: Point, mean: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """Return each group's highest point that a valley parts from its known peak, or NaN."""
    sweeper = Sweeper(curve, rows, point, scores=False)

    def log_posterior(u: np.ndarray) -> np.ndarray:
        return -sweeper.losses(u) - 0.5 * (u**2).sum(axis=1)

    n_groups, k = mean.shape
    peak = mean[:, :, None]
    points = _PRIOR_INFLATION * student_points(k, _PRIOR_POINTS)[0][None]
    gaps = whitener @ (points - peak)
    distant = np.einsum("gkm,gkm->gm", gaps, gaps) > _LEAST_SEPARATION**2
    heights = np.where(distant, log_posterior(points), -np.inf)

    highest = np.argsort(-heights, axis=1, kind="stable")[:, :_MOST_CANDIDATES]
    candidates = np.take_along_axis(points, highest[:, None], 2)
    heights = np.take_along_axis(heights, highest, 1)

    paths = peak[..., None] + (candidates - peak)[..., None] * _PATH_FRACTIONS
    path_heights = log_posterior(paths.reshape(n_groups, k, -1))
    valleys = path_heights.reshape(n_groups, _MOST_CANDIDATES, -1).min(axis=2)
    parted = valleys < heights - _LEAST_VALLEY_DEPTH
    chosen = candidates[np.arange(n_groups), :, parted.argmax(axis=1)]
    return np.where(parted.any(axis=1)[:, None], chosen, np.nan)

"""Other peaks of a group's posterior, which draws around one peak would never show.

A curve that is not monotone in an effect, such as a wave, can fit a group in several ways.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.importance import Draws, Guide, chunks, fixed_draws, integrate
from qmix.solvers.nonlinear.modes import Smoothed, find_modes

_SCOUTS = 128
_LEADS = 6
_BETWEEN = np.array([0.25, 0.5, 0.75])
_APART = 4.0  # In posterior standard deviations.


def climbed(curve: Curve, sample: Sample, point: Point, start: np.ndarray) -> Guide:
    """Return a guide to the peak that lies uphill of each group's `start`."""
    loss, fold = Smoothed(point.q, point.scale / (point.q * (1 - point.q))), np.sqrt(point.scale)
    modes = find_modes(
        curve, sample, point.beta, point.root / fold, loss, start * fold, 0.05 * point.scale
    )
    return Guide.around(curve, sample, point, modes.u / fold, None)


class Rivals(NamedTuple):
    """The groups that have a second peak, and its moments of u."""

    groups: np.ndarray
    loglik: np.ndarray  # Of that peak alone.
    mean: np.ndarray
    cov: np.ndarray


def rivals(curve: Curve, sample: Sample, point: Point, guide: Guide, count: int) -> Rivals | None:
    """Look over the whole prior for peaks apart from the guide's, and integrate them."""
    mean, shape, _ = guide.proposal(point)
    whiten = np.linalg.inv(shape)
    leads = np.concatenate(
        [_lead(curve, rows, point, mean[at], whiten[at]) for at, rows in chunks(sample, _SCOUTS)]
    )
    if not (led := np.isfinite(leads[:, 0])).any():
        return None
    part = sample.reweighted(1.0 * led)
    other = climbed(curve, part, point, leads[led])
    for _ in range(3):
        found = integrate(curve, part, point, other, count, scores=False)
        if not np.isfinite(found.next_mean.sum() + found.next_cov.sum()):
            break
        other = Guide.around(curve, part, point, found.next_mean, found.next_cov)
    # A lead on a bent ridge comes back to the peak that is known.
    gap = (found.mean - mean[led])[:, :, None]
    apart = np.linalg.norm(whiten[led] @ gap, axis=(1, 2)) > _APART
    apart &= np.isfinite(found.loglik)
    parts = np.flatnonzero(led), found.loglik, found.next_mean, found.next_cov
    return Rivals(*(each[apart] for each in parts))


def _lead(
    curve: Curve, rows: Sample, point: Point, mean: np.ndarray, whiten: np.ndarray
) -> np.ndarray:
    """Return each group's highest scout that a valley parts from its peak, or NaN."""

    def height(u: np.ndarray) -> np.ndarray:
        return -Draws.at(curve, rows, point, u).loss - 0.5 * (u**2).sum(axis=1)

    (groups, k), centre = mean.shape, mean[:, :, None]
    scouts = np.broadcast_to(1.25 * fixed_draws(k, _SCOUTS)[0], (groups, k, _SCOUTS))
    outside = np.linalg.norm(whiten @ (scouts - centre), axis=1) > _APART
    heights = np.where(outside, height(scouts), -np.inf)
    best = np.argsort(-heights, axis=1, kind="stable")[:, :_LEADS]
    leads, heights = (
        np.take_along_axis(scouts, best[:, None], 2),
        np.take_along_axis(heights, best, 1),
    )
    paths = centre[..., None] + (leads - centre)[..., None] * _BETWEEN
    floors = height(paths.reshape(groups, k, -1)).reshape(groups, _LEADS, -1).min(axis=2)
    parted = floors < heights - 1
    chosen = leads[np.arange(groups), :, parted.argmax(axis=1)]
    return np.where(parted.any(axis=1)[:, None], chosen, np.nan)

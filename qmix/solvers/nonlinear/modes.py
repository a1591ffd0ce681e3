"""Each group's most probable effects under a curve, by Gauss-Newton steps on a smoothed loss."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.solvers.nonlinear.curve import Curve, Slopes

_LENGTHS = 0.4 ** np.arange(10)  # Every step is tried at all these lengths at once.


class Smoothed(NamedTuple):
    """The check loss with a parabola in place of its kink, over a width omega (Chen 2007)."""

    q: float
    omega: float

    def pull(self, resid: np.ndarray) -> np.ndarray:
        """Return the loss's derivative."""
        return (resid / self.omega).clip(self.q - 1, self.q)

    def __call__(self, resid: np.ndarray) -> np.ndarray:
        """Return the loss."""
        pull = self.pull(resid)
        return pull * (resid - 0.5 * self.omega * pull)

    def curvature(self, resid: np.ndarray) -> np.ndarray:
        """Return the loss's second derivative."""
        return (self.pull(resid) == resid / self.omega) / self.omega


class Modes(NamedTuple):
    """The modes u, for effects ``root @ u``."""

    u: np.ndarray  # (groups, k)
    cost: np.ndarray  # (groups,): the smoothed loss plus half the square of u
    resid: np.ndarray
    slopes: Slopes


def find_modes(
    curve: Curve,
    sample: Sample,
    beta: np.ndarray,
    root: np.ndarray,
    loss: Smoothed,
    u: np.ndarray,
    tolerance: float,
) -> Modes:
    """Minimize each group's cost from `u`, until no step gains `tolerance`."""
    everyone = np.arange(len(u))
    for turn in range(30):
        slopes = curve.slopes(sample, beta, sample.by_row(u @ root.T))
        resid, loading = sample.y - slopes.value, slopes.by_effects @ root
        cost = sample.by_group(loss(resid)) + 0.5 * (u**2).sum(axis=1)
        if turn == 0 and (lost := ~np.isfinite(cost)).any() and u[lost].any():
            return find_modes(curve, sample, beta, root, loss, u * ~lost[:, None], tolerance)
        gradient = sample.by_group(loading * loss.pull(resid)[:, None]) - u
        hessian = sample.cross(loading * loss.curvature(resid)[:, None], loading) + np.eye(
            len(root)
        )
        step = np.linalg.solve(hessian, np.nan_to_num(gradient)[:, :, None])
        if turn == 29 or not (gradient * step[:, :, 0]).sum(axis=1).max() > tolerance:
            break
        trials = u[:, :, None] + step * _LENGTHS
        curves = curve.at(
            sample, curve.parameters(sample, beta, sample.effects_by_row(root @ trials))
        )
        costs = sample.by_group(loss(sample.y[:, None] - curves)) + 0.5 * (trials**2).sum(axis=1)
        best = np.where(np.isnan(costs), np.inf, costs).argmin(axis=1)
        if not (gain := cost - costs[everyone, best] > 0.01 * tolerance).any():
            break
        u = np.where(gain[:, None], trials[everyone, :, best], u)
    return Modes(u, cost, resid, slopes)

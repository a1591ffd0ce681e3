"""The integrals along a search, where the parameters change a little at a time.

Where effects are much larger than errors, a small change in the parameters takes a posterior far
from its lattice, and a score is a small difference of large terms. So the placements move with the
parameters as they would if the errors were normal, and the scores allow for that move.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.normal_mixture.lattice import Placements, lattice
from qmix.integrals.normal_mixture.likelihood import group_moments
from qmix.integrals.normal_mixture.rows import Panel, Parameters
from qmix.integrals.shared.group import Moments


class Integrals(NamedTuple):
    """The integrals at one point. The scores end with those by the entries of L."""

    parameters: Parameters
    placements: Placements
    moments: Moments


class Integrator:
    """The integrals of one panel.

    `zz` and `zx` are each group's Z'Z and Z'X, and tau, the `precision`, is about one over the
    errors' variance.
    """

    def __init__(self, panel: Panel, zz: np.ndarray, zx: np.ndarray, precision: float) -> None:
        self.panel = panel
        self._zz = precision * zz
        self._zx = precision * zx
        self._last_gain = (np.zeros(0), np.zeros(0))  # With its root. Each point needs it twice.

    def __call__(
        self, parameters: Parameters, level: int, placements: Placements, move: bool
    ) -> Integrals:
        """Integrate. With `move`, placements that have lost their posterior follow it, in place."""
        grid = lattice(len(parameters.root), level)
        moments = group_moments(self.panel, parameters, grid, placements, move)
        scores = self._corrected_scores(parameters, moments)
        return Integrals(parameters, placements, moments._replace(scores=scores))

    def placements_for(self, parameters: Parameters, near: Integrals) -> Placements:
        """Return the placements of a point `near` these parameters, moved to suit them.

        With m the mixture's mean line, and d a change from that point,

            d centre = -G tau (Z'X dm + Z'Z dL centre)
        """
        old = near.parameters
        centre, shape = near.placements
        mean_change = (
            np.exp(parameters.log_masses) @ parameters.means - np.exp(old.log_masses) @ old.means
        )
        effects_change = centre @ (parameters.root - old.root).T
        change = self._zx @ mean_change + np.einsum("gij,gj->gi", self._zz, effects_change)
        gain = self._gain(parameters.root)
        return Placements(centre - np.einsum("gij,gj->gi", gain, change), shape.copy())

    def _gain(self, root: np.ndarray) -> np.ndarray:
        """Return each group's ``G = (I + tau L' Z'Z L)^-1 L'``."""
        last_root, gain = self._last_gain
        if not np.array_equal(root, last_root):
            k = len(root)
            both_sides = self._zz.reshape(-1, k * k) @ np.kron(root, root)
            inverse = _inverses(np.eye(k) + both_sides.reshape(-1, k, k))
            gain = (inverse.reshape(-1, k) @ root.T).reshape(-1, k, k)
            self._last_gain = (root.copy(), gain)
        return gain

    def _corrected_scores(self, parameters: Parameters, moments: Moments) -> np.ndarray:
        """Subtract two control variates from the scores, in place, and drop those by a shift.

        With g the gradient of the rows' log-likelihood by u, Stein's identity makes both of these
        zero but for the lattice's error:

            first = E[g - u],  second = E[(g - u) u'] + I

        The score by mu_c loses ``pi_c first' G tau Z'X``, and that by L ``tau Z'Z G' second``.
        """
        root = parameters.root
        scores = moments.scores
        mean = moments.mean
        groups, k = mean.shape
        entries = slice(-k * (k + 1), -k)
        by_root = scores[:, entries].reshape(groups, k, k)
        first = scores[:, -k:] @ root - mean
        second = root.T @ by_root - moments.cov - mean[:, :, None] * mean[:, None] + np.eye(k)
        gain = self._gain(root)
        on_mean_line = np.einsum("gi,gip->gp", np.einsum("gi,gij->gj", first, gain), self._zx)
        on_means = np.exp(parameters.log_masses)[:, None] * on_mean_line[:, None]
        scores[:, : parameters.means.size] -= on_means.reshape(groups, -1)
        scores[:, entries] -= (self._zz @ gain.mT @ second).reshape(groups, -1)
        return scores[:, :-k]


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices by Gauss-Jordan sweeps, which take all of them at once."""
    swept = matrices.transpose(1, 2, 0).copy()
    for i in range(len(swept)):
        pivot = swept[i, i].copy()
        column = swept[:, i].copy()
        row = swept[i] / pivot
        swept -= column[:, None] * row
        swept[i] = row
        swept[:, i] = -column / pivot
        swept[i, i] = 1 / pivot
    return np.ascontiguousarray(swept.transpose(2, 0, 1))

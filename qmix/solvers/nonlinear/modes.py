"""Each group's conditional mode, by Gauss-Newton steps on a smoothed loss (Geraci 2019)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.solvers.nonlinear.curve import Curve, Slopes

# Groups need different lengths, so every step is tried at all of these at once.
_STEP_LENGTHS = 0.4 ** np.arange(10)
_MOST_ITERATIONS = 30  # One slow group would otherwise hold up all the others.
_LEAST_GAIN = 0.01  # Of the tolerance. A group whose step gains less stays where it is.


class SmoothedLoss(NamedTuple):
    """The check loss with a parabola in place of its kink, over a width omega (Chen 2007).

    This is Geraci's kappa, which his equations 7 and 8 write with matrices:

        kappa(r) = r^2 / (2 omega)                   if (q - 1) omega <= r <= q omega
                   q r - q^2 omega / 2               above
                   (q - 1) r - (q - 1)^2 omega / 2   below
    """

    q: float
    omega: float

    def __call__(self, resid: np.ndarray) -> np.ndarray:
        """Return kappa(r) = kappa'(r) (r - omega kappa'(r) / 2)."""
        derivative = self.derivative(resid)
        return derivative * (resid - 0.5 * self.omega * derivative)

    def derivative(self, resid: np.ndarray) -> np.ndarray:
        """Return kappa'(r): r / omega, held between q - 1 and q."""
        return (resid / self.omega).clip(self.q - 1, self.q)

    def curvature(self, resid: np.ndarray) -> np.ndarray:
        """Return kappa''(r): 1 / omega on the parabola, and zero off it."""
        return (self.derivative(resid) == resid / self.omega) / self.omega


class Modes(NamedTuple):
    """The modes u, for effects ``root @ u``, and the curve there."""

    u: np.ndarray  # (groups, k)
    penalized_loss: np.ndarray  # (groups,): half of Geraci's h
    resid: np.ndarray  # (rows,)
    slopes: Slopes


def find_modes(
    curve: Curve,
    sample: Sample,
    beta: np.ndarray,
    root: np.ndarray,
    loss: SmoothedLoss,
    u: np.ndarray,
    tolerance: float,
) -> Modes:
    """Minimize each group's penalized loss from `u`, until no step promises `tolerance`.

    With b = root u and J = d eta / d u, these are halves of Geraci's equations 9 to 11:

        penalized loss = sum_j kappa(r_j) + u'u / 2
        its gradient   = u - sum_j kappa'(r_j) J_j
        its Hessian    = I + sum_j kappa''(r_j) J_j J_j'

    The Hessian leaves out the curve's second derivatives, and has the factor kappa'' that his
    equation 11 lacks. The minimum is his equation 12. There is no sigma here: for a posterior mode,
    `root` must be L / sqrt(sigma).
    """
    groups = np.arange(len(u))
    for iteration in range(_MOST_ITERATIONS):
        slopes = curve.slopes(sample, beta, sample.by_row(u @ root.T))
        resid = sample.y - slopes.value
        penalized = sample.by_group(loss(resid)) + 0.5 * (u**2).sum(axis=1)
        if iteration == 0 and (undefined := ~np.isfinite(penalized)).any() and u[undefined].any():
            # A group that starts outside the curve's domain starts again from zero.
            return find_modes(curve, sample, beta, root, loss, u * ~undefined[:, None], tolerance)
        jacobian = slopes.by_effects @ root
        downhill = sample.by_group(jacobian * loss.derivative(resid)[:, None]) - u
        hessian = sample.cross(jacobian * loss.curvature(resid)[:, None], jacobian)
        step = np.linalg.solve(hessian + np.eye(len(root)), np.nan_to_num(downhill)[:, :, None])
        decrement = (downhill * step[:, :, 0]).sum(axis=1)
        if iteration == _MOST_ITERATIONS - 1 or not decrement.max() > tolerance:
            break
        trials = u[:, :, None] + step * _STEP_LENGTHS
        phi = curve.parameters(sample, beta, sample.effects_by_row(root @ trials))
        trial_resid = sample.y[:, None] - curve.evaluate(sample, phi)
        trial_losses = sample.by_group(loss(trial_resid)) + 0.5 * (trials**2).sum(axis=1)
        best = np.where(np.isnan(trial_losses), np.inf, trial_losses).argmin(axis=1)
        improved = penalized - trial_losses[groups, best] > _LEAST_GAIN * tolerance
        if not improved.any():
            break
        u = np.where(improved[:, None], trials[groups, :, best], u)
    return Modes(u, penalized, resid, slopes)

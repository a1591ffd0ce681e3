"""The second step: quantile regression of the response less its effects.

The effects are not seen, so each row's check loss is averaged over its group's posterior. The
posterior mean would not do, since it leaves the spread too small. Only nodes and weights are read
here, so any model may have made the posterior.

A sum over nodes has a kink at each, so `qmix.integrals.check_loss` blurs them, by an SD of at least
`least_blur`. The search uses a slight one. The wider `bandwidth` takes its place wherever a
derivative of the score is needed: in the first curvature, and in the sandwich.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.error_law import CheckLoss
from qmix.core.posterior import Posterior
from qmix.core.records import OnIteration
from qmix.core.sample import Sample
from qmix.integrals.check_loss import EXACT, Latent, Residuals, expected_check_loss
from qmix.solvers.deconvolution.protocols import Loss
from qmix.solvers.shared.ascent import Log, Outcome, Value, ascend
from qmix.solvers.shared.residuals import bandwidth, stretch, weighted_quantile

MOST_RESIDUAL = 1e4  # In standard form. Further out, one row's loss would drown the rest.
_LEAST_BLUR = 0.02  # In the errors' SDs. It rounds the kink where no posterior does.
_TOLERANCE = 1e-4  # The squared distance to the minimum, in standard errors.
_RELATIVE_NOISE = 1e-13  # Rounding in the sum of the rows' losses.

# The first curvature must be positive definite, even if few rows lie near the starting line.
_ADDED_DENSITY_SHARE = 0.1  # Of the mean density.
_LEAST_DENSITY = 1e-6

_START_QUANTILES = [0.01, 0.99]  # Residuals are held within these, lest outliers set the start.
_LEAST_START_SPREAD = 0.1  # In the errors' SDs: a fitted line of spreads can cross zero.


class Penalty(NamedTuple):
    """``(beta - least)' stiffness (beta - least) / 2``, which is added to the loss."""

    stiffness: np.ndarray
    least: np.ndarray


class Start(NamedTuple):
    """Where the search starts, and what the residuals there show."""

    beta: np.ndarray
    bandwidth: np.ndarray  # (rows,): the SD of the kernel that estimates a row's density
    density: np.ndarray  # (rows,): that estimate, kept above zero


class Minimum(NamedTuple):
    """Where the search ended."""

    beta: np.ndarray
    losses: CheckLoss  # Of each row.
    mean_loss: float
    bandwidth: np.ndarray  # As at the start.
    log: Log
    outcome: Outcome


class ExpectedCheckLoss:
    """The loss ``sum_ij w_i E[rho_q(y_ij - x_ij' beta - z_ij' b_i) | y_i]``.

    Here and below, any row weights v_ij multiply w_i.

    Parameters
    ----------
    posterior : Posterior
        Of the groups of `rows`, and in their units.
    rows : Sample
        In standard form: ``x'x / n`` is the identity, and the weights have mean one.
    q : float
    error_sd : float
        The errors' typical SD.
    latent : Latent
        Given if responses stand for intervals. The expectation is then over the latent y too.
    penalty : Penalty, optional
    """

    def __init__(
        self,
        posterior: Posterior,
        rows: Sample,
        q: float,
        error_sd: float,
        latent: Latent = EXACT,
        penalty: Penalty | None = None,
    ) -> None:
        self.penalty = penalty
        self.latent = latent
        self.posterior = posterior
        self.rows = rows
        self.q = float(q)
        self.row_weights = rows.overall_weights()
        self.least_blur = np.full(len(rows.y), _LEAST_BLUR * error_sd)
        self._error_sd = error_sd
        self._y = rows.y.clip(-MOST_RESIDUAL, MOST_RESIDUAL)

    def __call__(self, beta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and its gradient ``-sum_ij w_i x_ij (q - P(residual_ij < 0 | y_i))``."""
        losses = self.by_row(self._y - self.rows.x @ beta, self.least_blur)
        gradient = -((self.row_weights * losses.score) @ self.rows.x)
        total = float(self.row_weights @ losses.loss)
        if self.penalty is None:
            return total, gradient
        away = beta - self.penalty.least
        slope = self.penalty.stiffness @ away
        return total + float(slope @ away) / 2, gradient + slope

    def losses_at(self, beta: np.ndarray) -> CheckLoss:
        """Return each row's loss, with its response as it is."""
        return self.by_row(self.rows.y - self.rows.x @ beta, self.least_blur)

    def by_row(
        self,
        resid: np.ndarray,
        least_blur: np.ndarray,
        posterior: Posterior | None = None,
        latent: Latent | None = None,
    ) -> CheckLoss:
        """Return each row's loss at ``resid = y - x' beta``, under this first step or another."""
        residuals = Residuals(
            resid, self.rows.z, self.rows.offsets, least_blur, latent or self.latent
        )
        return expected_check_loss(posterior or self.posterior, residuals, self.q)

    def curvature(self, density: np.ndarray) -> np.ndarray:
        """Return the loss's second derivative, ``sum_ij w_i density_ij x_ij x_ij'``."""
        return (self.rows.x.T * (self.row_weights * density)) @ self.rows.x

    def start_from_posterior_means(self) -> Start:
        """Return a rough fit to ``y - z' E[b]``, with Hall and Sheather's bandwidth there."""
        x = self.rows.x
        weights = self.row_weights
        errors = self._y - (self.rows.z * self.rows.by_row(self.posterior.means())).sum(axis=1)
        beta = self._location_scale_line(errors)
        resid = errors - x @ beta
        # Epanechnikov's kernel is sqrt(5) SDs in half-width.
        width = bandwidth(resid, weights, self.q, len(resid)) / 5**0.5 * stretch(resid, x, weights)
        width = np.maximum(width, self.least_blur)
        density = self.by_row(self._y - x @ beta, width).density
        density += _ADDED_DENSITY_SHARE * density.mean() + _LEAST_DENSITY
        return Start(beta, width, density)

    def _location_scale_line(self, errors: np.ndarray) -> np.ndarray:
        """Return ``mean + t spread``, from least squares on the errors and on their sizes.

        Here t is the q-th quantile of ``(e - x' mean) / x' spread``.
        """
        x = self.rows.x
        low, high = np.quantile(errors, _START_QUANTILES)
        mean = x.T @ errors.clip(low, high) / len(x)
        spread = x.T @ np.abs(errors.clip(low, high) - x @ mean) / len(x)
        ratios = (errors - x @ mean) / (x @ spread).clip(_LEAST_START_SPREAD * self._error_sd)
        return mean + weighted_quantile(ratios, self.row_weights, np.array([self.q]))[0] * spread


def minimize(
    loss: Loss,
    start: Start,
    maxiter: int,
    on_iteration: OnIteration | None,
    stiffness: np.ndarray | float = 0.0,
) -> Minimum:
    """Minimize the loss by BFGS. `stiffness` is the curvature of any penalty in it.

    Divided by ``q (1 - q) / mean(density)``, it curves as minus a log-likelihood does, so that
    distances are in standard errors.
    """
    unit = loss.q * (1 - loss.q) / start.density.mean()
    no_group_scores = np.zeros((0, len(start.beta)))

    def objective(beta: np.ndarray) -> Value:
        total, gradient = loss(beta)
        height = -total / unit
        return Value(beta, height, -gradient / unit, no_group_scores, _RELATIVE_NOISE * abs(height))

    inverse = np.linalg.inv((loss.curvature(start.density) + stiffness) / unit)
    log = Log(maxiter, on_iteration)
    value, _, outcome = ascend(objective, objective(start.beta), inverse, _TOLERANCE, log)
    losses = loss.losses_at(value.theta)
    mean_loss = float(np.average(losses.loss, weights=loss.row_weights))
    return Minimum(value.theta, losses, mean_loss, start.bandwidth, log, outcome)

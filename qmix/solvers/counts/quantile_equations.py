"""Lu and Fan's (2020) quantile estimating equations, given the mean model's predicted effects.

The q-th quantile of a row is ``U_ij exp(x_ij' beta + offset)``. Their equation 13 is

    sum_i X_i' Delta_i Gamma_i C_i^-1 psi_i = 0,    psi_ij = q - 1 + Phi(b_ij / r_ij),

where Delta holds the fitted quantiles, Gamma the densities there, and C the working correlation.
b_ij is the log of a response over its quantile. r_ij is the standard error of that log quantile,
over which the sign is smoothed, so beta and its covariance Omega are found together. The
paper's Sigma_i is q (1 - q) C_i, and that factor cancels from both. The "signs" are the psi_ij.
With the predicted effects in place of the true ones, this is equation 15.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.records import NoQuantile
from qmix.core.sample import Sample
from qmix.solvers.counts.mean_model import MeanModel
from qmix.solvers.counts.working_correlation import WorkingCorrelation
from qmix.solvers.shared.ascent import Log, Outcome

_VANISHED = -7.0  # The log of a quantile over its mean, below which it is on its way to zero.
_MOST_SPURIOUS = 0.2  # What the signs' mean may add to a row's correlations, in all.
_LEAST_COV = 1e-3  # Of the mean's. With ties and no random effect, Omega could otherwise collapse.
_WIDEST = 3.0  # Of r_ij. Any wider, and the signs would hardly depend on beta.
_LEAST_CURVATURE = 1e-9  # Far from the root no row is near its kink, and the step would be lost.
_LONGEST_STEP = 0.5  # In any row's log quantile.
_MOST_GROWTH = 4.0  # Of Omega's trace in one step.
_LEAST_DAMPING = 0.05  # With less, the iteration would all but stop.
_DAMPING_CUT = 0.6  # After a step that turns back, which has overshot.
_DAMPING_GROWTH = 1.1  # After any other. It is slower than the cut, so that swings die out.
_MOST_DAMPING = 0.8  # Full steps swing about the root, since Omega follows them.
_SCORE_SLACK = 10  # The equations' own size guards only against a step made short by a flat spot.
_LEAST_VARIANCE = 1e-24  # Of a log quantile. A row of zeros in x has none, and r_ij is a divisor.
_LEAST_MEAN_SQUARE = 1e-12  # Of the signs, which may all be equal.


class Root(NamedTuple):
    """A solution of the equations. Its covariance is ``influence.T @ influence``."""

    beta: np.ndarray
    influence: np.ndarray
    outcome: Outcome
    correlation: np.ndarray

    def errors_at(self, x: np.ndarray) -> np.ndarray:
        """Return the standard error of each row's log quantile."""
        return _errors_at(x, self.influence.T @ self.influence)


class _Newton(NamedTuple):
    """What the equations say at one value of beta and Omega."""

    step: np.ndarray
    influence: np.ndarray
    score_size: float  # The largest of the equations, in units of its own noise.


def _errors_at(x: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ni,ni->n", x @ cov, x).clip(_LEAST_VARIANCE))


class Equations:
    """The equations for one sample, whose `x` should be well conditioned.

    Parameters
    ----------
    sample : Sample
    mean : MeanModel
    frequency : bool
        Whether a weight counts subjects.
    tolerance : float
        The last change in beta and in Omega, in standard errors.

    Attributes
    ----------
    log_base : ndarray
        ``log U_ij + offset``: the part of a row's log quantile that is free of beta.
    log_ratios : ndarray
        ``log y_ij - log_base``. Taking x_ij' beta from it leaves b_ij.
    """

    def __init__(self, sample: Sample, mean: MeanModel, frequency: bool, tolerance: float) -> None:
        self.sample = sample
        self.mean = mean
        self.tolerance = tolerance
        self.weights = sample.by_row(sample.weights)
        self.error_weights = np.sqrt(sample.weights) if frequency else sample.weights
        with np.errstate(all="ignore"):
            self.effects, self.effects_mse = mean.predictors.observation_effects(sample)
            self.log_base = np.log(self.effects) + sample.extra.get("offset", 0.0)
            self.log_ratios = np.log(sample.y) - self.log_base  # Minus infinity for a zero.

    def share_under(self, root: Root) -> float:
        """Return the share of the responses that lie under the fit."""
        return float(np.average(self.log_ratios < self.sample.x @ root.beta, weights=self.weights))

    def smoothed_share_under(self, root: Root) -> float:
        """Return that share with the signs smoothed. Counts that tie with the fit are split."""
        x = self.sample.x
        under = special.ndtr((x @ root.beta - self.log_ratios) / root.errors_at(x))
        return float(np.average(under, weights=self.weights))

    def root(
        self,
        q: float,
        beta: np.ndarray,
        correlation: WorkingCorrelation,
        density: np.ndarray | float,
        log: Log,
    ) -> Root:
        """Update beta and Omega together from `beta`, damping both when the steps turn back.

        With Psi the equations, D minus their derivative and V their covariance, a full step is

            beta += D^-1 Psi,    Omega = D^-1 V D^-T.

        Omega starts at the covariance of the mean's coefficients. A little of that is always added
        to it for the widths r_ij, which keeps them off zero.
        """
        correlation = copy.copy(correlation)  # Other quantiles may be using it on other threads.
        cov = self.mean.cov
        previous = np.zeros_like(beta)
        damping = _MOST_DAMPING
        while True:
            log.add(np.nan, beta)
            log.evaluations += 1
            self._refuse_vanished(q, beta)
            floored = cov + _LEAST_COV * self.mean.cov
            newton = self._newton(q, beta, floored, correlation, density)
            new_cov = newton.influence.T @ newton.influence
            errors = np.sqrt(np.diag(floored))
            distance = max(
                np.abs(newton.step / errors).max(),
                np.abs((new_cov - cov) / np.outer(errors, errors)).max(),
                newton.score_size / _SCORE_SLACK,
            )
            if distance < self.tolerance:
                return Root(beta, newton.influence, "converged", correlation.values)
            if log.exhausted or not np.isfinite(distance):
                outcome: Outcome = "exhausted" if log.exhausted else "stalled"
                return Root(beta, newton.influence, outcome, correlation.values)
            damping *= _DAMPING_CUT if newton.step @ previous < 0 else _DAMPING_GROWTH
            damping = min(max(damping, _LEAST_DAMPING), _MOST_DAMPING)
            length = np.abs(self.sample.x @ newton.step).max()
            beta = beta + damping * newton.step / max(length / _LONGEST_STEP, 1.0)
            previous = newton.step
            growth = np.trace(new_cov) / min(np.trace(cov), len(cov))
            cov = cov + damping * (new_cov / max(growth / _MOST_GROWTH, 1.0) - cov)

    def _refuse_vanished(self, q: float, beta: np.ndarray) -> None:
        if (gone := self.sample.x @ (beta - self.mean.beta) < _VANISHED).any():
            raise NoQuantile(
                f"At q={q:g} the quantile of {gone.sum()} rows falls to zero: among rows like "
                "them the zeros outnumber q, so its logarithm does not exist. Choose a higher "
                "q, or merge the levels that are mostly zero."
            )

    def _newton(
        self,
        q: float,
        beta: np.ndarray,
        cov: np.ndarray,
        correlation: WorkingCorrelation,
        density: np.ndarray | float,
    ) -> _Newton:
        """Evaluate equation 15 and its derivative (equation 16), after updating the correlation.

        The derivative is ``-sum_i X_i' Delta_i Gamma_i C_i^-1 Lambda_i X_i``, where Lambda holds
        ``phi(b_ij / r_ij) / r_ij``.
        """
        sample = self.sample
        x = sample.x
        log_quantiles = x @ beta
        widths = _errors_at(x, cov).clip(max=_WIDEST)
        scaled = (self.log_ratios - log_quantiles) / widths
        signs = q - 1 + special.ndtr(scaled)
        curvature = np.exp(-0.5 * scaled**2) / (widths * np.sqrt(2 * np.pi))
        correlation.estimate(self._standardized(signs))
        slopes = x * (np.exp(self.log_base + log_quantiles) * density)[:, None]
        weighted = correlation.solve(slopes)
        scores = sample.by_group(weighted * signs[:, None])
        total = sample.weights @ scores
        inverse = np.linalg.pinv((weighted.T * (self.weights * (curvature + _LEAST_CURVATURE))) @ x)
        variance_rows = self._variance_rows(scores, slopes, curvature, correlation)
        score_size = (np.abs(total) / np.sqrt(self.weights @ weighted**2)).max()
        return _Newton(inverse @ total, variance_rows @ inverse.T, score_size)

    def _standardized(self, signs: np.ndarray) -> np.ndarray:
        """Return the signs with a mean square of one, and no more than a small mean.

        Their mean is not zero even at the root, and the paper counts it as correlation. Left
        free, that feeds on itself up to a false root above most rows. A mean m adds about
        ``m^2 / variance`` to each of a row's n_i - 1 correlations, so m is clipped to keep their
        sum within `_MOST_SPURIOUS`.
        """
        total = self.weights.sum()  # np.average's checks would cost a tenth of a bootstrap.
        mean = self.weights @ signs / total
        variance = self.weights @ (signs - mean) ** 2 / total
        others = max(self.sample.weights @ self.sample.sizes / self.sample.weights.sum() - 1, 1)
        most = np.sqrt(_MOST_SPURIOUS * variance / others)
        kept = np.clip(mean, -most, most)
        return (signs - mean + kept) / np.sqrt(variance + kept**2 + _LEAST_MEAN_SQUARE)

    def _variance_rows(
        self,
        scores: np.ndarray,
        slopes: np.ndarray,
        curvature: np.ndarray,
        correlation: WorkingCorrelation,
    ) -> np.ndarray:
        """Return rows whose cross product is the paper's covariance of the equations.

        It has a part from the subjects' scores, and one from the error of the predicted effects:

            V = sum_i s_i s_i' + sum_i B_i M_i B_i',    B_i = X_i' O_i Gamma_i C_i^-1 Lambda_i,

        where s_i is subject i's term of equation 15, and O holds the quantiles without their
        effects. -B_i is the slope in the effects that equation 14 uses. M_i is diag(c_ij) with two
        levels. With one, its every entry is c_i, since the rows share one effect.
        """
        sample = self.sample
        sizes = curvature * np.sqrt(self.effects_mse) * sample.by_row(self.error_weights)
        by_effect = correlation.solve(slopes / self.effects[:, None]) * sizes[:, None]
        if self.mean.predictors.dispersions.observation == 0:  # The rows share one effect's error.
            by_effect = sample.by_group(by_effect)
        return np.vstack([scores * self.error_weights[:, None], by_effect])

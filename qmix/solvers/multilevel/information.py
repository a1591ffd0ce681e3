"""The observed information of EP's likelihood, by differences of its gradient."""

from __future__ import annotations

import numpy as np

from qmix.core.records import OnIteration
from qmix.solvers.multilevel.likelihood import EPLikelihood, Evaluation
from qmix.solvers.shared.residuals import bandwidth, stretch

_DIFFERENCE_STEP = 0.1  # In standard errors: short enough for the gradient to be nearly linear.
_TIGHTENING = 10  # Of the sites' tolerance, since a difference divides their error by the step.


def observed_information(
    likelihood: EPLikelihood, evaluation: Evaluation, on_iteration: OnIteration | None
) -> np.ndarray:
    """Differentiate the gradient g, along axes d that are about a standard error long.

        information d = (g(theta) - g(theta + h d)) / h

    `evaluation` must be the latest. The likelihood is left with its kinks smoothed and with the
    sites that suit that at theta. Its posterior must be rebuilt from them before it is read.
    """
    posterior = likelihood.posterior
    theta = evaluation.value.theta
    axes = np.linalg.cholesky(np.linalg.inv(likelihood.curvature(evaluation))).T
    likelihood.smooth_kinks(_missing_variance(likelihood, evaluation), evaluation.terms)
    tolerance = likelihood.tolerance / _TIGHTENING
    base = likelihood.evaluate(theta, tolerance)
    gradient = base.value.gradient
    site_precision = posterior.site_precision
    site_shift = posterior.site_shift
    differences = []
    for axis in axes:
        posterior.site_precision = site_precision.copy()
        posterior.site_shift = site_shift.copy()
        moved = likelihood.evaluate(theta + _DIFFERENCE_STEP * axis, tolerance)
        if base.converged and moved.converged:
            differences.append((gradient - moved.value.gradient) / _DIFFERENCE_STEP)
        else:
            differences.append(gradient * np.nan)
        if on_iteration is not None:
            on_iteration()
    posterior.site_precision = site_precision
    posterior.site_shift = site_shift
    information = np.linalg.solve(axes, np.array(differences))
    return (information + information.T) / 2


def _missing_variance(likelihood: EPLikelihood, evaluation: Evaluation) -> np.ndarray:
    """Return how much more each row's kink must be smoothed than its effects smooth it.

    A row that the effects hardly blur has a spike for its curvature. As in ordinary quantile
    regression, a kernel then stands in. Epanechnikov's, of half-width c, has the variance c^2 / 5:

        missing = c^2 / 5 - var(e | y)
    """
    coordinates = likelihood.coordinates
    posterior = likelihood.posterior
    terms = evaluation.terms
    powers = coordinates.powers
    weights = coordinates.row_weights * powers
    resid = terms.resid - (terms.loading * posterior.mean[posterior.incidence.effects]).sum(1)
    resid /= powers
    widening = stretch(resid, coordinates.panel.x / powers[:, None], weights)
    width = bandwidth(resid, weights, likelihood.q, len(resid)) * widening * powers
    return width**2 / 5 - evaluation.rows.resid_var

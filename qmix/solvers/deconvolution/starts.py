"""Where the first step's searches start."""

from __future__ import annotations

import numpy as np
from scipy import special

from qmix.integrals.normal_mixture.integrator import Integrals
from qmix.integrals.normal_mixture.rows import Parameters, floored_sd
from qmix.solvers.deconvolution.family import reordered
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood
from qmix.solvers.deconvolution.protocols import Likelihood
from qmix.solvers.shared.residuals import weighted_quantile

__all__ = [
    "drawn_within",
    "more_components",
    "one_component",
    "reordered",
    "root_off_zero",
    "shape_of",
]

_LEAST_EFFECT_SD = 0.1  # In the errors' SDs. No gradient would lead out of zero.
_LEAST_RESIDUAL_SHARE = 0.3  # Of the errors' variance: it bounds how far residuals are stretched.
_SD_PER_MEAN_SIZE = 1.25  # Of a normal law.

_GOLDEN_RATIO = (5**0.5 - 1) / 2

# EM runs on quantiles of the residuals, so that its cost does not grow with the rows.
_BINS = 120
_BIN_REACH = 5  # The bins' edges are even in artanh(2 q - 1), and so close up in the tails.
_EM_ITERATIONS = 25  # The shape is only a start.
# Its two starts, for residuals of SD one.
_SIDE_BY_SIDE_REACH = 0.7
_SIDE_BY_SIDE_SD = 0.6
_NESTED_MIDDLE_SD = 0.8  # The others run from half of this to twice it.
# These keep an empty or tied component from dividing by zero, or from starting out dead.
_LEAST_DENSITY = 1e-300
_LEAST_EM_MASS = 1e-9
_PRIOR_MASS = 2e-3  # At a variance of one.
_LEAST_STARTING_MASS = 1e-3


def one_component(likelihood: PenalizedLikelihood) -> Parameters:
    """Return the rough fit of the mean model, with one SD for all rows."""
    beta, cov, errors = likelihood.coordinates.mean_fit
    sd = np.sqrt(np.average(errors**2, weights=likelihood.row_weights))
    spread = sd * likelihood.panel.x.mean(axis=0)  # The design is orthonormal, with a constant.
    root = likelihood.structure.root(likelihood.structure.params_of(cov))
    return Parameters(beta[None], spread[None], np.zeros(1), likelihood.floor, root)


def more_components(likelihood: PenalizedLikelihood, fit: Integrals, count: int) -> Parameters:
    """Keep a fit's mean and spread, and take a shape of `count` components from its residuals."""
    parameters = fit.parameters
    masses = np.exp(parameters.log_masses)
    mean = masses @ parameters.means
    # A component that rests on the floor may have a line of spreads far below zero.
    constant = likelihood.panel.x.mean(axis=0)
    is_under = (parameters.spreads @ constant < 0)[:, None]
    spread = masses @ np.where(is_under, parameters.floor * constant, parameters.spreads)
    errors = _standardized_errors(likelihood, fit, mean, spread)
    shifts, sds, masses = shape_of(errors, likelihood.row_weights, count)
    return Parameters(
        means=mean + np.outer(shifts, spread),
        spreads=np.outer(sds, spread),
        log_masses=np.log(masses / masses.sum()),
        floor=likelihood.floor,
        root=root_off_zero(likelihood, parameters.root),
    )


def shape_of(errors: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return rows of the means, SDs and masses of a rough mixture for standardized errors."""
    size = np.abs(errors).mean() * _SD_PER_MEAN_SIZE
    return _rough_mixture(errors / size, weights, count) * np.array([[size], [size], [1]])


def root_off_zero(likelihood: Likelihood, root: np.ndarray) -> np.ndarray:
    """Move the effects' spreads away from zero."""
    structure = likelihood.coordinates.structure
    params = structure.params_of_root(root)
    spreads = structure.is_spread
    sizes = np.abs(params[spreads]).clip(_LEAST_EFFECT_SD * likelihood.error_sd)
    params[spreads] = np.copysign(sizes, params[spreads])
    return structure.root(params)


def _standardized_errors(
    likelihood: PenalizedLikelihood, fit: Integrals, mean: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return ``(y - x' mean - z' E[b]) / sd(x' spread)``, stretched to the true errors' spread.

    Residuals are too small, since each group's effects use ``k - trace(Cov[u])`` of its rows.
    """
    panel = likelihood.panel
    root = fit.parameters.root
    by_row = likelihood.coordinates.sample.by_row
    effects = (panel.z * by_row(fit.moments.mean @ root.T)).sum(axis=1)
    sds = floored_sd(panel.x @ spread, likelihood.floor)
    errors = (panel.y - panel.x @ mean - effects) / sds
    if len(panel.reach):
        errors = drawn_within(errors, panel.reach / sds[:, None])
    used = likelihood.effects_used(fit.moments.cov)
    residual_share = np.clip(1 - used / likelihood.row_weights.sum(), _LEAST_RESIDUAL_SHARE, 1)
    return errors / np.sqrt(residual_share)


def drawn_within(errors: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Spread errors that stand for intervals over them, as a normal law would, lest they pile up.

    The shares follow the golden ratio in the errors' order, so they are even and need no seed.
    """
    shares = (0.5 + np.argsort(np.argsort(errors)) * _GOLDEN_RATIO) % 1
    low = errors - reach[:, 0]
    high = errors + reach[:, 1]
    under = special.ndtr(low)
    drawn = special.ndtri(under + shares * (special.ndtr(high) - under))
    return np.where(np.isfinite(drawn), drawn.clip(low, high), errors)


def _rough_mixture(errors: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Fit a mixture to standardized residuals by EM. Return rows of means, SDs and masses.

    It runs from components side by side, and from components inside one another, and keeps the
    better. The arrays' axes are the start, the component and the bin.
    """
    edges = (1 + np.tanh(np.linspace(-_BIN_REACH, _BIN_REACH, _BINS + 1))) / 2
    values = weighted_quantile(errors, weights, (edges[1:] + edges[:-1]) / 2)
    bin_masses = np.diff(edges)
    steps = np.linspace(-1, 1, count)
    means = np.array([_SIDE_BY_SIDE_REACH * steps, 0 * steps])[:, :, None] + values[_BINS // 2]
    sds = np.array([_SIDE_BY_SIDE_SD + 0 * steps, _NESTED_MIDDLE_SD * 2.0**steps])[:, :, None]
    masses = np.full(sds.shape, 1 / count)
    for _ in range(_EM_ITERATIONS):
        terms = masses / sds * np.exp(-0.5 * ((values - means) / sds) ** 2) + _LEAST_DENSITY * sds
        density = terms.sum(axis=1, keepdims=True)
        responsibilities = terms / density * bin_masses
        masses = responsibilities.sum(axis=2, keepdims=True) + _LEAST_EM_MASS
        means = responsibilities @ values[:, None] / masses
        squares = (responsibilities * (values - means) ** 2).sum(axis=2, keepdims=True)
        sds = np.sqrt((squares + _PRIOR_MASS) / (masses + _PRIOR_MASS))
    best = int(np.argmax(np.log(density[:, 0]) @ bin_masses))
    return np.array(
        [means[best, :, 0], sds[best, :, 0], masses[best, :, 0].clip(_LEAST_STARTING_MASS)]
    )

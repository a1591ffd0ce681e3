"""Where the searches of a curve's first step start."""

from __future__ import annotations

import numpy as np

from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.curves.family import USUAL_KNEE, Parameters
from qmix.solvers.deconvolution.curves.integrator import Integrals
from qmix.solvers.deconvolution.curves.likelihood import CurveLikelihood
from qmix.solvers.deconvolution.curves.responses import rough_power
from qmix.solvers.deconvolution.starts import drawn_within, root_off_zero, shape_of
from qmix.solvers.shared.residuals import typical_size

_LEAST_RESIDUAL_SHARE = 0.3  # Of the errors' variance: it bounds how far residuals are stretched.
_OUTLIER_SIZE = 10.0  # In median errors, or about seven SDs of a normal law.
_HIDDEN_RATIO = 2.0  # A fit hides an outlier if it leaves it this many times smaller.
_OUTLIER_WIDTH = 0.5  # Its component's SD, as a share of its distance.
_LOG_OFFSET = 0.01  # Of the errors' SD. It keeps rows on the fit from dominating the logs.


def one_component(likelihood: CurveLikelihood) -> Parameters:
    """Return the rough fit of the mean, with a power from the log sizes of its residuals."""
    coordinates = likelihood.coordinates
    counted = likelihood.counted & ~likelihood.wild
    size = likelihood.frame.size
    _, cov, errors = coordinates.mean_fit
    errors = coordinates.unit * errors[counted]
    one = np.ones(1)
    flat = np.zeros(1 + coordinates.p)
    law = CurveErrors(coordinates.origin, flat, 0.0, USUAL_KNEE * size, size, 0 * one, one, one)
    log_size = law.log_size(likelihood.sample.y[counted] - errors)
    log_errors = np.log(np.abs(errors) + _LOG_OFFSET * coordinates.unit * likelihood.error_sd)
    power = rough_power(log_size, log_errors)
    weights = likelihood.row_weights[counted]
    variance = np.average((errors / np.exp(power * log_size)) ** 2, weights=weights)
    law = law._replace(power=power, log_spread=np.r_[0.5 * np.log(variance), flat[1:]])
    root = coordinates.structure.root(coordinates.structure.params_of(cov))
    return Parameters(law, root_off_zero(likelihood, root))


def more_components(likelihood: CurveLikelihood, fit: Integrals, count: int) -> Parameters:
    """Keep a fit's curve and spread, and take a shape of `count` components from its residuals.

    They are too small, since each group's effects use ``k - trace(Cov[u])`` of its rows. A group's
    curve may also have bent to an outlier where the errors are narrow, and no search would bend it
    back. The rough fit, whose errors are additive, still shows that outlier, and is then the start.
    """
    law, root = fit.parameters
    sample = likelihood.sample
    coordinates = likelihood.coordinates
    effects = sample.by_row(fit.moments.mean @ (coordinates.to_effects @ root).T)
    curve = likelihood.curve.value(sample, law.mean_params, effects)
    kept = likelihood.counted & ~likelihood.wild & np.isfinite(curve)
    used = likelihood.weights @ (len(root) - np.einsum("gii->g", fit.moments.cov))
    share = np.clip(1 - used / likelihood.row_weights.sum(), _LEAST_RESIDUAL_SHARE, 1)
    errors = _standardized(likelihood, law, curve, kept) / np.sqrt(share)

    rough = one_component(likelihood)
    rough_curve = sample.y - coordinates.unit * coordinates.mean_fit.errors
    rough_errors = _standardized(likelihood, rough.law, rough_curve, kept)
    sizes, rough_sizes = (np.abs(each) / typical_size(each) for each in (errors, rough_errors))
    hides = (rough_sizes > np.maximum(_OUTLIER_SIZE, _HIDDEN_RATIO * sizes)).any()
    if hides:
        law, root = rough
        errors = rough_errors

    means, sds, masses = shape_of(errors, likelihood.row_weights[kept], count)
    if hides:  # A narrow component would lose its outlier as soon as the group's effects moved.
        sds = np.maximum(sds, _OUTLIER_WIDTH * np.abs(means - np.median(errors)))
    masses /= masses.sum()
    law = law._replace(means=means - masses @ means, sds=sds, masses=masses)
    return Parameters(law, root_off_zero(likelihood, root))


def _standardized(
    likelihood: CurveLikelihood, law: CurveErrors, curve: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Return some rows' errors about a curve, in the law's scales."""
    sample = likelihood.sample
    assert sample.reach is not None
    scale = law.scale(sample.x[kept], curve[kept])
    return drawn_within((sample.y - curve)[kept] / scale, sample.reach[kept] / scale[:, None])


def reordered(parameters: Parameters) -> Parameters:
    """Put first a component that is both common and wide, since the others are measured from it."""
    law = parameters.law
    order = np.argsort(-law.masses * np.sqrt(law.sds), kind="stable")
    law = law._replace(means=law.means[order], sds=law.sds[order], masses=law.masses[order])
    return parameters._replace(law=law)

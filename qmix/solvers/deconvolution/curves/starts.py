"""Where the searches of a curve's first step start."""

from __future__ import annotations

import numpy as np

from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.curves.family import USUAL_KNEE, Parameters
from qmix.solvers.deconvolution.curves.integrator import Integrals
from qmix.solvers.deconvolution.curves.likelihood import CurveLikelihood
from qmix.solvers.deconvolution.starts import drawn_within, root_off_zero, shape_of

_LEAST_RESIDUAL_SHARE = 0.3  # Of the errors' variance: it bounds how far residuals are stretched.
_LOG_OFFSET = 0.01  # Of the errors' SD. It keeps rows on the fit from dominating the logs.


def one_component(likelihood: CurveLikelihood) -> Parameters:
    """Return the rough fit of the mean, with a power from the log sizes of its residuals."""
    coordinates = likelihood.coordinates
    counted = likelihood.counted
    size = likelihood.frame.size
    _, cov, errors = coordinates.mean_fit
    errors = coordinates.unit * errors[counted]
    one = np.ones(1)
    flat = np.zeros(1 + coordinates.p)
    law = CurveErrors(coordinates.origin, flat, 0.0, USUAL_KNEE * size, size, 0 * one, one, one)
    log_size = law.log_size(likelihood.sample.y[counted] - errors)
    log_errors = np.log(np.abs(errors) + _LOG_OFFSET * coordinates.unit * likelihood.error_sd)
    design = np.column_stack([np.ones(len(errors)), log_size])
    power = float(np.linalg.lstsq(design, log_errors, rcond=None)[0][1].clip(0, 1))
    weights = likelihood.row_weights[counted]
    variance = np.average((errors / np.exp(power * log_size)) ** 2, weights=weights)
    law = law._replace(power=power, log_spread=np.r_[0.5 * np.log(variance), flat[1:]])
    root = coordinates.structure.root(coordinates.structure.params_of(cov))
    return Parameters(law, root_off_zero(likelihood, root))


def more_components(likelihood: CurveLikelihood, fit: Integrals, count: int) -> Parameters:
    """Keep a fit's curve and spread, and take a shape of `count` components from its residuals.

    They are too small, since each group's effects use ``k - trace(Cov[u])`` of its rows.
    """
    law, root = fit.parameters
    sample = likelihood.sample
    effects = sample.by_row(fit.moments.mean @ (likelihood.coordinates.to_effects @ root).T)
    curve = likelihood.curve.value(sample, law.mean_params, effects)
    kept = likelihood.counted & np.isfinite(curve)
    scale = law.scale(sample.x[kept], curve[kept])
    assert sample.reach is not None
    errors = drawn_within((sample.y - curve)[kept] / scale, sample.reach[kept] / scale[:, None])
    used = likelihood.weights @ (len(root) - np.einsum("gii->g", fit.moments.cov))
    share = np.clip(1 - used / likelihood.row_weights.sum(), _LEAST_RESIDUAL_SHARE, 1)
    means, sds, masses = shape_of(errors / np.sqrt(share), likelihood.row_weights[kept], count)
    masses /= masses.sum()
    law = law._replace(means=means - masses @ means, sds=sds, masses=masses)
    return Parameters(law, root_off_zero(likelihood, root))


def reordered(parameters: Parameters) -> Parameters:
    """Put first a component that is both common and wide, since the others are measured from it."""
    law = parameters.law
    order = np.argsort(-law.masses * np.sqrt(law.sds), kind="stable")
    law = law._replace(means=law.means[order], sds=law.sds[order], masses=law.masses[order])
    return parameters._replace(law=law)

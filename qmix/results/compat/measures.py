"""Single numbers that describe a fit, each with a caution where it would mislead."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.losses import check_loss
from qmix.core.sample import Covariates
from qmix.errors import NotAvailableError
from qmix.formula.design import Layout
from qmix.inference.share import share_under
from qmix.results.predictor import Predictor
from qmix.results.protocols import Model
from qmix.results.record import Fit
from qmix.results.reports.notes import GROUPS_LEFT_APART, in_tail
from qmix.solvers.counts.records import MeanEstimates
from qmix.solvers.deconvolution.curves.error_law import CurveErrors
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.shared.residuals import weighted_quantile

_LAWS = (NormalMixtureLines, CurveErrors)  # Of the errors, if they were estimated.
_MOST_TAIL_MISS = 0.5  # Of the share that should lie beyond the quantile.
# With normal errors and no effects, a working law's icc at the median is about 0.33 over the rows
# in a group. Under twice that, much of an icc may be the law's own.
_DOUBTED_ICC_TIMES_ROWS = 2 / 3
_NEGLIGIBLE_ICC = 0.05
_DECONVOLVE = "Fit at q=0.5, or with method='deconvolution' if the model has that."


class Measure(NamedTuple):
    """A value, and why not to take it as it stands."""

    value: Any
    caution: str | None = None


def _is_count(model: Model) -> bool:
    return bool(model.specification.by_name().get("whole"))


def _effects_take_errors(model: Model, fit: Fit) -> bool:
    """Tell whether a working law is used so far out that the effects take up part of the errors."""
    estimates = fit.solution.estimates
    taken = not isinstance(estimates.own, (*_LAWS, MeanEstimates)) and estimates.cov_re.any()
    return bool(taken) and in_tail(model.design.layout, estimates.q)


def pseudo_r_squared(model: Model, fit: Fit, fitted: np.ndarray) -> Measure:
    """Return Koenker and Machado's (1999) R1, given the fitted value of each row of the sample.

    R1 = 1 - sum w rho_q(y - fitted) / min_c sum w rho_q(y - c)

    With an offset o, c stands for ``c + o``, or under a log link for ``c exp(o)``.
    """
    layout = model.design.layout
    sample = model.rows.sample
    estimates = fit.solution.estimates
    if not model.fits_quantiles:
        raise NotAvailableError(
            "prsquared compares check losses, which an M-quantile does not minimize. Use "
            "qmix.compare, or fit quantiles with fmqr."
        )
    if sample.is_censored.any():
        raise NotAvailableError(
            "prsquared needs every row's residual, and a censored row has only a bound. Use "
            "qmix.compare."
        )
    if layout.z_names and layout.group_name is None:
        raise NotAvailableError(
            "Each response picks its own class, so prsquared would be high for any data. Use "
            "qmix.compare, or the results' selection."
        )
    weights = sample.overall_weights()
    offset = sample.extra.get("offset", 0.0) if model.is_linear else 0.0
    q = np.array([estimates.q])
    if model.log_link:
        size = np.exp(offset)
        null = size * weighted_quantile(sample.y / size, weights * size, q)
    else:
        null = offset + weighted_quantile(sample.y - offset, weights, q)
    if _is_count(model) and isinstance(estimates.own, _LAWS):
        fitted = np.floor(fitted)  # That is the count's own quantile.
    loss, total = (weights @ check_loss(sample.y - each, estimates.q) for each in (fitted, null))
    if not total > 0:
        raise NotAvailableError("A constant fits every response, so there is no loss to explain.")
    by_row = isinstance(estimates.own, MeanEstimates) and estimates.own.observation > 0
    caution = None
    if by_row or _effects_take_errors(model, fit):
        cause = "Each row has an effect of its own" if by_row else "Groups are small for this tail"
        caution = (
            f"prsquared flatters the fit. {cause}, so the predicted effects follow the very "
            "responses that it scores. model.cross_validate() gives the loss on new rows."
        )
    return Measure(float(1 - loss / total), caution)


def share_under_fit(model: Model, fit: Fit, fitted: np.ndarray) -> Measure:
    """Return the weighted share of the responses under their fitted values."""
    layout = model.design.layout
    sample = model.rows.sample
    q = fit.solution.estimates.q
    known = np.ones(len(fitted), bool)
    if (limits := model.rows.limits) is not None:  # Beyond a limit, no response shows its side.
        left, right, width = limits.T
        known = (left + width / 2 < fitted) & (fitted < right - width / 2)
    if not known.any():
        raise NotAvailableError("Every fitted value lies beyond a limit, so no share can be seen.")
    groups = sample.by_row(np.arange(sample.n_groups))[known]
    clusters = [groups] if sample.levels is None else list(sample.levels[known].T)
    copies = sample.weights[groups] if layout.weighting == "frequency" else None
    weights = sample.overall_weights()[known]
    y = sample.y[known]
    curve = np.floor(fitted[known]) if _is_count(model) else fitted[known]
    share = share_under(q, y, curve, weights, clusters, copies)
    value = share.under
    if _is_count(model):  # A count stands for a value anywhere up to the next one.
        value = float(np.average((fitted[known] - y).clip(0, 1), weights=weights))
    # Few groups leave that test no power, yet the effects can still take up most of a tail.
    is_off = share.is_off or abs(value - q) > _MOST_TAIL_MISS * min(q, 1 - q)
    if not (is_off and layout.z_names and model.fits_quantiles):
        return Measure(value)
    return Measure(
        value,
        "share_under is far from q, but that need not be a fault: each response helps to "
        "predict its own group's effects, which draws the fitted values towards it. "
        "model.cross_validate() gives the share of new responses under their forecasts.",
    )


def variance_shares(model: Model, predictor: Predictor) -> Measure:
    """Return each factor's share of the variance about the fixed part, as a Series.

    mean(z_f' Psi_f z_f) / (sum_f mean(z_f' Psi_f z_f) + the errors' variance)
    """
    layout = model.design.layout
    estimates = predictor.fit.solution.estimates
    if not layout.z_names or layout.group_name is None:
        raise NotAvailableError("icc needs groups with random effects, as from a bar term.")
    if isinstance(estimates.own, MeanEstimates):
        raise NotAvailableError(
            "method='gee' has no error on the scale of its effects, and so no icc. See "
            "dispersion, or fit with method='deconvolution'."
        )
    sample = model.rows.sample
    weights = sample.overall_weights()
    rows = Covariates(sample.x, sample.z, sample.extra)
    z = sample.z if model.is_linear else model.slopes(estimates, rows, np.zeros_like(sample.z))[1]
    by_effect = np.average(z @ estimates.cov_re * z, axis=0, weights=weights)
    factors = layout.factors
    names = [layout.group_name] if factors is None else [each.name for each in factors.each]
    owners = np.zeros(len(by_effect), int) if factors is None else factors.owners
    variances = pd.Series(np.bincount(owners, by_effect), names)
    errors = np.average(_error_variances(model, predictor, rows), weights=weights)
    shares = variances / (variances.sum() + errors)
    most_doubted = _DOUBTED_ICC_TIMES_ROWS / _rows_in_a_group(layout)
    caution = _of_groups_left_apart("icc", predictor.fit)
    if _effects_take_errors(model, predictor.fit):
        caution = (
            "icc may be much too large: this far from the median, with small groups, the working "
            f"law is not the errors', and the effects take up part of them. {_DECONVOLVE}"
        )
    elif not isinstance(estimates.own, _LAWS) and _NEGLIGIBLE_ICC < shares.sum() < most_doubted:
        caution = (
            "icc may be much too large: with groups this small, the working law can give half of "
            "it or more even if the groups do not differ. Fit with method='deconvolution' if the "
            "model has that."
        )
    return Measure(shares, caution)


def _rows_in_a_group(layout: Layout) -> float:
    """Return the mean size of the finest factor's groups."""
    factors = layout.factors
    labels = layout.labels if factors is None else factors.each[factors.finest].labels
    return layout.n_rows / len(labels)


def _of_groups_left_apart(name: str, fit: Fit) -> str | None:
    return (
        f"{name} is too small. {GROUPS_LEFT_APART}"
        if GROUPS_LEFT_APART in fit.solution.notes
        else None
    )


def _error_variances(model: Model, predictor: Predictor, rows: Covariates) -> np.ndarray:
    """Return each row's part in the errors' variance.

    It is the estimated law's, if there is one. The working law's is not the errors', even at the
    median, so then it is ``E[e^2 | y]``, about the errors' mean at the row's covariates.
    """
    solution = predictor.fit.solution
    estimates = solution.estimates
    group = predictor.fitted_groups()
    effects = predictor.by_row(solution.effects, group)
    if isinstance(law := estimates.own, _LAWS):
        if isinstance(law, CurveErrors):
            centre = model.curve(replace(estimates, params=law.mean_params), rows, effects)
            means, sds, masses = law.error_law(rows.x, centre)
        else:
            means, sds, masses = law.error_law(rows.x)
        return (sds**2 + (means - (means @ masses)[:, None]) ** 2) @ masses
    sample = model.rows.sample
    resid = sample.y - model.curve(estimates, rows, effects)
    by_params, by_effects = model.slopes(estimates, rows, effects)
    design = np.column_stack([np.ones(len(resid)), by_params])
    design /= np.abs(design).max(axis=0).clip(np.finfo(float).tiny)
    root = np.sqrt(sample.overall_weights())
    mean = design @ np.linalg.lstsq(design * root[:, None], resid * root)[0]
    return (resid - mean) ** 2 + predictor.posterior_variance(by_effects, group)


def component_variances(model: Model, fit: Fit) -> Measure:
    """Return the variances of ``vc_formula``'s components, or without one of all the effects."""
    names = model.design.layout.z_names
    if not names:
        raise NotAvailableError("This model has no random effects, and so no variance components.")
    variances = pd.Series(np.diag(fit.solution.estimates.cov_re), names)
    if (components := model.specification.by_name().get("components")) is not None:
        firsts = [columns[0] for columns in components.values()]
        variances = variances.iloc[firsts].set_axis(list(components))
    caution = _of_groups_left_apart("vcomp", fit) if variances.any() else None
    if variances.any() and _effects_take_errors(model, fit):
        caution = (
            "vcomp may be too large: this far from the median, with small groups, the effects "
            f"take up part of the errors. {_DECONVOLVE}"
        )
    return Measure(variances, caution)

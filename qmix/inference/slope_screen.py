"""A quick look for covariates whose slopes within and between groups differ.

Two regressions are fitted to the centre of the response: one of the rows about their groups'
levels, and one of those levels on the groups' means. Neither uses the model's fit, so one finding
serves every method and quantile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.inference.slopes import Grouped, Parts, Span

_LEVEL = 0.002  # For all the covariates together, by Bonferroni's rule.
_LEAST_GAP = 0.2  # Between the slopes, as a share of the larger.
_LEAST_SHIFT = 0.1  # The gap times the SD of the covariate's means, in SDs about the fixed part.
_LEAST_UNITS = 10  # With fewer, a sandwich is too rough to base a note on.
_MOST_LEVERAGE = 0.75  # As in the sandwich of a fit.
_FENCE = 0.1  # Residuals are pulled in to the width of these outer quantiles beyond them.
_ROUNDS = (
    4  # Of pulling in. Each takes most of what is left of an outlier out of its group's level.
)
_SMALL_MOVE = 0.03  # Of the residuals' length. A round that would move less is not made.
_MOST_STEPS = 40  # Of a log-linear fit. One that needs more has an infinite coefficient.
_SETTLED = 1e-4  # A step in the linear predictor at which that fit stops.
_LONGEST_STEP = 2.0  # In the linear predictor.
_SINGULAR = 1e-10  # Relative to the largest, an eigenvalue that is taken for zero.


class Difference(NamedTuple):
    """A column whose two slopes clearly differ."""

    column: int
    within: float
    between: float
    within_share: float  # Of the precision of the two.


class _Regression(NamedTuple):
    """A fit by least squares, or the last step of one. All is scaled by the weights' roots."""

    span: Span
    params: np.ndarray
    resid: np.ndarray

    @classmethod
    def of(cls, span: Span, y: np.ndarray) -> _Regression:
        return cls(span, span.to_params @ (span.basis.T @ y), span.rest(y))


class _Both(NamedTuple):
    """The two regressions."""

    within: _Regression
    between: _Regression
    spread: float  # The SD that matters, of the response about the fixed part.
    response: np.ndarray  # With its outliers pulled in.


class _Slopes(NamedTuple):
    """Estimates of some slopes, with what their errors need."""

    values: np.ndarray
    influence: np.ndarray  # (units, slopes), corrected for leverage.
    units: np.ndarray  # How many each slope rests on, in effect.


def differing_slopes(grouped: Grouped, log_link: bool, cov_re: np.ndarray) -> list[Difference]:
    """Return the columns whose two slopes differ surely and by much, the surest first.

    `cov_re` is the covariance of the random effects. It matters only with random slopes.
    """
    sample = grouped.sample
    if grouped.counts.sum() < _LEAST_UNITS:
        return []
    parts = Parts.of(sample, sample.x)
    has_both = parts.within.any(axis=0) & parts.means.any(axis=0)
    if not has_both.any():
        return []
    between = Span.of(parts.means * np.sqrt(sample.weights)[:, None])
    unit = np.eye(sample.x.shape[1])
    tested = has_both & between.determines(unit)
    spare = grouped.counts[grouped.units].sum() - between.basis.shape[1]
    if not tested.any() or spare < _LEAST_UNITS / 2:
        return []
    both = (_log_linear if log_link else _linear)(sample, parts, between)
    if both is None or not (tested := tested & both.within.span.determines(unit)).any():
        return []
    # A gap matters by the SD of the column's means, about what the other means predict of them.
    sds = (np.sum(between.to_params[tested] ** 2, axis=1) * sample.weights.sum()) ** -0.5
    least_gaps = _LEAST_SHIFT * both.spread / sds
    if not _is_large(both.within.params[tested], both.between.params[tested], least_gaps).any():
        return []
    inner = _slopes(grouped, both.within, unit[tested], sample.by_group)
    outer = _slopes(grouped, both.between, unit[tested], lambda values: values)
    df = np.minimum(inner.units, outer.units).clip(max=spare)
    strength = _strength(grouped, inner, outer, least_gaps, df)
    if strength.any() and np.ptp(sample.z, axis=0).any() and np.nan_to_num(cov_re).any():
        means = sample.by_row(parts.means * has_both)
        fit = _with_random_slopes(sample, np.hstack([sample.x, means]), both, cov_re)
        inner, outer = (
            _slopes(grouped, fit, np.hstack([unit, unit * of_mean])[tested], sample.by_group)
            for of_mean in (0, 1)
        )
        strength = np.minimum(strength, _strength(grouped, inner, outer, least_gaps, df))
    variances = [1 / grouped.counts @ each.influence**2 for each in (inner, outer)]
    columns = np.flatnonzero(tested), inner.values, outer.values, variances[1] / sum(variances)
    return [
        Difference(*(each[at].item() for each in columns))
        for at in np.argsort(-strength)
        if strength[at]
    ]


def _slopes(
    grouped: Grouped,
    fit: _Regression,
    contrasts: np.ndarray,
    by_group: Callable[[np.ndarray], np.ndarray],
) -> _Slopes:
    loadings = fit.span.loadings(contrasts)
    influence = grouped.by_unit(by_group(loadings * fit.resid[:, None]))
    own = by_group(np.einsum("ij,ij->i", fit.span.basis, fit.span.basis))
    influence /= 1 - (grouped.by_unit(own) / grouped.counts).clip(max=_MOST_LEVERAGE)[:, None]
    squares = by_group(loadings**2)
    units = grouped.effective(squares * grouped.pulls[:, None])
    return _Slopes(contrasts @ fit.params, influence, units)


def _strength(
    grouped: Grouped, inner: _Slopes, outer: _Slopes, least_gaps: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """Return each gap over its sandwich error, or zero unless it is both sure and large."""
    gaps = np.abs(inner.values - outer.values)
    statistics = gaps / np.sqrt(1 / grouped.counts @ (inner.influence - outer.influence) ** 2)
    sure = 2 * special.stdtr(df, -statistics) * len(gaps) < _LEVEL
    return np.where(sure & _is_large(inner.values, outer.values, least_gaps), statistics, 0.0)


def _is_large(within: np.ndarray, between: np.ndarray, least_gaps: np.ndarray) -> np.ndarray:
    larger = np.maximum(np.abs(within), np.abs(between))
    return np.abs(within - between) > np.maximum(_LEAST_GAP * larger, least_gaps)


def _with_random_slopes(
    sample: Sample, x: np.ndarray, both: _Both, cov_re: np.ndarray
) -> _Regression:
    """Fit by generalized least squares, which weighs the groups' slopes as the model does.

    Random slopes can take up a gap that the two plain regressions show. With A_i = Z_i Psi^(1/2),
    turned so that A_i' A_i = diag(d), the rows are whitened by

        I - A_i diag((1 - (1 + d / sigma^2)^(-1/2)) / d) A_i'.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(cov_re))
    loadings = sample.weighted(sample.z, power=0.5) @ (vectors * np.sqrt(values.clip(0)))
    sizes, axes = np.linalg.eigh(sample.cross(loadings, loadings))
    loadings = np.einsum("ni,nij->nj", loadings, sample.by_row(axes))
    reached = sizes > _SINGULAR * sizes.max()
    inverses = np.divide(1, sizes, out=np.zeros_like(sizes), where=reached)

    def less(shares: Any, columns: np.ndarray) -> np.ndarray:
        """Take these shares of each group's own fit off the columns."""
        effects = sample.cross(loadings, columns) * (shares * inverses)[:, :, None]
        for effect in range(len(cov_re)):
            columns = columns - loadings[:, [effect]] * sample.by_row(effects[:, effect])
        return columns

    root = np.sqrt(sample.by_row(sample.weights))
    errors = less(1.0, (both.within.resid / root)[:, None])
    variance = (errors**2).sum() / max(len(errors) - reached.sum(), 1)
    shares = 1 - np.sqrt(variance / (variance + sizes * reached))
    columns = sample.weighted(np.column_stack([both.response, x]), power=0.5)
    whitened = less(np.nan_to_num(shares), columns) * root[:, None]
    return _Regression.of(Span.of(whitened[:, 1:]), whitened[:, 0])


def _pulled_in(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Clip values at fences about the `usual` ones: nearly four SDs, if those are normal."""
    places = [int(_FENCE * len(usual)), -1 - int(_FENCE * len(usual))]
    low, high = np.sort(usual)[places]  # numpy sorts faster than it selects two places.
    return values.clip(2 * low - high, 2 * high - low) if high > low else values


def _linear(sample: Sample, parts: Parts, between: Span) -> _Both:
    """Fit both regressions under Huber's loss, by least squares on pulled-in responses.

    The fences are wide, so that both estimate slopes of the mean. With narrow ones, skewed errors
    whose spread depends on a covariate would set the two apart.
    """
    root = np.sqrt(sample.weights)
    row_root = sample.weighted(sample.by_row(root), power=0.5)
    within = Span.of(parts.within * row_root[:, None])
    repeated = sample.by_row(sample.sizes > 1)
    y = sample.y - sample.extra.get("offset", 0.0)

    def by_rows(values: np.ndarray) -> _Regression:
        levels = sample.by_group(sample.weighted(values)) / sample.weighted_sizes
        return _Regression.of(within, (values - sample.by_row(levels)) * row_root)

    rows, inner = _huber(y, by_rows, row_root, repeated)
    levels = sample.by_group(sample.weighted(rows)) / sample.weighted_sizes
    pulled, outer = _huber(levels, lambda values: _Regression.of(between, values * root), root)
    variance = outer.resid @ outer.resid / (root @ root)
    variance += inner.resid @ inner.resid / (row_root @ row_root)
    return _Both(inner, outer, float(np.sqrt(variance)), rows + sample.by_row(pulled - levels))


def _huber(
    y: np.ndarray,
    regress: Callable[[np.ndarray], _Regression],
    root: np.ndarray,
    usual: np.ndarray | slice = slice(None),
) -> tuple[np.ndarray, _Regression]:
    """Return the pulled-in response and its fit. The `usual` rows set the fences."""
    pulled = _pulled_in(y, y)
    fit = regress(pulled)
    for _ in range(_ROUNDS):
        fitted = pulled - fit.resid / root
        errors = y - fitted
        moves = fitted + _pulled_in(errors, errors[usual]) - pulled
        if moves @ moves <= _SMALL_MOVE**2 * (fit.resid / root) @ (fit.resid / root):
            break
        pulled = pulled + moves
        fit = regress(pulled)
    return pulled, fit


def _log_linear(sample: Sample, parts: Parts, between: Span) -> _Both | None:
    """Fit both regressions for the log of the mean. Return None if either has no finite answer.

    Within groups it is Poisson regression given each group's total. Between them it is gamma
    regression of the totals, over what the first expects of them. Both need only the mean.
    """
    y = sample.weighted(sample.y)
    totals = sample.by_group(y)
    offset = sample.extra.get("offset", 0.0)
    params = np.zeros(parts.within.shape[1])
    for _ in range(_MOST_STEPS):
        rates = sample.weighted(np.exp(parts.within @ params + offset))
        exposure = sample.by_group(rates)
        shares = rates / sample.by_row(exposure)
        x = parts.within - sample.by_row(sample.by_group(parts.within * shares[:, None]))
        mean = shares * sample.by_row(totals)
        root = np.sqrt(mean * sample.by_row(sample.weights))
        if not np.isfinite(root).all():
            return None
        span = Span.of(x * root[:, None])
        resid = root * (np.divide(y, mean, out=np.ones_like(mean), where=mean > 0) - 1)
        if _has_settled(params, span, resid, x):
            break
    else:
        return None
    inner = _Regression(span, params, resid)

    root = np.sqrt(sample.weights)
    levels = totals / exposure
    params = between.to_params @ (between.basis.T @ root) * np.log(levels.mean())
    for _ in range(_MOST_STEPS):
        ratios = levels / np.exp(parts.means @ params)
        resid = root * (ratios - 1)
        if _has_settled(params, between, resid, parts.means):
            spread = np.sqrt(np.log1p(resid @ resid / (root @ root)))  # As of a lognormal law.
            return _Both(inner, _Regression(between, params, resid), float(spread), sample.y)
    return None


def _has_settled(params: np.ndarray, span: Span, resid: np.ndarray, x: np.ndarray) -> bool:
    """Move `params` by a step of Fisher's scoring, and tell whether it was too small to matter."""
    step = span.to_params @ (span.basis.T @ resid)
    length = np.abs(x @ step).max()
    params += step * _LONGEST_STEP / max(length, _LONGEST_STEP)
    return bool(length < _SETTLED)

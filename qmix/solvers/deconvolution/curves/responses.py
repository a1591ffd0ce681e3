"""Which of a curve's responses are wild, as a slipped decimal point makes one.

A line's are pulled in. A curve's are set aside in the first step, since even a pulled-in one would
be explained by the power of the spread, or by a group's curve that bends to it. The second step
counts them, under the posterior that the group's other rows give.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qmix.core.sample import Covariates, Sample
from qmix.solvers.deconvolution.curves.family import USUAL_KNEE
from qmix.solvers.shared import marginal
from qmix.solvers.shared.residuals import stretch, typical_size

_WILD = 20.0  # Times the ninth decile of the residuals' sizes, as for lines.
_FURTHEST = 1e4  # Times that limit. A response further out would drown the loss in rounding.
_LOG_OFFSET = 0.01  # Of the typical residual. It keeps rows on the fit from dominating the logs.
_LEAST_SINGULAR_VALUE = 1e-7  # Of columns of length one.
_REACH_POINTS = 256
_REACH_WIDENING = 1.5  # Of the effects' SDs, so that the points reach more than four of them.
_MOST_WILD_SHARE = 0.2  # Of the rows beyond the quantile. With more, it comes near them.

_SET_ASIDE = (
    "{count} of the responses, such as {value:g}, lie far beyond any group's curve. They are left "
    "out of the errors' law, the effects and the log-likelihood, and count only as lying beyond "
    "the quantile. Check them. A quantile that reaches them is not to be trusted."
)
_WHOLE_GROUPS = " In {count} of the groups they are most of the rows, as if in other units."


class Screened(NamedTuple):
    """A sample's wild rows, and a start that they have not swayed."""

    sample: Sample
    wild: np.ndarray
    coordinates: Any  # See `CurveProblem.begin`.


def screened(sample: Sample, begin: Callable[[Sample], Any]) -> Screened:
    """Find the responses that lie far beyond the curve of any likely effects.

    The suspects lie over a limit from the pooled curve. The effects' law comes from a rough fit
    in which the suspects are pulled in to the limit.
    """
    coordinates = begin(sample)
    pooled = coordinates.curve.value(sample, coordinates.origin)
    limit = _limit(sample, pooled)
    wild = (np.abs(sample.y - pooled) > limit) & ~sample.is_censored
    if not wild.any():
        return Screened(sample, wild, coordinates)

    def within(times: float) -> Sample:
        near = sample.y.clip(pooled - times * limit, pooled + times * limit)
        return replace(sample, y=np.where(wild, near, sample.y))

    low, high = _reach(begin(within(1)), sample, wild)
    y = sample.y[wild]
    # Pooling flattens a peak that moves between groups, so its rows may miss by its own height.
    margin = limit[wild] + np.ptp(pooled)
    wild[wild.copy()] = (y < low - margin) | (y > high + margin)
    return Screened(within(_FURTHEST), wild, begin(within(0)) if wild.any() else coordinates)


def remarks_on_wild(
    sample: Sample, wild: np.ndarray, q: float
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return a note of any wild rows, or an alarm if they could move the fit."""
    count = int(wild.sum())
    if not count:
        return (), ()
    text = _SET_ASIDE.format(count=count, value=max(sample.y[wild], key=abs))
    if groups := int((sample.by_group(wild.astype(float)) > np.maximum(sample.sizes / 2, 1)).sum()):
        return (), (text + _WHOLE_GROUPS.format(count=groups),)
    near = count > _MOST_WILD_SHARE * min(q, 1 - q) * len(wild)
    return ((), (text,)) if near else ((text,), ())


def rough_power(log_size: np.ndarray, log_errors: np.ndarray) -> float:
    """Return the slope of the errors' log sizes on the curve's, from additive to proportional."""
    design = np.column_stack([np.ones(len(log_size)), log_size])
    return float(np.linalg.lstsq(design, log_errors, rcond=None)[0][1].clip(0, 1))


def _limit(sample: Sample, pooled: np.ndarray) -> np.ndarray:
    """Return how far each row may lie from the pooled curve: further where residuals are wider."""
    resid = sample.y - pooled
    informative = (resid != 0) & (pooled != 0)  # Not so before a dose.
    if not informative.any():
        return np.full(len(resid), np.inf)
    log_size = np.log(np.hypot(pooled, USUAL_KNEE * typical_size(pooled)))
    log_resid = np.log(np.abs(resid) + _LOG_OFFSET * typical_size(resid))
    growth = np.exp(rough_power(log_size[informative], log_resid[informative]) * log_size)
    relative = resid / growth
    # Parameters may share a covariate, so the columns of x need not be independent.
    axes, values, _ = np.linalg.svd(sample.x / np.linalg.norm(sample.x, axis=0), False)
    widening = stretch(relative, axes[:, values > _LEAST_SINGULAR_VALUE], informative * 1.0)
    return _WILD * np.quantile(np.abs(relative[informative]), 0.9) * growth * widening


def _reach(coordinates: Any, sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of some rows' curves, over the likely effects."""
    curve = coordinates.curve
    structure = coordinates.structure
    root = coordinates.to_effects @ structure.root(structure.params_of(coordinates.mean_fit.cov))
    nodes = marginal.sobol_nodes(_REACH_WIDENING * root, True, _REACH_POINTS)
    extra = {name: values[rows] for name, values in sample.extra.items()}
    few = Covariates(sample.x[rows], sample.z[rows], extra)
    phi = curve.parameters(few, coordinates.origin, list(nodes.effects(0).T[:, None]))
    values = curve.evaluate(few, phi)
    values = np.where(np.isfinite(values), values, curve.value(few, coordinates.origin)[:, None])
    return values.min(axis=1), values.max(axis=1)

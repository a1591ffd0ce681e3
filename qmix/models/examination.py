"""Checks of a fit against its rows. They are made at once, since results may outlast the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmix.core.records import Solution
from qmix.core.sample import Covariates, Sample
from qmix.formula.smooths import finer_columns
from qmix.inference.clustering import groups_differ, shared_variance
from qmix.inference.departures import Residuals, find_departures, shared_part
from qmix.inference.latent import fixed_rng
from qmix.inference.missed_bends import has_missed_bends
from qmix.results.base import QuantileResults
from qmix.results.forecasts.clocks import clock_of, likely_clocks
from qmix.results.reports.notes import GROUPS_LEFT_APART
from qmix.runtime.threads import serial_blas

_CENTRAL = 0.1  # From the median. Further out, small groups miss their share even in a true model.
_MOST_SHARE_MISS = 0.07
_CHANCE = 3.0  # Standard errors.
_FINER = 3  # Times the knots of a smooth, in the basis that it is checked against.
_MOST_LEFT = 0.25  # The variance between groups that the effects may leave, over their own.

# Past these, the level of a tail is off by about a standard error, with 200 groups of 5.
_TAIL = 0.2
_STRONG_SHARED = 0.15  # The part of the errors' variance that passes for an effect.
_STRONG_SPREAD = 0.4  # The SD of the log of a group's own spread.
_WHAT_HOLDS = (
    "The standard errors do not allow for that, nor does predict(level='group'). Slopes are less "
    "affected, and forecast() holds its share anyway."
)


class Examined(NamedTuple):
    """The rows of a fit, and its curve there as a function of each row's effects.

    A censored or rounded response is replaced by a draw within its interval.
    """

    sample: Sample
    curve: Callable[[np.ndarray], np.ndarray]
    slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # By fixed and random effects.


Check = Callable[[Solution, Examined], Solution]


def with_clustering(solution: Solution, rows: Examined) -> Solution:
    """Record it if the residuals about the fixed part show no groups."""
    sample = rows.sample
    no_effects = np.zeros_like(sample.z)
    resid = sample.y - rows.curve(no_effects)
    z = rows.slopes(no_effects)[1]
    if groups_differ(sample, resid, z, solution.estimates.q):
        return solution
    return replace(solution, groups_differ=False)


def with_share(solution: Solution, rows: Examined) -> Solution:
    """Add a note if a fit near the median leaves far from its share of the responses under it."""
    q = solution.estimates.q
    if abs(q - 0.5) > _CENTRAL:
        return solution
    sample = rows.sample
    resid = sample.y - rows.curve(sample.by_row(solution.effects))
    weights = sample.overall_weights()
    on_fit = 1e-6 * solution.estimates.scale
    under = np.average(resid < -on_fit, weights=weights)
    over = np.average(resid > on_fit, weights=weights)
    own = sample.weighted(np.ones(len(resid)))
    effective_rows = own.sum() ** 2 / (own @ own)
    allowed = max(_MOST_SHARE_MISS, _CHANCE * np.sqrt(q * (1 - q) / effective_rows))
    if max(under - q, over - (1 - q)) <= allowed:
        return solution
    note = (
        f"{under:.0%} of the responses lie under their groups' fits, so the model does not suit "
        "them. If their spread grows with their level, fit their logarithm."
    )
    return replace(solution, notes=(*solution.notes, note))


def with_leftover(solution: Solution, rows: Examined) -> Solution:
    """Add a note if groups still differ in level once their predicted effects are taken off."""
    sample = rows.sample
    resid = sample.y - rows.curve(sample.by_row(solution.effects))
    resid -= sample.x @ np.linalg.lstsq(sample.x, resid, rcond=None)[0]
    left, error = shared_variance(sample, resid)
    fitted = np.einsum("ni,ni->", sample.z @ solution.estimates.cov_re, sample.z) / len(resid)
    if not left > max(_CHANCE * error, _MOST_LEFT * fitted):
        return solution
    return replace(solution, notes=(*solution.notes, GROUPS_LEFT_APART))


def with_missed_bends(
    solutions: list[Solution], fit: QuantileResults, y: np.ndarray
) -> list[Solution]:
    """Warn where a smooth's basis is too coarse for the responses. One `fit` is examined."""
    model = fit.model
    sample = model.rows.sample
    rows = Covariates(sample.x, sample.z, sample.extra)
    solution = fit.record.solution
    effects = fit.predictor.by_row(solution.effects, fit.predictor.fitted_groups())
    curves = [model.curve(solution.estimates, rows, each) for each in (0 * effects, effects)]
    resid, own_resid = (y / curve if model.log_link else y - curve for curve in curves)
    alarms = []
    for smooth in model.design.layout.smooths or ():
        if k := smooth.larger_k(_FINER):
            with serial_blas():
                finer = finer_columns(model.design, smooth, k)[model.rows.order]
                if has_missed_bends(sample, resid, own_resid, finer):
                    alarms.append(
                        f"The responses bend more finely than {smooth.name} can follow, so its "
                        f"curve and band miss those bends. Try k={k}, unless a missing covariate "
                        "explains them."
                    )
    return [replace(each, alarms=(*each.alarms, *alarms)) for each in solutions]


WORKING_LAW: tuple[Check, ...] = (with_clustering, with_share)  # For a likelihood of quantiles.


def with_assumptions(
    solutions: list[Solution], fit: QuantileResults, y: np.ndarray
) -> list[Solution]:
    """Say if the errors are serially correlated, or the groups have spreads of their own.

    Deconvolution's first step assumes neither. It serves every quantile, so one `fit` is examined.
    `y` has the sample's responses, with a draw in place of each that is censored.
    """
    design = fit.model.design
    sample = fit.model.rows.sample
    groups = design.unit_codes()[fit.model.rows.order]
    clock = next((clock_of(design, name) for name in likely_clocks(design)), None)
    times = None if clock is None else clock.of_fit
    rng = fixed_rng().spawn(1)[0]  # Apart from the draws in y.
    if times is None:
        # A table that is sorted by the response has no order in time, and is given one by chance.
        steps = np.diff(sample.y)[np.diff(groups) == 0]
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        times = rng.random(len(y)) if is_sorted else np.arange(len(y))
    with np.errstate(all="ignore"), serial_blas():
        found = find_departures(_residuals(fit, y, groups, times, rng), rng)
    remarks = []
    if found.correlation:
        where = "the table's order" if clock is None else f"the order of {clock.name}"
        shared = shared_part(found.correlation, round(len(y) / (groups.max() + 1)))
        remarks.append((_on_correlation(found.correlation, where), abs(shared) >= _STRONG_SHARED))
    if found.spread:
        on_spread = _on_spread(found.spread, fit.model.log_link)
        remarks.append((on_spread, found.spread >= _STRONG_SPREAD))
    return [_with_remarks(solution, remarks) for solution in solutions]


def _residuals(
    fit: QuantileResults,
    y: np.ndarray,
    groups: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
) -> Residuals:
    """Return the residuals about drawn effects. Under a log link they are on the root scale."""
    model = fit.model
    solution = fit.record.solution
    sample = model.rows.sample
    rows = Covariates(sample.x, sample.z, sample.extra)
    effects = fit.predictor.by_row(fit.drawn_effects(rng), fit.predictor.fitted_groups())
    curve = model.curve(solution.estimates, rows, effects)
    by_params, by_effects = model.slopes(solution.estimates, rows, effects)
    scaled = np.sqrt if model.log_link else np.asarray
    if model.log_link:
        by_params = by_params / np.sqrt(curve)[:, None]
        by_effects = by_effects / np.sqrt(curve)[:, None]
    centre = scaled(curve)

    def simulate() -> np.ndarray:
        return scaled(model.draw_response(solution, effects, rng)) - centre

    columns = np.column_stack([by_params, centre])
    return Residuals(scaled(y) - centre, simulate, columns, by_effects, groups, times)


def _on_correlation(correlation: float, where: str) -> str:
    variance, quantiles = ("large", "near") if correlation > 0 else ("small", "far from")
    return (
        f"Successive errors of a group, in {where}, have a correlation of about {correlation:.1f}, "
        "where deconvolution assumes none. A missing trend or random slope can cause that. The "
        f"effects' variance is then too {variance}, and the intercept of a tail too {quantiles} "
        f"the median's. {_WHAT_HOLDS}"
    )


def _on_spread(spread: float, log_link: bool) -> str:
    cure = "Try a transform of the response."
    if log_link:  # Counts have no transform, and amounts are already fitted by their logarithm.
        cure = "That law's spread follows the covariates, so add any that tell such groups apart."
    return (
        f"The groups differ in spread, by a factor of about {np.exp(spread):.1f} for one SD, where "
        f"deconvolution assumes one law for all. {cure} As it is, the intercept of a tail and the "
        f"effects' variance are biased. {_WHAT_HOLDS}"
    )


def _with_remarks(solution: Solution, remarks: list[tuple[str, bool]]) -> Solution:
    """Add each remark as a note, or as a warning if it is strong and q is in a tail."""
    q = solution.estimates.q
    in_tail = round(min(q, 1 - q), 9) <= _TAIL
    alarms = [text for text, strong in remarks if strong and in_tail]
    notes = [text for text, _ in remarks if text not in alarms]
    return replace(solution, notes=(*solution.notes, *notes), alarms=(*solution.alarms, *alarms))

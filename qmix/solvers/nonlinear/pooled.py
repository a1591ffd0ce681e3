"""Fits of a curve with no random effects: least squares for a start, and quantile regression."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from qmix.core.covariance import orthonormalizer
from qmix.core.records import Solution, Tick, check_loss
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.shared.ascent import MAXITER, Log, Value, ascend
from qmix.solvers.shared.quantile_regression import PlainProblem
from qmix.solvers.shared.residuals import EXACT_FIT, typical_size

COLLINEAR = 1e-6  # Derivatives by differences hold little more than this.
_STARTS = 8
_SEARCH_ROWS = 2000
_ROUNDINGS = (0.3, 0.05, 0.005, 1e-4)


def least_squares(curve: Curve, sample: Sample, start: np.ndarray, search: bool) -> np.ndarray:
    """Return a fit of the mean that outliers do not sway.

    With `search`, also start from points up to a factor of three away. Among equal fits, such as
    those that swap two exponentials, the one nearest to `start` is kept.
    """
    stride = -(-len(sample.y) // _SEARCH_ROWS)
    part = sample if stride == 1 else sample.thinned(_SEARCH_ROWS)
    starts = [start]
    if search:
        # The points of a Kronecker sequence, which are evenly spread and need no seed.
        roots = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])
        shares = np.outer(np.arange(1, _STARTS + 1), np.resize(roots, len(curve.units))) % 1
        starts += list(start * 3 ** (2 * shares[:, curve.x_owner] - 1))
    fits = [fit for each in starts if (fit := _descend(curve, part, each)) is not None]
    fits = [fit for fit in fits if np.isfinite(curve.value(sample, fit[0])).all()] or [(start, 0.0)]
    sound = [fit for fit in fits if not why_unidentified(curve, part, fit[0])]
    least = min(cost for _, cost in fits)
    sound = [fit for fit in sound if fit[1] <= 1.05 * least] or fits
    least, lengths = min(cost for _, cost in sound), np.where(start == 0, np.inf, np.abs(start))
    equal = [beta for beta, cost in sound if cost <= 1.001 * least]
    beta = min(equal, key=lambda each: np.abs((each - start) / lengths).sum())
    whole = _descend(curve, sample, beta) if stride > 1 else None
    return beta if whole is None else whole[0]


def _descend(curve: Curve, sample: Sample, start: np.ndarray) -> tuple[np.ndarray, float] | None:
    if not np.isfinite(curve.value(sample, start)).all():
        return None
    curve = curve.tuned(sample, start)
    spread = typical_size(sample.y - np.median(sample.y))
    root = np.sqrt(sample.by_row(sample.weights / sample.weights.mean())) / spread
    units = curve.units[curve.x_owner] / np.sqrt(np.mean(sample.x**2, axis=0) + 1e-300)
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            lambda step: root * (curve.value(sample, start + units * step) - sample.y),
            np.zeros(len(start)),
            lambda step: (
                root[:, None] * curve.slopes(sample, start + units * step).by_params * units
            ),
            loss="soft_l1",
            f_scale=3.0,
            ftol=1e-6,
            max_nfev=100,
        )
    return start + units * found.x, found.cost


def why_unidentified(
    curve: Curve, sample: Sample, beta: np.ndarray, limit: float = COLLINEAR
) -> str | None:
    """Say which coefficients the data cannot tell apart near `beta`, if any."""
    return curve.unidentified(curve.slopes(sample, beta).by_params, curve.x_names, limit)


def quantile_regression(
    curve: Curve,
    sample: Sample,
    start: np.ndarray,
    q: float,
    maxiter: int,
    replicate: bool,
    tick: Tick | None = None,
) -> Solution:
    """Minimize the check loss. Any random effects in the sample are held at zero.

    BFGS follows the minimum as the loss's kink is rounded ever less. Linear programs on the
    tangent model then land on the kinks themselves (Koenker and Park 1996), and give the errors.
    """
    weights = sample.by_row(sample.weights)

    def loss(beta: np.ndarray) -> float:
        return float(
            np.average(check_loss(sample.y - curve.value(sample, beta), q), weights=weights)
        )

    if not (unit := loss(start)) > 1e-9 * np.abs(sample.y).mean():
        raise DataError(EXACT_FIT)
    unit = min(unit, 10 * typical_size(sample.y - curve.value(sample, start)))
    to_params = orthonormalizer(curve.slopes(sample, start).by_params) * unit

    def objective(rounding: float, theta: np.ndarray) -> Value:
        value, x, _ = curve.slopes(sample, start + to_params @ theta)
        resid = (sample.y - value) / unit
        size = np.hypot(resid, rounding)
        scores = x @ to_params * ((q - 0.5 + 0.5 * resid / size) / unit)[:, None]
        return Value.of(theta, (0.5 - q) * resid - 0.5 * size, scores, weights / weights.mean())

    log, theta, inverse = (
        Log(maxiter, tick),
        np.zeros(len(start)),
        np.eye(len(start)) / len(weights),
    )
    log.begin("rounded loss")
    for rounding in _ROUNDINGS:
        rounded = partial(objective, rounding)
        end = ascend(rounded, rounded(theta), inverse, 1e-6, log)
        theta, inverse = end.at.theta, end.inverse
    beta = start + to_params @ theta
    tangent = PlainProblem(curve.linearized(sample, beta), MAXITER, replicate).solve(q, None)
    for _ in range(5 * (end.outcome != "exhausted")):
        if not loss(tangent.estimates.params) < loss(beta) * (1 - 1e-11):
            break
        beta = tangent.estimates.params
        tangent = PlainProblem(curve.linearized(sample, beta), MAXITER, replicate).solve(q, None)
    betas = np.vstack(
        [start + np.array(log.thetas[:-1]).reshape(-1, len(beta)) @ to_params.T, beta]
    )
    scales = np.array([loss(each) for each in betas])
    log.totals = list(weights.sum() * (np.log(q * (1 - q) / scales) - 1))
    columns = np.column_stack([betas, np.zeros((len(betas), sample.z.shape[1])), scales])
    return replace(
        tangent,
        estimates=replace(tangent.estimates, params=beta, scale=float(scales[-1])),
        llf=float(log.totals[-1]),
        convergence=log.convergence(end.outcome, lambda _: columns),
    )

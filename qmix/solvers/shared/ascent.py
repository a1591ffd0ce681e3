"""BFGS ascent for a log-likelihood whose values may carry a little quadrature noise.

scipy's BFGS cannot be told of that noise, stops on the gradient's size and not on the distance
left in standard errors, and fails at a kink. The weak Wolfe search here does none of these
(Lewis and Overton 2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qmix.core.records import Convergence, OnIteration

MAXITER = 500  # The default limit on a fit's iterations.
_MOST_IDLE_STEPS = 8  # Steps in a row that gain nothing beyond the noise.
_NOISE_PER_GAIN = 4  # A step is idle unless it gains the noise over this, as noise is a bound.
_RELATIVE_ROUNDING = 1e-14  # The noise of a sum of many terms in double precision.
_GRID_IN_ERRORS = 2.0**-7  # The spacing of `on_grid`, in the least standard error.

_MOST_TRIALS = 30  # Of one line search. So many halvings leave a billionth of the step.
_LONGEST_STEP = 2.0  # In any standardized coordinate, all of which are of order one.
_SUFFICIENT_GAIN = 1e-4  # Wolfe's c1 and c2, at the values that are usual for BFGS.
_SUFFICIENT_FLATTENING = 0.9
_MOST_OVERSHOOT = 0.8  # Within the noise, the slope may reverse by this fraction of its start.
_EXPANSION = 3  # Of a step that is too short, until one is too long.
_LEAST_BACKTRACK = 0.1  # The fraction of a bracket to keep, as interpolation can ask for none.

# The next three are curvatures for each group, which has about one where it is informative.
_RIDGE = 0.1  # Added to the scores' outer product, as there may be fewer groups than scores.
_LEAST_CURVATURE = 1e-3  # Bounds a Newton step in a flat direction.
_LEAST_UPWARD_CURVATURE = 1e-2  # Less may be quadrature error, and no saddle.
_RELATIVE_RIDGE = 1e-10  # Keeps a ridge from being rounded away beside a huge score.


class Value(NamedTuple):
    """The objective at one point, with its gradient."""

    theta: np.ndarray
    total: float  # sum_i w_i l_i
    gradient: np.ndarray  # sum_i w_i score_i
    scores: np.ndarray  # (groups, len(theta)), without the weights
    noise: float = 0.0  # Differences in `total` under this may be numerical error.
    least_groups: int | None = None  # Given if some parameters rest on fewer groups than the rest.
    stiffness: np.ndarray | None = None  # The curvature of a penalty in `total`, if it has one.

    @classmethod
    def of(
        cls,
        theta: np.ndarray,
        loglik: np.ndarray,
        scores: np.ndarray,
        weights: np.ndarray,
        noise: float = 0.0,
    ) -> Value:
        """Sum over groups. A point where anything is not finite gets minus infinity."""
        total = float(weights @ loglik)
        gradient = weights @ scores
        if not math.isfinite(total + gradient.sum()):
            return cls(theta, -math.inf, np.zeros_like(gradient), scores)
        return cls(theta, total, gradient, scores, noise + _RELATIVE_ROUNDING * abs(total))


Objective = Callable[[np.ndarray], Value]
# Why an ascent ended. Short of converging, no step gained ("stalled"), it used all its iterations
# ("exhausted"), or the caller's `halt` said so ("halted").
Outcome = Literal["converged", "stalled", "exhausted", "halted"]


class Ascent(NamedTuple):
    """Where an ascent ended, with its estimate of the inverse information there."""

    value: Value
    inverse: np.ndarray
    outcome: Outcome

    @property
    def ahead(self) -> np.ndarray:
        """The point one quasi-Newton step on. Near the maximum it is better, and costs nothing."""
        step = self.inverse @ self.value.gradient
        return self.value.theta + step if self.outcome == "converged" else self.value.theta


@dataclass
class Log:
    """The iterations of one fit, over all its stages."""

    maxiter: int
    on_iteration: OnIteration | None = None
    evaluations: int = 0
    totals: list[float] = field(default_factory=list)  # The objective, from the start on.
    thetas: list[np.ndarray] = field(default_factory=list)
    stages: dict[str, int] = field(default_factory=dict)  # The iteration at which each begins.

    @property
    def exhausted(self) -> bool:
        """Whether every iteration allowed has been used."""
        return len(self.totals) > self.maxiter

    def begin(self, stage: str) -> None:
        """Mark the start of a stage."""
        self.stages.setdefault(stage, len(self.totals))

    def add(self, total: float, theta: np.ndarray) -> None:
        """Record one iteration."""
        self.totals.append(total)
        self.thetas.append(theta)
        if self.on_iteration is not None:
            self.on_iteration()

    def extend(self, other: Log) -> None:
        """Record the iterations of a trial that is to be kept."""
        self.totals += other.totals
        self.thetas += other.thetas
        self.evaluations += other.evaluations

    def convergence(
        self, outcome: Outcome, natural: Callable[[np.ndarray], np.ndarray]
    ) -> Convergence:
        """Close the log. `natural` maps rows of coordinates to the columns of the trace."""
        trace = np.column_stack([self.totals, natural(np.array(self.thetas))])
        reason = _REASONS[outcome].format(maxiter=self.maxiter)
        return Convergence(
            outcome == "converged", reason, self.evaluations, trace, dict(self.stages)
        )


_REASONS = {
    "converged": "No further step would change the estimates.",
    "exhausted": "It stopped at the limit of {maxiter} iterations. Raise maxiter=.",
    "stalled": (
        "No step improved the fit, although it is not at a maximum. Check the data for extreme "
        "values, or try fewer random effects or cov_struct='diagonal'."
    ),
    "halted": (
        "The scale fell towards zero: the model fits nearly every row exactly. Try fewer random "
        "effects, or a quantile nearer the median."
    ),
}


def on_grid(theta: np.ndarray, error_size: float, n_rows: int) -> np.ndarray:
    """Round standard coordinates to a grid far finer than their errors.

    BFGS on a simulated likelihood triples any disturbance at each step. Rounding stops that, so the
    data's last bits, and the order of their rows, do not change where it ends.
    """
    least_error = min(error_size, 1.0) / np.sqrt(n_rows)
    spacing = _GRID_IN_ERRORS * 2.0 ** np.floor(np.log2(least_error))
    return np.round(theta / spacing) * spacing


def outer_inverse(value: Value, weights: np.ndarray) -> np.ndarray:
    """Return a first guess at the inverse information, from the scores' outer product.

    (sum_i w_i score_i score_i' + ridge + any penalty's curvature)^-1
    """
    outer = (value.scores.T * weights) @ value.scores
    ridge = _RIDGE * (value.least_groups or weights.sum()) + _RELATIVE_RIDGE * np.diag(outer)
    stiffness = 0.0 if value.stiffness is None else value.stiffness
    return np.linalg.inv(outer + np.diag(ridge) + stiffness)


def newton_inverse(information: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a positive definite inverse, and a direction of upward curvature if there is one.

        V diag(1 / max(|lambda|, floor)) V',  where information = V diag(lambda) V'

    Each of `count` groups has a curvature of order one in a direction that it determines.
    """
    if not np.isfinite(information).all():
        return np.eye(len(information)) / count, None
    values, vectors = np.linalg.eigh(information)
    inverse = (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE * count)) @ vectors.T
    upward = vectors[:, 0] if values[0] < -_LEAST_UPWARD_CURVATURE * count else None
    return inverse, upward


def ascend(
    objective: Objective,
    value: Value,
    inverse: np.ndarray,
    tolerance: float,
    log: Log,
    halt: Callable[[np.ndarray], bool] | None = None,
    *,
    rough: bool = False,
) -> Ascent:
    """Maximize by BFGS: step along H g, for the gradient g and the inverse information H.

    Parameters
    ----------
    objective : callable
    value : Value
        The objective at the start.
    inverse : ndarray
        A positive definite first guess at H.
    tolerance : float
        Convergence is ``g' H g < tolerance``. That is the squared length of the next step, in
        standard errors.
    log : Log
        Takes each iteration, and sets their limit.
    halt : callable, optional
        Tells, from theta, whether to stop there.
    rough : bool
        Whether the gradient is noisy too. A line search then tries no step under the tolerance.
    """
    if not log.totals:
        log.add(value.total, value.theta)
    highest = value.total
    idle_steps = 0
    while math.isfinite(value.total) and idle_steps < _MOST_IDLE_STEPS:
        step = inverse @ value.gradient
        slope = float(step @ value.gradient)
        if halt is not None and halt(value.theta):
            return Ascent(value, inverse, "halted")
        if 0 <= slope < tolerance:
            return Ascent(value, inverse, "converged")
        if log.exhausted:
            return Ascent(value, inverse, "exhausted")
        if slope < 0:
            break
        shortest = math.sqrt(tolerance / slope) if rough else 0.0
        if (new := _line_search(objective, value, step, slope, shortest, log)) is None:
            break
        inverse = _bfgs_update(inverse, new.theta - value.theta, value.gradient - new.gradient)
        value = new
        log.add(value.total, value.theta)
        if value.total > highest + value.noise / _NOISE_PER_GAIN:
            highest = value.total
            idle_steps = 0
        else:
            idle_steps += 1
    return Ascent(value, inverse, "stalled")


def _line_search(
    objective: Objective,
    start: Value,
    step: np.ndarray,
    start_slope: float,
    shortest: float,
    log: Log,
) -> Value | None:
    """Find a length t that meets the weak Wolfe conditions, for f(t) = l(theta + t step).

        f(t) - f(0) > c1 t f'(0),    f'(t) < c2 f'(0)

    Failing that, return the furthest point that gained, or None if none did.
    """
    longest = _LONGEST_STEP / np.abs(step).max()
    length = min(1.0, longest)
    low = 0.0
    high = math.inf
    furthest = None
    for _ in range(_MOST_TRIALS):
        trial = objective(start.theta + length * step)
        log.evaluations += 1
        gain = trial.total - start.total
        slope = float(trial.gradient @ step)
        gained = gain > _SUFFICIENT_GAIN * length * start_slope
        # Within the noise only the slope can tell whether we went too far.
        if gained or (gain > -start.noise and slope > -_MOST_OVERSHOOT * start_slope):
            if slope < _SUFFICIENT_FLATTENING * start_slope or length >= longest:
                return trial
            low = length
            furthest = trial
            length = min(_EXPANSION * length, longest) if high == math.inf else (low + high) / 2
        else:
            high = length
            # Go to the top of the parabola through f(0), f'(0) and f(t), or else bisect.
            fraction = 0.5
            if low == 0:
                fraction = 0.5 * length * start_slope / (length * start_slope - gain)
            length = low + (high - low) * min(max(fraction, _LEAST_BACKTRACK), 0.5)
        if high - low < shortest:
            break
    return furthest


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Update the inverse information H, given the step s and the fall y of the gradient over it.

        H + (1 + y' H y / s' y) s s' / s' y - (H y s' + s y' H) / s' y

    H is kept if s' y is not positive, since the update would not be positive definite.
    """
    curvature = step @ fall
    if not curvature > 0:
        return inverse
    predicted_step = inverse @ fall
    half = np.outer(
        (0.5 + 0.5 * (fall @ predicted_step) / curvature) * step - predicted_step, step / curvature
    )
    return inverse + half + half.T

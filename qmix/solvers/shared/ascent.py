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

from qmix.core.records import Convergence, Tick

MAXITER = 500
_MOST_TRIALS = 30
_MOST_IDLE = 8  # Steps in a row that gain nothing beyond the noise.
_LONGEST_STEP = 2.0  # In standardized coordinates.


class Value(NamedTuple):
    """The objective at one point, from each group's share of it."""

    theta: np.ndarray
    total: float
    gradient: np.ndarray
    scores: np.ndarray
    noise: float = 0.0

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
        total, gradient = float(weights @ loglik), weights @ scores
        if not math.isfinite(total + gradient.sum()):
            return cls(theta, -math.inf, np.zeros_like(gradient), scores)
        return cls(theta, total, gradient, scores, noise + 1e-14 * abs(total))


Objective = Callable[[np.ndarray], Value]
Outcome = Literal["level", "stalled", "exhausted", "halted"]


class Ascent(NamedTuple):
    """Where an ascent ended, with its estimate of the inverse information there."""

    at: Value
    inverse: np.ndarray
    outcome: Outcome

    @property
    def ahead(self) -> np.ndarray:
        """The point one more step on. Near the maximum it is better, and costs nothing."""
        step = self.inverse @ self.at.gradient
        return self.at.theta + step if self.outcome == "level" else self.at.theta


@dataclass
class Log:
    """The iterations of one fit, over all its stages."""

    maxiter: int
    tick: Tick | None = None
    evaluations: int = 0
    totals: list[float] = field(default_factory=list)
    thetas: list[np.ndarray] = field(default_factory=list)
    stages: dict[str, int] = field(default_factory=dict)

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
        if self.tick is not None:
            self.tick()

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
        return Convergence(outcome == "level", reason, self.evaluations, trace, dict(self.stages))


_REASONS = {
    "level": "No further step would change the estimates.",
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


def outer_inverse(at: Value, weights: np.ndarray) -> np.ndarray:
    """Return a first guess at the inverse information, from the spread of the scores."""
    outer = (at.scores.T * weights) @ at.scores
    ridge = 0.1 * weights.sum() + 1e-10 * np.diag(outer)  # There may be fewer groups than scores.
    return np.linalg.inv(outer + np.diag(ridge))


def newton_inverse(information: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a positive definite inverse, and a direction of upward curvature if there is one.

    Each of `count` groups has a curvature of order one in a direction that it determines.
    """
    if not np.isfinite(information).all():
        return np.eye(len(information)) / count, None
    values, vectors = np.linalg.eigh(information)
    inverse = (vectors / np.maximum(np.abs(values), 1e-3 * count)) @ vectors.T
    return inverse, vectors[:, 0] if values[0] < -1e-2 * count else None


def ascend(
    objective: Objective,
    at: Value,
    inverse: np.ndarray,
    tolerance: float,
    log: Log,
    halt: Callable[[np.ndarray], bool] | None = None,
) -> Ascent:
    """Climb until the squared length of the next step, in standard errors, is below `tolerance`."""
    if not log.totals:
        log.add(at.total, at.theta)
    record, idle = at.total, 0
    while math.isfinite(at.total) and idle < _MOST_IDLE:
        step = inverse @ at.gradient
        rise = float(step @ at.gradient)
        if halt is not None and halt(at.theta):
            return Ascent(at, inverse, "halted")
        if 0 <= rise < tolerance:
            return Ascent(at, inverse, "level")
        if log.exhausted:
            return Ascent(at, inverse, "exhausted")
        if rise < 0 or (new := _line_search(objective, at, step, rise, log)) is None:
            break
        inverse = _updated(inverse, new.theta - at.theta, at.gradient - new.gradient)
        at = new
        log.add(at.total, at.theta)
        record, idle = (at.total, 0) if at.total > record + at.noise / 4 else (record, idle + 1)
    return Ascent(at, inverse, "stalled")


def _line_search(
    objective: Objective, at: Value, step: np.ndarray, rise: float, log: Log
) -> Value | None:
    """Find a length at which the objective has risen and its slope has fallen."""
    longest = _LONGEST_STEP / np.abs(step).max()
    low, high, length, best = 0.0, math.inf, min(1.0, longest), None
    for _ in range(_MOST_TRIALS):
        new = objective(at.theta + length * step)
        log.evaluations += 1
        gain, slope = new.total - at.total, float(new.gradient @ step)
        # Within the noise only the slope can tell whether we went too far.
        if gain > 1e-4 * length * rise or (gain > -at.noise and slope > -0.8 * rise):
            if slope < 0.9 * rise or length >= longest:
                return new
            low, best = length, new
            length = min(3 * length, longest) if high == math.inf else (low + high) / 2
        else:
            high = length
            share = 0.5 * length * rise / (length * rise - gain) if low == 0 else 0.5
            length = low + (high - low) * min(max(share, 0.1), 0.5)
    return best


def _updated(inverse: np.ndarray, moved: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Return the BFGS update, given the step and the fall of the gradient over it."""
    curvature = moved @ fall
    if not curvature > 0:
        return inverse
    mapped = inverse @ fall
    half = np.outer((0.5 + 0.5 * (fall @ mapped) / curvature) * moved - mapped, moved / curvature)
    return inverse + half + half.T

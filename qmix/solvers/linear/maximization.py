"""The ascent of the linear model's log-likelihood from one start.

With one effect the likelihood has a closed form, and BFGS climbs it. With several, BFGS first
climbs the EP approximation, which is ten times cheaper and has nearly the same maximum, and then
takes the last few steps on the exact likelihood. The observed information then confirms that the
point is a maximum; if it is not, the climb goes on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.solvers.linear.likelihood import Curvature, MarginalLikelihood
from qmix.solvers.shared.ascent import Ascent, Log, Outcome, Value, ascend, outer_inverse

# Tolerances bound g' I^-1 g, the squared distance to the maximum in standard errors.
_CLOSED_FORM_TOLERANCE = 1e-6  # The likelihood is smooth, and has no quadrature error.
_QUADRATURE_TOLERANCE = 1e-4  # Its gradient is not quite true, or has kinks.
_REPLICATE_TOLERANCE = 2e-3  # Small beside the scatter of bootstrap replicates.
_EP_GUIDE_TOLERANCE = 1e-3  # EP's maximum is only a start for the exact likelihood.
_EP_FINAL_TOLERANCE = 1e-7  # EP's maximum is the estimate.
_STALLED_TOLERANCE = 1e-2  # A point that no step improves is a maximum if it is this near.
_LAST_STEP_LOOSENING = 300  # BFGS may stop this much sooner, since `Ascent.ahead` steps once more.

# Gains in the log-likelihood under these are no progress, even where there is no noise.
_LEAST_GAIN = 1e-7
_LEAST_ESCAPE_GAIN = 1e-6
_MOST_IDLE_ROUNDS = 1  # Without progress, in a row. One is allowed, to retry with no loosening.
# Steps from a saddle, in `Coordinates.resolution`. Either sign may rise, and the longest go first.
_ESCAPE_LENGTHS = (3.0, -3.0, 1.0, -1.0, 0.3, -0.3)


class Maximum(NamedTuple):
    """Where a maximization ended, and why."""

    theta: np.ndarray
    outcome: Outcome
    curvature: Curvature | None = None  # At theta, if it was computed on the way.


def maximize_ep(likelihood: MarginalLikelihood, theta: np.ndarray, log: Log, final: bool) -> Ascent:
    """Maximize the EP approximation: closely if that is `final`, and otherwise as a guide."""
    tolerance = _EP_FINAL_TOLERANCE if final else _EP_GUIDE_TOLERANCE
    value = likelihood.approximate(theta)
    inverse = outer_inverse(value, likelihood.coordinates.weights)
    return ascend(likelihood.approximate, value, inverse, tolerance, log, likelihood.degenerate)


def maximize(
    likelihood: MarginalLikelihood, theta: np.ndarray, log: Log, *, exact: bool, replicate: bool
) -> Maximum:
    """Maximize the log-likelihood from `theta`, or only its EP approximation if not `exact`."""
    coordinates = likelihood.coordinates
    inverse = None
    if coordinates.k > 1 or not exact:
        log.begin("expectation propagation")
        ascent = maximize_ep(likelihood, theta, log, final=not exact)
        if not exact or ascent.outcome == "exhausted":
            return Maximum(
                coordinates.zero_negligible_spreads(ascent.ahead, likelihood.q), ascent.outcome
            )
        if ascent.outcome != "halted" and np.isfinite(ascent.value.total):
            theta = ascent.ahead
            inverse = ascent.inverse if ascent.outcome == "converged" else None
    log.begin("exact likelihood")
    return _maximize_exact(likelihood, theta, inverse, log, replicate)


def _maximize_exact(
    likelihood: MarginalLikelihood,
    theta: np.ndarray,
    inverse: np.ndarray | None,
    log: Log,
    replicate: bool,
) -> Maximum:
    """Maximize the exact likelihood. `inverse` is EP's inverse information, if EP converged.

    From EP's maximum, Newton steps suffice. Otherwise BFGS comes first. A replicate needs no
    information, so it ends there unless BFGS stalls.
    """
    coordinates = likelihood.coordinates
    several_effects = coordinates.k > 1
    smooth = not several_effects and coordinates.panel.z.all()
    tolerance = _CLOSED_FORM_TOLERANCE if smooth else _QUADRATURE_TOLERANCE
    if inverse is None or replicate:
        value = likelihood.exact(theta)
        if inverse is None:
            inverse = outer_inverse(value, coordinates.weights)
        if replicate and several_effects:
            bfgs_tolerance = _REPLICATE_TOLERANCE
        else:
            bfgs_tolerance = _LAST_STEP_LOOSENING * tolerance
        ascent = ascend(
            likelihood.exact, value, inverse, bfgs_tolerance, log, likelihood.degenerate
        )
        if ascent.outcome in ("exhausted", "halted") or (
            replicate and ascent.outcome == "converged"
        ):
            return Maximum(ascent.ahead, ascent.outcome)
        theta = ascent.ahead
    return confirm_maximum(likelihood, theta, tolerance, log)


def confirm_maximum(
    likelihood: MarginalLikelihood, theta: np.ndarray, tolerance: float, log: Log
) -> Maximum:
    """Climb until the observed information I and the gradient g show a maximum.

        g' I^-1 g < tolerance,  and no step along a direction of upward curvature gains

    Each round computes I and restarts BFGS from it, so that its first step is Newton's.

    After two rounds in a row without gain, the point also counts as a maximum if some rows have
    unsmoothed kinks, or if g' I^-1 g is under `_STALLED_TOLERANCE` or the quadrature error.
    """
    coordinates = likelihood.coordinates
    highest = -np.inf
    idle_rounds = 0
    while True:
        curvature = likelihood.curvature(coordinates.zero_negligible_spreads(theta, likelihood.q))
        value = curvature.value
        inverse = curvature.inverse
        log.evaluations += 1
        if not np.isfinite(value.total):
            return Maximum(value.theta, "stalled", curvature)
        if not log.exhausted:
            log.add(value.total, value.theta)
        improved = value.total > highest + max(value.noise, _LEAST_GAIN)
        idle_rounds = 0 if improved else idle_rounds + 1
        highest = max(highest, value.total)
        distance = value.gradient @ inverse @ value.gradient

        if improved and (higher := _leave_saddle(likelihood, curvature)) is not None:
            value = higher
            inverse = outer_inverse(higher, coordinates.weights)
        elif distance < tolerance:
            return Maximum(value.theta, "converged", curvature)
        elif idle_rounds > _MOST_IDLE_ROUNDS:
            # At a kink the gradient does not vanish; with quadrature it is not quite true.
            converged = curvature.kinked or distance < max(_STALLED_TOLERANCE, likelihood.error)
            return Maximum(value.theta, "converged" if converged else "stalled", curvature)

        loosening = _LAST_STEP_LOOSENING if improved and not curvature.kinked else 1
        ascent = ascend(
            likelihood.exact, value, inverse, loosening * tolerance, log, likelihood.degenerate
        )
        if ascent.outcome in ("exhausted", "halted"):
            return Maximum(ascent.value.theta, ascent.outcome)
        theta = ascent.ahead


def _leave_saddle(likelihood: MarginalLikelihood, curvature: Curvature) -> Value | None:
    """Return a higher point if this one is a saddle."""
    if curvature.upward is None:
        return None
    value = curvature.value
    resolution = likelihood.coordinates.resolution(value.theta, likelihood.q)
    for length in _ESCAPE_LENGTHS:
        trial = likelihood.exact(value.theta + length * resolution * curvature.upward)
        if trial.total > value.total + max(value.noise, _LEAST_ESCAPE_GAIN):
            return trial
    return None

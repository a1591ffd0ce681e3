"""The first step: fit the laws of the effects and of the errors, and choose the errors' family.

The information I is here the outer product of the groups' scores (`outer_inverse`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qmix.core.records import Estimates, OnIteration
from qmix.integrals.normal_mixture.lattice import FINEST_LEVEL, SKETCH_LEVEL
from qmix.solvers.deconvolution import starts
from qmix.solvers.deconvolution.protocols import Likelihood, Starts
from qmix.solvers.shared.ascent import Log, Outcome, Value, ascend, outer_inverse

MOST_COMPONENTS = 6
_REFINING_COMPONENT = 4  # A skewed law with an outlier needs three. Others only refine the shape.
SELECTION = ["n_components", "free", "llf", "n_params", "bic", "converged"]

# Squared distances, in standard errors.
_ROUGH_TOLERANCE = 0.05  # To the maximum: near enough to compare BICs.
_FINE_TOLERANCE = 1e-3  # To the maximum, for the law that is chosen.
_LATTICE_TOLERANCE = 0.01  # Between two lattices' maxima, for each parameter.

_MOST_GAIN_AFTER_CHECK = 0.5  # In the log-likelihood. With less, a lattice's check still holds.
_MOST_SKETCH_ERROR = 0.1  # See `score_error`. With more, a search on the sketch tends to stall.

# A trial is given up if this many more spells, each as good as its last, would not win on BIC.
_SPELLS_OF_GRACE = 3
_SPELL = 15  # Iterations.

_RESTART_ITERATIONS = 20  # And one more for each parameter, for BFGS to learn the curvature.
_MOST_TRIAL_ITERATIONS = 150  # For a law that has not yet been chosen.
_MOST_GUIDING_FALL = 1  # A trial step that loses more must not lead the lattices astray.

# A family is tried only if the data could determine it.
_LEAST_ROWS_PER_PARAMETER = 5
_LEAST_GROUPS_PER_FREE_PARAMETER = 2  # The score test estimates a covariance from the groups.
_SCORE_TEST_SHARE = 0.5  # Of BIC's price. The statistic is only a guess at the gain.
_LEAST_BIC_GROUPS = 20  # With fewer, BIC would ask too little of a parameter.


@dataclass(frozen=True)
class FirstFit:
    """One family's fit. The family and the integrals are the model's own: see `protocols`."""

    family: Any
    value: Value
    integrals: Any
    level: int  # Of the lattice.
    log: Log
    outcome: Outcome
    inverse: np.ndarray | None = None  # BFGS's estimate of the inverse information.
    llf_error: float = np.nan
    lattice_agrees: bool = False  # Whether a finer one has nearly the same maximum.
    score_error: float = 0.0  # Against that finer lattice.
    has_sketch: bool = False  # Whether the likelihood has the levels from `SKETCH_LEVEL` up.


class FirstStep:
    """The search for the best law on one sample.

    With `sketch`, the likelihood has a lattice of `SKETCH_LEVEL`, on which a search begins if
    its scores are good enough there.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        maxiter: int,
        starts: Starts = starts,
        sketch: bool = False,
        least_tolerance: float = 0.0,
    ) -> None:
        self._has_sketch = sketch
        self._sketch_leads = sketch
        self._bic_to_beat = np.inf
        self.starts = starts
        self.least_tolerance = least_tolerance  # What the integrals' own error makes pointless.
        self.likelihood = likelihood
        self.maxiter = maxiter

    def select(
        self, on_iteration: OnIteration | None, is_beyond_help: Callable[[FirstFit], bool]
    ) -> tuple[FirstFit, np.ndarray]:
        """Add components while BIC falls and they could help. Return the best, and a table.

        From `_REFINING_COMPONENT` on, a free family that leads is the only one tried. And as each
        then tends to gain less than the last, the search ends after one that barely paid its price.
        """
        likelihood = self.likelihood
        family = likelihood.family(1, False, likelihood.floor)
        best = self._fit_roughly(family, self.starts.one_component(likelihood), None, on_iteration)
        tried = [best]
        for count in range(2, MOST_COMPONENTS + 1):
            refines = count >= _REFINING_COMPONENT
            family = replace(family, n_components=count, free=refines and best.family.free)
            if not self._is_determined(family):
                break
            self._bic_to_beat = self._bic(best)
            start = self.starts.more_components(likelihood, best.integrals, count)
            tried.append(self._fit_roughly(family, start, best.integrals, on_iteration))
            if self._worth_freeing(tried[-1]):
                free = replace(family, free=True)
                near = tried[-1].integrals
                tried.append(self._fit_roughly(free, near.parameters, near, on_iteration))
            leader = min(tried, key=self._bic)
            if leader is best:
                break
            is_last = refines and self._barely_paid(leader, best)
            best = leader
            if is_last or is_beyond_help(best):
                break
        self._bic_to_beat = np.inf
        chosen = self._fit_finely(best)
        table = [self._selection_row(chosen if fit is best else fit) for fit in tried]
        return chosen, np.array(table, dtype=float)

    def refit(self, start: Estimates, on_iteration: OnIteration | None) -> FirstFit:
        """Fit the family of an earlier fit, from there."""
        family, parameters = self.likelihood.from_data_units(start)
        root = starts.root_off_zero(self.likelihood, parameters.root)
        rough = self._fit_roughly(family, parameters._replace(root=root), None, on_iteration)
        return self._fit_finely(rough)

    def _fit_roughly(
        self,
        family: Any,
        start: Any,
        near: Any,
        on_iteration: OnIteration | None,
    ) -> FirstFit:
        """Come near the maximum, on the lattice of level 0."""
        if near is None:
            near = self.likelihood.integrate_from_prior(start)
        log = Log(min(self.maxiter, _MOST_TRIAL_ITERATIONS), on_iteration)
        sketch = None
        if self._sketch_leads and self._sketch_serves(family, start, near):
            sketch = self._maximize(family, start, near, SKETCH_LEVEL, _ROUGH_TOLERANCE, log)
            near = sketch.integrals
            start = near.parameters
        # Laws of more components are only harder to integrate.
        self._sketch_leads = sketch is not None and sketch.outcome != "stalled"
        return self._maximize(family, start, near, 0, _ROUGH_TOLERANCE, log, sketch)

    def _sketch_serves(self, family: Any, start: Any, near: Any) -> bool:
        """Tell whether the sketch gives nearly the scores of level 0, at a search's start."""
        likelihood = self.likelihood
        theta = family.theta(start)
        fine, near = likelihood.evaluate(family, theta, 0, near, move=True)
        coarse, _ = likelihood.evaluate(family, theta, SKETCH_LEVEL, near, move=False)
        return score_error(coarse, fine, likelihood.weights) < _MOST_SKETCH_ERROR

    def _fit_finely(self, fit: FirstFit) -> FirstFit:
        """Reach the maximum, on a lattice that is fine enough for the law."""
        fit.log.maxiter = self.maxiter
        for level in range(FINEST_LEVEL + 1):
            is_last = level == FINEST_LEVEL
            before = fit if is_last else self._with_lattice_check(fit, level)
            if not (is_last or before.lattice_agrees):
                continue
            near = fit.integrals
            fit = self._maximize(fit.family, near.parameters, near, level, _FINE_TOLERANCE, fit.log)
            gain = fit.value.total - before.value.total
            if not is_last and before.level == level and abs(gain) < _MOST_GAIN_AFTER_CHECK:
                fit = replace(before, value=fit.value, integrals=fit.integrals, outcome=fit.outcome)
            else:
                fit = self._with_lattice_check(fit, level)
            if fit.lattice_agrees and fit.outcome != "stalled":
                break
        return replace(fit, has_sketch=self._has_sketch)

    def _maximize(
        self,
        family: Any,
        parameters: Any,
        near: Any,
        level: int,
        tolerance: float,
        log: Log,
        guide: FirstFit | None = None,
    ) -> FirstFit:
        """Run BFGS, restarting it now and then, since components can change roles on the way.

        It takes up the point and the curvature of a `guide` that converged on another lattice.
        """
        likelihood = self.likelihood
        tolerance = max(tolerance, self.least_tolerance)
        highest = -np.inf
        stalls = 0
        at_near: Value | None = None

        def objective(theta: np.ndarray) -> Value:
            nonlocal near, at_near, highest
            value, integrals = likelihood.evaluate(family, theta, level, near, move=True)
            if value.total > highest - _MOST_GUIDING_FALL:
                near = integrals
                at_near = value
                highest = max(value.total, highest)
            return value

        def is_hopeless() -> bool:
            if len(log.totals) <= _SPELL:
                return False
            gain = likelihood.coordinates.mean_weight * (log.totals[-1] - log.totals[-1 - _SPELL])
            hope = likelihood.llf(near) + _SPELLS_OF_GRACE * abs(gain)
            return -2 * hope + self._bic_price * family.size > self._bic_to_beat

        def halt(restart: int, theta: np.ndarray) -> bool:
            return len(log.totals) >= restart or is_hopeless()

        while True:
            if guide is not None and guide.inverse is not None and guide.outcome == "converged":
                value = objective(guide.value.theta)
                inverse = guide.inverse
            else:
                value = objective(family.theta(self.starts.reordered(parameters)))
                inverse = outer_inverse(value, likelihood.weights)
            guide = None
            restart = partial(halt, len(log.totals) + _RESTART_ITERATIONS + family.size)
            value, inverse, outcome = ascend(objective, value, inverse, tolerance, log, restart)
            parameters = family.parameters(value.theta)
            stalls += outcome == "stalled"
            has_stalled = stalls > (0 if level == SKETCH_LEVEL else 1)
            if outcome in ("converged", "exhausted") or has_stalled or is_hopeless():
                if value is not at_near:
                    value, near = likelihood.evaluate(family, value.theta, level, near, move=False)
                return FirstFit(family, value, near, level, log, outcome, inverse)

    def _with_lattice_check(self, fit: FirstFit, level: int) -> FirstFit:
        """Find whether the next finer lattice puts the maximum in nearly the same place.

        If it changes the gradient by g, the maximum moves a squared distance of ``g' I^-1 g``.
        """
        likelihood = self.likelihood

        def value_on(level: int) -> Value:
            return likelihood.evaluate(fit.family, fit.value.theta, level, fit.integrals, False)[0]

        coarse = fit.value if level == fit.level else value_on(level)
        fine = value_on(level + 1)
        change = fine.gradient - coarse.gradient
        distance = change @ outer_inverse(fine, likelihood.weights) @ change
        return replace(
            fit,
            llf_error=likelihood.coordinates.mean_weight * abs(fine.total - coarse.total),
            lattice_agrees=bool(distance < _LATTICE_TOLERANCE * len(change)),
            score_error=score_error(coarse, fine, likelihood.weights),
        )

    def _is_determined(self, family: Any) -> bool:
        """Tell whether there are rows enough for a family, and for a free one groups enough."""
        most = len(self.likelihood.row_weights) / _LEAST_ROWS_PER_PARAMETER
        if family.free:
            most = min(most, len(self.likelihood.weights) / _LEAST_GROUPS_PER_FREE_PARAMETER)
        return bool(family.size <= most)

    def _barely_paid(self, fit: FirstFit, earlier: FirstFit) -> bool:
        """Tell whether the parameters that a fit added gained under twice their price in BIC."""
        price = self._bic_price * (fit.family.size - earlier.family.size)
        return bool(self._bic(earlier) - self._bic(fit) < price)

    def _worth_freeing(self, fit: FirstFit) -> bool:
        """Tell, by the score statistic ``g' I^-1 g``, if the free family might have a lower BIC.

        Here g is the free family's gradient at the shared fit, with no penalty. The statistic must
        exceed `_SCORE_TEST_SHARE` of what BIC charges for the added parameters.
        """
        likelihood = self.likelihood
        free = replace(fit.family, free=True)
        added = free.size - fit.family.size
        if not added or not self._is_determined(free):
            return False
        parameters, _, moments = fit.integrals
        scores = moments.scores @ free.jacobian(free.theta(parameters), parameters)
        value = Value.of(fit.value.theta, moments.loglik, scores, likelihood.weights)
        statistic = value.gradient @ outer_inverse(value, likelihood.weights) @ value.gradient
        threshold = _SCORE_TEST_SHARE * self._bic_price * added
        return bool(likelihood.coordinates.mean_weight * statistic > threshold)

    @property
    def _bic_price(self) -> float:
        """BIC's price of a parameter, log(n).

        The independent units are the groups, so n is the sum of their weights, but no less than
        `_LEAST_BIC_GROUPS`.
        """
        groups = self.likelihood.coordinates.sample.weights.sum()
        return float(np.log(max(groups, _LEAST_BIC_GROUPS)))

    def _bic(self, fit: FirstFit) -> float:
        """Return ``-2 llf + log(n) parameters``."""
        bic = -2 * self.likelihood.llf(fit.integrals) + self._bic_price * fit.family.size
        return bic if np.isfinite(bic) else np.inf

    def _selection_row(self, fit: FirstFit) -> list[float]:
        """Return a fit's values of `SELECTION`."""
        family = fit.family
        llf = self.likelihood.llf(fit.integrals)
        converged = fit.outcome == "converged"
        return [family.n_components, family.free, llf, family.size, self._bic(fit), converged]


def score_error(coarse: Value, fine: Value, weights: np.ndarray) -> float:
    """Return how far a lattice's scores s are from a finer one's t, as a share of their size.

    sqrt(sum_i w_i (s_i - t_i)' I^-1 (s_i - t_i) / sum_i w_i t_i' I^-1 t_i)
    """
    inverse = outer_inverse(fine, weights)
    errors = coarse.scores - fine.scores
    squared_error = weights @ (errors @ inverse * errors).sum(axis=1)
    return float(
        np.sqrt(squared_error / (weights @ (fine.scores @ inverse * fine.scores).sum(axis=1)))
    )

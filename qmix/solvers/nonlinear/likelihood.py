"""The simulated log-likelihood as a function of theta, with proposals that adapt to it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmix.core.records import Solution
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.nonlinear.importance import GroupIntegrals, integrate
from qmix.solvers.nonlinear.peaks import (
    SecondPeaks,
    approximation_at_mode,
    loglik_of_both,
    second_peaks,
)
from qmix.solvers.nonlinear.proposal import PosteriorApproximation
from qmix.solvers.shared.ascent import Log, Outcome, Value, on_grid
from qmix.solvers.shared.coordinates import PosteriorMoments

LLF_ERROR = 0.07  # The integration error of a reported log-likelihood: too small to sway a test.
# An error is allowed for every so many groups. Each then keeps its accuracy, so that time grows
# only as the groups do.
_GROUPS_PER_ALLOWANCE = 50
# For 1, 2, ... effects, and the last for any more. Sobol points are even in powers of two.
_LEAST_DRAWS = (32, 64, 128, 128, 128, 512)
# These bound the time, where the error will not come down: on average, and for any one group.
_MOST_MEAN_DRAWS = 2**14
_MOST_DRAWS = 2**17
_CHEAP_CELLS = 2**20  # Rows times draws that cost a few milliseconds,
_MOST_CHEAP_DRAWS = 16  # and the most times the least draws that are worth having.
_COVERED_VARIANCE = 0.8  # Draws go to the groups that bring this share of the error's variance.
_DOUBLING_REACH = 2.5  # An error over this many times its target calls for two doublings at once.
# Rounds of adaptation, for a proposal that is known only by its mode, and for one with moments.
_ADAPTATIONS_FROM_MODE = 3
ADAPTATIONS_FROM_MOMENTS = 2
_LEAST_PEAK_GAIN = 0.1  # Of log-likelihood, so that noise does not swap two equal peaks.
_LEAST_OMITTED_LOGLIK = 0.02  # A lower peak with under about 2% of a posterior goes unreported.

_PEAKS = (
    "For {count} of the groups, the effects could take either of two distinct values. Only the "
    "likelier is used, so their predictions are surer than they should be, and the log-likelihood "
    "is low by about {omitted:.2f}."
)


class SamplingDetails(NamedTuple):
    """What a fit reports of its integrals."""

    points: int  # Of importance sampling, in the group that has the most.


class SimulatedLikelihood:
    """The log-likelihood at one quantile, by importance sampling (Galarza's equations 20 and 21).

    Attributes
    ----------
    approximation : PosteriorApproximation
        Where the proposals come from.
    draws : ndarray of int, shape (groups,)
    least_draws : int
        Each group's at the start.
    allowance : float
        What every tolerance on the integration error is multiplied by.
    integrals : GroupIntegrals
        Of the latest evaluation.
    n_moved_at_start : int
        The groups whose highest peak, at the start, was not the one uphill of zero.
    """

    integrals: GroupIntegrals
    _peaks: SecondPeaks | None  # The lower ones, at the latest search.

    def __init__(self, coordinates: CurveCoordinates, q: float, theta: np.ndarray) -> None:
        sample = coordinates.data
        self.coordinates = coordinates
        self.q = q
        self.least_draws = _LEAST_DRAWS[min(coordinates.k, len(_LEAST_DRAWS)) - 1]
        self.draws = np.full(sample.n_groups, self.least_draws)
        self.allowance = max(sample.n_groups / _GROUPS_PER_ALLOWANCE, 1)
        self._adapting = False
        self._best_total = -np.inf
        point = coordinates.in_data_units(theta, q)
        zeros = np.zeros((sample.n_groups, coordinates.k))
        self.approximation = approximation_at_mode(coordinates.curve, sample, point, zeros)
        self.adapt(theta, _ADAPTATIONS_FROM_MODE)
        self.n_moved_at_start = self.move_to_higher_peaks(theta)

    def __call__(self, theta: np.ndarray) -> Value:
        """Evaluate the log-likelihood and its scores."""
        coordinates = self.coordinates
        theta = self._on_grid(theta)
        point = self._integrate(theta, scores=True)
        integrals = self.integrals
        loglik = coordinates.standard_loglik(integrals.loglik)
        scores = coordinates.scores(integrals.by_beta, integrals.by_root, integrals.by_log_scale)
        value = Value.of(theta, loglik, scores, coordinates.weights, self.error)
        if self._adapting and value.total > self._best_total - value.noise:
            self._best_total = value.total
            self._refit_proposals(point)
        return value

    @property
    def total(self) -> float:
        """The log-likelihood of the latest evaluation."""
        loglik = self.coordinates.standard_loglik(self.integrals.loglik)
        return float(self.coordinates.weights @ loglik)

    @property
    def error(self) -> float:
        """The integration error of the latest evaluation."""
        return float(np.sqrt(self.integrals.error_parts(self.coordinates.weights).sum()))

    def _on_grid(self, theta: np.ndarray) -> np.ndarray:
        return on_grid(theta, np.exp(theta[-1]), len(self.coordinates.data.y))

    def adapt(self, theta: np.ndarray, rounds: int) -> None:
        """Fit the proposals to the posteriors at `theta`."""
        for _ in range(rounds):
            self._refit_proposals(self._integrate(theta, scores=False))

    def start_adapting(self) -> None:
        """Refit the proposals at each evaluation that is the best from now on."""
        self._adapting = True
        self._best_total = -np.inf

    def stop_adapting(self) -> None:
        """Hold the proposals, so that the likelihood is a fixed function of theta."""
        self._adapting = False

    def fill_up(self) -> None:
        """Give every group the draws that a small sample can afford, for its effects' sake."""
        if self.coordinates.curve.program is None:  # In numpy, no draws are cheap.
            return
        affordable = 2 ** int(np.log2(max(_CHEAP_CELLS // len(self.coordinates.data.y), 1)))
        self.draws = np.maximum(self.draws, min(affordable, _MOST_CHEAP_DRAWS * self.least_draws))

    def add_draws(self, theta: np.ndarray, error: float, most: int = _MOST_MEAN_DRAWS) -> None:
        """Add draws until the error at `theta` is below `error` times the allowance.

        They go to the groups where they remove most error for their cost, up to a mean of `most`.
        """
        target = error * self.allowance
        sizes = self.coordinates.data.sizes
        while True:
            point = self._integrate(theta, scores=False)
            if not self.error > target or np.average(self.draws, weights=sizes) >= most:
                return
            parts = self.integrals.error_parts(self.coordinates.weights).clip(0)
            parts[self.draws >= _MOST_DRAWS] = 0
            if not parts.sum() > (1 - _COVERED_VARIANCE) * target**2:
                return
            order = np.argsort(-parts / (sizes * self.draws), kind="stable")
            last = np.searchsorted(parts[order].cumsum(), _COVERED_VARIANCE * parts.sum())
            chosen = order[: last + 1]
            doublings = 1 if self.error < _DOUBLING_REACH * target else 2
            self.draws[chosen] = np.minimum(self.draws[chosen] * 2**doublings, _MOST_DRAWS)
            self._refit_proposals(point)

    def move_to_higher_peaks(self, theta: np.ndarray) -> int:
        """Move the proposals to any higher peaks at `theta`, and return how many moved."""
        curve = self.coordinates.curve
        sample = self.coordinates.data
        point = self._integrate(theta, scores=False)
        self._peaks = None
        if not self.integrals.can_adapt:
            return 0
        peaks = second_peaks(curve, sample, point, self.approximation, self.least_draws)
        if peaks is None:
            return 0
        gains = peaks.loglik - self.integrals.loglik[peaks.groups]
        higher = gains > _LEAST_PEAK_GAIN
        swapped = peaks.swapped(higher, self.integrals)
        self._peaks = swapped.take(np.exp(-np.abs(gains)) > _LEAST_OMITTED_LOGLIK)
        if higher.any():
            mean = self.integrals.next_mean.copy()
            cov = self.integrals.next_cov.copy()
            mean[peaks.groups[higher]] = peaks.mean[higher]
            cov[peaks.groups[higher]] = peaks.cov[higher]
            self._match_moments(point, mean, cov)
            self.adapt(theta, ADAPTATIONS_FROM_MOMENTS)
        return int(higher.sum())

    def solution(self, theta: np.ndarray, log: Log, outcome: Outcome) -> Solution:
        """Return the fit at the latest evaluation, `theta`, without derivatives."""
        coordinates = self.coordinates
        posterior = PosteriorMoments(
            self.total, self.error, self.integrals.mean, self.integrals.cov
        )
        solution = coordinates.describe(theta, self.q, posterior, log, outcome)
        lacking = self._omitted_loglik(theta)
        if count := int((lacking > _LEAST_OMITTED_LOGLIK).sum()):
            omitted = coordinates.mean_weight * float(coordinates.weights @ lacking)
            remark = (_PEAKS.format(count=count, omitted=omitted),)
            if omitted > coordinates.mean_weight * self.allowance:
                solution = replace(solution, alarms=remark)
            else:
                solution = replace(solution, notes=remark)
            solution = replace(solution, llf_error=solution.llf_error + omitted)
        return replace(solution, details=SamplingDetails(int(self.draws.max())))

    def _omitted_loglik(self, theta: np.ndarray) -> np.ndarray:
        """Return what each group's log-likelihood lacks of a lower peak that its draws miss."""
        coordinates = self.coordinates
        omitted = np.zeros(len(coordinates.weights))
        if (peaks := self._peaks) is not None and len(peaks.groups):
            point = coordinates.in_data_units(self._on_grid(theta), self.q)
            both = loglik_of_both(
                coordinates.curve, coordinates.data, point, self.approximation, peaks
            )
            omitted[peaks.groups] = (both - self.integrals.loglik[peaks.groups]).clip(0)
        return omitted

    def _integrate(self, theta: np.ndarray, scores: bool) -> Point:
        """Renew `integrals`, and return theta in the data's units."""
        coordinates = self.coordinates
        point = coordinates.in_data_units(self._on_grid(theta), self.q)
        self.integrals = integrate(
            coordinates.curve, coordinates.data, point, self.approximation, self.draws, scores
        )
        return point

    def _refit_proposals(self, point: Point) -> None:
        if self.integrals.can_adapt:
            self._match_moments(point, self.integrals.next_mean, self.integrals.next_cov)

    def _match_moments(self, point: Point, mean: np.ndarray, cov: np.ndarray) -> None:
        self.approximation = PosteriorApproximation.from_moments(
            self.coordinates.curve, self.coordinates.data, point, mean, cov
        )

"""The simulated log-likelihood as a function of theta, with proposals that adapt to it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmix.core.records import Solution
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.coordinates import CurveCoordinates
from qmix.solvers.nonlinear.importance import GroupIntegrals, integrate
from qmix.solvers.nonlinear.peaks import approximation_at_mode, second_peaks
from qmix.solvers.nonlinear.proposal import PosteriorApproximation
from qmix.solvers.shared.ascent import Log, Outcome, Value
from qmix.solvers.shared.coordinates import PosteriorMoments

LLF_ERROR = 0.07  # The integration error of a reported log-likelihood: too small to sway a test.
# An error is allowed for every so many groups. Each then keeps its accuracy, so that time grows
# only as the groups do.
_GROUPS_PER_ALLOWANCE = 50
# For 1, 2, ... effects, and the last for any more. Sobol points are even in powers of two.
_LEAST_DRAWS = (32, 64, 128, 128, 128, 512)
_MOST_DRAWS = 2**14  # It bounds the time, where the error will not come down.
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

    points: int  # Of importance sampling, in each group.


class SimulatedLikelihood:
    """The log-likelihood at one quantile, by importance sampling (Galarza's equations 20 and 21).

    Attributes
    ----------
    approximation : PosteriorApproximation
        Where the proposals come from.
    draws, least_draws : int
        For each group: now, and at the start.
    allowance : float
        What every tolerance on the integration error is multiplied by.
    integrals : GroupIntegrals
        Of the latest evaluation.
    omitted_loglik : ndarray, shape (groups,)
        What each group's log-likelihood lacks for a lower peak, at the latest search for peaks.
    n_moved_at_start : int
        The groups whose highest peak, at the start, was not the one uphill of zero.
    """

    integrals: GroupIntegrals
    omitted_loglik: np.ndarray

    def __init__(self, coordinates: CurveCoordinates, q: float, theta: np.ndarray) -> None:
        sample = coordinates.data
        self.coordinates = coordinates
        self.q = q
        self.least_draws = _LEAST_DRAWS[min(coordinates.k, len(_LEAST_DRAWS)) - 1]
        self.draws = self.least_draws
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
        return self.integrals.error(self.coordinates.weights)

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

    def add_draws(self, theta: np.ndarray, error: float, most: int = _MOST_DRAWS) -> None:
        """Add draws until the error at `theta` is below `error` times the allowance."""
        target = error * self.allowance
        while True:
            point = self._integrate(theta, scores=False)
            if not self.error > target or self.draws >= most:
                return
            self._refit_proposals(point)
            doublings = 1 if self.error < _DOUBLING_REACH * target else 2
            self.draws = min(self.draws * 2**doublings, most)

    def move_to_higher_peaks(self, theta: np.ndarray) -> int:
        """Move the proposals to any higher peaks at `theta`, and return how many moved.

        Of two peaks whose log-likelihoods differ by d, leaving out the lower loses
        log(1 + exp(-|d|)).
        """
        curve = self.coordinates.curve
        sample = self.coordinates.data
        point = self._integrate(theta, scores=False)
        self.omitted_loglik = np.zeros(sample.n_groups)
        if not self.integrals.can_adapt:
            return 0
        peaks = second_peaks(curve, sample, point, self.approximation, self.least_draws)
        if peaks is None:
            return 0
        gains = peaks.loglik - self.integrals.loglik[peaks.groups]
        self.omitted_loglik[peaks.groups] = np.log1p(np.exp(-np.abs(gains)))
        higher = gains > _LEAST_PEAK_GAIN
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
        if count := int((self.omitted_loglik > _LEAST_OMITTED_LOGLIK).sum()):
            omitted = coordinates.mean_weight * float(coordinates.weights @ self.omitted_loglik)
            remark = (_PEAKS.format(count=count, omitted=omitted),)
            if omitted > coordinates.mean_weight * self.allowance:
                solution = replace(solution, alarms=remark)
            else:
                solution = replace(solution, notes=remark)
            solution = replace(solution, llf_error=solution.llf_error + omitted)
        return replace(solution, details=SamplingDetails(self.draws))

    def _integrate(self, theta: np.ndarray, scores: bool) -> Point:
        """Renew `integrals`, and return theta in the data's units."""
        coordinates = self.coordinates
        point = coordinates.in_data_units(theta, self.q)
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

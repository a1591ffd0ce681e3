"""The simulation step: an independence Metropolis-Hastings chain for each group's effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.draws import CurveDraws, chunks
from qmix.solvers.nonlinear.likelihood import SimulatedLikelihood
from qmix.solvers.nonlinear.proposal import (
    STUDENT_DF,
    PosteriorApproximation,
    Proposal,
    student_log_density,
    tempered_moments,
)
from qmix.solvers.stochastic.expectation import CompleteDataSums, Statistics, complete_data_sums

# Chunks are this many times as large as in importance sampling, since each loops over its steps.
_CHUNK_MULTIPLE = 8
# A proposal moves towards an iteration's moments by its draws over this, as few draws are noisy,
_DRAWS_FOR_FULL_ADAPTATION = 100
_MOST_ADAPTATION = 0.5  # and never by more than this.


class _Walk(NamedTuple):
    """Where a chunk's chains went, among its draws."""

    frequencies: np.ndarray  # (groups, draws): the fraction of the steps spent at each
    last: np.ndarray  # (groups,): the draw at which each chain ends
    n_accepted: int


class Chain:
    """Each group's Markov chain of effects, with proposals that follow its posterior.

    Attributes
    ----------
    effects : ndarray, shape (groups, k)
        The present states, in the data's units.
    acceptance : float
        The fraction of the latest iteration's proposals that were accepted.
    loglik : float
        At the latest iteration, by importance sampling on its proposals (equation 21).
    """

    def __init__(self, likelihood: SimulatedLikelihood, theta: np.ndarray, seed: int) -> None:
        self.coordinates = likelihood.coordinates
        self.approximation = likelihood.approximation
        self.rng = np.random.default_rng(seed)
        self.effects = self.approximation.mean @ self.coordinates.root(theta).T
        self.acceptance = np.nan
        self.loglik = np.nan

    def expect(self, theta: np.ndarray, q: float, count: int) -> Statistics:
        """Take `count` Metropolis steps in each group (section 3.3), and average over the states.

        The target is f(u | y), in proportion to exp(-loss - u'u / 2). A proposal is
        u = mean + shape v with v Student, and its weight is the target over the density of v.
        """
        coordinates = self.coordinates
        sample = coordinates.data
        p = coordinates.p
        k = coordinates.k
        point = coordinates.in_data_units(theta, q)
        proposal = self.approximation.proposal(point)
        states = self._standard_states(point, proposal)
        sums = CompleteDataSums(np.zeros((p, p)), np.zeros(p), 0.0)
        mean_of_u, mean_of_v = np.empty((2, sample.n_groups, k))
        square_of_u, cov_of_v = np.empty((2, sample.n_groups, k, k))
        log_weight_sums = np.empty(sample.n_groups)
        n_accepted = 0
        for groups, rows in chunks(sample, max(count // _CHUNK_MULTIPLE, 1)):
            # Proposals do not depend on the state, so all can be drawn and weighed at once.
            v = np.concatenate([states[groups], self._student_draws(rows.n_groups, count)], axis=2)
            u = proposal.draws(groups, v)
            draws = CurveDraws.evaluate(coordinates.curve, rows, point, point.root @ u, True)
            log_weights = -draws.loss - 0.5 * (u**2).sum(axis=1) - student_log_density(v)
            walk = self._walk(log_weights)
            self.effects[groups] = u[np.arange(len(u)), :, walk.last] @ point.root.T
            n_accepted += walk.n_accepted

            # The states give the E-step.
            weighted_u = u * walk.frequencies[:, None]
            mean_of_u[groups] = weighted_u.sum(axis=2)
            square_of_u[groups] = weighted_u @ u.transpose(0, 2, 1)
            weights = walk.frequencies * coordinates.weights[groups, None]
            sums = sums.plus(complete_data_sums(coordinates.curve, rows, point, draws, weights))

            # The proposals, accepted or not, are also an importance sample.
            mean_of_v[groups], cov_of_v[groups] = tempered_moments(v[:, :, 1:], log_weights[:, 1:])
            log_weight_sums[groups] = np.logaddexp.reduce(log_weights[:, 1:], axis=1)
        self.acceptance = n_accepted / (count * sample.n_groups)
        self.loglik = self._total_loglik(theta, q, proposal, log_weight_sums, count)
        self._adapt(point, proposal, mean_of_v, cov_of_v, count)
        return Statistics.standardized(coordinates, theta, sums, mean_of_u, square_of_u)

    def _standard_states(self, point: Point, proposal: Proposal) -> np.ndarray:
        """Return the v, shape (groups, k, 1), at which this proposal gives the present effects."""
        u = np.linalg.solve(point.root, self.effects.T).T
        return np.linalg.solve(proposal.shape, (u - proposal.mean)[:, :, None])

    def _student_draws(self, n_groups: int, count: int) -> np.ndarray:
        """Draw v = normal / sqrt(chi-square / df), shape (groups, k, count)."""
        normal = self.rng.standard_normal((n_groups, self.coordinates.k, count))
        chi_square = self.rng.chisquare(STUDENT_DF, (n_groups, 1, count))
        return normal / np.sqrt(chi_square / STUDENT_DF)

    def _walk(self, log_weights: np.ndarray) -> _Walk:
        """Accept each proposal with probability min(1, its weight / the state's weight).

        Draw 0 is the present state. A rejected proposal repeats the state.
        """
        n_groups, count = log_weights.shape
        # An exponential variable is minus the log of the usual uniform one.
        thresholds = (log_weights + self.rng.standard_exponential(log_weights.shape)).T
        states = np.zeros((count, n_groups), dtype=int)
        state_log_weight = log_weights[:, 0]
        for step in range(1, count):
            accept = thresholds[step] > state_log_weight
            states[step] = np.where(accept, step, states[step - 1])
            state_log_weight = np.where(accept, log_weights[:, step], state_log_weight)
        cells = (states[1:] + count * np.arange(n_groups)).ravel()
        visits = np.bincount(cells, minlength=n_groups * count).reshape(n_groups, count)
        n_accepted = int(np.count_nonzero(np.diff(states, axis=0)))
        return _Walk(visits / (count - 1), states[-1], n_accepted)

    def _total_loglik(
        self,
        theta: np.ndarray,
        q: float,
        proposal: Proposal,
        log_weight_sums: np.ndarray,
        count: int,
    ) -> float:
        """Return the sum of log f(y_i), for groups of n_i rows, in the standard coordinates.

        f(y_i) = (q (1 - q) / sigma)^n_i |shape| (2 pi)^(-k / 2) * the mean weight
        """
        coordinates = self.coordinates
        log_shape = np.linalg.slogdet(proposal.shape)[1]
        of_draws = log_shape - np.log(count) - coordinates.k / 2 * np.log(2 * np.pi)
        of_rows = coordinates.data.sizes * (np.log(q * (1 - q)) - theta[-1])
        return coordinates.weights @ (log_weight_sums + of_draws + of_rows)

    def _adapt(
        self,
        point: Point,
        proposal: Proposal,
        mean_of_v: np.ndarray,
        cov_of_v: np.ndarray,
        count: int,
    ) -> None:
        """Move the proposals part of the way to the posterior moments that their draws show."""
        coordinates = self.coordinates
        rate = min(count / _DRAWS_FOR_FULL_ADAPTATION, _MOST_ADAPTATION)
        mean = proposal.mean + rate * (proposal.shape @ mean_of_v[:, :, None])[:, :, 0]
        cov = proposal.cov_of_u(rate * cov_of_v + (1 - rate) * np.eye(coordinates.k))
        self.approximation = PosteriorApproximation.from_moments(
            coordinates.curve, coordinates.data, point, mean, cov
        )

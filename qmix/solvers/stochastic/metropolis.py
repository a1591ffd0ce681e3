"""The E-step of the stochastic methods.

An asymmetric Laplace error is ``skew * U + sqrt(spread * scale * U) * Z``, with U exponential of
mean `scale`, Z standard normal, ``skew = (1 - 2q) / (q (1 - q))`` and ``spread = 2 / (q (1 - q))``.
The effects are drawn by Metropolis steps, and U is integrated out given each draw.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.importance import DF, Draws, Guide, chunks, matched, student_log_density
from qmix.solvers.nonlinear.likelihood import SampledSurface

_LEAST_RESID = 0.05  # In scales. E[1/U] has no bound at a residual of zero.


class Statistics(NamedTuple):
    """Expectations given the data, in the standard coordinates."""

    normal: np.ndarray  # (p, p): the sum of J' E[1/U] J
    target: np.ndarray  # (p,): `normal` times the least squares solution
    scale: np.ndarray
    first: np.ndarray  # (groups, k): each group's effects
    second: np.ndarray  # (groups, k, k): their outer product

    def towards(self, new: Statistics, step: float) -> Statistics:
        """Return the stochastic approximation."""
        return Statistics(*(old + step * (now - old) for old, now in zip(self, new, strict=True)))


class Chain:
    """Each group's Markov chain of effects, with proposals that follow its posterior."""

    def __init__(self, surface: SampledSurface, theta: np.ndarray, seed: int) -> None:
        self.coordinates, self.guide = surface.coordinates, surface.guide
        self.rng = np.random.default_rng(seed)
        self.effects = self.guide.mean @ self.coordinates.root(theta).T
        self.accepted = self.total = np.nan

    def expect(self, theta: np.ndarray, q: float, count: int) -> Statistics:
        """Take `count` Metropolis steps in each group, and average over the states."""
        coordinates, sample = self.coordinates, self.coordinates.data
        point, p, k = coordinates.natural(theta, q), coordinates.p, coordinates.k
        proposal = self.guide.proposal(point)
        here = np.linalg.solve(point.root, self.effects.T).T - proposal.mean
        here = np.linalg.solve(proposal.shape, here[:, :, None])
        normal, gradient, loss, accepted = np.zeros((p, p)), np.zeros(p), 0.0, 0
        first, mean = np.empty((2, sample.n_groups, k))
        second, cov = np.empty((2, sample.n_groups, k, k))
        loglik = np.empty(sample.n_groups)
        for at, rows in chunks(sample, max(count // 8, 1)):
            # Proposals do not depend on the state, so all can be drawn and weighed at once.
            v = self.rng.standard_normal((rows.n_groups, k, count))
            v = np.concatenate(
                [here[at], v / np.sqrt(self.rng.chisquare(DF, v[:, :1].shape) / DF)], axis=2
            )
            u = proposal.mean[at, :, None] + proposal.shape[at] @ v
            draws = Draws.at(coordinates.curve, rows, point, u)
            log_weights = -draws.loss - 0.5 * (u**2).sum(axis=1) - student_log_density(v)
            visits, last, moves = self._walk(log_weights)
            self.effects[at], accepted = (
                u[np.arange(len(u)), :, last] @ point.root.T,
                accepted + moves,
            )
            first[at], second[at] = (
                (u * visits[:, None]).sum(axis=2),
                u * visits[:, None] @ u.transpose(0, 2, 1),
            )
            mean[at], cov[at] = matched(v[:, :, 1:], log_weights[:, 1:])
            loglik[at] = np.logaddexp.reduce(log_weights[:, 1:], axis=1)
            parts = self._least_squares(rows, draws, visits * coordinates.weights[at, None], point)
            normal, gradient, loss = normal + parts[0], gradient + parts[1], loss + parts[2]
        self.accepted = accepted / (count * sample.n_groups)
        loglik += np.linalg.slogdet(proposal.shape)[1] - np.log(count) - k / 2 * np.log(2 * np.pi)
        self.total = coordinates.weights @ (
            loglik + sample.sizes * (np.log(q * (1 - q)) - theta[-1])
        )
        rate = min(count / 100, 0.5)
        mean = proposal.mean + rate * (proposal.shape @ mean[:, :, None])[:, :, 0]
        cov = (
            proposal.shape
            @ (rate * cov + (1 - rate) * np.eye(k))
            @ proposal.shape.transpose(0, 2, 1)
        )
        self.guide = Guide.around(coordinates.curve, sample, point, mean, cov)
        normal, gradient = (
            coordinates.to_params.T @ normal @ coordinates.to_params,
            gradient @ coordinates.to_params,
        )
        # The paper's update of the scale, with E[U] and E[1/U] written out.
        scale = np.exp(theta[-1]) * (2 * loss / (coordinates.weights @ sample.sizes) + 1) / 3
        root = coordinates.structure.root(theta[p:-1])
        return Statistics(
            normal, normal @ theta[:p] + gradient, scale, first @ root.T, root @ second @ root.T
        )

    def _walk(self, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the share of steps spent at each draw, the last state, and the number of moves.

        Draw 0 is the present state. A rejected proposal repeats the state.
        """
        groups, count = log_weights.shape
        bars = (log_weights + self.rng.standard_exponential(log_weights.shape)).T
        states, height = np.zeros((count, groups), dtype=int), log_weights[:, 0]
        for step in range(1, count):
            accept = bars[step] > height
            states[step] = np.where(accept, step, states[step - 1])
            height = np.where(accept, log_weights[:, step], height)
        visits = np.bincount(
            (states[1:] + count * np.arange(groups)).ravel(), minlength=groups * count
        )
        return (
            visits.reshape(groups, count) / (count - 1),
            states[-1],
            int(np.count_nonzero(np.diff(states, axis=0))),
        )

    def _least_squares(
        self, rows: Sample, draws: Draws, shares: np.ndarray, point: Point
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the M-step's normal equations for beta, over `spread * scale`, and the loss."""
        curve, by_row = self.coordinates.curve, rows.by_row(shares)
        resid = np.where(by_row > 0, draws.resid, 0.0)
        # E[1/U] is spread / (2 |r|), so E[r/U] - skew is `spread` times the check loss's slope.
        inverse = 0.5 / np.maximum(np.abs(resid), _LEAST_RESID)
        pull, weight = by_row * (inverse * resid + point.q - 0.5), by_row * inverse
        slopes = np.stack(
            [draws.slope(curve, rows, which) for which in range(len(curve.units))], axis=1
        )
        slopes /= point.scale
        cross = (slopes * weight[:, None] @ slopes.transpose(0, 2, 1))[:, curve.x_owner][
            :, :, curve.x_owner
        ]
        gradient = ((slopes @ pull[:, :, None])[:, curve.x_owner, 0] * rows.x).sum(axis=0)
        loss = (shares * np.where(shares > 0, draws.loss, 0)).sum()
        return np.einsum("ni,nij,nj->ij", rows.x, cross, rows.x), gradient, float(loss)

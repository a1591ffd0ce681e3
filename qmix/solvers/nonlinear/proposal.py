"""The proposal of importance sampling: a Student law fitted to each group's posterior of u.

When the parameters move, the draws follow as they would if the model were linear and normal. Where
the data pin a group's curve down, its draws then stay put on the scale of the curve's parameters,
and the fixed effects act through the smooth prior.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.sample import Sample
from qmix.integrals.shared.group import LOG_2PI, Point
from qmix.integrals.shared.rules import calibrated
from qmix.solvers.nonlinear.curve import Curve

STUDENT_DF = 5.0  # Tails heavier than any posterior's keep the importance weights bounded.
_CUBE_MARGIN = 1e-9  # A point on the unit cube's face would map to infinity.
_LEAST_VARIANCE_RATIO = 1e-15  # Of the largest variance. It keeps a proposal's shape invertible.
# Moments need an effective sample size of this many for each of k + 1 dimensions,
_EFFECTIVE_DRAWS_PER_DIMENSION = 4.0
_MOST_EFFECTIVE_FRACTION = 0.25  # or this fraction of the draws, where those are few.
_LEAST_LOG_WEIGHT = -1e30  # Finite, but so low that no tempering gives the draw any weight.
_MOST_TEMPERINGS = 25  # The target is out of reach if few draws lie in the curve's domain.


def student_log_density(v: np.ndarray) -> np.ndarray:
    """Return log t(v), for standard draws whose last two axes are (k, draws).

    t(v) = Gamma((df + k) / 2) / (Gamma(df / 2) (df pi)^(k / 2)) * (1 + v'v / df)^(-(df + k) / 2)
    """
    k = v.shape[-2]
    df = STUDENT_DF
    constant = special.gammaln((df + k) / 2) - special.gammaln(df / 2) - k / 2 * np.log(df * np.pi)
    return constant - (df + k) / 2 * np.log1p((v**2).sum(axis=-2) / df)


@cache
def student_points(k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread Student points v in opposite pairs, shape (k, count), and log-weights.

    A weight is 1 / (count t(v)), tilted to be exact for the normal law's second moments. Each
    quarter of the points is a rule by itself. The scramble is part of it, so its seed is fixed.
    """
    from scipy.stats import qmc  # Slow to import, and linear models do without it.

    cube = qmc.Sobol(k + 1, seed=0).random(count // 2).clip(_CUBE_MARGIN, 1 - _CUBE_MARGIN)
    if k == 1:
        ranks = cube[:, 0].argsort().argsort()
        half = special.stdtrit(STUDENT_DF, (ranks[:, None] + 0.5) / count)
    else:
        # The first coordinates are the most even, and the radius matters most.
        radius = np.sqrt(k * special.fdtri(k, STUDENT_DF, cube[:, :1]))
        angles = np.pi * cube[:, 1:2]
        direction = (
            np.hstack([np.cos(angles), np.sin(angles)]) if k == 2 else special.ndtri(cube[:, 1:])
        )
        half = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    points = np.stack([half, -half], axis=1).reshape(count, k)
    log_weights = calibrated(points, -student_log_density(points.T)) + 0.5 * k * LOG_2PI
    return np.ascontiguousarray(points.T), log_weights - np.log(count)


class Proposal(NamedTuple):
    """Where each group's draws lie at one value of the parameters: ``u = mean + shape @ v``."""

    mean: np.ndarray  # (groups, k)
    shape: np.ndarray  # (groups, k, k)
    linear_cov: np.ndarray  # (groups, k, k): the posterior covariance in the linearized model

    def draws(self, groups: slice, v: np.ndarray) -> np.ndarray:
        """Return u, shape (groups, k, draws), for a run of the groups."""
        return self.mean[groups, :, None] + self.shape[groups] @ v

    def mean_of_u(self, mean_of_v: np.ndarray) -> np.ndarray:
        """Return E[u] = mean + shape E[v]."""
        return self.mean + (self.shape @ mean_of_v[:, :, None])[:, :, 0]

    def cov_of_u(self, cov_of_v: np.ndarray) -> np.ndarray:
        """Return Cov[u] = shape Cov[v] shape'."""
        return self.shape @ cov_of_v @ self.shape.transpose(0, 2, 1)


class PosteriorApproximation(NamedTuple):
    """Each group's posterior at one beta and root, from which proposals nearby follow.

    X and Z are the curve's derivatives by beta and b at the posterior mean, and
    w = q (1 - q) / sigma^2 is the Fisher information of a row on its location.
    """

    beta: np.ndarray
    root: np.ndarray
    mean: np.ndarray  # (groups, k): of u
    correction: np.ndarray  # (groups, k, k): the posterior's root over the linearized model's
    z_information: np.ndarray  # (groups, k, k): w Z'Z
    zx_information: np.ndarray  # (groups, k, p): w Z'X

    @classmethod
    def from_moments(
        cls, curve: Curve, sample: Sample, point: Point, mean: np.ndarray, cov: np.ndarray | None
    ) -> PosteriorApproximation:
        """Match these posterior moments of u. Without `cov`, take the linearized model's."""
        _, x, z = curve.slopes(sample, point.beta, sample.by_row(mean @ point.root.T))
        weighted = sample.weighted(z) * (point.q * (1 - point.q) / point.scale**2)
        identity = np.broadcast_to(np.eye(z.shape[1]), (len(mean), *point.root.shape))
        z_information = sample.cross(weighted, z)
        zx_information = sample.cross(weighted, x)
        linear = cls(point.beta, point.root, mean, identity, z_information, zx_information)
        if cov is None:
            return linear
        correction = np.linalg.solve(linear.proposal(point).shape, symmetric_root(cov))
        return linear._replace(correction=correction)

    def proposal(self, point: Point) -> Proposal:
        """Return the proposal at a nearby beta and L, where this one has beta0, L0 and mean m.

        linear_cov = (I + L' w Z'Z L)^-1
        mean       = m - linear_cov L' (w Z'Z (L - L0) m + w Z'X (beta - beta0))
        shape      = linear_cov^(1/2) correction
        """
        root = point.root
        mean = self.mean[:, :, None]
        shape = _posterior_root(root.T @ self.z_information @ root)
        cov = shape @ shape
        score_lost = (
            self.z_information @ ((root - self.root) @ mean)
            + self.zx_information @ (point.beta - self.beta)[:, None]
        )
        return Proposal((mean - cov @ root.T @ score_lost)[:, :, 0], shape @ self.correction, cov)


def _posterior_root(information: np.ndarray) -> np.ndarray:
    """Return the symmetric root of the inverse of P = I + A, for each group's information A.

    With two effects and s^2 = det P, it is (adj P + s I) / (s sqrt(trace P + 2 s)). That takes a
    tenth of the time of the eigenvectors.
    """
    if information.shape[-1] != 2:
        values, vectors = np.linalg.eigh(information)
        return (vectors / np.sqrt(1 + values.clip(0))[:, None]) @ vectors.mT
    (a, b), (_, d) = information.transpose(1, 2, 0)
    s = np.sqrt(1 + a + d + (a * d - b * b).clip(0))
    adjugate = np.array([[1 + d + s, -b], [-b, 1 + a + s]])
    return np.ascontiguousarray((adjugate / (s * np.sqrt(2 + a + d + 2 * s))).transpose(2, 0, 1))


def symmetric_root(cov: np.ndarray) -> np.ndarray:
    """Return the symmetric root of each covariance, kept invertible."""
    values, vectors = np.linalg.eigh(cov)
    values = np.maximum(values, _LEAST_VARIANCE_RATIO * values[:, -1:])
    return (vectors * np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)


def weighted_moments(v: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's mean and covariance of the draws, for weights that sum to one."""
    weighted = v * weights[:, None]
    mean = weighted.sum(axis=2)
    return mean, weighted @ np.swapaxes(v, -1, -2) - mean[:, :, None] * mean[:, None]


def tempered_moments(v: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of standard draws, for the next proposal.

    A group's log-weights are halved until its effective sample size, n = 1 / sum(weight^2), is
    enough.
    """
    k, count = v.shape[-2:]
    enough = enough_draws(k, count)
    log_weights = np.nan_to_num(log_weights - log_weights.max(axis=1, keepdims=True))
    log_weights = np.maximum(log_weights, _LEAST_LOG_WEIGHT)
    for _ in range(_MOST_TEMPERINGS):
        weights = special.softmax(log_weights, axis=1)
        effective_size = 1 / (weights**2).sum(axis=1)
        if effective_size.min() >= enough:
            break
        log_weights = log_weights * np.where(effective_size < enough, 0.5, 1.0)[:, None]
    mean, cov = weighted_moments(v, weights)
    return mean, cautious_cov(cov, effective_size)


def enough_draws(k: int, count: int) -> float:
    """Return the effective sample size that the moments of k effects need."""
    return min(_EFFECTIVE_DRAWS_PER_DIMENSION * (k + 1), _MOST_EFFECTIVE_FRACTION * count)


def cautious_cov(cov: np.ndarray, effective_size: np.ndarray) -> np.ndarray:
    """Trust the old proposal in part, so that it moves in safe steps.

    a Cov[v] + (1 - a) I,    a = n / (n + k + 1)
    """
    k = cov.shape[-1]
    trust = (effective_size / (effective_size + k + 1))[:, None, None]
    return trust * cov + (1 - trust) * np.eye(k)

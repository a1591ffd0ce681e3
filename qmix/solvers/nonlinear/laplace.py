"""Geraci's (2019) estimator: a Laplace approximation to the likelihood under a smoothed loss.

With effects of covariance ``scale * root @ root.T`` and modes found by Gauss-Newton steps, the
scale is profiled out as the mean cost of a row. The width omega of the smoothing is halved again
and again. The approximation shrinks the variances without limit as omega falls, so its own value
cannot say when to stop: we stop when the exact likelihood no longer rises.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmix.core.records import Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.solvers.nonlinear.likelihood import CurveCoordinates, SampledSurface
from qmix.solvers.nonlinear.modes import Modes, Smoothed, find_modes
from qmix.solvers.nonlinear.solver import (
    LLF_ERROR,
    NonlinearProblem,
    NonlinearSolver,
    describe,
    settled,
)
from qmix.solvers.shared.ascent import Ascent, Log, Value, ascend, outer_inverse

_WIDEST = 8.0  # The first omega, in mean absolute errors.
_WRONG_PEAK = (
    "For {count} of the groups, the likeliest effects lie beyond the reach of the Laplace "
    "approximation's search, so its estimates may be far out. Use method='ml'."
)
_SHRINK = 0.5
_MOST_HALVINGS = 9


class Smoothing(NamedTuple):
    """The width over which the check loss's kink was rounded."""

    omega: float

    def vector(self) -> np.ndarray:
        """Return omega as an array."""
        return np.array([self.omega])

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> Smoothing:
        """Undo `vector`."""
        return cls(vector.item())


class LaplaceDetails(NamedTuple):
    """What a fit by the Laplace approximation reports."""

    points: int  # Of the importance sampling that gives its exact log-likelihood.
    omega: float


@dataclass(frozen=True)
class LaplaceSolver:
    """The options of the Laplace fit."""

    model: NonlinearSolver

    def prepare(self, sample: Sample, replicate: bool = False) -> LaplaceProblem:
        """Return the problem for this sample."""
        return LaplaceProblem(self.model.prepare(sample, replicate))


class Profile:
    """The approximate likelihood at one omega, with the scale profiled out.

    Its coordinates are theta without the scale, for a root that gives the effects' covariance when
    the scale is `reference`. The determinant jumps whenever a row enters the parabola, so its
    matrices are held fixed during an ascent, and renewed between ascents.
    """

    def __init__(self, coordinates: CurveCoordinates, q: float, reference: float) -> None:
        self.coordinates, self.q, self.reference = coordinates, q, reference
        self.u = np.zeros((coordinates.data.n_groups, coordinates.k))

    def _modes(self, theta: np.ndarray) -> tuple[np.ndarray, Modes, float]:
        coordinates, sample = self.coordinates, self.coordinates.data
        point = coordinates.natural(np.r_[theta, self.reference], self.q)
        root = point.root / np.sqrt(point.scale)
        modes = find_modes(
            coordinates.curve, sample, point.beta, root, self.loss, self.u, 1e-9 * point.scale
        )
        return root, modes, coordinates.weights @ modes.cost / (coordinates.weights @ sample.sizes)

    def renew(self, theta: np.ndarray, omega: float) -> None:
        """Set omega, and take the determinant's matrices at `theta`."""
        self.loss = Smoothed(self.q, omega)
        _, modes, _ = self._modes(theta)
        z, self.u = modes.slopes.by_effects, modes.u
        self.z_cross = self.coordinates.data.cross(z * self.loss.curvature(modes.resid)[:, None], z)

    def __call__(self, theta: np.ndarray) -> Value:
        """Evaluate the approximation. The modes' own movement adds nothing to its slope."""
        coordinates, sample, q = self.coordinates, self.coordinates.data, self.q
        root, modes, scale = self._modes(theta)
        self.u = modes.u if np.isfinite(scale) else self.u
        hessian = root.T @ self.z_cross @ root + np.eye(len(root))
        loglik = (
            sample.sizes * np.log(q * (1 - q) / scale)
            - modes.cost / scale
            - np.linalg.slogdet(hessian)[1] / 2
        )
        pull = self.loss.pull(modes.resid)[:, None] / scale
        by_root = sample.by_group(modes.slopes.by_effects * pull)[:, :, None] * modes.u[:, None]
        by_root -= self.z_cross @ root @ np.linalg.inv(hessian)
        by_root /= np.sqrt(coordinates.unit * np.exp(self.reference))
        scores = coordinates.scores(
            sample.by_group(modes.slopes.by_params * pull), by_root, 0 * loglik
        )
        return Value.of(
            theta, coordinates.loglik(loglik), scores[:, :-1], coordinates.weights, 1e-6
        )

    def whole(self, theta: np.ndarray) -> np.ndarray:
        """Return the usual coordinates, with the profiled scale."""
        log_scale = np.log(self._modes(theta)[2] / self.coordinates.unit)
        p, growth = self.coordinates.p, np.exp((log_scale - self.reference) / 2)
        return np.r_[theta[:p], theta[p:] * growth, log_scale]


@dataclass(frozen=True)
class LaplaceProblem:
    """The Laplace fit on one sample."""

    model: NonlinearProblem

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`. A replicate keeps the omega of the fit that it starts from."""
        with np.errstate(all="ignore"):  # A trial step may leave the curve's domain.
            return self.model.checked(self._solve(q, start, tick))

    def _solve(self, q: float, start: Estimates | None, tick: Tick | None) -> Solution:
        coordinates, whole = self.model.begin(q, start)
        profile, log = Profile(coordinates, q, whole[-1]), Log(self.model.solver.maxiter, tick)
        widest = _WIDEST * coordinates.unit * np.exp(whole[-1]) / (2 * q * (1 - q))
        omegas = widest * _SHRINK ** np.arange(_MOST_HALVINGS)
        if self.model.replicate and start is not None:
            assert isinstance(start.own, Smoothing)
            omegas = start.own.vector()
        log.begin("shrinking omega")
        theta, inverse, best, misses = whole[:-1], None, None, 0
        for omega in omegas:
            end = self._ascend(profile, theta, omega, inverse, log)
            theta, inverse, whole = end.at.theta, end.inverse, profile.whole(end.at.theta)
            surface = SampledSurface(coordinates, q, whole)
            if not self.model.replicate:
                surface.refine(whole, 2 * LLF_ERROR, 8 * surface.least_draws)
            log.add(surface.total, whole)
            if best is None or (end.outcome == "level" and surface.total > best[0].total + 0.05):
                best, misses = (surface, whole, omega, end.outcome), 0
            elif (misses := misses + 1) == 2:
                break
            if end.outcome == "exhausted":
                best = (*best[:3], end.outcome)
                break
        assert best is not None
        surface, whole, omega, outcome = best
        if not self.model.replicate:
            surface.refine(whole, LLF_ERROR)
        log.add(surface.total, whole)
        fit = describe(surface, whole, log, outcome)
        if surface.moved:
            fit = replace(fit, alarms=(*fit.alarms, _WRONG_PEAK.format(count=surface.moved)))
        estimates = replace(fit.estimates, own=Smoothing(float(omega)))
        return replace(
            fit, estimates=estimates, details=LaplaceDetails(surface.draws, float(omega))
        )

    def _ascend(
        self,
        profile: Profile,
        theta: np.ndarray,
        omega: float,
        inverse: np.ndarray | None,
        log: Log,
    ) -> Ascent:
        coordinates = profile.coordinates
        for _ in range(2):
            # A spread of zero is a stationary point, which no gradient would lead away from.
            theta = coordinates.off_zero(np.r_[theta, profile.reference], profile.q)[:-1]
            profile.renew(theta, omega)
            at, inner = profile(theta), Log(log.maxiter)
            inverse = outer_inverse(at, coordinates.weights) if inverse is None else inverse
            end = ascend(profile, at, inverse, 1e-3, inner)
            theta, inverse, log.evaluations = (
                end.at.theta,
                end.inverse,
                log.evaluations + inner.evaluations,
            )
        return end._replace(outcome=settled(end, 0.1))

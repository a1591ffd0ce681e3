"""Stochastic approximation EM and Monte Carlo EM, for linear and nonlinear models alike.

Given the expectations from `chain`, the M-step is weighted least squares (Galarza, Lachos and
Bandyopadhyay 2017).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.records import Estimates, Solution, Tick
from qmix.core.sample import Sample
from qmix.solvers.linear.solver import LinearProblem, LinearSolver
from qmix.solvers.nonlinear.likelihood import CurveCoordinates, SampledSurface
from qmix.solvers.nonlinear.solver import NonlinearProblem, NonlinearSolver, SamplingDetails
from qmix.solvers.shared.ascent import Log, Outcome, newton_inverse
from qmix.solvers.stochastic.metropolis import Chain, Statistics

_GROWTH, _MOST_DRAWS = 1.1, 3000  # Of Monte Carlo EM's draws, after the cut.
_IN_A_ROW = 3
_FAR_SHORT = 2.0  # Log-likelihood units.


class Schedule(NamedTuple):
    """How long to run, and how much to remember."""

    memory: bool  # SAEM averages over the iterations after the cut. Monte Carlo EM adds draws.
    maxiter: int
    draws: int
    cut: float
    stop: str
    tol: float
    seed: int

    @property
    def forgetful(self) -> int:
        """The number of iterations before the cut."""
        return int(self.cut * self.maxiter)

    def at(self, iteration: int) -> tuple[float, int]:
        """Return the step size and the number of draws."""
        past = max(iteration - self.forgetful, 0)
        if self.memory:
            return 1 / (past + 1), self.draws
        return 1.0, round(
            min(self.draws * _GROWTH ** min(past, 1000), max(self.draws, _MOST_DRAWS))
        )


def centring(coordinates: CurveCoordinates) -> tuple[np.ndarray, np.ndarray]:
    """Return the changes of beta that a change of each group's effects can undo exactly.

    Returns
    -------
    directions : ndarray, shape (p, c)
    loadings : ndarray, shape (groups, k, c)
        The change of effects that equals each direction.
    """
    curve, sample = coordinates.curve, coordinates.data
    loadings = np.zeros((sample.n_groups, coordinates.k, coordinates.p))
    exact = np.zeros(coordinates.p, dtype=bool)
    for owner in np.unique(curve.z_owner):
        fixed, random = (
            np.flatnonzero(curve.x_owner == owner),
            np.flatnonzero(curve.z_owner == owner),
        )
        size = np.sqrt(np.mean(sample.z[:, random] ** 2, axis=0))
        x, z = sample.x[:, fixed], sample.z[:, random] / size
        solved = np.linalg.pinv(sample.cross(z, z), 1e-12, hermitian=True) @ sample.cross(z, x)
        left = x - np.einsum("nk,nkp->np", z, sample.by_row(solved))
        exact[fixed] = np.abs(left).max(axis=0) <= 1e-8 * np.abs(x).max(axis=0)
        loadings[:, random[:, None], fixed] = solved / size[:, None]
    directions = np.linalg.inv(coordinates.to_params)[:, exact]
    lengths = np.linalg.norm(directions, axis=0)
    return directions / lengths, np.linalg.solve(
        coordinates.to_effects, loadings[:, :, exact]
    ) / lengths


class ChainDetails(NamedTuple):
    """What a fit by SAEM or Monte Carlo EM reports."""

    acceptance: float  # The share of the Metropolis proposals.
    shortfall: float  # How far the log-likelihood ends below its maximum.
    points: int | None = None  # For a curve, those of the importance sampling that tells that.


@dataclass(frozen=True)
class StochasticSolver:
    """The options of SAEM or Monte Carlo EM. A `linear` model's likelihood needs no sampling."""

    model: NonlinearSolver
    schedule: Schedule
    linear: LinearSolver | None = None

    def prepare(self, sample: Sample, replicate: bool = False) -> StochasticProblem:
        """Return the problem for this sample."""
        return StochasticProblem(self, self.model.prepare(sample, replicate))


class StochasticProblem:
    """SAEM or Monte Carlo EM on one sample."""

    def __init__(self, solver: StochasticSolver, model: NonlinearProblem) -> None:
        self.solver, self.model = solver, model

    @cached_property
    def _judge(self) -> NonlinearProblem | LinearProblem:
        linear, model = self.solver.linear, self.model
        return model if linear is None else linear.prepare(model.sample, model.replicate)

    def solve(self, q: float, start: Estimates | None, tick: Tick | None = None) -> Solution:
        """Fit at `q`."""
        with np.errstate(all="ignore"):  # A draw may leave the curve's domain.
            coordinates, theta = self.model.begin(q, start)
            chain = Chain(SampledSurface(coordinates, q, theta), theta, self.solver.schedule.seed)
            log = Log(self.solver.schedule.maxiter, tick)
            theta, outcome = self._iterate(chain, theta, q, log)
            fit = self._judge.assess(coordinates.estimates(theta, q))
        fit = replace(fit, convergence=coordinates.convergence(log, outcome))
        return fit if fit.derivatives is None else _with_shortfall(fit, coordinates, chain.accepted)

    def _iterate(
        self, chain: Chain, theta: np.ndarray, q: float, log: Log
    ) -> tuple[np.ndarray, Outcome]:
        schedule, coordinates = self.solver.schedule, chain.coordinates
        directions, loadings = centring(coordinates)
        statistics, calm = None, 0
        log.begin("no memory" if schedule.memory else "few draws")
        for iteration in range(schedule.maxiter + 1):
            step, draws = schedule.at(iteration)
            new = chain.expect(theta, q, draws)
            if iteration == schedule.forgetful:
                log.begin("cut point")
            log.add(chain.total, theta)
            log.evaluations += 1
            if not all(np.isfinite(each).all() for each in new):
                return theta, "stalled"
            if calm == _IN_A_ROW or iteration == schedule.maxiter:
                break
            statistics = new if statistics is None else statistics.towards(new, step)
            previous, (theta, statistics) = (
                theta,
                _maximize(statistics, chain, directions, loadings),
            )
            settled = (
                iteration > schedule.forgetful
                and _change(coordinates, statistics, previous, theta, q, schedule.stop)
                < schedule.tol
            )
            calm = calm + 1 if settled else 0
        return theta, "level" if calm == _IN_A_ROW else "exhausted"


def _maximize(
    statistics: Statistics, chain: Chain, directions: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, Statistics]:
    """Take the M-step.

    Plain EM moves a coefficient that has a random effect very slowly, since the effects hold the
    curves in place. So any mean that the effects have is handed over to the coefficients
    (parameter expansion: Liu, Rubin and Wu 1998), which changes no curve and no fixed point.
    """
    coordinates, (normal, target, scale, first, second) = chain.coordinates, statistics
    structure, weights = coordinates.structure, coordinates.weights
    cov = structure.project(np.average(second, axis=0, weights=weights))
    cov += 1e-8 * (np.trace(cov) + scale**2) * np.eye(len(cov))
    weighted = (loadings * weights[:, None, None]).transpose(0, 2, 1) @ np.linalg.inv(cov)
    handed = np.linalg.lstsq(
        (weighted @ loadings).sum(axis=0),
        (weighted @ first[:, :, None]).sum(axis=0)[:, 0],
        rcond=1e-12,
    )[0]
    by = loadings @ handed
    cross = by[:, :, None] * (first - by / 2)[:, None]
    second, target = (
        second - cross - cross.transpose(0, 2, 1),
        target + normal @ directions @ handed,
    )
    chain.effects -= by @ coordinates.to_effects.T
    cov = structure.project(np.average(second, axis=0, weights=weights))
    cov += 1e-8 * (np.trace(cov) + scale**2) * np.eye(len(cov))
    theta = np.r_[np.linalg.solve(normal, target), structure.params_of(cov), np.log(scale)]
    return theta, Statistics(normal, target, scale, first - by, second)


def _change(
    coordinates: CurveCoordinates,
    statistics: Statistics,
    old: np.ndarray,
    new: np.ndarray,
    q: float,
    rule: str,
) -> float:
    """Return the largest change of an estimate: over its size, or over its standard error.

    The errors are those that complete data would give. They are the smaller, and so the stricter.
    """
    now, weights = coordinates.estimates(new, q), coordinates.weights
    variances = np.diag(now.cov_re)
    errors = np.sqrt(
        np.r_[
            np.diag(
                coordinates.to_params @ np.linalg.solve(statistics.normal, coordinates.to_params.T)
            ),
            (np.outer(variances, variances) + now.cov_re**2).ravel() / weights.sum(),
            now.scale**2 / (weights @ coordinates.data.sizes),
        ]
    )
    size = errors if rule == "errors" else np.abs(now.vector()) + errors
    return float((np.abs(now.vector() - coordinates.estimates(old, q).vector()) / size).max())


def _with_shortfall(fit: Solution, coordinates: CurveCoordinates, accepted: float) -> Solution:
    """Say how far below the maximum the fit ends. Small steps do not show that it is there."""
    derivatives, weights = fit.derivatives, coordinates.data.weights
    assert derivatives is not None
    gradient = weights @ derivatives.scores
    step = newton_inverse(derivatives.information, weights.sum())[0] @ gradient
    short = float(step @ gradient / 2)
    points = fit.details.points if isinstance(fit.details, SamplingDetails) else None
    fit = replace(fit, details=ChainDetails(accepted, short, points))
    if short / coordinates.mean_weight < _FAR_SHORT or not fit.convergence.converged:
        return fit
    reason = (
        f"Its steps became small, but it is about {short:.1f} log-likelihood units below the "
        "maximum. Raise maxiter=, cut= or draws=, or use method='ml'."
    )
    return replace(fit, convergence=replace(fit.convergence, converged=False, reason=reason))

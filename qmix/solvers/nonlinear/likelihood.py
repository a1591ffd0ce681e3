"""A nonlinear model's log-likelihood as a function of the coordinates, with its derivatives."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.records import Derivatives
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.shared.group import Point
from qmix.solvers.linear.likelihood import Surface
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.importance import Estimate, Guide, integrate
from qmix.solvers.nonlinear.modes import Smoothed, find_modes
from qmix.solvers.nonlinear.peaks import climbed, rivals
from qmix.solvers.nonlinear.pooled import COLLINEAR
from qmix.solvers.shared.ascent import Value
from qmix.solvers.shared.coordinates import Coordinates, MeanFit
from qmix.solvers.shared.residuals import EXACT_FIT

_MOST_DRAWS = 2**14
_DIFFERENCE = 0.7  # In standard errors.


class CurveCoordinates(Coordinates):
    """The coordinates of the linear model that touches a curve at `beta`."""

    def __init__(
        self, curve: Curve, sample: Sample, structure: Structure, beta: np.ndarray
    ) -> None:
        tangent = curve.linearized(sample, beta)
        for block in structure.blocks:
            names, columns = (
                curve.z_names[block.start : block.stop],
                tangent.z[:, block.start : block.stop],
            )
            if why := curve.unidentified(columns, names, COLLINEAR):
                raise DataError(f"The data cannot identify the random effects: {why}. Use fewer.")
        super().__init__(tangent, structure, normal=True)
        self.curve, self.data, self.origin = curve, sample, beta

    def natural(self, theta: np.ndarray, q: float) -> Point:
        """Return theta in the data's units."""
        beta = self.origin + self.to_params @ theta[: self.p]
        return Point(beta, self.root(theta), self.unit * float(np.exp(theta[-1])), q)

    def scores(
        self, by_beta: np.ndarray, by_root: np.ndarray, by_log_scale: np.ndarray
    ) -> np.ndarray:
        """Return scores for theta, given those in the data's units."""
        by_spreads = np.tensordot(
            self.to_effects.T @ by_root, self.structure.basis, ([1, 2], [1, 2])
        )
        return np.column_stack([by_beta @ self.to_params, by_spreads, by_log_scale])

    def tangent(self, theta: np.ndarray, u: np.ndarray) -> Coordinates:
        """Return, in these coordinates, the linear model that touches each group's curve at u."""
        point, sample, touching = self.natural(theta, 0.5), self.data, copy.copy(self)
        effects = sample.by_row(u @ point.root.T)
        value, x, z = self.curve.slopes(sample, point.beta, effects)
        y = np.nan_to_num(
            sample.y - value + x @ (point.beta - self.origin) + (z * effects).sum(axis=1)
        )
        x, z = (
            np.ascontiguousarray(each / self.unit)
            for each in (x @ self.to_params, z @ self.to_effects)
        )
        touching.panel = self.panel._replace(y=y / self.unit, x=x, z=z)
        return touching

    def loglik(self, natural: np.ndarray) -> np.ndarray:
        """Return the groups' log-likelihoods in the standard form's units."""
        return natural + self.sample.sizes * np.log(self.unit)

    def _default_start(self, q: float) -> np.ndarray:
        # Moving the curve to the errors' quantile along its tangent could take it far astray.
        return np.r_[np.zeros(self.p), super()._default_start(q)[self.p :]]

    @cached_property
    def mean_fit(self) -> MeanFit:
        """A few EM steps of the normal model, with each posterior taken at its mode."""
        sample, k, weights = self.data, self.k, self.weights
        # Each effect starts with an equal share of the scatter, so none starts out wild.
        spread = np.linalg.solve(
            self.to_effects, np.diag(self.unit / np.sqrt(2 * k * np.mean(self.sample.z**2, axis=0)))
        )
        cov, variance = self.structure.project(spread @ spread.T), self.unit**2 / 4
        effects, row_weights = np.zeros((sample.n_groups, k)), sample.by_row(weights)
        for _ in range(8):
            root = self.structure.root(self.structure.params_of(cov))
            # The loss is quadratic up to three SDs. Its scale is folded into the root.
            loss = Smoothed(0.5, 6 * np.sqrt(variance))
            fold = np.sqrt(loss.omega / variance)
            u = np.linalg.solve(root * fold, effects.T).T
            modes = find_modes(
                self.curve,
                sample,
                self.origin,
                self.to_effects @ root * fold,
                loss,
                u,
                0.05 / fold**2,
            )
            effects, loading = (
                modes.u @ root.T * fold,
                modes.slopes.by_effects @ self.to_effects @ root,
            )
            posterior = np.linalg.inv(sample.cross(loading, loading) / variance + np.eye(k))
            second = effects[:, :, None] * effects[:, None] + root @ posterior @ root.T
            cov = self.structure.project(np.average(second, axis=0, weights=weights))
            used = weights @ (k - np.trace(posterior, axis1=1, axis2=2))
            errors = modes.resid * np.sqrt(row_weights.sum() / max(row_weights.sum() - used, 1))
            variance = float(np.average(errors**2, weights=row_weights))
            if not variance > 1e-18 * self.unit**2:
                raise DataError(EXACT_FIT)
        return MeanFit(np.zeros(self.p), cov, errors / self.unit)


class SampledSurface:
    """The likelihood at one quantile, by importance sampling.

    Attributes
    ----------
    draws : int
        For each group.
    adapting : bool
        Whether each evaluation that is the best so far refits the proposals.
    estimate : Estimate
        Of the latest evaluation.
    missed : ndarray
        What each group's log-likelihood lacks for a lower peak, at the latest `explore`.
    moved : int
        The groups whose highest peak, at the start, was not the one uphill of zero.
    """

    estimate: Estimate
    missed: np.ndarray

    def __init__(self, coordinates: CurveCoordinates, q: float, theta: np.ndarray) -> None:
        self.coordinates, self.q = coordinates, q
        self.least_draws = self.draws = {1: 32, 2: 64}.get(
            coordinates.k, 128 if coordinates.k < 6 else 512
        )
        # With many groups each keeps its accuracy, so that time grows only as the groups do.
        self.allowance = max(coordinates.data.n_groups / 50, 1)
        self.adapting, self._best = False, -np.inf
        start = np.zeros((coordinates.data.n_groups, coordinates.k))
        self.guide = climbed(
            coordinates.curve, coordinates.data, coordinates.natural(theta, q), start
        )
        self.adapt(theta, 3)
        self.moved = self.explore(theta)

    def explore(self, theta: np.ndarray) -> int:
        """Move the proposals to any higher peaks at `theta`, and return how many moved."""
        curve, sample = self.coordinates.curve, self.coordinates.data
        point, self.missed = self._integrate(theta, scores=False), np.zeros(sample.n_groups)
        mean, cov = self.estimate.next_mean.copy(), self.estimate.next_cov.copy()
        if not np.isfinite(mean.sum() + cov.sum()):
            return 0
        if (others := rivals(curve, sample, point, self.guide, self.least_draws)) is None:
            return 0
        gains = others.loglik - self.estimate.loglik[others.groups]
        self.missed[others.groups] = np.log1p(np.exp(-np.abs(gains)))
        if (higher := gains > 0.1).any():
            moving = others.groups[higher]
            mean[moving], cov[moving] = others.mean[higher], others.cov[higher]
            self.guide = Guide.around(curve, sample, point, mean, cov)
            self.adapt(theta, 2)
        return int(higher.sum())

    def _integrate(self, theta: np.ndarray, scores: bool) -> Point:
        coordinates = self.coordinates
        point = coordinates.natural(theta, self.q)
        self.estimate = integrate(
            coordinates.curve, coordinates.data, point, self.guide, self.draws, scores
        )
        return point

    def _refit(self, point: Point) -> None:
        mean, cov = self.estimate.next_mean, self.estimate.next_cov
        if np.isfinite(mean.sum() + cov.sum()):
            self.guide = Guide.around(
                self.coordinates.curve, self.coordinates.data, point, mean, cov
            )

    def begin_adapting(self) -> None:
        """Refit the proposals at each evaluation that is the best from now on."""
        self.adapting, self._best = True, -np.inf

    def adapt(self, theta: np.ndarray, rounds: int) -> None:
        """Fit the proposals to the posteriors at `theta`."""
        for _ in range(rounds):
            self._refit(self._integrate(theta, scores=False))

    @property
    def error(self) -> float:
        """The integration error of the latest evaluation."""
        return self.estimate.error(self.coordinates.weights)

    @property
    def total(self) -> float:
        """The log-likelihood of the latest evaluation."""
        return float(self.coordinates.weights @ self.coordinates.loglik(self.estimate.loglik))

    def __call__(self, theta: np.ndarray) -> Value:
        """Evaluate the likelihood and its scores."""
        coordinates, point = self.coordinates, self._integrate(theta, scores=True)
        found = self.estimate
        scores = coordinates.scores(found.by_beta, found.by_root, found.by_log_scale)
        value = Value.of(
            theta, coordinates.loglik(found.loglik), scores, coordinates.weights, self.error
        )
        if self.adapting and value.total > self._best - value.noise:
            self._best = value.total
            self._refit(point)
        return value

    def refine(self, theta: np.ndarray, error: float, most: int = _MOST_DRAWS) -> None:
        """Add draws until the error at `theta` is below `error` times the allowance."""
        error *= self.allowance
        while True:
            point = self._integrate(theta, scores=False)
            if not self.error > error or self.draws >= most:
                return
            self._refit(point)
            self.draws = min(self.draws * (2 if self.error < 2.5 * error else 4), most)

    def derivatives(self, at: Value) -> Derivatives:
        """Return the scores and the observed information at the latest evaluation, `at`.

        The information is the derivative of the scores, by differences wide enough to average over
        the draws' kinks. The tangent model's own gives their directions. It also stands in where
        the curve bends so much within a standard error that the differences lose the curvature.
        """
        coordinates, kept = self.coordinates, (self.estimate, self.draws)
        tangent = Surface(coordinates.tangent(at.theta, self.estimate.mean), self.q, coarse=True)
        survey, self.draws = tangent.survey(at.theta), 4 * self.least_draws
        information, by_group = self._differences(
            at.theta, _DIFFERENCE * self._axes(survey.inverse)
        )
        self.estimate, self.draws = kept
        p = coordinates.p
        ratios = np.linalg.solve(np.linalg.inv(survey.inverse)[:p, :p], information[:p, :p])
        if not (np.isfinite(information).all() and np.linalg.eigvals(ratios).real.min() > 0.5):
            information, by_group = survey.information, survey.group_information
        information = coordinates.mean_weight * information
        return Derivatives(at.scores, information, coordinates.jacobian(at.theta), by_group)

    def _axes(self, cov: np.ndarray) -> np.ndarray:
        """Return a covariance's principal axes, as columns. A flat direction gets a bounded one."""
        values, vectors = np.linalg.eigh(cov)
        return vectors * np.sqrt(
            values.clip(1e-14 * values[-1], 2 / self.coordinates.weights.sum())
        )

    def _differences(
        self, theta: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the information in total, and each group's on the fixed effects."""
        p, weights = self.coordinates.p, self.coordinates.weights
        total, by_group = np.zeros_like(steps), np.zeros((len(weights), p, p))
        for step, row in zip(steps.T, np.linalg.inv(steps), strict=True):
            change = (self(theta - step).scores - self(theta + step).scores) / 2
            total += np.outer(weights @ change, row)
            by_group += change[:, :p, None] * row[:p]
        return (total + total.T) / 2, (by_group + by_group.transpose(0, 2, 1)) / 2

"""A curve's second step: the check loss of ``y - f(beta + b)``, averaged over the posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmix.core.error_law import CheckLoss
from qmix.core.sample import Sample
from qmix.integrals.normal_mixture.lattice import Placements
from qmix.integrals.normal_mixture.scaled import check_losses
from qmix.solvers.deconvolution.curves.family import Parameters
from qmix.solvers.deconvolution.curves.integrator import (
    AtNodes,
    chunks_of,
    finite,
    for_each,
    with_slopes,
)
from qmix.solvers.deconvolution.curves.likelihood import CurveLikelihood
from qmix.solvers.deconvolution.curves.rules import rule
from qmix.solvers.deconvolution.second_step import Start
from qmix.solvers.shared.residuals import bandwidth

_MOST_KEPT_CELLS = 500_000  # Rows times nodes, for each of which some ten numbers are kept.
_LEAST_BLUR = 0.02  # In the row's error's SDs. It rounds the kink where no posterior does.
_BLUR = 0.15  # A node's own SD, as a share of the posterior's.
_MOST_LOST_WEIGHT = 1e-3  # Of a posterior, on nodes where the quantile's curve has no value.
_START_STEPS = 10  # Of Gauss and Newton. A start need not converge.
_START_HALVINGS = 6


class CurvePosterior:
    """The groups' nodes, with the mean curve at each. It keeps as many as memory allows."""

    def __init__(
        self,
        likelihood: CurveLikelihood,
        parameters: Parameters,
        level: int,
        placements: Placements,
    ) -> None:
        self.parameters = parameters
        self._integrator = likelihood.integrator
        self._nodes = rule(len(parameters.root), level)
        self._placements = placements
        self._kept: dict[range, AtNodes] = {}

    def map(self, use: Callable[[slice, AtNodes], np.ndarray]) -> list[np.ndarray]:
        """Call `use` with the places of each run of groups' rows, and that run."""
        sample = self._integrator.sample
        count = len(self._nodes.log_volumes)

        def task(groups: range) -> np.ndarray:
            rows = slice(sample.offsets[groups.start], sample.offsets[groups.stop])
            if (at := self._kept.get(groups)) is None:
                own = Placements(*(each[groups.start : groups.stop] for each in self._placements))
                part = sample.part(groups)
                at = self._integrator.at_nodes(part, self.parameters, self._nodes, own, False)
                if rows.stop * count <= _MOST_KEPT_CELLS:
                    self._kept[groups] = at
            return use(rows, at)

        return for_each(self._integrator.curve, task, chunks_of(sample, count))


class RowLosses(NamedTuple):
    """Each row's loss and its derivatives, in standard form. J is the curve's slope by beta."""

    losses: CheckLoss
    scores: np.ndarray  # (rows, p): E[(q - [residual < 0]) J]
    curvature: np.ndarray | None  # (p, p): sum_ij w_i E[density J J'], if it was asked for


class CurveCheckLoss:
    """The loss ``sum_ij w_i E[rho_q(y_ij - f(beta + b_i)) | y_i]``, in standard form.

    Attributes
    ----------
    x, z : ndarray
        The slopes of the mean curve at each group's mean effects, by beta and by standard b.
    scale : ndarray
        The errors' SD there, in the data's units.
    """

    def __init__(
        self, likelihood: CurveLikelihood, posterior: CurvePosterior, effects: np.ndarray, q: float
    ) -> None:
        self.q = float(q)
        self.row_weights = likelihood.row_weights
        self._likelihood = likelihood
        self._posterior = posterior
        coordinates = likelihood.coordinates
        sample = likelihood.sample
        law = posterior.parameters.law
        self._effects = sample.by_row(effects)
        values, x, z = likelihood.curve.slopes(sample, law.mean_params, self._effects)
        self._mean_curve = finite(values)
        self.x = x @ coordinates.to_params / coordinates.unit
        self.z = z @ coordinates.to_effects / coordinates.unit
        self._shape_sd = float(np.sqrt(law.masses @ (law.means**2 + law.sds**2)))
        self.scale = self._shape_sd * law.scale(sample.x, self._mean_curve)
        self.least_blur = _LEAST_BLUR * self.scale

    def __call__(self, beta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient. It is infinite where the curve leaves its domain."""
        found = self.by_row(beta, self.least_blur)
        total = float(self.row_weights @ found.losses.loss)
        gradient = -self.row_weights @ found.scores
        return (total, gradient) if np.isfinite(total) else (np.inf, np.zeros(len(beta)))

    def losses_at(self, beta: np.ndarray) -> CheckLoss:
        """Return each row's loss, score and density."""
        return self.by_row(beta, self.least_blur).losses

    def curvature(self, density: np.ndarray) -> np.ndarray:
        """Return a first guess at the loss's second derivative, from the mean curve's slopes."""
        return (self.x.T * (self.row_weights * density)) @ self.x

    def by_row(
        self,
        beta: np.ndarray,
        least_blur: np.ndarray,
        posterior: CurvePosterior | None = None,
        curvature: bool = False,
    ) -> RowLosses:
        """Return each row's loss under this first step or another.

        The blur follows the mean curve's posterior variance, and so does not depend on beta.
        """
        curve = self._likelihood.curve
        coordinates = self._likelihood.coordinates
        posterior = posterior or self._posterior
        params = coordinates.origin + coordinates.to_params @ beta
        shape = posterior.parameters.law.shape
        totals = np.zeros((3, len(self.x)))
        scores = np.zeros(self.x.shape)

        def add(places: slice, at: AtNodes) -> np.ndarray:
            """Fill in these rows, and return their part of the curvature."""
            rows = at.rows
            weights = rows.by_row(at.weighed.weights)
            phi = curve.parameters(rows, params, at.effects)
            values, slopes = with_slopes(curve, rows, phi)
            quantiles = finite(values)
            if quantiles is not values:
                lost = quantiles != values
                quantiles = np.where(lost, at.located.location, values)
                totals[0, places][np.vecdot(weights, lost) > _MOST_LOST_WEIGHT] = np.inf
            blur, shrink = _smoothing(at.located.location, weights, least_blur[places])
            quantiles = np.ascontiguousarray(quantiles)
            located = at.located._replace(reach=np.array(self._likelihood.reach[places], order="C"))
            found = check_losses(
                located, shape, at.weighed.weights, quantiles, blur, shrink, self.q
            )
            totals[:, places] += found.loss, found.score.sum(axis=1), found.density.sum(axis=1)
            by_phi = np.column_stack([np.vecdot(found.score, each) for each in slopes])
            scores[places] = by_phi[:, curve.x_owner] * rows.x
            if not curvature:
                return np.zeros((len(beta), len(beta)))
            density = found.density * self.row_weights[places, None]
            return _outer_sum(rows, curve.x_owner, slopes, density)

        second = np.sum(posterior.map(add), axis=0)
        unit = coordinates.unit
        to_params = coordinates.to_params
        return RowLosses(
            CheckLoss(totals[0] / unit, totals[1], totals[2] * unit),
            scores @ to_params / unit,
            to_params.T @ second @ to_params / unit if curvature else None,
        )

    def start_from_fitted_law(self) -> Start:
        """Return the curve that is nearest to the first step's own quantiles.

        The loss is not convex, and this follows the mean curve out to its nearest minimum. The
        bandwidth is Hall and Sheather's, in each row's own scale.
        """
        likelihood = self._likelihood
        coordinates = likelihood.coordinates
        law = self._posterior.parameters.law
        counted = likelihood.counted
        quantile = law.quantile(self.q)
        target = self._mean_curve + self.scale * quantile / self._shape_sd
        params = self._nearest_curve(target)
        beta = np.linalg.solve(coordinates.to_params, params - coordinates.origin)
        if not np.isfinite(self(beta)[0]):
            beta = np.linalg.solve(coordinates.to_params, law.mean_params - coordinates.origin)
        tame = counted & ~likelihood.wild
        errors = ((likelihood.sample.y - self._mean_curve) / self.scale)[tame]
        # Epanechnikov's kernel is sqrt(5) SDs in half-width.
        width = bandwidth(errors, self.row_weights[tame], self.q, len(errors)) / 5**0.5
        distances = (quantile - law.means) / law.sds
        height = law.masses @ (np.exp(-0.5 * distances**2) / law.sds) / np.sqrt(2 * np.pi)
        density = counted * height * self._shape_sd * coordinates.unit / self.scale
        return Start(beta, max(width, _LEAST_BLUR) * self.scale, density)

    def _nearest_curve(self, target: np.ndarray) -> np.ndarray:
        """Fit the curve, at the groups' mean effects, to `target` by weighted least squares."""
        curve = self._likelihood.curve
        sample = self._likelihood.sample
        to_params = self._likelihood.coordinates.to_params
        factors = np.sqrt(self.row_weights / self.scale)
        params = self._posterior.parameters.law.mean_params
        for _ in range(_START_STEPS):
            values, x, _ = curve.slopes(sample, params, self._effects)
            gaps = factors * finite(target - values)
            step = to_params @ np.linalg.lstsq(factors[:, None] * x @ to_params, gaps)[0]
            for trial in params + np.outer(0.5 ** np.arange(_START_HALVINGS), step):
                left = factors * (target - curve.value(sample, trial, self._effects))
                if left @ left < gaps @ gaps:
                    params = trial
                    break
            else:
                break
        return params


def _smoothing(
    curve: np.ndarray, weights: np.ndarray, least_blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's blur, and the factor on its nodes that keeps their variance as it was."""
    variance = np.vecdot(weights, (curve - np.vecdot(weights, curve)[:, None]) ** 2)
    blur = np.maximum(_BLUR * np.sqrt(variance), least_blur)
    return blur, np.sqrt(1 - blur**2 / np.maximum(variance, blur**2))


def _outer_sum(
    rows: Sample, owners: np.ndarray, slopes: list[np.ndarray], density: np.ndarray
) -> np.ndarray:
    """Return the sum of ``density J J'`` over rows and nodes, in the data's units."""
    by_phi = np.stack(slopes, axis=1)
    products = (by_phi * density[:, None]) @ by_phi.mT
    lines = [
        column @ (products[:, owner, owners] * rows.x)
        for owner, column in zip(owners, rows.x.T, strict=True)
    ]
    return np.array(lines)

"""The coordinates in which the linear model is fitted, and where the search starts.

Both designs are made orthonormal, and the response becomes a residual of mean square one. The
search is then the same whatever the data's units. A vector of coordinates, *theta*, holds the
coefficients, the parameters of the covariance's root, and the log of the scale.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmix.core.covariance import Structure, orthonormalizer
from qmix.core.records import Convergence, Estimates, Solution, check_loss
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.shared.group import Panel, Point
from qmix.solvers.shared.ascent import Log, Outcome
from qmix.solvers.shared.residuals import EXACT_FIT, weighted_quantile

_WEAK_EFFECTS = 25.0  # Roughly, a likelihood ratio statistic.


class Posterior(NamedTuple):
    """The log-likelihood at one point, its integration error, and each group's moments of u."""

    total: float
    error: float
    mean: np.ndarray
    cov: np.ndarray


class MeanFit(NamedTuple):
    """A rough fit of the mean model with normal errors."""

    beta: np.ndarray
    cov: np.ndarray
    errors: np.ndarray  # Residuals within groups, stretched to the spread of the true errors.


class Coordinates:
    """A sample in standard form, with the maps to and from the data's units."""

    def __init__(self, sample: Sample, structure: Structure, normal: bool) -> None:
        self.sample, self.structure = sample, structure
        self.p, self.k = sample.x.shape[1], sample.z.shape[1]
        to_x, to_z = orthonormalizer(sample.x), structure.whitener(sample.z)
        x, z = sample.x @ to_x, sample.z @ to_z
        fitted = x.T @ sample.y / len(x)
        resid = sample.y - x @ fitted
        self.unit = float(np.sqrt(np.mean(resid**2)))
        if not self.unit > 1e-13 * np.abs(sample.y).mean():
            raise DataError(EXACT_FIT)
        self.origin, self.to_params, self.to_effects = (
            to_x @ fitted,
            to_x * self.unit,
            to_z * self.unit,
        )
        self.panel = Panel(
            resid / self.unit,
            np.ascontiguousarray(x),
            np.ascontiguousarray(z),
            np.array(sample.offsets, dtype=np.int64),
            structure.entries,
            normal,
        )
        # Tolerances are in units of log-likelihood, so they need weights of mean one.
        self.mean_weight = float(sample.weights.mean())
        self.weights = sample.weights / self.mean_weight
        self._llf_shift = -float(self.weights @ sample.sizes) * np.log(self.unit)
        self.spreads = self.p + np.flatnonzero(structure.is_spread)
        rows, columns = self.panel.entries.T
        # Kernels give a score for each entry of the root; this maps those scores to theta's.
        self.chain = np.zeros((self.panel.n_scores, self.p + structure.n_params + 1))
        self.chain[: self.p, : self.p], self.chain[-1, -1] = np.eye(self.p), 1.0
        self.chain[self.p : -1, self.p : -1] = structure.basis[:, rows, columns].T

    def point(self, theta: np.ndarray, q: float) -> Point:
        """Return theta as the kernels take it."""
        root = np.ascontiguousarray(self.structure.root(theta[self.p : -1]))
        return Point(theta[: self.p].copy(), root, float(np.exp(theta[-1])), float(q))

    def llf(self, total: float) -> float:
        """Return a log-likelihood of the standard form in the data's units."""
        return float(self.mean_weight * (total + self._llf_shift))

    def root(self, theta: np.ndarray) -> np.ndarray:
        """Return the root of the effects' covariance in the data's units."""
        return self.to_effects @ self.structure.root(theta[self.p : -1])

    def estimates(self, theta: np.ndarray, q: float) -> Estimates:
        """Return theta in the data's units."""
        root, params = self.root(theta), self.origin + self.to_params @ theta[: self.p]
        return Estimates(q, params, root @ root.T, self.unit * float(np.exp(theta[-1])))

    def theta(self, estimates: Estimates) -> np.ndarray:
        """Return the coordinates of estimates given in the data's units."""
        beta = np.linalg.solve(self.to_params, estimates.params - self.origin)
        cov = np.linalg.solve(self.to_effects, np.linalg.solve(self.to_effects, estimates.cov_re).T)
        return np.r_[beta, self.structure.params_of(cov), np.log(estimates.scale / self.unit)]

    def trace(self, thetas: np.ndarray) -> np.ndarray:
        """Return the coefficients, variances and scale for each row of coordinates."""
        roots = self.to_effects @ np.tensordot(thetas[:, self.p : -1], self.structure.basis, 1)
        params = self.origin + thetas[:, : self.p] @ self.to_params.T
        return np.column_stack([params, (roots**2).sum(axis=2), self.unit * np.exp(thetas[:, -1])])

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """Return the derivative of ``estimates(theta).vector()``."""
        jacobian = np.zeros((self.p + self.k**2 + 1, len(theta)))
        jacobian[: self.p, : self.p] = self.to_params
        jacobian[self.p : -1, self.p : -1] = self.structure.cov_jacobian(
            theta[self.p : -1], self.to_effects
        )
        jacobian[-1, -1] = self.unit * np.exp(theta[-1])
        return jacobian

    @cached_property
    def z_cross(self) -> np.ndarray:
        """Each group's ``z.T @ z``."""
        return self.sample.cross(self.panel.z, self.panel.z)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """Which entries of the covariance no amount of data of this design could determine."""
        return self.structure.undetermined(self.z_cross, self.to_effects)

    def start(self, q: float, given: Estimates | None) -> np.ndarray:
        """Return where to start at `q`, making use of any estimates, which may be for another q."""
        if given is None:
            return self._default_start(q)
        if np.isnan(given.scale):
            beta = np.linalg.solve(self.to_params, given.params - self.origin)
            return np.r_[beta, self._default_start(q)[self.p :]]
        theta = self.theta(given)
        if given.q != q:
            theta += self._default_start(q) - self._default_start(given.q)
        return self.off_zero(theta, q)

    def off_zero(self, theta: np.ndarray, q: float) -> np.ndarray:
        """Move spreads away from zero, a stationary point that no gradient would lead out of."""
        theta, least = theta.copy(), 0.1 * min(np.exp(theta[-1]) / (q * (1 - q)), 1.0)
        theta[self.spreads] = np.copysign(
            np.abs(theta[self.spreads]).clip(least), theta[self.spreads]
        )
        return theta

    def error_sd(self, theta: np.ndarray, q: float) -> float:
        """Return the size of an error: the mean of its longer tail."""
        return float(np.exp(theta[-1])) / min(q, 1 - q)

    def resolution(self, theta: np.ndarray, q: float) -> float:
        """Return the order of the least spread of an effect that the data can tell from zero."""
        within = np.exp(theta[-1]) / np.sqrt(q * (1 - q) * self.sample.sizes.mean())
        return float(within / self.sample.n_groups**0.25)

    def snapped(self, theta: np.ndarray, q: float, share: float = 0.02) -> np.ndarray:
        """Set to zero each of several spreads that is under this share of the resolution."""
        theta, small = theta.copy(), np.abs(theta[self.spreads]) < share * self.resolution(theta, q)
        theta[self.spreads[small & (len(small) > 1)]] = 0.0
        return theta

    def vanished(self, theta: np.ndarray, q: float) -> bool:
        """Tell whether every random effect is as good as zero."""
        return np.abs(theta[self.p : -1]).max() < 0.01 * self.resolution(theta, q)

    def degenerate(self, theta: np.ndarray, q: float) -> bool:
        """Tell whether the effects or the errors have vanished, so that a search should end."""
        return self.vanished(theta, q) or self.error_sd(theta, q) < 1e-10

    def weak(self, cov: np.ndarray) -> bool:
        """Tell, from the posterior covariances of u, whether a fit with no effects might win."""
        gain = np.trace(cov, axis1=1, axis2=2) - self.k - np.linalg.slogdet(cov)[1]
        return bool(self.weights @ gain < _WEAK_EFFECTS)

    def describe(
        self, theta: np.ndarray, q: float, posterior: Posterior, log: Log, outcome: Outcome
    ) -> Solution:
        """Return the fit at `theta` in the data's units, without derivatives."""
        root = self.root(theta)
        return Solution(
            self.estimates(theta, q),
            llf=self.llf(posterior.total),
            llf_error=self.mean_weight * posterior.error,
            n_free=len(theta),
            effects=posterior.mean @ root.T,
            effects_cov=root @ posterior.cov @ root.T,
            convergence=self.convergence(log, outcome),
            undetermined=self.undetermined,
        )

    def convergence(self, log: Log, outcome: Outcome) -> Convergence:
        """Return the record of a search in the data's units."""
        totals = [self.llf(total) for total in log.totals]
        return replace(log, totals=totals).convergence(outcome, self.trace)

    def _default_start(self, q: float) -> np.ndarray:
        """Move the mean fit to the quantile of its errors."""
        beta, cov, errors = self.mean_fit
        weights = self.sample.by_row(self.weights)
        shift = weighted_quantile(errors, weights, np.array([q]))[0]
        scale = np.average(check_loss(errors - shift, q), weights=weights)
        beta = beta + shift * self.panel.x.mean(axis=0)
        return np.r_[beta, self.structure.params_of(cov), np.log(scale)]

    @cached_property
    def mean_fit(self) -> MeanFit:
        """The mean fit. Its search takes the effects as independent and of equal variance."""
        sample, panel, weights = self.sample, self.panel, self.weights
        row_weights, both = sample.by_row(weights), np.column_stack([panel.x, panel.y])
        total, z_both = (both.T * row_weights) @ both, sample.cross(panel.z, both)
        ratio = 1.0  # Of the errors' variance to the effects'.
        for _ in range(30):
            inverse = np.linalg.inv(self.z_cross + ratio * np.eye(self.k))
            shrunk = inverse @ z_both
            left = total - np.tensordot(z_both * weights[:, None, None], shrunk, ([0, 1], [0, 1]))
            beta = np.linalg.solve(left[:-1, :-1], left[:-1, -1])
            effects = shrunk @ np.r_[-beta, 1.0]
            errors = panel.y - panel.x @ beta - (panel.z * sample.by_row(effects)).sum(axis=1)
            used = np.einsum("g,gij,gij->", weights, inverse, self.z_cross)
            errors *= np.sqrt(row_weights.sum() / (row_weights.sum() - used))
            variance = np.average(errors**2, weights=row_weights)
            if not variance > 1e-18:
                raise DataError(EXACT_FIT)
            spread = max(weights @ (effects**2).sum(axis=1) / used, variance / 4)
            previous, ratio = ratio, max(variance / spread, 1e-11 * sample.sizes.max())
            if 0.7 < ratio / previous < 1.4:
                break
        second = effects[:, :, None] * effects[:, None] + variance * inverse
        return MeanFit(beta, np.average(second, axis=0, weights=weights), errors)

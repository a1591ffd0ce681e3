"""The coordinates in which the linear model is fitted, and its starting values.

The fixed design is made *orthonormal*: its columns are orthogonal, with mean square one. So is the
random design, as far as the covariance's structure allows (`Structure.whitener`). The response
becomes its least squares residual over that residual's root mean square. The fit is then the same
whatever the data's units. A vector of coordinates, *theta*, holds the coefficients, the parameters
alpha of the covariance's root, and the log of the scale. In the data's units,

    beta = origin + to_params theta[:p]
    L = to_effects root(theta[p:-1]),  Psi = L L'
    sigma = unit exp(theta[-1])

A *spread* is an entry of alpha that makes Psi singular when it is zero, such as one on the diagonal
of a triangular root.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.losses import check_loss
from qmix.core.qr import orthonormalizer
from qmix.core.records import Convergence, Estimates, Solution
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.shared.group import Panel, Point
from qmix.solvers.shared.ascent import Log, Outcome, Value
from qmix.solvers.shared.mean_fit import MeanFit, fit_mean
from qmix.solvers.shared.residuals import EXACT_FIT, is_exact_fit, weighted_quantile

_WEAK_EFFECTS = 25.0  # Roughly a likelihood ratio statistic. Above it, no effects cannot win.
_LEAST_START_SPREAD = 0.1  # Of the errors' size. Nearer zero, the gradient is too flat to leave.
_LEAST_ERROR_SIZE = 1e-10  # The response has a mean square of one, so less is an exact fit.
# Fractions of `Coordinates.resolution`, so far too small for the data to tell from zero.
_NEGLIGIBLE_SPREAD = 0.02
_VANISHED_EFFECTS = 0.01


class PosteriorMoments(NamedTuple):
    """The log-likelihood at one point, its integration error, and each group's moments of u."""

    total: float
    error: float
    mean: np.ndarray  # (groups, k)
    cov: np.ndarray  # (groups, k, k)


class Coordinates:
    """A sample in standard form, with the maps to and from the data's units.

    Attributes
    ----------
    p, k : int
        The numbers of fixed and random effects.
    panel : Panel
        The standardized response and designs.
    unit : float
        The root mean square of the least squares residuals.
    origin : ndarray, shape (p,)
        The least squares coefficients.
    to_params, to_effects : ndarray, shapes (p, p) and (k, k)
        They take standardized fixed and random effects to the data's units.
    weights : ndarray, shape (groups,)
        The sample's weights over `mean_weight`. Tolerances are in units of log-likelihood, so they
        need weights of mean one.
    spreads : ndarray of int
        The places of the spreads in theta.
    chain : ndarray, shape (panel.n_scores, len(theta))
        The kernels give a score for each entry of the root. Times this, they are scores for theta.
    """

    def __init__(self, sample: Sample, structure: Structure, normal: bool) -> None:
        self.sample = sample
        self.structure = structure
        self.p = sample.x.shape[1]
        self.k = sample.z.shape[1]

        to_x = orthonormalizer(sample.x)
        to_z = structure.whitener(sample.z)
        x = sample.x @ to_x
        z = sample.z @ to_z
        least_squares = x.T @ sample.y / len(x)
        resid = sample.y - x @ least_squares
        self.unit = float(np.sqrt(np.mean(resid**2)))
        if is_exact_fit(self.unit, sample.y):
            raise DataError(EXACT_FIT)
        self.origin = to_x @ least_squares
        self.to_params = to_x * self.unit
        self.to_effects = to_z * self.unit
        self.panel = Panel(
            resid / self.unit,
            np.ascontiguousarray(x),
            np.ascontiguousarray(z),
            np.array(sample.offsets, dtype=np.int64),
            structure.entries,
            normal,
            np.zeros(0) if sample.row_weights is None else np.array(sample.row_weights),
        )

        self.mean_weight = float(sample.weights.mean())
        self.weights = sample.weights / self.mean_weight
        self._llf_shift = -float(self.weights @ sample.weighted_sizes) * np.log(self.unit)
        self.spreads = self.p + np.flatnonzero(structure.is_spread)
        self.chain = self._chain_rule()
        self.penalty: np.ndarray | None = None

    def with_penalty(self, penalty: np.ndarray) -> Self:
        """Return the same coordinates, with ``sum_c penalty_c beta_c^2 / 2`` against the fit."""
        _ = self.mean_fit  # Found first, so that every penalty shares it.
        penalized = copy.copy(self)
        penalized.penalty = penalty
        return penalized

    def penalized(self, value: Value) -> Value:
        """Return a log-likelihood less any penalty. The groups' scores stay as they are."""
        if self.penalty is None:
            return value
        params = self.origin + self.to_params @ value.theta[: self.p]
        slope = self.penalty * params / self.mean_weight
        gradient = value.gradient.copy()
        gradient[: self.p] -= slope @ self.to_params
        total = value.total - slope @ params / 2
        return value._replace(total=total, gradient=gradient, stiffness=self.stiffness)

    @property
    def stiffness(self) -> np.ndarray:
        """The penalty's curvature in theta."""
        stiffness = np.zeros((self.chain.shape[1],) * 2)
        if self.penalty is not None:
            curvature = (self.to_params.T * self.penalty) @ self.to_params
            stiffness[: self.p, : self.p] = curvature / self.mean_weight
        return stiffness

    def rough_information(self, q: float) -> np.ndarray:
        """Return ``q (1 - q) sum_j w_j x_j^2 / sigma^2``, at the default start's sigma."""
        sample = self.sample
        scale = self.unit * np.exp(self._default_start(q)[-1])
        return q * (1 - q) * (sample.by_row(sample.weights) @ sample.x**2) / scale**2

    def _chain_rule(self) -> np.ndarray:
        """Return d(beta, the entries of the root, log sigma) / d theta, all standardized."""
        rows, columns = self.panel.entries.T
        chain = np.zeros((self.panel.n_scores, self.p + self.structure.n_params + 1))
        chain[: self.p, : self.p] = np.eye(self.p)
        chain[self.p : -1, self.p : -1] = self.structure.basis[:, rows, columns].T
        chain[-1, -1] = 1.0
        return chain

    def point(self, theta: np.ndarray, q: float) -> Point:
        """Return theta as the kernels take it."""
        root = np.ascontiguousarray(self.structure.root(theta[self.p : -1]))
        return Point(theta[: self.p].copy(), root, float(np.exp(theta[-1])), float(q))

    def llf(self, total: float) -> float:
        """Return a log-likelihood of the standard form in the data's units.

        llf = mean_weight (total - sum_i w_i n_i log unit)
        """
        return float(self.mean_weight * (total + self._llf_shift))

    def root(self, theta: np.ndarray) -> np.ndarray:
        """Return the root of the effects' covariance in the data's units."""
        return self.to_effects @ self.structure.root(theta[self.p : -1])

    def estimates(self, theta: np.ndarray, q: float) -> Estimates:
        """Return theta in the data's units."""
        root = self.root(theta)
        params = self.origin + self.to_params @ theta[: self.p]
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
        """Each group's ``z.T @ z``, with any row weights."""
        return self.sample.cross(self.sample.weighted(self.panel.z), self.panel.z)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """Which entries of the covariance no amount of data of this design could determine."""
        return self.structure.undetermined(self.z_cross, self.to_effects)

    def start(self, q: float, given: Estimates | None) -> np.ndarray:
        """Return where to start at `q`, making use of any estimates.

        Estimates for another quantile are moved by the difference of the two default starts.
        """
        if given is None:
            return self._default_start(q)
        if np.isnan(given.scale):  # Only the coefficients are given.
            beta = np.linalg.solve(self.to_params, given.params - self.origin)
            return np.r_[beta, self._default_start(q)[self.p :]]
        theta = self.theta(given)
        if given.q != q:
            theta += self._default_start(q) - self._default_start(given.q)
        return self.off_zero(theta, q)

    def off_zero(self, theta: np.ndarray, q: float) -> np.ndarray:
        """Move spreads away from zero, a stationary point that no gradient would lead out of."""
        least = _LEAST_START_SPREAD * min(np.exp(theta[-1]) / (q * (1 - q)), 1.0)
        spreads = theta[self.spreads]
        theta = theta.copy()
        theta[self.spreads] = np.copysign(np.abs(spreads).clip(least), spreads)
        return theta

    def error_size(self, theta: np.ndarray, q: float) -> float:
        """Return the size of an error: the mean of its longer tail, sigma / min(q, 1 - q)."""
        return float(np.exp(theta[-1])) / min(q, 1 - q)

    def resolution(self, theta: np.ndarray, q: float) -> float:
        """Return the order of the least spread of an effect that the data can tell from zero.

            sigma / sqrt(q (1 - q) mean(n_i)) / n^(1/4)

        The first part is the standard error of one group's location. Near zero, n groups estimate
        the effect's variance to within the square of that standard error over sqrt(n).
        """
        within = np.exp(theta[-1]) / np.sqrt(q * (1 - q) * self.sample.sizes.mean())
        return float(within / self.sample.n_groups**0.25)

    def zero_negligible_spreads(
        self, theta: np.ndarray, q: float, fraction: float = _NEGLIGIBLE_SPREAD
    ) -> np.ndarray:
        """Set to zero each of several spreads that is under this fraction of the resolution."""
        negligible = np.abs(theta[self.spreads]) < fraction * self.resolution(theta, q)
        theta = theta.copy()
        if len(self.spreads) > 1:
            theta[self.spreads[negligible]] = 0.0
        return theta

    def vanished(self, theta: np.ndarray, q: float) -> bool:
        """Tell whether every random effect is as good as zero."""
        return np.abs(theta[self.p : -1]).max() < _VANISHED_EFFECTS * self.resolution(theta, q)

    def degenerate(self, theta: np.ndarray, q: float) -> bool:
        """Tell whether the effects or the errors have vanished, so that an ascent should end."""
        return self.vanished(theta, q) or self.error_size(theta, q) < _LEAST_ERROR_SIZE

    def effects_are_weak(self, cov: np.ndarray) -> bool:
        """Tell, from the posterior covariances C_i of u, whether a fit with no effects might win.

            sum_i w_i (tr C_i - k - log det C_i)

        is twice the Kullback-Leibler divergence of N(0, C_i) from the prior, summed over groups.
        It is small if the data say little about the effects.
        """
        divergence = np.trace(cov, axis1=1, axis2=2) - self.k - np.linalg.slogdet(cov)[1]
        return bool(self.weights @ divergence < _WEAK_EFFECTS)

    def describe(
        self, theta: np.ndarray, q: float, posterior: PosteriorMoments, log: Log, outcome: Outcome
    ) -> Solution:
        """Return the fit at `theta` in the data's units, without derivatives.

        E[b_i | y_i] = L E[u_i | y_i],    Var[b_i | y_i] = L Var[u_i | y_i] L'
        """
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
        """Return the record of the iterations in the data's units."""
        totals = [self.llf(total) for total in log.totals]
        return replace(log, totals=totals).convergence(outcome, self.trace)

    def _default_start(self, q: float) -> np.ndarray:
        """Move the mean fit to the q-th quantile s of its errors e.

            beta = beta_mean + s mean(x),    sigma = mean rho_q(e - s)

        x is orthonormal, so mean(x) holds the coefficients of a constant's regression on it.
        """
        beta, cov, errors = self.mean_fit
        weights = self.sample.overall_weights(self.weights)
        shift = weighted_quantile(errors, weights, np.array([q]))[0]
        scale = np.average(check_loss(errors - shift, q), weights=weights)
        beta = beta + shift * self.panel.x.mean(axis=0)
        return np.r_[beta, self.structure.params_of(cov), np.log(scale)]

    @cached_property
    def mean_fit(self) -> MeanFit:
        """The rough fit of the model with normal errors, in standard form."""
        return fit_mean(self.sample, self.panel, self.weights, self.z_cross)

"""A finite mixture in standard coordinates: its parameters, likelihood and information."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.covariance import orthonormalizer
from qmix.core.losses import huber_loss, huber_mass
from qmix.core.records import Derivatives, Estimates, check_loss
from qmix.core.sample import Sample
from qmix.errors import DataError
from qmix.integrals.finite_mixture import Units
from qmix.solvers.shared.residuals import EXACT_FIT, bandwidth


class Law(NamedTuple):
    """The errors' law at scale one: from Huber's loss, or if `c` is None from the check loss."""

    q: float
    c: float | None

    @property
    def log_constant(self) -> float:
        """The log of the density at zero."""
        if self.c is None:
            return math.log(self.q * (1 - self.q))
        return -math.log(huber_mass(self.q, self.c) + huber_mass(1 - self.q, self.c))

    def log_density(self, t: np.ndarray) -> np.ndarray:
        """Return the log-density."""
        loss = check_loss(t, self.q) if self.c is None else huber_loss(t, self.q, self.c)
        return self.log_constant - loss


class Classes(NamedTuple):
    """The estimates that only a mixture has."""

    locations: np.ndarray  # (components, k)
    masses: np.ndarray
    c: float | None  # None for the check loss.

    def vector(self) -> np.ndarray:
        """Return the locations, the masses and 1 / c, which is finite. The check loss has -1."""
        return np.r_[self.locations.ravel(), self.masses, -1.0 if self.c is None else 1 / self.c]

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> Classes:
        """Undo `vector`."""
        count = (len(vector) - 1) // (k + 1)
        locations, masses, (inverse,) = np.split(vector, [count * k, count * (k + 1)])
        c = None if inverse < 0 else float(1 / inverse) if inverse else math.inf
        return cls(locations.reshape(count, k), masses, c)


class Mixture(NamedTuple):
    """A mixture's parameters in the data's units."""

    law: Law
    params: np.ndarray
    locations: np.ndarray  # (components, k), with a weighted mean of zero
    masses: np.ndarray
    scale: float

    def estimates(self) -> Estimates:
        """Return the usual record."""
        cov = (self.locations.T * self.masses) @ self.locations
        classes = Classes(self.locations, self.masses, self.law.c)
        return Estimates(self.law.q, self.params, cov, self.scale, classes)

    @classmethod
    def of(cls, estimates: Estimates) -> Mixture:
        """Undo `estimates`."""
        assert isinstance(estimates.own, Classes)
        locations, masses, c = estimates.own
        return cls(Law(estimates.q, c), estimates.params, locations, masses, estimates.scale)

    def classify(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's log-likelihood and its posterior probabilities."""
        resid = (sample.y - sample.x @ self.params)[:, None] - sample.z @ self.locations.T
        by_row = self.law.log_density(resid / self.scale) - math.log(self.scale)
        joint = sample.by_group(by_row) + np.log(self.masses.clip(1e-300))
        loglik = special.logsumexp(joint, axis=1)
        return loglik, np.exp(joint - loglik[:, None])


class Parts(NamedTuple):
    """A vector of standard parameters, taken apart."""

    shared: np.ndarray
    own: np.ndarray  # (components, k)
    log_scale: float
    log_masses: np.ndarray

    def vector(self) -> np.ndarray:
        """Put the parts together, as the kernel takes them."""
        return np.concatenate([self.shared, self.own.ravel(), [self.log_scale], self.log_masses])

    @property
    def masses(self) -> np.ndarray:
        """The masses, which add to one."""
        masses = np.exp(self.log_masses - self.log_masses.max())
        return masses / masses.sum()


class Basis:
    """A sample in standard form. The columns of z must lie in the span of x."""

    def __init__(self, sample: Sample) -> None:
        self.sample, n = sample, len(sample.y)
        to_x, to_z = orthonormalizer(sample.x), orthonormalizer(sample.z)
        x, z = sample.x @ to_x, sample.z @ to_z
        within, fitted = x.T @ z / n, x.T @ sample.y / n
        self.k, self.m = z.shape[1], x.shape[1] - z.shape[1]
        rest = np.linalg.qr(within, mode="complete")[0][:, self.k :]
        resid = sample.y - x @ fitted
        self.unit = float(np.sqrt(np.mean(resid**2)))
        if not self.unit > 1e-13 * np.abs(sample.y).mean():
            raise DataError(EXACT_FIT)
        self.origin, self.to_effects = to_x @ fitted, to_z * self.unit
        self.to_params = to_x @ np.hstack([rest, within]) * self.unit
        self.mean_weight = float(sample.weights.mean())
        w, z = np.ascontiguousarray(x @ rest), np.ascontiguousarray(z)
        offsets = np.array(sample.offsets, dtype=np.int64)
        self.units = Units(resid / self.unit, w, z, offsets, sample.weights / self.mean_weight)

    def parts(self, vector: np.ndarray) -> Parts:
        """Take a vector apart."""
        count = (len(vector) - self.m - 1) // (self.k + 1)
        own = vector[self.m : self.m + count * self.k].reshape(count, self.k)
        return Parts(vector[: self.m], own, vector[-count - 1], vector[-count:])

    def mixture(self, vector: np.ndarray, law: Law) -> Mixture:
        """Return the parameters in the data's units."""
        parts = self.parts(vector)
        centre = parts.masses @ parts.own
        params = self.origin + self.to_params @ np.concatenate([parts.shared, centre])
        scale = self.unit * math.exp(parts.log_scale)
        return Mixture(law, params, (parts.own - centre) @ self.to_effects.T, parts.masses, scale)

    def vector(self, mixture: Mixture) -> np.ndarray:
        """Undo `mixture`."""
        shared, centre = np.split(
            np.linalg.solve(self.to_params, mixture.params - self.origin), [self.m]
        )
        own = centre + np.linalg.solve(self.to_effects, mixture.locations.T).T
        return Parts(
            shared, own, math.log(mixture.scale / self.unit), np.log(mixture.masses.clip(1e-12))
        ).vector()

    def llf(self, value: np.ndarray | float, law: Law) -> np.ndarray | float:
        """Return the kernel's log-likelihood in the data's units, with its constants."""
        rows = self.units.weights @ self.sample.sizes
        return self.mean_weight * (value + rows * (law.log_constant - math.log(self.unit)))

    @cached_property
    def _own_fit(self) -> np.ndarray:
        sample, units = self.sample, self.units
        inverse = np.linalg.inv(sample.cross(units.z, units.z) + 0.05 * np.eye(self.k))
        return inverse @ sample.cross(units.z, np.column_stack([units.w, units.y]))

    def own_effects(self, shared: np.ndarray, groups: np.ndarray | slice) -> np.ndarray:
        """Return what some groups' own rows say of their effects, given the shared coefficients."""
        return self._own_fit[groups] @ np.append(-shared, 1.0)

    def derivatives(self, vector: np.ndarray, law: Law) -> Derivatives:
        """Return the scores and the observed information under Huber's loss.

        Oakes' identity adds, to the expected complete-data information, the expected score's
        derivative through the posterior. That term is minus the posterior variance of the
        complete-data score, which makes it Louis' identity too.
        """
        assert law.c is not None
        sample, units, parts = self.sample, self.units, self.parts(vector)
        masses, scale, size = parts.masses, math.exp(parts.log_scale), len(vector)
        count, posterior = len(masses), self.mixture(vector, law).classify(sample)[1]
        scores, each = np.zeros((sample.n_groups, size)), np.zeros((sample.n_groups, size, size))
        level = units.y - units.w @ parts.shared
        likeliest = (units.z * sample.by_row(parts.own[posterior.argmax(axis=1)])).sum(axis=1)
        # A small c leaves a near kink, and the few rows within it are those that the fit chose.
        weights = sample.by_row(sample.weights)
        window = max(law.c, bandwidth((level - likeliest) / scale, weights, law.q, len(level)) / 2)
        height = law.c / window if window > law.c else 1.0
        for c in range(count):
            t = (level - units.z @ parts.own[c]) / scale
            side = 2 * np.where(t > 0, law.q, 1 - law.q)
            pull, bend = side * t.clip(-law.c, law.c), side * height * (np.abs(t) <= window)
            falls = np.column_stack([units.w / scale, units.z / scale, t])  # Minus the slope of t.
            used = np.r_[: self.m, self.m + c * self.k + np.arange(self.k), size - count - 1]
            pulled = sample.by_group(falls * pull[:, None])
            falls[:, -1] = t.clip(-law.c, law.c)
            complete = sample.cross(falls * bend[:, None], falls)
            complete[:, -1] += pulled
            complete[:, :-1, -1] += pulled[:, :-1]
            score = np.zeros_like(scores)
            score[:, used], score[:, -count:] = pulled, np.eye(count)[c] - masses
            score[:, used[-1]] -= sample.sizes
            share = posterior[:, c, None]
            each[:, used[:, None], used] += share[:, :, None] * complete
            each -= (share * score)[:, :, None] * score[:, None]
            scores += share * score
        each += scores[:, :, None] * scores[:, None]
        each[:, -count:, -count:] += np.diag(masses) - np.outer(masses, masses)
        change, p = self._coefficients_first(parts), self.m + self.k
        each = change.T @ each @ change
        steps = 1e-6 * change.T
        moved = [
            self.mixture(vector + step, law).estimates().vector()
            - self.mixture(vector - step, law).estimates().vector()
            for step in steps
        ]
        information = np.tensordot(sample.weights, each, 1)
        return Derivatives(
            scores @ change, information, np.transpose(moved) / 2e-6, each[:, :p, :p]
        )

    def _coefficients_first(self, parts: Parts) -> np.ndarray:
        """Return a vector's derivative by free coordinates that begin with the fixed effects."""
        masses, size = parts.masses, len(parts.vector())
        count, m, k = len(masses), self.m, self.k
        anchor = int(masses.argmax())
        change, own = np.eye(size), m + np.arange(count * k).reshape(count, k)
        everyone = np.zeros((size, k))
        everyone[m : m + count * k] = np.tile(np.eye(k), (count, 1))
        # How the centre moves with each coordinate. The others are made to leave it where it is.
        centre = np.zeros((k, size))
        centre[:, m : m + count * k] = np.kron(masses, np.eye(k))
        centre[:, -count:] = ((parts.own - masses @ parts.own) * masses[:, None]).T
        rest = np.setdiff1d(np.arange(m, size), np.r_[own[anchor], size - count + anchor])
        return np.hstack([change[:, :m], everyone, (change - everyone @ centre)[:, rest]])

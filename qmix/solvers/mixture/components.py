"""A finite mixture in the data's units: its errors' law, parameters, likelihood and posterior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.losses import check_loss, huber_loss, huber_mass
from qmix.core.records import Estimates
from qmix.core.sample import Sample

_LEAST_MASS = 1e-300  # A user may give a mass of zero, which has no logarithm.


class Law(NamedTuple):
    """The errors' law at scale one: from Huber's loss, or if `c` is None from the check loss."""

    q: float
    c: float | None

    @property
    def log_constant(self) -> float:
        """The log of the density at zero: ``log q (1 - q)``, or ``-log B_q(1)`` of equation 13."""
        if self.c is None:
            return math.log(self.q * (1 - self.q))
        return -math.log(huber_mass(self.q, self.c) + huber_mass(1 - self.q, self.c))

    def log_density(self, t: np.ndarray) -> np.ndarray:
        """Return ``log_constant - rho_q(t)``, the log of equation 12."""
        loss = check_loss(t, self.q) if self.c is None else huber_loss(t, self.q, self.c)
        return self.log_constant - loss


class ComponentEstimates(NamedTuple):
    """The estimates that only a mixture has."""

    locations: np.ndarray  # (components, k)
    masses: np.ndarray
    c: float | None  # None for the check loss.

    def vector(self) -> np.ndarray:
        """Return the locations, the masses and 1 / c, which is finite. The check loss has -1."""
        return np.r_[self.locations.ravel(), self.masses, -1.0 if self.c is None else 1 / self.c]

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> ComponentEstimates:
        """Undo `vector`."""
        count = (len(vector) - 1) // (k + 1)
        locations, masses, (inverse,) = np.split(vector, [count * k, count * (k + 1)])
        c = None if inverse < 0 else float(1 / inverse) if inverse else math.inf
        return cls(locations.reshape(count, k), masses, c)


class Classification(NamedTuple):
    """What a mixture says of each group."""

    loglik: np.ndarray  # (groups,), without the weights
    posterior: np.ndarray  # (groups, components)


class Mixture(NamedTuple):
    """A mixture's parameters in the data's units."""

    law: Law
    params: np.ndarray
    locations: np.ndarray  # (components, k), with a weighted mean of zero
    masses: np.ndarray
    scale: float

    def estimates(self) -> Estimates:
        """Return the usual record, in which ``cov_re = sum_g pi_g b_g b_g'``."""
        cov = (self.locations.T * self.masses) @ self.locations
        components = ComponentEstimates(self.locations, self.masses, self.law.c)
        return Estimates(self.law.q, self.params, cov, self.scale, components)

    @classmethod
    def of(cls, estimates: Estimates) -> Mixture:
        """Undo `estimates`."""
        assert isinstance(estimates.own, ComponentEstimates)
        locations, masses, c = estimates.own
        return cls(Law(estimates.q, c), estimates.params, locations, masses, estimates.scale)

    def classify(self, sample: Sample) -> Classification:
        """Return each group's log-likelihood and its posterior probabilities.

        With f_ig the product of the densities of group i's rows in component g,

            loglik_i = log sum_g pi_g f_ig,    tau_ig = pi_g f_ig / sum_h pi_h f_ih    (18).
        """
        resid = (sample.y - sample.x @ self.params)[:, None] - sample.z @ self.locations.T
        log_density = self.law.log_density(resid / self.scale) - math.log(self.scale)
        log_joint = sample.by_group(log_density) + np.log(self.masses.clip(_LEAST_MASS))
        loglik = special.logsumexp(log_joint, axis=1)
        return Classification(loglik, np.exp(log_joint - loglik[:, None]))

    def loglike(self, sample: Sample) -> float:
        """Return the weighted sum of the groups' log-likelihoods (equation 15)."""
        return float(sample.weights @ self.classify(sample).loglik)

    def reordered(self, order: np.ndarray) -> Mixture:
        """Return the same mixture with its components in this order."""
        return self._replace(locations=self.locations[order], masses=self.masses[order])

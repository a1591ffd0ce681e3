"""A finite mixture in the data's units: its errors' law, parameters, likelihood and posterior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.classes import class_design, log_masses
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
    log_odds: np.ndarray | None = None  # As in `Mixture`.

    def vector(self) -> np.ndarray:
        """Return the locations, the masses and 1 / c, which is finite. The check loss has -1.

        Any log odds follow, and then minus their width. That is -2 or less, which marks them.
        """
        head = np.r_[self.locations.ravel(), self.masses, -1.0 if self.c is None else 1 / self.c]
        if self.log_odds is None:
            return head
        return np.r_[head, self.log_odds.ravel(), -self.log_odds.shape[1]]

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> ComponentEstimates:
        """Undo `vector`."""
        log_odds = None
        if vector[-1] <= -2:
            width = round(-vector[-1])
            size = (len(vector) - 2) // (k + 1 + width) * width
            log_odds = vector[-size - 1 : -1].reshape(-1, width)
            vector = vector[: -size - 1]
        count = (len(vector) - 1) // (k + 1)
        locations, masses, (inverse,) = np.split(vector, [count * k, count * (k + 1)])
        c = None if inverse < 0 else float(1 / inverse) if inverse else math.inf
        return cls(locations.reshape(count, k), masses, c, log_odds)


class Classification(NamedTuple):
    """What a mixture says of each group."""

    loglik: np.ndarray  # (groups,), without the weights
    posterior: np.ndarray  # (groups, components)


class Mixture(NamedTuple):
    """A mixture's parameters in the data's units."""

    law: Law
    params: np.ndarray
    locations: np.ndarray  # (components, k), with a weighted mean of zero
    masses: np.ndarray  # With log odds, the mean of the groups' own.
    scale: float
    log_odds: np.ndarray | None = None  # (components, 1 + r). Only the rows' differences matter.

    def estimates(self) -> Estimates:
        """Return the usual record, in which ``cov_re = sum_g pi_g b_g b_g'``."""
        cov = (self.locations.T * self.masses) @ self.locations
        components = ComponentEstimates(self.locations, self.masses, self.law.c, self.log_odds)
        return Estimates(self.law.q, self.params, cov, self.scale, components)

    @classmethod
    def of(cls, estimates: Estimates) -> Mixture:
        """Undo `estimates`."""
        assert isinstance(estimates.own, ComponentEstimates)
        locations, masses, c, log_odds = estimates.own
        law = Law(estimates.q, c)
        return cls(law, estimates.params, locations, masses, estimates.scale, log_odds)

    def log_prior(self, sample: Sample) -> np.ndarray:
        """Return the logs of the masses: a row for each group, if covariates predict them."""
        if self.log_odds is None:
            return np.log(self.masses.clip(_LEAST_MASS))
        return log_masses(class_design(sample.extra, sample.offsets[:-1]), self.log_odds)

    def classify(self, sample: Sample) -> Classification:
        """Return each group's log-likelihood and its posterior probabilities.

        With f_ig the product of the densities of group i's rows in component g,

            loglik_i = log sum_g pi_g f_ig,    tau_ig = pi_g f_ig / sum_h pi_h f_ih    (18).
        """
        resid = (sample.y - sample.x @ self.params)[:, None] - sample.z @ self.locations.T
        log_density = self.law.log_density(resid / self.scale) - math.log(self.scale)
        log_joint = sample.by_group(log_density) + self.log_prior(sample)
        loglik = special.logsumexp(log_joint, axis=1)
        return Classification(loglik, np.exp(log_joint - loglik[:, None]))

    def loglike(self, sample: Sample) -> float:
        """Return the weighted sum of the groups' log-likelihoods (equation 15)."""
        return float(sample.weights @ self.classify(sample).loglik)

    def reordered(self, order: np.ndarray) -> Mixture:
        """Return the same mixture with its components in this order."""
        return self._replace(
            locations=self.locations[order],
            masses=self.masses[order],
            log_odds=None if self.log_odds is None else self.log_odds[order],
        )


def class_summary(posterior: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Describe the groups whose likeliest component each is, in a row for each component.

    The columns are their weighted number, their mean of tau_ig, and their mean entropy,
    ``-sum_h tau_ih log tau_ih``. The means are NaN for a component that is no group's likeliest.
    """
    members = np.eye(posterior.shape[1])[posterior.argmax(axis=1)].T * weights
    sizes = members.sum(axis=1)
    totals = members @ np.column_stack([posterior.max(axis=1), special.entr(posterior).sum(axis=1)])
    return np.column_stack([sizes, totals / np.where(sizes > 0, sizes, np.nan)[:, None]])

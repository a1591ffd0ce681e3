"""The multinomial logit of the masses: its derivatives, and the log odds that have no maximum.

The log odds are ordered as in a vector of standard parameters: by covariate, then by component.
With no covariates they are the log masses.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from qmix.solvers.mixture.components import Mixture
from qmix.solvers.mixture.standard_form import Coordinates, StandardForm

# In groups. Even if every class were known, log odds with less information would have a standard
# error over 10 for each SD of a covariate. EM passes this on its way to infinity.
_LEAST_INFORMATION = 0.01
_ROUNDING = 1e-12  # For each group. Less information than this is rounding, and may be negative.


def score(form: StandardForm, standard: Coordinates, g: int) -> np.ndarray:
    """Return each group's score if it is in component g: ``(1(h = g) - pi_ih) v_i``."""
    masses = form.group_masses(standard)
    gaps = np.eye(masses.shape[1])[g] - masses
    return (form.rows.v[:, :, None] * gaps[:, None]).reshape(len(masses), -1)


def information(form: StandardForm, standard: Coordinates) -> np.ndarray:
    """Return each group's information if its class is known: ``v v' (x) (diag(pi) - pi pi')``."""
    masses = form.group_masses(standard)
    v = form.rows.v
    cov = masses[:, :, None] * (np.eye(masses.shape[1]) - masses[:, None])
    size = standard.log_odds.size
    return np.einsum("ia,ib,igh->iagbh", v, v, cov).reshape(len(v), size, size)


def mean_location_gradient(form: StandardForm, standard: Coordinates) -> np.ndarray:
    """Return the derivative of the mean location by the log odds, shape (k, log odds).

    With m_i group i's own mean location, it is the mean of ``pi_ig (location_g - m_i) v_i``.
    """
    masses = form.group_masses(standard)
    deviations = standard.locations - (masses @ standard.locations)[:, None]
    weighted = form.rows.v * form.rows.weights[:, None] / len(masses)
    gradient = np.einsum("ia,ig,igk->kag", weighted, masses, deviations)
    return gradient.reshape(form.k, standard.log_odds.size)


def unexplained_cov(locations: np.ndarray, prior: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the groups' mean of Var(b | v): the part of `cov_re` that the covariates leave."""
    deviations = locations - (prior @ locations)[:, None]
    shares = prior * weights[:, None] / weights.sum()
    return np.einsum("ig,igk,igl->kl", shares, deviations, deviations)


def separated(form: StandardForm, mixture: Mixture) -> np.ndarray:
    """Tell which log odds are infinite, by class, reference class and column of the design.

    Where covariates rule a class in or out, the likelihood rises for ever in some direction, and
    the information in that direction falls to zero. A log odds is marked if such directions make up
    most of its variance.
    """
    standard = form.coordinates(form.vector(mixture))
    count, width = standard.log_odds.shape
    masses = form.group_masses(standard)
    total = np.zeros((count * width,) * 2)
    for g in range(count):  # The score's variance is the information, and needs less memory.
        scores = score(form, standard, g)
        total += (scores.T * masses[:, g] * form.rows.weights) @ scores
    # Only differences between components are determined.
    basis = np.kron(np.eye(width), linalg.null_space(np.ones((1, count))))
    values, vectors = np.linalg.eigh(basis.T @ total @ basis)
    values = values.clip(_ROUNDING * len(masses))
    directions = (basis @ vectors / np.sqrt(values)).reshape(width, count, len(values))
    by_column = np.einsum("ja,agd->gjd", form.to_log_odds, directions)
    variances = (by_column[:, None] - by_column) ** 2
    weak = values < _LEAST_INFORMATION
    return variances[..., weak].sum(axis=-1) > variances[..., ~weak].sum(axis=-1)

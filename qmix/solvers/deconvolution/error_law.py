"""The fitted law of the errors, in the data's units, and the posterior that it gives any rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.posterior import Posterior
from qmix.core.records import Estimates
from qmix.core.sample import Covariates, Sample
from qmix.integrals.normal_mixture.lattice import FINEST_LEVEL
from qmix.integrals.normal_mixture.posterior import LatticePosterior
from qmix.integrals.normal_mixture.rows import Panel, Parameters, finite_reach, floored_sd
from qmix.solvers.deconvolution.normal_mixture import NormalMixture
from qmix.solvers.shared import marginal


class NormalMixtureLines(NamedTuple):
    """A mixture of normals whose means and SDs are linear in x, as they must be if quantiles are.

    The lines have a constant first, and then a coefficient for each column of x.
    """

    means: np.ndarray  # (components, 1 + p)
    spreads: np.ndarray  # (components, 1 + p)
    masses: np.ndarray
    floor: float
    free: bool  # Whether each component has lines of its own: see `Family`.

    @classmethod
    def of(cls, estimates: Estimates) -> NormalMixtureLines:
        """Return the law of a fit by deconvolution."""
        assert isinstance(estimates.own, cls)
        return estimates.own

    @property
    def mean_params(self) -> np.ndarray:
        """The coefficients of the errors' mean."""
        return self.masses @ self.means[:, 1:]

    def vector(self) -> np.ndarray:
        """Return each component's two lines and mass, then the floor and the family."""
        table = np.column_stack([self.means, self.spreads, self.masses])
        return np.r_[table.ravel(), self.floor, self.free]

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> NormalMixtureLines:
        """Undo `vector`."""
        floor, free = vector[-2:]
        width = p + 1
        table = vector[:-2].reshape(-1, 2 * width + 1)
        return cls(table[:, :width], table[:, width:-1], table[:, -1], floor, bool(free > 0.5))

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``x' mu_c`` and ``sd(x' s_c)`` at these rows, shape (rows, components)."""
        means = self.means[:, 0] + x @ self.means[:, 1:].T
        spreads = self.spreads[:, 0] + x @ self.spreads[:, 1:].T
        return means, floored_sd(spreads, self.floor)

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw an error for each of these rows."""
        picked = np.arange(len(x)), rng.choice(len(self.masses), len(x), p=self.masses)
        means, sds = self.at(x)
        return rng.normal(means[picked], sds[picked])

    def error_law(self, x: np.ndarray) -> NormalMixture:
        """Return the law of these rows' errors."""
        means, sds = self.at(x)
        return NormalMixture(means, sds, self.masses)


def marginal_quantile(estimates: Estimates, rows: Covariates) -> np.ndarray:
    """Return each row's quantile of ``offset + z' b + e``, over the population of groups."""
    variance = np.einsum("ni,ni->n", rows.z @ estimates.cov_re, rows.z).clip(0)
    law = NormalMixtureLines.of(estimates).error_law(rows.x).plus_normal(variance)
    return marginal.of_law(estimates.q, law) + rows.extra.get("offset", 0.0)


def posterior_given(estimates: Estimates, rows: Sample) -> Posterior:
    """Return the posterior of any groups, in the data's units, from a fit's estimates alone.

    As for a solver, ``rows.y`` has any offset taken off already.
    """
    lines = NormalMixtureLines.of(estimates)
    variances, axes = np.linalg.eigh(estimates.cov_re)  # It may be singular.
    parameters = Parameters(
        np.ascontiguousarray(lines.means),
        np.ascontiguousarray(lines.spreads),
        np.log(lines.masses),
        float(lines.floor),
        np.ascontiguousarray(axes * np.sqrt(variances.clip(0))),
    )
    panel = Panel(
        np.array(rows.y, dtype=float),
        np.ascontiguousarray(np.column_stack([np.ones(len(rows.y)), rows.x])),
        np.array(rows.z, dtype=float, order="C"),
        np.array(rows.offsets, dtype=np.int64),
        finite_reach(rows.reach),
        np.zeros(0) if rows.row_weights is None else np.array(rows.row_weights),
    )
    return LatticePosterior.from_prior(panel, parameters, FINEST_LEVEL)

"""What standard errors need when there are several grouping factors.

If one factor holds all the others and has enough levels, those levels are independent units, and
the sandwich is the usual one. Otherwise the score is split in two. What the *remaining* factors'
effects absorb has the variance that the model gives those effects; they are the factors that do
not lie within the `cluster` factor. The rest is independent between the clusters, and its variance
is taken from them, whatever the errors' law.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.core.qr import constant_dimensions
from qmix.core.records import Derivatives, OnIteration
from qmix.integrals.exact.likelihood import MOST_INFORMATION_ENTRIES
from qmix.integrals.propagation.several_factors import Contributions, RowTerms
from qmix.solvers.multilevel.coordinates import MultilevelCoordinates
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.multilevel.information import observed_information
from qmix.solvers.multilevel.likelihood import EPLikelihood, Evaluation
from qmix.solvers.shared.residuals import rescaled_to_total

FEW_LEVELS = 15  # A sandwich by fewer units than this is too noisy.
_LEAST_SPREAD = 1e-4  # Of an effect, in the errors' size: not zero, yet too small to matter.
_LEAST_RELIABILITY = 1e-12  # Only prevents a division by zero.
_MOST_LEVERAGE_COLUMNS = 30  # The clusters' leverages take time as the square of the columns.


class _Part(NamedTuple):
    """A part of the score's variance that is estimated on its own."""

    rows: np.ndarray  # Their cross product is that variance.
    df: float


def cluster_of(hierarchy: Hierarchy, weighted: bool) -> int:
    """Return the factor whose levels are the sandwich's units: the outermost that has enough.

    If no factor holds all the others, only the nested chain is searched. If none has `FEW_LEVELS`,
    the finest serves. Weights belong to the outermost factor, so with them it is always the unit.
    """
    outermost = hierarchy.outermost
    if outermost is not None and (weighted or hierarchy.counts[outermost] >= FEW_LEVELS):
        return outermost
    enough = [factor for factor in hierarchy.chain if hierarchy.counts[factor] >= FEW_LEVELS]
    return enough[-1] if enough else hierarchy.chain[0]


def derivatives(
    likelihood: EPLikelihood, evaluation: Evaluation, cluster: int, on_iteration: OnIteration | None
) -> Derivatives:
    """Return the units' scores and the information, at the latest evaluation.

    This is the likelihood's last use: it is left with its kinks smoothed.
    """
    if likelihood.coordinates.hierarchy.within[:, cluster].all():
        return _independent_clusters(likelihood, evaluation, cluster, on_iteration)
    return _dependent_clusters(likelihood, evaluation, cluster, on_iteration)


def _cluster_scores(
    coordinates: MultilevelCoordinates, rows: Contributions, cluster: int, x: np.ndarray
) -> np.ndarray:
    """Sum the rows' scores in each cluster, with `x` as the design of the fixed effects.

    The entries of L that belong to the remaining factors get a score of zero.
    """
    hierarchy = coordinates.hierarchy
    z = coordinates.panel.z
    inside = hierarchy.columns_within(cluster)
    by_beta = hierarchy.by_level(cluster, x * rows.score[:, None])
    by_root = [
        hierarchy.by_level(cluster, (z[:, r] * rows.loading_score[:, c])[:, None]) * inside[r]
        for r, c in coordinates.panel.entries
    ]
    by_scale = hierarchy.by_level(cluster, (rows.loss - coordinates.powers)[:, None])
    # This `chain` is the chain rule from L's entries to theta, not the hierarchy's nested factors.
    return np.hstack([by_beta, *by_root, by_scale]) @ coordinates.chain


def _independent_clusters(
    likelihood: EPLikelihood, evaluation: Evaluation, cluster: int, on_iteration: OnIteration | None
) -> Derivatives:
    """Return what the usual sandwich needs.

    A cluster's own information on beta, which gives its leverage, is roughly the sum over its rows
    of ``tau_j (x_j - J' a_j) x_j'``.
    """
    coordinates = likelihood.coordinates
    posterior = likelihood.posterior
    x = coordinates.panel.x
    p = coordinates.p
    by_cluster = None
    if coordinates.hierarchy.counts[cluster] * p * p <= MOST_INFORMATION_ENTRIES:
        sensitivity = posterior.sensitivity(evaluation.terms, x)
        adjusted = posterior.adjusted_design(evaluation.terms, x, sensitivity)
        by_cluster = coordinates.sample.cross(adjusted * posterior.site_precision[:, None], x)
    scores = _cluster_scores(coordinates, evaluation.rows, cluster, x)
    information = observed_information(likelihood, evaluation, on_iteration)
    information = coordinates.mean_weight * information
    if by_cluster is not None:
        by_cluster = (by_cluster + by_cluster.mT) / 2
        rough = np.tensordot(coordinates.sample.weights, by_cluster, 1)
        by_cluster = rescaled_to_total(by_cluster, rough, information[:p, :p])
    jacobian = coordinates.jacobian(evaluation.value.theta)
    return Derivatives(scores, information, jacobian, by_cluster)


def _dependent_clusters(
    likelihood: EPLikelihood, evaluation: Evaluation, cluster: int, on_iteration: OnIteration | None
) -> Derivatives:
    """Return the clusters' scores, and rows that stand for the remaining factors' effects."""
    coordinates = likelihood.coordinates
    hierarchy = coordinates.hierarchy
    x = coordinates.panel.x
    p = coordinates.p
    # This comes first, to take the spikes out of the sites.
    information = observed_information(likelihood, evaluation, on_iteration)
    split = _SplitScore(likelihood, evaluation, cluster)
    clusters = split.cluster_part()
    parts = [clusters]
    scores = [clusters.rows]
    for factor in split.remaining:
        part, beyond_clusters = split.factor_part(factor)
        parts.append(part)
        scores.append(beyond_clusters)
        scores.append(_spread_scores(coordinates, factor, information))
    # The least squares leverage serves only to find coefficients that rest on one cluster.
    affordable = (
        int(hierarchy.counts[cluster]) * p * p <= MOST_INFORMATION_ENTRIES
        and p <= _MOST_LEVERAGE_COLUMNS
    )
    by_cluster = hierarchy.cross(cluster, x) if affordable else None
    jacobian = coordinates.jacobian(evaluation.value.theta)
    return Derivatives(np.vstack(scores), information, jacobian, by_cluster, parts=[*parts])


class _SplitScore:
    """The score of beta, split between the clusters and the remaining factors' effects."""

    def __init__(self, likelihood: EPLikelihood, evaluation: Evaluation, cluster: int) -> None:
        self.coordinates = likelihood.coordinates
        self.posterior = likelihood.posterior
        self.evaluation = evaluation
        self.cluster = cluster
        hierarchy = self.coordinates.hierarchy
        self.remaining = np.flatnonzero(~hierarchy.within[:, cluster]).tolist()
        self.remaining_columns = np.flatnonzero(~hierarchy.columns_within(cluster))
        self.terms = self._terms_off_zero(likelihood.q)
        self.posterior.rebuild(self.terms)
        self.sensitivity = self.posterior.sensitivity(self.terms, self.coordinates.panel.x)
        self.reliability = self.posterior.reliability()

    def _terms_off_zero(self, q: float) -> RowTerms:
        """Widen the remaining factors' effects a very little.

        A variance of zero is an estimate like any other, and this shows what it rests on.
        """
        coordinates = self.coordinates
        theta = self.evaluation.value.theta
        columns = self.remaining_columns
        root = coordinates.structure.root(theta[coordinates.p : -1])
        least = _LEAST_SPREAD * coordinates.error_size(theta, q)
        root[columns, columns] += np.copysign(least, root[columns, columns])
        return self.evaluation.terms._replace(loading=coordinates.panel.z @ root)

    def cluster_part(self) -> _Part:
        """Return the clusters' scores, along the design that the remaining effects leave.

        Those effects were fitted to these same rows, which leaves the scores too small. With G
        clusters, their variance is raised by

            G / df * (1 + the df of effects that cut across clusters / the rows' residual df)
            df = G - the columns constant within clusters - the df of effects around them

        An effect's df is its reliability. That design has two parts. `between` is what the effects
        of the clusters, and of the factors within them, absorb. `within` is what no effect absorbs,
        and for it G / (G - 1) takes the place of G / df.
        """
        hierarchy = self.coordinates.hierarchy
        x = self.coordinates.panel.x
        count = int(hierarchy.counts[self.cluster])
        effects_df = np.array(
            [self.reliability[hierarchy.effects[factor]].sum() for factor in self.remaining]
        )
        around = hierarchy.within[self.cluster, self.remaining]
        df = max(count - self._constant_columns(self.cluster) - effects_df[around].sum(), 1.0)
        resid_df = max(len(x) - self.reliability.sum(), 1.0)
        within = self.posterior.adjusted_design(self.terms, x, self.sensitivity)
        between = (
            self.posterior.adjusted_design(self.terms, x, self.sensitivity, self.remaining_columns)
            - within
        )
        # What varies within clusters loses only the degree of freedom of its own coefficient.
        design = between + within * np.sqrt(df / max(count - 1, 1))
        scores = _cluster_scores(self.coordinates, self.evaluation.rows, self.cluster, design)
        scores *= np.sqrt(count / df * (1 + effects_df[~around].sum() / resid_df))
        return _Part(scores, df)

    def factor_part(self, factor: int) -> tuple[_Part, np.ndarray]:
        """Return a remaining factor's part, and rows for as much of it as the clusters lack.

        The data show only the sum of the effects' variance and their noise. That sum is what has
        few degrees of freedom, and what maximum likelihood shrinks by df / G, for G levels and
        df = G - the columns constant within them. With J_i an effect's row of the sensitivity and
        R_i its reliability, the part's variance is

            G / df * sum_i J_i J_i' / R_i

        The clusters' scores already hold the noise, ``sum_i (1 - R_i) J_i J_i' / R_i``.
        """
        hierarchy = self.coordinates.hierarchy
        count = hierarchy.counts[factor]
        effects = hierarchy.effects[factor].ravel()
        df = max(count - self._constant_columns(factor), 1)
        reliability = self.reliability[effects, None].clip(_LEAST_RELIABILITY)
        n_others = len(self.evaluation.value.theta) - self.coordinates.p
        rows = np.pad(self.sensitivity[effects] / np.sqrt(reliability), ((0, 0), (0, n_others)))
        part = _Part(rows * np.sqrt(count / df), df)
        return part, rows * np.sqrt(count / df - (1 - reliability))

    def _constant_columns(self, factor: int) -> int:
        """Count the dimensions of the fixed design, at least one, constant within each level."""
        hierarchy = self.coordinates.hierarchy
        level_rows = hierarchy.level_rows(factor)[hierarchy.levels[:, factor]]
        return max(constant_dimensions(self.coordinates.sample.x, level_rows), 1)


def _spread_scores(
    coordinates: MultilevelCoordinates, factor: int, information: np.ndarray
) -> np.ndarray:
    """Return rows whose cross product is the information on a factor's parameters of L.

    By the model, that is the variance of their score, which no cluster holds.
    """
    columns = coordinates.hierarchy.columns[factor]
    in_factor = coordinates.structure.basis[:, columns].any(axis=(1, 2))
    params = coordinates.p + np.flatnonzero(in_factor)
    values, vectors = np.linalg.eigh(information[np.ix_(params, params)])
    return (vectors * np.sqrt(values.clip(0))).T @ np.eye(len(information))[params]

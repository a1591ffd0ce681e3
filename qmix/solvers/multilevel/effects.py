"""Each level's predicted effects, with what a prediction needs for its standard error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmix.integrals.propagation import sparse
from qmix.integrals.propagation.several_factors import JointPosterior
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.multilevel.likelihood import EPLikelihood, Evaluation

_LEAST_EIGENVALUE = 1e-300  # Only prevents a division by zero.


class PredictedEffects(NamedTuple):
    """A row for every level, the factors one after another, in the data's units."""

    mean: np.ndarray  # (levels, k): zero outside the columns of the level's own factor
    cov: np.ndarray  # (levels, k, k): also with the effects of the levels that it lies in
    sensitivity: np.ndarray  # (levels, k, p): how the mean falls as the coefficients rise
    shared: np.ndarray  # (levels, k, r): loadings on the errors that crossed factors share


def predicted_effects(likelihood: EPLikelihood, evaluation: Evaluation) -> PredictedEffects:
    """Return the posterior of ``b = L u`` for every level, at the latest evaluation."""
    coordinates = likelihood.coordinates
    posterior = likelihood.posterior
    hierarchy = coordinates.hierarchy
    root = coordinates.root(evaluation.value.theta)
    sensitivity = posterior.sensitivity(evaluation.terms, coordinates.panel.x)
    sensitivity = sensitivity @ np.linalg.inv(coordinates.to_params)
    shared = _shared_loadings(hierarchy, posterior)
    by_factor = [
        PredictedEffects(
            mean=posterior.mean[effects] @ root[:, hierarchy.columns[factor]].T,
            cov=root @ _level_covariances(hierarchy, posterior, factor, shared) @ root.T,
            sensitivity=root[:, hierarchy.columns[factor]] @ sensitivity[effects],
            shared=root[:, hierarchy.columns[factor]] @ shared[effects],
        )
        for factor, effects in enumerate(hierarchy.effects)
    ]
    return PredictedEffects(*(np.concatenate(field) for field in zip(*by_factor, strict=True)))


def _level_covariances(
    hierarchy: Hierarchy, posterior: JointPosterior, factor: int, shared: np.ndarray
) -> np.ndarray:
    """Return the covariance of each level's u, with itself and with the levels that it lies in.

    A prediction adds up these matrices over its levels, so each pair of factors is held once.
    """
    k = len(hierarchy.column_factors)
    rows = hierarchy.level_rows(factor)
    r, c = np.tril_indices(k)
    cov = np.zeros((len(rows), k, k))
    cov[:, r, c] = cov[:, c, r] = posterior.cov[posterior.incidence.pairs[rows]]

    # Of two factors with the same groups, the later counts as the outer.
    later = np.arange(len(hierarchy.widths)) > factor
    outer = hierarchy.within[factor] & (~hierarchy.within[:, factor] | later)
    in_factor = hierarchy.column_factors == factor
    with_itself = np.outer(in_factor, in_factor)
    with_outer = np.outer(in_factor, outer[hierarchy.column_factors])
    with_outer |= with_outer.T
    # A prediction adds the shared part for every pair of factors, so it is taken out of these.
    loadings = shared[posterior.incidence.effects[rows]]
    return cov * (with_itself | with_outer) - loadings @ loadings.mT * with_outer


def _shared_loadings(hierarchy: Hierarchy, posterior: JointPosterior) -> np.ndarray:
    """Return each effect's covariance with the crossed factors' total effects, made standard.

    All of one factor's effects can rise as another's fall. That is most of what crossed effects'
    errors share, and all of it if every pair of levels meets equally often. Let each entry of
    ``T' u`` sum one effect of a crossed factor over its levels. The loadings F have

        F F' = Q^-1 T (T' Q^-1 T)^-1 T' Q^-1
    """
    totals = [indexes for factor in hierarchy.crossed for indexes in hierarchy.effects[factor].T]
    with_effects = np.zeros((len(totals), len(posterior.mean)))  # T' Q^-1
    for row, indexes in zip(with_effects, totals, strict=True):
        row[indexes] = 1.0
        row[:] = sparse.solve(posterior.incidence.pattern, posterior.factorization, row)
    among_totals = np.reshape(
        [with_effects[:, indexes].sum(axis=1) for indexes in totals], (len(totals), len(totals))
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(among_totals))
    return with_effects.T @ vectors / np.sqrt(values.clip(_LEAST_EIGENVALUE))

"""How a fit's effects reach the rows to predict, and how much error they bring."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qmix.core.sample import Covariates
from qmix.errors import DataError, listed, warn
from qmix.formula.coding import NewRows
from qmix.formula.tables.labels import blank_labels, check_new_labels
from qmix.results.protocols import Predicting
from qmix.results.record import Fit

NEW_GROUP = -1
_SINGULAR = 1e-12  # Relative to the largest, an eigenvalue that a pseudo-inverse takes for zero.


@dataclass(frozen=True)
class Predictor:
    """A model and its fit, with one grouping factor. Other kinds of results subclass it.

    In each method `group` has each row's group in the fit, or `NEW_GROUP`. `by_params` and
    `by_effects` are the derivatives of the rows' quantiles by the fixed and the random effects.
    """

    model: Predicting
    fit: Fit

    def fitted_groups(self) -> np.ndarray:
        """Return the group of each row of the sample."""
        sample = self.model.rows.sample
        return sample.by_row(np.arange(sample.n_groups))

    def groups_of(self, new: NewRows, new_groups: str) -> np.ndarray:
        """Return the group of each new row."""
        layout = self.model.design.layout
        return match(new.groups, len(new.x), layout.labels, layout.group_name, new_groups)

    def by_row(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Give each row its group's values for each effect, or zero if its group is new."""
        picked = values[group]
        picked[group == NEW_GROUP] = 0.0
        return picked

    def effects_of(self, rows: Covariates, group: np.ndarray) -> np.ndarray:
        """Return each row's predicted effects."""
        return self.by_row(self.fit.solution.effects, group)

    def group_variance(
        self, rows: Covariates, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Return the variance of each row's prediction with those effects."""
        own = self.posterior_variance(by_effects, group)
        return own + self.estimation_variance(by_params, by_effects, group)

    def posterior_variance(self, by_effects: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return ``z' Var(b | y) z``, the variance from the effects' own error."""
        solution = self.fit.solution
        is_new = (group == NEW_GROUP)[:, None, None]
        cov = np.where(is_new, solution.estimates.cov_re, solution.effects_cov[group])
        return np.einsum("ni,nij,nj->n", by_effects, cov, by_effects)

    def estimation_variance(
        self, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Return ``g' Var(beta) g``, with ``g = x - S' z`` and S the group's `sensitivity`."""
        falls = self.by_row(self.sensitivity(), group)
        gradient = by_params - np.einsum("ni,nij->nj", by_effects, falls)
        return np.einsum("ni,ni->n", gradient @ self.fit.cov_params, gradient)

    def sensitivity(self) -> np.ndarray:
        """Return how far each group's effects fall as the fixed effects rise, (groups, k, p).

            S = (Psi - Var(b | y)) Psi^-1 (Z'Z)^-1 Z'X

        An intercept that is too high is made up for by the groups' own. Without this, the fixed
        effects' error would be counted in a group's prediction although it largely cancels.
        """
        solution = self.fit.solution
        for known in (solution.sensitivity, self.fit.sensitivity):
            if known is not None:
                return known
        sample = self.model.rows.sample
        cov = solution.estimates.cov_re
        rows = Covariates(sample.x, sample.z, sample.extra)
        x, z = self.model.slopes(solution.estimates, rows, sample.by_row(solution.effects))
        if not cov.any():
            return np.zeros((sample.n_groups, len(cov), x.shape[1]))
        # In units of each effect's spread, so that the pseudo-inverses do not depend on the data's.
        sd = np.sqrt(np.diag(cov))
        per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        prior = cov * np.outer(per_sd, per_sd)
        posterior = solution.effects_cov * np.outer(per_sd, per_sd)
        shrinkage = (prior - posterior) @ np.linalg.pinv(prior, _SINGULAR, hermitian=True)
        z = z * sd
        inverse = np.linalg.pinv(sample.cross(z, z), _SINGULAR, hermitian=True)
        return sd[:, None] * (shrinkage @ (inverse @ sample.cross(z, x)))


def match(
    groups: list[Any] | None, n_rows: int, labels: pd.Index, name: str | None, new_groups: str
) -> np.ndarray:
    """Return each row's group in the fit, or `NEW_GROUP`."""
    if name is None and new_groups == "zero":  # Each row is a group, so new rows are new groups.
        return np.full(n_rows, NEW_GROUP)
    if groups is None:
        message = f"The new data do not give the groups ({name}), which level='group' needs."
        if new_groups == "raise":
            raise DataError(message)
        warn(f"{message} Every row is taken to be from a new group.")
        return np.full(n_rows, NEW_GROUP)
    keys = [column.astype(object) for column in groups]
    given = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0].infer_objects())
    group = labels.get_indexer(given)
    if (group >= 0).all():
        return group
    unknown = given[group < 0].unique()
    if new_groups == "raise":
        raise DataError(f"{name} has the group {listed(unknown)}, which was not in the fit.")
    check_new_labels(name, unknown, labels, "group")
    if empty := blank_labels(unknown):
        warn(
            f"{name} has the label {listed(empty)}, which is taken for a new group. If it stands "
            "for a missing value, replace it by NaN."
        )
    return group

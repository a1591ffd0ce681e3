"""Adjusted quantiles and marginal effects: found in each imputed table, and then pooled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmix.errors import DataError
from qmix.inference.quantities import Elementwise, Quantities
from qmix.results.contrasts.members import Effects, Found
from qmix.results.contrasts.report import Subject


def pooled_quantities(each: Sequence[Quantities], df_of: Elementwise) -> Quantities:
    """Return the mean over m tables, whose covariance is ``U + (1 + 1 / m) B``."""
    m = len(each)
    values = np.array([one.values for one in each])
    mean = values.mean(axis=0)
    within = [one.root / np.sqrt(m) for one in each]
    between = (values - mean) * np.sqrt((1 + 1 / m) / (m - 1))
    by_params = np.mean([one.by_params for one in each], axis=0)
    return Quantities(mean, by_params, np.vstack([*within, between]), df_of)


class PooledEffects(Effects):
    """`Effects`, by Rubin's rules. Logged responses and counts are pooled on the log scale."""

    cov_params: Callable[..., Any]

    def _subjects(self) -> list[Subject]:
        """Return each table's fits."""
        raise NotImplementedError

    def _df_rules(self) -> list[Elementwise]:
        """Return, for each quantile, the degrees of freedom of contrasts of its fixed effects."""
        raise NotImplementedError

    def _found(self, find: Callable[[Subject], Found]) -> Found:
        subjects: list[Subject] = self._subjects()
        found = [find(subject) for subject in subjects]
        first = found[0].labelled
        if not all(each.labelled.labels.equals(first.labels) for each in found):
            raise DataError(
                "The imputed tables give different rows, as an imputed number's quartiles do. "
                "Name the values to compare in at=."
            )
        by_quantile: Any = zip(*(each.labelled.blocks for each in found), strict=True)
        blocks = [*map(pooled_quantities, by_quantile, self._df_rules())]
        joint_cov = first.joint_cov and self.cov_params
        notes = [
            *(note for subject in subjects for note in subject.fit_notes()),
            f"Pooled over {len(subjects)} imputed tables by Rubin's rules. Each has its own means "
            "and proportions: any that are stated here are the first table's.",
        ]
        return found[0].restated(replace(first, blocks=blocks, joint_cov=joint_cov), notes)

"""A fit as format 1 holds it: what only one method has is a flat array and two dicts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from qmix.core.options import Settings
from qmix.core.records import Estimates, OwnEstimates, Solution, details_by_name
from qmix.results.record import Fit

Record = TypeVar("Record")


@dataclass(frozen=True)
class StoredEstimates:
    """`Estimates`, with the family's own as their vector."""

    q: float
    params: np.ndarray
    cov_re: np.ndarray
    scale: float
    auxiliary: np.ndarray


@dataclass(frozen=True)
class StoredSolution(Solution):
    """`Solution`, with its details by name."""

    estimates: StoredEstimates  # type: ignore[assignment]
    details: Mapping[str, Any] = field(default_factory=dict)  # type: ignore[assignment]


@dataclass(frozen=True)
class StoredFit(Fit):
    """`Fit`, with its settings by name."""

    solution: StoredSolution
    settings: Mapping[str, Any]  # type: ignore[assignment]

    @classmethod
    def of(cls, fit: Fit) -> StoredFit:
        """Return a fit's stored form."""
        estimates = fit.solution.estimates
        own = np.zeros(0) if estimates.own is None else estimates.own.vector()
        flat = StoredEstimates(
            estimates.q, estimates.params, estimates.cov_re, estimates.scale, own
        )
        details = details_by_name(fit.solution)
        solution = _recast(StoredSolution, fit.solution, estimates=flat, details=details)
        return _recast(cls, fit, solution=solution, settings=fit.settings.by_name())

    def restored(self, own: type[OwnEstimates] | None, details: type | None) -> Fit:
        """Undo `of`, given the classes of the records that the fit's method has."""
        flat = self.solution.estimates
        estimates = Estimates(flat.q, flat.params, flat.cov_re, flat.scale)
        if own is not None:
            record = own.from_vector(flat.auxiliary, len(flat.params), len(flat.cov_re))
            estimates = replace(estimates, own=record)
        elif len(flat.auxiliary):
            raise ValueError("the fit has estimates that its method does not")
        named = self.solution.details
        found = details(**named) if details and named else None
        solution = _recast(Solution, self.solution, estimates=estimates, details=found)
        return _recast(Fit, self, solution=solution, settings=Settings.from_names(self.settings))


def _recast(kind: type[Record], record: Any, **changes: Any) -> Record:
    """Return a record of another class that has the same fields."""
    return kind(**{**vars(record), **changes})

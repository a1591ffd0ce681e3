"""Weighted sums of a model's curve, as quantities with errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.records import Estimates
from qmix.core.sample import Covariates
from qmix.inference.quantities import (
    IDENTITY,
    Quantities,
    Transform,
    delta_spread,
    principal_axes,
)
from qmix.results.protocols import Model
from qmix.results.record import Fit

_STEP = 0.05  # Of a numerical derivative, in standard errors, as for a marginal prediction.


def fixed_effects(model: Model, fit: Fit) -> Quantities:
    """Return the fixed effects themselves."""
    params = fit.solution.estimates.params
    unit = np.eye(len(params))
    spread = delta_spread(unit, fit.cov_params)
    quantities = Quantities(params, unit, spread, partial(fit.df, model.design.layout))
    if (replicates := fit.uncertainty.replicates) is None:
        return quantities
    draws = replicates.draws[:, : len(params)]
    return replace(quantities, draws=draws, percentile=replicates.interval == "percentile")


def coded(model: Model, frame: pd.DataFrame, effects: bool = False) -> Covariates:
    """Return the design of rows that have no missing value, with the effects' if asked."""
    new = model.checked_coding().code(frame, effects, groups=False)
    no_effects = np.zeros((len(new.x), len(model.design.layout.z_names)))
    return Covariates(new.x, no_effects if new.z is None else new.z, new.extra)


class Term(NamedTuple):
    """Rows, and what each one's value is multiplied by."""

    rows: Covariates
    factor: np.ndarray


@dataclass(frozen=True)
class Sums:
    """The quantities ``W sum_k c_k g(f(rows_k))``, with f the curve of a model.

    Attributes
    ----------
    terms : sequence of Term
        Each k's rows and factors c. All have the same number of rows.
    weights : matrix, shape (m, rows)
        W, dense or sparse.
    transform : Transform
        g.
    marginal : bool
        Whether f is the quantile over the population of groups, or that of one with no effects.
    """

    model: Model
    terms: Sequence[Term]
    weights: Any
    transform: Transform = IDENTITY
    marginal: bool = False

    def curve(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Return f."""
        if self.marginal:
            return self.model.marginal(estimates, rows)
        return self.model.curve(estimates, rows, np.zeros_like(rows.z))

    def by_row(self, estimates: Estimates) -> np.ndarray:
        """Return the sum over k, before the rows are weighted."""
        with np.errstate(all="ignore"):  # Whoever reports the values tells of any that are lost.
            parts = [
                c * self.transform.value(self.curve(estimates, rows)) for rows, c in self.terms
            ]
            return np.sum(parts, axis=0)

    def _values(self, estimates: Estimates) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.weights @ self.by_row(estimates)
        return np.where(np.isfinite(values), values, np.nan)

    def _by_params(self, estimates: Estimates) -> np.ndarray:
        total = np.zeros(1)
        with np.errstate(all="ignore"):
            for rows, factor in self.terms:
                slopes, _ = self.model.slopes(estimates, rows, np.zeros_like(rows.z))
                outer = factor * self.transform.slope(self.curve(estimates, rows))
                total = total + outer[:, None] * slopes
            return np.nan_to_num(self.weights @ total, posinf=0, neginf=0)

    @property
    def _is_linear(self) -> bool:
        """Whether the sums are linear in the fixed effects, and depend on nothing else."""
        plain = self.model.is_linear and not self.model.log_link
        return plain and self.transform is IDENTITY and not self.marginal

    def at(self, fit: Fit) -> Quantities:
        """Return the sums at a fit, with the delta method's errors or the replicates'."""
        estimates = fit.solution.estimates
        values = self._values(estimates)
        linear = fixed_effects(self.model, fit).combined(self._by_params(estimates))

        def at_vector(vector: np.ndarray) -> np.ndarray:
            if np.isnan(vector[0]):  # A replicate that failed.
                return np.full(len(values), np.nan)
            return self._values(estimates.with_vector(vector))

        if (replicates := fit.uncertainty.replicates) is not None:
            if self._is_linear:
                draws = linear.draws + (values - linear.values)
            else:
                draws = np.array([at_vector(vector) for vector in replicates.draws])
            return replace(linear, values=values, draws=draws)
        if self.marginal and np.isfinite(fit.cov_params).all():
            return replace(linear, values=values, spread=_differenced(at_vector, fit))
        return replace(linear, values=values)


def _differenced(function: Callable[[np.ndarray], np.ndarray], fit: Fit) -> np.ndarray:
    """Return how a function of all the estimates moves along each of their principal axes."""
    centre = fit.solution.estimates.vector()
    steps = _STEP * principal_axes(fit.uncertainty.cov)
    return np.array([function(centre + each) - function(centre - each) for each in steps]) / (
        2 * _STEP
    )

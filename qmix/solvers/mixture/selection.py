"""The number of components: how many of a fit's are distinct, and which fit a criterion chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmix.errors import DataError
from qmix.solvers.mixture.components import Mixture
from qmix.solvers.mixture.standard_form import StandardForm
from qmix.solvers.shared.residuals import EXACT_FIT

_LEAST_SCALE = 1e-9  # Of the least-squares residuals' size. Under it, the fit is exact.
_MOST_MERGING_LOSS = 1e-4  # Of the log-likelihood. Components that differ cost more to merge.
_LEAST_MASS = 1e-300  # Log odds can take a mass to zero, by which Ward's cost would divide.
_SAME_CRITERION = 1e-2  # Fits this close are tied, and the first is chosen.


class Comparison(NamedTuple):
    """One row of the table from which the number of components is chosen."""

    n_components: int
    n_distinct: int
    n_params: int
    llf: float
    aic: float
    bic: float
    starts_at_best: int


SELECTION = Comparison._fields


def select(table: Sequence[Comparison], criterion: str) -> int:
    """Return the first row whose criterion is as good as the least."""
    values = np.array([getattr(row, criterion) for row in table])
    return int(np.argmax(values < values.min() + _SAME_CRITERION))


def criteria(llf: float, n_params: int, nobs: float) -> tuple[float, float]:
    """Return AIC, ``2 n_params - 2 llf``, and BIC, ``log(nobs) n_params - 2 llf``."""
    return 2 * n_params - 2 * llf, math.log(nobs) * n_params - 2 * llf


def count_parameters(mixture: Mixture, free_c: bool) -> int:
    """Return ``p + (G - 1)(k + 1 + r) + 1``, and one more if c is estimated.

    The masses add to one and the locations have mean zero, so one component is not free. Each other
    has a slope for each of the r covariates that predict the class.
    """
    count, k = mixture.locations.shape
    width = 1 if mixture.log_odds is None else mixture.log_odds.shape[1]
    return len(mixture.params) + (count - 1) * (k + width) + 1 + free_c


def distinct_components(form: StandardForm, mixture: Mixture) -> Mixture:
    """Return the fit with no empty or doubled component, in order of the first location."""
    if not mixture.scale > _LEAST_SCALE * form.unit:
        raise DataError(f"With {len(mixture.masses)} components: {EXACT_FIT} Or use fewer.")
    least = mixture.loglike(form.sample) - _MOST_MERGING_LOSS * form.mean_weight
    while len(mixture.masses) > 1:
        merged = _merge_nearest(form, mixture)
        if not merged.loglike(form.sample) > least:
            break
        mixture = merged
    order = np.lexsort(mixture.locations.T[::-1]) if form.k else np.array([0])
    return mixture.reordered(order)


def _merge_nearest(form: StandardForm, mixture: Mixture) -> Mixture:
    """Merge the pair with the least of Ward's cost, ``|b_g - b_h|^2 / (1 / pi_g + 1 / pi_h)``.

    That is a pair that coincides, or of which one is empty.
    """
    standard = form.centred_locations(mixture)
    masses = mixture.masses.clip(_LEAST_MASS)
    cost = ((standard[:, None] - standard) ** 2).sum(axis=2) / (1 / masses[:, None] + 1 / masses)
    cost = cost + np.diag(np.full(len(masses), np.inf))
    pair = list(np.unravel_index(np.argmin(cost), cost.shape))
    location = np.average(mixture.locations[pair], axis=0, weights=masses[pair])
    merged = mixture._replace(
        locations=np.vstack([np.delete(mixture.locations, pair, axis=0), location]),
        masses=np.r_[np.delete(masses, pair), masses[pair].sum()],
    )
    if mixture.log_odds is None:
        return merged
    # Their odds add at the covariates' mean, and everywhere if their slopes agree or one is empty.
    standard = np.linalg.solve(form.to_log_odds, mixture.log_odds[pair].T)
    joined = np.r_[np.logaddexp(*standard[0]), np.average(standard[1:], 1, masses[pair])]
    log_odds = np.vstack([np.delete(mixture.log_odds, pair, axis=0), form.to_log_odds @ joined])
    return form.mixture(form.vector(merged._replace(log_odds=log_odds)), mixture.law)

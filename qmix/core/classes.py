"""The covariates that predict a mixture's class, and the masses that they give each group.

They travel among a sample's extra values, so that every subset of the rows keeps its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import special

_SUFFIX = " in class_formula"  # Messages show these names, and no offset or time has one like it.


def class_keys(names: Iterable[str]) -> list[str]:
    """Return the names of these columns among the extra values. The intercept is not kept."""
    return [name + _SUFFIX for name in names if name != "Intercept"]


def class_extra(names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """Return a design whose first column is the intercept as extra values."""
    return dict(zip(class_keys(names), values[:, 1:].T.copy(), strict=True))


def class_design(extra: Mapping[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Undo `class_extra`, for the rows at these places. With no covariates it is the intercept."""
    columns = [values[rows] for name, values in extra.items() if name.endswith(_SUFFIX)]
    return np.column_stack([np.ones(len(rows)), *columns])


def log_masses(design: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Return ``log pi_ig = v_i' gamma_g - log sum_h exp(v_i' gamma_h)``. A row has a gamma_g."""
    return special.log_softmax(design @ log_odds.T, axis=1)


def masses_by_row(extra: Mapping[str, np.ndarray], n_rows: int, log_odds: np.ndarray) -> np.ndarray:
    """Return the masses at each row's covariates, shape (rows, components)."""
    return np.exp(log_masses(class_design(extra, np.arange(n_rows)), log_odds))


def moments_along(
    z: np.ndarray, locations: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of each row's ``z' b``, under that row's masses."""
    values = z @ locations.T
    mean = (masses * values).sum(axis=1)
    return mean, (masses * (values - mean[:, None]) ** 2).sum(axis=1)

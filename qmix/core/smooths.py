"""Smooth terms as the solvers see them: columns of x, and a penalty on their coefficients.

    penalty = sum_j lambda_j integral f_j''(t)^2 dt / 2 = sum_c penalty_c beta_c^2 / 2

A smooth's columns are orthogonal and run from the smoothest to the roughest, so the penalty is
diagonal: column c of smooth j has ``penalty_c = lambda_j roughness_c``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Smooth:
    """One curve: a term ``s(t)``, or one level's part of ``s(t, by=factor)``."""

    name: str
    term: str
    columns: list[int]  # Of x.
    roughness: list[float]  # Of each column. The straight line's is zero.
    df: float | None  # The effective degrees of freedom, if the user fixed them.
    most_knots: int  # The largest k that the covariate's distinct values allow.
    n_broad: int  # How many of its first columns the rows can support with no penalty.

    def larger_k(self, times: int) -> int | None:
        """Return a k up to so many times its own, or None if its size is fixed or at the most."""
        k = len(self.columns) + 1
        return min(times * k, self.most_knots) if self.df is None and k < self.most_knots else None

    @property
    def bends(self) -> np.ndarray:
        """The columns of x that are penalized."""
        return np.array(self.columns)[np.array(self.roughness) > 0]

    @property
    def bend_roughness(self) -> np.ndarray:
        """The roughness of each of `bends`."""
        return np.array([each for each in self.roughness if each > 0])


@dataclass(frozen=True)
class Smoothing:
    """The smoothness that a fit chose. Each array has an entry, or a column, for each of x's."""

    penalty: np.ndarray  # In the units of the solver's objective.
    edf: np.ndarray  # The diagonal of (H + S)^-1 H, for the information H and the penalty S.
    bias: np.ndarray  # Rows whose cross product is the mean square of the penalty's bias.


def bend_columns(smooths: Sequence[Smooth] | None, p: int) -> np.ndarray:
    """Tell which of p columns are penalized."""
    return np.isin(np.arange(p), [column for each in smooths or () for column in each.bends])


def broad_columns(smooths: Sequence[Smooth], p: int) -> np.ndarray:
    """Tell which of p columns stay in a design that has only the broad shape of each smooth."""
    is_broad = np.ones(p, dtype=bool)
    for smooth in smooths:
        is_broad[smooth.columns[smooth.n_broad :]] = False
    return is_broad

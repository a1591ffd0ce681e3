"""What a solver returns. Errors, reports and storage are all written against these records."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from qmix.core.sample import Sample
from qmix.core.smooths import Smoothing
from qmix.errors import DataError
from qmix.runtime.workers import Workers

OnIteration = Callable[[], object]  # Called after each iteration, to move a progress bar.


class NoQuantile(DataError):
    """The model has no such quantile for these data, though it may have others."""


class OwnEstimates(Protocol):
    """A record of the parameters that only one family has, such as a mixture's masses."""

    def vector(self) -> np.ndarray:
        """Return the values in one array, as the covariance and a saved file order them."""

    @classmethod
    def from_vector(cls, vector: np.ndarray, p: int, k: int) -> Self:
        """Undo `vector`, for a model of p fixed and k random effects."""


class Details(Protocol):
    """A named tuple of what only one method finds. Its fields are keys of ``mle_retvals``."""

    def _asdict(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Estimates:
    """A model's parameters at one quantile, in the data's units.

    As a start, NaN in `scale` leaves everything but `params` to the solver.
    """

    q: float
    params: np.ndarray  # (p,)
    cov_re: np.ndarray  # (k, k)
    scale: float
    own: OwnEstimates | None = None

    def vector(self) -> np.ndarray:
        """Return all the estimates in one array, in the order of the fields."""
        own = np.zeros(0) if self.own is None else self.own.vector()
        return np.concatenate([self.params, self.cov_re.ravel(), [self.scale], own])

    def with_vector(self, vector: np.ndarray) -> Estimates:
        """Undo `vector`, for other values of the same model."""
        p = len(self.params)
        k = len(self.cov_re)
        params, cov_re, scale, rest = np.split(vector, np.cumsum([p, k * k, 1]))
        own = None if self.own is None else self.own.from_vector(rest, p, k)
        return Estimates(self.q, params, cov_re.reshape(k, k), float(scale[0]), own)


@dataclass(frozen=True)
class Convergence:
    """How the search went, and why it stopped."""

    converged: bool
    reason: str
    evaluations: int
    trace: np.ndarray  # (iterations + 1, 1 + p + k + 1): objective, params, variances, scale
    stages: Mapping[str, int]  # The row of the trace at which each stage begins.


@dataclass(frozen=True)
class Derivatives:
    """What standard errors need, in the solver's own P coordinates. The fixed effects come first.

    Attributes
    ----------
    scores : ndarray, shape (groups, P)
        Each group's score, without its weight.
    information : ndarray, shape (P, P)
        Minus the derivative of the weighted sum of the scores.
    jacobian : ndarray, shape (len(estimates.vector()), P)
        The derivative of the estimates. A row of NaN marks one that has no standard error.
    group_information : ndarray, shape (groups, p, p), or None
        Each group's own information on the fixed effects.
    displacement : ndarray or None
        How far an approximate method's estimates lie from the point that the rest describes.
    parts : list of (ndarray, float), or None
        Given if the rows of `scores` are not groups, and their cross product is the variance of
        the score as it stands. Each has rows for one estimated part of it, and that part's
        degrees of freedom.
    """

    scores: np.ndarray
    information: np.ndarray
    jacobian: np.ndarray
    group_information: np.ndarray | None = None
    displacement: np.ndarray | None = None
    parts: list[tuple[np.ndarray, float]] | None = None


@dataclass(frozen=True)
class Solution:
    """One fit at one quantile."""

    estimates: Estimates
    llf: float  # NaN if the model has no likelihood.
    llf_error: float
    n_free: int
    effects: np.ndarray  # (groups, k): each group's posterior mean
    effects_cov: np.ndarray  # (groups, k, k)
    convergence: Convergence
    derivatives: Derivatives | None = None
    undetermined: np.ndarray | None = None  # (k, k): what the design leaves open in cov_re
    notes: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()  # Notes that are grave enough to be warnings too.
    details: Details | None = None
    sensitivity: np.ndarray | None = None  # (groups, k, p): how effects fall as params rise.
    # (groups, k, r): each effect's covariance with r standard errors that crossed factors share.
    effects_shared: np.ndarray | None = None
    groups_differ: bool = True  # False if the residuals are no more alike within groups.
    smoothing: Smoothing | None = None  # If the model has smooths.


def details_by_name(solution: Solution) -> dict[str, Any]:
    """Return the details that a solution has."""
    fields = {} if solution.details is None else solution.details._asdict()
    return {name: value for name, value in fields.items() if value is not None}


class Problem(Protocol):
    """A sample, with whatever work all its quantiles share already done."""

    def solve(
        self, q: float, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> Solution:
        """Fit at `q`. `start` may be from another q."""


@runtime_checkable
class Staged(Protocol):
    """A problem whose shared work is long enough to want a progress bar."""

    def fit_first_step(
        self, start: Estimates | None, on_iteration: OnIteration | None = None
    ) -> object:
        """Do that work now, if it is not yet done."""


@runtime_checkable
class Penalizable(Protocol):
    """A problem whose objective can take ``sum_c penalty_c params_c^2 / 2`` against it."""

    def solve_penalized(
        self,
        q: float,
        start: Estimates | None,
        penalty: np.ndarray,
        on_iteration: OnIteration | None = None,
    ) -> Solution:
        """Fit at `q`. Neither the `llf` nor the derivatives include the penalty.

        The derivatives' information is the objective's, in the units of the penalty.
        """

    def rough_information(self, q: float) -> np.ndarray:
        """Return the order of size of the information on each coefficient, were it alone."""


@runtime_checkable
class Searching(Protocol):
    """A problem whose single fit is many independent runs."""

    def use_workers(self, workers: Workers) -> None:
        """Use these workers from now on."""


class Solver(Protocol):
    """A method and its options. It must be picklable, so that other processes can run it."""

    def prepare(self, sample: Sample, replicate: bool = False) -> Problem:
        """Return the problem. A bootstrap replicate needs only estimates and convergence."""


def invert_information(information: np.ndarray, p: int, floor: float) -> np.ndarray:
    """Invert, holding fixed any direction of the other parameters with curvature below `floor`.

    Such a direction is one that the data do not determine. The first `p` must be determined.
    """
    values, vectors = np.linalg.eigh(information[:p, :p])
    with np.errstate(divide="ignore", invalid="ignore"):
        head = (vectors / np.where(values > 0, values, np.nan)) @ vectors.T
    if not np.isfinite(head).all():
        return np.full_like(information, np.nan)
    follow = head @ information[:p, p:]
    values, vectors = np.linalg.eigh(information[p:, p:] - information[p:, :p] @ follow)
    kept = values > floor
    directions = np.vstack([-follow @ vectors[:, kept], vectors[:, kept]])
    inverse = (directions / values[kept]) @ directions.T
    inverse[:p, :p] += head
    return inverse

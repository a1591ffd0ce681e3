"""What deconvolution asks of the nonlinear family, which it may not import."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from qmix.core.records import Estimates, Solution
from qmix.core.sample import Covariates, Sample


class Curve(Protocol):
    """A curve: see `qmix.solvers.nonlinear.curve.Curve`. Nothing else evaluates one here."""

    @property
    def x_owner(self) -> np.ndarray:
        """The parameter that each fixed effect belongs to."""

    @property
    def z_owner(self) -> np.ndarray:
        """The parameter that each random effect belongs to."""

    @property
    def units(self) -> np.ndarray:
        """For each parameter, a change that alters the curve about as much as its own size."""

    @property
    def program(self) -> object | None:
        """None if it calls a user's function, which threads may not share."""

    def parameters(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Return the parameters' values, given an array (rows, nodes) for each effect."""

    def evaluate(self, rows: Covariates | Sample, phi: Sequence[np.ndarray]) -> np.ndarray:
        """Return the curve at those values."""

    def with_slopes(
        self, rows: Covariates | Sample, phi: list[np.ndarray], step: float
    ) -> np.ndarray:
        """Return that, and then its derivative by each of them, in one array."""

    def shifted(
        self, rows: Covariates | Sample, phi: list[np.ndarray], index: int, step: float | np.ndarray
    ) -> np.ndarray:
        """Return the curve with `step` added to one of them."""

    def value(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the curve, given each row's effects."""

    def slopes(
        self, rows: Covariates | Sample, beta: np.ndarray, effects: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return that, with its derivatives by the fixed and by the random effects."""


class CurveProblem(Protocol):
    """The nonlinear family's problem, which knows where a curve's fit should start."""

    def begin(self, q: float, start: Estimates | None) -> tuple[Any, np.ndarray]:
        """Return first the `Coordinates` of a tangent model, which also have its ``curve``."""

    def with_curve_alarms(self, solution: Solution) -> Solution:
        """Add a warning if the curve jumps near the fit, or is not identified there."""


class CurveSolver(Protocol):
    """The nonlinear family's solver."""

    def prepare(self, sample: Sample, replicate: bool = False) -> CurveProblem:
        """Return its problem for this sample."""

"""The count model's table of methods."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.options import CountOptions, Settings
from qmix.core.sample import Sample
from qmix.formula.design import Design
from qmix.models.catalogue import linear
from qmix.models.methods import Method, methods_by_name
from qmix.results.counts import CountResults, LogDeconvolutionResults
from qmix.solvers.counts.records import CountDetails, MeanEstimates
from qmix.solvers.counts.solver import CountSolver
from qmix.solvers.deconvolution.logs import LogScale, LogSolver
from qmix.solvers.shared.piles import fractions


class CountModel(Protocol):
    """What the methods ask of the model."""

    design: Design
    specification: CountOptions

    @property
    def sample(self) -> Sample:
        """The arrays that the solver reads."""

    @property
    def structure(self) -> Structure:
        """The structure of the random effects' covariance."""


def are_counts(y: np.ndarray, power: float) -> bool:
    """Tell whether responses are counts. From a power of two, whole numbers are rounded amounts."""
    return power < 2 and not fractions(y).any()


def log_scale(model: CountModel) -> LogScale:
    """Return how the model's responses stand for a latent logarithm."""
    y = model.sample.y
    return LogScale.of(y, are_counts(y, model.specification.power))


def _gee(model: CountModel, method: Method, settings: Settings) -> CountSolver:
    options = model.specification
    layout = model.design.layout
    return CountSolver(
        options.power,
        options.two_levels,
        options.corr,
        options.step,
        settings.density_weights,
        layout.weighting != "sampling",
        layout.x_names,
        method.iterations(settings),
    )


_LINEAR = linear.METHODS["deconvolution"]


def _deconvolution(model: CountModel, method: Method, settings: Settings) -> LogSolver:
    return LogSolver(_LINEAR.solver(model, method, settings), log_scale(model))


GEE = Method(
    "gee",
    _gee,
    cov_types=("bootstrap", "sandwich"),
    results=CountResults,
    own_estimates=MeanEstimates,
    details=CountDetails,
    checks=(),
)
DECONVOLUTION = replace(_LINEAR, solver=_deconvolution, results=LogDeconvolutionResults, checks=())
METHODS = methods_by_name(GEE, DECONVOLUTION)

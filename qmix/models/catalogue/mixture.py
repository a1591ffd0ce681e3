"""The mixtures' methods."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from qmix.core.options import MixtureOptions, Settings
from qmix.core.records import Solver
from qmix.formula.design import Design
from qmix.inference.covariance import ANALYTIC
from qmix.models.examination import with_clustering
from qmix.models.methods import Method
from qmix.results.mixture import MixtureResults
from qmix.solvers.mixture.components import ComponentEstimates
from qmix.solvers.mixture.solver import MAXITER, USUAL_C, MixtureDetails, MixtureSolver


class MixtureModel(Protocol):
    """What the methods ask of the model."""

    design: Design
    specification: MixtureOptions


def _em(model: MixtureModel, method: Method, settings: Settings) -> Solver:
    options = model.specification
    assert settings.criterion is not None and settings.n_starts is not None
    return MixtureSolver(
        tuple(options.counts),
        USUAL_C if isinstance(options.c, str) else options.c,
        options.c == "estimate",
        settings.criterion,
        model.design.layout.nobs,
        settings.n_starts,
        settings.seed,
        method.iterations(settings),
    )


QUANTILE_EM = Method(
    "em",
    _em,
    cov_types=("bootstrap", "none"),
    maxiter=MAXITER,
    needs_effects=False,
    oakes_needs_effects=False,
    results=MixtureResults,
    own_estimates=ComponentEstimates,
    details=MixtureDetails,
)
M_QUANTILE_EM = replace(
    QUANTILE_EM,
    cov_types=(*ANALYTIC, "bootstrap", "none"),
    may_resample=True,
    checks=(with_clustering,),
)

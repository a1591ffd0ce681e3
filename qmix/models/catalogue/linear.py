"""The linear model's table of methods."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from qmix.core.covariance import Structure
from qmix.core.options import LinearOptions, Settings
from qmix.core.records import Estimates, Solver
from qmix.core.sample import Sample
from qmix.errors import OptionError, listed
from qmix.formula.design import Design, Layout
from qmix.integrals.fixed_grid import Grid
from qmix.integrals.normal_mixture.lattice import MOST_EFFECTS
from qmix.models.examination import with_leftover
from qmix.models.methods import Method, methods_by_name, simulated
from qmix.results.deconvolution import DeconvolutionResults
from qmix.results.multilevel import MultilevelResults, NestedDeconvolutionResults
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.deconvolution.nested.clinic_rule import MOST_CLINIC_EFFECTS
from qmix.solvers.deconvolution.nested.solver import NestedSolver
from qmix.solvers.deconvolution.solver import DeconvolutionDetails, DeconvolutionSolver
from qmix.solvers.linear.fixed_grid import GridDetails, GridSolver, grid_value
from qmix.solvers.linear.likelihood import MarginalLikelihood
from qmix.solvers.linear.solver import LinearSolver
from qmix.solvers.multilevel.solver import MultilevelSolver
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.solver import NonlinearSolver
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.quantile_regression import QuantileRegressionSolver
from qmix.solvers.stochastic.solver import ChainDetails, StochasticSolver

_NODES = 7  # Geraci and Bottai's (2014) choice.
_MOST_POINTS = 20_000  # Of a grid. A larger one is slower than the exact likelihood.
_MOST_LAGUERRE_NODES = 150  # Past this, the rule's weights underflow.
_MOST_NESTED_EFFECTS = MOST_CLINIC_EFFECTS + 1  # The inner factor has at least one.
_EITHER_LAW = ("normal", "laplace")


class LinearModel(Protocol):
    """What the methods ask of the model."""

    design: Design
    specification: LinearOptions

    @property
    def sample(self) -> Sample:
        """The arrays that the solver reads."""

    @property
    def structure(self) -> Structure:
        """The structure of the random effects' covariance."""


def _is_normal(model: LinearModel) -> bool:
    return model.specification.re_dist == "normal"


def check_grid_size(model: LinearModel, settings: Settings) -> None:
    """Refuse a fixed grid of too many points."""
    if (nodes := settings.nodes) is None:
        return
    size = (nodes * (1 if _is_normal(model) else 2)) ** len(model.design.layout.z_names)
    if size > _MOST_POINTS or (nodes > _MOST_LAGUERRE_NODES and not _is_normal(model)):
        raise OptionError(
            f"nodes={nodes} makes a grid of {size} points, which is too many. Use fewer, or "
            "method='ml'."
        )


def _exact(model: LinearModel, method: Method, settings: Settings) -> LinearSolver:
    maxiter = method.iterations(settings)
    return LinearSolver(model.structure, _is_normal(model), True, settings.oakes, maxiter)


def _propagation(model: LinearModel, method: Method, settings: Settings) -> Solver:
    return replace(_exact(model, method, settings), exact=False)


def _grid(model: LinearModel, method: Method, settings: Settings) -> Solver:
    assert settings.nodes is not None
    check_grid_size(model, settings)
    return GridSolver(_exact(model, method, settings), int(settings.nodes))


def _stochastic(model: LinearModel, method: Method, settings: Settings) -> Solver:
    layout = model.design.layout
    sample = model.sample
    line = Curve.linear(layout.x_names, layout.z_names, float(np.abs(sample.y).mean()))
    start = np.linalg.lstsq(sample.x, sample.y, rcond=None)[0]
    as_curve = NonlinearSolver(line, model.structure, start, multistart=False)
    return StochasticSolver(as_curve, method.schedule(settings), _exact(model, method, settings))


def _deconvolution(model: LinearModel, method: Method, settings: Settings) -> Solver:
    smooths = model.design.layout.smooths or ()
    options = model.structure, method.iterations(settings), settings.errors, smooths
    if (factors := model.design.layout.factors) is None:
        return DeconvolutionSolver(*options)
    assert factors.outermost is not None
    return NestedSolver(*options, widths=factors.widths, outermost=factors.outermost)


def check_nested(layout: Layout) -> None:
    """Refuse several grouping factors that deconvolution cannot integrate over."""
    factors = layout.factors
    assert factors is not None
    names = listed([factor.name for factor in factors.each])
    if factors.outermost is None:
        reason = f"{names} are crossed, so the likelihood does not split into groups' integrals"
    elif len(factors.each) > 2:
        reason = f"the model has {len(factors.each)} ({names}), and each multiplies the nodes"
    elif sum(factors.widths) > _MOST_NESTED_EFFECTS:
        reason = f"they have {sum(factors.widths)} effects, and each multiplies the nodes"
    else:
        return
    other = "Simplify the bar terms, or use method='ep'."
    if layout.censoring is not None:
        other = "No other method honours left=, right= or rounding=, so simplify the bar terms."
    raise OptionError(
        "method='deconvolution' takes one grouping factor, or two nested ones with up to "
        f"{_MOST_NESTED_EFFECTS} effects in all. Here {reason}. {other}"
    )


def for_several_factors(name: str, layout: Layout) -> Method:
    """Return the method of this name for a model with several factors, if it can fit that."""
    if name not in _SEVERAL_FACTORS:
        raise OptionError(
            f"method={name!r} takes one grouping factor. With several, use the default, "
            "or for two nested ones method='deconvolution'."
        )
    method = _SEVERAL_FACTORS[name]
    if method is _NESTED:
        check_nested(layout)
    method.check_model(layout)
    return method


def _no_effects(model: LinearModel, method: Method, settings: Settings) -> Solver:
    return QuantileRegressionSolver(method.iterations(settings))


def _multilevel(model: LinearModel, method: Method, settings: Settings) -> MultilevelSolver:
    factors = model.design.layout.factors
    assert factors is not None
    maxiter = method.iterations(settings)
    return MultilevelSolver(
        model.structure, factors.widths, factors.cluster, maxiter, settings.errors
    )


def _coordinates(model: LinearModel) -> Coordinates:
    return Coordinates(model.sample, model.structure, _is_normal(model))


def _exact_loglike(model: LinearModel, settings: Settings, estimates: Estimates) -> float:
    coordinates = _coordinates(model)
    value = MarginalLikelihood(coordinates, estimates.q).exact(coordinates.theta(estimates))
    return coordinates.llf(value.total)


def _propagation_loglike(model: LinearModel, settings: Settings, estimates: Estimates) -> float:
    coordinates = _coordinates(model)
    value = MarginalLikelihood(coordinates, estimates.q).approximate(coordinates.theta(estimates))
    return coordinates.llf(value.total)


def _grid_loglike(model: LinearModel, settings: Settings, estimates: Estimates) -> float:
    assert settings.nodes is not None
    coordinates = _coordinates(model)
    grid = Grid.product(int(settings.nodes), coordinates.k, _is_normal(model))
    value = grid_value(coordinates, grid, estimates.q, 0.0, coordinates.theta(estimates))
    return coordinates.llf(value.total)


def _multilevel_loglike(model: LinearModel, settings: Settings, estimates: Estimates) -> float:
    return _multilevel(model, _MULTILEVEL, settings).prepare(model.sample).loglike(estimates)


_FIXED_GRID = Method(
    "gauss-hermite",
    _grid,
    nodes=_NODES,
    effect_laws=_EITHER_LAW,
    details=GridDetails,
    loglike=_grid_loglike,
    takes_row_weights=True,
)
_MULTILEVEL = Method(
    "ep",
    _multilevel,
    cov_types=("sandwich", "louis", "oakes", "bootstrap", "none"),
    results=MultilevelResults,
    loglike=_multilevel_loglike,
    takes_row_weights=True,
    takes_smooths=True,
    checks=(),
)

METHODS = methods_by_name(
    Method(
        "ml",
        _exact,
        may_resample=True,
        needs_effects=False,
        effect_laws=_EITHER_LAW,
        loglike=_exact_loglike,
        takes_row_weights=True,
        takes_smooths=True,
    ),
    Method(
        "ep",
        _propagation,
        may_resample=True,
        loglike=_propagation_loglike,
        takes_row_weights=True,
        takes_smooths=True,
    ),
    *simulated(Method("saem", _stochastic, details=ChainDetails)),
    _FIXED_GRID,
    replace(_FIXED_GRID, name="gauss-laguerre", effect_laws=("laplace",)),
    Method(
        "deconvolution",
        _deconvolution,
        cov_types=("sandwich", "bootstrap", "none"),
        no_start="method='deconvolution'",
        most_effects=MOST_EFFECTS,
        results=DeconvolutionResults,
        own_estimates=NormalMixtureLines,
        details=DeconvolutionDetails,
        warns_of_piles=True,
        takes_intervals=True,
        takes_row_weights=True,
        takes_smooths=True,
        assumes_one_law=True,
        checks=(with_leftover,),
    ),
)
NO_EFFECTS = replace(
    METHODS["ml"],
    solver=_no_effects,
    no_start="a model with no random effects",
)
_NESTED = replace(
    METHODS["deconvolution"],
    most_effects=None,
    takes_row_weights=False,
    results=NestedDeconvolutionResults,
    checks=(),
)
# The default name answers to expectation propagation too.
_SEVERAL_FACTORS = {"ml": _MULTILEVEL, "ep": _MULTILEVEL, "deconvolution": _NESTED}

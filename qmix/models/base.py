"""What all models share: the course of a fit, and what results may ask of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from qmix.core.covariance import STRUCTURES, Structure
from qmix.core.options import Named, Settings
from qmix.core.quantiles import quantiles_of
from qmix.core.records import Estimates, Solution, Solver
from qmix.core.sample import Covariates, Sample
from qmix.distributions import ald, asymmetric_laplace_cdf
from qmix.errors import (
    OptionError,
    check_choice,
    check_share,
    listed,
    warn,
)
from qmix.formula.arrays import array_rows
from qmix.formula.checks import check_response_varies
from qmix.formula.design import Design
from qmix.inference.bootstrap import can_stand_in
from qmix.inference.covariance import Uncertainty, analytic
from qmix.inference.parallel import solve_quantiles
from qmix.inference.smoothing import SmoothSolver
from qmix.models.compat.members import ModelMembers
from qmix.models.examination import Examined, with_assumptions, with_missed_bends
from qmix.models.forecasting import ModelForecasts
from qmix.models.limits import has_ties, with_reached_limits
from qmix.models.methods import Method
from qmix.models.options import Run
from qmix.models.slopes import compare_slopes, with_note_on_slopes
from qmix.results.base import QuantileResults, bootstrapped
from qmix.results.pooling.mice import own_start
from qmix.results.process import QuantileProcess
from qmix.results.record import Fit
from qmix.results.reports import notes
from qmix.runtime.threads import serial_blas
from qmix.solvers.shared import marginal
from qmix.solvers.shared.piles import find_limits


class GroupedModel(ModelForecasts, ModelMembers, Model):
    """The base class of qmix's models.

    A model supplies `fit` and a table of `methods`. If its quantile is not linear in the effects,
    or its laws are not normal and asymmetric Laplace, it also overrides `curve`, `slopes` and the
    two `draw` methods. Grids, the bootstrap, tests, prediction, plots and storage then follow.

    Attributes
    ----------
    design : Design
    specification : record
        The model's options.
    """

    kind: ClassVar[str]  # The model's name in a saved file.
    methods: ClassVar[Mapping[str, Method]]
    options_class: ClassVar[type[Named]]
    is_linear: ClassVar[bool] = True  # Whether one linear predictor holds all the fixed effects.
    log_link: ClassVar[bool] = False
    fits_quantiles: ClassVar[bool] = True  # An M-quantile is no quantile even without effects.
    continuous_effects: ClassVar[bool] = True  # The notes on boundaries assume them.
    specification: Named

    @classmethod
    def from_design(cls, design: Design, options: Named | Mapping[str, Any]) -> Self:
        """Return the model of a design that is already built and checked."""
        model = cls.__new__(cls)
        model.design = design
        if not isinstance(options, Named):
            options = cls.options_class.from_names(options)
        model.specification = options
        return model

    @classmethod
    def _checked(cls, design: Design, options: Named) -> Self:
        """Return the model of a new design, once the two are shown to suit each other."""
        model = cls.from_design(design, options)
        cls._check(model)
        return model

    def _check(self) -> None:
        raise NotImplementedError

    def _adopt(self, made: Self) -> None:
        self.design = made.design
        self.specification = made.specification

    @property
    def options(self) -> dict[str, Any]:
        """The model's options by name, in values that can be stored."""
        return self.specification.by_name()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {'; '.join(self.formulas()) or 'from arrays'}>"

    @property
    def title(self) -> str:
        """The model's name in a summary."""
        raise NotImplementedError

    @property
    def term_sizes(self) -> list[int]:
        """The sizes of the sets of effects that may be correlated."""
        return self.design.layout.term_sizes

    @property
    def structure(self) -> Structure:
        """The structure of the random effects' covariance."""
        return Structure.named(self._cov_struct, self.term_sizes)

    @property
    def _cov_struct(self) -> str:
        return "unstructured"

    @property
    def _effect_law(self) -> str:
        return "normal"

    @property
    def default_method(self) -> str:
        """The method that `fit` takes unless told. Only deconvolution can honour a limit."""
        return "deconvolution" if self.design.layout.censoring else next(iter(self.methods))

    def method(self, name: str) -> Method:
        """Return the method of this name, once it is shown to suit the model."""
        check_choice("method", name, self.methods)
        method = self.methods[name]
        method.check_model(self.design.layout, self._effect_law)
        return method

    def solver(self, settings: Settings | Mapping[str, Any]) -> Solver:
        """Return the solver for these options of `fit`, by default of the model's first method."""
        if not isinstance(settings, Settings):
            settings = Settings.from_names({"method": self.default_method, **settings})
        return self._solver(self.method(settings.method), settings)

    def _solver(self, method: Method, settings: Settings, like: Sequence[Fit] = ()) -> Solver:
        """Return a method's solver. Smooths keep the penalties of any fits that it is `like`."""
        layout = self.design.layout
        if not layout.smooths:
            return method.solver(self, method, settings)
        # The choice of a penalty needs the errors.
        inner = method.solver(self, method, replace(settings, errors=True))
        held = {
            fit.solution.estimates.q: smoothing.penalty
            for fit in like
            if (smoothing := fit.solution.smoothing) is not None
        }
        return SmoothSolver(inner, layout.smooths, layout.weighting == "frequency", held)

    def replicate_solver(self, fits: Sequence[Fit]) -> Solver:
        """Return the solver that repeats these fits on a resample."""
        settings = fits[0].settings
        return self._solver(self.method(settings.method), settings, fits)

    def compare_slopes(self, fits: Sequence[Fit], **options: Any) -> dict[float, pd.DataFrame]:
        """Return the tables of ``test_within_between``, by quantile. It is for qmix's own use."""
        return compare_slopes(self, fits, **options)

    def results(self, fit: Fit) -> QuantileResults:
        """Return the results that present a fit's record."""
        return self.method(fit.settings.method).results(self, fit)

    def _fit(
        self,
        q: Any,
        method: Method,
        settings: Settings,
        cov_type: str | None,
        start_params: Any,
        run: Run,
    ) -> Any:
        """Fit at each quantile, estimate the errors, and warn of whatever went wrong."""
        quantiles, several = quantiles_of(q)
        start_params = own_start(self, start_params, several)
        may_resample = cov_type is None and method.may_resample
        cov_type = method.checked_cov_type(cov_type, self.design.layout)
        resampling = run.resampling(cov_type)
        if cov_type == "bootstrap" and self.design.layout.factors is not None:
            self.design.layout.factors.check_resampling()
        settings = method.completed(settings, self.sample.n_groups)
        settings = replace(
            settings, errors=cov_type != "none", oakes=cov_type == "oakes", seed=run.seed
        )
        if start_params is not None and method.no_start:
            raise OptionError(f"start_params= does not apply to {method.no_start}.")
        start = self._start(start_params)
        solver = self._solver(method, settings)
        check_response_varies(self.design.layout, self.rows.sample, not self.log_link)
        solutions, missing = solve_quantiles(
            solver, self.sample, quantiles, start, run.n_jobs, run.progress
        )
        if not method.warns_of_piles:
            solutions = self._with_alarms(solutions, settings)
        latent = self._latent_sample(solutions[len(solutions) // 2], settings)
        solutions = with_note_on_slopes(self, solutions, latent)
        central = min(solutions, key=lambda each: abs(each.estimates.q - 0.5))
        if self.design.layout.smooths:
            solutions = with_missed_bends(solutions, self._bare(central, settings), latent.y)
        if method.assumes_one_law:
            solutions = with_assumptions(solutions, self._bare(central, settings), latent.y)
        fits = [
            Fit(
                replace(each, derivatives=None),
                self._errors(each, cov_type),
                settings,
                missing=missing,
            )
            for each in (self._examined(solution, method, latent) for solution in solutions)
        ]
        for fit in fits:
            if not (search := fit.solution.convergence).converged:
                where = f"The fit at q={fit.solution.estimates.q:g}"
                warn(f"{where} did not converge. {search.reason}", ConvergenceWarning)
        results = [method.results(self, fit) for fit in fits]
        if cov_type == "bootstrap":
            results = bootstrapped(results, resampling)
        elif may_resample and (
            doubted := [each for each in results if self._resamples(each.record)]
        ):
            redone = {each.q: each for each in bootstrapped(doubted, resampling)}
            results = [redone.get(each.q, each) for each in results]
        for message in (
            *notes.of_missing(missing),
            *notes.merged({each.q: each.warnings for each in results}),
        ):
            warn(message)
        return QuantileProcess(results) if several else results[0]

    def _with_alarms(self, solutions: list[Solution], settings: Settings) -> list[Solution]:
        """Say where the fit runs into a pile at a limit."""
        layout = self.design.layout
        if not has_ties(layout):
            return solutions

        def fitted(solution: Solution) -> np.ndarray:
            return self._bare(solution, settings).fittedvalues.to_numpy()

        if not (limits := find_limits(self.endog, fitted(solutions[len(solutions) // 2]))):
            return solutions
        classes = not self.continuous_effects
        return [
            with_reached_limits(each, layout, limits, fitted(each), classes) for each in solutions
        ]

    def _latent_sample(self, solution: Solution, settings: Settings) -> Sample:
        """Return the rows, with a draw in place of each response that stands for an interval."""
        sample = self.rows.sample
        if self.design.layout.censoring is None:
            return sample
        return replace(sample, y=self._bare(solution, settings).latent_responses())

    def _bare(self, solution: Solution, settings: Settings) -> QuantileResults:
        """Return results with no standard errors, for a check to read."""
        return self.results(Fit(solution, self._errors(solution, "none"), settings))

    def _examined(self, solution: Solution, method: Method, sample: Sample) -> Solution:
        """Return the solution with what the method's checks find in the rows."""
        if sample.sizes.max() == 1 or not solution.effects_cov.any():
            return solution
        rows = Covariates(sample.x, sample.z, sample.extra)
        curve = partial(self.curve, solution.estimates, rows)
        slopes = partial(self.slopes, solution.estimates, rows)
        with np.errstate(all="ignore"), serial_blas():
            for check in method.checks:
                solution = check(solution, Examined(sample, curve, slopes))
        return solution

    def _resamples(self, fit: Fit) -> bool:
        """Tell whether this fit's default errors should be the bootstrap's."""
        doubted = fit.solution.convergence.converged and fit.uncertainty.doubt is not None
        return doubted and can_stand_in(self.sample)

    def _errors(self, solution: Solution, cov_type: str) -> Uncertainty:
        """Return the analytic errors. Before a bootstrap they serve to find lonely coefficients."""
        if solution.derivatives is None or cov_type == "none":
            return Uncertainty(cov_type, np.full((len(solution.estimates.vector()),) * 2, np.nan))
        frequency = self.design.layout.weighting == "frequency"
        with serial_blas():
            kind = "sandwich" if cov_type == "bootstrap" else cov_type
            return analytic(solution, kind, self.sample.weights, frequency)

    def _coefficients(self, values: Any, option: str) -> np.ndarray:
        """Return fixed effects that were given by name or in order."""
        names = self.design.layout.x_names
        keys = list(values.keys()) if isinstance(values, Mapping | pd.Series) else []
        if any(isinstance(key, str) for key in keys):
            if set(keys) != set(names):
                raise OptionError(
                    f"{option} must name {listed(names, 30)}, not {listed(keys, 30)}."
                )
            values = [values[name] for name in names]
        usable = np.shape(values) == (len(names),) and all(
            isinstance(each, Real) for each in values
        )
        if not (usable and np.isfinite(np.asarray(values, dtype=float)).all()):
            raise OptionError(f"{option} needs a finite number for each of {listed(names, 30)}.")
        return np.array(values, dtype=float)

    def _start(self, start_params: Any) -> Estimates | None:
        """Return the start: all of an earlier result with the same effects, or only params."""
        if start_params is None:
            return None
        layout = self.design.layout
        params = self._coefficients(
            getattr(start_params, "fe_params", start_params), "start_params"
        )
        if (
            isinstance(start_params, QuantileResults)
            and start_params.model.design.layout.z_names == layout.z_names
        ):
            return replace(start_params.record.solution.estimates, params=params)
        return Estimates(np.nan, params, np.zeros((len(layout.z_names),) * 2), np.nan)

    def _parameters(self, params: Any, scale: float, cov_re: Any, q: float) -> Estimates:
        """Return parameters that the user gave, once they are shown to belong to this model."""
        check_share("q", q)
        k = len(self.design.layout.z_names)
        structure = self.structure
        if not (isinstance(scale, Real) and 0 < scale < np.inf):
            raise OptionError(f"scale must be a positive number, not {scale!r}.")
        cov = np.array([] if cov_re is None else cov_re, dtype=float)
        valid = cov.size == k * k and np.isfinite(cov := cov.reshape(k, k)).all()
        if valid:
            root = structure.root(structure.params_of(cov))
            sd = np.sqrt(np.abs(np.diag(cov)))
            valid = (
                np.abs(root @ root.T - cov)
                <= 1e-4 * np.outer(sd, sd) + 1e-14 * sd.max(initial=0) ** 2
            ).all()
        if not valid:
            raise OptionError(f"cov_re must be a {k} by {k} covariance with the model's structure.")
        return Estimates(q, self._coefficients(params, "params"), cov, float(scale))

    def _check_structure(self) -> None:
        name = self._cov_struct
        sizes = self.term_sizes
        check_choice("cov_struct", name, STRUCTURES)
        if name != "unstructured" and not sizes:
            raise OptionError(f"cov_struct={name!r} needs random effects, and the model has none.")
        if name == "compound" and len(sizes) > 1:
            raise OptionError(
                "cov_struct='compound' correlates all the effects, but the formula keeps some "
                "independent. Put them in one term with a single bar."
            )

    def predict(self, params: Any, exog: Any = None) -> np.ndarray:
        """Return the quantile at these fixed effects, for the fitted rows or a fixed design."""
        estimates = self._start(params)
        assert estimates is not None
        x = self.exog if exog is None else array_rows(self.design.layout, exog, None, None, False).x
        if exog is not None and np.ndim(exog) == 2 and len(x) < len(exog):
            raise OptionError("exog has missing values. Use the results' predict().")
        extra = {name: self.rows.restore(values) for name, values in self.rows.sample.extra.items()}
        if exog is not None and extra:
            raise OptionError("This model needs more than a design. Use the results' predict().")
        zeros = np.zeros((len(x), len(estimates.cov_re)))
        return self.curve(estimates, Covariates(x, zeros, extra), zeros)

    def curve(self, estimates: Estimates, rows: Covariates, effects: np.ndarray) -> np.ndarray:
        """Return each row's quantile, given that row's effects."""
        linear = rows.x @ estimates.params + np.einsum("ij,ij->i", rows.z, effects)
        return linear + rows.extra.get("offset", 0.0)

    def slopes(
        self, estimates: Estimates, rows: Covariates, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of `curve` by the fixed effects and by the random effects."""
        return rows.x, rows.z

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Return each row's quantile over the population of groups."""
        root = self.structure.root(self.structure.params_of(estimates.cov_re))
        nodes = marginal.sobol_nodes(root, self._effect_law == "normal")
        curve = partial(self.curve, estimates)
        cdf = partial(asymmetric_laplace_cdf, q=np.array(estimates.q))
        return marginal.of_curve(estimates.q, curve, rows, nodes, estimates.scale, cdf)

    def draw_effects(self, solution: Solution, rng: np.random.Generator) -> np.ndarray:
        """Draw new effects for every group."""
        root = self.structure.root(self.structure.params_of(solution.estimates.cov_re))
        return rng.standard_normal(solution.effects.shape) @ root.T

    def draw_response(
        self, solution: Solution, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row of the sample, given that row's effects."""
        sample = self.rows.sample
        estimates = solution.estimates
        centre = self.curve(estimates, Covariates(sample.x, sample.z, sample.extra), effects)
        return ald.rvs(estimates.q, loc=centre, scale=estimates.scale, random_state=rng)

    def correlated_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of effects that have a covariance."""
        return self.structure.pairs

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the model's own lines for the head of a summary."""
        return [("Structure", self.structure.name)] if len(self.design.layout.z_names) > 1 else []

    def error_note(self, cov_type: str) -> str | None:
        """Return how the errors were estimated, if the usual sentence does not describe it."""
        return None

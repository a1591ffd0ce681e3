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
from qmix.core.records import Estimates, Solution, Solver
from qmix.core.sample import Covariates
from qmix.distributions import ald
from qmix.errors import (
    OptionError,
    check_choice,
    check_count,
    check_jobs,
    check_seed,
    check_share,
    listed,
    warn,
)
from qmix.formula.arrays import array_rows
from qmix.formula.design import Design
from qmix.formula.tables.values import check_response_varies, has_ties, with_reached_limits
from qmix.inference.bootstrap import N_BOOT, Resampling, can_stand_in
from qmix.inference.covariance import Uncertainty, analytic
from qmix.inference.parallel import solve_quantiles
from qmix.models import examination
from qmix.models.data import ModelData
from qmix.models.options import quantiles_of
from qmix.results.attributes import Fit
from qmix.results.base import QuantileResults, bootstrapped
from qmix.results.process import QuantileProcess
from qmix.results.reports import notes
from qmix.runtime.threads import serial_blas
from qmix.solvers.shared import marginal
from qmix.solvers.shared.piles import find_limits


class GroupedModel(ModelData, Model):
    """The base class of qmix's models.

    A model supplies `solver` and `fit`. If its quantile is not linear in the effects, or its laws
    are not normal and asymmetric Laplace, it also overrides `curve`, `slopes` and the two `draw`
    methods. Grids, the bootstrap, tests, prediction, plots and storage then follow.

    Attributes
    ----------
    design : Design
    options : dict
        The model's options, in values that can be stored.
    """

    kind: ClassVar[str]  # The model's name in a saved file.
    results_class: ClassVar[type[QuantileResults]] = QuantileResults
    log_link: ClassVar[bool] = False
    fits_quantiles: ClassVar[bool] = True  # An M-quantile is no quantile even without effects.
    continuous_effects: ClassVar[bool] = True  # The notes on boundaries assume them.
    options: dict[str, Any]

    @classmethod
    def from_design(cls, design: Design, options: Mapping[str, Any]) -> Self:
        """Return the model of a design that is already built and checked."""
        model = cls.__new__(cls)
        model.design, model.options = design, dict(options)
        return model

    def _adopt(self, made: Self) -> None:
        self.design, self.options = made.design, made.options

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
        name = self.options.get("cov_struct", "unstructured")
        return Structure.named(name, self.term_sizes)

    def solver(self, settings: Mapping[str, Any]) -> Solver:
        """Return the solver for these options of `fit`."""
        raise NotImplementedError

    def replicate_solver(self, fits: Sequence[Fit]) -> Solver:
        """Return the solver that repeats these fits on a resample."""
        return self.solver(fits[0].settings)

    def results(self, fit: Fit) -> QuantileResults:
        """Return the results that present a fit's record."""
        return self.results_class(self, fit)

    def _fit(
        self,
        q: Any,
        settings: Mapping[str, Any],
        cov_type: str,
        start: Estimates | None,
        *,
        n_boot: int | None,
        seed: int,
        n_jobs: int,
        progress: bool | None,
        may_resample: bool = False,
    ) -> Any:
        """Fit at each quantile, estimate the errors, and warn of whatever went wrong.

        With `may_resample`, a bootstrap replaces a sandwich that cannot be trusted.
        """
        quantiles, several = quantiles_of(q)
        check_seed(seed)
        check_jobs(n_jobs)
        if settings["maxiter"] is not None:
            check_count("maxiter", settings["maxiter"], least=0)
        if n_boot is not None and cov_type != "bootstrap":
            raise OptionError("n_boot= applies only with cov_type='bootstrap'.")
        resampling = Resampling(
            N_BOOT if n_boot is None else n_boot, seed, n_jobs, progress=progress
        )
        check_response_varies(self.design.layout, self.rows.sample, not self.log_link)
        solutions, missing = solve_quantiles(
            self.solver(settings), self.sample, quantiles, start, n_jobs, progress
        )
        if missing:
            settings = {**settings, "missing": missing}
        solutions = self._with_alarms(solutions, settings)
        solutions = [self._examined(each, settings["method"]) for each in solutions]
        results = [
            self.results(
                Fit(replace(each, derivatives=None), self._errors(each, cov_type), settings)
            )
            for each in solutions
        ]
        for result in results:
            if not result.converged:
                reason = result._fit.solution.convergence.reason
                warn(f"The fit at q={result.q:g} did not converge. {reason}", ConvergenceWarning)
        if cov_type == "bootstrap":
            results = bootstrapped(results, resampling)
        elif may_resample and (doubted := [each for each in results if self._resamples(each)]):
            redone = {each.q: each for each in bootstrapped(doubted, resampling)}
            results = [redone.get(each.q, each) for each in results]
        for message in (*notes.of_missing(missing), *notes.warnings_of_all(results)):
            warn(message)
        return QuantileProcess(results) if several else results[0]

    def _with_alarms(
        self, solutions: list[Solution], settings: Mapping[str, Any]
    ) -> list[Solution]:
        """Say where the fit runs into a pile at a limit. Deconvolution has a warning of its own."""
        layout = self.design.layout
        if settings["method"] == "deconvolution" or not has_ties(layout):
            return solutions

        def fitted(solution: Solution) -> np.ndarray:
            fit = Fit(solution, self._errors(solution, "none"), settings)
            return self.results(fit).fittedvalues.to_numpy()

        if not (limits := find_limits(self.endog, fitted(solutions[len(solutions) // 2]))):
            return solutions
        classes = not self.continuous_effects
        return [
            with_reached_limits(each, layout, limits, fitted(each), classes) for each in solutions
        ]

    def _examined(self, solution: Solution, method: str) -> Solution:
        """Check the effects of a likelihood fit with one factor against its rows."""
        sample = self.rows.sample
        one_factor = self.design.layout.factors is None and sample.sizes.max() > 1
        if not (one_factor and solution.effects_cov.any() and np.isfinite(solution.llf)):
            return solution
        rows = Covariates(sample.x, sample.z, sample.extra)
        curve = partial(self.curve, solution.estimates, rows)
        with np.errstate(all="ignore"), serial_blas():
            if method == "deconvolution":
                return examination.with_leftover(solution, sample, curve)
            z = self.slopes(solution.estimates, rows, np.zeros_like(sample.z))[1]
            solution = examination.with_clustering(solution, sample, curve, z)
            if self.fits_quantiles:
                solution = examination.with_share(solution, sample, curve)
        return solution

    def _resamples(self, result: QuantileResults) -> bool:
        """Tell whether this fit's default errors should be the bootstrap's."""
        doubted = result.converged and result._fit.uncertainty.doubt is not None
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
            and start_params._layout.z_names == layout.z_names
        ):
            return replace(start_params._fit.solution.estimates, params=params)
        return Estimates(np.nan, params, np.zeros((len(layout.z_names),) * 2), np.nan)

    def _parameters(self, params: Any, scale: float, cov_re: Any, q: float) -> Estimates:
        """Return parameters that the user gave, once they are shown to belong to this model."""
        check_share("q", q)
        k, structure = len(self.design.layout.z_names), self.structure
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

    def _check_needs_effects(self, method: str, cov_type: str | None = None) -> None:
        if not self.term_sizes and (method != "ml" or cov_type == "oakes"):
            option = "cov_type='oakes'" if method == "ml" else f"method={method!r}"
            raise OptionError(f"{option} needs random effects, and the model has none.")

    def _check_structure(self) -> None:
        name, sizes = self.options["cov_struct"], self.term_sizes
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
        effects = marginal.standard_effects(len(root), self.options.get("re_dist") != "laplace")
        masses, cdf = np.ones(len(effects)), partial(ald._cdf, q=np.array(estimates.q))
        return marginal.over_effects(
            rows,
            effects @ root.T,
            partial(self.curve, estimates),
            lambda at: marginal.of_mixture(estimates.q, at, estimates.scale, masses, cdf, 0.0),
        )

    def draw_effects(self, solution: Solution, rng: np.random.Generator) -> np.ndarray:
        """Draw new effects for every group."""
        root = self.structure.root(self.structure.params_of(solution.estimates.cov_re))
        return rng.standard_normal(solution.effects.shape) @ root.T

    def draw_response(
        self, solution: Solution, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row of the sample, given that row's effects."""
        sample, estimates = self.rows.sample, solution.estimates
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

"""The linear quantile mixed model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self, overload

import numpy as np
from scipy import special

from qmix.core.records import Estimates, Solution, Solver, plain_loglike
from qmix.core.sample import Covariates
from qmix.errors import OptionError, check_choice, check_count, refuse_unknown
from qmix.formula.arrays import array_design
from qmix.formula.build import build_design
from qmix.formula.syntax.bars import linear_plan
from qmix.formula.tables.checks import check_replication
from qmix.formula.tables.columns import as_frame
from qmix.inference.covariance import ANALYTIC
from qmix.integrals.fixed_grid import Grid
from qmix.integrals.shared.group import LAPLACE_SLOPE
from qmix.models.base import GroupedModel
from qmix.models.options import Stochastic, check_cov_type
from qmix.results.attributes import Fit
from qmix.results.base import QuantileResults
from qmix.results.deconvolution import DeconvolutionResults
from qmix.results.multilevel import MultilevelResults
from qmix.results.process import QuantileProcess
from qmix.runtime.threads import serial_blas
from qmix.solvers.deconvolution.error_law import ErrorLaw
from qmix.solvers.deconvolution.solver import DeconvolutionSolver
from qmix.solvers.linear.fixed_grid import GridSolver, grid_value
from qmix.solvers.linear.likelihood import Surface
from qmix.solvers.linear.solver import LinearSolver
from qmix.solvers.multilevel.solver import MultilevelSolver
from qmix.solvers.nonlinear.curve import Curve
from qmix.solvers.nonlinear.solver import NonlinearSolver
from qmix.solvers.shared import marginal
from qmix.solvers.shared.ascent import MAXITER
from qmix.solvers.shared.coordinates import Coordinates
from qmix.solvers.shared.quantile_regression import PlainSolver
from qmix.solvers.stochastic.solver import StochasticSolver

_GRIDS = ("gauss-hermite", "gauss-laguerre")
_METHODS = ("ml", "ep", "saem", "mcem", *_GRIDS, "deconvolution")
_NODES = 7
_MOST_NODES = 20_000


class LinearQuantileMixed(GroupedModel):
    """The linear quantile mixed model (Geraci and Bottai 2014).

    Given its group's effects b, the q-th quantile of a response is ``x @ params + z @ b``. The
    effects have mean zero and covariance `cov_re`. The errors' working law is asymmetric Laplace.

    Parameters
    ----------
    endog : array, shape (rows,)
    exog : array, shape (rows, p)
        The design of the fixed effects. No intercept is added.
    groups : array, shape (rows,), optional
        Each row's group. Without it the model is ordinary quantile regression.
    exog_re : array, shape (rows, k), optional
        The design of the random effects, by default an intercept. With no columns, the model is
        ordinary quantile regression with errors clustered by `groups`.
    missing, weights, weight_type, cov_struct, re_dist
        As in `from_formula`.

    See Also
    --------
    lqmm : The same model from a formula.
    """

    kind = "lqmm"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        weight_type: str | None = None,
        cov_struct: str = "unstructured",
        re_dist: str = "normal",
    ) -> None:
        self.design = array_design(
            endog, exog, groups, exog_re, missing=missing, weights=weights, weight_type=weight_type
        )
        self.options = {"cov_struct": cov_struct, "re_dist": re_dist}
        self._check()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        missing: str = "drop",
        weights: Any = None,
        weight_type: str | None = None,
        groups: Any = None,
        cov_struct: str = "unstructured",
        re_dist: str = "normal",
        **unknown: Any,
    ) -> Self:
        """Make a linear quantile mixed model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + (1 + t | id)"``. Grouping factors may be nested or crossed, as in
            lme4. With no bar term the model is ordinary quantile regression. A formula is run as
            Python, so use only formulas that you trust.
        data : DataFrame or other table
        missing : {"drop", "raise"}
            What to do with a row that lacks a value that the model uses.
        weights : str or array, optional
            A column, constant within each group, that multiplies the group's log-likelihood.
        weight_type : {"frequency", "sampling"}, optional
            Whether a weight counts independent groups, or weighs one. It changes only the standard
            errors and the criteria. By default whole numbers are frequencies.
        groups : str or array, optional
            Clusters for the standard errors, for a formula with no bar term.
        cov_struct : {"unstructured", "diagonal", "identity", "compound"}
            The covariance of the effects: free; independent; independent with one variance; or
            with one variance and one correlation.
        re_dist : {"normal", "laplace"}
            The law of the effects. Laplace effects must be independent.

        Returns
        -------
        LinearQuantileMixed

        Examples
        --------
        >>> import qmix
        >>> tlc = qmix.datasets.load("tlc")
        >>> res = qmix.lqmm("lead ~ treatment * week + (1 + week | id)", tlc).fit(q=0.9)
        """
        refuse_unknown(cls.from_formula, unknown)
        table = as_frame(data)
        plan = linear_plan(formula, table.columns, several=True)
        design = build_design(
            plan, table, missing=missing, weights=weights, weight_type=weight_type, groups=groups
        )
        model = cls.from_design(design, {"cov_struct": cov_struct, "re_dist": re_dist})
        model._check()
        return model

    def _check(self) -> None:
        self._check_structure()
        check_choice("re_dist", self.options["re_dist"], ("normal", "laplace"))
        if not self._normal and not self._mixed:
            raise OptionError("re_dist='laplace' needs random effects, and the model has none.")
        if not self._normal and self.structure.pairs:
            raise OptionError(
                "Laplace effects must be independent. Write (t || id), or pass "
                "cov_struct='diagonal' or 'identity'."
            )
        if self.design.layout.factors and (
            not self._normal or self.options["cov_struct"] in ("identity", "compound")
        ):
            raise OptionError(
                "With several grouping factors the effects are normal, and cov_struct is "
                "'unstructured' or 'diagonal'."
            )
        check_replication(self.design.layout, self.sample)

    @property
    def _normal(self) -> bool:
        return self.options["re_dist"] == "normal"

    @property
    def _mixed(self) -> bool:
        return bool(self.design.layout.z_names)

    @property
    def title(self) -> str:
        """The model's name in a summary."""
        return "Linear Quantile Mixed Model" if self._mixed else "Quantile Regression"

    @overload
    def fit(self, q: float = 0.5, **options: Any) -> QuantileResults: ...
    @overload
    def fit(self, q: Sequence[float] | np.ndarray, **options: Any) -> QuantileProcess: ...
    def fit(  # type: ignore[misc]
        self,
        q: Any = 0.5,
        *,
        method: str = "ml",
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        nodes: int | None = None,
        draws: int | None = None,
        cut: float | None = None,
        stop: str | None = None,
        tol: float | None = None,
        n_boot: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit the model at one quantile or several.

        Parameters
        ----------
        q : float or list of float
            Between 0 and 1.
        method : {"ml", "ep", "saem", "mcem", "gauss-hermite", "deconvolution"}
            Exact maximum likelihood; its faster approximation by expectation propagation;
            stochastic approximation EM; Monte Carlo EM; or Geraci and Bottai's fixed grid, which
            for Laplace effects is Gauss-Laguerre and also answers to ``"gauss-laguerre"``. `llf`
            is the exact one for all of these. Deconvolution fits the errors' own law instead of
            the working one, and is the method for tails when groups are small. With several
            grouping factors the fit is always by expectation propagation.
        cov_type : {"sandwich", "louis", "oakes", "empirical", "bootstrap", "none"}, optional
            The default is the sandwich. If one group holds most of the information on a
            coefficient, as with few groups in a tail, the default of ``"ml"`` and ``"ep"`` turns
            to the bootstrap, and a note says so. Deconvolution has only those two.
        start_params : array, dict or results, optional
            Fixed effects to start from, or an earlier fit.
        maxiter : int, optional
            The most iterations, by default 500; for SAEM 2,000, and for Monte Carlo EM 600.
        nodes : int, optional
            The fixed grid's nodes for each effect, by default 7.
        draws : int, optional
            Metropolis steps for each group in each iteration: 20, or up to 200 if groups are few.
        cut : float, optional
            The share of `maxiter` after which SAEM begins to average, or Monte Carlo EM to add
            draws: 0.2 and 0.5.
        stop : {"errors", "relative"}, optional
            They stop when, three times in a row, no estimate changes by more than `tol` times its
            standard error (the default), or times its own size.
        tol : float, optional
        n_boot : int, optional
            The replicates of ``cov_type="bootstrap"``, by default 200.
        seed : int
            The seed of SAEM, Monte Carlo EM and the bootstrap. The other methods are not random.
        n_jobs : int
            joblib workers for a list of quantiles and for the bootstrap.
        progress : bool, optional
            Whether to show a bar. By default one appears after two seconds, if anyone can see it.

        Returns
        -------
        QuantileResults, or QuantileProcess if `q` is a list
        """
        refuse_unknown(self.fit, unknown)
        may_resample = (
            cov_type is None and method in ("ml", "ep") and not self.design.layout.factors
        )
        cov_type = "sandwich" if cov_type is None else cov_type
        nodes = self._checked_nodes(method, nodes)
        analytic: tuple[str, ...] = ("sandwich",) if method == "deconvolution" else ANALYTIC
        if (factors := self.design.layout.factors) is not None:
            method, analytic = "ep", ("sandwich", "louis", "oakes")
            if cov_type == "bootstrap":
                factors.check_resampling()
        check_cov_type(cov_type, (*analytic, "bootstrap", "none"))
        if method == "deconvolution":
            self._check_deconvolution(start_params)
        self._check_needs_effects(method, cov_type)
        if not self._mixed and start_params is not None:
            raise OptionError("start_params= does not apply to a model with no random effects.")
        settings = {
            "method": method,
            "maxiter": maxiter,
            "nodes": nodes,
            "oakes": cov_type == "oakes",
            "errors": cov_type != "none",
        }
        settings |= Stochastic(draws, cut, stop, tol).settings(
            method, maxiter, seed, self.sample.n_groups
        )
        start = self._start(start_params)
        return self._fit(
            q,
            settings,
            cov_type,
            start,
            n_boot=n_boot,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            may_resample=may_resample,
        )

    def _check_deconvolution(self, start_params: Any) -> None:
        if (k := len(self.design.layout.z_names)) > 2:
            raise OptionError(
                f"method='deconvolution' takes one or two random effects, such as an intercept "
                f"and a slope, and the model has {k}."
            )
        if start_params is not None:
            raise OptionError("start_params= does not apply to method='deconvolution'.")

    def _checked_nodes(self, method: str, nodes: int | None) -> int | None:
        """Check that the method suits the model, and return its number of nodes."""
        check_choice("method", method, _METHODS)
        self._check_needs_effects(method)
        if self.design.layout.factors and method not in ("ml", "ep"):
            raise OptionError(
                f"method={method!r} takes one grouping factor. With several, use the default, "
                "which is then expectation propagation."
            )
        if method in (
            ("gauss-laguerre",) if self._normal else ("ep", "saem", "mcem", "deconvolution")
        ):
            raise OptionError(
                f"method={method!r} does not apply to {self.options['re_dist']} effects."
            )
        if method not in _GRIDS:
            if nodes is not None:
                raise OptionError("nodes= applies only to method='gauss-hermite'.")
            return None
        nodes = _NODES if nodes is None else nodes
        check_count("nodes", nodes, least=2)
        size = (nodes * (1 if self._normal else 2)) ** len(self.design.layout.z_names)
        if size > _MOST_NODES or (nodes > 150 and not self._normal):
            raise OptionError(
                f"nodes={nodes} makes a grid of {size} points, which is too many. Use fewer, or "
                "method='ml'."
            )
        return int(nodes)

    def solver(self, settings: Mapping[str, Any]) -> Solver:
        """Return the solver for these options of `fit`."""
        maxiter = MAXITER if settings["maxiter"] is None else settings["maxiter"]
        if not self._mixed:
            return PlainSolver(maxiter)
        if (factors := self.design.layout.factors) is not None:
            return MultilevelSolver(
                self.structure, factors.widths, factors.cluster, maxiter, settings["errors"]
            )
        if (method := settings["method"]) == "deconvolution":
            return DeconvolutionSolver(self.structure, maxiter, settings["errors"])
        linear = LinearSolver(
            self.structure, self._normal, method != "ep", settings["oakes"], maxiter
        )
        if method in ("saem", "mcem"):
            layout, sample = self.design.layout, self.sample
            curve = Curve.linear(layout.x_names, layout.z_names, float(np.abs(sample.y).mean()))
            start = np.linalg.lstsq(sample.x, sample.y, rcond=None)[0]
            model = NonlinearSolver(curve, self.structure, start, search=False)
            return StochasticSolver(model, Stochastic.schedule(settings), linear)
        return GridSolver(linear, settings["nodes"]) if method in _GRIDS else linear

    def loglike(
        self,
        params: Any,
        *,
        scale: float,
        cov_re: Any = None,
        q: float = 0.5,
        method: str = "ml",
        nodes: int | None = None,
    ) -> float:
        """Return the marginal log-likelihood at any parameters, such as another program's.

        Parameters
        ----------
        params : array or dict
        scale : float
        cov_re : array, shape (k, k)
            Needed if the model has random effects.
        q : float
        method : {"ml", "ep", "gauss-hermite"}
            The exact value, or one of its approximations.
        nodes : int, optional
        """
        check_choice("method", method, ("ml", "ep", *_GRIDS))
        nodes = self._checked_nodes(method, nodes)
        estimates = self._parameters(params, scale, cov_re, q)
        sample = self.sample
        if not estimates.cov_re.any():
            resid = sample.y - sample.x @ estimates.params
            return plain_loglike(resid, sample.by_row(sample.weights), estimates)
        with serial_blas():
            if (factors := self.design.layout.factors) is not None:
                solver = MultilevelSolver(self.structure, factors.widths, factors.cluster)
                return solver.prepare(sample).loglike(estimates)
            coordinates = Coordinates(sample, self.structure, self._normal)
            theta, surface = coordinates.theta(estimates), Surface(coordinates, q)
            if nodes is not None:
                grid = Grid.product(nodes, coordinates.k, self._normal)
                return coordinates.llf(grid_value(coordinates, grid, q, 0.0, theta).total)
            return coordinates.llf(
                (surface.exact if method == "ml" else surface.approximate)(theta).total
            )

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the model's own lines for the head of a summary."""
        nodes = [("Nodes", str(fit.settings["nodes"]))] if fit.settings["nodes"] else []
        law = [("Random Effects", self.options["re_dist"])] if self._mixed else []
        return [*nodes, *law, *super().facts(fit)]

    def results(self, fit: Fit) -> QuantileResults:
        """Return the results that present a fit's record."""
        if self.design.layout.factors:
            return MultilevelResults(self, fit)
        own = fit.settings["method"] == "deconvolution"
        return DeconvolutionResults(self, fit) if own else super().results(fit)

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Return each row's quantile over the population of groups."""
        if not self._normal:
            return super().marginal(estimates, rows)
        q, variance = estimates.q, np.einsum("ni,ni->n", rows.z @ estimates.cov_re, rows.z).clip(0)
        if not len(estimates.auxiliary):
            shift = marginal.normal_and_laplace(q, np.sqrt(variance), estimates.scale)
            return self.curve(estimates, rows, np.zeros_like(rows.z)) + shift
        law = ErrorLaw.of(estimates)
        means, sds = law.at(rows.x)
        sds = np.sqrt(sds**2 + variance[:, None])
        found = marginal.of_mixture(q, means, sds, law.masses, special.ndtr, special.ndtri(q))
        return found + rows.extra.get("offset", 0.0)

    def draw_response(
        self, solution: Solution, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row of the sample, given that row's effects."""
        if not len(solution.estimates.auxiliary):
            return super().draw_response(solution, effects, rng)
        sample, law = self.rows.sample, ErrorLaw.of(solution.estimates)
        picked = np.arange(len(effects)), rng.choice(len(law.masses), len(effects), p=law.masses)
        means, sds = (values[picked] for values in law.at(sample.x))
        own = np.einsum("ij,ij->i", sample.z, effects) + sample.extra.get("offset", 0.0)
        return rng.normal(means + own, sds)

    def draw_effects(self, solution: Solution, rng: np.random.Generator) -> np.ndarray:
        """Draw new effects for every group."""
        if self._normal:
            return super().draw_effects(solution, rng)
        spread = np.sqrt(np.diag(solution.estimates.cov_re)) / LAPLACE_SLOPE
        return spread * rng.laplace(size=solution.effects.shape)


lqmm = LinearQuantileMixed.from_formula

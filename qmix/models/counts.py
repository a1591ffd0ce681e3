"""Generalized linear mixed quantile regression, for counts and positive responses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self, overload

import numpy as np

from qmix.core.options import CountOptions, Settings
from qmix.core.records import Estimates, Solution, Solver
from qmix.core.sample import Covariates, Sample
from qmix.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    listed,
    refuse_unknown,
    warn,
)
from qmix.formula.build import build_design, option_column
from qmix.formula.checks import check_replication
from qmix.formula.syntax.bars import linear_plan
from qmix.formula.tables.columns import as_floats, as_frame
from qmix.inference.covariance import Uncertainty, lonely_in_design
from qmix.inference.forecasts.working import WorkingLaw
from qmix.models.base import GroupedModel
from qmix.models.methods import Method, methods_by_name
from qmix.models.options import Run
from qmix.results.counts import CountResults
from qmix.results.process import QuantileProcess
from qmix.results.record import Fit
from qmix.solvers.counts.mean_model import Dispersions
from qmix.solvers.counts.records import CountDetails, MeanEstimates, has_two_levels
from qmix.solvers.counts.solver import CountProblem, CountSolver
from qmix.solvers.counts.working_correlation import BY_LAG, CORRELATIONS

_WHOLE = 1e-6  # A count may have been a float32, or a rate times its exposure.


def _gee(model: TweedieQuantileMixed, method: Method, settings: Settings) -> CountSolver:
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


METHODS = methods_by_name(
    Method(
        "gee",
        _gee,
        cov_types=("bootstrap", "sandwich"),
        results=CountResults,
        own_estimates=MeanEstimates,
        details=CountDetails,
        checks=(),
    )
)


class TweedieQuantileMixed(GroupedModel):
    """Lu and Fan's (2020) quantile model for counts and positive responses.

    A Tweedie mixed model of the mean predicts a positive effect U for each subject, or each row.
    The q-th quantile is then ``U * exp(x @ params)``. Make one with `glqmm` or `from_formula`.
    """

    kind = "glqmm"
    methods = METHODS
    options_class = CountOptions
    specification: CountOptions
    log_link = True
    continuous_effects = False

    def __init__(self, formula: str, data: Any, **options: Any) -> None:
        self._adopt(self.from_formula(formula, data, **options))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        power: float = 1,
        observation_effects: bool = True,
        corr: str = "stationary",
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        weights: Any = None,
        weight_type: str | None = None,
        **unknown: Any,
    ) -> Self:
        """Make a quantile model for counts or positive responses.

        Parameters
        ----------
        formula : str
            With one random intercept, as in ``"y ~ x + (1 | subject)"``.
        data : DataFrame or other table
        power : float
            Of the mean in the variance: 1 for Poisson, between 1 and 2 for positive values with
            zeros, 2 for gamma, 3 for inverse Gaussian. Any power from 1 up is a Tweedie model.
        observation_effects : bool
            Whether each row has an effect of its own, beside its subject's. With a power over 1, it
            has only if the data can tell that effect from its error.
        corr : {"stationary", "exchangeable", "ar1", "independence"}
            The working correlation of a subject's rows. Where it would change the answer, and not
            only its precision, the fit is under independence, and a note says so.
        time : str or array, optional
            Gives the lags. Without it, a subject's rows are taken as evenly spaced, in order.
        offset, exposure : str or array, optional
            Added to the linear predictor, the second as its log. New data need the same column;
            for an array it is named ``offset`` or ``exposure``.
        missing, weights, weight_type
            As in `lqmm`.

        Examples
        --------
        >>> import qmix
        >>> epilepsy = qmix.datasets.load("epilepsy")
        >>> model = qmix.glqmm("y ~ trt + log(base) + (1 | subject)", epilepsy)
        """
        refuse_unknown(cls.from_formula, unknown)
        check_choice("corr", corr, CORRELATIONS)
        if not (isinstance(power, Real) and 1 <= float(power) < np.inf):
            raise OptionError(f"power must be a number of at least 1, not {power!r}.")
        table = as_frame(data)
        plan = linear_plan(formula, table.columns)
        if [part.text for part in plan.random] != ["1"]:
            raise FormulaError(
                "This model needs one random intercept, (1 | subject), and takes no random slopes."
            )
        given = {}
        names = {}
        for option, value in (("offset", offset), ("exposure", exposure), ("time", time)):
            if value is not None:
                column = option_column(option, value, table)
                if not isinstance(value, str) and option in table.columns:
                    raise OptionError(f"The data have a column {option!r}. Pass {option}= by name.")
                values = as_floats(str(column.name), column.dropna())
                if option == "exposure" and (values <= 0).any():
                    raise DataError(
                        f"exposure must be positive, but has {listed(values[values <= 0])}."
                    )
                given[str(column.name)] = column
                names[option] = f"`{column.name}`"
        terms = [
            plan.extra.get("offset"),
            names.get("offset"),
            exposure is not None and f"log({names['exposure']})",
        ]
        extra = (
            {"offset": f"I({total})"}
            if (total := " + ".join(term for term in terms if term))
            else {}
        )
        plan = replace(plan, extra=extra | ({"time": names["time"]} if time is not None else {}))
        design = build_design(
            plan, table, missing=missing, weights=weights, weight_type=weight_type, given=given
        )
        assert design.coding is not None
        design = replace(
            design, coding=replace(design.coding, extra=extra)
        )  # New data need no time.
        options = CountOptions(float(power), bool(observation_effects), corr, time is not None)
        return cls._checked(design, options)

    def _check_sign(self, y: np.ndarray) -> None:
        power = self.specification.power
        if (bad := y < 0 if power < 2 else y <= 0).any():
            rule = "cannot be negative" if power < 2 else f"must be positive for power={power:g}"
            name = self.design.layout.response
            raise DataError(f"The response {name} {rule}, but has {listed(y[bad])}.")

    def check_responses(self, y: np.ndarray) -> None:
        """Refuse new responses that the model could not have been fitted to."""
        self._check_sign(y)
        for message in self._of_fractions(y):
            warn(message)

    def _check(self) -> None:
        sample = self.sample
        layout = self.design.layout
        self._check_sign(sample.y)
        check_replication(layout, sample)
        if "time" in sample.extra and self.specification.corr in BY_LAG:
            group = sample.by_row(np.arange(sample.n_groups))
            within = np.diff(group) == 0
            gaps = np.diff(sample.extra["time"][np.lexsort([sample.extra["time"], group])])[within]
            if (gaps == 0).any():
                labels = layout.labels[np.unique(group[1:][within][gaps == 0])]
                raise DataError(
                    f"The subject {listed(labels)} has two rows at the same time, so they have no "
                    "lag. Use corr='exchangeable' or 'independence'."
                )
            self.specification = replace(self.specification, step=float(gaps.min()))

    @property
    def title(self) -> str:
        """The model's name in a summary."""
        return "Generalized Linear Mixed Quantile Regression"

    def for_solver(self, sample: Sample) -> Sample:
        """Return the rows as they are. The solver reads the offset itself."""
        return sample

    @overload
    def fit(self, q: float = 0.5, **options: Any) -> CountResults: ...
    @overload
    def fit(self, q: Sequence[float] | np.ndarray, **options: Any) -> QuantileProcess: ...
    def fit(  # type: ignore[misc]
        self,
        q: Any = 0.5,
        *,
        method: str = "gee",
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        density_weights: bool = False,
        n_boot: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit the mean model once, and then each quantile.

        Parameters
        ----------
        q : float or list of float
            A quantile that is zero has no logarithm. It is left out of a list, with a warning.
        method : {"gee"}
        cov_type : {"bootstrap", "sandwich"}, optional
            The default resamples both stages. The paper's sandwich is conditional on the effects.
        density_weights : bool
            Whether to weigh each row by its estimated density at the quantile.
        start_params, maxiter, n_boot, seed, n_jobs, progress
            As in `LinearQuantileMixed.fit`.

        Returns
        -------
        CountResults, or QuantileProcess if `q` is a list
        """
        refuse_unknown(self.fit, unknown)
        settings = Settings(method, maxiter, density_weights=bool(density_weights))
        start_params = getattr(start_params, "fe_params", start_params)
        run = Run(n_boot, seed, n_jobs, progress)
        return self._fit(q, self.method(method), settings, cov_type, start_params, run)

    def replicate_solver(self, fits: Sequence[Fit]) -> Solver:
        """Return the solver that keeps the levels and the correlations that these fits chose."""
        solver = self.solver(fits[0].settings)
        assert isinstance(solver, CountSolver)
        details = {fit.solution.estimates.q: CountDetails.of(fit.solution) for fit in fits}
        return replace(
            solver,
            two_levels=self._has_two_levels(fits[0]),
            independent=tuple(q for q, own in details.items() if own.objection),
        )

    def working_law(self, solution: Solution) -> WorkingLaw:
        """Return the mean model, which is the same at every quantile."""
        estimates = solution.estimates
        mean = MeanEstimates.of(estimates)
        dispersions = Dispersions(estimates.cov_re[0, 0], mean.observation, estimates.scale)
        return self._law_of_mean(mean.params, dispersions)

    def _law_of_mean(self, params: np.ndarray, dispersions: Dispersions) -> WorkingLaw:
        """Take log U as normal, with the variance log(1 + sigma^2) that gives U its own."""
        return WorkingLaw(
            params,
            np.log1p([[dispersions.subject]]),
            float(dispersions.residual),
            self.specification.power,
            float(dispersions.observation),
        )

    def gives_working_law(self, fit: Fit) -> bool:
        """Tell whether a fit's mean model is known to have settled."""
        return fit.solution.convergence.converged

    def fit_working_law(
        self, sample: Sample, settings: Settings, rough: bool
    ) -> tuple[WorkingLaw, bool]:
        """Fit the mean model alone. A median of zero would have no fit."""
        problem = self.solver(settings).prepare(sample)
        assert isinstance(problem, CountProblem)
        mean = problem.mean
        law = self._law_of_mean(problem.to_params @ mean.beta, mean.predictors.dispersions)
        return law, mean.converged

    def _has_two_levels(self, fit: Fit) -> bool:
        return has_two_levels(self.specification, CountDetails.of(fit.solution))

    def _errors(self, solution: Solution, cov_type: str) -> Uncertainty:
        assert solution.derivatives is not None
        influence = solution.derivatives.scores @ solution.derivatives.jacobian.T
        cov = np.full((len(solution.estimates.vector()),) * 2, np.nan)
        p = influence.shape[1]
        cov[:p, :p] = influence.T @ influence
        lonely = lonely_in_design(self.sample, self.design.layout.weighting == "frequency")
        return Uncertainty(cov_type, cov, influence, lonely=lonely)

    def curve(self, estimates: Estimates, rows: Covariates, effects: np.ndarray) -> np.ndarray:
        """Return each row's quantile, given the log of its effect."""
        return np.exp(rows.x @ estimates.params + effects[:, 0] + rows.extra.get("offset", 0.0))

    def slopes(
        self, estimates: Estimates, rows: Covariates, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of `curve` by the fixed effects and by the random effect."""
        value = self.curve(estimates, rows, effects)[:, None]
        return value * rows.x, value

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Refuse: the model has no law of the response to integrate."""
        raise OptionError(
            "level='marginal' needs a law for the response, and the count model assumes only its "
            "moments. Use level='fixed' or 'group'."
        )

    def draw_effects(self, solution: Solution, rng: np.random.Generator) -> np.ndarray:
        """Draw the log of a gamma effect for every subject."""
        return np.log(_gamma(np.ones(solution.effects.shape), solution.estimates.cov_re[0, 0], rng))

    def draw_response(
        self, solution: Solution, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row from the mean model, with a new effect of its own."""
        sample = self.sample
        estimates = solution.estimates
        power = self.specification.power
        own = _gamma(np.exp(effects[:, 0]), MeanEstimates.of(estimates).observation, rng)
        mu = np.exp(sample.x @ MeanEstimates.of(estimates).params + sample.extra.get("offset", 0.0))
        shape = own * mu ** (2 - power) / estimates.scale  # The squared mean over the variance.
        if power == 1:
            return rng.poisson(own * mu).astype(float)
        if power == 2:
            return rng.gamma(shape, own * mu / shape)
        if power > 2:  # Tweedie's law at 3. At other powers, one with its first two moments.
            return rng.wald(own * mu, own * mu * shape)
        events = rng.poisson(shape / (2 - power))
        return rng.gamma(events * (2 - power) / (power - 1), (power - 1) * own * mu / shape)

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the model's own lines for the head of a summary."""
        return [
            ("Tweedie Power", f"{self.specification.power:g}"),
            ("Effects", "subject and row" if self._has_two_levels(fit) else "subject"),
            ("Density Weights", "Yes" if fit.settings.density_weights else "No"),
        ]

    def error_note(self, cov_type: str) -> str | None:
        """Return how the errors were estimated, if the usual sentence does not describe it."""
        note = "Standard errors are conditional on the predicted effects, and are too small for a "
        return f"{note}statement about the population." if cov_type == "sandwich" else None

    def _with_alarms(self, solutions: list[Solution], settings: Settings) -> list[Solution]:
        alarms = self._response_alarms()
        return [replace(each, alarms=(*alarms, *each.alarms)) for each in solutions]

    def _response_alarms(self) -> tuple[str, ...]:
        """Return the doubts that the response itself raises."""
        y = self.sample.y
        name = self.design.layout.response
        if np.isin(y, (0, 1)).all():
            return (
                f"The response {name} is only ever 0 or 1, and so is each of its quantiles. A "
                "curve between the two means nothing. Use a logistic model.",
            )
        return self._of_fractions(y)

    def _of_fractions(self, y: np.ndarray) -> tuple[str, ...]:
        name = self.design.layout.response
        fractions = np.abs(y - y.round()) > _WHOLE * np.abs(y)
        if self.specification.power == 1 and fractions.any():
            return (
                f"power=1 is for counts, but {name} has fractions, such as {y[fractions][0]:g}. "
                "The fit then depends on its units. For a rate, give the count and exposure=. For "
                "an amount, give a power over 1.",
            )
        return ()


def _gamma(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    """Draw positive values whose variance is `dispersion` times their mean."""
    return rng.gamma(mean / dispersion, dispersion).clip(1e-100) if dispersion > 0 else mean


glqmm = TweedieQuantileMixed.from_formula

"""Finite mixtures of quantile and M-quantile regressions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self, overload

import numpy as np

from qmix.core.options import MixtureOptions, Settings
from qmix.core.posterior import Nodes
from qmix.core.records import Estimates, Solution
from qmix.core.sample import Covariates, Sample
from qmix.distributions import ald, alid
from qmix.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_count,
    check_share,
    listed,
    refuse_unknown,
)
from qmix.formula.arrays import array_design
from qmix.formula.build import build_design
from qmix.formula.scope import Source
from qmix.formula.syntax.bars import Part, linear_plan
from qmix.inference.covariance import ANALYTIC, Uncertainty
from qmix.inference.forecasts.working import WorkingLaw
from qmix.models.base import GroupedModel
from qmix.models.catalogue.mixture import M_QUANTILE_EM, QUANTILE_EM
from qmix.models.methods import methods_by_name
from qmix.models.options import Run
from qmix.results.mixture import MixtureResults
from qmix.results.process import QuantileProcess
from qmix.results.record import Fit
from qmix.solvers.mixture.components import Law, Mixture
from qmix.solvers.mixture.solver import USUAL_C
from qmix.solvers.shared import marginal

_N_STARTS = 200
_MOST_COMPONENTS = 30
# These three bound where the sandwich holds its level. See docs/mixtures.md.
_FEW_GROUPS = 100
_GROUPS_PER_ROW = 400  # For a covariate of the groups. Longer groups make rival maxima sharper.
_LEAST_CORRELATION = 0.25  # Within groups, at which a covariate counts as one of the groups.


def _counts(n_components: Any) -> list[int]:
    counts = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    for count in counts or [None]:
        check_count("n_components", count)
    return sorted({int(count) for count in counts})


def _varies_between_groups(sample: Sample) -> np.ndarray:
    """Tell which columns of x have a share of their variance between groups well over chance's."""
    x = sample.x - sample.x.mean(axis=0)
    between = (sample.by_group(x) ** 2 / sample.sizes[:, None]).sum(axis=0)
    total = (x**2).sum(axis=0)
    chance = (sample.n_groups - 1) / (len(x) - 1)
    least = chance + _LEAST_CORRELATION * (1 - chance)
    return (np.ptp(sample.x, axis=0) > 0) & (between > (1 - 1e-9) * least * total)


class QuantileMixture(GroupedModel):
    """A finite mixture of quantile regressions (Alfò, Salvati and Ranalli 2017).

    The random effects have a discrete law, whose locations and masses are estimated. Each of its
    components is a class of groups.

    Parameters
    ----------
    endog, exog, groups, exog_re : array
        As in `LinearQuantileMixed`. Without `groups`, each row is a group.
    n_components, criterion, missing, weights, weight_type, row_weights
        As in `from_formula`.
    """

    kind = "fmqr"
    methods = methods_by_name(QUANTILE_EM)
    options_class = MixtureOptions
    specification: MixtureOptions
    continuous_effects = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        *,
        n_components: int | Iterable[int] = 2,
        criterion: str = "bic",
        missing: str = "drop",
        weights: Any = None,
        weight_type: str | None = None,
        row_weights: Any = None,
    ) -> None:
        counts = _counts(n_components)
        self.design = array_design(
            endog,
            exog,
            groups,
            exog_re,
            missing=missing,
            weights=weights,
            weight_type=weight_type,
            row_weights=row_weights,
            by_row=counts[-1] > 1,
        )
        self.specification = MixtureOptions(counts, criterion)
        self._check()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        n_components: int | Iterable[int] = 2,
        criterion: str = "bic",
        subset: Any = None,
        eval_env: Any = None,
        missing: str = "drop",
        weights: Any = None,
        weight_type: str | None = None,
        row_weights: Any = None,
        groups: Any = None,
        **unknown: Any,
    ) -> Self:
        """Make a finite mixture of quantile regressions from a formula.

        Parameters
        ----------
        formula : str
            As in `lqmm`. Each random effect must be among the fixed ones too. With no bar term and
            several components, each row is a group with a random intercept.
        data : DataFrame or other table
        n_components : int or range
            With several, the best by `criterion` is chosen.
        criterion : {"bic", "aic"}
        subset, eval_env, missing, weights, weight_type, row_weights, groups
            As in `lqmm`.

        Examples
        --------
        >>> import qmix
        >>> tlc = qmix.datasets.load("tlc")
        >>> model = qmix.fmqr("lead ~ treatment * week + (1 | id)", tlc, n_components=3)
        """
        refuse_unknown(cls.from_formula, unknown)
        source = Source.of(data, subset, eval_env)
        counts = _counts(n_components)
        plan = linear_plan(formula, source.table.columns)
        if any(part.independent for part in plan.random):
            raise FormulaError(
                "A mixture's effects share their components, so write '|', not '||'."
            )
        if not plan.random and counts[-1] > 1:
            if groups is not None:
                raise OptionError(
                    "For classes of groups, write a bar term such as (1 | id), not groups=."
                )
            plan = replace(plan, random=(Part("1"),))
        design = build_design(
            plan,
            source,
            missing=missing,
            weights=weights,
            weight_type=weight_type,
            row_weights=row_weights,
            groups=groups,
        )
        return cls._checked(design, MixtureOptions(counts, criterion))

    def _check(self) -> None:
        check_choice("criterion", self.specification.criterion, ("bic", "aic"))
        sample = self.sample
        layout = self.design.layout
        most = self.specification.counts[-1]
        if most > min(sample.n_groups, _MOST_COMPONENTS):
            raise DataError(
                f"There are {most} components for {sample.n_groups} groups. A mixture cannot have "
                f"more components than groups, or more than {_MOST_COMPONENTS}."
            )
        x = np.linalg.qr(sample.x)[0]
        left = sample.z - x @ (x.T @ sample.z)
        if (
            outside := np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(sample.z, axis=0)
        ).any():
            raise FormulaError(
                f"The random effect {listed(np.array(layout.z_names)[outside])} must be a fixed "
                "effect too. Locations are centred, and their mean needs a coefficient."
            )
        between = [
            name
            for name, columns in layout.terms.items()
            if (
                sample.x[:, columns] == sample.by_row(sample.x[sample.offsets[:-1]][:, columns])
            ).all()
        ]
        if (
            most > 1
            and sum(len(layout.terms[name]) for name in between) + most - 1 > sample.n_groups
        ):
            raise DataError(
                f"The term {listed([name for name in between if name != 'Intercept'])} is aliased "
                "with the locations: it already gives nearly every group a level of its own. "
                "Remove it, or use fewer components."
            )

    @property
    def title(self) -> str:
        """The model's name in a summary."""
        return "Finite Mixture of Quantile Regressions"

    @property
    def term_sizes(self) -> list[int]:
        """All the effects are correlated, through their components."""
        k = len(self.design.layout.z_names)
        return [k] if k else []

    def facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Return the model's own lines for the head of a summary."""
        return [("Random Effects", "discrete")] if self.term_sizes else []

    @overload
    def fit(self, q: float = 0.5, **options: Any) -> MixtureResults: ...
    @overload
    def fit(self, q: Sequence[float] | np.ndarray, **options: Any) -> QuantileProcess: ...
    def fit(  # type: ignore[misc]
        self,
        q: Any = 0.5,
        *,
        method: str = "em",
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        n_starts: int = _N_STARTS,
        criterion: str | None = None,
        n_boot: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit the mixture at one quantile or several.

        Parameters
        ----------
        q : float or list of float
        method : {"em"}
        cov_type : str, optional
            For quantiles, ``"bootstrap"``. For M-quantiles also ``"sandwich"``, ``"oakes"``,
            ``"louis"`` and ``"empirical"``; the default is the sandwich where that can be
            trusted, and otherwise the bootstrap. ``"none"`` skips the errors.
        start_params : array, dict or results, optional
            One more start for the search.
        maxiter : int, optional
            The most iterations of one run of EM, by default 1,000.
        n_starts : int
            The random starts for each number of components.
        criterion : {"bic", "aic"}, optional
            In place of the model's.
        seed : int
            Of the random starts and the bootstrap.
        n_jobs : int
            joblib workers for the search, a list of quantiles and the bootstrap.
        n_boot, progress
            As in `LinearQuantileMixed.fit`.

        Returns
        -------
        MixtureResults, or QuantileProcess if `q` is a list
        """
        refuse_unknown(self.fit, unknown)
        chosen = self.method(method)
        check_count("n_starts", n_starts, least=0)
        criterion = criterion or self.specification.criterion
        check_choice("criterion", criterion, ("bic", "aic"))
        if cov_type is None and n_boot is not None:
            cov_type = "bootstrap"
        if self.specification.counts == [1]:
            chosen = replace(chosen, no_start="one component, which needs no search")
        settings = Settings(method, maxiter, n_starts=n_starts, criterion=criterion)
        run = Run(n_boot, seed, n_jobs, progress)
        return self._fit(q, chosen, settings, cov_type, start_params, run)

    def loglike(
        self, params: Any, *, scale: float, locations: Any, masses: Any, q: float = 0.5
    ) -> float:
        """Return the log-likelihood at any parameters. `locations` has a row for each component."""
        check_share("q", q)
        masses = np.asarray(masses, dtype=float)
        k = len(self.design.layout.z_names)
        if not (
            scale > 0
            and masses.min() >= 0
            and abs(masses.sum() - 1) < 1e-6
            and np.size(locations) == len(masses) * k
        ):
            raise OptionError(
                "Give a positive scale, masses that add to one, and a location for each."
            )
        if isinstance(c := self.specification.c, str):
            raise OptionError("loglike() needs a model with a fixed c.")
        locations = np.reshape(np.asarray(locations, dtype=float), (len(masses), k))
        mixture = Mixture(Law(q, c), self._coefficients(params, "params"), locations, masses, scale)
        return mixture.loglike(self.sample)

    def marginal(self, estimates: Estimates, rows: Covariates) -> np.ndarray:
        """Return each row's quantile over the population of groups."""
        (q, c), _, locations, masses, scale = Mixture.of(estimates)
        law = ald(q) if c is None else alid(q, c)
        fixed = self.curve(estimates, rows, np.zeros_like(rows.z))
        nodes = Nodes.of_one_group(locations, masses)
        return marginal.of_line(q, fixed, rows.z, nodes, scale, law.cdf, law.ppf(q))

    def working_law(self, solution: Solution) -> WorkingLaw:
        """Return the working law of a fit at the median, with its classes."""
        mixture = Mixture.of(solution.estimates)
        law = replace(
            super().working_law(solution), locations=mixture.locations, masses=mixture.masses
        )
        if mixture.law.c is None:
            return law
        return replace(law, dispersion=float(alid.var(*mixture.law, scale=mixture.scale)))

    def median_settings(self, like: Settings | None = None) -> Settings:
        """Return the settings of that fit, with the search that `like` had."""
        usual = Settings("em", n_starts=_N_STARTS, criterion=self.specification.criterion)
        return replace(like or usual, maxiter=None, errors=False, oakes=False)

    def draw_effects(self, solution: Solution, rng: np.random.Generator) -> np.ndarray:
        """Draw a component for every group."""
        mixture = Mixture.of(solution.estimates)
        return mixture.locations[
            rng.choice(len(mixture.masses), len(solution.effects), p=mixture.masses)
        ]


class MQuantileMixture(QuantileMixture):
    """A finite mixture of M-quantile regressions, under Huber's loss.

    It takes what `QuantileMixture` takes, and `c` as in `from_formula`.
    """

    kind = "fmmq"
    fits_quantiles = False
    methods = methods_by_name(M_QUANTILE_EM)

    def __init__(self, *arrays: Any, c: float | str = USUAL_C, **options: Any) -> None:
        super().__init__(*arrays, **options)
        self._set_c(c)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, c: float | str = USUAL_C, **options: Any
    ) -> Self:  # type: ignore[override]
        """Make a finite mixture of M-quantile regressions from a formula.

        Parameters
        ----------
        formula : str
        data : DataFrame or other table
        c : float or "estimate"
            Where Huber's loss turns from a parabola to a line, in scales. ``numpy.inf`` gives
            expectiles, and ``"estimate"`` the value that maximizes the likelihood.
        **options
            `n_components` and the rest, as in `fmqr`.
        """
        model = super().from_formula(formula, data, **options)
        cls._set_c(model, c)
        return model

    def _set_c(self, c: float | str) -> None:
        if c != "estimate" and not (isinstance(c, Real) and float(c) >= 1e-3):
            raise OptionError(f"c must be at least 0.001, numpy.inf or 'estimate', not {c!r}.")
        self.specification = replace(self.specification, c=c if isinstance(c, str) else float(c))

    @property
    def title(self) -> str:
        """The model's name in a summary."""
        return "Finite Mixture of M-Quantile Regressions"

    def _errors(self, solution: Solution, cov_type: str) -> Uncertainty:
        uncertainty = super()._errors(solution, cov_type)
        if cov_type not in ANALYTIC or len(Mixture.of(solution.estimates).masses) == 1:
            return uncertainty
        return replace(uncertainty, doubt=self._doubt() or uncertainty.doubt)

    def _doubt(self) -> str | None:
        """Return why the curvature at one maximum does not show how the estimates vary.

        A group's class is often near certain, given the coefficients. Yet a covariate of the groups
        can trade places with the classes, and another sample would put the top on another maximum.
        """
        sample = self.sample
        layout = self.design.layout
        groups = sample.weights.sum() if layout.weighting == "frequency" else sample.n_groups
        names = np.array(layout.x_names)[_varies_between_groups(sample)]
        if len(names) and groups < _GROUPS_PER_ROW * sample.sizes.mean():
            return (
                f"{listed(names, 3)} differs between groups, and so can trade places with the "
                "classes"
            )
        return "there are few groups to place the classes" if groups < _FEW_GROUPS else None

    def _resamples(self, fit: Fit) -> bool:
        """Tell whether the default is the bootstrap. With classes, it is whatever that costs."""
        if len(Mixture.of(fit.solution.estimates).masses) == 1:
            return super()._resamples(fit)
        return fit.uncertainty.doubt is not None

    def draw_response(
        self, solution: Solution, effects: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a response for each row of the sample, given that row's effects."""
        sample = self.rows.sample
        estimates = solution.estimates
        centre = self.curve(estimates, Covariates(sample.x, sample.z, sample.extra), effects)
        return alid.rvs(
            *Mixture.of(estimates).law, loc=centre, scale=estimates.scale, random_state=rng
        )


fmqr = QuantileMixture.from_formula
fmmq = MQuantileMixture.from_formula

"""The results of a fit at one quantile."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from qmix.errors import NotAvailableError, check_choice, check_seed, check_share, warn
from qmix.inference.bootstrap import N_BOOT, Resampling, bootstrap, with_replicates
from qmix.inference.covariance import Uncertainty
from qmix.results import components, notes, prediction, storage, summary
from qmix.results.hypotheses import Hypotheses
from qmix.results.plotting import Plots
from qmix.results.report import Summary
from qmix.solvers.record import Solution

if TYPE_CHECKING:
    from qmix.formula.design import Layout
    from qmix.models.base import GroupedModel


@dataclass(frozen=True)
class Fit:
    """All that a result holds, apart from its model."""

    solution: Solution
    uncertainty: Uncertainty
    settings: Mapping[str, Any]  # The options of `fit` that shape the estimates.
    sensitivity: np.ndarray | None = None  # See `prediction.sensitivity`; kept when rows are not.


class QuantileResults(Hypotheses, Plots, LikelihoodModelResults):
    """The fit of a model at one quantile.

    Every attribute is computed afresh from a frozen record, so changing what one returns changes
    nothing else.

    Attributes
    ----------
    model : GroupedModel
        The model that was fitted.
    """

    def __init__(self, model: GroupedModel, fit: Fit) -> None:
        # The inherited constructor would assign to attributes that are read-only here.
        self.model, self._fit = model, fit

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{type(self).__name__} of {type(self.model).__name__}, q={self.q:g}{state}>"

    @property
    def _layout(self) -> Layout:
        return self.model.design.layout

    def _by_term(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._layout.x_names, copy=True)

    @property
    def use_t(self) -> bool:
        """True: tests and intervals use the t law. For the normal law, see `t_test`."""
        return True

    @property
    def q(self) -> float:
        """The quantile."""
        return self._fit.solution.estimates.q

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._fit.settings["method"]

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._by_term(self._fit.solution.estimates.params)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects, under MixedLM's name."""
        return self.params

    @property
    def scale(self) -> float:
        """The scale of the errors' law. It is not their variance."""
        return self._fit.solution.estimates.scale

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, in the response's units."""
        names = self._layout.z_names
        return pd.DataFrame(self._fit.solution.estimates.cov_re, names, names, copy=True)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances, covariances, correlations and the scale, with errors and 95% intervals."""
        return self._components(0.05)

    def _components(self, alpha: float) -> pd.DataFrame:
        fit, names = self._fit, self._layout.z_names
        pairs = self.model.correlated_pairs()
        return components.table(fit.solution, fit.uncertainty, names, pairs, self.df_resid, alpha)

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """Each group's predicted effects, by its label."""
        names, effects = pd.Index(self._effect_names()), self._fit.solution.effects.copy()
        pairs = zip(self._layout.labels, effects, strict=True)
        return {label: pd.Series(values, index=names) for label, values in pairs}

    @property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """The conditional covariance of each group's effects, by its label."""
        names, covs = pd.Index(self._effect_names()), self._fit.solution.effects_cov.copy()
        pairs = zip(self._layout.labels, covs, strict=True)
        return {label: pd.DataFrame(cov, names, names) for label, cov in pairs}

    def ranef(self) -> pd.DataFrame:
        """Return each group's predicted effects and their conditional standard deviations.

        Returns
        -------
        DataFrame
            A row for each group. Each effect has a column of its name, the posterior mean, and
            one that ends in ``_sd``. Both take the estimates as known.
        """
        names, solution = self._effect_names(), self._fit.solution
        spread = np.sqrt(np.einsum("gii->gi", solution.effects_cov).clip(0))
        columns = [*names, *(f"{name}_sd" for name in names)]
        return pd.DataFrame(np.hstack([solution.effects, spread]), self._layout.labels, columns)

    def _effect_names(self) -> list[str]:
        if not self._layout.z_names:
            raise NotAvailableError("This model has no random effects: it has no bar term.")
        return self._layout.z_names

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates."""
        return self._fit.solution.llf

    @property
    def llf_error(self) -> float:
        """An estimate of the integration error in `llf`."""
        return self._fit.solution.llf_error

    @property
    def df_modelwc(self) -> int:
        """The number of free parameters: fixed effects, covariance and scale."""
        return self._fit.solution.n_free

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t and F tests: groups less the columns constant in them."""
        return self._layout.df

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with n the number of rows."""
        return -2 * self.llf + math.log(self.nobs) * self.df_modelwc

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion, with n the number of rows."""
        return -2 * self.llf + 2 * math.log(math.log(self.nobs)) * self.df_modelwc

    @property
    def nobs(self) -> int:
        """The number of rows used, each as often as a frequency weight says."""
        return round(self._layout.nobs)

    @property
    def n_groups(self) -> int:
        """The number of groups. With no bar term and no ``groups=``, each row is one."""
        return len(self._layout.labels)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for a missing value."""
        return self._layout.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the search ended where it should."""
        return self._fit.solution.convergence.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search went: why it stopped, its counts, and its `trace` as a DataFrame."""
        solution, layout = self._fit.solution, self._layout
        search = solution.convergence
        columns = [
            "objective",
            *layout.x_names,
            *(f"var({name})" for name in layout.z_names),
            "scale",
        ]
        return {
            "converged": search.converged,
            "message": search.reason,
            "iterations": len(search.trace) - 1,
            "evaluations": search.evaluations,
            "llf_error": solution.llf_error,
            "trace": pd.DataFrame(search.trace, columns=columns, copy=True).rename_axis(
                "iteration"
            ),
            "stages": dict(search.stages),
            **copy.deepcopy(dict(solution.details)),
        }

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know. The summary ends with them."""
        return notes.of_fit(self)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of each row used, with its group's effects, on the input's index."""
        return self.predict(level="group")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        fitted = self.fittedvalues
        return pd.Series(self.model.endog - fitted.to_numpy(), index=fitted.index)

    @property
    def cov_type(self) -> str:
        """How the standard errors were estimated."""
        return self._fit.uncertainty.cov_type

    @property
    def cov_params_default(self) -> np.ndarray:
        """The covariance of the fixed effects, as the array that statsmodels looks for."""
        p = len(self._layout.x_names)
        return self._fit.uncertainty.cov[:p, :p].copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_term(np.sqrt(np.diag(self.cov_params_default)))

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects, under MixedLM's name."""
        return self.bse

    @property
    def tvalues(self) -> pd.Series:
        """Each fixed effect over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the t law with `df_resid` degrees of freedom."""
        return self._by_term(2 * stats.t.sf(np.abs(self.tvalues), self.df_resid))

    @property
    def boot_params(self) -> pd.DataFrame:
        """The fixed effects of each bootstrap replicate. A failed one is a row of NaN."""
        if (replicates := self._fit.uncertainty.replicates) is None:
            raise NotAvailableError("These results have no replicates. Call bootstrap() first.")
        names = self._layout.x_names
        return pd.DataFrame(replicates.draws[:, : len(names)], columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05, *, interval: str | None = None) -> pd.DataFrame:
        """Return confidence intervals for the fixed effects.

        Parameters
        ----------
        alpha : float
            One less the level.
        interval : {"normal", "percentile"}, optional
            The estimate plus or minus t times its error, or quantiles of the bootstrap
            replicates. The default is the one given to `bootstrap`, or else ``"normal"``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        check_share("alpha", alpha)
        replicates = self._fit.uncertainty.replicates
        interval = interval or (replicates.interval if replicates else "normal")
        check_choice("interval", interval, ("normal", "percentile"))
        if interval == "percentile":
            return self.boot_params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
        half = stats.t.isf(alpha / 2, self.df_resid) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def bootstrap(
        self,
        n_boot: int = N_BOOT,
        *,
        seed: int = 0,
        n_jobs: int = 1,
        interval: str = "normal",
        progress: bool | None = None,
    ) -> Self:
        """Return new results whose errors come from resampling whole groups.

        Parameters
        ----------
        n_boot : int
            The number of replicates. Percentile intervals want 1,000 or more.
        seed : int
        n_jobs : int
            The number of joblib workers. The numbers do not depend on it.
        interval : {"normal", "percentile"}
            The kind of interval that the new results report everywhere.
        progress : bool, optional
            Whether to show a bar. By default one appears after two seconds, if anyone can see it.
        """
        return bootstrapped([self], Resampling(n_boot, seed, n_jobs, interval, progress))[0]

    def predict(
        self,
        exog: Any = None,
        *,
        level: str = "fixed",
        new_groups: str = "zero",
        groups: Any = None,
        exog_re: Any = None,
    ) -> pd.Series:
        """Predict the quantile.

        Parameters
        ----------
        exog : table or array, optional
            New data: a table for a model with a formula, else the fixed design. By default, the
            rows of the fit. A row with a missing value gives NaN.
        level : {"fixed", "group"}
            With every random effect at zero, or with each group's predicted effects.
        new_groups : {"zero", "raise"}
            What to do at the group level with a group that was not in the fit.
        groups, exog_re : array, optional
            The new rows' groups and random effects' design, for a model made from arrays.

        Returns
        -------
        Series
            On the index of the new data.
        """
        return prediction.locate(self, exog, level, new_groups, groups, exog_re).predicted()

    def get_prediction(
        self,
        exog: Any = None,
        *,
        level: str = "fixed",
        new_groups: str = "zero",
        groups: Any = None,
        exog_re: Any = None,
    ) -> prediction.PredictionResults:
        """Predict the quantile with standard errors. The parameters are those of `predict`."""
        return prediction.locate(self, exog, level, new_groups, groups, exog_re).with_errors()

    def _group_variance(
        self, by_params: np.ndarray, by_effects: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """Return the variance that the estimates' error gives to predictions at the group level."""
        offset = np.einsum("ni,nij->nj", by_effects, prediction.sensitivity(self)[group])
        slopes = by_params - offset * (group >= 0)[:, None]
        return np.einsum("ni,ni->n", slopes @ self.cov_params_default, slopes)

    def simulate(self, seed: int | None = None, *, effects: str = "new") -> pd.Series:
        """Draw a response for each row from the fitted model.

        Parameters
        ----------
        seed : int, optional
            Without one, each call gives another draw.
        effects : {"new", "fitted"}
            Draw new random effects, or keep each group's predicted ones.
        """
        check_choice("effects", effects, ("new", "fitted"))
        if seed is not None:
            check_seed(seed)
        rows, rng, solution = self.model.rows, np.random.default_rng(seed), self._fit.solution
        drawn = self.model.draw_effects(solution, rng) if effects == "new" else solution.effects
        values = self.model.draw_response(solution, rows.sample.by_row(drawn), rng)
        return pd.Series(rows.restore(values), index=rows.index, name=self._layout.response)

    def tidy(self, alpha: float = 0.05, *, effects: str = "fixed") -> pd.DataFrame:
        """Return the estimates as one long table.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        effects : {"fixed", "all"}
            Whether to add the rows of `variance_components`, which have no test.

        Returns
        -------
        DataFrame
            With columns ``q``, ``term``, ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``.
        """
        check_choice("effects", effects, ("fixed", "all"))
        limits = self.conf_int(alpha)
        columns: Sequence[pd.Series] = (
            self.params,
            self.bse,
            self.tvalues,
            self.pvalues,
            limits[0],
            limits[1],
        )
        table = pd.DataFrame(dict(zip(summary.TIDY, columns, strict=True)))
        if effects == "all":
            table = pd.concat([table, self._components(alpha)])
        table = table.rename_axis("term").reset_index()
        table.insert(0, "q", self.q)
        return table

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Return a summary, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        title : str, optional
        """
        return summary.of_fit(self, alpha, title)

    def _facts(self) -> list[tuple[str, str]]:
        """Return the lines of the summary's head that describe this quantile's fit."""
        criteria = {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic, "HQIC": self.hqic}
        return [(name, f"{value:.2f}") for name, value in criteria.items()]

    def _own_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Return the summary's tables after the fixed effects, by their titles."""
        return {"Variance components": self._components(alpha)}

    def remove_data(self) -> None:
        """Drop the rows from these results. The model that made them keeps its own.

        What stays are the estimates, the groups' labels and effects, and what prediction needs.
        """
        if self.model.design.rows is not None:
            self._fit = replace(self._fit, sensitivity=prediction.sensitivity(self))
            self.model = self.model.without_data()

    def save(self, fname: str | PathLike[str], remove_data: bool = False) -> None:
        """Write the results to a file that `qmix.load` opens, in this release and any later one.

        Parameters
        ----------
        fname : path
            It is replaced whole or not at all.
        remove_data : bool
            Whether to leave the rows out of the file. These results keep theirs.
        """
        storage.save(fname, [self], process=False, remove_data=remove_data)

    @classmethod
    def load(cls, fname: str | PathLike[str]) -> Self:
        """Refuse: the inherited method reads pickles, and saved results are not pickles."""
        raise NotAvailableError(f"Open saved results with qmix.load({str(fname)!r}).")


Results = TypeVar("Results", bound=QuantileResults)


def bootstrapped(results: Sequence[Results], options: Resampling) -> list[Results]:
    """Bootstrap the fits of one model at several quantiles, on the same resamples."""
    model, fits = results[0].model, [result._fit for result in results]
    estimates = [fit.solution.estimates for fit in fits]
    frequency = model.design.layout.weighting == "frequency"
    drawn = bootstrap(model.solver(fits[0].settings), model.sample, frequency, estimates, options)
    new = [
        type(result)(model, replace(fit, uncertainty=with_replicates(fit.uncertainty, replicates)))
        for result, fit, replicates in zip(results, fits, drawn, strict=True)
    ]
    for result, replicates in zip(new, drawn, strict=True):
        if replicates.failures:
            warn(f"At q={result.q:g}: {notes.of_failures(replicates)}")
    return new

"""A fit's record, and its estimates and errors as labelled tables."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.records import details_by_name
from qmix.errors import NotAvailableError, check_alpha, check_choice
from qmix.formula.design import Layout
from qmix.results import components
from qmix.results.constant import spans_constant
from qmix.results.protocols import Model
from qmix.results.record import Fit
from qmix.results.smooths.table import df_saved


class Attributes:
    """What can be read from a fit. Each call builds its answer afresh from the frozen record."""

    model: Model
    _fit: Fit
    has_working_law: ClassVar[bool]

    @property
    def record(self) -> Fit:
        """The frozen record from which all else is computed. It is for qmix's own use."""
        return self._fit

    @property
    def _layout(self) -> Layout:
        return self.model.design.layout

    @property
    def _labels(self) -> pd.Index:
        """The groups' labels. Where each row is a group, they are the data's own index."""
        layout = self._layout
        rows = self.model.design.rows
        each_row = layout.group_name is None and len(layout.labels) == layout.n_rows
        return rows.index if each_row and rows else layout.labels

    def _keys(self) -> pd.Index:
        """Return the labels, or places if some labels repeat, since a dict would lose those."""
        return self._labels if self._labels.is_unique else self._layout.labels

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
        return self._fit.settings.method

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
        fit = self._fit
        names = self._layout.z_names
        pairs = self.model.correlated_pairs()
        df = self.component_df()
        return components.table(fit.solution, fit.uncertainty, names, pairs, df, alpha)

    def component_df(self) -> np.ndarray:
        """Return the degrees of freedom of `variance_components`. It is for qmix's own use."""
        own = self._effect_df()
        firsts = [first for first, _ in self.model.correlated_pairs()]
        return np.r_[own, own[firsts], own[firsts], self.df_resid]

    @property
    def _results(self) -> Any:
        """These results. statsmodels' `MICE` looks here for those inside a wrapper."""
        return self

    def _effect_df(self) -> np.ndarray:
        """Return the degrees of freedom of each random effect's variance."""
        return np.full(len(self._layout.z_names), self.df_resid)

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """Each group's predicted effects, by its label."""
        names = pd.Index(self._effect_names())
        effects = self._fit.solution.effects.copy()
        pairs = zip(self._keys(), effects, strict=True)
        return {label: pd.Series(values, index=names) for label, values in pairs}

    @property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """The conditional covariance of each group's effects, by its label."""
        names = pd.Index(self._effect_names())
        covs = self._fit.solution.effects_cov.copy()
        pairs = zip(self._keys(), covs, strict=True)
        return {label: pd.DataFrame(cov, names, names) for label, cov in pairs}

    def ranef(self) -> pd.DataFrame:
        """Return each group's predicted effects and their conditional standard deviations.

        Returns
        -------
        DataFrame
            A row for each group. Each effect has a column of its name, the posterior mean, and
            one that ends in ``_sd``. Both take the estimates as known.
        """
        names = self._effect_names()
        solution = self._fit.solution
        return self._effect_table(self._labels, names, solution.effects, solution.effects_cov)

    @staticmethod
    def _effect_table(
        labels: pd.Index, names: list[str], means: np.ndarray, covs: np.ndarray
    ) -> pd.DataFrame:
        spread = np.sqrt(np.einsum("gii->gi", covs).clip(0))
        columns = [*names, *(f"{name}_sd" for name in names)]
        return pd.DataFrame(np.hstack([means, spread]), labels, columns)

    def _effect_tables(self) -> dict[str, pd.DataFrame]:
        """Return `ranef` for each grouping factor, by its name."""
        return {str(self._layout.group_name): self.ranef()}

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
    def df_modelwc(self) -> float:
        """The number of free parameters: fixed effects, covariance and scale.

        A smooth counts by its effective degrees of freedom, except in deconvolution, whose `llf` is
        that of a first step with no penalty.
        """
        return self._fit.solution.n_free - (df_saved(self._fit) if self.has_working_law else 0)

    @property
    def df_model(self) -> float:
        """The number of fixed effects less one if they span a constant, as in statsmodels.

        The dummies of ``0 + factor`` span one. For a nonlinear model, all fixed effects count.
        """
        return len(self._layout.x_names) - df_saved(self._fit) - self._has_constant()

    def _has_constant(self) -> bool:
        if self._fit.has_constant is not None:
            return self._fit.has_constant
        return self.model.is_linear and spans_constant(self.model.design)

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t and F tests: groups less the columns constant in them."""
        return self._fit.df_resid(self._layout)

    @property
    def df_params(self) -> pd.Series:
        """Each fixed effect's own degrees of freedom. They differ only with several factors."""
        return self._by_term(self._df(np.eye(len(self._layout.x_names))))

    def _df(self, contrasts: np.ndarray) -> np.ndarray:
        return self._fit.df(self._layout, contrasts)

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
        solution = self._fit.solution
        layout = self._layout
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
            **copy.deepcopy(details_by_name(solution)),
        }

    @property
    def cov_type(self) -> str:
        """How the standard errors were estimated."""
        return self._fit.uncertainty.cov_type

    @property
    def cov_params_default(self) -> np.ndarray:
        """The covariance of the fixed effects, as the array that statsmodels looks for."""
        return self._fit.cov_params

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects over `scale`, as statsmodels defines it."""
        names = self._layout.x_names
        return pd.DataFrame(self.cov_params_default, names, names) / self.scale

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_term(np.sqrt(np.diag(self.cov_params_default)))

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects, under MixedLM's name."""
        return self.bse

    @property
    def bse_re(self) -> pd.Series:
        """The standard errors of the effects' variances and covariances."""
        errors = self.variance_components["std_error"]
        return errors[errors.index.str.startswith(("var(", "cov("))].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """Each fixed effect over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the t law with `df_params` degrees of freedom."""
        return self._by_term(2 * stats.t.sf(np.abs(self.tvalues), self.df_params))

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
        check_alpha(alpha)
        replicates = self._fit.uncertainty.replicates
        interval = interval or (replicates.interval if replicates else "normal")
        check_choice("interval", interval, ("normal", "percentile"))
        if interval == "percentile":
            return self.boot_params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
        half = stats.t.isf(alpha / 2, self.df_params) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

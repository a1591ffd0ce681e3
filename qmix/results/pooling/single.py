"""The pool of fits at one quantile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from qmix.errors import DataError, NotAvailableError, OptionError, check_alpha, check_choice
from qmix.inference.quantities import Elementwise
from qmix.results import components
from qmix.results.base import QuantileResults
from qmix.results.compat.members import Summarized
from qmix.results.contrasts.report import Subject
from qmix.results.hypotheses import Hypotheses
from qmix.results.pooling import reports, rules
from qmix.results.pooling.effects import PooledEffects
from qmix.results.prediction import PredictionResults
from qmix.results.record import Fit
from qmix.results.reports import summary
from qmix.results.reports.rendering import Summary
from qmix.results.smooths import table as smooth_table

_REASONS = {
    "Likelihoods of different tables cannot be pooled. Compare nested models by wald_test.": (
        "llf llf_error aic bic hqic"
    ),
    "A class need not be the same from one fit to the next.": (
        "locations masses posterior classes components entropy predict_classes predict_proba"
    ),
    "It would take imputed responses for observed ones.": (
        "forecast centile plot_chart plot_forecast resid"
    ),
    "Use variance_components.": "vcomp vcomp_names",
    "Bootstrap each fit, and then pool them.": "bootstrap boot_params",
    "Save each of the fits, and pool them again after qmix.load().": "save",
}


def refuse(pooled: Any, name: str) -> NoReturn:
    """Say why a pool lacks a member that its fits have."""
    if name.startswith("_") or not hasattr(type(pooled.results[0]), name):
        raise AttributeError(f"{type(pooled).__name__!r} object has no attribute {name!r}")
    reasons = (reason for reason, names in _REASONS.items() if name in names.split())
    reason = next(reasons, "It describes a single imputed table.")
    raise NotAvailableError(f"Pooled results have no {name}. {reason} The fits are in .results.")


def f_test(test: rules.JointTest) -> ContrastResults:
    """Return a test as statsmodels' record."""
    return ContrastResults(F=test.statistic, df_num=test.df_num, df_denom=test.df_denom)


def check_same_rows(predictions: Sequence[pd.Series | pd.DataFrame]) -> None:
    """Refuse to average predictions that are not for the same rows."""
    if not all(each.index.equals(predictions[0].index) for each in predictions):
        raise DataError("The fits do not have the same rows. Give the rows to predict.")


def mean_prediction(predictions: Sequence[Any], logs: bool) -> Any:
    """Return the mean of Series or DataFrames, or with `logs` the geometric one."""
    check_same_rows(predictions)
    if not logs:
        return sum(predictions) / len(predictions)
    with np.errstate(divide="ignore"):
        return np.exp(sum(map(np.log, predictions)) / len(predictions))


class PooledResults(Hypotheses, PooledEffects, Summarized):
    """One model's fits to m imputed tables, at one quantile. `qmix.pool` makes them.

    A member of the fits that has no pooled form raises `NotAvailableError`, with the reason.

    Attributes
    ----------
    model : GroupedModel
        The model, without any table's rows. Its means for ``between()`` are the first table's.
    """

    use_t = True

    def __init__(self, results: Sequence[QuantileResults]) -> None:
        self._fits = tuple(results)
        self.model = results[0].model.without_data()

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<PooledResults of {name}, q={self.q:g}, {self.n_imputations} imputations>"

    def __getattr__(self, name: str) -> NoReturn:
        refuse(self, name)

    @property
    def results(self) -> list[QuantileResults]:
        """The fit to each table."""
        return list(self._fits)

    @property
    def n_imputations(self) -> int:
        """The number of tables, m."""
        return len(self._fits)

    @property
    def q(self) -> float:
        """The quantile."""
        return self._fits[0].q

    @property
    def method(self) -> str:
        """The method of the fits."""
        return self._fits[0].method

    @property
    def converged(self) -> bool:
        """Whether every fit converged. `pool` takes no other."""
        return all(fit.converged for fit in self._fits)

    @property
    def nobs(self) -> int:
        """The number of rows in a table, imputed ones too. If the tables differ, the least."""
        return min(fit.nobs for fit in self._fits)

    @property
    def n_groups(self) -> int:
        """The number of groups, likewise."""
        return min(fit.n_groups for fit in self._fits)

    @property
    def df_model(self) -> float:
        """The number of fixed effects, less one if they span a constant. Smooths' edf average."""
        counts = self._stacked("df_model")
        return float(counts.mean()) if np.ptp(counts) else self._fits[0].df_model

    def _records(self) -> list[Fit]:
        return [fit.record for fit in self._fits]

    def _stacked(self, name: str) -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self._fits])

    def _linear(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each fit's estimates of the contrasts, covariance and degrees of freedom."""
        covs = contrasts @ self._stacked("cov_params_default") @ contrasts.T
        dfs = [fit.record.df(fit.model.design.layout, contrasts) for fit in self._fits]
        return self._stacked("params") @ contrasts.T, covs, np.array(dfs)

    def _combined(self, contrasts: np.ndarray | None = None) -> rules.Combined:
        if contrasts is None:
            contrasts = np.eye(len(self.model.design.layout.x_names))
        estimates, covs, dfs = self._linear(contrasts)
        return rules.combine(estimates, np.einsum("mii->mi", covs), dfs)

    def df_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of each row's combination of the fixed effects."""
        return self._combined(np.atleast_2d(contrasts)).df

    _df = df_contrasts

    def _subjects(self) -> list[Subject]:
        return [Subject([fit]) for fit in self._fits]

    def _df_rules(self) -> list[Elementwise]:
        return [self.df_contrasts]

    def _by_term(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self.model.design.layout.x_names)

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' fixed effects."""
        return self._by_term(self._stacked("params").mean(axis=0))

    fe_params = params

    @property
    def cov_params_default(self) -> np.ndarray:
        """T = U + (1 + 1 / m) B: the mean covariance, plus that of the fits' estimates."""
        return rules.total_cov(self._stacked("params"), self._stacked("cov_params_default"))

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which allow for the imputation."""
        return self._by_term(self._combined().se)

    bse_fe = bse

    @property
    def df_params(self) -> pd.Series:
        """Each fixed effect's degrees of freedom (Barnard and Rubin 1999)."""
        return self._by_term(self._combined().df)

    @property
    def df_resid(self) -> float:
        """The least of `df_params`, for tools that take one number. Tests here take their own."""
        return float(self.df_params.min())

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information, as in R's mice: (r + 2 / (df + 3)) / (r + 1)."""
        return self._by_term(self._combined().fmi)

    @property
    def frac_miss_info(self) -> pd.Series:
        """The share of each variance that imputation adds, as in statsmodels. mice's ``lambda``."""
        return self._by_term(self._combined().missing_share)

    @property
    def tvalues(self) -> pd.Series:
        """Each pooled effect over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t with `df_params` degrees of freedom."""
        return self._by_term(2 * stats.t.sf(self.tvalues.abs(), self.df_params))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return t intervals at level ``1 - alpha``, with the limits in columns 0 and 1."""
        check_alpha(alpha)
        half = self.bse * stats.t.isf(alpha / 2, self.df_params)
        return pd.concat([self.params - half, self.params + half], axis=1)

    @property
    def scale(self) -> float:
        """The mean of the fits' scales."""
        return float(self._stacked("scale").mean())

    @property
    def cov_re(self) -> pd.DataFrame:
        """The mean of the fits' covariances of the random effects."""
        names = self.model.design.layout.z_names
        return pd.DataFrame(self._stacked("cov_re").mean(axis=0), names, names)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Each row of the fits' tables, pooled, with 95% intervals and ``fmi``.

        A component that has no error in some fit, as on a boundary, has none here.
        """
        return self._components(0.05)

    def _components(self, alpha: float) -> pd.DataFrame:
        tables = [fit.variance_components for fit in self._fits]
        names = tables[0].index
        pooled = rules.combine(
            np.array([table["estimate"] for table in tables]),
            np.array([table["std_error"] for table in tables]) ** 2,
            np.array([fit.component_df()[: len(names)] for fit in self._fits]),
        )
        starts = [names.str.startswith(start) for start in ("cov(", "corr(")]
        kinds = np.select(starts, ["free", "correlation"], "positive")
        half = stats.t.isf(alpha / 2, pooled.df) * pooled.se
        limits = components.wald_limits(pooled.estimate, half, kinds)
        values = np.column_stack([pooled.estimate, pooled.se, *limits, pooled.fmi])
        return pd.DataFrame(values, names, [*components.COLUMNS, "fmi"])

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, by D1 with Reiter's (2007) degrees of freedom.

            D1 = Q' U^-1 Q / (k (1 + r)),    r = (1 + 1 / m) trace(B U^-1) / k

        It is an F test, and takes none of statsmodels' other options.
        """
        others = cov_p, invcov, df_constraints
        if any(each is not None for each in others) or use_f is False or not scalar:
            raise OptionError("A pool's joint test is D1, an F test. Give only the hypotheses.")
        matrix, value = self._constraint(r_matrix)
        estimates, covs, dfs = self._linear(matrix)
        if not covs.any():
            raise OptionError("The hypothesis involves no coefficient.")
        return f_test(rules.joint_test(estimates - value.ravel(), covs, float(dfs.min())))

    def _test_of_columns(self, columns: Sequence[int], scalar: bool) -> Any:
        layout = self.model.design.layout
        records = self._records()
        matrix = smooth_table.contrasts_of(layout, records, columns)
        smooths = smooth_table.smooths_within(layout, columns)
        if not (smooths and scalar):
            return self.wald_test(matrix, scalar=scalar)
        estimates, _, dfs = self._linear(matrix)
        covs = np.array([smooth_table.cov_if_flat(each, smooths) for each in records])
        return f_test(rules.joint_test(estimates, matrix @ covs @ matrix.T, float(dfs.min())))

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth curve, with the fits' mean ``edf``, and D1 for its being flat."""
        records = self._records()
        rows = {}
        for smooth in smooth_table.smooths_of(self.model.design.layout):
            edf = np.mean([smooth_table.edf_of(each, smooth) for each in records])
            test = self._test_of_columns(smooth.columns, scalar=True)
            rows[smooth.name] = [edf, test.statistic, test.df_num, float(test.pvalue)]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=smooth_table.COLUMNS)
        return table.rename_axis("term")

    def test_within_between(self, **options: Any) -> pd.DataFrame:
        """Pool `QuantileResults.test_within_between`, whose options it takes."""
        tables = [fit.test_within_between(**options) for fit in self._fits]
        if not all(table.index.equals(tables[0].index) for table in tables):
            raise DataError("The covariates that vary within groups differ between the tables.")
        gaps, errors, dfs = (
            np.array([table[name] for table in tables])
            for name in ("difference", "std_error", "df")
        )
        pooled = rules.combine(gaps, errors**2, dfs)
        statistic = pooled.estimate / pooled.se
        p_value = 2 * stats.t.sf(np.abs(statistic), pooled.df)
        return mean_prediction(tables, logs=False).assign(
            std_error=pooled.se, statistic=statistic, df=pooled.df, p_value=p_value
        )

    def predict(self, exog: Any = None, **options: Any) -> pd.Series:
        """Return the mean of the fits' predictions, which for the count model is geometric.

        The parameters are those of `QuantileResults.predict`. With no new data, each fit predicts
        its own table's rows.
        """
        predictions = [fit.predict(exog, **options) for fit in self._fits]
        return mean_prediction(predictions, self.model.log_link)

    def get_prediction(self, exog: Any = None, **options: Any) -> PredictionResults:
        """Return `predict`, with errors by Rubin's rules for each row."""
        each = [fit.get_prediction(exog, **options) for fit in self._fits]
        logs = self.model.log_link
        predicted = mean_prediction([one.predicted for one in each], logs)
        values = np.array([one.predicted for one in each])
        errors = np.array([one.se for one in each])
        dfs = np.array([one.df for one in each])
        with np.errstate(divide="ignore", invalid="ignore"):
            if logs:
                pooled = rules.combine(np.log(values), (errors / values) ** 2, dfs)
            else:
                pooled = rules.combine(values, errors**2, dfs)
        se = predicted * pooled.se if logs else pd.Series(pooled.se, predicted.index)
        return PredictionResults(predicted, se, pooled.df, logs, None)

    @property
    def notes(self) -> list[str]:
        """What a reader of the pool should know, with the fits' own notes."""
        return reports.notes_of(self._fits, self.frac_miss_info)

    def summary_contents(self, alpha: float = 0.05) -> reports.Contents:
        """Return what a summary shows, before it is laid out. It is for qmix's own use."""
        smooths = self.smooths if self.model.design.layout.smooths else None
        tables = self._fixed(alpha), smooths, self._components(alpha)
        return reports.Contents(self._fits, *tables, self.notes)

    def _fixed(self, alpha: float) -> pd.DataFrame:
        parts = self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        table = pd.concat(parts, axis=1).set_axis(summary.TIDY, axis=1)
        table = table.assign(df=self.df_params, fmi=self.fmi)
        return table[~smooth_table.in_smooths(self.model.design.layout)]

    def tidy(self, alpha: float = 0.05, *, effects: str = "fixed") -> pd.DataFrame:
        """Return the table of `QuantileResults.tidy`, with the columns ``df`` and ``fmi`` too."""
        check_choice("effects", effects, ("fixed", "all"))
        tables = [self._fixed(alpha), *([self._components(alpha)] if effects == "all" else [])]
        table = pd.concat(tables).reset_index(names="term")
        return table.assign(q=self.q)[["q", *table]]

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: summary.Labels = None,
    ) -> Summary:
        """Return a summary. See `QuantileResults.summary`."""
        style = summary.Style(alpha, title, yname, xname)
        return reports.summary_of({self.q: self.summary_contents(alpha)}, style)

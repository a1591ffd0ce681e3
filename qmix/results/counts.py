"""The results of the count model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from qmix.errors import NotAvailableError
from qmix.results import summary
from qmix.results.base import QuantileResults
from qmix.solvers.tweedie import Dispersions, Predictors


class CountResults(QuantileResults):
    """The fit of the count model. `ranef` gives the logs of the subjects' effects."""

    @property
    def llf(self) -> float:
        """Not available: the model is fitted by estimating equations."""
        raise NotAvailableError(
            "This model is fitted by estimating equations, and has no likelihood."
        )

    @property
    def llf_error(self) -> float:
        """Not available, as `llf` is not."""
        return self.llf

    @property
    def mean_params(self) -> pd.Series:
        """The coefficients of the mean model."""
        return self._by_term(self._fit.solution.estimates.auxiliary[:-1])

    @property
    def mean_bse(self) -> pd.Series:
        """Their standard errors under the mean model, whatever the `cov_type`."""
        return self._by_term(np.sqrt(np.diag(self._fit.solution.details["mean_cov"])))

    @property
    def dispersion(self) -> pd.Series:
        """The dispersions: ``subject``, ``observation`` and ``residual``."""
        estimates = self._fit.solution.estimates
        values = [estimates.cov_re[0, 0], estimates.auxiliary[-1], estimates.scale]
        return pd.Series(values, index=Dispersions._fields)

    @property
    def working_correlation(self) -> pd.Series:
        """The correlation of the residuals' signs: by lag, or its one parameter."""
        values, kind = self._fit.solution.details["correlation"], self.model.options["corr"]
        labels = [f"lag {lag + 1}" if kind == "stationary" else kind for lag in range(len(values))]
        return pd.Series(values, index=labels, copy=True)

    @property
    def share_under(self) -> float:
        """The share of the responses that lie under `fittedvalues`."""
        return self._fit.solution.details["share_under"]

    def subject_effects(self) -> pd.DataFrame:
        """Return each subject's multiplicative ``effect``, and its mean squared error ``mse``."""
        effect = np.exp(self._fit.solution.effects[:, 0])
        mse = self._fit.solution.effects_cov[:, 0, 0] * effect**2
        return pd.DataFrame({"effect": effect, "mse": mse}, self._layout.labels)

    def observation_effects(self) -> pd.DataFrame:
        """Return the same for each row. With one level, a row's effect is its subject's."""
        rows, power = self.model.rows, self.model.options["power"]
        found = Predictors.at(
            rows.sample, self.mean_params.to_numpy(), Dispersions(*self.dispersion), power
        )
        values = rows.restore(np.column_stack(found.observations(rows.sample)))
        return pd.DataFrame(values, rows.index, ["effect", "mse"])

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of each row, with its own effect if the model has two levels."""
        return self.predict() * self.observation_effects()["effect"].to_numpy()

    def _components(self, alpha: float) -> pd.DataFrame:
        table = super()._components(alpha)
        return table.drop("scale") if self.model.options["power"] == 1 else table

    def _facts(self) -> list[tuple[str, str]]:
        return [("Share Under Fit", f"{self.share_under:.3f}")]

    def _own_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        beta, se = self.mean_params, self.mean_bse
        half, p_values = (
            stats.t.isf(alpha / 2, self.df_resid) * se,
            2 * stats.t.sf(abs(beta / se), self.df_resid),
        )
        columns = beta, se, beta / se, p_values, beta - half, beta + half
        tables = {
            **super()._own_tables(alpha),
            "Mean model": pd.DataFrame(dict(zip(summary.TIDY, columns, strict=True))).add_prefix(
                "mean: ", axis=0
            ),
            "Dispersion": self.dispersion.to_frame("estimate"),
            "Working correlation": self.working_correlation.to_frame("estimate"),
        }
        return {title: table for title, table in tables.items() if len(table)}

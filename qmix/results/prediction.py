"""Predictions and their standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.records import Estimates
from qmix.core.sample import Covariates
from qmix.errors import OptionError, check_alpha, check_choice, listed, warn
from qmix.formula.arrays import array_rows
from qmix.results.predictor import Predictor

LEVELS = ("fixed", "group", "marginal")
_STEP = 0.05  # Of a numerical derivative, in standard errors.


class PredictionResults:
    """Predicted quantiles, with their uncertainty.

    The intervals are for the quantile, not for a new response.

    Attributes
    ----------
    predicted, se : Series
        The predictions and their standard errors. statsmodels' names `predicted_mean` and
        `se_mean` give the same.
    """

    def __init__(
        self, predicted: pd.Series, se: pd.Series, df: np.ndarray, logs: bool, draws: Any
    ) -> None:
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = se
        self._df = df
        self._logs = logs
        self._draws = draws

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and upper limits at level ``1 - alpha``, shape (rows, 2)."""
        check_alpha(alpha)
        if self._draws is not None:
            return np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        half = (stats.t.isf(alpha / 2, self._df) * self.se.to_numpy())[:, None] * [-1, 1]
        centre = self.predicted.to_numpy()[:, None]
        return centre * np.exp(half / centre) if self._logs else centre + half

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self.predicted.index, ["predicted", "se", "ci_lower", "ci_upper"]
        )


@dataclass(frozen=True)
class Located:
    """Rows to predict, matched with the groups of a fit."""

    predictor: Predictor
    rows: Covariates
    group: np.ndarray | None  # Each row's group. None unless the level is the group's.
    places: np.ndarray  # Where each row goes in the output.
    labels: pd.Index
    marginal: bool = False

    def at(self, predictor: Predictor) -> Located:
        """Return the same rows for another fit of the same model."""
        return replace(self, predictor=predictor)

    def _effects(self) -> np.ndarray:
        effects = self.predictor.fit.solution.effects
        if self.group is None:
            return np.zeros((len(self.rows.x), effects.shape[1]))
        return self.predictor.by_row(effects, self.group)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.labels), np.nan)
        spread[self.places] = values
        return spread

    def _curve(self, estimates: Estimates) -> np.ndarray:
        model = self.predictor.model
        if self.marginal:
            return self._spread(model.marginal(estimates, self.rows))
        return self._spread(model.curve(estimates, self.rows, self._effects()))

    def _marginal_errors(self) -> np.ndarray:
        """Return errors from differences along the principal axes of all the estimates."""
        fit = self.predictor.fit
        estimates = fit.solution.estimates
        cov = fit.uncertainty.cov
        if not np.isfinite(fit.cov_params).all():
            return np.full(len(self.labels), np.nan)
        used = np.diag(cov) > 0  # An estimate with no error, as on a boundary, is held.
        sd = np.sqrt(np.diag(cov)[used])
        centre = estimates.vector()
        values, vectors = np.linalg.eigh(cov[np.ix_(used, used)] / np.outer(sd, sd))
        steps = np.zeros((len(sd), len(centre)))
        steps[:, used] = _STEP * (sd[:, None] * vectors * np.sqrt(values.clip(0))).T
        variance = np.zeros(len(self.labels))
        for step in steps[values > 1e-10]:
            up, down = (self._curve(estimates.with_vector(centre + way)) for way in (step, -step))
            variance += ((up - down) / (2 * _STEP)) ** 2
        return np.sqrt(variance)

    def predicted(self) -> pd.Series:
        """Return the predictions."""
        values = self._curve(self.predictor.fit.solution.estimates)
        if len(lost := self.places[~np.isfinite(values[self.places])]):
            warn(
                f"The curve is infinite or undefined in {len(lost)} of the rows (index "
                f"{listed(self.labels[lost])}). Look for values outside its domain."
            )
        return pd.Series(values, index=self.labels)

    def with_errors(self) -> PredictionResults:
        """Return the predictions with errors by the delta method.

        At the group level the effects add their posterior variance, or for a new group their
        whole variance.
        """
        model = self.predictor.model
        fit = self.predictor.fit
        estimates = fit.solution.estimates
        replicates = fit.uncertainty.replicates
        predicted = self.predicted()
        draws = None
        percentile = replicates is not None and replicates.interval == "percentile"
        if replicates and self.group is None and (percentile or self.marginal):
            drawn = replicates.draws[replicates.succeeded]
            draws = [self._curve(estimates.with_vector(vector)) for vector in drawn] or None
        if not self.marginal:
            errors = self._conditional_errors()
        elif draws and len(draws) > 1:
            # Components change places between replicates, so only the curves can be compared.
            errors = np.std(draws, axis=0, ddof=1)
        else:
            errors = self._marginal_errors()
        se = pd.Series(np.where(np.isfinite(predicted), errors, np.nan), index=self.labels)
        df = self._spread(fit.df(model.design.layout, self.rows.x))
        if self.group is not None:  # There the effects' own error prevails.
            df[:] = fit.df_resid(model.design.layout)
        return PredictionResults(predicted, se, df, model.log_link, draws if percentile else None)

    def _conditional_errors(self) -> np.ndarray:
        predictor = self.predictor
        estimates = predictor.fit.solution.estimates
        by_params, by_effects = predictor.model.slopes(estimates, self.rows, self._effects())
        if self.group is None:
            variance = np.einsum("ni,ni->n", by_params @ predictor.fit.cov_params, by_params)
        else:
            variance = predictor.posterior_variance(by_effects, self.group)
            variance += predictor.estimation_variance(by_params, by_effects, self.group)
        return self._spread(np.sqrt(variance.clip(0)))


def locate(
    predictor: Predictor, data: Any, level: str, new_groups: str, groups: Any, exog_re: Any
) -> Located:
    """Code the rows to predict, and find their groups."""
    check_choice("level", level, LEVELS)
    check_choice("new_groups", new_groups, ("zero", "raise"))
    model = predictor.model
    layout = model.design.layout
    k = len(layout.z_names)
    grouped = level == "group" and k > 0
    marginal = level == "marginal" and (k > 0 or not model.fits_quantiles)
    from_arrays = model.design.coding is None
    for name, value, used in (
        ("groups", groups, grouped),
        ("exog_re", exog_re, grouped or marginal),
    ):
        if value is not None and (data is None or not from_arrays or not used):
            raise OptionError(
                f"{name}= does not apply here. groups= and exog_re= are for new rows at "
                "level='group', and exog_re= also at level='marginal', in a model made from "
                "arrays. With a formula, put the columns in the new data."
            )
    if data is None:
        rows = model.rows
        sample = model.rows.sample
        group = predictor.fitted_groups() if grouped else None
        covariates = Covariates(sample.x, sample.z, sample.extra)
        return Located(predictor, covariates, group, rows.order, rows.index, marginal)
    if from_arrays:
        new = array_rows(layout, data, exog_re, groups, grouped or marginal)
    else:
        new = model.checked_coding().code(data, grouped or marginal, grouped)
    group = predictor.groups_of(new, new_groups) if grouped else None
    covariates = Covariates(new.x, np.zeros((len(new.x), k)) if new.z is None else new.z, new.extra)
    return Located(predictor, covariates, group, np.flatnonzero(new.complete), new.labels, marginal)

"""An adapter for the marginaleffects package. All reliance on its finer points is here."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmix.core.sample import Covariates
from qmix.errors import NotAvailableError, OptionError, needs_extra, warn
from qmix.formula.syntax.text import quoted
from qmix.formula.terms import all_uses, mean_keys
from qmix.results.base import QuantileResults
from qmix.results.pooling.process import PooledProcess
from qmix.results.pooling.single import PooledResults

with needs_extra("marginaleffects", "marginaleffects"):
    from marginaleffects.classes import ModelAbstract, ModelVault

import polars as pl  # marginaleffects needs it, so it is there.

__all__ = ["adapt"]

# marginaleffects refuses data with a column that has the name of one of its own.
_RESERVED = ("rowid", "type", "group", "estimate", "term", "contrast", "statistic")
_WEIGHTS = "fit_weights"  # The column that a weighted fit adds to its data.


def adapt(results: QuantileResults) -> Any:
    """Return a fit in the form that marginaleffects' functions take as their model.

    Its predictions are those of ``results.predict()``: the quantile with every random effect at
    zero, on the scale of the formula's left side. The data of a weighted fit have a column
    ``fit_weights``, for marginaleffects' ``wts=``.

    Parameters
    ----------
    results : QuantileResults
        The fit of a formula at one quantile, with its data.

    Examples
    --------
    >>> marginaleffects.avg_slopes(qmix.marginaleffects.adapt(res), by="arm")
    """
    if isinstance(results, PooledResults | PooledProcess):
        raise NotAvailableError(
            "marginaleffects averages over the rows of one table, and a pool has several. Use "
            "the pool's own adjusted(), get_prediction() or t_test()."
        )
    if not isinstance(results, QuantileResults):
        raise OptionError(
            "adapt() takes a qmix fit at one quantile. Of a process, pass process[q]."
        )
    if results.model.design.coding is None:
        raise NotAvailableError("marginaleffects needs a model that was made from a formula.")
    rows = results.model.rows
    assert rows.frame is not None
    weights = rows.restore(rows.sample.overall_weights())
    if not np.ptp(weights):
        return _Adapter(results, rows.frame)
    name = _WEIGHTS
    while name in rows.frame:
        name += "_"
    warn(
        "The fit is weighted, but marginaleffects counts every row alike. To average as "
        f"get_margeff() does, pass it wts={name!r}."
    )
    return _Adapter(results, rows.frame.assign(**{name: weights}))


class _Adapter(ModelAbstract):
    """What marginaleffects asks of a model. It reads any other member from the results."""

    def __init__(self, results: QuantileResults, frame: pd.DataFrame) -> None:
        coding = results.model.checked_coding()
        texts = [matrix.text for matrix in coding.fixed]
        needed = coding.variables(effects=False)
        keys = mean_keys(texts, coding.scope)
        predictors = [name for name in needed if name not in keys]
        kept = [name for name in frame if name in needed or name not in _RESERVED]
        response = results.model.design.layout.response
        vault = ModelVault(
            coef=results.params.to_numpy(),
            coefnames=results.params.index.to_numpy(),
            # It is read only for its variables, by a parser that knows no bar terms or curves.
            formula=f"response ~ {' + '.join(map(quoted, predictors)) or 1}",
            modeldata=pl.DataFrame([_column(frame[name]) for name in kept]),
            package="qmix",
            variable_names=[response, *predictors],
        )
        labels = {*all_uses(texts).as_labels, *keys, *all_uses(coding.group).bare - {*needed}}
        labels |= {name for name in kept if frame[name].dtype == "category"}
        vault.variables_type = {name: _kind(frame[name], name in labels) for name in kept}
        super().__init__(results, vault)

    def validation(self) -> None:
        """Leave out the checks of the data, which would refuse numbers that name levels.

        The fit has checked them. In marginaleffects 0.6 that step also fails under polars 2.
        """
        self.validate_coef()
        self.validate_response_name()

    def get_vcov(self, vcov: Any = True) -> np.ndarray | None:
        if not isinstance(vcov, bool):
            raise OptionError(
                f"vcov={vcov!r} is not available. Choose the errors by cov_type= in fit(), or by "
                "bootstrap(), and leave vcov=True."
            )
        return self.model.cov_params_default if vcov else None

    def get_df(self) -> float:
        return self.df_resid

    @property
    def df_resid(self) -> float:
        """The one number for all of marginaleffects' tests. With several factors, the least."""
        return float(self.model.df_params.min())

    def get_exog(self, newdata: pl.DataFrame) -> np.ndarray:
        """Return the design, and after it any offset and a curve's other columns."""
        coding = self.model.model.checked_coding()
        needed = [name for name in coding.variables(effects=False) if name in newdata.columns]
        table = pd.DataFrame({name: newdata[name].to_numpy() for name in needed})
        new = coding.code(table.reindex(range(newdata.height)), False, False)
        columns = np.column_stack([new.x, *(new.extra[name] for name in coding.extra)])
        exog = np.full((newdata.height, columns.shape[1]), np.nan)
        exog[new.complete] = columns
        return exog

    def get_predict(self, params: np.ndarray, newdata: np.ndarray) -> pl.DataFrame:
        model = self.model.model
        estimates = replace(self.model.record.solution.estimates, params=np.asarray(params))
        x, others = np.hsplit(newdata, [len(params)])
        extra = dict(zip(model.design.coding.extra, others.T, strict=True))
        zeros = np.zeros((len(x), len(estimates.cov_re)))
        curve = model.curve(estimates, Covariates(x, zeros, extra), zeros)
        return pl.DataFrame({"rowid": np.arange(len(x), dtype=np.int32), "estimate": curve})


def _column(column: pd.Series) -> pl.Series:
    """Return a column for polars. Text must be an Enum, whose first level is the reference."""
    values = pd.Series(column.to_numpy()).infer_objects()
    if pd.api.types.infer_dtype(values) != "string":
        return pl.Series(str(column.name), values.to_numpy())
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    return pl.Series(str(column.name), values.tolist(), pl.Enum(list(levels)))


def _kind(column: pd.Series, is_label: bool) -> str:
    """Return a variable's type, in marginaleffects' words. It decides between slope and step."""
    if column.dtype == bool:
        return "boolean"
    if is_label or not pd.api.types.is_numeric_dtype(column):
        return "character"
    return "binary" if column.isin([0, 1]).all() else "numeric"

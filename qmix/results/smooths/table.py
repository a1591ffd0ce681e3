"""Each smooth's effective degrees of freedom and test, and what a reader must be told of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.smooths import Smooth
from qmix.errors import NotAvailableError
from qmix.formula.design import Layout
from qmix.inference.bootstrap import cov_without_bias
from qmix.results.record import Fit

COLUMNS = ["edf", "statistic", "df", "p_value"]
_CROWDED = 0.85  # Of a smooth's columns. With more degrees of freedom, it is held in by its basis.
_ROUNDING_UP = 0.05  # Degrees of freedom this far past a whole number get one more axis.


def smooths_of(layout: Layout) -> list[Smooth]:
    """Return a model's smooths, or say that it has none."""
    if not layout.smooths:
        raise NotAvailableError("This model has no smooth term. Write one as s(t).")
    return layout.smooths


def in_smooths(layout: Layout) -> np.ndarray:
    """Tell which fixed effects are a smooth's."""
    columns = [column for smooth in layout.smooths or () for column in smooth.columns]
    return np.isin(np.arange(len(layout.x_names)), columns)


def edf_of(fit: Fit, smooth: Smooth) -> float:
    """Return a smooth's effective degrees of freedom, of which a straight line has one."""
    assert fit.solution.smoothing is not None
    return float(fit.solution.smoothing.edf[smooth.columns].sum())


def df_saved(fit: Fit) -> float:
    """Return how many fewer degrees of freedom the fixed effects use than they are in number."""
    smoothing = fit.solution.smoothing
    return 0 if smoothing is None else float((1 - smoothing.edf).sum())


def cov_if_flat(fit: Fit, smooths: Sequence[Smooth]) -> np.ndarray:
    """Return the covariance by which to test that these smooths are flat.

    Where the user fixed the df, the bias grows with the very bends that the test looks for, and
    would hide them. A flat curve has no bias, so it is left out.
    """
    fixed = [column for each in smooths if each.df is not None for column in each.bends]
    if not fixed:
        return fit.cov_params
    smoothing = fit.solution.smoothing
    assert smoothing is not None
    is_fixed = np.isin(np.flatnonzero(smoothing.penalty), fixed)
    return cov_without_bias(fit.uncertainty, smoothing.bias * is_fixed[:, None])


def smooths_within(layout: Layout, columns: Sequence[int]) -> list[Smooth]:
    """Return the smooths whose columns are all among these."""
    return [each for each in layout.smooths or () if set(each.columns) <= set(columns)]


def axes_to_test(fits: Sequence[Fit], smooth: Smooth) -> np.ndarray:
    """Return rows of contrasts: the combinations of a smooth's coefficients that it leaves free.

    A Wald test of all the coefficients would spend its degrees of freedom on those that the penalty
    holds at zero. As in Wood (2013), it takes the principal axes of the curve's covariance, as many
    as the curve has effective degrees of freedom, rounded up.
    """
    own = np.ix_(smooth.columns, smooth.columns)
    cov = np.mean([cov_if_flat(fit, [smooth])[own] for fit in fits], axis=0)
    edf = max(edf_of(fit, smooth) for fit in fits)
    if not np.isfinite(cov.sum() + edf):
        raise NotAvailableError("These results have no standard errors to test with.")
    count = max(int(np.ceil(edf - _ROUNDING_UP)), 1)
    contrasts = np.zeros((count, len(fits[0].cov_params)))
    contrasts[:, smooth.columns] = np.linalg.eigh(cov)[1].T[-count:]
    return contrasts


def contrasts_of(layout: Layout, fits: Sequence[Fit], columns: Sequence[int]) -> np.ndarray:
    """Return the contrasts that test these columns. A whole smooth's give way to its axes."""
    whole = smooths_within(layout, columns)
    replaced = {column for smooth in whole for column in smooth.columns}
    plain = np.eye(len(layout.x_names))[[each for each in columns if each not in replaced]]
    return np.vstack([plain, *(axes_to_test(fits, smooth) for smooth in whole)])


def table(layout: Layout, fit: Fit) -> pd.DataFrame:
    """Return a row of `COLUMNS` for each smooth."""
    rows = {
        each.name: [edf_of(fit, each), *_test(layout, fit, each)] for each in smooths_of(layout)
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS).rename_axis("term")


def _test(layout: Layout, fit: Fit, smooth: Smooth) -> tuple[float, float, float]:
    """Return the F statistic, its numerator's degrees of freedom and its p-value."""
    try:
        contrasts = axes_to_test([fit], smooth)
    except NotAvailableError:
        return np.nan, np.nan, np.nan
    variances = np.einsum("ai,ai->a", contrasts @ cov_if_flat(fit, [smooth]), contrasts)
    statistic = float(np.mean((contrasts @ fit.solution.estimates.params) ** 2 / variances))
    p_value = stats.f.sf(statistic, len(contrasts), fit.df(layout, contrasts).min())
    return statistic, len(contrasts), float(p_value)


def notes_on(layout: Layout, fit: Fit) -> list[str]:
    """Say where a smooth has used nearly all of its basis, and could have had a larger one."""
    return [
        f"{smooth.name} uses nearly all of its {len(smooth.columns)} columns, so its k may be too "
        f"small for the curve. Try k={k}."
        for smooth in layout.smooths or ()
        if (k := smooth.larger_k(2)) and edf_of(fit, smooth) > _CROWDED * len(smooth.columns)
    ]

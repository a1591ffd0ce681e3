"""QuantReg's standard errors, from one kernel estimate of the errors' density at the quantile."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from qmix.core.records import Estimates
from qmix.core.sample import Sample
from qmix.errors import NotAvailableError
from qmix.formula.design import Design

KERNELS = ("epa", "biw", "cos", "gau", "par")
RULES = {"hsheather": "hall_sheather", "bofinger": "bofinger", "chamberlain": "chamberlain"}
USUAL_KERNEL = "epa"
USUAL_RULE = "hsheather"
_NORMAL_IQR = 1.34  # In standard deviations, rounded as in Stata and statsmodels.
_ON_THE_FIT = 1e-7  # Of the residuals' mean size. A smaller one is zero but for rounding.


class Density(NamedTuple):
    """A kernel estimate at the quantile."""

    sparsity: float  # One over the density.
    bandwidth: float


def applies(design: Design) -> bool:
    """Tell whether the rows are independent and have no weights."""
    layout = design.layout
    weighted = layout.weighting is not None or layout.row_weighting is not None
    return layout.group_name is None and not layout.z_names and not weighted


def estimate(sample: Sample, estimates: Estimates, kernel: str, rule: str) -> Density:
    """Estimate the sparsity from the residuals e, with the rule's width d among the quantiles.

    h = min(sd(y), IQR(e) / 1.34) (Phi^-1(q + d) - Phi^-1(q - d)),    s = n h / sum K(e / h)
    """
    # Here, so that a bootstrap's workers need not import statsmodels.
    from statsmodels.regression import quantile_regression

    q = estimates.q
    resid = sample.y - sample.x @ estimates.params
    half = getattr(quantile_regression, RULES[rule])(len(resid), q)
    spread = min(sample.y.std(), stats.iqr(resid) / _NORMAL_IQR)
    width = spread * (stats.norm.ppf(q + half) - stats.norm.ppf(q - half))
    if not 0 < width < np.inf:
        raise NotAvailableError(
            f"At q={q:g}, bandwidth={rule!r} finds no width: it needs more rows beyond the "
            "quantile, and residuals that are not mostly tied. Use the default standard errors."
        )
    density = quantile_regression.kernels[kernel](resid / width).mean() / width
    return Density(float(1 / density), float(width))


def covariance(sample: Sample, estimates: Estimates, sparsity: float, iid: bool) -> np.ndarray:
    """Return s^2 (X'X)^-1 X' D X (X'X)^-1.

    D is q (1 - q) if `iid`. Otherwise it is q^2 over the fit, and (1 - q)^2 on or under it.
    """
    q = estimates.q
    resid = sample.y - sample.x @ estimates.params
    over = resid > _ON_THE_FIT * np.abs(resid).mean()
    squares = q * (1 - q) if iid else np.where(over, q, 1 - q) ** 2
    basis, triangle = np.linalg.qr(sample.x)
    solved = np.linalg.solve(triangle, basis.T)
    return sparsity**2 * (solved * squares) @ solved.T

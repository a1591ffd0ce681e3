"""The table of variance components."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from qmix.core.records import Solution
from qmix.errors import check_alpha
from qmix.inference.covariance import Uncertainty

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
AT_ONE = 1 - 1e-6  # A correlation this large is on the boundary.


def correlation(cov: np.ndarray) -> np.ndarray:
    """Return the correlations of one covariance or a stack, with NaN where a variance is zero."""
    sd = np.sqrt(np.einsum("...ii->...i", cov))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (cov / sd[..., None] / sd[..., None, :]).clip(-1, 1)


def table(
    solution: Solution,
    uncertainty: Uncertainty,
    names: Sequence[str],
    pairs: Sequence[tuple[int, int]],
    df: np.ndarray,
    alpha: float,
) -> pd.DataFrame:
    """Return each component with its error and interval.

    A component on the boundary has no normal approximation, and one that the design leaves open
    has no error at all. Both get NaN, except that the bootstrap serves the first.
    """
    check_alpha(alpha)
    estimates = solution.estimates
    k = len(names)
    p = len(solution.estimates.params)
    labels = [f"var({name})" for name in names]
    labels += [f"{kind}({names[i]}, {names[j]})" for kind in ("cov", "corr") for i, j in pairs]
    rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
    kinds = np.repeat(
        ["positive", "free", "correlation", "positive"], [k, len(pairs), len(pairs), 1]
    )

    def listed(vectors: np.ndarray) -> np.ndarray:
        cov = vectors[:, p : p + k * k].reshape(len(vectors), k, k)
        parts = np.einsum("nii->ni", cov), cov[:, rows, columns], correlation(cov)[:, rows, columns]
        return np.hstack([*parts, vectors[:, p + k * k, None]])

    values = listed(estimates.vector()[None])[0]
    if (replicates := uncertainty.replicates) is not None:
        draws = pd.DataFrame(listed(replicates.draws))
        errors = draws.std().to_numpy(copy=True)
    else:
        errors = _delta_errors(estimates.cov_re, uncertainty.cov[p:, p:], pairs)
    limits = wald_limits(values, stats.t.isf(alpha / 2, df) * errors, kinds)
    if replicates is not None and replicates.interval == "percentile":
        limits = draws.quantile([alpha / 2, 1 - alpha / 2]).to_numpy(copy=True)
    if (open_ := solution.undetermined) is not None:
        own = np.diag(open_)
        mask = np.r_[
            own, open_[rows, columns], open_[rows, columns] | own[rows] | own[columns], False
        ]
        errors[mask] = np.nan
        limits[:, mask] = np.nan
    return pd.DataFrame(np.column_stack([values, errors, *limits]), [*labels, "scale"], COLUMNS)


def _delta_errors(
    cov_re: np.ndarray, cov: np.ndarray, pairs: Sequence[tuple[int, int]]
) -> np.ndarray:
    """Return standard errors, given the covariance of the flattened `cov_re` and the scale."""
    k = len(cov_re)
    corr = correlation(cov_re)
    variances = np.diag(cov)[: k * k].reshape(k, k)
    variances = np.where(np.isnan(corr), np.nan, variances)
    of_corr = np.full(len(pairs), np.nan)
    for place, (i, j) in enumerate(pairs):
        if abs(corr[i, j]) < AT_ONE:
            used = [i * k + j, i * k + i, j * k + j]
            own = np.array([cov_re[i, i], cov_re[j, j]])
            slope = np.r_[1 / np.sqrt(own.prod()), -corr[i, j] / (2 * own)]
            of_corr[place] = slope @ cov[np.ix_(used, used)] @ slope
    squares = np.r_[
        np.diag(variances), [variances[pair] for pair in pairs], of_corr, cov[k * k, k * k]
    ]
    return np.sqrt(np.where(squares > 0, squares, np.nan))


def wald_limits(values: np.ndarray, half: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return limits, shape (2, n), symmetric on a scale on which the estimate is near normal."""
    signed = np.array([[-1.0], [1.0]]) * half
    with np.errstate(all="ignore"):
        relative = signed / values
        # Near zero the log scale would give absurd upper limits; the root's scale does not.
        root = (np.sqrt(values) * (1 + relative / 2)).clip(0) ** 2
        positive = np.where(np.abs(relative) < 2, values * np.exp(relative), root)
        fisher = np.tanh(np.arctanh(values) + signed / (1 - values**2))
    fisher[:, ~(np.abs(values) < AT_ONE)] = np.nan
    return np.select(
        [kinds == "positive", kinds == "correlation"], [positive, fisher], values + signed
    )

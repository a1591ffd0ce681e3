"""Rubin's (1987) rules, on arrays. Imputation k of m gives the estimate Q_k with variance U_k."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LEAST_DF = 1.0  # Where nearly all information is missing, the formula falls towards zero.


@dataclass(frozen=True)
class Combined:
    """Estimates that are pooled one by one.

    Attributes
    ----------
    estimate : ndarray
        The mean of the Q_k.
    within : ndarray
        U, the mean of the U_k.
    added : ndarray
        (1 + 1 / m) B, with B the variance of the Q_k.
    complete_df : ndarray
        The degrees of freedom that there would be with no value missing.
    m : int
    """

    estimate: np.ndarray
    within: np.ndarray
    added: np.ndarray
    complete_df: np.ndarray
    m: int

    @property
    def se(self) -> np.ndarray:
        """The root of the total variance, T = U + (1 + 1 / m) B."""
        return np.sqrt(self.within + self.added)

    @property
    def missing_share(self) -> np.ndarray:
        """The share of the variance that comes from imputation, lambda = (1 + 1 / m) B / T."""
        total = self.within + self.added
        return self.added / np.where(total == 0, 1.0, total)

    @property
    def df(self) -> np.ndarray:
        """Barnard and Rubin's (1999) degrees of freedom.

        1 / df = lambda^2 / (m - 1) + 1 / ((1 - lambda) nu (nu + 1) / (nu + 3))
        """
        share = self.missing_share
        observed = (1 - share) * _shrunk(self.complete_df)
        return np.maximum(observed / (1 + observed * share**2 / (self.m - 1)), _LEAST_DF)

    @property
    def fmi(self) -> np.ndarray:
        """The fraction of missing information, lambda + 2 (1 - lambda) / (df + 3)."""
        share = self.missing_share
        return share + 2 * (1 - share) / (self.df + 3)


def _shrunk(complete_df: np.ndarray | float) -> np.ndarray | float:
    return complete_df * (complete_df + 1) / (complete_df + 3)


def combine(estimates: np.ndarray, variances: np.ndarray, complete_df: np.ndarray) -> Combined:
    """Pool arrays of shape (m, n). Each estimate takes the least of its m degrees of freedom."""
    m = len(estimates)
    added = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    least = complete_df.min(axis=0)
    return Combined(estimates.mean(axis=0), variances.mean(axis=0), added, least, m)


def added_cov(estimates: np.ndarray) -> np.ndarray:
    """Return (1 + 1 / m) B, with B the covariance of the m rows of `estimates`."""
    return (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates, rowvar=False))


def total_cov(estimates: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Return T = U + (1 + 1 / m) B, from arrays of shapes (m, n) and (m, n, n)."""
    return covs.mean(axis=0) + added_cov(estimates)


class JointTest(NamedTuple):
    """An F statistic, with its degrees of freedom."""

    statistic: float
    df_num: int
    df_denom: float


def joint_test(estimates: np.ndarray, covs: np.ndarray, complete_df: float) -> JointTest:
    """Test that k estimates are all zero, by D1 of Li, Raghunathan and Rubin (1991).

        D1 = Q' U^-1 Q / (k (1 + r)),    r = (1 + 1 / m) trace(B U^-1) / k

    A few imputations cannot estimate all of B, so it is taken to be proportional to U. A single
    estimate gets the square of its t test.
    """
    m = len(estimates)
    mean = estimates.mean(axis=0)
    within = covs.mean(axis=0)
    sd = np.sqrt(np.diag(within))
    units = np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)  # So that the rank is free of the units.
    inverse = np.linalg.pinv(within / units, hermitian=True) / units
    k = int(np.linalg.matrix_rank(within / units, hermitian=True))
    increase = float(np.trace(added_cov(estimates) @ inverse)) / k
    statistic = float(mean @ inverse @ mean) / (k * (1 + increase))
    return JointTest(statistic, k, _joint_df(k, m, increase, complete_df))


def _joint_df(k: int, m: int, increase: float, complete_df: float) -> float:
    """Return Reiter's (2007) degrees of freedom for D1, where they exist.

    They need k (m - 1) > 4, and enough complete-data degrees of freedom. Otherwise, and for k = 1,
    Barnard and Rubin's formula serves, with (k + 1) (m - 1) / 2 of Li and others for m - 1.
    """
    t = k * (m - 1)
    shrunk = float(_shrunk(complete_df))
    if k > 1 and t > 4:
        a = increase * t / (t - 2)
        two = shrunk - 2 * (1 + a)
        four = shrunk - 4 * (1 + a)
        if four > 0:
            terms = (
                two / ((1 + a) ** 2 * four),
                8 * two / ((1 + a) * four**2),
                4 / ((1 + a) * four),
                4 / (four * two),
                16 * two / four**3,
                8 / four**2,
            )
            return 4 + 1 / (1 / four + a**2 * sum(terms) / (t - 4))
    share = increase / (1 + increase)
    between_df = (k + 1) * (m - 1) / 2
    return max(1 / (share**2 / between_df + 1 / ((1 - share) * shrunk)), _LEAST_DF)

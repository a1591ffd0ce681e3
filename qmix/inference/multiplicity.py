"""P-values and intervals that allow for the number of comparisons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

# Each adjustment's name for a reader, and statsmodels' name for it.
_STEPWISE = {
    "holm": ("Holm's method", "holm"),
    "hochberg": ("Hochberg's method", "simes-hochberg"),
    "fdr": ("Benjamini and Hochberg's false discovery rate", "fdr_bh"),
}
_SINGLE_STEP = {
    "bonferroni": "Bonferroni's method",
    "sidak": "Sidak's method",
    "tukey": "Tukey's method",
}
ADJUSTMENTS = ("none", *_STEPWISE, *_SINGLE_STEP)


@dataclass(frozen=True)
class Family:
    """Comparisons that are adjusted together.

    With k of them, and for Tukey's method all the pairs of n levels, an adjusted p-value is

        bonferroni:  min(1, k p)
        sidak:       1 - (1 - p)^k
        tukey:       P(Q(n, df) > sqrt(2) |t|),    with Q the studentized range

    The stepwise methods have no intervals of their own, and take Bonferroni's.
    """

    method: str
    size: int
    n_levels: int = 2

    @property
    def adjusts(self) -> bool:
        """Whether it changes anything."""
        return self.method != "none" and self.size > 1

    @property
    def description(self) -> str:
        """What is adjusted and how, as the start of a sentence."""
        if self.method in _SINGLE_STEP:
            return f"P-values and intervals are adjusted by {_SINGLE_STEP[self.method]}"
        name = _STEPWISE[self.method][0]
        return f"P-values are adjusted by {name}, and intervals by Bonferroni's,"

    def pvalues(self, tvalues: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return the adjusted two-sided p-values of one family's statistics."""
        plain = 2 * stats.t.sf(np.abs(tvalues), df)
        if not self.adjusts:
            return plain
        known = np.isfinite(plain)
        plain = np.where(known, plain, 1.0)  # A comparison with no test still counts as one.
        if self.method == "tukey":
            ranges = np.sqrt(2) * np.abs(np.where(known, tvalues, 0.0))
            # The integral has no accuracy far in the tail, where these two bounds are close.
            tail = stats.studentized_range.sf(ranges, self.n_levels, df)
            adjusted = tail.clip(plain, self.size * plain)
        else:
            method = _STEPWISE[self.method][1] if self.method in _STEPWISE else self.method
            with np.errstate(divide="ignore"):  # Sidak's takes the log of 1 - p.
                adjusted = multipletests(plain, method=method)[1]
        return np.where(known, adjusted, np.nan)

    def alpha_of_each(self, alpha: float, df: np.ndarray) -> np.ndarray:
        """Return one less the level that each interval needs, for all to hold at ``1 - alpha``."""
        if not self.adjusts:
            return np.full(len(df), alpha)
        if self.method == "tukey":
            return np.array([_tukey_alpha(alpha, self.n_levels, float(each)) for each in df])
        sidak = -np.expm1(np.log1p(-alpha) / self.size)
        return np.full(len(df), sidak if self.method == "sidak" else alpha / self.size)


@lru_cache(maxsize=1024)  # Each is the root of a double integral.
def _tukey_alpha(alpha: float, n_levels: int, df: float) -> float:
    critical = stats.studentized_range.isf(alpha, n_levels, df) / np.sqrt(2)
    return float(2 * stats.t.sf(critical, df))

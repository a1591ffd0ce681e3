"""The laws of new responses, each given by its quantiles at a grid of levels.

Between the levels a quantile is linear in the normal score. Beyond them it is linear in the logit,
so the tails are exponential: heavier than a normal's, as real ones are. Quantiles and centiles read
the same line, and so each undoes the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.inference.forecasts.response import Response

_TAIL_KNOTS = 3  # A tail's slope is that across this many of the last steps of the grid.
_LEAST_SLOPE = 1e-9  # In spreads. It keeps the line rising where knots are tied.


class Predictive(NamedTuple):
    """On the latent scale, row i has the quantile ``centre[i] + scale[i] * knots[i, l]``."""

    response: Response
    centre: np.ndarray
    scale: np.ndarray
    knots: np.ndarray  # (rows, levels), not falling along a row.
    levels: np.ndarray

    def _tail_slope(self, end: int) -> np.ndarray:
        """Return the slope in the logit beyond the first level (0) or the last (-1)."""
        steps = min(_TAIL_KNOTS, len(self.levels) // 2)
        inner = end - steps if end else steps
        logits = special.logit(self.levels)
        slope = (self.knots[:, inner] - self.knots[:, end]) / (logits[inner] - logits[end])
        return np.maximum(slope, _LEAST_SLOPE)

    def quantile(self, q: float) -> np.ndarray:
        """Return each row's q-th quantile."""
        if self.levels[0] <= q <= self.levels[-1]:
            scores = special.ndtri(self.levels)
            left = min(int(self.levels.searchsorted(q, "right")), len(scores) - 1) - 1
            part = (special.ndtri(q) - scores[left]) / (scores[left + 1] - scores[left])
            error = self.knots[:, left] + part * (self.knots[:, left + 1] - self.knots[:, left])
        else:
            end = 0 if q < self.levels[0] else -1
            beyond = special.logit(q) - special.logit(self.levels[end])
            error = self.knots[:, end] + beyond * self._tail_slope(end)
        value = self.response.observed(self.centre + self.scale * error)
        return self._nearest_mid_rank(value, q) if self.response.whole else value

    def _nearest_mid_rank(self, count: np.ndarray, q: float) -> np.ndarray:
        """Move each count to a neighbour whose mid-rank is nearer to q.

        The least count with P(Y <= y) >= q is zero wherever zeros are common, and then far fewer
        than a share q are under it, with ties as half.
        """
        with np.errstate(divide="ignore"):
            edges = np.log((count + np.arange(-1, 3)[:, None]).clip(0))
        under = special.ndtr([self._score(edge) for edge in edges])
        miss = np.abs((under[:-1] + under[1:]) / 2 - q)
        miss[0, count == 0] = np.inf
        return count + miss.argmin(axis=0) - 1

    def chance_under(self, y: np.ndarray, reach: np.ndarray, q: float) -> np.ndarray:
        """Return the chance that a latent response is under its quantile, given its interval.

        (q - F(low)) / (F(high) - F(low)), held between zero and one
        """
        low, high = (special.ndtr(self._score(end)) for end in self.response.interval(y, reach))
        return np.divide(q - low, high - low, out=1.0 * (q > low), where=high > low).clip(0, 1)

    def z(self, y: np.ndarray, reach: np.ndarray | None = None) -> np.ndarray:
        """Return the normal score of each response's mid-rank, (P(Y < y) + P(Y <= y)) / 2."""
        low, high = self.response.interval(y, reach)
        scores = self._score(low)
        wide = low < high
        if wide.any():
            upper = self._score(high)[wide]
            side = np.where(scores[wide] > -upper, -1.0, 1.0)  # Where the CDF keeps its digits.
            both = np.logaddexp(
                special.log_ndtr(side * scores[wide]), special.log_ndtr(side * upper)
            )
            scores[wide] = side * special.ndtri_exp(both - np.log(2))
        return scores

    def _score(self, latent: np.ndarray) -> np.ndarray:
        """Return the normal score of the CDF at each latent value."""
        error = (latent - self.centre) / self.scale
        scores = special.ndtri(self.levels)
        rows = np.arange(len(error))
        under = (self.knots < error[:, None]).sum(axis=1)
        left = (under - 1).clip(0, len(scores) - 2)
        step = np.maximum(self.knots[rows, left + 1] - self.knots[rows, left], _LEAST_SLOPE)
        score = scores[left] + (error - self.knots[rows, left]) / step * np.diff(scores)[left]
        for end, side, beyond in ((0, 1, under == 0), (-1, -1, under == len(scores))):
            distance = (error - self.knots[:, end])[beyond] / self._tail_slope(end)[beyond]
            logit = special.logit(self.levels[end]) + distance
            score[beyond] = side * special.ndtri_exp(special.log_expit(side * logit))
        return score

"""The range of the response, and the latent scale on which its law is calibrated.

A response stands for an interval of a latent one. For most it is a point. A value at a limit stands
for all beyond it, and a count y for log(y) to log(y + 1).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmix.solvers.shared.piles import LEAST_SHARE, fractions, least_amount

_LEAST_PILE = 5  # Rows. Fewer may tie by chance.
_FEW = 5  # A mean of this many responses is no one's own.
_MOST_TYPICAL = 50
_CEILINGS = (1.0, 100.0)  # Of proportions and percentages.
_NEAR_CEILING = 0.95  # Of the ceiling. Above this, at least the next two must crowd.
_CROWD_ROWS = 10
_CROWD_SHARE = 0.02
_NEAREST = 1e-3  # Of its margin, how near a forecast comes to a bound that is never reached.
_LOW_QUANTILE = 0.01
_PAD = 0.1  # Of the mean's height over that quantile. It keeps the log of a level finite.


@dataclass(frozen=True)
class Bound:
    """An end of the response's range.

    With no margin, responses are seen there. Otherwise they only come near, and within the margin
    the latent scale is logarithmic, so that forecasts keep their order and stay inside.
    """

    value: float
    margin: float = 0.0

    def latent_height(self, height: np.ndarray) -> np.ndarray:
        """Return m (1 + log(h / m)) for a distance h from the bound, if under the margin m."""
        if not self.margin:
            return height
        inside = height.clip(_NEAREST * self.margin, self.margin)
        return height - inside + self.margin * (1 + np.log(inside / self.margin))

    def height(self, latent: np.ndarray) -> np.ndarray:
        """Undo `latent_height`, and stop at the bound."""
        if not self.margin:
            return latent.clip(0)
        exponent = (latent / self.margin - 1).clip(np.log(_NEAREST), 0)
        return np.where(latent < self.margin, self.margin * np.exp(exponent), latent)


@dataclass(frozen=True)
class Response:
    """What the fit's responses show of their range.

    Attributes
    ----------
    typical : ndarray
        The means of blocks of the sorted responses.
    logs : bool
        Whether the latent scale is logarithmic.
    whole : bool
        Whether they are counts.
    least_amount : float
        On a log scale, the latent values under this are seen as zero.
    lower, upper : Bound or None
        On the response's own scale.
    """

    typical: np.ndarray
    logs: bool = False
    whole: bool = False
    least_amount: float = 0.0
    lower: Bound | None = None
    upper: Bound | None = None

    @classmethod
    def of(cls, y: np.ndarray, logs: bool, reach: np.ndarray | None = None) -> Response:
        """Return what these responses show. `reach` is as in `Sample`.

        An end at which rows are censored has no bound here, since each row has a limit of its own.
        """
        rising = np.sort(y)
        firsts = np.linspace(0, len(y), np.clip(len(y) // _FEW, 1, _MOST_TYPICAL) + 1).astype(int)
        typical = np.add.reduceat(rising, firsts[:-1]) / np.diff(firsts)
        if logs and not fractions(y).any():
            return cls(typical, logs, whole=True)
        if logs:
            return cls(typical, logs, least_amount=least_amount(y))
        upper = _lower_bound(-rising[::-1])
        upper = Bound(0.0 - upper.value, upper.margin) if upper else _ceiling(rising)
        lower = _lower_bound(rising)
        below, above = (False, False) if reach is None else np.isinf(reach).any(axis=0).tolist()
        if below:
            lower = _above_zero(rising)
        return cls(typical, lower=lower, upper=None if above else upper)

    def level(self, value: np.ndarray) -> np.ndarray:
        """Return the log of a value's height over the low end. A spread may grow with that."""
        low = np.quantile(self.typical, _LOW_QUANTILE)
        pad = _PAD * (self.typical.mean() - low) or 1.0
        return np.log1p((value - low).clip(0) / pad)

    def interval(
        self, y: np.ndarray, reach: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the latent interval that each response stands for.

        `reach` widens it by the limits and the rounding that the model was given.
        """
        with np.errstate(divide="ignore"):
            if self.whole:
                return np.log(y.round()), np.log1p(y.round())
            if self.logs:
                low = np.where(y < self.least_amount, 0.0, y)
                return np.log(low), np.log(np.maximum(y, self.least_amount))
        low = high = y
        for bound, inwards in self._bounds():
            height = inwards * (y - bound.value)
            moved = inwards * (bound.latent_height(height) - height)
            low = low + moved
            high = high + moved
            if not bound.margin and inwards > 0:
                low = np.where(height <= 0, -np.inf, low)
            elif not bound.margin:
                high = np.where(height <= 0, np.inf, high)
        return (low, high) if reach is None else (low - reach[:, 0], high + reach[:, 1])

    def observed(self, latent: np.ndarray) -> np.ndarray:
        """Return the response that each latent value is seen as."""
        if self.logs:
            amount = np.exp(latent)
            seen = np.where(amount < self.least_amount, 0.0, amount)
            return np.floor(amount) if self.whole else seen
        for bound, inwards in self._bounds():
            height = inwards * (latent - bound.value)
            near = bound.value + inwards * bound.height(height)
            latent = np.where(height < bound.margin, near, latent)
        return latent

    def _bounds(self) -> list[tuple[Bound, int]]:
        """Return the bounds that there are, each with the sign of the way inwards."""
        return [(bound, way) for bound, way in ((self.lower, 1), (self.upper, -1)) if bound]


def _lower_bound(rising: np.ndarray) -> Bound | None:
    """Return a pile at the least value, or else zero if no response is negative."""
    piled = (rising == rising[0]).sum() >= max(_LEAST_PILE, LEAST_SHARE * len(rising))
    if piled or rising[0] == 0:
        return Bound(float(rising[0]) + 0.0)
    return _above_zero(rising)


def _above_zero(rising: np.ndarray) -> Bound | None:
    """Return zero as a bound that is never reached, if every response is positive."""
    return Bound(0.0, float(rising[:_FEW].mean()) / 2) if rising[0] > 0 else None


def _ceiling(rising: np.ndarray) -> Bound | None:
    """Return 1 or 100, if responses that are not negative crowd up to it and stop."""
    for ceiling in _CEILINGS:
        crowd = (rising > _NEAR_CEILING * ceiling).sum()
        crowded = crowd >= max(_CROWD_ROWS, _CROWD_SHARE * len(rising))
        room = ceiling - rising[-1]
        if rising[0] >= 0 and crowded and 0 <= room < rising[-1] - rising[-_CROWD_ROWS]:
            margin = float(ceiling - rising[-_FEW:].mean()) / 2
            return Bound(ceiling, margin if room else 0.0)
    return None

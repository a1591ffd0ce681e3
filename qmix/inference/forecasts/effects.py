"""What a history says of its group's effects: their posterior mode, with Huber's weights.

    u = argmin sum_j huber((y_j - f_j(u)) / SD_j) + |u|^2 / 2

Each history is solved by itself, in a fixed number of steps, so that a forecast does not depend on
what else is asked in the same call.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.inference.forecasts.histories import Histories
from qmix.inference.forecasts.working import Visits, Working, take

MEAN_ABS_NORMAL = float(np.sqrt(2 / np.pi))  # E|e| of a standard normal e.
_HUBER = 1.345  # In SDs: 95% efficient under normal errors.
_WILD = 4.0  # In SDs. A larger residual moves the mean of the residuals no more than this would.
_PRIOR_ROWS = 2  # A group's own spread is shrunk to the common one, as if by this many rows.
_LINE_STEPS = 4
_CURVE_STEPS = 10
_LONGEST_STEP = 1.5  # In prior SDs. A curve's tangent is a poor guide further off.
_HALVINGS = 5
_LEAST_MASS = 1e-6  # A fit may rule a class out for some groups. A history can overrule it.
_CHUNK_ROWS = 2**16  # Rows of histories that are held at once.
_LEADING_BITS = 4  # Sizes to 16 are kept whole, and larger ones lose under an eighth.


class Fitted(NamedTuple):
    """What each history says.

    Attributes
    ----------
    effects : ndarray, shape (histories, k)
        The mode of u.
    evidence : ndarray, shape (histories, k, k + 1)
        The information A beside the score h, at the last tangent: u = (I + A)^-1 h.
    mean_residual, spread : ndarray, shape (histories,)
        Of the residuals about that mode, in SDs. The spread is about one in a typical group.
    class_effects : ndarray, shape (histories, k)
        The posterior mean of b over a mixture's classes, less its prior mean. Otherwise zero.
    sizes : ndarray, shape (histories,)
    """

    effects: np.ndarray
    evidence: np.ndarray
    mean_residual: np.ndarray
    spread: np.ndarray
    class_effects: np.ndarray
    sizes: np.ndarray

    def take(self, places: np.ndarray) -> Fitted:
        """Return what some of the histories say."""
        return Fitted(*(field[places] for field in self))


def rounded_down(histories: Histories) -> Histories:
    """Shorten long histories to a few sizes, so that a group of n rows costs O(n), not O(n^2).

    The rows cut off are the latest, which the summaries of recent rows still see.
    """
    spare_bits = (np.frexp(histories.sizes)[1] - _LEADING_BITS).clip(0)
    return Histories(
        histories.start, histories.start + (histories.sizes >> spare_bits << spare_bits)
    )


def solve(evidence: np.ndarray) -> np.ndarray:
    """Return (I + A)^-1 h, for evidence of shape (..., k, k + 1)."""
    k = evidence.shape[-2]
    if k == 1:
        return evidence[..., 1] / (1 + evidence[..., 0])
    return np.linalg.solve(np.eye(k) + evidence[..., :k], evidence[..., k:])[..., 0]


def posterior_cov(evidence: np.ndarray) -> np.ndarray:
    """Return (I + A)^-1."""
    k = evidence.shape[-2]
    return 1 / (1 + evidence[..., :1]) if k == 1 else np.linalg.inv(np.eye(k) + evidence[..., :k])


def fit_histories(working: Working, pool: Visits, histories: Histories) -> Fitted:
    """Return what each history says. None may be empty. Equal ones are solved once."""
    width = len(pool) + 1
    keys, inverse = np.unique(histories.start * width + histories.stop, return_inverse=True)
    distinct = Histories(*np.divmod(keys, width))
    chunk = np.cumsum(distinct.sizes) // _CHUNK_ROWS
    runs = np.split(np.arange(len(keys)), np.flatnonzero(np.diff(chunk)) + 1)
    parts = [_Chunk(working, pool, distinct.take(run)).fitted() for run in runs]
    return Fitted(*(np.concatenate(field)[inverse] for field in zip(*parts, strict=True)))


class _Chunk:
    """Some histories, with their rows laid end to end."""

    def __init__(self, working: Working, pool: Visits, histories: Histories) -> None:
        self.working = working
        self.sizes = histories.sizes
        self.firsts = np.cumsum(self.sizes) - self.sizes
        places = np.arange(self.sizes.sum()) + self._by_row(histories.start - self.firsts)
        self.rows = take(pool.covariates, places)
        self.y = pool.y[places]

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.sizes, axis=0)

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts, axis=0)

    def _evidence(self, slopes: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return sum_j w_j J_j (J_j', t_j), for the linear model t = J u + e."""
        k = slopes.shape[1]
        columns = [*slopes.T, target]
        evidence = np.empty((len(self.sizes), k, k + 1))
        for i in range(k):
            weighted = weights * columns[i]
            for j in range(i, k + 1):
                evidence[:, i, j] = self._total(weighted * columns[j])
            evidence[:, i, :i] = evidence[:, :i, i]
        return evidence

    def _weights(self, resid: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return Huber's weights over the variances. A count's skew makes no outliers."""
        if self.working.model.log_link:
            return noise**-2
        return _HUBER / (noise * np.maximum(np.abs(resid), _HUBER * noise))

    def fitted(self) -> Fitted:
        """Solve each history, and summarize its residuals."""
        working = self.working
        effects, evidence = self._of_line() if working.is_straight else self._of_curve()
        resid = working.residual(self.y, working.value(self.rows, self._by_row(effects)))
        df = self.sizes - working.k + np.einsum("hii->h", posterior_cov(evidence))
        own = self._total(np.abs(resid)) * np.sqrt(df.clip(0) / self.sizes) / MEAN_ABS_NORMAL
        spread = (own + _PRIOR_ROWS) / (df + _PRIOR_ROWS)
        mean = self._total(resid.clip(-_WILD, _WILD)) / self.sizes
        return Fitted(effects, evidence, mean, spread, self._class_effects(), self.sizes)

    def _of_line(self) -> tuple[np.ndarray, np.ndarray]:
        """Reweight least squares. The first step is the normal model's."""
        tangent = self.working.tangent(self.rows)
        noise = self.working.noise(tangent.value)
        target = self.y - tangent.value
        resid = np.zeros_like(target)
        for _ in range(_LINE_STEPS):
            evidence = self._evidence(tangent.by_effects, target, self._weights(resid, noise))
            effects = solve(evidence)
            resid = target - np.einsum("nk,nk->n", tangent.by_effects, self._by_row(effects))
        return effects, evidence

    def _of_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Take Gauss-Newton steps. A row where the curve has no value says nothing."""
        effects = np.zeros((len(self.sizes), self.working.k))
        for _ in range(_CURVE_STEPS):
            by_row = self._by_row(effects)
            tangent = self.working.tangent(self.rows, by_row)
            usable = np.isfinite(tangent.value + tangent.by_effects.sum(axis=1))
            resid = np.where(usable, self.y - tangent.value, 0.0)
            slopes = np.where(usable[:, None], tangent.by_effects, 0.0)
            weights = np.where(usable, self._weights(resid, self.working.noise(tangent.value)), 0.0)
            evidence = self._evidence(slopes, resid + (slopes * by_row).sum(axis=1), weights)
            step = solve(evidence) - effects
            length = np.linalg.norm(step, axis=1, keepdims=True)
            step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            before = self._total(weights * resid**2) + (effects**2).sum(axis=1)
            effects = self._descended(effects, step, weights, before)
        # The score is put where the steps ended, even if that is short of the mode.
        information = evidence[..., :-1]
        evidence[..., -1] = effects + np.einsum("hij,hj->hi", information, effects)
        return effects, evidence

    def _descended(
        self, effects: np.ndarray, step: np.ndarray, weights: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """Halve each step until the penalized sum of squares, at these weights, does not rise."""
        for _ in range(_HALVINGS):
            trial = effects + step
            resid = self.y - self.working.value(self.rows, self._by_row(trial))
            squares = np.where(weights > 0, weights * resid**2, 0.0)
            after = self._total(squares) + (trial**2).sum(axis=1)
            rose = ~((after <= before) | np.isclose(after, before))
            if not rose.any():
                break
            step = np.where(rose[:, None], step / 2, step)
        return np.where(rose[:, None], effects, trial)

    def _class_effects(self) -> np.ndarray:
        """Return sum_c p_c b_c, with p_c ~ mass_c exp(-sum_j |r_j - z_j' b_c| / E|e|)."""
        law = self.working.law
        if law.locations is None or law.masses is None:
            return np.zeros((len(self.sizes), self.working.k))
        resid = self.y - self.working.value(self.rows)
        masses = law.masses
        prior_mean = np.zeros((len(self.sizes), self.working.k))
        if (own := self.working.own_masses(self.rows)) is not None:
            masses = own[self.firsts].clip(_LEAST_MASS)
            prior_mean = masses @ law.locations
            resid = resid + (self.rows.z * (own @ law.locations)).sum(axis=1)
        distance = self._total(np.abs(resid[:, None] - self.rows.z @ law.locations.T))
        log_odds = np.log(masses) - distance / (MEAN_ABS_NORMAL * np.sqrt(law.dispersion))
        return special.softmax(log_odds, axis=1) @ law.locations - prior_mean

"""A mixture of normals for each row, as a `qmix.core.error_law.ErrorLaw`.

All that it gives follows from the probability and two moments of a standard normal d within
limits a and b, which are the row's limits in a component's standard units:

    P = Phi(b) - Phi(a),  E[d] = (phi(a) - phi(b)) / P,  E[d^2] = 1 + (a phi(a) - b phi(b)) / P

A point is the limit of a narrow interval, with the density in place of P.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmix.core.error_law import CheckLoss, Interval, RowScores
from qmix.core.losses import check_loss
from qmix.integrals.shared.group import LOG_2PI

# Where the log-density changes by less than this over an interval, the closed forms lose more
# digits to cancellation than a series about the midpoint leaves out.
_NARROW = 1e-3


class _Truncated(NamedTuple):
    """A standard normal within limits."""

    log_probability: np.ndarray
    mean: np.ndarray
    mean_square: np.ndarray


class NormalMixture(NamedTuple):
    """The law ``sum_c masses[c] N(means[row, c], sds[row, c]^2)`` of each row's error."""

    means: np.ndarray  # (rows, components)
    sds: np.ndarray  # (rows, components)
    masses: np.ndarray  # (components,)

    def plus_normal(self, variance: np.ndarray) -> NormalMixture:
        """Return the law of the error plus an independent, centred normal for each row."""
        return self._replace(sds=np.sqrt(self.sds**2 + variance[:, None]))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """Return ``sum_c pi_c Phi((value - mean_c) / sd_c)``."""
        masses = np.broadcast_to(self.masses / self.masses.sum(), self.means.shape)
        return np.einsum("ij,ij->i", masses, special.ndtr(self._standardized(values)))

    def quantile_bounds(self, q: float) -> Interval:
        """Return the least and the greatest of the components' own q-th quantiles."""
        quantiles = self.means + special.ndtri(q) * self.sds
        return Interval(quantiles.min(axis=1), quantiles.max(axis=1))

    def log_probability(self, errors: Interval) -> np.ndarray:
        """Return ``log sum_c pi_c P_c``. For a point, P_c is ``phi(d_c) / sd_c``."""
        return special.logsumexp(self._log_terms(errors, self._within(errors)), axis=1)

    def scores(self, errors: Interval) -> RowScores:
        """Return the derivatives by the components' means, then their SDs, then their log masses.

        With r_c the share of component c in the row's probability, they are

            r_c E[d_c] / sd_c,  r_c (E[d_c^2] - 1) / sd_c,  r_c.

        The masses are not held to add to one.
        """
        within = self._within(errors)
        responsibilities = special.softmax(self._log_terms(errors, within), axis=1)
        by_means = responsibilities * within.mean / self.sds
        by_sds = responsibilities * (within.mean_square - 1) / self.sds
        return RowScores(by_means.sum(axis=1), np.hstack([by_means, by_sds, responsibilities]))

    def expected_check_loss(self, errors: Interval, quantile: np.ndarray, q: float) -> CheckLoss:
        """Return ``E[rho_q(e - xi) | lower <= e <= upper]`` at the `quantile` xi.

        The loss is linear on each side of xi. So with p_cs the probability, given the interval, of
        component c and side s, and m_cs the mean of e there,

            loss = sum_cs p_cs rho_q(m_cs - xi),  score = q - sum_c p_c,below.

        For a point the law drops out. The loss is the check loss, and the density is zero.
        """
        total = self.log_probability(errors)
        cut = np.clip(quantile, errors.lower, errors.upper)
        below, mean_below = self._part(Interval(errors.lower, cut), total)
        above, mean_above = self._part(Interval(cut, errors.upper), total)
        loss = below * check_loss(mean_below - quantile[:, None], q)
        loss += above * check_loss(mean_above - quantile[:, None], q)
        inside = (errors.lower < quantile) & (quantile < errors.upper)
        log_density = self.log_probability(Interval.point(quantile)) - total
        return CheckLoss(
            loss=np.where(errors.is_point, check_loss(cut - quantile, q), loss.sum(axis=1)),
            score=q - np.where(errors.is_point, cut < quantile, below.sum(axis=1)),
            density=np.exp(np.where(inside, log_density, -np.inf)),
        )

    def _part(self, part: Interval, log_total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's probability of part of an interval, given it, and mean there."""
        within = self._within(part)
        probability = self.masses * np.exp(within.log_probability - log_total[:, None])
        return probability, self.means + self.sds * within.mean

    def _standardized(self, values: np.ndarray) -> np.ndarray:
        return (values[:, None] - self.means) / self.sds

    def _within(self, errors: Interval) -> _Truncated:
        """Return each component's standard normal, within the row's limits."""
        if (errors.lower > errors.upper).any():
            raise ValueError("An interval's lower limit lies above its upper limit.")
        width = (errors.upper - errors.lower)[:, None] / self.sds
        return _truncated(self._standardized(errors.lower), self._standardized(errors.upper), width)

    def _log_terms(self, errors: Interval, within: _Truncated) -> np.ndarray:
        """Return each ``log(pi_c P_c)``."""
        log_density = _log_phi(within.mean) - np.log(self.sds)
        logs = np.where(errors.is_point[:, None], log_density, within.log_probability)
        return np.log(self.masses) + logs


def _log_phi(d: np.ndarray) -> np.ndarray:
    return -0.5 * (d**2 + LOG_2PI)


def _truncated(a: np.ndarray, b: np.ndarray, width: np.ndarray) -> _Truncated:
    """Return a standard normal within a and b, by whichever form keeps its digits.

    The `width` is ``b - a``, taken before standardizing could round it.
    """
    mirrored = -a > b  # By symmetry, only intervals that lie mostly above zero are needed.
    near = np.where(mirrored, -b, a)
    far = np.where(mirrored, -a, b)
    narrow = width * np.maximum(far, 1) < _NARROW
    forms = [
        (narrow, _about_midpoint),
        (~narrow & (near > 0), _in_tail),
        (~narrow & ~(near > 0), _across_zero),
    ]
    values = np.empty((3, *a.shape))
    for chosen, form in forms:
        values[:, chosen] = form(near[chosen], far[chosen], width[chosen])
    return _Truncated(values[0], np.where(mirrored, -values[1], values[1]), values[2])


def _about_midpoint(a: np.ndarray, b: np.ndarray, width: np.ndarray) -> _Truncated:
    """Expand about the midpoint m, to second order in the width, where v is ``width^2 / 12``.

    P = width phi(m) (1 + v (m^2 - 1) / 2),  E[d] = m (1 - v),  E[d^2] = m^2 + v (1 - 2 m^2).
    """
    middle = (a + b) / 2
    variance = width**2 / 12
    with np.errstate(divide="ignore"):  # A point has no probability.
        log_probability = np.log(width) + _log_phi(middle) + variance * (middle**2 - 1) / 2
    mean_square = middle**2 + variance * (1 - 2 * middle**2)
    return _Truncated(log_probability, middle * (1 - variance), mean_square)


def _in_tail(a: np.ndarray, b: np.ndarray, width: np.ndarray) -> _Truncated:
    """Divide through by phi(a), which may underflow. M is Mills' ratio.

    P / phi(a) = M(a) - M(b) phi(b) / phi(a)
    """
    log_ratio = -width * (a + b) / 2
    ratio = np.exp(log_ratio)
    scaled = _mills_ratio(a) - ratio * _mills_ratio(b)
    mean_square = 1 + (a - _zero_if_open(b) * ratio) / scaled
    return _Truncated(_log_phi(a) + np.log(scaled), -np.expm1(log_ratio) / scaled, mean_square)


def _across_zero(a: np.ndarray, b: np.ndarray, width: np.ndarray) -> _Truncated:
    """Use the closed forms as they stand: the two halves of P add, so nothing cancels."""
    probability = (special.erf(b / np.sqrt(2)) - special.erf(a / np.sqrt(2))) / 2
    phi_a = np.exp(_log_phi(a))
    phi_b = np.exp(_log_phi(b))
    mean_square = 1 + (_zero_if_open(a) * phi_a - _zero_if_open(b) * phi_b) / probability
    return _Truncated(np.log(probability), (phi_a - phi_b) / probability, mean_square)


def _mills_ratio(d: np.ndarray) -> np.ndarray:
    """Return ``(1 - Phi(d)) / phi(d)``."""
    return np.sqrt(np.pi / 2) * special.erfcx(d / np.sqrt(2))


def _zero_if_open(limit: np.ndarray) -> np.ndarray:
    """Return a limit for use in ``limit * phi(limit)``, which vanishes at infinity."""
    return np.where(np.isinf(limit), 0.0, limit)

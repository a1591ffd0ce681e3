"""Whether a group's errors are serially correlated, or have a spread of the group's own.

Both statistics read the residuals less each group's own least squares fit of its effects, which
leaves them negatively correlated, and spreads one outlier over its group. So their null law is
taken from responses that are simulated under the fit and treated alike. That allows too for the
errors' shape, for spreads that depend on covariates, for random slopes and for counts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmix.core.sample import Sample

_SURE = 3.2  # Standard errors. A sum over groups is skewed, and there are two tests.
_LEAST_CORRELATION = 0.15  # Smaller departures hardly move the level.
_LEAST_SPREAD = 0.2
_LEAST_GROUPS = 20  # With fewer, neither statistic is near enough to normal.
_LEAST_DF = 2  # Of a group's residuals. With one, their pattern is fixed by the design.
_SIMULATED_ROWS = 30_000  # In all the replicates, within these two limits:
_LEAST_REPLICATES = 3
_MOST_REPLICATES = 30
_MOST_ROWS = 20_000  # Ample to find a departure that is large enough to matter.
_LEAST_SCALE = 0.2  # Of the mean. A line of spreads may pass through zero.
_SINGULAR = 1e-9  # Relative. A direction of a group's effects that its rows do not have.
_CORRELATIONS = np.array([-0.9, -0.5, 0.0, 0.3, 0.5, 0.7, 0.9])  # Tried, to size a departure.
_SPREADS = np.array([0.0, 0.2, 0.4, 0.6, 0.9, 1.4])
_LAGS = 50  # At the strongest of those correlations, the next has a weight of 0.005.


class Departures(NamedTuple):
    """How far the errors depart from independence. Each is zero unless it is sure and large."""

    correlation: float = 0.0  # Of successive errors, in an autoregression of order one.
    spread: float = 0.0  # The SD of the log of a group's own spread.


class Residuals(NamedTuple):
    """A fit's rows, about its curve at effects that are drawn from their posterior."""

    observed: np.ndarray
    simulate: Callable[[], np.ndarray]  # The same, for new responses under the fit.
    columns: np.ndarray  # (rows, any): what the errors' mean and spread may depend on.
    by_effects: np.ndarray  # (rows, k): the curve's derivatives.
    groups: np.ndarray  # Numbered from zero.
    times: np.ndarray


class _Statistics:
    """The two statistics' terms by group, for standard errors of shape (rows, replicates)."""

    def __init__(self, sample: Sample, scale: np.ndarray) -> None:
        self.sample = sample
        z = sample.z / scale[:, None]
        z = z / np.linalg.norm(z, axis=0).clip(np.finfo(float).tiny)
        sizes, axes = np.linalg.eigh(sample.cross(z, z))
        reached = sizes > _SINGULAR * sizes[:, -1:]
        lengths = np.sqrt(np.where(reached, sizes, np.inf))
        self._basis = np.einsum("ni,nij->nj", z, sample.by_row(axes / lengths[:, None]))
        self.df = sample.sizes - reached.sum(axis=1)
        self._weights = (self.df * (self.df >= _LEAST_DF))[:, None]

    def _within(self, errors: np.ndarray) -> np.ndarray:
        """Take each group's own fit of its effects off the errors."""
        for column in self._basis.T[:, :, None]:
            errors = errors - column * self.sample.by_row(self.sample.by_group(column * errors))
        return errors

    def serial(self, errors: np.ndarray) -> np.ndarray:
        """Return ``df sum_j r_j r_(j-1) / sum_j r_j^2``, which no group's spread can move."""
        resid = self._within(errors)
        products = resid * np.roll(resid, 1, axis=0)
        products[self.sample.offsets[:-1]] = 0.0
        squares = self.sample.by_group(resid**2).clip(np.finfo(float).tiny)
        return self._weights * self.sample.by_group(products) / squares

    def spread(self, errors: np.ndarray) -> np.ndarray:
        """Return ``df mean_(j != k) u_j u_k``, with u the centred rank of ``|r|`` among all."""
        sizes = np.abs(self._within(errors))
        ranks = (sizes.argsort(axis=0).argsort(axis=0) + 0.5) / len(sizes) - 0.5
        products = self.sample.by_group(ranks) ** 2 - self.sample.by_group(ranks**2)
        pairs = (self.sample.sizes * (self.sample.sizes - 1)).clip(1)
        return self._weights * products / pairs[:, None]


def find_departures(rows: Residuals, rng: np.random.Generator) -> Departures:
    """Test for both departures, and size each as the one that would give its statistic."""
    order, offsets = _in_order(rows)
    if len(offsets) <= _LEAST_GROUPS:
        return Departures()
    count = np.clip(_SIMULATED_ROWS // len(order), _LEAST_REPLICATES, _MOST_REPLICATES)
    errors = np.column_stack(
        [rows.observed[order], *(rows.simulate()[order] for _ in range(count))]
    )
    x = np.column_stack([np.ones(len(order)), rows.columns[order]])
    z = rows.by_effects[order]
    if not all(np.isfinite(each).all() for each in (errors, x, z)):
        return Departures()
    errors, scale = _standardized(errors, x)
    sample = Sample(errors[:, 0], x, z, offsets, np.ones(len(offsets) - 1))
    statistics = _Statistics(sample, scale)
    if (statistics.df >= _LEAST_DF).sum() < _LEAST_GROUPS:
        return Departures()
    null = errors[:, 1:]

    correlation = 0.0
    terms = statistics.serial(errors)
    if abs(_z_score(terms)) > _SURE:
        tried = [statistics.serial(_autoregressive(null, each)) for each in _CORRELATIONS]
        correlation = _matching(terms, tried, _CORRELATIONS)
    if abs(correlation) < _LEAST_CORRELATION:
        correlation = 0.0
    else:  # Correlated errors are also alike in size, which is no sign of a spread of their own.
        null = _autoregressive(null, correlation)

    spread = 0.0
    terms = statistics.spread(np.column_stack([errors[:, 0], null]))
    if _z_score(terms) > _SURE:
        logs = sample.by_row(rng.standard_normal((sample.n_groups, count)))
        tried = [statistics.spread(null * np.exp(each * logs)) for each in _SPREADS]
        spread = _matching(terms, tried, _SPREADS)
    return Departures(correlation, spread if spread >= _LEAST_SPREAD else 0.0)


def _in_order(rows: Residuals) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of evenly spaced groups, by group and time, and where each group starts."""
    sizes = np.bincount(rows.groups)
    wanted = max(len(sizes) * _MOST_ROWS // len(rows.groups), _LEAST_GROUPS)
    chosen = np.unique(np.linspace(0, len(sizes) - 1, min(wanted, len(sizes))).astype(int))
    kept = np.flatnonzero(np.isin(rows.groups, chosen))
    order = kept[np.lexsort([rows.times[kept], rows.groups[kept]])]
    return order, np.r_[0, sizes[chosen].cumsum()]


def _standardized(errors: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take out the mean and the spread that the simulated errors have, each as a line in x."""
    x = x / np.linalg.norm(x, axis=0).clip(np.finfo(float).tiny)

    def line(values: np.ndarray) -> np.ndarray:
        return x @ np.linalg.lstsq(x, values[:, 1:].mean(axis=1), rcond=_SINGULAR)[0]

    errors = errors - line(errors)[:, None]
    scale = line(np.abs(errors))
    scale = scale.clip(_LEAST_SCALE * scale.mean())
    return errors / scale[:, None], scale


def _z_score(terms: np.ndarray) -> float:
    """Compare the sum of the first column of terms by group with those of the other columns."""
    null = terms[:, 1:]
    variance = null.var(axis=1, ddof=1).sum() * (1 + 1 / null.shape[1])
    return float((terms[:, 0].sum() - null.mean(axis=1).sum()) / np.sqrt(variance))


def _matching(terms: np.ndarray, tried: list[np.ndarray], values: np.ndarray) -> float:
    """Return the value at which the simulated statistic has the observed one as its mean."""
    means = np.maximum.accumulate([each.mean(axis=1).sum() for each in tried])
    return float(np.interp(terms[:, 0].sum(), means, values))


def _autoregressive(errors: np.ndarray, correlation: float) -> np.ndarray:
    """Filter each column. It runs on from group to group, so that each starts stationary."""
    weights = correlation ** np.arange(_LAGS)
    return np.column_stack([np.convolve(each, weights)[: len(each)] for each in errors.T])


def shared_part(correlation: float, size: int) -> float:
    """Return the mean correlation of two errors of a group, which passes for a random effect.

    sum_l 2 (n - l) rho^l / (n (n - 1))
    """
    lags = np.arange(1, max(size, 2))
    return float(np.average(correlation**lags, weights=lags[::-1]))

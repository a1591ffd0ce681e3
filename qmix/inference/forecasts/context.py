"""With several grouping factors, what the other groups say: a clinic's other patients, say.

The *unit* is the finest factor, whose rows make a history. Evidence (A | h) on the effects of the
factors that hold it is passed outwards, integrating out one factor at a time, which is exact for
nested factors. A crossed factor's effect is estimated by itself, and taken off the responses. A
unit's own rows never count here, since they are its history.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmix.inference.forecasts.effects import posterior_cov, solve
from qmix.inference.forecasts.histories import earlier
from qmix.inference.forecasts.working import UNKNOWN, Visits, Working

_BACKFITS = 5  # Of crossed effects. They only need to be taken roughly off one another.


@dataclass(frozen=True)
class Context:
    """What the fit's rows say of the levels of the factors other than the unit.

    Attributes
    ----------
    owners : ndarray, shape (k,)
        The factor of each effect.
    chain : list of int
        The unit, and then the factors that hold it, outwards.
    unit_levels : ndarray, shape (units, factors)
        Each unit's level of each factor of the chain.
    unit_evidence : ndarray, shape (units, k, k + 1)
        What each unit says of those factors' effects.
    crossed_evidence : list of ndarray, shape (levels, k, k + 1)
        What all the rows say of each level, for each factor that is not in the chain.
    """

    owners: np.ndarray
    chain: list[int]
    unit_levels: np.ndarray
    unit_evidence: np.ndarray
    crossed_evidence: list[np.ndarray]

    @property
    def crossed(self) -> list[int]:
        """The factors that are not in the chain."""
        return [each for each in range(self.unit_levels.shape[1]) if each not in self.chain]


class Surroundings(NamedTuple):
    """For each row, what other units say: evidence for each factor, (rows, factors, k, k + 1)."""

    evidence: np.ndarray

    def nested(self, context: Context) -> np.ndarray:
        """Return the evidence on the chain's effects, to be added to a history's."""
        return self.evidence[:, context.chain].sum(axis=1)

    def crossed(self, context: Context, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and variance of the crossed effects' part in each row."""
        if not context.crossed:
            return np.zeros(len(slopes)), np.zeros(len(slopes))
        evidence = self.evidence[:, context.crossed].sum(axis=1)
        slopes = slopes * np.isin(context.owners, context.crossed)
        variance = np.einsum("ni,nij,nj->n", slopes, posterior_cov(evidence), slopes)
        return (slopes * solve(evidence)).sum(axis=1), variance

    @property
    def informed(self) -> np.ndarray:
        """Whether any other unit says anything of each row."""
        return np.asarray(self.evidence.any(axis=(1, 2, 3)))


class _Entries(NamedTuple):
    """Pieces of evidence, each from some level of each factor, that count after their times."""

    levels: np.ndarray
    time: np.ndarray
    evidence: np.ndarray

    def _running(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the order by key and time, and the sums of the first 0, 1, 2, ... in it."""
        order = np.lexsort([self.time, keys])
        sums = np.zeros((len(order) + 1, *self.evidence.shape[1:]))
        np.cumsum(self.evidence[order], axis=0, out=sums[1:])
        return order, sums

    def from_others(self, factor: int, inner: int, rows: Visits, before: np.ndarray) -> np.ndarray:
        """Sum what came earlier from each row's level of `factor`, but not its level of `inner`."""
        width = max(self.levels[:, inner].max(initial=0), rows.levels[:, inner].max(initial=0)) + 2
        pairs = [
            each[:, factor] * width + each[:, inner] + 1 for each in (self.levels, rows.levels)
        ]
        cells = np.unique(np.concatenate(pairs), return_inverse=True)[1]
        count = len(self.levels)
        total, n_all = self._before(self.levels[:, factor], rows.levels[:, factor], before)
        own, n_own = self._before(cells[:count], cells[count:], before)
        return np.where((n_all > n_own)[:, None, None], total - own, 0.0)

    def _before(
        self, keys: np.ndarray, asked: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        order, sums = self._running(keys)
        runs = earlier(keys[order], self.time[order], asked, before)
        return sums[runs.stop] - sums[runs.start], runs.sizes

    def passed_on(self, factor: int, columns: np.ndarray) -> _Entries:
        """Integrate out a factor. An entry becomes the change it makes in its level's total."""
        keys = self.levels[:, factor]
        order, sums = self._running(keys)
        base = sums[keys[order].searchsorted(keys[order])]
        change = _integrated(sums[1:] - base, columns) - _integrated(sums[:-1] - base, columns)
        return _Entries(self.levels[order], self.time[order], change)


def _integrated(evidence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return M - M_c (I + A_cc)^-1 M_c, the evidence on the other effects, where M = (A | h)."""
    places = np.flatnonzero(columns)
    own = evidence[:, places]
    solved = np.linalg.solve(np.eye(len(places)) + own[:, :, places], own)
    rest = evidence - evidence[:, :, places] @ solved
    return rest * np.outer(~columns, np.r_[~columns, True])


def _of_rows(slopes: np.ndarray, resid: np.ndarray) -> np.ndarray:
    """Return each row's J (J', r), where both are in SDs of the error."""
    return slopes[:, :, None] * np.column_stack([slopes, resid])[:, None]


def _by_level(codes: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    sums = np.zeros((codes.max() + 1, *evidence.shape[1:]))
    np.add.at(sums, codes, evidence)
    return sums


def _in_noise_units(working: Working, rows: Visits) -> tuple[np.ndarray, np.ndarray]:
    tangent = working.tangent(rows.covariates)
    noise = working.noise(tangent.value)
    return tangent.by_effects / noise[:, None], (rows.y - tangent.value) / noise


def _backfitted(
    slopes: np.ndarray, resid: np.ndarray, levels: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """Return each factor's part in each row, (rows, factors), by Gauss-Seidel on the BLUPs."""
    parts = np.zeros(levels.shape)
    for _ in range(_BACKFITS):
        for factor, codes in enumerate(levels.T):
            own = slopes[:, owners == factor]
            partial = resid - parts.sum(axis=1) + parts[:, factor]
            effects = solve(_by_level(codes, _of_rows(own, partial)))
            parts[:, factor] = (own * effects[codes]).sum(axis=1)
    return parts


def learn(
    working: Working, rows: Visits, owners: np.ndarray, chain: list[int]
) -> tuple[Context, Surroundings]:
    """Return the context of the fit's rows, and what the other units say of each of them."""
    slopes, resid = _in_noise_units(working, rows)
    levels = rows.levels
    units = levels[:, chain[0]]
    k = working.k
    evidence = np.zeros((*levels.shape, k, k + 1))
    crossed = [factor for factor in range(levels.shape[1]) if factor not in chain]
    parts = _backfitted(slopes, resid, levels, owners) if crossed else np.zeros(levels.shape)
    totals = []
    for factor in crossed:
        own = _of_rows(slopes * (owners == factor), resid - parts.sum(axis=1) + parts[:, factor])
        entries = _Entries(levels, np.full(len(rows), -np.inf), own)
        evidence[:, factor] = entries.from_others(factor, chain[0], rows, rows.time)
        totals.append(_by_level(levels[:, factor], own))

    net = resid - parts[:, crossed].sum(axis=1)
    by_unit = _by_level(units, _of_rows(slopes * np.isin(owners, chain), net))
    unit_levels = np.full((len(by_unit), levels.shape[1]), UNKNOWN)
    unit_levels[units[:, None], chain] = levels[:, chain]
    context = Context(owners, chain, unit_levels, _integrated(by_unit, owners == chain[0]), totals)
    _add_rings(evidence, context, _fitted_units(context), rows, rows.time)
    return context, Surroundings(evidence)


def _fitted_units(context: Context) -> _Entries:
    always = np.full(len(context.unit_levels), -np.inf)
    return _Entries(context.unit_levels, always, context.unit_evidence)


def _add_rings(
    evidence: np.ndarray, context: Context, entries: _Entries, rows: Visits, before: np.ndarray
) -> None:
    """Fill in what a row's ward says apart from its patient, its hospital apart from its ward..."""
    for inner, factor in zip(context.chain, context.chain[1:], strict=False):
        if inner != context.chain[0]:
            entries = entries.passed_on(inner, context.owners == inner)
        evidence[:, factor] = entries.from_others(factor, inner, rows, before)


def of_fit_alone(context: Context, rows: Visits) -> Surroundings:
    """Return what the fit says of the crossed effects in these rows."""
    k = len(context.owners)
    evidence = np.zeros((*rows.levels.shape, k, k + 1))
    for factor, totals in zip(context.crossed, context.crossed_evidence, strict=True):
        codes = rows.levels[:, factor]
        known = (codes != UNKNOWN) & (codes < len(totals))
        evidence[known, factor] = totals[codes[known]]
    return Surroundings(evidence)


def net_of_crossed(
    working: Working, context: Context, rows: Visits, others: Surroundings
) -> Visits:
    """Return the rows with the crossed effects taken off their responses."""
    slopes = working.tangent(rows.covariates).by_effects
    return replace(rows, y=rows.y - others.crossed(context, slopes)[0])


def surroundings(
    working: Working, context: Context, rows: Visits, history: Visits | None, timed: bool
) -> Surroundings:
    """Return what the fit's other units, and those of a history, say of new rows.

    The fit's count whatever their time, as its estimates do. Rows of a history add to them only if
    they cannot be among them.
    """
    evidence = of_fit_alone(context, rows).evidence
    before = rows.time if timed else np.full(len(rows), np.inf)
    entries = _fitted_units(context)
    if history is not None:
        unit = context.chain[0]
        slopes, resid = _in_noise_units(working, history)
        net = resid - of_fit_alone(context, history).crossed(context, slopes)[0]
        is_new = history.levels[:, unit] >= len(context.unit_levels)
        for factor, totals in zip(context.crossed, context.crossed_evidence, strict=True):
            own = context.owners == factor
            sd = np.sqrt(1 + (slopes[:, ~own] ** 2).sum(axis=1))  # The other effects are noise.
            said = _of_rows(slopes * own / sd[:, None], resid / sd)
            fresh = is_new | (history.levels[:, factor] >= len(totals))
            added = _Entries(history.levels[fresh], history.time[fresh], said[fresh])
            evidence[:, factor] += added.from_others(factor, unit, rows, before)
        said = _of_rows(slopes * np.isin(context.owners, context.chain), net)
        added = _Entries(history.levels[is_new], history.time[is_new], said[is_new])
        added = added.passed_on(unit, context.owners == unit)
        entries = _Entries(*map(np.concatenate, zip(entries, added, strict=True)))
    _add_rings(evidence, context, entries, rows, before)
    return Surroundings(evidence)

"""A design's parts within and between groups, and the slopes that each part determines.

    x_ij' beta = (x_ij - m_i)' beta_within + m_i' beta_between,    m_i = mean_j x_ij

A model with random effects takes the two to be equal. They differ if the effects are correlated
with the groups' means (Mundlak 1978).
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmix.core.qr import triangle
from qmix.core.sample import Sample
from qmix.formula.syntax.text import scan

_ROUNDING = 1e-11  # Of a column's size. A part that is smaller is rounding error.
_ALIASED = 1e-8  # What others may leave of a column, for its length, that they determine.
_UNDETERMINED = 1e-5  # How much of a contrast may lie in directions that the design lacks.
_LEAST_GROUPS = 1.5  # In effect. A slope that rests on fewer has an error that cannot be measured.

COLLINEAR = "is collinear with other columns, within groups or in its group means"
LONELY = "owes nearly all its variation within groups, or between them, to a single group"


class Grouped(NamedTuple):
    """A sample sorted by one grouping factor, with the independent units that hold its groups."""

    sample: Sample
    codes: np.ndarray  # The group of each row of the model's own sample.
    units: np.ndarray  # The unit of each group.
    counts: np.ndarray  # How many independent copies each unit stands for.

    @classmethod
    def of(cls, sample: Sample, factor: int | None, frequency: bool) -> Grouped:
        """Group by the only factor, or by one of several."""
        counts = sample.weights if frequency else np.ones(sample.n_groups)
        own = np.arange(sample.n_groups)
        if factor is None or sample.levels is None:
            return cls(sample, sample.by_row(own), own, counts)
        codes = sample.levels[:, factor]
        order = np.argsort(codes, kind="stable")
        offsets = np.r_[0, np.bincount(codes).cumsum()]
        units = sample.by_row(own)[order[offsets[:-1]]]
        extra = {name: values[order] for name, values in sample.extra.items()}
        rows = sample.y[order], sample.x[order], sample.z[order]
        weights = None if sample.row_weights is None else sample.row_weights[order]
        regrouped = Sample(*rows, offsets, sample.weights[units], extra, row_weights=weights)
        return cls(regrouped, codes, units, counts)

    def apart(self) -> Grouped:
        """Return the same groups, each as a unit of its own."""
        return self._replace(units=np.arange(len(self.units)), counts=self.counts[self.units])

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Sum the groups' values in each unit."""
        columns = values.reshape(len(values), -1).T
        totals = np.column_stack([np.bincount(self.units, column) for column in columns])
        return totals.reshape(-1, *values.shape[1:])

    def effective(self, variances: np.ndarray) -> np.ndarray:
        """Return how many units an estimate rests on, given each group's part of its variance.

        That is ``(sum_i v_i)^2 / sum_i v_i^2``, which is Satterthwaite's degrees of freedom.
        """
        shares = self.by_unit(variances) / variances.sum(axis=0)
        return 1 / ((1 / self.counts) @ shares**2)

    @property
    def pulls(self) -> np.ndarray:
        """Each group's weight apart from its count: its sampling weight, or one."""
        return self.sample.weights / self.counts[self.units]


class Parts(NamedTuple):
    """The two parts of a design. A part that a column lacks is exactly zero."""

    within: np.ndarray  # (rows, p)
    means: np.ndarray  # (groups, p)

    @classmethod
    def of(cls, sample: Sample, x: np.ndarray) -> Parts:
        """Split the columns `x` of a sample."""
        means = sample.by_group(sample.weighted(x)) / sample.weighted_sizes[:, None]
        within = x - sample.by_row(means)
        least = _ROUNDING**2 * _squares(x)
        within[:, _squares(within) <= least] = 0.0
        means[:, sample.sizes @ means**2 <= least] = 0.0
        return cls(within, means)


def _squares(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", matrix, matrix)


class Span(NamedTuple):
    """A design of any rank: ``design @ to_params`` is `basis`, whose columns are orthonormal."""

    basis: np.ndarray
    to_params: np.ndarray
    lengths: np.ndarray  # Of the design's columns, with one in place of zero.
    lacking: np.ndarray  # Rows: combinations of the columns, each of length one, that are zero.

    @classmethod
    def of(cls, design: np.ndarray) -> Span:
        """Find the span of a design."""
        upper = triangle(design)
        lengths = np.linalg.norm(upper, axis=0)
        lengths[lengths == 0] = 1.0
        _, values, axes = np.linalg.svd(upper / lengths)
        rank = int((values > _ALIASED).sum())
        to_params = axes[:rank].T / values[:rank] / lengths[:, None]
        return cls(design @ to_params, to_params, lengths, axes[rank:])

    def determines(self, contrasts: np.ndarray) -> np.ndarray:
        """Tell which rows of contrasts least squares could estimate."""
        scaled = contrasts / self.lengths
        outside = np.linalg.norm(scaled @ self.lacking.T, axis=1)
        return np.asarray(outside <= _UNDETERMINED * np.linalg.norm(scaled, axis=1))

    def loadings(self, contrasts: np.ndarray) -> np.ndarray:
        """Return each row's weight in the least squares estimate of each contrast."""
        return self.basis @ (contrasts @ self.to_params).T

    def rest(self, values: np.ndarray) -> np.ndarray:
        """Return what the design leaves of some columns."""
        return values - self.basis @ (self.basis.T @ values)


def _is_dust(rest: np.ndarray, column: np.ndarray) -> bool:
    return bool(np.linalg.norm(rest) <= _ALIASED * np.linalg.norm(column))


class Comparison(NamedTuple):
    """A covariate's two slopes, each as the columns whose coefficients add up to it."""

    name: str
    within: list[int]
    between: list[int]
    needs_mean: bool = False  # Whether the group means of its column must join `between`.
    groups: float = 0.0  # How many the less certain slope rests on, in effect.
    obstacle: str | None = None  # Why the slopes cannot be compared.


def comparisons(grouped: Grouped, parts: Parts, names: Sequence[str]) -> list[Comparison]:
    """Return the covariates of one linear predictor that vary both within and between groups."""
    sample = grouped.sample
    found = _covariates(parts, names)
    if not found:
        return []
    root = np.sqrt(sample.weights)[:, None]
    spans = Span.of(parts.within * sample.by_row(root)), Span.of(parts.means * root)
    checked = []
    for each in found:
        within, between = (
            np.isin(np.arange(len(names)), columns)[None] * 1.0
            for columns in (each.within, each.between)
        )
        if not (spans[0].determines(within)[0] and spans[1].determines(between)[0]):
            checked.append(each._replace(obstacle=COLLINEAR))
            continue
        squares = sample.by_group(spans[0].loadings(within) ** 2), spans[1].loadings(between) ** 2
        groups = float(grouped.effective(np.hstack(squares) * grouped.pulls[:, None]).min())
        obstacle = LONELY if groups < _LEAST_GROUPS else None
        checked.append(each._replace(groups=groups, obstacle=obstacle))
    return checked


def _covariates(parts: Parts, names: Sequence[str]) -> list[Comparison]:
    """Find each plain column with both parts, and each pair of columns that separates them."""
    varies = parts.within.any(axis=0)
    has_mean = np.count_nonzero(parts.means, axis=0) > 0
    withins = {_bare(names[at], "within"): at for at in np.flatnonzero(~has_mean).tolist()}
    betweens = {_bare(names[at], "between"): at for at in np.flatnonzero(~varies).tolist()}
    of_groups = Span.of(np.column_stack([np.ones(len(parts.means)), parts.means[:, ~varies]]))

    def twin(candidates: dict[str | None, int], part: np.ndarray, at: int) -> list[int]:
        return [
            other
            for name, other in candidates.items()
            if name is not None and _is_dust(part[:, other] - part[:, at], part[:, at])
        ]

    found = []
    for at in np.flatnonzero(varies).tolist():
        means = parts.means[:, at]
        if not has_mean[at]:
            if (name := _bare(names[at], "within")) is not None and name in betweens:
                found.append(Comparison(name, [at], [betweens[name]]))
        elif others := twin(betweens, parts.means, at):
            found.append(Comparison(names[at], [at], [at, *others]))
        elif others := twin(withins, parts.within, at):
            found.append(Comparison(names[at], [at, *others], [at]))
        elif not _is_dust(of_groups.rest(means), means):
            found.append(Comparison(names[at], [at], [at], needs_mean=True))
    return found


def _bare(name: str, function: str) -> str | None:
    """Return a column's name with ``function(x, g)`` as plain x, or None if it has no such call."""
    if (match := re.search(rf"(?<![^\W_]){function}\(", name)) is None:
        return None
    call = name[match.end() - 1 :]
    comma = None
    for mark in scan(call):  # It stops before the level's label, which may be any text.
        if mark.char == "," and mark.depth == 1:
            comma = comma or mark.place
        elif mark.char == ")" and mark.depth == 0:
            return name[: match.start()] + call[1 : comma or mark.place] + call[mark.place + 1 :]
    return None


def means_to_add(
    grouped: Grouped, x: np.ndarray, parts: Parts, found: list[Comparison]
) -> list[int]:
    """Return the columns whose group means join the design.

    Those that cannot be tested join too, where they can be estimated, so that their differences
    are not laid to the others.
    """
    sample = grouped.sample
    basis = Span.of(x).basis
    added = []
    for each in sorted(found, key=lambda each: each.obstacle is not None):
        if not each.needs_mean or each.obstacle == LONELY:
            continue
        column = each.within[0]
        means = sample.by_row(parts.means[:, column])
        rest = means - basis @ (basis.T @ means)
        if each.obstacle is not None:
            squares = sample.by_group(rest**2) * sample.weights
            if _is_dust(rest, means) or grouped.effective(squares) < _LEAST_GROUPS:
                continue
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        added.append(column)
    return added

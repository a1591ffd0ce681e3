"""Group labels that start again in each arm of a study, and so merge different people.

There are three signs, and all must show. A covariate splits the groups alike. The parts of a group
cover the same times. And rows of one part are alike, while rows of different parts are no more
alike than strangers'. The last sign is what tells such labels from a crossover trial's.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

# These bound the cost, whatever the size of the data.
_USUAL_ROWS = 4000
_MOST_ROWS = 20_000
_ENOUGH_GROUPS = 40
_MOST_COLUMNS = 60
_MOST_PAIRED = 4  # Covariates that are tried two at a time, as site and arm may be.

_MOST_ARMS = 50  # A covariate with more values is a measurement.
_LEAST_SPLIT = 4  # Groups. Fewer say nothing of how alike their parts are.
_SPLIT_SHARE = 0.75  # Of the groups that could be split. Whole people may be missing.
_NEARLY_ALL = 0.9  # Of successive rows, whose times must differ. A few may be repeats.
_REPEATED_SHARE = 0.3  # Of the rows, whose time is in another part too. Visits may be missing.
_ROWS_IN_CELL = 4  # The fewest, on average, among which a response is ranked.
_TEST_LEVEL = 0.005  # The level of the test that a group's parts have effects of their own.
_MOST_STANDARD_ERRORS = 2.5  # The most standard errors from zero of the covariance between parts.
_MOST_COVARIANCE_RATIO = 0.45  # The most that this covariance may be of the one within parts.
_WINSORIZED = (0.01, 0.99)  # Quantiles of the response, so that no stray tilts least squares.
_TIE_DECIMALS = 10  # Residuals that agree this far differ only by rounding.


def find_restarts(
    groups: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    covariates: Mapping[str, pd.Series],
    others: pd.DataFrame | None = None,
    places: np.ndarray | None = None,
) -> list[str]:
    """Return the covariates within which the groups' labels seem to start again, if any.

    Parameters
    ----------
    groups : ndarray of int, shape (rows,)
    y, x : ndarray
        The response and the design of the fixed effects.
    covariates : mapping of str to Series
        The model's variables, in the same order.
    others, places : DataFrame and ndarray of int, optional
        The user's table, which may hold a time that the model lacks, and each row's place in it.
    """
    rows = _subsample(groups)
    group = pd.factorize(groups[rows])[0]
    coded = {name: _ranks(column, rows) for name, column in covariates.items()}
    covariate_codes = {name: codes for name, codes in coded.items() if codes is not None}
    columns: list[np.ndarray] = []
    cleared: list[_Split] = []
    for names, split in _splits(group, covariate_codes):
        # A person's sex splits many merged groups too, and must not be named in the arm's place.
        if any(each.is_constant(split.arm) for each in cleared):
            continue
        if not columns:
            columns = [*covariate_codes.values(), *_other_columns(others, places, rows)]
        time = next((codes for codes in columns if split.repeats(codes)), None)
        if time is None or any(map(split.is_period, columns)):
            continue
        if split.parts_are_strangers(_normal_scores(y[rows], x[rows], split.arm, time)):
            return names
        cleared.append(split)
    return []


def _subsample(groups: np.ndarray) -> np.ndarray:
    """Return the rows of evenly spaced groups."""
    if len(groups) <= _USUAL_ROWS:
        return np.arange(len(groups))
    count = int(groups.max()) + 1
    wanted = max(count * _USUAL_ROWS // len(groups), _ENOUGH_GROUPS)
    chosen = np.zeros(count, dtype=bool)
    chosen[np.linspace(0, count - 1, wanted).astype(int)] = True
    rows = np.flatnonzero(chosen[groups])
    if len(rows) <= _MOST_ROWS:
        return rows
    # Not every so many rows, which could keep in step with the arms.
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))


def _ranks(column: pd.Series, rows: np.ndarray) -> np.ndarray | None:
    """Return the rank of each row's value among the distinct ones, unless they have no order."""
    if "_view" in str(column.dtype):  # pandas cannot pick rows of Arrow's views.
        return None
    values = column.iloc[rows]
    if values.dtype == object and types.infer_dtype(values).startswith(("mixed", "unknown")):
        values = values.astype(str)
    try:
        codes = pd.factorize(values, sort=True)[0]
    except (TypeError, NotImplementedError):
        return None
    return codes - codes.min()  # A missing value has the code -1.


def _other_columns(
    table: pd.DataFrame | None, places: np.ndarray | None, rows: np.ndarray
) -> list[np.ndarray]:
    if table is None or places is None:
        return []
    count = min(table.shape[1], _MOST_COLUMNS)
    coded = (_ranks(table.iloc[:, place], places[rows]) for place in range(count))
    return [codes for codes in coded if codes is not None]


def _combined_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a code for each combination of two codes."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _splits(
    group: np.ndarray, covariates: Mapping[str, np.ndarray]
) -> Iterator[tuple[list[str], _Split]]:
    """Yield the covariates, and then the pairs of them, that split the groups alike."""
    singles = {
        name: split
        for name, codes in covariates.items()
        if 0 < codes.max() < _MOST_ARMS and (split := _Split(group, codes)).is_even
    }
    names = sorted(singles, key=lambda name: -singles[name].n_split)
    for name in names:
        yield [name], singles[name]
    fewest_arms = sorted(names, key=lambda name: covariates[name].max())[:_MOST_PAIRED]
    for first, second in combinations(fewest_arms, 2):
        if (split := _Split(group, _combined_codes(covariates[first], covariates[second]))).is_even:
            yield [first, second], split


class _Split:
    """The parts into which a covariate, the arm, divides the groups."""

    def __init__(self, group: np.ndarray, arm: np.ndarray) -> None:
        self.group = group
        self.arm = arm
        self.part = _combined_codes(group, arm)
        self.sizes = np.bincount(self.part)
        self.row_of_part = np.empty(len(self.sizes), dtype=int)
        self.row_of_part[self.part] = np.arange(len(group))
        self.group_of_part = group[self.row_of_part]
        self.n_parts = np.bincount(self.group_of_part)
        self.n_split = int((self.n_parts > 1).sum())

    @property
    def is_even(self) -> bool:
        """Whether the groups are split as far as the arms' sizes allow, into parts of many rows."""
        second_largest_arm = np.sort(np.bincount(self.arm[self.row_of_part]))[-2]
        enough = max(_SPLIT_SHARE * second_largest_arm, _LEAST_SPLIT)
        return bool(self.n_split >= enough and (self.sizes > 1).mean() >= 0.5)

    @cached_property
    def _successive(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that another follows in their part, and the rows that follow them."""
        order = np.argsort(self.part, kind="stable")
        same = np.diff(self.part[order]) == 0
        return order[:-1][same], order[1:][same]

    def repeats(self, time: np.ndarray) -> bool:
        """Tell whether a column is a time that each part of a group goes through anew."""
        earlier, later = self._successive
        visit = _combined_codes(self.part, time)
        if visit.max() + 1 - len(self.sizes) < _NEARLY_ALL * len(later):
            return False  # Rows of one part share a value.
        moment = _combined_codes(self.group, time)
        shared = np.bincount(moment)[moment] > np.bincount(visit)[visit]
        if shared[self.n_parts[self.group] > 1].mean() >= _REPEATED_SHARE:
            return True
        # People may each have times of their own. Those rise from row to row, over the same span.
        if (time[later] > time[earlier]).mean() < _NEARLY_ALL:
            return False
        order = np.lexsort([time, self.group])
        changes = np.bincount(self.group[order][1:], np.diff(self.part[order]) != 0)
        # Parts that follow each other change once each, counting the change from the last group.
        interleaved = changes > self.n_parts
        return bool(interleaved[self.n_parts > 1].mean() >= 0.5)

    def is_constant(self, column: np.ndarray) -> bool:
        """Tell whether a column has one value in each part."""
        return bool((column == column[self.row_of_part][self.part]).all())

    def is_period(self, column: np.ndarray) -> bool:
        """Tell whether a column orders the same parts differently by group, as in a crossover."""
        of_part = column[self.row_of_part]
        return bool(
            column.max() == self.arm.max()
            and self.is_constant(column)
            and _combined_codes(self.group_of_part, of_part).max() + 1 == len(of_part)
            and _combined_codes(self.arm, column).max() > self.arm.max()
            and self.n_split
            >= 2 * _LEAST_SPLIT  # With fewer, a person's sex could do so by chance.
        )

    def parts_are_strangers(self, scores: np.ndarray) -> bool:
        """Tell whether a part's scores are alike, and those of a group's other parts unrelated."""
        sizes = self.sizes
        owner = self.group_of_part
        totals = np.bincount(self.part, scores)
        squares = np.bincount(self.part, scores**2)
        means = totals / sizes

        # The F test of a nested analysis of variance: parts in groups, against rows in parts.
        group_means = np.bincount(owner, totals) / np.bincount(owner, sizes)
        df_parts = len(sizes) - len(self.n_parts)
        df_rows = len(scores) - len(sizes)
        among_parts = sizes @ (means - group_means[owner]) ** 2 / df_parts
        among_rows = (squares - totals * means).sum() / df_rows
        if not among_parts > special.fdtri(df_parts, df_rows, 1 - _TEST_LEVEL) * among_rows:
            return False

        # Mean products of the scores of two rows: in one part, and in two parts of one group.
        within = ((totals**2 - squares)[sizes > 1] / (sizes * (sizes - 1))[sizes > 1]).mean()
        n_pairs = self.n_parts @ (self.n_parts - 1) / 2
        between = ((np.bincount(owner, means) ** 2).sum() - means @ means) / 2 / n_pairs
        error = np.mean(means**2) / np.sqrt(n_pairs)  # Of `between`, were the parts independent.
        return bool(
            abs(between) < _MOST_STANDARD_ERRORS * error
            and between < _MOST_COVARIANCE_RATIO * within
        )


def _normal_scores(y: np.ndarray, x: np.ndarray, arm: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return normal scores of the residuals, ranked within each arm and time.

    Ranks there need no model for the course of the response, so they serve for curves and counts.
    In a cell of n rows, score = Phi^-1(rank / (n + 1)), less the cell's mean of those.
    """
    y = y.clip(*np.quantile(y, _WINSORIZED))
    lengths = np.linalg.norm(x, axis=0)
    x = x[:, lengths > 0] / lengths[lengths > 0]
    resid = (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) / (np.ptp(y) or 1.0)
    most_times = max(len(y) // (_ROWS_IN_CELL * (arm.max() + 1)), 1)
    if time.max() >= most_times:
        time = time * max(most_times // 2, 1) // (time.max() + 1)
    cell = _combined_codes(arm, time)
    ranks = pd.Series(resid.round(_TIE_DECIMALS)).groupby(cell).rank().to_numpy()
    scores = special.ndtri(ranks / (np.bincount(cell)[cell] + 1))
    return scores - (np.bincount(cell, scores) / np.bincount(cell))[cell]

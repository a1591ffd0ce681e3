"""From a model's complete rows to its layout and its sample, sorted by group."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmix.core.qr import constant_dimensions
from qmix.core.sample import Sample
from qmix.core.smooths import Smooth, broad_columns
from qmix.errors import DataError, OptionError, check_choice, listed, warn
from qmix.formula.checks import check_design
from qmix.formula.design import Layout, Rows
from qmix.formula.tables.censoring import censored
from qmix.formula.tables.columns import as_floats, check_finite
from qmix.formula.tables.factors import Factors, FactorTerms, build_factors, group_codes
from qmix.formula.tables.limit_checks import check_limits
from qmix.formula.tables.row_weights import RowWeighting, scaled_row_weights
from qmix.formula.tables.size_and_rank import check_enough_rows

_WEIGHT_TOLERANCE = 1e-12  # A group's weights that differ by less differ only by rounding.
_SURVEY_WEIGHT = 10  # Whole weights with a mean this large may well be a survey's, not counts.
_WEIGHT_DECIMALS = 9  # In the fingerprint, which the rounding of a sum must not change.
_FINGERPRINT_DIGITS = 16  # 64 bits, ample to tell two data sets apart.


@dataclass(frozen=True)
class Inputs:
    """The complete rows of a model, in the input's order."""

    response: str
    y: np.ndarray
    x: np.ndarray
    x_names: list[str]
    x_parts: list[int]  # Widths of the sets of columns that must each have full rank.
    terms: dict[str, list[int]]
    z: np.ndarray
    z_names: list[str]
    term_sizes: list[int]
    groups: Mapping[str, pd.Series]  # The variables whose combinations are the groups.
    weights: pd.Series | None
    index: pd.Index
    n_dropped: int
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    factors: list[FactorTerms] = field(default_factory=list)  # If there are several.
    # left=, right= and rounding=, as numbers or as columns of these rows, if any was given.
    limits: Mapping[str, float | pd.Series | None] | None = None
    row_weights: pd.Series | None = None
    smooths: list[Smooth] = field(default_factory=list)


def complete_rows(
    absent: Mapping[str, np.ndarray],
    weights: Iterable[pd.Series | None],
    missing: str,
    index: pd.Index,
) -> tuple[np.ndarray, int]:
    """Return which rows to keep, and how many are dropped because a value is `absent`.

    A row is also left out if any of its `weights` is zero.
    """
    check_choice("missing", missing, ("drop", "raise"))
    if not len(index):
        raise DataError("The data are empty: they have no rows.")
    lacking = np.logical_or.reduce([np.zeros(len(index), bool), *absent.values()])
    counts = ", ".join(f"{name} ({rows.sum()})" for name, rows in absent.items() if rows.any())
    if missing == "raise" and lacking.any():
        raise DataError(
            f"Values are missing in {counts}, at index {listed(index[lacking])}. Fill them in, or "
            "pass missing='drop'."
        )
    kept = ~lacking
    for column in weights:
        if column is not None:
            kept[kept] = as_floats(str(column.name), column[kept]) != 0
    if not kept.any():
        cause = f"Values are missing in {counts}." if lacking.any() else ""
        raise DataError(f"No row is complete and has a positive weight. {cause}".strip())
    return kept, int(lacking.sum())


def _group_weights(
    column: pd.Series,
    weight_type: str | None,
    order: np.ndarray,
    offsets: np.ndarray,
    labels: pd.Index,
) -> tuple[np.ndarray, str]:
    """Return each group's weight, and whether the weights are "frequency" or "sampling"."""
    name = f"The weight {column.name!r}"
    by_row = as_floats(name, column)[order]
    if (bad := ~(np.isfinite(by_row) & (by_row > 0))).any():
        raise DataError(f"{name} must be finite and not negative, but has {listed(by_row[bad])}.")
    weights = np.maximum.reduceat(by_row, offsets[:-1])
    if (
        uneven := np.minimum.reduceat(by_row, offsets[:-1]) < weights * (1 - _WEIGHT_TOLERANCE)
    ).any():
        raise DataError(
            f"{name} varies within the group {listed(labels[uneven])}. A weight multiplies a whole "
            "group's log-likelihood, so give all its rows the same one. Weights that vary within "
            "a group go in row_weights=."
        )
    whole = bool((weights == np.round(weights)).all())
    if weight_type == "frequency" and not whole:
        raise DataError(f"{name} must hold whole numbers, since weight_type='frequency'.")
    if weight_type is None and whole and weights.mean() >= _SURVEY_WEIGHT:
        warn(
            f"{name} holds whole numbers, so each group counts as that many independent groups. If "
            "they are survey weights, that makes the standard errors far too small: pass "
            "weight_type='sampling'. To silence this, pass weight_type='frequency'."
        )
    if (weight_type or ("frequency" if whole else "sampling")) == "frequency":
        return weights, "frequency"
    # Sampling weights have no natural size, and the likelihood criteria must not depend on it.
    return weights / weights.mean(), "sampling"


def _between_columns(sample: Sample, inputs: Inputs) -> int:
    """Count the dimensions of x that are constant within groups, in the part that has the most.

    Of a smooth only the broad shape counts, since the penalty leaves little of the rest.
    """
    firsts = sample.by_row(sample.offsets[:-1])
    parts = np.split(sample.x, np.cumsum(inputs.x_parts)[:-1], 1)
    if inputs.smooths:
        parts = [sample.x[:, broad_columns(inputs.smooths, sample.x.shape[1])]]
    return max(constant_dimensions(part, firsts) for part in parts)


def _chance_of_tie(y: np.ndarray) -> float:
    """Return sum_v n_v (n_v - 1) / (n (n - 1)), where n_v of the n sorted responses equal v."""
    counts = np.diff(np.flatnonzero(np.r_[True, y[1:] != y[:-1], True])).astype(float)
    return float(counts @ (counts - 1)) / max(len(y) * (len(y) - 1), 1)


def _fingerprint(sample: Sample, sorted_y: np.ndarray, weighted: bool) -> str:
    """Return a hash of the responses and weights that does not depend on the rows' order."""
    values = sorted_y
    if weighted or sample.row_weights is not None:  # As complex numbers, the pairs sort together.
        values = np.sort(sample.y + 1j * sample.overall_weights().round(_WEIGHT_DECIMALS))
    return hashlib.sha256(values.tobytes()).hexdigest()[:_FINGERPRINT_DIGITS]


class _Grouping(NamedTuple):
    """The factor by which the rows are sorted. The last two fields are for several factors."""

    name: str
    codes: np.ndarray  # Each row's group.
    labels: pd.Index
    z_names: list[str]
    factors: Factors | None = None
    levels: np.ndarray | None = None  # Each row's level of each factor.


def _grouping(inputs: Inputs) -> _Grouping:
    """Group by the only factor; of several, by the outermost, or the finest if they are crossed."""
    if not inputs.factors:
        codes, labels = group_codes(inputs.groups, len(inputs.index))
        return _Grouping(":".join(inputs.groups), codes, labels, inputs.z_names)
    weighted = inputs.weights is not None or inputs.row_weights is not None
    factors, levels = build_factors(inputs.groups, inputs.factors, inputs.z, weighted)
    place = factors.finest if factors.outermost is None else factors.outermost
    factor = factors.each[place]
    z_names = [f"{each.name}: {effect}" for each in factors.each for effect in each.effects]
    return _Grouping(factor.name, levels[:, place], factor.labels, z_names, factors, levels)


def _row_weights(
    column: pd.Series, order: np.ndarray, grouping: _Grouping, sample: Sample
) -> tuple[np.ndarray, RowWeighting]:
    """Scale the rows' weights: within the finest groups that have effects, or else all together."""
    if (factors := grouping.factors) is not None:
        assert sample.levels is not None
        name = factors.each[factors.finest].name
        return scaled_row_weights(column, order, sample, name, sample.levels[:, factors.finest])
    within = grouping.name if grouping.z_names and grouping.name else None
    return scaled_row_weights(column, order, sample, within, grouping.codes[order])


def _check_inputs(inputs: Inputs, weight_type: str | None) -> None:
    if weight_type is not None:
        check_choice("weight_type", weight_type, ("frequency", "sampling"))
        if inputs.weights is None:
            raise OptionError("weight_type= was given without weights=.")
    index = inputs.index
    check_finite(inputs.y, [inputs.response], index)
    check_finite(inputs.x, inputs.x_names, index)
    check_finite(inputs.z, inputs.z_names, index)
    for name, values in inputs.extra.items():
        check_finite(values, [name], index)
    check_enough_rows(len(index), len(inputs.x_names))


def _layout(inputs: Inputs, grouping: _Grouping, sample: Sample, weighting: str | None) -> Layout:
    """Name and count. df = max(groups - max(dimensions of x constant within groups, 1), 1)."""
    frequencies = sample.weights if weighting == "frequency" else np.ones(sample.n_groups)
    sorted_y = np.sort(sample.y + 0.0)  # The sum makes minus zero into zero.
    between = _between_columns(sample, inputs)
    return Layout(
        response=inputs.response,
        x_names=inputs.x_names,
        z_names=grouping.z_names,
        terms=inputs.terms,
        term_sizes=inputs.term_sizes,
        group_name=grouping.name or None,
        labels=grouping.labels,
        nobs=float(frequencies @ sample.sizes),
        n_rows=len(inputs.index),
        n_dropped=inputs.n_dropped,
        group_sizes=[int(sample.sizes.min()), int(sample.sizes.max())],
        weighting=weighting,
        df=max(float(frequencies.sum()) - max(between, 1), 1.0),
        ties=_chance_of_tie(sorted_y),
        fingerprint=_fingerprint(sample, sorted_y, weighted=weighting is not None),
        factors=grouping.factors,
        smooths=inputs.smooths or None,
    )


def assemble(
    inputs: Inputs, weight_type: str | None, frame: pd.DataFrame | None = None
) -> tuple[Layout, Rows]:
    """Sort the rows by group, and check that they can support a model."""
    known = None if inputs.limits is None else censored(inputs.response, inputs.y, inputs.limits)
    given = inputs.y
    if known is not None:
        inputs = replace(inputs, y=known.y)
    _check_inputs(inputs, weight_type)
    if known is not None:
        check_limits(inputs.response, given, known)
    grouping = _grouping(inputs)
    order = np.argsort(grouping.codes, kind="stable")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(grouping.codes))])
    weights = np.ones(len(grouping.labels))
    weighting = None
    if inputs.weights is not None:
        weights, weighting = _group_weights(
            inputs.weights, weight_type, order, offsets, grouping.labels
        )
    extra = {name: values[order] for name, values in inputs.extra.items()}
    levels = None if grouping.levels is None else grouping.levels[order]
    sample = Sample(
        inputs.y[order], inputs.x[order], inputs.z[order], offsets, weights, extra, levels
    )
    row_weighting = None
    if inputs.row_weights is not None:
        row_weights, row_weighting = _row_weights(inputs.row_weights, order, grouping, sample)
        sample = replace(sample, row_weights=row_weights)
    layout = replace(_layout(inputs, grouping, sample, weighting), row_weighting=row_weighting)
    rows = Rows(sample, order, inputs.index, frame)
    if known is not None:
        sample = replace(sample, reach=None if known.reach is None else known.reach[order])
        rows = replace(rows, sample=sample, limits=known.limits[order])
        ties = _chance_of_tie(np.sort(sample.y[sample.is_exact])) * sample.is_exact.mean() ** 2
        layout = replace(layout, censoring=known.censoring, ties=float(ties))
    check_design(layout, sample, inputs.x_parts)
    return layout, rows

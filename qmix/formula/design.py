"""The frozen design of a model: its arrays, their names, and how to code new data."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmix.core.covariance import constant_dimensions
from qmix.core.sample import Sample
from qmix.errors import DataError, OptionError, check_choice, listed, warn
from qmix.formula.tables.checks import check_design, check_enough_rows
from qmix.formula.tables.columns import check_finite, numbers
from qmix.formula.tables.factors import Factors, group_codes, several

if TYPE_CHECKING:
    from qmix.formula.coding import Coding


@dataclass(frozen=True)
class Layout:
    """The names and counts of a design. They outlast its rows."""

    response: str
    x_names: list[str]
    z_names: list[str]
    terms: dict[str, list[int]]  # The columns of x that each term has.
    term_sizes: list[int]  # The sizes of the sets of effects that may be correlated.
    group_name: str | None  # None if each row is its own group.
    labels: pd.Index
    nobs: float  # Rows, each as often as its frequency weight says.
    n_rows: int
    n_dropped: int
    group_sizes: list[int]  # The least and the greatest.
    weighting: str | None  # "frequency" or "sampling"
    df: float  # The degrees of freedom of t tests.
    ties: float  # The chance that two rows have the same response.
    fingerprint: str  # Of the responses and weights, in any order.
    factors: Factors | None = None  # If there are several. The fields above are then of one.
    cluster_column: str | None = None  # The column that groups= named or held, if it was one.
    # For a grouping whose labels seem to start again, the covariates within which they do.
    restarts: dict[str, list[str]] | None = None


@dataclass(frozen=True)
class Rows:
    """The data of a design."""

    sample: Sample
    order: np.ndarray  # For each row of the sample, its place among the rows that were kept.
    index: pd.Index  # Of the rows that were kept, in the input's order.
    frame: pd.DataFrame | None  # The variables of the formula, likewise.

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put values for the sample's rows back in the input's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def group_codes(self) -> np.ndarray:
        """Return the number of each row's group, in the input's order."""
        return self.restore(self.sample.by_row(np.arange(self.sample.n_groups)))


@dataclass(frozen=True)
class Design:
    """All that a model knows of its data."""

    layout: Layout
    rows: Rows | None  # None once the data are removed.
    coding: Coding | None  # None for a model made from arrays.


@dataclass(frozen=True)
class Inputs:
    """The complete rows of a model, in the input's order."""

    response: str
    y: np.ndarray
    x: np.ndarray
    x_names: list[str]
    terms: dict[str, list[int]]
    z: np.ndarray
    z_names: list[str]
    term_sizes: list[int]
    groups: Mapping[str, pd.Series]  # The variables whose combinations are the groups.
    weights: pd.Series | None
    index: pd.Index
    n_dropped: int
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    x_parts: list[int] | None = None  # Widths of the sets of columns that must each have full rank.
    factors: list[tuple[list[int], list[str]]] = field(default_factory=list)  # See `several`.


def complete_rows(
    absent: Mapping[str, np.ndarray], weights: pd.Series | None, missing: str, index: pd.Index
) -> tuple[np.ndarray, int]:
    """Return which rows to keep, and how many are dropped because a value is `absent`."""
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
    if weights is not None:
        kept[kept] = numbers(str(weights.name), weights[kept]) != 0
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
    name = f"The weight {column.name!r}"
    by_row = numbers(name, column)[order]
    if (bad := ~(np.isfinite(by_row) & (by_row > 0))).any():
        raise DataError(f"{name} must be finite and not negative, but has {listed(by_row[bad])}.")
    weights = np.maximum.reduceat(by_row, offsets[:-1])
    if (uneven := np.minimum.reduceat(by_row, offsets[:-1]) < weights * (1 - 1e-12)).any():
        raise DataError(
            f"{name} varies within the group {listed(labels[uneven])}. A weight multiplies a whole "
            "group's log-likelihood, so give all its rows the same one."
        )
    whole = bool((weights == np.round(weights)).all())
    if weight_type == "frequency" and not whole:
        raise DataError(f"{name} must hold whole numbers, since weight_type='frequency'.")
    if weight_type is None and whole and weights.mean() >= 10:
        warn(
            f"{name} holds whole numbers, so each group counts as that many independent groups. If "
            "they are survey weights, that makes the standard errors far too small: pass "
            "weight_type='sampling'. To silence this, pass weight_type='frequency'."
        )
    if (weight_type or ("frequency" if whole else "sampling")) == "frequency":
        return weights, "frequency"
    # Sampling weights have no natural size, and the likelihood criteria must not depend on it.
    return weights / weights.mean(), "sampling"


def _between_columns(sample: Sample, widths: list[int]) -> int:
    """Count the dimensions of x that are constant within groups, in the part that has the most."""
    firsts, parts = (
        sample.by_row(sample.offsets[:-1]),
        np.split(sample.x, np.cumsum(widths)[:-1], 1),
    )
    return max(constant_dimensions(part, firsts) for part in parts)


def assemble(inputs: Inputs, weight_type: str | None, frame: Any = None) -> tuple[Layout, Rows]:
    """Sort the rows by group, and check that they can support a model."""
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
    factors, levels, z_names = None, None, inputs.z_names
    if inputs.factors:
        factors, levels = several(
            inputs.groups, inputs.factors, inputs.z, inputs.weights is not None
        )
        place = factors.finest if factors.outermost is None else factors.outermost
        codes, labels, group_name = (
            levels[:, place],
            factors.each[place].labels,
            factors.each[place].name,
        )
        z_names = [f"{each.name}: {effect}" for each in factors.each for effect in each.effects]
    else:
        (codes, labels), group_name = (
            group_codes(inputs.groups, len(index)),
            ":".join(inputs.groups),
        )
    order = np.argsort(codes, kind="stable")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    weights, weighting = np.ones(len(labels)), None
    if inputs.weights is not None:
        weights, weighting = _group_weights(inputs.weights, weight_type, order, offsets, labels)
    extra = {name: values[order] for name, values in inputs.extra.items()}
    arrays = inputs.y[order], inputs.x[order], inputs.z[order]
    sample = Sample(*arrays, offsets, weights, extra, None if levels is None else levels[order])
    counts = weights if weighting == "frequency" else np.ones(len(labels))
    rising = np.sort(sample.y + 0.0)  # The sum makes minus zero into zero.
    runs = np.diff(np.flatnonzero(np.r_[True, rising[1:] != rising[:-1], True])).astype(float)
    pairs = (
        rising if weighting is None else np.sort(sample.y + 1j * sample.by_row(weights).round(9))
    )
    x_parts = inputs.x_parts or [len(inputs.x_names)]
    layout = Layout(
        inputs.response,
        inputs.x_names,
        z_names,
        inputs.terms,
        inputs.term_sizes,
        group_name or None,
        labels,
        nobs=float(counts @ sample.sizes),
        n_rows=len(index),
        n_dropped=inputs.n_dropped,
        group_sizes=[int(sample.sizes.min()), int(sample.sizes.max())],
        weighting=weighting,
        df=max(float(counts.sum()) - max(_between_columns(sample, x_parts), 1), 1.0),
        ties=float(runs @ (runs - 1)) / max(len(index) * (len(index) - 1), 1),
        fingerprint=hashlib.sha256(pairs.tobytes()).hexdigest()[:16],
        factors=factors,
    )
    check_design(layout, sample, x_parts)
    return layout, Rows(sample, order, index, frame)

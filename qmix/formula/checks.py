"""Whether a whole design can support a model. Each refusal names the columns at fault."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from qmix.core.classes import class_design
from qmix.core.sample import Sample
from qmix.errors import DataError, FormulaError, listed, warn
from qmix.formula.coding import Coding
from qmix.formula.design import Layout
from qmix.formula.syntax.text import quoted
from qmix.formula.tables.factors import check_replicated
from qmix.formula.tables.size_and_rank import check_rank
from qmix.formula.tables.values import check_covariates, check_response
from qmix.solvers.shared.piles import find_piles

_MOST_EFFECTS = 12  # Their covariance's parameters grow as the square of this.
_HEAVY_TIES = 0.2  # The chance that two rows have the same response.
_SAME_VALUE = 1e-10  # Of a column's size. A group's values that differ by less differ by rounding.


def check_design(layout: Layout, sample: Sample, x_parts: Sequence[int]) -> None:
    """Raise a `DataError` or `FormulaError` unless the design can be fitted."""
    if not layout.x_names:
        raise FormulaError("The model has no fixed effect. Keep at least the intercept.")
    measured = sample.y[~sample.is_censored]
    check_response(layout.response, measured if np.ptp(measured) > 0 else sample.y)
    if layout.group_name is not None and sample.n_groups < 2:
        raise DataError(
            f"{layout.group_name} has only the group {listed(layout.labels)}. Random effects and "
            "clustered errors need several. For one group, leave out the bar term and groups=."
        )
    if len(layout.z_names) > _MOST_EFFECTS:
        raise FormulaError(
            f"Each row would have {len(layout.z_names)} random effects "
            f"({listed(layout.z_names)}). The limit is {_MOST_EFFECTS}."
        )
    if twice := sorted({name for name in layout.z_names if layout.z_names.count(name) > 1}):
        raise FormulaError(
            f"The random effect {listed(twice)} is in two bar terms. Each term has an intercept "
            "unless it says otherwise: write (1 | id) + (0 + t | id)."
        )
    check_covariates(measured_columns(layout.x_names, sample.x, sample.extra))
    _check_rank_by_part(sample.x, layout.x_names, x_parts, "fixed")
    _check_rank_by_part(sample.z, layout.z_names, layout.term_sizes, "random")


def measured_columns(
    names: Sequence[str], x: np.ndarray, extra: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the columns that may hold a stray. A skewed covariate's basis is nearly all zeros."""
    columns = [*zip(names, x.T, strict=True), *extra.items()]
    return {name: own for name, own in columns if not re.search(r"\)\[\d+\]", name)}


def _check_rank_by_part(
    matrix: np.ndarray, names: list[str], widths: Sequence[int], role: str
) -> None:
    ends = np.cumsum(widths, dtype=int)
    for start, end in zip(ends - widths, ends, strict=True):
        check_rank(matrix[:, start:end], names[start:end], role)


def check_constant_in_groups(coding: Coding, sample: Sample, labels: pd.Index) -> None:
    """Refuse a covariate of a mixture's class that varies within a group."""
    for matrix in coding.classes:
        v = class_design(sample.extra, np.arange(len(sample.y)))
        gaps = np.abs(v - sample.by_row(v[sample.offsets[:-1]]))
        varies = sample.by_group(gaps) > _SAME_VALUE * np.abs(v).max(axis=0)
        for term, columns in matrix.terms.items():
            if (groups := varies[:, columns].any(axis=1)).any():
                name = quoted(term) if term in coding.kinds else "x" if ":" in term else term
                raise DataError(
                    f"In class_formula, {term} varies within the group {listed(labels[groups])}. A "
                    "group has one class, so what predicts it needs one value. Write "
                    f"between({name}, {', '.join(coding.group)}) for the group's mean, or make a "
                    "column of its first value."
                )


def check_replication(layout: Layout, sample: Sample) -> None:
    """Refuse random effects that could fit every row, which leaves nothing to tell the scale by."""
    if layout.factors is None and sample.sizes.max() <= sample.z.shape[1]:
        check_replicated(layout.group_name, sample.sizes, sample.cross(sample.z, sample.z))


def check_response_varies(layout: Layout, sample: Sample, continuous: bool) -> None:
    """Warn of a response whose repeated values would make a fit look surer than it is."""
    y = sample.y
    name = layout.response
    repeated = layout.z_names and layout.factors is None and sample.sizes.max() > 1
    if repeated and (y == sample.by_row(y[sample.offsets[:-1]])).all():
        warn(
            f"The response {name} is constant within each group of {layout.group_name}, so the "
            "errors have no spread to fit. Keep one row of each group, and leave out the bar term."
        )
    elif continuous and layout.ties > _HEAVY_TIES:
        values, counts = np.unique(y[sample.is_exact], return_counts=True)
        commonest = values[counts.argmax()]
        cure = f"If they are rounded, pass rounding={np.diff(values).min(initial=np.inf):g} to lqmm"
        if piles := [each for each in find_piles(y) if each.at_end and each.value == commonest]:
            cure = f"If that is a limit, pass {piles[0].option} to lqmm"
        warn(
            f"The response {name} is {commonest:g} in {counts.max() / len(y):.0%} of "
            "the rows, but the model is for a continuous one. Estimates can stick at tied values, "
            f"with too small an error. {cure}. For counts or amounts with zeros, use glqmm."
        )

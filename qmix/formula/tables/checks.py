"""Whether a design can support a model at all. Each refusal names the columns at fault."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qmix.core.covariance import COLLINEAR, triangle
from qmix.core.sample import Sample
from qmix.errors import DataError, FormulaError, listed
from qmix.formula.tables.factors import check_replicated
from qmix.formula.tables.values import check_covariates, check_response

if TYPE_CHECKING:
    from qmix.formula.design import Layout

MOST_LEVELS = 2000
_MOST_COLUMNS = 5000
_MOST_CELLS = 500_000_000  # 4 GB, of which a fit holds several copies.
_MOST_EFFECTS = 12


def check_size(columns: Mapping[str, int], rows: int) -> None:
    """Refuse a design that is too large to hold, given about how many columns each term has."""
    total = sum(columns.values())
    if total > _MOST_COLUMNS or (rows * total > _MOST_CELLS and total > 50):
        widest = max(columns, key=columns.__getitem__)
        raise DataError(
            f"The design would have {rows:,} rows and about {total:,} columns, {columns[widest]:,} "
            f"of them for {widest}. The limits are {_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} "
            f"cells. Merge levels, or make the term a random effect, as in (1 | {widest})."
        )


def check_enough_rows(rows: int, coefficients: int) -> None:
    """Refuse a design with too few rows, before work that grows as the cube of its width."""
    if rows <= coefficients:
        raise DataError(
            f"There are {rows} complete rows for {coefficients} coefficients. A fit needs more "
            "rows than coefficients."
        )


def check_design(layout: Layout, sample: Sample, x_parts: Sequence[int]) -> None:
    """Raise a `DataError` or `FormulaError` unless the design can be fitted."""
    if not layout.x_names:
        raise FormulaError("The model has no fixed effect. Keep at least the intercept.")
    check_response(layout.response, sample.y)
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
    columns = dict(zip(layout.x_names, sample.x.T, strict=True))
    # A basis column of a skewed covariate is nearly all zeros by design.
    plain = {name: values for name, values in columns.items() if not re.search(r"\)\[\d+\]", name)}
    check_covariates({**plain, **sample.extra})
    _check_parts(sample.x, layout.x_names, x_parts, "fixed")
    _check_parts(sample.z, layout.z_names, layout.term_sizes, "random")


def _check_parts(matrix: np.ndarray, names: list[str], widths: Sequence[int], role: str) -> None:
    ends = np.cumsum(widths, dtype=int)
    for start, end in zip(ends - widths, ends, strict=True):
        check_rank(matrix[:, start:end], names[start:end], role)


def check_rank(matrix: np.ndarray, names: list[str], role: str) -> None:
    """Name the first column that the ones before it determine."""
    largest = np.abs(matrix).max(axis=0)
    if (odd := (largest > 1e100) | ((largest > 0) & (largest < 1e-100))).any():
        raise DataError(
            f"{names[odd.argmax()]} has values of size {largest[odd][0]:g}. Rescale it."
        )
    upper = triangle(matrix)
    lengths = np.linalg.norm(upper, axis=0)
    left = np.r_[np.diag(upper), np.zeros(len(names) - len(upper))]
    if not (aliased := left <= 10 * COLLINEAR * lengths).any():
        return
    at = int(aliased.argmax())
    head = f"The {role} effect {names[at]} cannot be estimated:"
    if lengths[at] == 0:
        raise DataError(
            f"{head} its column is zero in every row used. Remove it; if it is a combination of "
            "levels that never occurs, merge levels or drop the interaction."
        )
    shares = np.abs(np.linalg.solve(upper[:at, :at], upper[:at, at])) * lengths[:at] / lengths[at]
    others = listed([name for name, share in zip(names, shares, strict=False) if share > 1e-7], 8)
    if np.ptp(matrix[:, at]) == 0:
        raise DataError(f"{head} it is constant, and so is collinear with {others}. Remove it.")
    spline = names[at].startswith(("cr(", "cc(", "cs("))
    cure = "Pass constraints='center', or use ns()." if spline else "Remove one of them."
    raise DataError(
        f"{head} its column is collinear with {others}. {cure} If it is a power of a large "
        "number, such as a year, centre that number first."
    )


def check_replication(layout: Layout, sample: Sample) -> None:
    """Refuse random effects that could fit every row, which leaves nothing to tell the scale by."""
    if layout.factors is None and sample.sizes.max() <= sample.z.shape[1]:
        check_replicated(layout.group_name, sample.sizes, sample.cross(sample.z, sample.z))

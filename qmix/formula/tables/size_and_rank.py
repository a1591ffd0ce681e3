"""Whether a design matrix can be held in memory, and has full rank."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from qmix.core.qr import COLLINEAR, triangle
from qmix.errors import DataError, listed
from qmix.formula.tables.values import LARGEST_SIZE, SMALLEST_SIZE

MOST_LEVELS = 2000  # Of a fixed factor. One with more is likely to identify groups.
_MOST_COLUMNS = 5000  # A fit's work grows as the cube of this.
_MOST_CELLS = 500_000_000  # 4 GB, of which a fit holds several copies.
_NARROW_COLUMNS = 50  # A design this narrow is about the size of its table, so any length passes.
_ALIASED = 10 * COLLINEAR  # Stricter than the solvers, so that the refusal here comes first.
_LEAST_CONTRIBUTION = 1e-7  # To an aliased column, for its length. Less is rounding.
_NO_VARIATION = {
    "within": "its covariate is constant within each group",
    "between": "its covariate has the same mean in every group, as time has in a balanced panel",
}


def check_size(columns: Mapping[str, int], rows: int) -> None:
    """Refuse a design that is too large to hold, given about how many columns each term has."""
    total = sum(columns.values())
    if total > _MOST_COLUMNS or (rows * total > _MOST_CELLS and total > _NARROW_COLUMNS):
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


def check_rank(matrix: np.ndarray, names: list[str], role: str) -> None:
    """Name the first column that the ones before it determine.

    With matrix = QR, R[j, j] is the length of what the earlier columns leave of column j, and
    solve(R[:j, :j], R[:j, j]) are its coefficients on them.
    """
    largest = np.abs(matrix).max(axis=0)
    if (odd := (largest > LARGEST_SIZE) | ((largest > 0) & (largest < SMALLEST_SIZE))).any():
        raise DataError(
            f"{names[odd.argmax()]} has values of size {largest[odd][0]:g}. Rescale it."
        )
    upper = triangle(matrix)
    lengths = np.linalg.norm(upper, axis=0)
    residual_lengths = np.r_[np.diag(upper), np.zeros(len(names) - len(upper))]
    if not (aliased := residual_lengths <= _ALIASED * lengths).any():
        return
    column = int(aliased.argmax())
    head = f"The {role} effect {names[column]} cannot be estimated:"
    part = re.fullmatch(r"(\w+_)?(within|between)\([^:]*", names[column])
    if part and np.ptp(matrix[:, column]) <= _ALIASED * largest[column]:
        raise DataError(f"{head} {_NO_VARIATION[part[2]]}. Write the covariate by itself.")
    if lengths[column] == 0:
        raise DataError(
            f"{head} its column is zero in every row used. Remove it; if it is a combination of "
            "levels that never occurs, merge levels or drop the interaction."
        )
    contributions = (
        np.abs(np.linalg.solve(upper[:column, :column], upper[:column, column]))
        * lengths[:column]
        / lengths[column]
    )
    others = listed(
        [
            name
            for name, contribution in zip(names, contributions, strict=False)
            if contribution > _LEAST_CONTRIBUTION
        ],
        8,
    )
    if np.ptp(matrix[:, column]) == 0:
        raise DataError(f"{head} it is constant, and so is collinear with {others}. Remove it.")
    spline = names[column].startswith(("cr(", "cc(", "cs("))
    cure = "Pass constraints='center', or use ns()." if spline else "Remove one of them."
    raise DataError(
        f"{head} its column is collinear with {others}. {cure} If it is a power of a large "
        "number, such as a year, centre that number first."
    )

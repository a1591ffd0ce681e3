"""Each group's check loss and complete-data scores, at each draw of its effects.

With r_j = (y_j - eta_j) / sigma, and v_j a row's weight, a draw of b has

    loss    = sum_j v_j rho_q(r_j)
    score_c = sum_j v_j (q - [r_j < 0]) / sigma * (d eta_j / d phi) design_jc

for each column c of the fixed and the random design, and the parameter phi that it belongs to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.curves.program import BLOCK, Code, Registers, run
from qmix.runtime.compiled import inlined, kernel


class Rows(NamedTuple):
    """A sample at one value of beta."""

    y: np.ndarray
    offsets: np.ndarray
    row_weights: np.ndarray
    inputs: np.ndarray  # (rows, parameters + columns): A beta, and then the data's columns
    design: np.ndarray  # (rows, p + k): A, and then B
    owners: np.ndarray  # The parameter that each of those columns belongs to.
    q: float
    scale: float


class Draws(NamedTuple):
    """Draws of a vector for each group: ``centre + shape @ points``."""

    centre: np.ndarray  # (groups, k), for all the groups of the sample
    shape: np.ndarray  # (groups, k, k)
    points: np.ndarray  # (1, k, draws), or with an array for each of the groups that are swept


@inlined
def locate(draws: Draws, group: int, place: int, first: int, width: int, out: np.ndarray) -> None:
    """Write `width` of a group's draws, from the `first` on, to the rows of `out`."""
    for row in range(len(out)):
        located = out[row]
        centre = draws.centre[group, row]
        for m in range(width):
            located[m] = centre
        for column in range(len(out)):
            points = draws.points[place % len(draws.points), column, first:]
            factor = draws.shape[group, row, column]
            for m in range(width):
                located[m] += factor * points[m]


@kernel
def sweep(
    code: Code,
    registers: Registers,
    rows: Rows,
    draws: Draws,
    groups: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each of these groups' loss to ``out[:, 0]``, and its scores to any further rows.

    `out` has shape (groups, 1 or 1 + p + k, draws), and `work` has 1 + k rows of a block.
    """
    n_scores = out.shape[1] - 1
    count = len(code.operations) if n_scores else code.n_for_value
    by_eta = work[0]
    effects = work[1:]
    eta = registers.values[code.outputs[0]]
    per_scale = 1 / rows.scale
    for place in range(len(groups)):
        group = groups[place]
        for first in range(0, out.shape[2], BLOCK):
            width = min(BLOCK, out.shape[2] - first)
            locate(draws, group, place, first, width, effects)
            loss = out[place, 0, first:]
            for row in range(rows.offsets[group], rows.offsets[group + 1]):
                _load(code, registers, rows, effects, row, row == rows.offsets[group], width)
                run(code, registers, count, width)
                y = rows.y[row]
                above = rows.row_weights[row] * rows.q * per_scale
                below = rows.row_weights[row] * (rows.q - 1) * per_scale
                for m in range(width):
                    resid = y - eta[m]
                    by_eta[m] = below if resid < 0 else above
                    loss[m] += by_eta[m] * resid
                for column in range(n_scores):
                    factor = rows.design[row, column]
                    if factor == 0:
                        continue
                    slope = registers.values[code.outputs[1 + rows.owners[column]]]
                    score = out[place, 1 + column, first:]
                    for m in range(width):
                        term = factor * by_eta[m] * slope[m]
                        score[m] += term if abs(term) < math.inf else 0.0


@inlined
def _load(
    code: Code,
    registers: Registers,
    rows: Rows,
    effects: np.ndarray,
    row: int,
    is_first: bool,
    width: int,
) -> None:
    """Put a row's parameters and columns in their registers, if they differ from the last row's."""
    values, is_new, _ = registers
    p = len(rows.owners) - len(effects)
    n_given = rows.inputs.shape[1]
    for place in range(code.n_inputs):
        is_new[place] = is_first or (
            place < n_given and rows.inputs[row, place] != rows.inputs[row - 1, place]
        )
    for column in range(p, len(rows.owners)):
        is_new[rows.owners[column]] |= rows.design[row, column] != rows.design[row - 1, column]
    for place in range(n_given):
        if is_new[place]:
            register = values[place]
            value = rows.inputs[row, place]
            for m in range(width):
                register[m] = value
    for column in range(p, len(rows.owners)):
        if is_new[rows.owners[column]]:
            register = values[rows.owners[column]]
            factor = rows.design[row, column]
            effect = effects[column - p]
            for m in range(width):
                register[m] += factor * effect[m]

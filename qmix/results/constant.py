"""Whether the fixed design spans a constant, by an intercept or otherwise."""

from __future__ import annotations

import math

import numpy as np

from qmix.formula.coding import Probe
from qmix.formula.design import Design
from qmix.formula.matrix import Matrix

_ROUNDING = 1e-9  # A column of ones is spanned if its regression misses no row by more.


def spans_constant(design: Design) -> bool:
    """Tell from the rows, or, for a file that an earlier release saved without, from the terms."""
    if design.rows is not None:
        return _columns_span(design.rows.sample.x)
    if design.coding is None:
        return bool({"Intercept", "const"} & set(design.layout.x_names))
    return any(
        _term_spans(matrix, term, design.coding.probe)
        for matrix in design.coding.fixed
        for term in matrix.terms
    )


def _columns_span(x: np.ndarray) -> bool:
    if ((x == x[0]).all(axis=0) & (x[0] != 0)).any():
        return True
    scaled = x / np.abs(x).max(axis=0).clip(np.finfo(float).tiny)
    coefficients = np.linalg.lstsq(scaled, np.ones(len(x)))[0]
    return bool(np.abs(scaled @ coefficients - 1).max() < _ROUNDING)


def _term_spans(matrix: Matrix, term: str, probe: Probe | None) -> bool:
    """Tell whether a term has a dummy for every cell, or sums to one, as a spline's basis may."""
    columns = matrix.terms[term]
    if term == "Intercept":
        return True
    if factors := [name for name in matrix.levels if f":{name}:" in f":{term}:"]:
        cells = math.prod(len(matrix.levels[name]) for name in factors)
        return len(":".join(factors)) == len(term) and len(columns) == cells
    if probe is None or matrix.text not in probe.codes:
        return False
    return bool(np.abs(probe.codes[matrix.text][:, columns].sum(axis=1) - 1).max() < _ROUNDING)

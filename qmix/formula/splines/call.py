"""The function ``s`` of a formula.

A term's state holds ``"curves"``, the fields of each curve's `Basis` with its ``"df"``,
``"most_knots"`` and ``"n_broad"``, and for ``by=`` a factor its ``"levels"``, one for each curve.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, FormulaError, listed
from qmix.formula.engine import factor_columns, is_factor, refuse_unseen, unwrapped
from qmix.formula.splines.basis import Basis, distinct_values
from qmix.formula.tables.columns import as_floats
from qmix.runtime.threads import serial_blas

_LEAST_KNOTS = 3  # Two make a straight line.
_MOST_KNOTS = 200
_MOST_CURVES = 30  # More levels are groups, whose curves should be random.
# The default basis: enough for a narrow peak, if there are rows to support it.
_USUAL_KNOTS = 20
_LEAST_USUAL_KNOTS = 5
_ROWS_PER_KNOT = 15
# A curve's broad shape is a line and two bends. Past so many rows it grows as their fourth root.
_LEAST_BROAD = 3
_BROAD_ROWS = 1000
_NEAR = 0.01  # Of the data's range. So little beyond it is no extrapolation worth a warning.


def smooth_columns(
    term: str,
    state: dict[str, Any],
    /,
    t: Any = None,
    *more: Any,
    k: Any = None,
    by: Any = None,
    period: Any = None,
    df: Any = None,
    **unknown: Any,
) -> dict[str, np.ndarray]:
    """Return a smooth's columns by name. An empty `state` is filled.

    A full one gets ``"cautions"``, which say where the new values lie beyond the data.
    """
    if t is None or more or unknown or np.ndim(unwrapped(t)) != 1:
        raise FormulaError(
            f"Cannot read {term}. s() takes one covariate, with no quotes, and the options k=, "
            "by=, period= and df=. For two covariates, write s(a) + s(b)."
        )
    values = _covariate(term, t, learning=not state)
    factors = _factors(term, state, by, len(values))
    if "curves" in state:
        state["cautions"] = [
            caution
            for place, factor in enumerate(factors)
            for caution in _beyond(term, state, place, values[factor != 0])
        ]
    else:
        _check_options(term, k, period, df)
        state["curves"] = [
            _learn(curve_name(term, state, place), values[factor != 0], k, period, df)
            for place, factor in enumerate(factors)
        ]
    prefixes = [f"{level}:" for level in state.get("levels", ())] or [""]
    columns = {}
    for place, (prefix, factor) in enumerate(zip(prefixes, factors, strict=True)):
        for number, column in enumerate(basis_of(state, place).columns(values).T, start=1):
            columns[f"{prefix}{number}"] = factor * column
    return columns


def basis_of(state: Mapping[str, Any], place: int) -> Basis:
    """Return the basis of one of a term's curves."""
    return Basis(*(state["curves"][place][field] for field in Basis._fields))


def curve_name(term: str, state: Mapping[str, Any], place: int) -> str:
    """Return the name of one of a term's curves."""
    return f"{term}[{state['levels'][place]}]" if "levels" in state else term


def _covariate(term: str, t: Any, learning: bool) -> np.ndarray:
    column = _as_series(t)
    if learning and (is_factor(t) or column.dtype == bool):
        raise FormulaError(
            f"{term} needs a number, but its covariate is a factor. Write the factor by itself; "
            "for a curve at each of its levels, write s(t, by=factor); for groups, (1 | factor)."
        )
    values = as_floats(f"The covariate of {term}", column)
    if not np.isfinite(values).all():
        raise DataError(f"The covariate of {term} is infinite or undefined in some rows.")
    return values


def _as_series(values: Any) -> pd.Series:
    values = unwrapped(values)
    return pd.Series(getattr(values, "array", values))


def _factors(term: str, state: dict[str, Any], by: Any, rows: int) -> list[np.ndarray]:
    """Return what multiplies each curve: one, a number, or the indicator of each level."""
    if by is None:
        return [np.ones(rows)]
    if np.shape(unwrapped(by)) != (rows,):
        raise FormulaError(f"In {term}, by= needs a column, with no quotes.")
    column = _as_series(by)
    if not state and is_factor(by):
        if (count := column.nunique()) > _MOST_CURVES:
            raise DataError(
                f"{term} would have {count} curves, and the limit is {_MOST_CURVES}. If the levels "
                "are groups, give them random slopes, as in s(t) + (t | id)."
            )
        state["levels"] = factor_columns(by)[0]
    if "levels" not in state:
        return [as_floats(f"by= of {term}", column)]
    refuse_unseen(f"by= of {term}", column.unique(), state["levels"])
    places = pd.Index(state["levels"], dtype=object).get_indexer(pd.Index(column, dtype=object))
    return [(places == place).astype(float) for place in range(len(state["levels"]))]


def _check_options(term: str, k: Any, period: Any, df: Any) -> None:
    if k is not None and not (isinstance(k, Integral) and _LEAST_KNOTS <= int(k) <= _MOST_KNOTS):
        raise FormulaError(
            f"In {term}, k must be a whole number from {_LEAST_KNOTS} to {_MOST_KNOTS}."
        )
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < np.inf):
        raise FormulaError(f"In {term}, period must be a positive number.")
    if df is not None and not (isinstance(df, Real) and 1 <= float(df) < _MOST_KNOTS):
        raise FormulaError(f"In {term}, df must be a number from 1, which is a straight line, up.")


def _learn(
    name: str, t: np.ndarray, k: int | None, period: float | None, df: float | None
) -> dict[str, Any]:
    """Return one curve's part of the state."""
    distinct = distinct_values(t, period) if len(t) else t
    if len(distinct) < _LEAST_KNOTS:
        if period is None and len(np.unique(t.astype(np.float32))) > _LEAST_USUAL_KNOTS:
            raise DataError(
                f"The covariate of {name} runs from {t.min():.4g} to {t.max():.4g}, and on that "
                "scale its other values cannot be told apart. Correct any extreme value, or "
                "transform the covariate, as by log()."
            )
        within = "" if period is None else " within a period"
        raise DataError(
            f"{name} needs at least {_LEAST_KNOTS} distinct values of its covariate{within}, but "
            f"has {len(distinct)} ({listed(distinct)}). Write the covariate without s()."
        )
    if k is None:
        usual = min(max(len(t) // _ROWS_PER_KNOT, _LEAST_USUAL_KNOTS), _USUAL_KNOTS)
        k = min(max(usual, 2 * int(np.ceil(df or 0))), len(distinct))
    elif k > len(distinct):
        raise DataError(
            f"{name} asks for {k} knots, but its covariate has only {len(distinct)} distinct "
            "values. Lower k, or leave it out."
        )
    with serial_blas():
        basis = Basis.learn(t, int(k), None if period is None else float(period))
    if df is not None and df > len(basis.roughness):
        cure = "Raise k" if k < len(distinct) else "The covariate has no more values. Lower df"
        raise DataError(f"{name} can have at most {len(basis.roughness)} df. {cure}.")
    fixed = None if df is None else float(df)
    most_knots = min(len(distinct), _MOST_KNOTS)
    n_broad = max(_LEAST_BROAD, int(_LEAST_BROAD * (len(t) / _BROAD_ROWS) ** 0.25))
    return {**basis._asdict(), "df": fixed, "most_knots": most_knots, "n_broad": n_broad}


def _beyond(term: str, state: Mapping[str, Any], place: int, t: np.ndarray) -> list[str]:
    """Return a caution if some of these values lie beyond a curve's data."""
    basis = basis_of(state, place)
    low, *_, high = basis.knots
    margin = _NEAR * (high - low)
    if basis.periodic or not ((t < low - margin) | (t > high + margin)).any():
        return []
    return [
        f"Some rows lie beyond the data of {curve_name(term, state, place)}, which run from "
        f"{low:.4g} to {high:.4g}. There the curve goes on in a straight line, and its band does "
        "not allow for any new bend."
    ]

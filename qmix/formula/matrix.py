"""From terms to columns, in a way that can be stored and repeated on new data."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, FormulaError, QmixError, listed, warn
from qmix.formula import means
from qmix.formula.contrasts import restored
from qmix.formula.engine import (
    BOOLEAN_LEVELS,
    MEANS,
    SMOOTH_FUNCTION,
    Materialized,
    evaluate_code,
    materialize,
)
from qmix.formula.splines.call import smooth_columns
from qmix.formula.terms import SMOOTH, MeanCall, as_formula_error, factors_of, parse
from qmix.formula.transforms import BUILT_IN

_SPAN_TOLERANCE = 1e-8  # What may be left of a column, for its length, that others span.
_LEAST_SIZE = 1e-300  # Keeps a column of zeros from being divided by zero.


def _context(frame: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a term can read beside the columns. The caller's names hide the built-in ones."""
    callers = {name: restored(value) for name, value in scope.items()}

    def by_name(name: str) -> Any:
        return frame[name] if name in frame else callers[name]

    smooth = None if SMOOTH in scope else smooth_columns
    bound = {MEANS: means.functions(scope), SMOOTH_FUNCTION: smooth}
    return {**BUILT_IN, "Q": by_name, **bound, **callers}


def evaluate(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """Return the values of one column or one call."""
    (factor,) = factors_of(text)
    if factor.eval_method.value == "lookup":
        return frame[factor.expr]
    with as_formula_error(f"compute {text}"):
        values = evaluate_code(factor.expr, frame, _context(frame, scope))
    if np.shape(values) != (len(frame),):
        raise FormulaError(f"{text} must give one value for each row.")
    return pd.Series(getattr(values, "array", values))


def is_boolean(code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> bool:
    """Tell whether a piece of a term gives True and False."""
    try:
        return evaluate(f"I({code})", frame, scope).dtype.kind == "b"
    except QmixError:  # It has no meaning outside its term, whose own faults are reported later.
        return False


@dataclass(frozen=True)
class Matrix:
    """Terms, with all that they learnt from the data, in plain values that can be stored.

    Attributes
    ----------
    text : str
    names : list of str
        The columns.
    terms : dict of str to list of int
        Each term's columns.
    state : dict
        What each stateful transform learnt: knots, centres, scales and groups' means.
    levels : dict of str to list
        The levels of each categorical factor.
    codes : dict of str to ndarray
        For each term that is one categorical factor, its columns' values at each level.
    """

    text: str
    names: list[str]
    terms: dict[str, list[int]]
    state: dict[str, Any]
    levels: dict[str, list[Any]]
    codes: dict[str, np.ndarray]

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, scope: Mapping[str, Any]
    ) -> tuple[Matrix, np.ndarray]:
        """Code the data to which a model is fitted.

        True and False are two categories, as in patsy and R. Where that gives the same model as
        1 and 0 do, they are a number, whose column has the shorter name.
        """
        columns = _materialize(text, frame, scope, {}, {}, learning=True)
        if not _has_margins(text, columns.booleans):
            two_levels = {name: list(BOOLEAN_LEVELS) for name in columns.booleans}
            wider = _materialize(text, frame, scope, {}, two_levels)
            if not spans(columns.values, wider.values):
                columns = wider
        codes = _level_codes(columns)
        matrix = cls(text, columns.names, columns.terms, columns.state, columns.levels, codes)
        return matrix, columns.values

    def apply(
        self, frame: pd.DataFrame, scope: Mapping[str, Any], warns: bool = False
    ) -> np.ndarray:
        """Code new data in the same way. With `warns`, say where a smooth is extrapolated."""
        state = copy.deepcopy(self.state)
        columns = _materialize(self.text, frame, scope, state, self.levels)
        for term in self.terms if warns else ():
            for caution in state.get(term, {}).get("cautions", ()):
                warn(caution)
        names = columns.names
        if sorted(names) != sorted(self.names):
            raise DataError(
                f"The new data give the columns {listed(names, most=12)}, but the fit has "
                f"{listed(self.names, most=12)}. Give each column the type that it had in the fit."
            )
        return columns.values[:, [names.index(name) for name in self.names]]

    def part(self, call: MeanCall, frame: pd.DataFrame, scope: Mapping[str, Any]) -> np.ndarray:
        """Return the values of a call of ``within`` or ``between``, for an x and g that it has."""
        return _call(call, frame, _context(frame, scope), copy.deepcopy(self.state))

    def with_groups(self, call: MeanCall, frame: pd.DataFrame, scope: Mapping[str, Any]) -> Matrix:
        """Return the matrix with this call's means for the groups of `frame` that it lacks."""
        state = copy.deepcopy(self.state)
        context = {**_context(frame, scope), MEANS: means.functions(scope, keep=True)}
        _call(call, frame, context, state)
        return replace(self, state={**self.state, call.key: state[call.key]})


def _call(
    call: MeanCall, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any]
) -> np.ndarray:
    with as_formula_error(f"compute {call.code}"):
        values = evaluate_code(call.code, frame, context, state)
    return np.column_stack(list(values.values()) if isinstance(values, dict) else [values])


def _materialize(
    text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    state: dict[str, Any],
    levels: dict[str, list[Any]],
    learning: bool = False,
) -> Materialized:
    with as_formula_error(f"build the columns of {text!r}"):  # A stored contrast may be faulty.
        context = _context(frame, scope)
    return materialize(text, frame, context, state, levels, learning=learning)


def _level_codes(columns: Materialized) -> dict[str, np.ndarray]:
    """Return the `codes` of a `Matrix`, and refuse a term that is a factor of one level."""
    codes = {}
    for name, places in columns.terms.items():
        if (levels := columns.levels.get(name)) is None:
            continue
        if len(levels) < 2:
            raise DataError(
                f"{name} has only the level {listed(levels)} in the rows used, so it has no "
                "effect to estimate. Remove it from the formula."
            )
        if name in columns.contrasts:
            reduced_rank = len(places) < len(levels)
            codes[name] = np.array(columns.contrasts[name].get_coding_matrix(reduced_rank), float)
    return codes


def _has_margins(text: str, factors: list[str]) -> bool:
    """Tell whether each term that has one of these factors is also there without it."""
    terms = {
        frozenset(each.expr for each in term.factors if each.eval_method.value != "literal")
        for term in parse(text)
    }
    return all(term - {name} in terms for term in terms for name in factors)


def spans(columns: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether each of the `others` is a combination of the `columns`."""
    if not (np.isfinite(columns).all() and np.isfinite(others).all()):
        return True  # The design is refused later, by the name of the column at fault.
    columns, others = (
        each / np.abs(each).max(axis=0).clip(_LEAST_SIZE) for each in (columns, others)
    )
    resid = others - columns @ np.linalg.lstsq(columns, others, rcond=None)[0]
    return bool(
        (np.linalg.norm(resid, axis=0) <= _SPAN_TOLERANCE * np.linalg.norm(others, axis=0)).all()
    )

"""A nonlinear model's formulas: the curve, and a linear formula for each of its parameters."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import FormulaError, QmixError, listed, suggestion
from qmix.formula.scope import Source
from qmix.formula.syntax.bars import Part, Plan, RightSide, right_side, sides, single_group
from qmix.formula.syntax.expression import FUNCTIONS, Expression, Match
from qmix.formula.syntax.text import error_at, from_r_syntax, split
from qmix.formula.tables.columns import simplify_dtype
from qmix.formula.tables.lookup import check_rows, column_of, misread_hint, no_column_message

CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "True": 1, "TRUE": 1, "False": 0, "FALSE": 0}


def offset_of(parameter: str) -> str:
    """Return the name of a parameter's offset among the curve's columns."""
    return f"the offset of {parameter}"


@dataclass(frozen=True)
class CurveFunction:
    """A parsed curve, called with its parameters' values in order and its columns by name.

    The values are without any offsets, which are among the columns.
    """

    expression: Expression
    parameters: Sequence[str]
    scope: Mapping[str, Any]  # The caller's numbers and functions.

    def __call__(self, values: Sequence[Any], columns: Mapping[str, Any]) -> Any:
        """Evaluate the curve."""
        named = {**self.scope, **columns}
        for name, value in zip(self.parameters, values, strict=True):
            offset = columns.get(offset_of(name))
            named[name] = value if offset is None else value + offset
        try:
            return self.expression.evaluate(named, self.scope)
        except (QmixError, MemoryError):
            raise
        except Exception as error:
            raise FormulaError(
                f"The curve {self.expression.text} failed ({type(error).__name__}: {error}). A "
                "function in it must work element by element on numpy arrays of any shape."
            ) from error


class Nonlinear(NamedTuple):
    """What a nonlinear model's formulas say."""

    plan: Plan
    function: CurveFunction
    joint: int  # How many of the plan's random parts, from the first, are correlated together.


def called_by_name(curve: Callable[..., Any]) -> tuple[str, str]:
    """Return a name for a Python function, and the expression that calls it."""
    try:
        arguments = inspect.signature(curve).parameters.values()
    except (TypeError, ValueError) as error:
        raise FormulaError(f"curve= must be a Python function, not {curve!r}.") from error
    needed = [each for each in arguments if each.default is each.empty]
    if not needed or any(each.kind > each.POSITIONAL_OR_KEYWORD for each in needed):
        raise FormulaError("curve= needs plain arguments, named after the columns and parameters.")
    name = getattr(curve, "__name__", "")
    name = name if name.isidentifier() else "curve"
    return name, f"{name}({', '.join(each.name for each in needed)})"


def read(
    formula: str,
    parameters: Sequence[str],
    source: Source,
    started: Sequence[str],
    functions: Mapping[str, Any],
) -> Nonlinear:
    """Read the formulas. `started` are the names that were given a start."""
    table = source.table
    check_rows(table)
    response, text = sides(formula)
    expression = Expression.parse(text)
    rights = _parameter_formulas(parameters, table)
    columns, scope = _resolve(expression, list(rights), source, started, functions)
    fixed = tuple(Part(right.fixed, name) for name, right in rights.items())
    joint: list[Part] = []
    apart: list[Part] = []
    for name, right in rights.items():
        for bar in right.bars:
            alone = bar.independent or len(right.bars) > 1
            (apart if alone else joint).append(Part(bar.effects, name, bar.independent))
    group = single_group(tuple(bar for right in rights.values() for bar in right.bars))
    extra = {name: f"`{name}`" for name in columns}
    for match in expression.matches:
        _check_match(match, text, table, list(rights))
        extra[match.name] = f"I(`{match.column}` {match.sign} {match.label!r})"
    extra |= {offset_of(name): right.offset for name, right in rights.items() if right.offset}
    plan = Plan(
        formula, from_r_syntax(response, table.columns), fixed, (*joint, *apart), group, extra
    )
    return Nonlinear(plan, CurveFunction(expression, list(rights), scope), len(joint))


def _check_match(match: Match, text: str, table: pd.DataFrame, parameters: list[str]) -> None:
    """Refuse a comparison with a label that no row has, which would hold nowhere or everywhere."""
    if match.column in parameters:
        raise error_at(
            text, match.place, f"{match.column} is a parameter, and so is never a string."
        )
    if (column := column_of(table, match.column)) is None:
        raise FormulaError(no_column_message(match.column, table))
    present = simplify_dtype(column.dropna(), keep_integers=True)
    if len(present) and not (present == match.label).any():
        labels = present.unique()
        if all(isinstance(label, str) for label in labels):
            advice = suggestion(match.label, labels).replace("The names", "Its labels")
        else:
            advice = f"It holds {listed(labels)}. Write a number without quotes."
        raise error_at(text, match.place, f"{match.column} is never {match.label!r}. {advice}")


def _parameter_formulas(parameters: Sequence[str], table: pd.DataFrame) -> dict[str, RightSide]:
    """Return the right side of each parameter's formula."""
    rights = {}
    for formula in parameters:
        left, text = sides(from_r_syntax(formula, table.columns))
        right = right_side(text)
        for _, name in split(left, "+,"):
            if not re.fullmatch(r"[^\W\d][\w.]*", name):
                raise FormulaError(f"{name!r}, in {formula!r}, is not the name of a parameter.")
            if name in rights:
                raise FormulaError(f"The parameter {name} has two formulas. Merge them.")
            if column_of(table, name) is not None:
                raise FormulaError(f"{name} is both a column and a parameter. Rename one of them.")
            rights[name] = right
    return rights


def _resolve(
    expression: Expression,
    parameters: list[str],
    source: Source,
    started: Sequence[str],
    functions: Mapping[str, Any],
) -> tuple[list[str], dict[str, Any]]:
    """Return the curve's columns, and the caller's numbers and functions that it uses."""
    names = expression.first_steps("name")
    text = expression.text
    table = source.table
    callers = {**CONSTANTS, **source.names}
    columns = []
    scope = {}
    for name, step in names.items():
        if column_of(table, name) is not None:
            if name in started:
                raise FormulaError(f"{name} has a start, but is a column. Rename one of them.")
            columns.append(name)
        elif isinstance(callers.get(name), Real) and name not in (*parameters, *started):
            scope[name] = float(callers[name])
        elif name not in parameters and misread_hint(table):
            raise FormulaError(no_column_message(name, table))
        elif name not in parameters:
            near = "" if name in started else suggestion(name, [*table.columns, *parameters])
            advice = f"If it is a parameter, add '{name} ~ 1' to parameters=. {near}".strip()
            raise error_at(
                text, step.place, f"{name} is not a column, and has no formula. {advice}"
            )
    if unused := [name for name in parameters if name not in names]:
        raise FormulaError(
            f"The parameter {listed(unused)} has a formula, but is not in the curve."
        )
    return columns, scope | _resolve_calls(expression, {**callers, **functions})


def _resolve_calls(expression: Expression, callers: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's functions that the curve calls, and check its calls of built-in ones."""
    text = expression.text
    scope = {}
    for step in expression.steps:
        if step.kind != "call":
            continue
        function = callers.get(step.text)
        library = isinstance(function, np.ufunc) or getattr(function, "__module__", "") == "math"
        if callable(function) and not (library and step.text in FUNCTIONS):
            scope[step.text] = function
        elif step.text not in FUNCTIONS:
            advice = suggestion(step.text, FUNCTIONS)
            raise error_at(text, step.place, f"The curve has no function {step.text}(). {advice}")
        elif step.count != (wanted := FUNCTIONS[step.text][1]):
            raise error_at(
                text, step.place, f"{step.text}() takes {wanted} arguments, not {step.count}."
            )
    return scope

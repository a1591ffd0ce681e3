"""From a plan and a table to a design."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, FormulaError, OptionError, listed
from qmix.formula import engine
from qmix.formula.coding import Coding, all_uses
from qmix.formula.design import Design, Inputs, Rows, assemble, complete_rows
from qmix.formula.engine import Matrix
from qmix.formula.scope import aligned, callers_names, check_rows, column_of, no_column, resolve
from qmix.formula.syntax.bars import Part, Plan
from qmix.formula.syntax.text import quoted
from qmix.formula.tables.columns import (
    check_labels,
    check_text_covariate,
    is_names,
    kind_of,
    numbers,
    plain,
)
from qmix.formula.tables.restarts import restarting
from qmix.formula.terms import Uses, single_factor, uses


def option_column(option: str, value: Any, table: pd.DataFrame) -> pd.Series:
    """Return the column that an option names, or the values that it holds."""
    check_rows(table)
    if is_names(value, len(table)):
        raise DataError(_list_message(option, list(value)))
    if not isinstance(value, str):
        return aligned(option, value, table).rename(option)
    if (column := column_of(table, value)) is None:
        raise FormulaError(f"{option}={value!r}: {no_column(value, table)}")
    return column.rename(value)


def _list_message(option: str, names: list[str]) -> str:
    head = f"{option}= takes the name of one column, or a value for each row, not a list of names."
    if option != "groups" or len(names) == 1:
        return f"{head} Write {option}={names[0]!r}."
    return (
        f"{head} To cluster by each combination, pass groups=data.groupby({names!r}).ngroup(). "
        f"For a random intercept, add (1 | {':'.join(map(quoted, names))}) to the formula instead."
    )


def build_design(
    plan: Plan,
    table: pd.DataFrame,
    *,
    missing: str,
    weights: Any = None,
    weight_type: str | None = None,
    groups: Any = None,
    given: Mapping[str, pd.Series] | None = None,
) -> Design:
    """Drop the incomplete rows once, for all parts together, and code the rest.

    `given` holds columns that the plan names and that came through options, not in the table.
    """
    check_rows(table)
    if groups is not None and plan.group:
        raise OptionError(
            "groups= is for a formula with no bar term. This formula's bar term names its groups."
        )
    response = single_factor(plan.response, "response")
    group_names = [single_factor(text, "grouping factor") for text in plan.group]
    if plan.factors and (twice := {name for name in group_names if group_names.count(name) > 1}):
        raise FormulaError(
            f"The bar terms write {listed(sorted(twice))} in two ways. Write it alike in each."
        )
    covariates = all_uses(
        [*(part.text for part in (*plan.fixed, *plan.random)), *plan.extra.values()]
    )
    grouping, outcome = all_uses(plan.group), uses(plan.response)
    if response in covariates.bare:
        raise FormulaError(f"{response} is the response, and cannot also be a term.")
    columns, scope = resolve(
        covariates | grouping | outcome, table, ChainMap(dict(given or {}), callers_names())
    )
    options = {
        option: option_column(option, value, table)
        for option, value in (("weights", weights), ("groups", groups))
        if value is not None
    }
    named = {**columns, **{str(column.name): column for column in options.values()}}
    absent = {name: column.isna().to_numpy() for name, column in named.items()}
    kept, n_dropped = complete_rows(absent, options.get("weights"), missing, table.index)
    if not kept.all():
        columns = {name: column[kept] for name, column in columns.items()}
        options = {option: column[kept] for option, column in options.items()}
    whole = covariates.as_labels | grouping.bare | grouping.read
    frame = pd.DataFrame(
        {name: plain(column, name in whole) for name, column in columns.items()},
        index=pd.RangeIndex(int(kept.sum())),
    )
    _check_text(frame, covariates | Uses(read=outcome.read))
    _check_sums(frame, covariates | outcome, scope)
    keys = {
        name: plain(engine.evaluate(text, frame, scope), whole=True)
        for name, text in zip(group_names, plan.group, strict=True)
    }
    if "groups" in options:
        keys = {str(options["groups"].name): plain(options["groups"], whole=True)}
    fixed, x = _learn(plan.fixed, frame, scope)
    random, z = _learn(plan.random, frame, scope)
    inputs = Inputs(
        response,
        numbers(f"The response {response}", engine.evaluate(plan.response, frame, scope)),
        x,
        _column_names(plan.fixed, fixed),
        _terms(plan.fixed, fixed),
        z,
        _column_names(plan.random, random),
        _term_sizes(plan.random, random),
        keys,
        options.get("weights"),
        table.index[kept],
        n_dropped,
        {
            name: numbers(name, engine.evaluate(text, frame, scope))
            for name, text in plan.extra.items()
        },
        [len(matrix.names) for matrix in fixed],
        _factor_terms(plan, random),
    )
    layout, rows = assemble(inputs, weight_type, frame)
    read = covariates.bare | covariates.read | grouping.bare
    variables = {str(name): column for name, column in frame.items() if name in read}
    restarts = {
        ":".join(texts): arms
        for texts, codes in _groupings(plan, rows).items()
        if (arms := restarting(codes, inputs.y, x, variables, table, np.flatnonzero(kept)))
        and not _has_factor(plan, {*texts, *map(quoted, arms)})
    }
    layout = replace(layout, cluster_column=_column_name(groups, table), restarts=restarts or None)
    kinds = {str(name): kind_of(column) for name, column in frame.items()}
    coding = Coding(
        plan.formula,
        fixed,
        random,
        list(plan.group),
        dict(plan.extra),
        kinds,
        scope,
        response=plan.response,
    )
    return Design(layout, rows, coding)


def _groupings(plan: Plan, rows: Rows) -> dict[tuple[str, ...], np.ndarray]:
    """Return each row's level of each grouping factor, by the factor's variables."""
    if rows.sample.levels is not None:
        return dict(zip(plan.factors, rows.restore(rows.sample.levels).T, strict=True))
    return {plan.group: rows.group_codes()} if plan.group else {}


def _has_factor(plan: Plan, variables: set[str]) -> bool:
    return any(variables <= set(factor) for factor in plan.factors)


def _column_name(values: Any, table: pd.DataFrame) -> str | None:
    """Return the name of the column that an option names, or was taken from."""
    if isinstance(values, str):
        return values
    if not isinstance(name := getattr(values, "name", None), str):
        return None
    if list(table.columns).count(name) != 1 and name not in table.index.names:
        return None
    column = column_of(table, name)
    return name if column is not None and column.equals(aligned(name, values, table)) else None


def _check_text(frame: pd.DataFrame, used: Uses) -> None:
    for name in sorted((used.bare | used.read) & set(frame.columns)):
        if name in used.bare or name not in used.as_labels | used.matched:
            check_text_covariate(name, frame[name], bare=name not in used.read)
        check_labels(name, frame[name])


def _check_sums(frame: pd.DataFrame, used: Uses, scope: Mapping[str, Any]) -> None:
    for sides in sorted(used.summed):
        if all(engine.is_truth(side, frame, scope) for side in sides):
            raise FormulaError(
                f"The formula adds or subtracts {listed(sides)} as True and False. Python would "
                "not count them as 1 and 0: a sum is their logical or. Begin with 1 *, as in "
                "I(1 * a + b), or write a | b."
            )


def _learn(
    parts: Sequence[Part], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[list[Matrix], np.ndarray]:
    learnt = {
        text: Matrix.learn(text, frame, scope)
        for text in dict.fromkeys(part.text for part in parts)
    }
    for text, (matrix, _) in learnt.items():
        if not matrix.names:
            raise FormulaError(f"The terms {text!r} have no column. Keep at least the intercept.")
    values = np.hstack([np.zeros((len(frame), 0)), *(learnt[part.text][1] for part in parts)])
    return [learnt[part.text][0] for part in parts], values


def _factor_terms(plan: Plan, matrices: list[Matrix]) -> list[tuple[list[int], list[str]]]:
    """Return the variables and the effects of each of several factors."""
    pairs = list(zip(plan.random, matrices, strict=True))
    return [
        (
            [plan.group.index(name) for name in names],
            [name for part, matrix in pairs if part.factor == place for name in matrix.names],
        )
        for place, names in enumerate(plan.factors)
    ]


def _prefixed(part: Part, name: str) -> str:
    if not part.prefix:
        return name
    return part.prefix if name == "Intercept" else f"{part.prefix}_{name}"


def _column_names(parts: Sequence[Part], matrices: list[Matrix]) -> list[str]:
    pairs = zip(parts, matrices, strict=True)
    return [_prefixed(part, name) for part, matrix in pairs for name in matrix.names]


def _terms(parts: Sequence[Part], matrices: list[Matrix]) -> dict[str, list[int]]:
    terms, start = {}, 0
    for part, matrix in zip(parts, matrices, strict=True):
        for name, columns in matrix.terms.items():
            if columns:
                terms[_prefixed(part, name)] = [start + column for column in columns]
        start += len(matrix.names)
    return terms


def _term_sizes(parts: Sequence[Part], matrices: list[Matrix]) -> list[int]:
    sizes = []
    for part, matrix in zip(parts, matrices, strict=True):
        apart = [len(columns) for columns in matrix.terms.values() if columns]
        sizes += apart if part.independent else [len(matrix.names)]
    return sizes


def ready_for_new_data(design: Design) -> Design:
    """Return the design with its coding checked against its rows, while it still has them."""
    coding, rows = design.coding, design.rows
    if coding is None or coding.unstable is not None or rows is None:
        return design
    assert rows.frame is not None
    sample = rows.sample
    values = {text: rows.restore(sample.extra[name]) for name, text in coding.extra.items()}
    values[str(coding.response)] = rows.restore(sample.y)
    for matrices, columns in ((coding.fixed, sample.x), (coding.random, sample.z)):
        ends = np.cumsum([len(matrix.names) for matrix in matrices])
        for matrix, end in zip(matrices, ends, strict=True):
            values[matrix.text] = rows.restore(columns[:, end - len(matrix.names) : end])
    return replace(design, coding=coding.checked(rows.frame, values))

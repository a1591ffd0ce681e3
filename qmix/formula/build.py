"""From a plan and a table to a design."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.classes import class_design, class_extra
from qmix.errors import DataError, FormulaError, OptionError, listed
from qmix.formula.assembly import Inputs, assemble, complete_rows
from qmix.formula.coding import Coding
from qmix.formula.design import Design, Rows
from qmix.formula.matrix import Matrix, evaluate, is_boolean
from qmix.formula.scope import Source, resolve
from qmix.formula.smooths import check_places, find_smooths
from qmix.formula.syntax.bars import Part, Plan
from qmix.formula.syntax.text import quoted
from qmix.formula.tables.censoring import Limits, is_number
from qmix.formula.tables.columns import (
    as_floats,
    check_text_covariate,
    is_list_of_names,
    kind_of,
    simplify_dtype,
)
from qmix.formula.tables.factors import FactorTerms
from qmix.formula.tables.labels import check_labels
from qmix.formula.tables.limit_checks import check_scale
from qmix.formula.tables.lookup import aligned, check_rows, column_of, no_column_message
from qmix.formula.tables.restarts import find_restarts
from qmix.formula.tables.times import as_times, likely_times, time_kind
from qmix.formula.terms import Uses, all_uses, mean_keys, single_factor, uses


class _Names(NamedTuple):
    """The names in a plan, by their role."""

    response: str
    groups: list[str]
    in_response: Uses
    in_covariates: Uses
    in_groups: Uses
    texts: list[str]  # Of the covariates.


class _Variables(NamedTuple):
    """The complete rows of all that a plan and the options name."""

    frame: pd.DataFrame
    scope: dict[str, Any]  # The caller's functions, and values that are not columns.
    options: dict[str, pd.Series]  # "weights", "row_weights" and "groups", if they were given.
    kept: np.ndarray  # Which rows of the table these are.
    n_dropped: int


def option_column(option: str, value: Any, table: pd.DataFrame) -> pd.Series:
    """Return the column that an option names, or the values that it holds."""
    check_rows(table)
    if is_list_of_names(value, len(table)):
        raise DataError(_list_message(option, list(value)))
    if not isinstance(value, str):
        return aligned(option, value, table).rename(option)
    if (column := column_of(table, value)) is None:
        raise FormulaError(f"{option}={value!r}: {no_column_message(value, table)}")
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
    source: Source,
    *,
    missing: str,
    weights: Any = None,
    weight_type: str | None = None,
    row_weights: Any = None,
    groups: Any = None,
    given: Mapping[str, pd.Series] | None = None,
    limits: Limits | None = None,
    takes_smooths: bool = False,
) -> Design:
    """Drop the incomplete rows once, for all parts together, and code the rest.

    `given` holds columns that the plan names and that came through options, not in the table.
    """
    table = source.table
    check_rows(table)
    if groups is not None and plan.group:
        raise OptionError(
            "groups= is for a formula with no bar term. This formula's bar term names its groups."
        )
    names = _read_names(plan)
    options = {"weights": weights, "row_weights": row_weights, "groups": groups}
    variables = _gather(names, source, options, given or {}, missing)
    frame = variables.frame
    scope = variables.scope
    beside = Uses(read=names.in_response.read, as_labels=mean_keys(names.texts, scope))
    _check_text(frame, names.in_covariates | beside)
    _refuse_boolean_sums(frame, names.in_covariates | names.in_response, scope)
    check_places(plan, scope, takes_smooths)
    group_columns = _group_columns(plan, names, variables)
    fixed, x = _learn(plan.fixed, frame, scope)
    random, z = _learn(plan.random, frame, scope)
    classes, v = _learn(plan.classes, frame, scope)
    inputs = Inputs(
        response=names.response,
        y=as_floats(f"The response {names.response}", evaluate(plan.response, frame, scope)),
        x=x,
        x_names=_column_names(plan.fixed, fixed),
        x_parts=[len(matrix.names) for matrix in fixed],
        terms=_terms(plan.fixed, fixed),
        z=z,
        z_names=_column_names(plan.random, random),
        term_sizes=_term_sizes(plan.random, random),
        groups=group_columns,
        weights=variables.options.get("weights"),
        row_weights=variables.options.get("row_weights"),
        index=table.index[variables.kept],
        n_dropped=variables.n_dropped,
        extra={
            name: as_floats(name, evaluate(text, frame, scope)) for name, text in plan.extra.items()
        }
        | _class_columns(classes, v, names),
        factors=_factor_terms(plan, random),
        limits=_limits(limits or Limits(), source, variables.kept),
        smooths=find_smooths(fixed[0], x, frame, scope) if takes_smooths else [],
    )
    _check_scale_of_limits(plan, names, variables, inputs)
    layout, rows = assemble(inputs, weight_type, frame)
    restarts = _restarts(plan, names, variables, inputs, rows, table)
    layout = replace(
        layout,
        cluster_column=column_name(source.cut("groups", groups), table),
        restarts=restarts or None,
    )
    coding = Coding(
        formula=plan.formula,
        fixed=fixed,
        random=random,
        group=list(plan.group),
        extra=dict(plan.extra),
        kinds={str(name): kind_of(column) for name, column in frame.items()},
        scope=scope,
        response=plan.response,
        classes=classes,
    )
    return _with_times(Design(layout, rows, coding), table, variables)


def _class_columns(classes: list[Matrix], v: np.ndarray, names: _Names) -> dict[str, np.ndarray]:
    """Return the covariates that predict a mixture's class, as extra values."""
    if not classes:
        return {}
    (matrix,) = classes
    if matrix.names[0] != "Intercept":
        raise FormulaError("class_formula needs its intercept, which sets the classes' sizes.")
    used = all_uses([matrix.text])
    if names.response in used.bare | used.read:
        raise FormulaError(
            f"class_formula cannot use the response, {names.response}: the class is what explains "
            "it. For a baseline value, make a column of it and leave its row out of the data."
        )
    return class_extra(matrix.names, v)


def _limits(limits: Limits, source: Source, kept: np.ndarray) -> dict[str, Any] | None:
    """Return each option as None, a number, or a column of the rows that are kept."""
    if all(value is None for value in limits):
        return None
    table = source.table
    cut = {option: source.cut(option, value) for option, value in limits._asdict().items()}
    return {
        option: value
        if value is None or is_number(value)
        else option_column(option, value, table).rename(column_name(value, table) or option)[kept]
        for option, value in cut.items()
    }


def _check_scale_of_limits(
    plan: Plan, names: _Names, variables: _Variables, inputs: Inputs
) -> None:
    """Check the limits of a response that is a transform of one column."""
    read = [name for name in variables.frame if name in names.in_response.read]
    if inputs.limits is None or len(read) != 1:
        return
    raw = variables.frame[read[0]]
    if kind_of(raw) != "number" or np.array_equal(raw, inputs.y):
        return

    def transform(value: float) -> float:
        frame = pd.DataFrame({raw.name: np.r_[value, raw]})
        return float(evaluate(plan.response, frame, variables.scope).iloc[0])

    for option in ("left", "right"):
        if (value := inputs.limits[option]) is not None:
            check_scale(names.response, inputs.y, raw, option, value, transform)


def _with_times(design: Design, table: pd.DataFrame, variables: _Variables) -> Design:
    """Keep the table's other columns that look like a time, since a forecast may name one."""
    assert design.rows is not None
    places = np.flatnonzero(variables.kept)
    columns = likely_times(table, places, design.unit_codes(), set(variables.frame))
    if not columns:
        return design
    times = pd.DataFrame({name: as_times(name, column) for name, column in columns.items()})
    kinds = {name: str(time_kind(column)) for name, column in columns.items()}
    layout = replace(design.layout, time_kinds=kinds)
    return replace(design, layout=layout, rows=replace(design.rows, times=times))


def _read_names(plan: Plan) -> _Names:
    response = single_factor(plan.response, "response")
    groups = [single_factor(text, "grouping factor") for text in plan.group]
    if plan.factors and (twice := {name for name in groups if groups.count(name) > 1}):
        raise FormulaError(
            f"The bar terms write {listed(sorted(twice))} in two ways. Write it alike in each."
        )
    parts = (*plan.fixed, *plan.random, *plan.classes)
    texts = [*(part.text for part in parts), *plan.extra.values()]
    in_covariates = all_uses(texts)
    in_groups = all_uses(plan.group)
    in_response = uses(plan.response)
    if response in in_covariates.bare:
        raise FormulaError(f"{response} is the response, and cannot also be a term.")
    return _Names(response, groups, in_response, in_covariates, in_groups, texts)


def _gather(
    names: _Names,
    source: Source,
    options: Mapping[str, Any],
    given: Mapping[str, pd.Series],
    missing: str,
) -> _Variables:
    """Find each variable, drop the incomplete rows, and simplify the columns' types."""
    used = names.in_covariates | names.in_groups | names.in_response
    table = source.table
    columns, scope = resolve(used, table, ChainMap(dict(given), source.names_for(used)))
    by_option = {
        option: option_column(option, source.cut(option, value), table)
        for option, value in options.items()
        if value is not None
    }
    named = {**columns, **{str(column.name): column for column in by_option.values()}}
    absent = {name: column.isna().to_numpy() for name, column in named.items()}
    weights = by_option.get("weights"), by_option.get("row_weights")
    kept, n_dropped = complete_rows(absent, weights, missing, table.index)
    if not kept.all():
        columns = {name: column[kept] for name, column in columns.items()}
        by_option = {option: column[kept] for option, column in by_option.items()}
    labels = names.in_covariates.as_labels | names.in_groups.bare | names.in_groups.read
    labels |= mean_keys(names.texts, scope)
    frame = pd.DataFrame(
        {
            name: simplify_dtype(column, keep_integers=name in labels)
            for name, column in columns.items()
        },
        index=pd.RangeIndex(int(kept.sum())),
    )
    return _Variables(frame, scope, by_option, kept, n_dropped)


def _group_columns(plan: Plan, names: _Names, variables: _Variables) -> dict[str, pd.Series]:
    """Return the variables whose combinations are the groups, from groups= or the bar terms."""
    if (column := variables.options.get("groups")) is not None:
        return {str(column.name): simplify_dtype(column, keep_integers=True)}
    return {
        name: simplify_dtype(evaluate(text, variables.frame, variables.scope), keep_integers=True)
        for name, text in zip(names.groups, plan.group, strict=True)
    }


def _restarts(
    plan: Plan,
    names: _Names,
    variables: _Variables,
    inputs: Inputs,
    rows: Rows,
    table: pd.DataFrame,
) -> dict[str, list[str]]:
    """Return each grouping whose labels seem to start again, with the covariates where they do."""
    read = names.in_covariates.bare | names.in_covariates.read | names.in_groups.bare
    covariates = {str(name): column for name, column in variables.frame.items() if name in read}
    places = np.flatnonzero(variables.kept)
    return {
        ":".join(texts): arms
        for texts, codes in _groupings(plan, rows).items()
        if (arms := find_restarts(codes, inputs.y, inputs.x, covariates, table, places))
        and not _has_factor(plan, {*texts, *map(quoted, arms)})
    }


def _groupings(plan: Plan, rows: Rows) -> dict[tuple[str, ...], np.ndarray]:
    """Return each row's level of each grouping factor, by the factor's variables."""
    if rows.sample.levels is not None:
        return dict(zip(plan.factors, rows.restore(rows.sample.levels).T, strict=True))
    return {plan.group: rows.group_codes()} if plan.group else {}


def _has_factor(plan: Plan, variables: set[str]) -> bool:
    return any(variables <= set(factor) for factor in plan.factors)


def column_name(values: Any, table: pd.DataFrame) -> str | None:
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


def _refuse_boolean_sums(frame: pd.DataFrame, used: Uses, scope: Mapping[str, Any]) -> None:
    for sides in sorted(used.summed):
        if all(is_boolean(side, frame, scope) for side in sides):
            raise FormulaError(
                f"The formula adds or subtracts {listed(sides)} as True and False. Python would "
                "not count them as 1 and 0: a sum is their logical or. Begin with 1 *, as in "
                "I(1 * a + b), or write a | b."
            )


def _learn(
    parts: Sequence[Part], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[list[Matrix], np.ndarray]:
    """Return each part's coding, and all their columns side by side."""
    learnt = {
        text: Matrix.learn(text, frame, scope)
        for text in dict.fromkeys(part.text for part in parts)
    }
    for text, (matrix, _) in learnt.items():
        if not matrix.names:
            raise FormulaError(f"The terms {text!r} have no column. Keep at least the intercept.")
    values = np.hstack([np.zeros((len(frame), 0)), *(learnt[part.text][1] for part in parts)])
    return [learnt[part.text][0] for part in parts], values


def _factor_terms(plan: Plan, matrices: list[Matrix]) -> list[FactorTerms]:
    """Return the variables and the effects of each of several factors."""
    pairs = list(zip(plan.random, matrices, strict=True))
    return [
        FactorTerms(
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
    terms = {}
    start = 0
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
    coding = design.coding
    rows = design.rows
    if coding is None or coding.unstable is not None or rows is None:
        return design
    assert rows.frame is not None
    sample = rows.sample
    values = {text: rows.restore(sample.extra[name]) for name, text in coding.extra.items()}
    as_given = design.layout.censoring is None  # Otherwise some were moved to their limits.
    y = rows.restore(sample.y) if as_given else coding.responses(rows.frame)
    values[str(coding.response)] = y
    v = class_design(sample.extra, np.arange(len(y)))
    for matrices, columns in (
        (coding.fixed, sample.x),
        (coding.random, sample.z),
        (coding.classes, v),
    ):
        ends = np.cumsum([len(matrix.names) for matrix in matrices])
        for matrix, end in zip(matrices, ends, strict=True):
            values[matrix.text] = rows.restore(columns[:, end - len(matrix.names) : end])
    return replace(design, coding=coding.checked(rows.frame, values))

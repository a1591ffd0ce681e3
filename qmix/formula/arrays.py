"""Designs from arrays, as statsmodels' MixedLM takes them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, listed
from qmix.formula.assembly import Inputs, assemble, complete_rows
from qmix.formula.coding import NewRows
from qmix.formula.design import Design, Layout
from qmix.formula.engine import unwrapped
from qmix.formula.tables.censoring import Limits, is_number
from qmix.formula.tables.columns import as_floats, check_finite, is_list_of_names, simplify_dtype
from qmix.formula.tables.restarts import find_restarts


def _table(role: str, values: Any, stem: str) -> pd.DataFrame:
    """Return a matrix as a DataFrame, with the names that it carries or else statsmodels' own."""
    info = getattr(values, "design_info", None) or getattr(values, "model_spec", None)
    values = unwrapped(values)
    if hasattr(values, "toarray"):
        values = values.toarray()
    if np.ndim(values) not in (1, 2):
        raise DataError(f"{role} must have one or two dimensions, not {np.ndim(values)}.")
    named = isinstance(values, pd.DataFrame) or getattr(values, "name", None) is not None
    table = pd.DataFrame(
        values if np.ma.isMaskedArray(values) or _is_pandas(values) else np.asarray(values)
    )
    if named or info is not None:
        names = [str(name) for name in (table.columns if named else info.column_names)]  # type: ignore[union-attr]
    else:
        ones = (table == 1).all().to_numpy()
        ones = ones & (np.cumsum(ones) == 1)
        names = [
            "const" if one else f"{stem}{n}" for one, n in zip(ones, np.cumsum(~ones), strict=True)
        ]
    if len(set(names)) < len(names):
        raise DataError(f"{role} has several columns of the same name: {listed(names, most=12)}.")
    table = table.set_axis(names, axis=1)
    table.attrs = {"unnamed": not named and info is None}
    return table


def _is_pandas(values: Any) -> bool:
    return isinstance(unwrapped(values), pd.Series | pd.DataFrame)


def _tables(given: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], pd.Index]:
    """Return the inputs that are not None as tables of the same rows, and their index."""
    given = {role: values for role, values in given.items() if values is not None}
    tables = {
        role: _table(role, values, "z" if role == "exog_re" else "x")
        for role, values in given.items()
    }
    lengths = {role: len(table) for role, table in tables.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The inputs must have the same number of rows, but have {lengths}.")
    indexed = [role for role, values in given.items() if _is_pandas(values)] or list(given)[:1]
    index = tables[indexed[0]].index
    for role in indexed:
        if not tables[role].index.equals(index):
            raise DataError(
                f"{role} and {indexed[0]} have different indexes, so their rows may not match. "
                "Align them, or pass plain arrays."
            )
    for role in set(tables) & {"endog", "groups", "weights", "row_weights"}:
        if tables[role].shape[1] != 1:
            raise DataError(f"{role} must be one column, not {tables[role].shape[1]}.")
        if tables[role].attrs["unnamed"]:
            tables[role].columns = pd.Index([{"endog": "y", "groups": "Group"}.get(role, role)])
    return tables, index


def _matrix(table: pd.DataFrame) -> np.ndarray:
    columns = [as_floats(str(name), column) for name, column in table.items()]
    return np.column_stack([np.zeros((len(table), 0)), *columns])


def array_design(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any,
    *,
    missing: str,
    weights: Any,
    weight_type: str | None,
    row_weights: Any = None,
    by_row: bool = False,
    limits: Limits | None = None,
) -> Design:
    """Return the design. With groups and no `exog_re`, each group has a random intercept.

    With `by_row` and no groups, each row has one.
    """
    if groups is None and exog_re is not None:
        raise DataError("exog_re needs groups: say which group each row belongs to.")
    if endog is None or exog is None:
        raise DataError("A model needs both endog and exog.")
    if isinstance(groups, str) or (np.ndim(endog) and is_list_of_names(groups, len(endog))):
        raise DataError(
            f"groups={groups!r} names columns, but a model from arrays has no table. Pass each "
            "row's label, or use from_formula with a bar term, as in 'y ~ x + (1 | id)'."
        )
    if isinstance(row_weights, str):
        raise DataError(
            f"row_weights={row_weights!r} names a column, but a model from arrays has no table. "
            "Pass a value for each row."
        )
    given = {"endog": endog, "exog": exog, "groups": groups, "exog_re": exog_re}
    tables, index = _tables(given | {"weights": weights, "row_weights": row_weights})
    absent = {role: table.isna().any(axis=1).to_numpy() for role, table in tables.items()}
    weight = tables["weights"].iloc[:, 0] if weights is not None else None
    row_weight = tables["row_weights"].iloc[:, 0] if row_weights is not None else None
    kept, n_dropped = complete_rows(absent, (weight, row_weight), missing, index)
    tables = {role: table[kept] for role, table in tables.items()}
    intercept = {} if groups is None and not by_row else {"Intercept": 1.0}
    z = tables.get("exog_re", pd.DataFrame(intercept, index=tables["exog"].index))
    x_names = list(tables["exog"].columns)
    keys = {
        str(name): simplify_dtype(column, keep_integers=True)
        for name, column in tables.get("groups", {}).items()
    }
    inputs = Inputs(
        response=tables["endog"].columns[0],
        y=_matrix(tables["endog"])[:, 0],
        x=_matrix(tables["exog"]),
        x_names=x_names,
        x_parts=[len(x_names)],
        terms={name: [place] for place, name in enumerate(x_names)},
        z=_matrix(z),
        z_names=list(z.columns),
        term_sizes=[z.shape[1]] if z.shape[1] else [],
        groups=keys,
        weights=None if weight is None else weight[kept],
        row_weights=None if row_weight is None else row_weight[kept],
        index=index[kept],
        n_dropped=n_dropped,
        limits=_limits(limits or Limits(), endog, kept),
    )
    layout, rows = assemble(inputs, weight_type)
    if layout.group_name is not None and layout.z_names:
        covariates = {str(name): column for name, column in tables["exog"].items()}
        if arms := find_restarts(rows.group_codes(), inputs.y, inputs.x, covariates):
            layout = replace(layout, restarts={layout.group_name: arms})
    return Design(layout, rows, coding=None)


def _limits(limits: Limits, endog: Any, kept: np.ndarray) -> dict[str, Any] | None:
    """Return each option as None, a number, or a column of the rows that are kept."""
    if all(value is None for value in limits):
        return None
    options = limits._asdict()
    for option, value in options.items():
        if isinstance(value, str):
            raise DataError(
                f"{option}={value!r} names a column, but a model from arrays has no table. Pass a "
                "number, or a value for each row."
            )
        if value is not None and not is_number(value):
            table = _tables({"endog": endog, option: value})[0][option]
            if table.shape[1] != 1:
                raise DataError(f"{option} must be one column, not {table.shape[1]}.")
            options[option] = table.iloc[:, 0].rename(option)[kept]
    return options


def array_rows(layout: Layout, exog: Any, exog_re: Any, groups: Any, effects: bool) -> NewRows:
    """Return new rows for a model that was made from arrays."""
    if np.ndim(exog) == 1 and len(layout.x_names) > 1:
        exog = pd.DataFrame([exog]) if isinstance(exog, pd.Series) else np.asarray(exog)[None]
    given = {"exog": exog, "exog_re": exog_re, "groups": groups}
    tables, index = _tables(given)
    if effects and exog_re is None:
        if layout.z_names not in ([], ["Intercept"]):
            raise DataError("This prediction needs exog_re=, the random effects' design.")
        tables["exog_re"] = pd.DataFrame(dict.fromkeys(layout.z_names, 1.0), index=index)
    complete = ~np.logical_or.reduce(
        [table.isna().any(axis=1).to_numpy() for table in tables.values()]
    )
    matrices = {}
    for role, names in (("exog", layout.x_names), ("exog_re", layout.z_names))[: 1 + effects]:
        table = tables[role][complete]
        by_name = _is_pandas(given[role]) and set(names) <= set(table.columns)
        shared_names = (set(names) & set(table.columns)) - {"const"}
        partly = isinstance(given[role], pd.DataFrame) and shared_names
        if not by_name and (table.shape[1] != len(names) or partly):
            raise DataError(
                f"{role} must have the columns {listed(names, most=12)}, but has "
                f"{listed(table.columns, most=12)}."
            )
        matrices[role] = _matrix(table[names] if by_name else table)
        check_finite(matrices[role], names, index[complete])
    labels = (
        []
        if groups is None
        else [simplify_dtype(tables["groups"].iloc[:, 0][complete], keep_integers=True)]
    )
    return NewRows(matrices["exog"], matrices.get("exog_re"), {}, labels, complete, index)

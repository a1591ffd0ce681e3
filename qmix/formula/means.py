"""``between(x, g)`` and ``within(x, g)``: a covariate's mean in each group, and the rest.

    between(x, g)_ij = mean_j x_ij,    within(x, g)_ij = x_ij - between(x, g)_ij

The two share a state for each x and g. It holds ``"groups"``, a table of each group's labels and
means, and for a factor its ``"levels"``, and the ``"codes"`` and ``"names"`` of its columns.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qmix.errors import DataError, FormulaError
from qmix.formula.engine import factor_columns, is_factor, refuse_unseen, unwrapped
from qmix.formula.tables.columns import as_floats, simplify_dtype
from qmix.formula.tables.labels import check_new_labels
from qmix.formula.terms import MEAN_FUNCTIONS, MeanCall

_MOST_LEVELS = (
    50  # Of a factor x. One with more is likely to be the groups, given first by mistake.
)
_ROUNDING = 1e-13  # Of a group's values. A smaller mean is what rounding leaves of zero.

Columns = np.ndarray | dict[str, np.ndarray]  # One, or several by name.


def _split(
    call: MeanCall, state: dict[str, Any], x: Any = None, g: Any = None, *more: Any, keep: bool
) -> Columns:
    """Return a call's values. A group that `state` lacks takes its mean among these rows.

    An empty state is filled. With `keep`, the new groups are added to one that is not.
    """
    keys = _keys(call, x, [g, *more])
    names, values = _columns(call, state, x)
    labels = [f"label {place}" for place in range(len(keys))]
    codes, groups = _distinct(dict(zip(labels, keys, strict=True)))
    means = _means(values, codes)
    found = groups.join(pd.DataFrame(means).add_prefix("mean "))
    if (known := state.get("groups")) is None:
        state["groups"] = found
    else:
        places = _places(call, groups, known[labels])
        means[places >= 0] = known.drop(columns=labels).to_numpy()[places[places >= 0]]
        if keep and (places < 0).any():
            as_objects = dict.fromkeys(labels, object)  # So that no label changes its type.
            tables = [known.astype(as_objects), found[places < 0].astype(as_objects)]
            state["groups"] = pd.concat(tables, ignore_index=True)
    part = values - means[codes] if call.function == "within" else means[codes]
    return part[:, 0] if names is None else dict(zip(names, part.T, strict=True))


def functions(scope: Mapping[str, Any], keep: bool = False) -> dict[str, Callable[..., Columns]]:
    """Return the two functions, less any that the caller has one of their own for."""
    return {name: partial(_split, keep=keep) for name in MEAN_FUNCTIONS if name not in scope}


def _keys(call: MeanCall, x: Any, given: list[Any]) -> list[pd.Series]:
    """Return the variables whose combinations are the groups."""
    keys = [unwrapped(each) for each in given]
    if x is None or any(np.ndim(each) != 1 for each in keys):
        ranged = call.function == "between" and len(keys) == 2
        hint = " To ask whether x lies in a range, write x.between(low, high)." if ranged else ""
        raise FormulaError(
            f"{call.code} needs a covariate and then the column of its groups, with no quotes, as "
            f"in {call.function}(x, id).{hint}"
        )
    columns = [pd.Series(getattr(each, "array", each)) for each in keys]
    if any(column.isna().any() for column in columns):
        raise DataError(f"The groups of {call.code} have a missing value for a row that has none.")
    return [
        simplify_dtype(column.astype(object) if column.dtype == "category" else column, True)
        for column in columns
    ]


def _columns(call: MeanCall, state: dict[str, Any], x: Any) -> tuple[list[str] | None, np.ndarray]:
    """Return the names of x's columns, or None for a single number, and their values."""
    values = unwrapped(x)
    if isinstance(values, dict):  # A basis, which may also hold formulaic's own entries.
        basis = {str(name): each for name, each in values.items() if str(name)[:2] != "__"}
        return list(basis), np.column_stack(list(basis.values())).astype(float)
    if np.ndim(values) == 2:
        return [str(place + 1) for place in range(values.shape[1])], np.asarray(values, float)
    if np.ndim(values) != 1:
        raise FormulaError(f"{call.code} needs a covariate with a value for each row, unquoted.")
    column = pd.Series(getattr(values, "array", values))
    if "groups" not in state and is_factor(x):
        if not 2 <= (count := column.nunique()) <= _MOST_LEVELS:
            raise DataError(
                f"{call.code} takes a number, or a factor of 2 to {_MOST_LEVELS} levels, but "
                f"{call.covariate} has {count}. The covariate comes first, and then the groups."
            )
        state["levels"], state["names"], state["codes"] = factor_columns(x)
    if "levels" not in state:
        return None, as_floats(call.covariate, column)[:, None]
    refuse_unseen(call.covariate, column.unique(), state["levels"])
    places = pd.Index(state["levels"], dtype=object).get_indexer(pd.Index(column, dtype=object))
    return state["names"], np.array(state["codes"], dtype=float)[places]


def _distinct(keys: Mapping[str, pd.Series]) -> tuple[np.ndarray, pd.DataFrame]:
    """Return each row's group as a number, and a table of the groups' labels."""
    table = pd.DataFrame(keys)
    codes = np.zeros(len(table), dtype=np.intp)
    for column in keys.values():
        own, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes, table.iloc[_a_row_of_each(codes)].reset_index(drop=True)


def _a_row_of_each(codes: np.ndarray) -> np.ndarray:
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return each group's means.

    A part that should vanish does so exactly, since a column of rounding errors could be fitted.
    """
    origins = values[_a_row_of_each(codes)]
    sizes = np.bincount(codes)[:, None]

    def averaged(columns: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(codes, column) for column in columns.T]) / sizes

    means = origins + averaged(values - origins[codes])
    return np.where(np.abs(means) < _ROUNDING * averaged(np.abs(values)), 0.0, means)


def _places(call: MeanCall, groups: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
    """Return each group's place among the known ones, or -1."""

    def index(table: pd.DataFrame) -> pd.Index:
        if table.shape[1] > 1:
            return pd.MultiIndex.from_frame(table.astype(object))
        return pd.Index(table.iloc[:, 0].astype(object), dtype=object, tupleize_cols=False)

    labels = index(known)
    given = index(groups)
    places = labels.get_indexer(given)
    if (places < 0).any():
        check_new_labels(call.groups, given[places < 0], labels, "group")
    return places

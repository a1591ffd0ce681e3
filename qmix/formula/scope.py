"""The names in a formula that are not columns: the caller's functions and variables.

Code is never saved. A stand-in takes its place, and is looked up by name when it is next needed.
"""

from __future__ import annotations

import builtins
import copy
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping, MutableMapping
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.errors import FormulaError, NotAvailableError, OptionError, suggestion, user_frame, warn
from qmix.formula.contrasts import storable
from qmix.formula.tables.columns import as_frame
from qmix.formula.tables.lookup import aligned, check_rows, column_of, no_column_message
from qmix.formula.tables.subset import subset_places
from qmix.formula.terms import MEAN_FUNCTIONS, SMOOTH, Uses
from qmix.formula.transforms import BUILT_IN, IN_R

_VECTORS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray)


def callers_names(depth: int = 0) -> MutableMapping[str, Any]:
    """Return the names that the user's calling code can see, or the code `depth` calls above."""
    frame, _ = user_frame()
    for _ in range(depth):
        if frame is None or (frame := frame.f_back) is None:
            raise OptionError("eval_env= counts more calls than lie above this one.")
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame is not None else {}


def _environment(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that ``eval_env=`` stands for."""
    if eval_env is None:
        return callers_names()
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, Integral) and not isinstance(eval_env, bool) and int(eval_env) >= -1:
        # statsmodels documents 0 for the caller, but its programs must write 1. Both serve here.
        return {} if eval_env == -1 else callers_names(max(int(eval_env) - 1, 0))
    # patsy's EvalEnvironment can be asked for a name, but has no public list of them.
    if isinstance(spaces := getattr(eval_env, "_namespaces", None), list):
        return ChainMap(*spaces)
    raise OptionError(
        "eval_env= takes a dict of names, patsy's EvalEnvironment, a depth among the calls, "
        f"or -1 for none of your names, not {eval_env!r:.60}."
    )


class Source(NamedTuple):
    """Where a formula's names are found: the rows of ``subset=``, and then ``eval_env=``."""

    table: pd.DataFrame
    names: Mapping[str, Any]
    whole: pd.DataFrame  # The table as it was given.
    places: np.ndarray | None  # Of the subset's rows in it.

    @classmethod
    def of(cls, data: Any, subset: Any = None, eval_env: Any = None) -> Source:
        """Read these three arguments of a formula call. `data` may be a source already."""
        if isinstance(data, cls):
            return data
        whole = as_frame(data)
        names = _environment(eval_env)
        if subset is None:
            return cls(whole, names, whole, None)
        check_rows(whole)
        places = subset_places(subset, whole)
        return cls(whole.iloc[places], names, whole, places)

    def cut(self, name: str, values: Any) -> Any:
        """Return the subset's part of values for the whole table, and anything else as it is."""
        by_row = not isinstance(values, str | Mapping) and hasattr(values, "__len__")
        if self.places is None or not by_row or getattr(values, "ndim", 1) != 1:
            return values
        if len(values) != len(self.whole):
            return values
        return aligned(name, values, self.whole).iloc[self.places]

    def names_for(self, used: Uses) -> MutableMapping[str, Any]:
        """Return the caller's names, with those that stand for columns cut to the subset."""
        vectors = {
            name: self.cut(name, value)
            for name in used.bare | used.read
            if name not in self.whole.columns
            and _is_vector(name, value := self.names.get(name), used)
        }
        return ChainMap(vectors, self.names)  # type: ignore[arg-type]


def _is_vector(name: str, value: Any, used: Uses) -> bool:
    return isinstance(value, _VECTORS) or (name in used.bare and isinstance(value, list))


def _is_data(value: Any) -> bool:
    return isinstance(value, (*_VECTORS, list)) or np.isscalar(value)


def resolve(
    used: Uses, table: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the columns that the names stand for, and whatever else they need from the caller."""
    columns, variables = _resolve_variables(used, table, names)
    scope = variables | _resolve_functions(used, names)
    return columns, {name: storable(value) for name, value in scope.items()}


def _resolve_variables(
    used: Uses, table: pd.DataFrame, names: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Sort the names that are read into columns, and other values of the caller's."""
    columns = {}
    scope = {}
    for name in sorted(used.bare | used.read):
        value = names.get(name)
        exact = name in table.columns or name in table.index.names
        # The caller's variable of just this name comes before a column that only looks like it.
        column = (
            column_of(table, name) if exact or name in used.bare or not _is_data(value) else None
        )
        vector = _is_vector(name, value, used)
        if column is not None and (exact or not vector):
            columns[name] = column
        elif vector and (name in used.bare or np.shape(value) == (len(table),)):  # type: ignore[arg-type]
            columns[name] = aligned(name, value, table)
        elif name in used.bare or not (
            name in names or name in BUILT_IN or hasattr(builtins, name)
        ):
            raise FormulaError(no_column_message(name, table))
        elif isinstance(value, pd.DataFrame) and len(value) == len(table):
            raise FormulaError(
                f"The formula takes columns from the table {name}, whose rows may not match the "
                "data's. Name the columns alone, and join any others to the data first."
            )
        elif name in names and value is not BUILT_IN.get(name):
            # A later change to the caller's list or array must not change predictions.
            scope[name] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
    return columns, scope


def _resolve_functions(used: Uses, names: Mapping[str, Any]) -> dict[str, Any]:
    """Return the caller's functions that the terms call, and refuse a call of an unknown one."""
    scope = {}
    for name in sorted(used.called):
        # math's functions take no arrays, and patsy's would forget what they learn.
        foreign = str(getattr(names.get(name), "__module__", "")).split(".")[0] in ("math", "patsy")
        if callable(names.get(name)) and not (foreign and name in BUILT_IN):
            scope[name] = names[name]
        elif name == "exp10":  # Saved files may use it, so it keeps that meaning.
            warn("In a formula, exp10(x) is x ** 10. For ten to the power x, write I(10 ** x).")
        elif name == "offset":
            raise FormulaError(
                "offset() must be a fixed term by itself, as in 'y ~ x + offset(w)'."
            )
        elif name not in (known := [*BUILT_IN, *MEAN_FUNCTIONS, SMOOTH]) and not hasattr(
            builtins, name
        ):
            cure = f"Define or import it where you make the model. {suggestion(name, known)}"
            raise FormulaError(
                f"The formula calls {name}(), which is not defined. {IN_R.get(name, cure)}"
            )
    return scope


class StandIn(NamedTuple):
    """Stands for a function or module that could not be stored, and must be found again."""

    module: str | None


def stand_in(value: Any) -> StandIn:
    """Return the stand-in for a value that cannot be stored."""
    return StandIn(value.__name__ if isinstance(value, ModuleType) else None)


def resolve_stand_ins(scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scope with each stand-in replaced by what the caller now has under its name."""
    resolved = dict(scope)
    for name, value in scope.items():
        if isinstance(value, StandIn):
            resolved[name] = sys.modules.get(value.module or "") or callers_names().get(name)
            if resolved[name] is None:
                raise NotAvailableError(
                    f"The formula uses {name}, which is code and so was not saved. Define or "
                    f"import {name} where you call this, as it was for the fit."
                )
    return resolved


def picklable(value: Any) -> Any:
    """Return the value, or its stand-in if it cannot be pickled."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return stand_in(value)
    return value

"""Whether fits estimate the same thing, so that their mean has a meaning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from qmix.core.quantiles import SAME_Q
from qmix.errors import DataError, listed
from qmix.formula.matrix import Matrix
from qmix.formula.scope import StandIn
from qmix.results.base import QuantileResults
from qmix.results.protocols import Model

_ROUNDING = 1e-9  # Relative. Knots and centres that differ by less come from the same values.
# Options that a model settles from its data, and that leave its coefficients' meaning alone.
_SETTLED = ("start", "search", "units", "probe", "whole", "step")
_FIX_THE_CODING = (
    "Give the numbers yourself, the same for every table: I(x - 50) for center(x), or knots= with "
    "lower_bound= and upper_bound= in bs()."
)


def check_fits(fits: Sequence[QuantileResults]) -> None:
    """Refuse fits that Rubin's rules do not apply to. Messages count them from 0."""
    first = fits[0]
    for place, fit in enumerate(fits[1:], 1):
        where = f"Fits 0 and {place}"
        if abs(fit.q - first.q) >= SAME_Q:
            raise DataError(f"{where} are at different quantiles, {first.q:g} and {fit.q:g}.")
        check_models(first.model, fit.model, where)
        if fit.method != first.method:
            raise DataError(f"{where} are by different methods, {first.method} and {fit.method}.")
    if failed := [place for place, fit in enumerate(fits) if not fit.converged]:
        raise DataError(
            f"At q={first.q:g}, fit {listed(failed)} did not converge. Fit it again with a larger "
            "maxiter, or simplify the model for all. Leaving it out could bias the pool."
        )
    if bare := [place for place, fit in enumerate(fits) if not np.isfinite(fit.bse).all()]:
        raise DataError(
            f"At q={first.q:g}, fit {listed(bare)} has no standard errors, which Rubin's rules "
            "need. Choose another cov_type, or call bootstrap() on each fit."
        )


def check_models(first: Model, other: Model, where: str) -> None:
    """Refuse two models whose coefficients mean different things."""
    ours = _statement(first)
    for name, value in _statement(other).items():
        if not _same(ours.get(name), value):
            is_named = name == "coefficients"
            hint = " Does a level of a factor occur in only some of the tables?" * is_named
            raise DataError(
                f"{where} differ in their {name}: {ours.get(name)!r:.300} and {value!r:.300}.{hint}"
            )
    if first.design.coding is None or other.design.coding is None:
        return
    if learnt := _learnt_differently(first, other):
        raise DataError(
            f"{where} code {listed(learnt)} differently, with centres, scales, knots or levels "
            f"from their own tables, so their coefficients mean different things. {_FIX_THE_CODING}"
        )


def _statement(model: Model) -> dict[str, Any]:
    """Return what states a model, by the words that a message has for each part."""
    layout = model.design.layout
    coding = model.design.coding
    options = model.specification.by_name()
    return {
        "model": type(model).__name__,
        "formula": ["".join(line.split()) for line in model.formulas()],
        "response": layout.response,
        "coefficients": layout.x_names,
        "random effects": layout.z_names,
        "grouping": layout.group_name,
        "offset or other columns": coding and coding.extra,
        "kind of weights": layout.weighting,
        "use of row weights": layout.row_weighting is not None,
        "limits or rounding": layout.censoring and layout.censoring.options,
        **{f"option {name}": value for name, value in options.items() if name not in _SETTLED},
    }


def _learnt_differently(first: Model, other: Model) -> list[str]:
    """Return the parts of one formula that the two models code in different ways."""
    ours = first.checked_coding()
    theirs = other.checked_coding()
    found = [name for name, value in ours.scope.items() if not _same(value, theirs.scope.get(name))]
    for one, two in zip((*ours.fixed, *ours.random), (*theirs.fixed, *theirs.random), strict=True):
        learnt = _learnt(two)
        found += [name for name, kept in _learnt(one).items() if not _same(kept, learnt.get(name))]
    unstable = [*(ours.unstable or ()), *(theirs.unstable or ())]
    if unstable and not _codes_shared_rows_alike(first, other):
        found += unstable
    return list(dict.fromkeys(found))


def _learnt(matrix: Matrix) -> dict[str, Any]:
    """Return a matrix's state, less groups' means, which are data and no part of the coding."""
    state = {
        name: {key: value for key, value in kept.items() if key != "groups"}
        for name, kept in matrix.state.items()
    }
    return state | matrix.levels


def _codes_shared_rows_alike(first: Model, other: Model) -> bool:
    """Tell whether rows with nothing imputed get the same codes, as I(x - x.mean()) would not."""
    ours = first.design.rows
    theirs = other.design.rows
    if not (ours and theirs and ours.index.equals(theirs.index)):
        return False
    assert ours.frame is not None and theirs.frame is not None
    shared = (ours.frame.to_numpy(object) == theirs.frame.to_numpy(object)).all(axis=1)
    codes = [
        rows.restore(np.column_stack([each.y, each.x, each.z, *each.extra.values()]))[shared]
        for rows, each in ((ours, ours.sample), (theirs, theirs.sample))
    ]
    return bool(shared.any()) and _same(*codes)


def _same(one: Any, two: Any) -> bool:
    """Compare nested values, with numbers up to rounding. Code counts as the same by its name."""
    if any(callable(each) or isinstance(each, StandIn) for each in (one, two)):
        return True
    if is_dataclass(one) and is_dataclass(two):
        return _same(vars(one), vars(two))
    if isinstance(one, Mapping) and isinstance(two, Mapping):
        return one.keys() == two.keys() and all(_same(one[key], two[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(two, list | tuple):
        return len(one) == len(two) and all(map(_same, one, two))
    if isinstance(one, pd.Series | pd.DataFrame):
        return one.equals(two)
    arrays = np.asarray(one), np.asarray(two)
    if arrays[0].shape == arrays[1].shape and all(each.dtype.kind in "fiu" for each in arrays):
        return bool(np.allclose(*arrays, rtol=_ROUNDING, atol=0, equal_nan=True))
    return bool(np.array_equal(*arrays))

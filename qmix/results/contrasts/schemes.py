"""Which levels are set against which: the weights of contrasts, with their labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from qmix.errors import OptionError, check_choice, listed
from qmix.results.plots.held import written

SCHEMES = ("pairwise", "control", "consecutive", "mean", "interaction")
_MOST_PAIRS = 20_000  # More are the groups' labels, given by mistake.

Level = tuple[Any, ...]  # A value of each variable that is compared.


class Scheme(NamedTuple):
    """Contrasts among some levels."""

    labels: list[str]
    weights: sparse.csr_array  # (contrasts, levels)


def names_of(levels: Sequence[Level]) -> list[str]:
    """Return what to call each level: briefly, unless two would then be called the same."""
    brief = [" ".join(map(written, level)) for level in levels]
    return brief if len(set(brief)) == len(brief) else [" ".join(map(str, at)) for at in levels]


def scheme_of(method: Any, levels: list[Level], control: Any, sign: str) -> Scheme:
    """Return the contrasts that `method` names or gives. `sign` joins two levels in a label."""
    if control is not None and not (isinstance(method, str) and method == "control"):
        raise OptionError("control= goes with contrast('control').")
    if not isinstance(method, str):
        return _custom(method, levels)
    check_choice("method", method, SCHEMES)
    count = len(levels)
    # The levels may be contrasts themselves.
    names = [f"({name})" if " - " in name or " / " in name else name for name in names_of(levels)]
    if count < 2:
        raise OptionError(f"There is only {listed(names)}, and so nothing to compare it with.")
    if method == "mean":
        weights = sparse.csr_array(np.eye(count) - 1 / count)
        return Scheme([f"{name} {sign} mean" for name in names], weights)
    if method == "control":
        base = 0 if control is None else _place(control, levels)
        pairs = [(base, other) for other in range(count) if other != base]
    elif method == "consecutive":
        pairs = list(pairwise(range(count)))
    elif count * (count - 1) // 2 > _MOST_PAIRS:
        raise OptionError(f"{count} levels have too many pairs. Use contrast('control').")
    else:
        pairs = list(combinations(range(count), 2))
    earlier, later = np.transpose(pairs)
    unit = sparse.csr_array(sparse.eye(count))
    return Scheme([f"{names[j]} {sign} {names[i]}" for i, j in pairs], unit[later] - unit[earlier])


def _place(level: Any, levels: list[Level]) -> int:
    key = level if isinstance(level, tuple) else (level,)
    if key in levels:
        return levels.index(key)
    if isinstance(level, str) and level in (names := names_of(levels)):
        return names.index(level)
    known = [each if len(each) > 1 else each[0] for each in levels]
    raise OptionError(f"There is no level {level!r}. The levels are {listed(known, 12)}.")


def _custom(method: Any, levels: list[Level]) -> Scheme:
    """Read a dict from each contrast's name to its weights, or the weights of just one."""
    if not pd.api.types.is_list_like(method) or not len(method):
        raise OptionError(
            f"Give contrast() one of {listed(SCHEMES)}, or weights such as "
            "{'b against a': {'a': -1, 'b': 1}}."
        )
    if isinstance(method, pd.DataFrame):
        method = dict(method.iterrows())
    is_named = isinstance(method, Mapping | pd.Series)
    named = dict(method) if is_named else {f"c{at}": each for at, each in enumerate(method)}
    if all(isinstance(each, Real) for each in named.values()):
        named = {"c0": method}
    rows = [_weights(str(name), weights, levels) for name, weights in named.items()]
    return Scheme([str(name) for name in named], sparse.csr_array(np.array(rows)))


def _weights(name: str, given: Any, levels: list[Level]) -> np.ndarray:
    if isinstance(given, Mapping | pd.Series):
        by_place = {_place(level, levels): weight for level, weight in given.items()}
        given = [by_place.get(place, 0) for place in range(len(levels))]
    is_row = pd.api.types.is_list_like(given) and len(given) == len(levels)
    if not is_row or not all(isinstance(each, Real) and np.isfinite(float(each)) for each in given):
        raise OptionError(
            f"The contrast {name!r} needs a number for each of {listed(names_of(levels), 12)}, or "
            "a dict of numbers by level."
        )
    if not any(given):
        raise OptionError(f"The contrast {name!r} has no weight but zero.")
    return np.array(list(given), float)

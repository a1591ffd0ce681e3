"""Starts for a curve that holds a self-starting one, as ``log(dose * SSlogis(...))`` does.

Whatever is wrapped around that call is undone row by row, numerically, so any function will do.
So is a function of a parameter among its arguments, such as ``exp(log_asym)``.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qmix.errors import DataError
from qmix.formula.nonlinear import CurveFunction
from qmix.formula.syntax.expression import Expression
from qmix.formula.syntax.selfstart import SELF_STARTING, Target

_MOST_ROWS = 1000
_INNER = "the self-starting curve"  # Its name in what is wrapped around it.
_SIZES = np.geomspace(1e-20, 1e20, 81)
_GRID = np.r_[-_SIZES[::-1], 0, _SIZES]
_HALVINGS = 45
_SOLVED = 1e-6  # What may be left of an equation, for the size of its sides.
_WEIGHT_QUANTILES = (0.05, 0.95)  # Slopes are kept between these, as a root's is infinite at zero.


def self_start(
    function: CurveFunction,
    y: np.ndarray,
    columns: Mapping[str, np.ndarray],
    given: Mapping[str, float],
) -> dict[str, float | None]:
    """Return the values that a self-starting curve finds for its parameters.

    A parameter outside that curve needs a `given` value. Those that lack one are returned alone,
    with None.
    """
    found: dict[str, float | None] = {}
    for end in _calls(function.expression, function):
        for name, value in _start_at(end, function, y, columns, given).items():
            found[name] = value if found.get(name) is None else found[name]
    return found


def _calls(expression: Expression, function: CurveFunction) -> list[int]:
    """Return the places in the program of the calls that start themselves."""
    return [
        place
        for place, step in enumerate(expression.steps)
        if step.kind == "call" and step.text in SELF_STARTING and step.text not in function.scope
    ]


def _wrapper(function: CurveFunction, end: int) -> Expression:
    """Return the curve with a name in place of one call, and of those that may start as it does.

    They are its copies, and in a curve that chooses by row, as between arms, all the others.
    """
    curve = function.expression
    chooses = any(step.kind == "match" or step.text in ("ifelse", "where") for step in curve.steps)
    own = [step.text for step in curve.ending_at(end).steps]
    wrapper = curve.with_name_at(end, _INNER)
    while alike := [
        place
        for place in _calls(wrapper, function)
        if chooses or [step.text for step in wrapper.ending_at(place).steps] == own
    ]:
        wrapper = wrapper.with_name_at(alike[0], _INNER)
    return wrapper


@np.errstate(all="ignore")
def _start_at(
    end: int,
    function: CurveFunction,
    y: np.ndarray,
    columns: Mapping[str, np.ndarray],
    given: Mapping[str, float],
) -> dict[str, float | None]:
    """Return the start of the call that ends at this place in the curve's program."""
    name = function.expression.steps[end].text
    form = SELF_STARTING[name]
    arguments = function.expression.ending_at(end).arguments()
    wrapper = _wrapper(function, end)
    lacking = set(function.parameters) - set(given)

    def unknown(part: Expression) -> list[str]:
        return [each for each in part.first("name") if each in lacking]

    if not any(map(unknown, arguments)):
        return {}
    outside = [each for part in (wrapper, *arguments[: form.inputs]) for each in unknown(part)]
    if outside:
        return dict.fromkeys(outside)
    whole = _Rows(function, columns, given, len(y))
    inputs = [whole.value(part) for part in arguments[: form.inputs]]
    some = np.lexsort([y, *inputs])[:: -(-len(y) // _MOST_ROWS)]
    rows = whole.take(some)
    values = None
    if np.isfinite(inputs).all():
        values = form.start(_target(rows, wrapper, y[some]), [each[some] for each in inputs])
    if values is None:
        raise DataError(
            f"{name} found no start. Its input must be finite and must vary, and the curve must be "
            "able to reach the responses. Check the response's scale, or pass start=."
        )
    found: dict[str, float | None] = {}
    for part, value in zip(arguments[form.inputs :], values, strict=True):
        if len(names := unknown(part)) == 1:
            roots = rows.solve(part, names[0], np.full(len(some), value))
            if np.isfinite(roots).any():
                found.setdefault(names[0], float(np.nanmedian(roots)))
    return found


def _target(rows: _Rows, wrapper: Expression, y: np.ndarray) -> Target:
    def wrapped(inner: np.ndarray) -> np.ndarray:
        return rows.value(wrapper, {_INNER: inner})

    if len(wrapper.steps) == 1:
        return Target(y, wrapped, y, np.ones(len(y)))
    values = rows.solve(wrapper, _INNER, y)
    step = _SOLVED * np.abs(values)
    slopes = np.abs(wrapped(values + step) - wrapped(values - step)) / (2 * step)
    usable = np.isfinite(slopes) & (slopes > 0)
    weights = np.zeros(len(y))
    if usable.any():
        weights[usable] = slopes[usable].clip(*np.quantile(slopes[usable], _WEIGHT_QUANTILES))
    return Target(y, wrapped, np.where(usable, values, 0.0), weights)


class _Rows:
    """The values by row that parts of a curve can read."""

    def __init__(
        self,
        function: CurveFunction,
        columns: Mapping[str, np.ndarray],
        given: Mapping[str, float],
        count: int,
    ) -> None:
        self.function = function
        self.columns = columns
        self.given = given
        self.count = count

    def take(self, rows: np.ndarray) -> _Rows:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return _Rows(self.function, columns, self.given, len(rows))

    def value(self, part: Expression, more: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        named = {**self.columns, **self.given, **(more or {})}
        values = CurveFunction(part, [], self.function.scope)([], named)
        return np.asarray(values, dtype=float) + np.zeros(self.count)

    def solve(self, part: Expression, name: str, wanted: np.ndarray) -> np.ndarray:
        """Return each row's greatest value of `name` at which the part is as wanted, or NaN."""
        if len(part.steps) == 1:
            return wanted

        def side(rows: _Rows, at: np.ndarray, goal: np.ndarray) -> np.ndarray:
            """Return -1 under the goal, 1 at or over it, and 0 outside the domain."""
            values = rows.value(part, {name: at})
            return np.where(np.isnan(values), 0, np.where(values < goal, -1, 1))

        sides = np.column_stack([side(self, np.full(self.count, at), wanted) for at in _GRID])
        row, place = np.nonzero(np.diff(sides, axis=1))
        rows = self.take(row)
        goal = wanted[row]
        # A root may lie between the grid and the domain's edge, so each search leaves the inside.
        upwards = sides[row, place] != 0
        near = _GRID[np.where(upwards, place, place + 1)]
        far = _GRID[np.where(upwards, place + 1, place)]
        first_side = side(rows, near, goal)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            same = side(rows, middle, goal) == first_side
            near = np.where(same, middle, near)
            far = np.where(same, far, middle)
        left = np.abs(rows.value(part, {name: near}) - goal)
        solved = left <= _SOLVED * np.abs(wanted).mean()  # Not so at a pole, a jump or an edge.
        roots = np.full(self.count, np.nan)
        np.fmax.at(roots, row[solved], near[solved])
        return roots

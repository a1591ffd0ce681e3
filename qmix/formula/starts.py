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

_MOST_ROWS = 500  # A start needs no more, and each is solved for on the whole grid.
_INNER = "the self-starting curve"  # Its name in what is wrapped around it.
_SIZES = np.geomspace(1e-20, 1e20, 81)  # Two to a decade, for data in any units.
_GRID = np.r_[-_SIZES[::-1], 0, _SIZES]  # Brackets the roots.
_BISECTIONS = 45  # These narrow a bracket to about 1e-13 of its size.
_ROOT_TOLERANCE = 1e-6  # What may be left of an equation, for the size of its sides.
_RELATIVE_STEP = 1e-6  # Of the central difference for the wrapper's slope.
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
    starts: dict[str, float | None] = {}
    for call_place in _self_starting_calls(function.expression, function):
        for name, value in _start_at(call_place, function, y, columns, given).items():
            starts[name] = value if starts.get(name) is None else starts[name]
    return starts


def _self_starting_calls(expression: Expression, function: CurveFunction) -> list[int]:
    """Return the places in the program of the calls that start themselves."""
    return [
        place
        for place, step in enumerate(expression.steps)
        if step.kind == "call" and step.text in SELF_STARTING and step.text not in function.scope
    ]


def _wrapper(function: CurveFunction, call_place: int) -> Expression:
    """Return the curve with a name in place of one call, and of those that may start as it does.

    They are its copies, and in a curve that chooses by row, as between arms, all the others.
    """
    curve = function.expression
    chooses = any(step.kind == "match" or step.text in ("ifelse", "where") for step in curve.steps)
    call = [step.text for step in curve.ending_at(call_place).steps]
    wrapper = curve.with_name_at(call_place, _INNER)
    while alike := [
        place
        for place in _self_starting_calls(wrapper, function)
        if chooses or [step.text for step in wrapper.ending_at(place).steps] == call
    ]:
        wrapper = wrapper.with_name_at(alike[0], _INNER)
    return wrapper


@np.errstate(all="ignore")
def _start_at(
    call_place: int,
    function: CurveFunction,
    y: np.ndarray,
    columns: Mapping[str, np.ndarray],
    given: Mapping[str, float],
) -> dict[str, float | None]:
    """Return the start of the call that ends at this place in the curve's program."""
    name = function.expression.steps[call_place].text
    curve_type = SELF_STARTING[name]
    arguments = function.expression.ending_at(call_place).arguments()
    wrapper = _wrapper(function, call_place)
    lacking = set(function.parameters) - set(given)

    def unknown(part: Expression) -> list[str]:
        return [each for each in part.first_steps("name") if each in lacking]

    if not any(map(unknown, arguments)):
        return {}
    outside = [
        each for part in (wrapper, *arguments[: curve_type.n_inputs]) for each in unknown(part)
    ]
    if outside:
        return dict.fromkeys(outside)
    all_rows = _Rows(function, columns, given, len(y))
    inputs = [all_rows.value(part) for part in arguments[: curve_type.n_inputs]]
    subsample = np.lexsort([y, *inputs])[:: -(-len(y) // _MOST_ROWS)]
    rows = all_rows.take(subsample)
    values = None
    if np.isfinite(inputs).all():
        values = curve_type.start(
            _target(rows, wrapper, y[subsample]), [each[subsample] for each in inputs]
        )
    if values is None:
        raise DataError(
            f"{name} found no start. Its input must be finite and must vary, and the curve must be "
            "able to reach the responses. Check the response's scale, or pass start=."
        )
    starts: dict[str, float | None] = {}
    for part, value in zip(arguments[curve_type.n_inputs :], values, strict=True):
        if len(names := unknown(part)) == 1:
            roots = rows.solve(part, names[0], np.full(len(subsample), value))
            if np.isfinite(roots).any():
                starts.setdefault(names[0], float(np.nanmedian(roots)))
    return starts


def _target(rows: _Rows, wrapper: Expression, y: np.ndarray) -> Target:
    """Return each row's v with wrapper(v) = y, and the weight |wrapper'(v)|.

    To first order, weighted least squares on v is then least squares on y.
    """

    def wrapped(inner: np.ndarray) -> np.ndarray:
        return rows.value(wrapper, {_INNER: inner})

    if len(wrapper.steps) == 1:
        return Target(y, wrapped, y, np.ones(len(y)))
    values = rows.solve(wrapper, _INNER, y)
    step = _RELATIVE_STEP * np.abs(values)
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

        def side(rows: _Rows, trial: np.ndarray, goal: np.ndarray) -> np.ndarray:
            """Return -1 under the goal, 1 at or over it, and 0 outside the domain."""
            values = rows.value(part, {name: trial})
            return np.where(np.isnan(values), 0, np.where(values < goal, -1, 1))

        sides = np.column_stack([side(self, np.full(self.count, trial), wanted) for trial in _GRID])
        row, place = np.nonzero(np.diff(sides, axis=1))
        rows = self.take(row)
        goal = wanted[row]
        # A root may lie between the grid and the domain's edge, so each search leaves the inside.
        upwards = sides[row, place] != 0
        near = _GRID[np.where(upwards, place, place + 1)]
        far = _GRID[np.where(upwards, place + 1, place)]
        first_side = side(rows, near, goal)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            same = side(rows, middle, goal) == first_side
            near = np.where(same, middle, near)
            far = np.where(same, far, middle)
        residual = np.abs(rows.value(part, {name: near}) - goal)
        # A change of side is no root at a pole, a jump or an edge.
        solved = residual <= _ROOT_TOLERANCE * np.abs(wanted).mean()
        roots = np.full(self.count, np.nan)
        np.fmax.at(roots, row[solved], near[solved])
        return roots

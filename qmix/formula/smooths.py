"""The smooths of a design, and the refusal of any that is out of place."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.qr import triangle
from qmix.core.smooths import Smooth
from qmix.errors import FormulaError, listed, warn
from qmix.formula.design import Design
from qmix.formula.matrix import Matrix, evaluate, spans
from qmix.formula.scope import resolve_stand_ins
from qmix.formula.splines.basis import Basis
from qmix.formula.splines.call import basis_of, curve_name
from qmix.formula.syntax.bars import Plan
from qmix.formula.terms import SMOOTH, is_smooth_call, parse, smooth_arguments, uses
from qmix.runtime.threads import serial_blas


def check_places(plan: Plan, scope: Container[str], takes_smooths: bool) -> None:
    """Refuse ``s()`` anywhere but as a whole fixed term, of a model that takes smooths."""
    if SMOOTH in scope:
        return
    fixed = [part.text for part in plan.fixed]
    others = [
        plan.response,
        *plan.group,
        *plan.extra.values(),
        *(part.text for part in plan.random),
    ]
    if any(SMOOTH in uses(text).called for text in others + ([] if takes_smooths else fixed)):
        raise FormulaError(
            "s() can stand only among the fixed terms of lqmm and glqmm. Elsewhere, use a spline "
            "of a fixed size, such as ns(t, df=4)."
        )
    for term in (term for text in fixed for term in parse(text)):
        for factor in term.factors:
            if factor.eval_method.value != "python" or not _calls_smooth(factor.expr):
                continue
            if not is_smooth_call(factor.expr) or _calls_smooth(f"f{factor.expr[1:]}"):
                raise FormulaError(f"s() must be a term by itself, not part of {factor.expr}.")
            if len(term.factors) > 1:
                raise FormulaError(
                    f"{factor.expr} cannot be in an interaction. For a curve at each level of a "
                    "factor, write arm + s(t, by=arm)."
                )


def _calls_smooth(code: str) -> bool:
    return SMOOTH in uses(f"I({code})").called


def find_smooths(
    matrix: Matrix, x: np.ndarray, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> list[Smooth]:
    """Return the curves among the columns x of a matrix, once shown to suit its other terms."""
    smooths = []
    for term in matrix.terms:
        if SMOOTH not in scope and is_smooth_call(term):
            curves = _curves(term, matrix)
            with serial_blas():
                _check_line(curves, matrix, x)
                multipliers = _multipliers(curves, matrix, x, frame, scope)
                _check_levels(term, multipliers, x)
            _warn_of_rows_with_no_curve(term, multipliers, matrix, frame, scope)
            smooths += curves
    return smooths


def _curves(term: str, matrix: Matrix) -> list[Smooth]:
    state = matrix.state[term]
    columns = matrix.terms[term]
    curves = []
    most = min(curve["most_knots"] for curve in state["curves"])  # One k serves all the levels.
    for place, curve in enumerate(state["curves"]):
        roughness = curve["roughness"]
        name = curve_name(term, state, place)
        own = columns[: len(roughness)]
        curves.append(Smooth(name, term, own, roughness, curve["df"], most, curve["n_broad"]))
        columns = columns[len(roughness) :]
    return curves


def _check_line(curves: Sequence[Smooth], matrix: Matrix, x: np.ndarray) -> None:
    """Refuse a smooth whose first column other terms also have, as in ``s(t) + t``."""
    term = curves[0].term
    others = {name: at for name, at in matrix.terms.items() if name != term}

    def is_spanned(names: Iterable[str]) -> bool:
        columns = [column for name in names for column in others[name]]
        return any(spans(upper[:, columns], upper[:, curve.columns[:1]]) for curve in curves)

    if not np.isfinite(upper := triangle(x)).all() or not is_spanned(others):
        return
    needed = [name for name in others if not is_spanned(set(others) - {name})]
    rivals = [name for name in needed if name != "Intercept"]
    raise FormulaError(
        f"{term} cannot stand beside {listed(rivals) if rivals else 'the other terms'}, since a "
        "smooth includes its own straight line. Keep only the smooth: it comes out straight if "
        "that is best. For a curve at each level of a factor, write arm + s(t, by=arm) alone."
    )


def _multipliers(
    curves: Sequence[Smooth],
    matrix: Matrix,
    x: np.ndarray,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
) -> np.ndarray:
    """Return what multiplies each curve of a term: one, a number, or a level's indicator."""
    term = curves[0].term
    if "levels" in matrix.state[term]:
        return np.column_stack([x[:, curve.columns].any(axis=1) for curve in curves]).astype(float)
    if (by := smooth_arguments(term).get("by", "None")) == "None":
        return np.ones((len(x), 1))
    return evaluate(f"I({by})", frame, scope).to_numpy(float)[:, None]


def _check_levels(term: str, multipliers: np.ndarray, x: np.ndarray) -> None:
    """Refuse a smooth whose mean level no other column gives. It would be held at zero."""
    upper = triangle(np.column_stack([multipliers, x]))
    count = multipliers.shape[1]
    if np.isfinite(upper).all() and not spans(upper[:, count:], upper[:, :count]):
        by = smooth_arguments(term).get("by")
        cure = f"Add {by} as a term too." if by else "Keep the intercept."
        raise FormulaError(
            f"{term} gives a curve's shape about its own mean, and no other term gives that mean. "
            f"{cure}"
        )


def _warn_of_rows_with_no_curve(
    term: str,
    multipliers: np.ndarray,
    matrix: Matrix,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
) -> None:
    """Warn where by= is an indicator, which reads like a factor but gives only one curve."""
    if multipliers.shape[1] > 1 or not np.array_equal(np.unique(multipliers), [0, 1]):
        return
    arguments = smooth_arguments(term)
    covariate = f"I({arguments['']})"
    # Terms' names have lost their backticks, and so cannot be parsed.
    others = " ".join(name for name in matrix.terms if name != term)
    if any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", others) for name in uses(covariate).read):
        return
    if np.ptp(evaluate(covariate, frame, scope).to_numpy(float)[multipliers[:, 0] == 0]):
        by = arguments["by"]
        warn(
            f"{term} takes {by} as a number, so the rows where it is 0 or False are flat in "
            f"{arguments['']}. For a curve at each of its values, write by=C({by})."
        )


class Covariate(NamedTuple):
    """A curve's covariate in the fit's rows, in the input's order."""

    values: np.ndarray
    multiplier: np.ndarray  # One, the by= number, or the indicator of the curve's level.

    @property
    def own(self) -> np.ndarray:
        """The values in the rows that the curve reaches."""
        return self.values[self.multiplier != 0]


def basis_for(design: Design, smooth: Smooth) -> Basis:
    """Return the basis of one of a design's curves."""
    assert design.coding is not None and design.layout.smooths is not None
    names = [each.name for each in design.layout.smooths if each.term == smooth.term]
    return basis_of(design.coding.fixed[0].state[smooth.term], names.index(smooth.name))


class Line(NamedTuple):
    """The straight part of a smooth."""

    name: str
    rise: float  # Of its column, for one unit of the covariate.


def lines_of(design: Design) -> dict[int, Line]:
    """Return the straight part of each curve that has one, by its column of x."""
    lines = {}
    for smooth in design.layout.smooths or ():
        if not (basis := basis_for(design, smooth)).periodic:
            rise = (basis.heights[-1][0] - basis.heights[0][0]) / (basis.knots[-1] - basis.knots[0])
            lines[smooth.columns[0]] = Line(f"the line of {smooth.name}", rise)
    return lines


def covariate_of(design: Design, smooth: Smooth) -> Covariate:
    """Return the covariate of one of a design's curves. The design must have its rows."""
    coding = design.coding
    rows = design.rows
    assert coding is not None and rows is not None and rows.frame is not None
    scope = resolve_stand_ins(coding.scope)
    values = evaluate(f"I({smooth_arguments(smooth.term)['']})", rows.frame, scope).to_numpy(float)
    x = rows.restore(rows.sample.x)
    return Covariate(values, _multipliers([smooth], coding.fixed[0], x, rows.frame, scope)[:, 0])


def finer_columns(design: Design, smooth: Smooth, k: int) -> np.ndarray:
    """Return a curve's columns in the fit's rows, had it up to k knots."""
    basis = basis_for(design, smooth)
    period = basis.knots[-1] - basis.knots[0] if basis.periodic else None
    covariate = covariate_of(design, smooth)
    columns = Basis.learn(covariate.own, min(k, smooth.most_knots), period).columns(
        covariate.values
    )
    return columns * covariate.multiplier[:, None]

"""A curve's program against numpy, and its slopes against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmix
from qmix.formula.nonlinear import CurveFunction
from qmix.formula.syntax.expression import FUNCTIONS, Expression
from qmix.integrals.curves.table import tabulate
from qmix.integrals.curves.tracing import traced
from qmix.integrals.shared.group import Point
from qmix.solvers.nonlinear.draws import Draws, Sweeper

from support import panel_data

RNG = np.random.default_rng(0)
A, B = RNG.uniform(0.1, 0.9, (2, 7, 150))
T = RNG.uniform(0.2, 0.8, 7)
OPERANDS = ["a * t", "b", "a / 2", "b * b", "t"]
CALLS = [f"{name}({', '.join(OPERANDS[:count])})" for name, (_, count) in FUNCTIONS.items()]
SIGNS = [f"a * (a {sign} b) - t" for sign in ("<", ">", "<=", ">=", "==", "!=")]
POWERS = ["a^b", "(-a)^3 + b^-2", "t^a", "(a - 2)^7", "2^-a", "ifelse(a > b, log(a - b), b)"]


def table(text, a, b=0.0, t=1.0):
    """Return the program's value and slopes, and the curve as numpy runs it."""
    function = CurveFunction(Expression.parse(text), ["a", "b"], {})
    phi = list(np.broadcast_arrays(np.atleast_2d(a) * 1.0, b * 1.0))
    t = np.atleast_1d(t) * 1.0

    @np.errstate(all="ignore")
    def by_numpy(a_step=0.0, b_step=0.0):
        return function([phi[0] + a_step, phi[1] + b_step], {"t": t[:, None]}) + 0 * A[: len(t), :1]

    return tabulate(traced(function, 2, ["t", "unused"]), phi, {"t": t}, slopes=True), by_numpy


@pytest.mark.parametrize("text", CALLS + SIGNS + POWERS)
def test_every_function_and_its_slopes(text):
    (value, by_a, by_b), by_numpy = table(text, A, B, T)
    assert_allclose(value, by_numpy(), rtol=1e-12, atol=1e-14)
    assert_allclose(by_a, (by_numpy(1e-7) - by_numpy(-1e-7)) / 2e-7, rtol=1e-5, atol=1e-6)
    assert_allclose(by_b, (by_numpy(0, 1e-7) - by_numpy(0, -1e-7)) / 2e-7, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "sqrt"])
def test_the_whole_range_of_floats(name):
    sizes = np.r_[np.geomspace(1e-320, 1e308, 3000), np.linspace(0, 760, 3000), np.inf, np.nan]
    (value, *_), by_numpy = table(f"{name}(a)", np.r_[sizes, -sizes, 1 + np.linspace(-0.4, 0.5)])
    assert_allclose(value, by_numpy(), rtol=7e-16, atol=2e-323)


@pytest.mark.parametrize(
    ("text", "value", "slopes"),
    [
        ("a + sqrt(a * b * t)", 2, [1, 0]),
        ("a * (1 + t^b)", 2, [1, 0]),
        ("b + a * t^0", 5, [1, 1]),
        ("b + a / (1 + exp(1000 * b))", 3, [0, 1]),
        ("b + ifelse(t > 0, a * log(t), a)", 5, [1, 1]),
        ("pmin(a, b - 1)", 2, [0.5, 0.5]),
    ],
)
def test_slopes_where_a_part_of_the_curve_has_none(text, value, slopes):
    assert_allclose(table(text, 2, 3, 0)[0].ravel(), [value, *slopes])


def test_the_sweep_agrees_with_numpy_on_designs_that_change_within_groups():
    data = panel_data(groups=12).assign(v=lambda d: 1 + d.t % 2, step=lambda d: 1.0 * (d.t > 2))
    model = qmix.nlqmm(
        "y ~ a * exp(-exp(b) * t / 9) + sqrt(c)",
        data,
        parameters=["a ~ 1 + (1 + step | id)", "b ~ step + x + (1 | id)", "c ~ 1 + (1 | id)"],
        start={"a": 1, "b": 0, "c": 1},
        row_weights="v",
    )
    point = Point(np.array([3.0, 0.1, -0.2, 0.3, 0.5]), np.eye(4), 0.7, 0.3)
    rng = np.random.default_rng(0)
    draws = Draws(
        rng.normal(0, 0.1, (12, 4)), rng.normal(0, 0.2, (12, 4, 4)), rng.normal(size=(1, 4, 300))
    )
    groups = np.array([0, 1, 4, 11])

    def swept(compiled):
        found = {}
        sweeper = Sweeper(model.solvers_curve(compiled), model.sample, point, scores=True)
        sweeper.for_each_chunk(
            draws, groups, lambda chunk, out: found.update(zip(chunk, out, strict=True))
        )
        return np.array([found[each] for each in groups]).transpose(0, 2, 1)

    with np.errstate(all="ignore"):
        ours, theirs = swept(True), swept(False)
    inside = np.isfinite(theirs[..., 0])
    assert 0.5 < inside.mean() < 1
    assert np.isnan(ours[~inside, 0]).all()
    assert_allclose(ours[inside], theirs[inside], rtol=2e-3, atol=1e-4)

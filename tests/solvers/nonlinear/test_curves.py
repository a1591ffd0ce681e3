"""Expressions, starts, and the errors that name a fault in either."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qmix
from qmix import DataError, FormulaError, OptionError
from qmix.formula.syntax.expression import Expression

SOYBEAN = qmix.datasets.load("soybean")
CURVE = "weight ~ Asym / (1 + exp((xmid - Time) / scal))"
PARAMETERS = ["Asym ~ Variety + (1 | Plot)", "xmid + scal ~ 1"]
START = {"Asym": 19, "xmid": 55, "scal": 8}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2", -4),
        ("a ^ b ** 2", 512),
        ("a^-1 * b", 1.5),
        ("12 / a / b - 1 - -1", 2),
        ("1e1 * .5 + (a < b) + (a == 2)", 7),
        ("ifelse(a >= b, 0, np.log(exp(b)))", 3),
        ("pmax(`c d`, c.e) + plogis(0)", 5.5),
    ],
)
def test_arithmetic(text, value):
    values = {"a": 2.0, "b": 3.0, "c d": 4.0, "c.e": 5.0}
    assert Expression.parse(text).evaluate(values, {}) == pytest.approx(value)


def test_any_text_is_refused_or_means_what_it_means_in_python():
    rng, read = np.random.default_rng(0), 0
    words = [*"ab+-*/()", "a", "b", "**", "exp(", "2.5", ",", "$", "'", "["]
    values = {"a": np.float64(1.5), "b": np.float64(0.7)}
    for _ in range(20_000):
        text = " ".join(rng.choice(words, rng.integers(1, 8)))
        try:
            expression = Expression.parse(text)
        except FormulaError:
            continue
        if all(
            step.text == "exp" and step.count == 1
            for step in expression.steps
            if step.kind == "call"
        ):
            read += 1
            with np.errstate(all="ignore"):
                np.testing.assert_allclose(
                    expression.evaluate(values, {}), eval(text, {"exp": np.exp, **values})
                )
    assert read > 500


@pytest.mark.parametrize("text", ["-" * 5000 + "a", "a" + "^a" * 5000, "(" * 500 + "a" + ")" * 500])
def test_deep_nesting_is_refused(text):
    with pytest.raises(FormulaError, match="nested"):
        Expression.parse(text)


def logistic(Time, Asym, xmid, scal):
    return Asym / (1 + np.exp((xmid - Time) / scal))


def test_every_way_to_write_a_curve_gives_one_fit(tmp_path):
    expected = qmix.nlqmm(CURVE, SOYBEAN, parameters=PARAMETERS, start=START).fit()
    assert list(expected.params.index) == ["Asym", "Asym_Variety[T.P]", "xmid", "scal"]
    assert list(expected.cov_re) == ["Asym"]
    one = 1  # noqa: F841
    for formula, options in [
        ("weight ~ SSlogis(Time, Asym, xmid, scal)", {}),
        ("weight ~ logistic(Time, Asym, xmid, scal) ^ one", {"start": START}),
        ("weight", {"curve": logistic, "start": START | {"Asym_Variety[T.P]": 3}}),
    ]:
        res = qmix.nlqmm(formula, SOYBEAN, parameters=PARAMETERS, **options).fit()
        assert ((res.params - expected.params).abs() < 0.05 * res.bse).all()
        res.save(tmp_path / "fit.qmix")
        for back in (qmix.load(tmp_path / "fit.qmix"), pickle.loads(pickle.dumps(res))):
            assert back.predict(SOYBEAN).equals(res.predict(SOYBEAN))


def test_a_saved_curve_notices_another_function(tmp_path):
    qmix.nlqmm("weight", SOYBEAN, curve=logistic, parameters=PARAMETERS, start=START).fit().save(
        tmp_path / "f"
    )

    def predict(logistic):
        return qmix.load(tmp_path / "f").predict(SOYBEAN)

    with pytest.raises(FormulaError, match="has changed"):
        predict(lambda *arguments: arguments[0] * arguments[1])
    with pytest.raises(qmix.NotAvailableError, match="Define or import logistic"):
        predict(None)


# Each curve as R's manual writes it, with parameters for x up to 10.
FORMS = {
    "SSlogis(x, a, b, c)": ("a / (1 + exp((b - x) / c))", [5, 4, -1]),
    "SSfpl(x, a, b, c, d)": ("a + (b - a) / (1 + exp((c - x) / d))", [8, 2, 6, 0.8]),
    "SSbiexp(x, a, b, c, d)": ("a * exp(-exp(b) * x) + c * exp(-exp(d) * x)", [6, 0.5, 2, -1.8]),
    "SSasymp(x, a, b, c)": ("a + (b - a) * exp(-exp(c) * x)", [7, -1, -1]),
    "SSasympOff(x, a, b, c)": ("a * (1 - exp(-exp(b) * (x - c)))", [7, -1, 1.5]),
    "SSasympOrig(x, a, b)": ("a * (1 - exp(-exp(b) * x))", [7, -1]),
    "SSweibull(x, a, b, c, d)": ("a - b * exp(-exp(c) * x ** d)", [8, 6, -3, 2]),
    "SSgompertz(x, a, b, c)": ("a * exp(-b * c ** x)", [5, 4, 0.6]),
    "SSmicmen(x, a, b)": ("a * x / (b + x)", [9, 1.5]),
    "SSfol(dose, x, a, b, c)": (
        "dose * exp(a + b - c) * (exp(-exp(a) * x) - exp(-exp(b) * x)) / (exp(b) - exp(a))",
        [-1.5, 0.5, -2],
    ),
}


def simulated(call):
    (text, truth), rng = FORMS[call], np.random.default_rng(0)
    data = pd.DataFrame({"x": np.tile(np.linspace(0, 10, 21), 10), "dose": rng.uniform(3, 5, 210)})
    truth = dict(zip("abcd", truth, strict=False))
    curve = eval(text, {"exp": np.exp, **truth, **data})
    return data.assign(y=curve + rng.normal(0, 0.05, 210)), text, truth


@pytest.mark.parametrize("call", FORMS)
def test_self_starting_curves_in_any_units(call):
    data, _, truth = simulated(call)
    parameters = f"{' + '.join(truth)} ~ 1"
    res = qmix.nlqmm(f"y ~ {call}", data, parameters=parameters).fit()
    assert ((res.params - pd.Series(truth)).abs() < 4 * res.bse).all()
    for x, y in [(1e3, 1e-6), (1e-2, 1e5)]:
        scaled = qmix.nlqmm(
            f"y ~ {call}", data.assign(x=data.x * x, y=data.y * y), parameters=parameters
        )
        np.testing.assert_allclose(scaled.fit().fittedvalues / y, res.fittedvalues, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("call", FORMS)
def test_a_start_that_is_off_by_a_factor_of_two(call):
    data, text, truth = simulated(call)
    for factors in itertools.product([0.5, 2], repeat=len(truth)):
        start = {
            name: value * factor
            for (name, value), factor in zip(truth.items(), factors, strict=True)
        }
        res = qmix.nlqmm(
            f"y ~ {text}", data, parameters=f"{' + '.join(truth)} ~ 1", start=start
        ).fit()
        assert ((res.params - pd.Series(truth)).abs() < 4 * res.bse).all(), start


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_no_bar_term_reaches_the_least_loss(q):
    res = qmix.nlqmm(CURVE, SOYBEAN, parameters="Asym + xmid + scal ~ 1", start=START).fit(q)

    def loss(values):
        resid = SOYBEAN.weight.to_numpy() - logistic(SOYBEAN.Time.to_numpy(), *values)
        return np.mean(resid * (q - (resid < 0)))

    best = optimize.differential_evolution(loss, [(5, 40), (30, 80), (2, 20)], seed=0, tol=1e-9)
    assert res.scale == pytest.approx(best.fun, rel=1e-6)
    assert res.scale == pytest.approx(loss(res.params))


@pytest.mark.parametrize(
    ("parameters", "sizes", "names"),
    [
        (["Asym + xmid ~ (1 | Plot)", "scal ~ 1"], [2], ["Asym", "xmid"]),
        (["Asym ~ (1 || Plot)", "xmid + scal ~ (1 | Plot)"], [2, 1], ["xmid", "scal", "Asym"]),
        (["Asym ~ (Time | Plot)", "xmid, scal ~ 1"], [2], ["Asym", "Asym_Time"]),
    ],
)
def test_which_effects_are_correlated(parameters, sizes, names):
    model = qmix.nlqmm(CURVE, SOYBEAN, parameters=parameters, start=START)
    assert (model.term_sizes, model.exog_re_names) == (sizes, names)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"formula": "weight ~ Asym / * xmid + scal"}, FormulaError, r"found '\*'.\n.*\n {11}\^"),
        (
            {"formula": "weight ~ Asym xmid scal"},
            FormulaError,
            "expected an operator but found 'xmid'",
        ),
        ({"formula": CURVE + " + (1 | Plot)"}, FormulaError, "Bar terms go in parameters="),
        ({"formula": CURVE.replace("exp", "expp")}, FormulaError, "no function expp.*'exp'"),
        ({"formula": CURVE.replace("Time", "Tim")}, FormulaError, "Tim is not a column.*'Time'"),
        (
            {"formula": "weight ~ SSlogis(Asym, xmid, scal)"},
            FormulaError,
            "takes 4 arguments, not 3",
        ),
        (
            {"formula": "weight ~ Asym * Time + xmid"},
            FormulaError,
            "'scal' has a formula, but is not in",
        ),
        ({"formula": CURVE + " * Variety"}, DataError, "Variety holds text"),
        ({"parameters": PARAMETERS[:1]}, FormulaError, "xmid is not a column, and has no formula"),
        ({"parameters": [*PARAMETERS, "scal ~ 1"]}, FormulaError, "scal has two formulas"),
        ({"data": SOYBEAN.assign(scal=1)}, FormulaError, "scal is both a column and a parameter"),
        ({"start": {"Asym": 19, "xmid": 55}}, OptionError, "scal has no start"),
        ({"start": START | {"Asymp": 1}}, OptionError, "no use for 'Asymp'"),
        ({"start": START | {"xmid": np.nan}}, OptionError, "start of xmid must be a finite"),
        ({"start": [19, 55, 8]}, OptionError, "by name"),
        (
            {"formula": "weight ~ Asym * log(Time - xmid) / scal"},
            DataError,
            "not finite at the start.*xmid=55.*Time=14",
        ),
        (
            {"formula": "weight ~ Asym * log(Time) + xmid * scal"},
            DataError,
            "'xmid', 'scal' cancel each other",
        ),
        (
            {"formula": "weight ~ Asym * Time + xmid + 0 * scal"},
            DataError,
            "does not change with 'scal'",
        ),
        (
            {"formula": "weight", "curve": lambda Time, Asym, xmid, scal: float(Asym)},
            FormulaError,
            "element by element",
        ),
        (
            {
                "formula": "weight",
                "curve": lambda Time, Asym, xmid, scal: Asym * Time / Time.mean(),
            },
            FormulaError,
            "element by element",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_fault(change, error, message):
    arguments = {"formula": CURVE, "data": SOYBEAN, "parameters": PARAMETERS, "start": START}
    with pytest.raises(error, match=message):
        qmix.nlqmm(**arguments | change).fit()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_an_asymptote_that_the_data_never_approach_is_named():
    rng, t = np.random.default_rng(0), np.tile(np.arange(8.0), 20)
    data = pd.DataFrame({"t": t, "y": np.exp(0.3 * t + 0.005 * t**2) + rng.normal(0, 0.1, 160)})
    with pytest.warns(qmix.QmixWarning, match="hardly identify.*'Asym', 'xmid'"):
        qmix.nlqmm(
            "y ~ SSlogis(t, Asym, xmid, scal)", data, parameters="Asym + xmid + scal ~ 1"
        ).fit()


def test_a_start_where_the_slope_is_infinite_is_left():
    def fitted(b):
        start = {"a": 1, "b": b}
        curve = "weight ~ a + sqrt(b) * Time"
        return qmix.nlqmm(curve, SOYBEAN, parameters="a + b ~ 1", start=start).fit()

    assert fitted(0).llf == pytest.approx(fitted(0.1).llf, abs=0.01)

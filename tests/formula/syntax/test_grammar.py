"""What formulas mean."""

import numpy as np
import patsy
import pytest

import qmix
from qmix import FormulaError

from support import panel_data

DATA = panel_data(rows=8).assign(
    site=lambda d: d.id % 2,
    half=lambda d: np.where(d.t < 2, "early", "late"),
    pos=lambda d: d.t + 1,
    **{"time point": 0.0},
)


@pytest.mark.parametrize(
    ("terms", "fixed", "random", "sizes"),
    [
        ("x + (1 + t | id)", ["Intercept", "x"], ["Intercept", "t"], [2]),
        ("(t | id) + x", ["Intercept", "x"], ["Intercept", "t"], [2]),
        ("(0 + t | id)", ["Intercept"], ["t"], [1]),
        ("x + (t - 1|id) - 1", ["x"], ["t"], [1]),
        ("-1 + x + (t || id)", ["x"], ["Intercept", "t"], [1, 1]),
        ("0 + x + (1 | id) + (0 + t + x | id)", ["x"], ["Intercept", "t", "x"], [1, 2]),
        ("(1 + half | id)", ["Intercept"], ["Intercept", "half[T.late]"], [2]),
        ("(0 + half | id)", ["Intercept"], ["half[early]", "half[late]"], [2]),
        (
            "(x + t)^2 + (log(pos) | factor(id))",
            ["Intercept", "x", "t", "x:t"],
            ["Intercept", "log(pos)"],
            [2],
        ),
        (
            "I((t < 2) | (x > 0)) + (1 | id)",
            ["Intercept", "I((t < 2) | (x > 0))"],
            ["Intercept"],
            [1],
        ),
        ("I(t^2) +\n as.factor(site)", ["Intercept", "I(t ** 2)", "factor(site)[T.1]"], [], []),
    ],
)
def test_bar_terms(terms, fixed, random, sizes):
    model = qmix.lqmm(f"y ~ {terms}", DATA)
    assert (model.exog_names, model.exog_re_names) == (fixed, random)
    assert model.design.layout.term_sizes == sizes


@pytest.mark.parametrize(
    "terms",
    [
        "t * arm",
        "arm:half + x",
        "0 + arm / t",
        "C(t, Sum) + np.exp(x)",
        "center(x):half",
        "bs(x, df=4)",
    ],
)
def test_columns_equal_patsys(terms):
    ours = qmix.lqmm(f"y ~ {terms}", DATA).exog
    theirs = np.asarray(patsy.dmatrix(terms, DATA))
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(
        ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, atol=1e-9
    )


def test_natural_splines_span_the_truncated_power_basis():
    x, knots = DATA.x.to_numpy(), np.quantile(DATA.x, [0, 1 / 3, 2 / 3, 1])
    # Hastie, Tibshirani and Friedman (2009), equations 5.4 and 5.5.
    d = [
        ((x - k).clip(0) ** 3 - (x - knots[-1]).clip(0) ** 3) / (knots[-1] - k) for k in knots[:-1]
    ]
    theirs = np.column_stack([x, d[0] - d[2], d[1] - d[2]])
    res = qmix.lqmm("y ~ ns(x, df=3)", DATA).fit()
    ours = res.model.exog
    np.testing.assert_allclose(
        ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, atol=1e-9
    )
    assert np.diff(res.predict({"x": [10, 20, 30]}), 2) == pytest.approx(0, abs=1e-9)


def test_combinations_as_groups():
    data = DATA.assign(inner=DATA.id // 2)
    res, expected = (qmix.lqmm(f"y ~ t + (1 | {g})", data).fit() for g in ("site:inner", "id"))
    assert res.llf == pytest.approx(expected.llf)
    assert res.random_effects[1, 3].iloc[0] == pytest.approx(expected.random_effects[7].iloc[0])
    np.testing.assert_allclose(res.predict(data, level="group"), expected.fittedvalues)


def test_the_callers_functions_and_variables():
    def bent(values, at):
        return np.maximum(values - at, 0)

    knot, outside = 2, DATA.x.to_numpy()  # noqa: F841
    data = DATA.assign(y=DATA.y.mask(DATA.index == 3))
    model = qmix.lqmm("np.log(y + 20) ~ bent(t, knot) + outside + (bent(t, knot) | id)", data)
    kept = data.dropna()
    np.testing.assert_allclose(model.exog[:, 1:], np.c_[bent(kept.t, 2), kept.x])
    np.testing.assert_allclose(model.endog, np.log(kept.y + 20))


def test_awkward_column_names():
    data = DATA.rename(columns={"y": "Lead.Level", "t": "week no", "x": "âge.x", "id": "child id"})
    model = qmix.lqmm(
        "I(Lead.Level / 2) ~ `week no` + exp(âge.x) + (Q('week no') | `child id`)", data
    )
    np.testing.assert_allclose(
        np.c_[model.endog, model.exog[:, 1:]], np.c_[DATA.y / 2, DATA.t, np.exp(DATA.x)]
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + 1 | id", r"needs its own brackets.*\n.*x \+ 1 \| id\n {10}\^"),
        ("y ~ x:(1 | id)", "needs its own brackets"),
        ("y ~ x + (1 | id", r"never closed\.\n.*\n {12}\^"),
        ("y ~ x + (1 | id))", "closes nothing"),
        ("y ~ `x + (1 | id)", "quote is never closed"),
        ("y ~ x + (1 | )", "not a bar term"),
        ("y ~ x + (1 | id | t)", "not a bar term"),
        ("y ~ x + (0 | id)", "have no column"),
        ("y ~ x - (1 | id)", "cannot be subtracted"),
        ("y ~ x + + (1 | id)", "term is missing after"),
        ("y ~ x + (1 | id + site)", "one column, or columns joined"),
        ("y ~ x + (1 | id) + (t | id)", "'Intercept' is in two bar terms"),
        ("x + (1 | id)", "not a formula"),
        ("y ~ x ~ t", "not a formula"),
        ("y + x ~ t", "one column or one call"),
        ("y ~ y + t", "is the response"),
        ("y ~ .", "Name the columns"),
        ("y ~ arms + (1 | id)", "no column 'arms'. Did you mean 'arm'"),
        ("y ~ log(poss)", "no column 'poss'. Did you mean 'pos'"),
        ("y ~ x + (1 | ID)", "no column 'ID'. Did you mean 'id'"),
        ("y ~ logg(pos)", r"calls logg\(\), which is not defined"),
        ("y ~ poly(x, 'a')", r"Cannot compute poly\(x, 'a'\)"),
        ("y ~ np.mean(x)", "one value for each row"),
        ("y ~ t + t^2", r"For a square, write I\(x\^2\)"),
        ("y ~ I((t > 1) + (t > 2))", "their logical or"),
        ("y ~ DATA['t']", "columns from the table DATA"),
        ("y ~ arm:offset(x)", "a fixed term by itself"),
        ("y ~ x + time point", "between backticks: `time point`"),
        ("y ~ x + I(None)", "gives no values"),
        ("y ~ C(arm, 'a')", "contrasts must be such as"),
        ("y ~ x + (1 | id) + (1 | `id`:site)", "write 'id' in two ways"),
        ("y ~ x t", "Cannot read 'x t'"),
        ("y ~ " + "(" * 200 + "x" + ")" * 200, "nested more than"),
        ("y ~ " + "x + " * 9000 + "t", "The limit is 20000"),
        ("y ~ " + " * ".join(f"I(x + {i})" for i in range(40)), "too many terms"),
        ("y ~ (x + t + pos) ^ 999999", "too many terms"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_fault(formula, message):
    with pytest.raises(FormulaError, match=message):
        qmix.lqmm(formula, DATA)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_text_gives_a_model_or_our_error(seed):
    rng, made = np.random.default_rng(seed), 0
    good = [
        "x",
        "t",
        "arm",
        "(1 | id)",
        "(t || id)",
        "(1 | site/id)",
        "I(x^2)",
        "0",
        "1",
        "C(site)",
        "x:t",
    ]
    junk = [*"+-*/:^|()[]{}~`'\",.%$\\ ", "||", "id", "log(", "offset(", "2.5", "é", "%in%", "**"]
    for _ in range(250):
        words = list(np.ravel([(word, "+") for word in rng.choice(good, rng.integers(1, 5))])[:-1])
        for word in rng.choice(junk, rng.integers(0, 4)):
            words.insert(rng.integers(len(words) + 1), word)
        try:
            made += qmix.lqmm("y ~ " + " ".join(words), DATA).exog.shape[0] == len(DATA)
        except (FormulaError, qmix.DataError):
            continue
    assert made > 30

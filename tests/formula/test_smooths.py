"""A smooth's basis, and what a formula may do with s()."""

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.formula.splines.basis import Basis

from smooth_designs import drawn

DATA = drawn("sine", 0, groups=40).assign(
    arm=lambda data: np.where(data.id % 2, "A", "B"), month=np.arange(200) % 12 + 1
)


@pytest.mark.parametrize("period", [None, 50.0])
def test_the_columns_are_orthogonal_in_the_data_and_in_the_penalty(period):
    t = np.random.default_rng(0).lognormal(2, 0.5, 300)
    basis = Basis.learn(t, 8, period)
    columns = np.column_stack([np.ones(300), basis.columns(t)])
    np.testing.assert_allclose(columns.T @ columns / 300, np.eye(8), atol=1e-9)
    # The reference is the integral of the products of second differences.
    grid = np.linspace(basis.knots[0], basis.knots[-1], 4001)
    second = np.diff(basis.columns(grid), 2, axis=0)
    penalty = second.T @ second
    roughness = np.array(basis.roughness)
    penalty /= penalty[roughness == 1, roughness == 1]
    scale = np.sqrt(np.outer(roughness, roughness).clip(1))
    np.testing.assert_allclose(penalty / scale, np.diag(roughness) / scale, atol=2e-3)
    assert (np.diff(roughness) > 0).all()


def test_a_curve_goes_on_straight_and_a_cycle_repeats():
    t = np.linspace(0, 1, 50) ** 2
    beyond = Basis.learn(t, 6, None).columns(np.array([1 - 1e-4, 1, 2, 3]))
    slopes = np.diff(beyond, axis=0) / np.array([[1e-4], [1], [1]])
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], rtol=1e-5)
    cycle = Basis.learn(np.arange(1.0, 30), 6, 12.0)
    np.testing.assert_allclose(cycle.columns(t - 11.5), cycle.columns(t + 24.5), atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(t) + t", "cannot stand beside 't'"),
        ("s(t) + ns(t, 3)", "cannot stand beside 'ns"),
        ("s(t) + arm + s(t, by=arm)", "cannot stand beside"),
        ("s(t, by=arm)", "Add arm as a term"),
        ("s(t, by=u)", "Add u as a term"),
        ("0 + s(t)", "Keep the intercept"),
        ("s(arm)", "is a factor"),
        ("s(C(month))", "is a factor"),
        ("s(t):arm", "by=arm"),
        ("I(2 * s(t))", "a term by itself"),
        ("s(t) + (s(t) | id)", "only among the fixed terms"),
        ("s(t, u)", r"s\(a\) \+ s\(b\)"),
        ("s(t, bs='cr')", "the options k="),
        ("s(t, by='arm')", "no quotes"),
        ("s(month % 2)", "at least 3 distinct values"),
        ("s(month, period=2)", "within a period"),
        ("s(month, k=13)", "only 12 distinct"),
        ("s(t, k=2)", "k must be"),
        ("s(t, df=0.5)", "df must be"),
        ("s(t, period=0)", "period must be"),
        ("s(t, k=5, df=5)", "at most 4 df"),
        ("s(log(t - 0.5))", "infinite or undefined"),
        ("C(id) + s(t, by=C(id))", "random slopes"),
    ],
)
def test_a_smooth_that_cannot_be_fitted_says_why(terms, message):
    with pytest.raises(qmix.QmixError, match=message):
        qmix.lqmm(f"y ~ {terms}", DATA)


def test_other_models_and_methods_refuse_a_smooth():
    with pytest.raises(qmix.FormulaError, match="lqmm and glqmm"):
        qmix.fmqr("y ~ s(t) + (1 | id)", DATA)
    model = qmix.lqmm("y ~ s(t) + (1 | id)", DATA)
    for method in ("saem", "mcem", "gauss-hermite"):
        with pytest.raises(qmix.OptionError, match=f"'{method}' cannot fit the smooth"):
            model.fit(method=method)
    with pytest.raises(qmix.OptionError, match="penalty"):
        model.fit(cov_type="louis")
    with pytest.raises(qmix.OptionError, match="'gee' cannot fit the smooth"):
        qmix.glqmm("month ~ s(t) + (1 | id)", DATA).fit(method="gee")


def test_a_function_named_s_keeps_its_meaning_and_a_column_hides_nothing():
    with_column = qmix.lqmm("y ~ s(t) + (1 | s)", DATA.assign(s=DATA.id))
    assert with_column.exog.shape[1] == 13

    def s(x):
        return x**2

    own = qmix.lqmm("y ~ s(t) + s(u):arm", DATA)
    assert own.design.layout.smooths is None
    np.testing.assert_allclose(own.exog[:, 1], s(DATA.t))


def test_each_level_has_a_curve_over_its_own_range():
    data = DATA.assign(t=DATA.t + (DATA.arm == "B"))
    res = qmix.lqmm("y ~ arm + s(t, by=arm)", data).fit()
    assert list(res.smooths.index) == ["s(t, by=arm)[A]", "s(t, by=arm)[B]"]
    np.testing.assert_allclose(res.predict(data[:7]), res.fittedvalues[:7])
    with pytest.warns(qmix.QmixWarning, match=r"beyond the data of s\(t, by=arm\)\[A\]") as caught:
        res.predict(pd.DataFrame({"arm": ["A", "B"], "t": 1.5}))
    assert [each.filename for each in caught] == [__file__]
    with pytest.raises(qmix.DataError, match="'C'"):
        res.predict(pd.DataFrame({"arm": ["C"], "t": 0.5}))


@pytest.mark.parametrize("dtype", [bool, int])
def test_an_indicator_that_leaves_some_rows_with_no_curve_is_pointed_out(dtype):
    data = DATA.assign(treated=(DATA.arm == "A").astype(dtype))
    with pytest.warns(qmix.QmixWarning, match=r"flat in t.*by=C\(treated\)"):
        qmix.lqmm("y ~ treated + s(t, by=treated)", data)
    assert len(qmix.lqmm("y ~ treated + s(t, by=C(treated))", data).design.layout.smooths) == 2
    qmix.lqmm("y ~ `my u` + treated + s(t) + s(t, by=treated)", data.assign(**{"my u": data.u}))
    qmix.lqmm("y ~ treated + s(t, by=treated)", data.assign(t=data.t * data.treated))


def test_a_wild_value_is_not_reported_as_too_few_values():
    with pytest.raises(qmix.DataError, match=r"1e\+09.*extreme value"):
        qmix.lqmm("y ~ s(t)", DATA.assign(t=DATA.t.mask(DATA.index == 0, 1e9)))

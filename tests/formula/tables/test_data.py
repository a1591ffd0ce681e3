"""Missing values, and each refusal of data or options, in the linear model."""

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix import DataError, OptionError

from support import panel_data

FORMULA = "y ~ t + x + arm + (1 | id)"
DATA = panel_data()
CLEAN = qmix.lqmm(FORMULA, DATA).fit()


def with_value(column, value, rows=(4,)):
    values = DATA[column].astype(object if isinstance(value, str) or column == "arm" else float)
    return DATA.assign(**{column: values.mask(DATA.index.isin(rows), value)})


def test_missing_rows_are_dropped_once_for_all_parts():
    data = DATA.assign(w=1.0).set_axis(np.arange(len(DATA)) // 2)
    for place, column in enumerate(["y", "x", "t", "id", "arm", "w"]):
        data[column] = data[column].mask(np.arange(len(data)) == 10 * place)
    data["y"] = data.y.mask(data.id == 30)
    formula = "y ~ center(x) + arm + (t | id)"
    res, expected = (qmix.lqmm(formula, d, weights="w").fit() for d in (data, data.dropna()))
    pd.testing.assert_series_equal(res.params, expected.params)
    assert res.resid.index.equals(data.dropna().index)
    assert (res.n_dropped, res.n_groups) == (6 + (DATA.id == 30).sum(), 39)
    assert res.ranef().index.dtype == np.int64
    with pytest.raises(DataError, match=r"missing in arm \(1\), id \(1\)"):
        qmix.lqmm(formula, data, missing="raise")


def test_integer_powers_do_not_overflow():
    model = qmix.lqmm("y ~ I(big^3)", DATA.assign(big=DATA.t.astype(int) * 10**9))
    np.testing.assert_allclose(model.exog[:, 1], DATA.t**3 * 1e27)


REFUSED = [
    (FORMULA, with_value("x", "1,5"), "x holds text.*'1,5'.*decimal="),
    (FORMULA, with_value("t", "."), r"t holds text.*'\.'"),
    (FORMULA, with_value("y", "<0.1"), "y holds text.*'<0.1'"),
    (FORMULA, DATA.astype({"x": str}), "x holds text"),
    ("y ~ log(x)", with_value("x", "n/a"), "x holds text.*'n/a'"),
    ("arm ~ t", DATA, "response arm holds text or labels, such as 'a'"),
    (FORMULA, with_value("arm", "a "), "differ only by spaces.*'a', 'a '"),
    (FORMULA, with_value("id", "1"), "differ only by spaces, by type"),
    (FORMULA, with_value("arm", "a\u200b"), "unseen characters"),
    (FORMULA, with_value("arm", "nan"), "label 'nan'"),
    (
        FORMULA,
        DATA.assign(t=pd.to_datetime(DATA.t, unit="D").dt.date),
        "t holds dates or|t holds dates,",
    ),
    (FORMULA, with_value("arm", " "), "looks like a missing value"),
    (FORMULA, with_value("x", np.inf), r"x is infinite or undefined in 1 of the rows \(index 4\)"),
    (FORMULA, with_value("y", -np.inf), "y is infinite"),
    ("y ~ log(t)", DATA, r"log\(t\) is infinite or undefined in 40"),
    ("y ~ center(x)", with_value("x", np.inf), r"center\(x\) is infinite"),
    (FORMULA, DATA.assign(t=pd.Timestamp("2020") + pd.to_timedelta(DATA.t, "D")), "t holds dates"),
    (FORMULA, DATA.assign(x=2 * DATA.t + 1), "x cannot be estimated.*'Intercept', 't'"),
    (FORMULA, DATA.assign(x=3.0), "x cannot be estimated: it is constant"),
    (FORMULA, DATA.assign(x=0.0), "zero in every row"),
    ("y ~ (t + x | id)", DATA.assign(x=-DATA.t), "random effect x cannot be estimated"),
    ("y ~ cr(x, df=4)", DATA, "constraints='center'"),
    ("y ~ C(arm, levels=['a', 'b'])", DATA, "has the level 'c'"),
    (FORMULA, DATA.assign(arm="a"), "arm has only the level 'a'"),
    (FORMULA, DATA.assign(y=2.0), "y is 2 in every row"),
    (FORMULA, DATA.assign(y=DATA.t - DATA.x), "fits every row exactly"),
    (FORMULA, DATA.assign(x=DATA.x.map(lambda x: [x])), "x holds lists"),
    (FORMULA, pd.concat({"a": DATA}, axis=1).swaplevel(axis=1), "several levels of names"),
    (FORMULA, DATA.assign(y=DATA.t + np.sin(DATA.id)), "fits every row exactly"),
    ("y ~ t", DATA.assign(y=0.3 * DATA.t), "fits every row exactly"),
    (FORMULA, DATA.assign(id=1), "id has only the group 1"),
    (FORMULA, DATA.assign(id=DATA.index), "Every group of id has one row"),
    ("y ~ (t | id)", DATA[DATA.t < 2], "more rows than its 2 random effects"),
    (FORMULA, DATA.assign(x=np.nan), r"No row is complete.*x \("),
    (FORMULA, DATA.iloc[:0], "The table is empty: it has no rows"),
    ("y ~ t + x", DATA.iloc[:3], "3 complete rows for 3 coefficients"),
    (FORMULA, pd.concat([DATA, DATA.x], axis=1), "several columns named 'x'"),
    (FORMULA, DATA.to_numpy(), "table with named columns"),
]


@pytest.mark.parametrize(("formula", "data", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refused_data(formula, data, message):
    with pytest.raises(DataError, match=message):
        qmix.lqmm(formula, data).fit()


def test_doubtful_labels_give_a_warning():
    with pytest.warns(qmix.QmixWarning, match="differ only by case.*'a', 'A'"):
        qmix.lqmm(FORMULA, with_value("arm", "A", range(20, 40)))
    with pytest.warns(qmix.QmixWarning, match=r"t holds numbers as text.*C\(t\)"):
        qmix.lqmm(FORMULA, DATA.astype({"t": int}).astype({"t": str}))
    with pytest.warns(qmix.QmixWarning, match="when is used as 20 categories, but holds dates"):
        qmix.lqmm("y ~ when", DATA.assign(when=[f"2020-01-{10 + i % 20}" for i in DATA.index]))
    with pytest.warns(qmix.QmixWarning, match="dose is used as 60 categories, but holds numbers"):
        qmix.lqmm("y ~ dose", DATA.assign(dose=pd.Categorical([f"{i % 60},5" for i in DATA.index])))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "pos"}, qmix.FormulaError, "no column 'pos'"),
        ({"weights": DATA.t + 1}, DataError, "varies within the group 0"),
        ({"weights": -DATA.id}, DataError, "not negative"),
        ({"weights": [1, 2]}, DataError, "one value for each"),
        ({"weights": DATA.id / 3, "weight_type": "frequency"}, DataError, "whole numbers"),
        ({"weight_type": "sampling"}, OptionError, "without weights"),
        ({"groups": "id"}, OptionError, "no bar term"),
        ({"missing": "none"}, OptionError, "'drop', 'raise'"),
        ({"cov_struct": "pdSymm"}, OptionError, "'unstructured'"),
        ({"re_dist": "laplace"}, OptionError, "must be independent"),
        ({"tau": 0.5}, TypeError, r"fit\(q=0.9\)"),
        ({"cov_structure": "diagonal"}, OptionError, "Did you mean 'cov_struct'"),
    ],
)
def test_refused_model_options(options, error, message):
    with pytest.raises(error, match=message):
        qmix.lqmm("y ~ t + (t | id)", DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"q": q}, "q must be a number strictly between")
            for q in (0, 1, np.nan, "0.5", None, [0.5, 2])
        ),
        ({"q": 50}, "For 50%, write 0.5"),
        ({"q": []}, "q is empty"),
        ({"tau": 0.5}, "The quantile is q"),
        ({"method": "exact"}, "'ml', 'ep'"),
        ({"method": "newton"}, "one of scipy's optimizers"),
        ({"method": "gauss-laguerre"}, "does not apply to normal effects"),
        ({"cov_type": "robust"}, "'sandwich'"),
        ({"nodes": 9}, "applies only to method='gauss-hermite'"),
        ({"n_boot": 50}, "only with cov_type='bootstrap'"),
        ({"maxiter": 1.5}, "whole number"),
        ({"seed": -1}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"start_params": [1, 2]}, "a finite number for each of 'Intercept'"),
        ({"start_params": {"t": 1}}, "must name"),
    ],
    ids=str,
)
def test_refused_fit_options(options, message):
    with pytest.raises(OptionError, match=message):
        CLEAN.model.fit(**options)


def test_refused_arrays():
    x = DATA[["t", "x"]]
    with pytest.raises(DataError, match="same number of rows"):
        qmix.LinearQuantileMixed(DATA.y[1:], x, DATA.id)
    with pytest.raises(DataError, match="different indexes"):
        qmix.LinearQuantileMixed(DATA.y[::-1], x, DATA.id)
    with pytest.raises(DataError, match="exog_re needs groups"):
        qmix.LinearQuantileMixed(DATA.y, x, exog_re=x)

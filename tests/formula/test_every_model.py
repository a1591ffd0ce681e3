"""In every model, data as people bring it gives the clean fit or a message that names the cause."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qmix

from support import panel_data

DATA = panel_data(groups=30).eval("y = exp(y / 8 + 2)\nflag = id % 2 == 0\nitem = index % 7")
DATA["s"] = np.random.default_rng(0).random(len(DATA))
TERMS = "t + x + arm + flag + (1 | id)"


def curve(y, terms, data):
    parameters = [f"a ~ {terms}", "b ~ 1"]
    return qmix.nlqmm(
        f"{y} ~ a * exp(b * s)", data, parameters=parameters, start={"a": 9, "b": 0.1}
    )


def linear(function, more="", **options):
    return lambda y, terms, data: function(f"{y} ~ {terms}{more}", data, **options)


MODELS = {
    "lqmm": (linear(qmix.lqmm), {}),
    "deconvolution": (linear(qmix.lqmm), {"method": "deconvolution"}),
    "crossed": (linear(qmix.lqmm, " + (1 | item)"), {}),
    "nlqmm": (curve, {}),
    "fmqr": (linear(qmix.fmqr), {"cov_type": "none", "n_starts": 30}),
    "fmmq": (linear(qmix.fmmq), {"n_starts": 30}),
    "glqmm": (linear(qmix.glqmm, power=1.5, observation_effects=False), {"cov_type": "sandwich"}),
}
every_model = pytest.mark.parametrize("name", MODELS)


def fit(name, data, terms=TERMS, y="y", **options):
    make, own = MODELS[name]
    return make(y, terms, data).fit(**own, **options)


@cache
def clean(name):
    return fit(name, DATA)


def texts(dtype):
    return lambda d: d.assign(id="g" + d.id.astype(str)).astype({"arm": dtype, "id": dtype})


def dated(change):
    return lambda d: d.assign(id=change(pd.Timestamp("2020") + pd.to_timedelta(d.id, "D")))


def viewed(data):
    return pl.from_pandas(data).to_arrow(compat_level=pl.CompatLevel.newest())


SAME = {
    "dict": lambda d: d.to_dict("list"),
    "dict of dicts": lambda d: d.to_dict(),
    "records": lambda d: d.to_records(index=False),
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast({"arm": pl.Categorical}),
    "arrow": pa.table,
    "arrow views": viewed,
    "arrow columns": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(Decimal)),
    "small integers": lambda d: d.astype({"t": "uint8", "id": "int8"}),
    "sparse": lambda d: d.astype({"t": "Sparse[float]"}),
    "python strings": texts("string[python]"),
    "arrow strings": texts("string[pyarrow]"),
    "arrow dictionaries": texts(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "unused levels": lambda d: d.assign(arm=pd.Categorical(d.arm, ["z", "a", "b", "c"], True)),
    "categorical groups": lambda d: d.assign(id=pd.Categorical(d.id, range(99, -1, -1))),
    "dates as groups": dated(lambda day: day.dt.tz_localize("UTC")),
    "arrow dates as groups": dated(lambda day: day.dt.date.astype(pd.ArrowDtype(pa.date32()))),
    "periods as groups": dated(lambda day: day.dt.to_period("D")),
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "groups in the index": lambda d: d.set_index(["id", "t"]),
    "missing in an unused column": lambda d: d.assign(other=np.nan),
    "byte-order mark": lambda d: d.rename(columns={"id": "\ufeffid"}),
    "misread byte-order mark": lambda d: d.rename(columns={"id": "ï»¿id"}),
    "padded names": lambda d: d.rename(columns=" {} ".format),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_any_table_gives_the_same_arrays_and_predictions(change):
    data = change(DATA)
    before = repr(data)
    for name in ("lqmm", "crossed", "nlqmm", "fmqr", "glqmm"):
        model, expected = MODELS[name][0]("y", TERMS, data), clean(name).model
        assert model.exog_names == expected.exog_names
        np.testing.assert_array_equal(model.endog, expected.endog)
        np.testing.assert_array_equal(model.exog, expected.exog)
        assert (pd.factorize(model.groups)[0] == pd.factorize(expected.groups)[0]).all()
        np.testing.assert_allclose(clean(name).predict(data), clean(name).predict())
    res = fit("lqmm", data)
    np.testing.assert_allclose(res.predict(data, level="group"), clean("lqmm").fittedvalues)
    assert repr(data) == before


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_other_tables_keep_long_labels_apart_beside_a_null(table):
    columns = DATA.to_dict("list") | {"id": [None, *(2**53 + i for i in DATA.id[1:])]}
    columns["unused"] = [{"a": 1}] * len(DATA)
    pd.testing.assert_series_equal(fit("lqmm", table(columns)).params, fit("lqmm", DATA[1:]).params)
    with pytest.raises(qmix.DataError, match="collect"):
        fit("lqmm", pl.from_pandas(DATA).lazy())


@pytest.mark.slow
@every_model
def test_names_and_units(name):
    names = {"y": "Lead.Level", "x": "µg", "t": "year of visit", "id": "Sub.ID", "arm": "e\u0301"}
    data = DATA.assign(x=DATA.x * 1e9, t=DATA.t + 2015).rename(columns=names)
    terms = "`year of visit` + I(µg) + factor(é) + flag + (1 | Sub.ID)"
    res = fit(name, data, terms, "I(1 * Lead.Level)")
    np.testing.assert_allclose(
        res.predict(data, level="group"), clean(name).fittedvalues, atol=0.03
    )


@every_model
def test_missing_values(name):
    data = DATA.assign(x=DATA.x.mask(DATA.index == 3), y=DATA.y.mask(DATA.id == 7))
    res = fit(name, data)
    assert (res.n_dropped, res.n_groups) == (1 + (DATA.id == 7).sum(), 29)
    assert res.params.equals(fit(name, data.dropna()).params)


def at_row(column, value):
    kind = object if isinstance(value, str) else float
    return DATA.assign(**{column: DATA[column].astype(kind).mask(DATA.index == 5, value)})


@every_model
def test_refusals(name):
    for data, message in [
        (at_row("x", "1,5"), "x holds text.*'1,5'.*decimal="),
        (at_row("y", "<0.1"), "y holds text.*'<0.1'"),
        (at_row("arm", "a "), "arm has labels that differ only by spaces"),
        (at_row("x", np.inf), "x is infinite.*index 5"),
        (DATA.assign(x=2 * DATA.t), "x cannot be estimated.*collinear"),
        (DATA.assign(y=1.0), "y is 1 in every row"),
        (DATA.assign(id=1), "id has only the group 1"),
        (DATA.rename(columns={"flag": "flags"}), "no column 'flag'. Did you mean 'flags'"),
    ]:
        with pytest.raises(qmix.QmixError, match=message):
            fit(name, data)
    for options in ({"q": 0}, {"q": 1}, {"q": 50}, {"q": np.nan}, {"q": "0.5"}, {"tau": 0.5}):
        with pytest.raises(qmix.OptionError, match=r"q must be a number|The quantile is q"):
            fit(name, DATA, **options)


@every_model
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (at_row("y", 1e12), "y has the value 1000000000000.0"),
        (at_row("y", 9999), "y has the value 9999"),
        (
            DATA.assign(y=(DATA.y - DATA.y.quantile(0.6)).clip(0)),
            r"y is 0 in 60%|of the responses are zero",
        ),
        (DATA.assign(y=DATA.id + 1.0), "y is constant within each group|fits every row exactly"),
    ],
    ids=["1e12", "9999", "zeros", "constant within"],
)
def test_a_doubtful_response_is_named(name, data, message):
    with pytest.raises((qmix.QmixWarning, qmix.DataError), match=message):  # Warnings are errors.
        fit(name, data)

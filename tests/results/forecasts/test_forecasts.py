"""What a forecast means. Each test sets one call against another that must agree with it."""

import copy
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qmix

from support import panel_data

Q = [0.1, 0.5, 0.9]
FORMULA = "y ~ t + x + (1 | id)"
DATA = panel_data(groups=60, slope=0).eval("site = id // 4").eval("rater = (id + 5 * t) % 13")
DATA["y"] += DATA.site % 3 + DATA.rater % 2
DATA["size"] = np.random.default_rng(1).uniform(1, 2, len(DATA))
COUNTS = DATA.assign(y=np.random.default_rng(2).poisson(np.exp(DATA.y / 4 - 0.5)))
AMOUNTS = DATA.assign(y=np.exp(DATA.y / 3))
RES = qmix.lqmm(FORMULA, DATA).fit()
SAVED = sorted((Path(__file__).parents[2] / "saved").glob("*.qmix"))
close = np.testing.assert_allclose


def strangers(data):
    return data[data.id < 8].eval("id = id + 100").eval("site = site + 100")


NEW = strangers(DATA)


def rising(t, level, slope):
    return level + np.exp(slope) * t


def curve(data):
    parameters = ["level ~ x + (1 | id)", "slope ~ 1"]
    start = {"level": 3, "slope": -1}
    return qmix.nlqmm(
        "y ~ rising(t, level, slope) + size", data, parameters=parameters, start=start
    )


def linear(formula, data=DATA, **options):
    return data, lambda: qmix.lqmm(formula, data, **options).fit()


def tweedie(data, **options):
    model = qmix.glqmm(FORMULA, data, **options)
    return data, lambda: model.fit(cov_type="sandwich", density_weights=True)


# Beside those of the contract test.
MODELS = {
    "weights": linear(FORMULA, weights=1 + DATA.id % 3, weight_type="frequency"),
    "offset": linear("y ~ t + x + offset(size) + (1 | id)"),
    "nested": linear("y ~ t + x + (1 | site/id)"),
    "crossed": linear("y ~ t + x + (1 | id) + (1 | rater)"),
    "combined": linear("y ~ t + x + (1 | arm:id)"),
    "positive": linear(FORMULA, AMOUNTS),
    "function": (DATA, lambda: curve(DATA).fit()),
    "exposure": tweedie(COUNTS, exposure="size"),
    "compound": tweedie(AMOUNTS.eval("y = y * (y > 2)"), power=1.5, offset="size"),
    "gamma": tweedie(AMOUNTS, power=2),
}


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    data, fit = MODELS[request.param]
    return data, fit()


def test_only_strictly_earlier_rows_count(fitted):
    data, res = fitted
    history = strangers(data)
    rows = history.query("t == 2")
    expected = res.forecast(rows, q=Q, history=history.query("t < 2"), time="t")
    changed = history.assign(y=history.y + (history.t >= 2))
    close(res.forecast(rows, q=Q, history=history, time="t"), expected)
    close(res.forecast(rows, q=Q, history=changed, time="t"), expected)
    raised = history.assign(y=history.y + 2 * (history.t < 2))
    assert res.forecast(rows, history=raised, time="t").mean() > expected[0.5].mean()


@pytest.mark.filterwarnings("ignore:No .* of the new rows is in the history")
def test_other_rows_and_their_order_do_not_matter(fitted):
    data, res = fitted
    new = strangers(data)
    rows = pd.concat([data.iloc[:9], new], ignore_index=True)
    for time, place in ((None, 2), ("t", 11)):
        table = res.forecast(rows, q=Q, history=new, time=time)
        close(res.forecast(rows[::-1], q=Q, history=new[::-1], time=time), table[::-1])
        close(res.forecast(rows.loc[[place]], q=Q, history=new, time=time), table.loc[[place]])


def test_centiles_undo_forecasts_which_keep_their_order_and_range(fitted):
    data, res = fitted
    new = strangers(data)
    table = res.forecast(new, q=Q, history=new, time="t")
    assert (np.diff(table) >= 0).all()
    assert data.y.min() < 0 or table.min(axis=None) >= 0
    if data is COUNTS:
        assert (table % 1 == 0).all(axis=None)
    else:
        centiles = res.centile(new.assign(y=table[0.9]), history=new, time="t").centile
        zero = table[0.9] == 0
        close(centiles[~zero], 90)
        assert centiles[zero].between(45, 50).all()  # The middle of a tie of 90% or more.
    if (data.y == 0).any():  # None falls in the gap between zero and the least positive response.
        assert table[table > 0].min(axis=None) >= data.y[data.y > 0].min()


@pytest.mark.slow
def test_the_same_numbers_come_back_from_storage(fitted, tmp_path):
    data, res = fitted
    new = strangers(data)
    res.save(tmp_path / "whole")
    (stripped := copy.copy(res)).remove_data()
    stripped.save(tmp_path / "bare")
    copies = [qmix.load(tmp_path / "whole"), qmix.load(tmp_path / "bare")]
    rows = pd.concat([data.iloc[:9], new])
    for options in ({}, {"history": rows, "time": "t"}):
        expected = res.forecast(rows, q=Q, **options)
        for each in copies:
            close(each.forecast(rows, q=Q, **options), expected)
    close(copies[0].forecast(data, time="t"), res.forecast(data, time="t"))
    with pytest.raises(qmix.NotAvailableError, match="Pass them as history="):
        stripped.forecast(data, time="t")


def test_a_history_stands_in_for_the_fits_rows():
    own = DATA[DATA.id < 8]
    for time in (None, "t"):
        close(RES.forecast(own, time=time), RES.forecast(NEW, history=NEW, time=time))
        other, strange = (rows.query("t < 2").eval("y = y + 1") for rows in (own, NEW))
        close(
            RES.forecast(own, history=other, time=time),
            RES.forecast(NEW, history=strange, time=time),
        )


def test_a_row_that_is_given_nothing_is_in_the_population():
    population = RES.forecast(NEW.drop(columns=["id", "y"]))
    close(RES.forecast(NEW), population)
    close(RES.forecast(NEW, history=NEW, time="t")[NEW.t == 0], population[NEW.t == 0])
    close(RES.centile(DATA[DATA.id < 8].assign(y=population)).centile, 50)


def test_units_shifts_and_the_order_of_the_fits_rows_do_not_matter():
    def moved(rows):
        return rows.assign(y=1000 * rows.y - 5000, x=rows.x / 50 + 3, t=7 * rows.t + 2000)

    # Both have responses of either sign, so neither is kept above zero.
    base, new = DATA.eval("y = y - 4"), NEW.eval("y = y - 4")
    first = qmix.lqmm(FORMULA, base).fit()
    second = qmix.lqmm(FORMULA, moved(base).sample(frac=1, random_state=0)).fit(0.8)
    for history, time in ((None, None), (new, None), (new, "t")):
        ours = second.forecast(
            moved(new), q=Q, history=None if history is None else moved(history), time=time
        )
        close((ours + 5000) / 1000, first.forecast(new, q=Q, history=history, time=time), atol=0.01)


def test_every_method_forecasts_alike():
    other = RES.model.fit(0.8, method="gauss-hermite", cov_type="none")
    close(other.forecast(DATA, q=Q), RES.forecast(DATA, q=Q))


def test_a_new_group_takes_its_means_from_the_history():
    res = qmix.lqmm("y ~ t + within(x, id) + between(x, id) + (1 | id)", DATA).fit()
    expected = res.forecast(DATA[DATA.id < 8], time="t")
    close(res.forecast(NEW.iloc[[2]], history=NEW, time="t"), expected.iloc[[2]])


def test_arrays_give_what_the_formula_does():
    exog = DATA[["t", "x"]].assign(const=1.0)
    res = qmix.LinearQuantileMixed(DATA.y, exog, DATA.id).fit()
    history = {"endog": NEW.y, "exog": exog.loc[NEW.index], "groups": NEW.id}
    close(res.forecast(exog, groups=DATA.id), RES.forecast(DATA), atol=0.01)
    close(res.centile(exog, endog=DATA.y).z, RES.centile(DATA).z, atol=0.01)
    ours = res.forecast(history["exog"], groups=NEW.id, history=history, time="t")
    close(ours, RES.forecast(NEW, history=NEW, time="t"), atol=0.01)
    with pytest.raises(qmix.DataError, match="different indexes"):
        res.centile(exog, endog=DATA.y[::-1])
    with pytest.raises(qmix.OptionError, match="history= is a dict"):
        res.forecast(exog, groups=DATA.id, history=DATA)


TABLES = {
    "dict": lambda rows: rows.to_dict("list"),
    "one label": lambda rows: rows.set_axis(["a"] * len(rows)),
    "levels": lambda rows: rows.set_index(["id", "t"]),
    "nullable": lambda rows: rows.convert_dtypes(),
    "polars": lambda rows: pytest.importorskip("polars").DataFrame(rows.to_dict("list")),
    "arrow": lambda rows: pytest.importorskip("pyarrow").table(rows.to_dict("list")),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_any_kind_of_table_serves(convert):
    ours = RES.forecast(convert(NEW), history=convert(NEW), time="t")
    close(ours, RES.forecast(NEW, history=NEW, time="t"))


def test_one_row_no_rows_and_no_complete_rows():
    options = {"history": NEW, "time": "t"}
    for row in (NEW.iloc[2], NEW.iloc[2].to_dict()):
        close(RES.forecast(row, **options), RES.forecast(NEW, **options).iloc[[2]])
    assert RES.forecast(NEW[:0], q=Q, **options).shape == (0, 3)
    assert RES.centile(NEW[:0], **options).shape == (0, 2)
    assert RES.forecast(NEW.assign(t=np.nan), **options).isna().tolist() == [True] * len(NEW)


def test_results_without_data_hold_no_rows(tmp_path):
    data = DATA.assign(date=DATA.t + DATA["size"] / 3)
    res = qmix.lqmm(FORMULA, data).fit()
    expected = res.forecast(data, history=data, time="date")
    close(pickle.loads(pickle.dumps(res)).forecast(data, time="date"), expected)
    res.remove_data()
    res.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as file:
        content = b"".join(map(file.read, file.namelist())) + pickle.dumps(res)
    found = data[["y", "date"]].map(
        lambda value: np.float64(value).tobytes() in content or str(value).encode() in content
    )
    assert found.sum().tolist() == [5, 0]  # The made-up rows have five quantiles of y.
    close(pickle.loads(pickle.dumps(res)).forecast(data, history=data, time="date"), expected)
    with pytest.raises(qmix.NotAvailableError, match="removed"):
        res.model.cross_validate()


@pytest.mark.filterwarnings("ignore:The fit has too few groups")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_files_of_earlier_releases_forecast_or_say_why_not(path):
    loaded, new = qmix.load(path), json.loads(path.with_suffix(".json").read_text())["new"]
    fit = next(iter(loaded)) if isinstance(loaded, qmix.QuantileProcess) else loaded
    if fit.model.design.rows is None and fit.record.lessons is None:
        with pytest.raises(qmix.NotAvailableError, match="a release that had no forecasts"):
            loaded.forecast(new)
    else:
        assert (np.diff(loaded.forecast(new, q=[0.25, 0.75])) > 0).all()

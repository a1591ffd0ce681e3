"""Times as people hold them, and the columns that a model keeps in case one is named."""

import datetime

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.results.forecasts.clocks import likely_clocks

from support import panel_data

FORMULA = "y ~ x + (1 | id)"
PANEL = panel_data(groups=60)
DAYS = (30 * PANEL.t + 7 * PANEL.id).astype(int)  # No schedule is shared.
DATA = PANEL.drop(columns="t")
SPANS = pd.to_timedelta(DAYS, "D")
DATES = pd.Timestamp("2020-01-01") + SPANS
KINDS = {
    "dates": DATES,
    "seconds": DATES.astype("M8[s]"),
    "zone": DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
    "python dates": DATES.dt.date,
    "periods": DATES.dt.to_period("D"),
    "durations": SPANS,
    "python durations": pd.Series([datetime.timedelta(day) for day in DAYS], dtype=object),
    "nullable": DAYS.astype("Int64"),
    "objects": DAYS.astype(object),
    "categories": pd.Categorical(DAYS, ordered=True),
}


def fit(data):
    return qmix.lqmm(FORMULA, data.sample(frac=1, random_state=0)).fit(cov_type="none")


@pytest.fixture(scope="module")
def expected():
    data = DATA.assign(time=DAYS)
    return fit(data).forecast(data, time="time")


@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_a_time_outside_the_formula_of_a_shuffled_table(times, expected, tmp_path):
    data = DATA.assign(studyDay=times)
    fit(data).save(tmp_path / "fit")
    res = qmix.load(tmp_path / "fit")
    np.testing.assert_allclose(res.forecast(data, time="studyDay"), expected, atol=1e-6)


def test_an_index_level_is_a_time(expected):
    data = DATA.assign(seen=DATES).set_index(["id", "seen"])
    np.testing.assert_allclose(fit(data).forecast(data, time="seen"), expected)


def test_a_row_with_no_time_has_no_forecast_and_is_in_no_history():
    data = DATA.assign(day=DAYS.astype("Int64").mask(DATA.index == 1))
    res = fit(data)
    ours = res.forecast(data, time="day")
    assert list(ours.index[ours.isna()]) == [1]
    np.testing.assert_allclose(res.forecast(data, history=data.drop(index=1), time="day"), ours)


def test_times_of_two_kinds_are_refused_even_without_the_data():
    res = fit(DATA.assign(day=DATES))
    res.remove_data()
    for times, kind in ((DAYS, "numbers"), (SPANS, "durations"), (KINDS["zone"], "dates with a")):
        data = DATA.assign(day=times)
        with pytest.raises(qmix.DataError, match=f"holds {kind} .* no time zone in the fit"):
            res.forecast(data, history=data, time="day")


def test_what_is_no_time_is_refused_with_the_cause():
    res = fit(DATA.assign(day=DAYS))
    stages = pd.Categorical.from_codes(PANEL.t.astype(int), list("abcdef"), ordered=True)
    for times, cause in (
        (stages, "an order but no gaps"),
        (DATES.astype(str), "pandas.to_datetime"),
        (DAYS.astype(object).mask(DATA.index == 3, "soon"), "such as 'soon'"),
        (DAYS.replace(30, np.inf), "infinite in 1 of"),
    ):
        with pytest.raises(qmix.DataError, match=cause):
            res.forecast(DATA.assign(day=times), time="day")
    with pytest.raises(qmix.DataError, match="Did you mean 'day'"):
        res.forecast(DATA.assign(day=DAYS), time="days")
    for time, cause in (("y", "is the response"), (DAYS, "the name of a column")):
        with pytest.raises(qmix.OptionError, match=cause):
            res.forecast(DATA, time=time)


def test_a_time_that_was_not_kept_is_named_and_the_cure_works(expected):
    data = DATA.assign(u=DAYS)
    res = fit(data)
    with pytest.raises(qmix.NotAvailableError, match="sort the fit's table by it"):
        res.forecast(data, time="u")
    with pytest.warns(qmix.QmixWarning, match="did not keep u"):
        res.forecast(data, history=data, time="u")
    cured = qmix.lqmm(FORMULA, data.sort_values("u")).fit()
    np.testing.assert_allclose(cured.forecast(data, time="u"), expected, atol=0.01)


def test_a_response_that_only_grows_is_no_time():
    data = PANEL.assign(y=np.exp(PANEL.y / 5).groupby(PANEL.id).cumsum())
    assert likely_clocks(qmix.lqmm("log(y) ~ t + (1 | id)", data).design) == ["t"]


def test_odd_columns_never_trouble_a_model(tmp_path):
    data = panel_data(groups=300)  # Its last rows are not among those that are screened.
    t, last = data.pop("t"), data.index == data.index[-1]
    zoned = pd.Timestamp("2020-01-01", tz="UTC").to_pydatetime()
    odd = {
        "complex time": t + 1j,
        "huge time": np.where(t % 2, 1.7e308, -1.7e308),
        "late infinite time": t.mask(last, np.inf),
        "late text time": t.astype(object).mask(last, "later"),
        "some zones time": pd.Series([zoned.replace(tzinfo=None) if v else zoned for v in t % 2]),
        "no time": pd.NaT,
        "list time": [[1]] * len(t),
        "binned time": pd.cut(t, 3),
        "sparse time": pd.arrays.SparseArray(t),
    }
    noise = pd.DataFrame(np.random.default_rng(0).random((len(t), 300)))
    twice = [t.rename("week"), t.rename("week"), t.rename(("a", "b"))]
    wide = pd.concat([data.assign(**odd), noise, noise.add_prefix("c"), *twice], axis=1)
    res = qmix.lqmm(FORMULA, wide).fit(cov_type="none")
    assert list(res.model.rows.times) == ["sparse time"]
    res.save(tmp_path / "fit", remove_data=True)
    np.testing.assert_allclose(qmix.load(tmp_path / "fit").forecast(wide), res.forecast(data))
    layered = data.assign(t=t).set_axis([[*data, "t"], [""] * data.shape[1] + ["a"]], axis=1)
    assert qmix.lqmm(FORMULA, layered).rows.times is None

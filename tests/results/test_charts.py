"""Reference charts and plots of forecasts. What is drawn is set against `forecast`."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.errors import DataError, NotAvailableError, OptionError, QmixWarning

from cases import CASES

Q = [0.1, 0.5, 0.9]


def cohort():
    """Yearly visits. By design age keeps step with the year, and dose and smoking come and go."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(120), 6)
    year = np.tile(np.arange(6), 120)
    data = pd.DataFrame({"id": person, "year": year, "sex": np.array(["f", "m"])[person % 2]})
    data["entry"] = rng.integers(30, 60, 120)[person]
    data["age"] = data.entry + year
    data["square"] = year**2
    data["date"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(365 * year, "D")
    data["dose"] = rng.normal(5, 1, 720)
    data["smokes"] = rng.choice(["no", "yes"], 720)
    level = rng.normal(0, 1, 120)[person] + 0.05 * data.age + (data.smokes == "yes")
    data["y"] = 10 + level + 0.4 * data.dose + person % 2 + rng.normal(0, 0.6, 720)
    data["events"] = rng.poisson(data.dose * np.exp((level - 2.5) / 2))
    return data


DATA = cohort()
HER = DATA[DATA.id == 4].assign(id=500)


def fitted(formula, data=DATA):
    return qmix.lqmm(formula, data).fit(Q, cov_type="none")


@pytest.fixture(scope="module")
def simple():
    return fitted("y ~ year + entry + sex + (1 | id)")


@pytest.fixture(scope="module")
def ageing():
    return fitted("y ~ age + dose + smokes + sex + (1 | id)")


def drawn(panel, gid):
    return [line for line in panel.lines if line.get_gid() == gid]


def curves(panel, kind, quantiles=Q):
    lines = [drawn(panel, f"{kind} {q:g}")[0] for q in quantiles]
    return lines[0].get_xdata(), np.column_stack([line.get_ydata() for line in lines])


def words(figure):
    texts = [*figure.texts, *(each for ax in figure.axes for each in (*ax.texts, ax.title))]
    return " ".join(" ".join(each.get_text() for each in texts).split())


def stripped(result, tmp_path):
    result.save(tmp_path / "full.qmix")
    qmix.load(tmp_path / "full.qmix").save(tmp_path / "bare.qmix", remove_data=True)
    return qmix.load(tmp_path / "bare.qmix")


def assert_on_her_centiles(result, visits, x, panel=0, **options):
    """The curve at a visit's own centile must pass through that visit."""
    levels = result.centile(visits).centile.to_numpy() / 100
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has too few")  # A visit may lie far out.
        axes = result.plot_chart(x, subject=visits, q=levels, **options).axes[panel]
    places, values = curves(axes, "centile", levels)
    line = drawn(axes, "subject")[0]
    through = [np.interp(at, places, values[:, k]) for k, at in enumerate(line.get_xdata())]
    np.testing.assert_allclose(through, line.get_ydata(), rtol=1e-5)
    assert not drawn(axes, "elsewhere")


def test_the_curves_are_the_populations_forecasts(simple, plt):
    figure = simple.plot_chart("year", by="sex", at={"entry": 41})
    for sex, panel in zip("fm", figure.axes, strict=True):
        years, values = curves(panel, "centile")
        rows = pd.DataFrame({"year": years, "entry": 41, "sex": sex})
        np.testing.assert_allclose(values, simple.forecast(rows))
        assert {"10th", "50th", "90th"} <= {each.get_text() for each in panel.texts}
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    assert "10th, 50th and 90th centiles" in words(figure) and "entry = 41" in words(figure)


def test_a_subject_lies_on_her_centiles_while_her_covariates_change(ageing, plt):
    assert HER.smokes.nunique() == 2
    assert_on_her_centiles(ageing, HER, "age", by="sex")
    figure = ageing.plot_chart("age", by="sex", subject=HER)
    assert not drawn(figure.axes[1], "subject")
    assert "follow the subject's dose, smokes" in words(figure)


@pytest.mark.parametrize("label", [4, 500])
def test_group_means_are_the_subjects_but_the_law_is_the_populations(label, plt):
    result = fitted("np.log(y) ~ within(age, id) + between(age, id) + within(dose, id) + (1 | id)")
    assert_on_her_centiles(result, HER.assign(id=label), "age")
    assert "the means of id" in words(result.plot_chart("age"))
    assert "age = " in words(result.plot_forecast(HER.assign(id=label), time="year"))


def test_visits_to_which_the_curves_do_not_apply_are_hollow(ageing, plt):
    figure = ageing.plot_chart("age", subject=HER, at={"smokes": "no"})
    hollow = drawn(figure.axes[0], "elsewhere")[0]
    assert list(hollow.get_xdata()) == list(HER.age[HER.smokes == "yes"])
    assert "differ from the chart in smokes" in words(figure)


def test_people_share_a_panel_only_if_they_share_its_curves(simple, plt):
    two = DATA[DATA.id.isin([0, 2])]
    assert [len(drawn(ax, "subject")) for ax in simple.plot_chart(subject=two).axes] == [1, 1]
    (panel,) = simple.plot_chart(subject=two.assign(entry=40)).axes
    assert len(drawn(panel, "subject")) == 2
    assert len(simple.plot_forecast(two, time="year").axes) == 2


def test_counts_are_steps_at_the_subjects_exposure(plt):
    model = qmix.glqmm("events ~ age + (1 | id)", DATA, exposure="dose", observation_effects=False)
    result = model.fit(0.5, cov_type="sandwich")
    (panel,) = result.plot_chart("age", subject=HER.assign(dose=6.0), q=Q).axes
    ages, values = curves(panel, "centile")
    np.testing.assert_array_equal(
        values, result.forecast({"age": ages, "dose": 6.0 + 0 * ages}, q=Q)
    )
    assert drawn(panel, "centile 0.5")[0].get_drawstyle() == "steps-mid"


def test_the_bars_are_forecasts_given_earlier_visits(simple, plt):
    (panel,) = simple[0.9].plot_forecast(HER[::-1], time="year", at=[7, 6]).axes
    rows = pd.concat([HER, HER.tail(2).assign(year=[6, 7])])
    expected = simple.forecast(rows, history=HER, time="year").to_numpy()
    np.testing.assert_allclose(curves(panel, "forecast")[1], expected[6:])
    np.testing.assert_allclose(curves(panel, "earlier")[1], expected[1:6])
    np.testing.assert_allclose(
        curves(panel, "population")[1], simple.forecast(rows.drop(columns="id"))
    )


@pytest.mark.parametrize("time", ["year", "date"])
@pytest.mark.parametrize("has_data", [True, False])
def test_age_moves_on_with_a_time_that_is_not_in_the_formula(time, has_data, ageing, tmp_path, plt):
    result = ageing if has_data else stripped(ageing, tmp_path)
    figure = result.plot_forecast(HER, time=time)
    last = HER.tail(1)
    row = last.assign(year=6, age=last.age + 1, date=last.date + pd.Timedelta(days=365))
    expected = ageing.forecast(row, history=HER, time=time)
    np.testing.assert_allclose(curves(figure.axes[0], "forecast")[1], expected)
    assert f"Moved on with time: age = {row.age.item()}" in words(figure)
    assert f"smokes = {last.smokes.item()}" in words(figure)


def test_a_covariate_that_cannot_be_guessed_must_be_given(ageing, tmp_path, plt):
    result = fitted("y ~ year + square + (1 | id)")
    with pytest.raises(OptionError, match="square moves with year"):
        result.plot_forecast(HER, time="year")
    rows = pd.DataFrame({"year": [6], "square": [36]})
    (panel,) = result.plot_forecast(HER, time="year", at=rows).axes
    expected = result.forecast(rows.assign(id=500), history=HER, time="year")
    np.testing.assert_allclose(curves(panel, "forecast")[1], expected)
    with pytest.raises(OptionError, match="age moves with year"):  # One visit shows no rate.
        stripped(ageing, tmp_path).plot_forecast(HER.head(1), time="year")


def test_dates_lie_apart_and_may_be_given_as_text(simple, plt):
    figure, ax = plt.subplots(figsize=(3, 3.5))
    simple.plot_forecast(HER, time="date", at=["2026-01-01", "2026-07-01"], ax=ax)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    days = np.diff(curves(figure.axes[0], "forecast")[0])
    assert days == pytest.approx([181])  # From January to July.


def test_the_default_axis_is_the_time_and_plain_dates_serve(plt):
    result = fitted("y ~ dose + year + (1 | id)", DATA.assign(date=DATA.date.dt.tz_localize(None)))
    assert result.plot_chart().axes[0].get_xlabel() == "year"
    assert "year = 6" in words(result.plot_forecast(HER.assign(date=HER.date.dt.date), time="date"))


def test_a_chart_without_the_data(simple, tmp_path, plt):
    bare = stripped(simple, tmp_path)
    at = {"year": [0, 5], "sex": ["f", "m"], "entry": 41}
    ours, theirs = (each.plot_chart(by="sex", at=at).axes[1] for each in (bare, simple))
    np.testing.assert_allclose(curves(ours, "centile")[1], curves(theirs, "centile")[1])
    assert_on_her_centiles(bare, HER, "year")
    with pytest.raises(NotAvailableError, match="needs values of 'entry'"):
        bare.plot_chart("year", at={"year": [0, 5], "sex": "f"})


def test_each_warning_comes_once(simple, plt):
    for plot in (
        lambda: simple.plot_chart("year", by="sex", at={"year": [0, 30]}),
        lambda: simple.plot_forecast(HER, time="year", at=[30, 31]),
    ):
        with pytest.warns(QmixWarning) as caught:
            plot()
        assert sum("year is far outside" in str(each.message) for each in caught) == 1
        assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    ("error", "message", "method", "options"),
    [
        (OptionError, "Did you mean 'entry'", "chart", {"at": {"entri": 3}}),
        (OptionError, "several values of 'entry'", "chart", {"at": {"entry": [40, 50]}}),
        (OptionError, "both x= and by=", "chart", {"x": "sex", "by": "sex"}),
        (DataError, "no column 'y'", "chart", {"subject": HER.drop(columns="y")}),
        (DataError, "120 values of id", "forecast", {"history": DATA}),
        (DataError, "no row with the response", "forecast", {"history": HER.assign(y=np.nan)}),
        (DataError, "holds labels", "forecast", {"time": "smokes"}),
        (OptionError, "after the last visit", "forecast", {"at": 5}),
        (OptionError, "needs dates", "forecast", {"time": "date", "at": 7}),
    ],
)
def test_bad_input(error, message, method, options, simple, plt):
    usual = {"history": HER, "time": "year"} if method == "forecast" else {}
    with pytest.raises(error, match=message):
        getattr(simple, f"plot_{method}")(**usual | options)
    assert not plt.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spline", "nested", "plain", "curve", "fmmq", "glqmm"])
@pytest.mark.filterwarnings("ignore:.* the fit has later rows")  # Of the nested visits.
def test_every_kind_of_model(name, plt):
    case = CASES[name]
    result = case.res
    visits = case.data[case.data.id == "g$3$"].sort_values("t")
    (panel,) = result.plot_chart("t", at={"x": 0.5, "arm": "<b>"}).axes
    times, values = curves(panel, "centile", [0.7])
    rows = pd.DataFrame({"t": times, "x": 0.5, "arm": "<b>"})
    np.testing.assert_allclose(values[:, 0], result.forecast(rows))
    figure = result.plot_chart("t", by="arm", subject=visits)
    shown = [y for ax in figure.axes for line in drawn(ax, "subject") for y in line.get_ydata()]
    assert sorted(shown) == sorted(visits.y)
    if not case.effects:
        with pytest.raises(NotAvailableError, match="no bar term"):
            result.plot_forecast(visits, time="t")
        return
    past = visits[:1] if case.factors else visits[:-1]
    coming = visits[len(past) :][:1]
    (panel,) = result.plot_forecast(past, time="t", at=coming, q=Q).axes
    expected = result.forecast(coming, history=past, time="t", q=Q)
    np.testing.assert_allclose(curves(panel, "forecast")[1], expected)

"""within() and between(), against pandas' own group means."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qmix

from support import panel_data

DATA = panel_data(groups=24).eval("x = x + id % 4\nflag = x > 1.5\nsite = id % 2")
DATA["union"] = np.where(DATA.flag, "yes", "no")
DATA["job"] = np.array(["p", "q", "r"])[np.random.default_rng(1).integers(3, size=len(DATA))]
SPLIT = "y ~ within(x, id) + between(x, id) + t + (1 | id)"


def mean_of(values, *by):
    return values.astype(float).groupby(list(by) or DATA.id).transform("mean")


def columns(terms, data=DATA):
    model = qmix.lqmm(f"y ~ {terms} + (1 | id)", data)
    return pd.DataFrame(model.exog, columns=model.exog_names)


@pytest.fixture(scope="module")
def res():
    return qmix.lqmm(SPLIT, DATA).fit()


def by_hand(res, rows, means):
    return res.params @ np.array([np.ones(len(rows)), rows.x - means, means, rows.t])


@pytest.mark.parametrize(
    ("x", "suffix", "values"),
    [
        ("x", "", DATA.x),
        ("np.exp(x / 3)", "", np.exp(DATA.x / 3)),
        ("scale(x)", "", (DATA.x - DATA.x.mean()) / DATA.x.std()),
        ("flag", "", DATA.flag),
        ("job == 'q'", "", DATA.job == "q"),
        ("union", "[T.yes]", DATA.flag),
        ("job", "[T.r]", DATA.job == "r"),
        ("C(job, Treatment('r'))", "[T.p]", DATA.job == "p"),
        ("C(job, Sum)", "[S.p]", 1 * (DATA.job == "p") - (DATA.job == "r")),
    ],
)
def test_the_parts_are_the_groups_mean_and_the_rest(x, suffix, values):
    found = columns(f"within({x}, id) + between({x}, id)")
    assert_allclose(found[f"between({x}, id){suffix}"], mean_of(values), atol=1e-12)
    assert_allclose(found[f"within({x}, id){suffix}"], values - mean_of(values), atol=1e-12)


@pytest.mark.parametrize("basis", ["poly(x, 2)", "bs(x, df=4)", "ns(x, df=2)"])
def test_a_basis_is_split_column_by_column(basis):
    expected = columns(basis).iloc[:, 1:].apply(mean_of)
    assert_allclose(columns(f"between({basis}, id)").iloc[:, 1:], expected, atol=1e-12)


def test_the_means_are_of_the_rows_used():
    holed = DATA.assign(y=DATA.y.mask(DATA.t == 1))
    used = holed.dropna()
    assert_allclose(columns("between(x, id)", holed).iloc[:, 1], mean_of(used.x, used.id))


def test_several_variables_give_each_combination_a_mean():
    found = columns("between(x, site, arm)").iloc[:, 1]
    assert_allclose(found, mean_of(DATA.x, DATA.site, DATA.arm))


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        "within(x, id) * arm + between(x, id):t + (1 + within(x, id) | id)",
        "ifelse(within(x, id) > 0, within(x, id), 0) + scale(between(x, g=id)) + (1 | id)",
        "within(job, id) + between(union, id) + within(ns(x, df=2), id) + (1 | id)",
        "within(between(x, id), site) + between(`my x`, site, arm) + (1 | id)",
    ],
)
def test_a_fitted_row_has_one_code_alone_or_among_others(terms, tmp_path):
    data = DATA.assign(**{"my x": DATA.x**2})
    fit = qmix.lqmm(f"y ~ {terms}", data).fit(method="ep", cov_type="none")
    fit.save(tmp_path / "fit", remove_data=True)
    for each in (fit, qmix.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        for rows in (data, data.iloc[[7]], data.iloc[::-5]):
            assert_allclose(each.predict(rows, level="group"), fit.fittedvalues[rows.index])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda terms, data: qmix.fmqr(f"y ~ {terms}", data).fit(n_starts=5, cov_type="none"),
        lambda terms, data: qmix.fmmq(f"y ~ {terms}", data).fit(n_starts=5, cov_type="none"),
        lambda terms, data: qmix.glqmm(f"y ~ {terms}", data, power=2).fit(cov_type="sandwich"),
        lambda terms, data: qmix.nlqmm(
            "y ~ a * exp(b * t)", data, parameters=[f"a ~ {terms}", "b ~ 1"], start={"a": 9, "b": 0}
        ).fit(),
    ],
    ids=["fmqr", "fmmq", "glqmm", "nlqmm"],
)
def test_every_model_fits_them_as_it_would_columns(make):
    data = DATA.assign(y=np.exp(DATA.y / 8 + 2), m=mean_of(DATA.x)).eval("w = x - m")
    fit = make("within(x, id) + between(x, id) + (1 | id)", data)
    assert_allclose(fit.params, make("w + m + (1 | id)", data).params, rtol=1e-3, atol=1e-4)
    assert_allclose(fit.predict(data.iloc[[3]]), fit.predict().iloc[[3]])


def test_a_new_group_takes_its_own_mean_and_an_old_one_keeps_its(res):
    new = pd.DataFrame({"id": [99, 0, 99, 99], "x": [1.0, 50.0, 4.0, np.nan], "t": 1.0})
    means = np.array([2.5, DATA.x[DATA.id == 0].mean(), 2.5, np.nan])
    assert_allclose(res.predict(new), by_hand(res, new, means))
    assert_allclose(res.bootstrap(5).predict(new), by_hand(res, new, means))


def test_a_history_gives_the_means_of_new_groups_only(res):
    coding = res.model.checked_coding()
    history = pd.DataFrame({"id": [99, 99, 99, None, 0], "x": [1, 5, None, 70, 80]})
    new = pd.DataFrame({"id": [99, 0, 98], "x": 10.0, "t": 1.0})
    old = DATA.x[DATA.id == 0].mean()
    assert_allclose(coding.given(history).code(new, False, False).x[:, 2], [3, old, 10])
    assert_allclose(coding.given(history[:0]).code(new, False, False).x[:, 2], [10, old, 10])
    assert_allclose(coding.code(new, False, False).x[:, 2], [10, old, 10])
    with pytest.raises(qmix.DataError, match="infinite"):
        coding.given(history.replace(5, np.inf))
    plain = qmix.lqmm("y ~ x + (1 | id)", DATA).checked_coding()
    assert plain.given(history) is plain


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        lambda g: f"{g:03d}",
        lambda g: 2**60 + g,
        lambda g: g / 2,
        lambda g: (g, "a"),
        lambda g: datetime.date(2020, 1, g + 1),
        lambda g: pd.Timestamp(2020, 1, g + 1, tz="Europe/Oslo"),
    ],
)
@pytest.mark.parametrize("categorical", [False, True])
def test_labels_of_any_type_are_saved(label, categorical, res, tmp_path):
    data = DATA.assign(g=pd.Series([label(g) for g in DATA.id]))
    data = data.astype({"g": "category"}) if categorical else data
    fit = qmix.lqmm(SPLIT.replace(", id", ", g"), data).fit()
    fit.save(tmp_path / "fit", remove_data=True)
    assert_allclose(qmix.load(tmp_path / "fit").predict(data[::9]), res.predict()[::9], rtol=1e-6)


def test_new_data_must_name_the_groups_as_the_fit_did(res):
    with pytest.raises(qmix.DataError, match=r"within\(x, id\) needs it at every level"):
        res.predict(DATA.drop(columns="id"))
    with pytest.raises(qmix.DataError, match="only by its type"):
        res.predict(DATA.astype({"id": str}))
    with pytest.raises(qmix.DataError, match="level 's', which the model does not know"):
        qmix.lqmm("y ~ within(job, id)", DATA).fit().predict(DATA.assign(job="s"))


@pytest.mark.parametrize("terms", ["between(x - x.mean(), id)", "t + offset(between(x, id))"])
def test_means_that_cannot_be_kept_are_refused_for_new_data(terms):
    with pytest.raises(qmix.FormulaError, match="depends on the other rows"):
        qmix.lqmm(f"y ~ {terms}", DATA).fit().predict(DATA)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("within(x)", "needs a covariate and then the column"),
        ("within()", "needs a covariate and then the column"),
        ("within(x, 'id')", "with no quotes"),
        ("within('x', id)", "unquoted"),
        ("between(x, 1, 2)", r"x\.between\(low, high\)"),
        ("within(x, id, center=True)", "no option"),
        ("within(x, site:id)", r"within\(x, site, id\)"),
        ("within(name, x)", "The covariate comes first"),
        ("within(day, id)", "holds dates"),
        ("within(id / 7, id)", "constant within each group"),
        ("between(t / 10, id)", "same mean in every group"),
        ("between(center(t / 10), id)", "same mean in every group"),
        ("between(log(t), id)", "infinite or undefined"),
        ("I(2 * within)", "no column 'within'"),
    ],
)
def test_a_mistake_is_named(terms, message):
    data = panel_data(balanced=True).eval("site = id % 2")
    data = data.assign(name=[f"n{i}" for i in data.index], day=pd.to_datetime(data.t, unit="D"))
    with pytest.raises(qmix.QmixError, match=message):
        qmix.lqmm(f"y ~ {terms} + (1 | id)", data)


def test_the_users_own_names_come_first():
    def between(x, low, high):
        return 1.0 * ((low < x) & (x < high))

    data = DATA.assign(within=DATA.t**2)
    fit = qmix.lqmm("y ~ between(x, 0, t) + within + within(x, id) + (1 | id)", data).fit()
    expected = [between(data.x, 0, data.t), data.within, data.x - mean_of(data.x)]
    assert_allclose(fit.model.exog[:, 1:].T, expected, atol=1e-12)
    assert_allclose(fit.predict(data[:3]), fit.predict()[:3])
    assert_allclose(columns("x.between(0, 1)").iloc[:, 1], DATA.x.between(0, 1))


def test_the_plot_follows_a_group_with_a_central_mean(res):
    figure = res.plot_fit("x")
    x, y = figure.axes[0].lines[0].get_data()
    slope, level = np.polyfit(x, y, 1)
    const, within, between, by_t = res.params
    mean = (level - const - by_t * DATA.t.quantile(0.5, "lower")) / (between - within)
    assert_allclose(slope, within)
    assert 0.45 < (mean_of(DATA.x) < mean).mean() + 0.02 < 0.55


@pytest.mark.slow
def test_each_curve_of_a_plot_is_of_a_group_that_exists():
    fit = qmix.lqmm("y ~ x + between(x, site, id) + (1 | site/id)", DATA).fit()
    lines = fit.plot_fit("x", by="site").axes[0].lines[:2]
    for site, line in enumerate(lines):
        level = np.polyfit(*line.get_data(), 1)[1]
        mean = (level - fit.params.iloc[0]) / fit.params.iloc[2]
        assert np.isclose(mean_of(DATA.x)[DATA.site == site], mean).any()

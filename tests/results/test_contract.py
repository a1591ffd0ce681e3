"""What every model's results must do."""

import copy
import csv
import io
import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import qmix

from cases import AWKWARD, CASES, NAMES, shown

equal = pd.testing.assert_frame_equal


@pytest.fixture(params=NAMES)
def case(request):
    return CASES[request.param]


def test_estimates(case):
    res, kept = case.res, case.data.dropna()
    assert isinstance(res, LikelihoodModelResults)
    assert res.converged
    assert (res.q, res.nobs, res.n_dropped, res.n_groups) == (0.7, len(kept), 1, kept.id.nunique())
    assert res.fe_params.equals(res.params) and res.bse_fe.equals(res.bse)
    pd.testing.assert_series_equal(
        res.fittedvalues + res.resid, kept.y, check_names=False, check_dtype=False
    )
    np.testing.assert_allclose(res.bse**2, np.diag(res.cov_params()))
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.params / res.bse), res.df_resid))
    if case.likelihood:
        penalties = res.df_modelwc * np.array([2, np.log(len(kept)), 2 * np.log(np.log(len(kept)))])
        np.testing.assert_allclose([res.aic, res.bic, res.hqic], penalties - 2 * res.llf)
    else:
        with pytest.raises(qmix.NotAvailableError, match="likelihood"):
            res.llf  # noqa: B018
    if case.factors:
        table, label = res.ranef(), ("id", kept.id.iloc[0])
        assert set(table.index) == set(res.random_effects) == set(res.random_effects_cov)
        assert table.Intercept[label] == res.random_effects[label]["Intercept"]
    elif case.effects:
        table, label = res.ranef(), kept.id.iloc[0]
        assert set(table.index) == set(res.random_effects) == set(kept.id)
        assert table.loc[label, res.cov_re.columns].tolist() == res.random_effects[label].tolist()
        spread = table.loc[label].iloc[len(res.cov_re) :]
        np.testing.assert_allclose(spread**2, np.diag(res.random_effects_cov[label]))
        assert res.model.group_labels == list(table.index)
    else:
        with pytest.raises(qmix.NotAvailableError, match="no random effects"):
            res.ranef()


@pytest.mark.parametrize("which", ["res", "boot"])
def test_summary_tidy_and_attributes_agree_call_after_call(case, which):
    res = getattr(case, which)
    text, tidy = res.summary(0.1).as_text(), res.tidy(0.1, effects="all").set_index("term")
    for table in (res.params, res.bse, res.cov_re, res.cov_params(), res.variance_components):
        table *= 2
    assert res.summary(0.1).as_text() == text
    fixed = tidy.loc[shown(res).index].drop(columns="q")
    expected = np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(0.1)])
    np.testing.assert_array_equal(fixed, expected[res.params.index.isin(fixed.index)])
    components = res.variance_components
    np.testing.assert_array_equal(
        res.bse_re[: len(res.cov_re)], components.std_error[: len(res.cov_re)]
    )
    edf = res.smooths.edf.sum() if len(fixed) < len(res.params) else 0
    assert res.df_model == pytest.approx(len(fixed) + edf - ("Intercept" in res.params))
    equal(
        res.tidy(effects="all").set_index("term").loc[components.index, components.columns],
        components,
        check_names=False,
    )
    for term, row in tidy.drop(columns="q").iterrows():
        line = next(line for line in text.splitlines() if line.startswith(f"{term}  "))
        cells = [float(cell) for cell in line[len(term) :].split()]
        np.testing.assert_allclose(cells, row.dropna(), atol=5.1e-4, rtol=1e-3)
    if case.likelihood:
        assert re.search(rf"Log-Likelihood.*: +{res.llf:.2f}\n", text)


def test_hypotheses(case):
    res, arms = case.res, [f"{case.arm}[T.{label}]" for label in AWKWARD[1:]]
    params, cov = res.params[arms].to_numpy(), res.cov_params().loc[arms, arms].to_numpy()
    single = res.t_test(f"{case.x} = 1")
    assert single.tvalue.item() == pytest.approx((res.params[case.x] - 1) / res.bse[case.x])
    np.testing.assert_allclose(res.t_test(np.eye(len(res.params))).pvalue, res.pvalues)
    wald, joint = params @ np.linalg.solve(cov, params), ", ".join(f"{arm} = 0" for arm in arms)
    assert res.f_test(joint).pvalue == pytest.approx(stats.f.sf(wald / 4, 4, res.df_resid))
    assert res.wald_test(joint, use_f=False).statistic == pytest.approx(wald)
    terms = res.wald_test_terms().table
    assert terms.loc[case.arm, ["statistic", "df_constraint"]].tolist() == pytest.approx(
        [wald / 4, 4]
    )
    pairs = res.t_test_pairwise(case.arm).result_frame
    assert len(pairs) == 10
    row = pairs.loc[f"{AWKWARD[2]}-{AWKWARD[1]}"]
    assert row["coef"] == pytest.approx(params[1] - params[0])
    assert row["std err"] == pytest.approx(np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]))
    with pytest.raises(qmix.OptionError, match="The coefficients are"):
        res.t_test("nothing = 0")


def test_adjusted_and_marginal_effects(case):
    res = case.res
    new = pd.DataFrame({"arm": sorted(AWKWARD), "t": 2.0, "x": 0.1})
    table = res.adjusted("arm", at={"t": 2, "x": 0.1})
    expected = res.get_prediction(new).summary_frame()
    np.testing.assert_allclose(table.summary_frame(), expected, rtol=1e-6)
    assert "<b>" not in table.pairwise().summary().as_html()
    kept = case.data.dropna()
    up, down = (res.predict(kept.assign(x=kept.x + step)).mean() for step in (1e-4, -1e-4))
    assert res.get_margeff().margeff["x"] == pytest.approx((up - down) / 2e-4, rel=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_summary_col_beside_statsmodels(case):
    kept = case.data.dropna()
    others = [smf.ols("y ~ x", kept).fit(), smf.mixedlm("y ~ x", kept, groups="id").fit()]
    text = summary_col([case.res, *others], stars=True).as_text()
    assert f"({case.res.bse[case.x]:.4f})" in text


def test_compare(case):
    if not case.likelihood:
        with pytest.raises(qmix.NotAvailableError):
            qmix.compare(case.res, case.res)
        return
    if (limits := case.model.design.layout.censoring) is not None:
        other = qmix.lqmm("y ~ x + (1 | id)", case.data.iloc[::-1], left=limits.left).fit(0.7)
        assert qmix.compare(case.res, other).aic.tolist() == [case.res.aic, other.aic]
        return
    if case.model.design.layout.row_weighting is not None:
        other = qmix.lqmm("y ~ x + (1 | id)", case.data.iloc[::-1], row_weights="v").fit(0.7)
        assert qmix.compare(case.res, other).aic.tolist() == [case.res.aic, other.aic]
        with pytest.raises(qmix.DataError, match="scaled within the groups"):
            qmix.compare(case.res, qmix.lqmm("y ~ x", case.data, row_weights="v").fit(0.7))
        return
    other = qmix.lqmm("y ~ x", case.data.iloc[::-1]).fit(0.7)
    table = qmix.compare(case.res, other, names=["ours", "plain"])
    assert table.aic.tolist() == [case.res.aic, other.aic]
    assert table.delta_aic["plain"] == other.aic - case.res.aic
    with pytest.raises(qmix.DataError, match="different quantiles"):
        qmix.compare(case.res, case.process[0.3])
    with pytest.raises(qmix.DataError, match="different rows"):
        qmix.compare(case.res, qmix.lqmm("y ~ t", case.data).fit(0.7))


def test_grid(case):
    process, res = case.process, case.res
    assert list(process.params) == list(process.bse) == [0.3, 0.5, 0.7]
    assert process[0.1 + 0.2].q == 0.3
    assert ((process[0.7].params - res.params).abs() < 0.05 * res.bse).all()
    equal(process.tidy().query("q == 0.5").reset_index(drop=True), process[0.5].tidy())
    equal(case.model.fit([0.7], **case.options).params, res.params.to_frame(0.7), check_names=False)
    equal(
        case.model.fit([0.3, 0.5, 0.7], n_jobs=2, **case.options).tidy(),
        process.tidy(),
        check_exact=True,
    )
    assert all(f"q = {q}" in process.summary().as_text() for q in process.q)
    with pytest.raises(KeyError, match="not fitted"):
        process[0.4]
    joint = process.cov_params()
    np.testing.assert_allclose(np.sqrt(np.diag(joint)), process.bse.T.to_numpy().ravel(), rtol=1e-9)
    low, high = (0.3, case.x), (0.7, case.x)
    variance = joint.loc[low, low] + joint.loc[high, high] - 2 * joint.loc[low, high]
    gap = process[0.7].params[case.x] - process[0.3].params[case.x]
    assert process.test_equality(case.x, q=[0.3, 0.7]).statistic == pytest.approx(
        gap**2 / variance, rel=0.02
    )
    assert process.test_equality(case.arm).df_num == 8


def test_bootstrap(case):
    res, boot = case.res, case.boot
    assert (boot.cov_type, len(boot.boot_params)) == ("bootstrap", 20)
    assert boot.params.equals(res.params)
    np.testing.assert_allclose(boot.bse, boot.boot_params.std())
    np.testing.assert_allclose(boot.conf_int(0.2), boot.boot_params.quantile([0.1, 0.9]).T)
    np.testing.assert_allclose(boot.conf_int(interval="normal").mean(axis=1), res.params)
    assert (boot.variance_components.std_error.dropna() > 0).all()
    equal(res.bootstrap(20, seed=3, n_jobs=2).boot_params, boot.boot_params, check_exact=True)
    direct = case.model.fit(
        0.7, **{**case.options, "cov_type": "bootstrap", "n_boot": 4, "seed": 4}
    )
    equal(direct.boot_params, direct.bootstrap(4, seed=4).boot_params)
    assert not np.allclose(direct.boot_params, boot.boot_params[:4])
    grid = case.process.bootstrap(4, seed=3)
    assert ((grid[0.7].boot_params - boot.boot_params[:4]).abs() < 0.3 * res.bse).mean(
        axis=None
    ) > 0.8


def test_prediction(case):
    res, kept = case.res, case.data.dropna()
    np.testing.assert_allclose(res.predict(kept, level="group"), res.fittedvalues)
    one_level = kept[kept.arm == AWKWARD[3]].iloc[:3]
    pd.testing.assert_series_equal(
        res.predict(one_level.drop(columns=["y", "id"])), res.predict()[one_level.index]
    )
    new = kept.iloc[:4].drop(columns="y").set_axis([5, 5, 1, 0])
    new["id"], new["t"] = [*new.id[:3], "stranger"], new.t.mask([False, True, False, False])
    expected = [res.fittedvalues.iloc[0], np.nan, res.fittedvalues.iloc[2], res.predict().iloc[3]]
    if res.model.design.coding.classes:  # A stranger's covariates say something of the class.
        expected[3] = res.predict_classes().iloc[3] @ res.prior.loc[kept.id.iloc[3]]
    pd.testing.assert_series_equal(res.predict(new, level="group"), pd.Series(expected, new.index))
    for fit in (res, case.boot):
        for level in ("fixed", "group"):
            frame = fit.get_prediction(new, level=level).summary_frame()
            np.testing.assert_array_equal(frame.predicted, fit.predict(new, level=level))
            assert ((frame.ci_lower < frame.ci_upper) & (frame.se > 0)).tolist() == [
                True,
                False,
                True,
                True,
            ]
    assert res.predict(new.iloc[:0]).empty
    with pytest.raises(qmix.DataError, match="arm has the level 'other'"):
        res.predict(new.assign(arm="other"))
    with pytest.raises(qmix.DataError, match="arm has the level 1"):
        res.predict(new.assign(arm=1))
    with pytest.raises(qmix.DataError, match="no column 'x'"):
        res.predict(new.drop(columns="x"))
    if case.effects:
        with pytest.raises(qmix.DataError, match="'stranger', which was not in the fit"):
            res.predict(new, level="group", new_groups="raise")
    grid = case.process.predict(new, rearrange=True)
    np.testing.assert_allclose(grid, np.sort([fit.predict(new) for fit in case.process], axis=0).T)


def test_forecasts(case):
    res, process, kept = case.res, case.process, case.data.dropna()
    new = kept[kept.id.isin(kept.id.unique()[:4])].assign(id=lambda rows: "new " + rows.id)
    options = {"history": new, "time": "t"} if case.effects else {}
    for rows, given in ((case.data, {}), (new, {}), (new, options)):
        table = process.forecast(rows, **given)
        assert table.index.equals(rows.index) and list(table) == [0.3, 0.5, 0.7]
        assert table[0.5].isna().equals(rows.x.isna())
        assert (np.diff(table.dropna()) >= 0).all()
        equal(process.forecast(rows.iloc[:0], **given), table.iloc[:0])
        # The tail's fit finds the median afresh, and a search need not end at the very same point.
        assert (res.forecast(rows, **given) - table[0.7]).abs().mean() < 0.01 * kept.y.std()
    centiles = process.centile(new, **options)
    np.testing.assert_allclose(centiles.centile, 100 * stats.norm.cdf(centiles.z))
    apart = new.y != table[0.7]
    assert (centiles.centile < 70)[apart].equals((new.y < table[0.7])[apart])
    scores = case.model.cross_validate(0.7, folds=2).loc[0.7]
    assert abs(scores.share_under - 0.7) < 4 * scores.share_se


def test_simulation(case):
    res = case.res
    assert res.simulate(seed=1).equals(res.simulate(seed=1))
    assert not res.simulate(seed=1).equals(res.simulate(seed=2))
    assert res.simulate(seed=1).index.equals(res.resid.index)
    if case.quantile:
        under = [res.simulate(seed, effects="fitted") < res.fittedvalues for seed in range(30)]
        assert np.mean(under) == pytest.approx(0.7, abs=0.02)


def test_marginal_prediction(case):
    res, new = case.res, case.data.dropna().iloc[:3].drop(columns=["y", "id"])
    if not case.marginal:
        with pytest.raises(qmix.OptionError, match="needs a law"):
            res.predict(new, level="marginal")
        return
    curve = res.predict(level="marginal")
    under = [res.simulate(seed) < curve for seed in range(200)]
    assert np.mean(under) == pytest.approx(0.7, abs=0.012)
    for fit in (res, case.boot):
        frame = fit.get_prediction(new, level="marginal").summary_frame()
        np.testing.assert_allclose(frame.predicted, curve[new.index])
        assert ((frame.ci_lower < frame.ci_upper) & (frame.se > 0)).all()


class Cells(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_summaries_take_other_names(case):
    params = shown(case.res)
    last, others = params.index[-1], [f"<i>{place}" for place in range(len(params))]
    for xname in (others, dict(zip(params.index[::-1], others[::-1], strict=True))):
        text = case.res.summary(xname=xname).as_csv()
        table = pd.read_csv(io.StringIO(text), header=None, index_col=0)
        np.testing.assert_allclose(table.loc[others, 1].astype(float), params, atol=1e-4)
    for results in (case.res, case.process):
        page = Cells(results.summary(yname="Lead & co", xname={last: "<i>"}).as_html())
        assert {"Lead & co", "<i>", *params.index[:-1]} <= set(page.texts)
        with pytest.raises(qmix.OptionError, match="a name for each"):
            results.summary(xname=others[1:])
        with pytest.raises(qmix.OptionError, match="no coefficient 'nope'"):
            results.summary(xname={"nope": "x"})


def test_labels_stay_text(case):
    for summary in (case.res.summary(title="<b>"), case.process.summary(title="<b>")):
        page = Cells(summary._repr_html_())
        assert "b" not in page.tags
        assert set(shown(case.res).index) <= set(page.texts)
        assert len({len(row) for row in csv.reader(io.StringIO(summary.as_csv()))}) == 1
    table = pd.read_csv(io.StringIO(case.res.summary().as_csv()), header=None, index_col=0)
    np.testing.assert_allclose(
        table.loc[shown(case.res).index, 1].astype(float), shown(case.res), atol=1e-4
    )


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(case, tmp_path):
    body = (
        case.res.summary(title=r"[α] \ # & $ -- " + '"Ω"').as_latex()
        + case.process.summary().as_latex()
    )
    source = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "report.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "report.tex"], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stdout[-1500:]


def test_plots(case, plt):
    res, process = case.res, case.process
    plots = [res.plot_fit, res.plot_diagnostics, res.plot_trace, process.plot, process.plot_fit]
    for plot in plots + [res.plot_ranef] * case.effects:
        figure, ax = plt.subplots()
        assert plot(ax=ax) is figure
        assert all(panel.has_data() for panel in figure.axes)
    figure = res.plot_fit(by="arm")
    figure.canvas.draw()
    (ax,) = figure.axes
    assert [label.get_text() for label in ax.get_legend().get_texts()] == AWKWARD
    middle = case.data.x.quantile(0.5, "lower")
    new = {"t": ax.lines[1].get_xdata(), "x": middle, "arm": AWKWARD[1]}
    np.testing.assert_allclose(ax.lines[1].get_ydata(), res.predict(new))


def assert_alike(ours, theirs, new):
    assert type(ours) is type(theirs)
    assert ours.summary().as_text() == theirs.summary().as_text()
    equal(ours.tidy(effects="all"), theirs.tidy(effects="all"), check_exact=True)
    equal(ours.wald_test_terms().table, theirs.wald_test_terms().table)
    for level in ("fixed", "group", "marginal")[: 2 + (ours.method != "gee")]:
        equal(*(fit.get_prediction(new, level=level).summary_frame() for fit in (ours, theirs)))


@pytest.mark.parametrize("which", ["res", "boot"])
def test_storage(case, which, tmp_path):
    res, new, path = getattr(case, which), case.data.iloc[:9], tmp_path / "fit.qmix"
    res.save(path)
    whole = qmix.load(path)
    assert_alike(whole, res, new)
    assert_alike(pickle.loads(pickle.dumps(res)), res, new)
    pd.testing.assert_series_equal(whole.resid, res.resid)
    equal(whole.bootstrap(2).boot_params, res.bootstrap(2).boot_params)
    res.save(path, remove_data=True)
    stripped = copy.copy(res)
    stripped.remove_data()
    for bare in (qmix.load(path), stripped):
        assert_alike(bare, res, new)
        assert case.data.y.to_numpy(float)[20:22].tobytes() not in pickle.dumps(bare)
        with pytest.raises(qmix.NotAvailableError, match="data, which were removed"):
            bare.bootstrap(2)
    assert len(res.resid) == res.nobs


def test_storage_of_a_grid(case, tmp_path):
    case.process.save(tmp_path / "grid.qmix", remove_data=True)
    loaded = qmix.load(tmp_path / "grid.qmix")
    assert loaded.summary().as_text() == case.process.summary().as_text()
    assert loaded.test_equality(case.x).pvalue == case.process.test_equality(case.x).pvalue
    new = case.data.dropna().assign(id=lambda rows: "new " + rows.id)
    options = {"history": new, "time": "t"} if case.effects else {}
    equal(loaded.forecast(case.data), case.process.forecast(case.data))
    equal(loaded.centile(new, **options), case.process.centile(new, **options))

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.mice import MICE, MICEData

import qmix
from qmix.results.pooling import rules

from support import panel_data

# From R's mice 3.19.0, by mice_reference.R: five fits of lm(chl ~ age + bmi) to its nhanes, with
# what pool(), pool.scalar() and D1() make of them.
MICE_IN_R = json.loads(Path(__file__).with_name("mice_reference.json").read_text())
DATA = panel_data(groups=40, rows=5)
FORMULA = "y ~ t + x + (1 | id)"
NEW = pd.DataFrame({"t": [0.0, 3.0, 1.0], "x": [1.0, -1.0, np.nan], "id": [3, 999, 3]})


def imputed(seed):
    """Return the table with a fifth of x drawn again."""
    noise = np.random.default_rng(seed).normal(0, 0.7, len(DATA))
    return DATA.assign(x=DATA.x + noise * (DATA.index % 5 == 1))


TABLES = [imputed(seed) for seed in range(3)]


def plain(formula, q=0.5, **options):
    return [qmix.lqmm(formula, table, groups="id").fit(q, **options) for table in TABLES]


def with_numbers(res, params, cov):
    fit = res.record
    whole = fit.uncertainty.cov.copy()
    whole[: len(cov), : len(cov)] = cov
    solution = replace(fit.solution, estimates=replace(fit.solution.estimates, params=params))
    uncertainty = replace(fit.uncertainty, cov=whole)
    return type(res)(res.model, replace(fit, solution=solution, uncertainty=uncertainty))


@pytest.fixture(scope="module")
def processes():
    return [qmix.lqmm(FORMULA, table).fit([0.4, 0.6]) for table in TABLES]


@pytest.fixture(scope="module")
def pooled(processes):
    return qmix.pool(process[0.6] for process in processes)


def rubin(estimates, errors):
    total = np.mean(np.square(errors), axis=0) + 4 / 3 * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(total)


def test_the_pool_agrees_with_mice_in_r():
    res = qmix.lqmm("y ~ t + x", DATA[:25]).fit()
    assert res.df_resid == 22
    params = np.reshape(MICE_IN_R["params"], (5, 3))
    covs = np.reshape(MICE_IN_R["cov"], (5, 3, 3))
    pooled = qmix.pool([with_numbers(res, *each) for each in zip(params, covs, strict=True)])
    table = pooled.tidy()
    for name in ("estimate", "std_error", "df", "p_value", "conf_low", "conf_high", "fmi"):
        assert_allclose(table[name], MICE_IN_R[name], rtol=1e-8)
    assert_allclose(pooled.frac_miss_info, MICE_IN_R["lambda"], rtol=1e-8)
    one = pooled.t_test("t = 10 * x")
    assert_allclose([one.effect.item(), one.sd.item(), one.df_denom], MICE_IN_R["contrast"], 1e-8)
    joint = pooled.wald_test("t = 0, x = 0")
    assert_allclose([joint.statistic, joint.df_num, joint.df_denom, joint.pvalue], MICE_IN_R["D1"])
    assert pooled.wald_test("t = 0, x = 0, t = x").pvalue == pytest.approx(joint.pvalue)
    assert pooled.wald_test("t = 10 * x").pvalue == pytest.approx(one.pvalue)
    assert pooled.wald_test(f"t = {pooled.params['t']:.12f}").pvalue == pytest.approx(1)
    assert_allclose(pooled.wald_test_terms().table.pvalue, MICE_IN_R["p_value"], rtol=1e-8)
    assert_allclose(pooled.t_test(np.eye(3)).pvalue, MICE_IN_R["p_value"], rtol=1e-8)


@pytest.mark.parametrize(("m", "complete_df"), [(2, 30), (3, 30), (10, 3), (10, 7), (10, 1e5)])
def test_a_joint_test_never_has_more_freedom_than_complete_data(m, complete_df):
    estimates = np.random.default_rng(0).normal(size=(m, 2))
    test = rules.joint_test(estimates, np.tile(np.eye(2), (m, 1, 1)), complete_df)
    assert 1 <= test.df_denom < complete_df


def test_variance_components_are_pooled(pooled):
    tables = [fit.variance_components for fit in pooled.results]
    estimate, error = rubin([t.estimate for t in tables], [t.std_error for t in tables])
    table = pooled.variance_components
    assert_allclose(table.estimate, estimate)
    assert_allclose(table.std_error, error)
    assert_allclose(table.conf_low * table.conf_high, estimate**2)  # Even on the log scale.
    assert_allclose([pooled.cov_re.iloc[0, 0], pooled.scale], estimate)


@pytest.mark.parametrize("level", ["fixed", "group"])
def test_predictions_are_pooled_row_by_row(pooled, level):
    each = [fit.get_prediction(NEW, level=level) for fit in pooled.results]
    estimate, error = rubin([one.predicted for one in each], [one.se for one in each])
    frame = pooled.get_prediction(NEW, level=level).summary_frame()
    assert_allclose(frame[["predicted", "se"]].T, [estimate, error])
    assert_allclose(pooled.predict(NEW, level=level), estimate)
    if level == "fixed":
        test = pooled.t_test(pooled.model.design_matrix(NEW[:2]))
        assert_allclose(frame[["ci_lower", "ci_upper"]][:2], test.conf_int())


def test_counts_are_pooled_on_the_log_scale():
    tables = [table.assign(y=np.exp(table.y / 4 + 2).round()) for table in TABLES]
    models = [qmix.glqmm(FORMULA, table, observation_effects=False) for table in tables]
    pooled = qmix.pool([model.fit(cov_type="sandwich") for model in models])
    test = pooled.t_test(pooled.model.design_matrix(NEW[:2]))
    assert_allclose(pooled.predict(NEW[:2]), np.exp(test.effect))
    assert_allclose(pooled.get_prediction(NEW[:2]).conf_int(), np.exp(test.conf_int()))
    assert "var(Intercept)" in pooled.summary().as_text()


def test_a_process_is_pooled_at_each_quantile_and_across_them(processes, pooled, plt):
    both = qmix.pool(processes)
    assert_allclose(both.bse[0.6], pooled.bse)
    assert_allclose(both.conf_int().loc[0.6], pooled.conf_int())
    assert_allclose(both.predict(NEW)[0.6], pooled.predict(NEW))
    assert_allclose(both.cov_params().loc[0.6, 0.6], pooled.cov_params())
    assert both.tidy().shape == (6, 10)
    assert_allclose(both.plot("x").axes[0].lines[0].get_ydata(), both.params.loc["x"])
    step = np.array([0, 0, -1, 0, 0, 1])
    squared = (step @ both.params.T.to_numpy().ravel()) ** 2 / (step @ both.cov_params() @ step)
    assert both.test_equality("x").statistic == pytest.approx(squared, rel=0.01)
    assert f"{both.bse.loc['x', 0.4]:.4f}" in both.summary().as_text()


def test_adjusted_quantiles_and_marginal_effects_are_pooled(processes, pooled):
    # In a model of straight lines both are coefficients, whose pool is checked against mice.
    step = pooled.adjusted("x", at={"x": [0, 1]}).pairwise().summary_frame().iloc[0]
    expected = [pooled.params.x, pooled.bse.x, pooled.df_params.x]
    assert_allclose(step[["estimate", "se", "df"]], expected, rtol=1e-6)
    assert_allclose(pooled.get_margeff().margeff_se, pooled.bse[["t", "x"]], rtol=1e-6)
    each = [fit.adjusted("t", level="marginal") for fit in pooled.results]
    table = pooled.adjusted("t", level="marginal")
    by_hand = rubin([one.predicted for one in each], [one.se for one in each])
    assert_allclose([table.predicted, table.se], by_hand)
    assert "3 imputed tables" in table.notes[-1]
    whole = qmix.pool(processes)
    gaps = whole.adjusted("x", at={"x": [0, 1]}).pairwise().pairwise(over="q")
    cov = whole.cov_params().xs("x", level=1).xs("x", level=1, axis=1).to_numpy()
    assert gaps.se.item() == pytest.approx(np.sqrt([-1, 1] @ cov @ [-1, 1]), rel=0.01)
    with pytest.raises(qmix.DataError, match="Name the values to compare"):
        pooled.adjusted("x")


def test_the_summary_is_the_pools_own(pooled):
    summary = pooled.summary(xname={"x": "<b>"})
    row = summary.tables[1].cells[3]
    assert row[:3] == ["<b>", f"{pooled.params['x']:.4f}", f"{pooled.bse['x']:.4f}"]
    assert row[-2:] == [f"{pooled.df_params['x']:.1f}", f"{pooled.fmi['x']:.2f}"]
    assert "<b>" not in summary.as_html()
    assert "Log-Likelihood" not in summary.as_text()
    assert pooled.summary2().tables[1]["Coef."].equals(pooled.params)
    assert sum("Tests use t" in note for note in pooled.notes) == 1


def test_nothing_of_one_table_passes_for_pooled(pooled, processes):
    for name in ("llf", "aic", "random_effects", "ranef", "resid", "forecast", "bootstrap", "save"):
        with pytest.raises(qmix.NotAvailableError, match=f"Pooled results have no {name}"):
            getattr(pooled, name)
    with pytest.raises(qmix.NotAvailableError, match="Save each of the fits"):
        qmix.pool(processes).save("pool.qmix")
    assert not hasattr(pooled.model, "exog")
    with pytest.raises(qmix.OptionError, match="D1"):
        pooled.wald_test("x = 0", use_f=False)


def test_saved_fits_and_pickles_give_the_same_pool(pooled, tmp_path):
    for place, fit in enumerate(pooled.results):
        fit.save(tmp_path / f"{place}.qmix")
    for again in qmix.pool(map(qmix.load, tmp_path.iterdir())), pickle.loads(pickle.dumps(pooled)):
        assert_allclose(again.conf_int(), pooled.conf_int())


@pytest.mark.parametrize(
    "formula", ["y ~ center(x)", "y ~ ns(x, 2)", "y ~ poly(x, 2)", "y ~ I(x - x.mean())"]
)
def test_a_coding_learnt_from_imputed_values_is_refused(formula):
    with pytest.raises(qmix.DataError, match="mean different things"):
        qmix.pool(plain(formula))


@pytest.mark.parametrize(
    "formula", ["y ~ ns(t, 2) + x", "y ~ I(t - t.mean()) + x", "y ~ within(x, id) + between(x, id)"]
)
def test_a_coding_that_means_the_same_is_pooled(formula):
    fits = plain(formula)
    assert_allclose(qmix.pool(fits).params, np.mean([fit.params for fit in fits], axis=0))


def test_fits_of_different_things_are_refused(processes, pooled):
    first, second, _ = pooled.results
    search = replace(second.record.solution.convergence, converged=False)
    solution = replace(second.record.solution, convergence=search)
    stopped = type(second)(second.model, replace(second.record, solution=solution))
    centred = []
    for centre in range(2):  # noqa: B007
        centred.append(qmix.lqmm("y ~ I(x - centre)", DATA).fit())
    levels = [qmix.lqmm("y ~ C(arm)", DATA.assign(arm=DATA.id % count)).fit() for count in (2, 3)]
    for fits, cause in [
        ([first, processes[1][0.4]], "different quantiles"),
        ([processes[0], second.model.fit([0.6])], "different quantiles"),
        ([first, plain("y ~ t + x", 0.6)[1]], "formula"),
        ([first, second.model.fit(0.6, method="ep")], "methods"),
        ([first, stopped], "fit 1 did not converge"),
        (plain("y ~ x", cov_type="none"), "no standard errors"),
        (centred, "'centre' differently"),
        (levels, "level of a factor"),
    ]:
        with pytest.raises(qmix.DataError, match=cause):
            qmix.pool(fits)
    for fits in first, [first], processes[0], [first, processes[0]], [pooled, pooled]:
        with pytest.raises(qmix.OptionError, match="at least two imputed tables"):
            qmix.pool(fits)


def test_tables_that_are_not_imputations_are_warned_of(pooled):
    with pytest.warns(qmix.QmixWarning, match="same estimates"):
        qmix.pool([pooled.results[0]] * 3)
    with pytest.warns(qmix.QmixWarning, match="from 100 to 140 rows"):
        uneven = qmix.pool([qmix.lqmm("y ~ x", DATA[:rows]).fit() for rows in (100, 140)])
    with pytest.raises(qmix.DataError, match="same rows"):
        uneven.predict()


def test_a_mixture_is_pooled_without_its_classes():
    models = [qmix.fmmq(FORMULA, table, n_components=2) for table in TABLES]
    pooled = qmix.pool([model.fit(n_starts=3, cov_type="sandwich") for model in models])
    assert_allclose(pooled.params, np.mean([fit.params for fit in pooled.results], axis=0))
    assert "free of the classes' labels" in " ".join(pooled.summary().as_text().split())
    with pytest.raises(qmix.NotAvailableError, match="class need not be the same"):
        _ = pooled.masses


def driver(formula, q, **options):
    data = MICEData(DATA[["y", "t", "x", "id"]].assign(x=DATA.x.mask(DATA.index % 5 == 1)))
    data.update_all = lambda cycles: setattr(data, "data", next(tables))  # So that it is seeded.
    tables = iter([TABLES[0], *TABLES])
    return MICE(formula, qmix.LinearQuantileMixed, data, fit_kwds={"q": q, **options})


def test_statsmodels_mice_drives_a_model_with_a_bar_term(pooled):
    mice = driver(FORMULA, 0.6)
    res = mice.fit(n_burnin=1, n_imputations=3)
    table = res.summary().tables[1]
    assert list(table.index) == ["Intercept", "t", "x"]
    expected = [pooled.params, pooled.bse, pooled.frac_miss_info]
    assert_allclose(table[["Coef.", "Std.Err."]].T, expected[:2], rtol=0.01)
    assert_allclose(table["FMI"], expected[2], atol=0.01)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(np.abs(res.params / res.bse)))
    assert_allclose(qmix.pool(mice.results_list).bse, res.bse)


def test_statsmodels_mice_imputes_for_a_method_that_takes_no_start():
    data = MICEData(DATA[["y", "t", "x"]].assign(x=DATA.x.mask(DATA.index % 5 == 1)))
    mice = MICE("y ~ t + x", qmix.LinearQuantileMixed, data, n_skip=0, fit_kwds={"q": 0.7})
    res = mice.fit(n_burnin=1, n_imputations=3)
    pooled = qmix.pool(mice.results_list)
    assert pooled.q == 0.7
    assert_allclose([res.params, res.bse], [pooled.params, pooled.bse])
    assert not mice.results_list[0].model.variables().equals(mice.results_list[2].model.variables())


def test_statsmodels_mice_is_stopped_where_it_would_be_wrong():
    with pytest.raises(qmix.DataError, match=r"MICE's fits 0 and 1 code 'center\(x\)'"):
        driver("y ~ center(x)", 0.5).fit(1, 3)
    with pytest.raises(qmix.OptionError, match="one quantile at a time"):
        driver("y ~ x", [0.4, 0.6]).fit(1, 3)
    mice = driver("y ~ x", [0.4, 0.6])
    assert qmix.pool([mice.next_sample() for _ in range(3)]).params.shape == (2, 2)


def test_the_design_of_new_data_is_coded_as_the_fits():
    data = DATA.assign(arm=np.array(["a", "b"])[DATA.id % 2])
    model = qmix.lqmm("y ~ center(t) + x + arm + (1 + t | id)", data)
    new = NEW.assign(arm="b").set_axis(list("pqr"))
    design = model.design_matrix(new)
    assert list(design) == model.exog_names
    assert_allclose(design.loc["q"], [1, 3 - data.t.mean(), -1, 1])
    assert design.loc["r"].isna().all()
    assert_allclose(model.design_matrix(new, effects="random")[:2], [[1, 0], [1, 3]])
    with pytest.raises(qmix.NotAvailableError, match="arrays"):
        qmix.LinearQuantileMixed(model.endog, model.exog).design_matrix(new)


def test_fits_with_and_without_row_weights_do_not_pool():
    weighted = qmix.lqmm("y ~ t + x", TABLES[0], groups="id", row_weights=1 + DATA.index % 3)
    with pytest.raises(qmix.DataError, match="use of row weights"):
        qmix.pool([weighted.fit(), *plain("y ~ t + x")[1:]])

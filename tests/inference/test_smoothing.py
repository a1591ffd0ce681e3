"""Penalized fits, the choice of their penalty, and what results say of smooths."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import qmix
from qmix.core.losses import check_loss
from qmix.core.smooths import Smooth
from qmix.inference import smoothing
from qmix.solvers.shared.ascent import Log
from qmix.solvers.shared.quantile_regression import regress

from smooth_designs import GRID, drawn, truth

DATA = drawn("sine", 1).assign(clinic=lambda data: data.id // 8, rater=np.arange(1000) % 23)


@cache
def fit(terms="s(t) + (1 | id)", q=0.5, method="ml"):
    return qmix.lqmm(f"y ~ {terms}", DATA).fit(q, method=method)


def test_penalized_quantile_regression_agrees_with_a_general_solver():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(30), rng.normal(size=(30, 3))])
    y = x.sum(axis=1) + rng.normal(size=30)
    weights = rng.uniform(0.5, 2, 30)
    stiffness = np.diag([0.0, 0.0, 3.0, 40.0])
    beta = regress(y, x, weights, 0.8, Log(100), stiffness).beta

    def objective(beta):
        return weights @ check_loss(y - x @ beta, 0.8) + beta @ stiffness @ beta / 2

    # The reference is scipy's SLSQP, with each row's loss as a variable.
    sides = np.vstack([np.hstack([slope * x, np.eye(30)]) for slope in (0.8, -0.2)])
    reference = optimize.minimize(
        lambda v: weights @ v[4:] + v[:4] @ stiffness @ v[:4] / 2,
        np.r_[np.zeros(4), np.abs(y)],
        constraints=optimize.LinearConstraint(sides, np.r_[0.8 * y, -0.2 * y]),
        method="SLSQP",
        tol=1e-12,
    )
    assert objective(beta) == pytest.approx(reference.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("bars", "tolerance"), [("(1 | id)", 0.01), ("(t | id)", 0.05), ("(1 | clinic/id)", 0.1)]
)
def test_the_likelihood_rises_as_fast_as_the_penalty_at_the_estimates(bars, tolerance):
    res = fit(f"s(t, k=6) + {bars}")
    cov = res.record.solution.estimates.cov_re
    steps = 0.1 * np.diag(res.bse)

    def llf(params):
        return res.model.loglike(params, scale=res.scale, cov_re=cov, q=0.5)

    centre = res.params.to_numpy()
    rises = np.array([llf(centre + step) - llf(centre - step) for step in steps]) / 0.2
    costs = res.record.solution.smoothing.penalty * centre * res.bse
    assert np.abs(costs).max() > 3 * tolerance
    np.testing.assert_allclose(rises, costs, atol=tolerance)
    assert res.llf == pytest.approx(llf(centre), abs=0.02)


def test_with_a_true_likelihood_the_penalty_is_that_of_restricted_maximum_likelihood():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 7)) + rng.normal(size=(60, 1))
    roughness = np.array([0.0, 1, 4, 20, 90, 300])
    y = x @ np.r_[1, 2, 0.6 / np.sqrt(roughness[1:])] + rng.normal(size=60)
    quadratic = smoothing._Quadratic(x.T @ x, x.T @ y, x.T @ x)
    smooth = Smooth("s", "s", list(range(1, 7)), list(roughness), None, 7, 3)
    axes = smoothing._axes(quadratic, np.zeros(7), smooth)

    # The reference is the density of y, with a nearly flat prior on what is not penalized.
    def deviance(log_weight):
        prior = np.r_[1e5, 1e5, np.exp(-log_weight) / roughness[1:]]
        return -stats.multivariate_normal(cov=np.eye(60) + x * prior @ x.T).logpdf(y)

    best = optimize.minimize_scalar(deviance, bounds=(-5, 8), method="bounded").x
    assert np.log(axes.weight_for(axes.prior_variance())) == pytest.approx(best, abs=0.06)


@pytest.mark.parametrize("bars", ["", "+ (1 | id)", "+ (1 | id) + (1 | rater)"])
def test_one_degree_of_freedom_is_the_straight_line(bars):
    smooth = fit(f"s(t, df=1) {bars}")
    line = fit(f"t {bars}")
    np.testing.assert_allclose(smooth.predict(GRID), line.predict(GRID), atol=0.01)
    assert smooth.aic == pytest.approx(line.aic, abs=0.3)
    assert smooth.df_model == pytest.approx(1, abs=0.01)
    # The line misses the sine, and the band says so.
    assert (smooth.get_prediction(GRID).se > 2 * line.get_prediction(GRID).se).mean() > 0.8


def test_fixed_degrees_of_freedom_are_kept():
    for method in ("ml", "deconvolution"):
        edf = fit("s(t, df=4.5) + s(u, df=2) + (1 | id)", 0.9, method).smooths.edf
        np.testing.assert_allclose(edf, [4.5, 2], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bars", "at", "method"),
    [
        ("(1 | id)", 1, "ep"),
        ("(1 | id) + (1 | rater)", 1, "ep"),
        ("(1 | id)", 0, "deconvolution"),
        ("(1 | clinic/id)", 2, "deconvolution"),
    ],
)
def test_a_smooth_finds_the_designs_quantile(bars, at, method):
    res = fit(f"s(t) + s(u) + {bars}", [0.1, 0.5, 0.9][at], method)
    predicted = res.get_prediction(GRID.assign(u=0.5))
    errors = predicted.predicted - truth("sine")[:, at]
    assert np.sqrt(np.mean(errors**2)) < 0.22
    assert 0.08 < predicted.se.mean() < 0.22
    assert (np.abs(errors) < 3 * predicted.se).all()
    table = res.smooths
    assert 4 < table.edf["s(t)"] < 9
    assert table.edf["s(u)"] < 3
    assert table.p_value["s(t)"] < 1e-6 < 0.01 < table.p_value["s(u)"]
    tests = res.wald_test_terms().table
    np.testing.assert_allclose(tests.statistic[table.index].astype(float), table.statistic)


def test_censored_responses_and_counts_take_a_smooth():
    res = qmix.lqmm("y ~ s(t) + (1 | id)", DATA.assign(y=DATA.y.clip(-1)), left=-1).fit(0.9)
    assert np.sqrt(np.mean((res.predict(GRID) - truth("sine")[:, 2]) ** 2)) < 0.22
    counts = DATA.assign(y=np.floor(np.exp(2 + DATA.y / 2)))
    res = qmix.glqmm("y ~ s(t) + (1 | id)", counts).fit(0.9)
    latent = 2 * (np.log(res.predict(GRID)) - 2)
    assert np.sqrt(np.mean((latent - truth("sine")[:, 2]) ** 2)) < 0.22


@pytest.mark.parametrize(
    ("bar", "method"), [("", "ml"), ("+ (1 | id)", "ml"), ("+ (1 | id)", "deconvolution")]
)
def test_units_and_the_size_of_sampling_weights_change_nothing(bar, method):
    res = fit(f"s(t) {bar}", 0.5, method)
    data = DATA.assign(y=1e6 * DATA.y + 1e8, t=2000 - DATA.t / 1000, w=0.37)
    other = qmix.lqmm(f"y ~ s(t) {bar}", data, weights="w").fit(method=method)
    predicted = other.get_prediction(GRID.assign(t=2000 - GRID.t / 1000))
    np.testing.assert_allclose(predicted.predicted / 1e6 - 100, res.predict(GRID), atol=0.01)
    np.testing.assert_allclose(predicted.se / 1e6, res.get_prediction(GRID).se, rtol=0.03)


@pytest.mark.filterwarnings("ignore:The responses bend")  # In copies, the noise itself repeats.
@pytest.mark.parametrize("method", ["ml", "deconvolution"])
def test_frequency_weights_are_repeated_groups(method):
    half = DATA[:400].assign(w=3)
    copies = pd.concat([half.assign(id=half.id + 1000 * copy) for copy in range(3)])
    formula = "y ~ s(t, k=8) + (1 | id)"
    weighted = qmix.lqmm(formula, half, weights="w").fit(method=method)
    repeated = qmix.lqmm(formula, copies).fit(method=method)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=0.01)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.05)


def test_the_bootstrap_keeps_the_penalty_and_allows_for_its_bias():
    res = fit("s(t, df=2) + (1 | id)")
    resampled = res.bootstrap(60)
    np.testing.assert_allclose(resampled.bse[:6], res.bse[:6], rtol=0.3)


def test_a_basis_that_is_too_small_is_reported():
    assert not any("too small" in note for note in fit().notes)
    assert any("Try k=8" in note for note in fit("s(t, k=4) + (1 | id)").notes)
    ripples = DATA.assign(y=DATA.y + 0.7 * np.sin(12 * np.pi * DATA.t))
    with pytest.warns(qmix.QmixWarning, match="bend more finely.*Try k=18"):
        qmix.lqmm("y ~ s(t, k=6) + (1 | id)", ripples).fit()


def test_groups_with_days_of_their_own_are_not_taken_for_bends():
    year = DATA.id % 3
    day = 3 * (np.arange(1000) % 5) + year
    data = DATA.assign(day=day, y=day / 5 + 2 * (year == 1) + DATA.u)
    assert not qmix.lqmm("y ~ s(day, k=5) + (1 | id)", data).fit().warnings
    zigzag = data.assign(y=data.y + 2 * (day // 3 % 2))
    with pytest.warns(qmix.QmixWarning, match="Try k=12"):
        qmix.lqmm("y ~ s(day, k=4) + (1 | id)", zigzag).fit()
    with pytest.warns(qmix.QmixWarning, match="Try k=15"):  # There are no more days.
        qmix.lqmm("y ~ s(day, k=6) + (1 | id)", data.assign(y=DATA.y + 2 * (day % 2))).fit()


def test_a_smooths_slopes_within_and_between_groups_are_compared():
    # By design the line rises by 0.02 a day within groups, and by 0.02 - 0.06 between them.
    day = 100 * DATA.v + 30 * DATA.u
    data = DATA.assign(day=day, y=0.02 * day - 0.06 * day.groupby(DATA.id).transform("mean"))
    data["y"] += 0.3 * np.random.default_rng(0).normal(size=1000) + (DATA.id % 4) / 3
    res = qmix.lqmm("y ~ s(day) + (1 | id)", data).fit()
    slopes = re.search(r"line of s\(day\) has about (\S+) within and (\S+)", res.notes[-1]).groups()
    np.testing.assert_allclose(np.array(slopes, float), [0.02, -0.04], atol=0.004)
    assert "add between(day, id)" in res.notes[-1]
    row = res.test_within_between().loc["the line of s(day)"]
    np.testing.assert_allclose(row[["within", "between"]], [0.02, -0.04], atol=0.004)
    assert row.statistic == pytest.approx(row.difference / row.std_error)
    cured = qmix.lqmm("y ~ s(day) + between(day, id) + (1 | id)", data).fit()
    assert not any("between" in note for note in cured.notes + fit().notes)


def test_forecasts_are_as_smooth_as_the_fit():
    t = GRID.t.to_numpy()[:, None]
    population = np.sin(2 * np.pi * t) + np.hypot(1, 0.5 + t) * stats.norm.ppf([0.1, 0.5, 0.9])
    errors = fit().forecast(GRID, q=[0.1, 0.5, 0.9]).to_numpy() - population
    assert np.sqrt(np.mean(errors**2)) < 0.2
    assert np.abs(np.diff(errors, 2, axis=0)).mean() < 0.003


def test_a_pool_and_stargazer_have_one_line_for_a_smooth():
    noise = np.random.default_rng(0).normal(0, 0.1, (3, 1000))
    fits = [qmix.lqmm("y ~ s(t) + u + (1 | id)", DATA.assign(u=DATA.u + e)).fit() for e in noise]
    pooled = qmix.pool(fits)
    alone = pd.concat(each.smooths for each in fits).mean()
    np.testing.assert_allclose(pooled.smooths.iloc[0, :3], alone[:3], rtol=0.1)
    assert list(pooled.tidy().term) == ["Intercept", "u"]
    assert "Smooth terms" in pooled.summary().as_text()
    pytest.importorskip("stargazer")
    page = qmix.stargazer.table([fits[0], pooled, fit("t")]).render_html()
    assert "s(t), edf" in page and "s(t)[" not in page


@pytest.mark.parametrize("bar", ["", "+ (1 | id)"])
def test_row_weights_reach_the_penalized_fit(bar):
    # Rows that are moved far off, and weigh next to nothing, leave the curve where it was.
    moved = DATA.assign(y=DATA.y + 3 * (DATA.t > 0.5), v=1e-4)
    data = pd.concat([DATA.assign(v=1.0), moved[::5]], ignore_index=True)
    res = qmix.lqmm(f"y ~ s(t) {bar}", data, row_weights="v").fit()
    np.testing.assert_allclose(res.predict(GRID), fit(f"s(t) {bar}").predict(GRID), atol=0.08)


def test_deconvolution_says_what_has_no_penalty():
    assert "level='marginal' is rougher" in fit(method="deconvolution").notes[-1]
    assert not any("rougher" in note for note in fit("t + (1 | id)", 0.5, "deconvolution").notes)


def test_reports_have_one_line_for_a_smooth():
    process = fit(q=(0.1, 0.9))
    assert list(process.tidy().term) == ["Intercept"] * 2
    assert list(process.smooths.index) == [(0.1, "s(t)"), (0.9, "s(t)")]
    for results in (process, process[0.1]):
        text = results.summary().as_text()
        assert f"{process.smooths.edf.iloc[0]:.2f}" in text
        assert "s(t)[" not in text
    res = process[0.9]
    assert res.df_modelwc == pytest.approx(3 + res.smooths.edf.sum())
    with pytest.raises(qmix.NotAvailableError, match="no smooth"):
        _ = fit("t + (1 | id)").smooths


def test_the_plot_draws_the_centred_curve():
    plt = pytest.importorskip("matplotlib.pyplot")
    res = fit()
    figure = res.plot_smooth("t")
    t, drawn = figure.axes[0].lines[0].get_data()
    expected = res.predict(pd.DataFrame({"t": t})) - res.predict().mean()
    np.testing.assert_allclose(drawn, expected, atol=1e-9)
    band = figure.axes[0].collections[0].get_paths()[0].vertices
    assert 0.1 < np.ptp(band[band[:, 0] == t[100], 1]) < 0.6
    plt.close(figure)
    with pytest.raises(qmix.OptionError, match=r"no smooth 's\(age\)'"):
        res.plot_smooth("s(age)")


@pytest.mark.parametrize("kind", ["sandwich", "bootstrap", "pool"])
def test_a_stiff_smooth_is_not_called_flat_for_the_bends_that_it_misses(kind):
    def fitted(term):
        res = fit(f"{term} + (1 | id)")
        if kind == "bootstrap":
            return res.bootstrap(40, seed=0)
        if kind == "pool":
            other = qmix.lqmm(f"y ~ {term} + (1 | id)", DATA.assign(y=DATA.y + DATA.u / 50)).fit()
            return qmix.pool([res, other])
        return res

    line = fitted("t").tvalues["t"] ** 2
    assert fitted("s(t, df=1)").smooths.statistic.item() == pytest.approx(line, rel=0.1)
    for term in ("s(t, df=2)", "s(t, period=1, df=1)"):
        res = fitted(term)
        assert res.smooths.p_value.item() < 1e-6
        statistic = res.wald_test_terms().table.statistic[term]
        assert statistic == pytest.approx(res.smooths.statistic.item())

"""Forecasts hold their share on groups that the fit never saw. The truth is each design's own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qmix

Q = np.array([0.1, 0.5, 0.9])


def frame(rng, groups, rows, first):
    group = np.repeat(np.arange(groups), rows)
    t = np.tile(np.arange(rows, dtype=float), groups)
    return pd.DataFrame({"id": group + first, "t": t, "x": rng.normal(size=len(t))}), group


def autoregressive(rng, groups, rows, rho):
    cov = rho ** np.abs(np.subtract.outer(range(rows), range(rows)))
    return rng.multivariate_normal(np.zeros(rows), cov, groups).ravel()


def awkward(rng, groups, first=0):
    """Skewed effects, a spread of each group's own, and serial correlation."""
    data, group = frame(rng, groups, 7, first)
    spread = rng.lognormal(0, 0.5, groups)[group]
    own = rng.exponential(2, groups)[group] + spread * autoregressive(rng, groups, 7, 0.7)
    return data.assign(y=data.x + 0.3 * data.t + own - 5)


def normal(rng, groups, first=0):
    data, group = frame(rng, groups, 5, first)
    return data.assign(y=data.x + rng.normal(size=groups)[group] + rng.normal(size=len(data)))


def curved(rng, groups, first=0):
    data, group = frame(rng, groups, 7, first)
    height = 10 * rng.lognormal(0, 0.3, groups)[group] / (1 + np.exp(3 - data.t))
    return data.assign(y=height * rng.lognormal(0, 0.15, len(data)))


def classed(rng, groups, first=0):
    data, group = frame(rng, groups, 5, first)
    level = rng.choice([-3, 0, 4], groups, p=[0.5, 0.3, 0.2])[group]
    return data.assign(y=data.x + level + rng.gumbel(size=len(data)))


def counted(rng, groups, first=0):
    data, group = frame(rng, groups, 5, first)
    data["hours"] = rng.uniform(1, 6, len(data))
    mean = data.hours * np.exp(1 + 0.3 * data.x) * rng.gamma(3, 1 / 3, groups)[group]
    return data.assign(y=rng.negative_binomial(4, 4 / (4 + mean)))


def floored(rng, groups, first=0):
    data = normal(rng, groups, first)
    return data.assign(y=data.y.clip(-1.2))


def fitted(make, formula, data, **options):
    with warnings.catch_warnings(action="ignore"):  # Of the fit, whose model is wrong on purpose.
        return make(formula, data).fit(**options)


def under(rows, forecasts):
    y = rows.y.to_numpy()[:, None]
    return np.where(y == forecasts, 0.5, y < forecasts).mean(axis=0)


def loss(rows, forecasts):
    resid = rows.y.to_numpy()[:, None] - np.asarray(forecasts)
    return (resid * (Q - (resid < 0))).mean()


LINE = "y ~ x + t + (1 | id)"
CASES = {
    "line": (awkward, qmix.lqmm, LINE, {}),
    "curve": (
        curved,
        lambda *given: qmix.nlqmm(*given, parameters=["a ~ 1 + (1 | id)", "b + c ~ 1"]),
        "y ~ SSlogis(t, a, b, c)",
        {},
    ),
    "mixture": (classed, qmix.fmqr, LINE, {"cov_type": "none", "n_starts": 5}),
    "count": (
        counted,
        lambda *given: qmix.glqmm(*given, exposure="hours"),
        LINE,
        {"cov_type": "sandwich"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_forecast_holds_its_share(name):
    design, make, formula, options = CASES[name]
    rng = np.random.default_rng(0)
    res = fitted(make, formula, design(rng, 600), **options)
    new = design(rng, 3000, 1000)
    late = new[new.t >= 3]
    hidden = new.sample(frac=1, random_state=0).drop_duplicates("id")
    strangers = res.forecast(new, q=Q)
    followed = res.forecast(late, q=Q, history=new, time="t")
    for rows, forecasts in (
        (new, strangers),
        (late, followed),
        (late, res.forecast(late, q=Q, history=new[new.t < 2], time="t")),
        (hidden, res.forecast(hidden, q=Q, history=new.drop(hidden.index))),
    ):
        assert_allclose(under(rows, forecasts), Q, atol=0.04)
    assert loss(late, followed) < 0.9 * loss(late, strangers.loc[late.index])
    for given in ({}, {"history": new, "time": "t"}):
        assert stats.kstest(res.centile(late, **given).z, "norm").statistic < 0.05


def test_the_share_holds_at_each_horizon_and_for_calm_and_restless_groups():
    rng = np.random.default_rng(1)
    res = fitted(qmix.lqmm, LINE, awkward(rng, 800))
    new = awkward(rng, 4000, 1000)
    past = new[new.t < 4]
    for t in (4, 5, 6):
        rows = new[new.t == t]
        forecasts = res.forecast(rows, q=Q, history=past, time="t")
        assert_allclose(under(rows, forecasts), Q, atol=0.04)
    moves = (past.y - past.x).groupby(past.id).std().to_numpy()
    for chosen in (moves < np.quantile(moves, 0.25), moves > np.quantile(moves, 0.75)):
        low, _, high = under(rows[chosen], forecasts[chosen])
        assert high - low == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("visit", [0, 3])
def test_one_stray_value_in_a_history_has_a_bounded_effect(visit):
    rng = np.random.default_rng(5)
    res = qmix.lqmm(LINE, normal(rng, 200)).fit()
    person = normal(rng, 1, 1000)
    medians = []
    for stray in (0, 40, 4000):
        history = person.assign(y=person.y + stray * (person.t == visit))
        with warnings.catch_warnings(action="ignore"):
            medians.append(res.forecast(person[4:], history=history, time="t").item())
    assert np.ptp(medians) < 1.5  # The errors' SD is one.


def test_forecasts_do_not_depend_on_how_groups_are_labelled_or_rows_ordered():
    data = normal(np.random.default_rng(6), 40)
    other = data.assign(id=-data.id * 7 % 41).sample(frac=1, random_state=0)
    for formula in (LINE, "y ~ x + t"):
        one, two = (
            qmix.lqmm(formula, each).fit().forecast(data[["x", "t"]], q=Q) for each in (data, other)
        )
        assert_allclose(one, two, atol=2e-3)


def test_little_is_lost_where_the_normal_model_is_true():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        res = qmix.lqmm("y ~ x + (1 | id)", normal(rng, 200)).fit()
        new = normal(rng, 1500, 1000)
        # Given n rows, the effect has the mean sum(r) / (n + 1) and the variance 1 / (n + 1).
        resid = new.y - new.x
        centre = new.x + (resid.groupby(new.id).cumsum() - resid) / (new.t + 1)
        sd = np.sqrt(1 + 1 / (new.t + 1))
        best = stats.norm.ppf(Q, centre.to_numpy()[:, None], sd.to_numpy()[:, None])
        ratios.append(loss(new, res.forecast(new, q=Q, history=new, time="t")) / loss(new, best))
    assert np.mean(ratios) < 1.03


def test_a_pile_at_a_limit_does_not_bend_the_quantiles_above_it():
    rng = np.random.default_rng(2)
    res = fitted(qmix.lqmm, "y ~ x + (1 | id)", floored(rng, 1500))
    x = np.array([-1.5, 0.0, 1.5])
    truth = stats.norm.ppf(Q, x[:, None], np.sqrt(2)).clip(-1.2)
    forecasts = res.forecast({"x": x}, q=Q).to_numpy()
    assert_allclose(forecasts, truth, atol=0.17)
    assert (forecasts[truth == -1.2] == -1.2).all()


def test_weights_choose_the_population_that_is_forecast():
    rng = np.random.default_rng(3)
    data = normal(rng, 1500)
    rare = data.id % 2
    data = data.assign(y=data.y + 4 * rare, w=np.where(rare, 0.1, 1.9))
    res = qmix.lqmm("y ~ x + (1 | id)", data, weights="w").fit()
    found = res.forecast({"x": [0.0]}, q=Q).to_numpy()[0]
    shares = stats.norm.cdf(found[:, None], [0, 4], np.sqrt(2)) @ [0.95, 0.05]
    assert_allclose(shares, Q, atol=0.03)


@pytest.mark.slow
def test_with_few_groups_the_fallback_says_so_and_covers_on_average():
    held = []
    for seed in range(60):
        res = fitted(
            qmix.lqmm, "y ~ x + (1 | id)", normal(np.random.default_rng(seed), 6), cov_type="none"
        )
        with pytest.warns(qmix.QmixWarning, match="too few groups"):
            ends = res.forecast({"x": [0.0]}, q=[0.1, 0.9]).to_numpy()[0]
        held.append(np.diff(stats.norm.cdf(ends, 0, np.sqrt(2))))
    assert np.mean(held) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("crossed", [False, True])
def test_a_new_unit_gains_from_the_levels_that_it_shares(crossed):
    rng = np.random.default_rng(4)
    data = normal(rng, 1400)
    data["site"] = rng.integers(100, size=len(data)) if crossed else data.id % 100
    site = rng.normal(0, 2, 100)[data.site]
    data["y"] += site
    new = data[data.id >= 600]
    res = qmix.lqmm("y ~ x + (1 | id) + (1 | site)", data[data.id < 600]).fit(cov_type="none")
    forecasts = res.forecast(new, q=Q)
    best = stats.norm.ppf(Q, (data.x + site)[new.index].to_numpy()[:, None], np.sqrt(2))
    assert_allclose(under(new, forecasts), Q, atol=0.04)
    assert loss(new, forecasts) < 1.1 * loss(new, best)

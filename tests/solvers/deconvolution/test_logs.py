"""Counts and amounts by deconvolution."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qmix
from qmix.inference.forecasts.response import Response
from qmix.solvers.shared.piles import least_amount

FORMULA = "y ~ x + (1 | id)"


def latent(groups=150, rows=4, centre=1.5, slope_sd=0.0, seed=0):
    """Draw log y* = centre + x / 2 + b + (0.3 + 0.4 x) e, and take the whole part."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rows)
    x, t = rng.random(len(group)), np.tile(np.linspace(-1, 1, rows), groups)
    b = rng.normal(size=(2, groups))[:, group]
    logs = centre + x / 2 + 0.5 * b[0] + slope_sd * b[1] * t
    amount = np.exp(logs + (0.3 + 0.4 * x) * rng.normal(size=len(x)))
    return pd.DataFrame({"id": group, "x": x, "t": t, "amount": amount, "y": np.floor(amount)})


def fit(data, q=0.8, formula=FORMULA, **options):
    return qmix.glqmm(formula, data, **options).fit(q, method="deconvolution")


def test_the_likelihood_of_counts_is_the_integral_of_their_intervals():
    data = latent(groups=30, centre=0.7)
    res = fit(data)
    assert res.n_components == 1 and (data.y == 0).any()
    means, sds = res.record.solution.estimates.own.at(res.model.exog)
    with np.errstate(divide="ignore"):
        ends = np.log([data.y, data.y + 1])
    b = np.linspace(-4, 4, 2001)
    low, high = stats.norm.cdf(ends[:, :, None] - b, means, sds)
    given_b = (high - low).reshape(30, 4, -1).prod(axis=1)
    prior = stats.norm.pdf(b, 0, np.sqrt(res.cov_re.iloc[0, 0]))
    assert res.llf == pytest.approx(np.log(integrate.trapezoid(given_b * prior, b)).sum(), abs=1e-3)


def test_tail_slopes_are_the_designs_with_a_random_slope_and_many_zeros():
    data = latent(groups=700, centre=0.3, slope_sd=0.3)
    assert (data.y == 0).mean() > 0.2
    process = qmix.glqmm("y ~ x + (1 + t | id)", data).fit([0.6, 0.9])
    assert process[0.9].method == "deconvolution"
    truth = 0.5 + 0.4 * stats.norm.ppf(process.q)
    assert (np.abs(process.params.loc["x"] - truth) < 3 * process.bse.loc["x"]).all()
    seen = qmix.lqmm("log(amount) ~ x + (1 + t | id)", data)  # Had the latent values been seen.
    same = seen.fit(process.q, method="deconvolution", cov_type="none")
    assert (np.abs(process.params - same.params) < process.bse).loc["x"].all()
    assert_allclose(np.diag(process[0.9].cov_re), [0.25, 0.09], atol=0.045)
    new = latent(groups=5000, centre=0.3, slope_sd=0.3, seed=1)
    under = process.predict(new, level="marginal").gt(new.amount, axis=0).mean()
    assert_allclose(under, process.q, atol=0.025)
    drawn = process[0.9].simulate(0)
    assert (drawn == drawn.round()).all()
    assert (drawn == 0).mean() == pytest.approx((data.y == 0).mean(), abs=0.04)


def test_amounts_are_the_linear_fit_of_their_logs():
    data = latent()
    ours = fit(data, formula="amount ~ x + (1 | id)", power=2)
    logs = qmix.lqmm("log(amount) ~ x + (1 | id)", data).fit(0.8, method="deconvolution")
    assert_allclose(ours.tidy(effects="all").estimate, logs.tidy(effects="all").estimate)
    assert_allclose(ours.bse, logs.bse, rtol=1e-5)
    assert ours.llf == pytest.approx(logs.llf - np.log(data.amount).sum())
    assert ours.selection.llf[0] == pytest.approx(ours.llf, abs=0.05)
    peer = smf.mixedlm("np.log(amount) ~ x", data, groups="id").fit(reml=False)
    assert ours.cov_re.iloc[0, 0] == pytest.approx(peer.cov_re.iloc[0, 0], rel=0.1)


def test_zero_amounts_are_censored_at_the_threshold_that_forecasts_have():
    data = latent().eval("y = amount * (amount > 2.5)")
    ours = fit(data, power=1.5)
    least = data.y[data.y > 0].nsmallest(5).mean()
    logs = data.assign(y=np.log(data.y.clip(lower=least)))
    linear = qmix.lqmm(FORMULA, logs, left=logs.y.min()).fit(0.8)
    assert_allclose(ours.params, linear.params, atol=1e-3)
    assert ours.llf == pytest.approx(linear.llf - logs.y[data.y > least].sum(), abs=0.01)
    assert Response.of(data.y.to_numpy(), logs=True).least_amount == pytest.approx(least)
    drawn = ours.simulate(0)
    assert (drawn == 0).any() and drawn[drawn > 0].min() >= least


def test_amounts_that_tie_at_the_threshold_are_not_under_it():
    for value in np.linspace(0.01, 1, 100):  # The mean of five copies of some of these is larger.
        assert least_amount(np.r_[0, [value] * 9, 2]) <= value


def test_a_pile_of_amounts_is_not_given_as_a_logarithm_or_with_an_option_that_glqmm_lacks():
    data = latent(groups=60)
    with pytest.warns(qmix.QmixWarning, match="have one value.*by lqmm") as caught:
        fit(data.assign(y=data.amount.clip(upper=12.5)), 0.3, power=2)
    assert not any(word in str(each.message) for each in caught for word in ("2.52", "'ml'"))


def test_an_exposure_is_an_offset_of_the_latent_value():
    data = latent(groups=500, centre=0.5)
    data["hours"] = np.random.default_rng(1).uniform(1, 9, len(data))
    res = fit(data.assign(y=np.floor(data.hours * data.amount)), exposure="hours")
    truth = np.array([0.5, 0.5]) + np.array([0.3, 0.4]) * stats.norm.ppf(0.8)
    assert (np.abs(res.params - truth) < 2.5 * res.bse).all()
    for level in ("fixed", "marginal"):
        one, three = res.predict({"x": [0.5, 0.5], "hours": [1, 3]}, level=level)
        assert three == pytest.approx(3 * one)


def test_a_quantile_among_the_zeros_warns_and_one_clear_of_them_does_not():
    data = latent(centre=0.0)
    with pytest.warns(qmix.QmixWarning, match="lies among the zeros"):
        fit(data, 0.1)
    assert not fit(data, 0.9).warnings


def test_options_of_the_other_method_are_refused_or_noted():
    data = latent(groups=40)
    with pytest.raises(qmix.OptionError, match="takes no random slopes"):
        qmix.glqmm("y ~ x + (t | id)", data).fit(method="gee")
    with pytest.raises(qmix.OptionError, match="density_weights= applies only"):
        qmix.glqmm(FORMULA, data).fit(method="deconvolution", density_weights=True)
    assert "has a use for corr=" in " ".join(fit(data, corr="ar1").notes)
    assert "has a use for" not in " ".join(fit(data).notes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(data.assign(y=1 * (data.y > 5)))
    assert any("only ever 0 or 1" in str(each.message) for each in caught)

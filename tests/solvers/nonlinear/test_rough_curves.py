"""Curves whose posteriors have several peaks, and curves that jump."""

import numpy as np
import pytest
from scipy import special, stats

import qmix

GROUP, TIME = np.repeat(np.arange(30), 10), np.tile(np.arange(1.0, 11), 30)


def wave(seed):
    rng = np.random.default_rng(seed)
    effects = 0.25 * rng.normal(size=30)
    y = 3 * np.sin((1 + effects[GROUP]) * TIME) + 0.5 * rng.normal(size=300)
    options = {"parameters": ["a ~ 1", "w ~ (1 | id)"], "start": {"a": 3, "w": 1}}
    return qmix.nlqmm("y ~ a * sin(w * t)", {"id": GROUP, "t": TIME, "y": y}, **options), effects


def on_a_grid(res, curve):
    """Return the log-likelihood by a plain sum over 4,001 values of the effect."""
    u = np.linspace(-7, 7, 4001)
    resid = res.model.endog[:, None] - curve(*res.params, np.sqrt(res.cov_re.iloc[0, 0]) * u)
    by_group = qmix.ald(res.q, scale=res.scale).logpdf(resid).reshape(30, 10, -1).sum(axis=1)
    return special.logsumexp(by_group + stats.norm.logpdf(u), b=u[1] - u[0], axis=1).sum()


@pytest.mark.parametrize("seed", range(4))
def test_each_group_finds_its_highest_peak(seed):
    model, effects = wave(seed)
    res = model.fit()
    exact = on_a_grid(res, lambda a, w, b: a * np.sin((w + b) * TIME[:, None]))
    assert res.converged and res.llf == pytest.approx(exact, abs=0.1)
    np.testing.assert_allclose(res.params["w"] + res.ranef()["w"], 1 + effects, atol=0.05)


def test_the_laplace_method_says_when_it_is_on_a_lower_peak():
    with pytest.warns(qmix.QmixWarning) as caught:
        wave(3)[0].fit(method="laplace", n_boot=10)
    assert any("beyond the reach" in str(each.message) for each in caught)


def test_a_lower_peak_that_is_left_out_is_reported():
    """The sign of the effect is lost in its square, so each posterior has a mirror image."""
    rng = np.random.default_rng(0)
    y = (1.5 * rng.normal(size=30))[GROUP] ** 2 + 0.1 * rng.normal(size=300)
    options = {"parameters": ["a ~ (1 | id)"], "start": {"a": 0.5}}
    model = qmix.nlqmm("y ~ a^2 + 0 * t", {"id": GROUP, "t": TIME, "y": y}, **options)
    with pytest.warns(qmix.QmixWarning, match="two distinct values"):
        res = model.fit()
    exact = on_a_grid(res, lambda a, b: (a + b)[None] ** 2)
    assert exact - res.llf == pytest.approx(res.llf_error, rel=0.3)


def test_a_jump_is_named_and_a_bend_is_not():
    rng = np.random.default_rng(0)
    y = rng.normal(size=30)[GROUP] + np.maximum(TIME - 5.5, 0) + 0.4 * rng.normal(size=300)
    data, start = {"id": GROUP, "t": TIME, "y": y}, {"a": 0, "b": 1, "m": 5.2}
    options = {"parameters": ["a ~ (1 | id)", "b + m ~ 1"], "start": start}
    assert qmix.nlqmm("y ~ a + ifelse(t > m, b * (t - m), 0)", data, **options).fit().converged
    data["y"] = y + 3 * (TIME > 5.5)
    with pytest.warns(qmix.QmixWarning) as caught:
        qmix.nlqmm("y ~ a + ifelse(t > m, 3 + b * (t - m), 0)", data, **options).fit()
    assert any("jumps as 'm' changes" in str(each.message) for each in caught)

"""Marginal quantiles, against numerical integration with scipy."""

import numpy as np
import pytest
from scipy import integrate, stats

import qmix

from support import panel_data

DATA = panel_data().eval("o = t / 3")
NEW = {"t": [0.0, 4.0], "x": [1.0, -1.0], "o": [0.0, 5.0]}


def share_under(res, value, curve, law):
    def integrand(b):
        return qmix.ald.cdf(value, res.q, curve(b), res.scale) * law.pdf(b)

    return integrate.fixed_quad(integrand, *law.ppf([1e-8, 1 - 1e-8]), n=4000)[0]


@pytest.mark.parametrize("q", [0.02, 0.5, 0.9])
def test_normal_effects(q):
    res = qmix.lqmm("y ~ t + x + offset(o) + (t | id)", DATA).fit(q)
    for t, value, fixed in zip(
        NEW["t"], res.predict(NEW, level="marginal"), res.predict(NEW), strict=True
    ):
        law = stats.norm(fixed, np.sqrt([1, t] @ res.cov_re.to_numpy() @ [1, t]))
        assert share_under(res, value, lambda b: b, law) == pytest.approx(q, abs=1e-6)


def test_laplace_effects():
    res = qmix.lqmm("y ~ t + x + (1 | id)", DATA, re_dist="laplace").fit(0.9)
    law = stats.laplace(res.predict(NEW)[0], np.sqrt(res.cov_re.iloc[0, 0] / 2))
    value = res.predict(NEW, level="marginal")[0]
    assert share_under(res, value, lambda b: b, law) == pytest.approx(0.9, abs=1e-3)


def test_an_effect_inside_a_curve():
    parameters = ["xmid ~ 1 + (1 | id)", "A + B + scal ~ 1"]
    data = qmix.datasets.simulate_nonlinear(30)
    res = qmix.nlqmm("y ~ SSfpl(t, A, B, xmid, scal)", data, parameters=parameters).fit(0.8)
    low, high, middle, width = res.params[["A", "B", "xmid", "scal"]]
    share = share_under(
        res,
        res.predict({"t": [7.0]}, level="marginal")[0],
        lambda b: low + (high - low) / (1 + np.exp((b - 7) / width)),
        stats.norm(middle, np.sqrt(res.cov_re.iloc[0, 0])),
    )
    assert share == pytest.approx(0.8, abs=1e-3)


def test_a_mixture():
    res = qmix.fmmq("y ~ t + x + (1 | id)", DATA, n_components=3).fit(0.25, n_starts=10)
    centres = res.predict(NEW)[1] + res.locations["Intercept"]
    shares = qmix.alid.cdf(res.predict(NEW, level="marginal")[1], 0.25, res.c, centres, res.scale)
    assert res.masses @ shares == pytest.approx(0.25)


def test_arrays_no_effects_and_the_plot(plt):
    x = np.column_stack([np.ones(len(DATA)), DATA.t])
    res = qmix.LinearQuantileMixed(DATA.y, x, DATA.id, x).fit(0.9)
    np.testing.assert_allclose(
        res.predict(x, level="marginal", exog_re=x), res.predict(level="marginal")
    )
    with pytest.raises(qmix.DataError, match="needs exog_re"):
        res.predict(x, level="marginal")
    plain = qmix.lqmm("y ~ t", DATA).fit(0.9)
    assert plain.predict(level="marginal").equals(plain.predict())
    process = qmix.lqmm("y ~ t + (t | id)", DATA).fit([0.1, 0.9], method="deconvolution")
    line = process.plot_fit(level="marginal").axes[0].lines[1]
    expected = process.predict({"t": line.get_xdata()}, level="marginal")[0.9]
    np.testing.assert_allclose(line.get_ydata(), expected)

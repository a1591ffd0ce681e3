"""The fit reaches the maximum, and reports the true likelihood there."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import qmix

from support import linear_llf, log_density, panel_data

ENTRIES = json.loads(Path(__file__).with_name("maxima.json").read_text())["entries"]
SLOPE = "y ~ t + x + (1 + t | id)"


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda e: f"{e['data']}-{len(e['cov_re'])}-{e['q']}")
@pytest.mark.filterwarnings("ignore:.*runs into that limit")  # A fifth of the pain scores are zero.
def test_reference_maxima(entry, dataset):
    res = qmix.lqmm(entry["formula"], dataset(entry["data"])).fit(entry["q"])
    assert res.converged
    assert res.llf > entry["llf"] - 0.05
    assert res.llf == pytest.approx(linear_llf(res, 101 if len(res.cov_re) > 1 else 2001), abs=0.05)
    assert np.abs((res.params - entry["params"]) / entry["sandwich_se"]).max() < 0.05
    # Ours has a small-sample correction, and the prototypes' Hessians were numerical.
    assert (res.bse / entry["sandwich_se"]).between(0.9, 1.25).all()


# The best values of the same prototypes.
@pytest.mark.parametrize(("q", "best"), [(0.25, -1238.44), (0.5, -1236.47), (0.75, -1261.67)])
def test_three_effects(tlc, q, best):
    tlc["treat"] = (tlc.treatment == "succimer").astype(int)
    formula = "lead ~ treatment * week + treat:I(week ** 2) + (1 + treatment + week | id)"
    res = qmix.lqmm(formula, tlc).fit(q)
    assert res.converged
    assert res.llf > best - 0.3
    text = " ".join(res.notes)
    assert "singular" in text
    assert "does not determine cov(Intercept, treatment[T.succimer]), var(treatment" in text
    errors = res.variance_components.std_error
    assert np.isnan(errors["var(treatment[T.succimer])"])
    assert errors["var(Intercept)"] > 0


@pytest.mark.parametrize("k", [4, 5])
def test_many_effects_agree_with_plain_monte_carlo(k):
    rng, group = np.random.default_rng(k), np.repeat(np.arange(12), 8)
    z = np.column_stack([np.ones(96), rng.standard_normal((96, k - 1))])
    y = (z * rng.standard_normal((12, k))[group] * 0.5).sum(axis=1) + rng.standard_normal(96)
    model = qmix.LinearQuantileMixed(y, z[:, :2], group, z, cov_struct="identity")
    res = model.fit()
    draws = rng.standard_normal((200_000, k)) * np.sqrt(res.cov_re.iloc[0, 0])
    resid = y - z[:, :2] @ res.params.to_numpy()
    expected = sum(
        np.log(np.exp(log_density(resid[at] - draws @ z[at].T, res.scale, 0.5).sum(axis=1)).mean())
        for at in np.arange(96).reshape(12, 8)
    )
    assert res.converged
    assert res.llf == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "covariance", "start"),
    [
        ({"cov_struct": "diagonal"}, lambda v: np.diag(v**2), [1, 0.5]),
        ({"cov_struct": "identity"}, lambda v: np.eye(2) * v[0] ** 2, [1]),
        (
            {"cov_struct": "compound"},
            lambda v: v[0] ** 2 * np.where(np.eye(2), 1, np.tanh(v[1])),
            [1, 0],
        ),
        ({"cov_struct": "diagonal", "re_dist": "laplace"}, lambda v: np.diag(v**2), [1, 0.5]),
    ],
)
def test_each_structure_reaches_the_maximum_that_scipy_finds(options, covariance, start):
    model = qmix.lqmm(SLOPE, panel_data(groups=25), **options)
    res = model.fit(0.3)

    def loss(v):
        return -model.loglike(v[:3], scale=np.exp(v[3]), cov_re=covariance(v[4:]), q=0.3)

    best = optimize.minimize(loss, [1, 0.5, 1, -1, *start], options={"eps": 1e-3, "maxiter": 25})
    assert res.llf == pytest.approx(-best.fun, abs=0.02)
    assert res.llf == pytest.approx(linear_llf(res, 201), abs=0.03)
    assert res.df_modelwc == len(best.x)
    np.testing.assert_allclose(res.cov_re, covariance(best.x[4:]), atol=0.05)


def test_one_laplace_effect():
    res = qmix.lqmm("y ~ t + (1 | id)", panel_data(), re_dist="laplace").fit(0.8)
    assert res.llf == pytest.approx(linear_llf(res, 4001), abs=1e-3)


@pytest.mark.parametrize("formula", [SLOPE, "y ~ t + x + (1 | id)"])
def test_propagation_is_near_the_maximum_and_reports_the_exact_likelihood(formula):
    model = qmix.lqmm(formula, panel_data())
    best, res = model.fit(0.9), model.fit(0.9, method="ep")
    assert 0 < np.abs((res.params - best.params) / best.bse).max() < 0.1
    assert best.llf - 0.3 < res.llf < best.llf + 0.01
    assert res.llf == pytest.approx(linear_llf(res, 201), abs=0.03)
    own = model.loglike(res.params, scale=res.scale, cov_re=res.cov_re, q=0.9, method="ep")
    assert abs(own - res.llf) > 0.05


def test_fixed_grid_gives_the_value_that_lqmm_reports(dataset):
    model = qmix.lqmm("pain ~ treatment * I(time / 30) + (1 | subject)", dataset("labor"))
    # The estimates of the R package lqmm 1.5.8, its reported value, and a brute-force one.
    at = {"params": [16.81919, 0.98064, 12.10298, -10.9124], "scale": 6.084669, "cov_re": 305.611}
    assert model.loglike(**at, method="gauss-hermite", nodes=7) == pytest.approx(-1595.66, abs=0.01)
    assert model.loglike(**at) == pytest.approx(-1601.7, abs=0.05)
    assert model.fit(method="gauss-hermite").mle_retvals["grid_llf"] > -1595.66


@pytest.mark.parametrize("re_dist", ["normal", "laplace"])
def test_fixed_grid_climbs_its_own_objective_and_widens_its_errors(re_dist):
    model = qmix.lqmm("y ~ t + x + (t || id)", panel_data(), re_dist=re_dist)
    best, res = model.fit(), model.fit(method="gauss-hermite", nodes=9)

    def on_grid(fit):
        return model.loglike(
            fit.params, scale=fit.scale, cov_re=fit.cov_re, method="gauss-hermite", nodes=9
        )

    assert res.converged
    assert res.mle_retvals["grid_llf"] == pytest.approx(on_grid(res))
    assert on_grid(res) > on_grid(best)
    assert res.llf == pytest.approx(linear_llf(res, 201), abs=0.03)
    np.testing.assert_allclose(res.bse**2, best.bse**2 + (res.params - best.params) ** 2)


@pytest.mark.parametrize("q", [0.03, 0.5, 0.8])
@pytest.mark.parametrize("kind", ["smooth", "ties", "weights"])
def test_no_bar_term_solves_the_linear_program(q, kind):
    data = panel_data(groups=60).assign(w=lambda d: 1.0 if kind != "weights" else 1 + d.id % 4 / 3)
    if kind == "ties":
        data[["x", "y"]] = data[["x", "y"]].round()
    res = qmix.lqmm("y ~ t + x + arm", data, groups="id", weights="w").fit(q)
    x, w = res.model.exog, data.w.to_numpy() / data.groupby("id").w.first().mean()
    best = optimize.linprog(
        np.r_[np.zeros(5), q * w, (1 - q) * w],
        A_eq=np.hstack([x, np.eye(len(x)), -np.eye(len(x))]),
        b_eq=data.y,
        bounds=[(None, None)] * 5 + [(0, None)] * 2 * len(x),
    )
    assert w @ (res.resid * (q - (res.resid < 0))) == pytest.approx(best.fun, rel=1e-9)
    assert res.llf == pytest.approx(w @ log_density(res.resid, best.fun / w.sum(), q))


def test_an_outlier_does_not_move_plain_quantile_regression():
    data = panel_data()
    top = data.y == data.y.max()
    clean = qmix.lqmm("y ~ t + x", data).fit()
    with pytest.warns(qmix.QmixWarning, match="over a million times"):
        res = qmix.lqmm("y ~ t + x", data.assign(y=data.y.mask(top, 1e12))).fit()
    np.testing.assert_allclose(res.params, clean.params, atol=1e-6)


def test_a_variance_at_zero_is_a_normal_result():
    data = panel_data(slope=0, intercept=0, balanced=True)
    data["y"] = data.t + data.x - data.groupby("id").x.transform("median")
    res, only = (qmix.lqmm(f"y ~ t + ({terms} | id)", data).fit() for terms in ("t", "1"))
    plain = qmix.lqmm("y ~ t", data, groups="id").fit()
    assert only.converged
    assert only.cov_re.iloc[0, 0] == 0
    assert "variance of 'Intercept' is estimated at zero" in " ".join(only.notes)
    np.testing.assert_allclose(only.bse, plain.bse)
    assert only.aic == pytest.approx(plain.aic + 2)
    assert res.llf >= only.llf - 1e-6


def test_a_correlation_at_one_is_a_normal_result(tlc):
    res = qmix.lqmm("lead ~ treatment * week + (1 + week | id)", tlc).fit()
    row = res.variance_components.loc["corr(Intercept, week)"]
    assert res.converged
    assert row.estimate == pytest.approx(1, abs=1e-12)
    assert np.isnan(row.std_error)
    assert "on the boundary" in " ".join(res.notes)


def test_rows_that_no_effect_reaches():
    res = qmix.lqmm("y ~ t + x + (0 + t | id)", panel_data(intercept=0, groups=90)).fit(0.7)
    assert res.converged
    assert res.llf == pytest.approx(linear_llf(res, 2001), abs=1e-3)
    assert (res.bse / res.bootstrap(100).bse).between(0.7, 1.4).all()


@pytest.mark.parametrize("formula", [SLOPE, "y ~ t + (1 | id)", "y ~ t"])
def test_a_fit_that_stops_early_says_so(formula):
    with pytest.warns(ConvergenceWarning, match="limit of 2 iterations. Raise maxiter"):
        res = qmix.lqmm(formula, panel_data()).fit(maxiter=2)
    assert not res.converged
    assert res.mle_retvals["iterations"] == 2
    assert res.notes[0].startswith("The fit did not converge")


def test_starts():
    model = qmix.lqmm(SLOPE, panel_data(groups=120))
    res = model.fit(0.8)
    far = model.fit(0.8, start_params={"x": -20, "t": 30, "Intercept": 100})
    assert far.mle_retvals["trace"].iloc[0, 1:4].tolist() == pytest.approx([100, 30, -20])
    assert far.llf == pytest.approx(res.llf, abs=0.02)
    assert (
        model.fit(0.8, start_params=res).mle_retvals["iterations"] < res.mle_retvals["iterations"]
    )

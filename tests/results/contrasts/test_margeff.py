"""Marginal effects, against marginaleffects, statsmodels and derivatives worked by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import qmix

from trial import given, trial

RIGHT = "arm * x + sex + x:t + I(x**2) + bs(t, knots=[3], lower_bound=-1, upper_bound=9)"
# From avg_slopes(eps=1e-3) of marginaleffects 0.6.0 for Python, on statsmodels' ols and poisson of
# this formula, with the coefficients and the covariance of trial.py in place of their own.
MARGINALEFFECTS = {
    "y": {
        "arm[b - a]": (-0.19362761, 0.20145175),
        "arm[c - a]": (-0.52277922, 0.11191764),
        "sex[m - f]": (-0.13600528, 0.09000003),
        "t": (0.37225787, 0.14087557),
        "x": (0.38012682, 0.36522679),
    },
    "n": {
        "arm[b - a]": (-1.38574257, 1.80062081),
        "arm[c - a]": (-3.51347863, 3.75898488),
        "sex[m - f]": (-0.87817860, 0.98500286),
        "t": (3.12732390, 4.83731526),
        "x": (4.44520077, 8.45347480),
    },
}


@pytest.mark.parametrize("left", MARGINALEFFECTS)
def test_against_marginaleffects(left):
    effects = given(f"{left} ~ {RIGHT}").get_margeff()
    assert list(effects.margeff.index) == list(MARGINALEFFECTS[left])
    estimates, errors = np.transpose(list(MARGINALEFFECTS[left].values()))
    assert_allclose(effects.margeff, estimates, rtol=1e-7)
    assert_allclose(effects.margeff_se, errors, rtol=1e-5)  # Its derivatives are forward ones.


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "dummy": True},
        {"at": "median", "method": "eyex"},
        {"method": "dyex"},
        {"method": "eydx", "dummy": True},
        {"count": True},
    ],
    ids=str,
)
def test_statsmodels_arguments(options):
    formula = "n ~ old + t + visit + x"
    res = given(formula)
    theirs = smf.poisson(formula, trial()).fit(disp=0)
    theirs._results.params = res.params.to_numpy()
    theirs._results.normalized_cov_params = res.cov_params().to_numpy()
    expected = theirs.get_margeff(**options)
    effects = res.get_margeff(**options)
    assert_allclose(effects.margeff, expected.margeff, rtol=1e-6, atol=1e-10)
    assert_allclose(effects.margeff_se, expected.margeff_se, rtol=1e-6, atol=1e-10)
    with np.errstate(invalid="ignore"):  # statsmodels divides an elasticity at zero by its error.
        assert effects.summary_frame().columns[0] == expected.summary_frame().columns[0]


def test_at_the_mean_a_factors_columns_are_at_theirs():
    res = given("n ~ arm + sex + offset(log(x))")
    b = res.params.to_numpy()
    row = res.model.exog.mean(axis=0)
    female = 3 * np.exp(row[:3] @ b[:3])
    effects = res.get_margeff("mean", atexog={"x": 3}).margeff
    assert effects["sex[m - f]"] == pytest.approx(female * np.expm1(b[3]))
    assert "x" not in effects


def test_slopes_at_the_ends_of_a_spline_and_at_jumps():
    # With no inner knot the spline is a cubic, and it refuses values beyond the data.
    res = given("y ~ bs(visit, df=3) + I(t >= 3) + t + log(x) + C(arm, Treatment('b'))")
    data = trial()
    at = data.iloc[[0] * 4].assign(visit=range(4))
    cubic = np.polynomial.Polynomial.fit(at.visit, res.predict(at), 3)
    effects = res.get_margeff()
    assert (data.t == 3).any()
    assert effects.margeff["visit"] == pytest.approx(cubic.deriv()(data.visit).mean())
    assert effects.margeff["t"] == pytest.approx(res.params["t"])
    assert effects.margeff_se["x"] == pytest.approx(res.bse["log(x)"] * (1 / data.x).mean())
    assert effects.margeff["arm[a - b]"] == pytest.approx(res.params.iloc[-2])
    assert "any jump that the formula has in t" in effects.notes[-1]


def test_slopes_that_mean_nothing_are_warned_of():
    res = given("y ~ sqrt(visit) + I(t > 4) + I((x - 2)**2) + x")
    with pytest.warns(qmix.QmixWarning, match="visit is infinite"):
        effects = res.get_margeff(variables=["visit", "x"])
    assert effects.summary_frame().isna().all(axis=1).tolist() == [True, False]
    with pytest.warns(qmix.QmixWarning, match="flat in t"):
        res.get_margeff(variables="t")
    with pytest.warns(qmix.QmixWarning, match="x = 0 is an extrapolation"):
        res.get_margeff("zero", variables="x")
    with pytest.warns(qmix.QmixWarning, match="not positive"):
        res.get_margeff(method="eydx", variables="x")


def test_a_process_after_a_bootstrap():
    data = trial()
    fits = qmix.lqmm("log(y) ~ t", data, groups="id").fit([0.3, 0.7]).bootstrap(20)
    effects = fits.get_margeff(back_transform=True)

    def slope(b):
        return (b.t * np.exp(b.Intercept + b.t * data.t)).mean()

    assert_allclose(effects.margeff.loc["t"], fits.params.apply(slope))
    draws = [res.boot_params.apply(slope, axis=1) for res in fits]
    assert_allclose(effects.margeff_cov, np.cov(draws), rtol=1e-6)
    assert_allclose(effects.margeff_se.loc["t"], np.std(draws, axis=1, ddof=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"t": 1}}, "atexog="),
        ({"atexog": {0: 1}}, "not a variable"),
        ({"atexog": {"t": [1, 2]}}, "one value"),
        ({"method": "eyex", "dummy": True}, "no elasticity"),
        ({"back_transform": True}, "logged response"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qmix.OptionError, match=message):
        given(f"y ~ {RIGHT}").get_margeff(**options)

"""prsquared, share_under, icc and vcomp, against QuantReg and the truth of a design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import qmix

from cases import CASES, NAMES, shown


def design(groups, rows, intercept=1.0, slope=0.0, part=0.0, seed=0):
    """y = x + the group's intercept and slope on x + each third's own effect + N(0, 1) errors."""
    rng = np.random.default_rng(seed)
    n = groups * rows

    def draws(count):  # With exactly their law's spread, so that the truth is the sample's.
        return stats.zscore(rng.standard_normal(count))

    data = pd.DataFrame({"g": np.arange(n) // rows, "third": 3 * np.arange(n) // rows})
    data["x"] = draws(n)
    own = intercept * draws(groups)[data.g] + slope * draws(groups)[data.g] * data.x
    data["y"] = data.x + own + part * draws(3 * groups)[data.third] + draws(n)
    return data.sample(frac=1, random_state=0)


# Three standard errors. The effects' chance covariance with the groups' mean errors gives their
# variance an error of 2 / sqrt(1800) = 0.047, and with the errors' own the icc has one of 0.014.
VARIANCE_ERROR = 0.14
ICC_ERROR = 0.04
DATA = design(300, 6)
MODEL = qmix.lqmm("y ~ x + (1 | g)", DATA)


def test_prsquared_is_quantregs():
    process = qmix.quantreg("y ~ x", DATA).fit([0.1, 0.5, 0.9])
    theirs = [smf.quantreg("y ~ x", DATA).fit(q).prsquared for q in process.q]
    np.testing.assert_allclose(process.prsquared, theirs, atol=1e-5)
    np.testing.assert_allclose(process.share_under, process.q, atol=2 / len(DATA))


def test_weights_and_offsets():
    data = DATA.assign(w=1 + 3 * (DATA.y > 1))
    repeated = qmix.quantreg("y ~ x", data.loc[data.index.repeat(data.w)]).fit(0.7)
    for option in ("weights", "row_weights"):
        res = qmix.quantreg("y ~ x", data, **{option: "w"}).fit(0.7)
        assert res.prsquared == pytest.approx(repeated.prsquared)
        assert res.share_under == pytest.approx(0.7, abs=0.002)
    assert qmix.quantreg("y ~ offset(x)", data).fit(0.7).prsquared == pytest.approx(0, abs=1e-7)


def test_with_effects_the_residuals_are_the_groups():
    res = MODEL.fit()
    assert res.prsquared == pytest.approx(
        1 - res.resid.abs().sum() / (DATA.y - DATA.y.median()).abs().sum()
    )
    assert res.share_under == pytest.approx((res.resid < 0).mean())


def test_icc_is_the_designs():
    assert MODEL.fit().icc == pytest.approx(1 / 2, abs=ICC_ERROR)
    assert MODEL.fit(0.9, method="deconvolution").icc == pytest.approx(1 / 2, abs=ICC_ERROR)
    sloped = qmix.lqmm("y ~ x + (x | g)", design(300, 9, slope=1.0)).fit()
    assert sloped.icc == pytest.approx(2 / 3, abs=ICC_ERROR)
    options = {"parameters": ["a ~ 1 + (1 | g)", "b ~ 1"], "start": {"a": 0.1, "b": 1}}
    assert qmix.nlqmm("y ~ 3 * a + b * x", DATA, **options).fit().icc == pytest.approx(
        0.5, abs=ICC_ERROR
    )
    logged = qmix.glqmm("exp(y) ~ x + (1 | g)", DATA, power=2).fit(method="deconvolution")
    assert logged.icc == pytest.approx(1 / 2, abs=ICC_ERROR)


def test_nested_shares_and_vcomp_are_the_designs():
    data = design(300, 12, part=2**0.5)
    res = qmix.mixedlm("y ~ x", data, "1", {"third": "0 + C(third)"}, groups="g").fit()
    assert res.vcomp == pytest.approx([2], rel=VARIANCE_ERROR)
    assert dict(res.icc_by_factor) == pytest.approx({"g": 1 / 4, "g:third": 2 / 4}, abs=0.03)
    assert res.icc == pytest.approx(3 / 4, abs=ICC_ERROR)
    assert MODEL.fit().vcomp == pytest.approx([1], rel=VARIANCE_ERROR)


@pytest.mark.parametrize("name", ["prsquared", "share_under", "icc", "vcomp"])
def test_a_working_law_in_a_tail_warns(name):
    model = qmix.lqmm("y ~ x + (1 | g)", design(200, 3, intercept=1 / 3))
    process = model.fit([0.5, 0.9], cov_type="none")
    assert process[0.9].measure("icc_by_factor").value.sum() > 0.25  # The truth is 0.1.
    for each in (process, process[0.9]):
        with pytest.warns(qmix.QmixWarning, match=name) as caught:
            getattr(each, name)
        at_median = name == "icc" and each is process  # So small a one is doubted there too.
        assert len(caught) == 1 + at_median and caught[0].filename == __file__
    if name != "icc":
        getattr(process[0.5], name)


def test_a_small_icc_in_small_groups_warns_even_at_the_median():
    model = qmix.lqmm("y ~ x + (1 | g)", design(1500, 2, intercept=0))
    with pytest.warns(qmix.QmixWarning, match="even if the groups do not differ"):
        assert model.fit().icc > 0.1
    assert qmix.lqmm("y ~ x + (1 | g)", design(1500, 2)).fit().icc > 0.4


@pytest.mark.parametrize("name", ["icc", "vcomp"])
def test_effects_that_miss_most_of_the_groups_differences_warn(name):
    data = design(200, 8).assign(y=lambda data: np.exp(data.y - data.x - 1) ** 0.7)
    res = qmix.lqmm("y ~ 1 + (1 | g)", data).fit(method="deconvolution", cov_type="none")
    assert res.cov_re.iloc[0, 0] < data.groupby("g").y.mean().var() / 4
    with pytest.warns(qmix.QmixWarning, match=f"{name} is too small"):
        getattr(res, name)


REFUSED = {
    "censored": {"prsquared"},
    "plain": {"icc", "vcomp"},
    "plain-curve": {"icc", "vcomp"},
    "fmmq": {"prsquared"},
    "class-formula": {"prsquared"},
    "glqmm": {"icc"},
}


@pytest.mark.filterwarnings("ignore:.*(prsquared flatters|share_under is|(icc|vcomp) may be)")
@pytest.mark.parametrize("name", NAMES)
def test_every_model(name):
    process = CASES[name].process
    res = process[0.5]
    for member in ("prsquared", "share_under", "icc", "vcomp"):
        if member in REFUSED.get(name, ()):
            for each in (res, process):
                with pytest.raises(qmix.NotAvailableError):
                    getattr(each, member)
            continue
        np.testing.assert_array_equal(getattr(process, member)[0.5], getattr(res, member))
        assert member == "vcomp" or 0 < getattr(res, member) < 1
    assert res.share_under == pytest.approx(0.5, abs=0.07)
    assert res.summary2().tables[1]["Coef."].equals(shown(res))
    assert "q = 0.7" in process.summary2().as_text()

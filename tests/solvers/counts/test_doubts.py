"""A count fit gives the right answer, or says that it has not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import qmix

from designs import overdispersed, overdispersed_slope

FORMULA = "y ~ x + (1 | id)"
EPILEPSY = qmix.datasets.load("epilepsy")


def panel(seed, groups, rows):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rows)
    return rng, pd.DataFrame({"id": group, "x": rng.random(len(group))})


def fit(data, q=0.5, formula=FORMULA, **options):
    return qmix.glqmm(formula, data, **options).fit(q, cov_type="sandwich")


def drifting(seed):
    """Positive values that rise at each subject's own pace, seen for longer if they rise slowly."""
    rng, data = panel(seed, 200, 14)
    data["x"] = data.groupby("id").cumcount()
    pace = rng.gamma(1, 0.15, 200)[data.id]
    data["y"] = np.exp(rng.normal(size=200)[data.id] + pace * data.x + rng.normal(0, 0.2, 2800))
    return data[(data.x < 2) | (data.y < 15)]


@pytest.mark.parametrize("corr", ["stationary", "exchangeable", "ar1"])
@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")
def test_a_working_correlation_changes_only_the_efficiency(corr):
    data = drifting(0)
    quantiles = [0.1, 0.25, 0.5, 0.9]
    plain = fit(data, quantiles, power=2, corr="independence")
    for res in fit(data, quantiles, power=2, corr=corr):
        other = plain[res.q]
        assert res.converged
        assert (np.abs(res.params - other.params) < 4 * other.bse).all()
        assert abs(res.share_under - res.q) < abs(other.share_under - res.q) + 0.015


@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")
def test_a_fit_that_falls_back_says_so_and_its_replicates_follow(tmp_path):
    data = drifting(0)
    ours = qmix.glqmm(FORMULA, data, power=2).fit(0.9, n_boot=8)
    plain = qmix.glqmm(FORMULA, data, power=2, corr="independence").fit(0.9, n_boot=8)
    pd.testing.assert_frame_equal(ours.tidy(), plain.tidy())
    ours.save(tmp_path / "fit.qmix")
    loaded = qmix.load(tmp_path / "fit.qmix")
    assert "under independence: with corr='stationary'" in " ".join(loaded.notes)
    assert loaded.working_correlation.empty


@pytest.mark.parametrize("two_levels", [False, True])
@pytest.mark.parametrize("q", [0.1, 0.9])
def test_slopes_that_follow_the_mean_are_doubted(two_levels, q):
    data = overdispersed(np.random.default_rng(1), 2.5, groups=400)
    with pytest.warns(qmix.QmixWarning) as caught:
        res = fit(data, q, observation_effects=two_levels)
    said = " ".join(str(each.message) for each in caught)
    assert "coefficient of 'x' is biased towards the mean" in said
    assert ("so it is not their" in said) == two_levels
    assert abs(res.params["x"] - overdispersed_slope(2.5, q)) > res.bse["x"]


@pytest.mark.parametrize("seed", range(3))
def test_sound_fits_raise_no_doubt(seed):
    rng, data = panel(seed, 200, 5)
    data["y"] = rng.poisson(np.exp(2 + data.x / 2) * rng.gamma(4, 1 / 4, 200)[data.id])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kept = fit(data, [0.25, 0.5, 0.9], observation_effects=False)
        fit(overdispersed(rng, 0), [0.1, 0.5, 0.9], observation_effects=False)
    assert all(len(res.working_correlation) == 4 for res in kept)


def compound_poisson(seed, groups, slope):
    """Power 1.5, with dispersions of 0.25, 0.1 and 1."""
    rng, data = panel(seed, groups, 5)
    effects = rng.gamma(rng.gamma(4, 1 / 4, groups)[data.id] / 0.1, 0.1)
    root = np.exp((1 + slope * data.x) / 2)
    return data.assign(y=rng.gamma(rng.poisson(2 * effects * root), root / 2))


def test_levels_that_cannot_be_told_apart_become_one():
    for seed in range(20, 28):
        res = fit(compound_poisson(seed, 100, 1), 0.9, power=1.5)
        assert res.dispersion["residual"] > 0.8
        assert res.share_under == pytest.approx(0.9, abs=0.04)
        assert "so there is one level" in " ".join(res.notes)
    assert (res.bootstrap(4)._fit.uncertainty.replicates.draws[:, -1] == 0).all()


@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")
def test_a_wide_range_of_means_tells_the_levels_apart():
    res = fit(compound_poisson(0, 1000, 6), power=1.5)
    np.testing.assert_allclose(res.dispersion, [0.25, 0.1, 1], rtol=0.2)


def test_the_mean_models_errors_allow_for_overdispersion():
    rng, data = panel(0, 60, 12)
    data["y"] = rng.poisson(30 * rng.gamma(4, 1 / 4, 60)[data.id] * rng.exponential(size=720))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id, "use_correction": False}}
    robust = smf.poisson("y ~ x + C(id)", data).fit(disp=0, **options).bse["x"]
    res = fit(data, 0.7, observation_effects=False, corr="independence")
    assert res.mean_bse["x"] == pytest.approx(robust, rel=0.05)
    assert "variances do not fit" in " ".join(res.notes)
    assert res.bootstrap(60).mean_bse["x"] == pytest.approx(robust, rel=0.25)


@pytest.mark.parametrize(
    ("response", "power", "message"),
    [("I(y / 100)", 1, "has fractions"), ("I(y > 2)", 1, "0 or 1"), ("I(y > 2)", 1.5, "0 or 1")],
)
def test_a_response_that_is_no_count_is_doubted(response, power, message):
    with pytest.warns(qmix.QmixWarning) as caught:
        res = fit(EPILEPSY, 0.8, f"{response} ~ trt + (1 | subject)", power=power)
    assert message in str(caught[0].message)
    assert message in " ".join(res.notes)


@pytest.mark.parametrize("corr", ["exchangeable", "independence"])
def test_tied_times_do_not_matter_where_time_is_not_used(corr):
    options = {"formula": "y ~ trt + (1 | subject)", "corr": corr, "observation_effects": False}
    tied = fit(EPILEPSY.assign(half=EPILEPSY.period // 3), time="half", **options)
    pd.testing.assert_frame_equal(tied.tidy(), fit(EPILEPSY, **options).tidy())


def test_a_quantile_that_is_zero_is_left_out_of_a_list(tmp_path):
    model = qmix.glqmm("y ~ trt + (1 | subject)", EPILEPSY, observation_effects=False)
    with pytest.warns(qmix.QmixWarning, match=r"q=0\.05 is left out.*are zero"):
        model.fit([0.05, 0.5, 0.75], cov_type="sandwich").save(tmp_path / "fit.qmix")
    process = qmix.load(tmp_path / "fit.qmix")
    assert list(process.q) == [0.5, 0.75]
    assert list(process.missing) == [0.05]
    assert "q=0.05 is left out" in process.summary().as_text()
    with pytest.raises(KeyError, match="are zero"):
        process[0.05]
    with pytest.raises(qmix.DataError, match=r"at least q=0\.06"):
        model.fit([0.05, 0.06])


@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")
def test_a_replicate_that_fails_at_one_quantile_serves_the_others():
    model = qmix.glqmm("y ~ 1 + (1 | subject)", EPILEPSY, observation_effects=False)
    low, middle = model.fit([0.11, 0.5], n_boot=20)
    assert low.boot_params.isna().any(axis=None)
    assert middle.boot_params.notna().all(axis=None)


def test_row_effects_of_no_variance_give_the_errors_of_one_level():
    rng, data = panel(0, 100, 5)
    data["y"] = rng.binomial(40, rng.beta(4, 4, 100)[data.id])  # Less spread than Poisson's.
    two = fit(data)
    assert two.dispersion["observation"] == 0
    np.testing.assert_allclose(two.bse, fit(data, observation_effects=False).bse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::qmix.QmixWarning")
def test_frequencies_give_the_bias_that_repeated_subjects_do():
    data = overdispersed(np.random.default_rng(0), 2.5, groups=20).assign(w=lambda d: 3 + d.id % 4)
    repeated = data.loc[data.index.repeat(data.w)]
    repeated = repeated.assign(id=10 * repeated.id + repeated.groupby(level=0).cumcount())
    expected = fit(repeated, 0.1).mle_retvals["slope_bias"]
    assert expected.any()
    np.testing.assert_allclose(
        fit(data, 0.1, weights="w").mle_retvals["slope_bias"], expected, 1e-3
    )


def test_a_level_that_one_subject_has_is_doubted():
    data = EPILEPSY.assign(trt=EPILEPSY.trt.mask(EPILEPSY.index == 0, "placebo."))
    with pytest.warns(qmix.QmixWarning, match=r"'trt\[T.placebo.\]' rests on a single group"):
        fit(data, formula="y ~ trt + (1 | subject)", observation_effects=False)

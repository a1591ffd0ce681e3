"""Default errors are of a kind that can be trusted, and variances are not made up in silence."""

import numpy as np
import pandas as pd
import pytest

import qmix


def panel(seed, groups, rows, between=1.0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rows)
    data = pd.DataFrame({"id": group, "arm": group % 2, "t": np.tile(np.arange(rows), groups)})
    data["x"] = rng.random(len(group))
    return data.assign(y=between * rng.normal(size=groups)[group] + rng.normal(size=len(group)))


@pytest.mark.slow
def test_a_mixture_resamples_for_a_covariate_of_the_groups():
    models = [
        qmix.fmmq("y ~ arm + x + (1 | id)", panel(seed, 30, 10, 1.5), n_components=3)
        for seed in range(8)
    ]
    fits = [model.fit(n_starts=20) for model in models[:2]]
    assert all("would not do, since 'arm' differs" in " ".join(fit.notes) for fit in fits)
    # The arms' difference of means has this error, and no estimate does better under normal laws.
    least = np.sqrt((1.5**2 + 1 / 10) * 4 / 30)
    assert np.mean([fit.bse["arm"] for fit in fits]) > 0.9 * least
    asked = [model.fit(n_starts=20, cov_type="sandwich") for model in models]
    assert np.median([fit.bse["arm"] for fit in asked]) < 0.7 * least
    assert all("several times too small" in " ".join(fit.notes) for fit in asked)


def test_a_mixture_keeps_the_sandwich_where_it_holds():
    res = qmix.fmmq("y ~ t + x + (1 | id)", panel(0, 150, 4)).fit(n_starts=10)
    assert res.cov_type == "sandwich"
    assert "bootstrap" not in " ".join(res.notes)
    one = qmix.fmmq("y ~ arm + (1 | id)", panel(0, 30, 4), n_components=1)
    assert one.fit().cov_type == "sandwich"
    assert len(one.fit(n_boot=5).boot_params) == 5


def test_a_tail_that_rests_on_one_group_is_resampled(tmp_path):
    data = panel(2, 16, 11, 8).assign(arm=lambda d: 1 * (d.id % 4 == 0))
    model = qmix.lqmm("y ~ arm * t + (1 | id)", data)
    process = model.fit([0.5, 0.95])
    assert [fit.cov_type for fit in process] == ["sandwich", "bootstrap"]
    assert "sandwich, bootstrap" in process.summary().as_text()
    assert "one group holds most of the information" in " ".join(process[0.95].notes)
    assert model.fit(0.95, cov_type="sandwich").cov_type == "sandwich"
    process.save(tmp_path / "fit.qmix")
    assert 0 < qmix.load(tmp_path / "fit.qmix").test_equality("t").pvalue < 1


@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.parametrize("rows", [5, 60])
def test_a_variance_among_independent_rows_is_doubted(q, rows):
    data = panel(1, 100, rows, between=0)
    mixed = qmix.lqmm("y ~ x + (1 | id)", data).fit(q)
    plain = qmix.lqmm("y ~ x", data).fit(q)
    assert mixed.cov_re.iloc[0, 0] > 0
    assert "variance may well be zero" in " ".join(mixed.notes)
    with pytest.warns(qmix.QmixWarning, match="gains by (any )?random effect"):
        qmix.compare(mixed, plain)


@pytest.mark.parametrize("kind", ["level", "slope", "spread"])
def test_groups_that_differ_are_not_doubted(kind):
    data = panel(0, 100, 20, between=0)
    own = np.random.default_rng(1).normal(size=100)[data.id]
    data["t"] -= data.t.mean()
    y = {"level": data.y + own / 3, "slope": data.y + own * data.t / 10}
    data["y"] = y.get(kind, data.y * np.exp(own / 2))
    res = qmix.lqmm(f"y ~ t + ({'t' if kind == 'slope' else 1} | id)", data).fit(0.9)
    assert "may well be zero" not in " ".join(res.notes)


def test_criteria_in_a_tail_come_with_a_warning():
    data = panel(0, 60, 4)
    models = [qmix.lqmm(f"y ~ x + ({z} | id)", data) for z in ("1", "t")]
    fits = [model.fit(0.9) for model in models]
    assert "AIC and BIC favour random effects" in " ".join(fits[0].notes)
    with pytest.warns(qmix.QmixWarning, match="Do not choose by these criteria"):
        qmix.compare(*fits)
    qmix.compare(*(model.fit(0.5) for model in models))
    qmix.compare(*(model.fit(0.9, method="deconvolution", cov_type="none") for model in models))


@pytest.mark.parametrize(("make", "ours"), [(qmix.lqmm, "sandwich"), (qmix.fmqr, "bootstrap")])
@pytest.mark.parametrize("theirs", ["cluster", "HC1"])
def test_statsmodels_names_for_robust_errors_get_ours(make, ours, theirs):
    with pytest.raises(qmix.OptionError, match=f"write cov_type='{ours}'.*clustered"):
        make("y ~ x + (1 | id)", panel(0, 10, 3)).fit(cov_type=theirs)


def test_a_mixture_says_that_it_sits_on_a_pile():
    data = panel(0, 60, 5).assign(y=lambda d: (d.y + 1).clip(0))
    with pytest.warns(qmix.QmixWarning, match="runs into that limit"):
        qmix.fmqr("y ~ x + (1 | id)", data).fit(0.1, cov_type="none", n_starts=10)


def test_deconvolution_says_when_its_effects_leave_groups_apart():
    data = panel(0, 150, 8, between=1.5).assign(y=lambda d: d.y / 2)
    for response, doubted in [("y", False), ("exp(y)", True)]:
        model = qmix.lqmm(f"{response} ~ x + (1 | id)", data)
        notes = model.fit(0.9, method="deconvolution", cov_type="none").notes
        assert ("differ by much more than their effects" in " ".join(notes)) == doubted


def test_a_median_that_misses_its_share_says_so():
    data = panel(0, 300, 4, between=6).assign(y=lambda d: np.exp(d.y / 3 + d.x))
    options = {"parameters": ["a ~ 1 + (1 | id)", "b ~ 1"], "start": {"a": 0, "b": 1}}
    for formula, doubted in [("log(y) ~ a + b * x", False), ("y ~ exp(a + b * x)", True)]:
        res = qmix.nlqmm(formula, data, **options).fit()
        assert (abs((res.resid < 0).mean() - 0.5) > 0.07) == doubted
        assert ("so the model does not suit them" in " ".join(res.notes)) == doubted

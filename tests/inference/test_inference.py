"""Tests, grids and predictions: are their answers right, and their intervals honest?"""

import io

import numpy as np
import pandas as pd
import pytest

import qmix

from support import panel_data

DATA = panel_data()
RES = qmix.lqmm("y ~ t + x + arm + (1 + t | id)", DATA).fit()


@pytest.mark.slow
def test_equality_holds_its_level_and_finds_a_spread_that_grows():
    def pvalue(seed, growth):
        rng, group = np.random.default_rng(seed), np.repeat(np.arange(60), 6)
        x = np.column_stack([np.ones(360), rng.random(360)])
        y = (
            x[:, 1]
            + rng.standard_normal(60)[group]
            + (1 + growth * x[:, 1]) * rng.standard_normal(360)
        )
        return (
            qmix.LinearQuantileMixed(y, x, group).fit([0.25, 0.5, 0.75]).test_equality("x1").pvalue
        )

    assert 0.03 <= np.mean([pvalue(seed, 0) < 0.1 for seed in range(150)]) <= 0.17
    assert np.mean([pvalue(seed, 4) < 0.1 for seed in range(20)]) > 0.7


def test_crossing_is_warned_of_and_can_be_sorted_away():
    data = DATA.assign(y=DATA.x * (DATA.t + 0.3))
    process, new = qmix.lqmm("y ~ t", data).fit([0.1, 0.9]), pd.DataFrame({"t": [2, -30]})
    with pytest.warns(qmix.CrossingWarning, match=r"1 of 2 rows \(index 1\)"):
        raw = process.predict(new)
    np.testing.assert_array_equal(process.predict(new, rearrange=True), np.sort(raw, axis=1))


def test_a_grid_from_arange_has_round_columns():
    process = qmix.lqmm("y ~ t + (1 | id)", DATA).fit(np.arange(0.1, 0.95, 0.1))
    assert list(process.params) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def test_joint_tests_do_not_depend_on_units():
    scaled = qmix.lqmm("y ~ t + x + arm + (1 + t | id)", DATA.assign(x=DATA.x * 1e9)).fit()
    assert scaled.f_test("t = 0, x = 0").fvalue == pytest.approx(RES.f_test("t = 0, x = 0").fvalue)


@pytest.mark.parametrize("term", ["C(arm, Sum)", "C(arm, Treatment('b'))", "0 + arm"])
def test_pairwise_comparisons_do_not_depend_on_the_coding(term):
    res = qmix.lqmm(f"y ~ t + x + {term} + (1 + t | id)", DATA).fit()
    ours, theirs = res.t_test_pairwise(term.removeprefix("0 + ")), RES.t_test_pairwise("arm")
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame, atol=5e-3)


def test_contrasts_are_read_by_their_labels():
    assert RES.t_test(pd.Series({"x": 1, "t": -1})).effect == RES.t_test("x = t").effect
    assert RES.f_test(pd.DataFrame({"x": [1, 0], "t": [0, 1]})).fvalue == pytest.approx(
        RES.f_test("x, t").fvalue
    )
    assert RES.cov_params(column="x") == RES.cov_params().loc["x", "x"]


def test_a_fixed_prediction_is_a_contrast():
    frame = RES.get_prediction({"t": 2, "x": 0.5, "arm": "b"}).summary_frame(0.1)
    test = RES.t_test("Intercept + 2 * t + 0.5 * x + arm[T.b] = 0")
    np.testing.assert_allclose(frame.iloc[0], np.r_[test.effect, test.sd[0], test.conf_int(0.1)[0]])


def test_group_intervals_cover_each_groups_true_quantile():
    covered = []
    for seed in range(60):
        rng, group = np.random.default_rng(seed), np.repeat(np.arange(12), 20)
        x = np.column_stack([np.ones(240), rng.standard_normal(240)])
        truth = x[:, 1] + 3 * rng.standard_normal(12)[group]
        y = truth + qmix.ald.rvs(0.5, scale=0.4, size=240, random_state=rng)
        frame = (
            qmix.LinearQuantileMixed(y, x, group)
            .fit()
            .get_prediction(level="group")
            .summary_frame()
        )
        covered.append((frame.ci_lower < truth) & (truth < frame.ci_upper))
    assert 0.93 < np.mean(covered) < 0.985


def test_new_effects_have_the_fitted_covariance():
    draws = np.array([RES.simulate(seed) - RES.predict() for seed in range(300)])
    first, later = (draws[:, DATA.t == t].ravel() for t in (0, 2))
    assert np.mean(first * later) == pytest.approx(RES.cov_re.iloc[0] @ [1, 2], abs=0.12)


def test_new_data_that_would_mislead():
    new = DATA.iloc[:3]
    with pytest.raises(qmix.DataError, match="differs from a group of the fit only by its type"):
        RES.predict(new.astype({"id": str}), level="group")
    with pytest.raises(qmix.DataError, match="leading zeros: 3"):
        RES.predict(new.assign(id="003"), level="group")
    with pytest.raises(qmix.DataError, match="t holds text"):
        RES.predict(new.astype({"t": str}))
    with pytest.warns(qmix.QmixWarning, match="do not give the groups"):
        assert RES.predict(new.drop(columns="id"), level="group").equals(RES.predict(new))
    moving = qmix.lqmm("y ~ I(x - x.mean())", DATA).fit()
    with pytest.raises(qmix.FormulaError, match="depends on the other rows"):
        moving.predict(new)


def test_numbers_as_categories_in_new_data():
    res = qmix.lqmm("y ~ C(t) + (1 | id)", DATA.astype({"t": int})).fit()
    assert res.predict({"t": [3.0, np.nan]})[0] == pytest.approx(
        res.params[["Intercept", "C(t)[T.3]"]].sum()
    )
    with pytest.raises(qmix.DataError, match=r"C\(t\) has the level 2\.5"):
        res.predict({"t": [2.5]})


def test_a_spreadsheet_will_not_run_a_label():
    model = qmix.LinearQuantileMixed(-DATA.y, pd.DataFrame({"=1+1": 1.0, "-x": DATA.x}), DATA.id)
    table = pd.read_csv(io.StringIO(model.fit().summary().tables[1].as_csv()), index_col=0)
    assert list(table.index) == ["'=1+1", "'-x"]
    assert (table.coef < 0).all()

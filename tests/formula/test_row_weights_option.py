"""What row_weights= takes, how it is scaled, and all that follows it through a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import qmix

from support import panel_data

DATA = panel_data(groups=40).assign(
    v=lambda d: np.random.default_rng(1).uniform(1, 3, len(d)), site=lambda d: d.id // 2
)
MIXED = "y ~ t + x + (1 | id)"
CURVE = {"parameters": ["a ~ 1 + (1 | id)", "b ~ 1"], "start": {"a": 1, "b": 0.1}}


def plain(data=DATA, **options):
    return qmix.lqmm("y ~ t + x", data, groups="id", **{"row_weights": "v"} | options)


def oversampled(groups, rows):
    """Draw y = x + b + e, with positive errors three times as likely as in the population."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), rows)
    positive = rng.random(len(group)) < 0.75
    errors = np.abs(rng.standard_normal(len(group))) * np.where(positive, 1, -1)
    x = rng.standard_normal(len(group))
    y = x + 0.3 * rng.standard_normal(groups)[group] + errors
    return pd.DataFrame({"id": group, "x": x, "y": y, "v": np.where(positive, 1.0, 3.0)})


def test_the_scale():
    one = plain().sample.row_weights
    np.testing.assert_allclose(one, DATA.v / DATA.v.mean())
    np.testing.assert_allclose(plain(row_weights=1e300 * DATA.v).sample.row_weights, one)
    within = DATA.v / DATA.groupby("id").v.transform("mean")
    for formula in (MIXED, "y ~ t + (1 | site/id)"):
        model = qmix.lqmm(formula, DATA, row_weights=DATA.v * (1 + DATA.id))
        np.testing.assert_allclose(model.rows.restore(model.sample.row_weights), within)


def test_arrays_and_shuffled_rows_give_the_same_fit():
    res = qmix.lqmm(MIXED, DATA, row_weights="v").fit()
    data = DATA.sample(frac=1, random_state=0)
    exog = data[["t", "x"]].assign(Intercept=1.0)[res.params.index]
    other = qmix.LinearQuantileMixed(data.y, exog, data.id, row_weights=data.v).fit()
    np.testing.assert_allclose([other.params, other.bse], [res.params, res.bse], rtol=1e-4)
    assert len(qmix.compare(res, other)) == 2
    with pytest.raises(qmix.DataError, match="weights differ"):
        qmix.compare(res, qmix.lqmm(MIXED, DATA).fit())
    assert "Row Weights" in str(res.summary())
    assert any("mean of one in each group of id" in note for note in res.notes)


def test_zero_and_missing_weights_leave_their_rows_out():
    data = DATA.assign(v=DATA.v.mask(DATA.index == 3).mask(DATA.index < 2, 0))
    layout = plain(data).design.layout
    assert (layout.n_rows, layout.n_dropped) == (len(DATA) - 3, 1)
    with pytest.raises(qmix.DataError, match=r"missing in v \(1\)"):
        plain(data, missing="raise")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (DATA.v.mask(DATA.index == 3, -1), "not negative"),
        (DATA.v.mask(DATA.index == 3, np.inf), "must be finite"),
        (DATA.v.mask(DATA.index == 3, 1e-200), "too wide a range"),
        (DATA.arm, "row_weights"),
        (0 * DATA.v, "positive weight"),
        (np.ones(3), "row_weights"),
        (1 + DATA.id, "goes in weights="),
    ],
)
def test_bad_weights(values, message):
    with pytest.raises(qmix.DataError, match=message):
        qmix.lqmm(MIXED, DATA, row_weights=values)


@pytest.mark.parametrize(
    ("make", "formula", "options", "method"),
    [
        (qmix.lqmm, MIXED, {}, "saem"),
        (qmix.lqmm, MIXED, {}, "mcem"),
        (qmix.lqmm, "y ~ t + (1 | site/id)", {}, "deconvolution"),
        (qmix.nlqmm, "y ~ a * exp(b * t)", CURVE, "laplace"),
        (qmix.nlqmm, "y ~ a * exp(b * t)", CURVE, "saem"),
        (qmix.nlqmm, "y ~ a * exp(b * t)", CURVE, "deconvolution"),
        (qmix.glqmm, "I(np.round(abs(y))) ~ t + (1 | id)", {}, "gee"),
        (qmix.fmqr, MIXED, {}, None),
        (qmix.fmmq, "y ~ t", {}, None),
    ],
)
def test_methods_that_refuse(make, formula, options, method):
    with pytest.raises(qmix.OptionError, match="cannot honour row_weights="):
        make(formula, DATA, row_weights="v", **options).fit(**{"method": method} if method else {})


def test_other_refusals():
    for cov_type in ("louis", "oakes", "empirical"):
        with pytest.raises(qmix.OptionError, match="needs a true likelihood"):
            qmix.lqmm(MIXED, DATA, row_weights="v").fit(cov_type=cov_type)
    with pytest.raises(qmix.DataError, match="crossed factors"):
        qmix.lqmm("y ~ x + (1 | id) + (1 | t)", DATA, row_weights="v")
    with pytest.raises(qmix.DataError, match="has no table"):
        qmix.LinearQuantileMixed(DATA.y, DATA.x, row_weights="v")


def test_a_few_huge_weights():
    with pytest.warns(qmix.QmixWarning, match="A few huge row weights"):
        plain(row_weights=DATA.v.mask(DATA.index == 3, 60)).fit()


def test_small_groups_warn_in_a_tail_and_under_deconvolution():
    model = qmix.lqmm(MIXED, DATA, row_weights="v")
    with pytest.warns(qmix.QmixWarning, match="too few for a quantile this far"):
        model.fit(0.1, cov_type="none")
    with pytest.warns(qmix.QmixWarning, match="too few for deconvolution"):
        model.fit(method="deconvolution", cov_type="none")


def test_dropout():
    rng = np.random.default_rng(0)
    excess = rng.standard_normal((3000, 1)) + rng.standard_normal((3000, 4))
    stay = np.column_stack([np.ones(3000), special.expit(1.5 - 0.6 * excess[:, :-1])])
    seen = (rng.random(stay.shape) < stay).cumprod(axis=1) == 1
    ids, t = np.nonzero(seen)
    data = pd.DataFrame({"id": ids, "t": t, "y": excess[seen], "v": 1 / stay.cumprod(1)[seen]})
    # By design, time has no slope.
    assert qmix.lqmm("y ~ t", data, groups="id").fit().tvalues["t"] < -4
    assert abs(qmix.lqmm("y ~ t", data, groups="id", row_weights="v").fit().tvalues["t"]) < 2
    with pytest.warns(qmix.QmixWarning, match="look like weights for dropout"):
        qmix.lqmm("y ~ t + (1 | id)", data[data.id < 200][::-1], row_weights="v").fit()


def test_checks_and_forecasts_are_of_the_weighted_population():
    """Unweighted, only a third of these rows lie under the median, and each check would say so."""
    data = oversampled(100, 30).sample(frac=1, random_state=0)
    model = qmix.lqmm("y ~ x + (1 | id)", data, row_weights="v")
    res = model.fit()
    new = pd.DataFrame({"x": [0.0], "id": [-1]})
    assert not any("lie under" in note for note in res.notes)
    assert res.predict(new, level="marginal").item() == pytest.approx(0, abs=0.12)
    expected = stats.norm.ppf([0.1, 0.5], scale=np.hypot(1, 0.3))  # From the design.
    np.testing.assert_allclose(res.forecast(new, q=[0.1, 0.5]).iloc[0], expected, atol=0.12)
    scores = model.cross_validate(0.5).iloc[0]
    assert scores.share_under == pytest.approx(0.5, abs=0.02)
    assert scores.loss == pytest.approx(np.hypot(1, 0.3) * stats.norm.pdf(0), rel=0.05)
    assert scores.loss_ratio == pytest.approx(1, abs=0.02)


def test_the_test_of_slopes_refits_with_the_weights():
    found = qmix.lqmm("y ~ x + (1 | id)", DATA, row_weights="v").fit().test_within_between()
    split = qmix.lqmm("y ~ within(x, id) + between(x, id) + (1 | id)", DATA, row_weights="v").fit()
    np.testing.assert_allclose(found.loc["x", ["within", "between"]], split.params[1:], rtol=1e-3)


def test_parts_of_a_sample_keep_their_rows_weights():
    sample = plain().sample
    by_response = dict(zip(sample.y, sample.row_weights, strict=True))
    drawn = sample.reweighted(np.arange(sample.n_groups) % 3)
    for part in (sample.part(range(3, 9)), sample.thinned(100), drawn):
        assert part.row_weights.tolist() == [by_response[y] for y in part.y]

"""The test of slopes within and between groups, and the summary's note on them.

In the design, y has the slope 1 on x within groups, and 1 + gap between them.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import qmix
from qmix.core.sample import Sample
from qmix.errors import NotAvailableError, QmixWarning
from qmix.inference.slope_screen import differing_slopes
from qmix.inference.slopes import Grouped


def panel(gap=1.0, groups=80, seed=0, balanced=True):
    rng = np.random.default_rng(seed)
    sizes = np.full(groups, 5) if balanced else rng.integers(2, 9, groups)
    group = np.repeat(np.arange(groups), sizes)
    data = pd.DataFrame({"id": group, "site": group // 4, "arm": group % 2})
    data["t"] = data.groupby("id").cumcount()
    data["item"] = rng.integers(8, size=len(data))
    data["x"] = rng.normal(size=groups)[group] + rng.normal(size=len(data))
    data["m"] = data.groupby("id").x.transform("mean")
    noise = 0.7 * rng.normal(size=groups)[group] + rng.normal(size=len(data))
    return data.assign(y=data.x + gap * data.m + 0.3 * data.t + data.arm + noise)


DATA = panel()


def fit(terms="x + t + arm", data=DATA, bars="(1 | id)", q=0.5, **options):
    return qmix.lqmm(f"y ~ {terms} + {bars}", data).fit(q, **options)


def note_of(res):
    return next((note for note in res.notes if "within and between" in note), None)


def assert_as_by_hand(table, by_hand, x="x", m="m", rtol=1e-3):
    """Compare with a fit to which pandas' group means were added."""
    row = table.loc[x]
    beta = by_hand.params
    expected = [beta[x], beta[x] + beta[m], -beta[m], by_hand.bse[m]]
    assert_allclose(row[["within", "between", "difference", "std_error"]], expected, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bars", "options"),
    [
        ("(1 | id)", {}),
        ("(1 | id)", {"q": 0.7, "method": "ep"}),
        ("(1 | id)", {"method": "gauss-hermite", "nodes": 5}),
        ("(1 | id)", {"method": "saem", "seed": 3, "tol": 0.05}),
        ("(1 | id)", {"method": "deconvolution"}),
        ("(1 | id)", {"cov_type": "bootstrap", "n_boot": 8, "seed": 2}),
        ("(1 + x | id)", {}),
        ("(1 | site/id)", {}),
        ("(1 | item) + (1 | id)", {}),
    ],
)
def test_it_is_the_fit_with_the_means_added(bars, options):
    table = fit("x + t * arm", bars=bars, **options).test_within_between()
    assert list(table.index) == ["x"]  # Time has the same mean in every group of an arm.
    assert_as_by_hand(table, fit("x + t * arm + m", bars=bars, **options))
    assert_allclose(table.loc["x", ["within", "between"]], [1, 2], atol=0.3)
    assert table.p_value["x"] < 1e-3


@pytest.mark.slow
def test_mixtures_counts_and_curves_are_tested_too():
    data = DATA.assign(n=np.random.default_rng(0).poisson(np.exp(2 + DATA.y / 5)))

    def curve(terms):
        parameters = [f"a ~ {terms} + (1 | id)", "b ~ arm"]
        return qmix.nlqmm(
            "y ~ a + exp(b * t)", data, parameters=parameters, start={"a": 0, "b": 0.2}
        )

    assert_as_by_hand(
        curve("x").fit().test_within_between(), curve("x + m").fit(), "a_x", "a_m", 0.02
    )
    with pytest.raises(NotAvailableError, match="variable of the curve itself"):
        curve("arm").fit().test_within_between()
    for make, y, options in [
        (qmix.fmqr, "y", {"n_starts": 5}),
        (qmix.fmmq, "y", {"n_starts": 5}),
        (qmix.glqmm, "n", {"density_weights": True}),
    ]:
        plain, by_hand = (
            make(f"{y} ~ {terms} + (1 | id)", data).fit(n_boot=6, **options)
            for terms in ("x + t", "x + t + m")
        )
        assert_as_by_hand(plain.test_within_between(), by_hand)
        assert note_of(plain) and not note_of(by_hand)


@pytest.mark.parametrize(
    "terms",
    ["within(x, id) + between(x, id)", "x + between(x, id)", "within(x, id) + x"],
)
def test_a_formula_that_splits_x_gets_the_same_table_and_no_note(terms, monkeypatch):
    expected = fit().test_within_between()
    res = fit(f"{terms} + t + arm")
    monkeypatch.delattr(qmix.LinearQuantileMixed, "fit")  # It is only a contrast.
    pd.testing.assert_frame_equal(res.test_within_between(), expected, rtol=1e-2, atol=1e-6)
    assert note_of(res) is None


def test_split_and_plain_covariates_may_be_mixed():
    data = panel(balanced=False).assign(job=lambda d: np.where(d.item > 4, "it's (a)", "b"))
    table = fit("within(job, id) + between(job, id) + x + t", data).test_within_between()
    assert list(table.index) == ["job[T.it's (a)]", "x", "t"]
    expected = fit("job + x + t", data).test_within_between()
    pd.testing.assert_frame_equal(table, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("cov_type", ["louis", "none"])
def test_the_errors_are_robust_whatever_the_fits_were(cov_type):
    res = fit("within(x, id) + between(x, id) + t + arm", cov_type=cov_type)
    assert_as_by_hand(res.test_within_between(), fit("x + t + arm + m"))
    by_hand = fit("x + t + arm + m", cov_type="bootstrap", n_boot=5)
    assert_as_by_hand(res.test_within_between(n_boot=5), by_hand, rtol=0.02)


def test_a_process_has_a_block_for_each_quantile(tmp_path):
    process = fit(q=[0.3, 0.7])
    process.save(tmp_path / "fit")
    table = qmix.load(tmp_path / "fit").test_within_between()
    assert list(table.index) == [(0.3, "x"), (0.7, "x")]
    assert_as_by_hand(table.loc[0.7], fit("x + t + arm + m", q=0.7))
    assert process.summary().as_text().count("test_within_between()") == 1
    process.save(tmp_path / "fit", remove_data=True)
    assert note_of(qmix.load(tmp_path / "fit")[0.3])
    with pytest.raises(NotAvailableError, match="needs the data"):
        qmix.load(tmp_path / "fit").test_within_between()


def test_another_factor_may_be_named_or_be_that_of_the_formula():
    data = DATA.assign(s=DATA.groupby("site").x.transform("mean"))
    by_hand = fit("x + s", data, "(1 | site/id)")
    res = fit("x", data, "(1 | site/id)")
    assert_as_by_hand(res.test_within_between(group="site"), by_hand, m="s")
    split = fit("within(x, site) + between(x, site)", data, "(1 | site/id)")
    assert_as_by_hand(split.test_within_between(), by_hand, m="s")
    assert "within(x, site, id)" in note_of(res)
    with pytest.raises(qmix.OptionError, match="no factor 'item'"):
        res.test_within_between(group="item")


def test_frequency_weights_act_as_repeated_groups():
    data = DATA.assign(w=1 + DATA.id % 3)
    copies = pd.concat(
        [data[data.w > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(3)]
    )
    weighted = qmix.lqmm("y ~ x + (1 | id)", data, weights="w").fit()
    repeated = fit("x", copies)
    assert_allclose(weighted.test_within_between(), repeated.test_within_between(), 0.01, 1e-9)
    assert note_of(weighted).split(":")[0] == note_of(repeated).split(":")[0]


def test_dropout_that_depends_on_the_level_shows_in_time():
    data = panel(gap=0, groups=200)
    high = data.groupby("id").y.transform("mean") - data.m - data.arm > 0.6
    res = fit(data=data[~high | (data.t < 3)])
    table = res.test_within_between()
    assert table.p_value["t"] < 1e-6 and table.between["t"] < 0 < table.within["t"]
    assert "t has about" in note_of(res) and "x has" not in note_of(res)


def test_slopes_that_cannot_be_told_apart_are_nan_with_the_reason():
    data = panel(balanced=False).assign(age=lambda d: d.t + d.id % 7)
    with pytest.warns(QmixWarning, match="'t', 'age' is collinear"):
        table = fit("x + t + age", data).test_within_between()
    assert table.loc[["t", "age"]].isna().all(axis=None)
    data["mean_t"] = data.groupby("id").t.transform("mean")
    assert_as_by_hand(table, fit("x + t + age + m + mean_t", data))
    with pytest.warns(QmixWarning, match="'t' owes .* a single group"):
        table = fit(data=DATA[:-1]).test_within_between()
    assert table.p_value.isna().to_dict() == {"x": False, "t": True}


def test_nothing_to_test_is_refused_with_the_reason():
    with pytest.raises(NotAvailableError, match="balanced panel"):
        fit("t * arm").test_within_between()
    with pytest.raises(NotAvailableError, match="single group"):
        fit("t", DATA[:-1]).test_within_between()
    with pytest.raises(NotAvailableError, match="no groups"):
        qmix.lqmm("y ~ x", DATA).fit().test_within_between()


def test_a_model_of_arrays_is_tested_and_noted():
    res = qmix.LinearQuantileMixed(DATA.y, DATA[["x"]].assign(const=1.0), DATA.id).fit()
    assert_as_by_hand(res.test_within_between(), fit("x + m"))
    assert "add the group means to exog" in note_of(res)


@pytest.mark.slow
def test_it_holds_its_level():
    pvalues = np.array(
        [
            fit("x + t", panel(0, 50, seed, balanced=False), method="ep", cov_type="none")
            .test_within_between()
            .p_value
            for seed in range(60)
        ]
    )
    # Of 120 uniform values, these bounds hold in 99% of samples.
    assert (pvalues < 0.05).sum() <= 12 and 0.43 < pvalues.mean() < 0.57


def screened(data, log_link=False):
    x = np.column_stack([np.ones(len(data)), data.x, data.t])
    offsets = np.r_[0, data.groupby("id").size().cumsum()]
    sample = Sample(data.y.to_numpy(float), x, x[:, :1], offsets, np.ones(len(offsets) - 1))
    return differing_slopes(Grouped.of(sample, None, False), log_link, np.eye(1))


def test_the_note_gives_the_slopes_of_least_squares():
    params = smf.ols("y ~ x + m + t + arm", DATA).fit().params
    note = note_of(fit())
    assert f"x has about {params.x:.3g} within and {params.x + params.m:.3g} between" in note
    assert "within(x, id) + between(x, id)" in note


def test_the_slopes_of_counts_are_on_the_log_scale():
    data = panel(groups=1500)
    rng = np.random.default_rng(0)
    mean = np.exp(0.3 * (data.x + data.m)) * rng.gamma(3, 1 / 3, 1500)[data.id]
    (found,) = screened(data.assign(y=rng.poisson(mean)), log_link=True)
    assert_allclose([found.within, found.between], [0.3, 0.6], atol=0.05)


def test_the_note_withstands_outliers_and_units():
    (clean,) = screened(DATA)
    (scaled,) = screened(DATA.assign(x=DATA.x * 1e-6 + 1, y=DATA.y * 1e9 + 1e12))
    assert_allclose([scaled.within, scaled.between], 1e15 * np.array(clean[1:3]), rtol=1e-6)
    (wild,) = screened(DATA.assign(y=DATA.y + 1e6 * (DATA.index % 67 == 0)))
    assert_allclose(wild[1:3], clean[1:3], atol=0.15)
    null = panel(gap=0)
    assert not screened(null.assign(y=null.y + 1e3 * (null.m == null.m.max())))


def test_a_sure_but_small_gap_gets_no_note():
    assert not screened(panel(gap=0.1, groups=10_000))
    assert screened(panel(gap=0.4, groups=10_000))


@pytest.mark.slow
def test_true_models_get_no_note():
    def skewed(seed):
        data = panel(0, 60, seed, balanced=False)
        noise = np.random.default_rng(seed + 1000).exponential(1 + data.t)
        return data.assign(y=data.y + noise)

    assert sum(bool(screened(skewed(seed))) for seed in range(300)) < 3


def test_a_gap_that_random_slopes_take_up_gets_no_note():
    # Those who rise fastest leave first, and all start alike. The mean slope is no blend.
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=150)
    data = panel(groups=150)
    data["y"] = slopes[data.id] * data.t + 0.2 * rng.normal(size=len(data))
    data = data[(slopes[data.id] < 0) | (data.t < 3)]
    assert note_of(fit("t", data))
    assert not note_of(fit("t", data, "(1 + t | id)"))


def test_a_difference_that_only_a_biased_tail_shows_gets_a_warning():
    with pytest.warns(QmixWarning, match="At q=0.9, the difference for 'x' may be"):
        fit(q=0.9).test_within_between()
    fit(q=[0.5, 0.9]).test_within_between()  # The median confirms it.
    fit(q=0.9, method="deconvolution").test_within_between()
    assert fit(data=panel(gap=0), q=0.9).test_within_between().p_value["x"] > 0.05


def test_the_notes_cure_can_be_pasted():
    data = DATA.rename(columns={"x": "the dose", "id": "who's"})
    note = note_of(fit("`the dose` + t + arm", data, "(1 | `who's`)"))
    cure = note.split("write ")[1].split(". test_")[0]
    assert note_of(fit(f"{cure} + t + arm", data, "(1 | `who's`)")) is None

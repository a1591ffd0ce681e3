"""Values, labels and spellings that would otherwise change a result in silence."""

import numpy as np
import pandas as pd
import pytest

import qmix

TLC = qmix.datasets.load("tlc")
FORMULA = "lead ~ treatment * week + (1 | id)"


def changed(column, rows, value):
    kind = object if isinstance(value, str) else float
    return TLC.assign(**{column: TLC[column].astype(kind).mask(TLC.index.isin(rows), value)})


@pytest.mark.parametrize("make", [qmix.lqmm, qmix.fmqr])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("lead", [3, 50], 1e5), "lead has the value 100000.0 in 2 of the rows"),
        (changed("lead", [3], -999), "lead has the value -999.0 in 1 of the rows"),
        (changed("week", [3, 50, 70], 99), "week has the value 99.0 in 3 of the rows"),
        (changed("week", [3], 1e12), "week has the value 1000000000000.0"),
        (changed("treatment", range(40), "NA"), "treatment has the label 'NA'"),
        (changed("id", [3], "007").astype({"id": str}), r"only by zeros.*'007'.*astype\(float\)"),
        (
            TLC.assign(week=(TLC.index % 20).astype(str) + " days"),
            "20 categories, but holds numbers",
        ),
    ],
    ids=["twice", "code", "covariate code", "covariate", "NA", "zeros", "units"],
)
def test_a_doubtful_value_is_named(make, data, message):
    with pytest.warns(qmix.QmixWarning, match=message):
        make(FORMULA, data)


def test_heavy_tails_and_dose_series_are_no_strays():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = {"y": rng.standard_t(3, 100), "x": np.exp(rng.normal(0, 2, 100))}
        data["dose"] = np.resize([0, 0.1, 1, 10, 100, 1000], 100)
        assert qmix.lqmm("y ~ x + dose", data).exog.shape == (100, 3)  # Warnings are errors.


def test_the_cure_for_unseen_characters_works():
    data = changed("treatment", [0], TLC.treatment[0] + "\u200b")
    with pytest.raises(qmix.DataError, match="unseen characters") as caught:
        qmix.lqmm(FORMULA, data)
    cure = str(caught.value).split("Make them one with ")[1].removesuffix(", or rename them.")
    assert eval(cure, {"data": data}).nunique() == 2


def test_new_labels_in_a_comparison(tmp_path):
    qmix.lqmm('lead ~ I(treatment == "succimer") + (1 | id)', TLC).fit().save(
        tmp_path / "fit", True
    )
    res = qmix.load(tmp_path / "fit")
    with pytest.raises(qmix.DataError, match="'Succimer', which differs from a level"):
        res.predict({"treatment": "Succimer"})
    with pytest.warns(qmix.QmixWarning, match="label 1.0, which the fit did not see"):
        res.predict({"treatment": [1]})


def test_new_groups_that_are_not_new():
    days = pd.Timestamp("2020") + pd.to_timedelta(TLC.id, "D")
    res = qmix.lqmm(FORMULA, TLC.assign(id=days)).fit()
    with pytest.raises(qmix.DataError, match="differs from a group of the fit"):
        res.predict(TLC.assign(id=days.dt.tz_localize("UTC")), level="group")
    with pytest.warns(qmix.QmixWarning, match="taken for a new group"):
        res.predict(TLC.assign(id="."), level="group")


def test_truths_are_not_summed_as_logic():
    data = TLC.assign(a=TLC.week > 0, b=TLC.week > 1)
    for term in ("a + b", "a - b", "a + (week > 1)", "a + ~b", "b + week.isin([4])", "a + b > 1"):
        with pytest.raises(qmix.FormulaError, match="as True and False"):
            qmix.lqmm(f"lead ~ I({term})", data)
    assert set(qmix.lqmm("lead ~ I(1 * a + b)", data).exog[:, 1]) == {0, 1, 2}
    assert (qmix.lqmm("lead ~ I(a + b > 0)", data).exog[:, 1] == data.a).all()
    res = qmix.lqmm("lead ~ I(a + b)", data.astype({"a": int, "b": int})).fit()
    assert res.predict({"a": [True], "b": [True]})[0] == pytest.approx(res.params @ [1, 2])


def test_a_formula_may_clean_its_own_labels():
    res = qmix.lqmm("lead ~ I(treatment.str.lower() == 'succimer')", TLC).fit()
    assert res.predict({"treatment": ["Succimer"]})[0] == pytest.approx(res.params.sum())


def test_an_exact_name_comes_before_a_lookalike():
    k2, w = 2.0, TLC.week**2
    data = TLC.assign(**{"k²": TLC.id, "w ": TLC.id})
    found = qmix.lqmm("lead ~ I(week * k2) + w", data).exog
    np.testing.assert_array_equal(found[:, 1:], np.column_stack([TLC.week * k2, w]))
    two_levels = TLC.set_axis(pd.MultiIndex.from_product([TLC.columns, [""]]), axis=1)
    np.testing.assert_array_equal(qmix.lqmm(FORMULA, two_levels).exog, qmix.lqmm(FORMULA, TLC).exog)


@pytest.mark.parametrize(
    "levels",
    [
        ["+", "-"],
        ["Na", "K", "Ca"],
        ["present", "null"],
        [0, 1, 2, 7, 14, 98],
        [f"{start}-{start + 999}" for start in range(1000, 16000, 1000)],
        [f"{year}{stream}" for year in range(1, 9) for stream in "AB"],
    ],
    ids=["signs", "ions", "genotype", "visits", "bands", "classes"],
)
def test_ordinary_columns_raise_no_alarm(levels):
    model = qmix.lqmm("lead ~ v + (1 | id)", TLC.assign(v=np.resize(levels, 400)))
    assert len(model.exog) == 400  # Warnings are errors.


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(week, knots=c(2, 3))", r"as in \[2, 3\]"),
        ("relevel(treatment, 'succimer')", "Treatment"),
        ("as.numeric(week)", r"astype\(float\)"),
        ("I(week %in% c(1, 4))", "isin"),
        ("C(treatment, Treatment('Placebo'))", "whose levels are .*'placebo'"),
    ],
)
def test_spellings_of_r_get_their_cure(term, message):
    with pytest.raises(qmix.FormulaError, match=message):
        qmix.lqmm(f"lead ~ {term}", TLC)


def test_habits_of_r_in_results():
    res = qmix.lqmm("lead ~ bs(week, df=3) + (1 | id)", TLC).fit()
    with pytest.raises(qmix.OptionError, match=r"write alpha=0\.05"):
        res.conf_int(95)
    with pytest.warns(qmix.QmixWarning, match="gives a 5% interval"):
        res.conf_int(0.95)
    with pytest.raises(TypeError, match="New data go first"):
        res.predict(newdata=TLC)
    with pytest.raises(qmix.FormulaError, match="outside the spline's range"):
        res.predict({"week": 7})
    wider = qmix.lqmm("lead ~ bs(week, df=3, extrapolation='extend')", TLC).fit()
    assert np.isfinite(wider.predict({"week": 7})).all()


def test_a_curve_outside_its_domain_and_an_unsplit_file():
    options = {"parameters": ["a + b ~ 1"], "start": {"a": 20, "b": -1}}
    res = qmix.nlqmm("lead ~ a + b * log(week + 1)", TLC, **options).fit()
    with pytest.warns(qmix.QmixWarning, match="undefined in 1 of the rows"):
        assert res.get_prediction({"week": [-2, 1]}).se.isna().tolist() == [True, False]
    with pytest.raises(qmix.FormulaError, match="right sep="):
        qmix.nlqmm("lead ~ a + b * week", {"lead;week": ["1;2"]}, **options)


def test_a_mixture_takes_a_covariate_far_from_zero():
    near, far = (
        qmix.fmmq("lead ~ week + (1 | id)", TLC.assign(week=TLC.week + shift)).fit(n_starts=20)
        for shift in (0, 1e9)
    )
    assert far.params["week"] == pytest.approx(near.params["week"], abs=1e-3)


def test_formulaics_exp10_does_not_pass_for_a_power_of_ten():
    with pytest.warns(qmix.QmixWarning, match=r"exp10\(x\) is x \*\* 10"):
        model = qmix.lqmm("lead ~ exp10(week / 6)", TLC)
    np.testing.assert_allclose(model.exog[:, 1], (TLC.week / 6) ** 10)

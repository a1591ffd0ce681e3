"""Self-starts inside other functions, offsets, labels in a curve, and piles at a limit."""

import numpy as np
import pandas as pd
import pytest

import qmix

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.repeat(np.arange(20), 10), "t": np.tile(np.arange(1.0, 11), 20)})
DATA["dose"] = 10.0 * (1 + DATA.id % 4)
DATA["arm"] = np.array(["a", "Crohn's", "07"])[DATA.id % 3]
NOISE = 1 + 0.03 * RNG.normal(size=200)
GROWTH = 50 / (1 + np.exp((5 - DATA.t) / 1.2)) * NOISE
CALL = "SSlogis(t, A, m, s)"


def cube_root(values):
    return np.cbrt(values)


@pytest.mark.parametrize(
    ("curve", "y"),
    [
        (f"log({CALL})", np.log(GROWTH)),
        (f"sqrt({CALL})", np.sqrt(GROWTH)),
        (f"dose * {CALL}", DATA.dose * GROWTH),
        (f"(dose - 10) * {CALL}", (DATA.dose - 10) * GROWTH + NOISE - 1),
        (f"1000 - {CALL}", 1000 - GROWTH),
        (f"log10(3 + {CALL} / dose)", np.log10(3 + GROWTH / DATA.dose)),
        (f"1 / {CALL}", 1 / GROWTH),
        (f"qlogis({CALL} / 60)", np.log(GROWTH / (60 - GROWTH))),
        (f"cube_root({CALL})", np.cbrt(GROWTH)),
        (f"{CALL} / (20 + {CALL})", GROWTH / (20 + GROWTH)),
        (f"{CALL}^2", GROWTH**2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_self_start_survives_a_wrapper(curve, y):
    model = qmix.nlqmm(f"y ~ {curve}", DATA.assign(y=y), parameters="A + m + s ~ 1")
    assert np.std(y - model.predict(model.options["start"])) < 0.2 * np.std(y)
    np.testing.assert_allclose(model.fit().params, [50, 5, 1.2], rtol=0.03)


def test_a_self_start_beside_other_parameters():
    options = {"data": DATA.assign(y=GROWTH + 200), "parameters": "lA + m + s + base ~ 1"}
    formula = "y ~ base + SSlogis(t, exp(lA), m, s)"
    with pytest.raises(qmix.OptionError, match="base has no start"):
        qmix.nlqmm(formula, **options)
    res = qmix.nlqmm(formula, **options, start={"base": 200}).fit()
    np.testing.assert_allclose(res.params, [np.log(50), 5, 1.2, 200], rtol=0.05)


def test_a_self_start_in_each_arm():
    data = DATA.assign(y=GROWTH * (1 + (DATA.arm == "a")))
    formula = f"y ~ ifelse(arm == 'a', SSlogis(t, B, m, s), {CALL})"
    res = qmix.nlqmm(formula, data, parameters="A + B + m + s ~ 1").fit()
    np.testing.assert_allclose(res.params, [50, 100, 5, 1.2], rtol=0.03)


def test_rows_where_a_wrapped_curve_has_no_value_are_named():
    data = DATA.assign(t=DATA.t - 1, y=GROWTH)
    with pytest.raises(qmix.DataError, match=r"not finite at the start in 20 of the rows.* t=0"):
        qmix.nlqmm("log(y) ~ log(SSmicmen(t, V, K))", data, parameters="V + K ~ 1")


@pytest.mark.parametrize("start", [None, {"m": 5}, {"m": -295}])
def test_an_offset_is_added_to_its_parameter(start, tmp_path):
    data = DATA.assign(y=GROWTH, w=300 + DATA.id % 5 / 10)
    rest = ["A ~ 1 + (1 | id)", "s ~ 1"]
    parameters = ["m ~ offset(w / 2) + offset(w / 2)", *rest]
    res = qmix.nlqmm(f"y ~ {CALL}", data, parameters=parameters, start=start).fit()
    by_hand = qmix.nlqmm("y ~ SSlogis(t, A, m + w, s)", data, parameters=["m ~ 1", *rest]).fit()
    assert ((res.params - by_hand.params).abs() < 0.2 * res.bse).all()
    res.save(tmp_path / "fit", remove_data=True)
    middle = {"t": res.params["m"] + 7, "w": 7}
    assert qmix.load(tmp_path / "fit").predict(middle)[0] == pytest.approx(res.params["A"] / 2)


def by_arm(curve):
    data = DATA.assign(y=GROWTH * (1 + (DATA.arm == "a")))
    return qmix.nlqmm(f"y ~ {curve} * {CALL}", data, parameters="A + m + s ~ 1")


@pytest.mark.parametrize(
    "factor",
    [
        '(1 + (arm == "a"))',
        "ifelse('a' != arm, 1, 2)",
        """(2 - (arm == "Crohn's") - (arm == '07'))""",
    ],
)
def test_a_curve_compares_labels(factor, tmp_path, plt):
    res = by_arm(factor).fit()
    np.testing.assert_allclose(res.params, [50, 5, 1.2], rtol=0.03)
    assert len(res.plot_fit(by="arm").axes[0].lines) == 3
    res.save(tmp_path / "fit", remove_data=True)
    loaded = qmix.load(tmp_path / "fit")
    found = loaded.predict({"t": 100, "arm": ["a", "Crohn's", None]})
    np.testing.assert_allclose(found, res.params["A"] * np.array([2, 1, np.nan]))
    with pytest.raises(qmix.DataError, match="'A', which differs from a level"):
        loaded.predict({"t": 1, "arm": "A"})


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ("(arm == 'A')", "arm is never 'A'. Did you mean 'a'"),
        ("(dose == '10')", "Write a number without quotes"),
        ("(arms == 'a')", "no column 'arms'"),
        ("(A == 'a')", "A is a parameter"),
        ("(arm < 'a')", "only be compared with a column"),
        ("arm == 'a'", "its own brackets"),
    ],
)
def test_faults_in_a_comparison(factor, message):
    with pytest.raises(qmix.FormulaError, match=message):
        by_arm(factor)


DECAY = 10 * np.exp(-0.4 * DATA.t + 0.2 * RNG.normal(size=200))
LOW, HIGH = DECAY.quantile([0.2, 0.85])
AFTER_DOSE = 10 * (np.exp(-0.4 * (DATA.t - 1)) - np.exp(-2 * (DATA.t - 1))) * NOISE**5


def decay(y, formula="log(y) ~ log(a) - k * t"):
    data = DATA.assign(y=y)
    return qmix.nlqmm(formula, data, parameters="a + k ~ 1", start={"a": 10, "k": 0.4}).fit()


def absorption(y):
    data = DATA.assign(y=y, t=DATA.t - 1)
    return qmix.nlqmm("y ~ SSfol(1, t, a, b, c)", data, parameters="a + b + c ~ 1").fit()


@pytest.mark.parametrize(
    "fit",
    [
        lambda: decay(DECAY.where(DECAY > LOW, LOW / 2)),
        lambda: decay(DECAY.clip(upper=HIGH)),
        lambda: decay(DECAY.clip(lower=LOW).round(2)),
        lambda: decay(DECAY.where(DECAY > LOW, 0), "y ~ a * exp(-k * t)"),
        lambda: decay(DECAY.where(DECAY > LOW, LOW / 2).mask(DATA.index == 9, LOW / 3)),
        lambda: absorption(AFTER_DOSE.mask(AFTER_DOSE.between(1e-9, 0.5), 0.25)),
    ],
    ids=["half", "ceiling", "rounded floor", "zeros", "one below", "above zeros by design"],
)
def test_a_pile_at_a_limit_is_named(fit):
    with pytest.warns(qmix.QmixWarning, match="as at a limit"):
        fit()


def test_rounding_and_samples_before_the_dose_are_no_pile():
    fits = [
        absorption(AFTER_DOSE),
        decay(DECAY.round(1)),
        # The first visit's mean is 0.12 and the next one's 0.4, so a tenth of the rows are 0.1.
        decay((0.036 * np.exp(1.2 * DATA.t) * NOISE**5).round(1), "log(y) ~ log(a) + k * t"),
        decay((DECAY**2 / 10).round(1), "y ~ a * exp(-k * t)"),
        decay(DECAY.round(), "y ~ a * exp(-k * t)"),
    ]
    assert not any("limit" in note for fit in fits for note in fit.notes)


def test_a_linear_fit_names_only_a_limit_that_it_runs_into():
    y = np.log(DECAY) + RNG.normal(size=200)
    model = qmix.lqmm("y ~ t + (1 | id)", DATA.assign(y=y.clip(lower=y.quantile(0.2))))
    with pytest.warns(qmix.QmixWarning, match="runs into that limit"):
        model.fit(0.1)
    assert not any("limit" in note for note in model.fit(0.9).notes)

"""Deconvolution for curves, against brute-force integrals and the truth of known designs."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from threadpoolctl import threadpool_limits

import qmix
from qmix.runtime import threads
from qmix.solvers.deconvolution.curves import starts
from qmix.solvers.deconvolution.curves.rules import rule
from qmix.solvers.deconvolution.curves.second_step import CurveCheckLoss, CurvePosterior

GROWTH = "y ~ exp(top) / (1 + exp((mid - t) / 2))"
START = {"top": 2, "mid": 4}
SPREADS = np.array([0.1, 0.25])  # Of the proportional error, by arm.


def growth(groups, seed=0, errors=stats.norm, mid_sd=0.5):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), 6)
    t = np.tile(np.arange(6) * 2.0, groups)
    arm = group % 2
    top = 2 + 0.3 * arm + 0.3 * rng.standard_normal(groups)[group]
    curve = np.exp(top) / (1 + np.exp((4 + mid_sd * rng.standard_normal(groups)[group] - t) / 2))
    y = curve * (1 + SPREADS[arm] * errors.rvs(size=len(t), random_state=rng))
    return pd.DataFrame({"id": group, "t": t, "arm": arm, "y": y})


def model_of(data, mid="1", **options):
    parameters = ["top ~ arm + (1 | id)", f"mid ~ {mid}"]
    return qmix.nlqmm(GROWTH, data, parameters=parameters, start=START, **options)


@pytest.fixture(scope="module")
def process():
    data = growth(150, errors=stats.chi2(6, loc=-(3**0.5), scale=12**-0.5))
    return model_of(data, "1 + (1 | id)").fit([0.1, 0.9], method="deconvolution")


@pytest.mark.slow
def test_tails_recover_the_design(process):
    for res in process:
        # Given its effects, a group's quantile is its curve times 1 + spread * the error's.
        shift = np.log(1 + SPREADS * (stats.chi2(6).ppf(res.q) - 6) / 12**0.5)
        truth = np.array([2 + shift[0], 0.3 + shift[1] - shift[0], 4])
        assert (np.abs(res.params - truth) < 3 * res.bse).all()
        assert res.bse["top_arm"] < 0.08
    # The effects' luck cancels between the tails, so their gap is known much better than either.
    low, high = (each.params["top"] + each.params["top_arm"] for each in process)
    tails = 1 + SPREADS[1] * (stats.chi2(6).ppf([0.1, 0.9]) - 6) / 12**0.5
    assert high - low == pytest.approx(np.log(tails[1] / tails[0]), rel=0.1)
    assert abs(res.power - 1) < 3 * res.power_se < 0.2
    assert f"power {res.power:.2f}" in text_of(res)
    law = res.error_law()
    assert res.n_components == len(law) > 1
    assert law["mass"] @ law["mean"] == pytest.approx(0, abs=1e-12)


def test_marginal_quantiles_cover_new_groups(process):
    new = growth(3000, seed=1, errors=stats.chi2(6, loc=-(3**0.5), scale=12**-0.5))
    for res in process:
        share = (new.y < res.predict(new, level="marginal")).mean()
        assert share == pytest.approx(res.q, abs=0.035)


def test_the_likelihood_is_the_integral():
    data = growth(12, mid_sd=0).round(1)
    res = model_of(data, left=1.2, right=11, rounding=0.1).fit()
    assert res.n_components == 1
    law = res.record.solution.estimates.own
    sd = np.sqrt(res.cov_re.iloc[0, 0])
    b = np.linspace(-8 * sd, 8 * sd, 4001)[:, None]
    total = 0.0
    for _, rows in data.groupby("id"):
        y, t, arm = rows[["y", "t", "arm"]].to_numpy().T
        top, gain, mid = law.mean_params
        curve = np.exp(top + gain * arm + b) / (1 + np.exp((mid - t) / 2))
        growing = ((curve**2 + law.knee**2) / (law.size**2 + law.knee**2)) ** (law.power / 2)
        level = law.log_spread @ [np.ones(6), np.ones(6), arm, np.ones(6)]
        given = stats.norm(curve, np.exp(level) * growing)
        seen = y.clip(1.2, 11)
        low = np.where(y <= 1.2, -np.inf, seen - 0.05)
        high = np.where(y >= 11, np.inf, seen + 0.05)
        joint = (given.cdf(high) - given.cdf(low)).prod(axis=1) * stats.norm(0, sd).pdf(b[:, 0])
        total += np.log(integrate.trapezoid(joint, b[:, 0]))
    assert res.llf == pytest.approx(total, abs=2e-3)


@pytest.mark.parametrize("mid", ["1", "1 + (1 + arm | id)"])
def test_both_steps_gradients_are_their_derivatives(mid):
    data = growth(16).assign(arm=lambda d: d.arm + d.t / 20)
    model = model_of(data, mid, left=1.5)
    likelihood = model.solver({}).prepare(model.sample).likelihood
    near = likelihood.integrate_from_prior(starts.one_component(likelihood))
    family = likelihood.family(2, False, 0.0)
    theta = family.theta(starts.more_components(likelihood, near, 2))
    near = likelihood.evaluate(family, theta, 0, near, True)[1]
    near = likelihood.evaluate(family, theta, 0, near, False)[1]

    def first(theta):
        value = likelihood.evaluate(family, theta, 0, near, False)[0]
        return value.total, value.gradient

    posterior = CurvePosterior(likelihood, near.parameters, 0, near.placements)
    second = CurveCheckLoss(likelihood, posterior, 0 * near.moments.mean, 0.2)
    for function, at in ((first, theta), (second, np.full(3, -0.1))):
        steps = 1e-5 * np.eye(len(at))
        numerical = [(function(at + h)[0] - function(at - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(function(at)[1], numerical, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("k", [3, 4])
def test_the_rule_integrates_a_normal_that_it_is_not_placed_on(k):
    nodes, log_volumes = rule(k, 1)
    density = stats.norm(0.3, 1.2).pdf(nodes).prod(axis=0)
    assert np.exp(log_volumes) @ density == pytest.approx(1, abs=0.02)


def test_a_limit_that_nothing_reaches_changes_nothing():
    data = growth(30)
    free = model_of(data).fit(0.8, method="deconvolution")
    limited = model_of(data, left=-5).fit(0.8)
    pd.testing.assert_series_equal(limited.params, free.params)
    pd.testing.assert_series_equal(limited.bse, free.bse)


def test_a_limit_is_honoured():
    data = growth(150)
    whole = model_of(data).fit(0.7, method="deconvolution")
    model = model_of(data.assign(y=data.y.clip(2.5)), left=2.5)
    res = model.fit(0.7)
    assert (np.abs(res.params - whole.params) < whole.bse).all()
    assert res.simulate(0).min() == 2.5
    with pytest.raises(qmix.OptionError, match="cannot honour"):
        model.fit(method="ml")
    with pytest.warns(UserWarning, match="among the censored"):
        model_of(data, left=8).fit(0.1)


def test_rows_before_a_dose_are_left_out():
    data = growth(30)

    def fit(rows):
        parameters = ["top ~ arm + (1 | id)", "mid ~ 1"]
        model = qmix.nlqmm(f"{GROWTH} * (t >= 0)", rows, parameters=parameters, start=START)
        return model.fit(0.8, method="deconvolution")

    without = fit(data)
    res = fit(pd.concat([data, data[data.t == 0].assign(t=-1.0, y=0.0)], ignore_index=True))
    assert res.llf == pytest.approx(without.llf, abs=0.1)
    assert (np.abs(res.params - without.params) < 0.1 * without.bse).all()
    assert "in 30 of the rows" in text_of(res)


def test_additive_errors_about_a_curve_that_changes_sign():
    rng = np.random.default_rng(0)
    data = growth(100)
    top = 3 + rng.normal(0, 0.5, 100)[data.id]
    data["y"] = top - 6 * np.exp(-data.t / 3) + rng.normal(0, 0.3, len(data))
    parameters = ["top ~ 1 + (1 | id)", "drop + time ~ 1"]
    start = {"top": 2, "drop": 5, "time": 2}
    model = qmix.nlqmm("y ~ top - drop * exp(-t / time)", data, parameters=parameters, start=start)
    res = model.fit(0.9, method="deconvolution")
    assert abs(res.power) < 0.2
    assert (np.abs(res.params - [3 + 0.3 * stats.norm.ppf(0.9), 6, 3]) < 3 * res.bse).all()


def text_of(res):
    return " ".join(str(res.summary()).split())


def with_typo(data, rows, factor):
    return data.assign(y=data.y.mask(data.index.isin(rows), data.y * factor))


@pytest.fixture(scope="module")
def clean():
    return model_of(growth(50)).fit(0.1, method="deconvolution")


@pytest.mark.parametrize(("row", "factor"), [(0, 10), (6, 10), (0, 1000), (7, -100)])
def test_one_typo_hardly_moves_the_fit(clean, row, factor):
    # These rows come early, where the errors are narrow and a group's curve could bend to them.
    res = model_of(with_typo(growth(50), [row], factor)).fit(0.1, method="deconvolution")
    assert (np.abs(res.params - clean.params) < 0.5 * clean.bse).all()
    np.testing.assert_allclose(res.bse, clean.bse, rtol=0.2)
    np.testing.assert_allclose(res.cov_re, clean.cov_re, rtol=0.1)
    assert ("1 of the responses, such as" in text_of(res)) == (factor != 10)


@pytest.mark.parametrize(("seed", "row"), [(2, 1), (3, 108)])
def test_a_group_that_bent_to_a_typo_is_freed_by_a_second_component(seed, row):
    data = growth(30, seed)
    clean, res = (
        model_of(each).fit(0.1, method="deconvolution")
        for each in (data, with_typo(data, [row], 10))
    )
    assert (np.abs(res.params - clean.params) < 0.5 * clean.bse).all()


def test_wild_responses_count_as_lying_beyond_the_quantile():
    data = growth(100)
    rows = data.index[::13]
    with pytest.warns(qmix.QmixWarning, match=f"{len(rows)} of the responses, such as"):
        res = model_of(with_typo(data, rows, 1000)).fit(0.7, method="deconvolution")
    # With a thirteenth of the rows above it, the 0.7 quantile is a higher one of the rest.
    rest = model_of(data.drop(rows)).fit([0.7, 0.7 * 13 / 12], method="deconvolution")
    same, higher = (each.params["top"] + each.params["top_arm"] / 2 for each in rest)
    found = res.params["top"] + res.params["top_arm"] / 2
    assert abs(found - higher) < 0.4 * (higher - same)


def test_a_group_in_other_units_is_named():
    with pytest.warns(qmix.QmixWarning) as caught:
        model_of(with_typo(growth(50), range(6), 1000)).fit(method="deconvolution")
    assert any("In 1 of the groups they are most" in str(each.message) for each in caught)


def test_a_narrow_peak_that_moves_between_groups_is_not_wild():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 120), "t": np.tile(np.arange(120.0), 12)})
    place = rng.normal(30, 0.7, 12)[data.id]
    data["y"] = 500 + 50 * np.exp(-((data.t - place) ** 2) / 2) + rng.normal(0, 0.1, len(data))
    model = qmix.nlqmm(
        "y ~ base + height * exp(-((t - place) ** 2) / 2)",
        data,
        parameters=["base + height ~ 1", "place ~ 1 + (1 | id)"],
        start={"base": 500, "height": 50, "place": 30},
    )
    assert not model.solver({"method": "deconvolution"}).prepare(model.sample).likelihood.wild.any()


def test_the_number_of_threads_does_not_change_a_bit(monkeypatch):
    data = growth(60)
    found = []
    for count in (1, 2):
        monkeypatch.setattr(threads, "most_threads", lambda count=count: count)
        with threadpool_limits(count):
            res = model_of(data, "1 + (1 | id)").fit(0.8, method="deconvolution")
        found.append([res.llf, *res.params, *res.bse])
    assert found[0] == found[1]


@pytest.mark.parametrize(
    "damage",
    [
        {"sds": -np.ones(1)},
        {"masses": np.full(1, 0.5)},
        {"knee": 0.0},
        {"mean_params": np.full(3, np.nan)},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_saved_law_that_is_no_law_is_refused(clean, damage, tmp_path):
    law = clean.record.solution.estimates.own
    clean.save(path := tmp_path / "fit.qmix")
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    sound = law.vector().tobytes()
    with zipfile.ZipFile(path, "w") as file:
        for name, body in members.items():
            file.writestr(name, body.replace(sound, law._replace(**damage).vector().tobytes()))
    with pytest.raises(qmix.StorageError, match="errors"):
        qmix.load(path)

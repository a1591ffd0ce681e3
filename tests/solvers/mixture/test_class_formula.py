"""Covariates that predict the class, and the classes' entropy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import qmix

FORMULA = "y ~ t + (1 | id)"
TERMS = "age + arm"
GAMMA = np.array([[0, 0, 0], [0.3, 0.8, -0.5], [-0.4, -0.7, 1.0]])  # Intercept, age, arm.
SEARCH = {"n_starts": 20}


def panel(seed=0, groups=150, gap=2.5, gamma=GAMMA):
    """Return four rows for each group, with three levels whose log odds are `gamma`."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"age": rng.normal(size=groups), "arm": rng.integers(2, size=groups)})
    people["truth"] = rng.multinomial(1, masses_at(people, gamma)).argmax(axis=1)
    data = people.loc[people.index.repeat(4)].reset_index(names="id")
    data["t"] = np.tile(np.arange(4.0), groups)
    return data.assign(y=data.t / 2 + gap * data.truth + rng.normal(size=len(data)))


def masses_at(rows, gamma):
    odds = np.exp(np.column_stack([np.ones(len(rows)), rows.age, rows.arm]) @ np.asarray(gamma).T)
    return odds / odds.sum(axis=1, keepdims=True)


DATA = panel()
PEOPLE = DATA.drop_duplicates("id")
NEW = pd.DataFrame({"age": [-2.0, 2.0], "arm": [1, 0], "t": 1.0, "id": [-1, -2]})


def model(data=DATA, make=qmix.fmmq, terms=TERMS, n_components=3, **options):
    return make(FORMULA, data, n_components=n_components, class_formula=terms, **options)


@pytest.fixture(scope="module")
def res():
    return model().fit(cov_type="sandwich", **SEARCH)


def free(res):
    """Return the slope, the three levels, log sigma, and the log odds against class 0."""
    levels = res.params.Intercept + res.locations.Intercept
    return np.r_[res.params.t, levels, np.log(res.scale), res.class_params.to_numpy()[1:].ravel()]


def joint(theta, law):
    """Return each group's mass times its density, for each class, by the definition."""
    resid = (DATA.y - theta[0] * DATA.t).to_numpy()[:, None] - theta[1:4]
    density = law.pdf(resid / np.exp(theta[4])) / np.exp(theta[4])
    masses = masses_at(PEOPLE, np.r_[0, 0, 0, theta[5:]].reshape(3, 3))
    return masses * density.reshape(-1, 4, 3).prod(axis=1)


def logliks(theta, law=None):
    return np.log(joint(theta, law or HUBER).sum(axis=1))


HUBER = qmix.alid(0.5, 1.345)


@pytest.mark.parametrize(
    ("make", "law"), [(qmix.fmqr, qmix.ald(0.3)), (qmix.fmmq, qmix.alid(0.3, 1.345))]
)
def test_the_fit_maximizes_the_likelihood_as_defined(make, law):
    res = model(make=make).fit(0.3, cov_type="none", **SEARCH)
    theta = free(res)
    assert res.llf == pytest.approx(logliks(theta, law).sum(), abs=1e-8)
    options = {"maxfev": 400}
    best = optimize.minimize(
        lambda v: -logliks(v, law).sum(), theta, method="Powell", options=options
    )
    assert -best.fun < res.llf + 1e-4
    both = joint(theta, law)
    np.testing.assert_allclose(res.posterior, both / both.sum(axis=1, keepdims=True), atol=1e-9)
    np.testing.assert_allclose(res.predict_proba(DATA), res.posterior, atol=1e-9)
    np.testing.assert_allclose(res.prior, masses_at(PEOPLE, res.class_params))
    np.testing.assert_allclose(res.masses, res.prior.mean())
    assert res.masses @ res.locations.Intercept == pytest.approx(0, abs=1e-10)
    assert res.aic == pytest.approx(2 * len(theta) - 2 * res.llf)
    given = {"scale": res.scale, "locations": res.locations, "log_odds": res.class_params}
    assert res.model.loglike(res.params, q=0.3, **given) == pytest.approx(res.llf)


def test_analytic_errors_agree_with_numerical_derivatives(res):
    theta = free(res)
    inverse = np.linalg.inv(-approx_hess(theta, lambda v: logliks(v).sum(), epsilon=1e-4))
    scores = approx_fprime(theta, logliks, centered=True)
    # The mean masses are estimates too, whose scores are the groups' own masses less that mean.
    both = np.column_stack([scores, (res.prior - res.masses).iloc[:, 1:]])
    louis, empirical = (model().fit(cov_type=each, **SEARCH) for each in ("louis", "empirical"))
    for fit, cov, rtol in (
        (louis, inverse, 2e-3),
        (empirical, np.linalg.inv(both.T @ both)[:11, :11], 1e-3),
        (res, inverse @ scores.T @ scores @ inverse, 0.02),  # Ours is corrected for small samples.
    ):
        np.testing.assert_allclose(fit.log_odds().std_error, np.sqrt(np.diag(cov))[5:], rtol=rtol)

    def own_means(theta, rows=PEOPLE):
        return masses_at(rows, np.r_[0, 0, 0, theta[5:]].reshape(3, 3)) @ theta[1:4]

    # The intercept is the mean of the groups' own, so their spread adds to its variance.
    slopes = approx_fprime(theta, lambda v: own_means(v).mean(), centered=True)
    variance = slopes @ inverse @ slopes + own_means(theta).var() / len(PEOPLE)
    assert louis.bse.Intercept == pytest.approx(np.sqrt(variance), rel=2e-3)

    predicted = louis.get_prediction(NEW, level="group")
    np.testing.assert_allclose(predicted.predicted, theta[0] + own_means(theta, NEW), rtol=1e-6)
    slopes = approx_fprime(theta, lambda v: v[0] + own_means(v, NEW), centered=True)
    spread = masses_at(NEW, res.class_params) @ theta[1:4] ** 2 - own_means(theta, NEW) ** 2
    np.testing.assert_allclose(
        predicted.se**2 - spread, np.diag(slopes @ inverse @ slopes.T), rtol=5e-3
    )


def test_certain_classes_give_statsmodels_multinomial_logit():
    data = panel(gap=30.0).assign(age=lambda d: 50 + 10 * d.age)
    people = data.drop_duplicates("id")
    logit = sm.MNLogit(people.truth, sm.add_constant(people[["age", "arm"]])).fit(disp=0)
    res = model(data).fit(cov_type="louis", **SEARCH)
    table = res.log_odds()
    np.testing.assert_allclose(table.estimate, logit.params.T.to_numpy().ravel(), rtol=1e-5)
    np.testing.assert_allclose(table.std_error, logit.bse.T.to_numpy().ravel(), rtol=1e-5)
    np.testing.assert_allclose(
        res.odds_ratios().odds_ratio, np.exp(logit.params[1:].T).stack(), 1e-5
    )
    age = np.asarray(logit.params)[1]
    chi2 = age @ np.linalg.solve(np.asarray(logit.cov_params())[np.ix_([1, 4], [1, 4])], age)
    test = res.wald_test_classes().loc["age"]
    assert test.statistic == pytest.approx(chi2 / 2, rel=1e-4)
    assert test.p_value == pytest.approx(stats.f.sf(chi2 / 2, 2, 147), rel=1e-3)
    against_two = sm.MNLogit((people.truth + 1) % 3, logit.model.exog).fit(disp=0)
    table = res.log_odds(reference=2)
    np.testing.assert_allclose(table.estimate, np.ravel(against_two.params.T), rtol=1e-5)
    np.testing.assert_allclose(table.std_error, np.ravel(against_two.bse.T), rtol=1e-5)
    assert res.relative_entropy == pytest.approx(1)
    assert res.classification["size"].tolist() == np.bincount(people.truth).tolist()
    assert not any("eparat" in note for note in res.notes)


@pytest.mark.slow
def test_the_bootstrap_keeps_each_class_with_its_log_odds(res):
    boot = res.bootstrap(60)
    np.testing.assert_allclose(boot.log_odds().std_error, res.log_odds().std_error, rtol=0.3)
    np.testing.assert_allclose(boot.components().std_error, res.components().std_error, rtol=0.3)
    ours, analytic = (each.get_prediction(NEW, level="group").se for each in (boot, res))
    np.testing.assert_allclose(ours, analytic, rtol=0.05)
    # Classes that differ in slope alone take their numbers from noise in the intercepts.
    data = panel(gap=0.0).eval("y = y + 3 * truth * t")
    slopes = qmix.fmmq("y ~ t + (t | id)", data, n_components=3, class_formula=TERMS)
    fit = slopes.fit(cov_type="sandwich", **SEARCH)
    errors = fit.bootstrap(60).log_odds().std_error
    np.testing.assert_allclose(errors, fit.log_odds().std_error, rtol=0.3)


def test_new_groups_have_their_own_masses(res):
    masses = masses_at(NEW, res.class_params)
    np.testing.assert_allclose(res.predict_prior(NEW[["age", "arm"]]), masses)
    centres = res.predict_classes(NEW[["t"]]).to_numpy()
    under = HUBER.cdf(
        (res.predict(NEW, level="marginal").to_numpy()[:, None] - centres) / res.scale
    )
    np.testing.assert_allclose((masses * under).sum(axis=1), 0.5, atol=1e-8)
    np.testing.assert_allclose(res.predict(NEW[["t"]]), centres @ res.masses)
    means = np.mean([res.simulate(seed).groupby(DATA.id).mean() for seed in range(100)], axis=0)
    expected = res.predict(PEOPLE.assign(id=-1, t=1.5), level="group")
    assert np.abs(means - expected).mean() < 0.25 < np.abs(means - means.mean()).mean() / 2


@pytest.mark.slow
def test_forecasts_use_the_covariates_of_the_class(tmp_path):
    data, later = (panel(seed, 500, gamma=3 * GAMMA) for seed in (1, 2))
    later["id"] += 1000
    res = model(data).fit(cov_type="none", **SEARCH)
    under = later.y < res.forecast(later)
    # Forecasts that ignored age would have about 0.3 and 0.6 of these halves under them.
    np.testing.assert_allclose(under.groupby(later.age > 0).mean(), 0.5, atol=0.08)
    given = {"history": later.head(40), "time": "t"}
    res.save(tmp_path / "fit.qmix", remove_data=True)
    opened = qmix.load(tmp_path / "fit.qmix")
    rows = later.head(60)
    np.testing.assert_allclose(opened.forecast(rows, **given), res.forecast(rows, **given))
    pd.testing.assert_frame_equal(opened.log_odds(), res.log_odds())
    pd.testing.assert_frame_equal(opened.classification, res.classification)
    assert model(data.head(800)).cross_validate(folds=2).loss_ratio.item() < 0.85


def test_an_intercept_alone_is_no_formula():
    one, none = (model(terms=terms).fit(**SEARCH) for terms in ("~ 1", None))
    assert one.summary().as_text() == none.summary().as_text()
    with pytest.raises(qmix.NotAvailableError, match="class_formula"):
        one.log_odds()


def test_frequency_weights_are_copies():
    twice = DATA[DATA.id < 40]
    copied = model(pd.concat([DATA, twice.assign(id=twice.id + 1000)]))
    weighted = model(DATA.assign(w=1 + (DATA.id < 40)), weights="w")
    one, other = (each.fit(cov_type="sandwich", **SEARCH) for each in (copied, weighted))
    pd.testing.assert_frame_equal(one.log_odds(), other.log_odds(), atol=1e-3)
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), atol=1e-3, rtol=1e-3)
    pd.testing.assert_frame_equal(one.classification, other.classification, atol=1e-4)


def test_a_grid_chooses_its_components_with_the_log_odds_counted():
    process = model(n_components=range(1, 5)).fit([0.4, 0.6], cov_type="sandwich", **SEARCH)
    assert process[0.4].selection.n_params.tolist() == [3, 7, 11, 15]
    assert [each.n_components for each in process] == [3, 3]
    table = process.tidy(effects="classes")
    np.testing.assert_array_equal(table.estimate, process.log_odds().estimate)
    assert table.term[1] == "class 1 vs 0: age"
    assert set(table.term) < set(process.tidy(effects="all").term)
    assert "Log odds, q = 0.6" in process.summary().as_text()
    single = model(panel(gap=0.0), n_components=[1, 2]).fit(cov_type="sandwich", **SEARCH)
    assert single.log_odds().empty
    assert "nothing to predict" in single.summary().as_text()


@pytest.mark.parametrize("make", [qmix.fmqr, qmix.fmmq])
def test_separation_is_said(make):
    data = panel(gap=8.0).query("not (truth == 2 and arm == 0)")
    with pytest.warns(qmix.QmixWarning, match="Separation.*'arm'"):
        res = model(data, make).fit(n_boot=10, **SEARCH)
    lost = res.log_odds().std_error.isna()
    assert lost[lost].index.tolist() == [(2, "Intercept"), (2, "arm")]
    assert res.wald_test_classes().p_value.isna().tolist() == [False, True]
    data = panel(gap=8.0).eval("y = y - 8 * truth + 8 * (age > 0)")
    with pytest.warns(qmix.QmixWarning, match="Separation.*'age'"):
        res = model(data, make, "age", 2).fit(cov_type="none", **SEARCH)
    assert res.converged


def test_replicates_that_rule_a_class_out_do_not_set_the_errors():
    data = panel(gap=8.0)
    rare = data.query("truth == 2 and arm == 0").id.unique()
    res = model(data[~data.id.isin(rare[3:])]).fit(cov_type="sandwich", **SEARCH)
    boot = res.bootstrap(60)
    assert 1 < (boot.log_odds().std_error / res.log_odds().std_error)[2, "arm"] < 2
    assert any("lie far out" in note for note in boot.notes)


def test_entropy_by_its_definition():
    res = model(panel(gap=0.8), terms=None, n_components=3).fit(cov_type="none", **SEARCH)
    each = pd.Series(stats.entropy(res.posterior, axis=1), res.classes.index)
    assert res.relative_entropy == pytest.approx(1 - each.mean() / np.log(3))
    table = res.classification
    np.testing.assert_allclose(table.entropy, each.groupby(res.classes).mean())
    np.testing.assert_allclose(table.share, res.classes.value_counts(normalize=True).sort_index())
    surest = res.posterior.max(axis=1)
    np.testing.assert_allclose(table.mean_posterior, surest.groupby(res.classes).mean())
    assert "poorly separated" in res.summary().as_text()


def test_missing_covariates_drop_their_rows():
    data = DATA.assign(age=DATA.age.mask((DATA.id == 3) | (DATA.index == 0)))
    np.testing.assert_array_equal(model(data).endog, data.dropna().y)
    with pytest.raises(qmix.DataError, match="age"):
        model(data, missing="raise")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + t", r"t varies within.*between\(t, id\)"),
        ("0 + age", "intercept"),
        ("y ~ age", "no left side"),
        ("between(y, id)", "cannot use the response"),
        ("age + (1 | id)", "no bar term"),
        ("age + I(2 * age)", "collinear"),
        ("C(id)", "log odds for 150 groups"),
        (["age"], "type list"),
    ],
)
def test_bad_formulas_are_refused(terms, message):
    with pytest.raises((qmix.DataError, qmix.FormulaError), match=message):
        model(terms=terms)


def test_bad_options_are_refused(res):
    with pytest.raises(qmix.OptionError, match="2 or more"):
        model(n_components=1)
    with pytest.raises(qmix.OptionError, match="0 to 2"):
        res.log_odds(reference=3)
    with pytest.raises(qmix.DataError, match="age varies within"):
        res.predict_proba(DATA.assign(age=DATA.t))


def test_adjusted_says_that_it_leaves_out_the_change_of_class(res):
    for found in res.adjusted("t"), res.get_margeff():
        assert "leaves out what 'age', 'arm' may do by changing the class" in " ".join(found.notes)
    assert "changing the class" not in " ".join(res.adjusted("arm", level="marginal").notes)
    for call in res.adjusted, res.get_margeff:
        with pytest.raises(qmix.OptionError, match=r"only predicts the class.*level='marginal'"):
            call(variables="arm")

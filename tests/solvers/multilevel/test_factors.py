"""Nested and crossed factors, against brute force, dense algebra and lme4."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import qmix
from qmix.core.options import Settings
from qmix.integrals.propagation import sparse
from qmix.solvers.multilevel.hierarchy import Hierarchy
from qmix.solvers.multilevel.likelihood import EPLikelihood

import simulations
from designs import STUDIES, levelled, levelled_formula
from support import hessian, jacobian, log_density


def drawn(kind, outer, inner, rows, slope=False, seed=0):
    return levelled(np.random.default_rng(seed), kind, outer, inner, rows, slope)


NESTED, CROSSED = drawn("nested", 20, 4, 4), drawn("crossed", 20, 60, 6)


def nested_llf(data, vector, q):
    """Integrate on a grid: over each patient's total effect given the clinic's, then over that."""
    grid, (sd_a, sd_b, scale) = np.linspace(-7, 7, 401), np.exp(vector[2:])
    resid = (data.y - vector[0] - vector[1] * data.x).to_numpy()[:, None] - grid
    logs = log_density(resid, scale, q).reshape(16, 4, -1, len(grid)).sum(axis=2)
    peaks, gap = logs.max(axis=2, keepdims=True), grid[1] - grid[0]
    given = np.exp(logs - peaks) @ stats.norm.pdf(grid[:, None], grid, sd_b) * gap
    clinics = (np.log(given + 1e-300) + peaks).sum(axis=1)
    return special.logsumexp(clinics + stats.norm.logpdf(grid, 0, sd_a), axis=1, b=gap).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("q", "rows"), [(0.5, 4), (0.9, 4), (0.1, 8), (0.75, 2)])
def test_nested_estimates_are_near_the_brute_force_maximum(q, rows):
    data = drawn("nested", 16, 4, rows, seed=rows)
    res = qmix.lqmm("y ~ x + (1 | a/b)", data).fit(q)
    ours = np.r_[res.params, np.log(np.diag(res.cov_re)) / 2, np.log(res.scale)]
    llf, best = partial(nested_llf, data, q=q), ours
    steps = np.r_[0.035, 0.02, 0.05, 0.05, 0.05]  # The first is the grid's gap, to hide its ripple.
    curvature = hessian(llf, ours, steps)
    for _ in range(4):
        best = best - (step := np.linalg.solve(curvature, jacobian(llf, best, steps)))
    assert 0 <= -step @ curvature @ step < 1e-4
    theirs = np.r_[best[:2], np.exp(best[2:] * [2, 2, 1])]
    table = res.tidy(effects="all")
    assert (np.abs(table.estimate - theirs) < 0.15 * table.std_error).all()
    assert res.llf == pytest.approx(nested_llf(data, ours, q), abs=0.3)


def mixed_levels(rng, rows=300):
    """Pupils in classes in schools, crossed with raters and items."""
    pupil = np.r_[:60, rng.integers(60, size=rows - 60)]
    return np.column_stack(
        [pupil // 5, rng.integers(7, size=rows), pupil, pupil // 20, rng.integers(4, size=rows)]
    )


def test_sparse_algebra_against_dense():
    rng = np.random.default_rng(0)
    hierarchy = Hierarchy(mixed_levels(rng), [2, 2, 1, 1, 1])
    assert (hierarchy.chain, hierarchy.crossed, hierarchy.outermost) == ([2, 0, 3], [1, 4], None)
    (pattern, unknowns, places), (r, c) = hierarchy.incidence, np.tril_indices(7)
    loading, design = rng.standard_normal(unknowns.shape), np.zeros((300, unknowns.max() + 1))
    np.put_along_axis(design, unknowns, loading, axis=1)
    matrix, values = (
        design.T @ design + np.eye(design.shape[1]),
        np.zeros(len(pattern.rows) + 18**2),
    )
    values[pattern.diagonal()] = 1
    np.add.at(values, places, loading[:, r] * loading[:, c])
    sparse.factorize(pattern, values)
    vector = rng.standard_normal(len(matrix))
    np.testing.assert_allclose(
        sparse.solve(pattern, values, vector), np.linalg.solve(matrix, vector)
    )
    assert sparse.log_pivots(pattern, values).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])
    expected = np.linalg.inv(matrix)[unknowns[:, r], unknowns[:, c]]
    np.testing.assert_allclose(sparse.invert(pattern, values)[places], expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["nested", "crossed"])
def test_scores_are_the_derivatives(kind):
    model = qmix.lqmm(
        levelled_formula(kind, True), drawn(kind, 12, 6 if kind == "nested" else 30, 5, True)
    )
    coordinates = model.solver(Settings("ml")).prepare(model.sample).coordinates
    likelihood, theta = EPLikelihood(coordinates, 0.8), coordinates.start(0.8, None) + 0.05
    numeric = jacobian(lambda at: likelihood.evaluate(at, 1e-9).value.total, theta, 1e-5)
    np.testing.assert_allclose(
        likelihood.evaluate(theta, 1e-9).value.gradient, numeric, atol=1e-4, rtol=1e-5
    )


def test_a_factor_with_no_variance_leaves_the_model_of_one():
    """Each clinic holds pairs of patients who mirror each other, so clinics do not differ."""
    half = drawn("nested", 20, 2, 5).eval("b = 2 * a + b\ny = y - 1")
    data = pd.concat([half, half.eval("y = -y\nx = -x\nb = b + 100")])
    two, one = (
        qmix.lqmm(f"y ~ x + {bars}", data).fit(method="ep") for bars in ("(1 | a/b)", "(1 | b)")
    )
    assert "'a: Intercept' is estimated at zero" in " ".join(two.notes)
    np.testing.assert_allclose(two.params, one.params, atol=2e-3)
    assert two.llf == pytest.approx(one.llf, abs=0.05)
    assert qmix.compare(two, one).approximate.tolist() == [True, False]


LME4 = {
    # lmer(REML = FALSE) of lme4 1.1-31 on these same data: the variances of a and of b.
    "nested": ((60, 10, 5), [0.6310, 0.8700]),
    "crossed": ((40, 300, 10), [0.3746, 0.8023]),
}


@pytest.mark.parametrize("kind", LME4)
def test_variances_at_the_median_are_lme4s(kind):
    design, theirs = LME4[kind]
    table = qmix.lqmm(levelled_formula(kind), drawn(kind, *design)).fit().variance_components[:2]
    assert (np.abs(table.estimate - theirs) < table.std_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("cell", [0, 1, 4])
def test_errors_match_the_spread_of_the_estimates(cell, tmp_path):
    found = simulations.run_cell(STUDIES["factors"][1][cell][1], tmp_path / "cell", 50)
    assert found.covered.count() == 300
    assert 0.9 < found.covered.mean() < 0.995
    assert found.groupby("term").covered.mean().min() >= 0.85


def test_spellings_of_nesting_and_the_order_of_rows():
    first = qmix.lqmm("y ~ x + (1 | a/b)", NESTED).fit(0.7)
    data = NESTED.eval("patient = 10 * a + b").sample(frac=1, random_state=0)
    second = qmix.lqmm("y ~ x + (1 | patient) + (1 | a)", data).fit(0.7)
    assert first.group_counts.to_dict() == {"a": 20, "a:b": 80}
    assert list(first.cov_re) == ["a: Intercept", "a:b: Intercept"]
    np.testing.assert_allclose(second.tidy().iloc[:, 2:4], first.tidy().iloc[:, 2:4], rtol=5e-3)
    np.testing.assert_allclose(second.ranef("patient"), first.ranef("a:b"), atol=2e-3)
    np.testing.assert_allclose(second.resid.sort_index(), first.resid, atol=2e-3)
    with pytest.raises(qmix.OptionError, match="Did you mean 'patient'"):
        second.ranef("patients")


def test_three_levels_with_a_slope():
    data = drawn("nested", 60, 6, 5, slope=True).eval("region = a // 4")
    data["y"] += 2 * stats.zscore(np.random.default_rng(1).standard_normal(15))[data.region]
    res = qmix.lqmm("y ~ x + w + v + (1 | region) + (x || region:a) + (x | region:a:b)", data).fit()
    table = res.variance_components
    assert (np.abs(table.estimate[:5] - [4, 0.49, 0.25, 1, 0.25]) < 3 * table.std_error[:5]).all()
    assert len(qmix.lqmm("y ~ x + (1 | region/a/b)", data).fit().group_counts) == 3


def test_prediction_uses_the_levels_that_are_known():
    res = qmix.lqmm("y ~ x + (1 | a/b)", NESTED).fit()
    new = pd.DataFrame({"x": 0.0, "a": [3, 3, 99], "b": [1, 99, 1]})
    clinic, patient = res.ranef("a").Intercept[3], res.ranef("a:b").Intercept[3, 1]
    found = res.get_prediction(new, level="group")
    np.testing.assert_allclose(
        found.predicted - res.params["Intercept"], [clinic + patient, clinic, 0]
    )
    assert found.se.is_monotonic_increasing
    # The two effects' errors largely cancel, so their sum is known better than they suggest.
    assert found.se[0] ** 2 < 0.8 * (
        res.ranef("a").iloc[3, 1] ** 2 + res.ranef("a:b").iloc[13, 1] ** 2
    )
    assert found.se[2] ** 2 == pytest.approx(np.trace(res.cov_re) + res.bse["Intercept"] ** 2)
    with pytest.warns(qmix.QmixWarning, match=r"do not give the groups \(a:b\)"):
        assert res.predict(new.drop(columns="b"), level="group")[0] == found.predicted[1]


def test_crossed_results(plt, tmp_path):
    res = qmix.lqmm("y ~ x + v + (1 | a) + (x | b)", CROSSED).fit(0.7)
    text = res.summary().as_text()
    assert "Log-Likelihood (approx.)" in text and "The factors are crossed" in text
    assert res.df_params["v"] < 40 < 50 < res.df_params["x"]
    np.testing.assert_allclose(res.t_test(np.eye(3)).conf_int(), res.conf_int())
    assert res.f_test("v = 0").pvalue == pytest.approx(res.pvalues["v"])
    assert res.ranef().loc["a", "x"].isna().all()
    assert len(res.plot_ranef().axes) == 3
    np.testing.assert_allclose(res.predict(CROSSED, level="group"), res.fittedvalues)
    assert res.model.loglike(
        res.params, scale=res.scale, cov_re=res.cov_re, q=0.7
    ) == pytest.approx(res.llf, abs=0.01)
    assert res.model.fit([0.3, 0.7]).test_equality("Intercept").pvalue < 1e-4
    res.save(tmp_path / "fit", remove_data=True)
    (bare := copy.copy(res)).remove_data()
    for other in (qmix.load(tmp_path / "fit"), bare):
        assert other.summary().as_text() == text
        frames = (
            each.get_prediction(CROSSED, level="group").summary_frame() for each in (res, other)
        )
        pd.testing.assert_frame_equal(*frames)
    for call in (res.bootstrap, lambda: res.model.fit(cov_type="bootstrap")):
        with pytest.raises(qmix.NotAvailableError, match="no independent groups"):
            call()


def test_crossed_predictions_have_the_errors_that_they_make():
    """The two factors' errors nearly cancel. Taken apart, they would be several times too large."""
    data = pd.MultiIndex.from_product([range(12), range(8), range(5)]).to_frame(False, [*"abt"])
    scores = []
    for rng in map(np.random.default_rng, range(10)):
        truth = 2 * rng.standard_normal(12)[data.a] + 2 * rng.standard_normal(8)[data.b]
        res = qmix.lqmm(
            "y ~ 1 + (1 | a) + (1 | b)", data.assign(y=truth + rng.laplace(size=480))
        ).fit()
        found = res.get_prediction(level="group")
        scores.append((found.predicted - truth) / found.se)
    assert np.std(scores) == pytest.approx(1, abs=0.2)


def test_errors_do_not_depend_on_the_order_of_equal_factors():
    data = drawn("crossed", 16, 16, 12)
    first, second = (
        qmix.lqmm(f"y ~ x + {bars}", data).fit(0.8)
        for bars in ("(1 | a) + (1 | b)", "(1 | b) + (1 | a)")
    )
    np.testing.assert_allclose(first.bse, second.bse, rtol=0.01)


def test_a_variance_of_zero_still_has_few_degrees_of_freedom():
    data = drawn("nested", 6, 10, 4)
    data["y"] -= data.groupby("a").y.transform("mean")
    for cov_type in ("sandwich", "louis"):
        res = qmix.lqmm("y ~ v + (1 | a/b)", data).fit(cov_type=cov_type)
        # As in the analysis of variance: six means, less two coefficients.
        assert res.cov_re.iloc[0, 0] == 0 and res.df_params["v"] == pytest.approx(4, abs=1)


def test_a_few_outer_levels_fall_back():
    res = qmix.lqmm("y ~ x + v + (1 | a/b)", drawn("nested", 5, 10, 4)).fit()
    assert "a has under 15 levels, so standard errors come from a sandwich by a:b" in " ".join(
        res.notes
    )
    with pytest.warns(qmix.QmixWarning) as caught:
        res.bootstrap(3)
    assert "only 5 levels" in str(caught[0].message)


def test_weights_are_copies_of_the_outer_groups():
    data = NESTED.eval("n = 1 + a % 2")
    copies = pd.concat([data, data[data.n == 2].eval("a = a + 100")])
    weighted = qmix.lqmm("y ~ x + (1 | a/b)", data, weights="n").fit(0.7)
    plain = qmix.lqmm("y ~ x + (1 | a/b)", copies).fit(0.7)
    assert weighted.llf == pytest.approx(plain.llf, abs=0.01)
    tables = (each.tidy(effects="all")[["estimate", "std_error"]] for each in (weighted, plain))
    np.testing.assert_allclose(*tables, rtol=0.02)


@pytest.mark.parametrize(
    ("bars", "options", "message"),
    [
        ("(1 | a/row)", {}, "Every group of a:row has one row"),
        ("(1 | a) + (1 | twin)", {}, "a and twin divide the rows into the same groups"),
        ("(1 | a) + (1 | one)", {}, "one has only the group"),
        ("(1 | a) + (1 | b)", {"weights": "one"}, "crossed factors leave none"),
        ("(1 | a) + (1 | b)", {"re_dist": "laplace"}, "the effects are normal"),
        ("(1 | a) + (1 | b)", {"cov_struct": "identity"}, "'unstructured' or 'diagonal'"),
    ],
)
def test_refusals(bars, options, message):
    with pytest.raises(qmix.QmixError, match=message):
        qmix.lqmm(f"y ~ x + {bars}", CROSSED.eval("twin = -a\none = 1\nrow = index"), **options)


def test_other_methods_and_models_say_what_they_take():
    for method in ("saem", "gauss-hermite"):
        with pytest.raises(qmix.OptionError, match="takes one grouping factor"):
            qmix.lqmm("y ~ x + (1 | a/b)", NESTED).fit(method=method)
    for make in (qmix.fmqr, qmix.fmmq, qmix.glqmm):
        with pytest.raises(qmix.FormulaError, match=r"takes one\..*Only lqmm"):
            make("y ~ x + (1 | a/b)", NESTED)
    with pytest.raises(qmix.FormulaError, match="Only lqmm"):
        qmix.nlqmm("y ~ exp(c * x)", NESTED, parameters=["c ~ 1 + (1 | a/b)"], start={"c": 1})
    with pytest.warns(Warning, match="limit of 1 iterations"):
        assert not qmix.lqmm("y ~ x + (1 | a/b)", NESTED).fit(0.95, maxiter=1).converged


def test_a_model_too_large_is_refused_before_it_is_built():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([9000, 5000, 900, 800], size=(50_000, 4)), columns=[*"abcd"])
    data["y"] = rng.random(len(data))
    with pytest.raises(qmix.DataError, match="The limit is 4,000"):
        qmix.lqmm("y ~ 1 + (1 | a) + (1 | b)", data)
    with pytest.raises(qmix.DataError, match=r"columns, 718,301 of them for C\(c\):C\(d\)"):
        qmix.lqmm("y ~ C(c) * C(d) + (1 | a)", data)  # 290 GB, were it built.

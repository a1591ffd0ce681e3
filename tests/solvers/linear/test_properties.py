"""What must not change a fit, and what must change it in a known way."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import model_matrix

import qmix

from support import hessian, panel_data

FORMULAS = ["y ~ t + x + (1 | id)", "y ~ t + x + (1 + t | id)", "y ~ t + x"]


@pytest.fixture(params=[(formula, seed) for formula in FORMULAS for seed in range(3)], ids=str)
def setting(request):
    """Return data, a function that fits the same model to any data, and its fit to these."""
    formula, seed = request.param
    data, own_q = panel_data(seed), [0.1, 0.45, 0.8][seed]

    def fit(table, q=own_q, **options):
        groups = {} if "|" in formula else {"groups": "id"}
        return qmix.lqmm(formula, table, **groups, **options).fit(q)

    return data, fit, fit(data)


def assert_same(res, params, bse, llf, slack=1e-3):
    assert np.abs((res.params - params) / bse).max() < slack
    np.testing.assert_allclose(res.bse, bse, rtol=10 * slack)
    assert res.llf == pytest.approx(llf, abs=slack)


@pytest.mark.parametrize("factor", [1e-6, 3.0, 1e6])
def test_the_fit_follows_the_response(setting, factor):
    data, fit, base = setting
    res = fit(data.assign(y=factor * (data.y + 1e4)))
    expected = factor * (base.params + np.array([1e4, 0, 0]))
    assert_same(res, expected, factor * base.bse, base.llf - len(data) * np.log(factor))
    assert res.scale == pytest.approx(factor * base.scale, rel=1e-4)
    np.testing.assert_allclose(res.cov_re / factor**2, base.cov_re, atol=1e-3)


@pytest.mark.parametrize(("shift", "factor"), [(2000, 1), (0, 1e9), (-3, -1e-6)])
def test_the_fit_follows_a_covariate(setting, shift, factor):
    data, fit, base = setting
    res = fit(data.assign(t=factor * (data.t + shift)))
    change = np.array([[1, -shift, 0], [0, 1 / factor, 0], [0, 0, 1]])
    bse = np.sqrt(np.diag(change @ base.cov_params().to_numpy() @ change.T))
    assert_same(res, change @ base.params, bse, base.llf, 1e-3 if factor > 0 else 1e-2)
    np.testing.assert_allclose(res.fittedvalues, base.fittedvalues, atol=1e-2)


def test_the_negative_response_at_the_other_quantile(setting):
    data, fit, base = setting
    assert_same(fit(data.assign(y=-data.y), 1 - base.q), -base.params, base.bse, base.llf)


def test_row_order_and_labels_do_not_matter(setting):
    data, fit, base = setting
    res = fit(data.assign(id=[f"s{7 * i % 41}" for i in data.id]).sample(frac=1, random_state=0))
    assert_same(res, base.params, base.bse, base.llf)
    np.testing.assert_allclose(res.fittedvalues.sort_index(), base.fittedvalues, atol=1e-3)


def test_weight_two_is_a_duplicated_group_and_weight_zero_an_absent_one(setting):
    data, fit, _ = setting
    data["w"] = np.select([data.id < 12, data.id > 36], [2, 0], 1)
    copies = fit(pd.concat([data[data.w > 0], data[data.w == 2].assign(id=lambda d: d.id + 100)]))
    res = fit(data, weights="w")
    assert_same(res, copies.params, copies.bse, copies.llf, 1e-2)
    assert (res.nobs, res.df_resid) == (copies.nobs, copies.df_resid)
    assert res.bic == pytest.approx(copies.bic, abs=0.02)


@pytest.mark.parametrize("cov_type", ["sandwich", "louis", "empirical"])
def test_the_size_of_sampling_weights_does_not_matter(cov_type):
    data = panel_data().assign(w=lambda d: 1 + d.id % 3)
    small, large = (
        qmix.lqmm(FORMULAS[0], data, weights=size * data.w, weight_type="sampling").fit(
            cov_type=cov_type
        )
        for size in (1, 500)
    )
    np.testing.assert_allclose([large.aic, *large.bse], [small.aic, *small.bse])
    with pytest.warns(qmix.QmixWarning, match="survey weights"):
        qmix.lqmm(FORMULAS[0], data, weights=500 * data.w)


@pytest.mark.parametrize("kind", ["numpy", "pandas", "patsy", "formulaic"])
def test_arrays_give_the_formulas_fit(kind):
    data = panel_data()
    expected = qmix.lqmm(FORMULAS[1], data).fit(0.7)
    make = {
        "numpy": lambda terms: np.asarray(patsy.dmatrix(terms, data)),
        "pandas": lambda terms: patsy.dmatrix(terms, data, return_type="dataframe"),
        "patsy": lambda terms: patsy.dmatrix(terms, data),
        "formulaic": lambda terms: model_matrix(terms, data),
    }[kind]
    x, z = make("t + x"), make("t")
    res = qmix.LinearQuantileMixed(data.y, x, data.id.to_numpy(), z).fit(0.7)
    np.testing.assert_allclose(res.params, expected.params)
    assert list(res.params.index) == (
        ["const", "x1", "x2"] if kind == "numpy" else ["Intercept", "t", "x"]
    )
    new = res.predict(x, level="group", groups=data.id, exog_re=z)
    np.testing.assert_allclose(new, expected.fittedvalues)


def test_an_offset_is_taken_off_the_response():
    data = panel_data()
    res = qmix.lqmm("y ~ t + offset(2 * x) + (1 | id)", data).fit()
    expected = qmix.lqmm("I(y - 2 * x) ~ t + (1 | id)", data).fit()
    np.testing.assert_allclose(res.params, expected.params)
    np.testing.assert_allclose(res.predict(data), expected.predict(data) + 2 * data.x)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["louis", "oakes"])
@pytest.mark.parametrize("formula", FORMULAS[:2])
@pytest.mark.parametrize("q", [0.1, 0.5])
def test_information_equals_a_numerical_hessian(formula, cov_type, q):
    model = qmix.lqmm(formula, panel_data(groups=30))
    res = model.fit(q, cov_type=cov_type)
    rows, columns = np.triu_indices(len(res.cov_re))
    names = ["var(Intercept)", "cov(Intercept, t)", "var(t)"][: len(rows)]
    table = res.variance_components.loc[["scale", *names]]

    def loglike(v):
        cov = np.zeros_like(res.cov_re)
        cov[rows, columns] = cov[columns, rows] = v[4:]
        return model.loglike(v[:3], scale=v[3], cov_re=cov, q=q)

    errors = np.r_[res.bse, table.std_error]
    steps = errors * (0.01 if len(rows) == 1 else 0.25)  # Wide enough to outweigh quadrature error.
    cov = np.linalg.inv(-hessian(loglike, np.r_[res.params, table.estimate], steps))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(cov)), rtol=1e-3 if len(rows) == 1 else 0.08)


@pytest.mark.slow
def test_empirical_errors_and_sandwich_from_numerical_group_scores():
    data = panel_data(groups=150)
    res = qmix.lqmm("y ~ x + (1 | id)", data).fit(0.7, cov_type="empirical")
    at = np.r_[res.params, res.scale, res.cov_re.iloc[0, 0]]
    nodes = np.linspace(-7, 7, 2001)

    def by_group(v):
        resid = (data.y - v[0] - v[1] * data.x).to_numpy()[:, None] - np.sqrt(v[3]) * nodes
        logs = pd.DataFrame(qmix.ald.logpdf(resid, 0.7, scale=v[2])).groupby(data.id).sum()
        return np.log(np.exp(logs.to_numpy()) @ np.exp(-(nodes**2) / 2))

    scores = (
        np.column_stack([by_group(at + step) - by_group(at - step) for step in 1e-3 * np.eye(4)])
        / 2e-3
    )
    np.testing.assert_allclose(
        res.bse, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))[:2], rtol=5e-3
    )
    bread = np.linalg.inv(hessian(lambda v: by_group(v).sum(), at, [5e-3, 5e-3, 5e-3, 1e-2]))
    plain = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))[:2]
    assert (res.model.fit(0.7).bse / plain).between(0.99, 1.04).all()


@pytest.mark.slow
def test_default_intervals_cover_where_the_working_law_is_wrong():
    covered = {"sandwich": [], "empirical": []}
    for seed in range(200):
        data = panel_data(seed, groups=50, rows=5, slope=0, balanced=True)
        model = qmix.LinearQuantileMixed(data.y, data[["t", "x"]].assign(one=1.0), data.id)
        for cov_type, outcomes in covered.items():
            low, high = model.fit(0.1, cov_type=cov_type).conf_int().loc["x"]
            outcomes.append(low < 1 < high)
    assert 0.9 <= np.mean(covered["sandwich"]) <= 0.99
    assert np.mean(covered["empirical"]) < 0.85


def test_a_coefficient_that_rests_on_one_group_is_flagged():
    data = panel_data().assign(rare=lambda d: d.id == 3)
    with pytest.warns(qmix.QmixWarning, match="'rare' rests on a single group"):
        qmix.lqmm("y ~ t + rare + (1 | id)", data).fit()


@pytest.mark.slow
def test_the_number_of_threads_does_not_change_a_bit():
    script = (
        "import qmix; data = qmix.datasets.simulate_linear(3000, n_rows=6);"
        "res = qmix.lqmm('y ~ x1 + x2 + (0 + z1 + z2 | id)', data).fit(0.8);"
        "print([value.hex() for value in (res.llf, *res.params, *res.bse)])"
    )
    outputs = {
        subprocess.run(
            [sys.executable, "-c", script],
            env={**os.environ, "NUMBA_NUM_THREADS": count, "OPENBLAS_NUM_THREADS": count},
            capture_output=True,
            check=True,
        ).stdout
        for count in "13"
    }
    assert len(outputs) == 1

"""Row weights, against brute-force integration and against repeated rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import qmix
from qmix.core.sample import Sample
from qmix.inference.covariance import analytic
from qmix.integrals.normal_mixture.rows import floored_sd
from qmix.solvers.deconvolution import starts
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood

from support import jacobian, lattice_moments, log_density, panel_data

Q = 0.7
DATA = panel_data(groups=30).assign(
    v=lambda d: np.random.default_rng(1).integers(1, 4, len(d)), site=lambda d: d.id // 2
)
LONG = panel_data(groups=25, rows=30, slope=0)
LONG["amount"] = np.exp(LONG.y / 4)
LONG["count"] = (10 * LONG.amount).round()
SCALED = (DATA.v / DATA.groupby("id").v.transform("mean")).to_numpy()
CURVE = {"parameters": ["a ~ 1 + (1 | id)", "b ~ 1"], "start": {"a": 1, "b": 0.1}}
PLAIN_CURVE = CURVE | {"parameters": ["a + b ~ 1"], "groups": "id"}


def brute_force(log_rows, cov, points=101):
    """Sum log integral prod_j f_j(b)^v_j N(b) db over groups. `log_rows(rows, b)` gives log f_j."""
    root = np.linalg.cholesky(cov)
    return sum(
        lattice_moments(lambda u, r=rows: log_rows(r, u @ root.T) @ SCALED[r], len(root), points)[0]
        for rows in DATA.groupby("id").indices.values()
    )


@pytest.mark.parametrize("bar", ["1", "1 + t"])
def test_the_exact_integral(bar):
    model = qmix.lqmm(f"y ~ t + x + ({bar} | id)", DATA, row_weights="v")
    res = model.fit(Q, cov_type="none")
    resid = model.endog - model.exog @ res.params.to_numpy()
    expected = brute_force(
        lambda rows, b: log_density(resid[rows] - b @ model.exog_re[rows].T, res.scale, Q),
        res.cov_re.to_numpy(),
    )
    assert res.llf == pytest.approx(expected, abs=0.02)
    at = {"scale": res.scale, "cov_re": res.cov_re, "q": Q}
    assert model.loglike(res.params, method="ep", **at) == pytest.approx(expected, abs=0.5)
    on_grid = model.loglike(res.params, method="gauss-hermite", nodes=140, **at)
    assert on_grid == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("bar", ["1", "1 + t"])
def test_deconvolutions_first_step(bar):
    model = qmix.lqmm(f"y ~ t + x + ({bar} | id)", DATA, row_weights="v")
    likelihood = PenalizedLikelihood(model.sample, model.structure)
    family = likelihood.family(2, False, likelihood.floor)
    start = starts.one_component(likelihood)
    start = start._replace(
        means=start.means + np.outer([0, 1.5], start.spreads),
        spreads=np.outer([0.6, 1.2], start.spreads),
        log_masses=np.log([0.7, 0.3]),
    )
    theta = family.theta(start)
    near = likelihood.integrate_from_prior(family.parameters(theta))
    _, integrals = likelihood.evaluate(family, theta, 3, near, move=False)
    root, law = likelihood.to_data_units(family, theta)
    x = np.column_stack([np.ones(len(DATA)), model.exog])
    gaps = model.endog[:, None] - x @ law.means.T
    sds = floored_sd(x @ law.spreads.T, law.floor)

    def log_rows(rows, b):
        errors = gaps[rows] - (b @ model.exog_re[rows].T)[:, :, None]
        return special.logsumexp(stats.norm.logpdf(errors, 0, sds[rows]), axis=2, b=law.masses)

    expected = brute_force(log_rows, root @ root.T, points=41)
    assert likelihood.llf(integrals) == pytest.approx(expected, abs=1e-3)

    # A score is the exact integral's, so it matches differences only on a finer lattice.
    few = PenalizedLikelihood(model.sample.part(range(4)), model.structure)
    near = few.integrate_from_prior(family.parameters(theta))
    slopes = jacobian(lambda at: few.evaluate(family, at, 5, near, False)[0].total, theta, 1e-5)
    gradient = few.evaluate(family, theta, 5, near, False)[0].gradient
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)


def test_a_curves_integral():
    res = qmix.nlqmm("y ~ a * exp(b * t)", DATA, row_weights="v", **CURVE).fit(Q)
    a, b = res.params
    y, growth = DATA.y.to_numpy(), np.exp(b * DATA.t.to_numpy())
    expected = brute_force(
        lambda rows, effect: log_density(y[rows] - (a + effect) * growth[rows], res.scale, Q),
        res.cov_re.to_numpy(),
    )
    assert res.llf == pytest.approx(expected, abs=0.1)


def repeated(sample, counts):
    rows = np.repeat(np.arange(len(counts)), counts)
    return Sample(
        sample.y[rows],
        sample.x[rows],
        sample.z[rows],
        np.r_[0, sample.by_group(counts).cumsum()],
        sample.weights,
        {name: values[rows] for name, values in sample.extra.items()},
        None if sample.levels is None else sample.levels[rows],
        None if sample.reach is None else sample.reach[rows],
    )


def deconvolved(make, response, **options):
    """Return a model of groups so long that the copies of a row do not pass for a narrow law."""
    return (
        lambda: make(f"{response} ~ t + x + (1 | id)", LONG, **options),
        "deconvolution",
        0.03,
        0.1,
    )


# The model and its method; how far the estimates may differ, in standard errors; and how far those
# may differ. Copies of a row have a site of EP each, and a kernel's width depends on their number.
UNSCALED = {
    "one effect": (lambda: qmix.lqmm("y ~ t + x + (1 | id)", DATA), "ml", 0.01, 0.01),
    "two effects": (lambda: qmix.lqmm("y ~ t + x + (t | id)", DATA), "ml", 0.03, 0.02),
    "laplace": (lambda: qmix.lqmm("y ~ t + (1 | id)", DATA, re_dist="laplace"), "ml", 0.01, 0.01),
    "ep": (lambda: qmix.lqmm("y ~ t + x + (1 | id)", DATA), "ep", 0.1, 0.1),
    "nested": (lambda: qmix.lqmm("y ~ t + x + (1 | site/id)", DATA), "ml", 0.1, 0.15),
    "deconvolution": deconvolved(qmix.lqmm, "y"),
    "limits": deconvolved(qmix.lqmm, "y", left=2),
    "counts": deconvolved(qmix.glqmm, "count"),
    "amounts": deconvolved(qmix.glqmm, "amount", power=2),
    "curve": (lambda: qmix.nlqmm("y ~ a * exp(b * t)", DATA, **CURVE), "ml", 0.1, 0.15),
    "plain curve": (
        lambda: qmix.nlqmm("y ~ a * exp(b * t)", DATA, **PLAIN_CURVE),
        "ml",
        0.01,
        0.15,
    ),
}


@pytest.mark.parametrize("name", UNSCALED)
def test_a_solver_takes_whole_weights_as_repeated_rows(name):
    make, method, tolerance, of_errors = UNSCALED[name]
    model = make()
    counts = np.random.default_rng(1).integers(1, 4, len(model.sample.y))
    solver = model.solver({"method": method})
    samples = replace(model.sample, row_weights=1.0 * counts), repeated(model.sample, counts)
    fits = [solver.prepare(sample).solve(Q, None) for sample in samples]
    size = len(fits[0].estimates.params) + fits[0].estimates.cov_re.size + 1
    weighted, copied = (fit.estimates.vector()[:size] for fit in fits)
    covs = [analytic(fit, "sandwich", model.sample.weights, False).cov for fit in fits]
    errors, expected = (np.sqrt(np.diag(cov))[:size] for cov in covs)
    free = expected > 0
    np.testing.assert_array_less(np.abs(weighted - copied)[free] / expected[free], tolerance)
    np.testing.assert_allclose(errors[free], expected[free], rtol=of_errors)
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=10 * tolerance)


def test_with_no_bar_term_whole_weights_are_repeated_rows():
    data = DATA.assign(v=DATA.v - 1, w=1 + DATA.id % 3)
    res = qmix.lqmm("y ~ t + x", data, groups="id", weights="w", row_weights="v").fit(Q)
    copies = data.loc[data.index.repeat(data.v)]
    expected = qmix.lqmm("y ~ t + x", copies, groups="id", weights="w").fit(Q)
    pd.testing.assert_series_equal(res.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(
        res.bse, expected.bse, rtol=0.15
    )  # The kernel is wider with fewer rows.
    assert res.nobs == data.w[data.v > 0].sum()
    assert res.llf / res.nobs == pytest.approx(expected.llf / expected.nobs)
    assert res.df_resid == expected.df_resid
    replicates = [each.bootstrap(10).bse for each in (res, expected)]
    np.testing.assert_allclose(*replicates, rtol=1e-4)

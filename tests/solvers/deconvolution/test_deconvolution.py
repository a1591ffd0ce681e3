"""The deconvolution estimator against brute force, and on data that could lead it astray."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import qmix
from qmix.solvers.deconvolution import first_step, standard_errors, starts
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood

from designs import spreading
from effects_designs import EFFECTS_ROOT, FORMULA, three_effects
from support import lattice_moments


def drawn(errors="chi2", rows=5, seed=0, **design):
    return spreading(np.random.default_rng(seed), errors, 1, rows, **design)


def fit(data, q=0.1, bar="(1 | id)", **options):
    return qmix.lqmm(f"y ~ x + {bar}", data).fit(q, method="deconvolution", **options)


def log_density(res, rows, resid):
    """The fitted errors' log-density, by scipy. `resid` has a row for each value of the effects."""
    means, sds = res._law.at(res.model.exog[rows])
    terms = stats.norm.logpdf(resid[..., None], means, sds)
    return special.logsumexp(terms, b=res._law.masses, axis=-1).sum(axis=1)


@pytest.mark.parametrize("slope", [False, True])
def test_likelihood_and_effects_against_a_fine_lattice(slope):
    res = fit(drawn(groups=50, slope=slope), bar="(x | id)" if slope else "(1 | id)")
    values, vectors = np.linalg.eigh(res.cov_re)
    model, root, total = res.model, vectors * np.sqrt(values.clip(0)), 0.0
    assert res.n_components > 1
    for label, effects in res.random_effects.items():
        rows = model.groups == label
        value, mean = lattice_moments(
            lambda u, at=rows: log_density(
                res, at, model.endog[at] - u @ (model.exog_re[at] @ root).T
            ),
            len(root),
            61,
        )
        total += value
        np.testing.assert_allclose(effects, root @ mean, atol=0.02)
    assert res.llf == pytest.approx(total, abs=0.05)


def test_second_step_is_quantile_regression_over_the_posterior():
    data = drawn(groups=100)
    res, nodes = fit(data), np.linspace(-5, 5, 801)
    resid = data.y.to_numpy() - nodes[:, None]
    logs = [log_density(res, at, resid[:, at]) for at in data.groupby("id").indices.values()]
    prior = stats.norm.logpdf(nodes, scale=np.sqrt(res.cov_re.iloc[0, 0]))
    weights = special.softmax(np.array(logs) + prior, axis=1)[data.id].T

    def loss(params):
        left = resid - res.model.exog @ params
        return (weights * left * (0.1 - (left < 0))).sum() / len(data)

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", options={"fatol": 1e-10})
    assert (np.abs(best.x - res.params) < 0.03 * res.bse).all()
    assert res.scale == pytest.approx(best.fun, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [0, 1000])
def test_sandwich_agrees_with_the_bootstrap(stretch):
    """Also where effects dwarf errors, so that each error is a small difference of large terms."""
    data = drawn(groups=300)
    data["y"] += stretch * np.random.default_rng(1).standard_normal(300)[data.id]
    res = fit(data)
    boot = res.bootstrap(80)
    np.testing.assert_allclose(res.bse, boot.bse, rtol=0.25)
    np.testing.assert_allclose(
        res.variance_components.std_error, boot.variance_components.std_error, rtol=0.25
    )
    for level in ("marginal", "group"):
        errors = (each.get_prediction(data[:2], level=level).se for each in (res, boot))
        np.testing.assert_allclose(*errors, rtol=0.25)


def test_bic_chooses_the_law():
    assert fit(drawn("normal")).n_components == 1
    res = fit(drawn("chi2"))
    chosen = res.selection.loc[res.selection.bic.idxmin()]
    assert (chosen.n_components, chosen.free, chosen.llf) == (res.n_components, False, res.llf)
    assert res.error_law().mass.sum() == pytest.approx(1)


def test_a_shape_that_differs_between_arms():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(400), 5)
    skewed = rng.exponential(size=len(group)) * np.where(group % 2, 1, -1)
    data = pd.DataFrame({"id": group, "x": group % 2, "y": rng.normal(size=400)[group] + skewed})
    res = fit(data)
    assert res.selection.loc[res.selection.bic.idxmin()].free
    # The exponential law's deciles.
    assert (np.abs(res.params - [np.log(0.1), -np.log(0.9) - np.log(0.1)]) < 3 * res.bse).all()


def test_one_first_step_serves_a_grid(monkeypatch):
    calls, select = [], first_step.FirstStep.select
    monkeypatch.setattr(first_step.FirstStep, "select", lambda *a: calls.append(1) or select(*a))
    process = fit(drawn(), [0.1, 0.3, 0.7, 0.9], n_jobs=2)
    assert len(calls) == process.llf.nunique() == 1
    assert process[0.9].params.equals(fit(drawn(), 0.9).params)


def test_ties_do_not_collapse_a_component():
    data = drawn("normal")
    clean, rounded = fit(data), fit(data.assign(y=data.y.round()))
    assert rounded.error_law().sd.min() >= 0.5
    # Rounding adds noise of its own, which widens the true quantiles a little.
    assert (np.abs(rounded.params - clean.params) < clean.bse).all()
    with (
        pytest.warns(qmix.QmixWarning, match="y is 2 in 60% of the rows"),
        pytest.warns(qmix.QmixWarning, match="60% of the responses are exactly 2"),
    ):
        censored = fit(data.assign(y=data.y.clip(lower=2)), 0.9)
    assert censored.converged
    assert "as narrow as is allowed" in " ".join(censored.notes)


@pytest.mark.parametrize("place", ["floor", "ceiling", "middle"])
def test_a_pile_of_responses_is_named(place):
    data = drawn("normal")
    y, value = {
        "floor": (data.y.clip(lower=-1), -1),
        "ceiling": (data.y.clip(upper=4), 4),
        "middle": (data.y.mask(data.index % 4 == 0, 1.5), 1.5),
    }[place]
    cure = {"floor": "left=-1", "ceiling": "right=4", "middle": "rounding="}[place]
    with pytest.warns(qmix.QmixWarning, match=f"responses are exactly {value}, .* {cure}"):
        fit(data.assign(y=y), 0.9)


def test_heaped_responses_are_no_pile():
    data = drawn("normal")
    heaped = fit(data.assign(y=data.y.round(1).mask(data.index % 3 == 0, data.y.round())))
    assert not any("exactly" in note for note in heaped.notes)
    assert (np.abs(heaped.params - fit(data).params) < 0.5 * heaped.bse).all()


def test_an_outlier_and_the_units_change_nothing():
    data = drawn()
    clean = fit(data)
    with pytest.warns(qmix.QmixWarning, match="million"):
        wild = fit(data.assign(y=data.y.mask(data.index == data.y.idxmax(), 1e12)))
    assert (np.abs(wild.params - clean.params) < 0.3 * clean.bse).all()
    np.testing.assert_allclose(wild.bse, clean.bse, rtol=0.1)
    mirrored = fit(data.assign(y=-1e9 * data.y, x=2000 + data.x), 0.9)
    assert mirrored.params["x"] / -1e9 == pytest.approx(
        clean.params["x"], abs=0.05 * clean.bse["x"]
    )


def test_a_group_apart_is_an_effect_and_a_stray_row_is_counted():
    data = drawn("normal")
    res = fit(data.assign(y=data.y + 200 * (data.id < 4)), 0.99)
    assert res.ranef().Intercept[0] == pytest.approx(196, abs=4)
    assert res.params["Intercept"] == pytest.approx(1 + 4 + stats.norm.ppf(0.99), abs=1)
    strays = data.assign(y=data.y + 150 * (data.index % 200 == 0))
    assert "5 of the responses lie so far out" in " ".join(fit(strays, 0.5).notes)
    with pytest.warns(qmix.QmixWarning, match="5 of the responses lie so far out"):
        fit(strays, 0.99)


def test_a_steep_line_is_not_taken_for_rounding():
    data = drawn("normal", rows=4, groups=25)
    flat, steep = fit(data), fit(data.assign(y=data.y + 1000 * data.x))
    np.testing.assert_allclose(steep.params - [0, 1000], flat.params, atol=0.01)


def test_components_that_change_places_leave_the_marginal_errors_alone():
    data = drawn("normal")
    res = fit(data.assign(y=data.y + np.random.default_rng(1).choice([-4, 4], len(data))), 0.9)
    errors = [
        each.get_prediction({"x": [0.0, 1.0]}, level="marginal").se
        for each in (res, res.bootstrap(40))
    ]
    np.testing.assert_allclose(*errors, rtol=0.35)


def test_frequency_weights_are_copies():
    data = drawn(groups=80, seed=1).eval("w = 1 + id % 2")  # A sample with one clear maximum.
    copies = pd.concat([data, data[data.w == 2].eval("id = id + 100")])
    weighted = qmix.lqmm("y ~ x + (1 | id)", data, weights="w").fit(0.2, method="deconvolution")
    plain = fit(copies, 0.2)
    assert (np.abs(weighted.params - plain.params) < 0.05 * plain.bse).all()
    np.testing.assert_allclose(weighted.bse, plain.bse, rtol=0.05)
    np.testing.assert_allclose(weighted.variance_components, plain.variance_components, rtol=0.05)


def test_refusals_and_an_early_stop():
    data = drawn(groups=40, rows=8).eval("t = x ** 2")
    for options, message in [
        ({"bar": "(x + t + I(x**3) + I(x**4) | id)"}, "up to 4 random effects"),
        ({"bar": "1"}, "needs random effects"),
        ({"cov_type": "louis"}, "'sandwich', 'bootstrap'"),
        ({"start_params": [1, 1]}, "does not apply"),
    ]:
        with pytest.raises(qmix.OptionError, match=message):
            fit(data, **options)
    with pytest.raises(qmix.OptionError, match="laplace effects"):
        qmix.lqmm("y ~ x + (1 | id)", data, re_dist="laplace").fit(method="deconvolution")
    with pytest.warns(Warning, match="limit of 1 iterations"):
        assert not fit(data, maxiter=1).converged
    assert fit(data, cov_type="none").bse.isna().all()


def test_the_note_on_tails():
    def noted(rows, q, method="ml"):
        res = qmix.lqmm("y ~ x + (1 | id)", drawn(rows=rows, groups=30)).fit(q, method=method)
        return "method='deconvolution'" in " ".join(res.notes)

    assert noted(5, 0.1) and noted(20, 0.9)
    assert not (noted(5, 0.5) or noted(100, 0.1) or noted(5, 0.1, "deconvolution"))


def test_three_effects_recover_their_design():
    data = three_effects(np.random.default_rng(0), "normal", groups=300)
    res = qmix.lqmm(FORMULA, data).fit(0.1, method="deconvolution")
    line = 1 + stats.norm.ppf(0.1)
    assert (np.abs(res.params - [line, line, 1]) < 3 * res.bse).all()
    np.testing.assert_allclose(res.cov_re, EFFECTS_ROOT @ EFFECTS_ROOT.T, atol=0.4)


def test_the_sketch_changes_neither_estimates_nor_errors(monkeypatch):
    """Groups of 30 have posteriors near normal, so it serves the search and the sandwich."""
    data = drawn(rows=30, groups=60, slope=True)
    quick = fit(data, bar="(x | id)")
    monkeypatch.setattr(first_step, "_MOST_SKETCH_ERROR", 0.0)
    monkeypatch.setattr(standard_errors, "_MOST_COARSER_ERROR", 0.0)
    plain = fit(data, bar="(x | id)")
    assert 0 < (np.abs(quick.params - plain.params) / plain.bse).max() < 0.05
    np.testing.assert_allclose(quick.bse, plain.bse, rtol=0.03)


def test_a_component_far_under_the_floor_does_not_spoil_the_next_start():
    """A pile leaves such a component. The mean of the spreads' lines is then negative."""
    model = qmix.lqmm("y ~ x + (1 | id)", drawn("normal"))
    likelihood = PenalizedLikelihood(model.sample, model.structure)
    one = starts.one_component(likelihood)
    two = one._replace(
        means=one.means.repeat(2, axis=0),
        spreads=one.spreads * [[1], [-30]],
        log_masses=np.log([0.6, 0.4]),
    )
    before = likelihood.integrate_from_prior(two)
    after = likelihood.integrate_from_prior(starts.more_components(likelihood, before, 3))
    assert likelihood.llf(after) > likelihood.llf(before)


def test_no_components_are_added_after_one_collapses_on_a_limit():
    data = drawn()
    with pytest.warns(qmix.QmixWarning, match="60% of the (responses|rows)"):
        res = fit(data.assign(y=data.y.clip(lower=data.y.quantile(0.6))), q=0.9)
    assert res.selection.n_components.max() == 2


def test_a_nearly_flat_direction_is_not_left_to_the_sketch(monkeypatch):
    """The slope's variance is near zero in this sample."""
    data = drawn(seed=2, slope=True)
    quick = fit(data, bar="(x | id)")
    monkeypatch.setattr(standard_errors, "_MOST_COARSER_ERROR", 0.0)
    np.testing.assert_allclose(quick.bse, fit(data, bar="(x | id)").bse, rtol=0.02)

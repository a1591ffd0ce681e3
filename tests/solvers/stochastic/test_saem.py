"""SAEM and Monte Carlo EM reach the maximum, or say that they did not."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import qmix
from qmix.core.options import Settings
from qmix.solvers.nonlinear.likelihood import SimulatedLikelihood
from qmix.solvers.stochastic.metropolis import Chain
from qmix.solvers.stochastic.schedule import Schedule

from curves import DATA, MODELS, as_curve
from support import linear_llf


@pytest.fixture
def model(dataset):
    return lambda name: qmix.nlqmm(MODELS[name][0], dataset(name.split("-")[0]), **MODELS[name][1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_saem_reaches_the_maximum(seed, model, orthodont):
    res = model("soybean").fit(method="saem", seed=seed)
    assert res.converged
    assert res.llf > -621.51 - 1
    res = qmix.lqmm("distance ~ Sex + age + (1 + age | Subject)", orthodont).fit(
        0.75, method="saem", seed=seed
    )
    assert res.converged
    assert res.llf > -213.09 - 1
    assert res.llf == pytest.approx(linear_llf(res), abs=0.05)


@pytest.mark.parametrize("method", ["saem", "mcem"])
@pytest.mark.parametrize("stop", ["errors", "relative"])
def test_both_algorithms_and_rules_on_a_linear_model(method, stop):
    model = qmix.lqmm("y ~ x + t + (1 | id)", DATA)
    res, best = (
        model.fit(0.3, method=method, stop=stop, cut=0.1),
        model.fit(0.3, cov_type="empirical"),
    )
    assert res.converged
    assert ((res.params - best.params).abs() < 0.15 * best.bse).all()
    assert res.mle_retvals["shortfall"] == pytest.approx(best.llf - res.llf, abs=0.02)
    assert 0.5 < res.mle_retvals["acceptance"] < 1


@pytest.mark.slow
def test_saem_is_seeded_and_works_with_the_other_features(plt):
    model, options = as_curve("||"), {"method": "saem", "maxiter": 400, "draws": 20, "tol": 0.02}
    res = model.fit(cov_type="empirical", **options)
    assert res.params.equals(model.fit(**options).params)
    assert not res.params.equals(model.fit(seed=1, **options).params)
    np.testing.assert_allclose(res.bse, model.fit(cov_type="empirical").bse, rtol=0.15)
    assert res.bootstrap(3).boot_params.notna().all(axis=None)
    assert model.fit([0.4, 0.6], **options).converged
    (label,) = res.plot_trace().axes[0].texts
    assert (label.get_text(), label.get_position()[0]) == ("cut point", 79.5)


def test_small_steps_far_from_the_maximum_are_not_convergence():
    with pytest.warns(ConvergenceWarning, match="log-likelihood units below the maximum"):
        qmix.lqmm("y ~ x + t + (t | id)", DATA).fit(0.05, method="saem", cut=0, tol=10)
    with pytest.warns(ConvergenceWarning, match="limit of 3 iterations"):
        as_curve("|").fit(maxiter=3)


def test_the_step_sizes_are_the_papers():
    schedule = Schedule(True, 10, 20, 0.3, "errors", 1.0, 0)
    assert [schedule.step_size(step) for step in range(2, 7)] == [1, 1, 1 / 2, 1 / 3, 1 / 4]


def test_the_metropolis_chain_has_the_exact_posterior():
    res = qmix.lqmm("y ~ x + t + (t | id)", DATA).fit(0.9)
    solver = res.model.solver(Settings("saem", draws=2, cut=0, stop="errors", tol=1))
    coordinates, theta = solver.prepare(res.model.sample).model.begin(
        0.9, res._fit.solution.estimates
    )
    chain = Chain(SimulatedLikelihood(coordinates, 0.9, theta), theta, seed=0)
    means = (
        np.mean([chain.expect(theta, 0.9, 20).first_moments for _ in range(200)], axis=0)
        @ coordinates.to_effects.T
    )
    table = res.ranef().to_numpy()
    assert np.abs((means - table[:, :2]) / table[:, 2:]).max() < 0.15

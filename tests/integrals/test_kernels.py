"""The kernels against numerical integration and numerical derivatives."""

import numpy as np
import pytest
from scipy import integrate

from qmix.integrals.exact.likelihood import ExactLikelihood
from qmix.integrals.fixed_grid import Grid, grid_likelihood
from qmix.integrals.propagation.one_factor import Propagation
from qmix.integrals.propagation.site import tilt
from qmix.integrals.shared import rules
from qmix.integrals.shared.group import Panel, Point
from qmix.integrals.shared.normal_tails import normal_tail

from support import jacobian, lattice_moments, log_density, one_effect_moments

QUANTILES = [0.01, 0.5, 0.99]


def problem(sizes, k, q, ties=False, normal=True):
    """Return a panel, a parameter vector, and the map from such vectors to points."""
    rng = np.random.default_rng(sum(sizes) + k)
    n = sum(sizes)
    x = np.column_stack([np.ones(n), rng.standard_normal(n)])
    z = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))])
    y = x.sum(axis=1) + rng.standard_normal(n)
    if ties:
        x, y, z = x.round(), y.round(), z.round()
    entries = np.ascontiguousarray(np.argwhere(np.tri(k) if normal else np.eye(k)))
    panel = Panel(y, x, z, np.cumsum([0, *sizes]), entries, normal)

    def point(theta):
        root = np.zeros((k, k))
        root[tuple(entries.T)] = theta[2:-1]
        return Point(theta[:2].copy(), root, float(np.exp(theta[-1])), q)

    spreads = np.where(entries[:, 0] == entries[:, 1], 0.9, 0.3)
    return panel, np.r_[1.0, 1.0, spreads, np.log(1.5 * q * (1 - q))], point


def groups_of(panel, point):
    for first, last in zip(panel.offsets, panel.offsets[1:], strict=False):
        rows = slice(first, last)
        yield panel.y[rows] - panel.x[rows] @ point.beta, panel.z[rows] @ point.root


def exact(panel, tolerance=1e-6):
    return ExactLikelihood(panel, np.ones(panel.n_groups), tolerance)


@pytest.mark.parametrize("decay", [0.0, 0.3, 1.49, 1.51, 7.0, 300.0, 1e7])
def test_normal_tail(decay):
    unit = 1 / (1 + decay)
    for order, value in enumerate(normal_tail(decay)):
        expected = integrate.quad(
            lambda s, m=order: s**m * np.exp(-decay * unit * s - (unit * s) ** 2 / 2), 0, np.inf
        )[0]
        assert value == pytest.approx(expected * unit ** (order + 1), rel=1e-9)


@pytest.mark.parametrize("q", QUANTILES)
@pytest.mark.parametrize(("mean", "var"), [(0.2, 1.0), (-3.0, 0.04), (5.0, 400.0)])
def test_tilted_moments(q, mean, var):
    scale, sd = 0.3, np.sqrt(var)
    psi, _, ratio, _, mass, exponent = tilt(mean, var, q / scale, (1 - q) / scale)
    loglik, centre, spread = one_effect_moments(np.array([mean]), np.array([sd]), scale, q)
    assert np.log(mass * q * (1 - q) / scale) + exponent == pytest.approx(loglik, abs=1e-9)
    assert (psi * sd, ratio) == pytest.approx((centre, spread), abs=1e-8)


@pytest.mark.parametrize("normal", [True, False])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("q", QUANTILES)
def test_closed_form_equals_quadrature(q, ties, normal):
    panel, theta, point = problem([1, 2, 7, 2000], 1, q, ties, normal)
    found = exact(panel)(point(theta)).moments
    for g, (resid, loading) in enumerate(groups_of(panel, point(theta))):
        expected = one_effect_moments(resid, loading[:, 0], point(theta).scale, q, normal)
        assert (found.loglik[g], found.mean[g, 0], found.cov[g, 0, 0]) == pytest.approx(
            expected, abs=1e-7
        )


def test_closed_form_for_a_slope_of_any_sign_or_zero():
    panel, theta, point = problem([3, 9], 1, 0.8)
    panel = panel._replace(z=np.array([0, 0, 0, -2, -1, 0, 0, 0.5, 1, 1, 3, 1e-9])[:, None])
    found = exact(panel)(point(theta)).moments.loglik
    scale = point(theta).scale
    expected = [
        one_effect_moments(r, z[:, 0], scale, 0.8)[0] for r, z in groups_of(panel, point(theta))
    ]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("k", "sizes", "points", "normal"),
    [(2, [1, 3, 8, 2000], 161, True), (2, [1, 3, 8], 401, False), (3, [1, 6], 91, True)],
)
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("q", QUANTILES)
def test_several_effects_equal_a_lattice_sum(q, ties, k, sizes, points, normal):
    panel, theta, point = problem(sizes, k, q, ties, normal)
    found, scale = exact(panel, 1e-4)(point(theta)).moments, point(theta).scale
    for g, (resid, loading) in enumerate(groups_of(panel, point(theta))):
        loglik, mean = lattice_moments(
            lambda u, r=resid, z=loading: log_density(r - u @ z.T, scale, q).sum(axis=1),
            k,
            points if len(resid) < 100 else 81,
            normal,
        )
        assert found.loglik[g] == pytest.approx(loglik, abs=4e-3)
        np.testing.assert_allclose(found.mean[g], mean, atol=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "normal"), [(1, True), (1, False), (2, True), (2, False), (3, True)])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("q", QUANTILES)
def test_scores_and_information_equal_numerical_derivatives(q, ties, k, normal, monkeypatch):
    # The information needs more nodes than the likelihood, which is what the default rule is for.
    monkeypatch.setitem(rules._LEVELS, 2, 6)
    monkeypatch.setattr(
        "qmix.integrals.exact.likelihood.nested_rule", rules.nested_rule.__wrapped__
    )
    panel, theta, point = problem([1, 4, 9] + [2000] * (k < 3), k, q, ties, normal)
    likelihood = exact(panel, 1e-7 if k < 3 else 1e-5)
    theta[:2] += [0.03, 0.07]  # Equal rows stay tied. Whole numbers would make too sharp a bend.
    found = likelihood(point(theta), information=True)
    scores = jacobian(lambda at: likelihood(point(at)).moments.loglik, theta, 1e-4)
    slope = jacobian(lambda at: likelihood(point(at)).moments.scores.sum(axis=0), theta, 1e-4)
    tolerance = {1: 1e-4, 2: 3e-3, 3: 3e-2}[k]
    np.testing.assert_allclose(found.moments.scores, scores, atol=tolerance, rtol=tolerance)
    size = np.sqrt(np.abs(np.diag(slope)) + 1)
    assert np.abs((found.information + slope) / np.outer(size, size)).max() < 10 * tolerance


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("q", QUANTILES)
def test_propagation_scores_are_the_gradient_of_its_likelihood(q, k):
    panel, theta, point = problem([1, 5, 40, 2000], k, q, ties=True)
    theta[:2] += [0.03, 0.07]
    propagate = Propagation(panel)
    numerical = jacobian(lambda at: propagate(point(at), 1e-9).loglik, theta, 1e-5)
    np.testing.assert_allclose(
        propagate(point(theta), 1e-9).scores, numerical, atol=1e-4, rtol=1e-4
    )


def test_information_where_many_kinks_coincide():
    panel, theta, point = problem([4, 9, 200], 1, 0.5, ties=True)
    slope = jacobian(lambda at: exact(panel)(point(at)).moments.scores.sum(axis=0), theta, 1e-8)
    found = exact(panel)(point(theta), information=True).information
    np.testing.assert_allclose(found, -slope, rtol=1e-4, atol=1e-4)


def test_propagation_is_exact_for_one_row():
    panel, theta, point = problem([1, 1], 3, 0.9)
    at = point(theta)
    expected = [
        one_effect_moments(resid, np.linalg.norm(loading, axis=1), at.scale, 0.9)[0]
        for resid, loading in groups_of(panel, at)
    ]
    np.testing.assert_allclose(Propagation(panel)(at, 1e-9).loglik, expected, atol=1e-8)


def test_propagation_settles_in_a_far_tail_of_long_groups():
    """Undamped updates cycle for ever in some of these groups."""
    rng, t = np.random.default_rng(0), np.tile(np.arange(40) / 40, 300)
    z = np.column_stack([t, rng.standard_normal(len(t))])
    y = rng.standard_normal(len(t)).round() + 2.5
    panel = Panel(y, np.zeros((len(t), 1)), z, np.arange(301) * 40, np.zeros((0, 2), int), True)
    at = Point(np.zeros(1), np.eye(2), 0.02, 0.01)
    gaps = Propagation(panel)(at, 1e-3).loglik - exact(panel, 1e-2)(at).moments.loglik
    assert np.abs(gaps).max() < 0.5


@pytest.mark.parametrize("normal", [True, False])
def test_fixed_grid_has_true_scores_and_tends_to_the_exact_likelihood(normal):
    panel, theta, point = problem([1, 3, 4], 2, 0.5, normal=normal)
    theta[-1] = 0.3
    grid = Grid.product(100, 2, normal)
    loglik, scores = grid_likelihood(panel, point(theta), grid, 0.01)
    numerical = jacobian(lambda at: grid_likelihood(panel, point(at), grid, 0.01)[0], theta, 1e-6)
    np.testing.assert_allclose(scores, numerical, atol=1e-6)
    np.testing.assert_allclose(loglik, exact(panel)(point(theta)).moments.loglik, atol=0.01)

"""The mixture of normals against numerical integration, and the kernels' rows against it."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from qmix.core.error_law import Interval
from qmix.integrals.check_loss import Latent, Residuals, interval_check_loss, row_check_loss
from qmix.integrals.normal_mixture.rows import (
    Panel,
    Parameters,
    RowTerms,
    finite_reach,
    floored_sd,
    row_log_probability,
)
from qmix.solvers.deconvolution.normal_mixture import NormalMixture

MEANS = np.array([-0.5, 0.4, 2.0])
SDS = np.array([0.3, 1.0, 1.5])
MASSES = np.array([0.2, 0.5, 0.3])
LAW = NormalMixture(MEANS[None], SDS[None], MASSES)
INTERVALS = [
    (-1.0, 0.7),
    (-np.inf, 0.2),
    (1.0, np.inf),
    (-np.inf, np.inf),
    # So far out that the probability underflows, or that the distribution function rounds to one.
    (20.0, 21.0),
    (90.0, 90.01),
    (300.0, np.inf),
    (-np.inf, -300.0),
    (-81.0, -80.0),
    # Narrow, on both sides of the change to a series.
    (0.3, 0.302),
    (0.3, 0.3002),
    (0.4 - 1e-12, 0.4 + 1e-12),
    (60.0, 60.0 + 1e-9),
]


def interval(lower, upper):
    return Interval(np.array([lower]), np.array([upper]))


def log_density(e):
    return special.logsumexp(stats.norm.logpdf(e[..., None], MEANS, SDS), b=MASSES, axis=-1)


def log_integral(function, lower, upper):
    """Return the log of the integral of a positive function times the density, by Gauss's rule."""
    if lower >= upper:
        return -np.inf
    nearest = np.clip(0.0, lower, upper)
    reach = 20.0 if abs(nearest) < 10 else 120 / abs(nearest)  # Beyond, the density is negligible.
    edges = np.linspace(max(lower, nearest - reach), min(upper, nearest + reach), 9)
    peak = log_density(np.array(nearest))
    total = sum(
        integrate.fixed_quad(lambda e: function(e) * np.exp(log_density(e) - peak), a, b, n=60)[0]
        for a, b in pairwise(edges)
    )
    return peak + np.log(total)


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_probability_against_integration(lower, upper):
    expected = log_integral(np.ones_like, lower, upper)
    assert LAW.log_probability(interval(lower, upper))[0] == pytest.approx(expected, abs=1e-9)


def test_points_among_intervals():
    e = np.array([-200.0, -0.3, 0.4, 90.0])
    law = NormalMixture(np.tile(MEANS, (4, 1)), np.tile(SDS, (4, 1)), MASSES)
    np.testing.assert_allclose(law.log_probability(Interval.point(e)), log_density(e), rtol=1e-13)
    some_open = Interval(np.where([True, False, True, False], -np.inf, e), e)
    logs = law.log_probability(some_open)
    np.testing.assert_allclose(logs[1::2], log_density(e[1::2]), rtol=1e-13)
    assert np.exp(logs[2]) == pytest.approx(law.cdf(e)[2], rel=1e-13)
    losses = law.expected_check_loss(Interval.point(e), np.zeros(4), 0.1)
    np.testing.assert_allclose(losses, [[180, 0.27, 0.04, 9], [-0.9, -0.9, 0.1, 0.1], [0] * 4])
    with pytest.raises(ValueError, match="lower limit lies above"):
        law.log_probability(Interval(e, e - 1))


@pytest.mark.parametrize(("lower", "upper"), [*INTERVALS, (0.3, 0.3), (-90.0, -90.0)])
def test_scores_against_differences(lower, upper):
    errors = interval(lower, upper)

    def derivative(direction):
        def moved(step):
            means, sds, logs = step * direction.reshape(3, 3)
            law = NormalMixture(LAW.means + means, LAW.sds + sds, MASSES * np.exp(logs))
            return law.log_probability(errors)[0]

        return (moved(1e-5) - moved(-1e-5)) / 2e-5

    scores = LAW.scores(errors)
    expected = [derivative(direction) for direction in np.eye(9)]
    np.testing.assert_allclose(scores.by_parameters[0], expected, rtol=1e-6, atol=1e-6)
    shift = np.repeat([1.0, 0.0, 0.0], 3)
    assert scores.by_location[0] == pytest.approx(derivative(shift), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(("lower", "upper"), INTERVALS[:-2])
@pytest.mark.parametrize("place", ["below", "within", "above"])
def test_expected_check_loss_against_integration(lower, upper, place):
    q = 0.1
    nearest = np.clip(0.0, lower, upper)
    step = min((upper - lower) / 3, 1 / (1 + abs(nearest)))
    within = nearest - step if nearest == upper else nearest + step
    xi = {"below": within - 2, "within": within, "above": within + 2}[place]
    total = log_integral(np.ones_like, lower, upper)

    def mean(function, lower, upper):
        return np.exp(log_integral(function, lower, upper) - total)

    loss = (1 - q) * mean(lambda e: xi - e, lower, min(xi, upper))
    loss += q * mean(lambda e: e - xi, max(xi, lower), upper)
    score = q - mean(np.ones_like, lower, min(xi, upper))
    density = np.exp(log_density(np.array(xi)) - total) if lower < xi < upper else 0.0
    losses = LAW.expected_check_loss(interval(lower, upper), np.array([xi]), q)
    np.testing.assert_allclose(np.ravel(losses), [loss, score, density], rtol=1e-7)


REACHES = [(0.3, 0.1), (0.002, 0.002), (np.inf, 0.0), (0.5, np.inf), (9.0, 4.0)]


@pytest.mark.parametrize("reach", [(0.0, 0.0), *REACHES])
def test_the_kernels_row_is_the_law(reach):
    rng = np.random.default_rng(0)
    x = np.array([[1.0, 0.6]])
    z = np.array([[1.0, -0.4]])
    means = rng.normal(size=(3, 2))
    spreads = np.array([[0.5, 0.4], [0.3, -0.4], [1.5, 0.1]])  # The second is held by the floor.
    root = np.array([[1.0, 0.0], [0.5, 0.8]])
    parameters = Parameters(means, spreads, np.log(MASSES), 0.2, root)
    panel = Panel(np.array([0.7]), x, z, np.array([0, 1]), finite_reach(np.array([reach])))
    u = np.column_stack([rng.normal(size=(2, 6)), [200.0, 0.0]])
    weights = rng.dirichlet(np.ones(7))
    seen = 0.7 - (z @ root @ u)[0]
    errors = Interval(seen - reach[0], seen + reach[1])
    sds = floored_sd(x @ spreads.T, 0.2)
    law = NormalMixture(np.tile(x @ means.T, (7, 1)), np.tile(sds, (7, 1)), MASSES)
    terms = RowTerms.empty(3, 7)

    row_log_probability(panel, parameters, 0, u, weights, False, terms)
    logs = terms.log_scale + np.log(terms.scaled / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(logs, law.log_probability(errors), rtol=1e-9, atol=1e-8)

    row_log_probability(panel, parameters, 0, u, weights, True, terms)
    scores = law.scores(errors)
    np.testing.assert_allclose(
        terms.by_location, weights * scores.by_location, rtol=1e-7, atol=1e-12
    )
    by_component = terms.by_component.T / np.vstack([sds, sds, np.ones(3)])
    np.testing.assert_allclose(
        by_component.ravel(), weights @ scores.by_parameters, rtol=1e-7, atol=1e-11
    )


@pytest.mark.parametrize("reach", REACHES)
@pytest.mark.parametrize("resid", [-3.0, -0.2, 0.001, 0.6, 40.0])
def test_the_kernels_loss_within_an_interval_is_the_laws(reach, resid):
    y, shifts, weights = 0.7, np.array([-1.1, 0.0, 0.4, 30.0]), np.array([0.3, 0.4, 0.2, 0.1])
    latent = Latent(finite_reach(np.array([reach])), y - MEANS[None], SDS[None], np.log(MASSES))
    rows = Residuals(np.array([resid]), np.ones((1, 1)), np.array([0, 1]), np.zeros(1), latent)
    law = NormalMixture(np.tile(MEANS, (4, 1)), np.tile(SDS, (4, 1)), MASSES)
    errors = Interval(y + shifts - reach[0], y + shifts + reach[1])
    expected = np.array(law.expected_check_loss(errors, np.full(4, y - resid), 0.1)) @ weights
    actual = interval_check_loss(rows, 0, 0.1, shifts, weights, np.zeros((6, 4)))
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


def test_the_kernels_check_loss_is_the_laws():
    """Fine nodes of a normal posterior make a normal error, of which nothing more is known."""
    shifts = np.linspace(-8, 8, 1601)
    weights = special.softmax(-(shifts**2) / 2)
    rows = Residuals(np.array([0.8]), np.ones((1, 1)), np.array([0, 1]), np.array([1e-6]))
    law = NormalMixture(np.array([[0.8]]), np.ones((1, 1)), np.ones(1))
    expected = law.expected_check_loss(interval(-np.inf, np.inf), np.zeros(1), 0.1)
    actual = row_check_loss(rows, 0, 0.1, shifts, weights)
    np.testing.assert_allclose(actual, np.ravel(expected), atol=1e-4)

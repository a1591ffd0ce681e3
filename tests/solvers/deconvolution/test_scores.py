"""Both steps' analytic derivatives, against central differences."""

from dataclasses import replace

import numpy as np
import pytest

from qmix.core.covariance import Structure
from qmix.core.sample import Sample
from qmix.solvers.deconvolution import starts
from qmix.solvers.deconvolution.likelihood import PenalizedLikelihood
from qmix.solvers.deconvolution.second_step import ExpectedCheckLoss

LEVEL = 3  # A score is the exact integral's, so it matches differences only on a fine lattice.


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / 2 / step


def first_step(k, components, free, intervals=False):
    """Return a likelihood on uneven, weighted groups, and a point that is not its maximum."""
    rng = np.random.default_rng(0)
    sizes = np.array([1, 2, 3, 4, 5, 11, 3, 4])
    x = np.column_stack([np.ones(sizes.sum()), rng.random(sizes.sum())])
    effects = np.repeat(rng.normal(size=(len(sizes), k)), sizes, axis=0)
    y = (x[:, :k] * effects).sum(axis=1) + (1 + x[:, 1]) * rng.exponential(size=len(x))
    sample = Sample(y, x, x[:, :k], np.r_[0, np.cumsum(sizes)], 1.0 + np.arange(len(sizes)) % 3)
    if intervals:  # Exact, censored on the left and on the right, and rounded, in turn.
        reaches = np.array([[0, 0], [np.inf, 0], [0, np.inf], [0.3, 0.3]])
        sample = replace(sample, reach=reaches[np.arange(len(y)) % 4])
    likelihood = PenalizedLikelihood(sample, Structure.named("unstructured", [k]))
    family = likelihood.family(components, free, likelihood.floor)
    start = starts.one_component(likelihood)
    start = start._replace(
        means=start.means + np.outer(np.linspace(0, 0.8, components), start.spreads),
        spreads=np.outer(np.linspace(1, 0.6, components), start.spreads),
        log_masses=np.zeros(components),
    )
    theta = family.theta(start) + 0.05 * rng.normal(size=family.size)
    return likelihood, family, theta, likelihood.integrate_from_prior(family.parameters(theta))


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("components", "free"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("intervals", [False, True])
def test_first_step(k, components, free, intervals):
    likelihood, family, theta, near = first_step(k, components, free, intervals)

    def groups_and_total(theta):
        value, integrals = likelihood.evaluate(family, theta, LEVEL, near, move=False)
        return np.r_[integrals.moments.loglik, value.total]

    value, _ = likelihood.evaluate(family, theta, LEVEL, near, move=False)
    expected = differences(groups_and_total, theta)
    np.testing.assert_allclose(value.scores, expected[:, :-1].T, atol=1e-6)
    np.testing.assert_allclose(value.gradient, expected[:, -1], atol=1e-6)
    if components > 1:  # The penalty is large enough for that to have tested it.
        assert np.abs(value.gradient - likelihood.weights @ value.scores).max() > 0.01


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("q", [0.1, 0.7])
def test_second_step(k, q):
    likelihood, _, _, integrals = first_step(k, 3, False)
    panel = likelihood.panel
    rows = Sample(panel.y, panel.x, panel.z, panel.offsets, likelihood.weights)
    loss = ExpectedCheckLoss(likelihood.posterior(integrals, 0), rows, q, likelihood.error_sd)
    beta = np.array([0.2, -0.3])
    np.testing.assert_allclose(loss(beta)[1], differences(lambda b: loss(b)[0], beta), atol=1e-6)
    curvature = loss.curvature(loss.by_row(rows.y - rows.x @ beta, loss.least_blur).density)
    np.testing.assert_allclose(curvature, differences(lambda b: loss(b)[1], beta), atol=1e-3)

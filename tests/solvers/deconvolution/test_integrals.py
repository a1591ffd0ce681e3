"""The first step's integrals, against the normal closed form and against brute force."""

import numpy as np
import pytest
from scipy import special, stats

from qmix.integrals.normal_mixture import likelihood
from qmix.integrals.normal_mixture.lattice import Placements, follow_posterior, lattice
from qmix.integrals.normal_mixture.rows import Panel, Parameters, finite_reach, floored_sd

from support import lattice_moments

FLOOR = 0.05
# How far under and over the response a latent one may lie: exact, left, right and rounded.
REACHES = np.array([[0, 0], [np.inf, 0], [0, np.inf], [0.4, 0.4]])


def problem(k, components, sizes=(1, 3, 6, 20)):
    rng = np.random.default_rng(k)
    n = sum(sizes)
    x = np.column_stack([np.ones(n), rng.random(n)])
    z = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    root = np.tril(0.4 * rng.normal(size=(k, k)), -1) + 0.8 * np.eye(k)
    effects = np.repeat(rng.normal(size=(len(sizes), k)) @ root.T, sizes, axis=0)
    y = (z * effects).sum(axis=1) + rng.normal(size=n)
    means = np.array([[-0.2, 0.3], [0.8, -0.1]])[:components]
    spreads = np.array([[0.6, 0.3], [1.2, 0.5]])[:components]
    log_masses = np.log([0.7, 0.3] if components == 2 else [1.0])
    panel = Panel(y, x, z, np.cumsum([0, *sizes]))
    return panel, Parameters(means, spreads, log_masses, FLOOR, root)


def integrated(panel, parameters, level):
    k = len(parameters.root)
    placements = Placements.prior(panel.n_groups, k)
    return likelihood.group_moments(panel, parameters, lattice(k, level), placements, True)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize(("level", "tolerance"), [(0, 1e-2), (2, 1e-4)])
def test_one_component_against_the_normal_mixed_model(k, level, tolerance):
    panel, parameters = problem(k, 1)
    moments = integrated(panel, parameters, level)
    for g, rows in enumerate(np.split(np.arange(len(panel.y)), panel.offsets[1:-1])):
        loadings = panel.z[rows] @ parameters.root
        sds = floored_sd(panel.x[rows] @ parameters.spreads[0], FLOOR)
        cov = loadings @ loadings.T + np.diag(sds**2)
        resid = panel.y[rows] - panel.x[rows] @ parameters.means[0]
        gain = np.linalg.solve(cov, loadings).T
        loglik = stats.multivariate_normal.logpdf(resid, cov=cov)
        assert moments.loglik[g] == pytest.approx(loglik, abs=tolerance)
        np.testing.assert_allclose(moments.mean[g], gain @ resid, atol=tolerance)
        np.testing.assert_allclose(moments.cov[g], np.eye(k) - gain @ loadings, atol=tolerance)


@pytest.mark.parametrize("k", [1, 2])
def test_censored_and_rounded_rows_against_brute_force(k):
    """The first group is one censored row, whose posterior is skewed."""
    panel, parameters = problem(k, 2, sizes=(1, 2, 4, 9))
    reach = REACHES[(1 + np.arange(len(panel.y))) % len(REACHES)]
    moments = integrated(panel._replace(reach=finite_reach(reach)), parameters, 2)
    for g, rows in enumerate(np.split(np.arange(len(panel.y)), panel.offsets[1:-1])):

        def log_likelihood(u, rows=rows):
            x = panel.x[rows]
            law = stats.norm(x @ parameters.means.T, floored_sd(x @ parameters.spreads.T, FLOOR))
            errors = (panel.y[rows] - u @ (panel.z[rows] @ parameters.root).T)[..., None]
            under, over = reach[rows].T[..., None]
            within = law.cdf(errors + over) - law.cdf(errors - under)
            terms = np.where(under + over == 0, law.pdf(errors), within)
            return special.xlogy(1, terms @ np.exp(parameters.log_masses)).sum(axis=1)

        loglik, mean = lattice_moments(log_likelihood, k, 81)
        assert moments.loglik[g] == pytest.approx(loglik, abs=1e-4)
        np.testing.assert_allclose(moments.mean[g], mean, atol=1e-4)


def test_a_group_too_large_to_keep_its_terms(monkeypatch):
    panel, parameters = problem(2, 2)
    panel = panel._replace(reach=finite_reach(REACHES[np.arange(len(panel.y)) % len(REACHES)]))
    kept = integrated(panel, parameters, 0)
    four_rows = 4 * 2 * len(lattice(2, 0).log_volumes)
    monkeypatch.setattr(likelihood, "_MOST_KEPT_TERMS", four_rows)
    np.testing.assert_allclose(integrated(panel, parameters, 0).scores, kept.scores, atol=1e-10)


def test_a_placement_follows_a_covariance_of_later_effects():
    placements = Placements.prior(1, 3)
    cov = np.array([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])
    assert follow_posterior(placements, 0, np.zeros(3), cov.copy(), np.eye(3))
    np.testing.assert_allclose(placements.shape[0] @ placements.shape[0].T, cov, atol=0.05)

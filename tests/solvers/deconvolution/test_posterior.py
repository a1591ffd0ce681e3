"""The posterior of any rows, and a second step that reads a posterior from elsewhere."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.regression.quantile_regression import QuantReg

import qmix
from qmix.core import posterior as posteriors
from qmix.core.posterior import KeptPosterior, Nodes
from qmix.core.records import Estimates
from qmix.core.sample import Sample
from qmix.solvers.deconvolution.error_law import NormalMixtureLines, posterior_given
from qmix.solvers.deconvolution.second_step import ExpectedCheckLoss, minimize

from designs import spreading
from support import lattice_moments

LINES = NormalMixtureLines(
    means=np.array([[0.0, 1.0, 2.0], [0.0, 3.0, 1.0]]),
    spreads=np.array([[0.0, 0.7, 0.5], [0.0, 2.0, 0.0]]),
    masses=np.array([0.7, 0.3]),
    floor=0.05,
    free=True,
)
COV = np.array([[4.0, -1.0], [-1.0, 2.0]])
ESTIMATES = Estimates(0.5, np.zeros(2), COV, 1.0, LINES)


def new_rows(sizes):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(sum(sizes)), rng.random(sum(sizes))])
    return Sample(rng.normal(3, 2, len(x)), x, x, np.r_[0, np.cumsum(sizes)], np.ones(len(sizes)))


def laws(posterior):
    """Return each group's effects and weights."""
    runs = [posterior.nodes(chunk) for chunk in posterior.chunks]
    return [(run.effects(g), weights) for run in runs for g, weights in enumerate(run.weights)]


def test_new_rows_against_a_fine_lattice():
    rows = new_rows([1, 4, 9])
    posterior = posterior_given(ESTIMATES, rows)
    root = np.linalg.cholesky(COV)
    for g, (effects, weights) in enumerate(laws(posterior)):
        group = rows.part(range(g, g + 1))

        def log_likelihood(u, group=group):
            errors = group.y - u @ (group.z @ root).T
            terms = stats.norm.logpdf(errors[..., None], *LINES.at(group.x))
            return special.logsumexp(terms, b=LINES.masses, axis=-1).sum(axis=1)

        expected = root @ lattice_moments(log_likelihood, 2, 121)[1]
        np.testing.assert_allclose(weights @ effects, expected, atol=1e-3)
        np.testing.assert_allclose(posterior.means()[g], expected, atol=1e-3)


@pytest.mark.parametrize("sizes", [[0], [0, 3, 0, 2, 0, 0]])
def test_a_group_with_no_rows_has_the_law_of_the_effects(sizes):
    posterior = posterior_given(ESTIMATES, new_rows(sizes))
    for size, (effects, weights) in zip(sizes, laws(posterior), strict=True):
        second_moment = (effects.T * weights) @ effects
        assert np.allclose(second_moment, COV, atol=1e-6) == (size == 0)
    with pytest.raises(IndexError, match="not a run"):
        posterior.nodes(range(len(sizes) + 1))


def test_the_fits_own_rows_give_its_effects():
    data = spreading(np.random.default_rng(0), "chi2", 1, 5, groups=50).eval("o = 3 * x")
    res = qmix.lqmm("y ~ x + offset(o) + (1 | id)", data).fit(0.1, method="deconvolution")
    solution = res._fit.solution
    means = posterior_given(solution.estimates, res.model.sample).means()
    np.testing.assert_allclose(means, solution.effects, atol=0.02)


def test_memory_is_bounded(monkeypatch):
    posterior = posterior_given(ESTIMATES, new_rows([1] * 300))
    assert max(map(len, posterior.chunks)) * posterior.numbers_per_group < 300_000
    first, *_, last = posterior.chunks
    monkeypatch.setattr(posteriors, "_MOST_KEPT_NUMBERS", len(first) * posterior.numbers_per_group)
    kept = KeptPosterior(posterior)
    assert kept.nodes(first) is kept.nodes(first)
    assert kept.nodes(last) is not kept.nodes(last)
    np.testing.assert_array_equal(kept.nodes(last).weights, posterior.nodes(last).weights)


class KnownEffects:
    """A posterior of one node for each group."""

    numbers_per_group = 2

    def __init__(self, effects):
        self.effects = effects
        self.chunks = [range(7), range(7, len(effects))]

    def nodes(self, groups):
        return Nodes(self.effects[groups, :, None], np.ones((len(groups), 1)), np.eye(1))

    def means(self):
        return self.effects


def test_known_effects_make_the_second_step_plain_quantile_regression():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    effects = rng.normal(size=(200, 1))
    errors = x @ [1.0, 0.5] + rng.normal(size=1000)
    y = errors + np.repeat(effects, 5)
    rows = Sample(y, x, np.ones((1000, 1)), 5 * np.arange(201), np.ones(200))
    loss = ExpectedCheckLoss(KnownEffects(effects), rows, 0.2, 1.0)
    minimum = minimize(loss, loss.start_from_posterior_means(), 100, None)
    expected = QuantReg(errors, x).fit(0.2)
    assert (np.abs(minimum.beta - expected.params) < 0.2 * expected.bse).all()

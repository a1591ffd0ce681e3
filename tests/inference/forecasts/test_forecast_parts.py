"""The pieces of a forecast, each against a computation that shares no code with it."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from qmix.core.sample import Covariates
from qmix.inference.forecasts import context, histories
from qmix.inference.forecasts.effects import fit_histories, posterior_cov, rounded_down, solve
from qmix.inference.forecasts.location_scale import Clusters, Columns, Targets, fit_location_scale
from qmix.inference.forecasts.predictive import Predictive
from qmix.inference.forecasts.response import Response
from qmix.inference.forecasts.shape import fit_shape
from qmix.inference.forecasts.working import Visits, Working, WorkingLaw


class Line:
    is_linear = True
    log_link = False

    def curve(self, estimates, rows, effects):
        return rows.x @ estimates.params + (rows.z * effects).sum(axis=1)

    def slopes(self, estimates, rows, effects):
        return rows.x, rows.z


class Bent(Line):
    is_linear = False

    def curve(self, estimates, rows, effects):
        return np.exp(super().curve(estimates, rows, effects))

    def slopes(self, estimates, rows, effects):
        value = self.curve(estimates, rows, effects)[:, None]
        return value * rows.x, value * rows.z


class Count(Bent):
    is_linear = True
    log_link = True


def visits(y, z, levels=None, time=None):
    rows = Covariates(np.ones((len(y), 1)), z, {})
    levels = np.zeros((len(y), 1), int) if levels is None else levels
    return Visits(rows, levels, np.asarray(y, float), np.zeros(len(y)) if time is None else time)


def one_history(working, rows):
    return fit_histories(working, rows, histories.Histories(np.array([0]), np.array([len(rows)])))


def test_a_history_is_the_strictly_earlier_rows_of_the_group():
    rng = np.random.default_rng(0)
    groups, times = np.array(sorted(rng.integers(6, size=(60, 2)).tolist())).T
    asked, at = rng.integers(-1, 8, size=(2, 200))
    found = histories.earlier(groups, times, asked, at)
    for start, stop, group, time in zip(*found, asked, at, strict=True):
        assert list(range(start, stop)) == list(np.flatnonzero((groups == group) & (times < time)))


def test_no_row_is_calibrated_on_a_history_that_holds_it():
    groups = np.repeat(np.arange(5), [1, 2, 6, 11, 300])
    pairs = histories.other_rows(groups, np.random.default_rng(0))
    assert sorted(pairs.targets) == sorted(2 * list(range(1, len(groups))))
    for target, start, stop in zip(pairs.targets, *pairs.histories, strict=True):
        rows = pairs.pool[start:stop]
        assert target not in rows and len(set(rows)) == len(rows)
        assert (groups[rows] == groups[target]).all()
    assert {1, 5} < set(pairs.histories.sizes[groups[pairs.targets] == 2]) | {1}


def test_the_work_of_a_large_group_is_linear_in_its_rows():
    for rows in (1000, 16_000):
        sizes = np.arange(1, rows)
        kept = rounded_down(histories.Histories(0 * sizes, sizes)).sizes
        assert (kept <= sizes).all() and (kept > 0.88 * sizes).all()
        assert np.unique(kept).sum() < 13 * rows
        others = histories.other_rows(np.zeros(rows, int), np.random.default_rng(0)).histories
        assert np.diff(np.unique(np.transpose(others), axis=0)).sum() < 20 * rows


@pytest.mark.parametrize("model", [Line(), Bent()])
def test_effects_minimize_hubers_loss_with_their_prior(model):
    cov = np.array([[0.5, 0.05], [0.05, 0.1]])
    z = np.column_stack([np.ones(7), np.linspace(-1, 1, 7)])
    y = np.array([2.9, 3.1, 3.0, 9.0, 3.9, 4.1, 4.6])  # With an outlier.
    working = Working(model, WorkingLaw(np.array([1.0]), cov, 0.25))

    def objective(b):
        centre = 1 + z @ b if model.is_linear else np.exp(1 + z @ b)
        return special.huber(1.345, (y - centre) / 0.5).sum() + b @ np.linalg.solve(cov, b) / 2

    expected = optimize.minimize(objective, [0, 0], method="Nelder-Mead", tol=1e-10).x
    found = one_history(working, visits(y, z))
    assert_allclose(working.root @ found.effects[0], expected, atol=0.01)
    assert_allclose(solve(found.evidence), found.effects)


@pytest.mark.parametrize("counts", [[0, 0, 0], [2, 0, 5], [90, 130, 110]])
def test_a_counts_effect_is_the_poisson_posterior_mode(counts):
    working = Working(Count(), WorkingLaw(np.array([0.5]), np.array([[0.8]]), 1.0, 1.0))
    mode = optimize.brentq(lambda b: sum(counts) - 3 * np.exp(0.5 + b) - b / 0.8, -9, 9)
    found = one_history(working, visits(counts, np.ones((3, 1))))
    assert_allclose(working.root @ found.effects[0], mode, atol=1e-4)


def test_a_mixtures_summary_is_the_mean_of_its_classes_under_laplace_errors():
    locations, masses, y = np.array([-1.0, 0.5, 2.0]), np.array([0.5, 0.3, 0.2]), [1.2, 0.1]
    scale = 0.9  # E|e|, which is sqrt(2 / pi) SDs.
    law = WorkingLaw(np.zeros(1), np.eye(1), scale**2 * np.pi / 2, 0, 0, locations[:, None], masses)
    odds = masses * stats.laplace.pdf(y, locations[:, None], scale).prod(axis=1)
    found = one_history(Working(Line(), law), visits(y, np.ones((2, 1))))
    assert_allclose(found.class_effects[0], odds @ locations / odds.sum())


def test_nested_factors_give_the_normal_models_exact_forecast():
    """Patients, with slopes, in wards in hospitals. Some are in the fit and some in a history."""
    rng = np.random.default_rng(1)
    patient = np.repeat(np.arange(24), 3)
    levels = np.column_stack([patient, patient % 8, patient % 8 // 3])
    time = rng.permutation(len(patient)).astype(float)
    z = np.column_stack([np.ones(72), rng.normal(size=72), np.ones(72), np.ones(72)])
    owners = np.array([0, 0, 1, 2])
    cov = np.diag([1.0, 0.3, 0.6, 2.0])
    cov[0, 1] = cov[1, 0] = 0.2
    rows = visits(rng.normal(size=72) * 2, z, levels, time)
    working = Working(Line(), WorkingLaw(np.zeros(1), cov, 0.7))
    in_fit = patient < 14
    learnt, _ = context.learn(working, rows.take(np.flatnonzero(in_fit)), owners, [0, 1, 2])
    history = rows.take(np.flatnonzero(~in_fit))
    evidence = context.surroundings(working, learnt, rows, history, timed=True).nested(learnt)
    slopes = z @ working.root

    joint = sum(
        np.equal.outer(codes, codes) * (z @ (cov * (owners == factor)) @ z.T)
        for factor, codes in enumerate(levels.T)
    )
    for row in range(72):
        given = (patient != patient[row]) & (in_fit | (time < time[row]))
        noisy = joint[np.ix_(given, given)] + 0.7 * np.eye(given.sum())
        gain = np.linalg.solve(noisy, joint[given, row])
        assert_allclose(slopes[row] @ solve(evidence[row]), gain @ rows.y[given], atol=1e-9)
        variance = slopes[row] @ posterior_cov(evidence[row]) @ slopes[row]
        assert_allclose(variance, joint[row, row] - gain @ joint[given, row])


def regression(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), rows)
    x -= x.mean()
    columns = Columns(np.column_stack([np.ones(rows), x]), np.array([100.0]))
    return rng, x, columns, Clusters(np.arange(rows), np.ones(rows))


@pytest.mark.parametrize("limit", [-np.inf, 0.5])
def test_location_and_scale_find_the_designs_even_under_a_limit(limit):
    rng, x, columns, clusters = regression(20_000)
    y = 1 + 2 * x + np.exp(0.2 + 0.4 * x) * rng.logistic(0, 1 / np.log(4), len(x))  # E|e| = 1
    targets = Targets(np.where(y < limit, -np.inf, y), np.maximum(y, limit), np.ones(len(x)))
    found = fit_location_scale(targets, columns, columns, clusters, rng)
    assert_allclose(found.location, [1, 2], atol=0.06)
    assert_allclose(found.spread, [0.2, 0.4], atol=0.04)


def test_with_a_flat_prior_the_shape_is_quantile_regression():
    rng, x, columns, clusters = regression(8000)
    errors = rng.normal(size=len(x)) + (x + 2) * rng.exponential(0.3, len(x))
    levels = np.array([0.1, 0.5, 0.9])
    expected = [sm.QuantReg(errors, columns.values).fit(q).params for q in levels]
    assert_allclose(fit_shape(errors, columns, clusters, levels).T, expected, atol=0.025)


def normal_law(response, centre, scale=1.0):
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    knots = np.tile(stats.norm.ppf(levels), (len(centre), 1))
    return Predictive(response, np.array(centre, float), np.full(len(centre), scale), knots, levels)


def test_a_law_is_normal_between_its_knots_and_heavier_beyond_them():
    law = normal_law(Response(np.zeros(1)), [3.0], 2.0)
    for q in (1e-6, 0.002, 0.01, 0.03, 0.5, 0.77, 0.99, 0.9999):
        assert_allclose(law.z(law.quantile(q)), stats.norm.ppf(q), atol=1e-9)
        if 0.01 <= q <= 0.99:
            assert_allclose(law.quantile(q), stats.norm.ppf(q, 3, 2))
    assert law.quantile(0.9999) > stats.norm.ppf(0.9999, 3, 2)


def test_a_count_has_its_mid_rank_and_is_forecast_by_it():
    counts = np.arange(12.0)
    cdf = stats.lognorm.cdf(np.arange(13), 1.0, scale=np.exp(0.3))
    mid_ranks = (cdf[:-1] + cdf[1:]) / 2
    law = normal_law(Response.of(counts, logs=True), [0.3] * 12)
    assert_allclose(stats.norm.cdf(law.z(counts)), mid_ranks)
    for q in (0.05, 0.3, 0.37, 0.5, 0.66, 0.9):
        assert (law.quantile(q) == np.abs(mid_ranks - q).argmin()).all()


@pytest.mark.parametrize(
    ("draw", "least", "most"),
    [
        (lambda rng: rng.normal(size=600), None, None),
        (lambda rng: rng.lognormal(size=600), 0, None),
        (lambda rng: -rng.lognormal(size=600), None, 0),
        (lambda rng: rng.normal(size=600).clip(-1, 1.5), -1, 1.5),
        (lambda rng: rng.beta(5, 1.5, 600), 0, 1),
        (lambda rng: 100 * rng.beta(5, 1.5, 600), 0, 100),
        (lambda rng: np.r_[rng.normal(70, 8, 599), 98.5], 0, None),  # Near 100 by chance.
    ],
)
def test_the_range_is_what_the_responses_show(draw, least, most):
    response = Response.of(draw(np.random.default_rng(0)), logs=False)
    low, high = response.observed(np.array([-1e3, 1e3]))
    assert low == -1e3 if least is None else least <= low < least + 0.1
    assert high == 1e3 if most is None else most - 0.1 < high <= most


def test_near_a_bound_that_is_never_reached_centiles_still_undo_forecasts():
    response = Response.of(np.random.default_rng(0).uniform(1, 9, 100), logs=False)
    law = normal_law(response, [0.2, 1.0])
    assert (law.quantile(0.05) > 0).all()
    assert_allclose(law.z(law.quantile(0.05)), stats.norm.ppf(0.05))

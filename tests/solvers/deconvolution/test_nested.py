"""Deconvolution with two nested factors, against dense algebra, brute force and differences."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import qmix
from qmix.core.covariance import Structure
from qmix.core.sample import Sample
from qmix.inference.latent import drawn_nested_effects
from qmix.solvers.deconvolution import starts
from qmix.solvers.deconvolution.nested.likelihood import NestedLikelihood
from qmix.solvers.deconvolution.nested.nesting import Nesting

from nested_designs import SPREADS, in_clinics

FORMULA = "y ~ x + w + v + (1 | clinic/patient)"
DATA = in_clinics(np.random.default_rng(0), "chi2", 20, patients=4).sample(frac=1, random_state=0)


@cache
def fitted():
    return qmix.lqmm(FORMULA, DATA).fit(0.8, method="deconvolution")


def likelihood_of(widths=(1, 1), sds=(1.0, 1.0), patients=(1, 3, 2, 4), outermost=0):
    """Return the likelihood of uneven, weighted clinics, whose patients' rows are mixed up."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(sum(patients)), rng.integers(1, 6, sum(patients)))
    clinic = np.repeat(np.arange(len(patients)), patients)[patient]
    patient = patient[np.lexsort([rng.random(len(patient)), clinic])]
    levels = np.column_stack([patient, clinic] if outermost else [clinic, patient])
    x = np.column_stack([np.ones(len(patient)), rng.random((len(patient), 2))])
    y = rng.exponential(size=len(x))
    for width, sd, codes in zip(widths, sds, levels.T, strict=True):
        y += (x[:, :width] * rng.normal(0, sd, (codes.max() + 1, width))[codes]).sum(axis=1)
    z = np.hstack([x[:, :width] for width in widths])
    offsets = np.searchsorted(clinic, np.arange(len(patients) + 1))
    sample = Sample(y, x[:, :2], z, offsets, 1.0 + np.arange(len(patients)) % 3, levels=levels)
    nesting = Nesting.of(sample, widths, outermost)
    return NestedLikelihood(nesting, Structure.named("unstructured", widths))


def mixture_point(likelihood, components, free=False):
    """Return a family, a point in it that is not the maximum, and the integrals there."""
    family = likelihood.family(components, free, likelihood.floor)
    start = starts.one_component(likelihood)
    start = start._replace(
        means=start.means + np.outer(np.linspace(0, 0.8, components), start.spreads),
        spreads=np.outer(np.linspace(1.3, 0.9, components), start.spreads),
        log_masses=np.zeros(components),
    )
    theta = family.theta(start) * np.random.default_rng(1).normal(1, 0.05, family.size)
    return family, theta, likelihood.integrate_from_prior(family.parameters(theta))


def floored(spread, floor):
    return (spread + floor + np.hypot(spread - floor, floor)) / 2


def clinics_of(likelihood):
    """Yield each clinic's patients, its rows, and each row's patient among those."""
    nesting = likelihood.nesting
    patient = nesting.patients.by_row(np.arange(len(nesting.clinic)))
    for first, last in zip(nesting.offsets[:-1], nesting.offsets[1:], strict=True):
        rows = (first <= patient) & (patient < last)
        yield slice(first, last), rows, patient[rows] - first


def normal_loglik(likelihood, parameters):
    """Return each clinic's log-density under the normal mixed model, from its dense covariance."""
    y, x, z = likelihood.panel[:3]
    found = []
    for _, rows, patient in clinics_of(likelihood):
        loadings = z[rows] @ parameters.root
        outer, inner = loadings[:, likelihood.nesting.outer], loadings[:, likelihood.nesting.inner]
        cov = outer @ outer.T + inner @ inner.T * (patient[:, None] == patient)
        cov += np.diag(floored(x[rows] @ parameters.spreads[0], parameters.floor) ** 2)
        lower = np.linalg.cholesky(cov)
        white = linalg.solve_triangular(lower, y[rows] - x[rows] @ parameters.means[0], lower=True)
        found.append(stats.norm.logpdf(white).sum() - np.log(np.diag(lower)).sum())
    return np.array(found)


def differences(function, point, steps):
    moves = np.diag(steps * np.ones(len(point)))
    return np.array([(function(point + m) - function(point - m)) / 2 / m.sum() for m in moves])


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"widths": (1, 2)},
        {"widths": (2, 2)},
        {"widths": (3, 1)},
        {"widths": (2, 1), "outermost": 1},
        {"sds": (1000, 1)},
        {"sds": (1, 1000)},
        {"sds": (1000, 0)},
        {"patients": (150, 200, 1)},
    ],
    ids=str,
)
@pytest.mark.parametrize("vanishing", [None, 0, -1])
def test_one_component_is_the_normal_mixed_model(design, vanishing):
    likelihood = likelihood_of(**design)
    family = likelihood.family(1, False, likelihood.floor)
    start = starts.one_component(likelihood)
    near = likelihood.integrate_from_prior(start)
    theta = family.theta(start)
    theta[2 * family.p :] *= 1.3
    if vanishing is not None:
        theta[2 * family.p :][vanishing] = 1e-9
    _, integrals = likelihood.evaluate(family, theta, 1, near, move=True)
    expected = normal_loglik(likelihood, family.parameters(theta))
    found = likelihood.nesting.by_clinic(integrals.moments.loglik)
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-7)


@pytest.mark.parametrize("sds", [(1e4, 0), (1e4, 1), (1, 1000), (1000, 1000)])
def test_scores_hold_on_the_coarsest_nodes_when_effects_dwarf_the_errors(sds):
    """The finer nodes' likelihood is differenced. Without control variates these are far out."""
    likelihood = likelihood_of(sds=sds)
    family, theta, near = mixture_point(likelihood, 2)
    value, near = likelihood.evaluate(family, theta, 0, near, move=True)
    places = [0, -2, -1]  # The intercept, and both effects' spreads.

    def total(part):
        moved = theta.copy()
        moved[places] = part
        return likelihood.evaluate(family, moved, 3, near, move=False)[0].total

    fine, _ = likelihood.evaluate(family, theta, 3, near, move=False)
    sizes = np.linalg.norm(likelihood.nesting.by_clinic(fine.scores), axis=0)[places]
    expected = differences(total, theta[places], 1e-3 / sizes)
    np.testing.assert_allclose(value.gradient[places] / sizes, expected / sizes, atol=0.02)


def test_two_components_against_brute_force():
    likelihood = likelihood_of()
    family, theta, near = mixture_point(likelihood, 2)
    parameters = family.parameters(theta)
    _, integrals = likelihood.evaluate(family, theta, 3, near, move=True)
    nodes = likelihood.posterior(integrals, 3).nodes(range(len(likelihood.weights)))
    found_squares = np.einsum("gn,gn->g", nodes.weights, nodes.values.sum(axis=1) ** 2)
    y, x, z = likelihood.panel[:3]
    axis = np.linspace(-7, 7, 141)  # A plain grid of v by u, the same for every patient.
    log_prior = stats.norm.logpdf(axis) + np.log(axis[1] - axis[0])
    loadings = z @ parameters.root
    errors = y - loadings[:, 0] * axis[:, None, None] - loadings[:, 1] * axis[:, None]
    sds = floored(x @ parameters.spreads.T, parameters.floor)
    density = stats.norm.pdf(errors[..., None], x @ parameters.means.T, sds)
    with np.errstate(divide="ignore"):
        by_row = np.log(density @ np.exp(parameters.log_masses)).clip(-1e4)
    for patients, rows, patient in clinics_of(likelihood):
        joint = by_row[:, :, rows] @ np.eye(patient.max() + 1)[patient] + log_prior[:, None]
        given_v = special.logsumexp(joint, axis=1, keepdims=True)
        of_v = given_v.sum(axis=2, keepdims=True) + log_prior[:, None, None]
        loglik = special.logsumexp(of_v)
        assert integrals.moments.loglik[patients].sum() == pytest.approx(loglik, abs=1e-6)
        weights = np.exp(joint - given_v + of_v - loglik)
        squares = np.einsum("vug,vu->g", weights, (axis[:, None] + axis) ** 2)
        np.testing.assert_allclose(found_squares[patients], squares, atol=1e-5)


@pytest.mark.parametrize(
    ("widths", "outermost", "free"), [((1, 1), 0, True), ((2, 1), 0, False), ((2, 1), 1, False)]
)
def test_scores_are_the_clinics_derivatives(widths, outermost, free):
    likelihood = likelihood_of(widths, outermost=outermost)
    family, theta, near = mixture_point(likelihood, 2, free)
    by_clinic = likelihood.nesting.by_clinic

    def loglik(theta):
        return by_clinic(likelihood.evaluate(family, theta, 2, near, False)[1].moments.loglik)

    value, _ = likelihood.evaluate(family, theta, 2, near, move=False)
    expected = differences(loglik, theta, 1e-5).T
    np.testing.assert_allclose(by_clinic(value.scores), expected, atol=1e-3)


def test_predictions_and_their_errors_are_the_normal_models():
    """With one component, the effects' posterior is that of Henderson's equations."""
    data = in_clinics(np.random.default_rng(1), "normal", 12, patients=3)
    data = data.sample(frac=0.9, random_state=0).assign(id=lambda d: d.patient * 12 - d.clinic)
    res = qmix.lqmm("y ~ x + (1 | id) + (1 | clinic)", data).fit(method="deconvolution")
    assert res.n_components == 1 and res.group_counts.to_dict() == {"id": 36, "clinic": 12}
    solution = res.record.solution
    x = np.column_stack([np.ones(len(data)), data.x])
    means, sds = (each[:, 0] for each in solution.estimates.own.at(x))
    z = np.hstack([pd.get_dummies(data[name], dtype=float) for name in ("id", "clinic")])
    cov = np.linalg.inv(z.T / sds**2 @ z + np.diag(1 / np.repeat(np.diag(res.cov_re), [36, 12])))
    effects = cov @ z.T @ ((data.y - means) / sds**2)
    np.testing.assert_allclose(res.ranef().Intercept, effects, atol=1e-4)
    np.testing.assert_allclose(res.ranef().Intercept_sd ** 2, np.diag(cov), atol=1e-4)
    np.testing.assert_allclose(res.predict(data, level="group"), x @ res.params + z @ effects, 1e-3)
    # The sensitivity takes the errors' spread to be constant.
    falls = cov @ z.T @ (x / sds[:, None] ** 2)
    np.testing.assert_allclose(solution.sensitivity.sum(axis=1), falls, atol=0.1)
    errors = res.get_prediction(data, level="group").se_mean
    own = np.sqrt(np.einsum("ni,ij,nj->n", z, cov, z))
    assert (own < errors).all() and np.median(errors / own) < 1.2  # The line adds a little.


def test_results_have_both_kinds_of_members():
    res = fitted()
    assert isinstance(res, qmix.MultilevelResults) and isinstance(res, qmix.DeconvolutionResults)
    assert res.n_components == len(res.error_law()) > 1 and res.selection.converged.all()
    text = str(res.summary())
    assert "sandwich by clinic," in text and "approx" not in text and "Groups are small" not in text
    truth = 1 + pd.Series(SPREADS) * stats.chi2(3, scale=6**-0.5).ppf(0.8)
    assert ((res.params - truth).abs() / res.bse).max() < 3


def test_a_weight_of_two_is_a_second_clinic():
    data = in_clinics(np.random.default_rng(3), "normal", 20, patients=3)
    twice = data.clinic < 5
    copied = pd.concat([data, data[twice].eval("clinic = clinic + 100")], ignore_index=True)
    weighted = qmix.lqmm(FORMULA, data.assign(n=1 + twice), weights="n")
    ours, theirs = (
        model.fit(0.8, method="deconvolution") for model in (weighted, qmix.lqmm(FORMULA, copied))
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=0.3)  # The penalty's units differ a little.
    np.testing.assert_allclose(ours.params / ours.bse, theirs.params / ours.bse, atol=0.1)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.05)


def test_limits_make_it_the_default_and_are_honoured():
    data = in_clinics(np.random.default_rng(2), "normal", 20, patients=4)
    limit = data.y.quantile(0.7)
    res = qmix.lqmm(FORMULA, data.assign(y=data.y.clip(upper=limit)), right=limit).fit(0.1)
    whole = qmix.lqmm(FORMULA, data).fit(0.1, method="deconvolution")
    assert isinstance(res, qmix.NestedDeconvolutionResults)
    assert ((res.params - whole.params).abs() < whole.bse).all()
    np.testing.assert_allclose(np.diag(res.cov_re).sum(), np.diag(whole.cov_re).sum(), rtol=0.25)
    with pytest.raises(qmix.OptionError, match="cannot honour left="):
        res.model.fit(method="ep")


def test_drawn_effects_keep_the_variance_of_their_sum():
    """A clinic's and a patient's errors partly cancel, so apart they would vary too much."""
    res = fitted()
    levels = np.unique(res.predictor.fitted_groups(), axis=0)
    rng = np.random.default_rng(0)
    solution = res.record.solution
    draws = [drawn_nested_effects(solution, levels[:, 1], levels[:, 0], rng) for _ in range(300)]
    sums = np.array(draws)[:, levels].sum(axis=(2, 3))
    expected = res.predictor.posterior_variance(np.ones((len(levels), 2)), levels)
    assert np.mean(sums.var(axis=0) / expected) == pytest.approx(1, abs=0.04)


def test_few_clinics_are_noted():
    res = qmix.lqmm(FORMULA, in_clinics(np.random.default_rng(0), "normal", 12, 3)).fit(
        method="deconvolution"
    )
    assert "under 15 levels" in " ".join(res.notes) and "under 15" not in " ".join(fitted().notes)


@pytest.mark.parametrize(
    ("bars", "reason"),
    [
        ("(1 | clinic) + (1 | patient)", "are crossed"),
        ("(1 | region/clinic/patient)", "the model has 3"),
        ("(x + w | clinic) + (x | clinic:patient)", "they have 5 effects"),
    ],
)
def test_refusals(bars, reason):
    data = DATA.eval("region = clinic // 4")
    with pytest.raises(qmix.OptionError, match=f"{reason}.*method='ep'"):
        qmix.lqmm(f"y ~ x + {bars}", data).fit(method="deconvolution")
    with pytest.raises(qmix.OptionError, match=f"{reason}.*No other method"):
        qmix.lqmm(f"y ~ x + {bars}", data, left=0).fit()

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import qmix
from qmix.core.sample import Sample
from qmix.solvers.counts.working_correlation import WorkingCorrelation

FORMULA = "y ~ Base + Trt + Age + Visit + Base:Trt + (1 | subject)"
TRIAL = qmix.datasets.load("epilepsy").eval("Base = log(base / 4)\nAge = log(age)")
TRIAL = TRIAL.assign(Trt=1 * (TRIAL.trt != "placebo"), Visit=(TRIAL.period - 2.5) / 5)

# These tests are of the paper's estimator as it stands. test_doubts.py has the warnings about it.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The (share of the responses under|spread changes):qmix.QmixWarning"
)


def fit(data=TRIAL, q=0.5, formula=FORMULA, density_weights=False, **options):
    model = qmix.glqmm(formula, data, **options)
    return model.fit(q, cov_type="sandwich", density_weights=density_weights)


def test_the_mean_model_equals_an_independent_prototypes():
    one, two = fit(observation_effects=False), fit()
    close = {"atol": 0.005, "rtol": 0}
    np.testing.assert_allclose(
        one.mean_params, [-1.328, 0.879, -0.887, 0.502, -0.296, 0.343], **close
    )
    np.testing.assert_allclose(
        two.mean_params, [-1.300, 0.881, -0.881, 0.493, -0.260, 0.339], **close
    )
    np.testing.assert_allclose(two.mean_bse, [1.220, 0.137, 0.415, 0.357, 0.187, 0.212], **close)
    np.testing.assert_allclose(
        [one.dispersion, two.dispersion], [[0.281, 0, 1], [0.224, 0.230, 1]], **close
    )


# Lu and Fan's Table 1, with the share under the fit that the same prototype gives.
@pytest.mark.parametrize(
    ("two_levels", "q", "published", "errors", "share"),
    [
        (
            False,
            0.25,
            [-2.82, 1.01, -1.12, 0.74, -0.21, 0.46],
            [1.59, 0.19, 0.67, 0.42, 0.23, 0.27],
            0.26,
        ),
        (
            False,
            0.5,
            [-1.56, 0.89, -0.88, 0.55, -0.28, 0.34],
            [1.00, 0.13, 0.49, 0.30, 0.21, 0.25],
            0.53,
        ),
        (
            False,
            0.85,
            [-0.96, 0.82, -0.84, 0.54, -0.54, 0.31],
            [1.11, 0.18, 0.54, 0.33, 0.18, 0.27],
            0.87,
        ),
        (
            True,
            0.25,
            [-0.66, 0.79, -0.75, 0.40, -0.28, 0.28],
            [1.09, 0.12, 0.46, 0.31, 0.18, 0.24],
            0.35,
        ),
        (
            True,
            0.5,
            [-1.19, 0.86, -0.83, 0.47, -0.26, 0.32],
            [0.92, 0.11, 0.37, 0.28, 0.26, 0.20],
            0.61,
        ),
        (
            True,
            0.85,
            [-0.86, 0.83, -0.82, 0.43, -0.28, 0.32],
            [0.86, 0.13, 0.41, 0.26, 0.18, 0.21],
            0.96,
        ),
    ],
)
def test_the_papers_table(two_levels, q, published, errors, share):
    res = fit(q=q, observation_effects=two_levels)
    assert res.converged
    assert (np.abs(res.params - published) < 1.5 * np.array(errors)).all()
    assert (
        res.share_under
        == pytest.approx((TRIAL.y < res.fittedvalues).mean())
        == pytest.approx(share, abs=0.02)
    )
    assert f"{res.share_under:.3f}" in res.summary().as_text()


@pytest.mark.parametrize("power", [1, 1.5, 2, 2.5, 3, 4])
def test_with_no_random_variation_the_mean_model_is_a_glm(power):
    rng = np.random.default_rng(0)
    one = pd.DataFrame({"x": np.linspace(-1, 1, 12), "t": rng.uniform(1, 2, 12)})
    one["y"] = (one.t * np.exp(2 + one.x) * rng.uniform(0.85, 1.15, 12)).round()
    data = pd.concat([one.assign(subject=i) for i in range(20)], ignore_index=True)  # All alike.
    res = fit(
        data,
        formula="y ~ x + (1 | subject)",
        power=power,
        exposure="t",
        observation_effects=False,
        corr="independence",
    )
    family = sm.families.Tweedie(var_power=power)
    y, x, t = data[["y", "x", "t"]].to_numpy().T
    glm = sm.GLM(y, sm.add_constant(x), family, exposure=t).fit(tol=1e-12)
    assert res.dispersion["subject"] == 0
    np.testing.assert_allclose(res.mean_params, glm.params, atol=1e-6)
    scale = 1 if power == 1 else glm.pearson_chi2 / len(data)
    np.testing.assert_allclose(res.mean_bse, glm.bse * np.sqrt(scale / glm.scale), rtol=1e-4)


@pytest.mark.parametrize("power", [1, 1.4])
def test_predictors_and_dispersions_equal_the_general_formulas(power):
    data = TRIAL.sample(frac=0.7, random_state=0).sort_index()
    res = fit(data, power=power)
    between, within, residual = res.dispersion
    mu, member = (
        np.exp(res.model.exog @ res.mean_params),
        pd.get_dummies(data.subject).to_numpy(float),
    )
    of_rows = between * member @ member.T + within * np.eye(len(mu))
    variance = np.outer(mu, mu) * of_rows + np.diag(residual * mu**power)
    for table, cross, prior in [
        (res.subject_effects(), between * member.T * mu, between),
        (res.observation_effects(), of_rows * mu, between + within),
    ]:
        gain = np.linalg.solve(variance, cross.T).T
        np.testing.assert_allclose(table.effect, 1 + gain @ (data.y - mu))
        np.testing.assert_allclose(table.mse, prior - (gain * cross).sum(axis=1))
    subjects, rows = res.subject_effects(), res.observation_effects()
    assert between == pytest.approx(((subjects.effect - 1) ** 2 + subjects.mse).mean(), rel=1e-4)
    pearson = ((data.y - rows.effect * mu) ** 2 / mu**power + rows.mse * mu ** (2 - power)).mean()
    assert residual == pytest.approx(1 if power == 1 else pearson, rel=1e-4)
    slopes = res.model.exog * mu[:, None]
    np.testing.assert_allclose(
        res.mean_bse**2,
        np.diag(np.linalg.inv(slopes.T @ np.linalg.solve(variance, slopes))),
        rtol=1e-4,
    )


@pytest.mark.parametrize("corr", ["stationary", "exchangeable", "ar1", "independence"])
def test_the_estimates_solve_the_papers_equations_with_gaps_and_single_rows(corr):
    data = TRIAL.sample(frac=0.6, random_state=1).assign(week=lambda d: 2 * d.period)
    assert data.groupby("subject").size().min() == 1
    res = fit(data, corr=corr, time="week", observation_effects=False)
    rho, x = res.working_correlation.to_numpy(), res.model.exog
    lags = np.abs(np.subtract.outer(*2 * [data.period.to_numpy()]))
    by_lag = {
        "stationary": rho,
        "exchangeable": np.repeat(rho, 3),
        "ar1": np.repeat(rho, 3) ** np.arange(1, 3 * len(rho) + 1),
    }
    matrix = np.r_[1, by_lag.get(corr, np.zeros(3))][lags] * np.equal.outer(
        *2 * [data.subject.to_numpy()]
    )
    widths, fitted = (
        np.sqrt(((x @ res.cov_params().to_numpy()) * x).sum(axis=1)),
        res.fittedvalues.to_numpy(),
    )
    with np.errstate(divide="ignore"):
        signs = stats.norm.cdf(np.log(data.y / fitted) / widths) - 0.5
    terms = np.linalg.solve(matrix, x * fitted[:, None]) * signs[:, None]
    assert (np.abs(terms.sum(axis=0)) < 0.01 * np.linalg.norm(terms, axis=0)).all()
    assert res.predict(data.drop(columns="week")).notna().all()


@pytest.mark.parametrize("kind", ["stationary", "exchangeable", "ar1"])
def test_a_working_correlation_is_recovered_and_kept_positive_definite(kind):
    truth = linalg.toeplitz([1, 0.5, 0.5, 0.5] if kind == "exchangeable" else 0.5 ** np.arange(4))
    values = (np.random.default_rng(0).standard_normal((5000, 4)) @ linalg.cholesky(truth)).ravel()
    working = WorkingCorrelation(
        Sample(values, None, None, np.arange(5001) * 4, np.ones(5000)), kind, 1.0
    )
    unit = np.tile(np.eye(4), (5000, 1))
    working.estimate(values)
    np.testing.assert_allclose(np.linalg.inv(working.solve(unit)[:4]), truth, atol=0.04)
    working.estimate(np.tile([1.0, -1, 1, -1], 5000))
    assert np.linalg.eigvalsh(working.solve(unit)[:4]).min() > 0


def test_offsets_and_exposures():
    base, days = fit(), np.full(len(TRIAL), 14.0)
    for options in (
        {"exposure": "days"},
        {"exposure": days},
        {"offset": np.log(days)},
        {"formula": FORMULA + " + offset(log(days))"},
    ):
        res = fit(TRIAL.assign(days=14), **options)
        np.testing.assert_allclose(
            res.params + np.log(14) * (res.params.index == "Intercept"), base.params, atol=1e-3
        )
        new = TRIAL.assign(days=28, exposure=28, offset=np.log(28))
        np.testing.assert_allclose(res.predict(new), 2 * base.predict(new), rtol=1e-3)


@pytest.mark.parametrize("power", [1, 1.5, 2, 2.5, 3])
def test_simulated_responses_give_the_mean_model_back(power):
    data = qmix.datasets.simulate_counts(2500).assign(y=lambda d: d.y + (power > 1))
    res = fit(data, power=power, observation_effects=power == 1)
    again = fit(data.assign(y=res.simulate(seed=0)), power=power, observation_effects=power == 1)
    assert (np.abs(again.mean_params - res.mean_params) < 4 * res.mean_bse).all()
    np.testing.assert_allclose(again.dispersion, res.dispersion, rtol=0.2)
    if power == 1:
        np.testing.assert_allclose(res.dispersion, [0.24, 0.44, 1], atol=0.05)


def test_density_weights_and_group_weights():
    plain, weighted = (
        fit(observation_effects=False),
        fit(observation_effects=False, density_weights=True),
    )
    assert 0.01 < np.abs((weighted.params - plain.params) / plain.bse).max() < 2
    doubled = pd.concat(
        [TRIAL, TRIAL[TRIAL.subject < 20].assign(subject=lambda d: d.subject + 100)]
    )
    pd.testing.assert_frame_equal(
        fit(weights=1 + (TRIAL.subject < 20)).tidy(), fit(doubled).tidy(), atol=2e-3
    )


@pytest.mark.parametrize("start", [[5, 0], [-2, 3], [1, -3]])
def test_a_far_start_reaches_the_same_root(start):
    model = qmix.glqmm("y ~ Trt + (1 | subject)", TRIAL)
    res, far = (model.fit(cov_type="sandwich", start_params=each) for each in (None, start))
    pd.testing.assert_frame_equal(far.tidy(), res.tidy(), atol=0.02, rtol=0.01)


def test_many_zeros():
    data = qmix.datasets.simulate_counts(300).assign(y=lambda d: d.y // 6)
    assert fit(data, 0.9, observation_effects=False).share_under == pytest.approx(0.9, abs=0.04)
    with pytest.raises(
        qmix.DataError, match=r"are zero, which is at least q=0\.3.*logarithm does not exist"
    ):
        fit(data, 0.3)
    some = TRIAL.assign(y=TRIAL.y * ((TRIAL.Trt == 0) | (TRIAL.period == 1)))
    with pytest.raises(qmix.DataError, match="where Trt is 1 are zero"):
        fit(some, 0.6, "y ~ Trt + (1 | subject)")
    with pytest.raises(qmix.DataError, match="among rows like them the zeros outnumber q"):
        fit(
            some,
            0.6,
            "y ~ I(2 * Trt) + (1 | subject)",
            corr="independence",
            observation_effects=False,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": TRIAL.assign(y=TRIAL.y - 1)}, "cannot be negative, but has -1"),
        ({"power": 2}, "must be positive for power=2"),
        ({"power": 0.5}, "at least 1"),
        ({"formula": "y ~ Visit"}, "needs one random intercept"),
        ({"corr": "toeplitz"}, "'stationary'"),
        ({"time": "Trt"}, "two rows at the same time"),
        ({"time": np.sqrt(TRIAL.period)}, "regular grid"),
        ({"exposure": "Trt"}, "exposure must be positive"),
        (
            {
                "data": TRIAL.assign(y=TRIAL.y * TRIAL.Trt),
                "formula": "y ~ I(2 * Trt) + (1 | subject)",
                "q": 0.9,
            },
            "fitted mean of some rows falls to zero",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(options, message):
    with pytest.raises(qmix.QmixError, match=message):
        fit(**options)


@pytest.mark.parametrize("corr", ["stationary", "exchangeable", "ar1"])
def test_a_working_correlation_does_not_lead_to_a_false_root(corr):
    data = qmix.datasets.simulate_counts(2500)
    ours, plain = (fit(data, [0.25, 0.5], corr=each) for each in (corr, "independence"))
    for res in ours:
        assert res.share_under == pytest.approx(plain[res.q].share_under, abs=0.1)  # Not 0.97.


@pytest.mark.parametrize(("subjects", "size"), [(600, 6), (150, 20)])
def test_two_level_quantiles_rise_with_q(subjects, size):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(subjects), size)
    x, effects = rng.normal(size=len(group)), rng.gamma(4, 0.25, subjects)[group]
    y = rng.poisson(rng.gamma(effects / 0.4, 0.4) * np.exp(3 + 0.5 * x))
    model = qmix.glqmm("y ~ x + (1 | id)", {"id": group, "x": x, "y": y})
    process = model.fit([0.25, 0.5, 0.8, 0.82, 0.84, 0.86, 0.88, 0.9], cov_type="sandwich")
    assert (np.diff(process.params.loc["Intercept"]) > 0).all()
    assert process[0.84].share_under < 0.94  # Independence gives 0.92, and the false root 0.97.

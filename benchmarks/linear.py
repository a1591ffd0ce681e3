"""The linear model beside GPBoost and statsmodels' MixedLM: python benchmarks/linear.py

Each time is for a whole call, from the table to the fit, with kernels already compiled.
"""

import gpboost
import numpy as np

import qmix

from timing import cholesterol, large, mixedlm, seconds, show, timed


def ours(data, fixed, slope, method="ml"):
    res = qmix.lqmm(f"y ~ {' + '.join(fixed)} + (1{' + t' * slope} | id)", data).fit(method=method)
    res.bse, res.llf  # noqa: B018
    return res


def boost(data, fixed, slope):
    """GPBoost has independent effects only, and no standard errors for quantiles."""
    own = {"group_rand_coef_data": data[["t"]], "ind_effect_group_rand_coef": [1]} if slope else {}
    model = gpboost.GPModel(
        group_data=data[["id"]],
        likelihood="quantile_regression",
        likelihood_additional_param=0.5,
        **own,
    )
    model.fit(y=data.y.to_numpy(), X=np.column_stack([np.ones(len(data)), data[fixed]]))
    return model


def exact_llf(model, peer):
    """Return the exact log-likelihood at GPBoost's estimates."""
    coef, cov, scale = (
        np.ravel(get()) for get in (peer.get_coef, peer.get_cov_pars, peer.get_aux_pars)
    )
    return model.loglike(coef[: len(model.exog_names)], scale=scale[0], cov_re=np.diag(cov))


def compare(name, data, fixed, slope):
    own, res = timed(lambda: ours(data, fixed, slope))
    quantile, peer = timed(lambda: boost(data, fixed, slope))
    mean, _ = timed(lambda: mixedlm(data, fixed, slope))
    times = [seconds(own), *(f"{seconds(t)} ({t / own:.1f} times)" for t in (quantile, mean))]
    return [name, *times, f"{res.llf:.2f}", f"{exact_llf(res.model, peer):.2f}"]


def after_the_fit(data, fixed):
    unit, _ = timed(lambda: mixedlm(data, fixed, True))
    formula = f"y ~ {' + '.join(fixed)} + (1 + t | id)"
    grid, _ = timed(lambda: qmix.lqmm(formula, data).fit(np.arange(1, 20) / 20, n_jobs=2))
    # The first call is the one timed, so it includes starting the workers.
    boot, res = timed(lambda: qmix.lqmm(formula, data).fit().bootstrap(1000, n_jobs=2), budget=1e-9)
    rows = [("19 quantiles with errors", grid), ("1,000 bootstrap replicates", boot)]
    show(
        ["Cholesterol, slope", "qmix", "In MixedLM fits"],
        [(n, seconds(t), f"{t / unit:.1f}") for n, t in rows],
    )
    ratios = res.bse / ours(data, fixed, True).bse
    failed = res.boot_params.isna().any(axis=1).sum()
    print(f"Bootstrap over sandwich: {ratios.min():.2f} to {ratios.max():.2f}; {failed} failed.")


if __name__ == "__main__":
    small, terms = cholesterol(), ["sex", "age", "t"]
    ours(small, terms, True)
    show(
        ["Model, q = 0.5", "qmix", "GPBoost", "MixedLM", "qmix's llf", "GPBoost's exact llf"],
        [
            compare("Cholesterol, intercept", small, terms, False),
            compare("Cholesterol, slope", small, terms, True),
            compare("100,000 rows, intercept", large(10_000, 10, False), ["t", "x"], False),
            compare("100,000 rows, slope", large(10_000, 10, True), ["t", "x"], True),
        ],
    )
    after_the_fit(small, terms)

"""The count model: python benchmarks/counts.py for times, and with --coverage for its intervals."""

import sys
import warnings

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed

import qmix

from timing import seconds, show, timed

FIXED = "y ~ Base + Trt + Age + Visit + Base:Trt"
QUANTILES = [0.25, 0.5, 0.85]
REPLICATES, N_BOOT = 300, 50


def model(data, **options):
    return qmix.glqmm(f"{FIXED} + (1 | subject)", data, **options)


def covered(seed, two_levels, truth):
    """Return which intervals hold the truth, by quantile: NaN where the fit is refused."""
    made, rows = model(qmix.datasets.simulate_counts(seed=seed), observation_effects=two_levels), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qmix.QmixWarning)  # A few replicates fail at q = 0.25.
        for q in QUANTILES:
            try:
                limits = made.fit(q, n_boot=N_BOOT).conf_int()
                rows.append(truth[q].between(limits[0], limits[1]))
            except qmix.DataError:
                rows.append(truth[q] * np.nan)
    return np.array(rows, dtype=float)


def coverage():
    population, table = qmix.datasets.simulate_counts(20_000, seed=10**6), []
    for two_levels in (False, True):
        whole = model(population, observation_effects=two_levels)
        truth = whole.fit(QUANTILES, cov_type="sandwich").params
        hits = np.array(
            Parallel(-1)(delayed(covered)(seed, two_levels, truth) for seed in range(REPLICATES))
        )
        for q, each in zip(QUANTILES, hits.transpose(1, 0, 2), strict=True):
            shares = (f"{share:.1%}" for share in np.nanmean(each, axis=0))
            table.append([1 + two_levels, q, np.isfinite(each[:, 0]).sum(), *shares])
    show(["Levels", "q", "Fits", *truth.index], table)


def times():
    trial = qmix.datasets.load("epilepsy").eval("Base = log(base / 4)\nAge = log(age)")
    trial = trial.assign(Trt=1 * (trial.trt != "placebo"), Visit=(trial.period - 2.5) / 5)
    large, table = qmix.datasets.simulate_counts(25_000), []
    for name, data, cov_type in [
        ("Epilepsy, analytic errors", trial, "sandwich"),
        ("Epilepsy, 200 bootstrap replicates", trial, "bootstrap"),
        ("100,000 rows, analytic errors", large, "sandwich"),
    ]:
        own, _ = timed(lambda d=data, kind=cov_type: model(d).fit(cov_type=kind))
        options = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
        peer, _ = timed(
            lambda d=data, o=options: sm.GEE.from_formula(FIXED, "subject", d, **o).fit(), 1
        )
        table.append([name, seconds(own), f"{own / peer:.2g}"])
    show(["Two levels, q = 0.5", "qmix", "In fits of statsmodels' GEE"], table)


if __name__ == "__main__":
    coverage() if "--coverage" in sys.argv else times()

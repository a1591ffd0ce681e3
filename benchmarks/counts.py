"""The count model beside a GEE of the mean: python benchmarks/counts.py"""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import qmix

from designs import overdispersed
from timing import seconds, show, timed

FIXED = "y ~ Base + Trt + Age + Visit + Base:Trt"


def model(data, **options):
    return qmix.glqmm(f"{FIXED} + (1 | subject)", data, **options)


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


def deconvolution():
    table = []
    for groups in (200, 2000):
        data = overdispersed(np.random.default_rng(0), 2.5, groups)
        own, _ = timed(
            lambda d=data: qmix.glqmm("y ~ x + (1 | id)", d).fit(0.9, method="deconvolution")
        )
        peer, _ = timed(lambda d=data: smf.mixedlm("y ~ x", d, groups="id").fit(reml=False), 1)
        table.append([f"{len(data):,} counts", seconds(own), f"{own / peer:.2f}"])
    show(["Deconvolution with errors, q = 0.9", "qmix", "In MixedLM fits"], table)


if __name__ == "__main__":
    times()
    deconvolution()

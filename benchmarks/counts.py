"""The count model beside a GEE of the mean: python benchmarks/counts.py"""

import statsmodels.api as sm

import qmix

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


if __name__ == "__main__":
    times()

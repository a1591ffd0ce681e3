"""The deconvolution estimator's times: python benchmarks/deconvolution.py"""

import numpy as np
import statsmodels.formula.api as smf

import qmix

from designs import spreading
from timing import seconds, show, timed


def row(errors, groups, slope=False):
    data = spreading(np.random.default_rng(0), errors, 1, 5, groups, slope=slope)
    formula, effects = f"y ~ x + ({'x' if slope else 1} | id)", "~x" if slope else "~1"

    def fit(cov_type):
        return qmix.lqmm(formula, data).fit(0.1, method="deconvolution", cov_type=cov_type)

    (bare, res), (whole, _) = timed(lambda: fit("none")), timed(lambda: fit("sandwich"))
    peer, _ = timed(lambda: smf.mixedlm("y ~ x", data, effects, groups="id").fit(reml=False), 1)
    name = f"{len(data):,} rows, {errors}, {'slope' if slope else 'intercept'}"
    return [name, res.n_components, seconds(bare), seconds(whole), f"{whole / peer:.2f}"]


if __name__ == "__main__":
    table = [row(errors, groups) for errors in ("normal", "chi2") for groups in (200, 2000, 20_000)]
    header = ["Data", "Components", "Without errors", "With errors", "In MixedLM fits"]
    show(header, [*table, row("chi2", 200, slope=True)])

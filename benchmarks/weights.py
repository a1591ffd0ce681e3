"""What row weights do for dropout and for surveys: python benchmarks/weights.py [study ...]

In both studies y = 1 + t / 2 + b + e, with b and e standard normal. So the q-th quantile has a
slope of 1/2, and an intercept of 1 + z_q in a group, or 1 + sqrt(2) z_q in the population.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import qmix

QUANTILES = [0.1, 0.5, 0.9]
SLOPE = 0.5
PEOPLE = 300
VISITS = 5
CLUSTERS = 150
# The formula, the model's options, those of its fit, and the replicates.
FITS = {
    "no bar term": ("y ~ t", {"groups": "id"}, {}, 1000),
    "ml": ("y ~ t + (1 | id)", {}, {"cov_type": "sandwich"}, 100),
    "deconvolution": ("y ~ t + (1 | id)", {}, {"method": "deconvolution"}, 30),
}


def dropout(rng, people=PEOPLE):
    """Return a panel that people leave after high responses, with weights from a fitted model."""
    t = np.tile(np.arange(VISITS), (people, 1))
    excess = rng.standard_normal((people, 1)) + rng.standard_normal(t.shape)
    y = 1 + SLOPE * t + excess
    stays = rng.random((people, VISITS - 1)) < special.expit(2 - 0.5 * excess[:, :-1])
    seen = np.column_stack([np.ones(people), stays.cumprod(axis=1)]) == 1
    at_risk = seen[:, :-1]
    last = np.stack([np.ones(stays.shape), t[:, :-1], y[:, :-1]], axis=-1)
    params = sm.Logit(stays[at_risk], last[at_risk]).fit(disp=False).params
    chance = np.column_stack([np.ones(people), special.expit(last @ params).cumprod(axis=1)])
    return pd.DataFrame(
        {"id": np.nonzero(seen)[0], "t": t[seen], "y": y[seen], "v": 1 / chance[seen]}
    )


def survey(rng, size):
    """Return a sample in which a row with a positive error is three times as likely to be drawn."""
    group = np.repeat(np.arange(CLUSTERS), size)
    positive = rng.random(len(group)) < 0.75
    errors = np.abs(rng.standard_normal(len(group))) * np.where(positive, 1, -1)
    t = rng.standard_normal(len(group))
    y = 1 + SLOPE * t + rng.standard_normal(CLUSTERS)[group] + errors
    return pd.DataFrame({"id": group, "t": t, "y": y, "v": np.where(positive, 1.0, 3.0)})


STUDIES = {
    "dropout": (dropout, "t"),
    "survey-5": (lambda rng: survey(rng, 5), "Intercept"),
    "survey-20": (lambda rng: survey(rng, 20), "Intercept"),
}


def records(data, term, replicate):
    """Yield each fit's error in one coefficient, and whether its interval holds the truth."""
    for name, (formula, options, fit_options, replicates) in FITS.items():
        if replicate >= replicates:
            continue
        spread = np.sqrt(2) if options else 1
        for weights in (None, "v"):
            model = qmix.lqmm(formula, data, row_weights=weights, **options)
            for res in model.fit(QUANTILES, **fit_options):
                truth = SLOPE if term == "t" else 1 + spread * stats.norm.ppf(res.q)
                low, high = res.conf_int().loc[term]
                yield {
                    "fit": name,
                    "weighted": weights is not None,
                    "q": res.q,
                    "error": res.params[term] - truth,
                    "covered": low < truth < high,
                    "variance": np.nan if options else res.cov_re.iloc[0, 0],
                }


def study(name):
    """Return the bias, also in SDs of the estimates, the coverage, and the effects' variance."""
    draw, term = STUDIES[name]
    seeds = range(max(replicates for *_, replicates in FITS.values()))
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(
            [
                record
                for seed in seeds
                for record in records(draw(np.random.default_rng(seed)), term, seed)
            ]
        )
    cells = table.groupby(["fit", "weighted", "q"], sort=False)
    return pd.DataFrame(
        {
            "bias": cells.error.mean(),
            "bias in SDs": cells.error.mean() / cells.error.std(),
            "coverage": cells.covered.mean(),
            "variance": cells.variance.mean(),
        }
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or STUDIES:
        print(f"{each}\n{study(each).round(3)}", flush=True)

"""How often a marginal quantile warns of its share: python benchmarks/marginal_share.py

In every design but the last the model is true, so a warning is a false alarm.
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import qmix

QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99)
SIZES = ((8, 30), (30, 10), (300, 5))  # Groups, and rows in each.
SAMPLES = 15
DESIGNS = ("laplace", "rounded", "weighted", "normal", "crossed", "classes", "skewed")


def fit(design, groups, rows, q, rng):
    """Draw one sample of a design, and fit its model."""
    data = pd.DataFrame({"id": np.repeat(np.arange(groups), rows), "x": rng.random(groups * rows)})
    effects = 2 * rng.standard_normal(groups)
    errors = qmix.ald.rvs(q, scale=2 * q * (1 - q), size=len(data), random_state=rng)
    formula = "y ~ x + (1 | id)"
    if design == "classes":
        effects = 3 * np.sign(effects)
    if design == "skewed":
        effects = 3 * rng.lognormal(size=groups)
    if design == "normal":
        errors = rng.standard_normal(len(data))
    if design == "crossed":
        data["rater"] = rng.integers(12, size=len(data))
        errors += rng.standard_normal(12)[data.rater]
        formula += " + (1 | rater)"
    data["y"] = (data.x + effects[data.id] + errors).round(0 if design == "rounded" else 12)
    if design == "classes":
        return qmix.fmqr(formula, data).fit(q, n_starts=5, cov_type="none")
    data["w"] = rng.lognormal(size=groups)[data.id]
    weights = {"weights": "w", "weight_type": "sampling"} if design == "weighted" else {}
    method = "deconvolution" if design == "normal" else "ml"
    return qmix.lqmm(formula, data, **weights).fit(q, method=method, cov_type="none")


def warned(design, groups, rows, q, rng):
    """Tell whether one sample's marginal quantile warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(design, groups, rows, q, rng).predict({"x": [0.5]}, level="marginal")
    return any("does not hold its share" in str(each.message) for each in caught)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for design, (groups, rows) in itertools.product(DESIGNS, SIZES):
        counts = [
            sum(warned(design, groups, rows, q, rng) for _ in range(SAMPLES)) for q in QUANTILES
        ]
        print(f"{design}, {groups} groups of {rows}: {counts} of {SAMPLES} each", flush=True)

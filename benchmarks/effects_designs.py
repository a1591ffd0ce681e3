"""The study of deconvolution with three effects. See `designs` for what a design returns."""

import numpy as np
import pandas as pd

import qmix

from designs import LAWS, TAILS, cells, outcomes

# Of the intercept and of the slopes in x and t.
EFFECTS_ROOT = np.array([[1.0, 0.0, 0.0], [0.2, 0.7, 0.0], [0.15, 0.2, 0.5]])
FORMULA = "y ~ x + t + (x + t | id)"


def three_effects(rng, errors, groups=200, rows=8):
    """Draw y = 1 + x + t + (1, x, t) b + (1 + x) e, with x uniform and t even from -1 to 1."""
    group = np.repeat(np.arange(groups), rows)
    x = rng.random(len(group))
    t = np.tile(np.linspace(-1, 1, rows), groups)
    b = EFFECTS_ROOT @ rng.standard_normal((3, groups))[:, group]
    e = LAWS[errors].rvs(len(x), random_state=rng)
    y = 1 + x + t + b[0] + b[1] * x + b[2] * t + (1 + x) * e
    return pd.DataFrame({"id": group, "x": x, "t": t, "y": y})


def tails(seed, errors):
    model = qmix.lqmm(FORMULA, three_effects(np.random.default_rng(seed), errors))
    found = []
    for fit in model.fit(TAILS, method="deconvolution"):
        line = 1 + LAWS[errors].ppf(fit.q)
        found += outcomes("deconvolution", fit, {"Intercept": line, "x": line, "t": 1})
    return found


STUDIES = {"three-effects": (300, cells(tails, errors=("normal", "chi2")))}

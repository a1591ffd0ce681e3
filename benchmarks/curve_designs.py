"""Designs for deconvolution of curves. See `designs` for what an outcome is."""

import numpy as np
import pandas as pd

import qmix

import designs

SPREADS = np.array([0.1, 0.2])  # Of the proportional error, by arm.
GAIN = 0.3  # The arm's effect on the log of the mean curve.
SOURCES = {
    "logistic": (
        "y ~ SSlogis(t, exp(level), xmid, scal)",
        ["level ~ arm + (1 | id)", "xmid ~ 1 + (1 | id)", "scal ~ 1"],
        {"level": 3, "xmid": 5, "scal": 2},
    ),
    "compartment": (
        "y ~ exp(level) * (exp(-exp(lKe) * t) - exp(-exp(lKa) * t))",
        ["level ~ arm + (1 | id)", "lKe ~ 1 + (1 | id)", "lKa ~ 1"],
        {"level": 3, "lKe": -2, "lKa": 0.5},
    ),
    "emax": (
        "y ~ exp(level) * t / (exp(lHalf) + t)",
        ["level ~ arm + (1 | id)", "lHalf ~ 1"],
        {"level": 3, "lHalf": 1},
    ),
}
TIMES = {
    "logistic": [1, 3, 5, 7, 9, 12],
    "compartment": [0, 0.5, 1, 2, 4, 8, 16],
    "emax": [0.5, 1, 2, 4, 8, 16],
}


def proportional(rng, curve, errors, groups):
    """Draw y = exp(3 + GAIN arm + b) shape(t) (1 + spread e), where shape may have an effect."""
    group = np.repeat(np.arange(groups), len(TIMES[curve]))
    t = np.tile(np.array(TIMES[curve], dtype=float), groups)
    arm = group % 2
    b = rng.standard_normal((2, groups))[:, group]
    if curve == "logistic":
        shape = 1 / (1 + np.exp((5 + 0.7 * b[1] - t) / 1.5))
    elif curve == "emax":
        shape = t / (2 + t)
    else:
        shape = np.exp(-np.exp(-2 + 0.25 * b[1]) * t) - np.exp(-np.exp(0.5) * t)
    e = designs.LAWS[errors].rvs(len(t), random_state=rng)
    y = np.exp(3 + GAIN * arm + 0.2 * b[0]) * shape * (1 + SPREADS[arm] * e)
    return pd.DataFrame({"id": group, "t": t, "arm": arm, "y": y})


def curve_tails(seed, curve, errors, groups=100, methods=("deconvolution",)):
    """Given the effects, a quantile is the mean curve times 1 + spread * the errors' quantile."""
    data = proportional(np.random.default_rng(seed), curve, errors, groups)
    formula, parameters, start = SOURCES[curve]
    model = qmix.nlqmm(formula, data, parameters=parameters, start=start)
    found = []
    for method in methods:
        for fit in model.fit(designs.TAILS, method=method):
            shifts = np.log(1 + SPREADS * designs.LAWS[errors].ppf(fit.q))
            truth = {"level": 3 + shifts[0], "level_arm": GAIN + shifts[1] - shifts[0]}
            found += designs.outcomes(method, fit, truth)
    return found


STUDIES = {
    "curve-tails": (
        300,
        designs.cells(curve_tails, curve=["logistic", "compartment"], errors=["normal"])
        + designs.cells(curve_tails, curve=["emax"], errors=["chi2"]),
    ),
}

"""Designs for censored responses and for what deconvolution assumes, like those of designs.py."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

import qmix

from designs import LAWS, TAILS, cells, outcomes, spreading


def judged(process, errors, remark, spread=0.0):
    """Compare fits to `spreading` with its truth, and record whether each makes the `remark`."""
    found = []
    for fit in process:
        truth = dict.fromkeys(("Intercept", "x"), 1 + pooled_quantile(errors, spread, fit.q))
        said = any(remark in note for note in fit.notes)
        found += outcomes("deconvolution", fit, truth)
        found.append(("deconvolution", fit.q, "warned", float(said), np.nan))
    return found


@cache
def limit_of(errors, side, share):
    """Return the limit beyond which the design puts this share of its responses."""
    y = spreading(np.random.default_rng(10**6), errors, g=1, rows=1, groups=200_000).y
    return float(y.quantile(share if side == "left" else 1 - share))


def censored(seed, side, share, errors):
    data = spreading(np.random.default_rng(seed), errors, g=1, rows=5)
    model = qmix.lqmm("y ~ x + (1 | id)", data, **{side: limit_of(errors, side, share)})
    return judged(model.fit(TAILS), errors, "lies among the censored values")


def departing(rng, errors="normal", correlation=0.0, spread=0.0, groups=200, rows=5):
    """Draw as `spreading` does, with autoregressive errors or lognormal spreads by group."""
    e = LAWS[errors].rvs((groups, rows), random_state=rng)
    for j in range(1, rows):
        e[:, j] = correlation * e[:, j - 1] + np.sqrt(1 - correlation**2) * e[:, j]
    e *= np.exp(spread * rng.standard_normal((groups, 1)))
    x = rng.random((groups, rows))
    y = 1 + x + rng.standard_normal((groups, 1)) + (1 + x) * e
    group, t = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": group, "t": t, "x": x.ravel(), "y": y.ravel()})


@cache
def pooled_quantile(errors, spread, q):
    """Return the errors' quantile over all groups. Correlation leaves a normal law as it is."""
    logs, weights = np.polynomial.hermite_e.hermegauss(60)
    return optimize.brentq(
        lambda e: np.average(LAWS[errors].cdf(e / np.exp(spread * logs)), weights=weights) - q,
        -50,
        50,
    )


def assumptions(seed, errors, correlation, spread):
    """Here a fit counts as warned if it names either departure, in a note or a warning."""
    data = departing(np.random.default_rng(seed), errors, correlation, spread)
    process = qmix.lqmm("y ~ x + (1 | id)", data).fit([0.5, 0.9], method="deconvolution")
    return judged(process, errors, "deconvolution assumes", spread)


STUDIES = {
    "assumptions": (
        300,
        [
            *cells(assumptions, errors=LAWS, correlation=[0], spread=[0]),
            *cells(assumptions, errors=["normal"], correlation=(0.25, 0.5), spread=[0]),
            *cells(assumptions, errors=["normal"], correlation=[0], spread=(0.25, 0.5)),
        ],
    ),
    "censored": (300, cells(censored, side=("left", "right"), share=(0.1, 0.3), errors=LAWS)),
}

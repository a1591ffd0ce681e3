"""Designs for censored responses, in the manner of designs.py."""

from functools import cache

import numpy as np

import qmix

from designs import LAWS, TAILS, cells, outcomes, spreading


def judged(process, errors, remarks):
    """Compare fits to `spreading` with its truth, and record whether each has any of `remarks`."""
    found = []
    for fit in process:
        truth = dict.fromkeys(("Intercept", "x"), 1 + LAWS[errors].ppf(fit.q))
        said = any(remark in note for note in fit.notes for remark in remarks)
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
    return judged(model.fit(TAILS), errors, ["lies among the censored values"])


STUDIES = {
    "censored": (300, cells(censored, side=("left", "right"), share=(0.1, 0.3), errors=LAWS)),
}

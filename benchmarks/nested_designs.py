"""Designs for deconvolution with patients in clinics. See `designs` for what an outcome is."""

import numpy as np
import pandas as pd

import qmix

import designs

SPREADS = {"x": 1.0, "w": 0.5, "v": 0.5}  # How each covariate widens the errors.


def in_clinics(rng, errors, clinics, patients=6, rows=4, slope=False):
    """Draw y = 1 + x + w + v + a + b + (1 + x + w / 2 + v / 2) e, with uniform covariates.

    x varies by row, w by patient and v by clinic. A clinic's effect a has an SD of 0.7, and a
    patient's b of 1. With `slope`, a patient also has a slope on x, of SD 0.7.
    """
    patient = np.repeat(np.arange(clinics * patients), rows)
    clinic = patient // patients
    data = pd.DataFrame({"clinic": clinic, "patient": patient % patients})
    data["x"] = rng.random(len(data))
    data["w"] = rng.random(clinics * patients)[patient]
    data["v"] = rng.random(clinics)[clinic]
    b = rng.standard_normal((2, clinics * patients))[:, patient]
    effects = 0.7 * rng.standard_normal(clinics)[clinic] + b[0] + 0.7 * slope * b[1] * data.x
    spread = 1 + data[list(SPREADS)] @ pd.Series(SPREADS)
    e = designs.LAWS[errors].rvs(len(data), random_state=rng)
    return data.assign(y=1 + data.x + data.w + data.v + effects + spread * e)


def nested_tails(seed, errors, clinics, methods=("ep", "deconvolution"), **design):
    data = in_clinics(np.random.default_rng(seed), errors, clinics, **design)
    own = "x" if design.get("slope") else 1
    model = qmix.lqmm(f"y ~ x + w + v + (1 | clinic) + ({own} | clinic:patient)", data)
    found = []
    for method in methods:
        for fit in model.fit(designs.TAILS, method=method):
            e = designs.LAWS[errors].ppf(fit.q)
            found += designs.outcomes(method, fit, {term: 1 + g * e for term, g in SPREADS.items()})
    return found


STUDIES = {
    "nested-tails": (
        300,
        designs.cells(nested_tails, errors=["normal", "chi2"], clinics=[40], patients=[6]),
    )
}

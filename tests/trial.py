"""An unbalanced trial, with coefficients and a covariance that other software can be given too.

All are made by arithmetic, which results/contrasts/emmeans.R repeats.
"""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import qmix


def trial():
    row = np.arange(240)
    group = row // 4
    data = pd.DataFrame({"id": group, "t": row % 4 * 2 + row * 7 % 11 / 6, "x": np.sin(row) + 2})
    data["arm"] = np.array(list("aaabbcc"))[group % 7]
    data["site"] = np.array(list("uuuvvvvwwuv"))[group % 11]
    data["sex"] = np.array(list("fffmm"))[group % 5]
    data["old"] = (group % 13 < 4).astype(int)
    data["y"] = np.exp(1 + data.t / 10 + np.cos(row * 3) / 2 + np.sin(group * 2) / 2)
    return data.assign(n=data.y.round(), visit=row % 4)


def numbers(p):
    """Return the coefficients and their covariance."""
    place = np.arange(1, p + 1)
    sd = 0.05 + place % 3 / 50
    return np.sin(2 * place) / 4, np.outer(sd, sd) * 0.5 ** np.abs(place[:, None] - place)


def with_numbers(res):
    """Return a result with those in place of its own."""
    p = len(res.params)
    params, cov = numbers(p)
    fit = res.record
    whole = np.zeros_like(fit.uncertainty.cov)
    whole[:p, :p] = cov
    solution = replace(fit.solution, estimates=replace(fit.solution.estimates, params=params))
    uncertainty = replace(fit.uncertainty, cov=whole)
    return type(res)(res.model, replace(fit, solution=solution, uncertainty=uncertainty))


@cache
def given(formula):
    """Return a model of the trial that has those numbers. The response `n` is a count."""
    with warnings.catch_warnings(action="ignore"):  # The fit's own estimates are thrown away.
        if formula.startswith("n ~"):
            model = qmix.glqmm(f"{formula} + (1 | id)", trial(), observation_effects=False)
            return with_numbers(model.fit(0.5, cov_type="sandwich"))
        return with_numbers(qmix.lqmm(formula, trial(), groups="id").fit(0.5))

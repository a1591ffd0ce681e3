"""The models that the contract test runs on. A new model joins by adding a case."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import qmix

from support import panel_data

AWKWARD = ["<b>", "=1+1", "a_b%", "p,q", "x^2{~}"]


@dataclass
class Case:
    """A model of `y` on the time `t`, a number `x` and the factor `arm`, in the groups `id`."""

    make: Callable
    data: pd.DataFrame
    options: dict = field(default_factory=dict)  # For `fit`.
    arm: str = "arm"  # The factor's term.
    x: str = "x"  # The number's coefficient.
    effects: bool = True
    likelihood: bool = True
    factors: bool = False  # Whether there is also a factor `visit` within `id`.
    marginal: bool = True
    quantile: bool = True  # Whether simulated responses have the fit as their quantile.

    @cached_property
    def model(self):
        return self.make(self.data)

    @cached_property
    def res(self):
        return self.model.fit(0.7, **self.options)

    @cached_property
    def process(self):
        return self.model.fit([0.7, 0.3, 0.5], **self.options)

    @cached_property
    def boot(self):
        return self.res.bootstrap(20, seed=3, interval="percentile")


def shown(res):
    """Return the coefficients that tables show. A smooth has one line in their place."""
    return res.params[~res.params.index.str.startswith("s(t)[")]


def labelled(data):
    """Give the rows awkward labels, a shuffled index of text, and a missing value."""
    data = data.assign(arm=np.array(AWKWARD)[data.id % 5], id=[f"g${i}$" for i in data.id])
    data = data.sample(frac=1, random_state=0).rename(index=lambda i: f"r{i}")
    return data.assign(x=data.x.mask(data.index == "r7"))


def visited(data):
    """Split each group's rows into visits, each with an effect of its own."""
    data = data.assign(visit=(data.t // 2).astype(int))
    codes = data.groupby(["id", "visit"]).ngroup()
    return data.assign(y=data.y + np.random.default_rng(2).standard_normal(len(data))[codes])


def growth(data):
    """Turn the linear data into curves that level off."""
    rng = np.random.default_rng(1)
    top = 10 + data.x / 2 + data.id % 5 / 2 + rng.standard_normal(data.id.max() + 1)[data.id]
    return data.assign(y=top * (1 - np.exp(-(data.t + 0.5) / 2)) + rng.normal(0, 0.3, len(data)))


def curve(bar, **options):
    return lambda data: qmix.nlqmm(
        "y ~ top * (1 - exp(-(t + 0.5) / time))",
        data,
        parameters=[f"top ~ x + arm {bar}", "time ~ 1"],
        start={"top": 8, "time": 1},
        **options,
    )


LINEAR = labelled(panel_data(groups=50))
FLOOR = round(LINEAR.y.quantile(0.08), 2)
GROWTH = labelled(growth(panel_data(groups=50)))
CLASSES = labelled(
    panel_data(groups=50, slope=0, intercept=0).eval("y = y - id % 3 + 4 * (id % 2)")
)
CURVE = {"arm": "top_arm", "x": "top_x"}

CASES = {
    "slope": Case(lambda d: qmix.lqmm("y ~ center(t) + x + arm + (1 + t | id)", d), LINEAR),
    "spline": Case(lambda d: qmix.lqmm("y ~ bs(t, df=3) + x + arm + (1 | id)", d), LINEAR),
    "smooth": Case(lambda d: qmix.lqmm("y ~ s(t) + x + arm + (1 | id)", d), LINEAR),
    "smooth-deconvolution": Case(
        lambda d: qmix.lqmm("y ~ s(t) + x + arm + (1 | id)", d),
        LINEAR.assign(y=LINEAR.y + np.sin(LINEAR.t)),
        {"method": "deconvolution"},
    ),
    "laplace-grid": Case(
        lambda d: qmix.lqmm("y ~ poly(t, 2) + x + arm + (1 | id)", d, re_dist="laplace"),
        LINEAR,
        {"method": "gauss-hermite", "nodes": 5},
    ),
    "deconvolution": Case(
        lambda d: qmix.lqmm("y ~ t + x + arm + (1 + t | id)", d),
        LINEAR.assign(y=LINEAR.y + np.random.default_rng(0).exponential(2, len(LINEAR))),
        {"method": "deconvolution"},
    ),
    "censored": Case(
        lambda d: qmix.lqmm("y ~ t + x + arm + (1 | id)", d, left=FLOOR),
        LINEAR.assign(y=LINEAR.y.clip(FLOOR)),
    ),
    "nested": Case(
        lambda d: qmix.lqmm("y ~ t + x + arm + (1 | id) + (1 | id:visit)", d),
        visited(LINEAR),
        factors=True,
    ),
    "nested-deconvolution": Case(
        lambda d: qmix.lqmm("y ~ t + x + arm + (1 | id) + (1 | id:visit)", d),
        visited(labelled(panel_data(groups=50, slope=0))),
        {"method": "deconvolution"},
        factors=True,
    ),
    "plain": Case(
        lambda d: qmix.lqmm("y ~ ns(t, 2) + x + arm", d, groups="id"), LINEAR, effects=False
    ),
    "row-weights": Case(
        lambda d: qmix.lqmm("y ~ t + x + arm + (1 | id)", d, row_weights="v"),
        LINEAR.assign(v=np.random.default_rng(3).uniform(1, 2, len(LINEAR))),
    ),
    "curve": Case(curve("+ (1 | id)"), GROWTH, **CURVE),
    "curve-deconvolution": Case(curve("+ (1 | id)"), GROWTH, {"method": "deconvolution"}, **CURVE),
    "plain-curve": Case(curve("", groups="id"), GROWTH, effects=False, **CURVE),
    "fmqr": Case(
        lambda d: qmix.fmqr("y ~ t + x + arm + (1 | id)", d),
        CLASSES,
        {"n_boot": 30, "n_starts": 40},
    ),
    "fmmq": Case(
        lambda d: qmix.fmmq("y ~ center(t) + x + arm + (center(t) | id)", d),
        CLASSES,
        {"n_starts": 40, "cov_type": "sandwich"},
        quantile=False,
    ),
    "class-formula": Case(
        lambda d: qmix.fmmq("y ~ t + x + arm + (1 | id)", d, class_formula="arm"),
        CLASSES,
        {"n_starts": 40, "cov_type": "sandwich"},
        quantile=False,
    ),
    "glqmm": Case(
        lambda d: qmix.glqmm("y ~ t + x + arm + (1 | id)", d, observation_effects=False, time="t"),
        LINEAR.assign(y=np.exp(LINEAR.y / 4 + 1).round()),
        {"cov_type": "sandwich"},
        likelihood=False,
        marginal=False,
        quantile=False,
    ),
    "glqmm-deconvolution": Case(
        lambda d: qmix.glqmm("y ~ t + x + arm + (1 | id)", d),
        LINEAR.assign(y=np.exp(LINEAR.y / 4 + 4).round()),
        {"method": "deconvolution"},
    ),
}
# One of each family is in the quick set of tests.
QUICK = ("slope", "censored", "nested", "curve", "fmqr", "glqmm")
NAMES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]

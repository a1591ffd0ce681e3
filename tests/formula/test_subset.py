"""``subset=`` and ``eval_env=``, against ``data.loc`` and statsmodels' own calls."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_array_equal

import qmix

from support import panel_data

DATA = panel_data(groups=12).eval("y = exp(y / 8)\nw = 1 + id % 2")
DATA.index = DATA.index[::-1] + 100
KEEP = DATA.arm != "b"


def curve(formula, data, **options):
    right = formula.split("~")[1]
    return qmix.nlqmm("y ~ exp(a)", data, parameters=f"a ~ {right}", start={"a": 0}, **options)


CALLS = [qmix.lqmm, qmix.fmqr, qmix.fmmq, partial(qmix.glqmm, power=2), curve]
SUBSETS = {
    "mask": KEEP,
    "shuffled mask": KEEP.sample(frac=1, random_state=0),
    "array": KEEP.to_numpy(),
    "list": list(KEEP),
    "mask with gaps": KEEP.astype("boolean").mask(DATA.t == 1),
    "labels": DATA.index[KEEP][::-1],
    "repeated labels": [*DATA.index[:30], *DATA.index[:5]],
    "slice": slice(140, 105),
    "function": lambda data: data.t > 0,
}


@pytest.mark.parametrize("name", SUBSETS)
def test_subset_picks_the_rows_that_statsmodels_does(name):
    ours = qmix.lqmm("y ~ x + (1 | id)", DATA, subset=SUBSETS[name])
    theirs = smf.ols("y ~ x", DATA, subset=SUBSETS[name])
    assert_array_equal(ours.exog, theirs.exog)
    assert ours.rows.index.equals(theirs.data.row_labels)


@pytest.mark.parametrize("call", CALLS)
def test_every_call_takes_both(call):
    names = {"twice": lambda x: 2 * x, "outside": DATA.t.to_numpy()}
    formula = "y ~ arm + twice(x) + outside + (1 | id)"
    model = call(formula, DATA, subset=KEEP, eval_env=names, weights=DATA.w.to_numpy())
    plain = call("y ~ arm + I(2 * x) + t + (1 | id)", DATA[KEEP], weights="w")
    assert_array_equal(model.exog, plain.exog)
    assert_array_equal(model.sample.weights, plain.sample.weights)
    assert model.design.layout.n_dropped == 0


@pytest.mark.parametrize("rows", [DATA, DATA[KEEP]])
def test_options_may_be_for_the_whole_table_or_the_subset(rows):
    assert_array_equal(qmix.lqmm("y ~ x", DATA, subset=KEEP, groups=rows.id).groups, DATA.id[KEEP])
    model = qmix.lqmm("y ~ x + (1 | id)", DATA, subset=KEEP, left=list(rows.w / 1.5))
    assert_array_equal(model.endog, np.maximum(DATA.y, DATA.w / 1.5)[KEEP])
    model = qmix.glqmm("y ~ x + (1 | id)", DATA, power=2, subset=KEEP, offset=rows.t.to_numpy())
    assert_array_equal(model.rows.restore(model.rows.sample.extra["offset"]), DATA.t[KEEP])


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("t > 1", r"data.eval\('t > 1'\)"),
        (DATA.t > 99, "keeps none"),
        ([0, 1, 2], "index does not"),
        ([True, False], "one value for each"),
        (KEEP.astype(int), "astype"),
        (DATA > DATA, "one dimension"),
    ],
)
def test_bad_subsets(subset, message):
    with pytest.raises(qmix.QmixError, match=message):
        qmix.lqmm("y ~ x", DATA, subset=subset)


@pytest.mark.parametrize("depth", [None, 1, 2])
def test_depths_count_as_in_statsmodels(depth):
    def make(call):
        shift = 1.0  # noqa: F841
        return call("y ~ I(x + shift)", DATA, eval_env=depth)

    shift = 2.0  # noqa: F841
    assert_array_equal(make(qmix.lqmm).exog, make(smf.ols).exog)


def test_other_environments():
    shift = 1.0
    make = partial(qmix.lqmm, "y ~ I(x + shift)", DATA)
    assert_array_equal(make(eval_env=0).exog[:, 1], DATA.x + shift)
    assert_array_equal(make(eval_env=patsy.EvalEnvironment([{"shift": 3}])).exog[:, 1], DATA.x + 3)
    for bad, message in [(-1, "no column 'shift'"), ("env", "takes a dict"), (999, "more calls")]:
        with pytest.raises(qmix.QmixError, match=message):
            make(eval_env=bad)
    options = {"parameters": "a ~ 1", "start": {"a": 1}, "eval_env": {"rate": 0.1}}
    res = qmix.nlqmm("y ~ a * exp(rate * t)", DATA, **options).fit()
    assert res.predict(pd.DataFrame({"t": [10]}))[0] == pytest.approx(res.params["a"] * np.e)

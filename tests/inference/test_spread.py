"""Standard errors where a small arm is far wider than the rest, against large-sample theory."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qmix


def drawn(seed, ratio):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(200), 5)
    wide = group < 12
    y = rng.standard_normal(200)[group] + np.where(wide, ratio, 1) * rng.standard_normal(1000)
    return pd.DataFrame({"id": group, "item": np.arange(1000) % 20, "wide": 1 * wide, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bars", "method"),
    [
        ("1", "ml"),
        ("(1 | id)", "ml"),
        ("(1 | id)", "deconvolution"),
        ("(1 | id) + (1 | item)", "ep"),
    ],
)
def test_the_error_of_a_small_wide_arm(bars, method):
    # The asymptotic error of a sample quantile of the arm's 60 rows.
    expected = 100 * np.sqrt(0.9 * 0.1 / 60) / stats.norm.pdf(stats.norm.ppf(0.9))
    errors = [
        qmix.lqmm(f"y ~ wide + {bars}", drawn(seed, 100)).fit(0.9, method=method).bse["wide"]
        for seed in range(31)
    ]
    assert np.median(errors) == pytest.approx(expected, rel=0.35)
    # About six rows fall under the kernel, and by chance it may be one. Then the error is sixfold.
    assert expected / 4 < min(errors) and max(errors) < 6 * expected


def test_degrees_of_freedom_do_not_depend_on_the_coding():
    data = drawn(0, 1).eval("w = item % 2")
    fits = [
        qmix.lqmm(f"y ~ {terms} + (1 | id)", data).fit()
        for terms in ("C(wide) * C(w)", "0 + C(wide):C(w)")
    ]
    assert fits[0].df_resid == fits[1].df_resid == 198

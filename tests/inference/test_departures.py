"""Serial correlation and spreads by group. The true sizes come from the designs."""

import re

import numpy as np
import pytest

import qmix
from qmix.inference.departures import shared_part

from limit_designs import departing

FORMULA = "y ~ x + (1 | id)"
SERIAL = r"correlation of about (-?[\d.]+)"
SPREAD = r"factor of about ([\d.]+)"


def drawn(seed=0, **design):
    return departing(np.random.default_rng(seed), **design)


def sizes(model, pattern):
    notes = model.fit(0.5, method="deconvolution", cov_type="none").notes
    return [float(each) for each in re.findall(pattern, " ".join(notes))]


@pytest.mark.parametrize("correlation", [0.5, -0.5])
def test_correlation_is_found_in_the_order_of_time(correlation):
    shuffled = drawn(correlation=correlation).sample(frac=1, random_state=1)
    model = qmix.lqmm(FORMULA, shuffled)
    assert sizes(model, SERIAL) == pytest.approx([correlation], abs=0.21)
    assert not sizes(model, SPREAD)
    assert not sizes(qmix.lqmm(FORMULA, shuffled.drop(columns="t")), SERIAL)


def test_without_a_time_the_tables_order_counts_unless_it_is_the_responses():
    assert sizes(qmix.lqmm(FORMULA, drawn(correlation=0.5).drop(columns="t")), SERIAL)
    assert not sizes(qmix.lqmm(FORMULA, drawn().drop(columns="t").sort_values("y")), SERIAL)


def test_spreads_are_found():
    model = qmix.lqmm(FORMULA, drawn(spread=0.5, groups=400))
    assert sizes(model, SPREAD) == pytest.approx([np.exp(0.5)], abs=0.25)
    assert not sizes(model, SERIAL)


def test_a_strong_departure_is_a_warning_only_in_a_tail():
    model = qmix.lqmm(FORMULA, drawn(correlation=0.6), left=-0.5)
    with pytest.warns(qmix.QmixWarning, match=r"At q = 0\.9: Successive .* order of t,"):
        process = model.fit([0.5, 0.9])
    assert not process[0.5].warnings and process[0.9].warnings[0] in process[0.5].notes


def test_counts_are_checked_too():
    data = drawn(correlation=0.6)
    counts = data.assign(y=np.floor(np.exp(data.y / 2 + 1)))
    assert sizes(qmix.glqmm(FORMULA, counts), SERIAL) == pytest.approx([0.6], abs=0.21)


def test_only_a_response_that_can_be_transformed_is_told_to_be():
    data = drawn(spread=0.6)
    counts = data.assign(y=np.floor(np.exp(data.y / 4 + 3)))
    advice = r"about ([\d.]+) for one SD, [^.]*\. "
    assert sizes(qmix.lqmm(FORMULA, data), advice + "Try a transform")
    assert sizes(qmix.glqmm(FORMULA, counts), advice + "That law's spread follows the covariates")


@pytest.mark.parametrize("errors", ["normal", "t3", "chi2"])
@pytest.mark.parametrize("options", [{}, {"left": 0.0}])
def test_true_models_get_no_remark(errors, options):
    for seed in range(2):
        model = qmix.lqmm(FORMULA, drawn(seed, errors=errors), **options)
        assert not sizes(model, r"(?:correlation|factor) of about (-?[\d.]+)")


def test_the_shared_part_is_the_mean_correlation_of_a_pair():
    lags = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    assert shared_part(0.5, 5) == pytest.approx((0.5 ** lags[lags > 0]).mean())

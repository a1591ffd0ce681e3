"""The test of a share under a curve. Each truth comes from the design of the responses."""

import numpy as np
import pytest
from scipy import stats

from qmix.inference.share import share_under


def share(q, y, curve, groups=None, weights=None, frequency=False):
    groups = [np.arange(len(y))] if groups is None else groups
    weights = np.ones(len(y)) if weights is None else weights
    return share_under(
        q, y, np.broadcast_to(curve, y.shape), weights, groups, weights if frequency else None
    )


def even(n):
    """Return n responses, of which exactly a share p lies under p."""
    return (np.arange(n) + 0.5) / n


@pytest.mark.parametrize(
    ("q", "under", "n", "is_off"),
    [
        (0.5, 0.6, 2000, True),
        (0.5, 0.4, 2000, True),
        (0.5, 0.6, 50, False),  # Chance: a binomial error is 0.07.
        (0.5, 0.53, 100_000, False),  # Certain, but small.
        (0.99, 0.96, 1000, True),
        (0.01, 0.04, 1000, True),
        (0.99, 1.0, 2000, True),
        (0.99, 1.0, 200, False),  # 0.99 ** 200 is 0.13.
        (0.99, 0.988, 100_000, False),
        (0.5, 0.0, 100, True),
        (0.5, 1.0, 100, True),
    ],
)
def test_a_miss_must_be_clear_and_matter(q, under, n, is_off):
    found = share(q, even(n), under)
    assert (found.under, found.is_off) == (pytest.approx(under), is_off)


def test_rows_of_one_group_count_as_one():
    y = np.repeat(even(50), 40) + np.tile(even(40), 50) / 1000
    groups = np.repeat(np.arange(50), 40)
    assert share(0.5, y, 0.6).is_off
    assert not share(0.5, y, 0.6, [groups]).is_off
    assert not share(0.5, y, 0.6, [np.arange(2000) % 97, groups]).is_off
    assert not share(0.99, y, 2.0, [groups]).is_off  # No row is beyond, as 0.99 ** 50 allows.
    assert not share(0.5, y, 0.9, [0 * groups]).is_off


@pytest.mark.parametrize("q", [0.5, 0.9, 0.99])
def test_a_true_curve_is_seldom_called_off(q):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(30), 20)
    draws = 2 * rng.standard_normal((200, 30))[:, groups] + rng.standard_normal((200, 600))
    curve = np.sqrt(5) * stats.norm.ppf(q)
    assert np.mean([share(q, y, curve, [groups]).is_off for y in draws]) <= 0.02


def test_weights():
    y = even(40)
    assert share(0.5, y, 0.5, weights=np.where(y < 0.5, 3.0, 1.0)).under == pytest.approx(0.75)
    assert share(0.5, y, 0.6, weights=np.full(40, 50.0), frequency=True).is_off
    assert not share(0.5, y, 0.6, weights=np.full(40, 50.0)).is_off
    heavy = np.where(np.arange(2000) % 100, 1.0, 1000.0)  # Twenty rows have most of the weight.
    assert not share(0.5, even(2000), 0.6, weights=heavy).is_off


def test_ties():
    latent = stats.norm.ppf(even(5000))
    assert not share(0.2, latent.clip(0), 0.0).is_off  # Zero is every quantile up to the median.
    assert share(0.7, latent.clip(0), 0.0).is_off
    rounded = share(0.52, latent.round(), stats.norm.ppf(0.52))
    assert (rounded.under, rounded.is_off) == (pytest.approx(stats.norm.cdf(0.5), abs=1e-3), False)
    assert share(0.52, latent.round(), 0.8).is_off

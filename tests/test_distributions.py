import numpy as np
import pytest
from scipy import integrate, stats

import qmix


@pytest.mark.parametrize("q", [0.01, 0.3, 0.5, 0.95])
def test_ald_is_scipys_law_in_other_parameters(q):
    ours = qmix.ald(q, loc=2, scale=3)
    theirs = stats.laplace_asymmetric(np.sqrt(q / (1 - q)), loc=2, scale=3 / np.sqrt(q * (1 - q)))
    x, shares = np.linspace(-200, 300, 41), np.linspace(0.001, 0.999, 20)
    for name, at in {
        "pdf": x,
        "logpdf": x,
        "cdf": x,
        "sf": x,
        "ppf": shares,
        "isf": shares,
    }.items():
        np.testing.assert_allclose(getattr(ours, name)(at), getattr(theirs, name)(at), rtol=1e-9)
    np.testing.assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"), atol=1e-12)
    assert ours.entropy() == pytest.approx(theirs.entropy())
    assert ours.cdf(2) == pytest.approx(q)
    assert stats.kstest(ours.rvs(5000, random_state=0), ours.cdf).pvalue > 0.01


def test_ald_fits_and_refuses_impossible_quantiles():
    draws = qmix.ald.rvs(0.8, loc=1, scale=2, size=4000, random_state=1)
    assert qmix.ald.fit(draws) == pytest.approx((0.8, 1, 2), abs=0.3)
    assert np.isnan(qmix.ald.pdf(0, [0, 1, 50])).all()


@pytest.mark.parametrize("c", [0.1, 1.345, 100, np.inf])
@pytest.mark.parametrize("q", [0.05, 0.5, 0.8])
def test_alid_against_numerical_integration(q, c):
    law = qmix.alid(q, c, loc=1, scale=2)

    def integral(function, upper=np.inf):
        return integrate.quad(function, -np.inf, 1)[0] + integrate.quad(function, 1, upper)[0]

    def influence(y):
        return (q if y > 1 else 1 - q) * np.clip((y - 1) / 2, -c, c) * law.pdf(y)

    assert integral(law.pdf) == pytest.approx(1, abs=1e-6)
    assert integral(influence) == pytest.approx(0, abs=1e-6)  # So loc is the M-quantile.
    assert [integral(law.pdf, y) for y in (-4, 0.9, 6)] == pytest.approx(
        law.cdf([-4, 0.9, 6]), abs=1e-6
    )
    shares = np.linspace(0.001, 0.999, 30)
    np.testing.assert_allclose(law.cdf(law.ppf(shares)), shares)
    np.testing.assert_allclose(law.sf(law.isf(shares)), shares)

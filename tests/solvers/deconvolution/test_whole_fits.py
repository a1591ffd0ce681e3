"""Whole fits by deconvolution: with four effects, and on any number of threads."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qmix
from qmix.runtime import threads

from nested_designs import in_clinics


def test_four_effects_recover_their_design():
    """y = 1 + x + t + u + (1, x, t, u) b + (1 + x) e / 2, with e normal."""
    rng = np.random.default_rng(0)
    root = np.array([[1.0, 0, 0, 0], [0.3, 0.8, 0, 0], [0, 0.2, 0.6, 0], [-0.3, 0, 0, 0.4]])
    groups = 150
    group = np.repeat(np.arange(groups), 12)
    x = 2 * rng.random(len(group))
    t, u = rng.standard_normal((2, len(group)))
    z = np.column_stack([np.ones(len(x)), x, t, u])
    b = rng.standard_normal((groups, 4)) @ root.T
    y = (z * (1 + b[group])).sum(axis=1) + (1 + x) * rng.standard_normal(len(x)) / 2
    data = pd.DataFrame({"id": group, "x": x, "t": t, "u": u, "y": y})
    res = qmix.lqmm("y ~ x + t + u + (x + t + u | id)", data).fit(0.9, method="deconvolution")
    line = 1 + stats.norm.ppf(0.9) / 2
    # With the drawn effects' mean added, only the rows' errors are left: an SD of up to 0.06.
    np.testing.assert_allclose(res.params - b.mean(axis=0), [line, line, 1, 1], atol=0.15)
    assert res.converged
    # No error can be under that of the effects' own mean, and the rows add less than that again.
    cov = root @ root.T
    least = np.sqrt(np.diag(cov) / groups)
    assert (0.8 * least < res.bse).all() and (res.bse < 2 * least).all()
    sds = np.sqrt(np.diag(cov))
    assert (np.abs(res.cov_re.to_numpy() - cov) < 0.35 * np.outer(sds, sds)).all()


DATA = in_clinics(np.random.default_rng(0), "normal", 16, patients=4).eval(
    "id = 4 * clinic + patient"
)
MODELS = {
    "nested": lambda: qmix.lqmm("y ~ x + (1 | clinic/patient)", DATA),
    "censored": lambda: qmix.lqmm("y ~ x + (1 | id)", DATA, left=3.0),
    "counts": lambda: qmix.glqmm("y ~ x + (1 | id)", DATA.assign(y=np.floor(np.exp(DATA.y / 4)))),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_number_of_threads_does_not_change_a_bit(kind, monkeypatch):
    pools = []
    shared = threads._shared

    def pool(task, chunks, count):
        pools.append(count)
        return shared(task, chunks, count)

    def on(count):
        monkeypatch.setattr(threads, "most_threads", lambda: count)
        res = MODELS[kind]().fit(0.8, method="deconvolution")
        return np.r_[res.llf, res.params, res.bse, np.ravel(res.cov_re), res.fittedvalues]

    monkeypatch.setattr(threads, "_LEAST_CHUNK_WORK", 1)  # So that these few rows are split.
    monkeypatch.setattr(threads, "_MOST_CHUNKS", 3)
    monkeypatch.setattr(threads, "chosen_threads", lambda: None)
    monkeypatch.setattr(threads, "_shared", pool)
    np.testing.assert_array_equal(on(1), on(2))
    assert set(pools) == {2}

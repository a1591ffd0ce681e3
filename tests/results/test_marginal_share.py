"""The warning that a marginal quantile does not hold its share."""

import re

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.results.storage import files

NEW = {"t": [1.0]}
OFF = "does not hold its share"


def panel(effects, rows=4):
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(len(effects)), rows)
    t = rng.uniform(0, 3, len(group))
    return pd.DataFrame({"id": group, "t": t, "y": t + effects[group] + rng.laplace(size=len(t))})


# Skewed effects put well over half of the responses under the mean, which normal ones would not.
SKEWED = panel(6 * np.random.default_rng(0).lognormal(size=400))
MODEL = qmix.lqmm("y ~ t + (1 | id)", SKEWED)


def message(call, *args, **options):
    with pytest.warns(qmix.QmixWarning, match=OFF) as caught:
        call(*args, level="marginal", **options)
    (only,) = caught
    assert only.filename == __file__
    return str(only.message)


def test_every_way_to_the_curve_warns_once_with_the_share(plt):
    res = MODEL.fit()
    # Both laws are symmetric, so the marginal median is the fixed curve.
    share = (SKEWED.y < res.predict()).mean()
    said = message(res.predict, NEW)
    assert f"{share:.1%} at q=0.5" in said
    assert "forecast" in said
    assert message(res.get_prediction, NEW) == message(res.plot_fit) == said
    process = MODEL.fit([0.5, 0.6])
    said = message(process.predict, NEW)
    assert re.findall(r"q=(0\.\d)", said) == ["0.5", "0.6"]
    assert message(process.plot_fit) == said


def test_a_true_model_does_not_warn():
    data = panel(2 * np.random.default_rng(0).standard_normal(400))
    curve = qmix.lqmm("y ~ t + (1 | id)", data).fit().predict(level="marginal")
    assert (data.y < curve).mean() == pytest.approx(0.5, abs=0.03)


def test_the_share_is_found_once_and_not_by_fit(monkeypatch):
    sizes = []
    marginal = type(MODEL).marginal

    def counted(self, estimates, rows):
        sizes.append(len(rows.x))
        return marginal(self, estimates, rows)

    monkeypatch.setattr(type(MODEL), "marginal", counted)
    res = MODEL.fit()
    res.predict(NEW)
    assert not sizes
    message(res.predict, NEW)
    message(res.predict, NEW)
    assert sizes == [len(SKEWED), 1, 1]


def test_it_outlasts_the_data(tmp_path):
    path = tmp_path / "fit.qmix"
    said = message(MODEL.fit().predict, NEW)
    res = MODEL.fit()
    res.save(path, remove_data=True)
    res.remove_data()
    assert message(res.predict, NEW) == message(qmix.load(path).predict, NEW) == said


def test_an_older_file_without_rows_does_not_warn(tmp_path, monkeypatch):
    def write_without_the_field(path, content):
        for fit in content["fits"]:
            del fit["marginal_share"]
        write(path, content)

    write = files.write
    monkeypatch.setattr(files, "write", write_without_the_field)
    res = MODEL.fit()
    res.save(tmp_path / "old.qmix", remove_data=True)
    value = qmix.load(tmp_path / "old.qmix").predict(NEW, level="marginal")
    np.testing.assert_allclose(value, res.predict(NEW))


def test_removing_the_data_survives_a_marginal_quantile_that_fails(monkeypatch):
    def fail(*_):
        qmix.errors.warn("Far out")
        raise ZeroDivisionError

    monkeypatch.setattr(type(MODEL), "marginal", fail)
    res = MODEL.fit()
    res.remove_data()
    assert res.model.design.rows is None


def test_a_costly_quantile_is_checked_on_a_sample():
    res = qmix.nlqmm(
        "y ~ a + b * t", SKEWED, parameters=["a ~ 1 + (1 | id)", "b ~ 1"], start={"a": 9, "b": 1}
    ).fit()
    found = re.search(r"sample of 1,000 .* ([\d.]+)%", message(res.predict, NEW))
    assert float(found[1]) / 100 == pytest.approx((SKEWED.y < res.predict()).mean(), abs=0.03)


def test_frequency_weights_are_copies():
    counts = np.random.default_rng(2).integers(1, 4, 400)
    data = SKEWED.assign(w=counts[SKEWED.id])
    res = qmix.lqmm("y ~ t + (1 | id)", data, weights="w", weight_type="frequency").fit()
    share = np.average(data.y < res.predict(), weights=data.w)
    assert f"{share:.1%}" in message(res.predict, NEW)

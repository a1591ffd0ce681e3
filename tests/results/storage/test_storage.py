import datetime
import json
import pickle
import subprocess
import sys
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.results.storage import files as storage

from support import panel_data

SAVED = Path(__file__).parents[2] / "saved"
DATA = panel_data()
RES = qmix.lqmm("y ~ bs(t, df=4) + center(x) + arm + (1 | id)", DATA).fit()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.qmix")), ids=lambda path: path.stem)
def test_files_of_earlier_releases_open_whole(path):
    """Each file's expected values were recorded by the release that wrote it."""
    expected, loaded = json.loads(path.with_suffix(".json").read_text()), qmix.load(path)
    fits = list(loaded) if isinstance(loaded, qmix.QuantileProcess) else [loaded]
    for fit, then in zip(fits, expected["fits"], strict=True):
        table = fit.tidy(effects="all").set_index("term").loc[then["terms"]]
        np.testing.assert_allclose(table[["estimate", "std_error"]], np.array(then["table"], float))
        frame = fit.get_prediction(expected["new"], level="group").summary_frame()
        np.testing.assert_allclose(frame[["predicted", "se"]], then["predictions"])
        if then["resid"] is not None:
            assert fit.resid.abs().sum() == pytest.approx(then["resid"])
            assert fit.bootstrap(2).cov_type == "bootstrap"
    assert all(term in loaded.summary().as_text() for term in fits[0].tidy().term)
    if then := expected.get("forecasts"):
        asked = ((expected["new"], {}), (then["given"]["history"], then["given"]))
        for (rows, given), values in zip(asked, then["values"], strict=True):
            with warnings.catch_warnings(action="ignore"):  # Of few levels, as when it was saved.
                np.testing.assert_allclose(loaded.forecast(rows, q=[0.2, 0.7], **given), values)


def test_every_format_version_has_a_file():
    assert {path.name.split("-")[0] for path in SAVED.glob("*.qmix")} == {
        f"v{n + 1}" for n in range(storage.FORMAT)
    }


@pytest.mark.slow
def test_a_new_process_predicts_from_a_file_without_data(tmp_path):
    RES.save(tmp_path / "fit.qmix", remove_data=True)
    new = {"t": [1.5], "x": [2.0], "arm": ["c"], "id": [3]}
    script = f"import qmix; print(qmix.load('fit.qmix').predict({new}, level='group')[0])"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert float(run.stdout) == RES.predict(new, level="group")[0]


def test_the_file_is_json_and_plain_arrays(tmp_path):
    RES.save(tmp_path / "fit.qmix")
    with zipfile.ZipFile(tmp_path / "fit.qmix") as archive:
        document = json.loads(archive.read("qmix.json"), parse_constant=pytest.fail)
        arrays = [
            np.load(archive.open(name), allow_pickle=False) for name in archive.namelist()[1:]
        ]
    assert (document["version"], document["arrays"]) == (storage.FORMAT, len(arrays))


def test_damage_and_newer_formats_are_named(tmp_path, monkeypatch):
    path = tmp_path / "fit.qmix"
    RES.save(path)
    whole = path.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 255]) + whole[at + 1 :] for at in (200, len(whole) // 2)
    ]
    for content in (b"", whole[:100], whole[:-10], *flipped, pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(qmix.StorageError, match="cut off or damaged"):
            qmix.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        RES.save(path)
    with pytest.raises(qmix.StorageError, match="version 99, from a newer release"):
        qmix.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.qmix"
    path.write_text("old")

    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        RES.save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("fit.qmix", "old")]


LABELS = {
    "timestamps": lambda i: pd.Timestamp("2020-03-01", tz="Europe/Rome") + pd.to_timedelta(i, "D"),
    "dates": lambda i: i.map(lambda day: datetime.date.fromordinal(700_000 + day)),
    "durations": lambda i: pd.to_timedelta(i, "h"),
    "periods": lambda i: pd.Series([pd.Period("2020-01", "M") + each for each in i]),
    "intervals": lambda i: pd.cut(i, 20),
    "floats": lambda i: i / 4,
    "mixed": lambda i: i.map(lambda each: each if each % 2 else f"s{each}"),
    "decimals": lambda i: i.map(Decimal),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
def test_labels_of_any_type_come_back(label, tmp_path):
    data = DATA.assign(id=label(DATA.id), arm=label(DATA.id % 3 * 19)).set_index(
        ["id", "t"], drop=False
    )
    res = qmix.lqmm("y ~ t + C(arm) + (1 | id)", data).fit()
    res.save(tmp_path / "fit.qmix")
    loaded = qmix.load(tmp_path / "fit.qmix")
    assert list(loaded.ranef().index) == list(res.ranef().index)
    assert list(loaded.resid.index) == list(data.index)
    np.testing.assert_allclose(
        loaded.predict(data, level="group", new_groups="raise"), res.fittedvalues
    )


def test_functions_are_not_saved_but_are_found_again(tmp_path):
    def fit():
        bend, knots = (lambda x, at: np.abs(x - at[0])), [2.0]  # noqa: F841
        return qmix.lqmm("y ~ bend(t, knots) + np.sin(x) + (1 | id)", DATA).fit()

    def with_function(loaded, bend):
        return loaded.predict(DATA)

    res = fit()
    res.save(tmp_path / "fit.qmix")
    for loaded in (qmix.load(tmp_path / "fit.qmix"), pickle.loads(pickle.dumps(res))):
        assert loaded.fittedvalues.equals(res.fittedvalues)
        with pytest.raises(qmix.NotAvailableError, match="Define or import bend"):
            loaded.predict(DATA)
        with pytest.raises(qmix.FormulaError, match="has changed"):
            with_function(loaded, lambda x, at: x)
        assert with_function(loaded, lambda x, at: np.abs(x - at[0])).equals(res.predict(DATA))

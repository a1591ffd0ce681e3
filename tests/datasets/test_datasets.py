import functools
import gc
import hashlib
import os
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.datasets import DownloadError, catalogue

# Rows, the grouping column and the groups, as the studies report them.
SIZES = {
    "cholesterol": (1044, "newid", 200),
    "epilepsy": (236, "subject", 59),
    "hiv": (361, "ind", 46),
    "indometh": (66, "Subject", 6),
    "labor": (358, "subject", 83),
    "orthodont": (108, "Subject", 27),
    "soybean": (412, "Plot", 48),
    "tlc": (400, "id", 100),
}
OWN_FOLDER = Path(os.environ.get("QMIX_DATA", "absent")).resolve()


@pytest.mark.parametrize("name", qmix.datasets.names())
def test_each_set_matches_its_description(name, dataset):
    data, (rows, group, groups) = dataset(name), SIZES[name]
    assert (len(data), data[group].nunique()) == (rows, groups)
    assert list(data) == list(catalogue.CATALOGUE[name].columns)
    assert "Credit:" in qmix.datasets.describe(name)


def test_an_unknown_name():
    with pytest.raises(qmix.DataError, match="Did you mean 'soybean'"):
        qmix.datasets.load("Soybeans")


@pytest.fixture
def faults():
    """What goes wrong with each of the mirror's next answers."""
    return []


@pytest.fixture
def mirror(tmp_path, monkeypatch, faults):
    """Serve a folder on localhost. Yield where a set's file belongs in it."""

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            fault = faults.pop(0) if faults else None
            if fault is None:
                super().do_GET()
            elif fault == "busy":
                self.send_error(503)
            elif fault == "silent":
                ended.wait(5)

    ended = threading.Event()
    handler = functools.partial(Handler, directory=tmp_path / "served")
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda seconds: None))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("QMIX_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("QMIX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("QMIX_DATA", raising=False)

    def place(name):
        path = tmp_path.joinpath("served", *catalogue.CATALOGUE[name].source[:3])
        path.parent.mkdir(parents=True)
        return path

    yield place
    ended.set()
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", ["cholesterol", "hiv", "labor"])
def test_the_real_files_convert(name, mirror):
    served = mirror(name)
    if not (original := OWN_FOLDER / "upstream" / served.name).exists():
        pytest.skip("needs the original file in the folder upstream under QMIX_DATA")
    shutil.copy(original, served)
    pd.testing.assert_frame_equal(qmix.datasets.load(name), pd.read_csv(OWN_FOLDER / f"{name}.csv"))


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # pooch leaves a refused response open.
def test_a_download_is_checked_and_cached(mirror, monkeypatch, tmp_path):
    served = mirror("cholesterol")
    with pytest.raises(DownloadError, match=r"(?s)Get http.*Cholesterol\.txt.*QMIX_DATA"):
        qmix.datasets.load("cholesterol")
    gc.collect()
    served.write_text('"a" "b"\n1 2.5\n')
    with pytest.raises(DownloadError, match="SHA256"):
        qmix.datasets.load("cholesterol")
    entry = catalogue.CATALOGUE["cholesterol"]
    source = entry.source._replace(sha256=hashlib.sha256(served.read_bytes()).hexdigest())
    monkeypatch.setitem(catalogue.CATALOGUE, "cholesterol", entry._replace(source=source))
    assert qmix.datasets.load("cholesterol").to_dict("list") == {"a": [1], "b": [2.5]}
    served.unlink()
    assert qmix.datasets.load("cholesterol").b[0] == 2.5
    (tmp_path / "cholesterol.csv").write_text("c\n3\n")
    monkeypatch.setenv("QMIX_DATA", str(tmp_path))
    assert list(qmix.datasets.load("cholesterol")) == ["c"]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_download_times_out_and_is_tried_again(mirror, faults, monkeypatch):
    served = mirror("cholesterol")
    served.write_text('"a"\n1\n')
    entry = catalogue.CATALOGUE["cholesterol"]
    source = entry.source._replace(sha256=hashlib.sha256(served.read_bytes()).hexdigest())
    monkeypatch.setitem(catalogue.CATALOGUE, "cholesterol", entry._replace(source=source))
    with monkeypatch.context() as patch:
        patch.setattr("qmix.datasets.loading._TIMEOUT", 0.1)
        faults += ["silent"] * 3
        with pytest.raises(DownloadError, match="timed out"):
            qmix.datasets.load("cholesterol")
    faults[:] = ["busy", "hangs up"]
    assert qmix.datasets.load("cholesterol").a[0] == 1
    assert not faults
    gc.collect()


def test_the_linear_design_has_its_stated_parameters():
    data = qmix.datasets.simulate_linear(3000, q=0.25, seed=1)
    res = qmix.lqmm("y ~ x1 + x2 + (0 + z1 + z2 | id)", data).fit(0.25)
    assert ((res.params - pd.Series(data.attrs["params"])).abs() < 3 * res.bse).all()
    np.testing.assert_allclose(res.cov_re, [[0.8, 0.5], [0.5, 1]], atol=0.1)
    assert res.scale == pytest.approx(0.2, abs=0.01)
    pd.testing.assert_frame_equal(data, qmix.datasets.simulate_linear(3000, q=0.25, seed=1))

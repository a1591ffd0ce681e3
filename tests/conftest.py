import os
import subprocess
import sys
from pathlib import Path

import pytest

import qmix
from qmix.datasets import loading

os.environ["MPLBACKEND"] = "Agg"
if "QMIX_DATA" in os.environ:  # Some tests change folder, and must still find it.
    os.environ["QMIX_DATA"] = str(Path(os.environ["QMIX_DATA"]).expanduser().resolve())


def pytest_sessionstart(session):
    """Compile once, before the workers start, so that they all find the kernels cached."""
    if session.config.getoption("numprocesses", None) and "PYTEST_XDIST_WORKER" not in os.environ:
        command = [sys.executable, "-m", "qmix", "compile"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


@pytest.fixture(scope="session")
def dataset():
    """Load a data set. Tests never download: one that is absent skips them."""

    def load(name):
        if loading.find(name) is None:
            pytest.skip(f"{name} is not bundled: qmix.datasets.load({name!r}) downloads it")
        return qmix.datasets.load(name)

    return load


@pytest.fixture
def tlc():
    return qmix.datasets.load("tlc")


@pytest.fixture
def orthodont():
    return qmix.datasets.load("orthodont")


@pytest.fixture
def plt():
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")

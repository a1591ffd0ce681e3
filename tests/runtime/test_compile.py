"""The command that builds every kernel."""

import subprocess
import sys

import pytest

from qmix.__main__ import FITS, main

# After the fits, it prints each kernel that none of them called.
UNCALLED = """
import gc, importlib, pkgutil, numba.extending, qmix.integrals
from qmix.__main__ import main
main(["compile", "--jobs", "1"])
assert gc.isenabled()
for module in pkgutil.walk_packages(qmix.integrals.__path__, "qmix.integrals."):
    for name, value in vars(importlib.import_module(module.name)).items():
        if numba.extending.is_jitted(value) and not value.signatures:
            print("Not built:", module.name, name)
"""


@pytest.mark.slow
def test_the_command_calls_every_kernel():
    run = subprocess.run([sys.executable, "-c", UNCALLED], capture_output=True, text=True)
    assert run.stdout.splitlines() == [f"Ready: {name}" for name in FITS], run.stderr
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("arguments", [[], ["build"], ["compile", "--jobs", "0"]])
def test_bad_arguments_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert "error:" in capsys.readouterr().err

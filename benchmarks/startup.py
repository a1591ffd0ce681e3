"""The cost of starting, beside importing statsmodels: python benchmarks/startup.py"""

import os
import subprocess
import sys
import tempfile

from timing import seconds, show, timed

FIT = """
import qmix
qmix.lqmm("distance ~ age + (age | Subject)", qmix.datasets.load("orthodont")).fit().summary()
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:

        def run(script):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", script], env=environment, check=True, capture_output=True
            )

        base, _ = timed(lambda: run("import statsmodels.api"), budget=10)
        first, _ = timed(lambda: run(FIT), budget=1e-9)
        later, _ = timed(lambda: run(FIT), budget=10)
    with tempfile.TemporaryDirectory() as cache:
        everything, _ = timed(
            lambda: run("from qmix.__main__ import main; main(['compile'])"), 1e-9
        )
    rows = {
        "import statsmodels.api": base,
        "The first fit ever": first,
        "Import and a small fit": later,
        "`python -m qmix compile`": everything,
    }
    show(
        ["A new process", "Time", "Ratio"],
        [(n, seconds(t), f"{t / base:.2f}") for n, t in rows.items()],
    )

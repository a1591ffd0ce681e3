"""Forks, threads, joblib's backends and numba's cache. What could hang runs in a subprocess."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import qmix
from qmix.runtime.threads import serial_blas
from qmix.runtime.workers import Workers

from support import panel_data

DATA = panel_data(groups=40)
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks with threads running")


def output_of(script, folder, **environment):
    (folder / "script.py").write_text(script)
    environment["PYTHONPATH"] = str(Path(qmix.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "Exception ignored" not in done.stderr
    return done.stdout.splitlines()


FORKS = """
import os, signal, sys, threading, time
import qmix

def fit():
    data = qmix.datasets.load("orthodont")
    return qmix.lqmm("distance ~ age + (age | Subject)", data).fit(progress=True).llf

def blas():
    from threadpoolctl import threadpool_info
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

def fork_during(name, work, check=fit):
    inside = threading.Event()
    thread = threading.Thread(target=work, args=(inside,))
    thread.start()
    inside.wait()
    if (child := os.fork()) == 0:
        signal.alarm(120)
        os._exit(0 if check() else 1)
    thread.join()
    print(name, os.waitpid(child, 0)[1], flush=True)

def holding(lock):
    def work(inside):
        with lock:
            inside.set()
            time.sleep(0.2)
    return work

def importing(inside):
    threading.Timer(0.2, inside.set).start()
    qmix.lqmm

fork_during("import", importing)

from numba.core.compiler_lock import global_compiler_lock
from tqdm import tqdm
from qmix.runtime.threads import serial_blas
from qmix.core.sample import Sample

fork_during("compiler", holding(global_compiler_lock))
expected = fit()
free = blas()
fork_during("bar", holding(tqdm.get_lock()))
fork_during("property", holding(getattr(Sample.sizes, "lock", threading.Lock())))
fork_during("blas", holding(serial_blas()), lambda: fit() == expected and blas() == free)

def fitting(inside):
    threading.Timer(0.02, inside.set).start()
    fit()

fork_during("fit", fitting, lambda: fit() == expected)
"""


@pytest.mark.slow
@needs_fork
def test_a_child_can_fit_whatever_another_thread_was_doing(tmp_path):
    names = ["import", "compiler", "bar", "property", "blas", "fit"]
    assert output_of(FORKS, tmp_path) == [f"{name} 0" for name in names]


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in found if each["user_api"] == "blas"}


def test_any_thread_can_limit_blas_and_the_last_lifts_the_limit():
    free = blas_threads()
    first = serial_blas()
    second = serial_blas()
    third = serial_blas()
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        assert blas_threads() <= {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == free
        with third:
            assert blas_threads() <= {1}
    assert blas_threads() == free


THREADS = """
import threading, time
import numba
from qmix.runtime import threads
from qmix.runtime.workers import Workers

def count(*unused):
    def task(chunk):
        time.sleep(0.05)
        return threading.get_ident()
    return len(set(threads.run(task, [range(1)] * 3)))

print(count())
try:
    print(numba.threading_layer())
except ValueError:
    print("not started")
numba.set_num_threads(2)
print(count())
print(*Workers(2, threads=True).map(threads.with_callers_limit(count), None, range(2)))
"""


def test_numbas_count_of_threads_is_honoured_in_workers_too(tmp_path):
    assert output_of(THREADS, tmp_path, NUMBA_NUM_THREADS="3") == ["3", "not started", "2", "2 2"]


CACHE = """
import importlib, shutil
from pathlib import Path

Path("tiny.py").write_text(
    "from qmix.runtime.compiled import kernel\\n@kernel\\ndef twice(x):\\n    return 2 * x\\n"
)
import tiny

def compiles():
    twice = importlib.reload(tiny).twice
    assert twice(1.5) == 3
    return sum(twice.stats.cache_misses.values())

def flipped(body):
    at = body.index(b"ELF") + 70 if b"ELF" in body else len(body) // 2
    return body[:at] + bytes([body[at] ^ 255]) + body[at + 1 :]

print(compiles(), compiles())
for suffix in ("nbi", "nbc"):
    for damage in (lambda body: b"", lambda body: body[:-20], lambda body: body[::-1], flipped):
        for path in Path("cache").rglob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        print(compiles(), compiles())

# Permissions do not stop root, but a folder in a file's place, or the reverse, stops anyone.
for path in list(Path("cache").rglob("*.nb?")):
    path.unlink()
    path.mkdir()
print(compiles(), compiles())
twice = importlib.reload(tiny).twice
shutil.rmtree("cache")
Path("cache").touch()
print(twice(2))
"""


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt_and_an_unwritable_one_is_done_without(tmp_path):
    lines = output_of(CACHE, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert lines == ["1 0"] * 9 + ["1 1", "4"]


def own_curve(n_jobs):
    bend = lambda t: np.sqrt(t + 1)  # noqa: E731, F841
    model = qmix.nlqmm("y ~ a + b * bend(t)", DATA, parameters="a + b ~ 1", start={"a": 0, "b": 1})
    return model.fit().bootstrap(4, n_jobs=n_jobs).boot_params


JOBS = {
    "bootstrap": lambda n: (
        qmix.lqmm("y ~ t + (1 | id)", DATA).fit().bootstrap(20, n_jobs=n).boot_params
    ),
    "grid": lambda n: qmix.lqmm("y ~ t + (1 | id)", DATA).fit([0.3, 0.6], n_jobs=n).tidy(),
    "search": lambda n: (
        qmix.fmmq("y ~ t + (1 | id)", DATA, n_components=2)
        .fit(n_starts=8, n_jobs=n, cov_type="none")
        .params.to_frame()
    ),
    "own function": own_curve,
}


@needs_fork
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")  # pytest's own threads.
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_multiprocessing_backend_gives_the_same_numbers(job):
    serial = job(1)
    with joblib.parallel_config(backend="multiprocessing"):
        pd.testing.assert_frame_equal(job(2), serial, check_exact=True)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_several_rounds_come_back_in_order():
    with joblib.parallel_config(backend="multiprocessing"), Workers(2) as workers:
        assert list(workers.map(pow, 2, range(40))) == [2**n for n in range(40)]


def test_the_users_preference_prevails():
    with joblib.parallel_config(prefer="threads"):
        places = Workers(2).map(lambda *_: (os.getpid(), threading.get_ident()), None, range(4))
        for process, thread in places:
            assert process == os.getpid()
            assert thread != threading.get_ident()
    with joblib.parallel_config(prefer="processes"):
        assert not Workers(2, threads=True).in_this_process
    assert Workers(2, threads=True).in_this_process
    assert not Workers(2).in_this_process

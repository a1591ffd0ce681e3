import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import qmix
from qmix.inference.bootstrap import resampled_weights

from support import panel_data

DATA = panel_data()


@pytest.mark.parametrize("formula", ["y ~ t + x + (1 | id)", "y ~ t + x + (t | id)"])
def test_a_replicate_is_the_fit_to_the_resampled_groups(formula):
    boot = qmix.lqmm(formula, DATA).fit(0.8).bootstrap(3, seed=5)
    for replicate, drawn in boot.boot_params.iterrows():
        picks = np.repeat(
            np.arange(40), resampled_weights(np.ones(40), False, 5, replicate).astype(int)
        )
        table = pd.concat(
            [DATA[DATA.id == group].assign(id=new) for new, group in enumerate(picks)]
        )
        assert ((qmix.lqmm(formula, table).fit(0.8).params - drawn).abs() < 0.03 * boot.bse).all()


@pytest.mark.slow
def test_bootstrap_and_sandwich_agree_on_cholesterol(dataset):
    formula = "I(cholst / 100) ~ sex + age + I((year - 5) / 10) + (1 + I((year - 5) / 10) | newid)"
    res = qmix.lqmm(formula, dataset("cholesterol")).fit()
    boot = res.bootstrap(300)
    assert (boot.bse / res.bse).between(0.85, 1.15).all()
    assert (
        (boot.variance_components.std_error / res.variance_components.std_error)
        .between(0.75, 1.3)
        .all()
    )


def test_frequency_weights_resample_the_copies():
    model = qmix.lqmm("y ~ t + (1 | id)", DATA.assign(w=4), weights="w")
    res = model.fit()
    assert (res.bootstrap(150).bse / res.bse).between(0.75, 1.25).all()


def test_failed_replicates_are_counted_and_shown():
    res = qmix.lqmm("y ~ t + rare + (1 | id)", DATA.assign(rare=DATA.id < 2)).fit()
    expected = sum(not resampled_weights(np.ones(40), False, 0, b)[:2].any() for b in range(60))
    with pytest.warns(qmix.QmixWarning, match=f"{expected} of 60 bootstrap replicates failed"):
        boot = res.bootstrap(60)
    assert boot.boot_params.isna().all(axis=1).sum() == expected > 0
    assert f"{expected} of 60" in boot.summary().as_text()
    assert np.isfinite(boot.bse).all()


def test_progress(capsys):
    res = qmix.lqmm("y ~ t + (1 | id)", DATA).fit()
    res.bootstrap(4)
    assert capsys.readouterr().err == ""
    res.bootstrap(4, progress=True)
    res.model.fit([0.2, 0.6], progress=True)
    shown = capsys.readouterr().err
    assert "bootstrap" in shown
    assert "quantiles" in shown


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_workers_and_leaves_the_results_usable(n_jobs):
    script = f"""
import multiprocessing, signal, qmix
signal.signal(signal.SIGINT, signal.default_int_handler)
res = qmix.lqmm("lead ~ week + (1 | id)", qmix.datasets.load("tlc")).fit()
try:
    print(flush=True)
    res.bootstrap(10**6, n_jobs={n_jobs})
except KeyboardInterrupt:
    print(len(multiprocessing.active_children()), len(res.bootstrap(3).boot_params))
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "0 3\n"
        finally:
            child.kill()

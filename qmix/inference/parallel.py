"""Running independent fits on joblib, behind a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm.std import TqdmDefaultWriteLock, tqdm

from qmix.core.records import (
    Estimates,
    NoQuantile,
    OnIteration,
    Problem,
    Searching,
    Solution,
    Solver,
    Staged,
)
from qmix.core.sample import Sample
from qmix.runtime import forks
from qmix.runtime.threads import serial_blas, with_callers_limit
from qmix.runtime.workers import Workers

_PATIENCE = 2.0  # Seconds of work before a bar appears by itself.
_CHAIN = 5  # Longer chains would save little, and leave a cluster idle.


class _Bar(tqdm):
    """A bar that starts no thread, and shares no lock with other processes."""

    monitor_interval = 0


# tqdm's whole lock has a semaphore too, which a forked child could keep from its parent.
_Bar.set_lock(TqdmDefaultWriteLock.th_lock)
forks.wait_for(_Bar.get_lock())


def progress_bar(progress: bool | None, title: str, total: int | None, unit: str) -> Any:
    """Return a bar that is shown if asked for, or by default if someone is watching and waiting."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return _Bar(
        desc=title,
        total=total,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _PATIENCE,
        leave=False,
        miniters=1,  # Without tqdm's monitor, a bar that had learnt to skip would stall.
    )


def solve_quantiles(
    solver: Solver,
    sample: Sample,
    quantiles: Sequence[float],
    start: Estimates | None,
    n_jobs: int,
    progress: bool | None,
) -> tuple[list[Solution], dict[float, str]]:
    """Fit at each of the sorted quantiles. Also return any that do not exist, with the reason.

    Short chains run outwards from the median, each fit starting from the last. The chains are the
    same for any `n_jobs`, and so are the results.
    """
    # Threads share the bar and the data, and the kernels release the GIL.
    with serial_blas(), Workers(n_jobs, threads=True) as workers:
        problem = solver.prepare(sample)
        if len(quantiles) == 1:
            if isinstance(problem, Searching):
                problem.use_workers(workers)
            with progress_bar(progress, "fit", None, "iterations") as bar:
                return [problem.solve(quantiles[0], start, bar.update)], {}
        if isinstance(problem, Staged):
            with progress_bar(progress, "first step", None, "iterations") as bar:
                problem.fit_first_step(start, bar.update)
        middle = int(np.searchsorted(quantiles, 0.5))
        sides = quantiles[:middle][::-1], quantiles[middle:]
        chains = [side[at : at + _CHAIN] for side in sides for at in range(0, len(side), _CHAIN)]
        with progress_bar(progress, "quantiles", len(quantiles), "fits") as bar:
            on_iteration = bar.update if workers.in_this_process else None
            outcomes: dict[float, Solution | str] = {}
            for part in workers.map(
                with_callers_limit(_solve_chain), (problem, start, on_iteration), chains
            ):
                outcomes |= part
                bar.update(0 if on_iteration else len(part))
    solutions = [each for q in quantiles if not isinstance(each := outcomes[q], str)]
    missing = {q: each for q in quantiles if isinstance(each := outcomes[q], str)}
    if not solutions:
        raise NoQuantile(missing[quantiles[-1]])
    return solutions, missing


def _solve_chain(
    work: tuple[Problem, Estimates | None, OnIteration | None], quantiles: Sequence[float]
) -> dict[float, Solution | str]:
    problem, start, on_iteration = work
    outcomes: dict[float, Solution | str] = {}
    previous = start
    with serial_blas():
        for q in quantiles:
            try:
                outcomes[q] = solution = problem.solve(q, previous)
                previous = solution.estimates if solution.convergence.converged else start
            except NoQuantile as error:
                outcomes[q] = str(error)
            if on_iteration is not None:
                on_iteration()
    return outcomes

"""Running independent fits on joblib, behind a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from qmix.integrals.threads import serial_blas
from qmix.solvers.record import Estimates, Problem, Solution, Solver, Staged, Tick
from qmix.solvers.sample import Sample

_PATIENCE = 2.0  # Seconds of work before a bar appears by itself.


def progress_bar(progress: bool | None, title: str, total: int | None, unit: str) -> Any:
    """Return a bar that is shown if asked for, or by default if someone is watching and waiting."""
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=title,
        total=total,
        unit=f" {unit}",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _PATIENCE,
        leave=False,
    )


def solve_quantiles(
    solver: Solver,
    sample: Sample,
    quantiles: Sequence[float],
    start: Estimates | None,
    n_jobs: int,
    progress: bool | None,
) -> list[Solution]:
    """Fit at each of the sorted quantiles.

    Two chains run outwards from the median, each fit starting from the last. The chains are the
    same for any `n_jobs`, and so are the results.
    """
    with serial_blas():
        problem = solver.prepare(sample)
        if len(quantiles) == 1:
            with progress_bar(progress, "fit", None, "iterations") as bar:
                return [problem.solve(quantiles[0], start, bar.update)]
        if isinstance(problem, Staged):
            with progress_bar(progress, "first step", None, "iterations") as bar:
                problem.share(start, bar.update)
        middle = int(np.searchsorted(quantiles, 0.5))
        chains = [part for part in (quantiles[:middle][::-1], quantiles[middle:]) if len(part)]
        with progress_bar(progress, "quantiles", len(quantiles), "fits") as bar:
            # Threads share the bar and the data, and the kernels release the GIL.
            runner = Parallel(n_jobs, prefer="threads", return_as="generator")
            shared = n_jobs == 1 or getattr(runner._backend, "supports_sharedmem", False)
            tick = bar.update if shared else None
            parts = []
            for part in runner(delayed(_solve_chain)(problem, qs, start, tick) for qs in chains):
                parts.append(part)
                bar.update(0 if shared else len(part))
    return sorted(chain(*parts), key=lambda solution: solution.estimates.q)


def _solve_chain(
    problem: Problem, quantiles: Sequence[float], start: Estimates | None, tick: Tick | None
) -> list[Solution]:
    solutions, previous = [], start
    with serial_blas():
        for q in quantiles:
            solutions.append(solution := problem.solve(q, previous))
            previous = solution.estimates if solution.convergence.converged else start
            if tick is not None:
                tick()
    return solutions

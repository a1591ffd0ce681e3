"""Spreading groups over threads, with the same result for any number of them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

# A chunk is worth a thread from about a millisecond of work, at 0.1 microseconds a unit.
_CHUNK_WORK = 20_000
_MOST_CHUNKS = 16
_CHUNK_NUMBERS = 2_000_000


def split(offsets: np.ndarray, work_per_row: int, numbers_per_group: int = 1) -> list[range]:
    """Cut the groups into chunks of about equal work and of bounded memory.

    The cuts depend on the data alone, so sums taken chunk by chunk do not vary with threads.
    """
    n_groups, n_rows = len(offsets) - 1, int(offsets[-1])
    count = min(max(n_rows * work_per_row // _CHUNK_WORK, 1), _MOST_CHUNKS)
    cuts = np.searchsorted(offsets, np.linspace(0, n_rows, count + 1))
    cuts = np.union1d(cuts, np.arange(0, n_groups, max(_CHUNK_NUMBERS // numbers_per_group, 1)))
    return [range(first, last) for first, last in pairwise(cuts.tolist())]


def by_rows(offsets: np.ndarray, rows: int) -> list[range]:
    """Cut the groups into chunks of about this many rows."""
    cuts = np.union1d(np.searchsorted(offsets, np.arange(0, offsets[-1], rows)), len(offsets) - 1)
    return [range(first, last) for first, last in pairwise(cuts.tolist())]


def run(task: Callable[[range], Result], chunks: list[range]) -> list[Result]:
    """Run `task` on each chunk, on as many threads as ``NUMBA_NUM_THREADS`` allows."""
    threads = min(len(chunks), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads < 2:
        return [task(chunk) for chunk in chunks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, chunks))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its sums vary with the count, and its idle threads spin."""
    with _lock:
        # Fits in several threads share the limit, and the last to leave lifts it.
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()

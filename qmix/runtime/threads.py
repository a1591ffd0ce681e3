"""Spreading groups over threads, with the same result for any number of them."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from qmix.runtime import forks
from qmix.runtime.compiled import chosen_threads, most_threads

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

# A chunk is worth a thread from about a millisecond of work, at 0.1 microseconds a unit.
_LEAST_CHUNK_WORK = 20_000
_MOST_CHUNKS = 16  # Fixed, since the cuts must not depend on the number of threads.
_MOST_CHUNK_NUMBERS = 2_000_000  # 16 MB of floats, which bounds a chunk's memory.

_callers_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def split(offsets: np.ndarray, work_per_row: int, numbers_per_group: int = 1) -> list[range]:
    """Cut the groups into chunks of about equal work and of bounded memory.

    The cuts depend on the data alone, so sums taken chunk by chunk do not vary with threads.
    """
    n_groups = len(offsets) - 1
    n_rows = int(offsets[-1])
    count = min(max(n_rows * work_per_row // _LEAST_CHUNK_WORK, 1), _MOST_CHUNKS)
    cuts = np.searchsorted(offsets, np.linspace(0, n_rows, count + 1))
    cuts = np.union1d(
        cuts, np.arange(0, n_groups, max(_MOST_CHUNK_NUMBERS // numbers_per_group, 1))
    )
    return [range(first, last) for first, last in pairwise(cuts.tolist())]


def by_rows(offsets: np.ndarray, rows: int) -> list[range]:
    """Cut the groups into chunks of about this many rows."""
    cuts = np.union1d(np.searchsorted(offsets, np.arange(0, offsets[-1], rows)), len(offsets) - 1)
    return [range(first, last) for first, last in pairwise(cuts.tolist())]


def run(task: Callable[[Chunk], Result], chunks: Sequence[Chunk]) -> list[Result]:
    """Run `task` on each chunk, on as many threads as numba's settings allow."""
    threads = min(len(chunks), most_threads())
    if threads > 1:
        threads = min(threads, _callers_limit.get() or chosen_threads() or threads)
    if threads < 2:
        return [task(chunk) for chunk in chunks]
    return _shared(task, chunks, threads)


def _shared(task: Callable[[Chunk], Result], chunks: Sequence[Chunk], count: int) -> list[Result]:
    """Work through the chunks beside some helpers. A pool takes longer to start than many tasks."""
    waiting = deque(enumerate(chunks))
    results: dict[int, Result] = {}
    failures: list[BaseException] = []

    def work() -> None:
        while not failures:
            try:
                place, chunk = waiting.popleft()
            except IndexError:
                return
            try:
                results[place] = task(chunk)
            except BaseException as error:
                failures.append(error)

    # Each helper has the caller's context, which holds numpy's handling of errors.
    helpers = [threading.Thread(target=copy_context().run, args=[work]) for _ in range(count - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
    finally:
        waiting.clear()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if failures:
        raise failures[0]
    return [results[place] for place in range(len(chunks))]


def with_callers_limit(task: Callable[..., Result]) -> Callable[..., Result]:
    """Return the task for a worker, to which ``numba.set_num_threads`` would not carry over."""
    return partial(_run_limited, chosen_threads(), task)


def _run_limited(limit: int | None, task: Callable[..., Result], *arguments: Any) -> Result:
    token = _callers_limit.set(limit)
    try:
        return task(*arguments)
    finally:
        _callers_limit.reset(token)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit that fits in several threads share. The last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._holders: list[int] = []
        self._limiter: Any = None

    def acquire(self) -> None:
        with self.lock:
            if not self._holders:
                self._limiter = _controller().limit(limits=1)
                self._yield_control()
            self._holders.append(threading.get_ident())

    def release(self) -> None:
        with self.lock:
            self._holders.remove(threading.get_ident())
            self._lift_if_free()

    def forget_other_threads(self) -> None:
        self._holders = [each for each in self._holders if each == threading.get_ident()]
        self._lift_if_free()

    def _lift_if_free(self) -> None:
        if self._limiter is not None and not self._holders:
            self._limiter.restore_original_limits()
            self._limiter = None
            self._yield_control()

    @staticmethod
    def _yield_control() -> None:
        """End an empty block: until one ends, threadpoolctl 3.8 ignores all other threads."""
        with _controller().limit():
            pass


_blas = _BlasLimit()
forks.wait_for(_blas.lock)
forks.repair_with(_blas.forget_other_threads)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its sums vary with the count, and its idle threads spin."""
    _blas.acquire()
    try:
        yield
    finally:
        _blas.release()

"""Running independent tasks on joblib's workers, which may be those of a Dask cluster."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

from qmix.runtime import forks

Result = TypeVar("Result")

_TASKS_PER_ROUND = 8  # For each worker between reports, where results cannot come one by one.


class Workers:
    """A number of workers. Use it in a ``with`` block, whose end frees what the workers hold.

    Parameters
    ----------
    n_jobs : int
    threads : bool
        Whether to use threads, not processes, if the user has told joblib of no preference.
    """

    def __init__(self, n_jobs: int = 1, threads: bool = False) -> None:
        self.n_jobs = n_jobs
        self._threads = threads
        self._pool: Parallel | None = None
        self._sent: dict[int, tuple[object, Any]] = {}

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *raised: object) -> None:
        self._sent.clear()
        if self._pool is not None:
            self._pool.__exit__(*raised)
            self._pool = None

    @property
    def _prefer(self) -> str | None:
        """The user's preference, or else ours. Any that we pass, even None, overrides theirs."""
        with parallel_config() as config:
            chosen = config["prefer"]
        if isinstance(chosen, str):
            return chosen
        return "threads" if self._threads else None

    @property
    def _backend(self) -> Any:
        return get_active_backend(prefer=self._prefer)[0]

    @property
    def in_this_process(self) -> bool:
        """Whether tasks can touch the caller's objects, such as a progress bar."""
        return self.n_jobs == 1 or bool(getattr(self._backend, "supports_sharedmem", False))

    def map(
        self, task: Callable[[Any, Any], Result], data: Any, items: Iterable[Any]
    ) -> Generator[Result, None, None]:
        """Yield ``task(data, item)`` for each item in order. Closing this cancels the rest."""
        if self.n_jobs == 1:
            yield from (task(data, item) for item in items)
            return
        if not self._backend.supports_return_generator:
            yield from self._in_rounds(partial(task, data), items)
            return
        handle = self._send_once(data)
        runner = Parallel(self.n_jobs, prefer=self._prefer, return_as="generator")
        with closing(runner(delayed(task)(handle, item) for item in items)) as done:
            yield from done

    def _in_rounds(
        self, task: Callable[[Any], Result], items: Iterable[Any]
    ) -> Generator[Result, None, None]:
        """Serve a backend that returns only whole lists, as ``multiprocessing`` does."""
        sendable = wrap_non_picklable_objects(task)  # A curve may call a function of the user's.
        waiting = iter(items)
        size = _TASKS_PER_ROUND * effective_n_jobs(self.n_jobs)
        if self._pool is None:  # A search maps many times, and processes are slow to start.
            self._pool = Parallel(self.n_jobs, prefer=self._prefer).__enter__()
        while batch := list(islice(waiting, size)):
            yield from self._pool(delayed(sendable)(item) for item in batch)

    def _send_once(self, data: Any) -> Any:
        """Send the data to a Dask cluster once, and return what stands for them in a task.

        They go as a task's result. Scattered data would die with the worker that held them.
        """
        if (client := getattr(self._backend, "client", None)) is None:
            return data
        if id(data) not in self._sent:
            import dask

            # The large graph is sent once, and on purpose. The lock lets one thread at a time
            # change the setting, so that it is always put back.
            quiet = {"distributed.admin.large-graph-warning-threshold": sys.maxsize}
            with forks.no_fork, dask.config.set(quiet):
                future = client.submit(_OpaqueData(data).open, key=f"qmix-data-{uuid.uuid4().hex}")
            self._sent[id(data)] = data, future
        return self._sent[id(data)][1]


class _OpaqueData:
    """Keeps Dask from looking for tasks inside the data."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def open(self) -> Any:
        return self._data

"""Running independent tasks on joblib's workers, which may be those of a Dask cluster."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

Result = TypeVar("Result")


class Workers:
    """A number of workers. Use it in a ``with`` block, whose end frees what a cluster holds.

    Parameters
    ----------
    n_jobs : int
    threads : bool
        Whether to use threads, not processes, if the user has chosen no backend.
    """

    def __init__(self, n_jobs: int = 1, threads: bool = False) -> None:
        self.n_jobs, self._prefer = n_jobs, "threads" if threads else None
        self._sent: dict[int, tuple[object, Any]] = {}

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *raised: object) -> None:
        self._sent.clear()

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
        handle = self._handle(data)
        runner = Parallel(self.n_jobs, prefer=self._prefer, return_as="generator")
        with closing(runner(delayed(task)(handle, item) for item in items)) as done:
            yield from done

    def _handle(self, data: Any) -> Any:
        """Send the data to a Dask cluster once, and return what stands for them in a task.

        They go as a task's result. Scattered data would die with the worker that held them.
        """
        if (client := getattr(self._backend, "client", None)) is None:
            return data
        if id(data) not in self._sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # Once, and on purpose.
                future = client.submit(_Parcel(data).open, key=f"qmix-data-{uuid.uuid4().hex}")
            self._sent[id(data)] = data, future
        return self._sent[id(data)][1]


class _Parcel:
    """Keeps Dask from looking for tasks inside the data."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def open(self) -> Any:
        return self._data

"""How kernels are compiled and cached. This and `pipelines` rely on numba's finer points."""

from __future__ import annotations

import gc
import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import ffi
from numba.core import event, serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import infer_global

from qmix.runtime import forks
from qmix.runtime.pipelines import KernelCompiler, StepCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing: their callers hand them scratch arrays. That lets us switch off
# reference counting, which otherwise costs more than the arithmetic of a small group.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,  # No C code calls them.
}

# numba checks only a kernel's own file for changes, not the files of the steps that it calls.
_SOURCES = [
    Path(__file__),
    Path(__file__).with_name("pipelines.py"),
    *sorted((Path(__file__).parents[1] / "integrals").rglob("*.py")),
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, cache it on disk, and let it release the GIL."""
    function.__qualname__ += f"_{_DIGEST}"
    compiled: Any = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    # If no folder is writable, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Mark a function that kernels call. From Python it runs as plain Python."""
    return _for_kernels(function)


def inlined(function: Function) -> Function:
    """Mark a step that runs so often that the call itself would cost too much."""
    return _for_kernels(function, forceinline=True)


def summing(function: Function) -> Function:
    """Mark an inlined step whose sums may be reordered, without which they cannot be vectorized.

    The order is fixed on compiling, so results do not vary with threads or from run to run.
    """
    return _for_kernels(function, forceinline=True, fastmath={"contract", "reassoc"})


def _for_kernels(function: Function, **options: Any) -> Function:
    """Give a function a compiled twin, which kernels call in its place.

    `register_jitable` would compile it again for each set of options that a caller has.
    """
    options = _OPTIONS | {"no_cpython_wrapper": True} | options
    twin = numba.njit(pipeline_class=StepCompiler, **options)(function)
    function.__dict__["compiled"] = twin  # numba holds only a weak reference.
    infer_global(function, numba.types.Dispatcher(twin))
    return function


def chosen_threads() -> int | None:
    """Return the count that this thread gave to ``numba.set_num_threads``, if it is a limit."""
    try:
        numba.threading_layer()
    except ValueError:  # Asking for the count would start numba's threads, which a fork can break.
        return None
    with forks.no_fork:  # numba takes locks to answer.
        count = numba.get_num_threads()
    return count if count < most_threads() else None


def most_threads() -> int:
    """Return ``NUMBA_NUM_THREADS``, which by default is the number of cores."""
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


class _Cache(FunctionCache):
    """numba's cache of one kernel, kept in files that may be damaged or unwritable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _say(
                f"qmix cannot keep its kernels ({error.strerror}), so each process will compile "
                "them. Set NUMBA_CACHE_DIR to a folder that can be written."
            )


class _CheckedFiles:
    """Stores machine code with a checksum. Damaged, it would crash or give wrong numbers."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def load(self, key: Any) -> Any:
        """Return what was saved, or None so that it is compiled and saved again."""
        try:
            digest, body = self._files.load(key)
            if digest != hashlib.sha256(body).digest():
                return None
            saved_key, data = pickle.loads(body)
        except Exception:  # There is no entry, or it is damaged: unpickling can raise anything.
            return None
        return data if saved_key == key else None

    def save(self, key: Any, data: Any) -> None:
        """Add an entry, to a new index if the old one is of no use."""
        body = serialize.dumps((key, data))
        entry = hashlib.sha256(body).digest(), body
        try:
            self._files.save(key, entry)
        except Exception:
            self._files.flush()
            self._files.save(key, entry)


@cache
def _say(notice: str) -> None:
    """Print a notice once. It is no warning, since the results are as good as ever."""
    print(notice, file=sys.stderr, flush=True)


class _CompileNotice(event.Listener):
    """Say why the first fit is slow, and hold off Python's collector, which would slow it more."""

    def __init__(self) -> None:
        self._depth = 0  # numba compiles under a lock, so only one thread is ever here.
        self._was_collecting = False

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            if not self._depth:
                self._was_collecting = gc.isenabled()
                gc.disable()
            self._depth += 1
            _say("qmix is compiling its kernels. This takes some seconds, and they are then kept.")

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._depth -= 1
            if not self._depth and self._was_collecting:
                gc.enable()


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("qmix.")


event.register("numba:compile", _CompileNotice())
# LLVM's own lock is also taken outside the compiler's, when its objects are collected.
for _wrapper in (global_compiler_lock, getattr(ffi.lib, "_lock", None)):
    if _lock := getattr(_wrapper, "_lock", None):
        forks.wait_for(_lock)

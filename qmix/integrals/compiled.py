"""How kernels are compiled and cached. All reliance on numba's finer points is here."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing: their callers hand them scratch arrays. That lets us switch off
# reference counting, which otherwise costs more than the arithmetic of a small group.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}

# numba checks only a kernel's own file for changes, not the files of the steps that it calls.
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, cache it on disk, and let it release the GIL."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def step(function: Function) -> Function:
    """Mark a function that kernels call. From Python it runs as plain Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a step that runs so often that the call itself would cost too much."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


class _CompileNotice(event.Listener):
    """Say once why the first fit is slow."""

    def __init__(self) -> None:
        self.said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("qmix.") and not self.said:
            self.said = True
            print(
                "qmix is compiling its kernels. This takes some seconds, and they are then kept.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        """Do nothing: the listener's interface requires the method."""


event.register("numba:compile", _CompileNotice())

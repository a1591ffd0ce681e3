"""What makes it safe to fork while another thread fits.

A child has only the thread that forked, so a lock that any other held would stay shut for ever.
"""

from __future__ import annotations

# These two take locks before a fork, and the work that we wait for needs those locks. Handlers run
# latest first, so theirs must be registered before ours.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property

# A fork waits while any thread holds this. It is for short work, such as an import.
no_fork = threading.RLock()

_locks: list[threading.RLock] = [no_fork]
_repairs: list[Callable[[], None]] = []
_held = threading.local()


def wait_for(lock: threading.RLock) -> None:
    """Have every fork wait until this lock is free."""
    _locks.append(lock)


def repair_with(repair: Callable[[], None]) -> None:
    """Have every child call this, to forget what the parent's other threads were doing."""
    _repairs.append(repair)


def _before_fork() -> None:
    """Take all the locks. While waiting for one, hold no other, since its holder may need them."""
    while True:
        with ExitStack() as taken:
            for lock in _locks:
                if not lock.acquire(blocking=False):
                    break
                taken.callback(lock.release)
            else:
                _held.locks = taken.pop_all()
                return
        with lock:
            pass


def _release_locks() -> None:
    vars(_held).pop("locks", ExitStack()).close()  # There are none if Ctrl-C ended the wait.


def _repair_child() -> None:
    _release_locks()
    for repair in _repairs:
        repair()


def _renew_property_locks() -> None:
    """Python 3.11 locks a cached property for all instances, through much of a fit."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("qmix.", "formulaic.")):
            classes = [each for each in vars(module).values() if isinstance(each, type)]
            for member in (member for each in classes for member in vars(each).values()):
                if isinstance(member, cached_property):
                    vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    repair_with(_renew_property_locks)
if hasattr(os, "register_at_fork"):  # Windows does not fork.
    os.register_at_fork(
        before=_before_fork, after_in_parent=_release_locks, after_in_child=_repair_child
    )

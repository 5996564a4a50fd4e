"""Cleaning up on SIGTERM, with which schedulers stop a job, and which runs no `finally`."""

import os
import signal
from collections.abc import Callable, Hashable
from contextlib import suppress

_cleanups: dict[Hashable, tuple[int, Callable[[], None]]] = {}  # each with its process


def on_termination(key: Hashable, cleanup: Callable[[], None]) -> None:
    """Run `cleanup` if SIGTERM ends this process. A program's own handler is left alone."""
    _cleanups[key] = os.getpid(), cleanup
    _swap_handler(signal.SIG_DFL, _terminate)


def forget(key: Hashable) -> None:
    _cleanups.pop(key, None)
    if not _cleanups:
        _swap_handler(_terminate, signal.SIG_DFL)


def _swap_handler(old: "signal._HANDLER", new: "signal._HANDLER") -> None:
    if signal.getsignal(signal.SIGTERM) == old:
        with suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGTERM, new)


def _terminate(number: int, _: object) -> None:
    try:
        for process, cleanup in list(_cleanups.values()):
            if process == os.getpid():  # a forked child inherits the handler
                cleanup()
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

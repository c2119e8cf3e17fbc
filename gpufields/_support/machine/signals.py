"""Handling of Ctrl-C (SIGINT), SIGTERM and SIGHUP.

`interruptible` turns all three into `KeyboardInterrupt`, so that a command can remove its unfinished files.
`postponed` delays them around code that must not be interrupted.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Make the first signal within the block raise `KeyboardInterrupt`, and ignore later ones.

    A signal that the process was already ignoring, as under nohup, stays ignored.
    """
    wanted = [
        number for number in _settable_signals() if signal.getsignal(number) not in (signal.SIG_IGN, None)
    ]
    previous = {number: signal.signal(number, _interrupt) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def ignore_interruptions() -> None:
    """Ignore the signals from now until the enclosing `interruptible` block ends."""
    for number in _settable_signals():
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, _ignore)


def _settable_signals() -> list[signal.Signals]:
    """The signals whose handlers this thread can set. Python allows that only in the main thread."""
    return _SIGNALS if threading.current_thread() is threading.main_thread() else []


def _interrupt(*_: object) -> None:
    """The handler of `interruptible`. It ignores further signals, so that the clean-up can finish."""
    ignore_interruptions()
    raise KeyboardInterrupt


def _ignore(*_: object) -> None:
    """A handler that does nothing. Unlike `SIG_IGN`, it also absorbs a signal that is already pending."""


class Postponement:
    """The handler of `postponed`. It records signals in `arrived`, and raises only within `suspended`."""

    def __init__(self) -> None:
        self.arrived: list[int] = []
        self._is_suspended = False

    def __call__(self, number: int, frame: object) -> None:
        self.arrived.append(number)
        if self._is_suspended:
            self._is_suspended = False
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Allow interruption within a block or a decorated function. An earlier signal raises on entry."""
        self._is_suspended = True
        try:
            if self.arrived:
                raise KeyboardInterrupt
            yield
        finally:
            self._is_suspended = False


@contextlib.contextmanager
def postponed() -> Iterator[Postponement]:
    """Delay signals until the block ends. This protects library code with threads or C callbacks."""
    postponement = Postponement()
    handlers: dict[int, Any] = {
        number: handler
        for number in _settable_signals()
        if (handler := signal.getsignal(number)) in (_interrupt, signal.default_int_handler)
        or isinstance(handler, Postponement)
    }
    try:
        for number in handlers:
            signal.signal(number, postponement)
        yield postponement
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in postponement.arrived:
            handlers[number](number, None)

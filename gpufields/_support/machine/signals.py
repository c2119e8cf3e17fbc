"""Ctrl-C, termination and hang-up as one exception, so that a command can clean up after itself."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """The first signal raises `KeyboardInterrupt`. One that was being ignored, as by nohup, stays so."""
    wanted = [number for number in _handled_here() if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, _interrupt) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def ignore_interruptions() -> None:
    """From here to the end of the `interruptible` block, the command must not be cut short."""
    for number in _handled_here():
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, _ignore)


def _handled_here() -> list[signal.Signals]:
    return _SIGNALS if threading.current_thread() is threading.main_thread() else []


def _interrupt(*_: object) -> None:
    ignore_interruptions()
    raise KeyboardInterrupt


def _ignore(*_: object) -> None:
    """Unlike `SIG_IGN`, this also takes a signal that is already on its way."""


class Postponement:
    """A signal handler that records interruptions for later, except within `suspended`."""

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
        """A block, or as a decorator a function, that can be interrupted at once."""
        self._is_suspended = True
        try:
            if self.arrived:
                raise KeyboardInterrupt
            yield
        finally:
            self._is_suspended = False


@contextlib.contextmanager
def postponed() -> Iterator[Postponement]:
    """Interrupt after the block rather than within it: for libraries with threads or C callbacks."""
    postponement = Postponement()
    handlers: dict[int, Any] = {
        number: handler
        for number in _handled_here()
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

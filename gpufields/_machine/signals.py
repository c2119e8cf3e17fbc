"""Ctrl-C, termination and hang-up as one exception, so that a command can clean up after itself."""

import contextlib
import signal
import threading
from collections.abc import Iterator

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


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Interrupt after the block rather than within it: for libraries with threads or C callbacks."""
    arrived: list[int] = []
    active = [number for number in _handled_here() if signal.getsignal(number) is _interrupt]
    for number in active:
        signal.signal(number, lambda received, _: arrived.append(received))
    try:
        yield
    finally:
        for number in active:
            signal.signal(number, _interrupt)
    if arrived:
        _interrupt()

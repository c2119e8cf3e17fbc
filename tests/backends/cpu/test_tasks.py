"""No thread outlives the call that shares out the tasks."""

import signal
import threading
import time

import pytest

from gpufields._backends.cpu.tasks import in_threads


@pytest.fixture
def default_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("method", ["start", "join"])
def test_ctrl_c_while_a_thread_is_started_or_joined(method, monkeypatch, default_ctrl_c):
    """A thread that was left running would write into the work space of the next draw."""
    original, is_working, finished = getattr(threading.Thread, method), threading.Event(), []

    def interrupted(thread):
        if method == "start":
            original(thread)
        is_working.wait()
        signal.raise_signal(signal.SIGINT)
        if method == "join":
            original(thread)

    def task(index):
        if threading.current_thread() is threading.main_thread():
            is_working.wait()
        else:
            is_working.set()
            time.sleep(0.1)
            finished.append(index)

    monkeypatch.setattr(threading.Thread, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        in_threads(task, 2, 2)
    assert finished

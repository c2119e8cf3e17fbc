"""A pytest plug-in for runs that have a deadline: one hung or broken test must not cost the others.

Load it with `-p failing_fast`, under pytest-xdist, which replaces a worker that exits.
"""

import faulthandler
import os
import re

import pytest

TEST_LIMIT_SECONDS = 60
#: After one of these errors, every CUDA call in the process fails.
_STICKY_ERROR = re.compile(
    r"illegal[ _]?(address|memory access|instruction)|misaligned[ _]?address|launch[ _]?fail", re.I
)
#: A file descriptor, taken before pytest captures the output.
_STDERR = os.dup(2)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Print the stacks of a test that hangs, even while it holds the GIL, and end its worker."""
    faulthandler.dump_traceback_later(TEST_LIMIT_SECONDS, exit=True, file=_STDERR)
    try:
        return (yield)
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """Print each failure at once, since the run may be stopped before its summary."""
    if not report.failed:
        return
    if "PYTEST_XDIST_WORKER" not in os.environ:
        os.write(_STDERR, f"\n{report.longreprtext}\n".encode())
    elif _STICKY_ERROR.search(report.longreprtext):
        os._exit(1)

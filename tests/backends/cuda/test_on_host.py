"""Starts the back-end tests on real CuPy. The harness patches CuPy for good, so it gets its own process."""

import os
import re
import subprocess
import sys

import hostcupy
import pytest
from oracles import ROOT

#: The quick run takes one in eight of CuPy's quick tests, since most need kernels that g++ must build.
RUNS = [
    ("not (slow or torch)", "0/8"),
    *(pytest.param("", f"{k}/4", marks=pytest.mark.slow) for k in range(4)),
]


@pytest.mark.parametrize(("selection", "shard"), RUNS)
def test_the_suite_on_the_host_harness(selection, shard):
    if obstacle := hostcupy.obstacle():
        (pytest.fail if os.environ.get("CI") and sys.platform == "linux" else pytest.skip)(obstacle)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short", "-m", selection]
    environment |= {"GPUFIELDS_HOST_CUPY": "1", "GPUFIELDS_SHARD": shard}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
    assert re.fullmatch(r"\d+ passed(, \d+ deselected)? in .*", done.stdout.splitlines()[-1])  # none may skip

"""Starts the back-end tests on real CuPy. The harness patches CuPy for good, so it gets its own process."""

import os
import re
import subprocess
import sys

import hostcupy
import pytest
from oracles import ROOT


def test_the_suite_on_the_host_harness():
    if obstacle := hostcupy.obstacle():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(obstacle)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short"]
    done = subprocess.run(
        command, cwd=ROOT, env=environment | {"GPUFIELDS_HOST_CUPY": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
    assert re.fullmatch(r"\d{3,} passed in .*", done.stdout.splitlines()[-1])  # none may skip

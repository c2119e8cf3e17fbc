"""Starts the back-end tests on real CuPy. The harness patches CuPy for good, so it gets its own process."""

import os
import re
import subprocess
import sys

import hostcupy
import pytest
from oracles import ROOT

SHARDS = 2


@pytest.mark.parametrize("shard", range(SHARDS))
@pytest.mark.parametrize(
    "selection",
    ["not (slow or torch)", pytest.param("slow or torch", marks=pytest.mark.slow)],
    ids=["quick", "slow"],
)
def test_the_suite_on_the_host_harness(selection, shard):
    if obstacle := hostcupy.obstacle():
        (pytest.fail if os.environ.get("CI") and sys.platform == "linux" else pytest.skip)(obstacle)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short", "-m", selection]
    environment |= {"GPUFIELDS_HOST_CUPY": "1", "GPUFIELDS_SHARD": f"{shard}/{SHARDS}"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
    assert re.fullmatch(r"\d{2,} passed, \d+ deselected in .*", done.stdout.splitlines()[-1])  # none may skip

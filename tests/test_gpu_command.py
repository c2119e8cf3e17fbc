"""`.ci/gpu` reports what happened to each part. Its rehearsal needs no GPU."""

import subprocess
import sys

import pytest
from oracles import ROOT, needs_linux

pytestmark = [pytest.mark.slow, pytest.mark.torch, needs_linux]


def rehearse(folder, *flags):
    command = [sys.executable, ROOT / ".ci/gpu", folder, "--rehearse", "--only", "memcheck, torch", *flags]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_rehearsal_passes_and_says_that_it_is_one(tmp_path):
    done = rehearse(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "| memcheck, torch | ok |" in done.stdout and "REHEARSAL" in done.stdout.splitlines()[-2]
    assert {path.name for path in tmp_path.iterdir()} == {"sanitizer.log", "summary.md"}


def test_a_part_that_misses_its_deadline_is_stopped_and_fails_the_run(tmp_path):
    done = rehearse(tmp_path, "--seconds", "0.01")
    assert done.returncode == 1 and "| memcheck, torch | STOPPED" in done.stdout

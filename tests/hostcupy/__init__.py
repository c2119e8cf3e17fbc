"""Runs the unmodified CuPy wheel on a CPU. Call `install()` before `import cupy`, in a process of its own.

Real: arrays, type rules, generated kernels, the memory pool, plans, streams as objects, device checks.
Replaced: the CUDA runtime (host memory), kernel launches (g++), cuFFT and cuBLAS (strict stand-ins).
A kernel that reads an array from another stream, with no wait since it was made, is noted as a race. So is a
launch beyond CUDA's limits.
A block's threads take turns between barriers; `threads.py` runs the fused kernels on real threads instead.
Not modelled: speed, cuSOLVER and `cupy.random`.
"""

import importlib.metadata
import os
import shutil
import sys

from . import cublas, cufft, graphs, kernels, posing, runtime
from .state import State, state

__all__ = ["State", "graphs", "install", "obstacle", "posing", "state"]

#: The one that the tests install, and the oldest that the extras allow.
VERSIONS = "14.2.0", "14.0.0"


def obstacle():
    """Why the harness cannot run here, or None."""
    if sys.platform != "linux":
        return "the CuPy host harness needs Linux"
    if not shutil.which("g++"):
        return "the CuPy host harness needs g++"
    try:
        version = importlib.metadata.version("cupy-cuda13x")
    except importlib.metadata.PackageNotFoundError:
        version = None
    return None if version in VERSIONS else f"the CuPy host harness needs cupy-cuda13x=={VERSIONS[0]}"


def install(devices=2):
    assert "cupy" not in sys.modules
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is precompiled device code
    runtime.install(devices)  # first: compiled modules bind its functions as they load
    cufft.install()
    cublas.install()
    graphs.install()
    kernels.install()

"""NumPy: the tuned kernel where it can be compiled, and else the reference path."""

import functools
import importlib
import warnings

from ..._support.arguments import checks
from ..._support.arrays import LibraryDevice
from ..._support.arrays.host import Host
from ..._support.machine import threads
from ..base import Backend
from . import switch


def open_backend(device: LibraryDevice, workers: int | None) -> Backend:
    if device is not None:
        checks.choice(device, "device, for the numpy back end,", ["cpu"])
    if not switch.kernel_obstacle():
        return importlib.import_module(".tuned", __package__).TunedBackend(workers)
    if switch.setting() != "never":
        _warn_once()
    return PlainBackend(Host(workers))


def steps_for_set_up() -> Backend:
    """For the few parts of any back end's set-up that take long enough to repay the kernels."""
    return PlainBackend(Host()) if switch.kernel_obstacle() else open_backend(None, threads.allowed())


def float64_steps(backend: Backend) -> Backend:
    """The back end for a set-up made of products in float64: this one if it does its own, or the CPU's."""
    return backend if backend.ops.sets_up and backend.ops.widest_dtype() == "float64" else steps_for_set_up()


@functools.cache
def _warn_once() -> None:
    message = f"{switch.kernel_obstacle()}: gpufields draws the same fields, but more slowly"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


class PlainBackend(Backend):
    chunk_bytes = 2**25  # this much stays in a processor's last cache
    ops: Host

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        return [(None, f"CPU, {self.ops.workers} thread(s), {self.describe_kernels()}")]

    def describe_kernels(self) -> str:
        return f"plain NumPy, because {switch.kernel_obstacle()}"

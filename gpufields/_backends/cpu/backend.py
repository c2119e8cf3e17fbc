"""Opens the NumPy back end: with compiled kernels if they are available, and otherwise with plain NumPy."""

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
    """Return the NumPy back end for `workers` threads. Warn once if the kernels are wanted but missing."""
    if device is not None:
        checks.choice(device, "device, for the numpy back end,", ["cpu"])
    if not switch.kernel_obstacle():
        return importlib.import_module(".tuned", __package__).TunedBackend(workers)
    if switch.setting() != "never":
        _warn_once()
    return PlainBackend(Host(workers))


def steps_for_set_up() -> Backend:
    """Return a CPU back end for the few set-up computations that are slow enough to repay compiling.

    Set-up is the work before the first draw, on any back end. This function never warns.
    """
    return PlainBackend(Host()) if switch.kernel_obstacle() else open_backend(None, threads.allowed())


def float64_steps(backend: Backend) -> Backend:
    """Return `backend` if it runs its own set-up in float64, and otherwise a CPU back end that does."""
    return backend if backend.ops.sets_up and backend.ops.widest_dtype() == "float64" else steps_for_set_up()


@functools.cache
def _warn_once() -> None:
    message = f"{switch.kernel_obstacle()}: gpufields draws the same fields, but more slowly"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


class PlainBackend(Backend):
    """The NumPy back end without compiled kernels."""

    #: The work space for the fields that are drawn together. It fits in a processor's last-level cache.
    chunk_bytes = 2**25
    ops: Host

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        return [(None, f"CPU, {self.ops.workers} thread(s), {self.describe_kernels()}")]

    def describe_kernels(self) -> str:
        return f"plain NumPy, because {switch.kernel_obstacle()}"

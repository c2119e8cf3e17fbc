"""NumPy: the tuned kernel where Numba imports, and else the reference path."""

import functools
import importlib
import warnings

from ..._arguments import checks
from ..._arrays import LibraryDevice
from ..._arrays.host import Host
from ..base import Backend, DeviceInfo


def open_backend(device: LibraryDevice, workers: int | None) -> Backend:
    if device is not None:
        checks.choice(device, "device, for the numpy back end,", ["cpu"])
    if _obstacle():
        return PlainBackend(Host(workers))
    return importlib.import_module(".tuned", __package__).TunedBackend(workers)


def has_kernels() -> bool:
    return not _obstacle()


@functools.cache
def _obstacle() -> str:
    """Why there is no tuned kernel, if so."""
    try:
        import numba
    except ImportError as error:
        message = f"Numba does not import ({error}): gpufields draws the same fields, but more slowly"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return "Numba does not import"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else ""


class PlainBackend(Backend):
    chunk_bytes = 2**25  # this much stays in a processor's last cache
    ops: Host

    def devices(self) -> list[DeviceInfo]:
        kernel = f"plain NumPy, because {_obstacle()}" if _obstacle() else "tuned kernel"
        return [DeviceInfo(None, f"CPU, {self.ops.workers} thread(s), {kernel}")]

"""NumPy: the tuned kernel where Numba imports, and else the reference path."""

import functools
import importlib
import warnings

from ..._arguments import checks
from ..._arrays import LibraryDevice
from ..._arrays.host import Host
from ..._machine import threads
from ..base import Backend, DeviceInfo

_DISABLED = "NUMBA_DISABLE_JIT is set"


def open_backend(device: LibraryDevice, workers: int | None) -> Backend:
    if device is not None:
        checks.choice(device, "device, for the numpy back end,", ["cpu"])
    if has_kernels():
        return importlib.import_module(".tuned", __package__).TunedBackend(workers)
    _warn_once()
    return PlainBackend(Host(workers))


def steps_for_set_up() -> Backend:
    """For the few parts of any back end's set-up that take long enough to repay the kernels."""
    return open_backend(None, threads.allowed()) if has_kernels() else PlainBackend(Host())


def has_kernels() -> bool:
    return not _obstacle()


@functools.cache
def _obstacle() -> str:
    """Why there is no tuned kernel, if so."""
    try:
        import numba
    except ImportError as error:
        return f"Numba does not import ({error})"
    return _DISABLED if numba.config.DISABLE_JIT else ""


@functools.cache
def _warn_once() -> None:
    if _obstacle() != _DISABLED:  # which was asked for
        warnings.warn(
            f"{_obstacle()}: gpufields draws the same fields, but more slowly", RuntimeWarning, stacklevel=2
        )


class PlainBackend(Backend):
    chunk_bytes = 2**25  # this much stays in a processor's last cache
    ops: Host

    def devices(self) -> list[DeviceInfo]:
        kernel = f"plain NumPy, because {_obstacle()}" if _obstacle() else "tuned kernel"
        return [DeviceInfo(None, f"CPU, {self.ops.workers} thread(s), {kernel}")]

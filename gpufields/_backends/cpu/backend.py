"""NumPy: the tuned kernel where Numba imports, and else the reference path."""

import functools
import importlib
import warnings
from typing import Any

from ..._arguments import checks
from ..._arrays.host import Host
from ..base import Backend, DeviceInfo


def open_backend(device: Any, workers: int | None) -> Backend:
    if device is not None:
        checks.choice(device, "device, for the numpy back end,", ["cpu"])
    if not _has_numba():
        return PlainBackend(Host(workers))
    return importlib.import_module(".tuned", __package__).TunedBackend(workers)


@functools.cache
def _has_numba() -> bool:
    try:
        import numba  # noqa: F401
    except ImportError as error:
        message = f"Numba does not import ({error}): gpufields draws the same fields, but more slowly"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True


class PlainBackend(Backend):
    chunk_bytes = 2**25  # this much stays in a processor's last cache
    ops: Host
    #: For `gpufields doctor`.
    kernel_name = "plain NumPy, because Numba does not import"

    def devices(self) -> list[DeviceInfo]:
        return [DeviceInfo(None, f"CPU, {self.ops.workers} thread(s), {self.kernel_name}")]

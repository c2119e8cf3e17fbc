"""NumPy, with SciPy's transforms and, where Numba imports, the tuned kernel."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft  # numpy.fft would run unscaled float32 transforms in float64

from .. import _checks, _threads
from .._arrays import Array, pad, to_numpy
from .._components.factors import Factors
from .._noise import Source, Stream
from .base import Backend, itemsize


@functools.cache
def tuned() -> Any:
    """The package of the tuned kernel, or `None`."""
    try:
        import numba  # noqa: F401
    except ImportError as error:
        message = f"Numba does not import ({error}): gpufields draws the same fields, but more slowly"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    from . import cpu

    return cpu


class Host(Backend):
    """Plain NumPy. Set-up uses it as it is; samplers use the subclass with the tuned kernel."""

    slab = 2**17
    chunk_bytes = 2**25

    def __init__(self, workers: int | None = None) -> None:
        super().__init__("numpy", np, "cpu")
        self.requested_workers = workers

    @staticmethod
    def on(device: Any, workers: int | None) -> Host:
        if device is not None:
            _checks.choice(device, "device, for the numpy back end,", ["cpu"])
        return Host(workers) if tuned() is None else TunedHost(workers)

    @property
    def workers(self) -> int:
        return self.requested_workers or _threads.allowed()

    def _fft_workers(self, x: Array) -> int:
        return self.workers if x.size > 2**15 else 1

    @contextlib.contextmanager
    def set_up(self, points: int) -> Iterator[Backend]:
        yield Host(self.requested_workers)

    def widest_dtype(self) -> str:
        return "float64"

    def devices(self) -> list[tuple[Any, str]]:
        kernel = (
            "tuned kernel" if isinstance(self, TunedHost) else "plain NumPy, because Numba does not import"
        )
        return [(None, f"CPU, {self.workers} thread(s), {kernel}")]

    def asarray(self, x: Any, dtype: str | None = None) -> Array:
        return np.asarray(to_numpy(x), dtype, order="C")

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        spikes = np.zeros((len(values), size), values.dtype)
        spikes[:, index] = values
        return spikes

    def matmul(self, a: Array, b: Array) -> Array:
        with _threads.limited(self.workers):
            return a @ b

    def complex(self, real: Array, imag: Array) -> Array:
        z = np.empty(real.shape, np.result_type(real, 1j))
        z.real, z.imag = real, imag
        return z

    def fft(self, x: Array, size: int, axis: int) -> Array:
        return scipy.fft.fft(x, size, axis, workers=self._fft_workers(x))

    def ifft(self, x: Array, axis: int) -> Array:
        return scipy.fft.ifft(x, axis=axis, norm="forward", workers=self._fft_workers(x))

    def rfft(self, x: Array, size: int, axis: int) -> Array:
        return scipy.fft.rfft(x, size, axis, workers=self._fft_workers(x))

    def irfft(self, x: Array, size: int, axis: int) -> Array:
        return scipy.fft.irfft(x, size, axis, norm="forward", workers=self._fft_workers(x))

    def cosine(self, x: Array, size: int, axis: int) -> Array:
        if size % 2:
            return super().cosine(x, size, axis)
        return scipy.fft.dct(pad(x, axis, size // 2 + 1), type=1, axis=axis, workers=self._fft_workers(x))


class TunedHost(Host):
    noise_copies = 1

    def matmul(self, a: Array, b: Array) -> Array:
        return tuned().matmul(a, b, self.workers)

    def normals(self, stream: Stream, first: int, blocks: int, dtype: str) -> Array:
        return tuned().normals(stream, first, blocks, dtype, self.workers)

    def synthesise(self, factors: Factors, source: Source, out: Array) -> Array:
        if not isinstance(source, Stream):
            return factors.reference(self, source)
        return tuned().synthesise(self, factors, source, out)

    def covary(self, factors: Factors, index: Array, weights: Array) -> Array:
        fields = tuned().covary(self, factors, index, weights)
        return super().covary(factors, index, weights) if fields is None else fields

    def work_bytes(self, factors: Factors, source: Source) -> int:
        if not isinstance(source, Stream):
            return super().work_bytes(factors, source)
        return int(tuned().work_values(factors)) * itemsize(factors.dtype)

"""`ArrayOps` for NumPy on the CPU (the host), with SciPy's FFTs. Every back end uses it for some set-up."""

import numpy as np
import scipy.fft  # numpy.fft would run unscaled float32 transforms in float64

from ..machine import threads
from .fft import UNSCALED, Transforms
from .libraries import to_numpy
from .ops import ArrayOps
from .protocol import LibraryArray

#: Arrays up to this size are transformed on one thread, since starting more takes longer than the FFT.
_MAX_UNTHREADED_VALUES = 2**15


class _ScipyTransforms(Transforms):
    """Unscaled transforms by `scipy.fft`, on up to `workers` threads."""

    def __init__(self, workers: int | None) -> None:
        super().__init__(np)
        self.workers = workers

    def _workers_for(self, x: LibraryArray) -> int:
        return (self.workers or threads.allowed()) if x.size > _MAX_UNTHREADED_VALUES else 1

    def transform(self, kind: str, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        return getattr(scipy.fft, kind)(x, size, axis, UNSCALED[kind], workers=self._workers_for(x))

    def cosine(self, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        if size % 2:
            return super().cosine(x, size, axis)
        return scipy.fft.dct(x, type=1, n=size // 2 + 1, axis=axis, workers=self._workers_for(x))


class Host(ArrayOps):
    """Array operations in plain NumPy on `workers` threads. `None` means `threads.allowed()` at each call."""

    slab = 2**17  # values per chunk of work; a few temporaries of this size fit in a core's cache

    def __init__(self, workers: int | None = None) -> None:
        super().__init__("numpy", np, "cpu")
        self.transforms = _ScipyTransforms(workers)
        self.max_workers = workers

    @property
    def workers(self) -> int:
        return self.max_workers or threads.allowed()

    def holds(self, x: LibraryArray) -> bool:
        return type(x) in (np.ndarray, np.memmap)  # other subclasses may have masks or units to update

    def is_one_writeable_block(self, x: LibraryArray) -> bool:
        return bool(x.flags.carray)

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        return np.asarray(to_numpy(x), dtype, order="C")

    def add(self, a: LibraryArray, b: LibraryArray, out: LibraryArray) -> LibraryArray:
        return np.add(a, b, out=out)

    def add_at(self, rows: LibraryArray, index: LibraryArray, values: LibraryArray) -> LibraryArray:
        for row, added in zip(rows, values):  # NumPy is fast only in one dimension
            np.add.at(row, index, added)
        return rows

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        with threads.limited(self.max_workers):
            return a @ b

    def complex(self, real: LibraryArray, imag: LibraryArray) -> LibraryArray:
        z = np.empty(real.shape, np.result_type(real, 1j))
        z.real, z.imag = real, imag
        return z


HOST = Host()

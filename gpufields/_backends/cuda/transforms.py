"""Fourier transforms on the device."""

import cupy
import numpy as np

from ..._support.arrays import LibraryArray, Shape, pad
from ..._support.arrays.fft import Transforms
from . import install


class CudaTransforms(Transforms):
    limited_library = "cuFFT"

    def fft(self, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        return self._along(axis, pad(x, axis, size), size, np.result_type(x.dtype, 1j), inverse=False)

    def ifft(self, x: LibraryArray, axis: int) -> LibraryArray:
        return self._along(axis, x, x.shape[axis], x.dtype, inverse=True)

    def rfft(self, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        return self._along(axis, pad(x, axis, size), size, np.result_type(x.dtype, 1j), inverse=False)

    def irfft(self, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        return self._along(axis, pad(x, axis, size // 2 + 1), size, x.real.dtype, inverse=True)

    def irfftn(self, z: LibraryArray, torus: Shape) -> LibraryArray:
        """The inverse of a batch of Hermitian half spectra, with no copy. It destroys `z`."""
        self.check_size((len(z), *torus))
        out = cupy.empty((len(z), *torus), z.dtype.char.lower())
        install.cufft().execute(z, out, torus, inverse=True)
        return out

    def rfftn(self, x: LibraryArray) -> LibraryArray:
        """The half spectra of a contiguous batch, with no copy. It may destroy `x`."""
        self.check_size(x.shape)
        out = cupy.empty((*x.shape[:-1], x.shape[-1] // 2 + 1), np.result_type(x.dtype, 1j))
        install.cufft().execute(x, out, x.shape[1:], inverse=False)
        return out

    def _along(self, axis: int, x: LibraryArray, size: int, result: np.dtype, inverse: bool) -> LibraryArray:
        """A transform of `size` points, whose kind follows from the dtypes. `x` is left intact."""
        from_real, to_real = x.dtype.kind == "f", result.kind == "f"
        x = cupy.moveaxis(x, axis, -1)
        self.check_size((*x.shape[:-1], size))
        if size == 1:
            out = (x.real if to_real else x).astype(result)
        else:
            x = x.copy(order="C") if to_real else cupy.ascontiguousarray(x)
            out = cupy.empty((*x.shape[:-1], size // 2 + 1 if from_real else size), result)
            install.cufft().execute(x, out, (size,), inverse)
        return cupy.moveaxis(out, -1, axis)

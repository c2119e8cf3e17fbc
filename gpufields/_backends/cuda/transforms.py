"""Unnormalised FFTs of CuPy arrays, through our cuFFT wrapper, whose plans hold no work area."""

import cupy
import numpy as np

from ..._support.arrays import LibraryArray, Shape, pad
from ..._support.arrays.fft import Transforms
from . import install


class CudaTransforms(Transforms):
    limited_library = "cuFFT"

    def transform(self, kind: str, x: LibraryArray, size: int, axis: int) -> LibraryArray:
        """Apply "fft", "ifft", "rfft" or "irfft" of length `size` along `axis`, leaving `x` intact."""
        to_real, frequencies = kind == "irfft", size // 2 + 1
        result = x.real.dtype if to_real else np.result_type(x.dtype, 1j)
        x = cupy.moveaxis(pad(x, axis, frequencies if to_real else size), axis, -1)
        self.check_size((*x.shape[:-1], size))
        if size == 1:
            out = (x.real if to_real else x).astype(result)
        else:
            x = x.copy(order="C") if to_real else cupy.ascontiguousarray(x)
            out = cupy.empty((*x.shape[:-1], frequencies if x.dtype.kind == "f" else size), result)
            install.cufft().execute(x, out, (size,), inverse=kind.startswith("i"))
        return cupy.moveaxis(out, -1, axis)

    def irfftn(self, z: LibraryArray, torus: Shape) -> LibraryArray:
        """Transform a batch of Hermitian half spectra to real arrays of shape `torus`. Overwrites `z`."""
        self.check_size((len(z), *torus))
        out = cupy.empty((len(z), *torus), z.dtype.char.lower())
        install.cufft().execute(z, out, torus, inverse=True)
        return out

    def rfftn(self, x: LibraryArray) -> LibraryArray:
        """Transform a contiguous batch of real arrays to their half spectra. May overwrite `x`."""
        self.check_size(x.shape)
        out = cupy.empty((*x.shape[:-1], x.shape[-1] // 2 + 1), np.result_type(x.dtype, 1j))
        install.cufft().execute(x, out, x.shape[1:], inverse=False)
        return out

"""Circulant embedding as anyone would write it in CuPy, for `gpufields doctor` to time beside ours."""

from collections.abc import Callable

import cupy

from ..._support.arrays import LibraryArray


def pairs(side: int, length: float) -> Callable[[], LibraryArray]:
    """A function that draws two exponential float32 fields from one complex FFT of the doubled torus."""
    steps = cupy.arange(2 * side, dtype="float64")
    lags = cupy.minimum(steps, 2 * side - steps) / length
    eigenvalues = cupy.fft.fft2(cupy.exp(-cupy.hypot(lags[:, None], lags))).real
    amplitude = cupy.sqrt(cupy.maximum(eigenvalues, 0) / eigenvalues.size).astype("float32")
    generator = cupy.random.default_rng(0)

    def draw() -> LibraryArray:
        z = generator.standard_normal((*amplitude.shape, 2), dtype=cupy.float32).view("complex64")[..., 0]
        z *= amplitude
        z = cupy.fft.fft2(z)[:side, :side]
        return cupy.stack([z.real, z.imag])

    return draw
